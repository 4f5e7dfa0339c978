"""Names for runs by their content, so that a repeated program finds its own again."""

import hashlib
import itertools
import threading
from collections.abc import Callable, Sequence
from functools import cached_property
from pathlib import Path

import numpy as np
from qiskit import QuantumCircuit

from ...core.pauli import PHASE
from ..circuits.fingerprint import fingerprint
from ..circuits.sweep import Sweep
from ..jobs.sweep_rows import SweepRows
from .checkpoint import Checkpoint

# One lock for all folders, which leaves their names free to be pickled.
_TAKING = threading.Lock()


class RunNames:
    """The names in one folder. The n-th run of the same content gets the n-th turn of its name.

    Version 1 of the format names a run of sweeps as one of circuits, by all its bound circuits.
    Such a run is taken up before a new one is started.
    """

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._taken: set[str] = set()

    def __deepcopy__(self, memo: dict) -> "RunNames":
        # A copy of a primitive must take its own turns, or it would replay the original's shots.
        return self

    @cached_property
    def has_version_1(self) -> bool:
        """Whether the folder holds a run of format version 1."""
        runs = (Checkpoint.open(self._folder, path.name) for path in self._folder.glob("series-*"))
        return any(run is not None and run.version == 1 for run in runs)

    def take(self, stem: str) -> str:
        """The next name of this stem, which is not given out again."""
        with _TAKING:
            self._taken.add(name := self._next(stem))
        return name

    def give_back(self, names: Sequence[str]) -> None:
        """Let the next calls resume these runs."""
        self._taken.difference_update(names)

    def take_again(self, names: Sequence[str]) -> None:
        """Undo `give_back`."""
        self._taken.update(names)

    def stem_of_sweeps(self, sweeps: Sequence[Sweep], rows: SweepRows) -> str:
        """The stem of the run that these sweeps resume or start."""
        return self._version_1_stem(sweeps, lambda: rows) or _stem_of_sweeps(sweeps)

    def holds(self, sweeps: Sequence[Sweep], make_rows: Callable[[], SweepRows]) -> bool:
        """Whether the sweeps would resume a run."""
        # Most probes fail on the arrays, which are far quicker to hash than the circuits.
        alike = any(self._folder.glob(f"sweep-{_digest_of_arrays(sweeps)}-*"))
        if alike and self._is_waiting(_stem_of_sweeps(sweeps)):
            return True
        return self._version_1_stem(sweeps, make_rows) is not None

    def _version_1_stem(
        self, sweeps: Sequence[Sweep], make_rows: Callable[[], SweepRows]
    ) -> str | None:
        possible = all(s.codes.max() < PHASE and not s.exact_shots for s in sweeps)
        if not (possible and self.has_version_1):
            return None
        rows = make_rows()
        stem = stem_of_circuits(rows.circuits(range(len(rows.labels))), rows.asked_shots)
        return stem if self._is_waiting(stem) else None

    def _is_waiting(self, stem: str) -> bool:
        return Checkpoint.exists(self._folder, self._next(stem))

    def _next(self, stem: str) -> str:
        names = (f"{stem}-{turn}" for turn in itertools.count())
        return next(name for name in names if name not in self._taken)


def stem_of_circuits(circuits: Sequence[QuantumCircuit], shots: Sequence[int]) -> str:
    """The stem of a run of these circuits."""
    content = f"{[*map(fingerprint, circuits)]}{[*map(int, shots)]}"
    return f"series-{hashlib.sha256(content.encode()).hexdigest()[:32]}"


def _stem_of_sweeps(sweeps: Sequence[Sweep]) -> str:
    circuits = {id(sweep.circuit): sweep.circuit for sweep in sweeps}
    prints = {key: fingerprint(circuit) for key, circuit in circuits.items()}
    content = "".join(prints[id(sweep.circuit)] for sweep in sweeps)
    return f"sweep-{_digest_of_arrays(sweeps)}-{hashlib.sha256(content.encode()).hexdigest()[:20]}"


def _digest_of_arrays(sweeps: Sequence[Sweep]) -> str:
    digest = hashlib.sha256()
    for sweep in sweeps:
        flags = sweep.keeps_clbits, sweep.exact_shots
        digest.update(f"{sweep.values.shape}{[*map(int, sweep.qubits)]}{flags}".encode())
        for array, kind in ((sweep.values, "<f8"), (sweep.codes, "u1"), (sweep.shots, "<i8")):
            digest.update(np.asarray(array, kind).tobytes())
    return digest.hexdigest()[:20]
