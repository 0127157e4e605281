"""Forming one model from the learned fits that explain a record alike.

On a short record such fits differ where the record says nothing, and no score on it tells the good ones from the
bad. Their median on a new input is better than most of them, so one model is fitted to the record and that median.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from lpvc.base._checks import Array
from lpvc.estimation.passes._trajectory import trajectory
from lpvc.search._candidate import Candidate
from lpvc.search._pool import Pool
from lpvc.search._tuning import TUNING
from lpvc.signals._records import Records, bounds_of
from lpvc.signals._shuffling import new_experiment


class Agreement(NamedTuple):
    """`spread` is what the members differ by on a new input, over the output's standard deviation."""

    fit: Candidate
    members: int = 1
    spread: float = 0.0
    is_formed: bool = False


def _distance(run: Array, other: Array) -> float:
    return float(np.sqrt(np.mean((run - other) ** 2)))


def _ensemble(best_first: list[Candidate], new: Records, limit: float) -> tuple[dict[Candidate, Array], Array, float]:
    """The runs of the best fit from each random start, as far as its error is within the limit. Median and spread."""
    members: dict[str, Candidate] = {}
    for fit in best_first:
        if fit is best_first[0] or (fit.error < limit and not fit.diverges):
            members.setdefault(fit.start.origin, fit)
    chosen = list(members.values())[: TUNING.members[1]]
    runs = {fit: np.nan_to_num(-trajectory(new, fit.point.x0[:1], fit.system, False)).clip(-1e6, 1e6) for fit in chosen}
    median = np.median(list(runs.values()), axis=0)
    return runs, median, float(np.median([_distance(run, median) for run in runs.values()]))


def agreed(pool: Pool, leader: Candidate, rng: np.random.Generator) -> Agreement:
    """The leader itself, unless it is further from the ensemble's median than from the record."""
    records, new = leader.records, new_experiment(leader.records, rng)
    best_first = [leader, *pool.ranking(c for c in pool.candidates if c.scheduling.has_weights).by_score]
    # Errors on the record say nothing once they are far below what the fits differ by on a new input.
    untelling = _ensemble(best_first, new, TUNING.alike**3 * leader.error)[2] / TUNING.much_better
    limit = min(TUNING.alike * math.hypot(leader.error, untelling), TUNING.alike**3 * leader.error)
    runs, median, spread = _ensemble(best_first, new, limit)
    alone = Agreement(leader, len(runs), spread)
    if len(runs) < TUNING.members[0] or _distance(runs[leader], median) < leader.error / 2:
        return alone
    old = (records.joined(signal) for signal in records[:3])
    y, u, p = map(np.vstack, zip(old, (median, new.u, new.p), strict=True))
    both = Records(y, u, p, bounds_of([*records.lengths.tolist(), new.samples]))
    # The nearest member has the shortest way, but may be too plain to follow the median.
    starts = dict.fromkeys([leader, min(runs, key=lambda fit: _distance(runs[fit], median))])
    fits = (pool.prepared(c.as_start("", x0=np.vstack([c.point.x0, c.point.x0[:1]])), both) for c in starts)
    for fit in pool.ranking(pool.advanced(fits, TUNING.far_steps)).by_score:
        formed = pool.probe(fit.as_start("", x0=fit.point.x0[:-1]), 0)
        is_close = formed and formed.error < TUNING.alike * limit and not formed.diverges
        if formed and is_close and formed.has_unstable_frozen_pole <= leader.has_unstable_frozen_pole:
            return alone._replace(fit=formed, is_formed=True)
    return alone
