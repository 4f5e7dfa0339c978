"""The ``cremst`` command. Each subcommand's module has ``add_arguments`` and ``run``."""

from .entry import main

__all__ = ["main"]
