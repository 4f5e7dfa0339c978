"""The scale factors of Z strings within clusters: as measured, and refined by the calibration."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np

from .drift import Changes, posterior_changes
from .filters import LEAST_SCALE
from .references import References

# A share above 1 comes from dividing by the qubits' warmth, and is never large.
_MOST_SHARE = 2


class ClusterScales:
    """Those of the ``wanted`` pairs of a cluster and a mask, and of each calibrated qubit's Z.

    Attributes:
        place_of: Each pair's place in the arrays.
        combinations: The filters, divided by their value on the state that the qubits start in.
        measured: Their means over the reference circuits.
        refined: The posterior means; see `drift`.
        kept_noise: The standard deviation of each refined value, over that of the measured one.
        common: The relative standard deviation that all refined values share.
        diagnostics: How far the device has moved from the calibration; see `Estimates`.
    """

    def __init__(self, references: References, wanted: Iterable[tuple[int, int]]) -> None:
        filters = references.filters
        singles = [
            (index, 1 << position)
            for index, cluster in enumerate(filters.tiling.clusters)
            if filters.predicts and all(qubit in references.column for qubit in cluster)
            for position in range(len(cluster))
        ]
        keys = list(dict.fromkeys([*singles, *wanted]))
        self.place_of = {key: place for place, key in enumerate(keys)}
        self.combinations = [
            (
                index,
                (np.arange(filters.clusters[index].size) == mask) / filters.clusters[index].warmth,
            )
            for index, mask in keys
        ]
        lookup = references.lookup(self.combinations)
        self.measured = references.means(lookup, [(place,) for place in range(len(keys))])
        means = self.measured.values
        noise = self.measured.noise + self.measured.survivors + references.resolution

        self.diagnostics: dict[str, float] = {}
        changes, predicted = Changes(means - 1, noise, np.zeros(len(keys))), np.ones(len(keys))
        if filters.predicts:
            predicted = np.array([filters.clusters[k].scales[mask] for k, mask in keys])
            predicted = predicted.clip(LEAST_SCALE)
            known = np.array([filters.scale_variance(*key) for key in keys])
            # Weighting by the sample variance would favour lucky runs, which have few errors.
            tested = self._noise_at(references, predicted)
            is_single = np.arange(len(keys)) < len(singles)
            changes = posterior_changes(
                means / predicted - 1,
                tested / predicted**2,
                predicted,
                known / predicted**2,
                is_single,
            )
            qubits = [filters.tiling.clusters[k][mask.bit_length() - 1] for k, mask in singles]
            shifts, variances = (means - predicted)[is_single], (tested + known)[is_single]
            self.diagnostics = _drift_report(qubits, shifts, variances)
        self.refined = np.where(means == 0, 1, predicted * (1 + changes.means))
        kept = changes.variances * predicted**2 / noise
        if filters.predicts:
            kept *= self._noise_at(references, self.refined) / tested
        self.kept_noise = np.sqrt(kept)
        self.common = changes.shared / (1 + changes.means).clip(LEAST_SCALE)

    def _noise_at(self, references: References, scales: np.ndarray) -> np.ndarray:
        """The measured values' variances if these were the true ones. They go as 1 - c²."""
        floor, worth = references.resolution, references.shots.worth
        observed = (1 - self.measured.values**2).clip(0) / worth
        # Stratifying by frame removes a part of the variance, which the sample shows.
        share = ((self.measured.noise + floor) / (observed + floor)).clip(max=_MOST_SHARE)
        return share * (1 - scales**2).clip(0) / worth + self.measured.survivors + floor


def _drift_report(qubits: list[int], shifts: np.ndarray, variances: np.ndarray) -> dict[str, float]:
    """From each qubit's shift in scale factor, which is twice that in its mean flip rate."""
    width = 2 / (9 * len(qubits))
    # Wilson and Hilferty's cube root makes χ² nearly normal.
    sigmas = (np.mean(shifts**2 / variances) ** (1 / 3) - 1 + width) / np.sqrt(width)
    return {
        "drift": float(np.sqrt(max(np.mean(shifts**2 - variances), 0)) / 2),
        "drift_significance": float(max(sigmas, 0)),
        "most_drifted_qubit": qubits[np.abs(shifts).argmax()],
    }
