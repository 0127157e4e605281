"""The penalty on a model's dependence on p.

What the model of a real plant misses is no noise, and does not average out. So the penalty is for each sample, and in
proportion to that miss. With a white state, the scheduled parts of A count in units of I - A, and those of B and K in
units of [I - A, B, K]. They are then relative changes of rates and gains, and a slow mode is held as firmly as a fast
one.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from lpvc import _kernels
from lpvc.estimation._problem import Problem
from lpvc.estimation.passes._iterate import Iterate, evaluate
from lpvc.estimation.passes._trajectory import state_moments

# The coefficients of a smooth function fall by about this factor from one degree to the next.
_DECAY = 0.6


class Shrinkage(_kernels.Shrinkage):
    """`memory` gives how many samples the criterion takes for an independent one."""

    def __init__(self, problem: Problem, memory: Callable[[], float]) -> None:
        self._problem, self._memory, scheduling = problem, memory, problem.spec.scheduling
        degrees = [1] * scheduling.of_p if scheduling.terms is None else map(sum, scheduling.terms)
        weights = np.zeros(1 + scheduling.count)
        weights[1 : 1 + scheduling.of_p] = [_DECAY ** (-2 * degree) for degree in degrees]
        (_, _, width), (_, nmu_output, _) = problem.black_box.entries.layout
        super().__init__(weights, width, nmu_output, 1 / problem.source.longest)

    def _weight_at(self, point: Iterate) -> float:
        """The miss is the part of the free run's error that lasts for more than a few samples."""
        problem, source, (system, x0) = self._problem, self._problem.source, point[:2]
        free = evaluate(source, system, x0, False) if problem.predict else point
        miss = math.sqrt(np.fmin(np.diag(free.covariance).mean(), 1))
        if miss < 1:
            miss *= (1 - 1 / max(source.run(state_moments, x0, system, False, True).correlation_time, 1)) ** 2
        return problem.spec.shrinkage * miss * float(source.measured.mean()) / self._memory()
