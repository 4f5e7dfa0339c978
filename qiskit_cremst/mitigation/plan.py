"""The bases and shots to measure, and running them."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property

from qiskit import QuantumCircuit
from qiskit.primitives import BaseSamplerV2
from qiskit.providers import BackendV2

from ..arguments import Seed
from ..calibration.drift import warn_if_foreign
from ..core.labels import format_labels
from ..core.pauli import SETTING_LETTERS
from ..execution.checkpoint import Checkpoint, rescue_folder
from ..execution.circuits import BasisLayers
from ..execution.device import Device
from ..execution.jobs import Workload, check_bound, run_circuits, submit_circuits, workload
from ..formats.archive import FilePath
from .data import RUN_NAME, PauliData, Source, check_layout, unmapped_width
from .methods.interface import Design
from .tiling import Tiling


class Plan:
    """One set of bases for some observables. Get it from `Mitigator.plan`.

    A plan measures all calibrated qubits, since crosstalk depends on which are read together.
    """

    def __init__(self, tiling: Tiling, design: Design, widths: frozenset[int]) -> None:
        self._tiling, self._codes, self._widths = tiling, design.codes, widths
        self._shots = tuple(design.shots.tolist())

    @property
    def qubits(self) -> tuple[int, ...]:
        """The physical qubits to measure."""
        return self._tiling.qubits

    @cached_property
    def bases(self) -> tuple[str, ...]:
        """The basis labels, whose rightmost letter is ``qubits[0]``."""
        return format_labels(self._codes, SETTING_LETTERS)

    @property
    def shots(self) -> tuple[int, ...]:
        """The shots for each label."""
        return self._shots

    def circuits(
        self, circuit: QuantumCircuit, backend: BackendV2 | BaseSamplerV2 | None = None
    ) -> list[QuantumCircuit]:
        """The circuit followed by each basis, with ``qubits[k]`` measured into bit k.

        Args:
            circuit: Its qubit q is physical qubit q. Its final measurements are replaced.
            backend: Whose gates to use. Without it, the rotations are of ``rz``, ``sx`` and ``x``,
                so a circuit that was transpiled for an IBM device stays ready to run.
        """
        check_layout(self._widths, unmapped_width(circuit))
        target = None if backend is None else Device(backend).target
        return BasisLayers(self._codes, self.qubits, target, portable=True).append_to(circuit)

    def preview(self, backend: BackendV2 | BaseSamplerV2) -> Workload:
        """The circuits, shots and jobs that `run` would ask for. Nothing is submitted."""
        return workload(self._shots, Device(backend))

    def run(
        self,
        circuit: QuantumCircuit,
        backend: BackendV2 | BaseSamplerV2,
        *,
        checkpoint: FilePath | None = None,
        progress: bool = True,
        seed: Seed = None,
    ) -> PauliData:
        """Measure a circuit's state.

        Args:
            circuit: As for `circuits`, with its parameters bound.
            backend: A ``BackendV2`` or any ``BaseSamplerV2``.
            checkpoint: A folder that keeps every job. The same call then resumes after a failure,
                and submits only what is missing.
            progress: Whether to announce large runs and show a bar.
            seed: Seeds a simulator that is given as a backend.
        """
        with self._prepared(circuit, backend, checkpoint, seed) as (job, kept, source):
            table = run_circuits(*job, checkpoint=kept, progress=progress, description="Measuring")
        return PauliData(self.qubits, self._codes, table, source)

    def submit(
        self,
        circuit: QuantumCircuit,
        backend: BackendV2 | BaseSamplerV2,
        *,
        checkpoint: FilePath,
        progress: bool = True,
        seed: Seed = None,
    ) -> tuple[str, ...]:
        """Submit the jobs of `run` without waiting for remote ones, and keep those that are done.

        Returns:
            The ids of the pending jobs. Once a call returns none, `PauliData.from_checkpoint`
            gives the data.
        """
        with self._prepared(circuit, backend, checkpoint, seed) as (job, kept, _):
            if kept is None:
                raise TypeError("submit needs a checkpoint folder for the ids of its jobs.")
            return submit_circuits(*job, kept, progress=progress, description="Measuring")

    def __repr__(self) -> str:
        sizes = f"{len(self.qubits)} qubits, {len(self._shots):,} bases, {sum(self._shots):,} shots"
        return f"<Plan: {sizes}>"

    @contextmanager
    def _prepared(
        self,
        circuit: QuantumCircuit,
        backend: BackendV2 | BaseSamplerV2,
        checkpoint: FilePath | None,
        seed: Seed,
    ) -> Iterator[tuple[tuple[list, tuple[int, ...], int, Device], Checkpoint | None, Source]]:
        device = Device(backend, seed=seed)
        source = Source(device.name, device.rep_delay, unmapped_width(circuit))
        check_layout(self._widths, source.unmapped_width)
        circuits = BasisLayers(self._codes, self.qubits, device.target).append_to(circuit)
        check_bound(circuit)
        warn_if_foreign(self._tiling.record, device.name, device.rep_delay)
        with rescue_folder(checkpoint, device) as folder:
            kept = None
            if folder is not None:
                kept = Checkpoint(
                    folder,
                    RUN_NAME,
                    labels=self.bases,
                    shots=self._shots,
                    qubits=self.qubits,
                    device_name=device.name,
                    extra=vars(source),
                    circuit=circuit,
                )
            yield (circuits, self._shots, len(self.qubits), device), kept, source
