"""The search among models with a given kind of scheduling: which moves it makes from its leader, and in what order."""

from __future__ import annotations

import math
from collections.abc import Iterator
from functools import lru_cache, partial

from lpvc.base._threads import cached
from lpvc.estimation._solve import HASTY, Options
from lpvc.estimation._spec import Delays, Spec
from lpvc.estimation.preparation._dead_time import delayed
from lpvc.search._candidate import Candidate, Start
from lpvc.search._dead_time import retuned, room_for
from lpvc.search._form import has_room, is_curved
from lpvc.search._form_moves import FormMoves
from lpvc.search._idle_signals import with_other_signals
from lpvc.search._many_modes import far_orders, pruned
from lpvc.search._pool import Move, Pool, Setting
from lpvc.search._rule import expected_error
from lpvc.search._shooting import by_multiple_shooting
from lpvc.search._starts import Named, Starts, with_past, with_states_for_errors
from lpvc.search._tuning import TUNING
from lpvc.signals._records import Records


def _fresh(named: Named, spec: Spec) -> list[Start]:
    return [Start(name, system, spec) for name, system in named.items()]


def _from(parent: Candidate, named: Named, predict: bool) -> list[Start]:
    return [parent.as_start(name, system=new, predict=predict, x0=None, bounded=False) for name, new in named.items()]


def _stride(fit: Candidate) -> int:
    return max(2 * round(TUNING.stride * fit.order / 2), 1) if fit.is_large else 1


def _with_noise_model(free: Candidate) -> int:
    """The order with room for one. One that never leaves white errors, as after a filter, would grow for ever."""
    return free.order + (0 if free.is_large else max(free.system.ny, 2))


class Search(Pool):
    """`white` allows the covariance method. With a `guess` the dead time is searched, and otherwise it is `delays`."""

    def __init__(self, setting: Setting, records: Records, white: bool, delays: Delays, guess: Delays = ()) -> None:
        request, spec = setting.request, setting.problem.spec
        self.longest = room_for(guess, records) if guess else max(delays, default=0)
        shifted = partial(delayed, records, setting.problem.scaling, skip=0 if request.at_rest else self.longest)
        super().__init__(setting, lru_cache(TUNING.kept_records)(shifted))
        self._white, self._guess, self._starts = white, guess, dict[Delays, Starts]()
        self._unshifted = records
        # States can stand in for curvature only while p stays near each value for a while.
        self._may_trade = request.degree == "auto" and setting.rule.p_dwells
        guesses = dict.fromkeys(tuple(k * delay // 2 for delay in guess) for k in range(3))
        self._first = spec._replace(delays=min(guesses, key=lambda d: self.starts(d).outlook[0]) if guess else delays)

    @cached
    def _forms(self) -> FormMoves:
        return FormMoves(self, self._unshifted)

    def starts(self, delays: Delays) -> Starts:
        if delays not in self._starts:
            request, spec = self.setting.request, self.setting.problem.spec
            records = with_past(self.records(delays), request.at_rest)
            spec = spec._replace(zeros=spec.zeros.for_delays(delays))
            blank, p_dwells = self.scaling.blank(), self.setting.rule.p_dwells
            self._starts[delays] = Starts(records, blank, self._white, self.order, request.threads, spec, p_dwells)
        return self._starts[delays]

    def _options(self, start: Start) -> Options:
        """Under a slow p, a basis that moves with p changes little, and a fit can crawl along such valleys for long.

        Early priors close them, and a fit that leaves more than noise need not reach their end. That costs accuracy on
        records that no model explains, so it ends once the search needs a fit to the free run.
        """
        is_first_attempt = start.spec.predict and start.system.nu and all(fit.predict for fit in self.candidates)
        if not (self._may_trade and is_first_attempt):
            return super()._options(start)
        # On the way into the stable range the error falls and then rises, which would pass for a rest.
        may_stall = not (start.spec.bounded or (self.leader and self.leader.passes_tests))
        return HASTY._replace(stall=TUNING.stall) if may_stall else HASTY

    def _is_possible(self, spec: Spec) -> bool:
        records = self.starts(self._first.delays).records
        has_span = 1 < spec.order <= min(records.lengths.max() * records.sizes[0] / 2, TUNING.highest_order)
        return spec.order in (1, self.order) or (has_span and has_room(spec, records))

    def _likely(self, predict: bool) -> Spec:
        return self._up_to(self.order or self.starts(self._first.delays).likely_order(predict), predict)

    def _up_to(self, order: int, predict: bool) -> Spec:
        """The first structure, with as many of these states as are possible."""
        specs = (self._first._replace(order=n, predict=predict) for n in range(self.order or order, 0, -1))
        return next(filter(self._is_possible, specs))

    def _best_free_run(self) -> Candidate | None:
        """The best fit to the simulation error. It may have fewer states than were asked for."""
        fits = (c for c in self.candidates if not c.predict and c.order <= (self.order or math.inf))
        return self.ranking(fits).best_free_run

    def _doubts_free_run(self) -> bool:
        """Feedback biases a fit to the free run, and an unstable plant has none."""
        return not (free := self._best_free_run()) or self.setting.rule.feedback or free.is_poor

    def _leader(self, predict: bool) -> Candidate | None:
        """If vetoes stop every predictor, the search for one stays near a fit to the free run that can be trusted."""
        if not predict or not (ranking := self.ranking()).by_score:
            return self._best_free_run()
        best = ranking.first(True) or ranking.leader
        if not best.predict and self._doubts_free_run() and not best.is_large:
            return next((fit for fit in ranking.by_score if fit.predict), best)
        return best

    def _best_of(self, order: int, predict: bool) -> Candidate | None:
        ranking = self.ranking(c for c in self.candidates if c.predict == predict)
        return next((c for c in ranking.by_score if c.order == order), None)

    def _is_solved(self) -> bool:
        return bool((best := self._leader(True)) and best.predict and best.nearly_passes)

    def add(self, fit: Candidate) -> None:
        """One that could lead but is unstable is fitted again, held stable."""
        super().add(fit)
        ranking = self.ranking(c for c in self.candidates if c.predict == fit.predict)
        places = [k for k, rival in enumerate(ranking.by_score) if rival in (ranking.leader, self.leader)]
        for rival in ranking.by_score[: max(places, default=-1) + 1]:
            is_close = rival.error < TUNING.alike * ranking.leader.error and not rival.spec.bounded
            if is_close and self.is_new("kept stable", rival) and rival.is_unstable:
                self.compete(self._kept_stable(rival))

    def _kept_stable(self, fit: Candidate) -> list[Candidate | None]:
        """The linear part of a self-scheduled fit may be far from any good model, so that gets fresh starts too."""
        if not fit.scheduling.reads_output:
            return [self.prepared(fit.as_start("kept stable", bounded=True), priors=fit.run.priors())]
        start = fit.as_start("kept stable", bounded=True, is_near=False)
        return list(map(self.prepared, [start, *_fresh(self.starts(fit.delays).for_free_run(fit.order), start.spec)]))

    def visit(self, spec: Spec, parent: Candidate | None = None) -> Iterator[Move]:
        """The starts of one structure: fresh ones, and the fits of the other focus and of the nearest orders."""
        if not self._is_possible(spec := spec._replace(bounded=False)):
            return
        starts, order, predict, free = self.starts(spec.delays), spec.order, spec.predict, self._best_free_run()
        other = self.closest(spec._replace(predict=not predict))
        move = [other.as_start("the other focus", predict=predict)] if other else []
        if below := self.closest(spec._replace(order=order - 1)):
            move += _from(below, starts.from_below(below.system), predict)
        elif parent and parent.order < order and not predict:
            move += _from(parent, with_states_for_errors(parent, order - parent.order, False), False)
        if above := self.closest(spec._replace(order=order + 1)) or (parent and parent.order > order and parent):
            move += _from(above, starts.from_above(above.system, order, predict), predict)
        if not predict:
            yield move + _fresh(starts.for_free_run(order), spec)
            return
        if free and free.order < order and free.delays == spec.delays and self.is_new("noise", order, free):
            move += _from(free, with_states_for_errors(free, order - free.order, True), True)
        # A leader that leaves only noise is at no false minimum, and a larger affine start lies far from a curved one.
        is_settled = False
        if (leader := self.leader) and leader.predict and leader.passes_tests:
            is_settled = order == leader.order or (order > leader.order and bool(move) and is_curved(spec))
        yield move + _fresh({} if free or is_settled else starts.likeliest(order), spec)
        yield from self._every_start(spec, free)

    def _every_start(self, spec: Spec, free: Candidate | None) -> Iterator[Move]:
        """For a predictor, where the best fit to the free run is no safe guide."""
        starts, order, best = self.starts(spec.delays), spec.order, self._best_of(spec.order, True)
        may_be_unstable = self.setting.rule.feedback or not free or (best and best.grows)
        is_open = self._doubts_free_run() or (free and free.misses_inputs and not free.is_large)
        is_open = is_open and (may_be_unstable or (free and order <= _with_noise_model(free)))
        if is_open and not self._is_solved() and self.is_new("every start", order, spec.delays, spec.form):
            # A lower rate's gain, held fixed, predicts a block ahead. That suits feedback and unstable plants.
            slow = _fresh(starts.from_lower_rates(order) if may_be_unstable else {}, spec)
            held = self.advanced((self.prepared(start, free="plant") for start in slow), TUNING.few_steps)
            move = [fit.as_start(f"{fit.start.origin}, its gain held") for fit in held]
            yield move + _fresh(starts.from_subspaces(order), spec)

    def _reshaped(self, fit: Candidate, is_close: bool = True) -> Iterator[Move]:
        """The moves that keep its order. States could stand in for what they change, so they come first."""
        # Feedback biases the free run's dead time too.
        is_open = self._guess and not fit.is_exact and (not fit.predict or self._doubts_free_run())
        if is_open and (self.is_new("dead time", fit.order, fit.predict) or is_close):
            yield retuned(fit, self, self._guess, self.longest)
        yield from self._forms(fit, is_close) if self._may_trade else ()

    def _may_grow(self, best: Candidate, predict: bool) -> bool:
        """A free run with white errors has left nothing for a further state."""
        if best.spec.modal or (best.passes_tests and (self.order or not predict)):
            return False
        if any(c.is_negligible for c in self.candidates if c.predict == predict):
            return False
        # The way to a well determined model may lead through doubtful ones, but not through ever larger ones.
        return not self.eligible() or best.order <= 4 or best.order <= 2 * self.ranking().select().order + 2

    def _higher(self, best: Candidate, spec: Spec) -> Iterator[Move]:
        """A mode takes two states, and the first of them alone may gain nothing."""
        free = self._best_free_run()
        highest = _with_noise_model(free) if spec.predict and free and not self._doubts_free_run() else math.inf
        for step in [1] if best.passes_tests or self.order else [_stride(best)] if best.is_large else [1, 2]:
            if spec.order + step <= highest:
                yield from self.visit(spec._replace(order=spec.order + step), best)

    def _at_far_order(self, spec: Spec, below: Candidate | None) -> Iterator[Move]:
        """Many states are fitted in modal form, which then loses the modes that it does not need."""
        if spec.order <= TUNING.usual_orders:
            yield from self.visit(spec, below)
        elif self._is_possible(spec) and self.is_new("many modes", spec.order, spec.delays):
            starts, spec = self.starts(spec.delays), spec._replace(modal=True, bounded=False)
            named = starts.from_lower_rates(spec.order) | starts.from_subspaces(spec.order, "linear subspace")
            move = _fresh(named, spec)
            move += _from(below, with_states_for_errors(below, spec.order - below.order, False), False) if below else []
            yield [start.changed(modal=True) for start in move]
            yield from pruned(self.closest(spec), self)

    def _reshape(self, order: int, predict: bool, limit: float = math.inf) -> Candidate | None:
        """The best fit of this order, once it has the terms and the dead time that suit it."""
        self.climb(best := partial(self._best_of, order, predict), lambda fit: self._reshaped(fit, fit.error < limit))
        return best()

    def _without_stand_in(self, best: Candidate) -> Iterator[Move]:
        if self._may_trade and not best.spec.modal and (start := self._forms.without_stand_in(best)):
            yield [start]
            self._reshape(start.spec.order, best.predict)
            yield []

    def _lower(self, best: Candidate) -> Iterator[Move]:
        """Each lower order in turn, for as long as it might win."""
        doubt = expected_error(best) / expected_error(best, 0) if self.ranking([best]).is_doubtful(best) else 1
        fit, limit = best, TUNING.alike * doubt * best.error
        for order in range(best.order - _stride(best), 0, -_stride(best)):
            yield from self.visit(fit.spec._replace(order=order), fit)
            if self.order or not (lower := self._best_of(order, best.predict)):
                return
            # If the leader's polynomials leave only noise, a fit that is far off with them lacks a state.
            if lower.error > limit and is_curved(lower.spec) and best.passes_tests:
                return
            fit = self._reshape(order, best.predict, limit) or lower
            yield []
            if fit.error > limit or best.is_large or not (self._may_trade or fit.passes_tests or not best.predict):
                return

    def _by_shooting(self, best: Candidate) -> Move:
        """A predictor never loses the track of y, so it may be near a minimum that no free run gets to."""
        starts = _fresh(self.starts(best.delays).likeliest(best.order), best.spec._replace(predict=True, bounded=False))
        return by_multiple_shooting(self, [best, *self.advanced(map(self.prepared, starts), TUNING.few_steps)])

    def _moves(self, predict: bool, best: Candidate) -> Iterator[Move]:
        """To fits of this focus. A leader that has the other focus, or a veto, only gives them its structure."""
        spec = best.spec._replace(predict=predict, order=self.order or best.order)
        leads = best.predict == predict and not (predict and self.ranking(self.candidates).veto(best))
        yield from self._reshaped(best) if leads else ()
        yield from self.visit(spec) if predict or (best.misses_inputs and not spec.modal) else ()
        if leads and not (self.order or best.diverges):
            yield from pruned(best, self)
            yield from self._without_stand_in(best)
        yield from self._higher(best, spec) if self._may_grow(best, predict) else ()
        for far in [] if predict or self.order or best.is_negligible else far_orders(best, self):
            yield from self._at_far_order(spec._replace(order=far), best)
        if leads and not spec.modal and not (self.order and (predict or self.setting.request.focus == "simulation")):
            yield from self._lower(best)
        # A detour over other orders can leave a local minimum.
        yield from self.visit(spec) if not (best.passes_tests or spec.modal) else ()
        if not leads:
            return
        yield from self._forms(best) if self.setting.request.degree else ()
        if spec.modal and best.scheduling.count:
            yield [best.as_start("coupled modes", modal=False)]
        if self._guess and any(best.delays):
            yield from self.visit(spec._replace(order=self.order or best.order + 1, delays=(0,) * len(best.delays)))
        may_be_lost = best.scheduling.reads_output and (best.is_poor or not best.is_nearly_white)
        if may_be_lost and not (predict or best.is_large) and self.is_new("multiple shooting", best.shape):
            yield self._by_shooting(best)
        yield with_other_signals(best, self) if self.is_new("other signals", best) else []

    def _climb(self, predict: bool) -> None:
        starts, high = self.starts(self._first.delays), self._up_to(TUNING.highest_order, False)
        is_first = not (self.candidates or predict or self.order)
        if is_first and high.order > TUNING.usual_orders and starts.needs_order(high.order):
            self.enter_each(self._at_far_order(high, None))
        if not self._leader(predict):
            self.enter_each(self.visit(self._likely(predict)))
        self.climb(partial(self._leader, predict), partial(self._moves, predict))

    def _first_orders(self, first: int) -> Iterator[tuple[int, bool]]:
        """Each with whether it gets polynomials before the next is tried.

        With little noise the predictors' guess is far too high, as states go to truncation errors, or to curvature.
        """
        lower = (first // k for k in (4, 2) if first // k > (0 if self._may_trade else 2) and not self.order)
        yield from ((order, self._may_trade) for order in dict.fromkeys([*lower, first]))
        likely = self._likely(True).order if self._may_trade and not self.order else 0
        yield from ((likely // k, k > 1) for k in (4, 2, 1) if likely // k > first)

    def _is_solved_at_once(self) -> bool:
        """Whether the likeliest starts give a predictor that passes the tests, and whose free run none could halve."""
        starts, first = self.starts(self._first.delays), self._likely(not self._may_trade).order
        for order, is_shaped in self._first_orders(first):
            spec = self._first._replace(order=order, predict=True)
            fits = self.advanced(map(self.prepared, _fresh(starts.likeliest(order), spec)), 0)
            # With many modes the modal form is cheaper.
            if order > TUNING.usual_orders and not self.order:
                fits = [fit for fit in fits if not fit.is_large or fit.is_nearly_white]
            self.compete(fit for fit in self.advanced(fits, TUNING.few_steps) if is_shaped or fit.is_nearly_white)
            if is_shaped:
                self._reshape(order, True)
            if self._is_solved() or (order == first and any(fit.is_nearly_white for fit in self.candidates)):
                break
        if any(fit.is_nearly_white for fit in self.candidates):
            self._climb(True)
        if not (self._is_solved() and (best := self._leader(True))):
            return False
        return best.is_exact or best.needs_little_gain

    def _better_determined(self, best: Candidate) -> Iterator[Move]:
        if not (best.scheduling.of_p and self.ranking().is_doubtful(best)):
            return
        # Terms that were taken on at another order can hold a minimum of their own, where Wald's test keeps them.
        if self.setting.request.degree and is_curved(best.spec) and best.passes_tests:
            plain = self._first._replace(order=best.order, delays=best.delays)
            for predict in sorted({False, best.predict}):
                self.leader = None
                yield from self.visit(plain._replace(predict=predict))
        self.leader = None
        yield [best.as_start("more shrinkage", shrinkage=TUNING.more_shrinkage)]

    def run(self, is_prompt: bool) -> Candidate | None:
        """The winner. `is_prompt` says that each input shows within a sample or two, however slow the plant is."""
        starts, focus = self.starts(self._first.delays), self.setting.request.focus
        is_fast = not starts.is_slow or (is_prompt and starts.time_scale == TUNING.slow)
        if focus != "simulation" and not self.scaling.blank().nu:
            self._climb(True)
        elif focus == "simulation" or self._guess or not (is_fast and self._is_solved_at_once()):
            # The free run has fewer poor minima, and its winner then only needs a noise model.
            self._climb(False)
            if focus != "simulation":
                self._climb(True)
        if not self.eligible():
            return None
        self.climb(lambda: self.ranking().select(), self._better_determined)
        return self.ranking().select()
