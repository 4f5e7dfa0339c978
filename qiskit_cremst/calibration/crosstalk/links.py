"""The links of one data set, each with its whole effect.

A covariance c within circuits shows a link whatever the other qubits do. It cannot show that one
qubit's errors follow another's state; the shifts s of each qubit's mean add that. A link's size is
``sqrt(c² + s₁² + s₂²)``, over the parts that are significant. If that square has the variance V,
the uncertainty is ``sqrt(size² + sqrt(V)) − size``, which stays finite for a size of 0.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ...core.pauli import kron_rows
from .covariances import Measure, find_covariances
from .pair_tallies import PairTallies
from .shifts import Shifts, find_shifts

# The chance of any false link on a whole device, shared between covariances and shifts.
FALSE_LINK_RATE = 1e-3
# In a local Hamiltonian a qubit is in about this many terms for each that a given pair is in.
_TERMS_PER_QUBIT = 4
# A source whose preparation changes no more often than this could be in step with the jobs.
_FEW_CHANGES = 3
# Steps between jobs pass for shifts that are about as large as the scatter that they leave. On
# ibm_cairo, shifts with no covariance behind them reach 3.7 times the scatter.
_LEAD_OVER_DRIFT = 5
# A cluster removes no drift. Where the data cannot tell drift from crosstalk, the odds are even.
_CREDIT_IF_DOUBTFUL = 0.5
_NOTHING = Measure(0.0, 0.0, 0.0)


@dataclass(frozen=True)
class Link:
    """Significant readout crosstalk between two qubits.

    A file of format version 1 holds no ``uncertainty``, ``covariance`` or ``shifts``, so they are
    ``None``, and its ``size`` is that of the part named by ``kind`` alone.

    Attributes:
        qubits: The two physical qubits, the lower first.
        size: The whole effect, with the noise taken off:
            ``sqrt(covariance² + shifts[0]² + shifts[1]²)``. A part that is not significant is 0.
        significance: The evidence, in standard deviations.
        kind: ``"covariance"`` if the bits are correlated within circuits, ``"preparation"`` if
            the only sign is that one qubit's mean follows the other's prepared state.
        kept: Whether the two qubits share a cluster, so that the link is mitigated.
        uncertainty: The standard error of ``size``.
        covariance: The root-mean-square covariance of the two bits within a circuit.
        shifts: For each of ``qubits``, the root-mean-square change in its measured ⟨Z⟩ that
            follows the other's state. That is twice the change in its chance of reading 1.
        could_be_drift: Whether rates that changed during the calibration could explain the link.
    """

    qubits: tuple[int, int]
    size: float
    significance: float
    kind: str
    kept: bool
    uncertainty: float | None = None
    covariance: float | None = None
    shifts: tuple[float, float] | None = None
    could_be_drift: bool = False

    def describe(self) -> str:
        """The size, its uncertainty and the evidence, as text.

        >>> Link((2, 6), 0.04241, 37.2, "preparation", True, uncertainty=0.0011).describe()
        '0.0424 ± 0.0011, 37σ'
        """
        digits = 4 if self.size >= 0.001 else 5
        spread = "" if self.uncertainty is None else f" ± {self.uncertainty:.{digits}f}"
        doubt = ", could be drift" * self.could_be_drift
        return f"{self.size:.{digits}f}{spread}, {self.significance:.0f}σ{doubt}"


@dataclass(frozen=True, eq=False)
class Crosstalk:
    """The significant covariances by pair of columns, and the shifts by column."""

    tallies: PairTallies
    covariances: dict[tuple[int, int], Measure]
    shifts: dict[int, Shifts]

    @classmethod
    def of(cls, tallies: PairTallies) -> Crosstalk:
        """Test all pairs."""
        width, columns = tallies.width, range(tallies.width)
        level = FALSE_LINK_RATE / max(width * (width - 1), 1)
        covariances = find_covariances(tallies, level)
        neighbours: list[list[int]] = [[] for _ in columns]
        for first, second in sorted(covariances, key=lambda pair: -covariances[pair].significance):
            neighbours[first].append(second)
            neighbours[second].append(first)
        found = {column: find_shifts(tallies, column, neighbours, level / 2) for column in columns}
        # A link that showed in one direction may have a weaker effect in the other.
        late = set()
        for column in columns:
            for source in sorted(found[column].sources.difference(neighbours[column])):
                neighbours[column].append(source)
                if column not in found[source].sources:
                    neighbours[source].append(column)
                    late.add(source)
        found |= {column: find_shifts(tallies, column, neighbours, level / 2) for column in late}
        return cls(tallies, covariances, found)

    @cached_property
    def links(self) -> list[Link]:
        """Every significant link, the largest first. Its ``qubits`` are columns, and it is cut."""
        pairs = set(self.covariances)
        for column, shifts in self.shifts.items():
            pairs |= {_pair(column, other) for other in shifts.sources}
        return sorted((self._link(*pair) for pair in sorted(pairs)), key=lambda link: -link.size)

    @cached_property
    def errors(self) -> dict[tuple[int, ...], float]:
        """By set of columns, the squared error that goes if they share a cluster.

        A covariance c biases the pair's ⟨ZZ⟩ by 4c, and a shift biases every term on its qubit.
        """
        errors: dict[tuple[int, ...], float] = {link.qubits: 0.0 for link in self.links}
        in_doubt = {link.qubits for link in self.links if link.could_be_drift}
        for pair, covariance in self.covariances.items():
            credit = _CREDIT_IF_DOUBTFUL if pair in in_doubt else 1
            errors[pair] += 16 * covariance.square * credit
        for column, shifts in self.shifts.items():
            for effect, measure in shifts.effects.items():
                columns = tuple(sorted((column, *effect.sources)))
                doubtful = any(_pair(column, source) in in_doubt for source in effect.sources)
                weight = _TERMS_PER_QUBIT * (_CREDIT_IF_DOUBTFUL if doubtful else 1)
                errors[columns] = errors.get(columns, 0.0) + weight * measure.square
        return errors

    def estimation_error(self, cluster: tuple[int, ...]) -> float:
        """The squared error that fitting a cluster adds, in the units of `errors`.

        It is the variance of its qubits' ⟨Z⟩ in a basis state, by least squares, from circuits
        that vary by shot noise and by all that the cluster does not explain.
        """
        variances = np.zeros(len(self.tallies.shots))
        for shifts in (self.shifts[column] for column in cluster):
            outside = (m for e, m in shifts.effects.items() if not set(e.sources) <= set(cluster))
            variances += shifts.shot_noise + shifts.scatter + sum(m.square for m in outside)
        heights = self.tallies.bloch_vectors[2].T[list(cluster)]
        design = kron_rows(list(np.stack([1 + heights, 1 - heights], axis=-1) / 2))
        information = np.linalg.eigvalsh((design.T / variances) @ design)
        return _TERMS_PER_QUBIT * np.mean(1 / information) if information[0] > 0 else np.inf

    def _link(self, first: int, second: int) -> Link:
        covariance = self.covariances.get((first, second), _NOTHING)
        shifts = self._shift(first, second), self._shift(second, first)
        parts = covariance, *shifts
        square = sum(part.square for part in parts)
        spread = math.sqrt(sum(part.variance for part in parts))
        scatters = [self.shifts[end].scatter for end in (first, second)]
        # Rates that drift together within a circuit give a covariance of up to τ₁τ₂/4.
        real = covariance is not _NOTHING and 16 * covariance.square >= math.prod(scatters)
        for shift, ends in zip(shifts, [(first, second), (second, first)], strict=True):
            real |= shift.square > 0 and self._outruns_drift(*ends, shift.square)
        return Link(
            qubits=(first, second),
            size=math.sqrt(square),
            significance=max(part.significance for part in parts),
            kind="preparation" if covariance is _NOTHING else "covariance",
            kept=False,
            uncertainty=math.sqrt(square + spread) - math.sqrt(square),
            covariance=math.sqrt(covariance.square),
            shifts=(math.sqrt(shifts[0].square), math.sqrt(shifts[1].square)),
            could_be_drift=not real,
        )

    def _shift(self, column: int, source: int) -> Measure:
        """All effects of a source on a column. Two sources share their joint effect equally."""
        effects = self.shifts[column].effects
        shares = [(1 / len(e.sources), effects[e]) for e in effects if source in e.sources]
        return Measure(
            sum(share * measure.square for share, measure in shares),
            sum(share**2 * measure.variance for share, measure in shares),
            max((measure.significance for _, measure in shares), default=0.0),
        )

    def _outruns_drift(self, column: int, source: int, square: float) -> bool:
        """Whether a shift is far above the drift, and came and went with its source many times."""
        shifts = self.shifts[column]
        changes = np.count_nonzero(np.diff(self.tallies.letters[:, source]))
        drift = max(shifts.scatter, self._usual_scatter)
        far_above = square >= _LEAD_OVER_DRIFT**2 * drift
        return bool(source in shifts.beyond_scatter and changes > _FEW_CHANGES and far_above)

    @cached_property
    def _usual_scatter(self) -> float:
        """Where most qubits drift, so may one whose drift happens to follow its sources."""
        return float(np.median([shifts.scatter for shifts in self.shifts.values()]))


def find_links(tallies: PairTallies) -> list[Link]:
    """Every significant link between two columns, the largest first."""
    return Crosstalk.of(tallies).links


def physical_links(
    links: Iterable[Link], qubits: Sequence[int], clusters: Iterable[tuple[int, ...]]
) -> Iterator[Link]:
    """Links between columns, as links between physical qubits that the clusters keep or cut."""
    cluster_of = {qubit: cluster for cluster in clusters for qubit in cluster}
    for link in links:
        first, second = (qubits[column] for column in link.qubits)
        shifts = link.shifts
        if first > second:
            first, second, shifts = second, first, shifts and shifts[::-1]
        yield replace(link, qubits=(first, second), kept=second in cluster_of[first], shifts=shifts)


def _pair(one: int, other: int) -> tuple[int, int]:
    return min(one, other), max(one, other)
