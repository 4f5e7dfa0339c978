"""From a circuit to its shots: exactly, block by block, or through Aer."""
