"""The search among models with a given scheduling: its moves to other orders and dead times."""

from __future__ import annotations

import math
from collections.abc import Hashable, Iterator
from functools import lru_cache, partial

from lpvc.base._checks import MAX_PARAMETERS
from lpvc.diagnostics._free_run import linear_share
from lpvc.estimation._spec import Delays, Spec
from lpvc.estimation.preparation._dead_time import delayed
from lpvc.estimation.preparation._statistics import parameter_count, samples_needed
from lpvc.search._candidate import Candidate, Start
from lpvc.search._candidate_set import KEPT_RECORDS, CandidateSet, Move, Setting
from lpvc.search._dead_time import MOST_DELAY_STATES, room_for, tune_delays
from lpvc.search._form_moves import FormMoves, with_order
from lpvc.search._halving import is_large
from lpvc.search._idle_signals import with_all_signals, without_idle_signals
from lpvc.search._rates import SLOW
from lpvc.search._rule import CLEARLY_BETTER, expected_error, is_doubtful
from lpvc.search._shooting import by_multiple_shooting
from lpvc.search._starts import USUAL_ORDERS, Named, Starts, with_states_for_errors
from lpvc.search._weak_modes import without_weak_modes
from lpvc.signals._records import Records

_HIGHEST_ORDER = 40
# A mode takes two states, and the first of them alone may gain nothing.
_MODE = 2
# Large models move by this share of their order, as one state more or less changes them little.
_STRIDE = 0.25
# A lower rate's gain needs only a first fit of the plant under it, and a first look only shows if a start is close.
_FIRST_STEPS = 5
# The way to a well determined model may lead through doubtful ones, but seldom through more candidates than this.
_PATIENCE = 30
# The penalty on the dependence on p, for each sample and each unit of the free run's error, and the factor by which a
# doubtful model may raise it. A change of 100% in a gain then has to take 1.4% off an error as large as the output.
SHRINKAGE, _STRONGER = 0.01, 10


def with_past(records: Records, at_rest: bool) -> Records:
    """With the rest before the records, if there is one. Regressions on the past would miss an early step."""
    return records.filled().after_a_rest(int(records.lengths.max()) // 3) if at_rest else records


class Search:
    """`white` allows the covariance method. With a `guess` the dead time is searched, and otherwise it is `delays`."""

    def __init__(self, setting: Setting, records: Records, white: bool, delays: Delays, guess: Delays = ()) -> None:
        self._setting, self._blank, self._white = setting, setting.scaling.blank(), white
        self._delays, self._guess, self._starts = delays, guess, dict[Delays, Starts]()
        self.longest = room_for(guess, records) if guess else max(delays, default=0)
        self._request, first = setting.request, setting.problem.spec
        shifted = partial(delayed, records, setting.scaling, skip=0 if self._request.at_rest else self.longest)
        self.pool, self._finds_terms = (
            CandidateSet(setting, lru_cache(KEPT_RECORDS)(shifted), self._request.order),
            self._request.degree == "auto",
        )
        self._keep_to(first)
        choices = self._finds_terms, not first.scheduled_output
        self._form_moves = FormMoves(self.pool, records, *choices) if self._request.degree else None

    def _keep_to(self, spec: Spec) -> None:
        """To its form."""
        self._spec = self.pool.spec = spec._replace(bounded=False, rate=None)

    def _is_new(self, *attempt: Hashable) -> bool:
        return self.pool.is_new(self._spec.form, *attempt)

    def starts(self, delays: Delays) -> Starts:
        if delays not in self._starts:
            records = with_past(self.pool.records(delays), self._request.at_rest)
            spec = self._spec._replace(zeros=self._spec.zeros.for_delays(delays))
            self._starts[delays] = Starts(
                records, self._blank, self._white, self.pool.order, self._request.threads, spec
            )
        return self._starts[delays]

    def _is_possible(self, order: int) -> bool:
        records, nmu_output = self.starts(self._delays).records, self._spec.nmu_output
        sizes = self._blank.ny, self._blank.nu, self._spec.scheduling.count
        is_long = samples_needed(order, sizes, nmu_output) <= records.samples
        has_span = 2 * order <= records.lengths.max() * sizes[0]
        is_allowed = order <= _HIGHEST_ORDER and parameter_count(order, sizes, nmu_output) <= MAX_PARAMETERS
        return order in (1, self.pool.order) or (order > 1 and is_long and has_span and is_allowed)

    def _likely_order(self, predict: bool) -> int:
        likely = self.pool.order or self.starts(self._delays).likely_order(predict)
        return next(filter(self._is_possible, range(likely, 0, -1)))

    def _fresh(self, named: Named, predict: bool, delays: Delays) -> list[Start]:
        spec = self._spec._replace(predict=predict, delays=delays)
        return [Start(name, system, spec._replace(order=system.nx)) for name, system in named.items()]

    def _from(self, parent: Candidate, named: Named, predict: bool) -> list[Start]:
        return [parent.as_start(name, system=system, predict=predict, x0=None) for name, system in named.items()]

    def _neighbours(self, order: int, predict: bool, delays: Delays, quick: bool = False) -> list[Start]:
        """From the fits of the nearest orders below and above."""
        pool, starts, found = self.pool, self.starts(delays), list[Start]()
        if quick and pool.solution and self._white and self._blank.nu:
            # The covariances show a weak state as well as a fit does.
            return found
        below, above = (
            next(filter(None, (pool.closest(other, predict, delays) for other in orders)), None)
            for orders in (range(order - 1, 0, -1), range(order + 1, 2 * order + 1))
        )
        if above and (above.order == order + 1 or is_large(above)):
            found += self._from(above, starts.from_above(above.system, order, predict), predict)
        if below and below.order == order - 1 and not (quick and pool.solution and not below.passes_tests):
            found += self._from(below, starts.from_below(below.system, quick and below.passes_tests), predict)
        elif below and not predict and self._is_new("states for the errors", order, delays):
            found += self._from(below, with_states_for_errors(below, order - below.order, False), False)
        elif order == 1 and not quick:
            found += self._fresh(starts.from_nothing(), predict, delays)
        return found

    def best_free_run(self) -> Candidate | None:
        """The best fit to the simulation error. It may have fewer states than were asked for."""
        fits = (c for c in self.pool.candidates if not c.predict and c.order <= (self.pool.order or math.inf))
        return self.pool.ranking(fits).best_free_run

    def _leader(self, predict: bool) -> Candidate | None:
        """If vetoes stop every predictor, the search for one stays near a fit to the free run that can be trusted."""
        pool, ranking = self.pool, self.pool.ranking(self.pool.eligible())
        best = (ranking.first(True) or ranking.leader) if predict and ranking.by_score else self.best_free_run()
        if predict and best and not best.predict and self._doubts_free_run() and not is_large(best):
            best = next((candidate for candidate in ranking.by_score if candidate.predict), best)
        # A slow plant's fits linger on plateaus, and a poor one can pass the tests.
        is_solution = best and best.passes_tests and not (best.is_negligible or self.starts(best.delays).is_slow)
        pool.solution = best if best and is_solution and not best.grows else None
        return best

    def _is_solved(self) -> bool:
        return bool((best := self._leader(True)) and best.predict and best.nearly_passes)

    def _doubts_free_run(self) -> bool:
        """Feedback biases a fit to the free run, and an unstable plant has none."""
        return not (free := self.best_free_run()) or self._setting.feedback or free.is_poor

    def visit(self, order: int, predict: bool, delays: Delays) -> Iterator[Move]:
        """The starts of one structure. Those of a predictor come in ever costlier kinds, until one is good enough."""
        if not self._is_possible(order):
            return
        pool, starts, fresh = self.pool, self.starts(delays), partial(self._fresh, predict=predict, delays=delays)
        near, is_new = partial(self._neighbours, order, predict, delays), partial(self._is_new, order, predict, delays)
        if not predict:
            named = starts.from_lower_rates(order) if is_new("lower rates") else {}
            if (starts.time_scale <= SLOW or self._blank.scheduling.reads_output) and is_new("full rate"):
                named |= starts.from_covariances(order) | starts.from_subspaces(order)
            predictor = pool.closest(order, True, delays)
            yield fresh(named) + near() + ([predictor.as_start("running freely", predict=False)] if predictor else [])
            return
        free = pool.closest(order, False, delays)
        move = [free.as_start("a noise model", predict=True)] if free else []
        if (
            (best := self.best_free_run())
            and best.order < order
            and best.delays == delays
            and is_new("noise", best.order)
        ):
            move += self._from(best, with_states_for_errors(best, order - best.order, True), True)
        yield (move or (fresh(starts.likeliest(order)) if is_new("likeliest") else [])) + near(True)
        if best and is_large(best) and not self._setting.feedback:
            return
        if not (starts.is_slow or self._is_solved()):
            yield fresh(starts.from_subspaces(order) if is_new("full rate") else {}) + near()
        if (
            (self._doubts_free_run() or (best and best.misses_inputs))
            and not self._is_solved()
            and is_new("lower rates")
        ):
            # A lower rate's gain, held fixed, predicts a block ahead. That suits feedback and unstable plants.
            held = (pool.prepared(start, free="plant") for start in fresh(starts.from_lower_rates(order)))
            fits = pool.advanced(held, _FIRST_STEPS)
            yield [fit.as_start(f"{fit.start.origin}, with its gain held at first") for fit in fits] + near()

    def _retuned(self, fit: Candidate | None) -> Iterator[Move]:
        """At its best dead time. A tie between two is settled by that, so the fits at other ones go."""
        pool = self.pool
        if not fit or not pool.is_new("dead time", fit.shape):
            return
        tuned = tune_delays(fit, pool, self._guess, self.longest)
        pool.is_new("dead time", tuned.shape)
        if tuned.delays != fit.delays:
            pool.enter([tuned.as_start("another dead time")])
            if new := pool.closest(fit.order, fit.predict, tuned.delays):
                alike = (c for c in pool.candidates if c.shape[:2] == fit.shape[:2] and c.spec.form == fit.spec.form)
                outdated = [c for c in alike if any(c.delays) and c.delays != new.delays]
                pool.candidates = [c for c in pool.candidates if c not in outdated]
            yield []

    def _dead_times(self, best: Candidate, predict: bool) -> Iterator[Move]:
        """A fast pole trades against a dead time, and a line search cannot bring back one that it has given up."""
        pool, none = self.pool, (0,) * self._blank.nu
        for order in range(best.order - 1, 0, -1)[: 0 if pool.order else 1 if any(best.delays) else 3]:
            yield from self._retuned(pool.closest(order, predict))
        if any(best.delays) and not pool.order:
            later = tuple(min(delay + 1, self.longest) if delay else 0 for delay in best.delays)
            yield from self.visit(best.order - 1, predict, later) if sum(later) <= MOST_DELAY_STATES else ()
        if any(best.delays):
            yield from self.visit(pool.order or best.order + 1, predict, none)
        if any(best.delays) and not best.passes_tests and self._is_new("other dead times", best.order, predict):
            for quarters in (3, 5):
                delays = tuple(min(quarters * delay // 4, self.longest) for delay in best.delays)
                yield from self.visit(best.order, predict, delays) if sum(delays) <= MOST_DELAY_STATES else ()
            yield from self._retuned(pool.closest(best.order, predict))

    def _orders(self, best: Candidate, predict: bool) -> Iterator[int]:
        """Those that are worth a visit from this leader. Its own comes again, as a detour can leave a local minimum."""
        n, given, free = best.order, self.pool.order, self.best_free_run()
        if given:
            is_stuck = best.misses_inputs or not (best.passes_tests or self.starts(best.delays).is_slow)
            if is_stuck and (best.is_poor or not is_large(best)):
                yield from (given - 1, given + 1, given)
            # States that the plant does not need go to the noise, where a free run would fit what only this record has.
            if not predict and self._request.focus != "simulation" and not is_large(best):
                yield n - 1
            return
        if is_large(best) and any(c.spec.modal for c in self.pool.candidates):
            return
        step = _MODE * round(_STRIDE * n / _MODE) or 1 if is_large(best) else 1
        is_done = any(c.is_negligible for c in self.pool.candidates if c.predict == predict)
        lowest, highest = 1, n if is_done else _HIGHEST_ORDER
        if predict and free and is_large(free) and not (best.predict or self._setting.feedback):
            return
        if predict and free and not self._doubts_free_run():
            # A noise model that never leaves white residuals, as after a filter, would grow without end.
            lowest, highest = free.order, min(highest, free.order + max(self._blank.ny, _MODE))
        # A free run with white errors has left nothing for a further state.
        if best.passes_tests:
            steps = [-step, step] if predict else [-step]
        else:
            steps = [step, -step, _MODE] if step == 1 else [step, -step]
            if predict or best.misses_inputs:
                steps += [0, -_MODE] if step == 1 else [0]
        yield from (n + change for change in steps if lowest <= n + change <= highest)
        # A spare state can win by luck against the order below, and still lose against the one below that.
        while (
            best.passes_tests and (below := self.pool.closest(n - 1, predict)) and below.passes_tests and n - 1 > lowest
        ):
            n -= 1
            yield n - 1

    def _far_orders(self, best: Candidate) -> list[int]:
        """Past a plateau: as far as the gain that any linear model could still make would pay for the states."""
        if self.pool.order or best.is_negligible or not best.misses_inputs:
            return []
        n, gain = best.order, -math.log1p(-linear_share(best.residuals)) * self._blank.ny / 2
        each = self.pool.ranking([best]).penalty(best) / (n + best.scheduling.count)
        orders = dict.fromkeys(min(far, _HIGHEST_ORDER) for far in (2 * n + _MODE, 4 * n))
        return [far for far in orders if gain > each * (far - n) and far > n + _MODE and self._is_possible(far)]

    def _pruned(self, fit: Candidate | None) -> Iterator[Move]:
        """Without its weak modes, and so on from each fit that results."""
        while fit and (system := without_weak_modes(fit, self.pool.scale(fit))):
            spec = fit.spec._replace(modal=system.nx > USUAL_ORDERS)
            yield [fit.as_start(f"order {fit.order} less its weak modes", system=system, x0=None, spec=spec)]
            fit = self.pool.closest(system.nx, False, fit.delays, spec)

    def _from_high_order(self, order: int, delays: Delays, below: Candidate | None) -> Iterator[Move]:
        """It is fitted in modal form, and then loses the modes that it does not need."""
        starts, modal = self.starts(delays), self._spec._replace(modal=True)
        move = self._fresh(
            starts.from_lower_rates(order) | starts.from_subspaces(order, "linear subspace"), False, delays
        )
        move += self._from(below, with_states_for_errors(below, order - below.order, False), False) if below else []
        yield [start.changed(zeros=modal.zeros, modal=True, bounded=False) for start in move]
        yield from self._pruned(self.pool.closest(order, False, delays, modal))

    def _further(self, best: Candidate) -> Iterator[Move]:
        # A fit that has come down from a higher order has had its further modes.
        has_been_higher = any(c.spec.modal and c.order > best.order + _MODE for c in self.pool.candidates)
        for order in (orders := [] if has_been_higher else self._far_orders(best)):
            if order <= USUAL_ORDERS:
                yield from self.visit(order, False, best.delays)
            elif order == orders[-1] and self._is_new("many modes", order, best.delays):
                yield from self._from_high_order(order, best.delays, best)

    def _is_astray(self, best: Candidate) -> bool:
        """Whether a long climb has got to a scheduled model that is worse than none on new signals, and would lose."""
        pool = self.pool
        if len(pool.candidates) < _PATIENCE or not best.scheduling.count or best.spec.modal or not pool.eligible():
            return False
        return expected_error(best) > 1 and pool.winner() is not best

    def _moves(self, predict: bool, best: Candidate) -> Iterator[Move]:
        pool, order = self.pool, self.pool.order or best.order
        self._keep_to(best.spec)
        if self._is_astray(best):
            return
        leads = best.predict == predict and not (predict and pool.ranking(pool.candidates).veto(best))
        is_settled = is_large(best) and best.nearly_passes
        forms = self._form_moves(best) if self._form_moves and leads and not is_settled else iter(())
        # Curvature comes first, or spare states would make up for it. Under a white p they cannot.
        yield from () if self._white else forms
        # Feedback biases the free run's dead time too.
        is_open = bool(self._guess) and not best.is_exact and (not predict or self._doubts_free_run())
        if is_open and best.predict == predict:
            yield from self._retuned(best)
        if predict or (best.misses_inputs and not best.spec.modal) or not pool.closest(order, predict, best.delays):
            yield from self.visit(order, predict, best.delays)
        trades = (
            self._form_moves
            if self._finds_terms and leads and not (pool.order or self._white or is_large(best))
            else None
        )
        yield from trades.with_fewer_states(best) if trades else ()
        if best.spec.modal and not predict:
            yield from self._pruned(best)
        # From here on, a walk over every order would take long.
        yield from self._further(best) if not predict and best.order >= USUAL_ORDERS else ()
        for other in self._orders(best, predict):
            yield from self.visit(other, predict, best.delays)
        yield from () if predict else self._further(best)
        yield from forms
        if best.spec.modal and best.scheduling.count and best.predict == predict:
            yield [best.as_start("coupled modes", modal=False)]
        # Those visits may have found a better minimum below.
        yield from trades.with_fewer_states(best) if trades else ()
        if is_open and best.predict == predict:
            yield from self._dead_times(best, predict)
        if not predict and best.misses_inputs and not best.spec.modal:
            # Only these starts are scheduled. They cost more, and a slow plant seldom needs them.
            yield self._fresh(self.starts(best.delays).from_subspaces(order), False, best.delays)
        may_be_lost = self._blank.scheduling.reads_output and (best.is_poor or not best.is_nearly_white)
        if not predict and may_be_lost and not is_large(best) and pool.is_new("multiple shooting", best.shape):
            # A predictor never loses the track of y, so it may be near a minimum that no free run gets to.
            starts = self._fresh(self.starts(best.delays).likeliest(best.order), True, best.delays)
            yield by_multiple_shooting(pool, [best, *pool.advanced(map(pool.prepared, starts), _FIRST_STEPS)])
        for fit in pool.ranking(c for c in pool.eligible() if c.predict == predict).by_score[:1] + [best]:
            if not fit.spec.bounded and (fit.diverges if fit.scheduling.reads_output else fit.has_unstable_frozen_pole):
                yield self._kept_stable(fit)
        if best.predict == predict and pool.is_new("fewer signals", best):
            yield without_idle_signals(best, pool)
        if predict and (own := pool.closest(best.order, True, best.delays)) and own.misses_inputs:
            yield with_all_signals(own)

    def _kept_stable(self, fit: Candidate) -> list[Start]:
        """The linear part of a self-scheduled fit may be far from any good model, so fresh starts are tried too."""
        starts = self.starts(fit.delays)
        named = (
            starts.from_subspaces(fit.order) | starts.from_lower_rates(fit.order) if fit.scheduling.reads_output else {}
        )
        every = (
            fit.as_start("kept stable", is_near=not fit.scheduling.reads_output),
            *self._fresh(named, fit.predict, fit.delays),
        )
        return [start.changed(bounded=True) for start in every]

    def _surer(self, best: Candidate) -> Iterator[Move]:
        """Simpler rivals for a winner that the record leaves in doubt."""
        if self._request.focus == "prediction" or not is_doubtful(best):
            return
        pool, fit = self.pool, best
        pool.leader = pool.solution = None
        self._keep_to(best.spec)
        if best.scheduling.of_p and best.spec.shrinkage == SHRINKAGE:
            yield [best.as_start("more shrinkage", shrinkage=_STRONGER * SHRINKAGE)]
        for order in range(best.order - 1, 0, -1) if not (pool.order or is_large(best)) else ():
            yield [with_order(fit, order).changed(predict=False)]
            if lower := pool.closest(order, False, best.delays):
                fit = lower
                yield from self._form_moves(fit) if self._form_moves else ()
                yield self._kept_stable(lower) if lower.has_unstable_frozen_pole else []

    def _enter(self, moves: Iterator[Move]) -> None:
        for move in moves:
            self.pool.enter(move)

    def _climb(self, predict: bool) -> None:
        if not self._leader(predict):
            high = next(filter(self._is_possible, range(_HIGHEST_ORDER, 0, -1)))
            if not (predict or self.pool.order) and high > USUAL_ORDERS and self.starts(self._delays).needs_order(high):
                self._enter(self._from_high_order(high, self._delays, None))
        if not self._leader(predict):
            self._enter(self.visit(self._likely_order(predict), predict, self._delays))
        self.pool.climb(partial(self._leader, predict), partial(self._moves, predict))

    def _looked_at(self, start: Start) -> Candidate | None:
        """After a few steps. A start with many modes gets them only if it is close, as the modal form is cheaper."""
        pool, fit = self.pool, self.pool.probe(start, 0)
        if not fit or (fit.order > USUAL_ORDERS and is_large(fit) and not (pool.order or fit.is_nearly_white)):
            return None
        return fit.advanced(_FIRST_STEPS, pool.tick, pool.is_late)

    def _best_of(self, order: int) -> Candidate | None:
        return next(iter(self.pool.ranking(c for c in self.pool.candidates if c.order == order).by_score), None)

    def _first_look(self) -> bool:
        """Whether the likeliest start gives a predictor that passes the tests, and whose free run none could halve."""
        pool, likely = self.pool, self._likely_order(True)
        # Under a slow p, states stand in for curvature. So each order gets its polynomials before the next is tried.
        is_curved = self._finds_terms and not self._white
        # With little noise the guess is far too high, as states go to truncation errors. Lower orders cost little.
        first = min(likely, self._likely_order(False)) if is_curved else likely
        lower = [first // k for k in (4, 2) if first // k > 2 - is_curved]
        for order in dict.fromkeys([likely] if pool.order else [*lower, first, likely]):
            for start in self._fresh(self.starts(self._delays).likeliest(order), True, self._delays):
                if (fit := self._looked_at(start)) and (fit.is_nearly_white or (is_curved and order <= first)):
                    pool.compete([fit] if pool.is_new_start(start) else [])
            if is_curved and self._form_moves and order <= first:
                pool.climb(partial(self._best_of, order), self._form_moves)
            if self._is_solved() or (order == first and any(fit.is_nearly_white for fit in pool.candidates)):
                break
        if any(fit.is_nearly_white for fit in pool.candidates):
            self._climb(True)
        best = self._leader(True)
        if not (best and best.nearly_passes):
            return False
        return best.is_exact or best.free_run_misfit < best.misfit + self._blank.ny * math.log(CLEARLY_BETTER)

    def run(self, is_prompt: bool = False) -> Candidate | None:
        """The winner. `is_prompt` says that each input shows within a sample or two, however slow the plant is."""
        if self._guess:
            shares = [tuple(k * delay // 2 for delay in self._guess) for k in range(3)]
            self._delays = min(dict.fromkeys(shares), key=lambda delays: self.starts(delays).outlook[0])
        starts, focus = self.starts(self._delays), self._request.focus
        shows_at_full_rate = not self._guess and (not starts.is_slow or (is_prompt and starts.time_scale == SLOW))
        if focus != "simulation" and not self._blank.nu:
            self._climb(True)
        elif focus == "simulation" or not (shows_at_full_rate and self._first_look()):
            # The free run has fewer poor minima, and its winner then only needs a noise model.
            self._climb(False)
            if focus != "simulation":
                self._climb(True)
        if not self.pool.eligible():
            return None
        self.pool.climb(self.pool.winner, self._surer)
        return self.pool.winner()
