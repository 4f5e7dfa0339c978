"""A calibration or a model, in the form that mitigation works with."""

from __future__ import annotations

from collections.abc import Iterable

from ..calibration.record import Record
from ..calibration.result import Calibration
from ..calibration.tomography.response import Response
from ..core.cache import Cache
from ..core.local_operators import Term
from ..exceptions import Message, Remedy
from ..model import ReadoutModel, stored_detectors


class Tiling:
    """The clusters and their responses. Clusters go by their index.

    Args:
        source: The calibration or the model.
        qubits: The columns, if they are not the source's. Those that it lacks read ideally.

    Attributes:
        column: Each qubit's column in a plan.
        derived: What methods have worked out from the responses alone.
        warned: The checks that have warned of this calibration, and so do not again.
    """

    def __init__(self, source: Calibration | ReadoutModel, qubits: Iterable[int] = ()) -> None:
        self.source = source
        self.record: Record | None = None
        if isinstance(source, Calibration):
            self.record = source._record
            self.model, self.responses = source.model, self.record.responses
        elif isinstance(source, ReadoutModel):
            self.model, self.responses = source, tuple(map(Response, stored_detectors(source)))
        else:
            raise TypeError(
                f"Pass a Calibration or a ReadoutModel, not {type(source).__name__}. Read a saved "
                "one with Calibration.load, and another package's with ReadoutModel.from_mitigator."
            )
        self.qubits = tuple(qubits) or source.qubits
        if further := sorted(set(self.qubits) - set(source.qubits)):
            ideal = ReadoutModel.ideal(further)
            self.responses += tuple(map(Response, stored_detectors(ideal)))
            detectors = stored_detectors(self.model) + stored_detectors(ideal)
            self.model = ReadoutModel(self.model.clusters + ideal.clusters, detectors)
        self.clusters = self.model.clusters
        self.column = {qubit: column for column, qubit in enumerate(self.qubits)}
        self._place = {q: (k, c.index(q)) for k, c in enumerate(self.clusters) for q in c}
        self.derived: Cache = Cache(1024 * len(self.clusters))
        self.warned: set[object] = set()

    def __reduce__(self) -> tuple:
        # The caches stay behind, so that plans and mitigators can go to other processes.
        return Tiling, (self.source, self.qubits)

    def term(self, letters: str, qubits: Iterable[int]) -> Term:
        """Letters on physical qubits, sorted into the clusters."""
        factors: dict[int, str] = {}
        for letter, qubit in zip(letters, qubits, strict=True):
            if qubit not in self._place:
                message = Message(
                    f"Qubit {qubit} is not calibrated; the calibrated qubits are "
                    f"{abridge(self.qubits)}. Qubit q of an observable is physical qubit q: ",
                    Remedy("use observable.apply_layout(circuit.layout)", "name a calibrated one"),
                    ", or calibrate this qubit.",
                )
                raise ValueError(message)
            index, position = self._place[qubit]
            held = factors.get(index) or "I" * len(self.clusters[index])
            factors[index] = held[:position] + letter + held[position + 1 :]
        return tuple(sorted(factors.items()))

    def letters(self, term: Term) -> dict[int, str]:
        """The letter on each qubit that a term acts on; the inverse of `term`."""
        clusters = self.clusters
        return {clusters[k][j]: c for k, letters in term for j, c in enumerate(letters) if c != "I"}

    def letters_by_qubit(self, terms: Iterable[Term]) -> dict[int, set[str]]:
        """The letters that any of these terms has on each qubit."""
        found: dict[int, set[str]] = {}
        for part in {part for term in terms for part in term}:
            for qubit, letter in self.letters((part,)).items():
                found.setdefault(qubit, set()).add(letter)
        return found

    def general(self, term: Term) -> Term:
        """A term's factors on the clusters that are not direct."""
        return tuple(part for part in term if not self.responses[part[0]].is_direct)

    def columns(self, index: int) -> list[int]:
        """Where a cluster's qubits stand in a plan."""
        return [self.column[qubit] for qubit in self.clusters[index]]

    def qubits_of(self, term: Term) -> list[int]:
        """The qubits of a term's connected cluster."""
        return [qubit for index, _ in term for qubit in self.clusters[index]]

    def describe(self, term: Term) -> str:
        """A term as text, such as ``X2 Z7``."""
        letters = sorted(self.letters(term).items())
        named = [f"{c}{qubit}" if c in "XYZ" else f"|{c}><{c}|{qubit}" for qubit, c in letters]
        return " ".join(named[:12]) + " ..." * (len(named) > 12)


def abridge(items: Iterable[object], most: int = 12) -> str:
    """A list as text, cut short if it is long."""
    shown = [str(item) for item in items]
    return f"[{', '.join(shown[:most] + ['...'] * (len(shown) > most))}]"
