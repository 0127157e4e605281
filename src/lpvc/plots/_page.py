"""A report as one HTML file, with no script and nothing to fetch."""

from __future__ import annotations

import io
from collections.abc import Callable
from typing import Any

from lpvc.base._errors import import_extra
from lpvc.base._files import as_path, require_writable, writing
from lpvc.base._html import text

# More panels than this make a figure that no one can read, and take minutes to draw.
_MOST_PANELS = 48
_POLICY = "default-src 'none'; style-src 'unsafe-inline'; img-src data:"
_STYLE = """
body { font: 15px/1.45 system-ui, sans-serif; color: #1c2229; background: #fff; max-width: 60rem; margin: 2rem auto;
  padding: 0 1rem; overflow-wrap: anywhere }
h1 { font-size: 1.5rem } h2 { font-size: 1.15rem; margin-top: 2rem; border-bottom: 1px solid #d5dae0 }
.verdict { padding: .2rem 1rem; border-left: 6px solid #2e7d46; background: #eef7f0 }
.verdict.doubtful { border-color: #c77700; background: #fdf5e6 }
table { display: block; overflow-x: auto; border-collapse: collapse; margin: .8rem 0 }
th, td { text-align: left; vertical-align: top; padding: .15rem 1rem .15rem 0 }
th, td { overflow-wrap: normal } th { color: #56606b; font-weight: 600 }
svg { max-width: 100%; height: auto } .note { color: #56606b }
"""


def note(words: str) -> str:
    return f'<p class="note">{text(words)}</p>'


def figure(rows: int, columns: int, size: tuple[float, float], draw: Callable[[Any], Any], **options: Any) -> str:
    """Inline SVG, drawn apart from pyplot's windows."""
    if rows * columns > _MOST_PANELS:
        return note(f"A figure of {rows * columns} panels is left out.")
    matplotlib, stream = import_extra("matplotlib", "plot", "a report"), io.StringIO()
    style: dict[str, Any] = {"svg.fonttype": "none", "svg.hashsalt": "lpvc"}
    if "font.enable_last_resort" in matplotlib.rcParams:
        # The browser draws the text. With a font that has every glyph, Matplotlib does not warn of a missing one.
        style["font.family"] = [*matplotlib.rcParams["font.family"], "Last Resort High-Efficiency"]
    with matplotlib.rc_context(style):
        drawn = import_extra("matplotlib.figure", "plot", "a report").Figure(
            (size[0], rows * size[1] + 0.5), layout="constrained"
        )
        draw(drawn.subplots(rows, columns, squeeze=False, **options))
        drawn.savefig(stream, format="svg", metadata=dict.fromkeys(("Creator", "Date", "Format", "Type")))
    return "<svg" + stream.getvalue().partition("<svg")[2]


def write_page(path: Any, title: str, body: Callable[[], str]) -> None:
    """The body is only worked out if the page can be written."""
    path, title = as_path(path), text(title)
    require_writable(str(path), [])
    import_extra("matplotlib", "plot", "a report")
    page = (
        '<!DOCTYPE html>\n<html lang="en"><head><meta charset="utf-8">\n'
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">\n'
        f'<meta name="viewport" content="width=device-width, initial-scale=1">\n<title>{title}</title>\n'
        f"<style>{_STYLE}</style></head>\n<body><h1>{title}</h1>\n{body()}\n</body></html>\n"
    )
    with writing(path) as stream:
        stream.write(page.encode())
