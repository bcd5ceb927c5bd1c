"""Sphinx's configuration. `python3 scripts/run.py docs` builds the site."""

import sys
from pathlib import Path

from pygments.lexers.special import TextLexer
from sphinx.highlighting import lexers

import romgen

sys.path.insert(0, str(Path(__file__).parent / "_site"))

project = "romgen"
release = romgen.__version__

extensions = [
    "myst_parser",
    "sphinx.ext.autodoc",
    "sphinx.ext.autosummary",
    "sphinx.ext.napoleon",
    # In _site:
    "api_reference",
    "mathml",
    "sidebar",
]

# Pages keep to the Markdown that GitHub renders: ```math blocks, $inline$ and links to headings.
myst_enable_extensions = ["dollarmath"]
myst_fence_as_directive = ["math"]
myst_heading_anchors = 4
highlight_language = "text"
lexers["csv"] = TextLexer()  # GitHub knows this language, and Pygments does not

default_role = "literal"
autodoc_typehints = "none"  # the docstrings give types together with shapes
autodoc_member_order = "bysource"
autosummary_generate = False
napoleon_google_docstring = False
napoleon_use_ivar = True
napoleon_use_rtype = False
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_title = f"romgen {release}"
html_math_renderer = "mathml"
html_static_path = ["_site/style.css"]
html_css_files = ["style.css"]
html_show_copyright = False
html_copy_source = False
