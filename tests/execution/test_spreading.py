"""Every job has its own references, however a call is split."""

from collections import Counter
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from qiskit import QuantumCircuit
from qiskit.circuit import Parameter
from qiskit_ibm_runtime import SamplerV2

from qiskit_cremst import Mitigator
from qiskit_cremst.core.pauli import FLIP, REFERENCE, is_flipped, is_reference
from qiskit_cremst.exceptions import ExecutionError
from qiskit_cremst.execution.circuits.sweep import Sweep
from qiskit_cremst.execution.devices.device import Device
from qiskit_cremst.execution.jobs.rows import SweepRows
from qiskit_cremst.execution.jobs.splitting import JobLimits, totals

from .entry_points import MANILA, MODEL, OBSERVABLE, state
from .stand_in import StandIn

IBM = JobLimits(equal_shots=True, max_bytes=1e9, templates=True)
PROVIDER = JobLimits(max_circuits=100, equal_shots=True)
CIRCUIT = QuantumCircuit(5)
CIRCUIT.rz(Parameter("θ"), 0)
# All flips of four qubits, in an order in which opposite ones are not neighbours.
FLIPS = (np.arange(16)[:, None] >> np.arange(4) & 1).astype(np.uint8)


def sweep(shots, sets=1, exact=False):
    """16 frames in each basis, each of which has these shots."""
    codes = np.vstack([FLIP * FLIPS + basis % 3 for basis in range(len(shots))] * sets)
    values = np.repeat(np.arange(sets, dtype=float), 16 * len(shots))[:, None]
    each = np.tile(np.repeat(shots, 16), sets)
    return Sweep(CIRCUIT, values, codes, each, (0, 1, 2, 3), exact_shots=exact)


def references(shots):
    return Sweep(CIRCUIT, np.zeros((16, 1)), REFERENCE + FLIPS, np.full(16, shots), (0, 1, 2, 3))


class Planned:
    """``table[job, row]`` has the shots."""

    def __init__(self, sweeps, limits):
        device = type("Limited", (Device,), {"limits": limits, "run_limits": limits})(MANILA)
        self.rows = rows = SweepRows(sweeps, device)
        self.jobs = rows.jobs(rows.shots, [], device)
        self.table = np.array([totals([job], len(rows.shots)) for job in self.jobs])
        codes = np.vstack([one.codes for one in sweeps])
        self.shared, self.signs = is_reference(codes), 1 - 2 * is_flipped(codes)
        assert self.table.sum(axis=0).tolist() == rows.shots
        assert min(rows.shots) > 0
        assert (rows.workload().jobs, rows.workload().shots) == (len(self.jobs), self.table.sum())
        for job in self.jobs:
            assert len(job.shots) <= (limits.max_circuits or np.inf)
            assert sum(job.shots) <= limits.max_executions
            assert max(job.shots) <= limits.most_shots
            assert len(set(job.shots)) == 1 or not limits.equal_shots

    @property
    def proportions(self):
        return self.table[:, self.shared].sum(axis=1) / self.table.sum(axis=1)

    def assert_flips_cancel_in_each_job(self):
        for part in (self.shared, ~self.shared):
            assert self.table[:, part].any(axis=1).all()
            assert not (self.table[:, part] @ self.signs[part]).any()


@pytest.mark.parametrize("limits", [IBM, JobLimits()], ids=["equal shots", "any shots"])
def test_jobs_that_time_forces_are_miniatures(limits):
    found = Planned(
        [sweep([9001, 2500, 700]), references(4000)], replace(limits, max_executions=60_000)
    )
    assert len(found.jobs) == 5
    assert np.ptp(found.table[:, ~found.shared], axis=0).max() <= 1
    assert found.table[:, found.shared].min() > 0
    assert found.proportions == pytest.approx([4000 / 16201] * 5, rel=0.2)
    assert 0.95 < found.table.sum() / sum(found.rows.asked_shots) <= 1


@pytest.mark.parametrize("limits", [replace(IBM, max_executions=10**6), JobLimits(1000)])
def test_a_set_of_values_stays_in_one_job_with_all_reference_frames(limits):
    found = Planned([sweep([200, 100], sets=600), references(20_000)], limits)
    assert (
        1
        < len(found.jobs)
        <= 1.2
        * max(
            found.table.sum() / limits.max_executions + 1, 19_200 / (limits.max_circuits or np.inf)
        )
    )
    of_sets = found.table[:, ~found.shared].reshape(len(found.jobs), 600, -1).any(axis=2)
    assert (of_sets.sum(axis=0) == 1).all()
    assert found.table[:, found.shared].min() > 0
    assert found.proportions == pytest.approx([0.1] * len(found.jobs), rel=0.1)


@pytest.mark.parametrize("limits", [PROVIDER, JobLimits(100)], ids=["equal shots", "any shots"])
def test_too_many_circuits_are_dealt_out_in_pairs(limits):
    found = Planned([sweep([500] * 20), references(2000)], limits)
    assert 4 <= len(found.jobs) <= 5
    found.assert_flips_cancel_in_each_job()
    of_bases = found.table[:, ~found.shared].reshape(len(found.jobs), 20, 16).sum(axis=2)
    assert np.ptp(of_bases, axis=0).max() <= 2 * 500
    assert found.table.sum() <= sum(found.rows.asked_shots)


def test_unlike_precisions_have_references_in_their_own_units():
    found = Planned([sweep([3, 5]), sweep([200_001, 123_457]), references(100_000)], IBM)
    assert len(found.jobs) == 2
    assert found.table[:, found.shared].min() > 0
    assert found.table.sum() <= sum(found.rows.asked_shots)


def test_unlike_precisions_without_references_take_a_job_each():
    assert len(Planned([sweep([3, 4, 8]), sweep([70_001, 234_567])], IBM).jobs) == 2


def test_exact_shots_stay_and_the_references_are_rounded():
    sweeps = [sweep([1009], exact=True), sweep([30_011], exact=True), references(16_000)]
    found = Planned(sweeps, IBM)
    assert found.rows.shots[:32] == found.rows.asked_shots[:32]
    found.assert_flips_cancel_in_each_job()
    assert found.table[:, found.shared].sum() <= 2 * 16 * 16_000


def test_half_of_a_jobs_references_come_first_and_half_last():
    found = Planned([sweep([300, 100]), references(100)], IBM)
    (job,) = found.jobs
    shared = found.shared[list(job.circuits)].tolist()
    assert shared == [True] * 8 + [False] * 64 + [True] * 8
    assert not found.signs[list(job.circuits[:8])].sum(axis=0).any()


@settings(max_examples=40)
@given(
    st.lists(
        st.tuples(
            st.lists(st.integers(1, 5000), min_size=1, max_size=3), st.integers(1, 3), st.booleans()
        ),
        min_size=1,
        max_size=2,
    ),
    st.integers(1, 500),
    st.sampled_from([None, 2, 30, 100]),
    st.sampled_from([None, 2000]),
    st.sampled_from([30_000, 10**7]),
    st.booleans(),
)
def test_any_call_keeps_the_limits_and_has_references_in_every_job(
    shapes, reference_shots, circuits, most, executions, equal
):
    sweeps = [*(sweep(*shape) for shape in shapes), references(reference_shots)]
    found = Planned(sweeps, JobLimits(circuits, most, executions, equal))
    ends = np.cumsum([0, *(len(one.shots) for one in sweeps)])
    for one, start, stop in zip(sweeps[:-1], ends, ends[1:], strict=False):
        taken = found.table[:, start:stop].sum(axis=0)
        assert (
            (taken == one.shots).all()
            if one.exact_shots or not equal
            else taken.sum() <= one.shots.sum()
        )
    # A job needs room for two pairs, and each kind must have a pair to spare for it.
    is_modest = len(found.jobs) <= reference_shots <= 2 * min(min(s[0]) for s in shapes)
    if circuits != 2 and is_modest:
        assert found.table[:, found.shared].any(axis=1).all()


@pytest.mark.parametrize("seconds", [12, 7], ids=["same limit", "shorter limit"])
def test_a_failed_job_is_run_again_with_its_references(seconds, tmp_path):
    service = StandIn(MANILA, "Queued")
    plan = Mitigator(MODEL, "symmetrized").plan(OBSERVABLE, shots=60_000)

    def submit(limit):
        sampler = SamplerV2(service.backend, {"max_execution_time": limit})
        return plan.submit(state(), sampler, checkpoint=tmp_path / "run", progress=False)

    assert len(submit(12)) == 3
    service.submitted[1].status = "Failed"
    with pytest.raises(ExecutionError):
        submit(12)
    submit(seconds)
    assert sum(job.executions for job in service.submitted[3:]) == service.submitted[1].executions
    for job in service.submitted:
        has_state = Counter("cx" in circuit.count_ops() for circuit in job.program.circuits)
        assert has_state == {False: 2, True: 1}
