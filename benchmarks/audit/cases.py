"""A case: one draw from each of the audit's axes, among those that go together."""

from dataclasses import dataclass

import numpy as np

from . import devices, states

WAYS = {"estimator": 9, "sampler": 5, "linear": 2, "likelihood": 1.2, "bayes": 0.4}
WAYS |= {"symmetrized": 1.5, "adapter": 1, "command line": 1}
KNOWLEDGE = ["no calibration", "fresh calibration", "stale calibration", "model"]
_OF_OBSERVABLES = ["term", "sum", "wide term", "projector", "function"]
ASKED = {way: [*_OF_OBSERVABLES, "state"] for way in ("linear", "symmetrized")} | {
    "estimator": [*_OF_OBSERVABLES, "sweep"],
    "sampler": ["statistic", "parity", "population", "post-selection"],
    "likelihood": ["term", "sum", "function", "state"],
    "bayes": ["term", "sum"],
    "adapter": ["parity"],
    "command line": ["term", "sum"],
}
BUDGETS = ["shots", "shots", "precision", "split", "resumed"]
_WIDTHS = {2: 2, 3: 3, 5: 3, 7: 1.5, 20: 1.5, 100: 0.5}
# Calibrations take most of the time, so an audit has only so many devices of a kind and a width.
_VARIANTS = 2


@dataclass(frozen=True)
class Case:
    """``seed`` is the audit's seed and the case's number."""

    seed: tuple[int, int]
    way: str
    knowledge: str
    asked: str
    state: str
    form: str
    device: devices.Device
    budget: str
    shots: int

    @property
    def trusts_the_calibration(self) -> bool:
        """Whether the numbers rest on it, and not on reference circuits of the same job."""
        if self.way == "estimator":
            return self.knowledge == "model"
        return self.way != "symmetrized" and self.knowledge != "no calibration"

    @property
    def limit(self) -> str | None:
        """The documented limit that it runs into, if any. Its figures are reported apart."""
        if self.device.kind == "warm" and self.knowledge not in KNOWLEDGE[1:3]:
            return "warm qubits that no calibration separates"
        trusts = self.trusts_the_calibration
        if trusts and (self.device.kind == "drifting" or self.knowledge == "stale calibration"):
            return "drift since a calibration that is trusted"
        if trusts and self.way != "sampler" and self.device.kind == "pulse errors":
            return "pulse errors, with no frames"
        return None

    @property
    def is_ordinary(self) -> bool:
        """Whether a user would be right to expect no warning."""
        unusual = self.device.kind == "dead qubit" or self.form == "transpiled with measurements"
        # Only the primitives correct feed-forward, and the other ways say so.
        unusual |= self.form == "dynamic" and self.way not in ("estimator", "sampler")
        return not (
            unusual or self.limit or self.shots < 1000 or self.knowledge == "stale calibration"
        )

    @property
    def kinds(self) -> dict[str, str]:
        """Its row on each axis of the report."""
        decade = int(np.log10(self.shots) // 2 * 2)
        return {
            "Way in": self.way,
            "Given": self.knowledge,
            "Asked for": self.asked,
            "State": self.state,
            "Circuit": self.form,
            "Device": self.device.kind,
            "Qubits": "up to 7" if self.device.width <= 7 else str(self.device.width),
            "Budget": self.budget
            if self.budget != "shots"
            else f"10^{max(decade, 1)} shots and up",
        }


def draw(seed: int, number: int, *, quick: bool = False) -> Case:
    """A ``quick`` case is narrow, has few shots, and shares its device with many others."""
    rng = np.random.default_rng((seed, number))

    def pick(choices):
        weights = np.array(
            list(choices.values()) if isinstance(choices, dict) else [1.0] * len(choices)
        )
        return list(choices)[rng.choice(len(weights), p=weights / weights.sum())]

    while True:
        way, width = pick(WAYS), pick({4: 4, 12: 1} if quick else _WIDTHS)
        kind, variant = pick(devices.KINDS), 0 if quick else int(rng.integers(_VARIANTS))
        device = devices.Device(kind, width, (seed, devices.KINDS.index(kind), width, variant))
        form = pick(dict.fromkeys(states.FORMS, 1) | {"plain": 3})
        form = "transpiled" if kind == "pulse errors" else form
        budget = pick(BUDGETS) if way in ("estimator", "sampler") else "shots"
        # Most cases have 1,000 to 100,000 shots, and one in a hundred has millions.
        decades = pick({(1, 3): 22, (3, 4.3): 45, (4.3, 5): 22, (5, 6): 7, (6, 7): 1})
        shots = int(10 ** rng.uniform(*((2, 4.7) if quick else decades)))
        case = Case(
            (seed, number),
            way,
            pick(KNOWLEDGE),
            pick(ASKED[way]),
            pick(states.KINDS),
            form,
            device,
            budget,
            shots,
        )
        if _is_possible(case) and (_is_quick(case) or not quick):
            return case


def _is_quick(case: Case) -> bool:
    if case.knowledge == "stale calibration" and case.device.kind != "independent":
        return False
    return case.way != "bayes" and (case.device.width < 5 or case.knowledge not in KNOWLEDGE[1:3])


def _is_possible(case: Case) -> bool:
    kind, width, plain = case.device.kind, case.device.width, case.form in ("plain", "boxed")
    needs_a_detector = case.way not in ("estimator", "sampler", "symmetrized", "command line")
    impossible = [
        needs_a_detector and case.knowledge == "no calibration",
        case.knowledge == "model" and (kind == "graph" or case.way == "command line"),
        case.knowledge == "stale calibration" and kind == "ideal",
        case.way == "sampler" and case.budget == "precision",
        case.way in ("likelihood", "bayes") and width > (5 if case.way == "likelihood" else 3),
        case.asked in ("state", "post-selection") and width > states.MOST_DENSE_QUBITS,
        case.asked == "wide term" and width < 5,
        case.asked == "sweep" and (case.form == "scheduled" or case.shots > 10**5),
        width == 2 and (case.state == "mixed" or case.form == "dynamic"),
        # Exact values of wide states need a closed form, and their shots and fits take long.
        width > states.MOST_DENSE_QUBITS
        and (not plain or case.state in ("random", "mixed") or kind in ("warm", "recorded")),
        width > states.MOST_DENSE_QUBITS and case.shots * width > 10**7,
        width > states.MOST_DENSE_QUBITS
        and case.state == "GHZ"
        and kind in ("clustered", "coherent"),
        width > 20 and kind == "coherent" and case.knowledge != "no calibration",
    ]
    return not any(impossible)
