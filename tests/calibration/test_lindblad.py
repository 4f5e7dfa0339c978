"""The twirled model, against a slow twirl and through qiskit-mitigation."""

import itertools

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from qiskit import QuantumCircuit
from qiskit.quantum_info import Pauli, PauliLindbladMap, QubitSparsePauli, SparsePauliOp

from qiskit_cremst import ReadoutModel, calibrate
from qiskit_cremst.calibration.lindblad import twirled_map
from qiskit_cremst.simulation import (
    ReadoutSimulator,
    channel_povm,
    flip_povm,
    joint_flip_povm,
    random_povm,
)


def shrinkage(noise, qubits):
    return noise.pauli_fidelity(QubitSparsePauli(("Z" * len(qubits), qubits), noise.num_qubits))


def slow_twirl(povm, places):
    """The operator that the parity measures, averaged over every Pauli frame."""
    size, total = len(povm).bit_length() - 1, 0
    for letters in itertools.product("IXYZ", repeat=size):
        frame = Pauli("".join(letters[::-1])).to_matrix()
        for outcome, element in enumerate(povm):
            undone = [outcome >> place & 1 ^ (letters[place] in "XY") for place in places]
            total = total + (-1) ** sum(undone) * frame @ element @ frame
    return total / 4**size


@settings(max_examples=6, deadline=None, derandomize=True)
@given(st.permutations(range(6)), st.integers(0, 999), st.floats(0.01, 0.4))
def test_every_parity_shrinks_as_under_a_slow_twirl(order, seed, strength):
    cluster, povm = order[:3], random_povm(3, strength, seed=seed)
    noise = twirled_map(ReadoutModel([cluster, order[3:4]], [povm, flip_povm(0.02, 0.08)]), 7)
    for places in [[0], [1], [2], [0, 1], [0, 2], [1, 2], [0, 1, 2]]:
        qubits = [cluster[place] for place in places]
        parity = SparsePauliOp.from_sparse_list([("Z" * len(places), places, 1)], 3).to_matrix()
        assert np.allclose(slow_twirl(povm, places), shrinkage(noise, qubits) * parity, atol=1e-12)
        assert shrinkage(noise, [*qubits, *order[3:]]) == pytest.approx(
            0.9 * shrinkage(noise, qubits)
        )


def test_independent_flips_have_one_generator_each():
    joint = joint_flip_povm(2, 0.1)
    single = np.kron(np.eye(2), [[0.98, 0.08], [0.02, 0.92]])
    assignment = ReadoutModel([(0, 1)], [joint]).assignment_matrices[0] @ single
    noise = twirled_map(ReadoutModel.from_assignment_matrices([assignment], [4, 1]), 5)
    rates = {tuple(qubits): rate for _, qubits, rate in noise.to_sparse_list()}
    assert rates == pytest.approx({(4,): -np.log(0.9) / 2, (1, 4): -np.log(0.8) / 2})


def test_a_dead_qubit_is_named_and_can_be_left_out():
    dead = channel_povm(Pauli("XI"), joint_flip_povm(2, 0.1))
    model = ReadoutModel([(5, 2)], [dead])
    with pytest.raises(ValueError, match=r"qubits \[2\] is misread .* `qubits`"):
        twirled_map(model, 6)
    assert shrinkage(twirled_map(model, 6, [5]), [5]) == pytest.approx(0.8)
    with pytest.raises(ValueError, match="physical qubits"):
        twirled_map(model, 2)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("kind", ["GateFolding", "PEA", "PEC"])
def test_qiskit_mitigation_undoes_correlated_flips_with_it(kind):
    mitigation = pytest.importorskip("qiskit_mitigation", reason="It needs Qiskit 2.3.")
    from qiskit_ibm_runtime import Executor
    from samplomatic import InjectNoise
    from samplomatic.utils import get_annotation

    model = ReadoutModel([(2, 0), (1,)], [joint_flip_povm(2, 0.15), flip_povm(0.05, 0.1)])
    backend = ReadoutSimulator(model, seed_simulator=1)
    calibration = calibrate(backend, [2, 0, 1], shots=50_000, seed=1, progress=False)
    circuit = QuantumCircuit(3)
    circuit.sx(0)
    circuit.cx(0, 2)
    circuit.cx(0, 1)
    observables, options = [SparsePauliOp("ZIZ"), SparsePauliOp("IZZ")], {}
    if kind != "GateFolding":
        layers = mitigation.find_combined_unique_layers([circuit], [getattr(mitigation, kind)()])
        notes = [get_annotation(layer.operation, InjectNoise) for layer in layers]
        options["noise_maps"] = {
            note.ref: PauliLindbladMap.from_sparse_list([("Z", [0], 1e-6)], len(layer.qubits))
            for layer, note in zip(layers, notes, strict=True)
            if note
        }
    if kind != "PEC":
        options |= {"noise_factors": (1, 3), "extrapolator": ["linear"]}
    task = getattr(mitigation, kind)()
    program = task.prepare(
        circuit, observables, None, None, 400, 32, trex=mitigation.TREX(), **options
    )
    executor = Executor(backend)
    executor.options.simulator.seed_simulator = 1
    result = task.postprocess(executor.run(program).result(), calibration.to_pauli_lindblad_map(3))
    # Uncorrected, the second value is 0.6. Corrected qubit by qubit, the first is 2.
    assert result.data.evs.ravel() == pytest.approx([1, 1], abs=0.1)
