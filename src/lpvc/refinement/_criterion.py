"""What the refinement minimises, and its Gauss-Newton model.

The criterion is the negative log posterior: with n samples and the errors' covariance S,

    n/2 log det S + 1/2 sum of precision * parameter^2 + sum over records of a penalty on x0.

The first term is the prediction-error criterion of Ljung, "System identification: theory for
the user" (1999), chapter 7, and weights each output by its noise. The priors take their scale
from a state that is centred and white. That on x0 is Student's t: near the operating point it
acts as |x0|^2 / 2, and a record that starts far from there pays little more.
"""

from __future__ import annotations

from typing import Literal, NamedTuple

import numpy as np

from lpvc.base._checks import Array
from lpvc.fitting._evidence import group_precisions, invert_scaled, solve_scaled
from lpvc.model._initial_state import PRIOR_FREEDOM, prior_precision
from lpvc.model._system import System
from lpvc.refinement._at_rest import AtRest
from lpvc.refinement._gradient import Slopes, slopes
from lpvc.refinement._iterate import Iterate, evaluate, misfit, noise_root
from lpvc.refinement._modal import modal_equations
from lpvc.refinement._normal_equations import NormalEquations, head_equations, normal_equations
from lpvc.refinement._parameters import Layout
from lpvc.refinement._sketch import Sketch, sketched_equations
from lpvc.refinement._source import Source

# The first guess at an initial state needs only the samples that it still affects. The steps see to the rest.
_INITIAL_SAMPLES = 2048
# MacKay's iteration comes within a few per cent of its fixed point in so many steps.
_EVIDENCE_STEPS = 4
# A precision times its group's mean square. The linearisation does not reach far, so a large group shrinks in rounds.
_STRONGEST = 30
# The fewest independent output values for each parameter that correlated errors may be taken for.
_LEAST_VALUES = 10


class Goal(NamedTuple):
    predict: bool
    output_letters: int
    moves: Literal["all", "gain", "plant"] = "all"  # the plant is everything but the gain K
    trial: bool = False  # one of many in a search, which has to be close to its minimum and no more
    rough: bool = False  # for a start that many more samples will refine
    bounded: bool = False  # a start that `is_robust` by the wide margin stays so
    floor: float = 0.0  # errors well below this, in standard outputs, count as none
    at_rest: bool = False
    priors: tuple[float, ...] = ()  # each group's precision, as a like fit has learnt it, or 0


def _middle(values: Array) -> float:
    return float(np.sort(values)[len(values) // 2])


def _solve_each(information: Array, precision: Array, damping: float, right: Array) -> Array:
    """For each record's initial state. A little damping is always there, as the prior can drown in rounding."""
    diagonal = precision[:, None] + (damping + 1e-13) * np.diagonal(information, axis1=1, axis2=2)
    return np.asarray(np.linalg.solve(information + diagonal[:, None] * np.eye(information.shape[1]), right), float)


class Criterion:
    """For systems of one shape on one source. `memory` is how many samples are worth one independent one.

    Unless it `is_exact`, J'J may come from some stretches of the records.
    """

    def __init__(self, source: Source, like: System, goal: Goal, is_exact: bool = True) -> None:
        self.source, self.goal, self.samples = source, goal, int(source.lengths.sum())
        self.layout = Layout(like, goal.predict, goal.output_letters)
        self.free = np.flatnonzero((goal.moves == "all") | (self.layout.is_gain == (goal.moves == "gain")))
        self.groups = self.layout.groups[self.free]
        self.precisions, self.memory = np.zeros(len(self.free)), 1.0
        self.sketch = Sketch(source, goal.predict, len(self.layout.groups), is_exact)
        self._floor = goal.floor**2 * np.eye(like.ny)
        self._rest = AtRest(source, like, goal.predict) if goal.at_rest else None

    def __call__(self, point: Iterate) -> float:
        starts = (PRIOR_FREEDOM + point.system.nx) * np.log1p(np.sum(point.x0**2, axis=1) / PRIOR_FREEDOM).sum()
        priors = float(self.precisions @ self.vector(point) ** 2 + starts / self.memory) / 2
        rest = self._rest(point) if self._rest else 0.0
        covariance = point.covariance + self._floor
        errors = self.samples * misfit(covariance)
        if self.source.has_gaps and np.isfinite(errors):
            errors = float(self.source.measured @ np.log(np.diag(noise_root(covariance))))
        return errors / self.memory + priors + rest

    def evaluate(self, system: System, x0: Array, like: Iterate) -> Iterate:
        if self._rest:
            x0 = self._rest.settled(like._replace(system=system, x0=x0)).x0
        return evaluate(self.source, system, x0, self.goal.predict, like.lead)

    def vector(self, point: Iterate) -> Array:
        return self.layout.vector(point.system)[self.free]

    def mean_squares(self, point: Iterate) -> Array:
        """Of each parameter's group."""
        sums = np.bincount(self.groups, self.vector(point) ** 2)
        return (sums / np.maximum(np.bincount(self.groups), 1))[self.groups]

    def set_first_priors(self, point: Iterate) -> None:
        """Weak, except on the scheduled A: a spare state would fit noise with bursts of instability."""
        squares = self.mean_squares(point)
        self.precisions = 1 / np.where(self.layout.is_scheduled_A[self.free], 0.003 + squares, 1 + 10 * squares)
        if self.goal.priors:
            known = np.append(self.goal.priors, 0)[np.minimum(self.groups, len(self.goal.priors))]
            self.precisions = np.where(known > 0, np.minimum(known, _STRONGEST / (squares + 1e-200)), self.precisions)

    def priors(self) -> tuple[float, ...]:
        """As a Goal takes them."""
        return tuple(np.bincount(self.groups, self.precisions) / np.maximum(np.bincount(self.groups), 1))

    def set_memory(self, correlation_time: float, outputs: int) -> None:
        """Correlated errors count as fewer samples, but not so few that the priors take over."""
        self.memory = max(
            min(correlation_time, self.source.measured.mean() * outputs / (_LEAST_VALUES * len(self.free))), 1.0
        )

    def _weight(self, point: Iterate) -> Array:
        return np.tril(np.linalg.inv(noise_root(point.covariance + self._floor)))

    def has_cheap_slopes(self, system: System) -> bool:
        return not self._rest and self.sketch.has_cheap_slopes(system)

    def slopes(self, point: Iterate, source: Source | None = None) -> Slopes:
        """The last column of the equations, or the share that other records would have in it."""
        arguments = point.system, self.goal.predict, self.goal.output_letters, self._weight(point) / self.memory**0.5
        return (source or self.source).run(slopes, point.x0, *arguments)

    def equations(self, point: Iterate, *head: int) -> NormalEquations:
        weight = self._weight(point)
        # The kernel skips a weight of 1.
        size = weight[0, 0]
        arguments = point.system, self.goal.predict, self.goal.output_letters, weight / size, point.lead
        plan, modes = self.sketch.plan(point.system), self.sketch.modes(point.system)
        if modes:
            sums = self.source.run(modal_equations, point.x0, modes, *arguments)
        elif head:
            samples = min(*head, 4 * plan.warm_up) if plan else head[0]
            sums = self.source.run(head_equations, point.x0, samples, *arguments)
        elif plan:
            sums = self.source.run(sketched_equations, point.x0, plan, *arguments)
        else:
            sums = self.source.run(normal_equations, point.x0, *arguments)
        sums = sums._replace(gram=sums.gram * (size**2 / self.memory), initial=sums.initial * (size**2 / self.memory))
        if self._rest and sums.finite:
            return self._rest.added_to(sums, point, float(np.mean(weight**2)) / self.memory)
        return sums

    def with_initial_states(self, point: Iterate) -> Iterate:
        """The same system, from the states that explain the start of each record."""
        nx, sums = point.system.nx, self.equations(point, _INITIAL_SAMPLES)
        if not (nx and sums.finite):
            return point
        precision = prior_precision(point.x0)
        gradient = sums.initial[..., -1:] - (precision[:, None] * point.x0)[..., None]
        step = _solve_each(sums.initial[..., :nx], precision, 0.0, gradient)
        moved = self.evaluate(point.system, point.x0 + step[..., 0], point)
        return moved if self._rest else min(point, moved, key=lambda candidate: candidate.misfit)


class Quadratic:
    """The criterion's Gauss-Newton model around one point."""

    def __init__(self, criterion: Criterion, point: Iterate, equations: NormalEquations) -> None:
        self._criterion, self._point, self._equations = criterion, point, equations
        self._vector = criterion.vector(point)
        self.stiffness = self._stiffness()

    @property
    def curvature(self) -> float:
        """With a white state the parameters share one scale, so they share one damping."""
        return _middle(np.diag(self._equations.gram)[self._criterion.free] + self._criterion.precisions)

    def _stiffness(self) -> Array:
        """A penalty on changes of basis, along which the prior alone would otherwise pull."""
        criterion = self._criterion
        if criterion.goal.moves == "gain":
            return np.zeros((len(criterion.free),) * 2)
        flat = criterion.layout.flat_directions(self._point.system)[:, criterion.free]
        return (_middle(np.diag(self._equations.gram)) + 10 * criterion.precisions.max()) * (flat.T @ flat)

    def _reduced(self, damping: float) -> tuple[Array, Array, Array]:
        """J'J and J'e of the parameters with the initial states eliminated, and how those then follow."""
        sums, precision = self._equations, prior_precision(self._point.x0) / self._criterion.memory
        nx, columns = self._point.system.nx, np.append(self._criterion.free, len(sums.gram) - 1)
        own, cross = sums.initial[..., :nx], sums.initial[..., nx + columns]
        cross[..., -1] -= precision[:, None] * self._point.x0
        follow = _solve_each(own, precision, damping, cross)
        gram = sums.gram if len(columns) == len(sums.gram) else sums.gram[np.ix_(columns, columns)]
        gram = gram - cross.reshape(-1, len(columns)).T @ follow.reshape(-1, len(columns))
        information = gram[:-1, :-1]
        np.fill_diagonal(information, np.maximum(np.diag(information), 0))
        return information, gram[:-1, -1], follow

    def minimum(self, damping: float) -> tuple[Array, Array, System, Array]:
        """The damped step, the downhill gradient, and the system and initial states that the step leads to."""
        criterion, point = self._criterion, self._point
        information, gradient, follow = self._reduced(damping)
        gradient = gradient - criterion.precisions * self._vector
        diagonal = criterion.precisions + damping * self.curvature
        damped = information + self.stiffness
        damped.flat[:: len(diagonal) + 1] += diagonal
        step = solve_scaled(damped, gradient)
        whole = criterion.layout.vector(point.system)
        whole[criterion.free] = self._vector + step
        x0 = point.x0 + follow[..., -1] - follow[..., :-1] @ step
        return step, gradient, criterion.layout.system(whole, point.system), x0

    def without(self, part: Array, share: float, point: Iterate) -> System:
        """Where the minimum would lie without this share of the samples, which adds `part` to J'e."""
        criterion = self._criterion
        precision = (1 - share) * self._reduced(0)[0] + self.stiffness + np.diag(criterion.precisions)
        whole = criterion.layout.vector(point.system)
        whole[criterion.free] -= solve_scaled(precision, part[criterion.free])
        return criterion.layout.system(whole, point.system)

    def covariance(self) -> Array:
        """Of the free parameters, by Laplace's approximation, and but for changes of basis."""
        precision = self._reduced(0)[0] + self.stiffness + np.diag(self._criterion.precisions)
        return invert_scaled(precision)

    def learn_priors(self) -> bool:
        """Give the criterion the precisions of greatest evidence. True if that moves the optimum."""
        criterion, vector, (information, gradient, _) = self._criterion, self._vector, self._reduced(0)
        fixed, precisions, steps = information + self.stiffness, criterion.precisions, []
        for _ in range(_EVIDENCE_STEPS):
            inverse = invert_scaled(fixed + np.diag(precisions))
            steps.append(inverse @ (gradient - precisions * vector))
            determined = np.einsum("ij,ij->i", inverse, information)
            precisions = group_precisions(criterion.groups, determined, (vector + steps[-1]) ** 2, np.diag(information))
        criterion.precisions = np.minimum(precisions, _STRONGEST / (criterion.mean_squares(self._point) + 1e-200))
        self.stiffness, moved = self._stiffness(), steps[-1] - steps[0]
        return bool(moved @ information @ moved > 1)
