"""The share of an error bar that stands for crosstalk outside the clusters."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy

from ..calibration.crosstalk.links import Link
from ..calibration.record import Record
from ..core.sparse import incidence
from .observables import Sums
from .tiling import Tiling


def cut_variances(tiling: Tiling, sums: Sums, term_values: np.ndarray) -> np.ndarray:
    r"""``[observable]``: the expected square of the bias from what the clusters leave out.

    For an observable :math:`\sum_t c_t P_t` whose terms have the values :math:`v_t`, it is

    .. math::

        \sum_i \delta_i^2 \Big[ \big(\sum_{t \ni i} c_t v_t\big)^2
            + \sum_{t \ni i} c_t^2 (1 - v_t^2) \Big]
        + \big(\sum_t c_t v_t K_t\big)^2
        + \sum_t c_t^2 (1 - v_t^2) \sum_{i, j \in t} \kappa_{ij}^2 ,
        \qquad K_t = \sum_{i, j \in t} \kappa_{ij} .

    :math:`\delta_i` is the change in qubit i's ⟨Z⟩ that its cluster does not explain: its
    scatter between the calibration's circuits, or its cut shifts if they are larger. And
    :math:`\kappa_{ij}` the covariance of Z on the ends of a cut link, both after mitigation. Joint
    flips raise every term that holds both qubits, so the κ add up before they are squared. A term
    with k projectors has :math:`\max(4^{-k}, v_t^2)` in place of the 1.

    Args:
        tiling: The calibration. A bare model leaves nothing out.
        sums: The observables.
        term_values: ``[term]``, the estimates. Where one is NaN, its term is taken at the edge of
            its range, and such terms' errors are taken to add up.
    """
    matrices = cut_loadings(tiling, sums, sums.matrix, term_values)
    return sum((matrix.power(2).sum(axis=1) for matrix in matrices), np.zeros(len(sums.rows)))


def cut_loadings(tiling: Tiling, sums: Sums, weights: Any, term_values: np.ndarray) -> list[Any]:
    """The three parts of `cut_variances` for ``weights[combination, term]``, before squaring.

    Their columns are the qubits, all links at once, and the terms. Without a cut there are none.
    """
    if tiling.record is None or not sums.terms:
        return []
    shifts, ends, covariances = _leftover(tiling.record)
    if not shifts.any() and not len(covariances):
        return []

    support, reach = _supports(tiling, sums)
    values = np.clip(term_values, -1, 1)
    known = ~np.isnan(values)
    weighted = (weights * np.nan_to_num(values) + abs(weights) * ~known).tocsr()
    both_ends = support[:, ends[:, 0]] * support[:, ends[:, 1]]
    spread = np.where(known, np.maximum(reach**2 - values**2, 0), 0)
    squares = support @ shifts**2 + both_ends @ covariances**2
    return [
        (weighted @ support) * shifts,
        weighted @ scipy.sparse.csr_array((both_ends @ covariances)[:, None]),
        weights * np.sqrt(spread * squares),
    ]


def _leftover(record: Record) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """δ for each of a record's qubits, each cut link's ends as columns, and its κ."""
    column = {qubit: place for place, qubit in enumerate(record.qubits)}
    cut = [link for link in record.links if not link.kept]
    ends = np.array([[column[qubit] for qubit in link.qubits] for link in cut], int)
    ends = ends.reshape(-1, 2)
    covariances, shifts = _parts(cut, ends, record.directed_coefficients)
    squares = np.bincount(ends.ravel(), shifts.ravel() ** 2, len(column))
    squares = np.maximum(squares, [record.scatter.get(qubit, 0.0) ** 2 for qubit in column])
    if not squares.any() and not covariances.any():
        return squares, ends[:0], covariances[:0]
    # Mitigation divides by a qubit's contrast. A dead qubit's terms are NaN in any case.
    gains = np.nan_to_num(np.sqrt(list(record.shot_overheads.values())), posinf=0)
    return gains * np.sqrt(squares), ends, 4 * covariances * gains[ends].prod(axis=1)


def _parts(
    links: list[Link], ends: np.ndarray, coefficients: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Each link's covariance and its two shifts.

    A version-1 file sizes one part of a link, and does not say which qubit is shifted. The paper's
    coefficients fill that gap, less the noise that their median shows. A coefficient c that acts on
    one of a qubit's two states shifts its ⟨Z⟩ by c / √2.
    """
    covariances, shifts = np.zeros(len(links)), np.zeros((len(links), 2))
    stored = np.array([link.shifts is not None for link in links], bool)
    if not stored.all():
        fitted = coefficients[coefficients > 0]
        noise = np.median(fitted) if len(fitted) > 2 * len(links) else 0.0
        shifts = np.sqrt(np.fmax(coefficients[ends, ends[:, ::-1]] ** 2 - noise**2, 0) / 2)
    for place, link in enumerate(links):
        if link.shifts is not None:
            covariances[place], shifts[place] = link.covariance, link.shifts
        elif link.kind == "covariance":
            covariances[place] = link.size
        else:
            larger = shifts[place] == shifts[place].max()
            shifts[place, larger] = np.maximum(shifts[place, larger], link.size)
    return covariances, shifts


def _supports(tiling: Tiling, sums: Sums) -> tuple[scipy.sparse.csc_array, np.ndarray]:
    """``[term, qubit]``, 1 where a term acts; and each term's 2^-k for its k projectors."""
    factors: dict[tuple[int, str], int] = {}
    used = [[factors.setdefault(factor, len(factors)) for factor in term] for term in sums.terms]
    acts_on = [[tiling.column[qubit] for qubit in tiling.letters((factor,))] for factor in factors]
    projectors = np.array([sum(one not in "IXYZ" for one in letters) for _, letters in factors])
    by_term = incidence(used, len(factors))
    support = by_term @ incidence(acts_on, len(tiling.qubits))
    return support.tocsc(), 0.5 ** (by_term @ projectors)
