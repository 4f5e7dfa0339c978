"""Other packages' workflows come closer to the noiseless result when one line is swapped."""

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.circuit.library import qaoa_ansatz, real_amplitudes
from qiskit.primitives import BackendSamplerV2
from qiskit.quantum_info import SparsePauliOp, Statevector
from qiskit.transpiler import generate_preset_pass_manager
from qiskit_aer import AerSimulator
from qiskit_aer.noise import NoiseModel, ReadoutError

from qiskit_cremst import MitigatedSampler, ReadoutModel
from qiskit_cremst.simulation import BlockSampler, ReadoutSimulator

from ..reference import SCATTERED, ghz

TRANSPILER = generate_preset_pass_manager(1, basis_gates=["rz", "sx", "x", "cx"])


def samplers(model):
    raw = BlockSampler(model, default_shots=8000, seed=0)
    return raw, MitigatedSampler(raw, model)


def test_qaoa():
    from qiskit_algorithms import QAOA
    from qiskit_algorithms.optimizers import COBYLA

    ring = SparsePauliOp.from_sparse_list([("ZZ", [q, (q + 1) % 4], 1) for q in range(4)], 4)
    # One layer reaches -2 on a ring of four, at these angles.
    best = [-np.pi / 8, np.pi / 8]
    assert Statevector(qaoa_ansatz(ring).assign_parameters(best)).expectation_value(
        ring
    ) == pytest.approx(-2)
    raw, mitigated = (
        QAOA(
            sampler,
            COBYLA(maxiter=8, rhobeg=0.1),
            initial_point=np.array(best),
            transpiler=TRANSPILER,
        )
        .compute_minimum_eigenvalue(ring)
        .eigenvalue
        for sampler in samplers(SCATTERED.reduced(range(4)).classical())
    )
    assert abs(mitigated + 2) < 0.15 < 0.5 < abs(raw + 2)


def test_compute_uncompute():
    from qiskit_algorithms.state_fidelities import ComputeUncompute

    circuit, rng = real_amplitudes(5, reps=1), np.random.default_rng(0)
    left = rng.uniform(0, 3, (3, 10))
    right = left + rng.normal(0, [[0], [0.2], [0.5]], (3, 10))
    states = [
        [Statevector(circuit.assign_parameters(row)) for row in rows] for rows in (left, right)
    ]
    exact = np.array([abs(a.inner(b)) ** 2 for a, b in zip(*states, strict=True)])
    raw, mitigated = (
        ComputeUncompute(sampler).run([circuit] * 3, [circuit] * 3, left, right).result().fidelities
        for sampler in samplers(SCATTERED)
    )
    assert np.abs(mitigated - exact).max() < 0.05 < 0.15 < np.abs(raw - exact).min()


def test_circuit_cutting_with_its_mid_circuit_measurements():
    from qiskit_addon_cutting import (
        generate_cutting_experiments,
        partition_problem,
        reconstruct_expectation_values,
    )

    circuit = QuantumCircuit(4)
    for qubit, angle in enumerate([0.4, 1.0, 0.7, 0.2]):
        circuit.ry(angle, qubit)
    circuit.cx([0, 1, 2], [1, 2, 3])
    observable = SparsePauliOp(["IZZI", "ZZII", "ZIIZ"])
    exact = [Statevector(circuit).expectation_value(pauli).real for pauli in observable.paulis]
    problem = partition_problem(circuit, "AABB", observables=observable.paulis)
    parts, weights = generate_cutting_experiments(
        problem.subcircuits, problem.subobservables, np.inf
    )
    noise, matrices = NoiseModel(), [[[0.97, 0.12], [0.03, 0.88]], [[0.92, 0.05], [0.08, 0.95]]]
    for qubit, matrix in enumerate(matrices):
        noise.add_readout_error(ReadoutError(np.transpose(matrix)), [qubit])
    backend = AerSimulator(noise_model=noise)

    def error(sampler):
        results = {k: sampler.run(TRANSPILER.run(v), shots=4000).result() for k, v in parts.items()}
        values = reconstruct_expectation_values(results, weights, problem.subobservables)
        return np.abs(np.subtract(values, exact)).max()

    mitigated = MitigatedSampler(backend, ReadoutModel.from_assignment_matrices(matrices), seed=0)
    raw = BackendSamplerV2(backend=backend, options={"seed_simulator": 0})
    assert error(mitigated) < 0.06 < 0.15 < error(raw)


def test_state_tomography():
    from qiskit_experiments.library import StateTomography

    model = ReadoutModel.from_assignment_matrices([[[0.95, 0.1], [0.05, 0.9]]] * 2)
    backend = ReadoutSimulator(model, seed_simulator=1)
    experiment = StateTomography(ghz([0, 1], 2))
    data = experiment.run(sampler=MitigatedSampler(backend), shots=2000)
    assert data.analysis_results("state_fidelity", dataframe=True).iloc[0].value > 0.95


@pytest.mark.filterwarnings("ignore")
def test_sqd_does_best_on_raw_shots():
    """The manual's advice: correction removes rare configurations that SQD needs."""
    pytest.importorskip("qiskit_addon_sqd")
    from benchmarks.distributions.sqd import energy_errors

    errors = {name: rows[:, 0].mean() for name, rows in energy_errors(10, None, 1, 0).items()}
    assert 0 < errors["raw shots"] < errors["corrected shots"]
    assert errors["raw shots, unbiased occupancies"] == pytest.approx(errors["raw shots"], abs=1)
