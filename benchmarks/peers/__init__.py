"""Our accuracy beside that of other mitigators. Run with ``python -m benchmarks.peers``."""
