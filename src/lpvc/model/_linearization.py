"""A model near one point: its exact derivatives, and its equilibria."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from lpvc.base._checks import Array
from lpvc.base._errors import DataError
from lpvc.base._wording import counted
from lpvc.model._state_space import System

# Enough for most plants to come near the equilibrium that they tend to. Newton's method does the rest.
_SETTLING_SAMPLES = 4096
_MOST_STEPS, _MOST_HALVINGS = 60, 20
# Newton's method doubles its digits, so after a step this small the state is exact to rounding.
_LAST_STEP = 1e-9
# A pole nearer to 1 than this is there but for rounding, and leaves under four digits of the equilibrium.
_INTEGRATOR = 1e-12


class Linearization(NamedTuple):
    """What `Model.linearize` gives.

    Near its point, x(t+1) = A x + B u + state_offset and y = C x + D u + output_offset.

    Attributes
    ----------
    A, B, C, D : ndarray
        The derivatives by x and by u.
    state_offset, output_offset : ndarray
        What makes the two equations exact at the point.

    Examples
    --------
    >>> model = lpvc.Model([[[0.5]], [[0.25]]], [[1]], [[1]], [[0]], dt=0.1)
    >>> A, B, C, D, state_offset, output_offset = model.linearize(x=[0], u=0, p=1)
    >>> A.tolist()
    [[0.75]]
    """

    A: Array
    B: Array
    C: Array
    D: Array
    state_offset: Array
    output_offset: Array


class Tangents:
    """One sample of a system, with its derivatives through the scheduling that the system computes."""

    def __init__(self, system: System) -> None:
        self._system, self._dynamics, self._readout = system, system.dynamics(), system.readout()

    def _functions(self, *signals: Array) -> tuple[Array, Array]:
        """With the constant."""
        values, slopes = self._system.scheduling.tangent(*signals)
        return np.concatenate([[1], values]), np.concatenate([np.zeros((1, slopes.shape[1])), slopes])

    def at(self, x: Array, u: Array, p: Array, e: Array) -> tuple[Array, Array, Array, Array]:
        """The next state and y, and then their derivatives by [x, u, e]."""
        z, known, scheduling = np.concatenate([x, u, [1], e]), len(x) + len(u), self._system.scheduling
        # No function of y is in the output equation, so any y does for that.
        mu, by_signals = self._functions(p, u, x, 0 * e)
        terms, mu_slopes = self._readout @ z[: known + 1], by_signals.copy()
        mu_slopes[:, known:] = 0
        y, y_slopes = mu @ terms + e, terms.T @ mu_slopes
        y_slopes[:, :known] += np.einsum("s,sij", mu, self._readout)[:, :known]
        y_slopes[:, known:] += np.eye(len(e))
        if scheduling.reads_output:
            mu, by_signals = self._functions(p, u, x, y)
            mu_slopes += by_signals[:, known:] @ y_slopes

        terms, frozen = self._dynamics @ z, np.einsum("s,sij", mu, self._dynamics)
        return mu @ terms, y, np.hstack([frozen[:, :known], frozen[:, known + 1 :]]) + terms.T @ mu_slopes, y_slopes


def linearize(system: System, x: Array, u: Array, p: Array) -> Linearization:
    with np.errstate(all="ignore"):
        following, y, *slopes = Tangents(system).at(x, u, p, np.zeros(system.ny))
        (A, B, _), (C, D, _) = (np.split(block, [len(x), len(x) + len(u)], axis=1) for block in slopes)
        result = Linearization(A, B, C, D, following - A @ x - B @ u, y - C @ x - D @ u)
    if not all(np.isfinite(part).all() for part in result):
        raise DataError("the model overflows at this x, u and p: check their units")
    return result


def _newton(mapping: Callable[[Array], tuple[Array, Array]], x: Array) -> Array | None:
    """A fixed point of a map that gives its derivatives too, or None where it finds no isolated one.

    Each step is damped until the next, with the same matrix, is shorter.
    """
    for _ in range(_MOST_STEPS):
        following, slopes = mapping(x)
        gap = np.eye(len(x)) - slopes[:, : len(x)]
        if not (np.isfinite(gap).all() and np.isfinite(following).all()):
            return None
        if np.abs(np.linalg.eigvals(gap)).min() < _INTEGRATOR:
            return None
        inverse = np.linalg.inv(gap)
        step = inverse @ (following - x)
        rounding = 8 * np.finfo(float).eps * np.abs(inverse) @ (np.abs(slopes[:, : len(x)]) @ np.abs(x) + np.abs(x))
        if (np.abs(step) <= _LAST_STEP * np.abs(x) + rounding).all():
            return x + step
        trials = (x + step / 2**halvings for halvings in range(_MOST_HALVINGS))
        length = np.linalg.norm(step)
        better = (t for t in trials if np.linalg.norm(inverse @ (mapping(t)[0] - t)) < length)
        if (found := next(better, None)) is None:
            return x if length <= _LAST_STEP * np.linalg.norm(x) else None
        x = found
    return None


def _starts(system: System, u: Array, p: Array) -> list[Array]:
    """Where a free run from the operating point ends, if it is slowing down; then that point and others on the way."""
    states, y = np.empty((_SETTLING_SAMPLES, system.nx)), np.empty((_SETTLING_SAMPLES, system.ny))
    held = (np.tile(signal, (_SETTLING_SAMPLES, 1)) for signal in (u, p))
    system.runner().run(False, np.zeros(system.nx), next(held), next(held), None, y, states)
    moves = np.linalg.norm(np.diff(states, axis=0), axis=1)
    on_the_way = [states[0], *states[4 ** np.arange(6)]]
    return [states[-1], *on_the_way] if moves[-1] < moves[: len(moves) // 2].max() / 2 else on_the_way


def equilibrium(system: System, u: Array, p: Array, guess: Array | None) -> Array:
    if not system.nx:
        return np.zeros(0)
    tangents, quiet = Tangents(system), np.zeros(system.ny)
    nonlinear = system.scheduling.feeds_back
    with np.errstate(all="ignore"):
        starts = [np.zeros(system.nx)] if not nonlinear else _starts(system, u, p) if guess is None else [guess]
        for start in starts:
            if (x := _newton(lambda x: tangents.at(x, u, p, quiet)[::2], start)) is not None:
                return x
    if nonlinear:
        raise DataError(
            "no isolated equilibrium was found for this u and p: the model may have none there, or an integrator. "
            "If you know of one, pass a state near it as x0"
        )
    linearize(system, starts[0], u, p)
    raise DataError("the model has a pole at 1 for this p, an integrator, so u does not fix an equilibrium")


def holding(system: System, u: Array, p: Array, y: Array, guess: Array | None) -> tuple[Array, Array]:
    """The x and u of an equilibrium with this y. NaN marks an input that is to be found, and an output that is free."""
    nx, free, wanted = system.nx, np.isnan(u), ~np.isnan(y)
    if free.sum() != wanted.sum():
        raise DataError(
            f"y asks for {counted(int(wanted.sum()), 'output')}, with {counted(int(free.sum()), 'input')} to find, "
            "and there must be as many of each: put NaN for a free output in y, and for an input to find in u"
        )
    seen, tangents, quiet = system.scheduling.fitted_range, Tangents(system), np.zeros(system.ny)
    u = np.where(free, 0 if seen is None else seen[nx : nx + system.nu].mean(axis=1), u)
    start, unknown = np.concatenate([np.zeros(nx) if guess is None else guess, u[free]]), np.r_[[True] * nx, free]

    def errors(point: Array) -> tuple[Array, Array]:
        u[free] = point[nx:]
        following, now, *slopes = tangents.at(point[:nx], u, p, quiet)
        rows = np.vstack([slopes[0] - np.eye(*slopes[0].shape), slopes[1][wanted]])
        return np.concatenate([following - point[:nx], (now - y)[wanted]]), rows[:, np.flatnonzero(unknown)]

    def mapping(point: Array) -> tuple[Array, Array]:
        values, slopes = errors(point)
        return point - inverse @ values, np.eye(len(point)) - inverse @ slopes

    with np.errstate(all="ignore"):
        if determinant_signs(first := errors(start)[1][None]).all():
            inverse = np.linalg.inv(first[0])
            if (found := _newton(mapping, start)) is not None:
                u[free] = found[nx:]
                return found[:nx], u
    advice = ". If you know of one, pass a state near it as x0" if system.scheduling.feeds_back else ""
    raise DataError(f"no isolated equilibrium has this y at this p: the static gain may be zero there{advice}")


def determinant_signs(matrices: Array) -> Array:
    """Zero for one that is singular but for rounding, in whatever units its rows and columns are."""
    for axis in (1, 2):
        matrices = matrices / np.maximum(np.abs(matrices).max(axis=axis, keepdims=True, initial=0), 1e-300)
    sizes = np.linalg.svd(np.nan_to_num(matrices), compute_uv=False)
    return np.linalg.slogdet(matrices)[0] * (sizes.min(axis=1, initial=1) > _INTEGRATOR)
