"""A primitive's calls in a checkpoint: named by their request, and kept with their plan."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.circuit import Parameter
from qiskit.quantum_info import SparsePauliOp
from qiskit_aer import AerSimulator
from qiskit_aer.noise import NoiseModel, ReadoutError
from qiskit_ibm_runtime import SamplerV2

from qiskit_cremst import MitigatedEstimator, MitigatedSampler, Mitigator, ReadoutModel
from qiskit_cremst.exceptions import (
    BlindDirectionWarning,
    CheckpointWarning,
    ExecutionError,
    FileFormatError,
)
from qiskit_cremst.mitigation.methods.symmetrized import drift, planning
from qiskit_cremst.simulation import BlockSampler, flip_povm

from ..execution.entry_points import ALL, MANILA, PRIMITIVES, Estimating
from ..execution.stand_in import StandIn
from ..reference import calibration_of, ghz
from ..release.programs import Unpaid

OBSERVABLE = SparsePauliOp(["ZIZ", "XIX", "IIY"], [1, 0.5, 0.2])


def flips(factor=1):
    return ReadoutModel([(2,), (0,)], [flip_povm(0.02 * factor, 0.06 * factor), flip_povm(0.04, 0)])


BEFORE, AFTER = (calibration_of(flips(factor), 10**5, alphabet="01") for factor in (1, 3))


class Paid(BlockSampler):
    """Counts its shots, and breaks down after ``jobs`` jobs of at most 20 circuits."""

    max_circuits = 20

    def __init__(self, jobs=99, seed=0, model=None):
        super().__init__(model or flips(), seed=seed)
        self.shots, self._jobs = 0, jobs

    def run(self, pubs, *, shots=None):
        self._jobs -= 1
        assert self._jobs >= 0, "the fridge warmed up"
        self.shots += sum(count for *_, count in pubs)
        return super().run(pubs, shots=shots)


def tilted():
    circuit = QuantumCircuit(3, metadata={"not JSON": 1j})
    circuit.ry(Parameter("a"), 2)
    circuit.cx(2, 0)
    return circuit


def estimate(sampler, folder, calibration=BEFORE, pub=None, **options):
    estimator = MitigatedEstimator(sampler, calibration, checkpoint=folder, **options)
    return estimator.run([pub or (tilted(), OBSERVABLE, [[0.3], [1.2]])]).result()[0]


def sample(sampler, folder, calibration, **options):
    circuit = tilted().assign_parameters([2 * np.pi / 3])
    circuit.add_register(*QuantumCircuit(0, 2).cregs)
    circuit.measure([2, 0], [0, 1])
    mitigated = MitigatedSampler(sampler, calibration, checkpoint=folder, **options)
    result = mitigated.run([circuit], shots=20_000).result()[0]
    return result, mitigated.probability(result, "11")


def change_the_constants(monkeypatch):
    monkeypatch.setattr(planning, "_FRAMES_FOR_A_PAIR", 4)
    monkeypatch.setattr(planning, "LEAST_TYPICAL_SQUARE", 0.9)
    monkeypatch.setattr(drift, "_DRIFT_CHANCES", drift._DRIFT_CHANCES[::-1])


def test_a_finished_call_replays_exactly_whatever_has_changed(tmp_path, monkeypatch):
    first = estimate(Paid(), tmp_path)
    change_the_constants(monkeypatch)
    for calibration in (BEFORE, AFTER, None):
        again = estimate(Unpaid(), tmp_path, calibration, seed=5)
        assert again.data.evs.tolist() == first.data.evs.tolist()
        assert again.data.stds.tolist() == first.data.stds.tolist()
        assert again.metadata == first.metadata
    anew = estimate(Unpaid(), tmp_path, reanalyse=True).data
    assert 0 < np.abs(anew.evs - first.data.evs).max() < 2 * first.data.stds.max()
    assert estimate(Unpaid(), tmp_path).data.evs.tolist() == first.data.evs.tolist()


def test_an_unfinished_call_goes_on_by_its_plan_and_its_calibration(tmp_path, monkeypatch):
    whole = estimate(Paid(), None)
    with pytest.raises(ExecutionError, match="fridge"):
        estimate(broken := Paid(jobs=2), tmp_path)
    change_the_constants(monkeypatch)
    assert estimate(Paid(), None).metadata["circuits"] != whole.metadata["circuits"]
    resumed = estimate(rest := Paid(seed=1), tmp_path, AFTER)
    assert broken.shots + rest.shots == resumed.metadata["shots"] == whole.metadata["shots"]
    assert resumed.metadata["circuits"] == whole.metadata["circuits"]
    assert resumed.metadata["drift_significance"] < 4
    assert resumed.data.evs == pytest.approx(1 + 0.5 * np.sin([0.3, 1.2]), abs=0.04)


def test_a_plan_s_run_goes_on_by_its_stored_circuits(tmp_path, monkeypatch):
    def run(sampler, calibration, observable=OBSERVABLE):
        plan = Mitigator(calibration, "symmetrized").plan(observable, shots=5000)
        return plan, plan.run(ghz([2, 0], 3), sampler, checkpoint=tmp_path)

    _, first = run(Paid(), BEFORE)
    change_the_constants(monkeypatch)
    plan, again = run(Unpaid(), AFTER)
    assert plan.bases != first.bases == again.bases
    assert again.counts == first.counts
    with pytest.raises(ValueError, match="other observables"):
        run(Unpaid(), BEFORE, "ZIZ")


@pytest.mark.parametrize("calibrations", [(BEFORE, AFTER), (flips(1), flips(3))])
def test_old_shots_keep_their_calibration_unless_asked(calibrations, tmp_path):
    first, probability = sample(Paid(), tmp_path, calibrations[0])
    again, kept = sample(Unpaid(), tmp_path, calibrations[1])
    assert kept == probability
    assert abs(kept[0] - 0.75) < 4 * kept[1]
    assert again.data.c == first.data.c
    assert again.metadata["raw"].c == first.metadata["raw"].c
    assert again.metadata["fits"] == first.metadata["fits"]


@pytest.mark.parametrize(
    "other",
    [
        {"pub": (tilted(), OBSERVABLE, [[0.3], [1.2000001]])},
        {"pub": (tilted(), 2 * OBSERVABLE, [[0.3], [1.2]])},
        {"pub": (ghz([0, 2], 3), OBSERVABLE)},
        {"default_shots": 19_000},
        {"default_precision": 0.05},
        {"method": "linear"},
    ],
    ids=lambda other: next(iter(other)),
)
def test_another_request_is_paid_for_after_a_warning(other, tmp_path):
    estimate(Paid(), tmp_path)
    with pytest.raises(CheckpointWarning, match="not repeated"):
        estimate(Unpaid(), tmp_path, **other)
    with pytest.warns(CheckpointWarning) as said:
        estimate(sampler := Paid(), tmp_path, **other)
    assert sampler.shots
    assert len(said) == 1


def test_a_replay_repeats_its_warnings(tmp_path):
    dead = ReadoutModel([(2,), (0,)], [flip_povm(0.5, 0.5), flip_povm(0.04, 0)])
    for sampler in (Paid(model=dead), Unpaid()):
        with pytest.warns(BlindDirectionWarning) as said:
            estimate(sampler, tmp_path, None, (ghz([0, 2], 3), ["IIZ", "ZII"]))
        assert said[0].message.observables == (1,)


def test_a_seeded_simulator_gives_new_shots_after_a_replay(tmp_path):
    def loop(calls):
        estimator = MitigatedEstimator(AerSimulator(), flips(0), seed=1, checkpoint=tmp_path)
        return [estimator.run([(ghz([0, 2], 3), "IIZ")]).result()[0].data.evs for _ in range(calls)]

    (first,), (again, second) = loop(1), loop(2)
    assert first == again != second


@pytest.mark.parametrize("entry", ALL)
@pytest.mark.parametrize(
    ("options", "name"),
    [
        ({"dynamical_decoupling": {"enable": True}}, "dynamical decoupling"),
        ({"twirling": {"enable_gates": True}}, "gate twirling"),
        ({"execution": {"rep_delay": 4e-4}}, "rep_delay"),
        ({}, "calibration_id"),
    ],
)
def test_other_physical_options_are_another_experiment(entry, options, name, tmp_path):
    service = StandIn(MANILA, "Cancelled")
    with pytest.raises(ExecutionError):
        entry(service.backend, checkpoint=tmp_path).run()
    if not options:
        if not hasattr(service.backend, "calibration_id"):
            pytest.skip("this runtime has no calibration_id")
        service.backend._calibration_id = "other"
    with pytest.raises(ValueError, match=f"another {name} setting"):
        entry(SamplerV2(service.backend, options), checkpoint=tmp_path).run()
    assert len(service.submitted) == 1


def test_another_noise_model_is_another_experiment(tmp_path):
    def run(rate):
        noise = NoiseModel()
        noise.add_all_qubit_readout_error(ReadoutError([[1 - rate, rate], [0, 1]]))
        return estimate(AerSimulator(noise_model=noise), tmp_path, None, default_shots=200)

    assert run(0.1).data.evs.tolist() == run(0.1).data.evs.tolist()
    with pytest.raises(ValueError, match="another noise model"):
        run(0.2)


@pytest.mark.filterwarnings("ignore::qiskit_cremst.exceptions.CheckpointWarning")
@pytest.mark.parametrize(
    ("pattern", "jobs"),
    [
        ("result.npz", 0),
        ("calibrations/*", 0),
        ("job-000001.json", 0),
        ("job-000001.npz", 1),
        ("job-000001.*", 1),
        ("manifest.json", 99),
        ("plan-0.npz", 99),
    ],
)
def test_a_damaged_or_stray_file_costs_at_most_its_own_job(pattern, jobs, tmp_path):
    first = estimate(Paid(), tmp_path)
    for path in [*tmp_path.rglob("result.npz"), *tmp_path.rglob(pattern)]:
        path.write_bytes(path.read_bytes()[:40])
    for folder in [tmp_path, *(path for path in tmp_path.rglob("*") if path.is_dir())]:
        for stray in ("job-000001 (copy).json", ".DS_Store", "sweep-a-b-0", "series-a-0"):
            (folder / stray).write_text("stray")
    again = estimate(Paid(jobs, seed=1), tmp_path, AFTER)
    assert again.metadata["shots"] == first.metadata["shots"]
    assert again.data.evs == pytest.approx(first.data.evs, abs=0.05)


@pytest.mark.parametrize("entry", PRIMITIVES)
def test_damaged_bits_of_a_remote_job_are_fetched_again(entry, tmp_path):
    service = StandIn(MANILA)
    entry(service.backend, checkpoint=tmp_path).run()
    next(tmp_path.rglob("result.npz")).unlink()
    next(tmp_path.rglob("job-*.npz")).write_bytes(b"")
    with pytest.warns(CheckpointWarning, match="fetched again"):
        entry.check(entry(service.backend, checkpoint=tmp_path).run())
    assert len(service.submitted) == 1


def test_a_newer_result_is_refused_and_stays(tmp_path, monkeypatch):
    monkeypatch.setattr("qiskit_cremst.primitives.calls.storage._VERSION", 2)
    estimate(Paid(), tmp_path)
    monkeypatch.undo()
    with pytest.raises(FileFormatError, match="newer"):
        estimate(Unpaid(), tmp_path)


def test_a_call_lists_no_folder_of_calls(tmp_path, monkeypatch):
    estimator = MitigatedEstimator(Paid(), checkpoint=tmp_path)
    estimator.run([(ghz([0, 2], 3), "IIZ")]).result()
    listed = []
    for name in ("scandir", "listdir"):
        own = getattr(os, name)
        monkeypatch.setattr(os, name, lambda p, own=own: listed.append(Path(p)) or own(p))
    estimator.run([(ghz([0, 2], 3), "IIZ")]).result()
    assert not {tmp_path, tmp_path / "estimator"} & set(listed)


def test_a_second_process_is_kept_out(tmp_path):
    script = (
        f"import sys, {__name__} as test\n"
        "class Waiting(test.Paid):\n"
        "    def run(self, pubs):\n"
        "        print(flush=True), sys.stdin.read()\n"
        "        return super().run(pubs)\n"
        "test.estimate(Waiting(), sys.argv[1])"
    )
    command, pipe = [sys.executable, "-c", script, str(tmp_path)], subprocess.PIPE
    with subprocess.Popen(command, cwd=Path(__file__).parents[2], stdin=pipe, stdout=pipe) as other:
        other.stdout.readline()
        with pytest.raises(ExecutionError, match="Another process"):
            estimate(Unpaid(), tmp_path)
        other.communicate()
    assert estimate(Unpaid(), tmp_path).metadata["shots"] == 40_000


def test_a_moved_folder_replays(tmp_path):
    service = StandIn(MANILA)
    Estimating(service.backend, checkpoint=tmp_path / "a").run()
    shutil.move(tmp_path / "a", tmp_path / "b")
    Estimating.check(Estimating(service.backend, checkpoint=tmp_path / "b").run())
    assert len(service.submitted) == 1
