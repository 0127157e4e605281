"""The contenders of one search, and how a start becomes one."""

from __future__ import annotations

import math
from typing import NamedTuple

from lpvc.base._checks import Array
from lpvc.base._progress import Advance
from lpvc.fitting._dead_time import Delays, delayed
from lpvc.fitting._scaling import Scaling
from lpvc.fitting._statistics import parameter_count
from lpvc.model._model import Model
from lpvc.model._system import System
from lpvc.refinement._criterion import Goal
from lpvc.refinement._source import Source
from lpvc.search._contender import LARGE, Contender
from lpvc.search._race import FULL_STEPS, SECOND_STEPS, Entrant, first_point, race
from lpvc.search._rule import bar_for, smallest_unbeaten
from lpvc.search._starts import Named, Starts
from lpvc.signals._records import Records

_RUNNERS_UP = 2


class SpikesSeen(Exception):
    """A search on records with spikes is slow and in vain, so it stops at the first model that shows them."""

    def __init__(self, core: Model, delays: Delays) -> None:
        self.core, self.delays = core, delays


class Setting(NamedTuple):
    """What all searches of one call share."""

    records: Records
    scaling: Scaling
    blank: System  # with no states, for the sizes and the functions
    resolution: Array
    goal: Goal
    focus: str
    white: bool
    feedback: bool
    threads: int
    advance: Advance
    stops_at_spikes: bool

    def with_past(self, records: Records) -> Records:
        """With the rest before the records, if there is one. Regressions on the past would miss an early step."""
        return records.filled().after_a_rest(int(records.lengths.max()) // 3) if self.goal.at_rest else records


class Field:
    """New contenders get the present `delays`, of at most `longest_delay`. All are scored on the same samples.

    `order` is the one asked for, if any.
    """

    def __init__(self, setting: Setting, order: int | None, delays: Delays, longest_delay: int) -> None:
        self.setting, self.order, self.delays, self.longest_delay = setting, order, delays, longest_delay
        self.contenders: list[Contender] = []
        self._given_up: dict[tuple[int, bool, Delays], Contender] = {}
        self._starts: dict[Delays, Starts] = {}
        self._tried: set[tuple[int, bool, Delays, str]] = set()
        self._trying = "trying starts"

    def records(self, delays: Delays) -> Records:
        setting = self.setting
        return delayed(setting.records, setting.scaling, delays, 0 if setting.goal.at_rest else self.longest_delay)

    @property
    def starts(self) -> Starts:
        return self.starts_at(self.delays)

    def starts_at(self, delays: Delays) -> Starts:
        if delays not in self._starts:
            setting, records = self.setting, self.records(delays)
            self._starts[delays] = Starts(
                setting.with_past(records), setting.blank, setting.white, self.order, setting.threads
            )
        return self._starts[delays]

    def of(self, predict: bool, order: int | None = None) -> list[Contender]:
        return [c for c in self.contenders if c.goal.predict == predict and order in (None, c.order)]

    def best(self, predict: bool, order: int | None = None) -> Contender | None:
        rivals = self.of(predict, order)
        return smallest_unbeaten(rivals, confirmed=order is None) if rivals else None

    def is_large(self, order: int) -> bool:
        blank = self.setting.blank
        return parameter_count(order, (blank.ny, blank.nu, blank.letters - 1), self.setting.goal.output_letters) > LARGE

    def also_rans(self) -> list[Contender]:
        """For the report: the best fit that was given up, at each order that has no contender."""
        taken = {(c.order, c.goal.predict, c.delays) for c in self.contenders}
        return [contender for key, contender in self._given_up.items() if key not in taken]

    def solution(self, predict: bool) -> Contender | None:
        """The best fit with the present dead time, if its errors are pure noise. It sets the bar for any other."""
        rivals = [c for c in self.of(predict, self.order) if c.delays == self.delays]
        # A slow plant's fits linger on plateaus, and a poor one can pass for complete.
        best = smallest_unbeaten(rivals, False) if rivals and not self.starts.is_slow else None
        return best if best and best.complete and best.stable else None

    def _key(self, name: str, start: System, goal: Goal) -> tuple[int, bool, Delays, str]:
        return start.nx, goal.predict, self.delays, f"{name} {goal.moves}"

    def race(self, starts: Named, goal: Goal, bar: float = math.inf) -> list[Entrant]:
        """Of those that have not been tried."""
        keys = {name: self._key(name, start, goal) for name, start in starts.items()}
        fresh, setting = {name: starts[name] for name, key in keys.items() if key not in self._tried}, self.setting
        self._tried.update(keys.values())
        if not fresh:
            return []
        order = next(iter(fresh.values())).nx
        self._trying = f"trying order {order}" + (f" and delay {max(self.delays)}" if any(self.delays) else "")
        if len(fresh) > 1 and self.is_large(order):
            source = Source(self.records(self.delays))
            name = min(fresh, key=lambda name: first_point(source, fresh[name], setting.blank, goal).misfit)
            fresh = {name: fresh[name]}
        return race(self.records(self.delays), fresh, setting.blank, goal, setting.threads, self.tick, bar)

    def tick(self) -> None:
        """Show what is being tried, and the least error so far of the kind that was last fitted."""
        rivals = self.of(self.contenders[-1].goal.predict) if self.contenders else []
        best = min(rivals, key=lambda contender: contender.point.misfit, default=None)
        self.setting.advance(1, f"{self._trying}; best so far: {best}" if best else self._trying)

    def _contender(self, entrant: Entrant, goal: Goal) -> Contender:
        return Contender(
            entrant.name,
            entrant.point,
            goal,
            entrant.records,
            self.delays,
            self.setting.resolution,
            entrant.minimisation,
        )

    def _watch(self, contender: Contender) -> None:
        point = contender.point
        if self.setting.stops_at_spikes and math.isfinite(point.misfit) and contender.has_spikes:
            raise SpikesSeen(self.setting.scaling.model(point.system, point.covariance, None), self.delays)

    def _finished(self, entrant: Entrant, goal: Goal) -> Contender:
        contender = self._contender(entrant.advanced(SECOND_STEPS), goal)
        # A large model goes on only if its errors may yet become pure noise.
        if not entrant.minimisation.converged and (not self.is_large(contender.order) or contender.is_white):
            contender = self._contender(entrant.advanced(FULL_STEPS), goal)
        self.contenders.append(contender)
        self._watch(contender)
        return contender

    def _hopeful(self, starts: Named, goal: Goal, solution: Contender) -> list[Entrant]:
        """Those that get below the bar which a solution sets."""
        order = next(iter(starts.values())).nx
        # Learnt priors would stifle a new state before it has found its use.
        entrants = self.race(
            starts, goal._replace(priors=solution.priors * (order <= solution.order)), bar_for(order, solution)
        )
        hopeful: list[Entrant] = []
        for entrant in entrants:
            entrant.bar = hopeful[0].point.misfit if hopeful else entrant.bar
            hopeful = hopeful if entrant.advanced(FULL_STEPS).is_hopeless else [entrant]
        if entrants and not hopeful:
            self._given_up.setdefault((order, goal.predict, self.delays), self._contender(entrants[0], goal))
        return hopeful

    def look(self, starts: Named) -> None:
        """Enter them for the prediction error, unless their first steps leave errors that are far from white."""
        goal = self.setting.goal._replace(predict=True)
        if (entrants := self.race(starts, goal)) and self._contender(entrants[0], goal).is_white:
            self._finished(entrants[0], goal)
        else:
            self._tried -= {self._key(name, start, goal) for name, start in starts.items()}

    def enter(self, starts: Named, predict: bool) -> None:
        """The leader of their race becomes a contender, and so does a runner-up that overtakes it."""
        goal, solution = self.setting.goal._replace(predict=predict), self.solution(predict)
        # Errors that are negligible already are no measure of what a state gains.
        barred = starts and solution and not solution.negligible
        if not (entrants := self._hopeful(starts, goal, solution) if solution and barred else self.race(starts, goal)):
            return
        if not self.contenders:
            self._watch(self._contender(entrants[0], goal))
        leader = self._finished(entrants[0], goal)
        for entrant in entrants[1 : 1 + _RUNNERS_UP]:
            if not leader.complete and entrant.overtakes(leader.point.misfit, SECOND_STEPS):
                leader = self._finished(entrant, goal)
        if self.setting.blank.functions and not leader.stable:
            # The plant itself may run away on a larger input, so both kinds contend.
            goal = goal._replace(bounded=True)
            for entrant in self.race({f"{e.name}, kept bounded": starts[e.name] for e in entrants[:2]}, goal):
                self._finished(entrant, goal)
