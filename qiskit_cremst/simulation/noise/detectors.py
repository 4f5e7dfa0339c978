"""Noisy detectors, as POVMs ``[outcome, 2^n, 2^n]`` with the first qubit least significant."""

from collections.abc import Iterable
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from qiskit.exceptions import QiskitError
from qiskit.providers import BackendV2
from qiskit.quantum_info import Kraus, SparsePauliOp
from scipy.linalg import expm

from ...arguments import Seed, check_count, check_qubits
from ...core.pauli import num_qubits as qubits_of
from ...core.povm import diagonal_povm, nearby_povm
from ...limits import MAX_CLASSICAL_CLUSTER_SIZE, MAX_CLUSTER_SIZE
from ...model import ReadoutModel, stored_detectors

_ISWAP = np.array([[1, 0, 0, 0], [0, 0, 1j, 0], [0, 1j, 0, 0], [0, 0, 0, 1]])
# At this spread rates move by factors of 100, and a detector has nothing left of its past.
_MAX_SPREAD = 5


def flip_povm(p1_given_0: float, p0_given_1: float) -> np.ndarray:
    """One qubit with plain bit flips, ``[2, 2, 2]``.

    >>> flip_povm(0.02, 0.05)[1].real.diagonal().tolist()
    [0.02, 0.95]
    """
    up, down = check_fraction(p1_given_0, "p1_given_0"), check_fraction(p0_given_1, "p0_given_1")
    return diagonal_povm(np.array([[1 - up, down], [up, 1 - down]]))


def joint_flip_povm(num_qubits: int, probability: float) -> np.ndarray:
    """All bits flip together with this probability, whatever the state. ``[2^n, 2^n, 2^n]``."""
    identity = np.eye(2 ** check_count(num_qubits, "num_qubits", most=MAX_CLASSICAL_CLUSTER_SIZE))
    weight = check_fraction(probability, "probability")
    return diagonal_povm((1 - weight) * identity + weight * identity[::-1])


def iswap_povm(probability: float) -> np.ndarray:
    """The paper's probabilistic iSWAP, ``[4, 4, 4]``: ``M → (1 - k) M + k U M U†``.

    The two outcomes change places with the probability k, so the detector is classical.
    """
    weight, ideal = check_fraction(probability, "probability"), _ideal(4)
    return (1 - weight) * ideal + weight * _ISWAP @ ideal @ _ISWAP.conj().T


def coherent_povm(num_qubits: int, angle: float) -> np.ndarray:
    """The paper's coherent error, ``[2^n, 2^n, 2^n]``: ``M → R M R†`` with ``R = exp(-iθG/2)``.

    G is X for one qubit, and otherwise the sum of XX over qubits that follow each other in the
    cluster. R acts on the POVM, so the state meets R†: for one qubit, ``RXGate(-angle)``.
    """
    count = check_count(num_qubits, "num_qubits", most=MAX_CLUSTER_SIZE)
    if not isinstance(angle, Real) or not np.isfinite(float(angle)):
        raise ValueError(f"angle must be a finite number of radians, not {angle!r}.")
    couplings = [("XX", [qubit, qubit + 1], 1) for qubit in range(count - 1)] or [("X", [0], 1)]
    generator = SparsePauliOp.from_sparse_list(couplings, count).to_matrix()
    rotation = expm(-0.5j * float(angle) * generator)
    return rotation @ _ideal(2**count) @ rotation.conj().T


def channel_povm(channel: Any, povm: ArrayLike | None = None) -> np.ndarray:
    """The detector made of a channel on the state, followed by a measurement.

    Args:
        channel: A gate, a circuit, a unitary matrix, a list of Kraus matrices, a channel of
            ``qiskit.quantum_info`` or an Aer ``QuantumError``. Its qubit k is the cluster's k-th.
        povm: The measurement, ``[2^n, 2^n, 2^n]``. The default is an ideal one.

    Returns:
        ``Σ K† M K`` for each element M.
    """
    if hasattr(channel, "to_quantumchannel"):
        channel = channel.to_quantumchannel()
    try:
        kraus = Kraus(channel)
    except (QiskitError, TypeError, ValueError) as error:
        raise TypeError(
            f"Cannot read a channel from this {type(channel).__name__}. Pass a gate, a circuit "
            "without measurements, a unitary matrix or a list of Kraus matrices."
        ) from error
    size, output_size = kraus.dim
    if size != output_size or size < 2 or size & (size - 1):
        raise ValueError(
            f"The channel maps dimension {size} to {output_size}. It must map n qubits to n qubits."
        )
    count = check_count(qubits_of(size), "The channel's number of qubits", most=MAX_CLUSTER_SIZE)
    if not kraus.is_cptp(atol=1e-6):
        raise ValueError(
            "The channel is not completely positive and trace preserving. Pass a unitary, or Kraus "
            "matrices with Σ K†K = 1."
        )
    elements = _ideal(size) if povm is None else ReadoutModel([range(count)], [povm]).povms[0]
    return np.sum([matrix.conj().T @ elements @ matrix for matrix in kraus.data], axis=0)


def random_povm(num_qubits: int, strength: float, *, seed: Seed) -> np.ndarray:
    """A random detector with asymmetric, correlated and coherent errors, ``[2^n, 2^n, 2^n]``.

    Args:
        num_qubits: The size of the cluster.
        strength: From 0, an ideal detector, to 1. The state is rotated by ``exp(-i strength H)``
            for a random H of norm 1. With the probability ``strength``, a random POVM then takes
            the place of the ideal measurement.
        seed: The same seed gives the same detector.
    """
    size = 2 ** check_count(num_qubits, "num_qubits", most=MAX_CLUSTER_SIZE)
    weight, rng = check_fraction(strength, "strength"), np.random.default_rng(seed)
    matrix, vectors = rng.normal(size=(2, size, size)) + 1j * rng.normal(size=(2, size, size))
    hamiltonian = matrix + matrix.conj().T
    rotation = expm(-1j * weight * hamiltonian / np.linalg.norm(hamiltonian, 2))
    # Elements near rank one keep the errors strongly dependent on the state.
    floor = rng.uniform(0.05, 1, size)[:, None, None] * np.eye(size)
    errors = nearby_povm(vectors[:, :, None] * vectors[:, None, :].conj() + floor, 0)
    return rotation.conj().T @ ((1 - weight) * _ideal(size) + weight * errors) @ rotation


def backend_model(backend: BackendV2, qubits: Iterable[int] | None = None) -> ReadoutModel:
    """Independent flips at the rates that a backend reports.

    A qubit gets the two rates in ``backend.properties()`` if both are there, and otherwise the
    target's measurement error in both directions.

    Args:
        backend: A real or fake device.
        qubits: The physical qubits. The default is all of them.
    """
    if not isinstance(backend, BackendV2):
        raise TypeError(f"backend must be a BackendV2, not a {type(backend).__name__}.")
    target = backend.target
    qubits = check_qubits(range(target.num_qubits) if qubits is None else qubits)
    if max(qubits) >= target.num_qubits:
        raise ValueError(
            f"{backend.name} has no qubit {max(qubits)}. Choose from 0 to {target.num_qubits - 1}."
        )
    properties = backend.properties() if hasattr(backend, "properties") else None
    reported = properties.qubits if properties else []
    povms = []
    for qubit in qubits:
        values = {item.name: item.value for item in reported[qubit]} if reported else {}
        rates: list[Any] = [values.get("prob_meas1_prep0"), values.get("prob_meas0_prep1")]
        if None in rates:
            rates = [getattr(target.get("measure", {}).get((qubit,)), "error", None)] * 2
        if None in rates:
            raise ValueError(
                f"{backend.name} reports no readout error for qubit {qubit}. Leave it out of "
                "`qubits`, or build the model with flip_povm."
            )
        povms.append(flip_povm(*rates))
    return ReadoutModel([(qubit,) for qubit in qubits], povms)


def drifted_model(model: ReadoutModel, spread: float, *, seed: Seed) -> ReadoutModel:
    r"""A model with the same clusters, in which each qubit's two error rates have moved.

    Each qubit q gets a factor :math:`f_{qs} = e^{\sigma g}` for each of its states s, with g drawn
    from a standard normal distribution. It multiplies the odds of misreading that state:

    .. math:: A'_{yx} \propto A_{yx} w_{yx}, \qquad w_{yx} = \prod_{q:\, y_q \ne x_q} f_{q x_q}.

    A coherent cluster's elements become :math:`D_y M_y D_y` with :math:`D_y = \mathrm{diag}
    (\sqrt{w_{yx}})`, rescaled to add up to the identity. A rate of zero stays zero.

    Args:
        model: The detector as it was.
        spread: σ. With 0.3, a typical rate moves by 30% of itself.
        seed: The same seed gives the same drift.
    """
    if not isinstance(spread, Real) or not 0 <= float(spread) <= _MAX_SPREAD:
        raise ValueError(f"spread must be a number from 0 to {_MAX_SPREAD}, not {spread!r}.")
    rng = np.random.default_rng(seed)
    moved = [
        _with_factors(detector, rng.lognormal(0, spread, (qubits_of(len(detector)), 2)))
        for detector in stored_detectors(check_model(model))
    ]
    return ReadoutModel(model.clusters, moved)


def _with_factors(detector: np.ndarray, factors: np.ndarray) -> np.ndarray:
    weights = np.ones((1, 1))
    for up, down in factors:
        weights = np.kron([[1, down], [up, 1]], weights)
    if detector.ndim == 2:
        return detector * weights / (detector * weights).sum(axis=0)
    roots = np.sqrt(weights)
    return nearby_povm(roots[:, :, None] * detector * roots[:, None], 0)


def _ideal(size: int) -> np.ndarray:
    return diagonal_povm(np.eye(size))


def check_model(model: object) -> ReadoutModel:
    """The model itself, or a clear error."""
    if not isinstance(model, ReadoutModel):
        raise TypeError(
            f"model must be a ReadoutModel, not a {type(model).__name__}. Build one with "
            "ReadoutModel(clusters, povms), or take a calibration's .model."
        )
    return model


def check_fraction(value: object, name: str) -> float:
    """A number from 0 to 1."""
    if not isinstance(value, Real) or not 0 <= float(value) <= 1:
        raise ValueError(f"{name} must be a number from 0 to 1, not {value!r}.")
    return float(value)
