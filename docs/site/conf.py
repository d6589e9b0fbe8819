"""The settings of the manual's site. `make docs` builds it, with the repository as its source."""

import sys
from pathlib import Path

from numpydoc.xref import DEFAULT_LINKS

import glfit

sys.path.insert(0, str(Path(__file__).parent))

project = "glfit"
release = glfit.__version__
extensions = [
    "myst_parser",
    "sphinx.ext.autodoc",
    "sphinx.ext.autosummary",
    "numpydoc",
    "api_pages",
    "contents",
    "mathml",
]

root_doc = "README"
include_patterns = ["README.md", "docs/*.md", "docs/api/*.rst", "vignettes/*.md", "datasets/*.md"]
exclude_patterns = [".*", "build", "dist"]

# Only the Markdown that code hosts render too.
myst_enable_extensions = ["dollarmath"]
myst_fence_as_directive = ["math"]
myst_dmath_allow_digits = myst_dmath_allow_space = False
myst_heading_anchors = 3
smartquotes = False
highlight_language = "text"

default_role = "py:obj"
autodoc_typehints = "none"  # the docstrings give the types, by their public names
autodoc_member_order = "groupwise"
autosummary_generate = False
numpydoc_show_class_members = False
numpydoc_xref_param_type = True
numpydoc_xref_ignore = "all"
numpydoc_xref_aliases = {name: name for name in DEFAULT_LINKS}  # no links to other manuals
numpydoc_xref_aliases |= {name: f"glfit.{name}" for name in glfit.__all__ if name[0].isupper()}
toc_object_entries_show_parents = "hide"
maximum_signature_line_length = 88

html_theme = "furo"
html_title = f"glfit {release}"
html_static_path = ["static"]
html_css_files = ["manual.css"]
html_math_renderer = "mathml"
html_copy_source = html_show_copyright = False
