r"""A readout model under Pauli twirling, as the generators that qiskit-mitigation takes.

A random Pauli before the measurement, with its flip undone in the result, turns any POVM of a
cluster of n qubits into bit flips that do not depend on the state. With the assignment matrix A,
the set e of bits flips with the probability q_e, and the parity of a set S shrinks by f_S:

.. math:: q_e = 2^{-n} \sum_x A_{x \oplus e,\, x}, \qquad f_S = \sum_e (-1)^{|S \cap e|} q_e.

Generators :math:`X_T` with rates :math:`\lambda_T` shrink it by :math:`\exp(-2 \sum \lambda_T)`,
summed over the T that share an odd number of qubits with S. The two agree for every S if

.. math:: \lambda_T = 2^{-n} \sum_S (-1)^{|S \cap T|} \ln f_S.

One qubit that flips with the mean probability p has :math:`\lambda = -\ln(1 - 2p) / 2`.
"""

from collections.abc import Iterable, Iterator

import numpy as np
from qiskit.quantum_info import PauliLindbladMap

from ..arguments import check_count
from ..core.pauli import digits, walsh
from ..limits import MAX_QUBIT_INDEX
from ..model import ReadoutModel

# Smaller rates are the rounding errors of the two transforms.
_NEGLIGIBLE_RATE = 1e-14


def twirled_map(
    model: ReadoutModel, num_qubits: int, qubits: Iterable[int] | None = None
) -> PauliLindbladMap:
    """The model's twirled errors on a device of ``num_qubits``, or those of some ``qubits``."""
    num_qubits = check_count(num_qubits, "num_qubits", most=MAX_QUBIT_INDEX)
    kept = model if qubits is None else model.reduced(qubits)
    if max(kept.qubits) >= num_qubits:
        raise ValueError(
            f"Qubit {max(kept.qubits)} is calibrated, but num_qubits is {num_qubits}. The map is "
            "on physical qubits: pass the width of the transpiled circuit, backend.num_qubits."
        )
    generators = [
        generator
        for cluster, assignment in zip(kept.clusters, kept.assignment_matrices, strict=True)
        for generator in _generators(cluster, assignment)
    ]
    return PauliLindbladMap.from_sparse_list(generators, num_qubits)


def scale_factors(assignment: np.ndarray) -> np.ndarray:
    """f_S for each set S of a cluster's qubits, as the bits of the index."""
    subsets = np.arange(len(assignment))
    flips = assignment[subsets[:, None] ^ subsets, subsets].mean(axis=1)
    return walsh(len(subsets).bit_length() - 1) @ flips


def _generators(
    cluster: tuple[int, ...], assignment: np.ndarray
) -> Iterator[tuple[str, list[int], float]]:
    members = digits(np.arange(len(assignment)), 2, len(cluster))
    shrinkages = scale_factors(assignment)
    named = [sorted(np.compress(row, cluster).tolist()) for row in members]
    if lost := [named[subset] for subset in np.flatnonzero(shrinkages <= 0)]:
        raise ValueError(
            f"The parity of qubits {min(lost, key=len)} is misread at least half of the time, "
            "which no Lindblad rate describes. Name the qubits to keep, without one of these, in "
            "`qubits`."
        )
    rates = walsh(len(cluster)) @ np.log(shrinkages) / len(members)
    for flipped, rate in zip(named[1:], rates[1:].tolist(), strict=True):
        if abs(rate) > _NEGLIGIBLE_RATE:
            yield "X" * len(flipped), flipped, rate
