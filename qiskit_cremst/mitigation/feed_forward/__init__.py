"""Misread bits that steer a dynamic circuit.

It builds on probabilistic readout error mitigation (PROM; Koh, Koh and Thompson, arXiv:2406.07611):
under a twirl, a misreading is a random mask on the records, and further masks with signed weights
undo it. Ours are the masks in strata, weighted afterwards by references of the same job (`masks`),
and the signs that replace masks where the feed-forward is Pauli (`propagation`).
"""
