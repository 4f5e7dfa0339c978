r"""Linear estimates of very many two-cluster terms at once, as one Gram matrix.

Let :math:`x_a = D_a(s, o) / q_a(s)` be one shot's estimate of the factor a, where :math:`q_a` is
the share of the circuits that have the setting. If the settings of two clusters are independent
over the C circuits, as in an orthogonal array, then

.. math:: \hat O_{ab} = \frac{1}{C} \sum_c \frac{1}{N_c} \sum_{\text{shots in } c} x_a x_b

is unbiased. A last factor that is always 1 gives the one-cluster terms too. The variances are
those of `sums`.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import scipy

from ....core.local_operators import Term, is_natural, weight
from ....core.shots import ShotTable
from ....exceptions import MissingSettingError
from .cluster_view import Factor, Use, room_for_unmeasured
from .coverage import Coverage

# The Gram matrix of all factors pays once this many terms use it, and it is not mostly waste.
LEAST_PAIR_TERMS, _MOST_ENTRIES_PER_TERM = 200, 200
# Every circuit counts equally, which costs at most an eighth in variance up to this ratio of shots.
_MOST_UNEVEN = 2
_ENTRIES_PER_CHUNK = 2**21
# A matrix product is so many times faster, entry for entry, than multiplying rows pair by pair.
_SPEED_OF_PRODUCTS = 50
_PAIRS_PER_BLOCK = 64


class PairProducts:
    """Those of some terms that one Gram matrix serves. There are none where it would not pay.

    Attributes:
        values: The estimates that it takes over.
        ends: Each served term's two factors, by their places. Arrays of them are ``[2, term]``.
    """

    def __init__(self, coverage: Coverage, table: ShotTable, terms: Sequence[Term]) -> None:
        self._coverage, self._table = coverage, table
        self.values: dict[Term, float] = {}
        self.ends: dict[Term, tuple[int, int]] = {}
        self._moments: np.ndarray | None = None
        given, terms = terms, [term for term in terms if len(term) == 2]
        parts = sorted({part for term in terms for part in term})
        worthwhile = len(terms) >= max(LEAST_PAIR_TERMS, len(parts) ** 2 / _MOST_ENTRIES_PER_TERM)
        if not worthwhile or table.shots.max() > _MOST_UNEVEN * table.shots.min():
            return
        exact = {part: factor for part in parts if (factor := _exact_factor(coverage, (part,)))}
        self._entry = entry = {part: index for index, part in enumerate(exact)}
        self._factors = list(exact.values())
        self._scales = [_inverse_shares(factor) for factor in self._factors]
        ends = {t: (entry[t[0]], entry[t[1]]) for t in terms if t[0] in entry and t[1] in entry}
        if len(ends) < LEAST_PAIR_TERMS:
            return
        balanced = self._balanced()
        if len(served := [term for term in ends if balanced[ends[term]]]) >= LEAST_PAIR_TERMS:
            self.ends = {term: ends[term] for term in served}
            singles = [term for term in given if len(term) == 1 and term[0] in entry]
            self.ends |= {term: (entry[term[0]], len(entry)) for term in singles}
            gram = self._gram()
            # With even shots, a one-cluster term's own dual gives the same in double precision.
            kept = self.ends if np.ptp(table.shots) > 1 else served
            self.values = {term: gram[self.ends[term]] for term in kept}

    def narrow_variances(self, weights: Any, ends: np.ndarray) -> np.ndarray:
        """The shots' variance of each combination of one pair and its two factors; else NaN.

        ``weights`` is sparse ``[combination, term]``, and an end of -1 marks a term not served.
        """
        count, one = weights.shape[0], len(self._factors)
        rows = np.repeat(np.arange(count), np.diff(weights.indptr))
        left, right = ends[:, weights.indices]
        first, second = np.full((2, count), one)
        for chosen in (right == one, right < one):
            first[rows[chosen]], second[rows[chosen]] = left[chosen], right[chosen]
        is_pair = (left == first[rows]) & (right == second[rows]) & (left >= 0)
        slots = [is_pair, *(~is_pair & (left == e[rows]) & (right == one) for e in (first, second))]
        narrow = np.bincount(rows, ~np.any(slots, axis=0), count) == 0
        if narrow.sum() < LEAST_PAIR_TERMS:
            return np.full(count, np.nan)
        c, a, b = (np.bincount(rows, weights.data * slot, count) for slot in slots)
        pairs, *mixed = self._second_moments(mixed=bool((a[narrow] ** 2 + b[narrow] ** 2).any()))
        variances = c**2 * pairs[first, second]
        if mixed:
            with_pair, singles = mixed
            variances += 2 * c * (a * with_pair[first, second] + b * with_pair[second, first])
            variances += a**2 * singles[first, first] + b**2 * singles[second, second]
            variances += 2 * a * b * singles[first, second]
        return np.where(narrow, np.maximum(variances, 0), np.nan)

    def per_row(self, weights: Any, ends: np.ndarray) -> np.ndarray:
        """``[combination, row]``: what one shot of each of the table's rows adds."""
        size, weights = len(self._factors) + 1, weights.toarray().astype(np.float32)
        as_forms, found = len(weights) * size**2 <= _SPEED_OF_PRODUCTS * ends.shape[1], []
        for circuits, estimates, _, _ in self._chunks():
            sums = np.zeros((len(weights), len(circuits)), np.float32)
            if as_forms:
                for total, row in zip(sums, weights, strict=True):
                    form = np.zeros((size, size), np.float32)
                    form[tuple(ends)] = row
                    total += np.einsum("fr,fr->r", form @ estimates, estimates)
            else:
                for start in range(0, ends.shape[1], _PAIRS_PER_BLOCK):
                    some = slice(start, start + _PAIRS_PER_BLOCK)
                    sums += weights[:, some] @ (estimates[ends[0, some]] * estimates[ends[1, some]])
            found.append(sums / (self._table.num_circuits * self._table.shots[circuits]))
        return np.hstack(found)

    def natural_shots(self, ends: np.ndarray) -> np.ndarray:
        """``[term]``: as `TermDual.shots`."""
        natural = np.ones((len(self._factors) + 1, self._table.num_circuits))
        for row, (_, letters), factor in zip(natural, self._entry, self._factors, strict=False):
            row[:] = is_natural(letters, factor.view.settings)[factor.view.setting_of_circuit]
        shots = ((natural * self._table.shots) @ natural.T)[tuple(ends)]
        return np.where(shots > 0, shots, self._table.shots.sum())

    def allowances(self, ends: np.ndarray, values: np.ndarray) -> np.ndarray:
        """``[term]``: the variance for what the detector hides, and the data leave open."""
        hidden, unmeasured, weights = np.zeros((3, len(self._factors) + 1))
        for part, k in self._entry.items():
            hidden[k], weights[k] = self._coverage.hidden_share((part,)), weight(part[1])
            if self._coverage.tiling.record:
                unmeasured[k] = self._factors[k].unmeasured_variance
        rooms = room_for_unmeasured(values, weights[ends[::-1]])
        return (hidden[ends] + unmeasured[ends] * rooms).sum(axis=0)

    def uses(self, index: int, places: np.ndarray, ends: np.ndarray) -> list[Use]:
        """Each of a cluster's factors in the terms at these ``places``, sorted by ``ends[0]``."""
        self._second_moments(mixed=False)
        found = []
        for k in (k for (cluster, _), k in self._entry.items() if cluster == index):
            own = slice(*np.searchsorted(ends[0], [k, k + 1]))
            factor, multiplied = self._factors[k], self._frequencies[index].T[ends[1, own]]
            shaped = multiplied.reshape(-1, *factor.dual.shape) * self._scales[k][:, None]
            found.append(Use(factor, places[own], shaped))
        return found

    def _balanced(self) -> np.ndarray:
        """``bool[factor, factor]``: whether the product is unbiased.

        The bias is the covariance, over the circuits, of the operators that the factors measure.
        It vanishes for a random pair of states only if it does for all.
        """
        rng, means = np.random.default_rng(0), []
        for factor, scale in zip(self._factors, self._scales, strict=True):
            if factor.shots is not None:
                operators = factor.view.operators(factor.dual)
                scale = scale * (operators @ rng.standard_normal(operators.shape[1]))
            means.append(scale[factor.view.setting_of_circuit])
        centred = np.array(means) - np.mean(means, axis=1, keepdims=True)
        return np.abs(centred @ centred.T) < 1e-9 * self._table.num_circuits

    def _gram(self) -> np.ndarray:
        gram = np.zeros((len(self._factors) + 1,) * 2)
        for _, estimates, weights, _ in self._chunks():
            estimates *= np.sqrt(weights).astype(np.float32)
            gram += estimates @ estimates.T
        return gram

    def _second_moments(self, *, mixed: bool) -> np.ndarray:
        """The shots' Var(ab) and, if ``mixed``, Cov(ab, a) and Cov(a, b), as ``[kind, a, b]``.

        For a calibration, the same pass notes what each cluster's duals multiply, as ``[place in a
        dual, other factor]``.
        """
        if self._moments is not None and len(self._moments) > mixed:
            return self._moments
        count, shots = len(self._factors) + 1, self._table.shots
        raw, means = np.zeros((2, 3 if mixed else 1, count, count))
        frequencies: dict[int, Any] = defaultdict(float)
        # The variance of a circuit's mean is (mean square - squared mean) / (shots - 1).
        reliance = 1 / len(shots) / np.maximum(shots - 1, 1)
        sums, open_circuit = np.zeros((count, count), np.float32), 0
        for circuits, estimates, weights, slots in self._chunks():
            squared = estimates**2 * np.sqrt(weights * reliance[circuits]).astype(np.float32)
            raw[0] += squared @ squared.T
            if mixed:
                plain = estimates * np.sqrt(weights * reliance[circuits]).astype(np.float32)
                raw[1:] += [squared @ plain.T, plain @ plain.T]
            by_row = np.ascontiguousarray(estimates.T)
            for index in slots if self._coverage.tiling.record else ():
                view = self._coverage.view(index)
                scatter = (weights.astype(np.float32), slots[index], np.arange(len(weights) + 1))
                shape = len(view.settings) * view.response.size, len(weights)
                by_place = scipy.sparse.csc_array(scatter, shape) @ by_row
                frequencies[index] += by_place.astype(float)
            by_row *= np.sqrt(weights * len(shots)).astype(np.float32)[:, None]
            starts = np.flatnonzero(np.diff(circuits, prepend=-1))
            for circuit, rows in zip(circuits[starts], np.split(by_row, starts[1:]), strict=True):
                if circuit != open_circuit:
                    means += _mean_products(sums, mixed) * np.float32(reliance[open_circuit])
                    sums[:], open_circuit = 0, circuit
                if shots[circuit] > 1:
                    sums += rows.T @ rows
        means += _mean_products(sums, mixed) * reliance[open_circuit]
        self._moments, self._frequencies = raw - means / len(shots), dict(frequencies)
        return self._moments

    def _chunks(self) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray, dict]]:
        """Some rows' circuits, estimates ``[factor, row]``, weights, and places in the duals."""
        table, scaled = self._table, defaultdict(list)
        for (index, _), k in self._entry.items():
            scaled[index].append((self._factors[k].dual * self._scales[k][:, None]).ravel())
        lookups = {index: np.array(duals, np.float32) for index, duals in scaled.items()}
        step = max(_ENTRIES_PER_CHUNK // len(self._factors), 2048)
        for start in range(0, table.packed.shape[1], step):
            rows = np.arange(start, min(start + step, table.packed.shape[1]))
            circuits = np.searchsorted(table.offsets, rows, side="right") - 1
            weights = 1 / (table.num_circuits * table.shots[circuits].astype(float))
            if table.weights is not None:
                weights *= table.weights[rows]
            estimates, slots = np.empty((len(self._factors) + 1, len(rows)), np.float32), {}
            estimates[-1] = 1
            blocks = np.split(estimates, np.cumsum([*map(len, lookups.values())]))
            for (index, lookup), block in zip(lookups.items(), blocks, strict=False):
                view, columns = self._coverage.view(index), self._coverage.columns(index)
                slots[index] = view.setting_of_circuit[circuits] * view.response.size
                slots[index] += table.outcomes(columns, slice(start, start + step))
                lookup.take(slots[index], axis=1, out=block, mode="clip")
            yield circuits, estimates, weights, slots


def _mean_products(means: np.ndarray, mixed: bool) -> np.ndarray:
    """What `PairProducts._second_moments` subtracts, from one circuit's means of all ab."""
    singles = means[:, -1:]
    return np.array([means**2, means * singles, singles * singles.T]) if mixed else means**2


def _exact_factor(coverage: Coverage, term: Term) -> Factor | None:
    try:
        dual = coverage.dual(term)
    except MissingSettingError:
        return None
    return dual.factors[0] if dual.tail < 1e-7 else None


def _inverse_shares(factor: Factor) -> np.ndarray:
    """``[setting]``: one over the share of the circuits that its dual is averaged over."""
    circuits = np.bincount(factor.view.setting_of_circuit)
    if factor.shots is not None:
        return circuits.sum() / circuits
    natural = factor.dual.any(axis=1)
    return natural * circuits.sum() / circuits[natural].sum()
