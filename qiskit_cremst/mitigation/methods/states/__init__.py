"""The likelihood and Bayesian methods, which reconstruct each connected cluster's state.

This is the paper's protocol, from its section "Reconstructing readout error-mitigated observables".
"""
