"""A problem's cost and normal equations at any point, and its Gauss-Newton model there."""

from __future__ import annotations

import weakref
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from lpvc import _kernels
from lpvc._kernels import invert_scaled, noise_weight, solve_scaled
from lpvc.base._checks import Array
from lpvc.estimation._problem import Problem
from lpvc.estimation.constraints._at_rest import AtRest
from lpvc.estimation.constraints._shrinkage import Shrinkage
from lpvc.estimation.passes._differences import errors_of, nudged_equations
from lpvc.estimation.passes._gradient import Slopes, slopes
from lpvc.estimation.passes._iterate import Iterate
from lpvc.estimation.passes._modal import modal_equations
from lpvc.estimation.passes._normal_equations import (
    NormalEquations,
    cut_for,
    head_equations,
    heads,
    normal_equations,
    uncut,
)
from lpvc.estimation.passes._sketch import Sketch, sketched_equations
from lpvc.estimation.passes._trajectory import StateMoments, moment_sample, state_moments
from lpvc.estimation.structures._black_box import blank
from lpvc.estimation.structures._entries import Kind
from lpvc.estimation.structures._full_matrices import FullMatrices
from lpvc.estimation.structures._structure import NUDGE, LinearStructure
from lpvc.model._initial_state import PRIOR_FREEDOM

# Of the diagonal, and well above rounding. An integrator's initial state and the level can stand in for each other, and
# without this, to take out both would leave a matrix that is not positive.
RIDGE = 1e-11


class Equations(NamedTuple):
    """J'J in the parameters and, last, the error. For each record, the rows of J'J that its initial state has."""

    gram: Array
    initial: Array

    def taken_by_states(self, columns: Array | None = None, prior: float = 1e-300) -> Array:
        """What the best initial states take off `gram`, or off the products of other columns with such rows."""
        nx = self.initial.shape[1]
        own, rows = self.initial[..., :nx], self.initial[..., nx:] if columns is None else columns
        return np.tensordot(rows, np.linalg.solve(own + (RIDGE * own + prior) * np.eye(nx), rows), ([0, 1], [0, 1]))


class Evaluator(_kernels.Evaluator):
    """`memory` is how many samples are worth one independent one.

    Unless it `is_exact`, J'J may come from some stretches of the records. The private methods are the passes that
    the compiled class cannot make itself.
    """

    def __init__(self, problem: Problem, is_exact: bool = True) -> None:
        self.problem, self.source, self.structure = problem, (source := problem.source), problem.structure
        like = blank(problem.spec, problem.scaling)
        penalties: list[_kernels.Penalty] = list(problem.penalties)
        known, sketch, passes = None, None, None
        if problem.at_rest:
            penalties.append(AtRest(source, like, problem.predict))
        if problem.spec.shrinkage and like.scheduling.of_p and like.nx and not problem.holds_plant:
            penalties.append(Shrinkage(problem, partial(getattr, weakref.proxy(self), "memory")))
        if problem.priors:
            known = np.append(problem.priors, 0)[np.minimum(self.structure.groups, len(problem.priors))]
        if isinstance(self.structure, LinearStructure):
            self._sketch = sketch = Sketch(source, problem.predict, like, self.structure, is_exact)
            self._sketched_basis = 0
        if sketch and source.is_local:
            cut = cut_for(source, like, sketch.columns)
            passes = source.kept(uncut), cut, source.kept(heads), source.kept(moment_sample)
        super().__init__(problem, like, self.structure, penalties, sketch, passes, known, PRIOR_FREEDOM)

    def priors(self) -> tuple[float, ...]:
        """As a Problem takes them."""
        groups = self.structure.groups
        return tuple(np.bincount(groups, self.precisions) / np.maximum(np.bincount(groups), 1))

    def equations(self, point: Iterate, with_penalties: bool = True) -> Equations | None:
        """None if the sensitivities overflow."""
        return Equations(*sums) if (sums := self.sums(point, with_penalties)) else None

    def unexplained(self, point: Iterate, errors: list[Array]) -> Array:
        """The products of these errors, weighted as the point's own, less what a change of the fit could take off them.

        They lie as y does, with zeros where there is none.
        """
        if not (equations := self.equations(point)):
            raise np.linalg.LinAlgError("the sensitivities overflow")
        by_parameters, by_states = zip(*(self.slopes_for(point, e) for e in errors), strict=True)
        rows = np.concatenate([equations.initial[..., point.system.nx : -1], np.stack(by_states, axis=2)], axis=2)
        # As for the parameters, the prior settles what the record leaves open.
        taken = equations.taken_by_states(rows, 1 / self.memory)
        count, added = len(equations.gram) - 1, Quadratic(self, point, equations).reduced()[2]
        slopes = np.transpose(by_parameters) - taken[:count, count:]
        weighted = (np.array(errors) @ noise_weight(point.covariance, self.problem.floor).T).reshape(len(errors), -1)
        steps = solve_scaled(equations.gram[:-1, :-1] - taken[:count, :count] + added, slopes)
        return weighted @ weighted.T - self.memory * (taken[count:, count:] + slopes.T @ steps)

    def _errors(self, point: Iterate) -> NormalEquations:
        if len(systems := self.structure.systems(point)) == 1:
            return self.source.run(normal_equations, point.x0, point.system, self.problem.predict, 1, None, point.lead)
        errors = errors_of(self.source, point.x0, systems, self.problem.predict)
        errors[np.isnan(self.source.records.joined(self.source.records.y))] = 0
        return NormalEquations(errors.T @ errors, np.empty((0, 0)), np.empty(0), point.lead)

    def _slopes(self, point: Iterate, weight: Array) -> Slopes:
        return self.source.run(slopes, point.x0, point.system, self.problem.predict, weight)

    def _moments(self, point: Iterate, with_memory: bool) -> StateMoments:
        return self.source.run(state_moments, point.x0, point.system, self.problem.predict, with_memory)

    def _sums(
        self, point: Iterate, weight: Array, chosen: NDArray[np.bool_] | None, of_heads: bool
    ) -> NormalEquations | None:
        """None if no other route is cheaper than the kernel on local records."""
        if not self.structure.is_linear:
            return self._nudged_sums(point, weight, of_heads)
        if self._sketched_basis != self.bases:
            self._sketched_basis = self.bases
            self._sketch.forget_time_constant()
        arguments: tuple[Any, ...] = (
            point.system,
            self.problem.predict,
            self.problem.spec.nmu_output,
            weight,
            point.lead,
            chosen,
        )
        if of_heads:
            return self.source.run(head_equations, point.x0, *arguments)
        if modes := self._sketch.modes(point.system):
            return self.source.run(modal_equations, point.x0, modes, *arguments)
        if plan := self._sketch.plan(point.system):
            return self.source.run(sketched_equations, point.x0, plan, *arguments)
        return None if self.source.is_local else self.source.run(normal_equations, point.x0, *arguments)

    def _nudged_sums(self, point: Iterate, weight: Array, of_heads: bool) -> NormalEquations:
        structure, still = self.structure, np.zeros(len(self.structure.groups))
        starts = [point._replace(x0=point.x0 + shift) for shift in (0, *NUDGE * np.eye(point.system.nx))]
        nudges = [structure.nudged(start, still) for start in starts]
        axes = np.eye(0 if of_heads else len(still), len(still))
        points, sizes = zip(*nudges, *(structure.nudged(nudges[0][0], axis) for axis in axes), strict=True)
        x0, runs = np.stack([near.x0 for near in points], axis=1), list(map(structure.systems, points))
        return self.source.run(nudged_equations, x0, runs, np.array(sizes[1:]), self.problem.predict, weight, of_heads)


class Quadratic(_kernels.Quadratic):
    """The criterion's Gauss-Newton model around one point."""

    evaluator: Evaluator

    def covariance(self) -> Array:
        """Of the free parameters, by Laplace's approximation, and but for the redundant directions."""
        information, _, added = self.reduced()
        return invert_scaled(information + added)

    def plant_covariance(self) -> Array:
        """The same in the entries of everything but the gain K."""
        structure = self.evaluator.problem.black_box
        plant, covariance = structure.entries.kinds != Kind.K, self.covariance()
        if isinstance(structure, FullMatrices):
            return covariance[plant][:, plant]
        slopes = structure.chained(np.eye(len(plant))[plant])
        return slopes @ covariance @ slopes.T

    def restricted_minima(self) -> Callable[[NDArray[np.bool_]], tuple[float, float]]:
        """A function of the kept parameters, with the others at zero: the criterion's change, and `determined`."""
        (information, gradient, added), vector = self.reduced(), self.evaluator.structure.vector_at(self.point)
        hessian, gradient = information + added, gradient - self.evaluator.precisions * vector

        def minimum(kept: NDArray[np.bool_]) -> tuple[float, float]:
            dropped, block = np.where(kept, 0, vector), np.ix_(kept, kept)
            slope, inverse = gradient + hessian @ dropped, invert_scaled(hessian[block])
            change = ((gradient + slope) @ dropped - slope[kept] @ inverse @ slope[kept]) / 2
            return float(change), float(np.sum(inverse * information[block]))

        return minimum
