"""How many frames each basis gets.

Survivors' variance falls with the frames as shot noise does with the shots, so frames are shared
out as the shots are. All circuits of a plan then have about equally many shots.
"""

import heapq

import numpy as np

LEAST_FRAMES, _MOST_FRAMES = 2, 512
# Each circuit costs a job a little time, so their number grows only as the root of the shots: 100
# for 200,000 shots, as for IBM's usual 32 frames on two bases and the references.
_SHOTS_PER_SQUARED_CIRCUIT = 20
# Two neighbours need 16 frames to cancel all their Paulis. Many bases share 256 circuits instead,
# since their survivors average out as their shot noise does.
_FRAMES_FOR_A_PAIR, _CIRCUITS_TO_SHARE = 16, 256
# Rounding down wastes up to one shot a frame, which is then at most an eighth.
_LEAST_SHOTS_EACH = 8
# The references' survivors reach every term, however few shots they need.
_LEAST_REFERENCE_WEIGHT = 0.5


def frame_counts(shots: np.ndarray, sharing: int, most_circuits: float) -> list[int]:
    """Powers of two, for bases with these shots, of which the last is the references'.

    Args:
        shots: Those of one data set.
        sharing: The number of data sets that pool their references.
        most_circuits: A limit on the sum, where two frames each keep to it.
    """
    wanted = max(
        np.sqrt(shots.sum() / _SHOTS_PER_SQUARED_CIRCUIT),
        min(_FRAMES_FOR_A_PAIR * len(shots), _CIRCUITS_TO_SHARE),
    )
    spare = min(wanted, most_circuits) - LEAST_FRAMES * len(shots)
    weights, room = shots.astype(float), np.minimum(shots / _LEAST_SHOTS_EACH, _MOST_FRAMES)
    weights[-1] = max(shots[-1], _LEAST_REFERENCE_WEIGHT * shots[:-1].max())
    room[-1] = min(shots[-1] * sharing / _LEAST_SHOTS_EACH, _MOST_FRAMES)
    counts = [LEAST_FRAMES] * len(shots)
    queue = sorted((-weight, basis) for basis, weight in enumerate(weights))
    while queue:
        weight, basis = heapq.heappop(queue)
        if counts[basis] <= spare and 2 * counts[basis] <= room[basis]:
            spare -= counts[basis]
            counts[basis] *= 2
            heapq.heappush(queue, (weight / 2, basis))
    # Pooled references run only once, and their survivors do not average out over the data sets.
    pooled = min(counts[-1] * np.sqrt(sharing), room[-1])
    counts[-1] = max(counts[-1], 2 ** int(np.log2(max(pooled, 1))))
    return counts
