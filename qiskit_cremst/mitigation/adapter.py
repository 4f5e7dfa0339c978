"""A readout mitigator for qiskit-experiments workflows on Z counts."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
from qiskit.result import QuasiDistribution
from qiskit_experiments.data_processing import BaseReadoutMitigator

from ..arguments import check_qubits
from ..calibration.result import Calibration
from ..core.pauli import Z_BASIS, kron_rows
from ..core.shots import ShotTable
from ..exceptions import MissingSettingError
from ..limits import MAX_DISTRIBUTION_QUBITS, MAX_PLANNED_DISTRIBUTION_QUBITS, MAX_QUBIT_INDEX
from ..model import ReadoutModel
from .bit_order import BitOrder
from .data import Measurements, PauliData, measurements_of
from .distributions.columns import Column, qubits_by_bit
from .distributions.distribution import MEASURE_CLUSTERS, distribution_of, one_circuit
from .distributions.readout import Readout, check_calibrated, warn_of_gaps
from .distributions.unbiased.exact import walsh_transform
from .estimates import estimates_of
from .methods.linear.method import Linear
from .observables import Sums, term_on
from .tiling import Tiling, abridge

Qubits = Iterable[int] | Mapping[int, int]
_ROWS_AT_ONCE = 4096


class ClusterReadoutMitigator(BaseReadoutMitigator):
    """A ``BaseReadoutMitigator`` whose cost follows the question and not the device's size.

    In both methods, ``qubits`` are the physical qubits that are asked about, the first least
    significant. The first of these that applies tells which qubit a bit of the counts belongs to:

    1. With ``clbits``, or with ``qubits`` as ``{bit: qubit}``, bit ``clbits[k]`` is ``qubits[k]``.
    2. If the mitigator was given ``qubits`` that fit the counts and the question, they decide.
    3. If the counts have one bit for each asked qubit, bit k is the call's ``qubits[k]``.
    4. If they have one for each calibrated qubit, bit k is ``calibration.qubits[k]``.

    Counts that 3 and 4 would read differently are refused. Counts that lack part of a cluster give
    a `DistributionWarning`.

    Z counts cannot correct coherent errors. A question that touches a cluster with significant ones
    raises `MissingSettingError`. Pass the `PauliData` of a plan in place of the counts, use
    `MitigatedSampler`, or give ``calibration.classical()`` to correct the rest.

    Args:
        calibration: A `Calibration` or a `ReadoutModel`.
        qubits: The physical qubit of each bit of the counts, as a list or as ``{bit: qubit}``.
    """

    def __init__(
        self, calibration: Calibration | ReadoutModel, qubits: Qubits | None = None
    ) -> None:
        self._calibration = calibration
        self._linear = Linear(Tiling(calibration), progress=False)
        by_bit = qubits_by_bit(calibration.qubits if qubits is None else qubits, "qubits")
        self._order = BitOrder(by_bit, is_declared=qubits is not None)

    @property
    def qubits(self) -> tuple[int, ...]:
        """The physical qubit of each bit of the counts."""
        return tuple(self._order.qubits.values())

    @property
    def settings(self) -> dict[str, Any]:
        """The arguments that rebuild this mitigator."""
        by_bit = self._order.qubits
        declared = self.qubits if max(by_bit) < len(by_bit) else dict(by_bit)
        qubits = declared if self._order.is_declared else None
        return {"calibration": self._calibration, "qubits": qubits}

    def expectation_value(
        self,
        data: Mapping[Any, int] | PauliData,
        diagonal: Callable[[int], float] | Mapping[Any, float] | str | np.ndarray | None = None,
        qubits: Qubits | None = None,
        clbits: list[int] | None = None,
        shots: int | None = None,
    ) -> tuple[float, float]:
        """A diagonal observable's mitigated value and standard error.

        ``diagonal`` is a string of ``I Z 0 1``, a mapping from outcomes to values, an array of
        ``2^n`` values or a function of the outcome's index. The default is Z on every qubit.
        ``shots`` is accepted for compatibility; the counts decide.
        """
        asked, measured = self._read(data, qubits, clbits)
        labelled = _diagonal_terms(diagonal, len(asked))
        terms = [term_on(label, asked, value) for label, value in labelled.items()]
        touched = sorted({qubit for _, on, _ in terms for qubit in on})
        linear, cost = self._method_for(measured, touched)
        with _with_remedies(data):
            found = linear.estimate(measured, Sums.of([terms], linear.tiling))
        std = estimates_of(found).stds[0]
        # The unread qubits' state lies anywhere in its range, whose half-width is twice the cost.
        unread = 2 * cost * sum(abs(value) for _, on, value in terms if on) / np.sqrt(3)
        return float(found.values[0]), float(np.hypot(std, unread))

    def quasi_probabilities(
        self,
        data: Mapping[Any, int] | PauliData,
        qubits: Qubits | None = None,
        clbits: list[int] | None = None,
        shots: int | None = None,
    ) -> QuasiDistribution:
        """The mitigated distribution.

        On up to 20 qubits it is the exact inverse, whose entries can be negative. On more, it is
        that of `mitigate_counts`, and holds only the strings that have some weight.
        """
        asked, measured = self._read(data, qubits, clbits)
        total = int(measured.table.shots.sum())
        if isinstance(data, PauliData):
            entries, bound = self._from_z_strings(measured, asked)
        elif len(asked) > MAX_DISTRIBUTION_QUBITS:
            readout, tiling = self._readout(measured, asked), self._linear.tiling
            found = distribution_of(measured.table, tiling, readout)
            entries = found.probabilities
            doubt = found.fit["blur_margin"] * max(entries.values())
            bound = np.hypot(0.5 / np.sqrt(total), doubt)
        else:
            with _with_remedies(data):
                entries, bound = self._from_inverse(measured, asked)
        return QuasiDistribution(entries, shots=shots or total, stddev_upper_bound=float(bound))

    def _read(
        self, data: Any, qubits: Qubits | None, clbits: list[int] | None
    ) -> tuple[tuple[int, ...], Measurements]:
        """The qubits asked about, and the data with each bit's qubit."""
        if isinstance(data, PauliData):
            if clbits is not None or isinstance(qubits, Mapping):
                raise ValueError("PauliData know each bit's qubit. Pass only a list of qubits.")
            return self.qubits if qubits is None else check_qubits(qubits), measurements_of(data)
        asked, known = self._order.read(data, qubits, clbits)
        # Bits of unknown qubits get numbers that no cluster has.
        layout = tuple(MAX_QUBIT_INDEX + bit if q is None else q for bit, q in enumerate(known))
        codes = np.full((1, len(layout)), Z_BASIS, np.uint8)
        return asked, Measurements(layout, codes, one_circuit(data, len(layout)))

    def _readout(self, measured: Measurements, asked: Sequence[int]) -> Readout:
        check_calibrated(self._linear.tiling, asked)
        if absent := [qubit for qubit in asked if qubit not in measured.qubits]:
            raise ValueError(
                f"The data lack qubits {abridge(absent)}; they have {abridge(measured.qubits)}. "
                "Ask about those that were measured."
            )
        wanted = [measured.qubits.index(qubit) for qubit in asked]
        return Readout.of(self._linear.tiling, [*map(Column, measured.qubits)], wanted)

    def _method_for(self, measured: Measurements, asked: Sequence[int]) -> tuple[Linear, float]:
        """The method for the clusters as far as they were read, and what the gaps may cost."""
        whole, read = self._linear.tiling, set(measured.qubits)
        touched = [whole.clusters[index] for index, _ in whole.term("Z" * len(asked), asked)]
        if all(map(read.issuperset, touched)):
            return self._linear, 0.0
        gaps = self._readout(measured, asked).gaps
        warn_of_gaps(gaps, MEASURE_CLUSTERS)
        tiling = Tiling(whole.model.reduced([q for c in touched for q in c if q in read]))
        # The clusters that are whole keep their uncertainty.
        known = dict(zip(whole.clusters, whole.responses, strict=True))
        tiling.responses = tuple(map(known.get, tiling.clusters, tiling.responses))
        return Linear(tiling, progress=False), sum(gap.cost for gap in gaps)

    def _from_inverse(
        self, measured: Measurements, asked: tuple[int, ...]
    ) -> tuple[dict[str, float], float]:
        linear, _ = self._method_for(measured, asked)
        tiling, shots = linear.tiling, measured.table.shots
        coverage = linear.coverage(measured.qubits, measured.codes, shots)
        tables, columns, order = [], [], []
        for index, letters in tiling.term("Z" * len(asked), asked):
            tables.append(coverage.outcome_duals(index, letters))
            columns.append(coverage.columns(index))
            order += [qubit for qubit in tiling.clusters[index] if qubit in asked]
        tensor = _quasi_distribution(measured.table, tables, columns).reshape((2,) * len(asked))
        values = tensor.transpose([order[::-1].index(qubit) for qubit in asked[::-1]]).ravel()
        bound = np.prod([np.abs(table).sum(axis=0).max() for table in tables]) / np.sqrt(shots[0])
        return _by_bitstring(values, len(asked)), bound

    def _from_z_strings(
        self, measured: Measurements, asked: tuple[int, ...]
    ) -> tuple[dict[str, float], float]:
        """A probability is a signed mean of all Z strings, so their mean error bounds its own."""
        count = len(asked)
        if count > MAX_PLANNED_DISTRIBUTION_QUBITS:
            raise ValueError(
                f"A plan's data give distributions of up to {MAX_PLANNED_DISTRIBUTION_QUBITS} "
                f"qubits, not {count}. Name a few with qubits=[...], or use MitigatedSampler."
            )
        linear, _ = self._method_for(measured, asked)
        strings = [[term_on(_z_label(index, count), asked)] for index in range(2**count)]
        found = linear.estimate(measured, Sums.of(strings, linear.tiling))
        probabilities = walsh_transform(found.values) / 2**count
        return _by_bitstring(probabilities, count), estimates_of(found).stds.mean()


@contextmanager
def _with_remedies(data: Any) -> Iterator[None]:
    """Tell a user of counts every way past coherent errors."""
    try:
        yield
    except MissingSettingError as error:
        if isinstance(data, PauliData):
            raise
        raise MissingSettingError(
            "These qubits' detectors have coherent errors, which Z counts cannot correct. Take the "
            "shots with MitigatedSampler, which cancels them; or pass, in place of the counts, the "
            "PauliData of Mitigator(calibration, 'linear').plan for all Z strings of these qubits. "
            "To correct only the classical part from these counts, use "
            "ClusterReadoutMitigator(calibration.classical())."
        ) from error


def _quasi_distribution(
    table: ShotTable, duals: Sequence[np.ndarray], columns: Sequence[Sequence[int]]
) -> np.ndarray:
    """The mean over shots of a Kronecker product, with the first cluster least significant.

    ``duals[k]`` is ``[mitigated outcome, measured outcome]`` for the cluster on ``columns[k]``.
    """
    half, total = len(duals) // 2, np.zeros(())
    for start in range(0, table.packed.shape[1], _ROWS_AT_ONCE):
        rows = slice(start, start + _ROWS_AT_ONCE)
        factors = [
            dual.T[table.outcomes(held, rows)] for dual, held in zip(duals, columns, strict=True)
        ]
        # Two halves and one matrix product spare each shot its own array of all outcomes.
        low = kron_rows([table.row_weights[rows, None], *factors[:half]])
        total = total + kron_rows(factors[half:]).T @ low
    return total.ravel() / table.shots.sum()


def _by_bitstring(values: np.ndarray, count: int) -> dict[str, float]:
    return {f"{index:0{count}b}": value for index, value in enumerate(values.tolist())}


def _z_label(index: int, count: int) -> str:
    return f"{index:0{count}b}".replace("0", "I").replace("1", "Z")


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
    if count > MAX_DISTRIBUTION_QUBITS:
        raise ValueError(
            f"An array over {count} qubits is past the limit of {MAX_DISTRIBUTION_QUBITS}. Name a "
            "few with qubits=[...], or ask for an expectation value with a string diagonal."
        )
    values = np.asarray([*map(diagonal, range(2**count))] if callable(diagonal) else diagonal)
    if values.shape != (2**count,) or not np.isfinite(values).all():
        raise ValueError(f"The diagonal must be {2**count} finite values for {count} qubits.")
    coefficients = walsh_transform(values) / 2**count
    return {
        _z_label(int(index), count): complex(coefficients[index])
        for index in np.flatnonzero(np.abs(coefficients) > 1e-14 * np.abs(values).max())
    }
