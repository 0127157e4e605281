"""The candidates of one search, and the loop that adds to them."""

from __future__ import annotations

import collections
import contextlib
import functools
import math
from collections.abc import Callable, Hashable, Iterable
from typing import Any, NamedTuple

import numpy as np

from lpvc.base._checks import Array
from lpvc.base._clock import Clock
from lpvc.estimation._evaluator import Goal
from lpvc.estimation.passes._source import Source
from lpvc.estimation.preparation._dead_time import Delays
from lpvc.estimation.preparation._scaling import Scaling
from lpvc.search._candidate import Candidate, Start, side_by_side
from lpvc.search._form import Form
from lpvc.search._halving import halve, rounds_for
from lpvc.search._rule import CLEARLY_BETTER, LEAST_STATE_GAIN, Ranking, Scale
from lpvc.signals._records import Records

# In the log of the error, two runs to one minimum end about this far apart.
SAME_MINIMUM = 1e-4
# A dead time's neighbours come and go, and each has a copy of the inputs.
KEPT_RECORDS = 4

# The starts of one move compete with each other.
Move = Iterable[Start]


class Setting(NamedTuple):
    """What all searches of one call share."""

    scaling: Scaling
    resolution: Array
    goal: Goal
    focus: str
    feedback: bool
    threads: int
    clock: Clock
    watch: Callable[[Candidate], None] | None  # sees each closer fit, and may stop the search
    form: Form = Form()  # the one to start in
    finds_terms: bool = False


class CandidateSet:
    """`records` gives the same samples for any dead time. If an `order` was asked for, others cannot win."""

    def __init__(self, setting: Setting, records: Callable[[Delays], Records], order: int | None) -> None:
        self.setting, self.records, self.order = setting, records, order
        self._sources = collections.deque[Source](maxlen=KEPT_RECORDS)
        self.candidates: list[Candidate] = []
        self.solution: Candidate | None = None  # the same if it passes the residual tests. Its priors then suit others
        self.leader: Candidate | None = None  # that of the climb, which sets the bar for others
        self.work = 0.0  # the multiply-adds in all steps so far
        self.form: Form | None = None  # the one that the search is in, if it keeps to one at a time
        self._tried: set[Hashable] = set()
        self._trying = "trying starts"

    def source(self, records: Records) -> Source:
        """Fits to the same records share what is worked out from them."""
        if not (source := next((known for known in self._sources if known.records is records), None)):
            self._sources.appendleft(source := Source(records, self.setting.threads))
        return source

    def ranking(self, candidates: Iterable[Candidate]) -> Ranking:
        return Ranking(candidates, self.setting.resolution, self.setting.feedback)

    def winner(self, vetoes: Iterable[str] | None = None) -> Candidate:
        ranking = Ranking(self.eligible(), self.setting.resolution, self.setting.feedback, vetoes)
        return ranking.surest(ranking.winner)

    def plant(self) -> Candidate | None:
        """The winner among the fits to the simulation error."""
        ranking = self.ranking(self.eligible())
        return ranking.plant and self.ranking(c for c in ranking.by_score if not c.predict).surest(ranking.plant)

    def scale(self, fit: Candidate) -> Scale:
        """That of the rule, for fits of its focus."""
        return self.ranking({fit: None} | {c: None for c in self.candidates if c.predict == fit.predict}).scale(fit)

    def eligible(self) -> list[Candidate]:
        of_order = [c for c in self.candidates if self.order in (None, c.order)]
        unwanted = {"prediction": False, "simulation": True}.get(self.setting.focus)
        return [c for c in of_order if c.predict != unwanted] or of_order

    def closest(
        self, order: int, predict: bool, delays: Delays | None = None, form: Form | None = None
    ) -> Candidate | None:
        alike = (c for c in self.candidates if (c.order, c.predict) == (order, predict) and delays in (None, c.delays))
        return min((c for c in alike if (form or self.form) in (None, c.form)), key=lambda c: c.misfit, default=None)

    def is_new(self, *attempt: Hashable) -> bool:
        """True only the first time."""
        is_new = attempt not in self._tried
        self._tried.add(attempt)
        return is_new

    def is_new_start(self, s: Start) -> bool:
        return self.is_new(s.move or s.origin, s.system.nx, s.predict, s.delays, s.bounded, s.form)

    def tick(self) -> None:
        self.setting.clock.tick(self._trying)

    def is_late(self) -> bool:
        return self.setting.clock.ends_search()

    def prepared(self, start: Start, records: Records | None = None, **goal: Any) -> Candidate | None:
        """A fit that has made no step and does not join the candidates, or None if the start cannot run."""
        records = self.records(start.delays) if records is None else records
        with contextlib.suppress(np.linalg.LinAlgError):
            return Candidate(start, self.source(records), self.setting.goal._replace(**goal))
        return None

    def advanced(self, fits: Iterable[Candidate | None], steps: int) -> list[Candidate]:
        """Those that can run, after so many steps side by side."""
        return side_by_side(list(filter(None, fits)), steps, self.tick, self.is_late)

    def probe(self, start: Start, steps: int, records: Records | None = None, **goal: Any) -> Candidate | None:
        return next(iter(self.advanced([self.prepared(start, records, **goal)], steps)), None)

    def _competitor(self, start: Start) -> Candidate | None:
        solution = self.solution
        # Learnt priors would stifle a new state before it has found its use.
        if (
            solution
            and solution.predict == start.predict
            and start.system.nx <= solution.order
            and start.form == solution.form
        ):
            return self.prepared(start, priors=solution.run.priors())
        return self.prepared(start)

    def _bar(self, candidate: Candidate) -> float:
        """The misfit above which it cannot win."""
        if candidate.system.network:
            return math.inf
        alike, leader = self.closest(candidate.order, candidate.predict), self.solution or self.leader
        if candidate.start.bounded and not self.solution:
            is_near = alike and candidate.start.is_near
            return alike.point.misfit + alike.system.ny * math.log(CLEARLY_BETTER) if alike and is_near else math.inf
        known = min((c.point.misfit for c in self.candidates if c.shape == candidate.shape), default=math.inf)
        if not leader or leader.predict != candidate.predict or self.order not in (None, leader.order):
            return known
        if candidate.form.modal and not candidate.predict:
            # Its weak modes will go, and their penalty with them.
            return known if candidate.order < leader.order else min(known, leader.point.misfit)
        # What the data will determine of it is not known yet, so it gets the leader's share.
        parameters = candidate.parameters * leader.determined / leader.parameters
        # A better fit may leave more independent errors than the leader does.
        scales = (scale := self.ranking([leader]).scale(leader)), scale._replace(samples=leader.source.samples)
        spared = max(each.penalty(leader, leader.determined) - each.penalty(candidate, parameters) for each in scales)
        spared += LEAST_STATE_GAIN * max(leader.order - candidate.order, 0) * (candidate.form.terms is not None)
        return min(known, leader.point.misfit + spared)

    def _ranked(self, field: list[Candidate]) -> list[Candidate]:
        if not field[0].start.system.network:
            return sorted(field, key=lambda candidate: candidate.run.misfit)
        return sorted(self.ranking(field).by_score, key=lambda candidate: candidate.diverges)

    def add(self, candidate: Candidate) -> None:
        """Unless its structure has as good a fit already. All learned fits stay, as they make up the ensemble."""
        # One that stopped on its way into the stable range would look as good as a free one, and end far worse.
        if candidate.start.bounded and candidate.has_unstable_frozen_pole:
            return
        alike = [] if candidate.system.network else [c for c in self.candidates if c.shape == candidate.shape]
        if all(candidate.misfit < c.misfit - 1 / c.source.samples - SAME_MINIMUM for c in alike):
            self.candidates.append(candidate)
            if self.setting.watch and all(
                candidate.misfit <= c.misfit for c in self.candidates if c.predict == candidate.predict
            ):
                self.setting.watch(candidate)

    def enter(self, move: Move) -> None:
        """Take those of its starts that have not been tried to their minima."""
        new = [start for start in move if start.system.network or self.is_new_start(start)]
        self.race(self.advanced(map(self._competitor, new), 0))

    def race(self, field: list[Candidate]) -> None:
        """Take these fits on to their minima, and add the best."""
        if not field:
            return
        first, is_learned = field[0], bool(field[0].start.system.network)
        self._trying = f"trying order {first.order}" + f" and delay {max(first.delays, default=0)}" * any(first.delays)
        self._trying += f" with {first.system.letters - 1} polynomials" * bool(first.system.polynomials)
        self._trying += " with a learned map" * is_learned + f"; best so far: {self.leader}" * bool(self.leader)
        left = halve(field, self._ranked, functools.cache(self._bar), self.tick, self.is_late)
        self.work += sum(candidate.run.iterations * candidate.step_work for candidate in field)
        for candidate in field if is_learned else left[:1]:
            self.add(candidate)

    def climb(
        self,
        leader: Callable[[], Candidate | None],
        moves: Callable[[Candidate], Iterable[Move]],
        work: float = math.inf,
    ) -> None:
        """Make the moves from the leader in turn. Whenever one gives a new leader, start again from that."""
        self.leader = best = leader()
        while best:
            before = list(self.candidates)
            for move in moves(best):
                if self.is_late() or self.work > work:
                    return
                self.enter(move)
                # A line search adds its fit while the move is being made up.
                if self.candidates == before:
                    continue
                before = list(self.candidates)
                if best.system.network and not best.run.converged:
                    # Otherwise its neighbours would win by their further steps alone.
                    best.advanced(best.run.iterations + rounds_for(best)[1], self.tick, self.is_late)
                if (new := leader()) is not best:
                    self.leader = best = new
                    break
            else:
                return
