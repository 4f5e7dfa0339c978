import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from qiskit import ClassicalRegister, QuantumCircuit
from qiskit.circuit import Clbit
from qiskit.primitives import BitArray, DataBin, SamplerPubResult, StatevectorSampler
from qiskit.result import Counts, ProbDistribution, QuasiDistribution
from qiskit_aer import AerSimulator
from qiskit_aer.primitives import SamplerV2 as AerSampler

from qiskit_cremst.core.labels import parse_bases
from qiskit_cremst.execution.circuits.rotations import setting_circuits
from qiskit_cremst.formats.counts.bits import shot_table

from ..execution.support import as_counts

CLEAN = {"011": 3, "100": 1}


@pytest.mark.parametrize(
    "entry",
    [
        CLEAN,
        {"01 1": 3, "10 0": 1},
        {"0_11": 3, "1_00": 1},
        {"0x3": 3, "0X4": 1},
        {"0b11": 3, "0b100": 1},
        {3: 3, 4: 1},
        {np.uint8(3): np.int32(3), np.int64(4): np.float32(1)},
        {np.str_("011"): 3.0, "100": 1.0, "111": 0},
        {"011": 1, 3: 1, "0x3": 1, "1 00": 1},
        Counts(CLEAN),
        Counts({3: 3, 4: 1}),
        Counts({"0x3": 3, "0x4": 1}),
        Counts({"0x3": 3, "0x4": 1}, creg_sizes=[["a", 1], ["b", 2]], memory_slots=3),
        BitArray.from_counts(CLEAN, 3),
        SamplerPubResult(DataBin(c=BitArray.from_counts(CLEAN, 3))),
    ],
    ids=str,
)
def test_every_form_gives_the_same_bits(entry):
    assert as_counts(shot_table([entry, entry], 3)) == [CLEAN, CLEAN]
    assert as_counts(shot_table(entry, 3, num_circuits=1)) == [CLEAN]


@given(st.data(), st.integers(1, 130))
def test_forms_agree_at_any_width(data, width):
    outcomes = st.integers(0, 2**width - 1)
    counts = data.draw(st.dictionaries(outcomes, st.integers(1, 4), min_size=1, max_size=5))
    clean = {f"{key:0{width}b}": count for key, count in counts.items()}
    forms = [counts, clean, {hex(key): n for key, n in counts.items()}]
    forms.append(BitArray.from_counts(clean, width))
    assert as_counts(shot_table(forms, width)) == [clean] * 4


def test_a_long_bit_array_keeps_its_order_and_loses_its_padding():
    raw = np.random.default_rng(0).integers(256, size=(20_000, 2), dtype=np.uint8)
    before = raw.copy()
    table = shot_table(BitArray(raw, 11), 11)
    np.testing.assert_array_equal(table.bits(0, 20_000), np.unpackbits(raw, axis=1)[:, :4:-1])
    assert table.packed[1].max() == 7
    assert table.weights is None
    np.testing.assert_array_equal(raw, before)


def test_a_shaped_bit_array_is_one_circuit_for_each_place():
    array = BitArray(np.arange(4, dtype=np.uint8).reshape(2, 2, 1, 1), 2)
    assert as_counts(shot_table(array, 2)) == [{"00": 1}, {"01": 1}, {"10": 1}, {"11": 1}]


def test_huge_counts_stay_exact_and_are_not_expanded():
    table = shot_table({"01": 10**14 + 1, "10": 0}, 2)
    assert table.weights.tolist() == [10**14 + 1]


def results_of(circuit):
    result = AerSimulator().run(circuit, shots=5).result()
    return result, result.get_counts(), AerSampler().run([circuit], shots=5).result()


def two_registers():
    circuit = QuantumCircuit(3)
    circuit.add_register(ClassicalRegister(1, "low"), ClassicalRegister(2, "high"))
    circuit.x([0, 1])
    circuit.measure(range(3), range(3))
    return circuit


def test_registers_are_joined_in_qiskits_order_or_chosen_by_name():
    circuit = two_registers()
    for result in (*results_of(circuit), StatevectorSampler().run([circuit], shots=5).result()):
        assert as_counts(shot_table(result, 3)) == [{"011": 5}]
        assert as_counts(shot_table(result, 2, register="high")) == [{"01": 5}]
        assert as_counts(shot_table(result, 1, register="low")) == [{"1": 5}]
        with pytest.raises(ValueError, match=r"3 bits a shot.*low\[1\], high\[2\]"):
            shot_table(result, 2)
        with pytest.raises(ValueError, match="no register 'meas'"):
            shot_table(result, 3, register="meas")


@pytest.mark.parametrize(
    "bits",
    [ClassicalRegister(2, "mid"), ClassicalRegister(2, "cremst"), [Clbit(), Clbit()]],
    ids=["named", "named like ours", "loose"],
)
def test_our_register_is_found_beside_the_users(bits):
    circuit = QuantumCircuit(QuantumCircuit(2).qregs[0], bits)
    circuit.x(1)
    circuit.measure([0, 1], [0, 1])
    circuit.x([0, 1])
    (measured,) = setting_circuits(circuit, parse_bases(["ZZ"]), [0, 1], None)
    for result in results_of(measured):
        assert as_counts(shot_table(result, 2)) == [{"01": 5}]


def test_a_result_of_fewer_bits_is_refused_although_its_hex_keys_fit():
    with pytest.raises(ValueError, match="3 bits a shot, but there are 5 qubits"):
        shot_table(results_of(two_registers())[0], 5)


def test_results_without_counts_are_refused():
    with pytest.raises(ValueError, match="holds no counts"):
        shot_table(AerSimulator().run(QuantumCircuit(3)).result(), 3)
    result = results_of(two_registers())[0]
    result.results[0].success = False
    with pytest.raises(ValueError, match="failed circuit"):
        shot_table(result, 3)


@pytest.mark.parametrize(
    ("entry", "error", "message"),
    [
        ({"011": 0.75, "100": 0.25}, ValueError, "fractional.*probabilities"),
        (QuasiDistribution({3: 1.0}), ValueError, "QuasiDistribution"),
        (ProbDistribution({3: 1.0}), ValueError, "ProbDistribution"),
        ({"011": 5, "100": -1}, ValueError, "negative count, -1 for '100'"),
        ({"011": float("nan")}, ValueError, "NaN"),
        ({"011": float("inf")}, ValueError, "limit"),
        ({"011": 10**400}, ValueError, "limit"),
        ({"011": "5"}, TypeError, "count '5'"),
        ({"011": True}, TypeError, "count True"),
        ({"XYZ": {"011": 5}}, TypeError, "one such mapping for each circuit"),
        ({}, ValueError, "empty"),
        ({"011": 0}, ValueError, "empty"),
        ({"11": 5}, ValueError, "2 bits, but there are 3 qubits"),
        (Counts({"11": 5}), ValueError, "2 bits, but there are 3 qubits"),
        ({"11": 5, "0110": 1}, ValueError, "2 bits"),
        ({"011 1": 5}, ValueError, "4 bits.*marginal"),
        ({"012": 5}, ValueError, "not a bitstring"),
        ({"0x8": 5}, ValueError, "too large"),
        ({101: 5}, ValueError, "too large"),
        ({-1: 5}, ValueError, "negative"),
        ({1.0: 5}, TypeError, "key 1.0"),
        (BitArray.from_counts({"11": 1}, 2), ValueError, "2 bits a shot"),
        (BitArray(np.zeros((0, 1), np.uint8), 3), ValueError, "empty"),
        (SamplerPubResult(DataBin(c=np.zeros(3, complex))), ValueError, "no measured bits"),
        ("011", TypeError, "not str"),
    ],
)
def test_a_bad_entry_is_named(entry, error, message):
    with pytest.raises(error, match=rf"counts\[1\].*{message}"):
        shot_table([CLEAN, entry], 3)


def test_the_number_of_entries_is_checked():
    with pytest.raises(ValueError, match="3 labels, but counts for 2 circuits"):
        shot_table([CLEAN, CLEAN], 3, num_circuits=3)
    with pytest.raises(ValueError, match="counts is empty"):
        shot_table([], 3)


def test_a_job_in_place_of_its_result_is_refused():
    with pytest.raises(TypeError, match=r"result\(\)"):
        shot_table(StatevectorSampler().run([two_registers()]), 3)
