import re
import tempfile
from argparse import ArgumentTypeError
from pathlib import Path
from unittest.mock import Mock

import numpy as np
import pytest
from qiskit_ibm_runtime.accounts import AccountNotFoundError
from qiskit_ibm_runtime.fake_provider import FakeArmonkV2, FakeManilaV2

from qiskit_cremst import Calibration, ReadoutModel, preview_calibration
from qiskit_cremst.cli.flags import qubit_list, shot_count
from qiskit_cremst.exceptions import Message, Remedy
from qiskit_cremst.simulation import ReadoutSimulator, flip_povm, joint_flip_povm

PAID = "calibrate --ibm ibm_x --qubits 0,1 --shots 2e4"


def test_counts_file(cremst):
    code, out, err = cremst("calibrate --counts prepared.json --qubits 7,5 -o new.cal")
    assert (code, err) == (0, "Saved new.cal\n")
    assert re.search(r"^7 +0\.9000 ", out, re.M)
    model = Calibration.load("new.cal").model
    fidelities = dict(zip(model.clusters, model.assignment_fidelities, strict=True))
    assert fidelities == pytest.approx({(7,): 0.9, (5,): 0.95}, abs=1e-5)


def test_fake_device_with_a_seed(cremst):
    for name, output in (("armonk", "a.cal"), ("FakeArmonkV2", "b.cal")):
        assert cremst(f"calibrate --fake {name} --shots 2e4 --seed 3 -q -o {output}")[::2] == (
            0,
            "",
        )
    first, second = Calibration.load("a.cal"), Calibration.load("b.cal")
    assert first.model == second.model
    assert (first.backend_name, first.shots) == ("fake_armonk", 20_000)
    error = FakeArmonkV2().target["measure"][0,].error
    assert first.model.assignment_fidelities[0] == pytest.approx(1 - error, abs=0.01)


def test_dry_run_writes_nothing(cremst):
    before = set(Path().iterdir())
    code, out, _ = cremst(
        "calibrate --fake fake_manila --qubits 0-2,4 --shots 2e6 --dry-run --checkpoint run -o x"
    )
    assert (code, set(Path().iterdir())) == (0, before)
    assert str(preview_calibration(FakeManilaV2(), [0, 1, 2, 4], shots=2_000_000)) in out


def test_a_budget_in_seconds(cremst):
    out = cremst("calibrate --fake manila --qubits 0,1 --qpu-seconds 20 --dry-run").out
    work = preview_calibration(FakeManilaV2(), [0, 1], qpu_seconds=20)
    assert str(work) in out
    assert "QPU time" in out
    assert 10 < work.seconds <= 20


def test_given_preparation_errors_are_no_readout_errors(cremst):
    Path("bare.json").write_text('[{"0": 90000, "1": 10000}, {"0": 10000, "1": 90000}]')
    line = "calibrate --counts bare.json --labels 0,1 --qubits 3 --preparation-errors 3=0.05"
    assert cremst(f"{line} -o warm.npz").code == 0
    calibration = Calibration.load("warm.npz")
    assert calibration.preparation_errors == {3: 0.05}
    assert calibration.model.assignment_fidelities[0] == pytest.approx(0.5 + 0.4 / 0.9, abs=1e-3)


def test_measured_preparation_errors(cremst, service):
    model = ReadoutModel([(0,)], [flip_povm(0.02, 0.06)])
    backend = ReadoutSimulator(model, preparation_errors={0: 0.04}, seed_simulator=1)
    service.return_value.backend.return_value = backend
    line = "calibrate --ibm ibm_x --qubits 0 --shots 3e4 --preparation-errors measure -o a.npz"
    assert cremst(line).code == 0
    assert Calibration.load("a.npz").preparation_errors[0] == pytest.approx(0.04, abs=0.012)


def test_refresh_finds_todays_rates(cremst, service):
    today = ReadoutModel([(5,), (7,)], [flip_povm(0.2, 0.2), flip_povm(0.05, 0.05)])
    service.return_value.backend.return_value = ReadoutSimulator(today, seed_simulator=1)
    line = "refresh lab.cal --ibm ibm_x --shots 2e4"
    assert "Nothing was submitted" in cremst(f"{line} --dry-run").out
    assert "would destroy" in cremst(f"{line} -o lab.cal --force").err
    assert cremst(f"{line} -o today.npz").code == 0
    fidelities = Calibration.load("today.npz").model.assignment_fidelities
    assert fidelities == pytest.approx([0.8, 0.95], abs=0.015)


def test_saved_account_and_resuming(cremst, service, monkeypatch):
    assert cremst(f"{PAID} --account lab --checkpoint run -o a.cal").code == 0
    service.assert_called_once_with(name="lab")
    service.return_value.backend.assert_called_once_with("ibm_x")
    model = Calibration.load("a.cal").model
    np.testing.assert_allclose(model.povms[0], joint_flip_povm(2, 0.1), atol=0.03)

    monkeypatch.setattr(ReadoutSimulator, "run", Mock(side_effect=AssertionError))
    assert cremst(f"{PAID} --checkpoint run -o b.cal").code == 0
    assert Calibration.load("b.cal").model == model


def test_a_warning_is_one_line_that_names_the_flag(cremst):
    code, out, err = cremst(f"{PAID} --max-cluster-size 1 -q -o a.cal")
    assert code == 0
    assert "cremst: warning: The size cap (--max-cluster-size 1) cut" in err
    assert all(line.startswith("cremst: warning: ") for line in err.splitlines())
    assert "size cap" not in out


@pytest.mark.parametrize(
    ("error", "message"),
    [(AccountNotFoundError("none"), "save_account"), (Exception("refused"), "(refused)")],
)
def test_account_failures(cremst, service, error, message):
    service.side_effect = error
    code, _, err = cremst(f"{PAID} -o a.cal")
    assert code == 1
    assert message in err


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("-o lab.cal", "--force"),
        ("-o nowhere/a.cal", "create the folder"),
        ("-o . --force", "folder"),
        ("-o a.JSON", "End its name in .npz"),
        ("-o run --checkpoint run", "would destroy"),
        (f"-o {'long' * 100}", "Cannot write"),
    ],
)
def test_the_output_is_checked_before_anything_is_paid_for(cremst, service, flags, message):
    before = Path("lab.cal").read_bytes()
    code, _, err = cremst(f"{PAID} {flags}")
    assert (code, service.called, Path("lab.cal").read_bytes()) == (1, False, before)
    assert message in err


def test_force_replaces_the_output_but_never_the_input(cremst):
    assert cremst("calibrate --counts prepared.json -o lab.cal --force").code == 0
    assert Calibration.load("lab.cal").qubits == (0, 1)
    assert "destroy" in cremst("calibrate --counts prepared.json -o ./prepared.json --force").err


def test_a_calibration_survives_the_loss_of_its_folder(cremst, monkeypatch, calibration, tmp_path):
    def measure(*arguments, **options):
        Path("folder").rmdir()
        return calibration

    Path("folder").mkdir()
    monkeypatch.setattr("qiskit_cremst.cli.commands.calibrate.calibrate", measure)
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    code, _, err = cremst(f"{PAID} -o folder/a.cal")
    assert code == 1
    assert Calibration.load(re.search("saved as (.*) instead", err)[1]).model == calibration.model


def test_ctrl_c_tells_how_to_resume(cremst, monkeypatch):
    interrupt = KeyboardInterrupt()
    interrupt.add_note(Message("Resume with ", Remedy.argument("checkpoint", "kept here"), "."))
    monkeypatch.setattr(
        "qiskit_cremst.cli.commands.calibrate.calibrate", Mock(side_effect=interrupt)
    )
    message = "cremst: interrupted. Resume with --checkpoint 'kept here'.\n"
    assert cremst(f"{PAID} -o a.cal") == (130, "", message)
    assert not Path("a.cal").exists()


@pytest.mark.parametrize(
    ("flags", "code", "message"),
    [
        ("-o a.cal", 2, "--fake --ibm --counts"),
        ("--fake manila", 2, "-o FILE"),
        ("--fake manilla --dry-run", 2, "Choose from manila"),
        ("--fake manila --seed -1 --dry-run", 2, "not a seed"),
        ("--ibm x --seed 1 --dry-run", 2, "--seed applies only with --fake"),
        ("--counts prepared.json --dry-run", 2, "--dry-run applies only"),
        ("--counts prepared.json --qpu-seconds 5 -o a.npz", 2, "--qpu-seconds applies only"),
        ("--fake manila --labels 0,1 --dry-run", 2, "--labels applies only with --counts"),
        ("--fake manila --qpu-seconds nan --dry-run", 2, "not a number"),
        ("--fake manila --preparation-errors 0=0,01 --dry-run", 2, "point for decimals"),
        ("--fake manila --preparation-errors 0-2=0.01 --dry-run", 2, "a value of its own"),
        ("--fake manila --shots 1e12 -o a.npz", 1, "1,000,000,000"),
        ("--counts counts.json -o a.cal", 1, "cremst mitigate"),
        ("--fake manila --qubits 3-9 --dry-run", 1, "no qubit 9"),
        ("--fake manila --shots 10 --dry-run", 1, "shots"),
    ],
)
def test_mistakes(cremst, flags, code, message):
    outcome = cremst(f"calibrate {flags}")
    assert outcome.code == code
    assert message in outcome.err


@pytest.mark.parametrize("text", ["", "1,", "4-2", "1,0-2", "-1", "0-999999999", "1 2", "1.5"])
def test_bad_qubit_lists(text):
    with pytest.raises(ArgumentTypeError):
        qubit_list(text)


@pytest.mark.parametrize("text", ["0", "-5", "100.000", "1,5", "1.25e1", "nan", "1e99", "1M"])
def test_bad_shots(text):
    with pytest.raises(ArgumentTypeError):
        shot_count(text)
