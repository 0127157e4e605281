"""Carrying a search on to learned scheduling maps, which compete with its best models on the same samples."""

from __future__ import annotations

import itertools
import math
from functools import partial

import numpy as np

from lpvc.base._errors import IdentificationError
from lpvc.base._wording import counted, listed
from lpvc.estimation._solve import MAX_ITER, with_best_gain
from lpvc.estimation.constraints._limits import TIME_CONSTANTS
from lpvc.estimation.preparation._dead_time import delayed
from lpvc.estimation.preparation._statistics import Labels
from lpvc.scheduling._learned import arguments_of
from lpvc.search._candidate import Candidate, Start, contraction_rates
from lpvc.search._ensemble import Agreement, agreed
from lpvc.search._map_moves import MapMoves, rescheduled
from lpvc.search._moves import Search
from lpvc.search._pool import Pool
from lpvc.search._request import Learning
from lpvc.search._shooting import GROWTH, joined_up, observed, on_segments, segments, shortest_segment
from lpvc.search._tuning import TUNING
from lpvc.signals._records import Records


def _is_fast(fit: Candidate, records: Records) -> bool:
    return bool(np.abs(np.linalg.eigvals(fit.system.A[0])).max() < math.sqrt(contraction_rates(records)[0]))


def _has_pole_at_one(fit: Candidate, longest: int) -> bool:
    """One that neither dies out nor oscillates a few times within so many samples, as a lightly damped mode does."""
    poles, slow = np.linalg.eigvals(fit.system.A[0]), TIME_CONSTANTS / longest
    return bool(((np.abs(poles) > 1 - slow) & (np.abs(np.angle(poles)) < 2 * np.pi * slow)).any())


class MapSearch:
    """`records` are all of them, with the channels of p scaled as `pool.scaling` has it."""

    def __init__(self, plain: Search, winner: Candidate, records: Records, learning: Learning) -> None:
        # The dead time is that of the best free run, as a predictor may take one to make up for a nonlinearity.
        plant = (winner.predict and plain.ranking().best_free_run) or winner
        setting, self._plain = plain.setting, plain
        # Over a short segment errors are far smaller than over a record.
        problem = setting.problem._replace(floor=TUNING.negligible / 10, scaling=plain.scaling.separated())
        setting = setting._replace(problem=problem, watch=None)
        self.records = delayed(records, problem.scaling, plant.delays, max(plant.delays, default=0))
        self._part = short = self.records.thinned(TUNING.sample)
        if not (plant.is_large or (_is_fast(plant, short) and not records.sizes[2])):
            self._part = self.records.thinned(4 * TUNING.sample)
        self.pool = Pool(setting, lambda delays: self._part)
        self._learning, self._rng, self.integrates = learning, np.random.default_rng(learning.seed), False
        self._plant = plant
        self._predictor = winner if winner.predict and winner.delays == plant.delays else None

    def _refitted(self, fit: Candidate | None, predict: bool = False) -> Candidate | None:
        """One from the search without maps, on the samples of this one."""
        if not fit:
            return None
        system = self.pool.scaling.standard(self._plain.scaling.in_users_units(fit.system))
        start = fit.as_start(fit.start.move, system=system, predict=predict, x0=fit.known_states(self._part))
        refit = self.pool.probe(start, TUNING.near_steps)
        # A veto that it earned only here would let a worse map win.
        is_spoilt = refit and refit.has_unstable_frozen_pole and not fit.has_unstable_frozen_pole
        return self.pool.probe(start, 0) if is_spoilt else refit

    def _linear(self, fit: Candidate) -> Candidate:
        system = rescheduled(fit, self._part.joined(self._part.p), None)
        start = fit.as_start("p left out", system=system, bounded=False, zeros=fit.spec.zeros._replace(signals=()))
        return (fit.system.nmu > 1 and self.pool.probe(start, TUNING.near_steps)) or fit

    def _needs_integrator(self, fit: Candidate) -> bool:
        if _is_fast(linear := self._linear(fit), part := self._part):
            return False
        # Over a whole record, friction or a controller can pass for a leak. Over short segments they cannot.
        shortest = segments(part, shortest_segment(fit.order), TUNING.sample)
        cut = on_segments(self.pool, linear, part, shortest, 2 * TUNING.near_steps)
        if not any(c and _has_pole_at_one(c, int(part.lengths.max())) for c in (linear, cut)):
            return False
        start = linear.as_start("", rate=contraction_rates(part)[0], is_near=False)
        forgetful = self.pool.probe(start, 2 * TUNING.near_steps)
        return not forgetful or forgetful.error > TUNING.proof**2 * linear.error

    def _cut(self, fits: list[Candidate]) -> list[Candidate]:
        """An integrator's drift drowns what a map should learn. So the search goes to the shortest useful segments."""
        whole, closest = self._part, min((fit for fit in fits if not fit.predict), key=lambda fit: fit.misfit)
        length = shortest_segment(closest.order)
        noise = max(min(math.exp(c.point.misfit / c.system.ny) for c in self._plain.candidates), closest.problem.floor)
        while 2 * GROWTH * length < whole.lengths.max():
            cut = on_segments(self.pool, closest, whole, segments(whole, length, TUNING.sample), 2 * TUNING.near_steps)
            if cut and cut.error > TUNING.above_noise * noise:
                break
            length *= 2
        self._part = segments(whole, length, TUNING.sample)
        found = (self.pool.probe(observed(fit, whole, self._part), 2 * TUNING.near_steps) for fit in fits)
        return [fit for fit in found if fit]

    def run(self) -> Candidate | None:
        """The winner, if it has a map."""
        pool, plain, low = self.pool, self._plain, None
        if not pool.order and self._plant.order != 2 and not self._plant.is_large:
            # A model makes up for a nonlinearity with spare states, so maps also start from one of order 2.
            plain.enter_each(plain.visit(spec := self._plant.spec._replace(order=2, predict=False)))
            low = self._refitted(plain.closest(spec))
        if not (bases := [fit for fit in (self._refitted(self._plant), low) if fit]):
            return None
        # A spare state may be slow to make up for a nonlinearity, but a real integrator is the last one to go.
        self.integrates = all(map(self._needs_integrator, bases))
        rivals = [*bases[::-1], *filter(None, [self._refitted(self._predictor, True)])]
        if self.integrates:
            # On short segments the initial values of spare states would explain what a map should learn.
            rivals = self._cut(rivals)
            bases = [fit for fit in rivals if not fit.predict][:1]
        for fit in rivals:
            pool.add(fit)
        rates = (None,) if self.integrates else (None, *contraction_rates(self._part))
        moves = MapMoves(pool, bases, rates, self._learning, self._rng)
        pool.enter(moves.first() if bases and not pool.is_late() else ())
        pool.climb(self._best_map, moves)
        winner, best = self._winner(), self._best_map()
        if best and not winner.scheduling.has_weights and best.free_run_misfit < winner.free_run_misfit:
            # A slow disturbance leaves few independent errors in a free run. A map may still show in the predictions.
            predictors = {predictor: fit for fit in (best, winner) if (predictor := self._with_gain(fit))}
            pool.candidates += predictors
            winner = predictors.get(first := self._winner(), first)
        return winner if winner.scheduling.has_weights else None

    def _winner(self) -> Candidate:
        """The plain winner has been tried on new signals already, so a map has to beat it on the record."""
        ranking = self.pool.ranking()
        return ranking.select() if ranking.leader.scheduling.has_weights else ranking.leader

    def _with_gain(self, fit: Candidate) -> Candidate | None:
        if fit.predict:
            return None
        system = with_best_gain(fit.problem, fit.point, self.pool.tick).system
        return self.pool.probe(fit.as_start("a noise model", system=system, predict=True), 0)

    def _best_map(self) -> Candidate | None:
        maps = [candidate for candidate in self.pool.candidates if candidate.scheduling.has_weights]
        return self.pool.ranking(maps).leader if maps else None

    def _refined(self, start: Start | None, best: Candidate, records: Records) -> Candidate:
        """From this start, or with none, on from where the fit is."""
        clock, fit = self.pool.setting.request.clock, self.pool.last_fit(start, records) if start else best
        steps = fit.run.iterations + (TUNING.large_map_rounds[-1] if fit.is_large else MAX_ITER)
        return fit.advanced(steps, partial(clock.tick, f"refining on all samples: {best}"), clock.ends_call)

    def _joined_up(self, best: Candidate) -> tuple[Agreement, Candidate, Candidate]:
        """Short segments say little of the drift. So of the best fits, that with the closest whole run is taken."""
        pool, records = self.pool, self.records
        finalists: list[tuple[Agreement, Candidate, Candidate]] = []
        parts, ranking = segments(records, int(self._part.lengths.min())), pool.ranking(pool.candidates)
        shapes = {best.shape: best}
        for fit in (c for c in ranking.by_score if c.scheduling.has_weights and not (c.predict or c.diverges)):
            shapes.setdefault(fit.shape, fit)
        for fit in itertools.islice(shapes.values(), TUNING.finalists):
            if finalists and (fit.error > TUNING.clearly_better * best.error or pool.is_late()):
                continue
            last = self._refined(observed(fit, records, parts), fit, parts)
            if whole := pool.probe(joined_up(last, records), 0, records):
                finalists.append((Agreement(whole), last, fit))
        if not finalists:
            raise IdentificationError("the learned models diverge on the whole record: try another seed or order")
        return min(finalists, key=lambda finalist: (finalist[0].fit.diverges, finalist[0].fit.error))

    def finished(self, best: Candidate) -> tuple[Agreement, Candidate, Candidate]:
        """The model on all records, the fit whose last steps gave it, and the candidate that it came from."""
        records = self.records
        if best.start.integrates:
            return self._joined_up(best)
        is_whole = self._part is records and not best.predict
        last = self._refined(None if is_whole else best.as_start("", x0=best.known_states(records)), best, records)
        has_ensemble = is_whole and not self.pool.is_late()
        return agreed(self.pool, last, self._rng) if has_ensemble else Agreement(last), last, best

    def describe(self, agreement: Agreement, winner: Candidate, labels: Labels) -> str:
        fit, names = agreement.fit, list(map(repr, labels.p_names))
        arguments = listed(arguments_of(fit.scheduling, "the state", "the input", names))
        plain = (c for c in self.pool.candidates if not (c.scheduling.has_weights or c.predict))
        text = f"a map from {arguments} to {counted(fit.scheduling.count, 'signal')} leaves "
        text += f"{winner.error / min(c.error for c in plain):.1%} of the error of the best model without one"
        if dropped := [name for k, name in enumerate(names) if k not in fit.scheduling.used_channels]:
            text += f"; dropped from p, as the fit is as good without: {listed(dropped)}"
        if agreement.is_formed:
            text += f"; it was formed from the median of {agreement.members} fits that explain the record alike"
        if fit.spec.rate:
            samples = math.ceil(-1 / math.log(max(fit.proven_rate, 1e-9)))
            return f"{text}; it provably contracts, with a time constant of at most {samples} samples"
        why = "the plant integrates" if self.integrates else "the fits with one were worse"
        return f"{text}; it has no certificate of contraction, as {why}"
