"""Where a refinement may not step: past a limit of growth, or to a system that one of its `bounds` does not allow."""

from __future__ import annotations

import functools
import itertools
from collections.abc import Callable, Sequence

import numpy as np

from lpvc._kernels import Growth
from lpvc.estimation._evaluator import Goal
from lpvc.estimation.constraints._divergence import diverges, diverges_on_new_signals, growth_rate
from lpvc.estimation.constraints._penalty import Penalty
from lpvc.estimation.passes._growth import growth_test
from lpvc.estimation.passes._source import Source
from lpvc.model._system import System

# A record with fewer of a pole's time constants than this cannot tell it from an integrator.
TIME_CONSTANTS = 5
# A fit must not hang on its input to the last few per cent.
_INPUT_MARGIN = 1.03


def may_integrate(system: System, longest: int) -> bool:
    """Whether a pole at the mean scheduling is too slow for a record of this length to tell from 1."""
    return bool(np.abs(np.linalg.eigvals(system.A[0])).max(initial=0) > 1 - TIME_CONSTANTS / longest)


def limited_growth(source: Source, start: System, goal: Goal, penalties: Sequence[Penalty]) -> Growth | None:
    """It may be no faster than at the start, or than a factor of e over a record, so that integrators pass."""
    # To follow the growth of a nonlinear free run costs as much as the step, and its errors keep it bounded. But an
    # integrator would turn into a slowly growing mode, which the fitted initial state cancels.
    is_costly = start.functions or (start.network and goal.least_gain and not may_integrate(start, source.longest))
    if not goal.predict and (is_costly or any(penalty.proves_stability for penalty in penalties)):
        return None
    if source.is_local and (start.network_reads_state or not start.network):
        return growth_test(source, start, goal.predict, True)
    return Growth(start, functools.partial(growth_rate, source, predict=goal.predict, in_spells=True))


def _holds_on_the_record(source: Source, system: System) -> bool:
    scales = _INPUT_MARGIN, 1, 1 / _INPUT_MARGIN
    return not any(diverges(source, system._replace(B=scale * system.B)) for scale in scales)


def _holds_on_new_signals(source: Source, system: System) -> bool:
    return not diverges_on_new_signals(source, system)


def bounds(source: Source, start: System, goal: Goal) -> list[Callable[[System], bool]]:
    """Tests that only a step that gains has to pass: the strictest that the goal asks for and the start meets.

    A self-scheduled free run stays bounded on about the recorded input, or if the goal asks, on new signals.
    """
    wanted = [_holds_on_new_signals] * goal.bounded + [_holds_on_the_record] * (goal.bounded or not goal.predict)
    tests = (functools.partial(test, source) for test in wanted if start.functions)
    return list(itertools.islice((allows for allows in tests if allows(start)), 1))
