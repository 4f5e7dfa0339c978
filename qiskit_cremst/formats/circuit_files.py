"""A user's circuit from QPY or OpenQASM, and a plan's circuits to QPY or JSON and back."""

import io
import json
import re
from collections.abc import Callable, Sequence
from contextlib import redirect_stderr
from pathlib import Path
from typing import Any

from qiskit import QuantumCircuit, qasm2, qasm3, qpy

from ..arguments import check_qubits
from ..exceptions import AmbiguousFileWarning, FileFormatError, warn
from ..limits import MAX_COUNTS_FILE_BYTES, MAX_QUBIT_INDEX
from .registers import QUBITS_KEY
from .text_files import decode, naming, read_bytes

_QPY_START = b"QISKIT"
_COMMENTS = re.compile(r"//[^\n]*|/\*.*?(\*/|\Z)", re.DOTALL)
_REGISTER_SIZE = re.compile(r"\b(?:[qc]reg\s+\w+|(?:qu)?bit)\s*\[([^\]]{0,80})")
_PHYSICAL_QUBIT = re.compile(r"\$([0-9]+)")
_GATE = re.compile(r"\bgate\s+(\w+)[^{}]{0,10000}\{([^{}]*)")
# Qiskit unfolds definitions by recursion, several calls to a level.
_MOST_NESTED_GATES = 50


def read_circuit(path: Path) -> QuantumCircuit:
    """The one circuit of a QPY, OpenQASM 2 or OpenQASM 3 file, whichever its content is."""
    with naming(f"the circuit {path}"):
        content = read_bytes(path, MAX_COUNTS_FILE_BYTES)
        if not content.startswith(_QPY_START):
            return _from_qasm(decode(content), path.parent)
        circuits = _parsed("QPY", lambda: qpy.load(io.BytesIO(content)))
        if len(circuits) != 1:
            raise ValueError(f"it holds {len(circuits):,} circuits. Save one in each file.")
        if circuits[0].layout is None and _delay_units(circuits[0]) == {"dt"}:
            warn(
                f"The delays of {path} are taken in dt, since QPY can lose their unit. Save the "
                "circuit as OpenQASM 3 if they were in another.",
                AmbiguousFileWarning,
            )
        return circuits[0]


def plan_as_qpy(circuits: Sequence[QuantumCircuit]) -> bytes:
    """The circuits, whose metadata hold their ``basis``, ``shots`` and measured qubits."""
    if lost := set().union(*map(_delay_units, circuits)) - {"dt", "expr"}:
        raise ValueError(f"QPY can lose a delay's unit, here {min(lost)}. Write a .json file.")
    file = io.BytesIO()
    qpy.dump(list(circuits), file)
    return file.getvalue()


def plan_as_json(circuits: Sequence[QuantumCircuit]) -> bytes:
    """A record for each circuit, with OpenQASM 3. With ``counts`` added, it is a counts file."""
    records = [
        {
            "basis": circuit.metadata["basis"],
            "shots": circuit.metadata["shots"],
            "qubits": circuit.metadata[QUBITS_KEY],
            "qasm": qasm3.dumps(circuit),
        }
        for circuit in circuits
    ]
    return ("[\n" + ",\n".join(map(json.dumps, records)) + "\n]\n").encode()


PLAN_FORMATS = {".qpy": plan_as_qpy, ".json": plan_as_json}


def read_plan(path: Path) -> tuple[list[str], tuple[int, ...]]:
    """The labels and the measured qubits of a file in one of `PLAN_FORMATS`."""
    try:
        content = read_bytes(path, MAX_COUNTS_FILE_BYTES)
        if content.startswith(_QPY_START):
            circuits = _parsed("QPY", lambda: qpy.load(io.BytesIO(content)))
            records, key = [circuit.metadata for circuit in circuits], QUBITS_KEY
        else:
            records, key = json.loads(decode(content)), "qubits"
        return [record["basis"] for record in records], check_qubits(records[0][key])
    except (LookupError, RecursionError, TypeError, ValueError) as error:
        raise FileFormatError(
            f"{path} is no whole file from 'cremst plan' ({error!r:.80}). Check the path."
        ) from None


def _delay_units(circuit: QuantumCircuit) -> set[str]:
    units = {step.operation.unit for step in circuit.get_instructions("delay")}
    branches = (step.operation for step in circuit.data if step.is_control_flow())
    return units.union(*(_delay_units(block) for branch in branches for block in branch.blocks))


def _from_qasm(text: str, folder: Path) -> QuantumCircuit:
    code = _COMMENTS.sub("", text)
    if not code.strip():
        raise ValueError("it is empty. Check the path.")
    _check_size(code)
    if not re.match(r"\s*OPENQASM\s+2|\s*include\s+\"qelib1", code):
        return _parsed("QPY or OpenQASM 3", lambda: qasm3.loads(text))
    try:
        return qasm2.loads(text, include_path=(folder,))
    except qasm2.QASM2ParseError:
        # Qiskit writes gates such as sx without defining them.
        gates = qasm2.LEGACY_CUSTOM_INSTRUCTIONS
        return _parsed(
            "OpenQASM 2",
            lambda: qasm2.loads(text, include_path=(folder,), custom_instructions=gates),
        )


def _check_size(code: str) -> None:
    """Both parsers make every bit that a file declares before they can be stopped."""
    sizes = [size.strip() for size in _REGISTER_SIZE.findall(code)]
    if odd := [size for size in sizes if not size.isdecimal()]:
        raise ValueError(f"a register has the size {odd[0]!r}. Write it as a plain number.")
    highest = max(map(float, _PHYSICAL_QUBIT.findall(code)), default=0)
    if highest + sum(map(int, sizes)) > MAX_QUBIT_INDEX:
        raise ValueError(f"it has more than the limit of {MAX_QUBIT_INDEX:,} bits. Use fewer.")
    depths: dict[str, int] = {}
    for name, body in _GATE.findall(code):
        inner = [depths.get(word, 0) for word in re.findall(r"\w+", body)]
        depths[name] = 1 + max(inner, default=0)
    if max(depths.values(), default=0) > _MOST_NESTED_GATES:
        raise ValueError(f"its gates nest past the limit of {_MOST_NESTED_GATES}. Decompose them.")


def _parsed(language: str, parse: Callable[[], Any]) -> Any:
    try:
        # The parser of OpenQASM 3 prints the place of a syntax error, and raises one without it.
        with redirect_stderr(io.StringIO()) as printed:
            return parse()
    # On a damaged file, the parsers let through whatever their own code runs into.
    except Exception as error:
        cause = printed.getvalue().partition("\n")[0] or str(getattr(error, "message", error))
        raise ValueError(f"it is not valid {language} ({cause:.200}). Save it again.") from None
