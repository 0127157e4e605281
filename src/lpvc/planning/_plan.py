"""Choosing u and p for an experiment, among random signals within the user's limits."""

from __future__ import annotations

import math
import os
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.polynomial import legendre
from numpy.typing import ArrayLike

from lpvc.base._checks import MAX_RESULT_VALUES, Array, as_count, as_finite, as_interval, as_names, require_within
from lpvc.base._errors import AssumptionWarning, DataError, warn
from lpvc.base._guard import guarded
from lpvc.control._request import as_ranges
from lpvc.estimation.constraints._frozen_poles import across_range, frozen_radii
from lpvc.monitoring._change import require_noise
from lpvc.planning._information import Information
from lpvc.planning._signals import STRETCHES, Draft, Limits
from lpvc.results._bands import posterior_of
from lpvc.results._fit import Fit
from lpvc.signals._modes import modes_in
from lpvc.signals._records import Records

# Whole drafts, and then new draws of one stretch of the best. Twice as many narrow the bands by some 2% more.
_DRAFTS, _EXCHANGES = 48, 10 * STRETCHES
# A longer plan repeats one of so many samples, or of so many time constants for each stretch, forth and back.
_LONGEST, _CONSTANTS_PER_STRETCH = 8192, 4
# In time constants. Fewer show the slowest mode too seldom.
_SHORTEST = 20


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Plan:
    """The signals for an experiment, from `plan_experiment`.

    Attributes
    ----------
    u : ndarray, shape (N, nu)
        The inputs.
    p : ndarray, shape (N, np)
        The scheduling signals.
    dt : float or None
        The sample time.
    u_names, p_names : tuple of str
        The fit's names.
    band_ratio : float or None
        The expected width of the fit's bands over the wanted ranges after `Fit.update`, over their present width.

    Examples
    --------
    >>> lpvc.plan_experiment(None, 1000, u_range=(0, 100), time_constant=20)
    Plan(1000 samples, u=('u1',), p=(), dt=None)
    """

    u: Array
    p: Array
    dt: float | None
    u_names: tuple[str, ...]
    p_names: tuple[str, ...]
    band_ratio: float | None

    def __repr__(self) -> str:
        return f"Plan({len(self.u)} samples, u={self.u_names}, p={self.p_names}, dt={self.dt})"

    def _table(self) -> tuple[tuple[str, ...], Array]:
        times = np.arange(len(self.u)) * (self.dt or 1)
        return ("time" if self.dt else "sample", *self.u_names, *self.p_names), np.column_stack([times, self.u, self.p])

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a CSV file, with a column for the time and one for each signal.

        Parameters
        ----------
        path : str or path-like
            The file to write. It is written whole or not at all.

        Examples
        --------
        >>> lpvc.plan_experiment(None, 1000, u_range=(0, 100), time_constant=20).save("plan.csv")
        """
        from lpvc.export._csv import write_csv

        write_csv(path, *self._table())

    def plot(self, ax: Any = None) -> Any:
        """Draw each signal against time, on (nu + np, 1) axes.

        Parameters
        ----------
        ax : matplotlib.axes.Axes or array of them, optional
            Where to draw. By default, a new figure.

        Returns
        -------
        matplotlib.axes.Axes or array of them

        Examples
        --------
        >>> axes = lpvc.plan_experiment(None, 1000, u_range=(0, 100), time_constant=20).plot()
        """
        from lpvc.plots._results import plot_plan

        return plot_plan(*self._table(), ax)


def _first(limits: Limits, rng: np.random.Generator) -> Draft:
    """The draft that would best determine a gain that is cubic in each channel of p, and has their products."""

    def volume(draft: Draft) -> float:
        z = (limits.signals(draft)[1] - limits.p_range.mean(axis=1)) * 2 / np.ptp(limits.p_range, axis=1)
        first, second = np.triu_indices(z.shape[1], 1)
        cubics = legendre.legvander(z, 3)[..., 1:].reshape(len(z), -1)
        terms = np.column_stack([np.ones(len(z)), cubics, z[:, first] * z[:, second]])
        grams = ((rows := np.hstack([terms, u[:, None] * terms])).T @ rows for u in draft.u.T)
        return float(sum(np.linalg.slogdet(gram + np.eye(len(gram)))[1] for gram in grams))

    return max((Draft(limits.any_steps(rng, limits.samples), limits.sweeps(rng)) for _ in range(_DRAFTS)), key=volume)


def _best(
    information: Information, limits: Limits, repeats: float, rng: np.random.Generator
) -> tuple[Draft, float] | None:
    """With its band ratio. None if the model diverges within the limits."""
    use = limits._replace(samples=max(min(_LONGEST, 4 * limits.samples), limits.samples))
    levels = np.column_stack([rng.permutation(np.linspace(-1, 1, STRETCHES)) for _ in range(len(use.p_range) + 1)])
    use = use._replace(p_step=np.maximum(use.p_step, np.ptp(use.p_range, axis=1) * STRETCHES / use.samples))
    wanted = information.products(*use.signals(Draft(use.any_steps(rng, use.samples), levels[:, 1:])), False)
    if wanted is None:
        return None

    def judged(draft: Draft) -> tuple[float, Draft]:
        return information.variance(wanted, *limits.signals(draft), repeats), draft

    drafts = (Draft(limits.like_steps(rng, limits.samples), limits.sweeps(rng)) for _ in range(_DRAFTS))
    least, best = min(map(judged, drafts), key=lambda pair: pair[0])
    for k in np.arange(_EXCHANGES) % STRETCHES:
        (start, stop), draft = limits.edges[k : k + 2], Draft(*map(np.copy, best))
        if rng.random() < 0.5 and draft.levels.size:
            draft.levels[k] = np.cos(rng.uniform(0, np.pi, draft.levels.shape[1]))
        else:
            draft.u[start:stop] = limits.like_steps(rng, stop - start)
        least, best = min((least, best), judged(draft), key=lambda pair: pair[0])
    return (best, math.sqrt(least / max(np.trace(wanted), 1e-300))) if math.isfinite(least) else None


def _ranges(given: Any, name: str, recorded: Array | None) -> Array:
    if recorded is not None:
        ends = np.column_stack([recorded.min(axis=0), recorded.max(axis=0)])
        return as_ranges(ends if given is None else given, name, len(ends))
    ends = np.empty((0, 2)) if given is None else np.atleast_2d(as_finite(given, name))
    return as_ranges(ends, name, len(ends))


def _recorded(fit: Any) -> Records:
    if not isinstance(fit, Fit):
        raise DataError(f"fit must be an lpvc.Fit, or None for a first experiment, not {type(fit).__name__}")
    posterior_of(fit)  # for its error, if the fit kept no records
    require_noise(fit)
    if not fit.stable:
        raise DataError(
            "the fit is unstable, so its plant cannot run in open loop: plan steps in the setpoint with None"
        )
    if modes_in(fit.model.p_names):
        raise DataError("p marks modes, which a plan cannot sweep: plan u alone with None, and run that in each mode")
    return Records.of(fit._records())


@guarded
def plan_experiment(
    fit: Fit | None,
    samples: int,
    *,
    u_range: ArrayLike | None = None,
    p_range: ArrayLike | None = None,
    p_rate: ArrayLike | None = None,
    time_constant: float | None = None,
    dt: float | None = None,
    seed: int = 0,
) -> Plan:
    """Choose u and p for an open-loop experiment that most narrows a fit's bands, or for a first experiment.

    With a fit, the plan takes its form for right, so u mostly steps from limit to limit. A first experiment has many
    levels, which also show a nonlinearity. Neither limits y.

    Parameters
    ----------
    fit : Fit or None
        What is known so far. With None, `u_range` and `time_constant` are needed.
    samples : int
        The length of the experiment.
    u_range, p_range : array_like, shape (channels, 2), optional
        A (low, high) for each channel: the limits of the experiment, and where the model is to hold. By default the
        recorded ones, which they may go beyond.
    p_rate : float or array_like, shape (np,), optional
        The most by which each channel of p changes in a unit of time, or in a sample if there is no `dt`.
    time_constant : float, optional
        With no fit: roughly the plant's slowest, in the same unit.
    dt : float, optional
        With no fit: the sample time.
    seed : int, default 0
        That of the random signals. Another gives another plan, about as good.

    Returns
    -------
    Plan

    Examples
    --------
    >>> plan = lpvc.plan_experiment(None, 2000, u_range=(0, 100), p_range=(1, 5), p_rate=0.02, time_constant=30)
    >>> plan.p.min().item(), plan.p.max().item(), bool(np.abs(np.diff(plan.p, axis=0)).max() <= 0.02)
    (1.0, 5.0, True)
    """
    samples, rng = as_count(samples, "samples", STRETCHES), np.random.default_rng(as_count(seed, "seed", 0))
    records = None if fit is None else _recorded(fit)
    ranges = _ranges(u_range, "u_range", records and records.u), _ranges(p_range, "p_range", records and records.p)
    if not len(ranges[0]):
        raise DataError("a plan needs an input: give u_range, or a fit that has one")
    require_within(samples * sum(map(len, ranges)), MAX_RESULT_VALUES, "values of a plan")
    if fit and records:
        if time_constant is not None or dt is not None:
            raise DataError("time_constant and dt are for a first experiment, as a fit has its own: leave them out")
        system, dt, names = fit.model._system, fit.model.dt, (fit.model.u_names, fit.model.p_names)
        radius = max(frozen_radii(system, *across_range(records, False)[:2]).max(), fit.growth)
        slowest = 1 / max(1 - radius, _SHORTEST / samples)
    elif (rough := as_interval(time_constant, "time_constant")) is None:
        raise DataError("a first experiment needs time_constant, which may be off by a factor of two")
    else:
        dt, names = as_interval(dt), (as_names(None, len(ranges[0]), "u"), as_names(None, len(ranges[1]), "p"))
        if samples < _SHORTEST * (slowest := rough / (dt or 1)):
            warn(AssumptionWarning(f"the plan is short for that time constant: take {_SHORTEST * slowest:.0f} samples"))
    steps = np.inf if p_rate is None else as_finite(p_rate, "p_rate", (len(ranges[1]),) if np.ndim(p_rate) else ())
    if not np.all(steps > 0):
        raise DataError(f"p_rate must be above zero, not {p_rate!r}")
    limits = Limits(samples, *ranges, np.ones(len(ranges[1])) * steps * (dt or 1), min(slowest, samples))
    if (crossing := limits.crossing.max(initial=0)) > samples:
        warn(AssumptionWarning(f"at that rate p cannot cross its range: that takes {crossing:.0f} samples"))
    enough = max(_LONGEST, STRETCHES * _CONSTANTS_PER_STRETCH * slowest, STRETCHES * crossing / 4)
    limits, found = limits._replace(samples=int(min(samples, enough))), None
    if fit and records:
        found = _best(Information(fit, records.y, ranges[1]), limits, samples / limits.samples, rng)
        if not found:
            warn(AssumptionWarning("the model diverges within those ranges, so this is the plan of a first experiment"))
    draft, ratio = found or (_first(limits, rng), None)
    u, p = (np.pad(signal, ((0, samples - len(signal)), (0, 0)), "symmetric") for signal in limits.signals(draft))
    return Plan(u=u, p=p, dt=dt, u_names=names[0], p_names=names[1], band_ratio=ratio)
