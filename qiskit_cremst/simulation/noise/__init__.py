"""What goes wrong: detectors, crosstalk on a graph, and the noise models of Aer."""
