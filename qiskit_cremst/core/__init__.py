"""What every subject builds on: Pauli algebra, labels, packed shots, POVMs and the optimiser."""
