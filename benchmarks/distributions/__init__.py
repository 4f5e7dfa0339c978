"""Mitigated distributions, beside mthree on the same counts."""
