"""A calibration or a model, in the form that mitigation works with."""

from __future__ import annotations

from collections.abc import Iterable
from functools import cache

import numpy as np

from ..calibration.record import Record
from ..calibration.result import Calibration
from ..calibration.tomography.response import Response
from ..core.local_operators import Term
from ..model import ReadoutModel
from .methods.flips import tomography_settings
from .methods.linear.sparse_dual import SettingSample, SparseDuals


class Tiling:
    """The clusters' responses, and what is derived from them alone. Clusters go by their index."""

    def __init__(self, source: Calibration | ReadoutModel) -> None:
        self.source = source
        self.record: Record | None = None
        if isinstance(source, Calibration):
            self.record = source._record
            self.model, self.responses = source.model, self.record.responses
        elif isinstance(source, ReadoutModel):
            self.model, self.responses = source, tuple(map(Response, source.povms))
        else:
            raise TypeError(
                f"Pass a Calibration or a ReadoutModel, not {type(source).__name__}. Read a saved "
                "one with Calibration.load, and another package's with ReadoutModel.from_mitigator."
            )
        self.qubits, self.clusters = source.qubits, self.model.clusters
        self._place = {
            qubit: (index, position)
            for index, cluster in enumerate(self.clusters)
            for position, qubit in enumerate(cluster)
        }
        self.sparse_duals = cache(self._sparse_duals)
        self.tomography_settings = cache(self._tomography_settings)

    def __reduce__(self) -> tuple:
        # The caches stay behind, so that plans and mitigators can go to other processes.
        return Tiling, (self.source,)

    def term(self, letters: str, qubits: Iterable[int]) -> Term:
        """Letters on physical qubits, sorted into the clusters."""
        factors: dict[int, str] = {}
        for letter, qubit in zip(letters, qubits, strict=True):
            if qubit not in self._place:
                raise ValueError(
                    f"Qubit {qubit} is not calibrated; the calibrated qubits are "
                    f"{abridge(self.qubits)}. Qubit q of an observable is physical qubit q: use "
                    "observable.apply_layout(circuit.layout), or calibrate this qubit."
                )
            index, position = self._place[qubit]
            own = factors.get(index) or "I" * len(self.clusters[index])
            factors[index] = own[:position] + letter + own[position + 1 :]
        return tuple(sorted(factors.items()))

    def qubits_of(self, term: Term) -> list[int]:
        """The qubits of a term's connected cluster."""
        return [qubit for index, _ in term for qubit in self.clusters[index]]

    def describe(self, term: Term) -> str:
        """A term as text, such as ``X2 Z7``."""
        letters = zip(self.qubits_of(term), "".join(own for _, own in term), strict=True)
        named = [
            f"{letter}{qubit}" if letter in "XYZ" else f"|{letter}><{letter}|{qubit}"
            for qubit, letter in sorted(letters)
            if letter != "I"
        ]
        return " ".join(named[:12]) + " ..." * (len(named) > 12)

    def sample(self, term: Term) -> SettingSample:
        """The random sequence of settings for a term's non-direct clusters."""
        general = [
            (index, letters) for index, letters in term if not self.responses[index].is_direct
        ]
        return SettingSample.draw(
            [self.sparse_duals(index).standard(letters) for index, letters in general],
            [min(self.clusters[index]) for index, _ in general],
        )

    def _sparse_duals(self, index: int) -> SparseDuals:
        return SparseDuals(self.responses[index])

    def _tomography_settings(self, index: int, may_repeat: bool) -> np.ndarray:
        return tomography_settings(self.responses[index], may_repeat=may_repeat)


def abridge(items: Iterable[object], most: int = 12) -> str:
    """A list as text, cut short if it is long."""
    shown = [str(item) for item in items]
    return f"[{', '.join(shown[:most] + ['...'] * (len(shown) > most))}]"
