"""The learned or polynomial scheduling signals against what they depend on."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from lpvc.base._checks import Array
from lpvc.base._errors import DataError
from lpvc.model._model import Model
from lpvc.plots._axes import as_label, axes_grid
from lpvc.scheduling._scheduling import Term

# More dots than this add nothing to the picture.
_MOST_DOTS = 3000
_CURVE_POINTS = 200


def _plot_affine(model: Model, data: Any, ax: Any) -> Any:
    """Asked to learn a map, `identify` returns an affine model if that is as good. Its signals are p itself."""
    p = np.vstack([record.p for record in model._records(data)])
    axes = axes_grid(ax, 1, p.shape[1], (3.0, 2.4))
    for k, (panel, name) in enumerate(zip(axes[0], model.p_names, strict=True)):
        panel.plot(*[[p[:, k].min(), p[:, k].max()]] * 2, color="C0")
        panel.set(xlabel=as_label(name), ylabel=f"signal {k + 1}")
    return axes


def _plot_polynomials(model: Model, terms: Sequence[Term], p_range: Array, ax: Any) -> Any:
    """Each panel has those of one channel alone. The others are their products."""
    axes = axes_grid(ax, 1, len(model.p_names), (3.0, 2.4), sharey=True)
    p = np.linspace(p_range[:, 0], p_range[:, 1], _CURVE_POINTS)
    for k, (panel, name) in enumerate(zip(axes[0], model.p_names, strict=True)):
        for term, values in zip(terms, model._system.scheduling.evaluate(p).T, strict=True):
            if term[k] == sum(term):
                panel.plot(p[:, k], values, label=f"degree {term[k]}")
        panel.set_xlabel(as_label(name))
        if panel.lines:
            panel.legend(fontsize="small")
    axes[0, 0].set_ylabel("scheduling function")
    return axes


def plot_scheduling(model: Model, data: Any, ax: Any) -> Any:
    system, scheduling, samples = model._system, model._system.scheduling, None
    if scheduling.terms is not None and scheduling.p_range is not None:
        return _plot_polynomials(model, scheduling.terms, scheduling.p_range, ax)
    if scheduling.is_affine and model.p_names and data is not None:
        return _plot_affine(model, data, ax)
    if not (columns := scheduling.weighted_arguments()):
        raise DataError("the model has no scheduling map that depends on anything, so there is no signal to plot")

    def signals(rows: Array) -> Array:
        x, u, p = np.split(rows, [system.nx, system.nx + system.nu], axis=1)
        return scheduling.evaluate(p, u, x)[:, scheduling.of_p :]

    if data is not None:
        samples = model._arguments(data)
        ends, centre = np.column_stack([samples.min(axis=0), samples.max(axis=0)]), np.median(samples, axis=0)
        samples = samples[:: -(-len(samples) // _MOST_DOTS)]
    elif scheduling.fitted_range is not None:
        ends, centre = scheduling.fitted_range, scheduling.fitted_range.mean(axis=1)
    else:
        raise DataError("the map has no fitted_range to draw over: pass a record")

    names = (*(f"state {k + 1}" for k in range(system.nx)), *model.u_names, *model.p_names)
    axes = axes_grid(ax, scheduling.count - scheduling.of_p, len(columns), (3.0, 2.4), sharex="col", sharey="row")
    for panels, column in zip(axes.T, columns, strict=True):
        sweep = np.tile(centre, (_CURVE_POINTS, 1))
        sweep[:, column] = np.linspace(ends[column, 0], ends[column, 1], _CURVE_POINTS)
        for k, panel in enumerate(panels):
            if samples is not None:
                panel.plot(samples[:, column], signals(samples)[:, k], ".", color="0.7", markersize=2)
            panel.plot(sweep[:, column], signals(sweep)[:, k], color="C0")
        panels[-1].set_xlabel(as_label(names[column]))
    for k, panel in enumerate(axes[:, 0]):
        panel.set_ylabel(f"signal {k + 1}")
    return axes
