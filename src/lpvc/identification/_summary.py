"""What a user is told of the candidates."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from lpvc._kernels._step import misfit
from lpvc.base._checks import Array
from lpvc.fitting import _fit
from lpvc.model._system import System
from lpvc.refinement._gradient import pieces_of, states_at
from lpvc.refinement._source import Source
from lpvc.refinement._trajectory import trajectory
from lpvc.search._candidate import Candidate
from lpvc.search._candidate_set import CandidateSet
from lpvc.search._halving import is_large
from lpvc.search._rule import UNSAFE_RUN
from lpvc.signals._records import Records

# From the minimum on all samples, that on three quarters of them is a few steps away.
_REFIT_STEPS, _LARGE_REFIT_STEPS = 4, 1


def _refits(fit: Candidate, first: Records, pool: CandidateSet) -> Iterator[tuple[System, Array]]:
    """To these first parts of the records. Under white errors the minimum moves so little that one step may do."""
    records, point = fit.records, fit.point
    if fit.is_nearly_white:
        last = np.column_stack([first.bounds[:, 1], records.bounds[:, 1]])
        last = last[last[:, 1] > last[:, 0]]
        times = np.union1d(pieces_of(fit.source)[:, 0], last[:, 0])
        states = states_at(fit.source, point.x0, fit.system, fit.predict, times)[np.isin(times, last[:, 0])]
        if len(last) and (system := fit.run.without(Source(records._replace(bounds=last)), states)):
            yield system, point.x0
    if refit := pool.probe(fit.as_start(""), _LARGE_REFIT_STEPS if is_large(fit) else _REFIT_STEPS, first):
        yield refit.system, refit.point.x0


def held_out_error(fit: Candidate, pool: CandidateSet) -> float:
    """That on the last quarter of each record, after a refit without it. It is NaN if the time is up."""
    records, quarters, error = fit.records, fit.records.lengths // 4, math.nan
    counts = np.column_stack([records.lengths - quarters, quarters]).ravel()
    held_out = np.repeat(np.tile([False, True], len(quarters)), counts)
    seen = ~np.isnan(records.joined(records.y)[held_out])
    with contextlib.suppress(np.linalg.LinAlgError):
        for system, x0 in () if pool.is_late() else _refits(fit, records.heads(records.lengths - quarters), pool):
            errors = trajectory(records, x0, system, fit.predict)[held_out]
            errors = np.where(seen, errors, 0) / np.sqrt(np.maximum(seen.sum(axis=0), 1))
            if (error := math.exp(misfit(errors.T @ errors * (fit.point.covariance != 0)) / system.ny)) < 2 * fit.error:
                break
    return error


def _scheduling(fit: Candidate) -> str:
    system, signals, (terms, scheduled_output, zeros, modal) = fit.system, fit.system.letters - 1, fit.form
    if not system.network:
        kind = "none" if not signals else "affine" if terms is None else f"degree {fit.form.degree}, {signals} terms"
        idle = [f"u{j + 1}" for j in zeros.inputs] + [f"p{k + 1}" for k in zeros.signals]
        kind += ", scheduled output" * (scheduled_output and terms is not None) + f", without {', '.join(idle)}" * bool(
            idle
        )
        return kind + ", modal" * modal + ", kept stable" * fit.start.bounded
    states, inputs, external = system.map_arguments
    arguments = ["x"] * states + ["u"] * inputs + [f"p{k + 1}" for k in external]
    return (
        f"learned, {signals} from {', '.join(arguments)}" + ", modal" * modal + ", contracting" * bool(fit.start.rate)
    )


def listed_candidates(pool: CandidateSet, winner: Candidate) -> tuple[_fit.Candidate, ...]:
    """The best fit of each structure."""
    eligible = pool.eligible()
    ranking, whole = pool.ranking(eligible), pool.ranking(pool.candidates)
    best: dict[tuple[Any, ...], Candidate] = {}
    for fit in (winner, *whole.by_score):
        best.setdefault(fit.shape, fit)

    def reason(fit: Candidate) -> str:
        if fit not in eligible:
            return f"the call asked for another {'focus' if pool.order in (None, fit.order) else 'order'}"
        if ranking.score(fit) >= ranking.score(winner):
            return "its score is worse"
        was_doubtful = ranking.surest(ranking.winner) is not ranking.winner
        return ranking.veto(fit) or (UNSAFE_RUN if was_doubtful else "another fit did better on the whole records")

    listed = sorted(best.values(), key=lambda fit: (fit.order + sum(fit.delays), fit.delays, not fit.predict))
    errors = pool.each(lambda fit: held_out_error(fit, pool), listed)
    return tuple(
        _fit.Candidate(
            fit.order + sum(fit.delays),
            fit.start.origin,
            math.exp(fit.point.misfit / fit.system.ny),
            error,
            not (fit.diverges if fit.system.functions else fit.grows),
            fit is winner,
            "prediction" if fit.predict else "simulation",
            fit.delays,
            _scheduling(fit),
            fit.parameters,
            math.inf if fit.predict and fit.grows else float(np.exp(np.log(fit.free_run_errors).mean() / 2)),
            (ranking if fit in eligible else whole).score(fit),
            "" if fit is winner else reason(fit),
        )
        for fit, error in zip(listed, errors, strict=True)
    )
