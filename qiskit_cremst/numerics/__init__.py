"""Arrays in, arrays out. Nothing here imports Qiskit, and nothing here is public."""
