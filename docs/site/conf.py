"""Sphinx's settings for `make docs`.

The source folder is the root of the repository. So a link between files is the same on the site
as in a viewer of Markdown, and the README is the front page.
"""

import sys
from pathlib import Path

HERE = Path(__file__).parent
sys.path[:0] = [str(HERE), str(HERE.parents[1])]

from multiscale import __version__  # noqa: E402

project = "multiscale"
release = __version__

extensions = [
    "myst_parser",
    "sphinx.ext.autodoc",
    "sphinx.ext.autosummary",
    "sphinx.ext.napoleon",
    # These three are in this folder.
    "api_reference",
    "mathml",
    "navigation",
]

root_doc = "README"
include_patterns = ["README.md", "docs/*.md", "tamanrasset/survey/SOURCE.md"]
# Sphinx would otherwise walk through the environments and the results.
exclude_patterns = [".*", "build", "results"]

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 4
highlight_language = "text"
# Typographic dashes would turn an option such as --json into something that cannot be typed.
smartquotes = False

default_role = "literal"
napoleon_google_docstring = False
napoleon_use_ivar = True
napoleon_use_rtype = False
autodoc_member_order = "bysource"
autodoc_preserve_defaults = True
# The docstrings give the types in words, which read better than the annotations.
autodoc_typehints = "none"
autosummary_generate = False
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_title = f"multiscale {release}"
html_math_renderer = "mathml"
html_copy_source = False
html_show_copyright = False
html_static_path = ["static"]
html_css_files = ["manual.css"]
