"""Each cluster's POVM, its uncertainty, and its response to states."""
