"""How well the data determine a system, from the curvature of the criterion at its minimum."""

from __future__ import annotations

import numpy as np

from lpvc.estimation._evaluator import Evaluator, Quadratic
from lpvc.estimation._problem import Problem
from lpvc.estimation._solve import Options
from lpvc.estimation.passes._iterate import Iterate
from lpvc.estimation.passes._source import Source
from lpvc.estimation.passes._trajectory import state_moments
from lpvc.model._state_space import System


def far_off(point: Iterate, source: Source) -> Iterate:
    """With initial states at which their prior is as weak as it can be, for a `Quadratic` that gives a covariance.

    A white state may have all of its variance in its first samples. The usual prior would then decide how much of a
    transient is the start's and how much an early step's, which only the data should.
    """
    return point._replace(x0=np.hypot(point.x0, np.sqrt(source.samples)))


def drawn_systems(problem: Problem, point: Iterate, count: int, share: float) -> list[System]:
    """Systems that the local records cannot tell from this one. With a `share` below 1 they lie that much closer.

    The draws are the same each time.
    """
    evaluator, system, structure = Evaluator(problem), point.system, problem.black_box
    evaluator.set_memory(state_moments(problem.source, point.x0, system, problem.predict, True).correlation_time)
    evaluator.set_first_priors(point)
    point = evaluator.with_initial_states(point)
    if not (equations := evaluator.equations(point)):
        raise np.linalg.LinAlgError("the sensitivities overflow")
    quadratic = Quadratic(evaluator, point, equations)
    quadratic.learn_priors(Options().evidence_steps)
    variances, axes = np.linalg.eigh(quadratic.covariance())
    steps = np.random.default_rng(0).standard_normal((count, len(axes))) * np.sqrt(np.abs(variances)) @ axes.T
    return [structure.system(structure.vector(system) + share * step, system) for step in steps]
