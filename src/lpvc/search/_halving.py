"""Successive halving: all starts get a few steps, and after each round only the better half goes on."""

from __future__ import annotations

import math
from collections.abc import Callable

from lpvc.search._candidate import Candidate, side_by_side

# The steps in all after each round. A good start has converged after some fifteen, and a map after sixty.
_ROUNDS, _MAP_ROUNDS = (2, 5, 10, 20, 40), (10, 20, 40, 80)
# Where a step takes a good part of a second, starts are halved as they are, at the risk of a slightly worse minimum.
_LARGE_ROUNDS, _LARGE_MAP_ROUNDS = (0, 0, 3, 6, 15), (8, 30)
_LARGE_PARAMETERS, _LARGE_WORK = 500, 2e9


def is_large(candidate: Candidate) -> bool:
    return candidate.spec.modal or candidate.parameters > _LARGE_PARAMETERS or candidate.step_work > _LARGE_WORK


def rounds_for(candidate: Candidate) -> tuple[int, ...]:
    if candidate.scheduling.has_weights:
        return _LARGE_MAP_ROUNDS if is_large(candidate) else _MAP_ROUNDS
    return _LARGE_ROUNDS if is_large(candidate) else _ROUNDS


def _better_half(best_first: list[Candidate]) -> list[Candidate]:
    """A barrier slows the first steps, and so does a new state beside a fit. Each kind is compared among itself."""

    def kind(candidate: Candidate) -> bool:
        return bool(candidate.spec.rate) if candidate.scheduling.has_weights else candidate.start.is_near

    classes = ([c for c in best_first if kind(c) == which] for which in (True, False))
    return [candidate for some in classes for candidate in some[: math.ceil(len(some) / 2)]]


def halve(
    rivals: list[Candidate],
    ranked: Callable[[list[Candidate]], list[Candidate]],
    misfit_to_beat: Callable[[Candidate], float],
    tick: Callable[[], None],
    is_late: Callable[[], bool],
) -> list[Candidate]:
    """Those that are left at the end, the best first. A fit stops once it cannot reach the misfit to beat."""
    dearest, best, to_beat = max(rivals, key=lambda candidate: candidate.step_work), rivals[0], math.inf

    for number, steps in enumerate(rounds_for(dearest)):
        rivals = _better_half(rivals) if number else rivals
        limits = [min(misfit_to_beat(fit), math.inf if fit is best else to_beat) for fit in rivals]
        side_by_side(rivals, steps, tick, is_late, limits)
        best = (rivals := ranked(rivals))[0]
        to_beat = math.inf if best.scheduling.has_weights else best.run.misfit
        if all(fit.run.iterations < steps for fit in rivals):
            break
    return rivals
