"""What a user is told of the candidates."""

from __future__ import annotations

import contextlib
import functools
import math
from typing import Any

import numpy as np

from lpvc._kernels import misfit
from lpvc.base._checks import Array
from lpvc.estimation._spec import Spec
from lpvc.estimation.passes._normal_equations import states_at
from lpvc.estimation.passes._source import Source
from lpvc.estimation.passes._trajectory import trajectory
from lpvc.model._state_space import System
from lpvc.results import _fit
from lpvc.scheduling._learned import arguments_of
from lpvc.search._candidate import Candidate
from lpvc.search._candidate_set import CandidateSet
from lpvc.search._halving import is_large
from lpvc.search._rule import UNSAFE_RUN
from lpvc.signals._records import Records

# From the minimum on all samples, that on three quarters of them is a few steps away. It is needed only roughly.
_REFIT_STEPS, _LARGE_REFIT_STEPS = 4, 1


def _first_parts(records: Records) -> Records:
    """Without their last quarters."""
    return records.heads(records.lengths - records.lengths // 4)


def _without_last_quarters(fit: Candidate) -> System | None:
    """Under white errors the minimum moves so little that one step from the fit's own equations may do."""
    records = fit.records
    last = np.column_stack([fit.source.kept(_first_parts).bounds[:, 1], records.bounds[:, 1]])
    if not (fit.is_nearly_white and len(last := last[last[:, 1] > last[:, 0]])):
        return None
    states = states_at(fit.source, fit.point.x0, fit.system, fit.predict, last[:, 0])
    return fit.run.without(Source(records._replace(bounds=last)), states)


def _error_in_last_quarters(fit: Candidate, system: System, x0: Array) -> float:
    records, first = fit.records, fit.source.kept(_first_parts).lengths
    held_out = np.repeat(np.tile([False, True], len(first)), np.column_stack([first, records.lengths - first]).ravel())
    seen = ~np.isnan(records.joined(records.y)[held_out])
    errors = np.where(seen, trajectory(records, x0, system, fit.predict)[held_out], 0)
    errors /= np.sqrt(np.maximum(seen.sum(axis=0), 1))
    return math.exp(misfit(errors.T @ errors * (fit.point.covariance != 0)) / system.ny)


def held_out_errors(fits: list[Candidate], pool: CandidateSet) -> list[float]:
    """Those on the last quarter of each record, after a refit without it. They are NaN if the time is up."""
    errors, refits = dict.fromkeys(fits, math.nan), {}
    for fit in fits:
        with contextlib.suppress(np.linalg.LinAlgError):
            if not pool.is_late() and (system := _without_last_quarters(fit)):
                errors[fit] = _error_in_last_quarters(fit, system, fit.point.x0)
        if not (errors[fit] < 2 * fit.error or pool.is_late()):
            refits[pool.prepared(fit.as_start(""), fit.source.kept(_first_parts), rough=True)] = fit
    for large, steps in ((False, _REFIT_STEPS), (True, _LARGE_REFIT_STEPS)):
        for refit in pool.advanced((refit for refit, fit in refits.items() if is_large(fit) == large), steps):
            with contextlib.suppress(np.linalg.LinAlgError):
                errors[refits[refit]] = _error_in_last_quarters(refits[refit], refit.system, refit.point.x0)
    return list(errors.values())


def _scheduling(spec: Spec) -> str:
    scheduling, zeros = spec.scheduling, spec.zeros
    if scheduling.has_weights:
        arguments = arguments_of(scheduling, "x", "u", [f"p{k + 1}" for k in range(scheduling.channels)])
        kind = f"learned, {scheduling.count} from {', '.join(arguments)}"
    elif spec.terms:
        kind = f"degree {spec.degree}, {scheduling.count} terms"
    else:
        kind = "affine" if scheduling.count else "none"
    idle = [f"u{j + 1}" for j in zeros.inputs] + [f"p{k + 1}" for k in zeros.signals]
    traits = {
        "scheduled output": spec.scheduled_output and spec.terms is not None,
        f"without {', '.join(idle)}": bool(idle),
        "modal": spec.modal,
        "kept stable": spec.bounded and not scheduling.has_weights,
        "contracting": bool(spec.rate),
    }
    return ", ".join([kind, *(trait for trait, has_it in traits.items() if has_it)])


def listed_candidates(pool: CandidateSet, winner: Candidate) -> tuple[_fit.Candidate, ...]:
    """The best fit of each structure."""
    eligible = pool.eligible()
    ranking, whole = pool.ranking(eligible), pool.ranking(pool.candidates)
    best: dict[tuple[Any, ...], Candidate] = {}
    for fit in (winner, *whole.by_score):
        best.setdefault(fit.shape, fit)

    @functools.cache
    def was_doubtful() -> bool:
        return ranking.select(ranking.winner) is not ranking.winner

    def reason(fit: Candidate) -> str:
        if fit not in eligible:
            return f"the call asked for another {'focus' if pool.order in (None, fit.order) else 'order'}"
        if ranking.score(fit) >= ranking.score(winner):
            return "its score is worse"
        return ranking.veto(fit) or (UNSAFE_RUN if was_doubtful() else "another fit did better on the whole records")

    listed = sorted(best.values(), key=lambda fit: (fit.order + sum(fit.delays), fit.delays, not fit.predict))
    errors = held_out_errors(listed, pool)
    return tuple(
        _fit.Candidate(
            fit.order + sum(fit.delays),
            fit.start.origin,
            math.exp(fit.point.misfit / fit.system.ny),
            error,
            not (fit.diverges if fit.scheduling.reads_output else fit.grows),
            fit is winner,
            fit.spec.focus,
            fit.delays,
            _scheduling(fit.spec),
            fit.parameters,
            math.inf if fit.predict and fit.grows else float(np.exp(np.log(fit.free_run_errors).mean() / 2)),
            (ranking if fit in eligible else whole).score(fit),
            "" if fit is winner else reason(fit),
        )
        for fit, error in zip(listed, errors, strict=True)
    )
