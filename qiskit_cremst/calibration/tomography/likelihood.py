r"""Maximum-likelihood POVMs, a batch at a time.

With the counts n of outcome o on the prepared state ρ of row r, the fit maximises

.. math::
    \sum_{r, o} n_{r o} \log \operatorname{tr}(M_o \rho_r)
    - \tfrac12 \sum_{o, k} \lambda_{o k} (c_{o k} - \mu_{o k})^2,

where c are the coefficients of the element M in the components k, and μ and λ the means and
inverse variances of their prior. With λ = 0 this is the paper's detector tomography.

The elements are ``V_o† V_o``, where the stacked ``V_o`` are the Q factor of a free matrix. Every
point of the search is therefore a valid POVM.
"""

import numpy as np
import scipy

from ...core.lbfgs import minimise
from ...core.pauli import num_qubits
from ...core.povm import dagger, nearby_povm
from .basis import component_matrices

# From four qubits on, under 1% of the entries of the components are not 0.
_LEAST_SPARSE_SIZE = 16
# A gain in log-likelihood that counts as none.
_NO_GAIN = 0.01


def povms_from_components(coefficients: np.ndarray, components: np.ndarray) -> np.ndarray:
    """``[..., outcome, d, d]`` from coefficients ``[..., outcome, kept component]``."""
    size = coefficients.shape[-2]
    entries = coefficients @ component_matrices(num_qubits(size))[components]
    return entries.view(complex).reshape(*coefficients.shape[:-1], size, size)


def least_squares(design: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """Free coefficients ``[..., outcome, component]`` from counts ``[..., row, outcome]``."""
    shots = counts.sum(axis=-1)
    if design.shape[0] == design.shape[1]:
        return (counts / shots[..., None]).swapaxes(-1, -2) @ np.linalg.inv(design).T
    normal = (design.T * shots[..., None, :]) @ design
    return np.linalg.solve(normal, design.T @ counts).swapaxes(-1, -2)


def fit_povms(
    design: np.ndarray,
    components: np.ndarray,
    counts: np.ndarray,
    *,
    precision: np.ndarray | None = None,
    centre: np.ndarray | float = 0.0,
    max_evaluations: int = 5000,
) -> tuple[np.ndarray, np.ndarray]:
    """The most likely POVMs, and whether each fit converged.

    Args:
        design: ``[row, kept component]``, the features of the preparations.
        components: ``bool[4^n]``, the kept ones: all that are coherent within some set of qubits.
        counts: ``[batch, row, outcome]``. A row without shots is allowed.
        precision: ``[outcome, kept component]``, the inverse variances of a Gaussian prior.
        centre: ``[outcome, kept component]``, its means: 0 but where the preparations show nothing.
        max_evaluations: When to give up.
    """
    size = counts.shape[-1]
    matrices = component_matrices(num_qubits(size))[components]
    extract = matrices / np.vecdot(matrices, matrices)[:, None]
    insert = 2 * extract.T
    if size >= _LEAST_SPARSE_SIZE:
        extract, insert = scipy.sparse.csr_array(extract), scipy.sparse.csr_array(insert)
    observed = np.ascontiguousarray(counts.swapaxes(1, 2))
    shots = observed.sum(axis=1, keepdims=True)
    reference = np.maximum(observed, 1) / np.maximum(shots, 1)
    below = np.tri(size, k=-1, dtype=bool)

    def unpack(points: np.ndarray) -> tuple[np.ndarray, ...]:
        stacked = points.view(complex).reshape(-1, size * size, size)
        whitener = np.linalg.inv(np.linalg.cholesky(dagger(stacked) @ stacked))
        roots = (stacked @ dagger(whitener)).reshape(-1, size, size, size)
        elements = dagger(roots) @ roots
        coefficients = (extract @ elements.reshape(-1, size * size).view(float).T).T
        return whitener, roots, coefficients

    def objective(points: np.ndarray, problems: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        whitener, roots, coefficients = unpack(points)
        seen = observed[problems]
        probabilities = np.maximum(coefficients @ design.T, 1e-18).reshape(seen.shape)
        value = -(seen * np.log(probabilities / reference[problems])).sum(axis=(1, 2))
        # The probabilities add up to 1, so the shots drop out; subtracting them saves digits.
        pull = (shots[problems] - seen / probabilities).reshape(-1, len(design)) @ design
        if precision is not None:
            shaped = coefficients.reshape(-1, *precision.shape) - centre
            value += (precision * shaped**2).sum(axis=(1, 2)) / 2
            pull += (precision * shaped).reshape(pull.shape)
        force = np.ascontiguousarray((insert @ pull.T).T).view(complex).reshape(roots.shape)
        free = (roots @ force).reshape(-1, size * size, size)
        isometry = roots.reshape(free.shape)
        # The derivative of the QR factorisation.
        overlap = dagger(isometry) @ free
        free -= isometry @ np.where(below, dagger(overlap), overlap)
        return value, (free @ whitener).reshape(len(points), -1).view(float)

    start = _starting_roots(design, components, counts, precision, centre)
    found = minimise(
        objective,
        start.reshape(len(counts), -1).view(float),
        tolerance=_NO_GAIN,
        max_evaluations=max_evaluations,
        first_step=1e-3,
    )
    coefficients = unpack(found.points)[2].reshape(len(counts), size, -1)
    return povms_from_components(coefficients, components), found.converged


def _starting_roots(
    design: np.ndarray,
    components: np.ndarray,
    counts: np.ndarray,
    precision: np.ndarray | None,
    centre: np.ndarray | float,
) -> np.ndarray:
    """Square roots of the least-squares elements, lifted off the boundary, where a fit sticks."""
    shown = design.any(axis=0)
    estimate = least_squares(design[:, shown], counts)
    if precision is not None:
        information = counts.shape[-1] * counts.sum(axis=-1) @ design[:, shown] ** 2
        estimate = estimate / (1 + precision[:, shown] / information[:, None, :])
    coefficients = np.zeros((*estimate.shape[:-1], design.shape[1])) + centre
    coefficients[..., shown] = estimate
    # A fraction of the largest standard error that a probability can have.
    floor = 0.3 / np.sqrt(counts.sum(axis=(1, 2)))[:, None, None]
    elements = nearby_povm(povms_from_components(coefficients, components), floor)
    return np.ascontiguousarray(dagger(np.linalg.cholesky(elements)))
