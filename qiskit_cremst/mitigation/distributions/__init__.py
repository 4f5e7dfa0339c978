"""Statistics of Z shots, and the shots themselves, with the readout errors corrected.

`unbiased` applies the inverse channel to a statistic (Bravyi et al., arXiv:2006.14044), and assumes
nothing about the state. Corrected shots need a prior: `marginals` extends iterative Bayesian
unfolding (Nachman et al., arXiv:1910.01969) to any width, and `peaks` fits a mixture model by
expectation maximisation. Those two priors are ours. `restore` picks one, and checks its result.
"""
