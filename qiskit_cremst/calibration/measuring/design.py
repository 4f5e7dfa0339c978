"""What a calibration may spend, which states it prepares, and for how many shots."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...arguments import check_count
from ...core.pauli import TETRAHEDRON, digits
from ...designs import covering_array, hash_family_rows, perfect_hash_family
from ...execution.checkpoints.checkpoint import Checkpoint
from ...execution.devices.device import Device
from ...execution.jobs.workload import affordable_shots
from ...limits import MAX_CIRCUITS, MAX_RUN_SHOTS

# The first stage only has to find the links, while the second one sets every error bar.
FIRST_STAGE_SHARE = 0.25
# With these shots, populations near 1% add about as much to an error bar as the shots would remove.
REPEATED_SHARE = 0.2
# The population shows in the circuit that prepares 0. The others only show how a 1 reads.
_ZEROS_FOR_EACH_ONE = 3
# Qubits that are prepared in 1 together lie this many places apart: a prime, unlike a chip's rows.
_SPACING_OF_ONES = 11
# With fewer, a circuit's counts have no usable variance.
_LEAST_SHOTS_PER_CIRCUIT = 5
# Tetrahedral states measure flip rates poorly and basis states miss coherent errors, so the share
# of the second stage that goes to basis states follows what the first stage found.
_BASIS_SHARE_IF_COHERENT, _BASIS_SHARE_IF_CLASSICAL = 0.08, 0.85
# The second stage covers this many qubits at least, so that a link that shows late can be fitted.
_LEAST_TETRAHEDRAL_QUBITS = 3
_LEAST_BASIS_QUBITS = 4

Columns = Sequence[tuple[int, ...]]


@dataclass(frozen=True)
class Stage:
    """The circuits that run together.

    Attributes:
        codes: ``[circuit, qubit]``, the preparations.
        shots: The shots of each circuit.
        repeated: How many circuits, the first ones, measure each qubit several times.
    """

    codes: np.ndarray
    shots: tuple[int, ...]
    repeated: int = 0


def survey_rows(width: int, design: str, strength: int) -> np.ndarray:
    """Tetrahedral states in all combinations on every set of ``strength`` qubits."""
    strength = min(strength, width)
    if design == "hash":
        rows = hash_family_rows(perfect_hash_family(width, strength), strength)
    else:
        rows = covering_array(width, strength, 4)
    if len(rows) > MAX_CIRCUITS:
        raise ValueError(
            f"This design has {len(rows):,} circuits, past the limit of {MAX_CIRCUITS:,}. "
            "Lower the strength, or use design='covering'."
        )
    return TETRAHEDRON[rows]


def cluster_rows(clusters: Columns) -> tuple[np.ndarray, np.ndarray]:
    """All tetrahedral states, and all basis states, on every cluster at once."""
    rng = np.random.default_rng(0)
    return (
        TETRAHEDRON[shuffled_rows(clusters, 4, _LEAST_TETRAHEDRAL_QUBITS, rng)],
        shuffled_rows(clusters, 2, _LEAST_BASIS_QUBITS, rng),
    )


def shuffled_rows(
    clusters: Columns, symbols: int, least_qubits: int, rng: np.random.Generator
) -> np.ndarray:
    """Every combination of symbols on each cluster, in an order of its own.

    The shuffle makes crosstalk that the clusters miss average out.
    """
    width = sum(map(len, clusters))
    size = max(*map(len, clusters), least_qubits)
    if width <= size:
        return digits(np.arange(symbols**width), symbols, width).astype(np.uint8)
    rows = np.empty((symbols**size, width), np.uint8)
    for cluster in clusters:
        rows[:, cluster] = digits(rng.permutation(len(rows)), symbols, len(cluster))
    return rows


def even_stage(codes: np.ndarray, shots: int) -> Stage:
    """Equal shots for all rows. IBM's jobs need that, so a remainder is left unspent."""
    return Stage(codes, (shots // len(codes),) * len(codes))


def cluster_stage(clusters: Columns, shots: int, classical_fraction: float) -> Stage:
    """The second stage, given the fraction of qubits that seem free of coherent errors."""
    tetrahedral, basis = cluster_rows(clusters)
    share = np.interp(
        classical_fraction**2, [0, 1], [_BASIS_SHARE_IF_COHERENT, _BASIS_SHARE_IF_CLASSICAL]
    )
    least = _LEAST_SHOTS_PER_CIRCUIT
    budget = np.clip((1 - share) * shots, least * len(tetrahedral), shots - least * len(basis))
    first = even_stage(tetrahedral, int(budget))
    second = even_stage(basis, shots - sum(first.shots))
    return Stage(np.concatenate([tetrahedral, basis]), first.shots + second.shots)


def largest_clusters(width: int, size: int) -> list[tuple[int, ...]]:
    """Clusters whose second stage has the most circuits that the size cap allows."""
    return [tuple(range(start, min(start + size, width))) for start in range(0, width, size)]


def repeated_rows(width: int) -> np.ndarray:
    """All qubits in 0, and then each in 1 among neighbours in 0, as a warm qubit finds itself."""
    turn = np.arange(width) % _SPACING_OF_ONES
    return (turn == np.arange(-1, turn.max() + 1)[:, None]).astype(np.uint8)


def repeated_weights(width: int) -> list[int]:
    """The proportions of the shots of `repeated_rows`."""
    ones = len(repeated_rows(width)) - 1
    return [_ZEROS_FOR_EACH_ONE * ones, *[1] * ones]


def with_repeated(stage: Stage, shots: int) -> Stage:
    """The stage, led by the circuits that measure preparation errors with at most these shots."""
    width = stage.codes.shape[1]
    weights = repeated_weights(width)
    repeated = [shots // sum(weights) * weight for weight in weights]
    codes = np.concatenate([repeated_rows(width), stage.codes])
    return Stage(codes, (*repeated, *stage.shots), len(repeated))


class DefaultShots(int):
    """A number of shots that the user did not choose, and that a budget in seconds replaces."""


@dataclass(frozen=True)
class Budget:
    """The total shots, and the seconds that they were derived from, if any."""

    shots: int
    qpu_seconds: float | None = None

    @classmethod
    def of(
        cls,
        shots: int,
        qpu_seconds: float | None,
        device: Device,
        *,
        jobs: int = 1,
        resumed: Checkpoint | None = None,
    ) -> Budget:
        """The shots within both limits, for this many jobs that follow each other."""
        most = check_count(shots, "shots", most=MAX_RUN_SHOTS)
        if qpu_seconds is None:
            return cls(most)
        # A device's timing changes from day to day, but a resumed run keeps its shots.
        if resumed is not None and resumed.extra.get("qpu_seconds") == qpu_seconds:
            affordable = resumed.extra["shots"]
        else:
            affordable = affordable_shots(qpu_seconds, device, jobs=jobs)
        if not isinstance(shots, DefaultShots):
            affordable = min(most, affordable)
        if affordable > MAX_RUN_SHOTS:
            raise ValueError(
                f"{qpu_seconds:g} QPU seconds buy more than the limit of {MAX_RUN_SHOTS:,} shots "
                "for one call, which holds every shot in memory. Give fewer seconds."
            )
        return cls(affordable, float(qpu_seconds))

    def check(self, circuits: float) -> None:
        """Refuse a budget that leaves this many circuits almost no shots."""
        if self.shots >= (needed := math.ceil(_LEAST_SHOTS_PER_CIRCUIT * circuits)):
            return
        advice = "shots is the total over all circuits"
        if self.qpu_seconds is not None:
            advice = f"Raise the budget of {self.qpu_seconds:g} QPU seconds, and any limit on shots"
        raise ValueError(
            f"{self.shots:,} shots are too few for this design, which needs at least {needed:,}. "
            f"{advice}; a hundred times that minimum is usual."
        )

    def as_extra(self) -> dict[str, Any]:
        """What a checkpoint keeps of it."""
        return {name: value for name, value in vars(self).items() if value is not None}
