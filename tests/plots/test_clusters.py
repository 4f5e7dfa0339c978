import numpy as np
import pytest
import scipy
from qiskit.providers.fake_provider import GenericBackendV2
from qiskit.transpiler import CouplingMap
from qiskit_aer import AerSimulator
from qiskit_ibm_runtime.fake_provider import FakeFez

from qiskit_cremst.plots import plot_clusters
from qiskit_cremst.plots.layout import device_layout


def circles(ax):
    return {int(patch.get_gid().split()[1]): patch for patch in ax.patches}


def test_a_heavy_hex_device_lies_on_its_grid(wide):
    coupling = FakeFez().coupling_map
    ax = plot_clusters(wide, coupling)
    places = {qubit: np.array(circle.center) for qubit, circle in circles(ax).items()}
    assert len({tuple(place) for place in places.values()}) == 156
    assert all(np.linalg.norm(places[a] - places[b]) == 1 for a, b in coupling)
    assert (places[155] - places[0]).tolist() == [15, 14]
    assert all(text.get_position() == tuple(places[int(text.get_text())]) for text in ax.texts)
    assert min(text.get_fontsize() for text in ax.texts) >= 7


def test_clusters_share_a_colour_and_the_view_is_cropped(calibration):
    drawn = circles(plot_clusters(calibration, CouplingMap.from_line(40)))
    assert set(drawn) == set(range(1, 18))
    color = {qubit: circle.get_facecolor() for qubit, circle in drawn.items()}
    assert color[3] == color[16] != color[2] == color[5] != color[4] == (1, 1, 1, 1)
    assert drawn[4].get_edgecolor() != drawn[6].get_edgecolor()


LINE = [[0, 1], [1, 2]]


@pytest.mark.parametrize(
    "device", [None, AerSimulator(), LINE, GenericBackendV2(3, coupling_map=LINE).target]
)
def test_links_join_their_qubits_and_cut_ones_are_dashed(capped, device):
    ax = plot_clusters(capped, device)
    lines = {line.get_gid(): line for line in ax.lines if line.get_gid()}
    assert sorted(name.split()[0] for name in lines) == ["cut", "cut", "kept"]
    for link in capped.links:
        line = lines[f"{'kept' if link.kept else 'cut'} {link.qubits}"]
        ends = [circles(ax)[qubit].center for qubit in link.qubits]
        np.testing.assert_allclose(line.get_xydata()[[0, -1]], ends, atol=1e-12)
        assert line.is_dashed() != link.kept


def test_without_a_map_no_qubits_overlap(wide, calibration):
    for source in (wide, calibration):
        drawn = circles(plot_clusters(source))
        assert set(drawn) == set(source.qubits)
        assert scipy.spatial.distance.pdist([c.center for c in drawn.values()]).min() > 1


@pytest.mark.parametrize(
    ("count", "pairs"),
    [
        (9, CouplingMap.from_ring(9)),
        (57, CouplingMap.from_heavy_hex(5)),
        (7, [(0, other) for other in range(1, 7)]),
        (5, [(0, 1), (3, 4)]),
        (5, [(0, 1), (1, 2), (1, 4)]),
    ],
)
def test_other_graphs_keep_neighbours_near_and_qubits_apart(count, pairs):
    edges = {tuple(sorted(pair)) for pair in pairs}
    places = device_layout(count, edges)
    assert scipy.spatial.distance.pdist(places).min() > 0.9
    assert max(np.linalg.norm(places[a] - places[b]) for a, b in edges) < 1.75


def test_a_wrong_device_is_refused(calibration):
    with pytest.raises(ValueError, match="qubit 16, but the device has only 6"):
        plot_clusters(calibration, CouplingMap.from_line(6))
    with pytest.raises(TypeError, match="list of pairs"):
        plot_clusters(calibration, "ibm_fez")
