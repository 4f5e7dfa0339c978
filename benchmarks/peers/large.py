"""The terms of an Ising chain on 100 qubits."""

from pathlib import Path

from .devices import large_devices
from .ours import alone, alone_on_the_graph, calibrated_and_factorized
from .scores import scores
from .tables import print_errors
from .tasks import ising_task
from .trials import CALL_SHOTS, STORED_SHOTS, Contest
from .twirling import stored_trex, trex


def compare(folder: Path | None, repetitions: int, seed: int) -> None:
    """Print the errors without a calibration, then with a stored one."""
    contest, found = Contest([ising_task(100)], repetitions, seed), {}
    for name, device in large_devices(folder).items():
        found[name] = scores(
            contest.run(device, [alone, alone_on_the_graph, trex], 0, CALL_SHOTS)
            | contest.run(
                device, [calibrated_and_factorized, stored_trex], STORED_SHOTS, CALL_SHOTS
            )
        )
    print_errors("100 qubits", found)
