"""Builds the manual: python -m sphinx -W docs docs/_build"""

from cvx_mimo import __version__ as release  # noqa: F401

project = "cvx_mimo"
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
exclude_patterns = ["_build"]
default_role = "literal"
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
autodoc_typehints = "none"
autodoc_member_order = "bysource"
html_theme_options = {"page_width": "1100px"}
