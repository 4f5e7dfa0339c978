"""Backends by name. The IBM runtime is slow to import, so that waits until one is asked for."""

import difflib
import re
from argparse import Namespace
from typing import Any

from qiskit.providers import BackendV2

from ..calibration.summary import printable
from .messages import UsageError


def chosen_backend(options: Namespace) -> BackendV2 | None:
    """The backend of ``--fake`` or ``--ibm``, if either is given."""
    if options.fake is None:
        return None if options.ibm is None else ibm_backend(options.ibm, options.account)
    backend = fake_backend(options.fake)
    # Only the fake device itself shares the work among jobs as the real one would.
    if options.command == "plan" or options.dry_run:
        return backend
    from ..simulation import ReadoutSimulator

    # It has the same gates and noise, and is fast for a large device too.
    simulator = ReadoutSimulator.from_backend(backend)
    simulator.name = backend.name
    return simulator


def print_dry_run(num_qubits: int, backend: BackendV2, work: str) -> None:
    """Say what a run would take."""
    print(f"{num_qubits} qubit{'s' * (num_qubits > 1)} on {printable(backend.name)}: {work}")
    print("Nothing was submitted.")


def fake_backend(name: str) -> BackendV2:
    """The fake device called ``fez``, ``fake_fez`` or ``FakeFez``."""
    classes = _fake_classes()
    if (key := _key(name)) not in classes:
        close = difflib.get_close_matches(key, classes)
        raise UsageError(
            f"There is no fake device {name!r}. Choose from {', '.join(close or sorted(classes))}."
        )
    return classes[key]()


def snapshot_of(name: str | None) -> BackendV2 | None:
    """The fake device that mirrors a backend such as ``ibm_fez``, if there is one."""
    named = re.search(r"\b(?:fake|ibmq?)_([a-z]+)\b", name or "")
    kind = named and _fake_classes().get(named[1])
    return kind() if kind else None


def ibm_backend(name: str, account: str | None) -> BackendV2:
    """A real device, through the default saved account or the one of this name."""
    import qiskit_ibm_runtime
    from qiskit_ibm_runtime.accounts import AccountNotFoundError

    try:
        return qiskit_ibm_runtime.QiskitRuntimeService(name=account).backend(name)
    except AccountNotFoundError:
        which = "" if account is None else f" called {account!r}"
        raise ValueError(
            f"There is no saved IBM account{which}. Save one with "
            "QiskitRuntimeService.save_account."
        ) from None
    # The service lets through the errors of several HTTP libraries, with no common base.
    except Exception as error:
        raise ValueError(
            f"Cannot open the IBM backend {name!r} ({error}). Check its name, the saved account "
            "and the connection."
        ) from error


def _fake_classes() -> dict[str, Any]:
    from qiskit_ibm_runtime import fake_provider

    return {
        _key(name): kind
        for kind in vars(fake_provider).values()
        if isinstance(name := getattr(kind, "backend_name", None), str)
    }


def _key(name: str) -> str:
    return name.strip().lower().removeprefix("fake").removesuffix("v2").strip("_-")
