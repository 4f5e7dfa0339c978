r"""The likelihood method: each connected cluster's most likely state.

All settings occur, in a balanced design. A plan for a single connected cluster also shares the
shots :math:`N_s` so as to minimise :math:`\sum_P (J^{-1})_{PP}` over the Paulis of the wanted
qubits, with :math:`J = \sum_s N_s J_s` the Fisher information. A coherent error moves a qubit's
information into a few settings of its neighbours, and those get more.
"""

import itertools
from collections.abc import Sequence
from functools import reduce

import numpy as np

from ....calibration.tomography.response import BLIND_SHARE, Response
from ....core.local_operators import Term, clusters_of
from ....core.pauli import digits, from_pauli
from ....core.rows import distinct_rows
from ....limits import MAX_LIKELIHOOD_QUBITS
from ...data import Measurements
from ...observables import Sums
from ...tiling import Tiling
from ..balanced_design import balanced_bases
from ..budget import all_z, evenly, whole_shots
from ..interface import Design, Estimation
from ..linear.coverage import Coverage
from ..linear.estimation import linear_estimation
from ..model_based import ModelBased, visible_terms, without_references
from .estimation import StateEstimation
from .fits import States

_LETTERS = {"I": "I", "Z": "IXYZ"}
# This part of the shots stays even, so that the state of the other qubits is determined too. It
# must be worth a shot in each circuit.
_EVEN_PART, _LEAST_SHOTS_TO_SHARE = 0.1, 10
# Each step inverts a matrix of 4^n rows, which takes too long for five qubits.
_STEPS, _LARGEST_CLUSTER = 12, 4
# Unequal shots can cost further jobs, so they must lower the variance by this factor.
_LEAST_GAIN = 1.03


class Likelihood(ModelBased):
    """Physical and the least noisy, but biased near pure states."""

    name, states, estimation = "likelihood", States, StateEstimation

    def design(self, sums: Sums, shots: int) -> Design:
        split = (self.states.pieces(self.tiling, term, self.assume_product) for term in sums.terms)
        return tomographic_design(self.tiling, [p for pieces in split for p in pieces], shots)

    def estimate(self, data: Measurements, sums: Sums, *, eager: bool = False) -> Estimation:
        states = self._states_of(data)
        places = visible_terms(states.coverage, sums)
        return self.estimation(states, sums, places, self.assume_product, self.progress)

    def unbiased(self, data: Measurements, sums: Sums) -> Estimation:
        states = self._states_of(data)
        return linear_estimation(states.coverage, states.table, sums, self.progress)

    def state(self, data: Measurements, qubits: tuple[int, ...]) -> np.ndarray:
        tiling, states = self.tiling, self._states_of(data)
        pieces = states.pieces(tiling, tiling.term("Z" * len(qubits), qubits), self.assume_product)
        if len(qubits) > MAX_LIKELIHOOD_QUBITS:
            raise ValueError(
                f"A density matrix of {len(qubits)} qubits is past the limit of "
                f"{MAX_LIKELIHOOD_QUBITS}. Ask for the states of fewer qubits, or for observables."
            )
        vectors, order = [], []
        for piece in pieces:
            _check_determined(states.coverage, piece)
            block = states.block(piece)
            states.diagnose({block: [piece]}, lambda failed: ())
            held = [qubit for index in block for qubit in reversed(tiling.clusters[index])]
            kept = tuple(slice(None) if qubit in qubits else 0 for qubit in held)
            vectors.append(states.fit(block).vector.reshape((4,) * len(held))[kept])
            order += [qubit for qubit in held if qubit in qubits]
        axes = [order.index(qubit) for qubit in reversed(qubits)]
        vector = reduce(np.multiply.outer, vectors).transpose(axes)
        return from_pauli(vector.ravel()) / 2 ** len(qubits)

    def _states_of(self, data: Measurements) -> States:
        data = without_references(data)
        coverage = self.coverage(data.qubits, data.codes, data.table.shots)
        key = self.states, self.tiling, self.seed
        return data.derived.get(key, lambda: self.states(coverage, data.table, self.seed))


def _check_determined(coverage: Coverage, support: Term) -> None:
    """Refuse a state unless the data show every Pauli on the qubits that a term acts on."""
    choices = [
        [(index, "".join(string)) for string in itertools.product(*(_LETTERS[c] for c in letters))]
        for index, letters in support
    ]
    factors = tuple(part for parts in choices for part in parts[1:])
    for part in coverage.blind_factors(factors):
        raise ValueError(f"The state is not determined: {coverage.explain_blindness(*part)}.")
    if not coverage.is_tomographic(clusters_of(support)):
        for parts in itertools.product(*(choice[::-1] for choice in choices)):
            if term := tuple(part for part in parts if part[1].strip("I")):
                coverage.dual(term, exactly=True)


def tomographic_design(tiling: Tiling, terms: Sequence[Term], shots: int) -> Design:
    """Basis codes and shots that determine the state of each term's connected cluster."""
    if not terms:
        return all_z(tiling, shots)
    even = evenly(balanced_bases(tiling, terms, shots, whole_clusters=True), shots)
    touched = {index for term in terms for index, _ in term}
    # Shares multiply across clusters, which would starve most circuits of a plan for many states.
    if max(map(len, terms)) < len(touched) or even.shots.min() < _LEAST_SHOTS_TO_SHARE:
        return even
    shares, acted_on = np.ones(len(even.codes)), [q for t in terms for q in tiling.letters(t)]
    for index in touched:
        codes = even.codes[:, tiling.columns(index)]
        wanted = np.isin(tiling.clusters[index], acted_on)
        first, row = distinct_rows(codes)
        shares *= _setting_shares(tiling.responses[index], codes[first], wanted)[row]
    return Design(even.codes, whole_shots(shares, shots)) if np.ptp(shares) else even


def _setting_shares(response: Response, settings: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """``[setting]``, with mean 1, given the ``wanted`` qubits as ``bool[qubit]``.

    Each step gives a setting shots in proportion to the noise that it adds to the estimates.
    """
    shares = even = np.ones(len(settings))
    if response.is_direct or response.qubits > _LARGEST_CLUSTER:
        return even
    letters = digits(np.arange(response.size**2), 4, response.qubits)
    seen = (response.blind_directions(settings) ** 2).sum(axis=1) <= BLIND_SHARE
    paulis = np.flatnonzero(seen & ~letters[:, ~wanted].any(axis=1))[1:]
    rows, variances = response.whitened(settings).reshape(-1, response.size**2), []
    for _ in range(_STEPS if len(paulis) else 0):
        covariance = response.covariance((rows.T * shares.repeat(response.size)) @ rows)
        variances.append(covariance.diagonal()[paulis].sum())
        duals = (rows @ covariance[:, paulis]).reshape(len(even), -1)
        noise = shares * np.linalg.norm(duals, axis=1)
        shares = _EVEN_PART + (1 - _EVEN_PART) * noise / noise.mean()
    return shares if variances and variances[0] > _LEAST_GAIN * variances[-1] else even
