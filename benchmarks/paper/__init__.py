"""The studies of Aasen et al. Run with ``python -m benchmarks.paper STUDY``."""
