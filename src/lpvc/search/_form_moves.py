"""The moves to other polynomials of p, and to a scheduled output.

One Gauss-Newton model at the leader, with further terms that are still zero, foretells the score of each neighbouring
form. That is the score test for a term that comes, and Wald's test for one that goes. Only the best form is fitted.
"""

from __future__ import annotations

import contextlib
import functools
import itertools
import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from lpvc._kernels import MOST_TO_COME
from lpvc.base._checks import MAX_PARAMETERS
from lpvc.estimation._evaluator import Evaluator, Quadratic
from lpvc.estimation._spec import Spec
from lpvc.estimation.preparation._statistics import parameter_count, samples_needed
from lpvc.estimation.structures._black_box import free_parameters
from lpvc.estimation.structures._entries import Kind
from lpvc.scheduling._polynomials import with_lower_terms
from lpvc.scheduling._scheduling import Term
from lpvc.search._candidate import Candidate, Start
from lpvc.search._candidate_set import CandidateSet, Move
from lpvc.search._form import Levels, form_parts
from lpvc.search._rates import SLOW, time_scale
from lpvc.search._rule import ALIKE, LEAST_STATE_GAIN
from lpvc.search._starts import reduced
from lpvc.signals._records import Records

# It follows 1/p over a range of ten to one within a thousandth.
HIGHEST_DEGREE = 12
# A Gauss-Newton model takes as many new terms as there are old ones, or so many. Its cost then grows with their
# number, and not with its square.
_LEAST_BATCH = 6
# A linearisation does not foretell the error's fall by more than this factor.
_MOST_GAIN = 10.0
# On the error. Chance gives no such factor, however few the independent samples seem.
_CLEAR_GAIN = 1.1
# From a predictor, a fit to the free run is this near.
_FREE_STEPS = 6
# In the order of an output, a function of it varies by less than this share of what it does from sample to sample.
_FOLLOWS, _FOLLOWING_SAMPLES = 0.25, 8192


def p_follows_y(records: Records) -> bool:
    """Whether a channel of p is computed from the y of its own sample. A scheduled output would just read that back."""
    y, _, p, _ = records.thinned(_FOLLOWING_SAMPLES).compacted()
    for column in y.T:
        seen, own = column[~np.isnan(column)], p[~np.isnan(column)]
        by_y, by_time = (np.abs(np.diff(rows, axis=0)).sum(axis=0) for rows in (own[seen.argsort(kind="stable")], own))
        if (by_y < _FOLLOWS * by_time).any():
            return True
    return False


class _Prospects:
    """The scores that forms within a `wide` one would have, less a constant."""

    def __init__(self, fit: Candidate, wide: Spec, pool: CandidateSet) -> None:
        self._wide, self._fit, point = wide, fit, fit.point._replace(system=wide.applied(fit.system))
        problem = fit.problem.with_spec(scheduling=wide.scheduling, scheduled_output=wide.scheduled_output)
        evaluator = Evaluator(problem._replace(priors=()), False)
        evaluator.set_first_priors(point)
        if not (equations := evaluator.equations(point)):
            raise np.linalg.LinAlgError("the sensitivities overflow")
        entries = problem.black_box.entries
        free = free_parameters(problem.spec, problem.scaling, entries)
        self._slices, self._is_readout = entries.slices[free], entries.kinds[free] >= Kind.C
        self._minimum = Quadratic(evaluator, point, equations).restricted_minima()
        scale = pool.scale(fit)
        self._scales = scale, scale._replace(samples=float(fit.source.measured.mean()))
        self._foretold = functools.cache(self._misfit_and_parameters)

    def _misfit_and_parameters(self, form: Spec) -> tuple[float, float]:
        assert form.terms is not None and self._wide.terms is not None
        kept = np.array([True, *(term in form.terms for term in self._wide.terms)])[self._slices]
        change, determined = self._minimum(kept & (form.scheduled_output | ~self._is_readout | (self._slices == 0)))
        left = max(1 + 2 * change / self._fit.source.measured.sum(), _MOST_GAIN**-2)
        return self._fit.system.ny * math.log(left) / 2, determined

    def score(self, form: Spec, is_bold: bool = False) -> float:
        """If it `is_bold`, correlated errors are taken for a misfit that a better model would not have."""
        misfit, parameters = self._foretold(form)
        return misfit + self._scales[is_bold].of_more(parameters, len(form.terms or ()) + form_parts(form))


def _form_of(spec: Spec) -> dict[str, Any]:
    return {name: getattr(spec, name) for name in ("scheduling", "scheduled_output", "zeros", "modal")}


def _raised(term: Term, channel: int) -> Term:
    return (*term[:channel], term[channel] + 1, *term[channel + 1 :])


def with_order(fit: Candidate, order: int) -> Start:
    """A lower one."""
    speed = time_scale(fit.records.filled())
    system = reduced(fit.system, order, fit.predict, speed if speed >= SLOW else 1)
    return fit.as_start(f"order {fit.order} reduced", system=system, x0=None, bounded=False)


class FormMoves:
    """The terms are chosen if `finds_terms`, and whether the output is scheduled if `finds_output`."""

    def __init__(self, pool: CandidateSet, records: Records, finds_terms: bool, finds_output: bool) -> None:
        self._pool, self._records, self._finds_terms = pool, records, finds_terms
        self._finds_output, self._levels = finds_output and not p_follows_y(records), Levels(records)
        self._known: dict[Candidate, tuple[list[Spec], list[Spec]]] = {}

    def _has_room(self, order: int, form: Spec) -> bool:
        sizes = *self._records.sizes[:2], form.scheduling.count
        fits = samples_needed(order, sizes, form.nmu_output) <= self._records.measured().mean()
        return bool(fits) and parameter_count(order, sizes, form.nmu_output) <= MAX_PARAMETERS

    def _next_terms(self, terms: Sequence[Term]) -> list[Term]:
        """Each that is one degree higher. A channel's own go two degrees up, as an odd function has no even terms."""
        channels = self._records.sizes[2]
        higher = {_raised(term, k) for term in (*terms, (0,) * channels) for k in range(channels)}
        higher |= {_raised(term, k) for term in higher for k in range(channels) if term[k] == sum(term)}
        new = [t for t in with_lower_terms(list(higher)) if t in higher and t not in terms and sum(t) <= HIGHEST_DEGREE]
        return self._levels.determined(terms, new) if self._finds_terms and new else []

    def _larger(self, form: Spec, order: int, terms: Sequence[Term]) -> list[Spec]:
        forms = [form.with_terms([*(form.terms or ()), term]) for term in terms if term not in (form.terms or ())]
        if self._finds_output and not form.scheduled_output:
            forms += [other._replace(scheduled_output=True) for other in (form, *forms) if other.terms]
        return [other for other in forms if self._has_room(order, other)]

    def _smaller(self, form: Spec) -> list[Spec]:
        """Without a term and its multiples."""
        terms = form.terms or ()
        forms = [form._replace(scheduled_output=False)] if self._finds_output and form.scheduled_output else []
        for term in terms if self._finds_terms else ():
            forms.append(form.with_terms(other for other in terms if not all(np.less_equal(term, other))))
        return forms

    def _prospects(self, fit: Candidate, more: Sequence[Term]) -> _Prospects:
        wide = fit.spec.with_terms([*(fit.spec.terms or ()), *more])
        return _Prospects(fit, wide._replace(scheduled_output=wide.scheduled_output or self._finds_output), self._pool)

    def _likeliest_terms(self, fit: Candidate) -> list[Term]:
        terms = fit.spec.terms or ()
        more, size = [] if fit.is_negligible else self._next_terms(terms), max(len(terms), _LEAST_BATCH)
        if len(more) <= size:
            return more
        gains: dict[Term, float] = {}
        for first in range(0, len(more), size):
            score = self._prospects(fit, batch := more[first : first + size]).score
            gains |= {term: score(fit.spec.with_terms([*terms, term])) - score(fit.spec) for term in batch}
        return sorted(more, key=gains.__getitem__)[:size]

    def _path(self, fit: Candidate, more: list[Term], prospects: _Prospects, is_bold: bool) -> list[Spec]:
        """The steps of a greedy search on the foretold scores."""
        path, score = [fit.spec], functools.partial(prospects.score, is_bold=is_bold)
        while True:
            best = min([path[-1], *self._larger(path[-1], fit.order, more), *self._smaller(path[-1])], key=score)
            if best == path[-1]:
                return path[1:]
            path.append(best)

    def _paths(self, fit: Candidate) -> tuple[list[Spec], list[Spec]]:
        """The bold one, and the rule's own."""
        if fit not in self._known:
            self._known[fit] = [], []
            with contextlib.suppress(np.linalg.LinAlgError):
                prospects = self._prospects(fit, more := self._likeliest_terms(fit))
                self._known[fit] = self._path(fit, more, prospects, True), self._path(fit, more, prospects, False)
        return self._known[fit]

    def _move(self, fit: Candidate, form: Spec) -> Move:
        return [fit.as_start(f"from {fit.spec.terms}, {fit.spec.scheduled_output}", **_form_of(form), bounded=False)]

    def with_fewer_states(self, best: Candidate) -> Iterator[Move]:
        """Each lower order with the terms that suit it, for as long as that comes close."""
        pool, above = self._pool, best

        def leader(order: int) -> Candidate | None:
            fits = pool.ranking(c for c in pool.candidates if c.predict == best.predict).by_score
            return next((c for c in fits if (c.order, c.delays) == (order, best.delays)), None)

        for order in range(best.order - 1, 0, -1):
            yield [with_order(above, order)]
            before = math.inf
            while (fit := leader(order)) and fit.misfit - best.misfit < MOST_TO_COME * (before - fit.misfit) > 0:
                before = fit.misfit
                # One that is still far off gets only the boldest move.
                for move in itertools.islice(self(fit), None if fit.error < ALIKE * best.error else 1):
                    yield move
                    if leader(order) is not fit:
                        break
            if not (fit and fit.error < ALIKE * best.error):
                return
            above = fit

    def __call__(self, leader: Candidate) -> Iterator[Move]:
        """A poor fit has few independent errors, against which no term pays. So a clear gain is followed regardless."""
        if self._pool.is_late():
            return
        fit, (bold, cautious) = leader, self._paths(leader)
        while bold:
            yield self._move(fit, bold[-1])
            closer = self._pool.closest(fit.order, fit.predict, fit.delays, bold[-1])
            if not closer or closer.error * _CLEAR_GAIN > fit.error:
                break
            fit, bold = closer, self._paths(closer)[0]
        for form in (*cautious[-1:], *cautious[:1], *self._paths(leader)[0][:1]):
            yield self._move(leader, form)
        if leader.predict and not leader.grows and leader.free_run_misfit > leader.misfit + LEAST_STATE_GAIN:
            yield self._by_free_run(leader)

    def _by_free_run(self, leader: Candidate) -> Move:
        """A predictor follows a mode that is slightly off by its gain, and so hides the term that would mend it."""
        pool, start = self._pool, leader.as_start("", predict=False)
        if not (free := pool.probe(start, _FREE_STEPS) if pool.is_new("by the free run", leader) else None):
            return []
        if (path := self._paths(free)[1]) and path[-1].degree > leader.spec.degree:
            free = pool.probe(free.as_start("", **_form_of(path[-1])), _FREE_STEPS) or free
        # Under coloured noise the free run stays worse than the predictions, and has shown nothing.
        has_shown = free.spec.form != leader.spec.form or free.misfit < leader.misfit + LEAST_STATE_GAIN
        return [free.as_start("by the free run", predict=True)] if has_shown else []
