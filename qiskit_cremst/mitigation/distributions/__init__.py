"""Mitigated distributions of Z counts."""
