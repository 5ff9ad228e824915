"""Settings for the manual. Build it with `python -m sphinx -W docs build/manual`."""

import importlib
import sys
from pathlib import Path

# Document this checkout, whichever version is installed, and find the gallery extension.
sys.path[:0] = [str(Path(__file__).parent.parent), str(Path(__file__).parent)]

project = "cvxpsdp"
author = copyright = "The cvxpsdp developers"
release = importlib.import_module(project).__version__

extensions = [
    "myst_parser",
    "numpydoc",
    "sphinx.ext.autodoc",
    "sphinx.ext.autosummary",
    "sphinx.ext.mathjax",
    "sphinx-mathjax-offline",  # so that formulas are typeset with no network
    "gallery",
]
templates_path = ["_templates"]

# Formulas and anchors are written as GitHub reads them, so that the pages work there too.
myst_enable_extensions = ["dollarmath"]
myst_fence_as_directive = ["math"]
myst_heading_anchors = 3

default_role = "py:obj"
autodoc_typehints = "none"  # the docstrings give the types, in words
autodoc_member_order = "bysource"
numpydoc_show_class_members = False
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_theme_options = {"light_css_variables": {"code-font-size": "73%"}}  # 100 columns fit
html_title = f"cvxpsdp {release}"
html_static_path = ["_static"]
html_css_files = ["manual.css"]
html_copy_source = False


def skip_fields(app, what, name, member, skip, options):
    """A named tuple's fields are described in its docstring, and have no text of their own."""
    return skip or (member.__doc__ or "").startswith("Alias for field")


def hide_constructors(app, what, name, item, options, signature, returns):
    """Users receive results, and never make them."""
    return ("", None) if what == "class" and name.endswith(("Result", "Report")) else None


def setup(app):
    app.connect("autodoc-skip-member", skip_fields)
    app.connect("autodoc-process-signature", hide_constructors)
