"""An Aer simulator whose measurements go through a readout model."""

from __future__ import annotations

import time
import uuid
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from datetime import datetime
from typing import Any

import numpy as np
from qiskit.circuit import BoxOp, Instruction, QuantumCircuit
from qiskit.circuit.library import get_standard_gate_name_mapping
from qiskit.providers import BackendV2
from qiskit.result import Result
from qiskit.result.models import ExperimentResult, ExperimentResultData
from qiskit.transpiler import Target
from qiskit_aer import AerJob, AerSimulator

from ..arguments import check_choice, check_count
from ..exceptions import CircuitWarning, ExecutionError, warn
from ..execution.devices.aer import active_qubits, noise_on
from ..execution.devices.options import configured
from ..model import ReadoutModel
from .engine import aer_circuits
from .engine.aer_circuits import experiment_result, header, hex_data, packed_memory
from .engine.dynamic import MAX_DYNAMIC_QUBITS, is_dynamic
from .engine.measurements import plain, recorded_rounds, split_measurements
from .engine.programs import UnsupportedCircuitError
from .engine.sampling import Engine
from .noise.aer_noise import AerNoise, device_noise, instruction_flips
from .noise.crosstalk import Crosstalk
from .noise.detectors import check_model
from .noise.device import Readouts, SimulatedDevice

_METHODS = ("automatic", "statevector", "density_matrix", "matrix_product_state")
# With noise, Aer builds a state vector for each shot: past 16 MB a matrix product state is faster.
_MAX_DENSE_QUBITS = 20
# A result's memory holds 8 bytes for each shot of each circuit.
_MAX_SHOTS = 10**8

Binds = Sequence[Mapping[Any, Sequence[float]]]


class _Streams:
    """A new stream of random numbers for each run, even if the seed repeats."""

    def __init__(self) -> None:
        self._runs: Counter[int] = Counter()

    def next(self, seed: int | None) -> np.random.Generator:
        if seed is None:
            return np.random.default_rng()
        self._runs[seed] += 1
        return np.random.default_rng([self._runs[seed], seed % 2**64])

    def __deepcopy__(self, memo: dict) -> _Streams:
        # The runtime's local mode runs each job on a deep copy of the backend.
        return self


class ReadoutSimulator(AerSimulator):
    """An ``AerSimulator`` that reads every measurement through a readout model.

    Qubit q of a circuit is physical qubit q, and qubits outside the model are read as Aer would
    read them. Final measurements meet the model's POVMs, and then a noise model's readout errors.
    Any other projects onto 0 or 1, and its bit is misread before a condition reads it.

    Every circuit and every run has its own random numbers. A new simulator repeats the results of
    the same sequence of runs with the same ``seed_simulator``.

    Args:
        model: The detector.
        crosstalk: Further errors on the edges of a graph, which come last.
        preparation_errors: By qubit, its chance of starting in 1.
        instruction_models: The detectors of other instructions, such as ``{"measure_2": model}``.
            One that is not named is read through ``model``.
        **aer_options: Those of ``AerSimulator``. With ``method="automatic"``, circuits that fall
            into small blocks are sampled exactly from their states, and the others run in Aer.
            ``"statevector"``, ``"density_matrix"`` and ``"matrix_product_state"`` run all but
            dynamic circuits in Aer.

    >>> from qiskit_cremst.simulation import flip_povm
    >>> circuit = QuantumCircuit(3)
    >>> circuit.measure_all()
    >>> simulator = ReadoutSimulator(ReadoutModel([(2,)], [flip_povm(1, 0)]))
    >>> simulator.run(circuit, shots=10).result().get_counts()
    {'100': 10}
    """

    def __init__(
        self,
        model: ReadoutModel,
        *,
        crosstalk: Crosstalk | None = None,
        preparation_errors: Mapping[int, float] | None = None,
        instruction_models: Mapping[str, ReadoutModel] | None = None,
        **aer_options: Any,
    ) -> None:
        self._device = SimulatedDevice(model, crosstalk, preparation_errors, instruction_models)
        self._streams = _Streams()
        super().__init__(**aer_options)
        if self._target is not None and self._device.width > self._target.num_qubits:
            raise ValueError(
                f"The errors reach qubit {self._device.width - 1}, but the device has only "
                f"{self._target.num_qubits} qubits. Use a larger device or other qubits."
            )

    @classmethod
    def from_backend(
        cls,
        backend: BackendV2,
        model: ReadoutModel | None = None,
        *,
        device_readout: bool = True,
        **aer_options: Any,
    ) -> ReadoutSimulator:
        """A simulator with a device's target and noise, and any model on top.

        Args:
            backend: A real or fake device.
            model: The detector, on the device's physical qubits. Without one, qubits flip at the
                two rates that the device reports, as in `backend_model`.
            device_readout: Whether the device's own readout flips happen. After a model they are
                Aer's, which are the same in both directions.
            **aer_options: ``crosstalk``, ``preparation_errors``, ``instruction_models`` and those
                of ``AerSimulator``. The device's flips of ``measure_2`` or ``measure_reset`` are
                that instruction's model, unless one is given.
        """
        if not isinstance(backend, BackendV2):
            raise TypeError(f"backend must be a BackendV2, not a {type(backend).__name__}.")
        on_top = (
            ReadoutModel.ideal(range(backend.num_qubits)) if model is None else check_model(model)
        )
        if "noise_model" not in aer_options:
            aer_options["noise_model"] = device_noise(
                backend, readout=device_readout, asymmetric=model is None
            )
            if device_readout:
                given = aer_options.get("instruction_models") or {}
                aer_options["instruction_models"] = {**instruction_flips(backend.target), **given}
        elif not device_readout:
            raise ValueError(
                "device_readout=False has no effect on a noise_model that you pass. Build that "
                "noise model without readout errors instead."
            )
        simulator = super().from_backend(backend, model=on_top, **aer_options)
        # Previews and budgets in seconds need the device's pause between shots.
        simulator._configuration.default_rep_delay = configured(backend, "default_rep_delay")
        return simulator

    @property
    def model(self) -> ReadoutModel:
        """The detector, without the readout errors of any noise model."""
        return self._device.model

    @property
    def target(self) -> Target:
        """Aer's target. One of no device also takes boxes, and IBM's measurements and resets."""
        target = super().target
        if self._target is None:
            target.add_instruction(BoxOp, name="box")
            target.add_instruction(Instruction("reset_2", 1, 0, []))
            for name in sorted({"measure_2", "measure_reset", *self._device.instruction_models}):
                target.add_instruction(Instruction(name, 1, 1, []))
        return target

    def available_methods(self) -> tuple[str, ...]:
        """The methods that can apply any readout model."""
        return _METHODS

    def configuration(self) -> Any:
        """Aer's configuration, wide enough to transpile circuits for all of the model's qubits."""
        configuration = super().configuration()
        if configuration.coupling_map is None:
            configuration.n_qubits = max(configuration.n_qubits, self._device.width)
        return configuration

    def run(
        self,
        circuits: QuantumCircuit | Sequence[QuantumCircuit],
        parameter_binds: Binds | None = None,
        **run_options: Any,
    ) -> AerJob:
        """Run circuits, as ``AerSimulator.run`` does. They are not changed."""
        circuits = [circuits] if isinstance(circuits, QuantumCircuit) else list(circuits)
        given = {name: value for name, value in run_options.items() if value is not None}
        options = dict(self.options.items()) | given
        check_choice(options["method"], "method", _METHODS)
        options["shots"] = check_count(options["shots"], "shots", most=_MAX_SHOTS)
        for circuit in circuits:
            if not isinstance(circuit, QuantumCircuit):
                raise TypeError(f"Expected a QuantumCircuit, not a {type(circuit).__name__}.")
        flat = [plain(circuit) for circuit in circuits]
        self._check_gates(flat)
        bound = list(_bound(flat, parameter_binds))
        noise = AerNoise(options["noise_model"]) if options["noise_model"] else None
        rng = self._streams.next(options["seed_simulator"])

        def simulate(_circuits: object, _binds: object, _options: object, job_id: str) -> Result:
            start = time.perf_counter()
            results = self._simulate(bound, options, noise, rng)
            return Result(
                backend_name=self.name,
                backend_version=self.backend_version,
                job_id=job_id,
                success=True,
                results=results,
                date=datetime.now().isoformat(),
                status="COMPLETED",
                metadata={},
                time_taken=time.perf_counter() - start,
            )

        job = AerJob(self, str(uuid.uuid4()), simulate, circuits)
        job.submit()
        return job

    def _check_gates(self, circuits: Sequence[QuantumCircuit]) -> None:
        if self._target is None:
            return
        # A gate that the device lacks has no error in its noise model, and would run perfectly.
        native = {*self._target.operation_names, "measure", "reset", "delay"}
        names = {name for circuit in circuits for name in circuit.count_ops()}
        if foreign := sorted(names.intersection(get_standard_gate_name_mapping()) - native):
            raise ValueError(
                f"The device has no gates {foreign}. Transpile the circuits for this simulator."
            )

    def _simulate(
        self,
        circuits: Sequence[QuantumCircuit],
        options: dict[str, Any],
        noise: AerNoise | None,
        rng: np.random.Generator,
    ) -> list[ExperimentResult]:
        """Exact samples where the engine can draw them, and else Aer's."""
        exact = []
        for place, circuit in enumerate(circuits):
            names = circuit.count_ops()
            if is_dynamic(names) or ("measure" in names and options["method"] == "automatic"):
                if noise and "delay" in names:
                    body, final = split_measurements(circuit)
                    circuit = aer_circuits.followed_by(noise.with_relaxation(body), final)
                exact.append((place, circuit, options["shots"]))
        engine = Engine(self._device, *((noise.flips, noise.after_gate) if noise else ()))
        samples, readouts = engine.sample(exact, rng, UnsupportedCircuitError), Readouts(self.model)
        return [
            experiment_result(circuit, samples.pop(place), memory=bool(options["memory"]))
            if place in samples
            else self._run_in_aer(circuit, readouts, options, noise, rng)
            for place, circuit in enumerate(circuits)
        ]

    def _run_in_aer(
        self,
        circuit: QuantumCircuit,
        readouts: Readouts,
        options: dict[str, Any],
        noise: AerNoise | None,
        rng: np.random.Generator,
    ) -> ExperimentResult:
        if is_dynamic(circuit.count_ops()) and self._device.misreads:
            warn(
                f"'{circuit.name}' has to run in Aer, where its steering bits miss the readout "
                "model and the crosstalk, and every measurement is read as 'measure'. To avoid "
                f"that, hold at most {MAX_DYNAMIC_QUBITS} qubits at once, and use only standard "
                "gates, with no save instruction, break or continue.",
                CircuitWarning,
            )
        circuit = aer_circuits.in_aer_instructions(circuit)
        noisy = aer_circuits.with_readouts(circuit, readouts)
        noisy = aer_circuits.with_warm_start(noisy, self._device.preparation_errors)
        active = active_qubits(noisy)
        # Aer seeds shot k with seed + k, so each circuit runs alone, with a distant seed.
        options = options | {"seed_simulator": int(rng.integers(2**62))}
        if noise:
            options["noise_model"] = noise_on(options["noise_model"], set(active))
        if options["method"] == "automatic" and len(active) > _MAX_DENSE_QUBITS:
            options["method"] = "matrix_product_state"
        if options["method"] == "matrix_product_state":
            noisy = aer_circuits.with_gathered_channels(noisy)
            options["fusion_enable"] = False
        rounds = recorded_rounds(circuit)
        disturbs = len(rounds) > 1 or bool(rounds[0] and self._device.crosstalk)
        memory = bool(options["memory"])
        output = self._execute_circuits_job([noisy], None, options | {"memory": memory or disturbs})
        if not output.success:
            # Qiskit's samplers would read a failed experiment as all zeros.
            raise ExecutionError(f"Aer could not simulate '{circuit.name}': {output.status}")
        result = output.results[0]
        result.header = header(circuit)
        if disturbs:
            data = result.data.to_dict()
            packed = packed_memory(data.pop("memory"), circuit.num_clbits)
            self._device.disturb(packed, rounds, rng)
            result.data = ExperimentResultData(**data | hex_data(packed, memory=memory))
        return result


def _bound(circuits: Sequence[QuantumCircuit], binds: Binds | None) -> Iterator[QuantumCircuit]:
    binds = binds or [{}] * len(circuits)
    if len(binds) != len(circuits):
        raise ValueError(
            f"There are {len(circuits)} circuits but {len(binds)} parameter_binds. Give one "
            "mapping for each circuit."
        )
    for circuit, table in zip(circuits, binds, strict=True):
        if missing := [item.name for item in circuit.parameters if item not in table]:
            raise ValueError(f"Parameters {missing} have no values. Pass them in parameter_binds.")
        lengths = {len(values) for values in table.values()} or {1}
        if len(lengths) > 1:
            raise ValueError("The parameters of a circuit need equally many values each.")
        for index in range(lengths.pop()):
            values = [table[parameter][index] for parameter in circuit.parameters]
            yield circuit.assign_parameters(values) if values else circuit
