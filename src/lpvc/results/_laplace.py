"""How well the data determine a system, from the curvature of the criterion at its minimum."""

from __future__ import annotations

import numpy as np

from lpvc.estimation._evaluator import Criterion, Goal, Quadratic
from lpvc.estimation.passes._iterate import Iterate
from lpvc.estimation.passes._source import Source
from lpvc.estimation.passes._trajectory import state_moments
from lpvc.model._system import System


def far_off(point: Iterate, source: Source) -> Iterate:
    """With initial states at which their prior is as weak as it can be, for a `Quadratic` that gives a covariance.

    A white state may have all of its variance in its first samples. The usual prior would then decide how much of a
    transient is the start's and how much an early step's, which only the data should.
    """
    return point._replace(x0=np.hypot(point.x0, np.sqrt(source.samples)))


def _laplace(source: Source, point: Iterate, goal: Goal) -> tuple[Criterion, Quadratic]:
    criterion, system = Criterion(source, point.system, goal), point.system
    criterion.set_memory(state_moments(source, point.x0, system, goal.predict, True).correlation_time)
    criterion.set_first_priors(point)
    point = criterion.with_initial_states(point)
    if not (equations := criterion.equations(point)):
        raise np.linalg.LinAlgError("the sensitivities overflow")
    quadratic = Quadratic(criterion, point, equations)
    quadratic.learn_priors()
    return criterion, quadratic


def drawn_systems(source: Source, point: Iterate, goal: Goal, count: int, share: float) -> list[System]:
    """Systems that the local records cannot tell from this one. With a `share` below 1 they lie that much closer.

    The draws are the same each time.
    """
    criterion, quadratic = _laplace(source, point, goal)
    variances, axes = np.linalg.eigh(quadratic.covariance())
    steps = np.random.default_rng(0).standard_normal((count, len(axes))) * np.sqrt(np.abs(variances)) @ axes.T
    return [
        criterion.structure.system(criterion.structure.vector(point.system) + share * step, point.system)
        for step in steps
    ]
