"""From a calibration's bits to its record."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from itertools import compress

import numpy as np

from ..core.progress import track
from ..exceptions import Message, Remedy
from .crosstalk.links import physical_links
from .crosstalk.survey import Survey
from .options import check_named_qubits, cluster_columns
from .preparation_errors import Repeats, with_preparation_errors
from .record import Link, Origin, Record, as_model
from .tomography.basis import is_complete
from .tomography.fit import ClusterTally, coherent_qubits, fit_detector, tally_clusters

# More would not fit a warning of a few lines.
_LINKS_NAMED = 4
# Most real devices are a little overdispersed. From here on, error bars grow by over 70%.
_NOTABLE_DISPERSION = 3


def fit_record(
    survey: Survey, qubits: tuple[int, ...], origin: Origin, repeats: Repeats | None = None
) -> Record:
    """Choose the clusters by the survey, fit them, and take out preparation errors."""
    table, codes, options = survey.table, survey.codes, survey.options
    check_named_qubits(options, qubits)
    for column, qubit in enumerate(qubits):
        _check_complete(codes, (column,), (qubit,))
    if options.clusters is None:
        columns = _in_qubit_order(survey.clusters, qubits)
        suggested = _in_qubit_order(survey.suggested_clusters, qubits)
    else:
        columns = suggested = cluster_columns(options.clusters, qubits)
        for group, cluster in zip(columns, _physical(columns, qubits), strict=True):
            _check_complete(codes, group, cluster)
    clusters = _physical(columns, qubits)

    tallies = tally_clusters(table, codes, columns)
    supported = options.detector_fit == "supported"
    coherent = coherent_qubits(tallies) if supported else [None] * len(tallies)
    fits: Iterable = map(fit_detector, tallies, coherent)
    fits = track(fits, total=len(tallies), description="Fitting clusters", enabled=survey.progress)
    detectors, converged = zip(*fits, strict=True)
    model, uncertainties = as_model(clusters, detectors)
    record = Record(
        qubits=qubits,
        model=model,
        uncertainties=uncertainties,
        links=tuple(physical_links(survey.crosstalk.links, qubits, clusters)),
        suggested_clusters=_physical(suggested, qubits),
        directed_coefficients=survey.directed_coefficients,
        threshold=survey.threshold,
        shots=int(table.shots.sum()),
        warnings=(),
        origin=origin,
        scatter={qubits[column]: size for column, size in survey.scatter(columns).items()},
    )
    notes = [*link_warnings(record), *fit_warnings(record, tallies, converged)]
    if not all(fits.converged for fits in survey.pair_fits):
        notes.append("Some pair fits did not converge, so their coefficients are approximate.")
    record = replace(record, warnings=tuple(notes))
    return with_preparation_errors(record, options.preparation_errors, repeats)


def _in_qubit_order(
    clusters: list[tuple[int, ...]], qubits: Sequence[int]
) -> list[tuple[int, ...]]:
    ordered = [tuple(sorted(cluster, key=qubits.__getitem__)) for cluster in clusters]
    return sorted(ordered, key=lambda cluster: qubits[cluster[0]])


def _physical(
    clusters: list[tuple[int, ...]], qubits: Sequence[int]
) -> tuple[tuple[int, ...], ...]:
    return tuple(tuple(qubits[column] for column in cluster) for cluster in clusters)


def _check_complete(codes: np.ndarray, columns: tuple[int, ...], qubits: tuple[int, ...]) -> None:
    if not is_complete(codes[:, columns]):
        combined = ", in every combination" if len(qubits) > 1 else ""
        raise ValueError(
            f"The preparations are not informationally complete on qubits {list(qubits)}. Prepare "
            f"four independent states on each qubit, such as 0 a b c or 0 1 + r{combined}; or only "
            "0 and 1, for a classical model."
        )


def link_warnings(record: Record) -> Iterable[str]:
    """Which links are not mitigated, why, and how sure they are."""
    suggested = {qubit: cluster for cluster in record.suggested_clusters for qubit in cluster}
    unmeasured: list[Link] = []
    separated: list[Link] = []
    for link in record.links:
        if not link.kept:
            first, second = link.qubits
            (unmeasured if second in suggested[first] else separated).append(link)
    if unmeasured:
        yield (
            "The preparations are not informationally complete on the clusters that "
            f"{_name(unmeasured)} would form. {_verdict(unmeasured)} Run a second stage, or "
            "calibrate again, with clusters=calibration.suggested_clusters."
        )
    if separated:
        cause, remedy = _cause_of_cuts(record, separated)
        yield Message(cause, f" cut {_name(separated)}. {_verdict(separated)} ", remedy)


def _cause_of_cuts(record: Record, links: Sequence[Link]) -> tuple[str, str]:
    options = record.origin.options
    if options["clusters"] is not None:
        return "The given clusters", "Leave the clusters to be discovered."
    if options["clustering"] == "hierarchical":
        return "The dendrogram", "Try clustering='statistical'."
    cap = options["max_cluster_size"]
    cause = Message("The size cap (", Remedy.argument("max_cluster_size", cap), ")")
    size = {qubit: len(cluster) for cluster in record.model.clusters for qubit in cluster}
    if all(size[link.qubits[0]] + size[link.qubits[1]] > cap for link in links):
        return cause, "Raise the cap if that size matters for your results."
    return (
        Message(cause, ", or too little data for larger clusters,"),
        "Raise the cap or the shots if that size matters for your results.",
    )


def _verdict(links: Sequence[Link]) -> str:
    doubtful = sum(link.could_be_drift for link in links)
    fate = "not mitigated, and it widens the error bars of the terms that it touches."
    if not doubtful:
        return f"That crosstalk is real and {fate}"
    which = "it" if doubtful == len(links) else f"{doubtful} of them"
    return f"Drift during the calibration could explain {which}. The effect is {fate}"


def _name(links: Sequence[Link]) -> str:
    named = ", ".join(f"{link.qubits} (size {link.describe()})" for link in links[:_LINKS_NAMED])
    rest = len(links) - _LINKS_NAMED
    more = f" and {rest} smaller one{'s' * (rest > 1)}" * (rest > 0)
    return f"the link{'s' * (len(links) > 1)} {named}{more}"


def fit_warnings(
    record: Record, tallies: Sequence[ClusterTally], converged: Sequence[bool]
) -> Iterable[str]:
    """Dead qubits, unsteady clusters, and fits that did not converge."""
    clusters = record.model.clusters
    if dead := [qubit for qubit, overhead in record.shot_overheads.items() if overhead == np.inf]:
        yield (
            f"The readout shows nothing of qubits {dead} beyond the calibration's noise, so "
            "observables on them will be NaN. Avoid these qubits, or calibrate with more shots."
        )
    dispersed = (tally.dispersion > _NOTABLE_DISPERSION for tally in tallies)
    if unsteady := list(compress(clusters, dispersed)):
        yield (
            "Repeats of one preparation differ by more than shot noise on the clusters "
            f"{unsteady}, through drift or crosstalk from outside. The error bars are widened "
            "to match."
        )
    if unfinished := [c for c, done in zip(clusters, converged, strict=True) if not done]:
        yield f"The detector fit did not converge on the clusters {unfinished}. Use more shots."
