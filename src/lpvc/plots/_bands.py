"""A model's plots, with the uncertainty of the fit that it came from."""

from __future__ import annotations

from typing import Any

import numpy as np

from lpvc.base._checks import Array
from lpvc.model._mended import mended_for
from lpvc.model._model import Model
from lpvc.model._modes import modes
from lpvc.model._state_space import System
from lpvc.monitoring._validate import Validation, validate
from lpvc.plots import _frozen, _results
from lpvc.plots._results import Band
from lpvc.results._bands import deviation, deviations_for, posterior_of
from lpvc.results._fit import Fit
from lpvc.signals._data import Data

_POLE_DRAWS = 40


def band_of(fit: Fit, validation: Validation, records: list[Data], halves: bool, level: Any) -> Band:
    """For the samples that were scored. With `halves`, at most half of a record has set its state."""
    bands = []
    for record in records:
        if len(record) > (skip := min(validation.initial, len(record) // 2) if halves else validation.initial):
            x0 = fit.model.initial_state(record[:skip])
            bands.append(np.array(fit.band(record.u, record.p, x0=x0, level=level))[:, skip:])
    lower, upper = np.concatenate(bands, axis=1)
    return Band(lower, upper, float(level))


def plot_output(fit: Fit, data: Any, ax: Any, level: Any) -> Any:
    validation = validate(fit.model, data)
    records = mended_for(fit.model, fit.model._records(data))
    return _results.plot_output(validation, ax, band_of(fit, validation, records, True, level))


def _arguments(model: Model, p: Any) -> Array:
    """For each frozen point, the [x, u, p] from which the model makes its scheduling functions, and any of y."""
    points, system = _frozen.points_of(model, p), model._system
    if not _frozen.takes_functions(model):
        signals = points[:, points.shape[1] - system.external - system.scheduling.of_output :]
        return np.pad(signals, ((0, 0), (system.nx + system.nu, 0)))
    rows = model._arguments(p)
    functions = _mu(system, rows)[:, 1:]
    return rows[[np.abs(functions - point).sum(axis=1).argmin() for point in points]]


def _mu(system: System, arguments: Array) -> Array:
    """Each system has a map of its own, whose signals mean nothing to another."""
    x, u, p = np.split(arguments, [system.nx, system.nx + system.nu], axis=1)
    return (system.opened() if system.scheduling.reads_output else system).mu(p, u, x)


def _matrices(system: System, delays: tuple[int, ...], arguments: Array) -> Array:
    """[[A, B], [C, D]] at each point, without a dead time's states: a late input is the end of its register."""
    nx = system.nx - sum(delays)
    inputs = np.where(delays, nx + np.cumsum(delays, dtype=int) - 1, system.nx + np.arange(system.nu))
    stack = np.block([[system.A[:, :nx], system.B[:, :nx]], [system.C, system.D]])[
        ..., np.append(np.arange(nx), inputs)
    ]
    return np.tensordot(_mu(system, arguments), stack, 1)


def plot_poles(fit: Fit, p: Any, ax: Any) -> Any:
    arguments, nx = _arguments(fit.model, p), fit.order - sum(fit.delay)
    drawn = np.array([_matrices(model._system, fit.delay, arguments)[:, :nx, :nx] for model in fit.sample(_POLE_DRAWS)])
    ax = _frozen.plot_poles(fit.model, p, ax)
    for line, poles in zip(ax.lines[-len(arguments) :], np.linalg.eigvals(drawn).swapaxes(0, 1), strict=True):
        ax.scatter(poles.real, poles.imag, 4, color=line.get_color(), alpha=0.3, linewidths=0)
    return ax


def plot_modes(fit: Fit, p: Any, ax: Any, level: Any) -> Any:
    width, arguments, nx = deviations_for(level), _arguments(fit.model, p), fit.order - sum(fit.delay)

    def values(system: System) -> Array:
        found = [modes(A, fit.model.dt or 1) for A in _matrices(system, fit.delay, arguments)[:, :nx, :nx]]
        return np.hstack([np.zeros((2, 0)), *([own.frequencies, own.damping] for own in found)])

    def difference(*systems: System) -> Array:
        """Two real poles that meet and become a pair have no slope."""
        up, down = map(values, systems)
        return up - down if up.shape == down.shape == middle.shape else np.full(middle.shape, np.nan)

    middle = values(fit.model._system)
    margins, axes = width * deviation(fit, difference), _frozen.plot_modes(fit.model, p, ax)
    for one, centre, margin in zip(axes, middle, margins, strict=True):
        places = np.concatenate([dots.get_offsets()[:, 0] for dots in one.collections[-len(arguments) :]])
        one.vlines(places, centre - margin, centre + margin, color="0.4", linewidth=1)
    return axes


def _relative_errors(fit: Fit, arguments: Array, angles: Array) -> Array:
    """The standard errors of the log of the gain and of the phase, as (2, points, frequencies, ny, nu)."""
    system, nx = fit.model._system, fit.order - sum(fit.delay)
    shift, sides = np.exp(1j * angles)[:, None, None] * np.eye(nx), []
    for matrices in _matrices(system, fit.delay, arguments):
        (A, B), (C, D) = (np.hsplit(rows, [nx]) for rows in np.vsplit(matrices, [nx]))
        into, out_of = np.linalg.solve(shift - A, B[None]), np.linalg.solve(shift - A.T, C.T[None])
        ones = (np.tile(np.eye(size), (len(angles), 1, 1)) for size in D.shape)
        left = np.concatenate([out_of, next(ones)], axis=1).swapaxes(1, 2)
        sides.append((left, np.concatenate([into, next(ones)], axis=1), C @ into + D))
    left, right, response = map(np.array, zip(*sides, strict=True))

    def difference(up: System, down: System) -> Array:
        """To first order the response moves by [C R, I] [[dA, dB], [dC, dD]] [R B; I], with the resolvent R."""
        change = _matrices(up, fit.delay, arguments) - _matrices(down, fit.delay, arguments)
        moved = left.reshape(len(left), -1, left.shape[-1]) @ change
        relative = np.einsum("pfik,pfkj->pfij", moved.reshape(*left.shape[:3], -1), right) / response
        return np.array([relative.real, relative.imag])

    return deviation(fit, difference)


def plot_bode(fit: Fit, p: Any, ax: Any, level: Any) -> Any:
    width, arguments = deviations_for(level), _arguments(fit.model, p)
    posterior_of(fit)  # for its error, before a figure is opened
    axes = _frozen.plot_bode(fit.model, p, ax)
    hertz = axes[0, 0].lines[-1].get_xdata()
    gain, phase = width * _relative_errors(fit, arguments, 2 * np.pi * hertz * (fit.model.dt or 1))
    # A band that reaches a gain of zero has no lower end in decibels, and leaves the phase open.
    gain, phase = np.minimum(gain, 1e6), np.degrees(np.minimum(phase, np.pi))
    margins = (20 * np.log10(np.maximum(1 - gain, 1e-6)), 20 * np.log10(1 + gain)), (-phase, phase)
    for (row, j), one in np.ndenumerate(axes):
        limits, (below, above) = one.get_ylim(), (margin[..., row // 2, j] for margin in margins[row % 2])
        for k, line in enumerate(one.lines[-len(arguments) :]):
            curve = line.get_ydata()
            one.fill_between(hertz, curve + below[k], curve + above[k], color=line.get_color(), alpha=0.2, linewidth=0)
        one.set_ylim(limits)
    return axes
