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
from lpvc.estimation._problem import Problem
from lpvc.estimation._solve import Options
from lpvc.estimation._spec import Delays, Spec
from lpvc.estimation.passes._source import Source
from lpvc.estimation.preparation._scaling import Scaling
from lpvc.search._candidate import Candidate, Start, side_by_side
from lpvc.search._halving import halve, rounds_for
from lpvc.search._request import Request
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

    request: Request
    problem: Problem  # with the spec to start in
    options: Options
    resolution: Array  # the error that rounding by the sensor gives each output
    feedback: bool
    watch: Callable[[Candidate], None] | None = None  # sees each closer fit, and may stop the search

    @property
    def scaling(self) -> Scaling:
        return self.problem.scaling

    def with_problem(self, **changes: Any) -> Setting:
        return self._replace(problem=self.problem._replace(**changes))

    def with_options(self, **changes: Any) -> Setting:
        return self._replace(options=self.options._replace(**changes))

    def last_fit(self, start: Start, records: Records) -> Candidate:
        """One that is no trial, and so goes all the way."""
        problem = self.problem._replace(source=Source(records, self.request.threads))
        return Candidate(start, problem, self.options._replace(trial=False))


class CandidateSet:
    """`records` gives the same samples for any dead time. If an `order` was asked for, others cannot win."""

    def __init__(self, setting: Setting, records: Callable[[Delays], Records], order: int | None) -> None:
        self.setting, self.records, self.order = setting, records, order
        self._sources = collections.deque[Source](maxlen=KEPT_RECORDS)
        self.candidates: list[Candidate] = []
        self.solution: Candidate | None = None  # the same if it passes the residual tests. Its priors then suit others
        self.leader: Candidate | None = None  # that of the climb, which others have to beat
        self.work = 0.0  # the multiply-adds in all steps so far
        self.spec: Spec | None = None  # with the form that the search is in, if it keeps to one at a time
        self._tried: set[Hashable] = set()
        self._trying = "trying starts"

    def source(self, records: Records) -> Source:
        """Fits to the same records share what is worked out from them."""
        if not (source := next((known for known in self._sources if known.records is records), None)):
            self._sources.appendleft(source := Source(records, self.setting.request.threads))
        return source

    def ranking(self, candidates: Iterable[Candidate]) -> Ranking:
        return Ranking(candidates, self.setting.resolution, self.setting.feedback)

    def select(self, candidates: Iterable[Candidate]) -> Candidate:
        """The winner among these. They must be fits to the same samples of y, in the same units."""
        return self.ranking(candidates).leader

    def winner(self, vetoes: Iterable[str] | None = None) -> Candidate:
        ranking = Ranking(self.eligible(), self.setting.resolution, self.setting.feedback, vetoes)
        return ranking.leader if self.setting.request.focus == "prediction" else ranking.select()

    def best_free_run(self) -> Candidate | None:
        """The winner among the fits to the simulation error."""
        fits = [c for c in self.eligible() if not c.predict]
        return self.ranking(fits).select() if fits else None

    def scale(self, fit: Candidate) -> Scale:
        """That of the rule, for fits of its focus."""
        return self.ranking({fit: None} | {c: None for c in self.candidates if c.predict == fit.predict}).scale(fit)

    def eligible(self) -> list[Candidate]:
        of_order = [c for c in self.candidates if self.order in (None, c.order)]
        unwanted = {"prediction": False, "simulation": True}.get(self.setting.request.focus)
        return [c for c in of_order if c.predict != unwanted] or of_order

    def closest(
        self, order: int, predict: bool, delays: Delays | None = None, like: Spec | None = None
    ) -> Candidate | None:
        alike = (c for c in self.candidates if (c.order, c.predict) == (order, predict) and delays in (None, c.delays))
        like = like or self.spec
        return min((c for c in alike if not like or c.spec.form == like.form), key=lambda c: c.misfit, default=None)

    def is_new(self, *attempt: Hashable) -> bool:
        """True only the first time."""
        is_new = attempt not in self._tried
        self._tried.add(attempt)
        return is_new

    def is_new_start(self, start: Start) -> bool:
        spec = start.spec
        return self.is_new(start.move or start.origin, spec.order, spec.predict, spec.delays, spec.bounded, spec.form)

    def tick(self) -> None:
        self.setting.request.clock.tick(self._trying)

    def is_late(self) -> bool:
        return self.setting.request.clock.ends_search()

    def prepared(
        self, start: Start, records: Records | None = None, rough: bool = False, **changes: Any
    ) -> Candidate | None:
        """A fit that has made no step and does not join the candidates, or None if the start cannot run.

        The `changes` are to the problem.
        """
        source, options = self.source(records or self.records(start.spec.delays)), self.setting.options
        with contextlib.suppress(np.linalg.LinAlgError):
            problem = self.setting.problem._replace(source=source, **changes)
            return Candidate(start, problem, options._replace(rough=True) if rough else options)
        return None

    def advanced(self, fits: Iterable[Candidate | None], steps: int) -> list[Candidate]:
        """Those that can run, after so many steps side by side."""
        return side_by_side(list(filter(None, fits)), steps, self.tick, self.is_late)

    def probe(self, start: Start, steps: int, records: Records | None = None, **changes: Any) -> Candidate | None:
        return next(iter(self.advanced([self.prepared(start, records, **changes)], steps)), None)

    def _competitor(self, start: Start) -> Candidate | None:
        solution = self.solution
        # Learnt priors would stifle a new state before it has found its use.
        spec = start.spec
        if (
            solution
            and (solution.predict, solution.spec.form) == (spec.predict, spec.form)
            and spec.order <= solution.order
        ):
            return self.prepared(start, priors=solution.run.priors())
        return self.prepared(start)

    def _misfit_to_beat(self, candidate: Candidate) -> float:
        """The misfit above which it cannot win."""
        if candidate.scheduling.has_weights:
            return math.inf
        alike, leader = self.closest(candidate.order, candidate.predict), self.solution or self.leader
        if candidate.spec.bounded and not self.solution:
            is_near = alike and candidate.start.is_near
            return alike.point.misfit + alike.system.ny * math.log(CLEARLY_BETTER) if alike and is_near else math.inf
        known = min((c.point.misfit for c in self.candidates if c.shape == candidate.shape), default=math.inf)
        if not leader or leader.predict != candidate.predict or self.order not in (None, leader.order):
            return known
        if candidate.spec.modal and not candidate.predict:
            # Its weak modes will go, and their penalty with them.
            return known if candidate.order < leader.order else min(known, leader.point.misfit)
        # What the data will determine of it is not known yet, so it gets the leader's share.
        parameters = candidate.parameters * leader.determined / leader.parameters
        # A better fit may leave more independent errors than the leader does.
        scales = (scale := self.ranking([leader]).scale(leader)), scale._replace(samples=leader.source.samples)
        spared = max(each.penalty(leader, leader.determined) - each.penalty(candidate, parameters) for each in scales)
        if candidate.spec.terms is not None:
            spared += LEAST_STATE_GAIN * max(leader.order - candidate.order, 0)
        return min(known, leader.point.misfit + spared)

    def _ranked(self, rivals: list[Candidate]) -> list[Candidate]:
        if not rivals[0].scheduling.has_weights:
            return sorted(rivals, key=lambda candidate: candidate.run.misfit)
        return sorted(self.ranking(rivals).by_score, key=lambda candidate: candidate.diverges)

    def add(self, candidate: Candidate) -> None:
        """Unless its structure has as good a fit already. All learned fits stay, as they make up the ensemble."""
        # One that stopped on its way into the stable range would look as good as a free one, and end far worse.
        if candidate.spec.bounded and candidate.has_unstable_frozen_pole:
            return
        alike = [] if candidate.scheduling.has_weights else [c for c in self.candidates if c.shape == candidate.shape]
        if all(candidate.misfit < c.misfit - 1 / c.source.samples - SAME_MINIMUM for c in alike):
            self.candidates.append(candidate)
            if self.setting.watch and all(
                candidate.misfit <= c.misfit for c in self.candidates if c.predict == candidate.predict
            ):
                self.setting.watch(candidate)

    def enter(self, move: Move) -> None:
        """Take those of its starts that have not been tried to their minima."""
        new = [start for start in move if start.spec.scheduling.has_weights or self.is_new_start(start)]
        self.compete(self.advanced(map(self._competitor, new), 0))

    def compete(self, rivals: list[Candidate]) -> None:
        """Take these fits on to their minima, and add the best."""
        if not rivals:
            return
        first, is_learned = rivals[0], rivals[0].scheduling.has_weights
        self._trying = f"trying order {first.order}"
        if any(first.delays):
            self._trying += f" and delay {max(first.delays)}"
        if first.spec.terms is not None:
            self._trying += f" with {first.scheduling.count} polynomials"
        if is_learned:
            self._trying += " with a learned map"
        if self.leader:
            self._trying += f"; best so far: {self.leader}"
        left = halve(rivals, self._ranked, functools.cache(self._misfit_to_beat), self.tick, self.is_late)
        self.work += sum(candidate.run.iterations * candidate.step_work for candidate in rivals)
        for candidate in rivals if is_learned else left[:1]:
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
                if best.scheduling.has_weights and not best.run.converged:
                    # Otherwise its neighbours would win by their further steps alone.
                    best.advanced(best.run.iterations + rounds_for(best)[1], self.tick, self.is_late)
                if (new := leader()) is not best:
                    self.leader = best = new
                    break
            else:
                return
