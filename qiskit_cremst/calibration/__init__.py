"""Measuring a detector: designs, analysis, the result and its file format."""
