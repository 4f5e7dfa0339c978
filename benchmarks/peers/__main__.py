"""RMS errors of this package and of other mitigators at equal shots, as Markdown."""

import argparse
import warnings
from pathlib import Path

from qiskit_cremst.exceptions import CalibrationWarning, StaleCalibrationWarning

from . import figure, ibm, large, small

REPETITIONS = {"small": 20, "large": 4, "ibm": 10}


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.peers", description=__doc__)
    parser.add_argument("--data", type=Path, help="the folder that holds scenarios/NAME.npz")
    parser.add_argument("--part", choices=REPETITIONS, action="append", help="default: all")
    parser.add_argument("--repetitions", type=int, help=f"default: {REPETITIONS}")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--output", type=Path, default=Path(__file__).parents[1] / "output")
    arguments = parser.parse_args()
    if arguments.repetitions is not None and arguments.repetitions < 2:
        parser.error("An uncertainty needs at least 2 repetitions.")
    if arguments.data is None:
        print("The measured detectors are left out. Name their folder with --data.")
    # These warn of devices that break the model, as some here are meant to.
    warnings.simplefilter("ignore", CalibrationWarning)
    warnings.simplefilter("ignore", StaleCalibrationWarning)
    try:
        for part in arguments.part or REPETITIONS:
            repetitions = arguments.repetitions or REPETITIONS[part]
            if part == "small":
                results = small.compare(arguments.data, repetitions, arguments.seed)
                arguments.output.mkdir(parents=True, exist_ok=True)
                figure.draw(results).savefig(arguments.output / "peers-methods.png", dpi=90)
            elif part == "large":
                large.compare(arguments.data, repetitions, arguments.seed)
            else:
                ibm.compare(repetitions, arguments.seed)
    except FileNotFoundError as error:
        parser.error(str(error))


if __name__ == "__main__":
    main()
