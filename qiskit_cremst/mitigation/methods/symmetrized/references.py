"""Means of products of filters over the reference circuits."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ....core.pauli import is_reference
from ....core.sparse import incidence
from ....exceptions import Message, MissingSettingError, Remedy
from ...data import Measurements
from ...tiling import abridge
from .filters import DeviceFilters
from .framed_shots import FramedShots, Lookup
from .survivors import Survivors

# A cluster's index, and the weights of its Z strings.
Combination = tuple[int, np.ndarray]


class Means(NamedTuple):
    """Each ``[product]``: the mean, and its variance from the shots and from survivors."""

    values: np.ndarray
    noise: np.ndarray
    survivors: np.ndarray


class References:
    """The reference circuits of some data.

    Attributes:
        column: Each measured qubit's column.
        resolution: The variance of half a misread shot. Shots without errors have no sample
            variance, though their scale factor is not known exactly.
    """

    def __init__(self, filters: DeviceFilters, data: Measurements) -> None:
        circuits = np.flatnonzero(is_reference(data.codes))
        if not len(circuits):
            raise MissingSettingError(
                Message(
                    "The data have no reference circuits, whose labels are of 0 and 1. Measure a "
                    "plan of the symmetrized method, or analyse these data with ",
                    Remedy.argument("method", "linear"),
                    ".",
                )
            )
        self.filters, self.shots = filters, FramedShots(data.table, data.codes, circuits)
        self.column = {qubit: place for place, qubit in enumerate(data.qubits)}
        self.resolution = 2 / self.shots.worth**2

    def lookup(self, combinations: Sequence[Combination]) -> Lookup:
        """The filters of these combinations, on the data's columns."""
        columns, tables, leaks = [], [], []
        for index, weights in combinations:
            cluster = self.filters.tiling.clusters[index]
            if absent := [qubit for qubit in cluster if qubit not in self.column]:
                raise ValueError(
                    f"The data lack qubits {absent}; they have {abridge(self.column)}. All qubits "
                    f"of the cluster {cluster} must be measured, since they share a detector."
                )
            columns.append([self.column[qubit] for qubit in cluster])
            tables.append(self.filters.clusters[index].table(weights))
            leaks.append(self.filters.leaks(index, int(weights.nonzero()[0][-1]), self.column))
        return Lookup.of(columns, tables, leaks)

    def means(self, lookup: Lookup, products: Sequence[Sequence[int]]) -> Means:
        """Those of some products of the lookup's factors."""
        if not products:
            return Means(*np.zeros((3, 0)))
        found = self.shots.moments(lookup, products, incidence([], len(products)))
        survivors = Survivors(self.shots.codes, lookup).variances(products, found)
        return Means(found.means, found.variances, survivors)
