"""Linear estimates of very many two-cluster terms at once, as one Gram matrix.

If the settings of two clusters are independent over the circuits, as in an orthogonal array, the
mean product of two factors' per-shot estimates is an unbiased estimate of their product.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence

import numpy as np
import scipy

from ....core.shots import ShotTable
from .cluster_view import ClusterView
from .factor import Factor

_ENTRIES_PER_CHUNK = 2**21


class PairProducts:
    """All products of two factors. Every circuit counts equally.

    Args:
        table: The shots.
        factors: Exact duals of one cluster each, those of a cluster side by side.
        columns: Each cluster's columns in the table.
    """

    def __init__(
        self,
        table: ShotTable,
        factors: Sequence[Factor],
        columns: Mapping[ClusterView, Sequence[int]],
    ) -> None:
        self.table, self.factors, self.columns = table, factors, columns
        self._scales = [_inverse_shares(factor) for factor in factors]
        self._members: dict[ClusterView, list[int]] = {}
        for index, factor in enumerate(factors):
            self._members.setdefault(factor.view, []).append(index)
        self._lookup = {
            view: np.array(
                [(factors[k].dual * self._scales[k][:, None]).ravel() for k in own], np.float32
            )
            for view, own in self._members.items()
        }

    def balanced(self) -> np.ndarray:
        """``bool[factor, factor]``: whether the product is unbiased.

        The bias is the covariance, over the circuits, of the operators that the factors measure.
        It vanishes for a random pair of states only if it does for all.
        """
        rng, means = np.random.default_rng(0), []
        for factor, scale in zip(self.factors, self._scales, strict=True):
            view = factor.view
            if factor.shots is not None:
                scale = scale * (
                    view.operators(factor.dual) @ rng.standard_normal(view.response.size**2)
                )
            means.append(scale[view.setting_of_circuit])
        centred = np.array(means) - np.mean(means, axis=1, keepdims=True)
        return np.abs(centred @ centred.T) < 1e-9 * self.table.num_circuits

    def values(self) -> np.ndarray:
        """``[factor, factor]``."""
        gram = np.zeros((len(self.factors),) * 2)
        for _, estimates, weights, _ in self._chunks():
            estimates *= np.sqrt(weights).astype(np.float32)
            gram += estimates @ estimates.T
        return gram

    def variances(self) -> tuple[np.ndarray, np.ndarray]:
        """``[factor, factor]``: from the shots, and from the first factor's calibration."""
        count, shots = len(self.factors), self.table.shots
        squares, means = np.zeros((count, count)), np.zeros((count, count))
        frequencies = {
            view: np.zeros((lookup.shape[1], count))
            for view, lookup in self._lookup.items()
            if view.response.uncertainty is not None
        }
        # The variance of a circuit's mean is (mean square - squared mean) / (shots - 1).
        reliance = self.table.num_circuits**-1 / np.maximum(shots - 1, 1)
        sums, open_circuit = np.zeros((count, count), np.float32), 0
        for circuits, estimates, weights, slots in self._chunks():
            squared = estimates**2 * np.sqrt(weights * reliance[circuits]).astype(np.float32)
            squares += squared @ squared.T
            by_row = np.ascontiguousarray(estimates.T)
            for view, own in frequencies.items():
                scatter = (weights.astype(np.float32), slots[view], np.arange(len(weights) + 1))
                own += scipy.sparse.csc_array(scatter, (len(own), len(weights))) @ by_row
            by_row *= np.sqrt(weights * self.table.num_circuits).astype(np.float32)[:, None]
            starts = np.flatnonzero(np.diff(circuits, prepend=-1))
            for circuit, rows in zip(circuits[starts], np.split(by_row, starts[1:]), strict=True):
                if circuit != open_circuit:
                    means += sums**2 * np.float32(reliance[open_circuit])
                    sums[:], open_circuit = 0, circuit
                if shots[circuit] > 1:
                    sums += rows.T @ rows
        means += sums**2 * reliance[open_circuit]
        shot_variances = np.maximum(squares - means / self.table.num_circuits, 0)
        return shot_variances, self._calibration_variances(frequencies)

    def _calibration_variances(self, frequencies: dict[ClusterView, np.ndarray]) -> np.ndarray:
        variances = np.zeros((len(self.factors),) * 2)
        for view, sums in frequencies.items():
            assert view.response.uncertainty is not None
            shaped = sums.T.reshape(len(self.factors), len(view.settings), -1)
            for index in self._members[view]:
                gradients = self.factors[index].gradients(shaped * self._scales[index][:, None])
                variances[index] = view.response.uncertainty.variance(gradients)
        return variances

    def _chunks(self) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray, dict]]:
        """Some rows' circuits, estimates ``[factor, row]``, weights, and places in the duals."""
        table = self.table
        step = max(_ENTRIES_PER_CHUNK // len(self.factors), 2048)
        for start in range(0, table.packed.shape[1], step):
            rows = np.arange(start, min(start + step, table.packed.shape[1]))
            circuits = np.searchsorted(table.offsets, rows, side="right") - 1
            weights = 1 / (table.num_circuits * table.shots[circuits].astype(float))
            if table.weights is not None:
                weights *= table.weights[rows]
            estimates, slots = np.empty((len(self.factors), len(rows)), np.float32), {}
            for view, own in self._members.items():
                slots[view] = view.setting_of_circuit[circuits] * view.response.size
                slots[view] += table.outcomes(self.columns[view], slice(start, start + step))
                block = estimates[own[0] : own[-1] + 1]
                self._lookup[view].take(slots[view], axis=1, out=block, mode="clip")
            yield circuits, estimates, weights, slots


def _inverse_shares(factor: Factor) -> np.ndarray:
    """``[setting]``: one over the share of the circuits that its dual is averaged over."""
    circuits = np.bincount(factor.view.setting_of_circuit)
    if factor.shots is not None:
        return circuits.sum() / circuits
    natural = factor.dual.any(axis=1)
    return natural * circuits.sum() / circuits[natural].sum()
