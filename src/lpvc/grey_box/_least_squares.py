"""Levenberg-Marquardt on a family's parameters, with the Jacobian from runs of nudged systems.

The parameters are far fewer than the entries of the polynomials, so that costs less than the kernel's normal equations.
"""

from __future__ import annotations

import contextlib
import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from lpvc._kernels import LevenbergMarquardt, noise_root, noise_weight, solve_scaled
from lpvc.base._checks import Array
from lpvc.estimation.constraints._at_rest import first_samples
from lpvc.estimation.constraints._divergence import growth_rate, kalman_gain
from lpvc.estimation.passes._differences import NUDGE, nudged_equations
from lpvc.estimation.passes._iterate import Iterate, evaluate
from lpvc.estimation.passes._source import Source
from lpvc.grey_box._equations import NotFinite
from lpvc.grey_box._family import Family, Plant, with_noise_model
from lpvc.model._system import System

# In log likelihood. The estimates are then within a seventh of a standard error of the minimum.
_TOLERANCE = 0.01
# No step changes a parameter by more than a factor of e to this power, however flat the criterion is along it.
_LONGEST_STEP = 1.0
# Errors below this, in standard outputs, are the polynomials' own.
_FLOOR = 1e-7
# A disturbance starts with a memory of ten samples.
_FIRST_POLE = 0.9


class Point(NamedTuple):
    """Without a gain K the errors are those of the free run. `poles` has the arctanh of the disturbances' poles."""

    position: Array
    K: Array | None = None
    poles: Array = np.empty(0)

    def vector(self) -> Array:
        return np.concatenate([self.position, np.empty(0) if self.K is None else self.K.ravel(), self.poles])

    def scale(self) -> Array:
        """Of a large step in each entry of the vector. A gain may have to grow by many powers of ten."""
        gains = np.empty(0) if self.K is None else np.maximum(np.abs(self.K.ravel()), 1)
        return np.concatenate([np.ones(len(self.position)), gains, np.ones(len(self.poles))])

    def moved(self, step: Array) -> Point:
        position, K, poles = np.split(self.vector() + step, [len(self.position), len(step) - len(self.poles)])
        return Point(position, None if self.K is None else K.reshape(self.K.shape), poles)


class Estimate:
    """One point of a family on the tapped records, with its errors. `x0` is a guess at the states that are free."""

    def __init__(
        self,
        family: Family,
        source: Source,
        at_rest: bool,
        point: Point,
        x0: Array | None = None,
        plant: Plant | None = None,
    ) -> None:
        self.family, self.source, self._at_rest, self.point = family, source, at_rest, point
        self._plant, self.predict = plant or family.plant(point.position), point.K is not None
        self.system, given = self._system(point, self._plant)
        self.free = self.system.nx if given is None else 0
        x0 = np.zeros((len(source.lengths), 0)) if x0 is None else x0[:, : self.free]
        self.x0 = np.pad(x0, ((0, 0), (0, self.free - x0.shape[1]))) if given is None else given
        self.errors: Iterate = evaluate(source, self.system, self.x0, self.predict)
        self._covariance = self.errors.covariance + _FLOOR**2 * np.eye(self.system.ny)
        # The negative log likelihood, but for a constant.
        self.cost = (
            float(source.measured @ np.log(np.diag(noise_root(self._covariance))))
            if math.isfinite(self.errors.misfit)
            else math.inf
        )
        self.steps, self.converged = 0, False

    def _system(self, point: Point, plant: Plant) -> tuple[System, Array | None]:
        """With the initial states, if they follow from the parameters."""
        system, records, x0 = plant.system, len(self.source.lengths), None
        if plant.x0 is not None:
            x0 = np.tile(plant.x0, (records, 1))
        elif self._at_rest:
            u, mu = self.source.run(first_samples, np.empty((records, 0)), system)
            frozen, drives = np.tensordot(mu, system.dynamics(), 1), np.column_stack([u, np.ones(records)])
            moves = frozen[..., system.nx : -system.ny] @ drives[..., None]
            x0 = (np.linalg.pinv(np.eye(system.nx) - frozen[..., : system.nx], 1e-12) @ moves)[..., 0]
        if point.K is not None:
            system = with_noise_model(system, point.K, np.tanh(point.poles))
        return system, None if x0 is None else np.pad(x0, ((0, 0), (0, len(point.poles))))

    def at(self, point: Point, x0: Array | None = None) -> Estimate:
        is_same = np.array_equal(point.position, self.point.position)
        return Estimate(
            self.family,
            self.source,
            self._at_rest,
            point,
            self.x0 if x0 is None else x0,
            self._plant if is_same else None,
        )

    def nudged(self, step: Array, x0_step: Array | float = 0.0) -> tuple[System, Array]:
        point = self.point.moved(step)
        system, x0 = self._system(
            point, self.family.plant(point.position) if step[: len(point.position)].any() else self._plant
        )
        return system, self.x0 + x0_step if x0 is None else x0

    @property
    def weight(self) -> Array:
        return noise_weight(self._covariance)

    def normal_equations(self, steps: Array) -> tuple[Array, Array, Array]:
        """J'J and J'e along these rows, with the free states eliminated, and how those follow, as their last column."""
        of_states = [(self.system, self.x0 + NUDGE * axis) for axis in np.eye(self.free)]
        systems, starts = zip((self.system, self.x0), *of_states, *map(self.nudged, NUDGE * steps), strict=True)
        _, gram, initial, _ = self.source.run(
            nudged_equations, np.stack(starts, axis=1), list(systems), self.predict, self.weight, self.free
        )
        if not np.isfinite(gram).all():
            raise np.linalg.LinAlgError("the sensitivities overflow")
        own, cross = np.split(initial, [self.free], axis=2)
        # A state that does not show stays where it is.
        follow = np.linalg.solve(own * (1 + 1e-10 * np.eye(self.free)) + 1e-10 * np.eye(self.free), cross)
        gram = gram - np.einsum("rij,rik->jk", cross, follow)
        return gram[:-1, :-1], gram[:-1, -1], np.asarray(follow, float)

    def settled(self) -> Estimate:
        """From the initial states that explain the records."""
        if self.free and math.isfinite(self.cost):
            with contextlib.suppress(np.linalg.LinAlgError):
                follow = self.normal_equations(np.empty((0, len(self.point.vector()))))[2]
                return min(self, self.at(self.point, self.x0 + follow[..., -1]), key=lambda estimate: estimate.cost)
        return self

    def running_freely(self) -> Estimate:
        return self.at(Point(self.point.position)).settled()

    def predicting(self, drive: float, disturbances: bool = False) -> Estimate:
        """With the Kalman gain for a disturbance of the state of this variance, over that of the noise."""
        poles = np.full(self.system.ny * disturbances, math.atanh(_FIRST_POLE))
        blank = np.zeros((self.family.nx + len(poles), self.system.ny))
        gain = kalman_gain(with_noise_model(self._plant.system, blank, np.tanh(poles)), drive)
        return self.at(Point(self.point.position, blank if gain is None else gain[0], poles)).settled()

    @functools.cached_property
    def _growth(self) -> float:
        """A predictor must not grow: the fitted initial state would cancel that, and its errors look too small."""
        return growth_rate(self.source, self.system, True, True) if self.predict else 0.0

    def _propose(
        self, equations: tuple[Array, Array, Array], damping: float
    ) -> tuple[Array, Array, Estimate | None, float]:
        information, gradient, follow = equations
        scale = self.point.scale()
        diagonal = 1 + (damping + 1e-12) * np.abs(np.diag(information)) * scale**2
        step = scale * solve_scaled(information * np.outer(scale, scale) + np.diag(diagonal), scale * gradient)
        step = np.clip(step, -_LONGEST_STEP * scale, _LONGEST_STEP * scale)
        with contextlib.suppress(NotFinite):
            trial = self.at(self.point.moved(step), self.x0[:, : self.free] + follow[..., -1] - follow[..., :-1] @ step)
            if not trial.cost < self.cost or trial._growth <= max(self._growth, 1 / self.source.longest):
                return step, gradient, trial, self.cost - trial.cost
        return step, gradient, None, -math.inf

    def minimised(self, steps: int, tick: Callable[[], None], holds_gain: bool = False) -> Estimate:
        best, optimiser, goes_on, made = self, LevenbergMarquardt(_TOLERANCE), True, 0
        axes = np.eye(len(self.point.vector()))
        moves = axes[:, : len(self.point.position)] if holds_gain else axes
        with contextlib.suppress(np.linalg.LinAlgError, NotFinite):
            while goes_on and made < steps and math.isfinite(best.cost):
                information, gradient, follow = best.normal_equations(moves.T)
                follow = np.concatenate([follow[..., :-1] @ moves.T, follow[..., -1:]], axis=2)
                equations = moves @ information @ moves.T, moves @ gradient, follow
                lower, goes_on = optimiser.step(functools.partial(best._propose, equations))
                best, made = lower or best, made + 1
                tick()
        best.steps, best.converged = made, not goes_on
        return best
