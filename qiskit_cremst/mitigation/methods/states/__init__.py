"""The likelihood and Bayesian methods, which reconstruct each connected cluster's state."""
