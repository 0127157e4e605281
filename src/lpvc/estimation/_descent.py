"""Levenberg-Marquardt on the prediction or simulation error.

The criterion is the negative log posterior: with n samples and the errors' covariance S,

    n/2 log det S + 1/2 sum of precision * parameter^2 + 1/2 sum over records of |x0|^2.

The determinant weights each output by its noise. The state is kept centred and white, which
gives the two priors a scale.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from lpvc._checks import Array
from lpvc._system import System
from lpvc.estimation import _passes
from lpvc.estimation._bounds import NARROW_MARGIN, WIDE_MARGIN, damped, growth_rate, is_robust
from lpvc.estimation._evidence import group_precisions, solve_scaled
from lpvc.estimation._parameters import Layout
from lpvc.estimation._passes import Source, Sums
from lpvc.estimation._points import Point, evaluate, noise_root

_INITIAL_SAMPLES = 2048
_FIRST_DAMPING, _LEAST_DAMPING, _MOST_DAMPING = 1e-4, 1e-13, 1e8
# In units of log likelihood, where 1/2 is what chance gives one parameter.
_TOLERANCE = 0.1
_ROUGH_TOLERANCE = 3.0
_STEPS_PER_ROUND = 10
_EVIDENCE_STEPS = 4
# With more output values than this for each parameter, shrinking gains nothing.
_PLENTY = 1000
_LEAST_VALUES = 10


class Goal(NamedTuple):
    predict: bool
    output_letters: int
    gain_only: bool = False
    rough: bool = False  # for a start that many more samples will refine
    bounded: bool = False  # a start that `is_robust` by the wide margin stays so


def _middle(values: Array) -> float:
    return float(np.sort(values)[len(values) // 2])


def _solve_each(information: Array, precision: float, damping: float, right: Array) -> Array:
    """For each record's initial state. A little damping is always there, as the prior can drown in rounding."""
    diagonal = precision + (damping + 1e-13) * np.diagonal(information, axis1=1, axis2=2)
    return np.asarray(np.linalg.solve(information + diagonal[:, None] * np.eye(information.shape[1]), right), float)


class Descent:
    """One minimisation, which can be resumed. `point` is the best so far."""

    def __init__(self, source: Source, start: Point, goal: Goal) -> None:
        self.source, self.point, self._goal = source, start, goal
        self.iterations, self.converged = 0, False
        self._samples = int(source.lengths.sum())
        self._layout = Layout(start.system, goal.predict, goal.output_letters)
        self._free = np.flatnonzero(self._layout.is_gain | (not goal.gain_only))
        self._groups = self._layout.groups[self._free]
        self._damping, self._memory, self._rounds, self._round_steps = _FIRST_DAMPING, 1.0, 0, 0
        self._tolerance, self._last_gain = _ROUGH_TOLERANCE if goal.rough else _TOLERANCE, 0.0
        self._normalise()
        self._fit_initial_states()
        # Weak until learnt, except on the scheduled A: a spare state would fit noise with bursts of instability.
        squares = self._mean_squares()
        self._precisions = 1 / np.where(self._layout.is_scheduled_A[self._free], 0.003 + squares, 1 + 10 * squares)
        # An integrator is allowed, and growth by a factor of e over a record.
        self._growth_limit = max(self._growth(self.point.system), 1 / source.lengths.max())
        margins = (WIDE_MARGIN, NARROW_MARGIN) if goal.bounded else (NARROW_MARGIN,) * (not goal.predict)
        self._margin = next((margin for margin in margins if is_robust(source, self.point.system, margin)), None)

    def _vector(self, point: Point) -> Array:
        return self._layout.vector(point.system)[self._free]

    def _mean_squares(self) -> Array:
        """Of each parameter's group."""
        sums = np.bincount(self._groups, self._vector(self.point) ** 2)
        return (sums / np.maximum(np.bincount(self._groups), 1))[self._groups]

    def _growth(self, system: System) -> float:
        # A self-scheduled free run is costly to follow, and its errors keep it bounded.
        if system.functions and not self._goal.predict:
            return -math.inf
        return growth_rate(self.source, system, self._goal.predict)

    def _criterion(self, point: Point) -> float:
        priors = self._precisions @ self._vector(point) ** 2 + np.sum(point.x0**2) / self._memory
        return self._samples / self._memory * point.misfit + float(priors) / 2

    def _normalise(self, with_memory: bool = False) -> None:
        """Centre and whiten the state, turning it as little as possible."""
        point = self.point
        survey = self.source.run(_passes.survey, point.x0, point.system, self._goal.predict, with_memory)
        if self._goal.gain_only or not point.system.nx or not np.isfinite(survey.products).all():
            return
        if with_memory:
            # Correlated errors count as fewer samples, but not so few that the priors take over.
            most = self._samples * point.system.ny / (_LEAST_VALUES * len(self._free))
            self._memory = max(min(survey.correlation_time, most), 1.0)
        variances = np.diag(survey.covariance)
        scale = np.sqrt(np.where(variances > 1e-20 * survey.mean**2, variances, 1))
        strengths, axes = np.linalg.eigh(survey.covariance / np.outer(scale, scale))
        roots = np.sqrt(np.where(strengths > 1e-12, strengths, 1))
        to_new, to_old = (axes / roots) @ axes.T / scale, scale[:, None] * (axes * roots) @ axes.T
        system = point.system.shifted(survey.mean).projected(to_new, to_old)
        self.point = point._replace(system=system, x0=(point.x0 - survey.mean) @ to_new.T)

    def _equations(self, *head: int) -> Sums:
        point, weight = self.point, np.tril(np.linalg.inv(noise_root(self.point.covariance)))
        # The kernel skips a weight of 1.
        size = weight[0, 0]
        arguments = point.system, self._goal.predict, self._goal.output_letters, weight / size, point.lead
        sums = self.source.run(_passes.head_sums if head else _passes.sums, point.x0, *head, *arguments)
        return sums._replace(gram=sums.gram * (size**2 / self._memory), initial=sums.initial * (size**2 / self._memory))

    def _fit_initial_states(self) -> None:
        point, nx = self.point, self.point.system.nx
        sums = self._equations(_INITIAL_SAMPLES)
        if nx and sums.finite:
            step = _solve_each(sums.initial[..., :nx], 1.0, 0.0, sums.initial[..., -1:] - point.x0[..., None])
            moved = evaluate(self.source, point.system, point.x0 + step[..., 0], self._goal.predict, point.lead)
            self.point = min(point, moved, key=lambda candidate: candidate.misfit)

    def _reduced(self, sums: Sums, damping: float) -> tuple[Array, Array, Array]:
        """J'J and J'e of the parameters with the initial states eliminated, and how those then follow."""
        nx, columns = self.point.system.nx, np.append(self._free, len(sums.gram) - 1)
        own, cross = sums.initial[..., :nx], sums.initial[..., nx + columns]
        cross[..., -1] -= self.point.x0 / self._memory
        follow = _solve_each(own, 1 / self._memory, damping, cross)
        gram = sums.gram if len(columns) == len(sums.gram) else sums.gram[np.ix_(columns, columns)]
        gram = gram - cross.reshape(-1, len(columns)).T @ follow.reshape(-1, len(columns))
        information = gram[:-1, :-1]
        np.fill_diagonal(information, np.maximum(np.diag(information), 0))
        return information, gram[:-1, -1], follow

    def _stiffness(self, sums: Sums) -> Array:
        """A penalty on changes of basis, along which the prior alone would otherwise pull."""
        if self._goal.gain_only:
            return np.zeros((len(self._free),) * 2)
        flat = self._layout.flat_directions(self.point.system)
        return (_middle(np.diag(sums.gram)) + 10 * self._precisions.max()) * flat.T @ flat

    def _bounded_trial(self, system: System, x0: Array) -> Point | None:
        """A step past the limit of growth is pulled back onto it, so that the descent can slide along."""
        excess = self._growth(system) - self._growth_limit
        if excess > 0:
            if self._goal.gain_only or excess > 0.1:
                return None
            system = damped(system, math.exp(-excess))
        return evaluate(self.source, system, x0, self._goal.predict, self.point.lead)

    def _step(self, sums: Sums) -> bool:
        """Take a step that lowers the criterion. False if there is no more to gain."""
        point, stiffness, criterion = self.point, self._stiffness(sums), self._criterion(self.point)
        vector, whole = self._vector(point), self._layout.vector(point.system)
        # With a white state the parameters share one scale, so they share one damping.
        metric = _middle(np.diag(sums.gram)[self._free] + self._precisions)
        factor = 2.0
        while self._damping < _MOST_DAMPING:
            information, gradient, follow = self._reduced(sums, self._damping)
            gradient = gradient - self._precisions * vector
            step = solve_scaled(information + stiffness + np.diag(self._precisions + self._damping * metric), gradient)
            expected = float(step @ (gradient + self._damping * metric * step)) / 2
            whole[self._free] = vector + step
            x0 = point.x0 + follow[..., -1] - follow[..., :-1] @ step
            trial = self._bounded_trial(self._layout.system(whole, point.system), x0)
            gain = -math.inf if trial is None else criterion - self._criterion(trial)
            if trial and gain > 0 and (not self._margin or is_robust(self.source, trial.system, self._margin)):
                # Nielsen's rule, but quicker to trust a step that went as expected.
                ratio = min(gain / max(expected, 1e-300), 1.0)
                undamped = self._damping * metric * step @ step < 0.5 * expected
                self._damping = max(self._damping * max(0.1, 1 - (2 * ratio - 1) ** 3), _LEAST_DAMPING)
                self.point = trial
                as_expected = abs(gain / max(expected, 1e-300) - 1) < 0.2
                # What the priors gain by turning the basis is no progress, as the next round turns it back.
                gain = max(gain - float(step @ stiffness @ step), 0.0)
                last, self._last_gain = self._last_gain, gain
                if undamped and as_expected and gain < min(last, len(step)):
                    # The gains now fall by a steady factor, so the next one need not be waited for.
                    return gain * gain / last > self._tolerance
                return gain > self._tolerance or (gain > self._tolerance / 10 and ratio > 0.75 and not undamped)
            if expected < self._tolerance / 10:
                break
            self._damping *= 2 * factor
            factor *= 2
        self._damping = _FIRST_DAMPING
        return False

    def _learn_priors(self, sums: Sums) -> bool:
        """Choose the precisions on the linearised problem. True if that moves the optimum."""
        (information, gradient, _), vector = self._reduced(sums, 0), self._vector(self.point)
        fixed = information + self._stiffness(sums)
        steps = []
        for _ in range(_EVIDENCE_STEPS):
            inverse = solve_scaled(fixed + np.diag(self._precisions), np.eye(len(vector)))
            steps.append(inverse @ (gradient - self._precisions * vector))
            determined = np.einsum("ij,ij->i", inverse, information)
            self._precisions = group_precisions(
                self._groups, determined, (vector + steps[-1]) ** 2, np.diag(information)
            )
        # The linearisation does not reach far, so a group that is large now shrinks over several rounds.
        self._precisions = np.minimum(self._precisions, 30 / (self._mean_squares() + 1e-200))
        moved = steps[-1] - steps[0]
        return bool(moved @ information @ moved > 1)

    def run(self, iterations: int, tick: Callable[[], None]) -> Descent:
        """Go on until converged, or until this many iterations have been made in all."""
        shrinks = self._samples * self.point.system.ny < _PLENTY * len(self._free) or not self._goal.predict
        shrinks &= not self._goal.rough
        settled = not len(self._free)
        self.converged |= settled
        while self.iterations < iterations and not self.converged:
            new_round = settled or self._round_steps >= _STEPS_PER_ROUND
            learns = new_round and shrinks and self._rounds < 4
            if new_round:
                self._normalise(learns and not self._goal.predict)
                self._rounds, self._round_steps = self._rounds + 1, 0
            sums = self._equations()
            if not sums.finite:
                break
            unmoved = learns and not self._learn_priors(sums)
            was_settled, settled = settled, not self._step(sums)
            self.converged = (settled and (not shrinks or self._rounds >= 4)) or (was_settled and settled and unmoved)
            self.iterations, self._round_steps = self.iterations + 1, self._round_steps + 1
            tick()
        if settled:
            self._round_steps = _STEPS_PER_ROUND
        return self
