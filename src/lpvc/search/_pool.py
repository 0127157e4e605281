"""The candidates of one search, and the hill climb that adds to them."""

from __future__ import annotations

import collections
import contextlib
import math
import threading
from collections.abc import Callable, Hashable, Iterable
from typing import Any, NamedTuple

import numpy as np

from lpvc.base._threads import Job, Poll, Result, map_in_order
from lpvc.estimation._problem import Problem
from lpvc.estimation._solve import Options
from lpvc.estimation._spec import Delays, Spec
from lpvc.estimation.passes._source import Source
from lpvc.search._candidate import Candidate, Start, side_by_side
from lpvc.search._request import Request
from lpvc.search._rule import Ranking, Rule, Scale
from lpvc.search._tuning import TUNING
from lpvc.signals._records import Records

# The starts of one move compete with each other.
Move = Iterable[Start]


class Setting(NamedTuple):
    """What all searches of one call share."""

    request: Request
    problem: Problem  # with the spec to start in
    rule: Rule
    watch: Callable[[Candidate], None] | None = None  # sees each closer fit, and may stop the search


def _rounds_for(fit: Candidate) -> tuple[int, ...]:
    if fit.scheduling.has_weights:
        return TUNING.large_map_rounds if fit.is_large else TUNING.map_rounds
    return TUNING.large_rounds if fit.is_large else TUNING.rounds


def _better_half(best_first: list[Candidate]) -> list[Candidate]:
    """A barrier slows the first steps, and so does a new state beside a fit. Each kind is compared among itself."""
    kinds = collections.defaultdict(list)
    for fit in best_first:
        kinds[bool(fit.spec.rate) if fit.scheduling.has_weights else fit.start.is_near].append(fit)
    return [fit for some in kinds.values() for fit in some[: math.ceil(len(some) / 2)]]


class Pool:
    """`records` gives the same samples for any dead time. If an order was asked for, others cannot win."""

    def __init__(self, setting: Setting, records: Callable[[Delays], Records]) -> None:
        self.setting, self.records, self.order = setting, records, setting.request.order
        self.scaling, self.is_late = setting.problem.scaling, setting.request.clock.ends_search
        self._sources = collections.deque[Source](maxlen=TUNING.kept_records)
        self.candidates: list[Candidate] = []
        self.leader: Candidate | None = None  # that of the climb, which others have to beat
        self._work = 0.0  # the multiply-adds in all steps so far
        self._tried: set[Hashable] = set()
        self._trying = "trying starts"
        self._polls = collections.defaultdict[int, list[Poll]](list)  # of the jobs that each thread is within

    def source(self, records: Records) -> Source:
        """Fits to the same records share what is worked out from them."""
        if not (source := next((known for known in list(self._sources) if known.records is records), None)):
            self._sources.appendleft(source := Source(records, self.setting.request.threads))
        return source

    def ranking(self, candidates: Iterable[Candidate] | None = None) -> Ranking:
        """Of those that may win, by default."""
        return Ranking(self.eligible() if candidates is None else candidates, self.setting.rule)

    def scale(self, fit: Candidate) -> Scale:
        """That of the rule, for fits of its focus."""
        fits = (c for c in dict.fromkeys([fit, *self.candidates]) if c.predict == fit.predict)
        return self.ranking(fits).scales[fit.predict]

    def eligible(self) -> list[Candidate]:
        of_order = [c for c in self.candidates if self.order in (None, c.order)]
        return [c for c in of_order if self.setting.request.focus in ("auto", c.spec.focus)] or of_order

    def closest(self, spec: Spec) -> Candidate | None:
        """Of this order, focus, dead time and form."""
        wanted = spec.order, spec.predict, spec.delays, spec.form
        alike = (c for c in self.candidates if (c.order, c.predict, c.delays, c.spec.form) == wanted)
        return min(alike, key=lambda c: c.misfit, default=None)

    def is_new(self, *attempt: Hashable) -> bool:
        """True only the first time."""
        is_new = attempt not in self._tried
        self._tried.add(attempt)
        return is_new

    def each(self, function: Callable[[Job], Result], jobs: Iterable[Job]) -> list[Result]:
        """Side by side, so they may probe, but must leave the candidates as they are."""

        def run(job: Job, poll: Poll) -> Result:
            self._polls[thread := threading.get_ident()].append(poll)
            try:
                return function(job)
            finally:
                self._polls[thread].pop()

        return list(map_in_order(run, listed := list(jobs), self.setting.request.threads, len(listed)))

    def tick(self) -> None:
        for poll in self._polls[threading.get_ident()]:
            poll()
        self.setting.request.clock.tick(self._trying)

    def _options(self, start: Start) -> Options:
        return Options(trial=True)

    def prepared(
        self, start: Start, records: Records | None = None, options: Options | None = None, **changes: Any
    ) -> Candidate | None:
        """A fit that does not join the candidates, or None if it cannot run. The `changes` are to the problem."""
        source = self.source(records or self.records(start.spec.delays))
        problem = self.setting.problem._replace(source=source, **changes)
        with contextlib.suppress(np.linalg.LinAlgError):
            return Candidate(start, problem, options or self._options(start))
        return None

    def last_fit(self, start: Start, records: Records, options: Options | None = None, **changes: Any) -> Candidate:
        """One that is no trial, and so goes all the way."""
        problem = self.setting.problem._replace(source=self.source(records), **changes)
        return Candidate(start, problem, options or Options())

    def advanced(self, fits: Iterable[Candidate | None], steps: int) -> list[Candidate]:
        """Those that can run, after so many steps side by side."""
        return side_by_side(list(filter(None, fits)), steps, self.tick, self.is_late)

    def probe(self, start: Start, steps: int, records: Records | None = None, **changes: Any) -> Candidate | None:
        return next(iter(self.advanced([self.prepared(start, records, **changes)], steps)), None)

    def _misfit_to_beat(self, fit: Candidate) -> float:
        """The misfit above which it cannot win."""
        if fit.scheduling.has_weights:
            return math.inf
        known = min((c.point.misfit for c in self.candidates if c.shape == fit.shape), default=math.inf)
        if fit.spec.bounded and (free := self.closest(fit.spec)):
            cost = TUNING.evidence / free.independent_samples + TUNING.least_gain
            cost = cost if free.passes_tests else math.log(TUNING.clearly_better)
            return min(known, free.point.misfit + free.system.ny * cost) if fit.start.is_near else known
        if not (leader := self.leader) or leader.predict != fit.predict or self.order not in (None, leader.order):
            return known
        if fit.spec.modal and not fit.predict:
            # Its weak modes will go, and their penalty with them.
            return known if fit.order < leader.order else min(known, leader.point.misfit)
        # What the data will determine of it is not known yet, so it gets the leader's share.
        parameters = fit.parameters * leader.determined / leader.parameters
        scale = self.ranking([leader]).scales[fit.predict]
        # A better fit may leave more independent errors than the leader does.
        scales = scale, scale._replace(samples=leader.source.samples)
        spared = max(each.penalty(leader, leader.determined) - each.penalty(fit, parameters) for each in scales)
        return min(known, leader.point.misfit + spared + TUNING.state_gain * max(leader.order - fit.order, 0))

    def _halved(self, rivals: list[Candidate]) -> Candidate:
        """Successive halving: all get a few steps, and after each round only the better half goes on."""
        limits, best = {fit: self._misfit_to_beat(fit) for fit in rivals}, None
        for steps in _rounds_for(max(rivals, key=lambda fit: fit.step_work)):
            rivals = _better_half(rivals) if best else rivals
            least = best.run.misfit if best and not best.scheduling.has_weights else math.inf
            to_beat = [limits[fit] if fit is best else min(limits[fit], least) for fit in rivals]
            side_by_side(rivals, steps, self.tick, self.is_late, to_beat)
            if rivals[0].scheduling.has_weights:
                rivals = sorted(self.ranking(rivals).by_score, key=lambda fit: fit.diverges)
            else:
                rivals = sorted(rivals, key=lambda fit: fit.run.misfit)
            best = rivals[0]
            if all(fit.run.iterations < steps for fit in rivals):
                break
        return rivals[0]

    def add(self, fit: Candidate) -> None:
        """Unless its structure has as good a fit already."""
        # One that stopped on its way into the stable range would look as good as a free one, and end far worse.
        if fit.spec.bounded and (fit.diverges if fit.scheduling.reads_output else fit.has_unstable_frozen_pole):
            return
        alike = [] if fit.scheduling.has_weights else [c for c in self.candidates if c.shape == fit.shape]
        if any(fit.misfit >= c.misfit - 1 / c.source.samples - TUNING.negligible for c in alike):
            return
        self.candidates.append(fit)
        if self.setting.watch and all(fit.misfit <= c.misfit for c in self.candidates if c.predict == fit.predict):
            self.setting.watch(fit)

    def compete(self, fits: Iterable[Candidate | None]) -> None:
        """Take these on to their minima, and add the best. Every learned fit is added, as each is of its own kind."""
        if not (rivals := self.advanced(fits, 0)):
            return
        self._trying = f"trying {rivals[0].description}" + (f"; best so far: {self.leader}" if self.leader else "")
        best = self._halved(rivals)
        self._work += sum(fit.run.iterations * fit.step_work for fit in rivals if fit.scheduling.has_weights)
        for fit in rivals if best.scheduling.has_weights else [best]:
            self.add(fit)

    def enter(self, move: Move) -> None:
        """Let those of its starts compete that have not been tried."""
        starts = (start for start in move if start.spec.scheduling.has_weights or self.is_new(*start.key))
        self.compete(map(self.prepared, starts))

    def enter_each(self, moves: Iterable[Move]) -> None:
        for move in moves:
            self.enter(move)

    def climb(self, leader: Callable[[], Candidate | None], moves: Callable[[Candidate], Iterable[Move]]) -> None:
        """Make the moves from the leader in turn. Whenever one gives a new leader, start again from that."""
        outer, best = self.leader, leader()
        while best:
            self.leader, before, last, best = best, self.candidates[-1:], best, None
            for move in moves(last):
                if self.is_late() or self._work > TUNING.most_work:
                    break
                self.enter(move)
                # A line search adds its fit while the move is being made up.
                if self.candidates[-1:] == before:
                    continue
                before = self.candidates[-1:]
                if last.scheduling.has_weights and not last.run.converged:
                    # Otherwise its neighbours would win by their further steps alone.
                    self.advanced([last], last.run.iterations + _rounds_for(last)[1])
                if (new := leader()) is not last:
                    best = new
                    break
        self.leader = outer
