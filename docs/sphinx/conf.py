"""Settings for `make docs`. The source is the whole clone, so links work as they do on a forge."""

import sys
from pathlib import Path

from pygments.lexers import TextLexer
from sphinx.highlighting import lexers

import asyncsim

HERE = Path(__file__).parent
sys.path.insert(0, str(HERE))

project = "asyncsim"
release = asyncsim.__version__

extensions = [
    "myst_parser",
    "sphinx.ext.autodoc",
    "sphinx.ext.autosummary",
    "sphinx.ext.napoleon",
    "api_pages",
    "forge_markdown",
]
root_doc = "README"
include_patterns = ["README.md", "docs/**"]
exclude_patterns = [".*", "site", "docs/sphinx"]
templates_path = [str(HERE / "templates")]
suppress_warnings = ["config.cache"]  # only that a function among the settings is not cached

myst_heading_anchors = 4
lexers["csv"] = TextLexer()
smartquotes_action = "D"  # only dashes, since quoted words are often values to copy

default_role = "py:obj"
add_module_names = False
toc_object_entries_show_parents = "hide"
autodoc_typehints = "none"  # the docstrings give the types in words
autodoc_member_order = "bysource"
napoleon_google_docstring = False
napoleon_use_rtype = False

html_theme = "furo"
html_title = f"asyncsim {release}"
html_static_path = ["static"]
html_css_files = ["site.css"]
html_copy_source = False
html_show_copyright = False
html_domain_indices = False
html_show_search_summary = False  # a browser does not let a page fetch others from file://
