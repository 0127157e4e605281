"""Text and tables for a browser or a notebook."""

from __future__ import annotations

import html
from collections.abc import Iterable, Sequence


def text(value: object) -> str:
    """Names come from files, and must stay text."""
    return html.escape("".join(character if character.isprintable() else " " for character in str(value)))


def table(header: Sequence[str], rows: Iterable[Sequence[object]], style: str = "") -> str:
    lines = ([("th", header)] if header else []) + [("td", row) for row in rows]
    look = f' style="{style}"' if style else ""
    cells = ("".join(f"<{tag}{look}>{text(cell)}</{tag}>" for cell in line) for tag, line in lines)
    return "<table>" + "\n".join(f"<tr>{line}</tr>" for line in cells) + "</table>"


def for_notebook(*tables: tuple[Sequence[str], Iterable[Sequence[object]]]) -> str:
    """A notebook would take two dollar signs for a formula, unless each stands in an element of its own."""
    joined = "".join(table(header, rows, "text-align: left; vertical-align: top") for header, rows in tables)
    return f"<div>{joined.replace('$', '<span>$</span>')}</div>"
