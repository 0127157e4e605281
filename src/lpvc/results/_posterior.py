"""The uncertainty of a Fit's parameters, from the records that it kept."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from lpvc._kernels import noise_weight
from lpvc.base._checks import Array
from lpvc.base._errors import IdentificationError
from lpvc.estimation._evaluator import Evaluator, Quadratic
from lpvc.estimation._restated import Restated
from lpvc.estimation._solve import started
from lpvc.estimation.passes._iterate import Iterate
from lpvc.estimation.passes._trajectory import state_moments, trajectory
from lpvc.model._initial_state import prior_precision
from lpvc.model._model import Model
from lpvc.model._state_space import System
from lpvc.results._laplace import far_off
from lpvc.results._sandwich import LEVERAGE_DRAWS, Nudge, products

# A move of the standard parameters that acts linearly even on a slow pole, and still outlasts rounding.
_NUDGE = 1e-7
# Errors below this, in standard outputs, would leave the open directions to rounding.
_FLOOR = 1e-6
# So many random directions give a deviation to 4%, and stand in for any more.
_MOST_DIRECTIONS = 256
# A draw may cost so many times the criterion that its normal law expects, and a little more, before it is corrected.
_TOLERATED, _SPARE = 2.0, 3.0
# From a step that moves only the best known directions, to one that moves all.
_DAMPINGS = (1e3, 1e1, 1e-1, 1e-3, 1e-5, 1e-7)
_CORRECTIONS, _HALVINGS = 4, 30


def _root(covariance: Array) -> Array:
    """Through the correlations, as the variances span many powers of ten."""
    deviations = np.sqrt(np.abs(np.diag(covariance)))
    strengths, axes = np.linalg.eigh(covariance / np.outer(deviations, deviations))
    return deviations[:, None] * axes * np.sqrt(np.maximum(strengths, 0))


class Posterior:
    """A normal law around the fitted parameters, whose covariance is root @ root.T.

    The problem's records are a `share` of those that were fitted, and the rest is taken to be like them.
    """

    def __init__(self, model: Model, restated: Restated, share: float) -> None:
        # The whitened state below has no modal form.
        self._model, self._restated, problem = model, restated, restated.problem.with_spec(modal=False)
        source, point = problem.source, started(problem, restated.start)
        moments = state_moments(source, point.x0, point.system, problem.predict, True)
        if not (math.isfinite(point.misfit) and np.isfinite(moments.products).all()):
            raise IdentificationError("the model diverges on its own records, so it has no uncertainty to give")
        # The priors are those of a white state.
        strengths, axes = np.linalg.eigh(moments.covariance)
        roots = np.sqrt(np.where(strengths > 1e-12 * strengths.max(initial=0), strengths, 1))
        self._to_white, self._from_white = (axes / roots) @ axes.T, (axes * roots) @ axes.T
        system = point.system.projected(self._to_white, self._from_white)
        self._point = point = point._replace(system=system, x0=point.x0 @ self._to_white.T)

        self._evaluator = evaluator = Evaluator(problem._replace(floor=_FLOOR))
        evaluator.set_memory(1.0 if problem.predict else moments.correlation_time)
        memory, evaluator.memory = evaluator.memory, evaluator.memory * share
        # Not the priors that the fit learnt: a group that they shrank to nothing is not known to be nothing.
        evaluator.set_first_priors(point)
        sums = evaluator.equations(point)
        if not sums:
            raise IdentificationError("the model's sensitivities overflow, so it has no uncertainty to give")
        far = far_off(point, source)
        own = sums.initial[..., : system.nx] * (1 + 1e-13 * np.eye(system.nx))
        own += (prior_precision(far.x0) / evaluator.memory)[:, None, None] * np.eye(system.nx)
        self._follow = -np.linalg.solve(own, sums.initial[..., system.nx : -1])
        self._vector, white = evaluator.structure.vector_at(point), _root(Quadratic(evaluator, far, sums).covariance())

        weight = noise_weight(point.covariance, _FLOOR)
        errors = trajectory(source.records, point.x0, system, problem.predict)
        draws = np.random.default_rng(0).standard_normal((LEVERAGE_DRAWS, len(white))) @ white.T / math.sqrt(memory)
        nudges = ([self._nudge(step) for step in steps] for steps in (white.T, draws))
        plain, coloured = products(source, errors, moments.correlation_time, problem.predict, weight, *nudges)
        if not np.isfinite(coloured).all():
            raise IdentificationError("the model's sensitivities overflow, so it has no uncertainty to give")
        strengths, axes = np.linalg.eigh(np.eye(len(white)) + (coloured / memory - plain) / evaluator.memory)
        self._spread = axes * np.sqrt(np.maximum(strengths, 0))
        self._root = white @ self._spread

    def _moved(self, step: Array) -> tuple[System, Array]:
        system = self._evaluator.structure.system(self._vector + step, self._point.system)
        return system, self._point.x0 + self._follow @ step

    def _nudge(self, step: Array) -> Nudge:
        size = float(np.linalg.norm(step)) or 1.0
        (up, from_up), (down, from_down) = (self._moved(sign * _NUDGE / size * step) for sign in (1, -1))
        return Nudge(([up], [down]), (from_up, from_down), size / (2 * _NUDGE))

    def _whole(self, system: System) -> System:
        return self._restated.whole(system.projected(self._from_white, self._to_white))

    def nudged(self) -> Iterator[tuple[System, System, float]]:
        """Pairs of whole systems in the user's units, with a scale.

        The variance of anything that a system gives is, to first order, the sum of (its difference * scale)^2.
        """
        steps = self._root.T
        if len(steps) > _MOST_DIRECTIONS:
            signs = np.random.default_rng(0).choice([-1.0, 1.0], (_MOST_DIRECTIONS, len(steps)))
            steps = signs @ steps / math.sqrt(_MOST_DIRECTIONS)
        for ([up], [down]), _, scale in map(self._nudge, steps):
            yield self._whole(up), self._whole(down), scale

    def _corrected(self, point: Iterate, limit: float) -> Iterate | None:
        """Moved as little as brings the criterion within the limit."""
        evaluator = self._evaluator
        for _ in range(_CORRECTIONS):
            if evaluator(point) <= limit:
                return point
            if not (math.isfinite(point.misfit) and (sums := evaluator.equations(point))):
                return None
            quadratic, trials = Quadratic(evaluator, point, sums), [point]
            for damping in _DAMPINGS:
                trials.append(evaluator.evaluate(*quadratic.minimum(damping)[2:4], point))
                if evaluator(trials[-1]) <= limit:
                    return trials[-1]
            point = min(trials, key=evaluator)
        return None

    def drawn(self, rng: np.random.Generator) -> Model:
        """The models that fit lie along a curved valley, which a long straight step leaves.

        It is then led back, or failing that shortened.
        """
        normal, least = rng.standard_normal(len(self._root)), self._evaluator(self._point)
        limit = least + _TOLERATED * float(np.sum((self._spread @ normal) ** 2)) / 2 + _SPARE
        for share in 0.5 ** np.arange(_HALVINGS):
            trial = self._evaluator.evaluate(*self._moved(share * self._root @ normal), self._point)
            if point := self._corrected(trial, limit):
                return Model._of(self._whole(point.system), self._model.Q, **self._model._extras())
        raise IdentificationError("no model near this one fits its records: go on from it with lpvc.refine")
