"""Running a law: a sample at a time, or in a loop around a model."""

from __future__ import annotations

import contextlib
import itertools
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from lpvc._kernels import close_loop
from lpvc.base._checks import Array, as_finite, as_signal
from lpvc.base._errors import DataError, StabilityWarning, collected_warnings, warn
from lpvc.control._request import model_of
from lpvc.model._model import Model
from lpvc.scheduling._range_watch import RangeWatch

if TYPE_CHECKING:
    from lpvc.control._controller import Controller

# Between so many samples Ctrl-C gets through.
_BATCH = 4096
# Of y's standard deviations from the setpoint. No load explains so many, whether or not y has overflowed yet.
_DIVERGED = 1e4


def _report_range(watch: RangeWatch | None, p: Array) -> bool:
    if watch:
        watch.see(None, p[:, :0], p)
    return bool(watch and watch.report())


class ControllerStepper:
    """A controller with a state, which each call advances by one sample. Get one from `Controller.stepper`.

    Parameters
    ----------
    controller : Controller
        What it runs.
    u0 : array_like, shape (inputs,), optional
        As for `reset`.

    Examples
    --------
    >>> plant = lpvc.Model([[0.9]], [[0.1]], [[1]], [[0]])
    >>> running = lpvc.design_pid(plant, y_range=(0, 1), u_range=(0, 1)).stepper(u0=0.25)
    >>> running.step(r=0.5, y=0.4).round(9).tolist()
    [0.25]
    """

    _x: Array | None  # None until the first step

    def __init__(self, controller: Controller, u0: ArrayLike | None = None) -> None:
        self._controller, self._runner = controller, controller.law._system.runner()
        self.reset(u0)

    def __getstate__(self) -> dict[str, Any]:
        return {"controller": self._controller, "u0": self._u0, "x": None if self._x is None else self._x.copy()}

    def __setstate__(self, state: dict[str, Any]) -> None:
        ControllerStepper.__init__(self, state["controller"], state["u0"])
        self._x = state["x"]

    def reset(self, u0: ArrayLike | None = None) -> None:
        """Start again without a bump, as when a loop goes from manual to automatic.

        Parameters
        ----------
        u0 : array_like, shape (inputs,), optional
            What the next step gives. By default, the mean of the recorded input.

        Examples
        --------
        >>> plant = lpvc.Model([[0.9]], [[0.1]], [[1]], [[0]])
        >>> running = lpvc.design_pid(plant, y_range=(0, 1), u_range=(0, 1)).stepper()
        >>> running.reset(0.8)
        >>> running.step(r=0.5, y=0.1).round(9).tolist()
        [0.8]
        """
        self._u0, self._watch = self._controller._first_u(u0), self._controller.law._watch()
        self._x = None

    def step(self, r: ArrayLike, y: ArrayLike, p: ArrayLike | None = None) -> Array:
        """Take a reading, and give the input to hold until the next. A sample that is refused changes nothing.

        Parameters
        ----------
        r, y : array_like, shape (outputs,)
            The setpoints and the measured outputs.
        p : array_like, shape (np,), optional
            The scheduling signals, if the model has any. Outside their range the gains are those of its edge, and one
            AssumptionWarning says so.

        Returns
        -------
        ndarray, shape (inputs,)

        Examples
        --------
        >>> plant = lpvc.Model([[0.9]], [[0.1]], [[1]], [[0]])
        >>> running = lpvc.design_pid(plant, y_range=(0, 1), u_range=(0, 1), limits=(0, 1)).stepper()
        >>> [running.step(r=9, y=0).item() for _ in range(3)][-1]
        1.0
        """
        controller = self._controller
        signals, scheduling = controller._sample(r, y, p)
        x = controller.initial_state(r, y, p, u=self._u0) if self._x is None else self._x.copy()
        if not self._runner.step_within(x, signals, scheduling, controller.limits, u := np.empty(len(self._u0))):
            raise DataError("the controller's state overflows for this r and y: check their units")
        if _report_range(self._watch, scheduling[None]):
            self._watch = None
        self._x = x
        return u


def _as_rows(value: Any, name: str, channels: int, samples: int | None = None) -> Array:
    """One sample stands for all, if their number is known."""
    array = as_finite(() if value is None else value, name)
    if samples is not None and array.ndim < 2 and array.size in (channels, min(channels, 1)):
        return np.tile(np.broadcast_to(array, channels), (samples, 1))
    rows = as_signal(array, name)
    if rows.shape != (len(rows) if samples is None else samples, channels) or not len(rows):
        raise DataError(f"{name} has shape {array.shape}: it must be ({samples or 'samples'}, {channels})")
    return rows


def _equilibrium(controller: Controller, model: Model, r: Array, p: Array) -> tuple[Array, Array]:
    """The model's state and all its inputs at this setpoint, or else at its operating point."""
    plant = controller._plant
    wanted = np.full(len(model.y_names), np.nan)
    wanted[list(plant.y.used)] = r
    for free in itertools.combinations(plant.u.used, len(r)):
        with contextlib.suppress(DataError), collected_warnings():
            return model.trim(np.where(np.isin(range(len(model.u_names)), free), np.nan, plant.u.means), p, y=wanted)
    return np.zeros(model.order), plant.u.means.copy()


def simulate(controller: Controller, source: Any, r: Any, p: Any, load: Any, noise: Any) -> tuple[Array, Array]:
    model, plant, law = model_of(source, "model"), controller._plant, controller.law
    plant.require_same_channels(model)
    outputs, inputs = np.array(plant.y.used, np.intc), np.array(plant.u.used, np.intc)
    ny, nu = len(outputs), len(inputs)
    r = _as_rows(r, "r", ny)
    p = _as_rows(p, "p", len(law.p_names), len(r))
    load, noise = _as_rows(load, "load", nu, len(r)), _as_rows(noise, "noise", ny, len(r))

    x, held = _equilibrium(controller, model, r[0], p[0])
    state = controller.initial_state(r[0], r[0], p[0], u=held[inputs])
    y, u = np.empty((len(r), ny)), np.empty((len(r), nu))
    runners = model._system.runner(), law._system.runner()
    for first in range(0, len(r), _BATCH):
        signals = (signal[first : first + _BATCH] for signal in (r, p, load, noise, y, u))
        close_loop(*runners, x, state, held, outputs, inputs, controller.limits, *signals)
    _report_range(law._watch(), p)
    with np.errstate(all="ignore"):
        is_near = (np.abs(y - r) < _DIVERGED * (plant.y.scale + np.ptp(r, axis=0))).all(axis=1)
    if not is_near.all():
        warn(StabilityWarning(f"the loop diverged by sample {is_near.argmin()}: it is unstable for these signals"))
    return y, u
