"""The errors that a simulator adds to a circuit."""

from collections.abc import Mapping

from ..arguments import check_qubits
from ..model import ReadoutModel
from .channels import check_fraction
from .crosstalk import Crosstalk
from .detectors import check_model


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
