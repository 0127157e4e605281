"""Choosing the order and the start on held-out samples.

The last quarter of each record is held out. Each start gets a short trial on the rest, the best
go on, and those are scored by running on into the held-out part.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from lpvc._checks import MAX_PARAMETERS, Array
from lpvc._errors import IdentificationError
from lpvc._progress import Advance
from lpvc._records import Records
from lpvc._system import System
from lpvc._threads import Poll, map_in_order
from lpvc.estimation import _joint
from lpvc.estimation._descent import Descent, Goal, Point, growth_rate, stabilised
from lpvc.estimation._fit import Candidate
from lpvc.estimation._passes import Source, trajectory
from lpvc.estimation._refine import without_gain
from lpvc.estimation._starts import grown, reduced
from lpvc.estimation._statistics import parameter_count, samples_needed
from lpvc.estimation._subspace import Subspace, best_subspace_model, subspaces
from lpvc.realization._grid import Factors, Grid, default_length
from lpvc.validation._residuals import check_residuals

_TRIAL_STEPS = 6
_FULL_STEPS = 40
_FINALISTS = 2
_SCORE_BLOCKS = 16
_HIGHEST_ORDER = 40
_PATIENCE = 2
# Below this error, relative to the output, models differ by rounding alone.
_EXACT = 1e-8

Starts = dict[str, System]


class Trial(NamedTuple):
    start: str
    point: Point
    score: float  # the held-out misfit
    losses: Array  # its share from each block of held-out samples
    stable: bool
    finished: bool

    @property
    def order(self) -> int:
        return self.point.system.nx

    def beats(self, other: Trial) -> bool:
        """Whether it is better by more than one standard error."""
        if not math.isfinite(other.score):
            return math.isfinite(self.score)
        error = np.std(self.losses - other.losses) / math.sqrt(max(len(self.losses) - 1, 1))
        return bool(other.score - self.score > error + 1e-6)


class Search:
    """`blank` is a system with no states, for the sizes and the functions. `white` allows covariance starts."""

    def __init__(self, records: Records, blank: System, goal: Goal, white: bool, threads: int, advance: Advance) -> None:
        self._records, self._blank, self._goal, self._white = records, blank, goal, white
        self._threads, self._advance = threads, advance
        self._training = records.heads(records.lengths - records.lengths // 4)
        self._held_out = ~np.isin(records.times(0), self._training.times(0), kind="table")
        # The estimators in one step take the functions of the measured output as scheduling.
        self._measured = self._training._replace(p=blank.measured_scheduling(records.y, records.p))
        self._order: int | None = None
        self.trials: list[Trial] = []

    @functools.cached_property
    def _families(self) -> dict[str, Subspace]:
        return subspaces(self._measured, None, self._order)

    @functools.cached_property
    def _covariances(self) -> tuple[_joint.Hankel, Factors]:
        letters, records = self._blank.letters, self._measured.compacted()
        hankel = _joint.from_residuals(Grid.full(letters, default_length(letters)), records, self._order, True, self._threads)
        return hankel, hankel.factors(True, self._goal.predict)

    def singular_values(self) -> Array:
        return (self._covariances[1] if self._white else list(self._families.values())[-1]).singular_values

    def _covariance_starts(self, order: int) -> Starts:
        if not self._white or order > self._covariances[1].rank:
            return {}
        hankel, factors = self._covariances
        system, G = hankel.realization(factors, order)
        return {"covariance": _joint.innovation_form(_joint.with_offsets(system), G, hankel.T)[0]}

    def _subspace_starts(self, order: int) -> Starts:
        return {name: family.system(order) for name, family in self._families.items() if order <= family.largest}

    def _neighbour_starts(self, order: int) -> Starts:
        starts = {}
        if below := self._best(order - 1):
            starts |= {f"order {order - 1} and a {kind} state": grown(below.point.system, pole) for kind, pole in (("fast", 0.2), ("slow", 0.9))}
        if above := self._best(order + 1):
            starts[f"order {order + 1} reduced"] = reduced(above.point.system, self._goal.predict)
        return starts

    def _scored(self, start: str, point: Point, finished: bool) -> Trial:
        system, ny = point.system, self._blank.ny
        with np.errstate(all="ignore"):
            errors = trajectory(self._records, point.x0, system, self._goal.predict)[self._held_out]
            covariance = errors.T @ errors / len(errors)
        blocks = min(_SCORE_BLOCKS, len(errors))
        score, losses = math.inf, np.zeros(blocks)
        if np.abs(covariance).max() < 1e50:
            covariance += np.diag(_EXACT**2 + 1e-12 * np.diag(covariance))
            each = np.einsum("ti,ti->t", errors @ np.linalg.inv(covariance), errors) / 2
            score = float(np.linalg.slogdet(covariance)[1] / 2)
            losses = np.array([block.mean() for block in np.array_split(each, blocks)])
        return Trial(start, point, score, losses, growth_rate(Source(self._records), system, False) < 0, finished)

    def _in_parallel(self, function: Callable[[str, Poll], Descent], names: list[str], order: int) -> dict[str, Descent]:
        work = self._training.samples * self._blank.ny * self._parameters(order) ** 2
        return dict(zip(names, map_in_order(function, names, self._threads if work > 1e8 else 1), strict=True))

    def _try(self, order: int, starts: Starts) -> None:
        tried = {trial.start for trial in self.trials if trial.order == order}

        def tick() -> None:
            self._advance(1, f"trying order {order}")

        def begin(name: str, poll: Poll) -> Descent:
            source, system = Source(self._training, 1, poll), starts[name]._replace(functions=self._blank.functions)
            point = stabilised(source, system if self._goal.predict else without_gain(system), self._goal.predict)
            return Descent(source, point, self._goal).run(_TRIAL_STEPS, tick)

        def go_on(name: str, poll: Poll) -> Descent:
            descents[name].source.poll = poll
            return descents[name].run(_FULL_STEPS, tick)

        descents = self._in_parallel(begin, [name for name in starts if name not in tried], order)
        finalists = sorted(descents, key=lambda name: descents[name].point.misfit)[:_FINALISTS]
        self._in_parallel(go_on, finalists, order)
        self.trials += [self._scored(name, descent.point, name in finalists) for name, descent in descents.items()]

    def _best(self, order: int) -> Trial | None:
        """A stable model, unless an unstable one is clearly better."""
        trials = sorted((t for t in self.trials if t.order == order and t.finished), key=lambda trial: trial.score)
        return next((trial for trial in trials if trial.stable and not trials[0].beats(trial)), trials[0] if trials else None)

    def _parameters(self, order: int) -> int:
        return parameter_count(order, self._measured.sizes, self._goal.output_letters)

    def _is_possible(self, order: int) -> bool:
        needed = samples_needed(order, self._measured.sizes, self._goal.output_letters)
        fits = needed <= self._training.samples and 2 * order <= self._training.lengths.max() * self._blank.ny
        return order == 1 or (order > 1 and fits and self._parameters(order) <= MAX_PARAMETERS)

    def is_complete(self, trial: Trial | None, records: Records | None = None) -> bool:
        """Whether the prediction errors hold nothing more to model."""
        if trial is None or not self._goal.predict or not math.isfinite(trial.score):
            return False
        if trial.point.misfit < self._blank.ny * math.log(_EXACT):
            return True
        errors = trajectory(self._training, trial.point.x0, trial.point.system, True)
        return all(check.passed for check in check_residuals(self._measured.compacted()._replace(y=errors), 0, 12))

    def _explore(self, order: int) -> None:
        """Try every start for this order that has not been tried."""
        self._try(order, self._covariance_starts(order) | self._subspace_starts(order) | self._neighbour_starts(order))

    def at_order(self, order: int) -> Trial:
        self._order = order
        self._try(order, self._covariance_starts(order))
        if not self.is_complete(self._best(order)):
            self._explore(order)
            if not self.is_complete(self._best(order)):
                # A detour through a neighbouring order often leaves a local minimum.
                for neighbour in filter(self._is_possible, (order - 1, order + 1)):
                    self._explore(neighbour)
                self._explore(order)
        return self._winner([order])

    def _winner(self, orders: list[int]) -> Trial:
        """The lowest order that no other clearly beats."""
        trials = [trial for trial in map(self._best, sorted(orders)) if trial]
        if not trials:
            raise IdentificationError(f"no start of order {orders[0]} can be had from these data: try a lower order")
        leader = min(trials, key=lambda trial: trial.score)
        close = [trial for trial in trials if not leader.beats(trial)]
        return next((trial for trial in close if trial.stable), close[0])

    def over_orders(self) -> Trial:
        """From the order that the singular values suggest, up and down while that gains."""
        if self._white:
            first = max(self._covariances[1].significant, 1)
        else:
            first = best_subspace_model(Source(self._measured), self._families, None)[1].system.nx
        first = next(order for order in range(first, 0, -1) if self._is_possible(order))
        self._try(first, self._covariance_starts(first))
        quick = self.is_complete(self._best(first))
        visited: list[int] = []
        order: int | None = first
        while order:
            if quick:
                self._try(order, self._covariance_starts(order) | self._neighbour_starts(order))
            else:
                self._explore(order)
            visited.append(order)
            best = self._winner(visited)
            reach = 1 if self.is_complete(best) else _PATIENCE
            wanted = [best.order - 1, *range(best.order + 1, best.order + reach + 1), best.order - reach]
            order = next((n for n in wanted if n not in visited and n <= _HIGHEST_ORDER and self._is_possible(n)), None)
        self._try(best.order, self._neighbour_starts(best.order))
        return self._winner(visited)

    def candidates(self, chosen: Trial) -> tuple[Candidate, ...]:
        ny = self._blank.ny
        return tuple(
            Candidate(t.order, t.start, math.exp(t.point.misfit / ny), math.exp(t.score / ny), t.stable, t is chosen)
            for t in sorted(self.trials, key=lambda trial: (trial.order, trial.score))
        )
