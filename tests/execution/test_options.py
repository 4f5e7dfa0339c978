"""A sampler's options are honoured, or refused before anything is paid."""

from types import SimpleNamespace

import pytest
from hypothesis import given
from hypothesis import strategies as st
from qiskit.primitives import BackendSamplerV2
from qiskit_ibm_runtime import SamplerV2

from qiskit_cremst import calibrate
from qiskit_cremst.execution.devices.device import Device
from qiskit_cremst.execution.devices.options import randomisations

from .entry_points import ALL, MANILA, PRIMITIVES, SHOTS, Calibrating, Planning, Sampling
from .stand_in import SAMPLERS, StandIn

pytestmark = pytest.mark.usefixtures("temporary_root")

STAGGERED = {
    "twirling": {"enable_gates": True},
    "dynamical_decoupling": {"enable": True, "scheduling_method": "asap"},
}
REFUSED = {
    "measurement twirling": {"twirling": {"enable_measure": True}},
    "meas_type='kerneled'": {"execution": {"meas_type": "kerneled"}},
    "init_qubits=False": {"execution": {"init_qubits": False}},
    "no time is left": {"max_execution_time": 2},
    "at different times": STAGGERED,
}
FIXED = {"enable_gates": True, "num_randomizations": 4, "shots_per_randomization": 1000}


@pytest.mark.parametrize("sampler", SAMPLERS)
@pytest.mark.parametrize("cause", REFUSED)
def test_an_option_that_changes_the_detector_is_refused(cause, sampler):
    service = StandIn(MANILA)
    for entry in ALL:
        for action in (entry.preview, entry.run):
            with pytest.raises(ValueError, match=cause):
                action(entry(sampler(service.backend, options=REFUSED[cause])))
    assert not service.submitted


@pytest.mark.parametrize("entry", PRIMITIVES)
def test_an_option_that_is_set_later_is_refused_too(entry):
    service = StandIn(MANILA)
    work = entry(sampler := SamplerV2(service.backend))
    sampler.options.execution.init_qubits = False
    with pytest.raises(ValueError, match="init_qubits=False"):
        work.start()
    assert not service.submitted


@pytest.mark.parametrize("option", [{"meas_level": 1}, {"init_qubits": False}])
def test_a_backend_samplers_run_options_are_checked(option):
    with pytest.raises(ValueError, match=next(iter(option))):
        Device(BackendSamplerV2(backend=MANILA, options={"run_options": option}))


@pytest.mark.parametrize("sampler", SAMPLERS)
@pytest.mark.parametrize("twirling", [FIXED, {"enable_gates": True}], ids=["fixed", "auto"])
def test_gate_twirling_sends_exactly_the_previewed_shots(twirling, sampler):
    for entry in (Calibrating, Planning):
        service = StandIn(MANILA)
        given = sampler(service.backend, options={"twirling": twirling})
        before = repr(given.options.twirling)
        work = entry(given)
        entry.check(work.run())
        assert service.executions == work.preview().shots <= SHOTS
        assert repr(given.options.twirling) == before


@pytest.mark.parametrize("entry", PRIMITIVES)
def test_the_primitives_keep_their_budget_under_fixed_twirling_counts(entry):
    service = StandIn(MANILA, "Queued")
    work = entry(SamplerV2(service.backend, options={"twirling": FIXED}))
    work.start()
    # A sampler's pub keeps its shots, so each of its 32 frames rounds up to whole randomisations.
    assert service.executions == work.preview().shots <= SHOTS + 96 * (entry is Sampling)


@given(st.integers(1, 10**6), st.sampled_from([FIXED, {"enable_gates": True}]))
def test_randomisations_keep_many_shots_and_waste_few(shots, twirling):
    sampler = SimpleNamespace(options=SimpleNamespace(twirling=SimpleNamespace(**twirling)))
    count, each = randomisations(sampler, shots)
    assert each >= min(shots, 16)
    assert shots <= count * each <= shots * 17 / 16
    assert count >= min(shots // 64, 4)


def test_gate_twirling_on_a_fake_device_runs_circuits_with_nothing_to_twirl():
    sampler = SamplerV2(MANILA, {"twirling": {"enable_gates": True}})
    calibration = calibrate(sampler, [0], shots=4000, clusters=[[0]])
    expected = 1 - MANILA.target["measure"][0,].error
    assert calibration.model.assignment_fidelities == pytest.approx([expected], abs=0.02)


def test_a_calibration_id_is_read_from_the_backend():
    device = Device(backend := StandIn(MANILA).backend)
    assert device.calibration_id is Device(MANILA).calibration_id is None
    backend._calibration_id = "faster readout"
    assert device.calibration_id == getattr(backend, "calibration_id", None)


def test_jobs_that_other_code_submits_cannot_have_fixed_twirling_counts():
    with pytest.raises(ValueError, match="fixed twirling counts"):
        Device(SamplerV2(MANILA, options={"twirling": FIXED})).check_options(as_given=True)


def test_the_rep_delay_that_ran_is_recorded():
    sampler = SamplerV2(StandIn(MANILA).backend, options={"execution": {"rep_delay": 1e-4}})
    assert Calibrating(sampler).run().rep_delay == 1e-4
