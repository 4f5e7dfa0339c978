"""The studies: which cases each runs, under which protocols."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from qiskit_cremst import Mitigator

from ..scenarios import COHERENT, ISWAP, load_scenario
from .calibrations import PaperMode
from .cases import Case, random_case, structured_cases
from .iteration import iterated_values
from .protocols import connected_cluster, default_scores, exact_values, paper_scores, plain_data
from .published import MSE
from .scores import Score, observables

_STEPS = (100, 1000)


@dataclass(frozen=True)
class Settings:
    """The data folder, the number of states, and one seed for each repetition."""

    folder: Path | None
    states: int
    seeds: Sequence[int]

    def case(self, name: str) -> Case:
        return random_case(load_scenario(self.folder, name), self.states)


# A case, and its score under each protocol.
Outcome = tuple[Case, dict[str, Score]]


def sixteen(settings: Settings) -> Iterator[Outcome]:
    yield _both_modes(settings.case("measured_16"), settings)


def iswap(settings: Settings) -> Iterator[Outcome]:
    for name in ISWAP:
        yield _both_modes(settings.case(name), settings)


def coherent(settings: Settings) -> Iterator[Outcome]:
    for case in map(settings.case, COHERENT):
        scores = paper_scores(case, list(MSE[case.name]), PaperMode("average"), settings.seeds)
        complete = paper_scores(case, ["correlated"], PaperMode("complete"), settings.seeds)
        scores["correlated, complete linkage"] = complete["correlated"]
        yield case, scores | default_scores(case, settings.seeds)


def hundred(settings: Settings) -> Iterator[Outcome]:
    for name in ("measured_100", "measured_100_mixed"):
        yield _both_modes(settings.case(name), settings, floor=name == "measured_100")


def structured(settings: Settings) -> Iterator[Outcome]:
    for case in structured_cases(load_scenario(settings.folder, "measured_16"), settings.states):
        scores = paper_scores(case, ["none", "correlated"], PaperMode(), settings.seeds)
        yield case, scores | default_scores(case, settings.seeds)


def gaps(settings: Settings) -> Iterator[Outcome]:
    """The two causes of the gaps between the paper's mode and the published figures."""
    for case in map(settings.case, ISWAP):
        theirs = paper_scores(case, ["two-point"], PaperMode(their_family=True), settings.seeds)
        scores = {"two-point, the paper's hash family": theirs["two-point"]}
        yield case, scores | (_stopping(case, settings.seeds) if case.name == "iswap_04" else {})
    case, mode = settings.case("coherent_30"), PaperMode("average", their_family=True)
    theirs = paper_scores(case, ["classical", "correlated"], mode, settings.seeds)
    yield case, {f"{name}, the paper's hash family": score for name, score in theirs.items()}


def _both_modes(case: Case, settings: Settings, *, floor: bool = False) -> Outcome:
    scores = paper_scores(case, list(MSE[case.name]), PaperMode(), settings.seeds)
    return case, scores | default_scores(case, settings.seeds, floor=floor)


def _stopping(case: Case, seeds: Sequence[int]) -> dict[str, Score]:
    """The same counts and the true detector, under the iterative fit and under ours."""
    names = [f"correlated, {count:,} RρR steps" for count in _STEPS] + ["correlated, converged"]
    exact, mitigator = exact_values(case), Mitigator(case.model, progress=False)
    values = np.empty((len(names), len(seeds), *exact.shape))
    for repetition, rng in enumerate(map(np.random.default_rng, seeds)):
        for column, pair in enumerate(case.scenario.pairs):
            cluster, shots = connected_cluster(case.model, pair), case.scenario.shots_per_pair
            data = [plain_data(target, cluster, shots, PaperMode(), rng) for target in case.targets]
            local = observables((cluster.index(pair[0]), cluster.index(pair[1])), len(cluster))
            found = values[:, repetition, :, column]
            found[:-1] = iterated_values(case.model.reduced(cluster), data, local, _STEPS)
            asked = observables(pair, case.scenario.num_qubits)
            found[-1] = [mitigator.estimate(counts, asked).values for counts in data]
    clusters = [case.model.clusters] * len(seeds)
    return {name: Score(rows, exact, clusters) for name, rows in zip(names, values, strict=True)}
