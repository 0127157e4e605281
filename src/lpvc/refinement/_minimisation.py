"""Minimising the criterion under its constraints, in rounds of Levenberg-Marquardt steps.

Each round starts by whitening the state and, where the data are few, by learning the priors anew.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Sequence

import numpy as np

from lpvc.base._checks import Array
from lpvc.model._system import System
from lpvc.refinement._constraints import constraints_for
from lpvc.refinement._criterion import Criterion, Goal, Quadratic
from lpvc.refinement._iterate import Iterate
from lpvc.refinement._levenberg_marquardt import LevenbergMarquardt, Proposal
from lpvc.refinement._penalty import Penalty
from lpvc.refinement._secant import Secant
from lpvc.refinement._source import Source
from lpvc.refinement._trajectory import StateMoments, state_moments
from lpvc.structure._structure import Structure

# In units of log likelihood, where 1/2 is what chance gives one parameter.
_TOLERANCE = 0.1
_TRIAL_TOLERANCE, _ROUGH_TOLERANCE = 0.3, 3.0
# From so many on it grows with their number, which keeps what is left a like share of their variance.
_MANY_PARAMETERS = 50
# The priors need the state's variance no closer than this, and a new basis would cost a new J'J.
_NEARLY_WHITE = 0.4
# A step that gains less than this share of what was expected calls for a new J'J.
_LEAST_RATIO = 0.25
# The state drifts from white as the system moves, and the priors' scale with it.
_STEPS_PER_ROUND = 10
# Priors that are learnt for ever could trade places with the parameters and never settle.
_LEARNING_ROUNDS = 4
# It only keeps the equations from being singular.
_LEAST_DAMPING = 1e-8
# With more output values than this for each parameter, shrinking gains nothing.
_PLENTY = 1000


def _is_white(moments: StateMoments) -> bool:
    squares = moments.products / moments.products[0, 0]
    return bool(np.abs(np.linalg.eigvalsh(squares) - 1).max() < _NEARLY_WHITE)


def _whitened(point: Iterate, moments: StateMoments) -> tuple[Iterate, Array]:
    """With a centred and white state, turned as little as possible, and the map from that state back."""
    variances = np.diag(moments.covariance)
    scale = np.sqrt(np.where(variances > 1e-20 * moments.mean**2, variances, 1))
    strengths, axes = np.linalg.eigh(moments.covariance / np.outer(scale, scale))
    roots = np.sqrt(np.where(strengths > 1e-12, strengths, 1))
    to_new, to_old = (axes / roots) @ axes.T / scale, scale[:, None] * (axes * roots) @ axes.T
    system = point.system.shifted(moments.mean).projected(to_new, to_old)
    return point._replace(system=system, x0=(point.x0 - moments.mean) @ to_new.T), to_old


class Minimisation:
    """One minimisation, which can be resumed. `point` is the best so far. By default the structure is a black box."""

    def __init__(
        self,
        source: Source,
        start: Iterate,
        goal: Goal,
        penalties: Sequence[Penalty] = (),
        structure: Structure | None = None,
    ) -> None:
        self.source, self.point, self.goal = source, start, goal
        self.iterations, self.converged = 0, False
        self._criterion = Criterion(source, start.system, goal, False, penalties, structure)
        self._secant, self._optimiser = Secant(), LevenbergMarquardt(self._tolerance(1))
        self._rounds, self._round_steps = (_LEARNING_ROUNDS - 1) * bool(goal.priors), 0
        self._quadratic: Quadratic | None = None
        self._normalise()
        self.point = self._criterion.with_initial_states(self.point)
        self._criterion.set_first_priors(self.point)
        self._constraints = constraints_for(source, self.point.system, goal, penalties)
        self.misfits = [self.point.misfit]  # at the start, and after each step

    def _tolerance(self, overstated: float) -> float:
        goal, size = self.goal, max(len(self._criterion.groups) / _MANY_PARAMETERS, 1)
        return max(
            _ROUGH_TOLERANCE * goal.rough, _TRIAL_TOLERANCE * max(size, overstated) if goal.trial else _TOLERANCE * size
        )

    def _normalise(self, with_memory: bool = False) -> None:
        system = self.point.system
        moments = self.source.run(
            state_moments,
            self.point.x0,
            system,
            self.goal.predict,
            with_memory or (self.goal.trial and self.iterations > 0),
        )
        if not self._criterion.structure.has_free_basis or not system.nx or not np.isfinite(moments.products).all():
            return
        if (blocks := self._criterion.structure.blocks) is not None:
            moments = moments.within(blocks)
        if with_memory:
            self._criterion.set_memory(moments.correlation_time, system.ny)
        if self.goal.trial and self.iterations:
            # Correlated errors overstate each gain, whether or not the criterion allows for that.
            overstated = max(moments.correlation_time / self._criterion.memory, 1)
            self._optimiser.tolerance = self._tolerance(1 if self.goal.rough else overstated)
        keeps_equations = self.iterations and self._criterion.sketch.has_cheap_slopes and _is_white(moments)
        if with_memory or not keeps_equations:
            (self.point, to_old), self._quadratic = _whitened(self.point, moments), None
            for penalty in self._criterion.penalties:
                penalty.rebase(system, self.point.system, to_old)
            self._secant.forget()
            self._criterion.sketch.forget_time_constant()

    def _projected(self, system: System | None) -> System | None:
        for constraint in self._constraints:
            system = None if system is None else constraint.project(system)
        return system

    def _propose(self, quadratic: Quadratic, value: float, damping: float) -> Proposal[Iterate]:
        step, gradient, stepped, x0, idle = quadratic.minimum(damping)
        system, trial, gain = self._projected(stepped if np.isfinite(step).all() else None), None, -math.inf
        if system is not None:
            trial = self._criterion.evaluate(system, x0, self.point)
            gain = value - self._criterion(trial)
            if gain > 0 and not all(constraint.allows(system) for constraint in self._constraints):
                trial = None
        # What the priors gain by turning the basis is no progress, as the next round turns it back.
        return Proposal(step, gradient, trial, gain, idle)

    def _step(self, quadratic: Quadratic) -> bool:
        """False if there is no more to gain."""
        propose, self._quadratic = functools.partial(self._propose, quadratic, self._criterion(self.point)), quadratic
        lower, goes_on = self._optimiser.step(propose, quadratic.curvature, self._secant.is_fresh)
        self.point = lower or self.point
        if self._optimiser.ratio < _LEAST_RATIO:
            self._secant.forget()
        return goes_on

    def _is_at_rest(self) -> bool:
        """A map's weights and a barrier's never quite stop moving, so the goal may ask for less than that."""
        last = self.misfits[-1 - self.goal.patience :]
        return len(last) > self.goal.patience and abs(last[0] - last[-1]) < self.goal.least_gain * self.point.system.ny

    def priors(self) -> tuple[float, ...]:
        return self._criterion.priors()

    def foretold_misfit(self) -> float:
        """That after one step, if the errors were linear in the parameters."""
        if not (equations := self._secant.equations(self._criterion, self.point)).finite:
            return math.inf
        step, gradient = Quadratic(self._criterion, self.point, equations).minimum(_LEAST_DAMPING)[:2]
        left = 1 - float(step @ gradient) / self.source.measured.sum()
        return self.point.misfit + self.point.system.ny * math.log(max(left, 1e-12)) / 2

    def determined(self) -> float:
        return self._quadratic.determined() if self._quadratic else self._criterion.structure.count

    def plant_covariance(self) -> Array | None:
        """None if the sensitivities overflow. The last step's would not do, as the redundant directions have turned."""
        equations = self._criterion.data_equations(self.point)
        return Quadratic(self._criterion, self.point, equations).plant_covariance() if equations.finite else None

    def without(self, part: Source, states: Array) -> System | None:
        """To first order, the minimum without this part of the records, whose stretches begin at these states."""
        system = self.point.system
        if self._quadratic is None or system.functions or system.network:
            return None
        slopes = self._criterion.slopes(self.point._replace(x0=states), part).parameters
        return self._quadratic.without(slopes, part.lengths.sum() / self.source.samples, self.point)

    def run(self, iterations: int, tick: Callable[[], None], gives_up: Callable[[], bool] = bool) -> Minimisation:
        """Go on until it converges or gives up, or until this many iterations have been made in all."""
        criterion, goal = self._criterion, self.goal
        scarce = self.source.measured.sum() < _PLENTY * len(criterion.groups)
        shrinks = (scarce or not goal.predict) and not (goal.rough or (goal.trial and goal.priors))
        settled = not len(criterion.groups)
        self.converged |= settled
        while self.iterations < iterations and not (self.converged or gives_up()):
            new_round = settled or self._round_steps >= _STEPS_PER_ROUND
            learns = new_round and shrinks and self._rounds < _LEARNING_ROUNDS
            if new_round:
                self._normalise(learns and not goal.predict)
                self._rounds, self._round_steps = self._rounds + 1, 0
            equations = self._secant.equations(criterion, self.point)
            if not equations.finite:
                break
            quadratic = Quadratic(criterion, self.point, equations)
            unmoved = learns and not quadratic.learn_priors()
            was_settled, settled = settled, not self._step(quadratic)
            learnt = not shrinks or self._rounds >= _LEARNING_ROUNDS
            self.misfits.append(self.point.misfit)
            self.converged = (settled and (learnt or (was_settled and unmoved))) or self._is_at_rest()
            self.iterations, self._round_steps = self.iterations + 1, self._round_steps + 1
            tick()
        if settled:
            self._round_steps = _STEPS_PER_ROUND
        return self
