"""TREX from qiskit-mitigation, on the runtime's Executor in local mode."""

import numpy as np
from qiskit import transpile
from qiskit.quantum_info import SparsePauliOp
from qiskit_ibm_runtime import Executor
from qiskit_mitigation import TREX, MitigationTask

from .methods import Trial, Values
from .tasks import Task

SHOTS_PER_TWIRL = 250


def trex(trial: Trial) -> Values:
    """The same shots under both of the package's rules for the scale factors.

    By default a term's factor is a product over its qubits. Given the calibration's bits instead,
    it is that of their joint parity, which follows correlated flips.
    """
    twirling, program, parts = TREX(), None, []
    for number, task in enumerate(trial.tasks):
        # The twirls absorb other rotations wrongly, so use a device's gates.
        circuit = transpile(task.circuit, basis_gates=["rz", "sx", "cx"], optimization_level=1)
        for letter, share in task.shares().items():
            indices, observables = _in_basis(task, letter)
            part = MitigationTask()
            program = part.prepare(
                circuit,
                observables,
                None,
                custom_boxing_options={"enable_gates": False},
                shots_per_randomization=SHOTS_PER_TWIRL,
                num_randomizations=round(share * trial.shots / SHOTS_PER_TWIRL),
                trex=twirling,
                quantum_program=program,
            )
            parts.append((number, indices, part))
    program = twirling.prepare(trial.calibration_shots // SHOTS_PER_TWIRL, program)
    executor = Executor(trial.backend())
    executor.options.simulator.seed_simulator = trial.seed()
    results = executor.run(program).result()
    calibration = results[len(parts)]
    flips = (calibration["_meas"] ^ calibration["measurement_flips._meas"]).astype(np.int8)
    values = {}
    for name, noise in {
        "TREX": twirling.compute_noise_model(results),
        "TREX, joint": flips,
    }.items():
        values[name] = [np.zeros(len(task.observables)) for task in trial.tasks]
        for number, indices, part in parts:
            values[name][number][indices] += part.postprocess(results, noise).data.evs.ravel()
    return values


def _in_basis(task: Task, letter: str) -> tuple[list[int], list[SparsePauliOp]]:
    """The observables that have terms in one basis, and the sums of those terms."""
    terms: dict[int, list[tuple[str, list[int], float]]] = {}
    for index, qubits, coefficient in task.terms(letter):
        terms.setdefault(index, []).append((letter * len(qubits), qubits, coefficient))
    width = task.circuit.num_qubits
    return list(terms), [SparsePauliOp.from_sparse_list(own, width) for own in terms.values()]
