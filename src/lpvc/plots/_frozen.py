"""Plots of the linear models that result from holding p still."""

from __future__ import annotations

from typing import Any

import numpy as np

from lpvc.base._checks import Array, as_finite
from lpvc.base._errors import DataError
from lpvc.model._frequency_response import FrequencyResponse
from lpvc.model._model import Model
from lpvc.model._modes import modes, step_response
from lpvc.monitoring._bode import FrequencyValidation
from lpvc.plots._axes import as_label, axes_grid, pyplot
from lpvc.signals._data import Data

_POINTS = 9
# A step response has settled to under 1% by then. An integrator's never does.
_TIME_CONSTANTS, _LONGEST_STEP = 5, 10_000


def takes_functions(model: Model) -> bool:
    """Whether p leaves the scheduling functions open, so that a point is a row of `Model.scheduling`."""
    return model._system.scheduling.reads_state or model._system.scheduling.reads_input


def _frozen(model: Model, point: Array) -> Any:
    return model.frozen(scheduling=point) if takes_functions(model) else model.frozen(point)


def points_of(model: Model, p: Any) -> Array:
    """Rows of scheduling. From a record: samples spread over the range of its first signal."""
    system, scheduling = model._system, model._system.scheduling
    columns = scheduling.count if takes_functions(model) else scheduling.channels + scheduling.of_output
    if takes_functions(model) and not isinstance(p, Data):
        raise DataError("the scheduling map depends on x or u, so pass a record, along which it is then frozen")
    if p is None and scheduling.p_range is not None:
        return np.linspace(scheduling.p_range[:, 0], scheduling.p_range[:, 1], _POINTS)
    if not columns:
        return np.empty((1, 0))
    if isinstance(p, Data):
        record = model._records(p)[0]
        if takes_functions(model):
            states, inputs, external = np.split(model._arguments(record), [system.nx, system.nx + system.nu], axis=1)
            p = scheduling.evaluate(external, inputs, states)
        else:
            p = scheduling.measured(record.p, record.y)
        p = p[np.isfinite(p).all(axis=1)]
        if len(p):
            p = p[[np.abs(p[:, 0] - value).argmin() for value in np.linspace(p[:, 0].min(), p[:, 0].max(), _POINTS)]]
    if p is None or not np.size(p):
        raise DataError("p must be the scheduling values to freeze, (points, signals), or a record that spans them")
    points = as_finite(p, "p")
    return points.reshape(-1, columns if points.size % columns == 0 else points.size) if points.ndim < 2 else points


def _first_name(model: Model) -> str:
    external = model.p_names[: model._system.scheduling.linear] if takes_functions(model) else model.p_names
    return as_label((*external, *model._system.scheduling.computed_names(), "signal 1")[0])


def _colours(model: Model, points: Array, axes: Any) -> Any:
    """A colour for each point, explained by a bar beside the axes."""
    if len(points) < 2 or np.ptp(points[:, 0]) == 0:
        return [f"C{k}" for k in range(len(points))]
    scale = pyplot().cm.ScalarMappable(pyplot().Normalize(points[:, 0].min(), points[:, 0].max()), "viridis")
    axes.flat[0].figure.colorbar(scale, ax=axes, label=_first_name(model), aspect=20 * len(axes) ** 0.5)
    return scale.to_rgba(points[:, 0])


def plot_poles(model: Model, p: Any, ax: Any) -> Any:
    points = points_of(model, p)
    poles = [np.linalg.eigvals(_frozen(model, point).A) for point in points]
    axes = axes_grid(ax, 1, 1, (5.2, 3.9))
    ax, circle = axes.item(), np.exp(2j * np.pi * np.linspace(0, 1, 200))
    ax.plot(circle.real, circle.imag, color="0.6", linewidth=0.8)
    for values, colour in zip(poles, _colours(model, points, axes), strict=True):
        ax.plot(values.real, values.imag, "x", color=colour)
    ax.set(xlabel="real part", ylabel="imaginary part", title="frozen poles", aspect="equal")
    return ax


def plot_modes(model: Model, p: Any, ax: Any) -> Any:
    points = points_of(model, p)
    if not points.shape[1]:
        raise DataError("the model is linear, so its modes depend on nothing: model.modes() lists them")
    found = [modes(_frozen(model, point).A, model.dt or 1) for point in points]
    above, below = axes = axes_grid(ax, 2, 1, (6, 2.2), sharex=True)[:, 0]
    for point, own in zip(points, found, strict=True):
        for one, values in ((above, own.frequencies), (below, own.damping)):
            one.scatter(np.full(len(values), point[0]), values, 16, [f"C{k % 10}" for k in range(len(values))])
    above.set(yscale="log", ylabel=f"natural frequency,\ncycles per {'unit of time' if model.dt else 'sample'}")
    below.set(xlabel=_first_name(model), ylabel="damping ratio")
    return axes


def plot_step(model: Model, p: Any, ax: Any) -> Any:
    ny, nu, _ = model._system.sizes
    if not nu:
        raise DataError("the model has no input, so it has no step response: plot its poles instead")
    points = points_of(model, p)
    frozen = [_frozen(model, point) for point in points]
    slowest = max(np.abs(modes(system.A, 1).time_constants).max(initial=1) for system in frozen)
    samples = int(min(_TIME_CONSTANTS * slowest, _LONGEST_STEP)) + model.order + 1
    axes, time = axes_grid(ax, ny, nu, (3.5 + 2.5 / nu, 2.4), sharex=True), np.arange(samples) * (model.dt or 1)
    for system, colour in zip(frozen, _colours(model, points, axes), strict=True):
        response = step_response(system, samples)
        for i, j in np.ndindex(ny, nu):
            axes[i, j].plot(time, response[:, i, j], color=colour, linewidth=1)
    for one, name in zip(axes[:, 0], model.y_names, strict=True):
        one.set_ylabel(as_label(name))
    for top, bottom, name in zip(axes[0], axes[-1], model.u_names, strict=True):
        top.set_title(f"a unit step in {as_label(name)}", fontsize="medium")
        bottom.set_xlabel("time" if model.dt else "samples")
    return axes


def plot_bode(model: Model, p: Any, ax: Any) -> Any:
    ny, nu = len(model.y_names), len(model.u_names)
    if not nu:
        raise DataError("the model has no input, so it has no Bode curves: plot its poles instead")
    points = points_of(model, p)
    frozen = [FrequencyResponse(_frozen(model, point)) for point in points]
    axes = axes_grid(ax, 2 * ny, nu, (3.5 + 2.5 / nu, 1.7), sharex=True)
    # Low enough to show the slowest pole's corner.
    slowest = min(np.abs(1 - system.poles).min(initial=1) for system in frozen)
    angles = np.geomspace(np.clip(slowest / 20, 1e-6, 1e-2), 0.999 * np.pi, 500)
    hertz = angles / (2 * np.pi * (model.dt or 1))
    for system, colour in zip(frozen, _colours(model, points, axes), strict=True):
        response = system.at(angles)
        for i, j in np.ndindex(ny, nu):
            curve = response[:, i, j]
            axes[2 * i, j].plot(hertz, 20 * np.log10(np.abs(curve) + 1e-300), color=colour, linewidth=1)
            axes[2 * i + 1, j].plot(hertz, np.degrees(np.unwrap(np.angle(curve))), color=colour, linewidth=1)
    return _labelled_as_bode(model, axes)


def plot_tables(result: FrequencyValidation, ax: Any) -> Any:
    model, (ny, nu, _) = result.model, result.model._system.sizes
    axes = axes_grid(ax, 2 * ny, nu, (3.5 + 2.5 / nu, 1.7), sharex=True)
    points = np.array([table.p if len(table.p) else [0.0] for table in result.measured])
    for table, computed, colour in zip(result.measured, result.computed, _colours(model, points, axes), strict=True):
        for i, j in np.ndindex(ny, nu):
            both = np.array([computed[:, i, j], table.response[:, i, j]])
            # Each dot is within half a turn of the curve.
            phase = np.unwrap(np.angle(both[0])) + np.angle(both * both[0].conj())
            for one, (curve, dots) in zip(
                axes[2 * i :, j], (20 * np.log10(np.abs(both) + 1e-300), np.degrees(phase)), strict=False
            ):
                one.plot(table.frequencies, curve, color=colour, linewidth=1)
                one.plot(table.frequencies, dots, ".", color=colour, markersize=2.5)
    return _labelled_as_bode(model, axes)


def _labelled_as_bode(model: Model, axes: Any) -> Any:
    for one in axes.flat:
        # Setting a scale resets all the axes that share it, which is slow.
        if one.get_xscale() != "log":
            one.set_xscale("log")
    for i, name in enumerate(model.y_names):
        axes[2 * i, 0].set_ylabel(f"{as_label(name)}\ngain, dB")
        axes[2 * i + 1, 0].set_ylabel("phase, degrees")
    for j, name in enumerate(model.u_names):
        axes[0, j].set_title(f"from {as_label(name)}", fontsize="medium")
        axes[-1, j].set_xlabel("cycles per unit of time" if model.dt else "cycles per sample")
    return axes
