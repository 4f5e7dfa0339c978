"""Statistical tests for readout crosstalk between two qubits.

Product states give independent outcomes unless two qubits share a detector, so the covariance
within each circuit shows a link, whatever the other qubits do. It cannot show that one qubit's
errors follow another's basis state; a test of each qubit's mean adds that.
"""

from dataclasses import dataclass

import numpy as np
import scipy

from .pair_tallies import PairTallies

# The chance of any false link on a whole device, shared between the two tests.
FALSE_LINK_RATE = 1e-3
# With more, drift could pass for crosstalk: a model with a rate for each circuit explains anything.
_MOST_SOURCES = 3
_LARGEST_CONDITION = 6
# A source must explain a qubit's mean this much better than any rival: a likelihood ratio of 1000.
_LEAD_OVER_RIVALS = 2 * np.log(1000)


@dataclass(frozen=True)
class Edge:
    """A link between two columns. The size is a probability, the significance in σ."""

    first: int
    second: int
    size: float
    significance: float
    kind: str


def find_edges(tallies: PairTallies) -> list[Edge]:
    """Every significant link, the largest first."""
    if tallies.width < 2:
        return []
    level = FALSE_LINK_RATE / (tallies.width * (tallies.width - 1))
    edges = _covariance_edges(tallies, level)
    for qubit, known in enumerate(_neighbourhoods(edges, tallies.width)):
        edges += _mean_edges(tallies, qubit, known, level / 2)
    strongest: dict[tuple[int, int], Edge] = {}
    for edge in sorted(edges, key=lambda edge: -edge.size):
        strongest.setdefault((edge.first, edge.second), edge)
    return list(strongest.values())


def significance(statistic: float, freedom: float) -> float:
    """A χ² value as a Gaussian's number of σ, by the signed root of the likelihood ratio."""
    if statistic <= freedom or freedom <= 0:
        return 0.0
    return float(np.sqrt(statistic - freedom - freedom * np.log(statistic / freedom)))


def _covariance_edges(tallies: PairTallies, level: float) -> list[Edge]:
    shots, ones = tallies.shots[:, None], tallies.ones
    rates, edges = ones / shots, []
    spread = ones * (1 - rates)
    for block in tallies.blocks():
        # Given each circuit's marginals, the count of (1, 1) is hypergeometric.
        excess = block.both - block.cell_sums(ones, rates)
        variance = block.cell_sums(spread, spread / np.maximum(shots - 1, 1))
        freedom = np.count_nonzero(variance, axis=(1, 2))
        # Bennett's bound is the usual χ² for large counts, and stays valid for rare flips.
        ratio = np.abs(excess) / np.where(variance > 0, variance, np.inf)
        statistic = (2 * variance * ((1 + ratio) * np.log1p(ratio) - ratio)).sum(axis=(1, 2))
        cell_shots = np.maximum(block.cell_sums(shots, np.ones((1, 1))), 1)
        power = ((excess**2 - variance) / cell_shots).sum(axis=(1, 2)) / shots.sum()
        for pair in np.flatnonzero(scipy.special.chdtrc(np.maximum(freedom, 1), statistic) < level):
            first, second = int(block.first[pair]), int(block.second[pair])
            size = float(np.sqrt(max(power[pair], 0)))
            sigmas = significance(statistic[pair], freedom[pair])
            edges.append(Edge(first, second, size, sigmas, "covariance"))
    return edges


def _neighbourhoods(edges: list[Edge], width: int) -> list[list[int]]:
    """For each qubit, those whose preparation is known to matter: its component or neighbours."""
    ends = np.array([(edge.first, edge.second) for edge in edges], int).reshape(-1, 2)
    graph = scipy.sparse.coo_array((np.ones(len(ends)), tuple(ends.T)), shape=(width, width))
    component = scipy.sparse.csgraph.connected_components(graph, directed=False)[1]
    neighbours: list[list[int]] = [[qubit] for qubit in range(width)]
    for edge in sorted(edges, key=lambda edge: -edge.size):
        neighbours[edge.first].append(edge.second)
        neighbours[edge.second].append(edge.first)
    members = [np.flatnonzero(component == label).tolist() for label in component]
    return [
        whole if len(whole) <= _LARGEST_CONDITION else near[:_LARGEST_CONDITION]
        for whole, near in zip(members, neighbours, strict=True)
    ]


@dataclass(frozen=True)
class _MeanModel:
    """One qubit's rate of reading 1, free in each joint preparation of some qubits."""

    rates: np.ndarray
    cells: int
    deviance: float

    @classmethod
    def fit(cls, tallies: PairTallies, qubit: int, given: list[int]) -> "_MeanModel":
        keys = tallies.letters[:, given] @ len(tallies.alphabet) ** np.arange(len(given))
        distinct, cell = np.unique(keys, return_inverse=True)
        shots, ones = tallies.shots, tallies.ones[:, qubit]
        rates = (np.bincount(cell, ones) / np.bincount(cell, shots))[cell]
        deviance = sum(
            np.sum(scipy.special.xlogy(seen, seen / np.maximum(shots * rate, 1e-300)))
            for seen, rate in ((ones, rates), (shots - ones, 1 - rates))
        )
        return cls(rates, len(distinct), 2 * float(deviance))

    def scores(self, tallies: PairTallies, qubit: int) -> np.ndarray:
        """``[candidate]``: about how much deviance each qubit's preparation would explain."""
        shots, own = tallies.shots, tallies.indicators[:, qubit]
        residual = tallies.ones[:, qubit] - shots * self.rates
        variance = shots * self.rates * (1 - self.rates)
        candidates = tallies.indicators.reshape(len(shots), -1)
        sums, variances = np.split(np.r_[own.T * residual, own.T * variance] @ candidates, 2)
        return (sums**2 / (variances + 1)).sum(axis=0).reshape(tallies.width, -1).sum(axis=1)


def _mean_edges(tallies: PairTallies, qubit: int, known: list[int], level: float) -> list[Edge]:
    """Add sources while they matter, then keep those that matter given all the others."""
    sources: list[int] = []
    model = _MeanModel.fit(tallies, qubit, known)
    while len(sources) < _MOST_SOURCES:
        best, larger = _best_source(tallies, qubit, [*known, *sources], model, exclude=[])
        freedom = larger.cells - model.cells
        if (
            not freedom
            or scipy.special.chdtrc(freedom, max(model.deviance - larger.deviance, 0)) > level
        ):
            break
        sources.append(best)
        model = larger

    # Drift between circuits shows as deviance that no preparation explains.
    left_over = len(tallies.shots) - model.cells
    drifts = left_over > 0 and scipy.special.chdtrc(left_over, max(model.deviance, 0)) < 0.01
    dispersion = model.deviance / left_over if drifts else 1.0
    edges = []
    for source in sources:
        given = [*known, *(other for other in sources if other != source)]
        smaller = _MeanModel.fit(tallies, qubit, given)
        freedom = model.cells - smaller.cells
        statistic = (smaller.deviance - model.deviance) / dispersion
        if not freedom or statistic <= freedom:
            continue
        if drifts:
            chance = scipy.special.fdtrc(freedom, left_over, statistic / freedom)
        else:
            chance = scipy.special.chdtrc(freedom, statistic)
        # In a hash family, another qubit shares most of the source's preparations.
        rival = _best_source(tallies, qubit, given, smaller, exclude=[source])[1]
        if chance > level or rival.deviance - model.deviance < _LEAD_OVER_RIVALS * dispersion:
            continue
        shift = np.average((model.rates - smaller.rates) ** 2, weights=tallies.shots)
        size = float(2 * np.sqrt(shift * (1 - freedom / statistic)))
        first, second = sorted((qubit, source))
        edges.append(Edge(first, second, size, significance(statistic, freedom), "preparation"))
    return edges


def _best_source(
    tallies: PairTallies, qubit: int, given: list[int], model: _MeanModel, exclude: list[int]
) -> tuple[int, _MeanModel]:
    """The qubit that explains most of what is left, and the model with it."""
    scores = model.scores(tallies, qubit)
    scores[[*given, *exclude]] = -1
    best = int(scores.argmax())
    return best, model if scores[best] < 0 else _MeanModel.fit(tallies, qubit, [*given, best])
