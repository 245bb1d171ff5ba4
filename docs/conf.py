"""The manual as a site: `sphinx-build -W docs site`. It needs no network, to build or to read."""

from gpuswitch import __version__

project, release, copyright = "gpuswitch", __version__, "The gpuswitch developers"
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
myst_enable_extensions = ["html_image"]
myst_heading_anchors = 4
default_role = "code"  # docstrings quote names as Markdown does

autodoc_member_order = "bysource"
autodoc_typehints = "none"
add_module_names = False
toc_object_entries_show_parents = "hide"
smartquotes = False  # quoted values get copied into code

html_theme = "furo"
html_title = f"gpuswitch {release}"
html_copy_source = False
html_show_sphinx = False
