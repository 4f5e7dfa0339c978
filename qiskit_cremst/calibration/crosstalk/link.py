"""What a calibration reports of the crosstalk between two qubits."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Link:
    """Significant readout crosstalk between two qubits.

    A file of format version 1 holds no ``uncertainty``, ``covariance`` or ``shifts``, so they are
    ``None``, and its ``size`` is that of the part named by ``kind`` alone.

    Attributes:
        qubits: The two physical qubits, the lower first.
        size: The whole effect, with the noise taken off:
            ``sqrt(covariance² + shifts[0]² + shifts[1]²)``. A part that is not significant is 0.
        significance: The evidence, in standard deviations.
        kind: ``"covariance"`` if the bits are correlated within circuits, ``"preparation"`` if
            the only sign is that one qubit's mean follows the other's prepared state.
        kept: Whether the two qubits share a cluster, so that the link is mitigated.
        uncertainty: The standard error of ``size``.
        covariance: The root-mean-square covariance of the two bits within a circuit.
        shifts: For each of ``qubits``, the root-mean-square change in its measured ⟨Z⟩ that
            follows the other's state. That is twice the change in its chance of reading 1.
        could_be_drift: Whether rates that changed during the calibration could explain the link.
    """

    qubits: tuple[int, int]
    size: float
    significance: float
    kind: str
    kept: bool
    uncertainty: float | None = None
    covariance: float | None = None
    shifts: tuple[float, float] | None = None
    could_be_drift: bool = False

    def describe(self) -> str:
        """The size, its uncertainty and the evidence, as text.

        >>> Link((2, 6), 0.04241, 37.2, "preparation", True, uncertainty=0.0011).describe()
        '0.0424 ± 0.0011, 37σ'
        """
        digits = 4 if self.size >= 0.001 else 5
        spread = "" if self.uncertainty is None else f" ± {self.uncertainty:.{digits}f}"
        doubt = ", could be drift" * self.could_be_drift
        return f"{self.size:.{digits}f}{spread}, {self.significance:.0f}σ{doubt}"
