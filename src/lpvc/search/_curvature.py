"""What polynomials of p, or a scheduled output, would gain over a fit that was asked to be affine."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from lpvc.base._checks import Array
from lpvc.diagnostics._findings import Curvature, Finding, SpareStates
from lpvc.diagnostics._scores import bfr_of_ratio
from lpvc.fitting._scaling import Scaling
from lpvc.model._model import Model
from lpvc.search._candidate import Candidate, Start
from lpvc.search._candidate_set import CandidateSet, Move
from lpvc.search._form import linear_terms
from lpvc.search._form_moves import FormMoves
from lpvc.search._halving import is_large
from lpvc.search._moves import Search
from lpvc.search._rule import LEAST_STATE_GAIN

# A gain is clear if it takes away a tenth of an output's error, and as much as 2 points of BFR with no noise.
_CLEAR_FACTOR, _CLEAR_SIZE = 1.1, 0.02
# So is a mode that the plant does not have.
_CLEAR_STATES = 2
# A clear gain shows on so many samples.
_SAMPLES = 8192
# A linearisation foretells at least this share of a gain.
_FORETOLD = 0.25


def _gains(before: Candidate, after: Candidate) -> Array:
    """For each output, the fall in the free run's mean square if it is clear, and otherwise 0."""
    old, new = (np.minimum(fit.free_run_errors, 1) for fit in (before, after))
    return np.where((old > _CLEAR_FACTOR**2 * new) & (old - new > _CLEAR_SIZE**2), old - new, 0)


def _finding(first: Candidate, best: Candidate, scaling: Scaling) -> list[Finding]:
    degree = max(map(sum, best.form.terms or ()), default=1)
    if degree == 1 and best.form.scheduled_output <= first.form.scheduled_output:
        return []
    if (gains := _gains(first, best)).any():
        output = int(gains.argmax())
        before, after = (float(bfr_of_ratio(c.free_run_errors / scaling.variances)[output]) for c in (first, best))
        return [Curvature(degree, best.form.scheduled_output, scaling.labels.y_names[output], before, after)]
    saves_states = first.order - best.order >= _CLEAR_STATES and not _gains(best, first).any()
    return [SpareStates(first.order, best.order)] if saves_states else []


def curvature(fit: Candidate, plain: Search, p_range: Array) -> list[Finding]:
    """A search from the winner of a `plain` one, if the score test at its order or at the one below gives cause."""
    setting, old = plain.pool.setting, plain.pool.setting.scaling
    if fit.grows or fit.is_exact or not (fit.free_run_errors.max() > _CLEAR_SIZE**2 or fit.order > _CLEAR_STATES):
        return []
    scaling, records, p = old.spanning(p_range), fit.records.thinned(_SAMPLES), np.empty_like(fit.records.p)
    old.p.inverse().apply(records.p, p)
    scaling.p.apply(p, p)
    goal, records = setting.goal._replace(scaling=scaling, rough=False), records._replace(p=p)
    pool = CandidateSet(setting._replace(scaling=scaling, goal=goal, watch=None), lambda delays: records, None)
    form = fit.form._replace(terms=linear_terms(len(p_range)), zeros=fit.form.zeros._replace(signals=()))
    forms = FormMoves(pool, records, True, not form.scheduled_output)

    def entered(start: Start, x0: Array) -> Candidate | None:
        system = scaling.system(Model._of(old.in_users_units(start.system)))
        if copy := pool.probe(start._replace(system=system, form=form, x0=x0, bounded=False), 0):
            pool.add(copy)
        return copy

    if not (first := entered(fit.as_start(""), fit.known_states(records))):
        return []
    may_be_spare = not (plain.pool.order or is_large(fit)) and fit.order > _CLEAR_STATES
    lower = plain.pool.closest(fit.order - 1, fit.predict, fit.delays) if may_be_spare else None
    lower = lower and entered(lower.as_start(""), lower.known_states(records))
    has_spare = bool(lower and (gap := lower.misfit - first.misfit - LEAST_STATE_GAIN) < math.inf and (gap < 0 or forms.gain(lower) > _FORETOLD * gap))
    if not (has_spare or forms.gain(first) > _FORETOLD * math.log(_CLEAR_FACTOR)):
        return []

    def moves(best: Candidate) -> Iterator[Move]:
        if best.order == first.order or not _finding(first, best, scaling):
            yield from forms(best)
            yield from forms.with_fewer_states(best) if has_spare and not _finding(first, best, scaling) else ()

    pool.climb(lambda: pool.ranking(pool.candidates).winner, moves, plain.pool.work)
    return _finding(first, pool.ranking(pool.candidates).winner, scaling)
