"""The name of the classical register that this package measures into."""

import re
from collections.abc import Iterable

REGISTER = "cremst"
# The key in a circuit's metadata that lists the physical qubit of each of that register's bits.
QUBITS_KEY = "cremst_qubits"
_OURS = re.compile(rf"{REGISTER}(?:_([1-9][0-9]*))?")


def own_register(names: Iterable[str]) -> str | None:
    """Ours among a circuit's registers: of ``cremst``, ``cremst_1``, ..., the highest."""
    return max((name for name in names if _OURS.fullmatch(name)), key=_rank, default=None)


def new_register_name(taken: Iterable[str]) -> str:
    """A free name that `own_register` prefers to all of ``taken``."""
    highest = own_register(taken)
    return REGISTER if highest is None else f"{REGISTER}_{_rank(highest) + 1}"


def _rank(name: str) -> int:
    return int(name.partition("_")[2] or 0)
