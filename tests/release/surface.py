"""What the package offers to programs: its names, their signatures and the command's flags.

To record a release: python -m tests.release.surface > tests/samples/surface_VERSION.json
"""

import dataclasses
import importlib
import inspect
import json

from qiskit_cremst.cli.entry import _parsers

MODULES = ("", ".designs", ".exceptions", ".plots", ".simulation")
# The manual says that only the package builds these.
BUILT_BY_THE_PACKAGE = {
    "Calibration",
    "Correlations",
    "CountsFile",
    "Estimates",
    "PauliData",
    "Plan",
}


def parameters(function):
    """Each parameter's name, kind and default."""
    return [
        [name, given.kind.name, None if given.default is given.empty else repr(given.default)]
        for name, given in inspect.signature(function).parameters.items()
        if name != "self"
    ]


def members(kind):
    """The parameters of a class's public methods, and ``None`` for its other attributes."""
    ours = [base for base in kind.__mro__ if base.__module__.startswith("qiskit_cremst")]
    names = {name for base in ours for name in vars(base) if not name.startswith("_")}
    found = {}
    if dataclasses.is_dataclass(kind):
        found = dict.fromkeys(field.name for field in dataclasses.fields(kind))
    for name in sorted(names):
        member = getattr(kind, name)
        is_method = inspect.isfunction(member) or inspect.ismethod(member)
        found[name] = parameters(member) if is_method else None
    if kind.__name__ not in BUILT_BY_THE_PACKAGE and any("__init__" in vars(b) for b in ours):
        found["__init__"] = parameters(kind.__init__)
    return found


def names():
    """The parameters of everything public, by its dotted name."""
    found = {}
    for suffix in MODULES:
        module = importlib.import_module(f"qiskit_cremst{suffix}")
        for name in module.__all__:
            value, path = getattr(module, name), f"{module.__name__}.{name}"
            found[path] = parameters(value) if inspect.isfunction(value) else None
            if inspect.isclass(value):
                found |= {f"{path}.{key}": given for key, given in members(value).items()}
    return found


def flags():
    """The arguments of each subcommand, by their spelling."""
    whole, commands = _parsers()
    return {
        f"{command} {spelling}": {
            "takes_a_value": action.nargs != 0,
            "required": action.required,
            "choices": action.choices and sorted(action.choices),
        }
        for command, parser in {"cremst": whole, **commands}.items()
        for action in parser._actions
        for spelling in action.option_strings or [action.dest]
    }


if __name__ == "__main__":
    entries = (f"{json.dumps(k)}: {json.dumps(v)}" for k, v in (names() | flags()).items())
    print("{\n" + ",\n".join(entries) + "\n}")
