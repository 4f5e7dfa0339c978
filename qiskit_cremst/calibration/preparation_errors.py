r"""Wrong initial states, given or measured, taken out of a calibration's readout errors.

A qubit that starts in 1 with the chance p turns a preparation ψ into

.. math::
    \rho = (1 - p)\, |\psi\rangle\langle\psi| + p\, |\psi^\perp\rangle\langle\psi^\perp|,

whose Bloch vector is shorter by 1 − 2p. A fit that takes ρ for pure blames the detector, and then
inflates every term on that qubit by 1 / (1 − 2p). Here the detectors are fitted to ρ.
"""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..arguments import check_count, check_qubits
from ..core.labels import parse_preparations
from ..core.shots import ShotTable
from ..exceptions import CalibrationWarning, Message, Remedy, warn
from ..formats.counts.bits import shot_table
from .options import ERRORS_OPTION, GivenErrors
from .record import Record
from .tomography.fit import contradicts, fit_warm
from .tomography.repeats import excited_population

# Each string of readings is counted apart, and too many would each be rare.
_MOST_READINGS = 6

# By physical qubit, the chance of starting in 1 and its standard error.
Populations = dict[int, tuple[float, float]]


@dataclass(frozen=True)
class Repeats:
    """Circuits that measure each qubit several times in a row.

    Attributes:
        codes: ``[circuit, qubit]``, each 0 or 1.
        table: The first readings of all qubits, then their second readings, and so on.
    """

    codes: np.ndarray
    table: ShotTable

    def populations(self, qubits: Sequence[int]) -> Populations:
        """What the readings tell. A qubit of which they tell nothing is left out."""
        readings = [range(column, self.table.width, len(qubits)) for column in range(len(qubits))]
        # Beside a neighbour in 1, a qubit could take over the excitation, and pass for warm.
        ground = ~self.codes.any(axis=1)
        found = {
            qubit: excited_population(
                counts[ground if ground.any() else bits == 0].sum(axis=0),
                counts[bits == 1].sum(axis=0),
            )
            for qubit, bits, counts in zip(
                qubits, self.codes.T, self.table.tallies(readings), strict=True
            )
        }
        return {qubit: population for qubit, population in found.items() if population is not None}


def preparation_errors_from_counts(
    preparations: Iterable[str], counts: Any, *, readings: int, qubits: Iterable[int] | None = None
) -> Populations:
    """Each qubit's chance of starting in 1, from repeated measurements that were taken elsewhere.

    Args:
        preparations: One label of ``0`` and ``1`` for each circuit. Every qubit needs both.
            If some circuits leave all qubits in 0, only those count for 0.
        counts: One counts mapping or ``BitArray`` for each label, or a whole result. With n qubits,
            the rightmost n bits are the first readings, the next n the second, and so on.
        readings: How often each qubit was measured in a row, from 2 to 6.
        qubits: The physical qubits; the rightmost letter and bit are ``qubits[0]``. The default is
            0, 1, 2, ...

    Returns:
        ``{qubit: (p, standard error)}``, to pass on as ``preparation_errors``. A qubit whose
        readings tell nothing is left out, with a warning.

    >>> counts = [{"00": 9800, "01": 100, "11": 100}, {"11": 10_000}]
    >>> found = preparation_errors_from_counts(["0", "1"], counts, readings=2, qubits=[7])
    >>> [round(value, 3) for value in found[7]]
    [0.01, 0.001]
    """
    if check_count(readings, "readings", most=_MOST_READINGS) < 2:
        raise ValueError("One reading cannot tell a wrong initial state. Measure at least twice.")
    qubits = None if qubits is None else check_qubits(qubits)
    codes = parse_preparations(preparations, None if qubits is None else len(qubits))
    qubits = qubits or check_qubits(range(codes.shape[1]))
    if codes.min(axis=0).any() or (codes.max(axis=0) != 1).any():
        raise ValueError("Prepare every qubit in 0 and in 1, and in no other state.")
    table = shot_table(counts, int(readings) * len(qubits), num_circuits=len(codes))
    populations = Repeats(codes, table).populations(qubits)
    for note in _unseparated(qubits, populations):
        warn(note, CalibrationWarning)
    return populations


def with_preparation_errors(
    record: Record, option: GivenErrors | str | None, repeats: Repeats | None
) -> Record:
    """The record under the checked option ``preparation_errors``."""
    if repeats is not None:
        record = replace(record, shots=record.shots + int(repeats.table.shots.sum()))
    if option is None:
        return record
    if isinstance(option, Mapping):
        return _separate(
            record, {q: p if isinstance(p, tuple) else (p, 0.0) for q, p in option.items()}
        )
    if repeats is None:
        raise ValueError(
            Message(
                "These data hold no repeated measurements, which ",
                Remedy.argument("preparation_errors", "measure"),
                " needs. Give each qubit's chance of starting in 1 instead",
                Remedy(", as preparation_errors_from_counts returns it.", ", such as 3=0.004."),
            )
        )
    populations = repeats.populations(record.qubits)
    notes = (*record.warnings, *_unseparated(record.qubits, populations))
    return _separate(replace(record, warnings=notes), populations)


def conflict_warnings(clusters: Sequence[tuple[int, ...]]) -> tuple[str, ...]:
    """A warning if the counts of some clusters contradict their preparation errors."""
    if not clusters:
        return ()
    return (
        Message(
            f"On the clusters {clusters}, the preparation errors alone would give more wrong "
            "readings than were counted, so no detector fits both. The errors are too large, or "
            "the measurement itself excites the qubits. Calibrate with lower ",
            ERRORS_OPTION,
            ", or with none on these qubits.",
        ),
    )


def _separate(record: Record, populations: Populations) -> Record:
    """The record with its detectors fitted to the mixed states that were really prepared."""
    detectors, unfinished, contradicted = [], [], []
    for cluster, pure in zip(record.model.clusters, record.uncertainties, strict=True):
        excited, errors = np.array([populations.get(qubit, (0.0, 0.0)) for qubit in cluster]).T
        variances = errors**2
        if not excited.any():
            detectors.append(replace(pure, excited=excited, excited_variances=variances))
            continue
        warm, converged = fit_warm(pure, excited, variances)
        detectors.append(warm)
        if not converged:
            unfinished.append(cluster)
        if contradicts(pure, warm):
            contradicted.append(cluster)
    notes = [*record.warnings, *conflict_warnings(contradicted)]
    if unfinished:
        notes.append(
            f"The fit to warm qubits did not converge on the clusters {unfinished}. Use more shots."
        )
    known = {qubit: populations[qubit] for qubit in record.qubits if qubit in populations}
    return replace(
        record.with_detectors(detectors),
        preparation_errors={qubit: chance for qubit, (chance, _) in known.items()},
        preparation_variances={qubit: error**2 for qubit, (_, error) in known.items()},
        warnings=tuple(notes),
    )


def _unseparated(qubits: Sequence[int], populations: Populations) -> tuple[str, ...]:
    """A warning if repeated measurements left some qubits out."""
    if not (missing := [qubit for qubit in qubits if qubit not in populations]):
        return ()
    return (
        f"Repeated measurements could not tell the preparation errors of qubits {missing}, so "
        "those count as readout errors. Their first or later readings hardly follow the prepared "
        "state: the shots are too few, or a measurement does not leave the qubit as it found it.",
    )
