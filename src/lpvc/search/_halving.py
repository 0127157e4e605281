"""Successive halving: all starts get a few steps, and after each round only the better half goes on."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from lpvc.base._threads import Poll, map_in_order
from lpvc.search._candidate import Candidate

# The steps in all after each round. A good start has converged after some fifteen, and a map after sixty.
_ROUNDS, _MAP_ROUNDS = (5, 10, 20, 40), (10, 20, 40, 80)
# Where a step takes a good part of a second, starts are halved as they are, at the risk of a slightly worse minimum.
_LARGE_ROUNDS, _LARGE_MAP_ROUNDS = (0, 0, 3, 6, 15), (8, 30)
_LARGE_PARAMETERS, _LARGE_WORK = 500, 2e9
# Multiply-adds in a step, from which the kernels outlast the Python around them, so that threads gain.
_THREAD_WORK = 2e7
# The gains of a start that is on its way to a minimum fall from step to step. So it will not gain several times what
# its last few steps did.
_LAST_STEPS, MOST_TO_COME = 3, 3.0


def is_large(candidate: Candidate) -> bool:
    return candidate.parameters > _LARGE_PARAMETERS or candidate.step_work > _LARGE_WORK


def rounds_for(candidate: Candidate) -> tuple[int, ...]:
    if candidate.system.network:
        return _LARGE_MAP_ROUNDS if is_large(candidate) else _MAP_ROUNDS
    return _LARGE_ROUNDS if is_large(candidate) else _ROUNDS


def _is_hopeless(candidate: Candidate, bar: float) -> bool:
    misfits = candidate.run.misfits[-1 - _LAST_STEPS :]
    # A fit that is being pushed into the stable range only gets worse, so its first step tells.
    has_shown = len(misfits) > (1 if candidate.start.bounded and candidate.start.is_near else _LAST_STEPS)
    return has_shown and misfits[-1] - MOST_TO_COME * max(misfits[0] - misfits[-1], 0) > bar


def _better_half(best_first: list[Candidate], least: int) -> list[Candidate]:
    """A barrier slows the first steps, so the fits with one are compared among themselves."""
    classes = ([c for c in best_first if bool(c.start.rate) == has_barrier] for has_barrier in (True, False))
    return [candidate for some in classes for candidate in some[: max(math.ceil(len(some) / 2), least)]]


def halve(
    field: list[Candidate],
    ranked: Callable[[list[Candidate]], list[Candidate]],
    bar: Callable[[Candidate], float],
    threads: int,
    tick: Callable[[], None],
    is_late: Callable[[], bool],
) -> list[Candidate]:
    """Those that are left at the end, the best first. A fit stops once it cannot get its misfit below its `bar`."""
    dearest, solved = max(field, key=lambda candidate: candidate.step_work), math.inf

    def advance(job: tuple[Candidate, int, float], poll: Poll) -> None:
        candidate, steps, limit = job
        before, candidate.source.poll = candidate.source.poll, poll
        with np.errstate(all="ignore"):
            candidate.advanced(steps, tick, lambda: is_late() or _is_hopeless(candidate, limit))
        candidate.source.poll = before

    for number, steps in enumerate(rounds := rounds_for(dearest)):
        # A start may linger on a plateau, so the runner-up stays until the last round, unless there is a bar to meet.
        is_alone = steps == rounds[-1] or dearest.system.network or math.isfinite(bar(dearest))
        field = _better_half(field, 1 if is_alone else 2) if number else field
        jobs = [(candidate, steps, min(bar(candidate), solved)) for candidate in field]
        list(map_in_order(advance, jobs, threads if dearest.step_work > _THREAD_WORK else 1))
        best = (field := ranked(field))[0]
        if len(field) > 1 and best.run.converged and not best.system.network and best.passes_tests:
            solved = best.point.misfit
    return field
