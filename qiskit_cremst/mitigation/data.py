"""Counts in Pauli bases."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from qiskit import QuantumCircuit
from qiskit.result import marginal_distribution

from ..arguments import check_qubits
from ..core.cache import Cache
from ..core.labels import format_labels, parse_bases
from ..core.pauli import BASIS_LETTERS, PHASE, REFERENCE, SETTING_LETTERS, is_reference
from ..core.shots import ShotTable
from ..exceptions import FileFormatError
from ..execution.checkpoints.checkpoint import Checkpoint
from ..formats.archive import (
    FilePath,
    read_archive,
    table_from_arrays,
    table_to_arrays,
    write_archive,
)
from ..formats.counts.bits import shot_table

_KIND = "pauli data"
_PAULI_BASIS = "PauliMeasurementBasis"
# The letters that the bases may have in each version of the file. The rest of it is the same.
_LETTERS_BY_VERSION = {1: BASIS_LETTERS, 2: SETTING_LETTERS}
RUN_NAME = "measurement"


@dataclass(frozen=True)
class Source:
    """What is known of where data come from.

    Attributes:
        unmapped_width: The circuit's width before it was transpiled, if its qubits moved. An
            observable of that width has not had the layout applied.
    """

    backend_name: str | None = None
    rep_delay: float | None = None
    unmapped_width: int | None = None


@dataclass(frozen=True, eq=False)
class Measurements:
    """The content of `PauliData`, as the methods read it.

    Attributes:
        qubits: The physical qubit of each column.
        codes: ``uint8[circuit, qubit]``, the bases.
        table: The shots.
        source: Where they come from.
        references: Reference circuits that several data sets share, if they are not among these.
        derived: What methods have fitted to these data. It lives as long as they do.
    """

    qubits: tuple[int, ...]
    codes: np.ndarray
    table: ShotTable
    source: Source = field(default_factory=Source)
    references: Measurements | None = None
    derived: Cache = field(default_factory=lambda: Cache(4), init=False)


class PauliData:
    """Measurements of one state in several bases.

    Get it from `Plan.run`, `from_counts`, `from_tomography`, `from_checkpoint` or `load`; the
    constructor is not public.
    """

    def __init__(
        self, qubits: tuple[int, ...], codes: np.ndarray, table: ShotTable, source: Source
    ) -> None:
        self._content = Measurements(qubits, codes, table, source)

    @classmethod
    def from_counts(
        cls,
        bases: Iterable[str],
        counts: Any,
        *,
        qubits: Iterable[int] | None = None,
        backend_name: str | None = None,
    ) -> PauliData:
        """Data that were taken elsewhere.

        Args:
            bases: One label for each circuit, of the letters ``X Y Z U V W``. A symmetrized
                plan also has ``F G H M N P``, and reference circuits of ``0`` and ``1``. Labels
                may repeat, and their shots may differ.
            counts: One counts mapping or ``BitArray`` for each label, or a whole result. The bits
                are as measured: do not undo the flips of ``U V W``.
            qubits: The physical qubits; the rightmost letter and bit are ``qubits[0]``. The
                default is 0, 1, 2, ...
            backend_name: Where the data were taken, to compare with the calibration's.

        >>> data = PauliData.from_counts(["ZX"], [{"00": 60, "11": 40}], qubits=[5, 7])
        >>> data.bases, data.shots
        (('ZX',), (100,))
        """
        qubits = None if qubits is None else check_qubits(qubits)
        codes = parse_bases(bases, None if qubits is None else len(qubits))
        qubits = qubits or check_qubits(range(codes.shape[1]))
        table = shot_table(counts, len(qubits), num_circuits=len(codes))
        source = Source(None if backend_name is None else str(backend_name))
        return cls(qubits, codes, table, source)

    @classmethod
    def from_tomography(cls, experiment_data: Any) -> PauliData:
        """The counts in the ``ExperimentData`` of qiskit-experiments' ``StateTomography``."""
        records = experiment_data.data()
        notes = [record.get("metadata", {}) for record in records]
        options = getattr(getattr(experiment_data.experiment, "analysis", None), "options", {})
        basis = getattr(options.get("measurement_basis"), "name", _PAULI_BASIS)
        plain = all("m_idx" in n and "p_idx" not in n and not n.get("cond_clbits") for n in notes)
        if not notes or not plain or basis != _PAULI_BASIS:
            raise ValueError(
                "These are not the data of a finished StateTomography in Pauli bases, without "
                "conditions. Pass those, or use from_counts."
            )
        return cls.from_counts(
            ["".join("ZXY"[index] for index in reversed(note["m_idx"])) for note in notes],
            [marginal_distribution(r["counts"], r["metadata"]["clbits"]) for r in records],
            qubits=experiment_data.metadata["m_qubits"],
            backend_name=experiment_data.backend_name,
        )

    @classmethod
    def from_checkpoint(cls, folder: FilePath) -> PauliData:
        """The finished run in a checkpoint folder of `Plan.run` or `Plan.submit`."""
        run = Checkpoint.open(folder, RUN_NAME)
        if run is None:
            raise FileFormatError(f"{folder} holds no run of a plan. Check the path.")
        return cls(run.qubits, parse_bases(run.labels), run.table(), Source(**run.extra))

    @classmethod
    def load(cls, path: FilePath) -> PauliData:
        """Read a file from `save`. A damaged, oversized or newer one raises `FileFormatError`."""
        version, meta, arrays = read_archive(path, _KIND, max(_LETTERS_BY_VERSION))
        try:
            qubits, codes = check_qubits(meta["qubits"]), arrays["bases"]
            table = table_from_arrays(arrays, len(qubits))
            fits = codes.dtype == np.uint8 and codes.shape == (table.num_circuits, len(qubits))
            if not fits or codes.max() >= len(_LETTERS_BY_VERSION[version]):
                raise ValueError("its bases do not fit its shots")
            if (is_reference(codes) != (codes >= REFERENCE).T).any():
                raise ValueError("a label mixes bases with 0 or 1")
            return cls(qubits, codes, table, Source(**meta["source"]))
        except (KeyError, TypeError, ValueError) as error:
            raise FileFormatError(
                f"{path} does not hold whole Pauli data ({error!r}). Use another copy."
            ) from error

    def save(self, path: FilePath) -> None:
        """Write one file at exactly this path, atomically."""
        meta = {"qubits": self._content.qubits, "source": vars(self._content.source)}
        arrays = {"bases": self._content.codes, **table_to_arrays(self._content.table)}
        # The lowest version that will do, so that older releases read what they can.
        highest = self._content.codes.max()
        version = min(v for v, letters in _LETTERS_BY_VERSION.items() if highest < len(letters))
        write_archive(path, _KIND, version, meta, arrays)

    @property
    def qubits(self) -> tuple[int, ...]:
        """The measured physical qubits."""
        return self._content.qubits

    @property
    def bases(self) -> tuple[str, ...]:
        """Each circuit's label, whose rightmost letter is ``qubits[0]``."""
        return format_labels(self._content.codes, SETTING_LETTERS)

    @property
    def shots(self) -> tuple[int, ...]:
        """Each circuit's shots."""
        return tuple(self._content.table.shots.tolist())

    @property
    def counts(self) -> list[dict[str, int]]:
        """Each circuit's raw counts. This is slow for millions of distinct bitstrings."""
        return self._content.table.mappings()

    @property
    def backend_name(self) -> str | None:
        """The backend's name, if known."""
        return self._content.source.backend_name

    def __repr__(self) -> str:
        sizes = f"{len(self.qubits)} qubits, {len(self.shots):,} bases, {sum(self.shots):,} shots"
        return f"<PauliData: {sizes}>"


def measurements_of(data: PauliData) -> Measurements:
    """The content of a user's data."""
    if not isinstance(data, PauliData):
        raise TypeError(
            f"Pass PauliData, not {type(data).__name__}. Wrap counts with "
            "PauliData.from_counts(bases, counts, qubits=...)."
        )
    return data._content


def has_frames(data: PauliData) -> bool:
    """Whether any label has a phase letter, or is that of a reference circuit."""
    return bool(measurements_of(data).codes.max() >= PHASE)


def without_frames(data: PauliData) -> PauliData:
    """The user's circuits alone, as an ideal detector sees them: blind to a last Z gate."""
    if not has_frames(data):
        return data
    content = measurements_of(data)
    kept = ~is_reference(content.codes)
    table = content.table.select(kept)
    return PauliData(content.qubits, content.codes[kept] % PHASE, table, content.source)


def final_places(circuit: QuantumCircuit) -> list[int] | None:
    """The physical qubit that each qubit ends on, if a transpiler has laid the circuit out."""
    try:
        return circuit.layout.final_index_layout()
    # There is no layout, or the one of OpenQASM 3's $n, which tells of no earlier qubits.
    except (AttributeError, KeyError):
        return None


def unmapped_width(circuit: QuantumCircuit) -> int | None:
    """See `Source`."""
    places = final_places(circuit) or []
    moved = places != list(range(len(places)))
    return len(places) if moved and len(places) < circuit.num_qubits else None


def check_layout(widths: frozenset[int], unmapped: int | None) -> None:
    """Refuse observables that are still on a transpiled circuit's virtual qubits."""
    if unmapped in widths:
        raise ValueError(
            f"An observable has {unmapped} qubits, as the circuit had before it was transpiled, so "
            "its layout was not applied. Use observable.apply_layout(circuit.layout)."
        )
