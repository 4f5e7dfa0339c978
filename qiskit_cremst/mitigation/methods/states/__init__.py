"""The likelihood and Bayesian methods, which reconstruct each connected cluster's state.

This is the protocol of Aasen et al., Phys. Rev. A 112, 022601 (2025), section "Reconstructing
readout error-mitigated observables". Ours are the fit that never builds a connected cluster's POVM,
the Hamiltonian chains, the sharing of shots among settings, and the error bars.
"""
