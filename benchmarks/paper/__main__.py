"""Reproduce one of the paper's studies: print its table as Markdown, and draw it."""

import argparse
import warnings
from pathlib import Path

import numpy as np

from qiskit_cremst.exceptions import CalibrationWarning

from . import figures, studies
from .published import MSE
from .studies import Outcome, Settings

# The study, its picture, and its default number of states.
STUDIES = {
    "sixteen": (studies.sixteen, figures.by_pair, 10),
    "iswap": (studies.iswap, figures.sweep, 10),
    "coherent": (studies.coherent, figures.sweep, 10),
    "hundred": (studies.hundred, figures.ranked, 2),
    "structured": (studies.structured, figures.by_pair, 5),
    "gaps": (studies.gaps, None, 10),
}
COLUMNS = (
    "Case",
    "Protocol",
    "Published MSE",
    "MSE",
    "Ratio",
    "MSE of 15 Paulis",
    "Infidelity",
    "Exact clusters",
)


def print_row(*cells: object) -> None:
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def print_outcome(outcome: Outcome) -> None:
    case, scores = outcome
    true = set(map(frozenset, case.model.clusters))
    for protocol, score in scores.items():
        means, known = score.mse().mean(axis=1), MSE.get(case.name, {})
        spread = f" ± {means.std(ddof=1):.1e}" if len(means) > 1 else ""
        # Variants and the default options stand beside the protocol that they come from.
        published = known.get(protocol.split(",")[0], known.get("correlated"))
        exact = np.mean([len(true & set(map(frozenset, found))) for found in score.clusters])
        print_row(
            case.name,
            protocol,
            f"{published:.2e}" if published else "",
            f"{means.mean():.2e}{spread}",
            f"{means.mean() / published:.3g}" if published else "",
            f"{score.mse(one_qubit=True).mean():.2e}",
            f"{score.infidelity().mean():.2e}",
            f"{exact:.3g} of {len(true)}",
        )


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.paper", description=__doc__)
    parser.add_argument("study", choices=STUDIES)
    parser.add_argument("--data", type=Path, help="the folder that holds scenarios/NAME.npz")
    parser.add_argument("--states", type=int, choices=range(1, 11), help="default: by study")
    parser.add_argument("--repetitions", type=int, default=1, help="each calibrates anew")
    parser.add_argument("--seed", type=int, default=0, help="of the first repetition")
    parser.add_argument("--output", type=Path, default=Path(__file__).parents[1] / "output")
    arguments = parser.parse_args()
    if arguments.repetitions < 1:
        parser.error("--repetitions must be at least 1.")
    run, draw, states = STUDIES[arguments.study]
    seeds = range(arguments.seed, arguments.seed + arguments.repetitions)
    # The paper's mode cuts real links by design, and the table counts the clusters.
    warnings.simplefilter("ignore", CalibrationWarning)
    print_row(*COLUMNS)
    print_row("---", "---", *["--:"] * (len(COLUMNS) - 2))
    outcomes = []
    try:
        for outcome in run(Settings(arguments.data, arguments.states or states, seeds)):
            outcomes.append(outcome)
            print_outcome(outcome)
    except FileNotFoundError as error:
        parser.error(str(error))
    if draw:
        arguments.output.mkdir(parents=True, exist_ok=True)
        draw(outcomes).savefig(path := arguments.output / f"paper-{arguments.study}.png", dpi=90)
        print(f"\nDrawn to {path}")


if __name__ == "__main__":
    main()
