"""All methods on six qubits, with the calibration's shots counted and without."""

from pathlib import Path

from .devices import small_devices
from .matrices import correlated, local, m3, unmitigated
from .ours import ALONE, CALIBRATED, alone, calibrated
from .scores import Scores, scores
from .tables import print_errors, print_ratios
from .tasks import ghz_task, ising_task
from .trials import CALL_SHOTS, STORED_SHOTS, Contest
from .twirling import stored_trex, trex

WIDTH = 6
COUNTED, STORED = "Every shot counted", "With a stored calibration"


def compare(folder: Path | None, repetitions: int, seed: int) -> dict[str, dict[str, Scores]]:
    """Print the tables, and return the scores by budget, then device."""
    contest = Contest([ising_task(WIDTH), ghz_task(WIDTH)], repetitions, seed)
    calibrating, half = [calibrated, m3, local, correlated], CALL_SHOTS // 2
    counted, stored = {}, {}
    for name, device in small_devices(folder, WIDTH).items():
        in_one_call = contest.run(device, [alone, trex, unmitigated], 0, CALL_SHOTS)
        # A calibration that is paid for with each call is fresh, and meets no drift.
        if not device.drift:
            counted[name] = scores(in_one_call | contest.run(device, calibrating, half, half))
        in_hand = contest.run(device, [*calibrating, stored_trex], STORED_SHOTS, CALL_SHOTS)
        stored[name] = scores(in_one_call | in_hand)
    print_errors(COUNTED, counted)
    print_errors(STORED, stored)
    print_ratios(COUNTED, counted, ALONE)
    print_ratios(STORED, stored, CALIBRATED)
    return {COUNTED: counted, STORED: stored}
