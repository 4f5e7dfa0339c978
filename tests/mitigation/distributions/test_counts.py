"""Counts that users already have, with their circuit or a mapping."""

import numpy as np
import pytest
from qiskit import ClassicalRegister, QuantumCircuit, QuantumRegister
from qiskit.circuit import Clbit
from qiskit.primitives import BitArray
from qiskit.result import Counts

from qiskit_cremst import Calibration, ReadoutModel, calibrate, mitigate_counts
from qiskit_cremst.exceptions import BlindDirectionWarning, DistributionWarning
from qiskit_cremst.simulation import BlockSampler, Crosstalk, coherent_povm, flip_povm

from ...reference import calibration_counts, labels
from .shots import packed, paired_model, read_out

# Qubit 7 reads a 1 as 0 in a fifth of the shots, and qubit 2 a 0 as 1 in a tenth.
LOPSIDED = ReadoutModel([(7,), (2,)], [flip_povm(0, 0.2), flip_povm(0.1, 0)])
# Bit 0 is qubit 7 in 1, and bit 1 is qubit 2 in 0.
COUNTS = {"01": 720, "00": 180, "11": 80, "10": 20}


def routed():
    circuit = QuantumCircuit(QuantumRegister(8), ClassicalRegister(1), ClassicalRegister(1))
    circuit.x(7)
    circuit.measure([2, 7], [1, 0])
    return circuit


@pytest.mark.parametrize("measured", [[7, 2], {1: 2, 0: 7}, routed()])
@pytest.mark.parametrize(
    "counts",
    [
        COUNTS,
        {" ".join(key): count for key, count in COUNTS.items()},
        Counts({int(key, 2): count for key, count in COUNTS.items()}),
        BitArray.from_counts(COUNTS),
    ],
)
def test_every_way_to_name_the_qubits(counts, measured):
    found = mitigate_counts(counts, LOPSIDED, measured)
    assert (found.counts, found.probabilities) == ({"01": 1000}, {"01": 1.0})


def test_registers_that_do_not_follow_the_clbits():
    bits = [Clbit(), Clbit()]
    registers = (
        ClassicalRegister(bits=bits[1:], name="a"),
        ClassicalRegister(bits=bits[:1], name="b"),
    )
    circuit = QuantumCircuit(QuantumRegister(8), bits, *registers)
    circuit.x(7)
    circuit.measure([2, 7], bits)
    result = BlockSampler(LOPSIDED, seed=0).run([circuit], shots=2000).result()[0]
    assert mitigate_counts(result, LOPSIDED, circuit).probabilities["01"] > 0.96
    with pytest.raises(ValueError, match="either order"):
        mitigate_counts(COUNTS, LOPSIDED, circuit)


def test_bits_that_a_mapping_leaves_out_stay_raw():
    with pytest.warns(DistributionWarning, match=r"bits \[1\], which stay raw"):
        assert mitigate_counts(COUNTS, LOPSIDED, {0: 7}).counts == {"01": 900, "11": 100}


def test_the_order_of_the_keys_means_nothing():
    rng, model = np.random.default_rng(0), paired_model(12)
    counts = packed(read_out(model, (rng.random((2000, 12)) < 0.1).astype(int), rng)).get_counts()
    first, second = (
        mitigate_counts(given, model, range(12)).counts
        for given in (counts, dict(reversed(counts.items())))
    )
    assert first == second != counts


def test_part_of_a_cluster_warns_of_what_it_can_cost():
    model, circuit = paired_model(2, scale=2), QuantumCircuit(2, 1)
    circuit.x(1)
    circuit.measure(1, 0)
    # The chances that qubit 1 in 1 is read as 0, with qubit 0 in 0 and in 1.
    quiet, loud = model.assignment_matrices[0][:2, 2:].sum(axis=0)
    counts = {"0": round(1e5 * quiet), "1": round(1e5 * (1 - quiet))}
    with pytest.warns(DistributionWarning, match=rf"without \[0\].* {loud - quiet:.2g}\."):
        idle = mitigate_counts(counts, model, circuit)
    with pytest.warns(DistributionWarning, match=f" {(loud - quiet) / 2:.2g}\\."):
        unknown = mitigate_counts(counts, model, [1])
    assert idle.probability("1")[0] == pytest.approx(1, abs=1e-4)
    value, std = unknown.probability("1")
    assert 0.01 < value - 1 < 1.5 * std


def test_coherent_errors_are_named_and_the_rest_is_corrected():
    model = ReadoutModel([(3,)], [coherent_povm(1, 0.4)])
    wrong = round(1e4 * np.sin(0.2) ** 2)
    with pytest.warns(DistributionWarning, match="coherent errors.*MitigatedSampler"):
        found = mitigate_counts({"1": 10_000 - wrong, "0": wrong}, model, [3])
    assert found.probabilities["1"] > 0.999


@pytest.mark.filterwarnings("ignore::qiskit_cremst.exceptions.CremstWarning")
@pytest.mark.parametrize(("calibration_shots", "shots"), [(10**7, 300), (300, 20_000)])
def test_a_probability_has_the_error_bar_of_the_shots_and_the_calibration(calibration_shots, shots):
    rng, model, scores = np.random.default_rng(0), paired_model(2, scale=3), []
    for seed in range(40):
        counts = calibration_counts(model, labels("01", 2), calibration_shots, seed=seed)
        calibration = Calibration.from_counts(labels("01", 2), counts, clusters=[(0, 1)])
        true = (rng.random((shots, 2)) < [0.9, 0.2]).astype(int)
        found = mitigate_counts(packed(read_out(model, true, rng)), calibration, [0, 1])
        for outcome, exact in [("01", 0.72), ("1*", 0.2)]:
            value, std = found.probability(outcome)
            scores.append((value - exact) / std)
    assert 0.75 < np.sqrt(np.mean(np.square(scores))) < 1.25


@pytest.mark.filterwarnings("ignore::qiskit_cremst.exceptions.CremstWarning")
def test_crosstalk_that_the_clusters_cut_widens_error_bars():
    model = ReadoutModel([(q,) for q in range(14)], [flip_povm(0.02, 0.05)] * 14)
    chain = Crosstalk(pulls={(q, q + 1): 0.03 for q in range(13)})
    sampler, circuit = BlockSampler(model, crosstalk=chain, seed=0), QuantumCircuit(14)
    calibration = calibrate(sampler, range(14), shots=200_000, max_cluster_size=1, progress=False)
    circuit.x(range(14))
    circuit.measure_all()
    result = sampler.run([circuit], shots=20_000).result()[0]
    value, std = mitigate_counts(result, calibration, circuit).probability("1" * 14)
    bare = mitigate_counts(result, calibration.model, circuit).probability("1" * 14)[1]
    assert abs(value - 1) < 2 * std
    assert std > 5 * bare


@pytest.mark.filterwarnings("ignore::qiskit_cremst.exceptions.CalibrationWarning")
def test_a_dead_qubit_is_named_and_spares_the_others():
    model = ReadoutModel([(0,), (1,)], [flip_povm(0, 0.2), flip_povm(0.3, 0.7)])
    counts = calibration_counts(model, labels("01", 2), 5000, seed=0)
    calibration = Calibration.from_counts(labels("01", 2), counts)
    with pytest.warns(BlindDirectionWarning, match=r"qubits \[1\]"):
        found = mitigate_counts({"01": 560, "11": 240, "00": 140, "10": 60}, calibration, [0, 1])
    assert found.bits.slice_bits([0]).get_counts()["1"] > 980
    assert found.probability("*1")[0] == pytest.approx(1, abs=0.02)
    with pytest.warns(BlindDirectionWarning, match="NaN"):
        assert np.isnan(found.probability("1*")[0])


@pytest.mark.parametrize(
    ("counts", "measured", "message"),
    [
        (COUNTS, [7, 3], r"qubits \[3\] are not calibrated"),
        (COUNTS, [7], "2 bits, but there are 1 qubits"),
        (COUNTS, [7, 7], "duplicate"),
        (COUNTS, {-1: 7, 0: 2}, "places of bits"),
        (COUNTS, QuantumCircuit(8, 2), "no measurement"),
        ({"00": 10**12}, [7, 2], "past the limit"),
        ({"00": 0.5, "11": 0.5}, [7, 2], "fractional"),
        ([COUNTS, COUNTS], [7, 2], "one at a time"),
    ],
)
def test_bad_input_is_refused(counts, measured, message):
    with pytest.raises(ValueError, match=message):
        mitigate_counts(counts, LOPSIDED, measured)


@pytest.mark.parametrize("outcome", ["0", "0x", 1])
def test_a_bad_outcome_is_refused(outcome):
    with pytest.raises((TypeError, ValueError), match="outcome"):
        mitigate_counts(COUNTS, LOPSIDED, [7, 2]).probability(outcome)
