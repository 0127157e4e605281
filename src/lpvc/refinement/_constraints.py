"""Where a refinement may not step. A new rule is one more Constraint in `constraints_for`."""

from __future__ import annotations

import math

from lpvc.model._system import System
from lpvc.refinement._criterion import Goal
from lpvc.refinement._source import Source
from lpvc.refinement._stability import NARROW_MARGIN, WIDE_MARGIN, damped_where_needed, growth_rate, is_robust

# A step that overshoots the limit of growth by more than 10% a sample is too wild to be worth pulling back.
_LONGEST_PULL = 0.1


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
        self._limit = max(growth_rate(source, start, goal.predict, True), 1 / source.lengths.max())

    def project(self, system: System) -> System | None:
        """A step past the limit is pulled back onto it, so that the minimisation can slide along."""
        rate = growth_rate(self._source, system, self._goal.predict, True)
        if not (excess := rate - self._limit) > 0:
            return system
        if self._goal.moves == "gain" or excess > _LONGEST_PULL:
            return None
        return damped_where_needed(system, self._goal.predict, rate, math.exp(-excess))


class NoBursts(Constraint):
    """A self-scheduled free run stays bounded when the input changes by this factor."""

    def __init__(self, source: Source, margin: float) -> None:
        self._source, self._margin = source, margin

    def allows(self, system: System) -> bool:
        return is_robust(self._source, system, self._margin)


def constraints_for(source: Source, start: System, goal: Goal) -> list[Constraint]:
    """Those that the goal asks for and that the start meets."""
    # A self-scheduled free run is costly to follow, and its errors keep it bounded.
    constraints: list[Constraint] = [] if start.functions and not goal.predict else [GrowthLimit(source, start, goal)]
    margins = (WIDE_MARGIN, NARROW_MARGIN) if goal.bounded else (NARROW_MARGIN,) * (not goal.predict)
    margin = next((margin for margin in margins if is_robust(source, start, margin)), None)
    return [*constraints, NoBursts(source, margin)] if margin else constraints
