"""Sphinx's settings. The source folder is the repository, so that a page's links also work where it is stored."""

project = html_title = "torchtomo"
extensions = ["myst_parser"]
include_patterns = ["*.md", "docs/*.md", "experiments/papers/results/*/tables.md"]
root_doc = "docs/index"
myst_heading_anchors = 4
html_theme = "furo"
html_show_copyright = False
