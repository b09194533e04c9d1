"""The manual as a site: sphinx-build -W docs site

Every page's Python blocks are run, and so is every example, as a notebook.
"""

import re
import sys
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parent / "_site"))

project = html_title = "cvxcard"
extensions = [
    "myst_nb",
    "notebooks",
    "gallery_pages",
    "sphinx.ext.autodoc",
    "sphinx.ext.napoleon",
    "sphinx-mathjax-offline",
    "sphinx_copybutton",
]
exclude_patterns = ["gallery/downloads"]

html_theme = "furo"
html_static_path = ["_site/style.css"]
html_css_files = ["style.css"]
html_show_copyright = html_show_sourcelink = html_copy_source = False
copybutton_selector = ":not(.output) > div.highlight pre"

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
nb_custom_formats = {".md": "notebooks.read_page", ".ipynb": "notebooks.read_notebook"}
nb_execution_mode = "off"  # the two readers run the code
nb_merge_streams = True
nb_output_stderr = "remove"  # progress bars, and the notice that kernels are compiling

default_role = "code"
autodoc_member_order = "bysource"
autodoc_typehints = "none"
autodoc_inherit_docstrings = add_module_names = False
autodoc_default_options = {"members": True}
toc_object_entries_show_parents = "hide"
napoleon_custom_sections = [("Options", "params_style"), ("Attributes", "params_style")]

MADE_BY_A_SOLVE = {"Result", "Step", "Task", "Sweep", "Comparison", "Optimality", "Portfolios"}


def setup(app):
    app.connect("autodoc-process-docstring", keep_bars)
    app.connect("autodoc-process-signature", hide_constructor)


def keep_bars(app, what, name, obj, options, lines):
    """In a docstring |x| is a magnitude, and not reStructuredText's substitution."""
    lines[:] = [re.sub(r"(`[^`]*`)|\|", lambda found: found[1] or r"\|", line) for line in lines]


def hide_constructor(app, what, name, obj, options, signature, returned):
    return ("", None) if name.rpartition(".")[2] in MADE_BY_A_SOLVE else None
