"""The options of a calibration."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, fields
from numbers import Integral, Real
from typing import Any

from ..arguments import check_choice, check_clusters, check_count
from ..limits import MAX_CLUSTER_SIZE

_CHOICES = {
    "clustering": ("statistical", "hierarchical"),
    "linkage": ("complete", "average", "single"),
    "detector_fit": ("supported", "likelihood"),
    "pair_fit": ("auto", "likelihood", "linear"),
    "design": ("hash", "covering"),
}
DESIGN_OPTIONS = ("design", "strength", "stages")
# These change nothing that is measured, so a resumed run may choose them anew.
FITTING_OPTIONS = ("detector_fit", "pair_fit", "n_jobs")


@dataclass(frozen=True, kw_only=True)
class CalibrationOptions:
    """The keyword options of `calibrate`. All but the last three apply to any analysis.

    Attributes:
        max_cluster_size: The most qubits in a discovered cluster, up to 5.
        clusters: Known clusters, in physical qubits, to use instead. Other qubits stand alone.
        clustering: ``"statistical"`` joins the qubits whose crosstalk is significant.
            ``"hierarchical"`` is the paper's method, on the correlation coefficients.
        linkage: For hierarchical clustering: ``"complete"``, ``"average"`` or ``"single"``.
        threshold: For hierarchical clustering: the largest distance ``d² = 1 - c`` that is joined.
            The default is ``1 - 1 / sqrt(shots per circuit)``.
        detector_fit: ``"supported"`` keeps the coherent terms that the data support.
            ``"likelihood"`` is the paper's plain maximum-likelihood fit.
        pair_fit: How the pair POVMs behind the coefficients are fitted: ``"likelihood"``,
            ``"linear"`` (least squares), or ``"auto"``, which is likelihood up to 200 qubits.
        n_jobs: The number of joblib workers for the pair fits. ``None`` follows joblib's context.
        design: The first stage's circuits: a ``"hash"`` family or a ``"covering"`` array.
        strength: The first stage is informationally complete on every set of this many qubits.
        stages: With 1, all shots go to the first stage, whose strength must then reach
            ``max_cluster_size``.
    """

    max_cluster_size: int = 4
    clusters: tuple[tuple[int, ...], ...] | None = None
    clustering: str = "statistical"
    linkage: str = "complete"
    threshold: float | None = None
    detector_fit: str = "supported"
    pair_fit: str = "auto"
    n_jobs: int | None = None
    design: str = "hash"
    strength: int = 2
    stages: int = 2

    def __post_init__(self) -> None:
        for name, choices in _CHOICES.items():
            check_choice(getattr(self, name), name, choices)
        for name, most in (("max_cluster_size", MAX_CLUSTER_SIZE), ("strength", 4), ("stages", 2)):
            object.__setattr__(self, name, check_count(getattr(self, name), name, most=most))
        if self.strength < 2:
            raise ValueError("strength must be 2, 3 or 4: crosstalk shows only in pairs.")
        if self.n_jobs is not None and (not isinstance(self.n_jobs, Integral) or not self.n_jobs):
            raise ValueError(f"n_jobs must be a number of workers or -1, not {self.n_jobs!r}.")
        if self.threshold is not None:
            if not isinstance(self.threshold, Real) or not 0 <= self.threshold <= 1:
                raise ValueError(f"threshold must lie from 0 to 1, not {self.threshold!r}.")
            object.__setattr__(self, "threshold", float(self.threshold))
        tuned = self.threshold is not None or self.linkage != "complete"
        if tuned and self.clustering != "hierarchical":
            raise ValueError("linkage and threshold apply only with clustering='hierarchical'.")
        if self.clusters is not None:
            object.__setattr__(self, "clusters", check_clusters(self.clusters))
            if max(map(len, self.clusters)) > MAX_CLUSTER_SIZE:
                raise ValueError(
                    f"A given cluster is past the limit of {MAX_CLUSTER_SIZE} qubits. Split it."
                )


def parse_options(options: dict[str, Any], *, measuring: bool) -> CalibrationOptions:
    """Check keyword options. Those of the design apply only where circuits are still to run."""
    known = [field.name for field in fields(CalibrationOptions)]
    known = [name for name in known if measuring or name not in DESIGN_OPTIONS]
    if unknown := sorted(set(options) - set(known)):
        raise TypeError(f"Unknown option {unknown[0]!r}. The options are {', '.join(known)}.")
    return CalibrationOptions(**options)


def cluster_columns(
    clusters: Iterable[Iterable[int]], qubits: tuple[int, ...]
) -> list[tuple[int, ...]]:
    """Given clusters as places in ``qubits``, with every other qubit on its own."""
    place = {qubit: column for column, qubit in enumerate(qubits)}
    clusters = check_clusters(clusters)
    named = {qubit for cluster in clusters for qubit in cluster}
    if outside := sorted(named - set(place)):
        raise ValueError(f"The clusters name qubits {outside}, which are not in qubits. Add them.")
    alone = [(qubit,) for qubit in qubits if qubit not in named]
    return sorted(tuple(place[qubit] for qubit in cluster) for cluster in (*clusters, *alone))


def options_without(options: CalibrationOptions, names: Iterable[str]) -> dict[str, Any]:
    """All other options, by name."""
    return {name: value for name, value in vars(options).items() if name not in names}
