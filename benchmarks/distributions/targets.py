"""True distributions, as draws ``uint8[shot, qubit]``, each with the error that scores it."""

from collections import Counter
from collections.abc import Callable, Mapping

import numpy as np

Probabilities = Mapping[str, float]


def ghz(width: int, shots: int, rng: np.random.Generator) -> np.ndarray:
    return rng.integers(2, size=(shots, 1), dtype=np.uint8).repeat(width, axis=1)


def neighbours(width: int, shots: int, rng: np.random.Generator) -> np.ndarray:
    """Five random strings, each with seven more that differ from it in one bit."""
    strings = rng.integers(2, size=(5, width), dtype=np.uint8).repeat(8, axis=0)
    for row in np.flatnonzero(np.arange(40) % 8):
        strings[row, rng.integers(width)] ^= 1
    return strings[rng.choice(40, shots, p=rng.dirichlet(np.ones(40)))]


def noisy_ghz(width: int, shots: int, rng: np.random.Generator) -> np.ndarray:
    """Gate errors along a chain flip one bit, or all bits from some place on. Half stay whole."""
    walls = np.bitwise_xor.accumulate(_coins(0.35 / width, shots, width, rng), axis=1)
    return ghz(width, shots, rng) ^ walls ^ _coins(0.35 / width, shots, width, rng)


def long_tail(width: int, shots: int, rng: np.random.Generator) -> np.ndarray:
    """A half-filled string and 500 of its excitations, whose k-th has the weight 1/k."""
    strings = np.tile(np.arange(width) < width // 2, (501, 1)).astype(np.uint8)
    for string in strings[1:]:
        for half in np.split(np.arange(width), 2):
            string[rng.choice(half, 2, replace=False)] ^= 1
    weights = 1 / np.arange(1, 502)
    return strings[rng.choice(501, shots, p=weights / weights.sum())]


def spin_chain(width: int, shots: int, rng: np.random.Generator) -> np.ndarray:
    """Each bit differs from its neighbour in 15% of the shots."""
    return ghz(width, shots, rng) ^ np.bitwise_xor.accumulate(_coins(0.15, shots, width, rng), 1)


def distance(found: Probabilities, truth: Probabilities) -> float:
    """The total variation distance."""
    return sum(abs(found.get(key, 0) - truth.get(key, 0)) for key in {*found, *truth}) / 2


def population_error(found: Probabilities, truth: Probabilities) -> float:
    """In the summed probability of all zeros and all ones."""
    width = len(next(iter(truth)))
    return abs(sum(found.get(bit * width, 0) - truth.get(bit * width, 0) for bit in "01"))


def zz_error(found: Probabilities, truth: Probabilities) -> float:
    """The root mean square over all neighbours' ⟨ZZ⟩."""

    def correlators(probabilities: Probabilities) -> np.ndarray:
        text = "".join(probabilities).encode()
        bits = np.frombuffer(text, np.uint8).reshape(len(probabilities), -1)
        return np.fromiter(probabilities.values(), float) @ np.where(np.diff(bits), -1.0, 1.0)

    return float(np.sqrt(np.mean((correlators(found) - correlators(truth)) ** 2)))


def probabilities_of(strings: np.ndarray) -> dict[str, float]:
    counts = Counter(row.tobytes().decode() for row in strings[:, ::-1] + np.uint8(ord("0")))
    return {key: count / len(strings) for key, count in counts.items()}


def _coins(chance: float, shots: int, width: int, rng: np.random.Generator) -> np.ndarray:
    return (rng.random((shots, width), np.float32) < chance).view(np.uint8)


TARGETS: dict[str, tuple[Callable[..., np.ndarray], Callable[..., float]]] = {
    "GHZ": (ghz, distance),
    "neighbours": (neighbours, distance),
    "long tail": (long_tail, distance),
    "noisy GHZ": (noisy_ghz, population_error),
    "spin chain": (spin_chain, zz_error),
}
