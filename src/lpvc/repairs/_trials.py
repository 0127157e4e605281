"""Fitting a search's winner again to the log with a repair, so that the rule can judge the two."""

from __future__ import annotations

import functools
from typing import Any

import numpy as np

from lpvc.base._checks import Array
from lpvc.diagnostics._bad_samples import prediction_errors
from lpvc.estimation.passes._trajectory import trajectory
from lpvc.estimation.preparation._dead_time import delayed
from lpvc.estimation.preparation._sample import Sample
from lpvc.search._candidate import Candidate
from lpvc.search._pool import Pool
from lpvc.signals._data import Data
from lpvc.signals._records import Records, bounds_of, filled_forward
from lpvc.signals._repair import Repair, mended

# As many as the search for an order looks at.
_SAMPLES = 65_536
# From the fit to a faulty log, the plant is this many steps away.
STEPS = 12
# A model that makes up for a fault has up to so many times the parameters that the plant needs.
_SMALLER = 3
# A correlation is known to within so many standard errors, and a run that is so far off in standard units is lost.
_DEVIATIONS, _LOST = 2.0, 1e3
# Of the output's standard deviation. Where more is left and is not just noise, the plant may be nonlinear itself, so a
# gain counts for half.
_WELL_EXPLAINED = 0.1


def _sizes(fit: Candidate) -> Array:
    """Rows with the mean squares of its errors, of its free run's, and of what is no white noise in those."""
    with np.errstate(all="ignore"):
        errors = np.nan_to_num(trajectory(fit.records, fit.point.x0, fit.system, False)).clip(-_LOST, _LOST)
    measured = np.count_nonzero(~np.isnan(fit.records.joined(fit.records.y)), axis=0)
    squares, slow = np.sum(errors**2, axis=0) / measured, np.sum(errors[1:] * errors[:-1], axis=0) / measured
    by_chance = _DEVIATIONS * squares / np.sqrt(measured)
    return np.array([np.diag(fit.point.covariance), squares, np.abs(slow) + by_chance]).clip(1e-300, 1)


class Trials:
    """`log` is a sample of the records in the user's units, and `plain` the winner on it."""

    def __init__(self, winner: Candidate, pool: Pool, records: list[Data]) -> None:
        self.pool, self.request = pool, pool.setting.request
        self._skip = 0 if self.request.at_rest else max(winner.delays, default=0)
        # A stretch from the middle of a record does not start at rest.
        if not self.request.at_rest and sum(map(len, records)) > _SAMPLES:
            records = list(Sample.kept(records, False, values=_SAMPLES * sum(records[0]._sizes())).records)
        self.log = [record for record in records if len(record) > self._skip]
        self.plain = self.fitted(self.log, winner, 1) or winner

    @functools.cached_property
    def starts(self) -> list[Candidate]:
        """Fits to the free run, where a fault shows far more than one step ahead: the smallest, a small one, the best.

        The best may have made up for the fault with its size.
        """
        plain, fits = self.plain, sorted(self.pool.candidates, key=lambda fit: (fit.parameters, fit.misfit))
        small = [fit for fit in fits if _SMALLER * fit.parameters <= plain.parameters]
        best = [min(some, key=lambda fit: fit.free_run_misfit) for some in (small, [plain, *fits]) if some]
        refits = []
        for fit in dict.fromkeys([*fits[:1], *best]):
            changes = {"delays": tuple(map(min, fit.delays, plain.delays)), "zeros": fit.spec.zeros._replace(inputs=())}
            steps = STEPS if fit.predict or fit.delays != changes["delays"] else 1
            refits.append(self.fitted(self.log, fit, steps, predict=False, **changes))
        return list(filter(None, refits))

    def standard(self, log: list[Data], delays: tuple[int, ...]) -> Records:
        scaling = self.pool.scaling
        return delayed(scaling.records(log, 1), scaling, delays, self._skip)

    def scored(self, values: Array) -> Array:
        """Of one value for each sample of the log, those at which a fit has an error."""
        return np.concatenate(
            [values[first + self._skip : stop] for first, stop in bounds_of(list(map(len, self.log)))]
        )

    def fitted(
        self, log: list[Data] | Records, near: Candidate, steps: int = STEPS, **changes: Any
    ) -> Candidate | None:
        """None if it cannot run. The `changes` are to the start."""
        records = log if isinstance(log, Records) else self.standard(log, changes.get("delays", near.delays))
        if not (len(records.bounds) and records.measured().all()):
            return None
        x0 = near.point.x0 if len(near.point.x0) == len(records.bounds) else None
        return self.pool.probe(near.as_start("", **{"x0": x0} | changes), steps, records)

    def with_input(self, j: int, values: Array) -> list[Data]:
        """The log with these values, end to end, as its input j."""
        log = [record._copy() for record in self.log]
        for record, (first, stop) in zip(log, bounds_of(list(map(len, log))), strict=True):
            record._u = record._u.copy()
            record._u[:, j] = values[first:stop]
        return log

    def errors(self, log: list[Data], near: Candidate, steps: int) -> Array:
        """Those of a fit after so many steps, in one row. Each output's are in units of its errors before."""
        fit = self.fitted(log, near, steps) or near
        errors = trajectory(fit.records, fit.point.x0, fit.system, fit.predict)
        return np.nan_to_num(errors / np.sqrt(np.diag(near.point.covariance) + 1e-300)).ravel()

    def against_the_log(self, repair: Repair, fit: Candidate) -> Candidate | None:
        """A repair must not gain by leaving samples out. So each of those gets the value at which this fit's error is
        that of the plant and the fault together.
        """
        k, logged = repair.position, self.standard(self.log, fit.delays)
        y, hidden = logged.y.copy(), np.isnan(fit.records.y)
        for part, x0 in zip(logged.slices(), fit.point.x0, strict=True):
            signals = logged.y[part], logged.u[part], logged.p[part]
            e = prediction_errors(fit.system, x0, signals, hidden[part] | (not fit.predict))[:, k]
            values, is_lost = logged.y[part, k], hidden[part, k]
            if repair.kind == "clipped":
                is_high = values > np.nanmean(fit.records.y[:, k])
                left = np.where(is_high, np.maximum(e, 0), np.minimum(e, 0))
            else:
                left = values - filled_forward((values - e)[:, None], is_lost[:, None])[:, 0]
            y[part, k] = np.where(is_lost, values - e + left, values)
        return self.fitted(logged._replace(y=y), fit, 0)

    def _like(self, log: list[Data]) -> list[Data]:
        return [record[: len(own)] for record, own in zip(self.log, log, strict=True)]

    def contest(self, repair: Repair, near: Candidate, predict: bool) -> tuple[Candidate, float] | None:
        """The fit with this repair if the rule prefers it, and the share that it leaves of the errors' variance."""
        log, count = mended(self.log, [repair]), self.plain.start.repairs + 1
        bases = [self.plain] if predict else [self.plain, *self.starts[-1:]]
        rivals = list(filter(None, (self.fitted(self._like(log), base, predict=predict) for base in bases)))
        starts = dict.fromkeys([near, *bases, *([] if predict else self.starts)])
        fits = list(filter(None, (self.fitted(log, start, repairs=count, predict=predict) for start in starts)))
        if repair.kind in ("clipped", "held"):
            fits = list(filter(None, (self.against_the_log(repair, fit) for fit in fits)))
        if not (rivals and fits):
            return None
        # It must have the better score too. That the log's own fit is less stable is no sign of a fault.
        if (best := (ranking := self.pool.ranking(rivals + fits)).leader) in rivals or ranking.by_score[0] in rivals:
            return None
        # The same structure shows what the repair alone gains. A larger model may have made up for the fault.
        plain = self.fitted(self._like(log), best) or rivals[0]
        shares = (sizes := _sizes(best)) / _sizes(plain)
        is_explained = (sizes[-1] < _WELL_EXPLAINED**2) | best.nearly_passes
        # The free run of an integrator or of an unstable plant misses by chance.
        rows = slice(1 if predict and (best.grows or plain.grows) else None)
        return best, float(np.min(np.where(is_explained, shares, np.sqrt(shares))[rows]))

    def outcome(self, repair: Repair, near: Candidate) -> tuple[Candidate, float] | None:
        """The better contest: in the free run, or one step ahead, as under a drift or for an unstable plant."""
        # A predictor is right at every repeat, and a controller's next u gives the coming y away to it.
        may_predict = self.plain.predict and repair.kind not in ("held", "late")
        # No model of a wrapped signal may run well after a few steps, but any predictor misses each jump.
        may_predict |= repair.kind == "wrapped"
        # An unstable plant has no free run, and any change of its log may improve a stable model's.
        focuses = [False] * (not (self.plain.grows and self.plain.nearly_passes)) + [True] * may_predict
        outcomes = (self.contest(repair, near, predict) for predict in focuses)
        return min(filter(None, outcomes), key=lambda outcome: outcome[1], default=None)
