"""Successive halving: all starts get a few steps, and after each round only the better half goes on."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from typing import TypeVar

import numpy as np

from lpvc.base._threads import Poll, map_in_order
from lpvc.search._candidate import Candidate

# The steps in all after each round. A good start has converged after some fifteen, and a map after sixty.
_ROUNDS, _MAP_ROUNDS = (2, 5, 10, 20, 40), (10, 20, 40, 80)
# Where a step takes a good part of a second, starts are halved as they are, at the risk of a slightly worse minimum.
_LARGE_ROUNDS, _LARGE_MAP_ROUNDS = (0, 0, 3, 6, 15), (8, 30)
_LARGE_PARAMETERS, _LARGE_WORK = 500, 2e9
# Multiply-adds in a step, from which the kernels outlast the Python around them, so that threads gain.
_THREAD_WORK = 2e7
# The gains of a start that is on its way to a minimum fall from step to step. So it will not gain several times what
# its last few steps did.
_LAST_STEPS, MOST_TO_COME = 3, 3.0


Result = TypeVar("Result")


def is_large(candidate: Candidate) -> bool:
    return candidate.form.modal or candidate.parameters > _LARGE_PARAMETERS or candidate.step_work > _LARGE_WORK


def rounds_for(candidate: Candidate) -> tuple[int, ...]:
    if candidate.system.network:
        return _LARGE_MAP_ROUNDS if is_large(candidate) else _MAP_ROUNDS
    return _LARGE_ROUNDS if is_large(candidate) else _ROUNDS


def _is_hopeless(candidate: Candidate, bar: float) -> bool:
    misfits = candidate.run.misfits[-1 - _LAST_STEPS :]
    # A fit that is being pushed into the stable range only gets worse, so its first step tells.
    has_shown = len(misfits) > (1 if candidate.start.bounded and candidate.start.is_near else _LAST_STEPS)
    return has_shown and misfits[-1] - MOST_TO_COME * max(misfits[0] - misfits[-1], 0) > bar


def _better_half(best_first: list[Candidate]) -> list[Candidate]:
    """A barrier slows the first steps, and so does a new state beside a fit. Each kind is compared among itself."""

    def kind(candidate: Candidate) -> bool:
        return bool(candidate.start.rate) if candidate.system.network else candidate.start.is_near

    classes = ([c for c in best_first if kind(c) == which] for which in (True, False))
    return [candidate for some in classes for candidate in some[: math.ceil(len(some) / 2)]]


def side_by_side(function: Callable[[Candidate], Result], fits: list[Candidate], threads: int) -> list[Result]:
    def call(fit: Candidate, poll: Poll) -> Result:
        before, fit.source.poll = fit.source.poll, poll
        try:
            with np.errstate(all="ignore"):
                return function(fit)
        finally:
            fit.source.poll = before

    return list(map_in_order(call, fits, threads if max(fit.step_work for fit in fits) > _THREAD_WORK else 1))


def halve(
    field: list[Candidate],
    ranked: Callable[[list[Candidate]], list[Candidate]],
    bar: Callable[[Candidate], float],
    threads: int,
    tick: Callable[[], None],
    is_late: Callable[[], bool],
) -> list[Candidate]:
    """Those that are left at the end, the best first. A fit stops once it cannot get its misfit below its `bar`."""
    dearest, best, to_beat = max(field, key=lambda candidate: candidate.step_work), field[0], math.inf

    def advance(steps: int, candidate: Candidate) -> None:
        limit = limits[candidate]
        candidate.advanced(steps, tick, lambda: is_late() or _is_hopeless(candidate, limit))

    for number, steps in enumerate(rounds_for(dearest)):
        field = _better_half(field) if number else field
        limits = {c: min(bar(c), math.inf if c is best else to_beat) for c in field}
        side_by_side(functools.partial(advance, steps), field, threads)
        best = (field := ranked(field))[0]
        to_beat = math.inf if best.system.network else best.point.misfit
    return field
