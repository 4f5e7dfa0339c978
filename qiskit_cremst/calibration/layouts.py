r"""Which qubits to use: a calibration's errors for the transpiler, and layouts by their error bar.

Readout shrinks a Pauli term t by the scale factor f_t, the product of its clusters' twirled ones.
With the best share of N shots for each basis b, an observable Σ c_t P_t whose terms are near 0 has

.. math:: \sigma = N^{-1/2} \sum_b \Big( \sum_{t \in b} c_t^2 / f_t^2 \Big)^{1/2}.
"""

import copy
from collections.abc import Iterable, Iterator, Sequence
from itertools import combinations
from typing import Any

import numpy as np
import rustworkx
from qiskit import QuantumCircuit
from qiskit.providers import BackendV2
from qiskit.quantum_info import SparseObservable, SparsePauliOp
from qiskit.transpiler import InstructionProperties, Target

from ..arguments import at_most, check_count, check_qubits
from ..limits import MAX_SHOTS
from .lindblad import scale_factors
from .record import Record

# These take seconds to rank, and a search of this many steps about as long.
_MAX_LAYOUTS = 50_000
_MAX_SEARCH_STEPS = 30_000_000


def updated_target(record: Record, target: Target) -> Target:
    """A copy with the record's flip rates as the errors of its instruction."""
    if not isinstance(target, Target):
        raise TypeError(f"Pass backend.target, not a {type(target).__name__}.")
    name, updated = record.origin.instruction, copy.deepcopy(target)
    for qubit, rate in record.flip_rates.items():
        if (qubit,) not in target.get(name, {}):
            raise ValueError(
                f"The target lists no '{name}' on qubit {qubit}. Pass the calibrated device's."
            )
        duration = getattr(target[name][qubit,], "duration", None)
        updated.update_instruction_properties(name, (qubit,), InstructionProperties(duration, rate))
    return updated


def rank_layouts(
    record: Record, circuit: QuantumCircuit, observable: Any, candidates: Any, shots: int
) -> list[tuple[list[int], float]]:
    """Each candidate with its σ, the best first."""
    shots = check_count(shots, "shots", most=MAX_SHOTS)
    if isinstance(observable, SparseObservable):
        observable = SparsePauliOp.from_sparse_observable(observable)
    operator = SparsePauliOp(observable).simplify(atol=0)
    if operator.num_qubits != circuit.num_qubits:
        raise ValueError(
            f"The observable has {operator.num_qubits} qubits and the circuit "
            f"{circuit.num_qubits}. Pass both as they are before transpiling."
        )
    if isinstance(candidates, BackendV2 | Target):
        candidates = _embeddings(circuit, getattr(candidates, "target", candidates), record.qubits)
    layouts = at_most(candidates, _MAX_LAYOUTS, "candidates", "Pass a list of fewer layouts.")
    if not layouts:
        raise ValueError(
            "No layout fits the circuit on the calibrated qubits without swaps. Pass a list of "
            "layouts, such as the final_index_layout() of several transpiled circuits."
        )
    bases = operator.group_commuting(qubit_wise=True)
    basis_of = np.repeat(np.arange(len(bases)), [len(basis) for basis in bases])
    support = np.vstack([basis.paulis.x | basis.paulis.z for basis in bases])
    squares = np.abs(np.concatenate([basis.coeffs for basis in bases])) ** 2 * support.any(axis=1)
    factors = [np.abs(scale_factors(matrix)) for matrix in record.model.assignment_matrices]
    home = {
        q: (c, 1 << k) for c, part in enumerate(record.model.clusters) for k, q in enumerate(part)
    }

    def foreseen(layout: Sequence[int]) -> float:
        if len(layout) != circuit.num_qubits or not home.keys() >= set(layout):
            raise ValueError(
                f"The layout {layout} must name {circuit.num_qubits} calibrated qubits."
            )
        masks: dict[int, np.ndarray] = {}
        for acts, (cluster, bit) in zip(support.T, map(home.__getitem__, layout), strict=True):
            masks[cluster] = masks.get(cluster, 0) + bit * acts
        scales = np.prod([factors[cluster][mask] for cluster, mask in masks.items()], axis=0)
        with np.errstate(divide="ignore"):
            return float(np.sqrt(np.bincount(basis_of, squares / scales**2) / shots).sum())

    checked = (list(check_qubits(layout, "A layout")) for layout in layouts)
    return sorted(((layout, foreseen(layout)) for layout in checked), key=lambda pair: pair[1])


def _embeddings(
    circuit: QuantumCircuit, target: Target, qubits: Sequence[int]
) -> Iterator[list[int]]:
    """The layouts on these qubits that need no swap."""
    wanted, device = rustworkx.PyGraph(multigraph=False), rustworkx.PyGraph(multigraph=False)
    wanted.add_nodes_from(range(circuit.num_qubits))
    wanted.add_edges_from_no_data(list(_pairs(circuit, range(circuit.num_qubits))))
    node = {qubit: device.add_node(qubit) for qubit in qubits}
    edges = target.build_coupling_map() or combinations(qubits, 2)
    device.add_edges_from_no_data([(node[a], node[b]) for a, b in edges if a in node and b in node])
    for found in rustworkx.vf2_mapping(
        device, wanted, subgraph=True, id_order=False, induced=False, call_limit=_MAX_SEARCH_STEPS
    ):
        yield [qubits[place] for place in sorted(found, key=found.__getitem__)]


def _pairs(circuit: QuantumCircuit, places: Iterable[int]) -> Iterator[tuple[int, int]]:
    place_of = dict(zip(circuit.qubits, places, strict=True))
    for step in circuit.data:
        joined = [place_of[qubit] for qubit in step.qubits]
        if step.is_control_flow():
            yield from (pair for block in step.operation.blocks for pair in _pairs(block, joined))
        elif not step.is_directive():
            yield from combinations(joined, 2)
