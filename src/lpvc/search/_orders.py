"""Which orders and dead times are tried. The search ends once the errors are pure noise, or stop falling."""

from __future__ import annotations

from lpvc.base._checks import MAX_PARAMETERS
from lpvc.base._errors import IdentificationError
from lpvc.fitting._dead_time import Delays
from lpvc.fitting._statistics import parameter_count, samples_needed
from lpvc.search._contender import Contender
from lpvc.search._dead_time import MOST_DELAY_STATES, tune_delays
from lpvc.search._field import Field
from lpvc.search._rates import SLOW
from lpvc.search._rule import Choice, choose, leans_little_on_y
from lpvc.search._trials import Trials

_HIGHEST_ORDER = 40
# A mode takes two states, and the first of them alone may gain nothing.
_PATIENCE = 2
# A sweep may show a mode only in the samples that are held out, so the search goes two modes past what they confirm.
_UNCONFIRMED_STATES = 4


class Search:
    """Over the orders, unless the field has one, and over the dead times from `guess` on, if there is one."""

    def __init__(self, field: Field, guess: Delays | None, is_prompt: bool = False) -> None:
        self._field, self._guess, self._setting = field, guess, field.setting
        self._trials = Trials(field)
        self._is_prompt = is_prompt  # whether each input shows within a sample or two, however slow the plant is
        self._tuned: list[Contender] = []
        self._is_open = False  # whether the dead time moves with the order

    def _tune(self, contender: Contender | None) -> None:
        """Enter it again at its best dead time."""
        field = self._field
        if self._guess is None or contender is None or contender in self._tuned:
            return
        tuned, predict = tune_delays(contender, field, self._guess), contender.goal.predict
        if tuned.delays != contender.delays:
            # A tie between two dead times is settled now, and must not come up again.
            rivals = field.of(predict, tuned.order)
            field.contenders = [c for c in field.contenders if c not in rivals or not any(c.delays)]
            field.delays = tuned.delays
            field.enter({f"{tuned.start}, at another dead time": tuned.system}, predict)
            if (field.best(predict, tuned.order) or tuned).misses_inputs:
                self._trials.make(tuned.order, predict)
        self._tuned += field.of(predict, tuned.order)

    def _visit(self, order: int, predict: bool) -> None:
        """While the dead time is open, an order that leads or lies below the leader gets its own best one."""
        field = self._field
        self._trials.make(order, predict)
        leader = self._trials.leader(predict)
        if self._is_open and leader and order <= leader.order:
            self._tune(field.best(predict, order))
            leader = self._trials.leader(predict) or leader
            field.delays, self._is_open = leader.delays, any(leader.delays)

    def _is_possible(self, order: int) -> bool:
        blank, letters, records = self._setting.blank, self._setting.goal.output_letters, self._setting.records
        sizes = blank.ny, blank.nu, blank.letters - 1
        fits = (
            samples_needed(order, sizes, letters) <= records.samples and 2 * order <= records.lengths.max() * blank.ny
        )
        return order == 1 or (order > 1 and fits and parameter_count(order, sizes, letters) <= MAX_PARAMETERS)

    def _possible_up_to(self, order: int) -> int:
        return next(n for n in range(order, 0, -1) if self._is_possible(n))

    def _at_order(self, order: int, predict: bool) -> None:
        self._visit(order, predict)
        leader = self._field.best(predict, order)
        if not leader or self._trials.is_solved(predict) or (self._field.is_large(order) and not leader.is_poor):
            return
        if leader.misses_inputs or not self._field.starts.is_slow:
            # A detour through the neighbouring orders often leaves a local minimum.
            for neighbour in filter(self._is_possible, (order - 1, order + 1)):
                self._trials.make(neighbour, predict)
            self._field.enter(self._trials.neighbours(order, predict), predict)
            self._visit(order, predict)

    def _walk(self, first: int, predict: bool, lowest: int = 1) -> None:
        """From this order, up and down while that gains."""
        visited: set[int] = set()
        order: int | None = self._possible_up_to(first)
        may_leap = not (predict or self._field.starts.is_slow or self._setting.blank.functions)
        while order:
            self._visit(order, predict)
            visited.add(order)
            if not (best := self._trials.leader(predict)) or any(best.delays) != any(self._field.delays):
                return
            # What else a free run leaves is for the noise model.
            explained = best.complete or best.at_resolution or not (predict or best.misses_inputs)
            if may_leap and not explained:
                may_leap = False
                if (further := self._field.starts.order_that_beats(best)) and self._is_possible(further):
                    order, visited = min(further, _HIGHEST_ORDER), set()
                    continue
            if not explained and best.order == order - 1 and best.goal.predict == predict:
                self._field.enter(self._trials.neighbours(best.order, predict), predict)
            reach = 1 if best.complete or best.at_resolution else _PATIENCE
            # Once an error is negligible, there is nothing left for further states to gain.
            higher = range(
                best.order + 1, best.order + 1 + reach * (not any(c.negligible for c in self._field.of(predict)))
            )
            if not explained and order >= min(visited) + _UNCONFIRMED_STATES:
                confirmed = self._field.best(predict) or best
                higher = higher[: max(confirmed.order + _UNCONFIRMED_STATES - best.order, 0)]
            wanted = [*higher, best.order - 1] if not explained else [best.order - 1, *higher]
            wanted += [best.order - _PATIENCE] * (not explained)
            # A spare state can win by luck against the order below, and still lose against the one below that.
            wanted += [min(visited) - 1] * any(c.complete for c in self._field.of(predict, min(visited)))
            order = next(
                (n for n in wanted if n not in visited and lowest <= n <= _HIGHEST_ORDER and self._is_possible(n)), None
            )
        if best and not best.exact and not self._field.starts.is_slow:
            self._field.enter(self._trials.neighbours(best.order, predict, quick=best.complete), predict)

    def _cover(self, first: int, predict: bool, lowest: int = 1) -> None:
        if self._field.order:
            self._at_order(self._field.order, predict)
        else:
            self._walk(first, predict, lowest)
        best = self._field.best(predict, self._field.order)
        if not predict and best and best.delays == self._field.delays and best.misses_inputs:
            # Only these starts are scheduled. They cost more, and a slow plant seldom needs them.
            self._field.enter(self._field.starts.from_subspaces(best.order), False)

    def _cover_dead_times(self, predict: bool) -> None:
        """First with a dead time or without, whichever the starts favour. The other way then gets its chance."""
        field, none = self._field, (0,) * self._setting.blank.nu
        if self._guess:
            shares = dict.fromkeys(tuple(k * delay // 2 for delay in self._guess) for k in range(3))
            field.delays = min(shares, key=lambda delays: field.starts_at(delays).outlook[0])
        self._is_open = bool(self._guess) and any(field.delays)
        self._cover(field.order or field.starts.likely_order(predict), predict)
        if self._guess and (best := self._trials.leader(predict)) and not best.exact:
            self._is_open = not any(best.delays)
            if any(best.delays) and not field.order:
                # One more state may do what the dead time does.
                field.delays = none
                self._cover(best.order + 1, predict)
            elif self._is_open:
                for order in [best.order] if field.order else range(max(best.order - 3, 1), best.order + 1):
                    self._tune(field.best(predict, order))
                if any((best := self._trials.leader(predict) or best).delays):
                    field.delays = best.delays
                    self._cover(best.order, predict)
        self._try_other_dead_times(predict)
        self._is_open, field.delays = False, (self._trials.leader(predict) or field).delays

    def _try_other_dead_times(self, predict: bool) -> None:
        """A fast pole trades against a dead time, and a line search cannot bring back one that it has given up."""
        field, best = self._field, self._trials.leader(predict)
        if best is None or best.complete or not (self._guess and any(best.delays)):
            return
        for quarters in (3, 5):
            field.delays = tuple(min(quarters * delay // 4, field.longest_delay) for delay in best.delays)
            if sum(field.delays) <= MOST_DELAY_STATES:
                self._trials.make(best.order, predict)
        self._tune(field.best(predict, best.order))

    def _first_look(self) -> int | None:
        """The order at which the prediction error alone leaves pure noise, if the likeliest starts get there."""
        field, starts = self._field, self._field.starts
        first = field.order or self._possible_up_to(starts.likely_order(True))
        # With little noise the guess is far too high, as states go to truncation errors. Lower orders cost little.
        orders = [first] if field.order else [*(first // k for k in (4, 2) if first // k > 2), first]
        for order in orders:
            field.look(starts.likeliest(order))
            if self._trials.is_solved(True):
                return order
            # It is too low where the last states are weak, and they then leave the errors nearly white.
            leader = self._trials.leader(True)
            climbs = leader and not field.order and first <= order < leader.order + _PATIENCE
            orders += [order + 1] * bool(climbs and self._is_possible(order + 1))
        if (leader := self._trials.leader(True)) and not starts.is_slow:
            self._visit(leader.order, True)
        return leader.order if leader and self._trials.is_solved(True) else None

    def _runs_freely(self) -> bool:
        """Whether a predictor that leaves pure noise needs no fit to the free run beside it."""
        return any(c.exact or (c.complete and leans_little_on_y(c)) for c in self._field.of(True, self._field.order))

    def _shows_at_full_rate(self) -> bool:
        """At the pace where plants begin to count as slow, the last samples still do if they show the inputs."""
        starts = self._field.starts
        return not self._guess and (not starts.is_slow or (self._is_prompt and starts.pace == SLOW))

    def run(self) -> Choice:
        field, setting = self._field, self._setting
        if setting.focus == "simulation":
            self._cover_dead_times(False)
        elif not setting.blank.nu:
            self._cover(field.order or field.starts.likely_order(True), True)
        elif self._shows_at_full_rate() and (solved := self._first_look()) and self._runs_freely():
            self._cover(solved, True)
        else:
            # The free run has fewer poor minima, and its winner then only needs a noise model.
            self._cover_dead_times(False)
            plant = field.best(False, field.order)
            trusted = plant and not (setting.feedback or plant.is_poor)
            # Feedback biases the free run's dead time too.
            self._is_open = bool(self._guess) and not trusted
            self._cover(plant.order if plant else 1, True, plant.order if plant and trusted else 1)
            if field.order and plant and plant.delays == field.delays and not self._trials.is_solved(True):
                self._trials.give_spare_states_to_the_noise(field.order, plant)
        eligible = [contender for contender in field.contenders if field.order in (None, contender.order)]
        if not eligible:
            raise IdentificationError(
                f"no start of order {field.order or 1} can be had from these data: try a lower order"
            )
        return choose(eligible, setting.focus, setting.feedback)
