"""The settings of the manual's site, which `make docs` builds."""

import sys
from importlib.metadata import version as installed_version
from pathlib import Path

# The tutorials' output is compared by the same rules as that of the other examples, which are in tests/examples.py.
sys.path[:0] = [str(Path(__file__).parent / "_site"), str(Path(__file__).parent.parent / "tests")]

project = "fracdg"
release = installed_version(project)

extensions = [
    "myst_parser",
    "sphinx.ext.autodoc",
    "sphinx.ext.autosummary",
    "sphinx.ext.mathjax",
    "sphinx.ext.napoleon",
    "sphinx-mathjax-offline",
    "pages",
]
exclude_patterns = ["_site"]
templates_path = ["_site/templates"]

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
# Quotes and dashes stay as they are typed, since many belong to code.
smartquotes = False

default_role = "code"
autodoc_typehints = "none"
autodoc_member_order = "bysource"
autodoc_default_options = {"members": True}
napoleon_use_ivar = True

html_theme = "furo"
html_title = f"fracdg {release}"
html_show_copyright = False
html_copy_source = False
html_static_path = ["_site/static"]
html_css_files = ["site.css"]
