"""The rule that tells which qubit each bit of some counts belongs to."""

from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

from qiskit.primitives import BitArray, DataBin, PubResult
from qiskit.result import Counts

from ..arguments import check_qubits
from ..exceptions import AmbiguousOrderWarning, warn
from ..formats.registers import own_register
from .distributions.columns import qubits_by_bit
from .tiling import abridge

_SAY_WHICH = (
    "Give the mitigator the qubit of every bit, as ClusterReadoutMitigator(calibration, qubits), "
    "or name each asked qubit's bit with clbits=[...]."
)


def stated_width(counts: Any) -> int | None:
    """The bits in a shot, or ``None`` where keys are numbers, which have no leading zeros."""
    if isinstance(counts, PubResult):
        counts = counts.data
    if isinstance(counts, DataBin):
        sizes = {name: v.num_bits for name, v in counts.items() if isinstance(v, BitArray)}
        return sizes.get(own_register(sizes) or "", sum(sizes.values())) or None
    if isinstance(counts, BitArray):
        return counts.num_bits
    from_numbers = isinstance(counts, Counts) and (counts.int_raw or counts.hex_raw)
    if not isinstance(counts, Mapping) or (from_numbers and not getattr(counts, "memory_slots", 0)):
        return None
    texts = [key for key in counts if isinstance(key, str) and not key.strip("01 _")]
    return max((key.count("0") + key.count("1") for key in texts), default=None)


@dataclass(frozen=True)
class BitOrder:
    """A mitigator's own ``{bit: qubit}``, and whether the user declared it or it is a default."""

    qubits: dict[int, int]
    is_declared: bool

    def read(
        self,
        counts: Any,
        qubits: Iterable[int] | Mapping[int, int] | None,
        clbits: Iterable[int] | None,
    ) -> tuple[tuple[int, ...], list[int | None]]:
        """The qubits that a call asks about, and each bit's qubit where it is known.

        `ClusterReadoutMitigator` states the rule.
        """
        width, named = stated_width(counts), None
        if isinstance(qubits, Mapping):
            if clbits is not None:
                raise ValueError("A {bit: qubit} mapping names the bits already. Drop clbits.")
            named = qubits_by_bit(qubits, "qubits")
        asked = check_qubits(
            list((named or self.qubits).values()) if named or qubits is None else qubits
        )
        if clbits is not None:
            bits = check_qubits(clbits, "clbits")
            if len(bits) != len(asked):
                raise ValueError(
                    f"clbits must name one bit for each of the {len(asked)} qubits, not "
                    f"{abridge(bits)}."
                )
            named = dict(zip(bits, asked, strict=True))
        if named is not None:
            return asked, self._around(named, width or _least_width(counts, named, self.qubits))
        if qubits is not None and width == len(asked) and not self._fits(width, asked):
            return asked, list(asked)
        width = width or self._unstated_width(counts, asked, is_asked=qubits is not None)
        self._check_own_order(width, asked, is_asked=qubits is not None)
        return asked, [self.qubits.get(bit) for bit in range(width)]

    @property
    def _width(self) -> int:
        return max(self.qubits) + 1

    def _fits(self, width: int, asked: tuple[int, ...]) -> bool:
        return width == self._width and set(asked) <= set(self.qubits.values())

    def _around(self, named: dict[int, int], width: int) -> list[int | None]:
        """The other bits are the mitigator's own, if that agrees with all that are named."""
        if max(named) >= width:
            raise ValueError(
                f"The counts have {width} bits, so none is bit {max(named)}. Check the clbits."
            )
        agrees = width == self._width and named.items() <= self.qubits.items()
        return [(self.qubits if agrees else named).get(bit) for bit in range(width)]

    def _unstated_width(self, counts: Any, asked: tuple[int, ...], *, is_asked: bool) -> int:
        could_be_asked = is_asked and _least_width(counts) <= len(asked)
        if could_be_asked and not self.is_declared and asked != self._first(len(asked)):
            raise ValueError(
                f"The counts' keys are numbers, which do not show whether their bits are those of "
                f"the qubits {abridge(asked)} or of {abridge(self.qubits.values())}. {_SAY_WHICH}"
            )
        return self._width

    def _check_own_order(self, width: int, asked: tuple[int, ...], *, is_asked: bool) -> None:
        qubits = self._first(len(self.qubits))
        if width != self._width:
            raise ValueError(
                f"The counts have {width} bits, but the mitigator is for {self._width}, of the "
                f"qubits {abridge(qubits)}"
                + f", and {len(asked)} are asked about" * is_asked
                + f". {_SAY_WHICH}"
            )
        if self.is_declared:
            return
        if is_asked and len(asked) == width and asked != qubits:
            raise ValueError(
                f"Bit k of the counts could belong to the k-th of the asked qubits "
                f"{abridge(asked)} or of the calibration's {abridge(qubits)}. {_SAY_WHICH}"
            )
        is_spelled_out = is_asked and asked == qubits
        if not is_spelled_out and sorted(qubits) == list(range(width)) != list(qubits):
            warn(
                f"Bit k of the counts is taken to be the k-th of the calibration's qubits "
                f"{abridge(qubits)}, which is not the order of measure_all. {_SAY_WHICH}",
                AmbiguousOrderWarning,
            )

    def _first(self, count: int) -> tuple[int, ...]:
        return tuple(self.qubits.values())[:count]


def _least_width(counts: Any, *orders: dict[int, int]) -> int:
    """The fewest bits that hold these orders, and the keys of counts that are numbers."""
    widths = [max(order) + 1 for order in orders]
    for key in counts if isinstance(counts, Mapping) else ():
        with suppress(TypeError, ValueError):
            is_bits = isinstance(key, str) and not key.strip("01 _")
            text = key.replace(" ", "") if is_bits else str(key)
            widths.append(int(text, 2 if is_bits else 0).bit_length())
    return max(widths, default=0)
