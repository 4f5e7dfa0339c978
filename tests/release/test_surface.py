"""Every call that a release accepted is still accepted."""

import json
from pathlib import Path

import pytest

from . import surface

RELEASES = sorted((Path(__file__).parents[1] / "samples").glob("surface_*.json"))
POSITIONAL = ("POSITIONAL_ONLY", "POSITIONAL_OR_KEYWORD")
# Defaults that changed on purpose. The changelog says how calls that relied on them behave.
NEW_DEFAULTS = {("qiskit_cremst.MitigatedEstimator.__init__", "method")}


def broken_calls(path, released, today):
    """How a call to the released parameters could fail with today's."""
    now = {name: (place, kind, default) for place, (name, kind, default) in enumerate(today)}
    for place, (name, kind, default) in enumerate(released):
        if name not in now:
            yield f"{name} is gone"
            continue
        new_place, new_kind, new_default = now.pop(name)
        if kind in POSITIONAL and (new_place, new_kind) != (place, kind):
            yield f"{name} has moved"
        if default not in (None, new_default) and (path, name) not in NEW_DEFAULTS:
            yield f"{name} has another default"
    for name, (_, kind, default) in now.items():
        if default is None and not kind.startswith("VAR"):
            yield f"{name} is new and required"


@pytest.mark.parametrize("release", RELEASES, ids=lambda path: path.stem)
def test_names_signatures_and_flags_are_kept(release):
    released, today = json.loads(release.read_text()), surface.names() | surface.flags()
    assert len(released) > 100
    assert not set(released) - set(today)
    for path, entry in released.items():
        if isinstance(entry, list):
            assert not [*broken_calls(path, entry, today[path])], path
        elif isinstance(entry, dict):
            assert today[path]["takes_a_value"] == entry["takes_a_value"], path
            assert today[path]["required"] <= entry["required"], path
            assert set(today[path]["choices"] or entry["choices"] or ()) >= set(
                entry["choices"] or ()
            )
    commands = {path.split()[0] for path in released if " " in path}
    for path in set(today) - set(released):
        assert not (path.split()[0] in commands and today[path]["required"]), path


@pytest.mark.parametrize(
    ("today", "fault"),
    [
        ([["a", "POSITIONAL_OR_KEYWORD", None]], "b is gone"),
        ([["a", "KEYWORD_ONLY", None], ["b", "KEYWORD_ONLY", "1"]], "a has moved"),
        (
            [["a", "POSITIONAL_OR_KEYWORD", None], ["b", "KEYWORD_ONLY", "2"]],
            "b has another default",
        ),
    ],
)
def test_the_guard_sees_a_break(today, fault):
    released = [["a", "POSITIONAL_OR_KEYWORD", None], ["b", "KEYWORD_ONLY", "1"]]
    assert [*broken_calls("f", released, today)] == [fault]
