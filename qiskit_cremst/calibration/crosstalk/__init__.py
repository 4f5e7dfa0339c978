"""Which qubits share a detector: links, correlation coefficients and clusters."""
