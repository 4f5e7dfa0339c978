r"""The exact dual of a statistic, for a sum of products and for a function of few bits.

The *dual* :math:`\tilde f(y) = \sum_x f(x) A^{-1}(x|y)` has, over the shots as read, the mean that
f has over the true ones. Where references sample the errors e of twirled bits, no model is needed:
the Z string s is divided by its scale factor :math:`\lambda_s = \langle (-1)^{s \cdot e} \rangle`.
"""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, field

import numpy as np

from ....core.pauli import kron_rows, num_qubits, walsh
from ..channel import Channel, Group, applied, row_blocks
from .statistic import LETTERS, Function, Term

# Dividing by a noisier scale factor than this has heavy tails, so the groups' product stands in.
_RESOLVED_SIGMAS = 4
# Derivatives only size the calibration's error, for which every so-manieth shot is enough.
_GRADIENT_STRIDE, _LEAST_GRADIENT_SHOTS = 16, 8192
_BITS_IN_A_PASS = 5


@dataclass(frozen=True, eq=False)
class Dual:
    """An estimate, as a mean over shots, and how it follows its other inputs to first order.

    Attributes:
        shots: ``[shot]``, whose mean is the estimate.
        step: How far from the others one more shot would lie, if it differed at all.
        references: ``[reference shot]``, whose mean's noise is that from the references.
        gradients: For each group, the derivative by its ``A⁻¹[true outcome, outcome]``.
        variance: What to add to the references' variance, if they were applied by sampling.
        slopes: By further independent errors of size 1.
    """

    shots: np.ndarray
    step: float
    references: np.ndarray
    gradients: dict[Group, np.ndarray] = field(default_factory=dict)
    variance: float = 0.0
    slopes: np.ndarray | float = 0.0


def dual_of_terms(terms: Sequence[Term], raw: np.ndarray, channel: Channel) -> Dual:
    """Of a sum of products, in which only Z acts on bits that have references."""
    factors, products = _factorised(terms, channel)
    duals = [(g, values if g.is_referenced else values @ g.inverse) for g, values in factors]
    coefficients, errors = np.array([term[0] for term in terms]), channel.references
    signs = [(g, values if g.is_referenced else np.ones(len(values))) for g, values in factors]
    scales = np.ones(len(terms))
    if len(errors):
        own = np.array([values @ group.matrix[:, 0] for group, values in signs])
        modelled = np.array([own[product].prod() for product in products])
        scales = _scales(_sums(signs, products, scales, errors)[1], modelled, len(errors))
    coefficients = coefficients / scales
    shots, means = _sums(duals, products, coefficients, raw)
    references = _sums(signs, products, -coefficients * means / scales, errors)[0]
    sizes = np.array([np.abs(values).max() for _, values in duals])
    ranges = [sizes[on].prod() * (1 + ("Z" in t[1])) for t, on in zip(terms, products, strict=True)]
    step = np.max(np.abs(coefficients) * ranges, initial=0, where=[bool(t[1]) for t in terms])
    gradients: dict[Group, np.ndarray] = {}
    if not all(group.is_referenced for group, _ in factors):
        stride = np.clip(len(raw) // _LEAST_GRADIENT_SHOTS, 1, _GRADIENT_STRIDE)
        slopes = _slopes(duals, products, coefficients, np.asfortranarray(raw[::stride]))
        for (group, values), slope in zip(factors, slopes, strict=True):
            gradients[group] = gradients.get(group, 0) + np.outer(values, slope)
    return Dual(shots, float(step), references, gradients)


def _factorised(
    terms: Sequence[Term], channel: Channel
) -> tuple[list[tuple[Group, np.ndarray]], list[list[int]]]:
    """The distinct factors, each a function of one group's outcome, and those of each term."""
    numbers: dict[tuple, int] = {}
    products, owners = [], channel.group_of.tolist()
    for _, letters, columns in terms:
        parts: dict[int, tuple] = {}
        for letter, column in zip(letters, columns, strict=True):
            parts[owners[column]] = (*parts.get(owners[column], ()), (letter, column))
        products.append([numbers.setdefault(part, len(numbers)) for part in parts.values()])
    factors = []
    for part in numbers:
        group = channel.groups[owners[part[0][1]]]
        values = [LETTERS[letter][group.bits[:, group.columns.index(k)]] for letter, k in part]
        factors.append((group, np.prod(values, axis=0)))
    return factors, products


def _sums(
    factors: Sequence[tuple[Group, np.ndarray]],
    products: Sequence[Sequence[int]],
    coefficients: np.ndarray,
    bits: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Each row's sum of the products times their coefficients, and each product's mean."""
    sums, means = np.zeros(len(bits)), np.zeros(len(products))
    # Signs are exact in single precision, and twice as fast.
    kind = "f4" if all((np.abs(table) == 1).all() for _, table in factors) else "f8"
    # Small blocks stay in the processor's cache.
    for rows in row_blocks(len(bits), max(2 * len(factors), 256)):
        read = {group: group.outcomes(bits[rows]).astype(np.intp) for group in dict(factors)}
        values = [table.astype(kind).take(read[group]) for group, table in factors]
        ones, total = np.ones(len(sums[rows]), kind), sums[rows]
        for index, product in enumerate(products):
            term = values[product[0]] if product else ones
            for factor in product[1:]:
                term = term * values[factor]
            means[index] += float(term @ ones) / len(bits)
            total += coefficients[index] * term
    return sums, means


def _slopes(
    factors: Sequence[tuple[Group, np.ndarray]],
    products: Sequence[Sequence[int]],
    coefficients: np.ndarray,
    bits: np.ndarray,
) -> list[np.ndarray]:
    """The derivative of the mean of `_sums` by each entry of each factor."""
    slopes = [np.zeros(len(table)) for _, table in factors]
    for rows in row_blocks(len(bits), 4 * len(factors)):
        outcomes = [group.outcomes(bits[rows]) for group, _ in factors]
        values = [table.take(read) for (_, table), read in zip(factors, outcomes, strict=True)]
        others = np.zeros((len(factors), len(outcomes[0])))
        for coefficient, product in zip(coefficients, products, strict=True):
            before, after = [coefficient / len(bits)], 1.0
            for factor in product[:-1]:
                before.append(before[-1] * values[factor])
            for factor in reversed(product):
                others[factor] += before.pop() * after
                after = after * values[factor]
        for slope, read, weights in zip(slopes, outcomes, others, strict=True):
            slope += np.bincount(read, weights, len(slope))
    return slopes


def tabulated(function: Function, groups: Sequence[Group], others: np.ndarray) -> np.ndarray:
    """A function at all outcomes of some groups, with one axis each. ``others`` fills the rest."""
    sizes = [len(group.matrix) for group in groups]
    table = np.empty(int(np.prod(sizes)))
    for rows in row_blocks(len(table), 8 * len(others)):
        strings = np.arange(*rows.indices(len(table)))
        bits = np.repeat(others[:, None], len(strings), axis=1).T
        for group in reversed(groups):
            group.write(bits, (strings & len(group.matrix) - 1).astype(np.uint8))
            strings >>= len(group.columns)
        table[rows] = function(bits)
    return table.reshape(sizes)


def sensitivity(table: np.ndarray, groups: Sequence[Group]) -> tuple[Collection[int], float]:
    """The columns that a table depends on, and the root mean square of its changes by one flip."""
    columns = [column for group in reversed(groups) for column in group.columns]
    support, squares, count = [], 0.0, 0
    for place, column in enumerate(columns):
        halves = table.reshape(-1, 2, 2**place)
        changes = (halves[:, 1] - halves[:, 0]).ravel()
        if changed := int(np.count_nonzero(changes != 0)):
            support.append(column)
            squares, count = squares + changes @ changes, count + changed
    return support, float(np.sqrt(squares / max(count, 1)))


def dual_of_table(
    table: np.ndarray, step: float, groups: Sequence[Group], raw: np.ndarray, errors: np.ndarray
) -> Dual:
    """Of a `tabulated` function. ``errors`` are the references'."""
    read = np.ravel_multi_index([group.outcomes(raw) for group in groups], table.shape)
    seen = np.bincount(read, minlength=table.size) / len(raw)
    inverses = [np.eye(len(g.matrix)) if g.is_referenced else g.inverse.T for g in groups]
    dual, references = applied(inverses, table), np.zeros(len(errors))
    if any(group.is_referenced for group in groups):
        misread = np.ravel_multi_index([group.outcomes(errors) for group in groups], table.shape)
        sampled = walsh_transform(np.bincount(misread, minlength=table.size) / len(errors))
        own = [g.matrix[:, 0] if g.is_referenced else np.eye(len(g.matrix))[0] for g in groups]
        scales = _scales(sampled, walsh_transform(kron_rows(own[::-1])), len(errors))
        spectrum = walsh_transform(dual) / (scales * table.size)
        dual = walsh_transform(spectrum)
        references = -walsh_transform(spectrum * walsh_transform(seen) / scales)[misread]
    gradients = {}
    for axis, group in enumerate(groups):
        if not group.is_referenced:
            left, right = (np.moveaxis(v.reshape(table.shape), axis, 0) for v in (dual, seen))
            size = len(group.matrix)
            gradients[group] = group.matrix.T @ (left.reshape(size, -1) @ right.reshape(size, -1).T)
    return Dual(dual[read], step * amplification(groups), references, gradients)


def amplification(groups: Sequence[Group]) -> float:
    """The weight in a dual of the string as read."""
    return float(np.prod([np.abs(group.inverse.diagonal()).mean() for group in groups]))


def _scales(sampled: np.ndarray, modelled: np.ndarray, shots: int) -> np.ndarray:
    """The references' scale factors where they resolve them, and else their model's."""
    noise = _RESOLVED_SIGMAS / np.sqrt(shots)
    is_resolved = (np.abs(sampled) > noise) | (np.minimum(*np.abs([modelled, 2 * sampled])) > noise)
    # A blind group's is 0, and only a statistic that does not depend on it gets here.
    return np.where(is_resolved, sampled, np.where(np.abs(modelled) > 1e-9, modelled, 1e-9))


def walsh_transform(vector: np.ndarray) -> np.ndarray:
    """Its sum with each Z string; bit k of an index puts Z on bit k."""
    passes, rest = divmod(num_qubits(len(vector)), _BITS_IN_A_PASS)
    return applied([walsh(rest), *[walsh(_BITS_IN_A_PASS)] * passes], vector)
