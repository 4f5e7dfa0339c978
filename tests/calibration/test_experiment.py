import itertools
import json

import numpy as np
import pytest
from qiskit.primitives import StatevectorSampler
from qiskit.quantum_info import Statevector
from qiskit_experiments.framework import (
    BatchExperiment,
    ExperimentData,
    ExperimentDecoder,
    ExperimentEncoder,
    ParallelExperiment,
)
from qiskit_ibm_runtime.fake_provider import FakeManilaV2

from qiskit_cremst import (
    DetectorTomography,
    DetectorTomographyAnalysis,
    ReadoutModel,
    RepeatedReadout,
    RepeatedReadoutAnalysis,
)
from qiskit_cremst.calibration import analysis
from qiskit_cremst.core.labels import format_labels
from qiskit_cremst.core.pauli import PREPARATION_LETTERS
from qiskit_cremst.exceptions import ExecutionError
from qiskit_cremst.execution.devices import device as device_module
from qiskit_cremst.simulation import BlockSampler, ReadoutSimulator, coherent_povm, flip_povm

from ..execution.test_providers import Ions
from ..reference import SCATTERED, as_sets, distance, is_povm, product_state

FLIPS = ReadoutModel([(q,) for q in (0, 3, 5)], [flip_povm(0.01 * k, 0.06) for k in (1, 2, 3)])
EXCITED = {5: 0.04, 0: 0.015}


def warm_sampler():
    return BlockSampler(FLIPS, preparation_errors=EXCITED, seed=0)


def round_trip(value):
    return json.loads(json.dumps(value, cls=ExperimentEncoder), cls=ExperimentDecoder)


def result(data, name):
    return data.block_for_results().analysis_results(name, dataframe=True).iloc[0].value


@pytest.mark.parametrize(("width", "circuits"), [(1, 4), (2, 16), (16, 52), (100, 88)])
def test_the_paper_s_numbers_of_circuits(width, circuits):
    assert len(DetectorTomography(range(width)).preparations) == circuits


@pytest.mark.parametrize("design", ["hash", "covering"])
def test_every_triple_sees_all_tetrahedral_states_at_strength_three(design):
    preparations = DetectorTomography(range(6), design=design, strength=3).preparations
    for places in itertools.combinations(range(6), 3):
        assert len({tuple(label[k] for k in places) for label in preparations}) == 64


def test_circuits_prepare_their_labels_and_fit_the_device():
    device = FakeManilaV2()
    experiment = DetectorTomography([4, 0, 2], device, clusters=[(4, 2)])
    for circuit in experiment.circuits()[::7]:
        state = Statevector(circuit.remove_final_measurements(inplace=False))
        assert np.allclose(state.to_operator(), product_state(circuit.metadata["preparation"]))
    for step in (circuit := experiment.isa_circuits()[9]).data:
        qubits = tuple(circuit.find_bit(qubit).index for qubit in step.qubits)
        assert set(qubits) <= {0, 2, 4}
        assert step.name == "barrier" or device.target.instruction_supported(step.name, qubits)


def test_a_seed_among_the_run_options_repeats_the_counts():
    def counts(seed):
        experiment = DetectorTomography([1, 4], ReadoutSimulator(SCATTERED))
        data = experiment.run(analysis=None, shots=200, seed_simulator=seed).block_for_results()
        return [datum["counts"] for datum in data.data()]

    assert counts(1) == counts(1) != counts(2)


def test_results_artifacts_and_the_figure():
    backend = ReadoutSimulator(SCATTERED)
    data = DetectorTomography([3, 4, 0, 1, 2], backend).run(shots=4000, seed_simulator=1)
    calibration = result(data, "calibration")
    assert as_sets(result(data, "clusters")) == as_sets(SCATTERED.clusters)
    assert distance(calibration.model, SCATTERED) < 0.03
    assert calibration.backend_name == backend.name
    pairs = data.artifacts("pair_povms").data
    assert len(pairs["pairs"]) == 10
    assert all(map(is_povm, pairs["povms"]))
    assert np.allclose(
        pairs["povms"][pairs["pairs"].tolist().index([4, 1])], SCATTERED.povms[0], atol=0.04
    )
    assert np.array_equal(data.artifacts("coefficients").data, calibration.coefficients)
    labels = data.figure(0).figure.axes[0].get_xticklabels()
    assert sorted(label.get_text() for label in labels) == list("01234")
    assert round_trip(data.artifacts("calibration")).data.model == calibration.model


@pytest.mark.filterwarnings("ignore::qiskit_cremst.exceptions.CalibrationWarning")
def test_two_stages_on_a_sampler_without_a_backend():
    model = ReadoutModel([(5, 0, 3), (1,)], [coherent_povm(3, 0.5), flip_povm(0.02, 0.05)])
    sampler, qubits = BlockSampler(model, seed=0), [0, 1, 3, 5]
    first = DetectorTomography(qubits).run(sampler=sampler, shots=5000)
    clusters = result(first, "suggested_clusters")
    second = DetectorTomography(qubits, clusters=clusters).run(sampler=sampler, analysis=None)
    calibration = DetectorTomographyAnalysis().calibration(first, second)
    assert calibration.clusters == ((0, 3, 5), (1,))
    assert calibration.shots == 28 * 5000 + 80 * 4096
    assert distance(calibration.model, model) < 0.02


@pytest.mark.filterwarnings("ignore:Component 0")
def test_another_provider_s_device_is_run_and_not_simulated(monkeypatch):
    monkeypatch.setattr(
        device_module, "transpile", lambda circuit, *_, **__: circuit.copy("plugged")
    )
    ions = Ions()
    experiment = DetectorTomography([2], ions)
    assert result(experiment.run(shots=3000), "calibration").backend_name == "provider"
    assert sum(len(circuits) * shots for circuits, shots in ions.sent) == 4 * 3000
    assert {circuit.name for circuit in experiment.isa_circuits()} == {"plugged"}
    with pytest.raises(ValueError, match="backend_run=True"):
        BatchExperiment([experiment], ions).run()


def test_a_statevector_sampler():
    data = DetectorTomography([2]).run(sampler=StatevectorSampler(seed=0), shots=2000)
    assert distance(result(data, "calibration").model, ReadoutModel.ideal([2])) < 0.03


@pytest.mark.parametrize("composite", [BatchExperiment, ParallelExperiment])
def test_inside_a_composite_experiment(composite):
    parts = [DetectorTomography([1, 4]), DetectorTomography([3, 2, 0])]
    for part in parts:
        part.analysis.set_options(plot=False)
    experiment = composite(parts, ReadoutSimulator(SCATTERED), flatten_results=False)
    data = experiment.run(shots=4000, seed_simulator=2).block_for_results()
    for part, child in zip(parts, data.child_data(), strict=True):
        expected = SCATTERED.reduced(part.physical_qubits)
        assert distance(result(child, "calibration").model, expected) < 0.03


def test_the_experiment_survives_json():
    experiment = DetectorTomography(range(5), clusters=(iter(pair) for pair in [(4, 1)]))
    experiment.set_run_options(shots=77)
    experiment.analysis.set_options(max_cluster_size=3)
    restored = round_trip(experiment)
    assert restored.preparations == experiment.preparations
    assert restored.run_options.shots == 77
    assert round_trip(experiment.analysis).options.max_cluster_size == 3
    assert round_trip(SCATTERED) == SCATTERED


def test_missing_data_raise():
    experiment = DetectorTomography([0, 1])
    whole = experiment.run(sampler=BlockSampler(SCATTERED, seed=0), analysis=None)
    partial = ExperimentData(experiment=experiment)
    partial.add_data(whole.data()[:10])
    with pytest.raises(ExecutionError, match="10 of its 16 circuits"):
        experiment.analysis.calibration(partial)


def test_jobs_stay_within_ten_million_executions():
    experiment = DetectorTomography(range(4), FakeManilaV2())
    experiment.set_run_options(shots=1_000_000)
    assert experiment.job_info()["Total number of jobs"] == 3


def test_the_circuits_are_analysed_in_the_order_of_submission(monkeypatch):
    experiment, seen = DetectorTomography(range(5)), []
    data = experiment.run(sampler=BlockSampler(SCATTERED, seed=0), analysis=None, shots=100)
    arrived = ExperimentData(experiment=experiment)
    arrived.add_data(data.data()[::-1])

    def survey(table, codes, *args, **kwargs):
        seen.extend(format_labels(codes, PREPARATION_LETTERS))
        raise InterruptedError

    monkeypatch.setattr(analysis, "Survey", survey)
    with pytest.raises(InterruptedError):
        experiment.analysis.calibration(arrived)
    assert tuple(seen) == experiment.preparations != tuple(sorted(seen))


def test_repeated_readout_gives_each_qubit_s_population():
    experiment = round_trip(RepeatedReadout(iter([5, 0, 3])))
    data = experiment.run(sampler=warm_sampler(), shots=10_000)
    found = result(data, "preparation_errors")
    assert found == RepeatedReadoutAnalysis().preparation_errors(data)
    assert list(found) == [5, 0, 3]
    for qubit, (chance, error) in found.items():
        assert abs(chance - EXCITED.get(qubit, 0)) < 3 * error < 0.003


@pytest.mark.parametrize("route", ["given", "analysis option", "measure", "pooled"])
def test_every_way_to_give_an_experiment_its_preparation_errors(route):
    errors = {"given": EXCITED, "measure": "measure"}.get(route)
    experiment = round_trip(DetectorTomography([5, 0, 3], preparation_errors=errors))
    if route == "analysis option":
        experiment.analysis.set_options(preparation_errors=EXCITED)
    parts = [experiment, *[RepeatedReadout([5, 0, 3])] * (route == "pooled")]
    stages = [part.run(sampler=warm_sampler(), analysis=None, shots=20_000) for part in parts]
    calibration = round_trip(experiment.analysis).calibration(*stages)
    for qubit, chance in EXCITED.items():
        assert calibration.preparation_errors[qubit] == pytest.approx(chance, abs=0.002)
    assert distance(calibration.model, FLIPS) < 0.01
    assert round_trip(calibration).preparation_stds == calibration.preparation_stds


@pytest.mark.parametrize("composite", [BatchExperiment, ParallelExperiment])
def test_repeated_readings_inside_a_composite_experiment(composite):
    parts = [DetectorTomography([5], preparation_errors="measure"), RepeatedReadout([3, 0])]
    backend = ReadoutSimulator(FLIPS, preparation_errors=EXCITED)
    data = composite(parts, backend, flatten_results=False).run(shots=4096, seed_simulator=2)
    first, second = data.block_for_results().child_data()
    assert result(first, "calibration").preparation_errors == pytest.approx({5: 0.04}, abs=0.006)
    assert result(second, "preparation_errors")[0][0] == pytest.approx(0.015, abs=0.003)
