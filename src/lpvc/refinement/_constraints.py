"""Where a refinement may not step. A new rule is one more Constraint in `constraints_for`."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence

import numpy as np

from lpvc.model._system import System
from lpvc.refinement._criterion import Goal
from lpvc.refinement._penalty import Penalty
from lpvc.refinement._source import Source
from lpvc.refinement._stability import damped, damped_where_needed, diverges, diverges_on_new_signals, growth_rate

# A step that overshoots the limit of growth by more than 10% a sample is too wild to be worth pulling back.
_LONGEST_PULL = 0.1
# A record with fewer of a pole's time constants than this cannot tell it from an integrator.
TIME_CONSTANTS = 5
# A fit must not hang on its input to the last few per cent.
_INPUT_MARGIN = 1.03


class Constraint:
    def project(self, system: System) -> System | None:
        """An allowed system close to this one, or None. It is asked before the errors are computed."""
        return system

    def allows(self, system: System) -> bool:
        """A costlier test, which only a step that gains has to pass."""
        return True


class GrowthLimit(Constraint):
    """The recursion grows no faster than at the start, or than by a factor of e over a record, so integrators pass."""

    def __init__(self, source: Source, start: System, goal: Goal) -> None:
        self._source, self._goal = source, goal
        self._limit = max(growth_rate(source, start, goal.predict, True), goal.may_grow / source.longest)

    def project(self, system: System) -> System | None:
        """A step past the limit is pulled back onto it, so that the minimisation can slide along."""
        rate = growth_rate(self._source, system, self._goal.predict, True)
        if not (excess := rate - self._limit) > 0:
            return system
        if self._goal.holds_plant or excess > _LONGEST_PULL:
            return None
        # The predictor's modes are not the plant's, and would couple those.
        if self._goal.modal and self._goal.predict:
            return damped(system, math.exp(-excess))
        return damped_where_needed(system, self._goal.predict, rate, math.exp(-excess))


class NoDivergence(Constraint):
    """A self-scheduled free run stays bounded on about the recorded input, or if the goal asks, on new signals."""

    def __init__(self, source: Source, on_new_signals: bool) -> None:
        self._source, self._on_new_signals = source, on_new_signals

    def allows(self, system: System) -> bool:
        if self._on_new_signals:
            return not diverges_on_new_signals(self._source, system)
        scales = _INPUT_MARGIN, 1, 1 / _INPUT_MARGIN
        return not any(diverges(self._source, system._replace(B=scale * system.B)) for scale in scales)


def may_integrate(system: System, longest: int) -> bool:
    """Whether a pole at the mean scheduling is too slow for a record of this length to tell from 1."""
    return bool(np.abs(np.linalg.eigvals(system.A[0])).max(initial=0) > 1 - TIME_CONSTANTS / longest)


def constraints_for(source: Source, start: System, goal: Goal, penalties: Sequence[Penalty]) -> list[Constraint]:
    """Those that the goal asks for and that the start meets."""
    # To follow the growth of a nonlinear free run costs as much as the step, and its errors keep it bounded. But an
    # integrator would turn into a slowly growing mode, which the fitted initial state cancels.
    is_costly = start.functions or (start.network and goal.least_gain and not may_integrate(start, source.longest))
    is_spared = not goal.predict and (is_costly or any(penalty.proves_stability for penalty in penalties))
    constraints: list[Constraint] = [] if is_spared else [GrowthLimit(source, start, goal)]
    wanted = (True, False) if goal.bounded else (False,) * (not goal.predict)
    bounds = (NoDivergence(source, on_new_signals) for on_new_signals in wanted if start.functions)
    return constraints + list(itertools.islice((bound for bound in bounds if bound.allows(start)), 1))
