"""Sphinx settings. Build with ``make docs``."""

import logging

from qiskit_cremst import __version__

# The theme's dependencies turn on every library's log.
logging.getLogger("qiskit").setLevel(logging.WARNING)

project = "qiskit-cremst"
release = __version__
copyright = "the qiskit-cremst contributors"

extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
exclude_patterns = ["_build"]
html_theme = "furo"

default_role = "py:obj"
myst_heading_anchors = 3
# GitHub renders such blocks too.
myst_fence_as_directive = ["math"]
autodoc_default_options = {"members": True}
autodoc_inherit_docstrings = False
autodoc_member_order = "bysource"
# Qiskit's and NumPy's aliases would expand to many lines each.
autodoc_typehints = "none"
napoleon_use_ivar = True
