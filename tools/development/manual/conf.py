"""Sphinx's settings."""

from flowgc_mpi.version import VERSION

project = "flowgc_mpi"
release = VERSION
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "sphinx.ext.mathjax"]
extensions += ["sphinx-mathjax-offline"]  # copies MathJax into the site, so that a page fetches nothing

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
smartquotes = False  # which would turn the -- of a flag into a dash

default_role = "code"  # a docstring's `name`
autodoc_member_order = "bysource"
autodoc_typehints = "none"
autodoc_inherit_docstrings = False
napoleon_use_param = False

html_theme = "furo"
html_title = f"flowgc_mpi {VERSION}"
html_static_path = ["static"]
html_css_files = ["manual.css"]
html_show_copyright = False
html_copy_source = False
