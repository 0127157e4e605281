"""Running a model for a user: over whole records, or one sample at a time."""

from __future__ import annotations

import copy
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from lpvc._kernels import Steps
from lpvc.base._checks import Array, as_finite, as_real, as_signals, require_finite_signal
from lpvc.base._errors import DataError
from lpvc.model._state_space import System
from lpvc.scheduling._range_watch import RangeWatch, check_outputs, warn_diverged
from lpvc.signals._data import without_ones

# A run goes in pieces, between which Ctrl-C gets through: so many multiply-adds, or samples that stay in the cache.
_PIECE_WORK, _PIECE_SAMPLES = 50_000_000, 32_768


def as_state(x0: Any, order: int) -> Array:
    return np.zeros(order) if x0 is None else as_finite(x0, "x0", (order,)).copy()


def as_sample(system: System, u: Any, p: Any) -> tuple[Array, Array]:
    scheduling = as_real(() if p is None else p, "p").reshape(1, -1)
    if scheduling.size == system.external + 1:
        scheduling = without_ones(scheduling)
    return as_finite(() if u is None else u, "u", (system.nu,)), as_finite(scheduling.ravel(), "p", (system.external,))


def with_gaps(sample: Any, name: str, channels: int) -> Array:
    """One sample in which NaN marks a channel that is not given. None gives none."""
    values = np.full(channels, np.nan) if sample is None else as_real(sample, name).ravel()
    as_finite(np.where(np.isnan(values), 0, values), name, (channels,))
    return values


def as_drives(system: System, u: Any, p: Any, e: Any) -> tuple[Array, Array, Array | None]:
    u, p, noise = as_signals(u=u, p=p, e=e)
    if p.shape[1] == system.external + 1:
        p = np.ascontiguousarray(without_ones(p))
    expected = [("u", u, system.nu), ("p", p, system.external)] + ([] if e is None else [("e", noise, system.ny)])
    for name, signal, channels in expected:
        if signal.shape[1] != channels:
            hint = f"pass {name}.T" if len(signal) == channels else f"pass an array of shape (samples, {channels})"
            raise DataError(f"{name} has {signal.shape[1]} channels, but the model takes {channels}: {hint}")
    return u, p, None if e is None else noise


def run(
    system: System, predict: bool, x: Array, u: Array, p: Array, w: Array | None, watch: RangeWatch | None = None,
    states: Array | None = None,
) -> tuple[Array, bool]:  # fmt: skip
    """The output, and whether it stayed finite. x is advanced, and `states` filled."""
    y, runner, all_finite = np.empty((len(u), system.ny)), system.runner(), True
    work = system.nmu * (system.nx + system.ny) * (system.nx + system.nu + 1 + system.ny)
    piece = min(_PIECE_WORK // work + 1, _PIECE_SAMPLES)
    keeps_states = watch and watch.watches_any(system.nx)
    for start in range(0, len(u), piece):
        part = slice(start, start + piece)
        kept = states[part] if states is not None else np.empty((len(y[part]), system.nx)) if keeps_states else None
        all_finite &= runner.run(predict, x, u[part], p[part], None if w is None else w[part], y[part], kept)
        if watch:
            watch.see(kept, u[part], p[part])
    if all_finite:
        if watch:
            watch.report()
        if not predict:
            check_outputs(system.scheduling.output_ranges(), y)
        return y, True
    # The kernel notices a bad sample for free, so only now is the record searched for it.
    require_finite_signal(u, "u")
    require_finite_signal(p, "p")
    if w is not None:
        require_finite_signal(w, "y" if predict else "e", allow_nan=predict)
    finite = np.isfinite(y).all(axis=1)
    warn_diverged(predict, f" and overflowed at sample {len(y) if finite.all() else finite.argmin()}")
    return y, False


class Stepper:
    """A model with a state, which each call advances by one sample. Get one from `Model.stepper`.

    A sample is a 1-D array, a list, a number for one channel, or None for no channels. One that is refused leaves the
    state as it was. Each kind of warning comes once a run.

    Examples
    --------
    >>> model = lpvc.Model([[[0.5]], [[0.25]]], [[1]], [[1]], [[0]], dt=0.1)
    >>> plant = model.stepper()
    >>> [plant.step(u=1, p=0).item() for _ in range(3)], plant.x.tolist()
    ([0.0, 1.0, 1.5], [1.75])
    """

    __slots__ = ("_fresh_watch", "_model", "_steps", "_system", "_warned", "_watch", "_watched", "_x")

    def __init__(self, model: Any, x0: ArrayLike | None) -> None:
        self._model, self._system, self._fresh_watch = model, model._system, model._watch()
        self._x = np.zeros(model.order)
        self._steps = Steps(self._system.runner(), self._x)
        self.reset(x0)

    def __reduce__(self) -> tuple[Any, ...]:
        return Stepper, (self._model, self.x)

    @property
    def x(self) -> Array:
        """A copy of the state, which belongs to the next sample."""
        return self._x.copy()

    def reset(self, x0: ArrayLike | None = None) -> None:
        """Start a new run.

        Parameters
        ----------
        x0 : array_like, shape (nx,), optional
            The state at the first sample. By default zero, which for a fitted model is the operating point of its data.

        Examples
        --------
        >>> model = lpvc.Model([[[0.5]], [[0.25]]], [[1]], [[1]], [[0]], dt=0.1)
        >>> plant = model.stepper(x0=[2])
        >>> plant.reset()
        >>> plant.x.tolist()
        [0.0]
        """
        self._x[:] = as_state(x0, len(self._x))
        self._warned = False
        self._watched = self._system.scheduling.output_ranges()
        self._watch = copy.deepcopy(self._fresh_watch)
        self._steps.watch(self._watch.limits if self._watch else None)
        if not self._system.scheduling.for_kernel():
            # The quick path would take p for the scheduling functions. No sample lies within these limits.
            self._steps.watch(np.full((2, self._system.nx + self._system.nu + self._system.nmu - 1), np.nan))

    def step(self, u: ArrayLike | None = None, p: ArrayLike | None = None, e: ArrayLike | None = None) -> Array:
        """Simulate one sample, and advance the state.

        Parameters
        ----------
        u : array_like, shape (nu,), optional
            One sample of the inputs, if the model has any.
        p : array_like, shape (np,), optional
            One sample of the scheduling signals, if the model has any.
        e : array_like, shape (ny,), optional
            One sample of the noise. By default there is none.

        Returns
        -------
        ndarray, shape (ny,)
            y(t).

        Examples
        --------
        >>> model = lpvc.Model([[[0.5]], [[0.25]]], [[1]], [[1]], [[0]], dt=0.1)
        >>> model.stepper(x0=[2]).step(u=0, p=0, e=0.5).tolist()
        [2.5]
        """
        y = self._steps.step(False, u, p, e)
        if y is None or not self._steps.finite:
            y = self._careful_step(False, u, p, e, y)
        for output, low, high in self._watched:
            if not low <= y[output] <= high and check_outputs(self._watched, y[None]):
                self._watched = []
                break
        return y

    def predict(self, u: ArrayLike | None, p: ArrayLike | None, y: ArrayLike | None) -> Array:
        """Predict y(t) from the earlier outputs, and then advance the state with the measured one, as an observer does.

        Parameters
        ----------
        u : array_like, shape (nu,), or None
            One sample of the inputs.
        p : array_like, shape (np,), or None
            One sample of the scheduling signals.
        y : array_like, shape (ny,), or None
            The measured y(t). None or NaN is a missing output.

        Returns
        -------
        ndarray, shape (ny,)

        Examples
        --------
        >>> model = lpvc.Model([[0.5]], [[1]], [[1]], [[0]], K=[[0.5]])
        >>> observer = model.stepper()
        >>> [observer.predict(0, None, y).item() for y in (4, 2)]
        [0.0, 2.0]
        """
        y_hat = self._steps.step(True, u, p, y)
        return self._careful_step(True, u, p, y, y_hat) if y_hat is None or not self._steps.finite else y_hat

    def _careful_step(self, predict: bool, u: Any, p: Any, w: Any, y: Array | None) -> Array:
        """Take the step if the quick path declined it, and report a divergence."""
        system, finite = self._system, False
        if y is None:
            inputs, scheduling = (sample[None] for sample in as_sample(system, u, p))
            if predict:
                w = with_gaps(w, "y", system.ny)
            elif w is not None:
                w = as_finite(w, "e", (system.ny,))
            if self._watch:
                self._watch.see(self._x[None], inputs, scheduling)
                if self._watch.report():
                    self._watch = None
                    self._steps.watch(None)
            y = np.empty(system.ny)
            finite = system.runner().run(predict, self._x, inputs, scheduling, None if w is None else w[None], y[None])
        if not finite and not self._warned:
            self._warned = True
            warn_diverged(predict, "")
        return y
