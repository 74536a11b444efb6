"""Sphinx's settings. `make docs` builds the site from the Markdown files here and from the docstrings."""

import re
from typing import Any

import miectorch

project = "miectorch"
release = miectorch.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.viewcode"]
html_theme = "furo"
html_show_copyright = False
myst_heading_anchors = 4
default_role = "code"
autodoc_member_order = "bysource"
autodoc_typehints = "none"
autodoc_inherit_docstrings = False
highlight_language = "none"


def with_literal_equations(app: Any, what: str, name: str, item: Any, options: Any, lines: list[str]) -> None:
    """The docstrings are plain text, in which an indented paragraph is an equation and a star or a bar is itself."""
    paragraphs = []
    for paragraph in "\n".join(lines).split("\n\n"):
        if paragraph.startswith("    "):
            paragraph = f"::\n\n{paragraph}"
        elif not paragraph.startswith(">>>"):
            paragraph = re.sub(r"(`[^`]*`)|([*|])", lambda found: found[1] or f"\\{found[2]}", paragraph)
        paragraphs.append(paragraph)
    lines[:] = "\n\n".join(paragraphs).split("\n")


def setup(app: Any) -> None:
    app.connect("autodoc-process-docstring", with_literal_equations)
