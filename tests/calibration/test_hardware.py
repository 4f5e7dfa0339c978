"""Real counts, which are not shipped with the package."""

import numpy as np
import pytest

from qiskit_cremst import Calibration

from ..reference import product_state

pytestmark = pytest.mark.filterwarnings("ignore::qiskit_cremst.exceptions.CalibrationWarning")


def mappings(counts):
    return [dict(enumerate(row)) for row in counts.tolist()]


def test_on_ibm_perth_the_coherent_part_predicts_held_out_repeats(measured_data):
    file = np.load(measured_data / "hardware" / "ibm_perth_pairs.npz")
    preparations = file["preparations"].tolist()
    states = np.array([product_state(label).data for label in preparations])
    gains = []
    for counts in file["counts"][::4]:
        fitted = mappings(counts[:, ::2].sum(axis=1))
        model = Calibration.from_counts(preparations, fitted, clusters=[(0, 1)]).model
        full, classical = (
            np.einsum("oij,kji->ko", fit.povms[0], states).real
            for fit in (model, model.classical())
        )
        gains.append(np.sum(counts[:, 1::2].sum(axis=1) * np.log(full / classical)))
    assert np.median(gains) > 0
    assert np.sum(gains) > 0


def test_on_ibmq_toronto_the_known_crosstalk_is_the_largest_link(measured_data):
    file = dict(np.load(measured_data / "hardware" / "ibmq_toronto_12q.npz"))
    states = np.random.default_rng(5).permutation(4096)[:128]
    counts = [
        dict(zip(file["outcome"][rows].tolist(), file["count"][rows].tolist(), strict=True))
        for rows in (file["prepared"] == state for state in states)
    ]
    calibration = Calibration.from_counts(
        [f"{s:012b}" for s in states], counts, qubits=file["qubits"]
    )
    assert (calibration.links[0].qubits, calibration.links[0].kept) == ((19, 25), True)


def test_on_ibm_perth_a_check_passes_the_same_run_and_flags_other_dates(measured_data):
    file = dict(np.load(measured_data / "hardware" / "ibm_perth_pairs.npz"))
    preparations, counts = file["preparations"].tolist(), file["counts"]
    fitted = mappings(counts[0, :, ::2].sum(axis=1))
    calibration = Calibration.from_counts(preparations, fitted, clusters=[(0, 1)])
    assert calibration.check_counts(preparations, mappings(counts[0, :, 1])).fits
    later = (file["qubits"] == file["qubits"][0]).all(axis=1) & (file["date"] != file["date"][0])
    reports = [calibration.check_counts(preparations, mappings(day[:, 1])) for day in counts[later]]
    assert np.mean([report.fits for report in reports]) < 0.5
