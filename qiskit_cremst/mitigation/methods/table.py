"""The table of methods."""

from ...arguments import check_choice
from ..tiling import Tiling
from .interface import Method
from .linear.method import Linear
from .states.bayes import Bayes
from .states.method import Likelihood
from .symmetrized.method import Symmetrized

METHODS: dict[str, type[Method]] = {
    method.name: method for method in (Likelihood, Linear, Bayes, Symmetrized)
}


def estimator_methods(name: str | None, tiling: Tiling | None) -> tuple[type[Method], ...]:
    """An estimator's method, followed by the one for the calls that it cannot serve, if any."""
    if name is None:
        if tiling is None:
            return (Symmetrized,)
        return (Linear,) if tiling.record is None else (Symmetrized, Linear)
    kind = METHODS[check_choice(name, "method", METHODS)]
    if tiling is None and not kind.needs_references:
        raise ValueError(f"The {name} method needs a calibration. Pass one, or name no method.")
    return (kind,)
