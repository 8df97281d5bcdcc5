"""Sphinx settings. Build with: sphinx-build -W docs docs/_build"""

project = "statsmodels_ortho"
author = copyright = "The statsmodels_ortho developers"
extensions = ["myst_parser", "sphinx.ext.autodoc", "numpydoc"]
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
exclude_patterns = ["_build"]
autodoc_typehints = "none"
add_module_names = False
numpydoc_show_class_members = False
numpydoc_class_members_toctree = False
