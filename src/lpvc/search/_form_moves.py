"""The moves to other polynomials of p, to a scheduled output, and to fewer signals.

One Gauss-Newton model at the leader, with further terms that are still zero, foretells the score of each neighbouring
form. That is the score test for a term that comes, and Wald's test for one that goes. Only the best form is fitted.
"""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Iterator, Sequence

import numpy as np

from lpvc.base._checks import MAX_PARAMETERS
from lpvc.diagnostics._free_run import follows_inputs
from lpvc.fitting._dead_time import separate_inputs
from lpvc.fitting._scaling import Affine
from lpvc.fitting._statistics import parameter_count, samples_needed
from lpvc.model._polynomials import Term, with_lower_terms
from lpvc.refinement._criterion import Criterion, Quadratic
from lpvc.refinement._iterate import evaluate
from lpvc.refinement._source import Source
from lpvc.search._candidate import Candidate, Start
from lpvc.search._candidate_set import CandidateSet, Move
from lpvc.search._form import Form, Levels
from lpvc.search._halving import MOST_TO_COME
from lpvc.search._rates import SLOW, pace
from lpvc.search._rule import ALIKE
from lpvc.search._starts import reduced
from lpvc.signals._records import Records
from lpvc.structure._entries import Kind

# It follows 1/p over a range of ten to one within a thousandth.
HIGHEST_DEGREE = 12
# A Gauss-Newton model takes as many new terms as there are old ones, or so many. Its cost then grows with their
# number, and not with its square.
_LEAST_BATCH = 6
# A linearisation does not foretell the error's fall by more than this factor.
_MOST_GAIN = 10.0
# In the log of the error. Few independent samples can leave a larger effect to chance, but it is not called none.
_MOST_EFFECT = 0.05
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

    def __init__(self, fit: Candidate, wide: Form, pool: CandidateSet) -> None:
        system, self._wide, self._fit = wide.applied(fit.system), wide, fit
        goal = fit.goal._replace(output_letters=system.letters if wide.scheduled_output else 1, priors=())
        criterion, point = Criterion(fit.source, system, goal, False), fit.point._replace(system=system)
        criterion.set_first_priors(point)
        if not (equations := criterion.equations(point)).finite:
            raise np.linalg.LinAlgError("the sensitivities overflow")
        entries = criterion.structure.entries
        free = goal.free(entries, system)
        self._letters, self._is_readout = entries.letters[free], entries.kinds[free] >= Kind.C
        self._minimum = Quadratic(criterion, point, equations).restricted_minima()
        self._penalty = pool.ranking(c for c in pool.candidates if c.predict == fit.predict).scale(fit).of_more
        self._foretold = functools.cache(self._misfit_and_parameters)

    def _misfit_and_parameters(self, form: Form) -> tuple[float, float]:
        assert form.terms is not None and self._wide.terms is not None
        kept = np.array([True, *(term in form.terms for term in self._wide.terms)])[self._letters]
        change, determined = self._minimum(kept & (form.scheduled_output | ~self._is_readout | (self._letters == 0)))
        left = max(1 + 2 * change / self._fit.source.measured.sum(), _MOST_GAIN**-2)
        return self._fit.system.ny * math.log(left) / 2, determined

    def gain(self, form: Form) -> float:
        return self._foretold(self._fit.form)[0] - self._foretold(form)[0]

    def score(self, form: Form) -> float:
        misfit, parameters = self._foretold(form)
        return misfit + self._penalty(parameters, len(form.terms or ()) + form.parts)


def _raised(term: Term, channel: int, by: int = 1) -> Term:
    return (*term[:channel], term[channel] + by, *term[channel + 1 :])


class FormMoves:
    """The terms are chosen if `finds_terms`, and whether the output is scheduled if `finds_output`."""

    def __init__(self, pool: CandidateSet, records: Records, finds_terms: bool, finds_output: bool) -> None:
        self._pool, self._records, self._finds_terms = pool, records, finds_terms
        self._finds_output, self._levels = finds_output and not p_follows_y(records), Levels(records)

    def _has_room(self, order: int, form: Form) -> bool:
        terms = len(form.terms or ())
        sizes, letters = (*self._records.sizes[:2], terms), 1 + terms * form.scheduled_output
        fits = samples_needed(order, sizes, letters) <= self._records.measured().mean()
        return bool(fits) and parameter_count(order, sizes, letters) <= MAX_PARAMETERS

    def _next_terms(self, terms: Sequence[Term]) -> list[Term]:
        """Each that is one degree higher. A channel's own go two degrees up, as an odd function has no even terms."""
        channels = self._records.sizes[2]
        higher = {_raised(term, k) for term in (*terms, (0,) * channels) for k in range(channels)}
        higher |= {_raised(term, k) for term in higher for k in range(channels) if term[k] == sum(term)}
        new = [t for t in with_lower_terms(list(higher)) if t in higher and t not in terms and sum(t) <= HIGHEST_DEGREE]
        return self._levels.determined(terms, new) if self._finds_terms and new else []

    def _larger(self, form: Form, order: int, terms: Sequence[Term]) -> list[Form]:
        forms = [form.with_terms([*(form.terms or ()), term]) for term in terms if term not in (form.terms or ())]
        if self._finds_output and not form.scheduled_output:
            forms += [other._replace(scheduled_output=True) for other in (form, *forms) if other.terms]
        return [other for other in forms if self._has_room(order, other)]

    def _smaller(self, form: Form) -> list[Form]:
        """Without a term and its multiples."""
        terms, forms = form.terms or (), [form._replace(scheduled_output=False)] * (self._finds_output and form.scheduled_output)
        for term in terms if self._finds_terms else ():
            forms.append(form.with_terms(other for other in terms if not all(np.less_equal(term, other))))
        return forms

    def _prospects(self, fit: Candidate, more: Sequence[Term]) -> _Prospects:
        wide = fit.form.with_terms([*(fit.form.terms or ()), *more])
        return _Prospects(fit, wide._replace(scheduled_output=wide.scheduled_output or self._finds_output), self._pool)

    def _likeliest_terms(self, fit: Candidate) -> list[Term]:
        terms = fit.form.terms or ()
        more, size = [] if fit.is_negligible else self._next_terms(terms), max(len(terms), _LEAST_BATCH)
        if len(more) <= size:
            return more
        gains = {}
        for first in range(0, len(more), size):
            score = self._prospects(fit, batch := more[first : first + size]).score
            gains |= {term: score(fit.form.with_terms([*terms, term])) - score(fit.form) for term in batch}
        return sorted(more, key=gains.__getitem__)[:size]

    def _path(self, fit: Candidate, more: list[Term], prospects: _Prospects) -> list[Form]:
        """Where a stepwise search on the foretold scores ends, and its first step.

        A poor fit has few independent errors, against which no term seems to pay. So it gets its best one anyway.
        """
        path, score = [fit.form], prospects.score
        while (best := min([path[-1], *self._larger(path[-1], fit.order, more), *self._smaller(path[-1])], key=score)) != path[-1]:
            path.append(best)
        larger = [] if fit.is_nearly_white else sorted(self._larger(fit.form, fit.order, more), key=score)
        return [form for form in dict.fromkeys([path[-1], *path[1:2], *larger[:1]]) if form != fit.form]

    def gain(self, fit: Candidate) -> float:
        """The foretold fall of the misfit, at the form that seems to pay best. It is 0 if there is none."""
        try:
            more = self._likeliest_terms(fit)
            prospects = self._prospects(fit, more)
            return max(map(prospects.gain, self._path(fit, more, prospects)), default=0.0)
        except np.linalg.LinAlgError:
            return 0.0

    def with_fewer_states(self, best: Candidate) -> Iterator[Move]:
        """Each lower order with the terms that suit it, for as long as that comes close."""
        pool, above, speed = self._pool, best, pace(best.records.filled())

        def leader(order: int) -> Candidate | None:
            fits = pool.ranking(c for c in pool.candidates if c.predict == best.predict).by_score
            return next((c for c in fits if (c.order, c.delays) == (order, best.delays)), None)

        for order in range(best.order - 1, 0, -1):
            system, before = reduced(above.system, order, best.predict, speed if speed >= SLOW else 1), math.inf
            yield [above.as_start(f"order {above.order} reduced", system=system, x0=None, bounded=False)]
            while (fit := leader(order)) and fit.misfit - best.misfit < MOST_TO_COME * (before - fit.misfit) > 0:
                before = fit.misfit
                yield from itertools.islice(self(fit), 1)
            if not (fit and fit.error < ALIKE * best.error):
                return
            above = fit

    def __call__(self, fit: Candidate) -> Iterator[Move]:
        if self._pool.is_late() or not self._pool.is_new("forms", fit):
            return
        try:
            more = self._likeliest_terms(fit)
            forms = self._path(fit, more, self._prospects(fit, more))
        except np.linalg.LinAlgError:
            return
        for form in forms:
            yield [fit.as_start(f"from {len(fit.form.terms or ())} polynomials", form=form, bounded=False)]


def _without_channel(signal: np.ndarray, affine: Affine, channel: int) -> np.ndarray:
    """The standard signal, with one of the user's channels held at its mean."""
    return np.asarray(signal - np.outer(signal @ affine.inverse().gain[channel], affine.gain[:, channel]))


def without_idle_signals(fit: Candidate, pool: CandidateSet, with_p: bool) -> list[Start]:
    """The fit without each input, and channel of p, whose effect in it is no more than chance.

    Nothing is refitted for that test, so of two signals that could stand in for each other, both stay.
    """
    (system, x0, *_), records, scaling, zeros = fit.point, fit.records, pool.setting.scaling, fit.form.zeros
    scale = pool.ranking(c for c in pool.candidates if c.predict == fit.predict).scale(fit)

    def is_idle(parameters: int, **signal: np.ndarray) -> bool:
        misfit = evaluate(Source(records._replace(**signal), fit.source.threads), system, x0, fit.predict, fit.point.lead).misfit
        return misfit - fit.point.misfit < min(scale.by_chance(parameters, 1), _MOST_EFFECT)

    def is_unmodelled(j: int) -> bool:
        return follows_inputs(fit.residuals._replace(u=separate_inputs(fit.residuals.u, scaling)[:, [j]]), fit.predict)

    each = system.letters * system.nx + fit.goal.output_letters * system.ny
    inputs = [
        j for j in range(system.nu)
        if j in zeros.inputs or (is_idle(each, u=_without_channel(records.u, scaling.u, j)) and not is_unmodelled(j))
    ]  # fmt: skip
    signals = [
        k for k in range(system.external if with_p and not system.polynomials else 0)
        if k in zeros.signals or is_idle(round(fit.determined / system.letters), p=_without_channel(records.p, scaling.external(), k))
    ]  # fmt: skip
    fewer = zeros._replace(inputs=tuple(inputs), signals=tuple(signals))
    delays = tuple(delay * (j not in inputs) for j, delay in enumerate(fit.delays))
    return [fit.as_start("fewer signals", form=fit.form._replace(zeros=fewer), delays=delays)] if fewer != zeros else []
