"""Measuring a detector: designs, analysis, the result and its file format.

The protocol is the overlapping detector tomography of A. S. Aasen, A. Di Giovanni, H. Rotzinger,
A. V. Ustinov and M. Gärttner, Phys. Rev. A 112, 022601 (2025): hash families of tetrahedral states,
each pair's POVM and correlation coefficient, hierarchical clustering, and a likelihood fit of each
cluster. Ours are the significance tests that find links, the clusters chosen by the error that they
remove, the second stage's basis states, coherent terms kept only on evidence, the uncertainties,
the preparation errors, and the check and refresh.
"""
