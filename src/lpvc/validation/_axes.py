"""What all plots share. Matplotlib is imported on first use."""

from __future__ import annotations

from typing import Any

import numpy as np

from lpvc._errors import DataError, import_extra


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
    return " " * name.startswith("_") + printable.replace("$", r"\$")
