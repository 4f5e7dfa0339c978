"""A sampler's options: which are refused, and which are followed.

Objects of other packages are read by attribute, so that none of those packages is imported.
"""

import contextvars
import copy
import math
from collections.abc import Callable
from keyword import iskeyword
from typing import Any

from qiskit import QuantumCircuit
from qiskit.primitives import DataBin

from ..jobs.splitting import largest_divisor

# The runtime's automatic twirling aims at 32 randomisations of at least 64 shots.
_AUTOMATIC_RANDOMISATIONS = 32
_AUTOMATIC_SHOTS = 64
# Each randomisation is loaded anew, which shows beside the time of fewer shots than this.
_LEAST_SHOTS = 16
# IBM charges this much for starting a job.
JOB_SECONDS = 2.0
# A result's registers become attributes of a DataBin, beside its own.
_RESERVED_NAMES = frozenset(dir(DataBin))


def derives_from(value: object, package: str) -> bool:
    """Whether the value's class or a base of it is from this package, which is not imported."""
    return any(f"{kind.__module__}.".startswith(f"{package}.") for kind in type(value).__mro__)


def is_client_side(sampler: Any) -> bool:
    """Whether it is the runtime's sampler that twirls and decouples before it submits."""
    return derives_from(sampler, "qiskit_ibm_runtime.executor_sampler")


def option(holder: Any, *path: str) -> Any:
    """A nested attribute, or ``None`` if it is missing or is the runtime's ``Unset``."""
    for name in path:
        holder = getattr(holder, name, None)
    return None if type(holder).__name__ == "UnsetType" else holder


def configured(backend: Any, name: str) -> Any:
    """An attribute of the backend's configuration, or of the backend."""
    configuration = option(backend, "configuration")
    value = option(configuration(), name) if callable(configuration) else None
    return option(backend, name) if value is None else value


def execution_option(sampler: Any, backend: Any, name: str) -> Any:
    """The value that a job would run with, or ``None`` for the device's default."""
    # The runtime's samplers ignore the backend's own options.
    if derives_from(sampler, "qiskit_ibm_runtime"):
        return option(sampler, "options", "execution", name)
    run_options = option(sampler, "options", "run_options")
    if isinstance(run_options, dict) and name in run_options:
        return run_options[name]
    return option(backend, "options", name)


def time_limit(sampler: Any) -> float:
    """The QPU seconds after which the sampler has a job cancelled. It has two places for them."""
    options = option(sampler, "options")
    places = options, option(options, "environment")
    limits = (option(place, "max_execution_time") for place in places)
    return min((limit for limit in limits if limit), default=math.inf)


def check_options(sampler: Any, backend: Any) -> None:
    """Refuse options under which the bits are not those of one fixed detector."""
    options = option(sampler, "options")
    if option(options, "twirling", "enable_measure"):
        raise ValueError(
            "The sampler has measurement twirling on, which changes the detector from shot "
            "to shot. Set sampler.options.twirling.enable_measure = False."
        )
    meas_type = option(options, "execution", "meas_type")
    if meas_type not in (None, "classified"):
        raise ValueError(
            f"The sampler has meas_type={meas_type!r}, which gives no bits. "
            "Set sampler.options.execution.meas_type = 'classified'."
        )
    if (level := execution_option(sampler, backend, "meas_level")) in (0, 1):
        raise ValueError(f"meas_level={int(level)} gives no bits. Set meas_level=2.")
    if execution_option(sampler, backend, "init_qubits") is False:
        raise ValueError(
            "With init_qubits=False a shot starts in what the last one left behind, which would "
            "be taken for readout error. Set init_qubits=True."
        )
    if (seconds := time_limit(sampler)) <= JOB_SECONDS:
        raise ValueError(
            f"With max_execution_time={seconds}, no time is left for shots once a job has taken "
            f"{JOB_SECONDS:g} s to start. Raise it."
        )
    decoupling = option(options, "dynamical_decoupling")
    early = option(decoupling, "enable") and option(decoupling, "scheduling_method") == "asap"
    if early and option(options, "twirling", "enable_gates"):
        raise ValueError(
            "Gate twirling removes the barrier before the measurements, so scheduling_method="
            "'asap' would read the qubits at different times, with other crosstalk. Set "
            "sampler.options.dynamical_decoupling.scheduling_method = 'alap'."
        )


def check_circuit_options(sampler: Any, circuit: QuantumCircuit) -> None:
    """Refuse a circuit that the sampler, or one of its options, cannot take."""
    is_ibm = derives_from(sampler, "qiskit_ibm_runtime")
    for name in (register.name for register in circuit.cregs if sampler is not None):
        if name in _RESERVED_NAMES or (is_ibm and (iskeyword(name) or not name.isidentifier())):
            raise ValueError(f"A sampler cannot return a register called {name!r}. Rename it.")
    options, names = option(sampler, "options"), circuit.count_ops()
    flow, client = circuit.has_control_flow_op(), is_client_side(sampler)
    rzz = "rzz" in names and option(options, "twirling", "group") != "local_pauli"
    both = {"a store": client and "store" in names, "a stretch": circuit.num_stretches}
    clashes = {
        ("dynamical_decoupling", "enable"): {"control flow": flow, **both},
        ("twirling", "enable_gates"): {"control flow": client and flow, "an rzz": rzz, **both},
    }
    for path, parts in clashes.items():
        for part, present in parts.items():
            if present and option(options, *path):
                raise ValueError(
                    f"The circuit has {part}, which IBM's sampler does not take with "
                    f"{path[0]} on. Set sampler.options.{'.'.join(path)} = False."
                )


def check_automatic_twirling(sampler: Any) -> None:
    """Refuse fixed twirling counts, which replace the shots that a circuit asks for."""
    if option(sampler, "options", "twirling", "enable_gates") and any(_twirling_counts(sampler)):
        raise ValueError(
            "The sampler's fixed twirling counts would change the number of shots. Set "
            "num_randomizations and shots_per_randomization of sampler.options.twirling to 'auto'."
        )


def randomisations(sampler: Any, shots: int) -> tuple[int, int]:
    """How many randomisations of gate twirling take these shots, and the shots of each.

    They are at least as many as the options ask for, where each then keeps enough shots. Their
    product is the shots, unless no divisor of those comes near. It is then a little more.
    """
    if not option(sampler, "options", "twirling", "enable_gates"):
        return 1, shots
    count, each = _twirling_counts(sampler)
    each = each or max(_AUTOMATIC_SHOTS, math.ceil(shots / _AUTOMATIC_RANDOMISATIONS))
    count = min(count or math.ceil(shots / each), max(1, shots // _LEAST_SHOTS))
    each = largest_divisor(shots, shots // count)
    if each >= min(shots, max(_LEAST_SHOTS, shots // count // 4)):
        return shots // each, each
    return count, math.ceil(shots / count)


def with_exact_twirling(sampler: Any, shots: int) -> Any:
    """The sampler, or a copy with the `randomisations` of these shots.

    The runtime rounds the shots up to whole randomisations of 64 or more, and fixed counts replace
    them altogether.
    """
    if not option(sampler, "options", "twirling", "enable_gates"):
        return sampler
    counts, sampler = randomisations(sampler, shots), with_copied_options(sampler)
    twirling = sampler.options.twirling
    twirling.num_randomizations, twirling.shots_per_randomization = counts
    return sampler


def with_copied_options(sampler: Any) -> Any:
    """A copy of a runtime sampler, in the same session or batch, whose options may be changed."""
    twin = copy.copy(sampler)
    vars(twin)["options" if "options" in vars(twin) else "_options"] = copy.deepcopy(twin.options)
    return twin


def in_job_mode(sampler: Any) -> Any:
    """A copy of a runtime sampler, outside its session or batch."""
    twin = copy.copy(sampler)
    # A new sampler would lose a subclass's state, and join whichever session is open.
    twin._mode = None
    return twin


def outside_sessions(run: Callable[..., Any], *arguments: Any) -> Any:
    """Make a call where no ``with`` block has a session open, which job mode would rejoin."""
    return contextvars.Context().run(run, *arguments)


def _twirling_counts(sampler: Any) -> tuple[int | None, int | None]:
    """The randomisations and the shots of each, where they are fixed."""
    twirling = option(sampler, "options", "twirling")
    names = "num_randomizations", "shots_per_randomization"
    count, each = (None if (n := option(twirling, name)) == "auto" else n for name in names)
    return count, each
