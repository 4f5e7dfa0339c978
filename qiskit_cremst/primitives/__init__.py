"""Qiskit's primitives, with mitigated readout."""
