"""A readout mitigator for qiskit-experiments workflows on Z counts."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np
from qiskit.result import QuasiDistribution
from qiskit_experiments.data_processing import BaseReadoutMitigator

from ..arguments import check_qubits
from ..calibration.result import Calibration
from ..limits import MAX_DISTRIBUTION_QUBITS
from ..model import ReadoutModel
from .data import Measurements, PauliData, measurements_of
from .distributions.inverse import quasi_distribution, z_expansion
from .estimates import Estimates
from .methods.linear.method import Linear
from .observables import Sums
from .tiling import Tiling


class ClusterReadoutMitigator(BaseReadoutMitigator):
    """A ``BaseReadoutMitigator`` whose cost follows the question and not the device's size.

    Z counts cannot correct coherent errors. A question that touches a cluster with significant ones
    raises `MissingSettingError`; pass ``calibration.classical()`` to correct the rest.

    In both methods, ``qubits`` are the physical qubits that are asked about, the first least
    significant. Bit k of the counts belongs to the mitigator's ``qubits[k]``. If the counts have
    only as many bits as the question has qubits, they are of those; and ``clbits`` names the bit of
    each qubit explicitly. A cluster's other qubits must be in the counts too.

    Args:
        calibration: A `Calibration` or a `ReadoutModel`.
        qubits: The physical qubit of each bit of the counts. The default is the calibration's.
    """

    def __init__(
        self, calibration: Calibration | ReadoutModel, qubits: Iterable[int] | None = None
    ) -> None:
        self._calibration = calibration
        self._linear = Linear(Tiling(calibration), progress=False)
        self._qubits = calibration.qubits if qubits is None else check_qubits(qubits)

    @property
    def qubits(self) -> tuple[int, ...]:
        """The physical qubit of each bit of the counts."""
        return self._qubits

    @property
    def settings(self) -> dict[str, Any]:
        """The arguments that rebuild this mitigator."""
        return {"calibration": self._calibration, "qubits": self._qubits}

    def expectation_value(
        self,
        data: Mapping[Any, int],
        diagonal: Callable[[int], float] | Mapping[Any, float] | str | np.ndarray | None = None,
        qubits: Iterable[int] | None = None,
        clbits: list[int] | None = None,
        shots: int | None = None,
    ) -> tuple[float, float]:
        """A diagonal observable's mitigated value and standard error.

        ``diagonal`` is a string of ``I Z 0 1``, a mapping from outcomes to values, an array of
        ``2^n`` values or a function of the outcome's index. The default is Z on every qubit.
        ``shots`` is accepted for compatibility; the counts decide.
        """
        asked, measured = self._read(data, qubits, clbits)
        terms = [
            (
                label[::-1].replace("I", ""),
                [q for q, c in zip(asked, label[::-1], strict=True) if c != "I"],
                value,
            )
            for label, value in _diagonal_terms(diagonal, len(asked)).items()
        ]
        found = self._linear.estimate(measured, Sums.of([terms], self._linear.tiling))
        return float(found.values[0]), float(Estimates(found.values, found.variances, {}).stds[0])

    def quasi_probabilities(
        self,
        data: Mapping[Any, int],
        qubits: Iterable[int] | None = None,
        clbits: list[int] | None = None,
        shots: int | None = None,
    ) -> QuasiDistribution:
        """The mitigated distribution of up to 20 qubits. Entries can be negative."""
        asked, measured = self._read(data, qubits, clbits)
        _check_dense(len(asked))
        tiling, shot_counts = self._linear.tiling, measured.table.shots
        coverage = self._linear.coverage(measured.qubits, measured.codes, shot_counts)
        tables, columns, order = [], [], []
        for index, letters in tiling.term("Z" * len(asked), asked):
            tables.append(coverage.outcome_duals(index, letters))
            columns.append(coverage.columns(index))
            order += [qubit for qubit in tiling.clusters[index] if qubit in asked]
        tensor = quasi_distribution(measured.table, tables, columns).reshape((2,) * len(asked))
        values = tensor.transpose([order[::-1].index(qubit) for qubit in asked[::-1]]).ravel()
        total = int(shot_counts[0])
        bound = np.prod([np.abs(table).sum(axis=0).max() for table in tables]) / np.sqrt(total)
        entries = {f"{index:0{len(asked)}b}": value for index, value in enumerate(values.tolist())}
        return QuasiDistribution(entries, shots=shots or total, stddev_upper_bound=float(bound))

    def _read(
        self, data: Any, qubits: Iterable[int] | None, clbits: list[int] | None
    ) -> tuple[tuple[int, ...], Measurements]:
        """The qubits asked about, and the counts with each bit's qubit."""
        asked = self._qubits if qubits is None else check_qubits(qubits)
        width = _width(data) or max([len(self._qubits), *(bit + 1 for bit in clbits or ())])
        layout = self._qubits
        if clbits is not None:
            bits = check_qubits(clbits, "clbits")
            if len(bits) != len(asked) or max(bits) >= width:
                raise ValueError(
                    f"clbits must name one of the counts' {width} bits for each of the "
                    f"{len(asked)} qubits, not {list(bits)}."
                )
            named = dict(zip(bits, asked, strict=True))
            if width != len(layout) or any(layout[bit] != qubit for bit, qubit in named.items()):
                # Bits of unknown qubits get numbers that no cluster has.
                spare = (
                    q
                    for q in range(2 * width + len(self._calibration.qubits))
                    if q not in {*asked, *self._calibration.qubits}
                )
                layout = tuple(named[bit] if bit in named else next(spare) for bit in range(width))
        elif width == len(asked) != len(layout):
            layout = asked
        counts = PauliData.from_counts(["Z" * len(layout)], [data], qubits=layout)
        return asked, measurements_of(counts)


def _width(data: Any) -> int | None:
    """The number of bits in the counts, if their form shows it."""
    key = next(iter(data), None) if isinstance(data, Mapping) else None
    if isinstance(key, str) and set(key) <= set("01 _"):
        return key.count("0") + key.count("1")
    return getattr(data, "num_bits", None)


def _check_dense(count: int) -> None:
    if count > MAX_DISTRIBUTION_QUBITS:
        raise ValueError(
            f"An array over {count} qubits is past the limit of {MAX_DISTRIBUTION_QUBITS}. Name a "
            "few with qubits=[...], or ask for an expectation value with a string diagonal."
        )


def _diagonal_terms(diagonal: Any, count: int) -> dict[str, complex]:
    """A diagonal observable as labels of I, Z, 0 and 1 with their coefficients."""
    if diagonal is None or isinstance(diagonal, str):
        diagonal = {"Z" * count if diagonal is None else diagonal: 1.0}
    if isinstance(diagonal, Mapping):
        terms: dict[str, complex] = {}
        for key, value in diagonal.items():
            label = key.upper() if isinstance(key, str) else f"{key:0{count}b}"
            if len(label) != count or not set(label) <= set("IZ01"):
                raise ValueError(
                    f"The diagonal {key!r} must have one of I Z 0 1 for each of {count} qubits."
                )
            terms[label] = terms.get(label, 0) + complex(value)
        return terms
    _check_dense(count)
    values = np.asarray([*map(diagonal, range(2**count))] if callable(diagonal) else diagonal)
    if values.shape != (2**count,) or not np.isfinite(values).all():
        raise ValueError(f"The diagonal must be {2**count} finite values for {count} qubits.")
    coefficients = z_expansion(values)
    return {
        f"{index:0{count}b}".replace("0", "I").replace("1", "Z"): complex(coefficients[index])
        for index in np.flatnonzero(np.abs(coefficients) > 1e-14 * np.abs(values).max())
    }
