"""An estimator's result, which keeps what its values' joint errors follow from."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from qiskit.primitives import PubResult

from ..core.sparse import sparse
from ..mitigation.estimates import Estimates
from ..mitigation.methods.interface import Estimation, Method
from ..mitigation.propagation import Errors


class Part(NamedTuple):
    """One point's estimation, and where its values stand in a pub's flattened result."""

    pub: int
    places: np.ndarray
    estimation: Estimation


class Analysis:
    """A call's method and parts. After a replay, they are made only when they are asked for."""

    def __init__(self, make: Callable[[], tuple[Method, list[Part]]]) -> None:
        self._make = make

    @cached_property
    def content(self) -> tuple[Method, list[Part]]:
        return self._make()

    def __getstate__(self) -> dict[str, Any]:
        # The call holds the device, which stays behind.
        return {"content": self.content}


class EstimatedResult(PubResult):
    """The result of the pub with the number ``pub``."""

    analysis: Analysis
    pub: int


def joint_estimates(given: PubResult | Iterable[PubResult]) -> Estimates:
    """See `MitigatedEstimator.estimates`."""
    listed = list(given) if isinstance(given, Iterable) else [given]
    results = [result for result in listed if isinstance(result, EstimatedResult)]
    if not results or len(results) < len(listed):
        raise TypeError(
            "Pass a result of a MitigatedEstimator as it returned it: job.result(), or one pub's."
        )
    starts: dict[Estimation, int] = {}
    rows, columns, row, width = [np.zeros(0, int)], [np.zeros(0, int)], 0, 0
    for result in results:
        for pub, places, estimation in result.analysis.content[1]:
            if pub == result.pub:
                if estimation not in starts:
                    starts[estimation], width = width, width + len(places)
                rows.append(row + places)
                columns.append(starts[estimation] + np.arange(len(places)))
        row += result.data.evs.size
    methods = [result.analysis.content[0] for result in results]
    if len({(method.name, id(method.tiling.record)) for method in methods}) > 1:
        raise ValueError("These results are of different methods or calibrations. Pass one call's.")
    joined = methods[0].joined(list(starts))
    slopes = sparse(np.ones(sum(map(len, rows))), np.hstack(rows), np.hstack(columns), (row, width))
    values, stds = (np.hstack([r.data[key].ravel() for r in results]) for key in ("evs", "stds"))
    return Estimates(values, np.square(stds).copy, joined.diagnostics, Errors(joined, slopes))
