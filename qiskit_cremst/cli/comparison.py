"""Mitigated values beside the raw ones."""

import math
from collections.abc import Sequence

from ..exceptions import MissingSettingError
from ..mitigation.data import PauliData, without_frames
from ..mitigation.mitigator import Mitigator
from ..model import ReadoutModel
from .messages import named_in_warnings
from .methods import PLAIN
from .observables import WrittenObservable
from .tables import Row


def compare(
    mitigator: Mitigator, data: PauliData, observables: Sequence[WrittenObservable]
) -> list[Row]:
    """One row for each observable. Its raw value is the plain mean over the fitting bases."""
    with named_in_warnings([observable.text for observable in observables]):
        mitigated = mitigator.estimate(data, [observable.operator for observable in observables])
        stds = mitigated.stds
    plain = Mitigator(ReadoutModel.ideal(data.qubits), PLAIN, progress=False)
    return [
        Row(observable.text, *raw, value, std)
        for observable, raw, value, std in zip(
            observables,
            _raw(plain, without_frames(data), observables),
            mitigated.values,
            stds,
            strict=True,
        )
    ]


def _raw(
    plain: Mitigator, data: PauliData, observables: Sequence[WrittenObservable]
) -> list[tuple[float, float]]:
    try:
        raw = plain.estimate(data, [observable.operator for observable in observables])
    except MissingSettingError:
        # A noisy detector can show a Pauli in a basis in which an ideal one would not.
        if len(observables) == 1:
            return [(math.nan, math.nan)]
        return [pair for one in observables for pair in _raw(plain, data, [one])]
    return list(zip(raw.values, raw.stds, strict=True))
