"""The penalty on a model's dependence on p.

What a real plant's model misses is no noise, and does not average out. So the penalty is for each sample, and in
proportion to the error of the free run. With a white state, the scheduled parts of A and B count in units of I - A:
they are then changes of relative rates and of static gains, and a slow mode is held as firmly as a fast one.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Iterator

import numpy as np

from lpvc.base._checks import Array, Indices
from lpvc.estimation._problem import Problem
from lpvc.estimation.constraints._penalty import Penalty
from lpvc.estimation.passes._iterate import Iterate, evaluate
from lpvc.estimation.passes._trajectory import state_moments
from lpvc.model._state_space import System

# The coefficients of a smooth function fall by about this factor from one degree to the next.
_DECAY = 0.6
# The weight takes a pass of its own, and changes little in so many steps.
_STEPS_PER_RUN = 3


class Shrinkage(Penalty):
    """Half the weighted sum of squares. `memory` gives how many samples are worth an independent one."""

    def __init__(self, problem: Problem, like: System, memory: Callable[[], float]) -> None:
        scheduling, nx, offset = like.scheduling, like.nx, like.nx + like.nu
        self._source, self._predict, self._steps = problem.source, problem.predict, itertools.count()
        self._strength = problem.spec.shrinkage * float(problem.source.measured.mean())
        self._memory, self._weight = memory, 0.0
        degrees = np.ones(scheduling.of_p) if scheduling.terms is None else np.sum(scheduling.terms, axis=1)
        self._of_slices = np.pad(_DECAY ** (-2.0 * degrees), (1, like.nmu - 1 - len(degrees)))
        (_, _, width), (_, self._nmu_output, _) = problem.black_box.entries.layout
        # No mode counts as slower than the record is long.
        self._least, self._identity = np.eye(nx) / problem.source.longest**2, np.eye(nx, width)
        # The columns of rates and of gains, each with those of the constant term that are its unit. A fast input
        # needs a large gain to move a slow mode, so a gain's unit has B and K in it too.
        is_rate = np.isin(np.arange(width), [*range(nx), offset])
        self._groups = [
            (np.outer(self._of_slices, 1.0 * columns).ravel(), units)
            for columns, units in ((is_rate, np.arange(nx)), (~is_rate, np.delete(np.arange(width), offset)))
        ]

    def _in_units(self, system: System) -> Iterator[tuple[Array, Array, Array, Indices, Array]]:
        """For each group: the state equation's rows, their columns' weights, the unit, its columns and its metric."""
        rows = system.dynamics()[..., : self._identity.shape[1]].swapaxes(0, 1)
        constant, rows = rows[:, 0] - self._identity, rows.reshape(system.nx, -1)
        for weights, columns in self._groups:
            unit = constant[:, columns]
            yield rows, weights, unit, columns, np.linalg.inv(unit @ unit.T + self._least)

    def __call__(self, point: Iterate) -> float:
        total = self._of_slices @ np.sum(point.system.readout() ** 2, axis=(1, 2))
        for rows, weights, _, _, metric in self._in_units(point.system):
            total += np.vdot(metric, (rows * weights) @ rows.T)
        return self._weight / self._memory() * float(total) / 2

    def _set_weight(self, point: Iterate) -> None:
        """By the part of the free run's error that lasts. White noise does average out."""
        source, (system, x0) = self._source, point[:2]
        free = evaluate(source, system, x0, False) if self._predict else point
        error = math.sqrt(np.fmin(np.diag(free.covariance).mean(), 1))
        if error < 1:
            error *= 1 - 1 / max(source.run(state_moments, x0, system, False, True).correlation_time, 1)
        self._weight = self._strength * error

    def add_to(self, gram: Array, initial: Array, point: Iterate, noise_precision: float) -> None:
        if next(self._steps) % _STEPS_PER_RUN == 0:
            self._set_weight(point)
        system, size, weight = point.system, self._identity.size * point.system.nmu, self._weight / self._memory()
        for rows, weights, unit, columns, metric in self._in_units(system):
            # A change of the unit acts as the opposite change of what is measured in it.
            moves = np.eye(len(weights))
            moves[columns] -= unit.T @ metric @ rows
            weighed = weight * weights * moves
            gram[:size, :size] += (metric[:, None, :, None] * (weighed @ moves.T)[:, None]).reshape(size, size)
            gram[:size, -1] -= (metric @ rows @ weighed.T).ravel()
        readout = system.readout()[: self._nmu_output].swapaxes(0, 1)
        weights = weight * np.broadcast_to(self._of_slices[: self._nmu_output, None], readout.shape).ravel()
        places = size + np.arange(readout.size)
        gram[places, places] += weights
        gram[places, -1] -= weights * readout.ravel()
        gram[-1, :-1] = gram[:-1, -1]
