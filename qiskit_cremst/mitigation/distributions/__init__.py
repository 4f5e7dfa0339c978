"""Statistics of Z shots, and the shots themselves, with the readout errors corrected.

`unbiased` applies the inverse channel to a statistic (Bravyi et al., arXiv:2006.14044), and assumes
nothing about the state. The channel comes from a calibration (`readout`), or from the `references`
of a twirl (van den Berg et al., arXiv:2012.09738), which we extend from Z strings to any function.
Corrected shots need a prior: `marginals` extends iterative Bayesian unfolding (Nachman et al.,
arXiv:1910.01969) to any width, and `peaks` fits a mixture model by expectation maximisation. Those
two priors are ours. `restore` picks one, and `checks` its result.
"""
