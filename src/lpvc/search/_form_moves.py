"""The moves to other polynomials of p, and to a scheduled output.

One Gauss-Newton model at the leader, with further terms that are still zero, foretells the score of each neighbouring
form. That is the score test for a term that comes, and Wald's test for one that goes. Only the best form is fitted.
"""

from __future__ import annotations

import contextlib
import functools
import math
from collections.abc import Iterator, Sequence

import numpy as np

from lpvc.estimation._evaluator import Evaluator, Quadratic
from lpvc.estimation._spec import Spec
from lpvc.estimation.constraints._divergence import without_gain
from lpvc.estimation.constraints._frozen_poles import operating_points
from lpvc.estimation.structures._black_box import free_parameters
from lpvc.estimation.structures._entries import Kind
from lpvc.scheduling._polynomials import with_lower_terms
from lpvc.scheduling._scheduling import Term
from lpvc.search._candidate import Candidate, Start
from lpvc.search._form import Levels, form_parts, has_room
from lpvc.search._pool import Move, Pool
from lpvc.search._stand_ins import without_stand_in
from lpvc.search._tuning import TUNING
from lpvc.signals._records import Records


def p_follows_y(records: Records) -> bool:
    """Whether a channel of p is computed from the y of its own sample. A scheduled output would just read that back."""
    y, _, p, _ = records.thinned(TUNING.sample).compacted()
    for column in y.T:
        seen, own = column[~np.isnan(column)], p[~np.isnan(column)]
        by_y, by_time = (np.abs(np.diff(rows, axis=0)).sum(axis=0) for rows in (own[seen.argsort(kind="stable")], own))
        if (by_y < TUNING.follows * by_time).any():
            return True
    return False


class _Prospects:
    """The scores that forms within a `wide` one would have, less a constant."""

    def __init__(self, fit: Candidate, wide: Spec, pool: Pool) -> None:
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
        left = max(1 + 2 * change / self._fit.source.measured.sum(), TUNING.far_better**-2)
        return self._fit.system.ny * math.log(left) / 2, determined

    def score(self, form: Spec, is_bold: bool = False) -> float:
        """If it `is_bold`, correlated errors are taken for a misfit that a better model would not have."""
        misfit, parameters = self._foretold(form)
        return misfit + self._scales[is_bold].of_more(parameters, len(form.terms or ()) + form_parts(form))


def _raised(term: Term, channel: int) -> Term:
    return (*term[:channel], term[channel] + 1, *term[channel + 1 :])


class FormMoves:
    """It chooses the terms unless a degree was asked for, and whether the output is scheduled unless that was."""

    def __init__(self, pool: Pool, records: Records) -> None:
        self._pool, self._records, self._finds_terms = pool, records, pool.setting.request.degree == "auto"
        self._finds_output = not (pool.setting.request.scheduled_output or p_follows_y(records))
        self._levels, self._paths = Levels(records), functools.cache(self._both_paths)
        self._next, self._has_room = functools.cache(self._next_terms), functools.cache(lambda s: has_room(s, records))

    def _next_terms(self, terms: Sequence[Term]) -> list[Term]:
        """Each that is one degree higher. A channel's own go two degrees up, as an odd function has no even terms."""
        channels = self._records.sizes[2]
        higher = {_raised(term, k) for term in (*terms, (0,) * channels) for k in range(channels)}
        higher |= {_raised(term, k) for term in higher for k in range(channels) if term[k] == sum(term)}
        higher = {term for term in higher - set(terms) if sum(term) <= TUNING.highest_degree}
        new = [term for term in with_lower_terms(list(higher)) if term in higher]
        return self._levels.determined(terms, new) if self._finds_terms and new else []

    def _larger(self, form: Spec, terms: Sequence[Term]) -> list[Spec]:
        forms = [form.with_terms([*(form.terms or ()), term]) for term in terms if term not in (form.terms or ())]
        if self._finds_output and not form.scheduled_output:
            forms += [other._replace(scheduled_output=True) for other in (form, *forms) if other.terms]
        return [other for other in forms if self._has_room(other)]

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
        more, size = [] if fit.is_negligible else self._next(terms), max(len(terms), TUNING.least_new_terms)
        if len(more) <= size:
            return more

        def changes(first: int) -> list[float]:
            score = self._prospects(fit, batch := more[first : first + size]).score
            return [score(fit.spec.with_terms([*terms, term])) - score(fit.spec) for term in batch]

        foretold = np.concatenate(self._pool.each(changes, range(0, len(more), size)))
        return [more[k] for k in foretold.argsort(kind="stable")[:size]]

    def _path(self, fit: Candidate, more: list[Term], prospects: _Prospects, is_bold: bool) -> list[Spec]:
        """The steps of a greedy search on the foretold scores."""
        path, score = [fit.spec], functools.partial(prospects.score, is_bold=is_bold)
        while True:
            best = min([path[-1], *self._larger(path[-1], more), *self._smaller(path[-1])], key=score)
            if best == path[-1]:
                return path[1:]
            path.append(best)

    def _both_paths(self, fit: Candidate) -> list[list[Spec]]:
        """The bold one, and the rule's own. A large model that leaves little is not worth the further terms' cost."""
        work = fit.covariance_work * (1 + TUNING.least_new_terms / fit.system.nmu) ** 2
        if (fit.is_large and fit.nearly_passes) or self._pool.is_late(work):
            return [[], []]
        with contextlib.suppress(np.linalg.LinAlgError):
            prospects = self._prospects(fit, more := self._likeliest_terms(fit))
            return [self._path(fit, more, prospects, is_bold) for is_bold in (True, False)]
        return [[], []]

    def without_stand_in(self, fit: Candidate) -> Start | None:
        """With the next terms in place of a mode. The further moves drop those that are needless."""
        may_schedule_output = self._finds_output or fit.spec.scheduled_output
        if not (fit.spec.terms and fit.order > 1 and fit.system.nu and may_schedule_output):
            return None
        wider = fit.spec.with_terms([*fit.spec.terms, *self._next(fit.spec.terms)])._replace(scheduled_output=True)
        with contextlib.suppress(np.linalg.LinAlgError):
            system = without_stand_in(fit.system, operating_points(fit.source, fit.system).p, wider)
            if system and self._has_room(wider._replace(order=system.nx)):
                changes = {"spec": wider, "system": system, "x0": None, "bounded": False, "is_near": False}
                return fit.as_start(f"order {fit.order} less a mode that stands in", **changes)
        return None

    def __call__(self, leader: Candidate, is_close: bool = True) -> Iterator[Move]:
        """A poor fit has few independent errors, against which no term pays. So a clear gain is followed regardless.

        That is all for a leader that is not close to winning.
        """

        def move(fit: Candidate, form: Spec) -> Move:
            start = fit.as_start(f"from {fit.spec.terms}, {fit.spec.scheduled_output}", spec=form, bounded=False)
            # A gain that made up for the missing terms can hold the fit at a false minimum once it has them.
            is_dropped = fit.predict and fit.needs_little_gain
            return [start._replace(system=without_gain(fit.system), is_near=False) if is_dropped else start]

        fit = leader
        while bold := self._paths(fit)[0]:
            yield move(fit, bold[-1])
            if not (closer := self._pool.closest(bold[-1])) or closer.error * TUNING.clear_gain > fit.error:
                break
            fit = closer
        bold, cautious = self._paths(leader) if is_close else ([], [])
        yield from (move(leader, form) for form in (*cautious[-1:], *cautious[:1], *bold[:1]))
