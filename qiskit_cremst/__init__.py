"""Mitigation of correlated and coherent readout errors for Qiskit."""
