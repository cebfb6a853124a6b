"""Sphinx's settings. `make docs` builds the site, and fails on a broken link."""

from importlib.metadata import version as installed

project, author, copyright = "fracfp", "the fracfp developers", "the fracfp developers"
version = release = installed("fracfp")

extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "sphinx.ext.mathjax"]
html_theme, html_title = "furo", f"fracfp {version}"
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
smartquotes = False  # which would turn the two hyphens of a flag into a dash

default_role = "code"  # for `names` in docstrings
autodoc_member_order, autodoc_typehints = "bysource", "none"
autodoc_preserve_defaults = True
napoleon_use_ivar = True
