"""What a printed calibration says."""

import pytest

from .flipping import calibration_from, outcome_chances, shuffled


def rates(bits, circuit):
    return [0.03 + 0.1 * bits[1], 0.03, 0.03 + 0.02 * bits[1]]


def calibration(**options):
    return calibration_from(rates, shuffled(3, 2), qubits=[7, 3, 5], max_cluster_size=2, **options)


@pytest.mark.parametrize("show", [str, lambda found: found._repr_html_()])
def test_links_come_with_their_uncertainty_and_cut_ones_are_counted(show):
    found = calibration()
    link, text = found.links[0], show(found)
    assert f"(3, 7): {link.size:.4f} ± {link.uncertainty:.4f}, {link.significance:.0f}σ" in text
    assert "1 within clusters, 1 cut." in text
    assert "Preparation errors were not separated, so" in text
    assert "refreshed" not in text


def test_preparation_errors_stand_in_the_order_of_their_cluster():
    lines = str(calibration(preparation_errors={7: (0.012, 0.001), 5: 0.004})).splitlines()
    assert "preparation error (%)" in lines[1]
    assert "?, 1.20 ± 0.10" in lines[2]
    assert lines[3].endswith("  0.40")
    assert "not separated on the qubits marked ?" in lines[5]
    assert "separated" not in str(calibration(preparation_errors=dict.fromkeys([3, 5, 7], 0.01)))


def test_an_independent_device_and_a_refresh_are_named():
    found = calibration_from(lambda *_: [0.02, 0.03], range(4), qubits=[0, 1])
    counts = [dict(enumerate((10**4 * outcome_chances(s, [0.03, 0.03])).round())) for s in range(4)]
    text = str(found.refreshed_from_counts(["00", "01", "10", "11"], counts))
    assert "No significant crosstalk" in text
    assert f"are from {found.created:%Y-%m-%d %H:%M}" in text
