"""The table of methods."""

from .interface import Method
from .linear.method import Linear
from .states.bayes import Bayes
from .states.method import Likelihood

METHODS: dict[str, type[Method]] = {method.name: method for method in (Likelihood, Linear, Bayes)}
