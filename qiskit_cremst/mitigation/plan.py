"""The bases and shots to measure, and running them."""

from __future__ import annotations

import hashlib
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property, partial

import numpy as np
from qiskit import QuantumCircuit
from qiskit.primitives import BaseSamplerV2
from qiskit.providers import BackendV2

from ..arguments import Seed
from ..calibration.drift.check import warn_if_other_detector
from ..core.labels import format_labels, parse_bases
from ..core.pauli import SETTING_LETTERS, is_reference
from ..exceptions import BiasWarning, warn
from ..execution.call import Call
from ..execution.checkpoints.checkpoint import Checkpoint
from ..execution.circuits.intent import warn_of_another_state
from ..execution.circuits.rotations import setting_circuits
from ..execution.circuits.sweep import Sweep
from ..execution.devices.device import Device
from ..execution.jobs.rows import SweepRows, check_bound
from ..execution.jobs.run import Run
from ..execution.jobs.workload import Workload
from ..formats.archive import FilePath
from .data import RUN_NAME, PauliData, Source, check_layout, unmapped_width
from .feed_forward.steering import Steering
from .methods.interface import Method
from .methods.symmetrized.strings import Strings
from .observables import Sums


class Plan:
    """One set of bases for some observables. Get it from `Mitigator.plan`.

    A plan measures all calibrated qubits, since crosstalk depends on which are read together.
    """

    def __init__(self, method: Method, sums: Sums, shots: int) -> None:
        design, self._tiling = method.design(sums, shots), method.tiling
        self._codes, self._shots = design.codes, tuple(design.shots.tolist())
        self._sums, self._asked = sums, (method.name, shots)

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
        """The shots for each label. A device that needs equal shots gets them rounded."""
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
        self._check_intent(circuit)
        build = partial(setting_circuits, circuit, self._codes, self.qubits, portable=True)
        if backend is None:
            return build(None)
        device = Device(backend)
        return device.through_plugins(build(device.target, extra_wires=device.other_provider))

    def preview(
        self, backend: BackendV2 | BaseSamplerV2, circuit: QuantumCircuit | None = None
    ) -> Workload:
        """The circuits, shots, jobs and QPU time that `run` would ask for. Nothing is submitted.

        Args:
            backend: A ``BackendV2`` or any ``BaseSamplerV2``.
            circuit: It is checked as `run` checks it, and its duration counts towards the time.
        """
        circuit = QuantumCircuit(0) if circuit is None else self._checked(circuit)
        return self._rows(circuit, Device(backend), self._codes, self._shots).workload()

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
        with self._started(circuit, backend, checkpoint, progress, seed) as (run, codes, source):
            return PauliData(self.qubits, codes, run.table(), source)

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

        Raises:
            ExecutionError: A job has failed since the last call. The next one runs it again.
        """
        if checkpoint is None:
            raise TypeError("submit needs a checkpoint folder for the ids of its jobs.")
        with self._started(circuit, backend, checkpoint, progress, seed) as (run, *_):
            return run.poll()

    def __repr__(self) -> str:
        sizes = f"{len(self.qubits)} qubits, {len(self._shots):,} bases, {sum(self._shots):,} shots"
        return f"<Plan: {sizes}>"

    def _checked(self, circuit: QuantumCircuit) -> QuantumCircuit:
        self._check_intent(circuit)
        check_bound(circuit)
        return circuit

    def _check_intent(self, circuit: QuantumCircuit) -> None:
        if not isinstance(circuit, QuantumCircuit):
            raise TypeError(f"Pass one QuantumCircuit, not {type(circuit).__name__}.")
        check_layout(self._sums.widths, unmapped_width(circuit))
        warn_of_another_state(circuit, self._tiling.letters_by_qubit(self._sums.terms))
        if circuit.has_control_flow_op() and ((own := Steering(circuit)).layers or own.uncorrected):
            remedy = "MitigatedEstimator corrects them."
            warn(f"A plan leaves the errors of misread steering bits in. {remedy}", BiasWarning)

    def _rows(
        self, circuit: QuantumCircuit, device: Device, codes: np.ndarray, shots: tuple[int, ...]
    ) -> SweepRows:
        no_values = np.empty((len(shots), 0))
        return SweepRows([Sweep(circuit, no_values, codes, np.array(shots), self.qubits)], device)

    @cached_property
    def _request(self) -> str:
        """A digest of what was planned for, which neither the planner nor the clusters change."""
        terms = [sorted(self._tiling.letters(term).items()) for term in self._sums.terms]
        return hashlib.sha256(repr((self._asked, terms, self._sums.rows)).encode()).hexdigest()

    def _goes_on_by(self, stored: Checkpoint) -> bool:
        """Whether a stored run is of this request, though its circuits may be others."""
        if stored.qubits != self.qubits or stored.request is not None:
            return stored.qubits == self.qubits and stored.request == self._request
        # Release 0.2 stored no request. Any frames will do that measure all terms.
        codes = parse_bases(stored.labels)
        return bool(
            is_reference(codes).any()
            and is_reference(self._codes).any()
            and sum(stored.asked_shots) == sum(self._shots)
            and Strings(self._tiling, self._sums).are_measured_in(codes)
        )

    @contextmanager
    def _started(
        self,
        circuit: QuantumCircuit,
        backend: BackendV2 | BaseSamplerV2,
        checkpoint: FilePath | None,
        progress: bool,
        seed: Seed,
    ) -> Iterator[tuple[Run, np.ndarray, Source]]:
        device = Device(backend, seed=seed)
        codes, rows = (
            self._codes,
            self._rows(self._checked(circuit), device, self._codes, self._shots),
        )
        source = Source(device.name, device.rep_delay, unmapped_width(circuit))
        warn_if_other_detector(self._tiling.record, device)
        with Call(checkpoint, device, progress=progress) as call:
            if (stored := call.stored(RUN_NAME)) is not None and self._goes_on_by(stored):
                codes = parse_bases(stored.labels)
                rows = self._rows(circuit, device, codes, stored.asked_shots)
            identity = {"extra": vars(source), "circuit": circuit, "request": self._request}
            yield call.run(RUN_NAME, rows, "Measuring", **identity), codes, source
