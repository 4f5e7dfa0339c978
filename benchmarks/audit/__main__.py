"""Run the audit, and exit with 1 if it fails.

    python -m benchmarks.audit [--seed S] [--cases N] [--workers W]
    python -m benchmarks.audit --seed S --case N      # one case, in full

Recorded devices take part where CREMST_DATA names the data folder.
"""

import argparse
import sys

from joblib import Parallel, delayed

from . import report
from .cases import Case, draw
from .ways import Outcome, run


def run_all(cases: list[Case]) -> list[Outcome]:
    """Those of one device, which share its calibrations."""
    outcomes = []
    for case in cases:
        try:
            outcomes.append(run(case))
        except Exception as error:
            error.add_note(f"Repeat it with --seed {case.seed[0]} --case {case.seed[1]}.")
            raise
    return outcomes


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--cases", type=int, default=3000)
    parser.add_argument("--case", type=int)
    parser.add_argument("--workers", type=int, default=1)
    arguments = parser.parse_args()
    if arguments.case is not None:
        outcome = run(draw(arguments.seed, arguments.case))
        print(
            report.describe(outcome),
            f"errors {outcome.errors}",
            f"bars {outcome.stds}",
            *outcome.said,
            sep="\n",
        )
        return
    by_device: dict[object, list[Case]] = {}
    for case in (draw(arguments.seed, number) for number in range(arguments.cases)):
        by_device.setdefault(case.device, []).append(case)
    parts = Parallel(arguments.workers)(map(delayed(run_all), by_device.values()))
    outcomes = [outcome for part in parts for outcome in part]
    print(report.table(outcomes))
    if failures := report.failures(outcomes):
        sys.exit("\n".join(["The audit fails.", *failures]))


if __name__ == "__main__":
    main()
