"""Files that Qiskit, IBM's encoder and mthree wrote."""

import base64
import io
import json
import sys
import zlib

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.lib import format as npy
from qiskit import ClassicalRegister, QuantumCircuit, QuantumRegister
from qiskit.primitives import BitArray, DataBin, PrimitiveResult, SamplerPubResult
from qiskit.primitives import StatevectorSampler as Sampler
from qiskit_aer import AerSimulator
from qiskit_ibm_runtime import RuntimeEncoder, SamplerV2
from qiskit_ibm_runtime.fake_provider import FakeManilaV2

from qiskit_cremst import CountsFile, read_counts, read_mthree_calibration
from qiskit_cremst.exceptions import FileFormatError, StaleCalibrationWarning
from qiskit_cremst.formats.counts import results

from ..execution.stand_in import StandIn


def encoded(result):
    return json.dumps(result, cls=RuntimeEncoder)


def pub(bits, **metadata):
    return SamplerPubResult(DataBin(c=bits, shape=bits.shape), {"circuit_metadata": metadata})


def circuit(register, **metadata):
    """Gives 1 in the register ``flag``, and 011 in the other."""
    made = QuantumCircuit(QuantumRegister(4), ClassicalRegister(1, "flag"), metadata=metadata)
    made.add_register(ClassicalRegister(3, register))
    made.x([0, 1, 2])
    made.measure(range(4), range(4))
    return made


SAVERS = {
    "sampler": lambda circuits: encoded(Sampler().run(circuits, shots=6).result()),
    "list of pubs": lambda circuits: encoded(list(Sampler().run(circuits, shots=6).result())),
    "encoded result": lambda circuits: encoded(AerSimulator().run(circuits, shots=6).result()),
    "to_dict": lambda circuits: json.dumps(
        AerSimulator().run(circuits, shots=6).result().to_dict(), default=str
    ),
}
ONE = BitArray.from_counts({"01": 3})


@pytest.mark.parametrize("save", SAVERS.values(), ids=SAVERS)
def test_labels_registers_and_qubits(read, save):
    ours = [circuit("cremst", basis=b, cremst_qubits=[7, 2, 5]) for b in ("XZZ", "001")]
    assert read(save(ours)) == CountsFile(("XZZ", "001"), ({"011": 6},) * 2, (7, 2, 5))
    foreign = save([circuit("meas")])
    assert read(foreign, labels=["ZZZZ"]).counts == ({"0111": 6},)
    assert read(foreign, labels=["ZZZ"], register="meas").counts == ({"011": 6},)
    with pytest.raises(FileFormatError, match="Give labels"):
        read(foreign)
    with pytest.raises(FileFormatError, match="no register 'c'"):
        read(foreign, register="c")
    with pytest.raises(FileFormatError, match="another 'theta'"):
        read(save([circuit("cremst", basis="ZZZ", theta=theta) for theta in (0, 1)]))


@settings(max_examples=25)
@given(st.integers(1, 70), st.integers(0, 10**6))
def test_the_bits_are_those_that_qiskit_counts(tmp_path_factory, width, seed):
    bits = BitArray.from_bool_array(np.random.default_rng(seed).random((2, 30, width)) < 0.1)
    path = tmp_path_factory.mktemp("result") / "job.json"
    path.write_text(encoded(PrimitiveResult([pub(bits)])))
    found = read_counts(path, labels=["X" * width, "Z" * width])
    assert found.counts == (bits.get_counts(0), bits.get_counts(1))


def test_sorted_keys_leave_the_registers_in_order(read):
    result = Sampler().run([circuit("a")], shots=6).result()
    text = json.dumps(result, cls=RuntimeEncoder, sort_keys=True)
    assert read(text, labels=["ZZZZ"]).counts == ({"0111": 6},)


def test_a_result_as_the_service_sends_it(read):
    circuits = [circuit("cremst", basis=b, cremst_qubits=[7, 2, 5]) for b in ("XZZ", "001")]
    service = StandIn(FakeManilaV2())
    job = SamplerV2(service.backend).run(circuits, shots=64)
    text, result = service.job_results(job.job_id()), job.result()
    counts = tuple(pub.data.cremst.get_counts() for pub in result)
    assert read(text) == CountsFile(("XZZ", "001"), counts, (7, 2, 5))
    assert counts[0]["011"] > 40


def from_the_executor(role="sampler_v2", version="v2.0", **registers):
    """A result of ``[randomization, shot, bit]`` arrays. With three, it says it was twirled."""
    results = {}
    for name, bits in registers.items():
        packed = np.packbits(bits, bitorder="little").tobytes()
        data = base64.b64encode(zlib.compress(packed) if version == "v2.0" else packed).decode()
        results[name] = {"data": data, "shape": np.shape(bits), "dtype": "bool"}
    settings = {"twirling": True, "options": {"twirling": {"enable_measure": len(results) > 2}}}
    header = {"schema_version": version, "semantic_role": role}
    rest = {"data": [{"results": results}], "passthrough_data": {"post_processor": settings}}
    return json.dumps(header | rest)


@pytest.mark.parametrize("version", ["v1.1", "v2.0"])
def test_the_flips_of_measurement_twirling_are_undone_and_named(read, version):
    flips = {"measurement_flips.c": [[[0, 1, 1]], [[0, 0, 0]]]}
    text = from_the_executor(version=version, c=[[[1, 1, 1]], [[1, 1, 0]]], d=[[[1]]] * 2, **flips)
    with pytest.warns(StaleCalibrationWarning, match="measurement twirling"):
        assert read(text, labels=["ZZZ"], register="c").counts == ({"001": 1, "011": 1},)


def test_a_pub_with_several_parameter_sets_is_not_pooled(read):
    with pytest.raises(FileFormatError, match="3 sets of parameter values"):
        read(encoded(pub(BitArray(np.zeros((3, 5, 1), np.uint8), 2), basis="ZZ")))


def test_nothing_that_the_file_names_is_imported(read, tmp_path, monkeypatch):
    (tmp_path / "named_in_a_file.py").touch()
    monkeypatch.syspath_prepend(tmp_path)
    named = {"__type__": "settings", "__module__": "named_in_a_file", "__value__": {}}
    assert read(encoded(pub(ONE, basis="ZZ", extra=named))).counts == ({"01": 3},)
    with pytest.raises(FileFormatError, match="a settings, not counts"):
        read(json.dumps(named))
    assert "named_in_a_file" not in sys.modules


def with_array(shape, content, dtype="|u1", num_bits=2):
    file = io.BytesIO()
    npy.write_array_header_1_0(file, {"shape": shape, "fortran_order": False, "descr": dtype})
    value = base64.b64encode(zlib.compress(file.getvalue() + content)).decode()
    array = {"__type__": "ndarray", "__value__": value}
    return json.dumps({"__type__": "BitArray", "__value__": {"array": array, "num_bits": num_bits}})


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (with_array((10**12, 1), b""), "limit of 536,870,912 bytes"),
        (with_array((2, 1), bytes(10**6)), "another size"),
        (with_array((9, 1), bytes(2)), "another size"),
        (with_array((1, 1), bytes(8), "|O"), "no packed bits"),
        (with_array((1, 1), bytes(1), num_bits=99), "13 bytes"),
        (with_array((300_000, 1, 1), bytes(300_000)), "limit of 200,000 circuits"),
        (with_array((1, 1), bytes(1)).replace("eJ", "AA"), "damaged"),
        ('{"__type__": "PrimitiveResult", "__value__": 5}', "damaged"),
        (from_the_executor("estimator_v2", c=[[[1, 1]]]), "no sampler's result"),
        (from_the_executor(version="v3.0", c=[[[1, 1]]]), "no sampler's result"),
        (from_the_executor(c=[[[1]]], d=[[[1]]]), "no certain order"),
        (from_the_executor(c=[[[1, 1]]]).replace("[1, 1, 2]", "[1, 9, 2]"), "another size"),
        (from_the_executor(c=[[[1, 1]]]).replace("[1, 1, 2]", "[1, 9999999999, 2]"), "limit"),
        ('{"success": false, "results": []}', "failed job"),
        (encoded(SamplerPubResult(DataBin(evs=np.ones(1)))), "no measured bits"),
    ],
    ids=lambda text: text[-20:],
)
def test_bombs_and_damage_are_refused(read, text, message):
    with pytest.raises(FileFormatError, match=message):
        read(text, labels=["ZZ"])


def test_the_limits_hold_for_the_whole_file(read, monkeypatch):
    monkeypatch.setattr(results, "MAX_RESULT_SHOTS", 5)
    assert read(encoded([pub(ONE, basis="ZZ")])).counts == ({"01": 3},)
    with pytest.raises(FileFormatError, match="limit of 5 single shots"):
        read(encoded([pub(ONE, basis="ZZ")] * 2))


def test_a_calibration_file_of_mthree(tmp_path):
    path, cals = tmp_path / "m3.json", [None, [[0.9, 0.25], [0.1, 0.75]], None, [[1, 0], [0, 1]]]
    for content in ({"timestamp": None, "backend": "ibm_fez", "shots": 100, "cals": cals}, cals):
        path.write_text(json.dumps(content))
        model = read_mthree_calibration(path)
        assert model.qubits == (1, 3)
        np.testing.assert_allclose(model.assignment_matrices, [cals[1], cals[3]], atol=1e-12)
    for content in ({"ZZ": {"00": 1}}, [None], [[[0.9, 0.1], [0.25, 0.75]]], [np.eye(4).tolist()]):
        path.write_text(json.dumps(content))
        with pytest.raises(FileFormatError, match="calibration of mthree"):
            read_mthree_calibration(path)


def test_the_pubs_of_the_runtime_s_own_sampler(read):
    circuit = QuantumCircuit(2, metadata={"basis": "ZX"})
    circuit.x(1)
    circuit.measure_all()
    result = SamplerV2(AerSimulator()).run([circuit], shots=5).result()
    found = read(encoded(list(result)))
    assert (found.labels, found.counts) == (("ZX",), ({"10": 5},))
