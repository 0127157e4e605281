"""What `print(controller)` and its report show: its form, and its gains, margins and step responses across p."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING

import numpy as np

from lpvc.base._checks import Array
from lpvc.base._wording import listed
from lpvc.control._margins import worst
from lpvc.results._summary import Row
from lpvc.results._summary import as_text as rows_as_text

if TYPE_CHECKING:
    from lpvc.control._controller import Controller

# A response is followed for the first of these numbers of samples in whose last third it stays within this share of its
# peak. The last is ten times the longest response time that can be asked for.
_LENGTHS, _SETTLED = 2 ** np.arange(5, 21), 0.02


def step_response(controller: Controller, p: Array, channel: int, of_load: bool) -> tuple[Array, Array]:
    """The changes of y and of u after a unit step in one setpoint or one load, with no limits."""
    plant = controller._plant
    linear = dataclasses.replace(controller, limits=np.tile([-np.inf, np.inf], (len(controller.limits), 1)))
    size = (plant.u if of_load else plant.y).scale[channel]
    # A dead time must not pass for a settled response.
    for length in _LENGTHS[np.searchsorted(_LENGTHS, 4 * plant.model.order) :]:
        r, load = np.tile(plant.y.mean, (length + 1, 1)), np.zeros((length + 1, len(plant.u.used)))
        (load if of_load else r)[1:, channel] += size
        y, u = linear.simulate(plant.model, r, p, load)
        errors = np.abs((y - r) / plant.y.scale).max(axis=1)
        if errors[-length // 3 :].max() <= _SETTLED * errors.max():
            break
    return (y[1:] - y[0]) / size, (u[1:] - u[0]) / size


def setpoint_figures(controller: Controller, p: Array) -> tuple[float, float]:
    """The time to 90% and the overshoot in percent, each for the worst output."""
    responses = [step_response(controller, p, k, False)[0][:, k] for k in range(len(controller._plant.y.used))]
    samples = max(np.argmax(y >= 0.9) if y.max() >= 0.9 else np.inf for y in responses)
    return float(samples) * controller._plant.dt, 100 * max(0, *(y.max() - 1 for y in responses))


def _ranges(names: Sequence[str], ends: Array, shown: Iterable[int]) -> str:
    return listed([f"{names[k]} from {ends[k, 0]:.4g} to {ends[k, 1]:.4g}" for k in shown])


def rows(controller: Controller) -> list[Row]:
    plant, limits, (Ms, gain, phase, delay) = controller._plant, controller.limits, controller.margins()
    loop = f"{controller.kind} that holds {listed(plant.y_names)} with {listed(plant.u_names)}"
    plants = f"the model and {len(plant.draws)} others that fit as well" if plant.draws else "the model, taken as exact"
    return [
        ("controller", f"{loop}; times in the unit of dt = {plant.dt:g}"),
        ("scheduled on", _ranges(plant.model.p_names, plant.region.box, plant.region.varying) or "nothing"),
        ("limits", _ranges(plant.u_names, limits, np.flatnonzero(np.isfinite(limits).any(axis=1))) or "none"),
        ("worst margins", f"peak sensitivity Ms {Ms:.2f}, gain {gain:.3g}, phase {phase:.0f} deg, delay {delay:.3g}"),
        ("  over", f"{plants}, with p held still" if plant.region.varying else plants),
    ]


def table(controller: Controller) -> tuple[list[str], list[list[str]]]:
    """Its header, and a row for each of a few values of p."""
    region, count = controller._plant.region, {"PI": 2, "PID": 4, "LQG": 0}[controller.kind]
    header = [controller.law.p_names[k] for k in region.varying] + ["Kp", "Ti", "Td", "Tf"][:count]
    grid, lines = region.grid(), []
    for row in region.landmarks():
        p, (Ms, gain, phase, delay) = grid[row], worst(controller._margins[..., row])
        rise, overshoot = setpoint_figures(controller, p)
        values = *p[region.varying], *(controller.gains(p)[:count] if count else ())
        figures = f"{Ms:.2f}", f"{gain:.3g}", f"{phase:.0f}", f"{delay:.3g}", f"{rise:.4g}", f"{overshoot:.0f}%"
        lines.append([*(f"{value:.4g}" for value in values), *figures])
    return [*header, "Ms", "gain margin", "phase margin", "delay margin", "time to 90%", "overshoot"], lines


def as_text(controller: Controller) -> str:
    header, lines = table(controller)
    widths = [max(map(len, column)) for column in zip(header, *lines, strict=True)]
    aligned = ("  ".join(map(str.rjust, line, widths)) for line in (header, *lines))
    return "\n".join([rows_as_text(rows(controller)), *aligned])
