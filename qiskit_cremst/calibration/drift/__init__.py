"""A calibration, some time later: checking it, and refreshing its rates."""
