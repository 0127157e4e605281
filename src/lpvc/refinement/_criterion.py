"""What the refinement minimises, and its Gauss-Newton model.

The criterion is the negative log posterior: with n samples and the errors' covariance S,

    n/2 log det S + 1/2 sum of precision * parameter^2 + sum over records of a prior on x0 + penalties.

The first term is the prediction-error criterion of Ljung, "System identification: theory for
the user" (1999), chapter 7, and weights each output by its noise. The priors take their scale
from a state that is centred and white. That on x0 is Student's t: near the operating point it
acts as |x0|^2 / 2, and a record that starts far from there pays little more.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

from lpvc.base._checks import Array
from lpvc.fitting._evidence import group_precisions, invert_scaled, solve_scaled
from lpvc.fitting._scaling import Scaling
from lpvc.model._initial_state import PRIOR_FREEDOM, prior_precision
from lpvc.model._system import System
from lpvc.refinement._at_rest import AtRest
from lpvc.refinement._gradient import Slopes, slopes
from lpvc.refinement._iterate import Iterate, evaluate, misfit, noise_root
from lpvc.refinement._modal import modal_equations
from lpvc.refinement._normal_equations import NormalEquations, head_equations, normal_equations
from lpvc.refinement._penalty import Penalty
from lpvc.refinement._sketch import Sketch, sketched_equations
from lpvc.refinement._source import Source
from lpvc.structure._entries import Entries, Kind
from lpvc.structure._fixed_zeros import free_entries, with_zeros_on_axes
from lpvc.structure._full_matrices import black_box
from lpvc.structure._structure import Restricted, Structure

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
    moves: Literal["all", "gain", "constant gain", "plant"] = "all"  # the plant is everything but the gain K
    trial: bool = False  # one of many in a search, which has to be close to its minimum and no more
    rough: bool = False  # for a start that many more samples will refine
    bounded: bool = False  # a self-scheduled start that does not diverge on new signals stays so
    floor: float = 0.0  # errors well below this, in standard outputs, count as none
    at_rest: bool = False
    priors: tuple[float, ...] = ()  # each group's precision, as a like fit has learnt it, or 0
    least_gain: float = 0.0  # it has converged too once a round of steps gains less than this share of the error
    scaling: Scaling | None = None  # for its zeros
    may_grow: bool = True  # by a factor of e over a record, so that steps can pass an integrator

    @property
    def has_zeros(self) -> bool:
        return bool(self.scaling and any(self.scaling.zeros))

    @property
    def holds_plant(self) -> bool:
        return self.moves in ("gain", "constant gain")

    def free(self, entries: Entries, like: System) -> NDArray[np.bool_]:
        free = np.ones(len(entries), bool) if self.moves == "all" else (entries.kinds == Kind.K) == self.holds_plant
        free = free & (entries.letters == 0) if self.moves == "constant gain" else free
        return free & free_entries(entries, like, self.scaling.zeros) if self.scaling and self.has_zeros else free

    def structure(self, like: System) -> Structure:
        """The black box in which that moves."""
        whole: Structure = black_box(like, self.predict, self.output_letters)
        whole = with_zeros_on_axes(whole, like, self.scaling) if self.scaling else whole
        free = self.free(whole.entries, like)
        return whole if free.all() else Restricted(whole, free, self.holds_plant)

    def projected(self, system: System) -> System:
        """The nearest system that has the zeros."""
        if not self.has_zeros:
            return system
        structure = self._replace(predict=True, output_letters=system.output_letters, moves="all").structure(system)
        return structure.system(
            structure.vector(system), system.with_blocks(0 * system.dynamics(), 0 * system.readout())
        )

    def parameters(self, like: System, delays: tuple[int, ...] = ()) -> int:
        """The count for any information criterion. Every model gets a K in the end, so that is among them."""
        return self._replace(predict=True, moves="all").structure(like).count + sum(map(bool, delays))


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

    def __init__(
        self,
        source: Source,
        like: System,
        goal: Goal,
        is_exact: bool = True,
        penalties: Sequence[Penalty] = (),
        structure: Structure | None = None,
    ) -> None:
        self.source, self.goal, self.samples = source, goal, int(source.lengths.sum())
        self.structure = structure or goal.structure(like)
        self.groups = self.structure.groups
        self.precisions, self.memory = np.zeros(len(self.groups)), 1.0
        self.sketch = Sketch(source, goal.predict, len(self.structure.entries), is_exact)
        self.penalties = [*penalties, AtRest(source, like, goal.predict)] if goal.at_rest else list(penalties)
        self._floor, self._is_polynomial = goal.floor**2 * np.eye(like.ny), bool(like.polynomials)

    @property
    def start_weight(self) -> float:
        """Of the prior on x0. Correlated errors weaken it as they do the data, so that a record may start anywhere.

        But under polynomials a slow mode's transient from far away can pass for a term in p, which a user's run lacks.
        """
        return 1.0 if self._is_polynomial else 1 / self.memory

    def __call__(self, point: Iterate) -> float:
        starts = (PRIOR_FREEDOM + point.system.nx) * np.log1p(np.sum(point.x0**2, axis=1) / PRIOR_FREEDOM).sum()
        priors = float(self.precisions @ self.vector(point) ** 2 + self.start_weight * starts) / 2
        covariance = point.covariance + self._floor
        errors = self.samples * misfit(covariance)
        if self.source.has_gaps and np.isfinite(errors):
            errors = float(self.source.measured @ np.log(np.diag(noise_root(covariance))))
        return errors / self.memory + priors + sum(penalty(point) for penalty in self.penalties)

    def evaluate(self, system: System, x0: Array, like: Iterate) -> Iterate:
        for penalty in self.penalties:
            x0 = penalty.settled(like._replace(system=system, x0=x0))
        return evaluate(self.source, system, x0, self.goal.predict, like.lead)

    def vector(self, point: Iterate) -> Array:
        return self.structure.vector(point.system)

    def mean_squares(self, point: Iterate) -> Array:
        """Of each parameter's group."""
        sums = np.bincount(self.groups, self.vector(point) ** 2)
        return (sums / np.maximum(np.bincount(self.groups), 1))[self.groups]

    def set_first_priors(self, point: Iterate) -> None:
        squares = self.mean_squares(point)
        self.precisions = self.structure.first_precisions(squares)
        if self.goal.priors:
            known = np.append(self.goal.priors, 0)[np.minimum(self.groups, len(self.goal.priors))]
            self.precisions = np.where(known > 0, np.minimum(known, _STRONGEST / (squares + 1e-200)), self.precisions)

    def priors(self) -> tuple[float, ...]:
        """As a Goal takes them."""
        return tuple(np.bincount(self.groups, self.precisions) / np.maximum(np.bincount(self.groups), 1))

    def set_memory(self, correlation_time: float, outputs: int) -> None:
        """Correlated errors count as fewer samples, but not so few that the priors take over."""
        self.memory = max(
            min(correlation_time, self.source.measured.mean() * outputs / (_LEAST_VALUES * len(self.groups))), 1.0
        )

    def _weight(self, point: Iterate) -> Array:
        return np.tril(np.linalg.inv(noise_root(point.covariance + self._floor)))

    def slopes(self, point: Iterate, source: Source | None = None) -> Slopes:
        """The last column of the equations, or the share that other records would have in it."""
        arguments = point.system, self.goal.predict, self.goal.output_letters, self._weight(point) / self.memory**0.5
        return (source or self.source).run(slopes, point.x0, *arguments)

    def data_equations(self, point: Iterate, *head: int) -> NormalEquations:
        """In the entries, and without the penalties. With `head`, from so many samples at the start of each record."""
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
        return sums._replace(gram=sums.gram * (size**2 / self.memory), initial=sums.initial * (size**2 / self.memory))

    def penalised(self, sums: NormalEquations, point: Iterate) -> NormalEquations:
        if self.penalties and sums.finite:
            sums = sums._replace(gram=sums.gram.copy(), initial=sums.initial.copy())
            for penalty in self.penalties:
                penalty.add_to(sums, point, float(np.mean(self._weight(point) ** 2)) / self.memory)
        return sums

    def equations(self, point: Iterate, *head: int) -> NormalEquations:
        return self.penalised(self.data_equations(point, *head), point)

    def with_initial_states(self, point: Iterate) -> Iterate:
        """The same system, from the states that explain the start of each record."""
        nx, sums = point.system.nx, self.equations(point, _INITIAL_SAMPLES)
        if not (nx and sums.finite):
            return point
        precision = prior_precision(point.x0)
        gradient = sums.initial[..., -1:] - (precision[:, None] * point.x0)[..., None]
        step = _solve_each(sums.initial[..., :nx], precision, 0.0, gradient)
        moved = self.evaluate(point.system, point.x0 + step[..., 0], point)
        return moved if self.goal.at_rest else min(point, moved, key=lambda candidate: candidate.misfit)


class Quadratic:
    """The criterion's Gauss-Newton model around one point."""

    def __init__(self, criterion: Criterion, point: Iterate, equations: NormalEquations) -> None:
        self._criterion, self._point, self._vector = criterion, point, criterion.vector(point)
        gram, initial, nx = equations.gram, equations.initial, point.system.nx
        self._own, self._own_slope = initial[..., :nx], initial[..., -1]
        self._gram = self._chained(self._chained(gram[:-1, :-1]).T).T
        self._slope, self._cross = self._chained(gram[:-1, -1]), self._chained(initial[..., nx:-1])
        self._typical = _middle(np.diag(gram))
        self.stiffness = self._stiffness()

    def _chained(self, by_entries: Array) -> Array:
        return self._criterion.structure.chained(by_entries, self._point.system)

    @property
    def curvature(self) -> float:
        """With a white state the parameters share one scale, so they share one damping."""
        return _middle(np.diag(self._gram) + self._criterion.precisions)

    def _stiffness(self) -> Array:
        """A penalty on the redundant directions, along which the prior alone would otherwise pull."""
        flat = self._criterion.structure.redundant(self._point.system)
        return (self._typical + 10 * self._criterion.precisions.max()) * (flat.T @ flat)

    def _reduced(self, damping: float) -> tuple[Array, Array, Array]:
        """J'J and J'e of the parameters with the initial states eliminated, and how those then follow."""
        precision, size = prior_precision(self._point.x0) * self._criterion.start_weight, len(self._vector)
        slope = self._own_slope - precision[:, None] * self._point.x0
        follow = _solve_each(self._own, precision, damping, np.concatenate([self._cross, slope[..., None]], axis=2))
        taken = self._cross.reshape(-1, size).T @ follow.reshape(-1, size + 1)
        information = self._gram - taken[:, :-1]
        np.fill_diagonal(information, np.maximum(np.diag(information), 0))
        return information, self._slope - taken[:, -1], follow

    def minimum(self, damping: float) -> tuple[Array, Array, System, Array]:
        """The damped step, the downhill gradient, and the system and initial states that the step leads to."""
        criterion, point = self._criterion, self._point
        information, gradient, follow = self._reduced(damping)
        gradient = gradient - criterion.precisions * self._vector
        diagonal = criterion.precisions + damping * self.curvature
        damped = information + self.stiffness
        damped.flat[:: len(diagonal) + 1] += diagonal
        step = solve_scaled(damped, gradient)
        x0 = point.x0 + follow[..., -1] - follow[..., :-1] @ step
        return step, gradient, criterion.structure.system(self._vector + step, point.system), x0

    def without(self, part: Array, share: float, point: Iterate) -> System:
        """Where the minimum would lie without this share of the samples, which adds `part` to J'e."""
        criterion = self._criterion
        precision = (1 - share) * self._reduced(0)[0] + self.stiffness + np.diag(criterion.precisions)
        step = solve_scaled(precision, self._chained(part))
        return criterion.structure.system(criterion.vector(point) - step, point.system)

    def covariance(self) -> Array:
        """Of the free parameters, by Laplace's approximation, and but for the redundant directions."""
        precision = self._reduced(0)[0] + self.stiffness + np.diag(self._criterion.precisions)
        return invert_scaled(precision)

    def determined(self) -> float:
        """How many parameters the data determine, and not the priors."""
        return float(np.sum(self.covariance() * self._reduced(0)[0]))

    def restricted_minima(self) -> Callable[[NDArray[np.bool_]], tuple[float, float]]:
        """A function of the kept parameters, with the others at zero: the criterion's change, and `determined`."""
        (information, gradient, _), precisions = self._reduced(0), self._criterion.precisions
        hessian, gradient = information + self.stiffness + np.diag(precisions), gradient - precisions * self._vector

        def minimum(kept: NDArray[np.bool_]) -> tuple[float, float]:
            dropped, block = np.where(kept, 0, self._vector), np.ix_(kept, kept)
            slope, inverse = gradient + hessian @ dropped, invert_scaled(hessian[block])
            change = ((gradient + slope) @ dropped - slope[kept] @ inverse @ slope[kept]) / 2
            return float(change), float(np.sum(inverse * information[block]))

        return minimum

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
