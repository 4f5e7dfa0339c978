"""The errors that a simulator adds to a circuit."""

from collections.abc import Mapping, Sequence

import numpy as np

from ..arguments import check_qubits
from ..model import ReadoutModel
from .channels import check_fraction
from .clbits import flip_bits, read_bits
from .crosstalk import Crosstalk, add_crosstalk
from .draws import draw_from_rows
from .readouts import ClusterReadout, Readouts


class SimulatedDevice:
    """The checked arguments that both simulators take.

    Attributes:
        width: The fewest qubits that a device with these errors has.
    """

    def __init__(
        self,
        model: ReadoutModel,
        crosstalk: Crosstalk | None = None,
        preparation_errors: Mapping[int, float] | None = None,
    ) -> None:
        self.model = check_model(model)
        if crosstalk is not None and not isinstance(crosstalk, Crosstalk):
            raise TypeError(
                f"crosstalk must be a Crosstalk, not a {type(crosstalk).__name__}. Build one with "
                "Crosstalk(pulls, joint_flips) or Crosstalk.random(graph, seed=...)."
            )
        self.crosstalk = crosstalk
        self.preparation_errors = _check_preparation_errors(preparation_errors)
        on_edges = [max(edge) for edge in crosstalk.edges] if crosstalk else []
        self.width = 1 + max(*model.qubits, *on_edges, *self.preparation_errors, 0)

    def disturb(
        self, packed: np.ndarray, rounds: Sequence[Mapping[int, int]], rng: np.random.Generator
    ) -> None:
        """Add, in place, the errors that act on bits, given a circuit's `final_rounds`.

        These are the model's flips in all rounds but the final one, which has met its whole POVMs,
        and the crosstalk within each round.
        """
        for clbit_of in rounds[1:]:
            for readout in Readouts(self.model).reading(clbit_of):
                _misread(packed, clbit_of, readout, rng)
        if self.crosstalk:
            for clbit_of in rounds:
                add_crosstalk(packed, clbit_of, self.crosstalk, rng)


def check_model(model: object) -> ReadoutModel:
    """The model itself, or a clear error."""
    if not isinstance(model, ReadoutModel):
        raise TypeError(
            f"model must be a ReadoutModel, not a {type(model).__name__}. Build one with "
            "ReadoutModel(clusters, povms), or take a calibration's .model."
        )
    return model


def _misread(
    packed: np.ndarray,
    clbit_of: Mapping[int, int],
    readout: ClusterReadout,
    rng: np.random.Generator,
) -> None:
    """Pass bits through a cluster's assignment matrix. A member without a bit counts as 0."""
    shots = np.arange(len(packed))
    clbits = {k: clbit_of[qubit] for k, qubit in enumerate(readout.qubits) if qubit in clbit_of}
    states = np.zeros(len(packed), np.intp)
    for place, clbit in clbits.items():
        states |= read_bits(packed, shots, clbit) << place
    changes = states ^ draw_from_rows(readout.assignment.T, states, rng)
    for place, clbit in clbits.items():
        flip_bits(packed, np.flatnonzero(changes >> place & 1), clbit)


def _check_preparation_errors(errors: Mapping[int, float] | None) -> dict[int, float]:
    if errors is not None and not isinstance(errors, Mapping):
        raise TypeError(
            "preparation_errors must map physical qubits to their chances of starting in 1, such "
            f"as {{3: 0.01}}, not be a {type(errors).__name__}."
        )
    if not errors:
        return {}
    pairs = zip(check_qubits(list(errors), "preparation_errors"), errors.values(), strict=True)
    return {
        qubit: float(chance)
        for qubit, chance in pairs
        if check_fraction(chance, f"The preparation error of qubit {qubit}")
    }
