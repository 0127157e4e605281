"""What all plots share. Matplotlib is imported on first use."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from lpvc.base._errors import DataError, import_extra
from lpvc.base._files import as_path, writing


def pyplot() -> Any:
    return import_extra("matplotlib.pyplot", "plot", "plotting")


def axes_grid(ax: Any, rows: int, columns: int, size: tuple[float, float], **options: Any) -> Any:
    """The caller's axes as a (rows, columns) array, or new ones of this size each."""
    if ax is None:
        figure_size = size[0] * columns, size[1] * rows + 0.5
        return pyplot().subplots(rows, columns, squeeze=False, figsize=figure_size, layout="constrained", **options)[1]
    axes = np.array(ax, object)
    if axes.size != rows * columns or not all(hasattr(one, "plot") for one in axes.flat):
        raise DataError(f"ax must be {rows} x {columns} Matplotlib axes, or None for a new figure")
    return axes.reshape(rows, columns)


def as_label(name: str) -> str:
    """A signal's name as plain text: a dollar would start mathematics, and a legend skips a leading underscore."""
    printable = "".join(character if character.isprintable() else " " for character in name)
    return (" " if name.startswith("_") else "") + printable.replace("$", r"\$")


def write_figure(path: Any, draw: Callable[[], Any]) -> None:
    """Draw with no display, and write in the format that the file's ending names."""
    path = as_path(path)
    pyplot().switch_backend("agg")
    figure, kind = draw().flat[0].figure, path.suffix[1:].lower() or "png"
    try:
        if kind not in figure.canvas.get_supported_filetypes():
            raise DataError(f"{path}: {kind!r} is no image format: end the name with .png, .pdf or .svg")
        with writing(path) as stream:
            figure.savefig(stream, format=kind, dpi=120)
    finally:
        pyplot().close(figure)
