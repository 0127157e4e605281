"""Fitting a search's winner again to the log with a repair, so that the rule can judge the two."""

from __future__ import annotations

import functools
from typing import Any

import numpy as np

from lpvc.base._checks import Array
from lpvc.diagnostics._bad_samples import prediction_errors
from lpvc.estimation._evaluator import Evaluator
from lpvc.estimation._solve import Options, Stall
from lpvc.estimation.passes._trajectory import trajectory
from lpvc.estimation.preparation._dead_time import delayed, shifted
from lpvc.estimation.preparation._sample import Sample
from lpvc.search._candidate import Candidate
from lpvc.search._pool import Pool
from lpvc.search._tuning import TUNING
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


def _closest(fits: list[Candidate]) -> Candidate:
    """The smallest of those whose free run is about the best."""
    limit = min(fit.free_run_misfit for fit in fits) + TUNING.least_gain * fits[0].system.ny
    return min((fit for fit in fits if fit.free_run_misfit <= limit), key=lambda fit: fit.parameters)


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
        best = [_closest(some) for some in (small, [plain, *fits]) if some]

        def refitted(fit: Candidate) -> Candidate | None:
            delays, zeros = tuple(map(min, fit.delays, plain.delays)), fit.spec.zeros._replace(inputs=())
            steps = STEPS if fit.predict or fit.delays != delays else 1
            return self.fitted(self.log, fit, steps, predict=False, delays=delays, zeros=zeros)

        return list(filter(None, self.pool.each(refitted, dict.fromkeys([*fits[:1], *best]))))

    def standard(self, log: list[Data], delays: tuple[int, ...]) -> Records:
        scaling = self.pool.scaling
        return delayed(scaling.records(log, 1), scaling, delays, self._skip)

    def scored(self, values: Array) -> Array:
        """Of one value for each sample of the log, those at which a fit has an error."""
        return np.concatenate(
            [values[first + self._skip : stop] for first, stop in bounds_of(list(map(len, self.log)))]
        )

    def fitted(
        self, log: list[Data] | Records, near: Candidate, steps: int = STEPS, decides: bool = False, **changes: Any
    ) -> Candidate | None:
        """None if it cannot run. The `changes` are to the start. Unless it `decides` a contest, it is only rough."""
        records = log if isinstance(log, Records) else self.standard(log, changes.get("delays", near.delays))
        if not (len(records.bounds) and records.measured().all()):
            return None
        x0 = near.point.x0 if len(near.point.x0) == len(records.bounds) else None
        options = Options(trial=True, rough=not decides, stall=Stall() if decides else TUNING.stall._replace(steps=1))
        return self.pool.probe(near.as_start("", **{"x0": x0} | changes), steps, records, options=options)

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

    def regression(self, fit: Candidate, j: int, changes: list[Array]) -> tuple[Array, float]:
        """The best weights of these changes to its input j, and the share of the errors' variance that they take off.

        The model changes with them, to first order, as one with many parameters has taken up most of their effect.
        """
        if self.pool.is_late(fit.covariance_work):
            return np.zeros(len(changes)), 0.0
        records, point, spans = fit.records, fit.point, bounds_of(list(map(len, self.log))).tolist()

        def errors(change: Array) -> Array:
            late = [shifted(change[first:stop, None], fit.delays[j : j + 1]) for first, stop in spans]
            moved = records._replace(u=records.u + np.concatenate(late) * self.pool.scaling.u.gain[:, j])
            out = np.zeros_like(records.y)
            out[records.times(0)] = np.nan_to_num(trajectory(moved, point.x0, point.system, fit.predict))
            return out

        evaluator = Evaluator(fit.problem._replace(priors=fit.run.priors()))
        evaluator.memory = fit.run.evaluator.memory
        evaluator.set_first_priors(point)
        base = errors(0 * changes[0])
        try:
            products = evaluator.unexplained(point, [base, *(base - errors(change) for change in changes)])
            weights = np.linalg.lstsq(products[1:, 1:], products[0, 1:], rcond=1e-10)[0]
        except np.linalg.LinAlgError:
            return np.zeros(len(changes)), 0.0
        return np.asarray(weights, float), float(weights @ products[0, 1:] / (products[0, 0] + 1e-300))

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
        starts = dict.fromkeys([near, *bases, *([] if predict else self.starts)])

        def refitted(job: tuple[Candidate, bool]) -> Candidate | None:
            start, is_mended = job
            if not is_mended:
                return self.fitted(self._like(log), start, decides=True, predict=predict)
            fit = self.fitted(log, start, decides=True, repairs=count, predict=predict)
            return self.against_the_log(repair, fit) if fit and repair.kind in ("clipped", "held") else fit

        refits = self.pool.each(refitted, [*((base, False) for base in bases), *((start, True) for start in starts)])
        rivals, fits = (list(filter(None, some)) for some in (refits[: len(bases)], refits[len(bases) :]))
        if not (rivals and fits):
            return None
        # It must have the better score too. That the log's own fit is less stable is no sign of a fault.
        best = (ranking := self.pool.ranking(rivals + fits)).leader
        if ranking.score(best) >= min(map(ranking.score, rivals)):
            return None
        # What the repair alone gains shows against its structure and smaller ones. A larger may have made up for it.
        plain = self.fitted(self._like(log), best, decides=True) or rivals[0]
        peers = [plain, *(rival for rival in rivals if rival.parameters <= best.parameters)]
        shares = (sizes := _sizes(best)) / np.min(list(map(_sizes, peers)), axis=0)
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
