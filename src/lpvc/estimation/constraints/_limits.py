"""Where the optimiser may not step: past a limit of growth, or to a system that one of its `bounds` does not allow."""

from __future__ import annotations

import functools
import itertools
from collections.abc import Callable

import numpy as np

from lpvc._kernels import Growth
from lpvc.estimation._problem import Problem
from lpvc.estimation.constraints._divergence import diverges, diverges_on_new_signals, growth_rate
from lpvc.estimation.passes._growth import growth_test
from lpvc.estimation.passes._source import Source
from lpvc.model._state_space import System

# A record with fewer of a pole's time constants than this cannot tell it from an integrator.
TIME_CONSTANTS = 5
# A fit must not hang on its input to the last few per cent.
_INPUT_MARGIN = 1.03


def may_integrate(system: System, longest: int) -> bool:
    """Whether a pole at the mean scheduling is too slow for a record of this length to tell from 1."""
    return bool(np.abs(np.linalg.eigvals(system.A[0])).max(initial=0) > 1 - TIME_CONSTANTS / longest)


def limited_growth(problem: Problem, start: System, is_brief: bool) -> Growth | None:
    """It may be no faster than at the start, or than a factor of e over a record, so that integrators pass.

    `is_brief` says that the run stops short of a full minimum.
    """
    source, scheduling = problem.source, start.scheduling
    # To follow the growth of a nonlinear free run costs as much as the step, and its errors keep it bounded. But an
    # integrator would turn into a slowly growing mode, which the fitted initial state cancels.
    is_costly = scheduling.reads_output or (
        scheduling.has_weights and is_brief and not may_integrate(start, source.longest)
    )
    if not problem.predict and (is_costly or any(penalty.proves_stability for penalty in problem.penalties)):
        return None
    if source.is_local and (scheduling.reads_state or not scheduling.has_weights):
        return growth_test(source, start, problem.predict, True)
    return Growth(start, functools.partial(growth_rate, source, predict=problem.predict, in_spells=True))


def _holds_on_the_record(source: Source, system: System) -> bool:
    scales = _INPUT_MARGIN, 1, 1 / _INPUT_MARGIN
    return not any(diverges(source, system._replace(B=scale * system.B)) for scale in scales)


def _holds_on_new_signals(source: Source, system: System) -> bool:
    return not diverges_on_new_signals(source, system)


def bounds(problem: Problem, start: System) -> list[Callable[[System], bool]]:
    """For a self-scheduled system, tests that only a step that gains has to pass: the strictest that the start meets.

    Its free run stays bounded on about the recorded input, or if the spec asks, on new signals.
    """
    wanted = [] if problem.predict else [_holds_on_the_record]
    if problem.spec.bounded:
        wanted = [_holds_on_new_signals, _holds_on_the_record]
    tests = (functools.partial(test, problem.source) for test in wanted)
    return list(itertools.islice((allows for allows in tests if allows(start)), 1))
