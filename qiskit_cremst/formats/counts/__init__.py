"""Counts of any form, in memory or in a file, to bits."""
