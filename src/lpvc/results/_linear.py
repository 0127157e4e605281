"""The uncertainty of a structure that is not linear, and the moves of the matrices that a Fit keeps of it."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from lpvc._kernels import correlation_time, noise_weight
from lpvc.base._checks import Array
from lpvc.estimation._evaluator import Evaluator, Quadratic
from lpvc.estimation._problem import Problem
from lpvc.estimation.passes._differences import errors_of
from lpvc.estimation.passes._iterate import Iterate
from lpvc.model._model import Model
from lpvc.model._state_space import System
from lpvc.results._sandwich import LEVERAGE_DRAWS, Nudge, products

# Of a standard deviation. It acts linearly, and still outlasts rounding.
_NUDGE = 1e-3
# Of a direction's information, as a share of what its parameters have one by one. The differences leave less than this
# of a direction that changes nothing, and a true one with so little is 30,000 times as uncertain as its parts.
_NONE = 1e-9
# A parameter takes part in such a direction from this weight on.
_PART = 1e-3
# In standard outputs. What a step of 1 seems to do by rounding alone.
_ROUNDING = 1e-8


def _quadratic(problem: Problem, point: Iterate) -> tuple[Array, Array]:
    """J'J of the parameters, and how each record's initial state follows them."""
    evaluator, nx = Evaluator(problem), point.system.nx
    if not (sums := evaluator.equations(point)):
        raise np.linalg.LinAlgError("the sensitivities overflow")
    own = sums.initial[..., :nx] * (1 + 1e-13 * np.eye(nx)) + 1e-10 * np.eye(nx)
    follow = np.asarray(-np.linalg.solve(own, sums.initial[..., nx:-1]), float)
    return Quadratic(evaluator, point, sums).reduced()[0], follow


def _colour(problem: Problem, point: Iterate, follow: Array, root: Array) -> Array:
    """The factor that the errors' spectrum puts on the covariance, along directions that would be white without it."""
    structure, source, systems = problem.structure, problem.source, problem.structure.systems(point)

    def nudge(step: Array) -> Nudge:
        length = np.linalg.norm(step)
        size = structure.nudged(point, step / length)[1] / length
        near = structure.moved(point._replace(x0=point.x0 + size * follow @ step), size * step) or point
        return Nudge((structure.systems(near), systems), (near.x0, point.x0), 1 / size)

    errors, weight = (
        errors_of(source, point.x0, systems, problem.predict),
        noise_weight(point.covariance, problem.floor),
    )
    # A few directions are taken one by one, which gives the draws' mean square exactly.
    count, rng = root.shape[1], np.random.default_rng(0)
    draws = np.sqrt(count) * np.eye(count) if count <= LEVERAGE_DRAWS else rng.standard_normal((LEVERAGE_DRAWS, count))
    nudges = ([nudge(step) for step in steps] for steps in (np.eye(len(root)), draws @ root.T))
    plain, coloured = (
        root.T @ products(source, errors, correlation_time(errors), problem.predict, weight, *nudges) @ root
    )
    return coloured / np.diag(plain).mean()


def deviations(problem: Problem, point: Iterate, sample: Problem, on_sample: Iterate) -> tuple[Array, Array]:
    """Rows of independent moves of the parameters, each of one standard deviation, by the sandwich estimate.

    Also the factor by which the others raise each one's variance, which is infinite if the data leave it open. The
    `sample` has local records, which are enough to show the colour of the errors.
    """
    information, follow = _quadratic(problem, point)
    least = _ROUNDING**2 * np.sum(noise_weight(point.covariance, problem.floor) ** 2) * problem.source.measured.mean()
    scale = np.where(np.diag(information) > least, np.diag(information), np.inf) ** -0.5
    strengths, axes = np.linalg.eigh(information * np.outer(scale, scale))
    white = axes[:, strengths >= _NONE] / np.sqrt(strengths[strengths >= _NONE])
    inflation = np.where((np.abs(axes[:, strengths < _NONE]) > _PART).any(axis=1), np.inf, np.sum(white**2, axis=1))
    root, follow = scale[:, None] * white, follow if sample is problem else _quadratic(sample, on_sample)[1]
    colours, turns = np.linalg.eigh(_colour(sample, on_sample, follow, root) if root.size else np.eye(0))
    return (root @ (turns * np.sqrt(np.maximum(colours, 0)))).T, inflation


class LinearLaw:
    """`moves` has independent changes of the model's dynamics and readout, each of one standard deviation."""

    def __init__(self, model: Model, moves: tuple[Array, Array]) -> None:
        self._model, self._moves = model, moves

    def _moved(self, step: Array) -> System:
        system, (dynamics, readout) = self._model._system, (np.tensordot(step, part, 1) for part in self._moves)
        return system.with_blocks(system.dynamics() + dynamics, system.readout() + readout)

    def nudged(self) -> Iterator[tuple[System, System, float]]:
        """As `Posterior.nudged`."""
        for step in _NUDGE * np.eye(len(self._moves[0])):
            yield self._moved(step), self._moved(-step), 1 / (2 * _NUDGE)

    def drawn(self, rng: np.random.Generator) -> Model:
        return Model._of(self._moved(rng.standard_normal(len(self._moves[0]))), self._model.Q, **self._model._extras())
