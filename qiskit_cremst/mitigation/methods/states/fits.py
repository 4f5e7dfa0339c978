r"""The maximum-likelihood states of a data set's connected clusters.

Each maximises the logarithm of the paper's Eq. 3,

.. math:: \ell(\rho) = \sum_{s,o} n_{s,o} \log \operatorname{tr}(\rho M_{s,o}) ,
    \qquad \rho = T T^\dagger / \operatorname{tr}(T T^\dagger) ,

over all complex matrices T, so that ρ is always physical. With :math:`R =
\partial\ell/\partial\rho`, the gradient by T is :math:`2 (R - \operatorname{tr}(R \rho)) T /
\operatorname{tr}(T T^\dagger)`.

The connected cluster's POVM is never built. Each cluster has a response ``F[(setting, outcome),
Pauli]``, and all probabilities follow from applying each response to its axis of the Pauli vector.
"""

import math
import zlib
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
import scipy

from ....calibration.tomography.response import response_matrix
from ....core.lbfgs import minimise
from ....core.local_operators import Term, clusters_of, pauli_expansion
from ....core.pauli import from_pauli, num_qubits, to_pauli
from ....core.shots import ShotTable
from ....exceptions import ConvergenceWarning, Message, ObservableList, Remedy, warn
from ....limits import MAX_CLUSTER_SIZE, MAX_LIKELIHOOD_QUBITS
from ...tiling import Tiling, abridge
from ..linear.coverage import Coverage

# A detector can give an outcome that its model rules out. One such shot must not end the fit.
LEAST_PROBABILITY = 1e-10
# A sparse product pays only for clusters of four qubits or more, with most cells empty.
_SPARSE_OCCUPANCY, _SPARSE_COLUMNS = 0.15, 256
_LINEAR = Remedy.argument("method", "linear")
# Three settings and two outcomes for each qubit.
_MOST_CELLS = 6**MAX_LIKELIHOOD_QUBITS

# A connected cluster: its clusters' indices, the largest cluster first, which is the cheapest order
# in which to apply the responses.
Block = tuple[int, ...]
# The blocks that failed, a remark for the warning, and further diagnostics.
Convergence = tuple[list[Block], str, dict[str, float]]


class LogLikelihood:
    """The log-likelihood of a Pauli vector, up to a constant.

    Args:
        responses: One for each cluster, the most significant qubits first.
        cells: The occupied cells, as ascending flat indices into a tensor of the responses' rows.
        counts: The count of each occupied cell.
    """

    def __init__(
        self, responses: Sequence[np.ndarray], cells: np.ndarray, counts: np.ndarray
    ) -> None:
        self.responses, self.cells, self.counts = list(responses), cells, counts
        self.dimension = 2 ** sum(num_qubits(response.shape[1]) // 2 for response in responses)
        self.size = int(np.prod([len(response) for response in responses]))

    def probabilities(self, vectors: np.ndarray) -> np.ndarray:
        """``[b, occupied cell]`` from Pauli vectors ``[b, Pauli]``."""
        tensor = vectors.T
        for response in self.responses:
            tensor = tensor.reshape(response.shape[1], -1).T @ response.T
        return tensor.reshape(len(vectors), -1).take(self.cells, axis=1)

    def gradient(self, vector: np.ndarray) -> np.ndarray:
        """The log-likelihood's gradient at one Pauli vector."""
        probabilities = np.maximum(self.probabilities(vector[None]), LEAST_PROBABILITY)
        return self.pull_back(self.counts / probabilities)[0]

    def force(self, vectors: np.ndarray, chances: np.ndarray, traces: np.ndarray) -> np.ndarray:
        """``[b, d, d]``: the matrices that take T to the gradient of -ℓ, given `probabilities`."""
        pull = self.pull_back(self.counts / chances)
        pull[:, 0] -= np.vecdot(pull, vectors)
        return from_pauli(pull * (-2 / traces))

    def pull_back(self, weights: np.ndarray) -> np.ndarray:
        """The adjoint of `probabilities`."""
        responses = self.responses[::-1]
        if len(weights) == 1 and self._sparse is not None:
            self._sparse.data = weights[0]
            tensor = (self._sparse @ responses.pop(0)).T
        else:
            tensor = np.zeros((len(weights), self.size), weights.dtype)
            for row, values in zip(tensor, weights, strict=True):
                row[self.cells] = values
        for response in responses:
            tensor = response.T @ tensor.reshape(-1, len(response)).T
        return np.ascontiguousarray(tensor.reshape(-1, len(weights)).T)

    @cached_property
    def _sparse(self) -> Any:
        """The occupied cells as a matrix for the last response, if a sparse product is faster."""
        rows, columns = self.responses[-1].shape
        if len(self.cells) > _SPARSE_OCCUPANCY * self.size or columns < _SPARSE_COLUMNS:
            return None
        places = np.divmod(self.cells, rows)
        return scipy.sparse.csr_array((np.ones(len(self.cells)), places), (self.size // rows, rows))


@dataclass(frozen=True)
class StateFit:
    """A state's Pauli vector, and how the fit ended."""

    vector: np.ndarray
    converged: bool


def fit_state(likelihood: LogLikelihood, *, max_evaluations: int = 5000) -> StateFit:
    """Maximise the likelihood over ``ρ = T T† / tr``, from the maximally mixed state."""
    size = likelihood.dimension
    # One standard error in one direction costs 1/2 in log-likelihood, and a large state's last 0.3
    # is spread over thousands of directions. Small fits are cheap, and go much further.
    tolerance = 0.3 * min(size / 64, 1) ** 4
    # Single precision halves the time, where its rounding stays well below the tolerance.
    rounding = 2e-7 * np.linalg.norm(likelihood.counts)
    single = size >= 32 and 20 * rounding < tolerance
    real, complex_ = (np.float32, np.complex64) if single else (np.float64, np.complex128)
    counts: np.ndarray = likelihood.counts.astype(real)
    likelihood = LogLikelihood(
        [f.astype(real) for f in likelihood.responses], likelihood.cells, counts
    )

    def objective(points: np.ndarray, _: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        root: np.ndarray = points.view(complex_).reshape(1, size, size)
        vector, trace = pauli_vectors(root)
        probabilities = np.maximum(likelihood.probabilities(vector), real(LEAST_PROBABILITY))
        value = -(counts * np.log(probabilities * real(size))).sum(axis=1, dtype=float)
        gradient = likelihood.force(vector, probabilities, trace) @ root
        return value, gradient.reshape(1, -1).view(real)

    start = (np.eye(size) / np.sqrt(size)).astype(complex_).reshape(1, -1).view(real)
    found = minimise(
        objective, start, tolerance=tolerance, max_evaluations=max_evaluations, first_step=0.3
    )
    root = found.points.view(complex_).reshape(1, size, size).astype(complex)
    return StateFit(pauli_vectors(root)[0][0], bool(found.converged[0]))


def pauli_vectors(roots: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The states ``[b, Pauli]`` of some matrices T, and the traces ``[b, 1]`` of ``T T†``."""
    vectors = to_pauli(roots @ roots.conj().swapaxes(1, 2))
    return vectors / vectors[:, :1], vectors[:, :1]


@dataclass
class States:
    """The most likely states of one data set, each fitted once."""

    coverage: Coverage
    table: ShotTable
    seed: int
    _fits: dict[Block, Any] = field(default_factory=dict)
    name: ClassVar[str] = "likelihood"
    most_qubits: ClassVar[int] = MAX_LIKELIHOOD_QUBITS

    def block(self, term: Term) -> Block:
        clusters = self.coverage.tiling.clusters
        return tuple(sorted(clusters_of(term), key=lambda index: -len(clusters[index])))

    @classmethod
    def pieces(cls, tiling: Tiling, term: Term, assume_product: bool) -> list[Term]:
        """A term as the pieces that are read off one state each. Refuses too large a state."""
        pieces: list[Term] = [(part,) for part in term] if assume_product else [term]
        for piece in pieces:
            qubits = tiling.qubits_of(piece)
            if len(qubits) > cls.most_qubits or any(len(p[1]) > MAX_CLUSTER_SIZE for p in piece):
                product = ", or assume_product=True if the state is a product over the clusters"
                message = Message(
                    f"{tiling.describe(piece)} touches a connected cluster of {len(qubits)} "
                    f"qubits, {abridge(qubits)}. That is past the limit of ",
                    Remedy.argument("method", cls.name),
                    f": {cls.most_qubits} qubits, in clusters of up to {MAX_CLUSTER_SIZE}. Use ",
                    _LINEAR,
                    Remedy(f", which has no such limit{product}.", ", which has no such limit."),
                )
                raise ValueError(message)
        return pieces

    def fit(self, block: Block) -> Any:
        """A block's fit, whose ``vector`` is the state's Pauli vector."""
        if block not in self._fits:
            self._fits[block] = self._fit(block, self.likelihood(block, self.table, {}))
        return self._fits[block]

    def generator(self, *data: np.ndarray) -> np.random.Generator:
        """Random numbers that are the same for the same seed and data.

        Without the data in it, one seed would give every data set the same Monte Carlo error.
        """
        return np.random.default_rng([self.seed, *(zlib.crc32(part.tobytes()) for part in data)])

    def diagnose(
        self, terms: dict[Block, list[Term]], users: Callable[[set[Block]], Iterable[int]]
    ) -> dict[str, float]:
        """How the fits behind some terms ended. Warns of those that did not converge.

        ``users`` gives the places of the observables that rest on some blocks.
        """
        failed, detail, figures = self._convergence(terms)
        if failed:
            clusters, rows = self.coverage.tiling.clusters, ObservableList(users(set(failed)))
            qubits = [sorted(q for index in block for q in clusters[index]) for block in failed]
            message = Message(
                f"The {self.name} estimate did not converge on the qubits {abridge(qubits, 4)}"
                f"{detail}, so ",
                Message("the observables ", rows) if rows.places else "its values",
                " may be off. Compare them with ",
                _LINEAR,
                ".",
            )
            warn(message, ConvergenceWarning)
        return {"converged": not failed, **figures}

    def _convergence(self, terms: dict[Block, list[Term]]) -> Convergence:
        return [block for block in terms if not self.fit(block).converged], "", {}

    def _fit(self, block: Block, likelihood: LogLikelihood) -> Any:
        return fit_state(likelihood)

    def likelihood(self, block: Block, table: ShotTable, coefficients: dict) -> LogLikelihood:
        """A block's likelihood, with other Pauli coefficients for some clusters' detectors."""
        views = [self.coverage.view(index) for index in block]
        size = math.prod(len(view.settings) * view.response.size for view in views)
        if size > _MOST_CELLS:
            cause = f"The data's bases on these clusters make {size:,} cells, past the limit of "
            raise ValueError(Message(cause, f"{_MOST_CELLS:,} for a state fit. Use ", _LINEAR, "."))
        responses, offsets = [], np.zeros(table.num_circuits, np.intp)
        outcome_offsets = np.zeros(1, np.intp)
        for index, view in zip(block, views, strict=True):
            fitted, outcomes = view.response.coefficients, view.response.size
            response = response_matrix(coefficients.get(index, fitted), view.settings)
            responses.append(response.reshape(-1, outcomes**2))
            offsets = offsets * len(responses[-1]) + view.setting_of_circuit * outcomes
            outcome_offsets = np.add.outer(outcome_offsets * len(responses[-1]), range(outcomes))
        columns = [column for index in reversed(block) for column in self.coverage.columns(index)]
        cells = table.per_row(offsets) + outcome_offsets.ravel().take(table.outcomes(columns))
        counts = np.bincount(cells, table.weights)
        occupied = np.flatnonzero(counts)
        return LogLikelihood(responses, occupied, counts[occupied].astype(float))

    def expansions(self, term: Term) -> list[np.ndarray]:
        """A term's factors as Pauli vectors, in the order of its block."""
        letters = dict(term)
        return [pauli_expansion(letters[index]) for index in self.block(term)]
