"""The manual's page on the command line is true."""

import re
import shlex
from pathlib import Path

from qiskit_cremst.cli.entry import _parsers

PAGE = (Path(__file__).parents[2] / "docs" / "command-line.md").read_text(encoding="utf-8")


def block(language):
    return re.search(rf"^```{language}\n(.*?)^```$", PAGE, re.MULTILINE | re.DOTALL)[1]


def test_the_commands_print_what_the_page_shows(cremst):
    exec(block("python"), {})
    Path("ghz.qasm").write_text(block("text"))
    sessions = re.findall(r"^\$ cremst (.*)\n((?:[^$`].*\n)*)", PAGE, re.MULTILINE)
    assert sum(bool(shown) for _, shown in sessions) >= 3
    for line, shown in sessions:
        if "fez" in line:
            assert not _parsers()[0].parse_known_args(shlex.split(line))[1]
            continue
        code, out, err = cremst(line)
        assert code == 0, err
        assert not shown or out == shown


def test_the_page_names_every_command_and_flag():
    for command, parser in _parsers()[1].items():
        assert f"`{command}`" in PAGE
        for action in parser._actions:
            flags = action.option_strings
            assert not flags or any(re.search(rf"[ `]{flag}[ `]", PAGE) for flag in flags), flags
