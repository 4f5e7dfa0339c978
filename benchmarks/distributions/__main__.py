"""The errors and CPU times of mitigate_counts and of mthree on the same counts, as Markdown.

mthree gets each qubit's flip rates from our calibration, and its result is taken to the nearest
probability distribution. With --large, it times 10^6 shots of 156 qubits, without mthree. With
--statistics it scores and times unbiased statistics, and with --sqd it runs qiskit-addon-sqd.
"""

import argparse
import resource
import time
import warnings
from collections.abc import Callable

import numpy as np
from mthree import M3Mitigation
from mthree.exceptions import M3Error

from qiskit_cremst import Calibration, mitigate_counts
from qiskit_cremst.exceptions import CremstWarning

from . import statistics
from .devices import device
from .targets import TARGETS, Probabilities, probabilities_of

DEVICES = {"flips-16": ("flips", 16), "pairs-16": ("pairs", 16)}
DEVICES |= {"flips-112": ("flips", 112), "chain-112": ("chain", 112)}
SHOTS, TRUTH_SHOTS = 10_000, 200_000


def ours(counts: dict[str, int], calibration: Calibration) -> Probabilities:
    return mitigate_counts(counts, calibration, calibration.qubits).probabilities


def mthree(counts: dict[str, int], calibration: Calibration) -> Probabilities:
    """Nothing, if its solver fails."""
    apart = calibration.model.factorized().reduced(calibration.qubits)
    mitigation = M3Mitigation()
    mitigation.cals_from_matrices([matrix.astype("f4") for matrix in apart.assignment_matrices])
    try:
        quasi = mitigation.apply_correction(counts, list(calibration.qubits))
    except M3Error:
        return {}
    return dict(quasi.nearest_probability_distribution())


def timed(work: Callable[..., Probabilities], *arguments: object) -> tuple[Probabilities, float]:
    start = time.process_time()
    return work(*arguments), time.process_time() - start


def compare(name: str, repetitions: int, seed: int) -> None:
    """Each repetition draws its own detector, calibration, targets and shots."""
    kind, width = DEVICES[name]
    figures = np.empty((len(TARGETS), repetitions, 6))
    for repetition in range(repetitions):
        rng = np.random.default_rng([seed, repetition])
        detector = device(kind, width, rng)
        calibration = detector.calibration(rng)
        for row, (draw, error) in zip(figures, TARGETS.values(), strict=True):
            strings = draw(width, SHOTS + TRUTH_SHOTS, rng)
            truth, perfect = probabilities_of(strings[SHOTS:]), probabilities_of(strings[:SHOTS])
            counts = detector.read(strings[:SHOTS], rng).get_counts()
            raw = {key: count / SHOTS for key, count in counts.items()}
            found, seconds = zip(
                *(timed(m, counts, calibration) for m in (ours, mthree)), strict=True
            )
            errors = [error(one, truth) if one else np.nan for one in (perfect, raw, *found)]
            row[repetition] = *errors, *seconds
    for target, (*errors, our_time, its_time) in zip(TARGETS, figures.mean(axis=1), strict=True):
        cells = [name, target, *(f"{one:.3f}" for one in errors)]
        print("|", " | ".join([*cells, f"{our_time:.2f} s", f"{its_time:.2f} s"]), "|", flush=True)


def large(seed: int) -> None:
    """The peak memory is the process's so far, with the simulation and the calibration."""
    rng = np.random.default_rng(seed)
    detector = device("chain", 156, rng)
    calibration = detector.calibration(rng)
    print("| Target | Time | Peak memory |\n|---|--:|--:|")
    for target, (draw, _) in TARGETS.items():
        shots = detector.read(draw(156, 1_000_000, rng), rng)
        seconds = timed(ours, shots, calibration)[1]
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
        print(f"| {target} | {seconds:.0f} s | {peak:.1f} GB |", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.distributions", description=__doc__)
    parser.add_argument("--device", choices=DEVICES, action="append", help="default: all")
    parser.add_argument("--repetitions", type=int, default=3)
    parser.add_argument("--seed", type=int, default=0)
    for flag in ("--large", "--statistics", "--sqd"):
        parser.add_argument(flag, action="store_true")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", CremstWarning)
    if arguments.large:
        large(arguments.seed)
        return
    if arguments.statistics:
        statistics.error_bars(5 * arguments.repetitions, arguments.seed)
        statistics.times(arguments.seed)
        return
    if arguments.sqd:
        # It needs PySCF, which the other parts do not.
        from . import sqd

        sqd.main(2 * arguments.repetitions, arguments.seed)
        return
    print("| Device | Target | Perfect readout | Raw | Ours | mthree | Our time | Its time |")
    print("|---|---|--:|--:|--:|--:|--:|--:|")
    for name in arguments.device or DEVICES:
        compare(name, arguments.repetitions, arguments.seed)


if __name__ == "__main__":
    main()
