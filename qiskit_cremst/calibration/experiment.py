"""Detector tomography and repeated readout, as experiments of qiskit-experiments."""

import inspect
from abc import abstractmethod
from collections.abc import Iterable, Sequence
from functools import cached_property
from typing import Any

import numpy as np
from qiskit import QuantumCircuit
from qiskit.primitives import BaseSamplerV2
from qiskit.providers import Backend, Options
from qiskit.transpiler import Target
from qiskit_experiments.framework import BaseAnalysis, BaseExperiment, ExperimentData

from ..arguments import check_qubits
from ..core.labels import format_labels
from ..core.pauli import PREPARATION_LETTERS
from ..execution.call import Call
from ..execution.circuits.rotations import preparation_circuits
from ..execution.devices.device import Device
from ..execution.jobs.reading import with_width
from ..execution.jobs.rows import CircuitRows
from ..execution.jobs.splitting import MAX_EXECUTIONS
from ..execution.jobs.workload import check_shots
from .analysis import DetectorTomographyAnalysis, RepeatedReadoutAnalysis
from .measuring.design import cluster_rows, repeated_rows, repeated_weights, survey_rows
from .measuring.repeated_readout import check_repeated_readout, repeated_circuits
from .options import (
    CalibrationOptions,
    GivenErrors,
    check_named_qubits,
    cluster_columns,
    errors_for_json,
)


class ReadoutExperiment(BaseExperiment):
    """Product states that are measured once, after any that are measured several times."""

    # Whether any circuits measure several times.
    _repeats = True

    def __init__(
        self, physical_qubits: Iterable[int], analysis: BaseAnalysis, backend: Backend | None
    ) -> None:
        qubits = check_qubits(physical_qubits, "physical_qubits")
        super().__init__(qubits, analysis=analysis, backend=backend)
        self._store_plainly(physical_qubits=qubits)
        self._conditions: dict[str, Any] = {}

    @property
    @abstractmethod
    def _codes(self) -> np.ndarray:
        """``[circuit, qubit]``: the preparations that are measured once."""

    @property
    def preparations(self) -> tuple[str, ...]:
        """Each circuit's label, whose rightmost letter is ``physical_qubits[0]``."""
        codes = np.concatenate([self._repeated_codes, self._codes])
        return format_labels(codes, PREPARATION_LETTERS)

    def circuits(self) -> list[QuantumCircuit]:
        """The circuits on virtual qubits, each with its label in ``metadata["preparation"]``."""
        return self._build(range(self.num_qubits), None)

    def isa_circuits(self) -> list[QuantumCircuit]:
        """The circuits on the physical qubits, in the backend's gates."""
        if self.backend is None:
            return self._build(self.physical_qubits, None)
        device = Device(self.backend)
        return device.through_plugins(self._build(self.physical_qubits, device.target))

    def run(
        self,
        backend: Backend | None = None,
        sampler: BaseSamplerV2 | None = None,
        analysis: BaseAnalysis | str | None = "default",
        timeout: float | None = None,
        backend_run: bool | None = None,
        **run_options: Any,
    ) -> ExperimentData:
        """Run as ``BaseExperiment.run`` does.

        It also runs on a sampler that has no backend, and on the backend of a provider other than
        IBM. For those it waits until the jobs are done.
        """
        runner = sampler or backend or self.backend
        if sampler is not None:
            by_framework = hasattr(sampler, "_backend")
        elif runner is None or (self._backend_run if backend_run is None else backend_run):
            by_framework = True
        else:
            by_framework = not Device(runner).other_provider
        if by_framework:
            return super().run(backend, sampler, analysis, timeout, backend_run, **run_options)
        data = self._run_directly(Device(runner), vars(self.run_options) | run_options)
        chosen = self.analysis if analysis == "default" else analysis
        return chosen.run(data) if isinstance(chosen, BaseAnalysis) else data

    def _run_directly(self, device: Device, options: dict[str, Any]) -> ExperimentData:
        conditions = self._check_run(device, options)
        circuits, shots = self._build(self.physical_qubits, device.target), options["shots"]
        with Call(None, device) as call:
            rows = CircuitRows(circuits, [shots] * len(circuits), self.physical_qubits, device)
            table = call.run("run", rows).table()
        data = self._initialize_experiment_data()
        data.metadata.update(conditions, backend_name=device.name, rep_delay=device.rep_delay)
        data.add_data(
            [
                {
                    "counts": with_width(bits, circuit.num_clbits).mappings()[0],
                    "shots": shots,
                    "metadata": circuit.metadata,
                }
                for circuit, bits in zip(circuits, table.split([1] * len(circuits)), strict=True)
            ]
        )
        return data

    @classmethod
    def _default_run_options(cls) -> Options:
        options = super()._default_run_options()
        options.update_options(shots=4096)
        return options

    @property
    def _repeated_codes(self) -> np.ndarray:
        # All circuits of an experiment get equal shots, so one that needs more is listed again.
        times = repeated_weights(self.num_qubits) if self._repeats else 0
        return np.repeat(repeated_rows(self.num_qubits), times, axis=0)

    def _store_plainly(self, **arguments: Any) -> None:
        """Replace stored arguments. JSON gets them, and cannot take a range or a generator."""
        for stored in (self.__init_args__, self.__init_kwargs__):
            stored.update({name: value for name, value in arguments.items() if name in stored})

    def _build(self, qubits: Sequence[int], target: Target | None) -> list[QuantumCircuit]:
        kinds = (repeated_circuits, self._repeated_codes), (preparation_circuits, self._codes)
        return [c for build, codes in kinds if len(codes) for c in build(codes, qubits, target)]

    def _finalize(self) -> None:
        outermost, sampler = _running(self)
        options = vars(outermost.run_options)
        if outermost._backend_run or sampler is None:
            device = Device(self.backend)
            if device.other_provider and not outermost._backend_run:
                raise ValueError(
                    f"qiskit-experiments would hand {device.name} to IBM's sampler, which "
                    "simulates another provider's device. Pass backend_run=True, or a sampler."
                )
            self._conditions = self._check_run(device, options)
            return
        device = Device(sampler)
        device.check_options(as_given=True)
        # qiskit-experiments hands no run option but the shots to a sampler that it is given.
        self._conditions = self._check_run(device, {"shots": options.get("shots")})

    def _check_run(self, device: Device, run_options: dict[str, Any]) -> dict[str, Any]:
        """Refuse a run that would spoil the calibration, and say what its data must record."""
        device.check_qubits(self.physical_qubits)
        if (shots := run_options.get("shots")) is not None:
            check_shots([shots] * len(self.preparations))
        if self._repeats:
            check_repeated_readout(device)
        if not run_options.get("init_qubits", True):
            raise ValueError(
                "With init_qubits=False each shot starts where the last one ended, so the prepared "
                "states are unknown. Leave that run option out."
            )
        if (level := run_options.get("meas_level")) in (0, 1):
            raise ValueError(f"meas_level={int(level)} gives no bits. Set meas_level=2.")
        pulses = {"calibration_id": device.calibration_id} if device.calibration_id else {}
        return {"rep_delay": run_options.get("rep_delay") or device.rep_delay} | pulses

    def _transpiled_circuits(self) -> list[QuantumCircuit]:
        if self._set_transpile_options:
            return super()._transpiled_circuits()
        return self.isa_circuits()

    def _max_circuits(self, backend: Backend | None = None) -> int:
        most = super()._max_circuits(backend)
        limits = Device(_running(self)[1] or backend or self.backend).limits
        # A simulator's jobs are kept small only for the sake of checkpoints.
        executions = limits.max_executions if limits.equal_shots else MAX_EXECUTIONS
        within_executions = max(1, executions // (self.run_options.shots or 1))
        return min(most or within_executions, within_executions)

    def _metadata(self) -> dict[str, Any]:
        labels = self.preparations
        circuits = {"num_preparations": len(labels), "preparations": list(labels)}
        return super()._metadata() | self._conditions | circuits


def _running(experiment: BaseExperiment) -> tuple[BaseExperiment, BaseSamplerV2 | None]:
    """The experiment whose ``run`` is under way, and the sampler that it was given.

    A composite experiment tells its parts of neither, so only its call can.
    """
    call = inspect.currentframe()
    while call is not None and call.f_code is not BaseExperiment.run.__code__:
        call = call.f_back
    arguments = {} if call is None else call.f_locals
    return arguments.get("experiment", experiment), arguments.get("sampler")


class DetectorTomography(ReadoutExperiment):
    """One stage of overlapping detector tomography.

    Without ``clusters`` it prepares tetrahedral states so that every set of ``strength`` qubits
    sees all their combinations. With ``clusters`` it is the second stage, which determines each
    cluster's POVM. The ``shots`` run option is per circuit, as in all experiments.

    Args:
        physical_qubits: The qubits to calibrate.
        backend: The backend to run on.
        design: ``"hash"`` for a perfect hash family, or ``"covering"`` for a covering array.
        strength: 2, 3 or 4. Clusters up to this size need no second stage.
        clusters: Known clusters, in physical qubits. Other qubits stand alone.
        preparation_errors: ``{qubit: chance of starting in 1}``, or ``"measure"`` to add the
            circuits of `RepeatedReadout`.

    >>> len(DetectorTomography(range(16)).circuits())
    52
    """

    def __init__(
        self,
        physical_qubits: Iterable[int],
        backend: Backend | None = None,
        *,
        design: str = "hash",
        strength: int = 2,
        clusters: Iterable[Iterable[int]] | None = None,
        preparation_errors: GivenErrors | str | None = None,
    ) -> None:
        super().__init__(physical_qubits, DetectorTomographyAnalysis(), backend)
        self._design = CalibrationOptions(
            design=design,
            strength=strength,
            clusters=clusters,  # type: ignore[arg-type]
            preparation_errors=preparation_errors,
        )
        check_named_qubits(self._design, self.physical_qubits)
        self._repeats, known = self._design.measures_preparation, self._design.clusters
        self._columns = None if known is None else cluster_columns(known, self.physical_qubits)
        self._store_plainly(**self._given)

    @property
    def _given(self) -> dict[str, Any]:
        """What the analysis takes from the experiment, unless its options say otherwise."""
        errors = errors_for_json(self._design.preparation_errors)
        return {"clusters": self._design.clusters, "preparation_errors": errors}

    @cached_property
    def _codes(self) -> np.ndarray:
        if self._columns is not None:
            return np.concatenate(cluster_rows(self._columns))
        return survey_rows(self.num_qubits, self._design.design, self._design.strength)

    def _metadata(self) -> dict[str, Any]:
        return super()._metadata() | self._given


class RepeatedReadout(ReadoutExperiment):
    """Each qubit's chance of starting in 1, from three measurements in a row.

    Of at most 44 circuits, three quarters leave all qubits in 0, and the others prepare each in 1.
    A wrong initial state shows in every reading, and a readout error in only one. The ``shots`` run
    option is per circuit.

    Args:
        physical_qubits: The qubits to measure.
        backend: The backend to run on, which must be able to measure a qubit twice.

    >>> RepeatedReadout([4, 1]).preparations
    ('00', '00', '00', '00', '00', '00', '01', '10')
    """

    def __init__(self, physical_qubits: Iterable[int], backend: Backend | None = None) -> None:
        super().__init__(physical_qubits, RepeatedReadoutAnalysis(), backend)

    @property
    def _codes(self) -> np.ndarray:
        return np.empty((0, self.num_qubits), np.uint8)
