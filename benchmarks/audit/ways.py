"""A case, run as a user would run it."""

import contextlib
import io
import json
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
from qiskit.quantum_info import DensityMatrix, SparseObservable, partial_trace

import qiskit_cremst as cremst
from qiskit_cremst import cli
from qiskit_cremst.exceptions import CremstWarning, DistributionWarning, ExecutionError

from .cases import Case
from .devices import Sampler, calibration_of
from .states import State, Term, make_state

# Values, their error bars, and the truth.
Numbers = tuple[Any, Any, Any]


@dataclass
class Outcome:
    """Each value's error and error bar, and the warnings or the refusal that came with them."""

    case: Case
    errors: np.ndarray
    stds: np.ndarray
    said: list[str]


def run(case: Case) -> Outcome:
    """A refusal names its cause, and so counts as a warning. Any other exception is a fault."""
    work = _Work(case)
    with warnings.catch_warnings(record=True) as seen:
        warnings.simplefilter("always")
        try:
            values, stds, truth = map(np.ravel, work.numbers())
        except ValueError as error:
            if not any(
                words in str(error)
                for words in (
                    "too few",
                    "max_shots",
                    "past the limit",
                    "more shots",
                    "cannot correct",
                )
            ):
                raise
            return Outcome(case, np.zeros(0), np.zeros(0), [f"refused: {error}"])
    ours = [one for one in seen if issubclass(one.category, CremstWarning)]
    said = [f"{one.category.__name__}: {one.message}" for one in ours]
    return Outcome(case, values - truth, stds, said + work.said)


class _Work:
    def __init__(self, case: Case) -> None:
        self.case, self.rng, self.said = case, np.random.default_rng((*case.seed, 1)), list[str]()
        points = int(self.rng.integers(2, 12)) if case.asked == "sweep" else 1
        self.state: State = make_state(case.state, case.form, case.device, points, self.rng)
        self.width = len(self.state.places)
        has_backend = self.state.circuit.layout is not None
        self.sampler = Sampler(case.device, self.rng.integers(2**63), has_backend=has_backend)
        self.known: Any = case.device.model if case.knowledge == "model" else None
        if case.knowledge in ("fresh calibration", "stale calibration"):
            self.known = calibration_of(case.device, stale=case.knowledge == "stale calibration")

    def numbers(self) -> Numbers:
        ways = {"estimator": self.estimate, "sampler": self.sample, "adapter": self.adapt}
        return ways.get(self.case.way, self.mitigate)()

    def observables(self) -> list[list[Term]]:
        """Mostly of the letters that the state is sharp in, since zeros hide a wrong scale."""
        rng, asked, width = self.rng, self.case.asked, self.width
        most = {"likelihood": 3, "bayes": 2}.get(self.case.way, 4)

        def term(weight: int, size: float = 1.0) -> Term:
            alphabet = "Z" if rng.random() < 0.5 else "XYZ"
            return (
                "".join(rng.choice([*alphabet], weight)),
                rng.choice(width, weight, replace=False).tolist(),
                size,
            )

        def light(size: float = 1.0) -> Term:
            return term(int(rng.integers(1, min(width, most) + 1)), size)

        if asked == "wide term":
            weight = int(rng.integers(width // 2, width + 1))
            return [
                [
                    (
                        "Z" * (weight - weight % 2),
                        rng.choice(width, weight - weight % 2, replace=False).tolist(),
                        1.0,
                    )
                ]
            ]
        if asked == "projector":
            return [[(self.likeliest(), list(range(width)), 1.0)]]
        if asked != "sum":
            return [[light()] for _ in range(3 if asked == "function" else 2)]
        # Few sums are very long, and none has more terms than a tenth of its shots.
        largest = (
            4 if self.case.way == "estimator" and rng.random() < 0.1 else 2 if most == 4 else 1
        )
        count = int(min(10 ** rng.uniform(0.3, largest), max(self.case.shots / 10, 2)))
        most = max(most, 7 * (count > 300))
        return [[light(rng.choice([-1, 1]) * 10 ** rng.uniform(-3, 1)) for _ in range(count)]]

    def likeliest(self) -> str:
        """A likely string, qubit 0 first."""
        exact = self.state.exact[0]
        if exact.ndim == 3:
            return "".join(map(str, np.abs(exact[0]).argmax(axis=1)))
        return f"{exact.diagonal().real.argmax():0{self.width}b}"[::-1]

    def operator(self, terms: list[Term]) -> SparseObservable:
        placed = [
            (letters, [self.state.places[q] for q in on], size) for letters, on, size in terms
        ]
        return SparseObservable.from_sparse_list(placed, self.case.device.width)

    def call(self, make: Callable[..., Any], pub: Any, **options: Any) -> tuple[Any, Any]:
        """A primitive and its result, in split jobs or after a failure if the budget says so."""
        if self.case.budget in ("split", "resumed"):
            self.sampler.max_circuits = int(self.rng.choice([24, 100]))
        with TemporaryDirectory() as folder:
            kept = {"checkpoint": folder} if self.case.budget == "resumed" else {}
            for self.sampler.jobs_left in (1, np.inf) if kept else (np.inf,):
                primitive = make(self.sampler, self.known, progress=False, **kept, **options)
                with contextlib.suppress(*[ExecutionError] * (self.sampler.jobs_left == 1)):
                    result = primitive.run([pub]).result()[0]
            # The joint errors of a replayed call are read from its folder.
            return primitive, primitive.estimates(result) if hasattr(
                primitive, "estimates"
            ) else result

    def estimate(self) -> Numbers:
        observables, state = self.observables(), self.state
        operators = [[self.operator(terms)] for terms in observables]
        values = state.angles[:, None][:, : state.circuit.num_parameters]
        size = max(np.linalg.norm([term[2] for term in terms]) for terms in observables)
        options: dict[str, Any] = {"default_shots": self.case.shots}
        if self.case.budget == "precision":
            options = {"default_precision": size / np.sqrt(self.case.shots), "max_shots": 10**7}
        _, found = self.call(
            cremst.MitigatedEstimator, (state.circuit, operators, values), **options
        )
        points = range(len(state.angles))
        return self.read(found, [state.value(terms, k) for terms in observables for k in points])

    def read(self, found: cremst.Estimates, truth: list[float]) -> Numbers:
        if self.case.asked == "function":
            return *found.derive(_connected), _connected(truth)
        if self.case.asked == "sweep":
            mean, std = found.derive(np.mean)
            return [*found.values[:2], mean], [*found.stds[:2], std], [*truth[:2], np.mean(truth)]
        return found.values, found.stds, truth

    def mitigate(self) -> Numbers:
        case, state = self.case, self.state
        method = case.way
        if case.way == "command line":
            method = "linear" if self.known else "symmetrized"
        known = self.known or cremst.ReadoutModel.ideal(range(case.device.width))
        mitigator = cremst.Mitigator(known, method, progress=False)
        if case.asked == "state":
            pair = state.places[:2]
            plan = mitigator.plan_correlations(pair, shots=case.shots)
            found = mitigator.state_estimate(
                plan.run(state.circuit, self.sampler, progress=False), pair
            )
            exact = partial_trace(DensityMatrix(state.exact[0]), [*range(2, self.width)])
            sizes, vectors = np.linalg.eigh(exact.data)
            return *np.transpose([found.fidelity(vectors[:, -1]), found.purity()]), [
                sizes[-1],
                sizes @ sizes,
            ]
        observables = self.observables()
        operators, truth = [*map(self.operator, observables)], [*map(state.value, observables)]
        data = mitigator.plan(operators, case.shots).run(
            state.circuit, self.sampler, progress=False
        )
        if case.way == "command line":
            return *self.command(data, operators, method), truth
        return self.read(mitigator.estimate(data, operators), truth)

    def command(
        self, data: cremst.PauliData, operators: list[SparseObservable], method: str
    ) -> Any:
        def written(letters: str, qubits: list[int], size: complex) -> str:
            return f"{size.real:+.17g} " + " ".join(map("{}{}".format, letters, qubits))

        texts = [
            "0 " + " ".join(written(*term) for term in one.to_sparse_list()) for one in operators
        ]
        out, err = io.StringIO(), io.StringIO()
        with (
            TemporaryDirectory() as folder,
            contextlib.redirect_stdout(out),
            contextlib.redirect_stderr(err),
        ):
            data.save(path := Path(folder, "data.npz"))
            flags = ["--method", method, "--format", "json", "--quiet"]
            calibration = str(Path(folder, "calibration.npz")) if self.known else "none"
            if self.known:
                self.known.save(calibration)
            if cli.main(["mitigate", calibration, str(path), *texts, *flags]):
                raise RuntimeError(err.getvalue())
        self.said += err.getvalue().splitlines()
        records = json.loads(out.getvalue())
        return np.array([[r["mitigated"], r["mitigated_std"]] for r in records], float).T

    def sample(self) -> Numbers:
        with warnings.catch_warnings():
            # That is about the corrected shots, and excuses no unbiased number.
            warnings.simplefilter("ignore", DistributionWarning)
            options = {"default_shots": self.case.shots}
            sampler, result = self.call(cremst.MitigatedSampler, self.state.measured(), **options)
            found = sampler.distribution(result, register="bits")
        asked, width, everywhere = self.case.asked, self.width, list(range(self.width))
        if asked == "parity":
            label, truth = self.parity()
            return *found.expectation(label), truth
        if asked == "population":
            string = self.likeliest()
            return *found.expectation({string[::-1]}), self.state.value([(string, everywhere, 1)])
        if self.state.exact[0].ndim == 3:
            walls = [("ZZ", [q, q + 1], -0.5) for q in range(width - 1)]
            value, std = found.expectation(lambda bits: (bits[:, 1:] != bits[:, :-1]).sum(axis=1))
            return value, std, self.state.value(walls) + (width - 1) / 2
        chances, table = self.state.exact[0].diagonal().real, self.rng.normal(size=2**width)
        ones = self.likeliest().count("1")
        given = (lambda bits: bits.sum(axis=1) == ones) if asked == "post-selection" else None
        kept = chances * (np.bitwise_count(np.arange(2**width)) == ones if given else 1)
        value, std = found.expectation(
            lambda bits: table[bits @ 2 ** np.arange(width)], given=given
        )
        return value, std, kept @ table / kept.sum()

    def parity(self) -> tuple[str, float]:
        """A Z string of even weight, as a label, and its value."""
        weight = 2 * int(self.rng.integers(1, self.width // 2 + 1))
        qubits = self.rng.choice(self.width, weight, replace=False).tolist()
        label = "".join("Z" if qubit in qubits else "I" for qubit in reversed(range(self.width)))
        return label, self.state.value([("Z" * weight, qubits, 1)])

    def adapt(self) -> Numbers:
        result = self.sampler.run([(self.state.measured(), None, self.case.shots)]).result()[0]
        adapter, (label, truth) = (
            cremst.ClusterReadoutMitigator(self.known, self.state.places),
            self.parity(),
        )
        return *adapter.expectation_value(result.data.bits.get_counts(), label), truth


def _connected(values: Any) -> Any:
    return values[0] - values[1] * values[2] + 0.5 * values[1]
