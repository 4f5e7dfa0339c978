r"""Values of the symmetrized method.

A string's value is :math:`v = m / c`: its mean m over the frames of a basis, over its scale factor
c. The bases that measure it count by their shots or, after a pilot, as `Splitting` weights them.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ....core.pauli import BASIS_LETTERS, FLIP, is_reference, plain_basis
from ....core.progress import track
from ....core.rows import distinct_rows
from ....core.sparse import incidence, sparse
from ....exceptions import MissingSettingError
from ...data import Measurements
from .errors import Framed, Independent, Source, SourcedEstimation
from .pilot import Guess, Splitting
from .projectors import project
from .references import References
from .shots import FramedShots, Product, Tabulated
from .strings import Strings

# With fewer misread shots than this to expect, their sample variance is unreliable.
_FEW_MISREADS = 10


class Basis(NamedTuple):
    """The shots of one basis, its plain codes on the tiling's columns, and their references."""

    framed: Framed
    codes: np.ndarray
    references: References


def bases_of(data: Measurements, references: References) -> list[Basis]:
    """Those of the user's circuits."""
    circuits, filters = np.flatnonzero(~is_reference(data.codes)), references.filters
    plain = plain_basis(data.codes[circuits])
    first, basis_of = distinct_rows(plain)
    column = {qubit: place for place, qubit in enumerate(data.qubits)}
    columns = [column.get(qubit, -1) for qubit in filters.tiling.qubits]
    groups = np.split(
        circuits[basis_of.argsort(kind="stable")], np.bincount(basis_of).cumsum()[:-1]
    )
    return [
        Basis(
            Framed(FramedShots(data.table, data.codes, own), filters, data.qubits),
            np.append(plain[row].astype(int), -1)[columns],
            references,
        )
        for own, row in zip(groups, first, strict=False)
    ]


def estimate(
    strings: Strings, bases: Sequence[Basis], guess: Guess | None, progress: bool
) -> SourcedEstimation:
    """The observables. A basis counts for the strings that its references can see."""
    codes = np.array([basis.codes for basis in bases]).reshape(
        len(bases), len(strings.tiling.qubits)
    )
    measures = strings.measures(codes)
    if not (counts := measures.sum(axis=0)).all():
        raise MissingSettingError(_explain_lack(strings, int(counts.argmin())))
    scales = {basis.references: basis.references.scales(strings) for basis in bases}
    factors = {references: own.values[strings.product_of] for references, own in scales.items()}
    seen = {references: ~np.isnan(c) | strings.is_projector for references, c in factors.items()}
    measured_in = np.split(measures.indices, measures.indptr[1:-1])
    measured_in = [m[seen[b.references][m]] for m, b in zip(measured_in, bases, strict=True)]
    worths = np.array([basis.framed.shots.worth for basis in bases])
    worth, columns = worths @ incidence(measured_in, len(counts)), strings.coefficients.tocsc()
    known = worth > 0
    split = None
    if guess is not None and all(map(np.all, seen.values())):
        split = Splitting(guess, codes, worths).weights(worths)

    sources: list[Source] = []
    values, noise, least = np.zeros((3, len(known)))
    shifts = np.zeros(columns.shape[0])
    by_scale: dict[References, list[tuple]] = {references: [] for references in scales}
    for index in track(
        range(len(bases)), total=len(bases), description="Estimating", enabled=progress
    ):
        (framed, _, references), entries = bases[index], slice(*measures.indptr[index : index + 2])
        measured = measured_in[index]
        products = [strings.products[place] for place in strings.product_of[measured]]
        is_pauli = ~strings.is_projector[measured]
        weights = (
            worths[index]
            / (worth * np.where(strings.is_projector, 1, factors[references]))[measured]
        )
        for place in np.flatnonzero(~is_pauli):
            string = measured[place]
            slopes = columns[:, [string]] * weights[place]
            products[place] = _projected(strings, string, bases[index], slopes, sources)
            known[string] &= isinstance(products[place], Tabulated)
        if not len(measured):
            continue
        slopes = columns[:, measured] * weights
        plain = slopes
        if split is not None:
            slopes = split[:, entries] / factors[references][measured]
        source = Source.of(framed, products, slopes)
        found, parts = framed.means_and_parts(products, source.slopes, strings.factors)
        sources.append(source._replace(parts=parts))
        values[measured] += weights * found.means
        noise[measured] += weights**2 * found.variances
        unseen = scales[references].shot_variances[strings.product_of[measured]] * is_pauli
        least[measured] += weights**2 * np.nan_to_num(unseen) / worths[index]
        if split is not None:
            shifts += slopes @ found.means - plain @ found.means
        own = source.slopes
        by_scale[references].append(
            (
                -own.data * (found.means * is_pauli)[own.indices],
                source.rows.repeat(np.diff(own.indptr)),
                strings.product_of[measured[own.indices]],
            )
        )
    for references, entries_of_bases in by_scale.items():
        if entries_of_bases:
            sizes, rows, places = map(np.concatenate, zip(*entries_of_bases, strict=True))
            slopes = sparse(sizes, rows, places, (columns.shape[0], len(strings.products)))
            sources += scales[references].sources(slopes)
    # Few shots may all agree. Their variance is then at least the readout's, and that of one shot
    # more of each sign. Among many misread shots, a shortfall is only the estimates' noise.
    scale = np.nan_to_num(factors[bases[-1].references], nan=1)
    misread, shots = least * (worth * scale) ** 2 / 4, worth.clip(1)
    least = np.maximum(
        least, ~strings.is_projector * (1 - (shots / (shots + 2)) ** 2) / shots / scale**2
    )
    lacking = np.sqrt((least - noise).clip(0) / (1 + (misread / _FEW_MISREADS) ** 2))
    sources.append(Source.of(Independent(), range(len(known)), strings.coefficients * lacking))
    totals = strings.coefficients @ np.where(known, values, np.nan) + strings.constants
    result = SourcedEstimation(totals + shifts, sources, scales[bases[-1].references].diagnostics)
    result.unseen_term = strings.tiling.describe(strings.terms[known.argmin()])
    return result


def _projected(
    strings: Strings, string: int, basis: Basis, slopes: Any, sources: list[Source]
) -> Product:
    """A projector's quantity in a basis. Its other errors are added to the sources."""
    product, letters = strings.products[strings.product_of[string]], strings.terms[string]
    found = project(strings.tiling.letters(letters), basis.framed, basis.references)
    if found is None:
        return product
    of_shots, of_references = Tabulated(product), Tabulated(product)
    of_shots.values, of_references.values = found.of_shots, found.of_references
    sources.append(Source.of(basis.references, [of_references], slopes))
    sources.append(Source.of(Independent(fixed=True), [0], slopes * found.second_order))
    # A string that no shot came near is known to about one shot, and not exactly.
    sources.append(Source.of(Independent(), [0], slopes / basis.framed.shots.worth))
    return of_shots


def _explain_lack(strings: Strings, string: int) -> str:
    tiling = strings.tiling
    needs = sorted((tiling.qubits[k // FLIP], k % FLIP) for k in strings.letters[[string]].indices)
    label = "".join(BASIS_LETTERS[basis] for _, basis in reversed(needs))
    return (
        f"The data lack a setting that {tiling.describe(strings.terms[string])} needs: the basis "
        f"{label} on qubits {[qubit for qubit, _ in needs]}, the first of them rightmost. Measure "
        "the bases of Mitigator.plan for these observables."
    )
