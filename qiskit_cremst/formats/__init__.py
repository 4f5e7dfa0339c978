"""Counts of any form to bits, counts files, and the archives that the package saves."""
