"""Plots of a validation and of a fit."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from lpvc.base._checks import Array
from lpvc.base._errors import DataError
from lpvc.diagnostics._residuals import LAGS, standardised
from lpvc.plots._axes import as_label, axes_grid

if TYPE_CHECKING:
    from lpvc.monitoring._validate import Validation

_BINS = 2000
_NORMAL_99 = 2.576


class Band(NamedTuple):
    lower: Array
    upper: Array
    level: float


def _draw_band(ax: Any, lower: Array, upper: Array, dt: float, level: float) -> None:
    starts = np.unique(np.linspace(0, len(lower), _BINS, endpoint=False).astype(int))
    edges = np.fmin.reduceat(lower, starts), np.fmax.reduceat(upper, starts)
    style = {"color": "C1", "alpha": 0.5, "linewidth": 0, "zorder": 1.5, "label": f"{100 * level:g}% band"}
    ax.fill_between(dt * starts, *np.clip(edges, -1e100, 1e100), **style)


def _draw(ax: Any, values: Array, dt: float, width: float = 0.9, **style: Any) -> None:
    """A line, or for a long record the band between the extremes of each stretch, which is what a line would fill."""
    values = np.where(np.abs(values) < 1e100, values, np.nan)
    if len(values) <= 5 * _BINS:
        ax.plot(dt * np.arange(len(values)), values, linewidth=width, **style)
        return
    starts = np.linspace(0, len(values), _BINS, endpoint=False).astype(int)
    ax.fill_between(
        dt * starts,
        np.fmin.reduceat(values, starts),
        np.fmax.reduceat(values, starts),
        linewidth=width / 1.5,
        alpha=0.7,
        **style,
    )


def _legend_above(ax: Any, columns: int) -> None:
    ax.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=columns, frameon=False, fontsize="small", borderaxespad=0)


def plot_output(validation: Validation, ax: Any, band: Band | None = None) -> Any:
    model = validation.model
    axes = axes_grid(ax, len(model.y_names), 1, (9, 2.6), sharex=True)[:, 0]
    for k, (one, name) in enumerate(zip(axes, model.y_names, strict=True)):
        measured, simulated = validation.measured[:, k], validation.simulated[:, k]
        _draw(one, measured, model.dt or 1, 2.6, color="0.72", label="measured")
        _draw(one, simulated, model.dt or 1, color="C0", label=f"simulated, BFR {validation.simulation.bfr[k]:.1f}%")
        if validation._spikes is not None and (times := np.flatnonzero(validation._spikes[:, k])).size:
            one.plot((model.dt or 1) * times, measured[times], "x", color="C3", label="spike")
        low, high = np.nanmin(measured), np.nanmax(measured)
        if band:
            _draw_band(one, band.lower[:, k], band.upper[:, k], model.dt or 1, band.level)
        drawn = np.append(band.lower[:, k], band.upper[:, k]) if band else simulated
        if not np.abs(drawn - low).max() < 3 * (high - low):
            one.set_ylim(2 * low - high, 2 * high - low)
        one.set_ylabel(as_label(name))
        one.margins(x=0)
        _legend_above(one, 3 + bool(band))
    axes[-1].set_xlabel("time" if model.dt else "sample")
    return axes


def plot_output_and_error(validation: Validation, axes: Any, band: Band | None) -> None:
    """Two rows of axes for each output."""
    plot_output(validation, axes[::2], band)
    for one, errors in zip(axes[1::2, 0], (validation.measured - validation.simulated).T, strict=True):
        _draw(one, errors, validation.model.dt or 1, color="C3")
        one.axhline(0, color="0.5", linewidth=0.5)
        one.set_ylabel("error")
        one.margins(x=0)
    axes[-1, 0].set_xlabel(axes[-2, 0].get_xlabel())
    axes[-2, 0].set_xlabel("")


def plot_signals(signals: Array, names: Sequence[str], dt: float | None, axes: Any) -> None:
    for one, signal, name in zip(axes.flat, signals.T, names, strict=True):
        _draw(one, signal, dt or 1, color="C0")
        one.set_ylabel(as_label(name))
        one.margins(x=0)
    axes.flat[-1].set_xlabel("time" if dt else "sample")


def _correlations(first: Array, second: Array, lags: int) -> Array:
    return np.array([first[lag:] @ second[: len(second) - lag] for lag in range(lags + 1)]) / len(first)


def _draw_correlations(ax: Any, errors: Array, signals: dict[str, Array], lags: int, first_lag: int) -> None:
    own, band = _correlations(errors, errors, lags), 0.0
    for label, signal in signals.items():
        ax.plot(
            range(first_lag, lags + 1),
            _correlations(errors, signal, lags)[first_lag:],
            ".-",
            linewidth=0.8,
            label=label,
        )
        # Bartlett's formula: two coloured signals correlate more by chance.
        band = max(band, 1 if first_lag else 2 * float(own @ _correlations(signal, signal, lags)) - 1, 1)
    band = _NORMAL_99 * np.sqrt(band / len(errors))
    ax.axhspan(-band, band, color="0.88", zorder=0)
    ax.axhline(0, color="0.5", linewidth=0.6)
    ax.locator_params(axis="x", integer=True)
    if signals and len(signals) <= 9:
        _legend_above(ax, 3 if len(signals) > 2 else 2)


def plot_residuals(validation: Validation, ax: Any) -> Any:
    model, residuals = validation.model, validation._residuals
    axes = axes_grid(ax, len(model.y_names), 2, (4.5, 2.6), sharex="col")
    e, u, p = (standardised(np.where(np.abs(signal) < 1e100, signal, 0)) for signal in residuals[:3])
    names = (*model.u_names, *model.p_names)
    others = {as_label(name): signal for name, signal in zip(names, (*u, *p), strict=False)}
    lags = min(LAGS, residuals.samples - 1)
    for row, errors, name in zip(axes, e, model.y_names, strict=True):
        _draw_correlations(row[0], errors, {f"errors of {as_label(name)} with their past": errors}, lags, 1)
        _draw_correlations(row[1], errors, others, lags, 0)
        row[0].set_ylabel("correlation")
    axes[-1, 0].set_xlabel("lag")
    axes[-1, 1].set_xlabel("lag of u or p behind the errors")
    return axes


def plot_validation(validation: Validation, ax: Any) -> Any:
    axes = axes_grid(ax, len(validation.model.y_names), 3, (4.2, 2.7), sharex="col", width_ratios=[2, 1, 1])
    plot_output(validation, axes[:, 0])
    plot_residuals(validation, axes[:, 1:])
    return axes


def plot_singular_values(values: Array, order: int, ax: Any) -> Any:
    if not len(values):
        raise DataError("this fit has no singular values: they come from identify and the estimators in one step")
    ax, shown = axes_grid(ax, 1, 1, (5.5, 3.2)).item(), values[: max(3 * order, 15)]
    numbers = np.arange(1, len(shown) + 1)
    ax.semilogy(numbers[:order], shown[:order], "o", label=f"the model's {order} states")
    ax.semilogy(numbers[order:], shown[order:], "o", color="0.6", fillstyle="none", label="left out")
    ax.set(xlabel="state", ylabel="singular value", xticks=numbers[:: len(shown) // 20 + 1])
    ax.legend()
    return ax


def plot_orders(candidates: Sequence[Any], ax: Any) -> Any:
    if not candidates:
        raise DataError("this fit has no table of candidates: it comes from lpvc.identify")
    chosen = next(candidate for candidate in candidates if candidate.chosen)
    # Prediction errors and simulation errors cannot be compared.
    candidates = [candidate for candidate in candidates if candidate.focus == chosen.focus]
    ax, orders = axes_grid(ax, 1, 1, (5.5, 3.2)).item(), sorted({candidate.order for candidate in candidates})
    curves = ("training_error", f"{chosen.focus} in training", "0.6"), ("held_out_error", "expected on new data", "C0")
    for field, label, colour in curves:
        errors = np.array([(c.order, getattr(c, field)) for c in candidates])
        best = np.array([errors[errors[:, 0] == order, 1].min() for order in orders])
        ax.plot(orders, np.where(best < 1e3, best, np.nan), color=colour, label=label)
        ax.plot(*errors[errors[:, 1] < 3 * best[best < 1e3].max(initial=0)].T, ".", color=colour)
    ax.plot(
        chosen.order, min(chosen.held_out_error, 1e3), "o", color="C3", fillstyle="none", markersize=11, label="chosen"
    )
    ax.set(xlabel="order", ylabel="error / std of y", xticks=orders)
    if ax.get_ylim()[1] > 10 * min(candidate.training_error for candidate in candidates):
        ax.set_yscale("log")
    ax.legend()
    return ax


def plot_plan(names: tuple[str, ...], table: Array, ax: Any) -> Any:
    """The other columns against the first, each held over its sample."""
    axes = axes_grid(ax, len(names) - 1, 1, (7, 1.6), sharex=True)
    for one, name, signal in zip(axes.flat, names[1:], table.T[1:], strict=True):
        one.plot(table[:, 0], signal, drawstyle="steps-post", linewidth=1)
        one.set_ylabel(as_label(name))
    axes[-1, 0].set_xlabel(names[0])
    return axes
