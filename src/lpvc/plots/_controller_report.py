"""The report of a controller."""

from __future__ import annotations

import functools
from typing import Any

import numpy as np

from lpvc.base._checks import Array
from lpvc.base._html import table
from lpvc.control import _summary
from lpvc.control._controller import Controller, Gains
from lpvc.control._margins import Loops
from lpvc.plots._axes import as_label
from lpvc.plots._page import figure, note, write_page

# More curves than colours cannot be told apart.
_MOST_CURVES = 10
# Below the frequency at which the sensitivity passes this, its curve only goes on falling.
_LEAST_SENSITIVITY = 0.01


def _across_p(controller: Controller, titles: tuple[str, ...], curves: list[tuple[Array, str]]) -> str:
    """A panel for each title. Each of the curves has a row for each, along the grid, and a style."""
    region, names = controller._plant.region, controller.law.p_names
    # The grid runs along its last smooth channel, once for each choice of the others.
    along = region.grid()[:, region.smooth[-1]]
    along = along.reshape(-1, len(np.unique(along)))
    shown = np.unique(region.landmarks() // along.shape[1])

    def draw(axes: Any) -> None:
        for k, (ax, title) in enumerate(zip(axes.flat, titles, strict=True)):
            for values, style in curves:
                ax.set_prop_cycle(None)
                ax.plot(along[0], values[k].reshape(along.shape)[shown].T, style)
            ax.set(title=title, xlabel=as_label(names[region.smooth[-1]]))
            ax.ticklabel_format(useOffset=False)

    others = note("Each colour is for one choice of the other scheduling signals.") if len(shown) > 1 else ""
    return others + figure(1, len(titles), (9.5, 2.2), draw)


def _legend(ax: Any, controller: Controller, points: Array) -> None:
    plant = controller._plant
    if plant.region.varying:
        labels = [as_label(plant.region.describe(p, plant.model.p_names)) for p in points]
        ax.figure.legend(ax.lines, labels, loc="outside right upper", fontsize="small")


def _draw_sensitivity(controller: Controller, points: Array, axes: Any) -> None:
    loops, ax = Loops(controller.law, controller._plant, points), axes[0, 0]
    S = np.linalg.norm(next(loops.sensitivities())[0], 2, axis=(0, 1))
    shown = slice(max(int(np.argmax(S.max(axis=0) > _LEAST_SENSITIVITY)), 1), None)
    ax.loglog(loops.angles[shown] / (2 * np.pi * controller._plant.dt), S[:, shown].T)
    ax.set(xlabel="frequency (cycles per unit of time)", ylabel="sensitivity")
    _legend(ax, controller, points)


def _draw_responses(controller: Controller, points: Array, of_load: bool, axes: Any) -> None:
    plant = controller._plant
    for channel, name in enumerate(plant.u_names if of_load else plant.y_names):
        for p in points:
            signals = np.hstack(_summary.step_response(controller, p, channel, of_load))
            for ax, signal in zip(axes[:, channel], signals.T, strict=True):
                ax.plot(plant.dt * np.arange(len(signal)), signal)
        axes[0, channel].set_title(as_label(f"{'a load on' if of_load else 'the setpoint of'} {name}"))
        axes[-1, channel].set_xlabel("time")
    for ax, name in zip(axes[:, 0], plant.y_names + plant.u_names, strict=True):
        ax.set_ylabel(as_label(name))
    _legend(axes[0, 0], controller, points)


def _body(controller: Controller) -> str:
    plant, margins, grid = controller._plant, controller._margins, controller._plant.region.grid()
    points = grid[plant.region.landmarks()]
    points = points[np.unique(np.linspace(0, len(points) - 1, _MOST_CURVES).round().astype(int))]
    sections = {"At a few operating points": table(*_summary.table(controller))}
    if plant.region.smooth:
        if controller.kind != "LQG":
            gains = np.array([controller.gains(p) for p in grid]).T
            titles = Gains._fields[: 2 if controller.kind == "PI" else 4]
            sections["Gains"] = _across_p(controller, titles, [(gains, "-")])
        curves, meaning = [(margins[:, 0], "-")], ""
        if plant.draws:
            curves.append((np.vstack([margins[0].max(axis=0), margins[1:].min(axis=1)]), "--"))
            meaning = note("Full lines are for the model, and dashed ones for the worst of those that fit as well.")
        titles = "peak sensitivity", "gain margin", "phase margin (degrees)", "delay margin"
        sections["Margins"] = meaning + _across_p(controller, titles, curves)
    sections["Sensitivity at the plant's input"] = figure(
        1, 1, (9.5, 2.6), functools.partial(_draw_sensitivity, controller, points)
    )
    for of_load, stepped, what in ((False, plant.y.used, "a setpoint"), (True, plant.u.used, "a load")):
        draw = functools.partial(_draw_responses, controller, points, of_load)
        panels = figure(len(plant.y.used) + len(plant.u.used), len(stepped), (9.5, 1.8), draw, sharex="col")
        sections[f"A unit step in {what}"] = note("On the model, with p held still and no limits.") + panels
    return table((), _summary.rows(controller)) + "".join(
        f"\n<h2>{title}</h2>\n{part}" for title, part in sections.items()
    )


def write_report(controller: Controller, path: Any) -> None:
    title = f"{controller.kind} control of {', '.join(controller._plant.y_names)}"
    write_page(path, title, lambda: _body(controller))
