"""The site: sphinx-build -W docs site. It documents the installed package."""

import re
from pathlib import Path

import lpvc

project, release, copyright = "lpvc", lpvc.__version__, "the lpvc developers"
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.autosummary", "sphinx.ext.napoleon"]
html_theme, html_title, html_show_sourcelink = "furo", "lpvc", False
templates_path, exclude_patterns = ["templates"], ["templates"]
myst_heading_anchors, highlight_language, default_role = 3, "text", "py:obj"
autodoc_typehints, autodoc_member_order, napoleon_use_ivar = "none", "bysource", True
html_static_path, html_css_files = ["static"], ["wide.css"]
toc_object_entries_show_parents, smartquotes = "hide", False


def _with_readme(app, name, source):
    """The front page is the README, whose links start one folder higher. The changelog has a page too."""
    if name == "index":
        readme = (Path(app.srcdir).parent / "README.md").read_text(encoding="utf-8")
        source[0] = re.sub(r"\]\((docs/)?", lambda link: "](" if link[1] else "](../", readme) + "\n" + source[0]
    source[0] = source[0].replace("](../CHANGELOG.md", "](changelog.md")


def setup(app):
    app.connect("source-read", _with_readme)
