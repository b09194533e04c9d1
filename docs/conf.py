"""The manual as a site: sphinx-build -W docs site

Every page's Python blocks are run, and so is every example, as a notebook.
"""

import sys
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parent))

project = html_title = "cvxcard"
extensions = [
    "gallery_pages",
    "myst_nb",
    "sphinx.ext.autodoc",
    "sphinx.ext.napoleon",
    "sphinx-mathjax-offline",
    "sphinx_copybutton",
]
html_theme = "furo"
html_static_path = ["style.css"]
html_css_files = ["style.css"]
html_show_copyright = html_show_sourcelink = False

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
nb_custom_formats = {".md": "gallery_pages.page_as_notebook"}
nb_execution_mode = "force"
nb_execution_timeout = 300
nb_execution_raise_on_error = nb_merge_streams = True
nb_output_stderr = "remove"  # progress bars, and the notice that kernels are compiling

default_role = "code"
autodoc_member_order = "bysource"
autodoc_typehints = "none"
autodoc_default_options = {"members": True}
napoleon_use_ivar = True
napoleon_custom_sections = [("Options", "params_style")]
