r"""A calibration, as the classical channel through which some columns were read.

Where only the qubits S of a cluster are read, the outcomes of the others are summed over, and their
true bits e are averaged: :math:`A_S(y|x) = \operatorname{mean}_e \sum_{y'} A(y, y' | x, e)`. The
mean takes only e = 0 for a qubit that is known to be idle. A twirl averages A over all flips x
of both its indices.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ...core.pauli import digits, walsh
from ...exceptions import BlindDirectionWarning, CalibrationWarning, DistributionWarning, warn
from ..tiling import Tiling, abridge
from .channel import Channel, CutLink, Group, twirled_errors, twirled_matrix
from .columns import FINAL, RAW, Column

# So many draws give the size of the calibration's error to within an eighth.
DRAWS = 32
# Crosstalk below this is rounding, or would need more shots to show than one call can take.
_NEGLIGIBLE_CROSSTALK = 1e-6
# A dead qubit is misread in about half of its shots, and no real one in many more.
_INVERTED = 0.6


@dataclass(frozen=True)
class Gap:
    """A cluster of which only a part was read.

    Attributes:
        read: The qubits that were.
        unread: The others.
        cost: How much probability the state of the unread qubits can move, before correction.
    """

    read: tuple[int, ...]
    unread: tuple[int, ...]
    cost: float


@dataclass(frozen=True, eq=False)
class Readout:
    """The detectors behind the wanted columns of some shots.

    Attributes:
        channel: Of the columns that take part in a correction.
        places: Those columns' places in a shot: first the wanted ones, then their clusters' others.
        wanted: How many are wanted.
        qubits: The qubit of each of the channel's columns.
        gaps: The clusters that were read in part.
        clusters: The indices of all clusters that take part.
    """

    channel: Channel
    places: tuple[int, ...]
    wanted: int
    qubits: tuple[int | None, ...]
    gaps: tuple[Gap, ...] = ()
    clusters: tuple[int, ...] = ()

    @classmethod
    def of(
        cls,
        tiling: Tiling,
        columns: Sequence[Column],
        wanted: Sequence[int],
        idle: Collection[int] = (),
        *,
        twirled: bool = False,
    ) -> Readout:
        """For shots with these columns, of which the distinct places ``wanted`` are asked about.

        A twirl covers only the final measurements.
        """
        cluster_of = {q: index for index, cluster in enumerate(tiling.clusters) for q in cluster}
        check_calibrated(tiling, (columns[place].qubit for place in wanted))
        together: dict[tuple[int, int], dict[int, int]] = defaultdict(dict)
        for place, column in enumerate(columns):
            if column.qubit is not None and column.qubit in cluster_of:
                together[cluster_of[column.qubit], column.moment][column.qubit] = place
        order = {place: new for new, place in enumerate(wanted)}
        groups = [exact_group(order[place]) for place in wanted if columns[place] == RAW]
        gaps, clusters = [], []
        for (index, moment), places in together.items():
            if any(place in order for place in places.values()):
                cluster = tiling.clusters[index]
                read = tuple(qubit for qubit in cluster if qubit in places)
                matrix, errors, cost = _part(tiling, index, read, idle)
                if twirled and moment == FINAL:
                    matrix, errors = (twirled_matrix(twirled_errors(a)) for a in (matrix, errors))
                held = tuple(order.setdefault(places[qubit], len(order)) for qubit in read)
                groups.append(Group(held, matrix, errors))
                clusters.append(index)
                if cost > _NEGLIGIBLE_CROSSTALK:
                    gaps.append(Gap(read, tuple(q for q in cluster if q not in places), cost))
        taken = [columns[place] for place in order]
        # A twirl leaves of a qubit's pull on another only its mean, which the groups hold.
        is_plain = np.array([not twirled or column.moment != FINAL for column in taken])
        links = [
            link if is_plain[link.columns[0]] else replace(link, size=abs(link.joint_rate))
            for link in _cut_links(tiling, taken)
        ]
        channel = Channel(tuple(groups), _shifts(tiling, taken) * is_plain, tuple(links))
        qubits, found = tuple(column.qubit for column in taken), tuple(dict.fromkeys(gaps))
        return cls(channel, tuple(order), len(wanted), qubits, found, tuple(sorted(set(clusters))))


def check_calibrated(tiling: Tiling, qubits: Iterable[int | None]) -> None:
    """Refuse measured qubits that the calibration lacks."""
    if unknown := sorted({q for q in qubits if q is not None and q not in tiling.column}):
        raise ValueError(
            f"The measured qubits {abridge(unknown)} are not calibrated; the calibrated ones are "
            f"{abridge(tiling.qubits)}. Calibrate the qubits that the transpiled circuit measures, "
            "or transpile with an initial_layout on the calibrated ones."
        )


def warn_of_gaps(gaps: Sequence[Gap], remedy: str) -> None:
    """Say what it costs that clusters were read in part."""
    if gaps:
        worst = max(gaps, key=lambda gap: gap.cost)
        warn(
            f"Qubits {list(worst.read)} were read without {list(worst.unread)} of their cluster"
            + f", the worst of {len(gaps)} such gaps" * (len(gaps) > 1)
            + ". Crosstalk from the unread qubits stays if their state is not the one assumed (0 "
            "where the circuit shows them idle, else random). That can move a probability by up "
            f"to about {sum(gap.cost for gap in gaps):.2g}. {remedy}",
            DistributionWarning,
        )


def warn_of_detectors(readouts: Iterable[Readout]) -> None:
    """Name the qubits that read at random, and those that a calibration has mostly wrong."""
    blind: dict[int | None, None] = {}
    inverted: dict[int | None, None] = {}
    for readout in readouts:
        unseen = readout.channel.unseen(range(readout.channel.width))
        blind |= {readout.qubits[column]: None for column in unseen}
        for group in (group for group in readout.channel.groups if not group.is_referenced):
            rates = twirled_errors(group.matrix) @ group.bits
            columns = np.compress(rates > _INVERTED, group.columns)
            inverted |= {readout.qubits[column]: None for column in columns}
    if blind:
        warn(
            f"The detectors of the qubits {abridge(blind)} cannot tell some of their states apart, "
            "so their bits cannot be restored. Avoid these qubits.",
            BlindDirectionWarning,
        )
    if inverted:
        warn(
            f"By the calibration, the qubits {abridge(inverted)} are misread in most shots, so "
            "their bits are inverted. Check that no fidelities were given as error rates.",
            CalibrationWarning,
        )


def exact_group(column: int) -> Group:
    """For a bit that stays as it is."""
    return Group((column,), np.eye(2), np.zeros((DRAWS, 2, 2)))


def _part(
    tiling: Tiling, index: int, read: tuple[int, ...], idle: Collection[int]
) -> tuple[np.ndarray, np.ndarray, float]:
    """A cluster's assignment matrix on the read qubits, its errors, and the cost of the gap."""
    cluster, whole = tiling.clusters[index], tiling.responses[index].assignment.clip(0)
    errors = tiling.derived.get(
        (_assignment_errors, index), lambda: _assignment_errors(tiling, index)
    )
    if read == cluster:
        return whole, errors, 0.0
    bits = digits(np.arange(len(whole)), 2, len(cluster))
    is_read = np.isin(cluster, read)
    outcomes = bits[:, is_read] @ 2 ** np.arange(len(read))
    summed = outcomes == np.arange(2 ** len(read))[:, None]
    # states[e, x] is the cluster's basis state with the true bits x, and e on the unread qubits.
    states = np.argsort(outcomes, kind="stable").reshape(len(summed), -1).T
    is_idle = [qubit in idle and qubit not in read for qubit in cluster]
    possible = ~bits[states[:, 0]][:, is_idle].any(axis=1)
    given = (summed @ whole)[:, states].swapaxes(0, 1)
    matrix = given[possible].mean(axis=0)
    errors = (summed @ errors)[:, :, states[possible]].mean(axis=2)
    unknown = np.random.default_rng(index).choice(np.flatnonzero(possible), DRAWS)
    cost = np.abs(given - matrix).sum(axis=1).max() / 2
    return matrix, errors + given[unknown] - matrix, float(cost)


def _assignment_errors(tiling: Tiling, index: int) -> np.ndarray:
    """``[draw, outcome, true outcome]``, from the calibration's posterior."""
    response = tiling.responses[index]
    if response.uncertainty is None:
        return np.zeros((DRAWS, response.size, response.size), np.float32)
    rng, qubits = np.random.default_rng(index), response.qubits
    z_strings = 3 * digits(np.arange(response.size), 2, qubits) @ 4 ** np.arange(qubits)
    draws = [response.uncertainty.draw(rng)[:, z_strings] for _ in range(DRAWS)]
    return np.array(draws) @ walsh(qubits)


def _shifts(tiling: Tiling, columns: Sequence[Column]) -> np.ndarray:
    """A qubit's scatter between the calibration's circuits, or its cut links if they are more."""
    squares: dict[int | None, float] = defaultdict(float)
    if tiling.record is not None:
        for link in (link for link in tiling.record.links if not link.kept):
            for qubit, shift in zip(link.qubits, link.shifts or (link.size,) * 2, strict=True):
                squares[qubit] += shift**2
        for qubit, scatter in tiling.record.scatter.items():
            squares[qubit] = max(squares[qubit], scatter**2)
    return np.sqrt([squares[column.qubit] for column in columns])


def _cut_links(tiling: Tiling, columns: Sequence[Column]) -> tuple[CutLink, ...]:
    moments: dict[int, dict[int | None, int]] = defaultdict(dict)
    for place, column in enumerate(columns):
        moments[column.moment][column.qubit] = place
    cut = []
    for link in () if tiling.record is None else tiling.record.links:
        first, second = link.qubits
        joint = link.size * (link.kind == "covariance") if link.shifts is None else link.covariance
        for places in moments.values():
            if not link.kept and first in places and second in places:
                cut.append(CutLink((places[first], places[second]), link.size, joint or 0.0))
    return tuple(cut)
