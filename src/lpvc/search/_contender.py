"""A fitted candidate, and what the rule needs to know of it."""

from __future__ import annotations

import contextlib
import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from lpvc.base._checks import Array
from lpvc.fitting._dead_time import Delays
from lpvc.fitting._fit import Candidate
from lpvc.model._system import System
from lpvc.refinement._criterion import Criterion, Goal
from lpvc.refinement._gradient import pieces_of, states_at
from lpvc.refinement._iterate import Iterate, evaluate, misfit
from lpvc.refinement._minimisation import Minimisation
from lpvc.refinement._source import Source
from lpvc.refinement._stability import bursts, growth_rate, is_robust, kalman_gain, marginal_rate
from lpvc.refinement._trajectory import state_moments, trajectory
from lpvc.signals._records import Records
from lpvc.validation._bad_samples import least_spikes, standing_out
from lpvc.validation._free_run import follows_inputs, share_of_later_inputs
from lpvc.validation._residuals import residual_checks

# Errors of a ten-thousandth of the output are none, for any practical purpose.
NEGLIGIBLE = 1e-4
# What such errors may add up to in a free run.
_CLOSE = 30 * NEGLIGIBLE
# Bad samples with less than this share of the squared errors move the minima a little, and not the choice among them.
MISLEADING = 0.1
_RESIDUAL_LAGS = 12
# Errors of which their own past explains less than this share, as seen on so many samples.
_NEARLY_WHITE, _WHITENESS_SAMPLES = 0.1, 8192
# After a gap the best gain is another, so even the true plant's errors are related: by up to this share of their
# variance, times the share of samples that are missing.
_GAP_SHARE = 0.05
# Rounding errors that dwell at a few levels of y are this much larger or smaller than uniform ones.
_NEAR_RESOLUTION = 1.2
# A free run that leaves this share of the output's deviation may have taken a disturbance for the plant.
_POOR = 0.2
# So little disturbance gives the least gain that makes a predictor stable.
_LEAST_DRIVE = 1e-12
# From the minimum on all samples, that on three quarters of them is a step or two away, unless they differ in kind.
_REFIT_STEPS, _LARGE_REFIT_STEPS = 10, 2
# From so many parameters a step takes a good part of a second. So the search tries only the start that begins best,
# and for fewer steps, at the risk of a slightly worse minimum where states are weak.
LARGE = 500


def _floored(covariance: Array) -> float:
    return misfit(covariance + NEGLIGIBLE**2 * np.eye(len(covariance)))


@dataclass(eq=False)
class Contender:
    """`records` have their inputs shifted by `delays` already."""

    start: str
    point: Iterate
    goal: Goal
    records: Records
    delays: Delays
    resolution: Array  # the error that rounding by the sensor gives each output
    minimisation: Minimisation | None = None  # that ended at this point

    def __str__(self) -> str:
        score = 100 * (1 - np.sqrt(np.diag(self.point.covariance)).mean())
        return f"order {self.order}, BFR {score:.2f} {'one step ahead' if self.goal.predict else 'simulated'}"

    @property
    def system(self) -> System:
        return self.point.system

    @property
    def order(self) -> int:
        return self.system.nx

    @cached_property
    def misfit(self) -> float:
        """The sum over the outputs of the log of the error that was minimised."""
        return _floored(self.point.covariance)

    @property
    def negligible(self) -> bool:
        return bool(np.diag(self.point.covariance).max() < NEGLIGIBLE**2)

    @cached_property
    def exact(self) -> bool:
        """Any model predicts a slow plant with little noise almost exactly, so the free run must be close too."""
        return self.negligible and (not self.system.nu or bool(self.free_run_errors.max() < _CLOSE**2))

    @property
    def at_resolution(self) -> bool:
        return bool((np.diag(self.point.covariance) < (_NEAR_RESOLUTION * self.resolution) ** 2).all())

    @cached_property
    def foresight(self) -> float:
        """The share of a free run's errors that later inputs explain, as under feedback or after smoothing."""
        return 0.0 if self.goal.predict else share_of_later_inputs(self.residuals, self.independent_samples)

    @cached_property
    def independent_samples(self) -> float:
        """Correlated errors count as fewer."""
        moments = state_moments(Source(self.records), self.point.x0, self.system, self.goal.predict, True)
        return float(self.records.measured().mean()) / moments.correlation_time

    @cached_property
    def residuals(self) -> Records:
        """With the errors as y, but for those of exact outputs beside noisy ones, and with every letter in p."""
        records, errors = self.records, trajectory(self.records, self.point.x0, self.system, self.goal.predict)
        errors[np.isnan(records.joined(records.y))], variances = 0, np.diag(self.point.covariance)
        errors *= variances >= min(NEGLIGIBLE**2, variances.max())
        return (
            records._replace(p=self.system.measured_scheduling(records.filled().y, records.p))
            .compacted()
            ._replace(y=errors)
        )

    @cached_property
    def misses_inputs(self) -> bool:
        """Whether the errors follow from earlier inputs."""
        return not self.exact and (not math.isfinite(self.misfit) or follows_inputs(self.residuals, self.goal.predict))

    @property
    def has_spikes(self) -> bool:
        """Enough to mislead a search."""
        errors = trajectory(self.records, self.point.x0, self.system, self.goal.predict)
        squares = np.where(standing_out(errors, least_spikes(self.records.y)), errors, 0) ** 2
        return bool((squares.sum(axis=0) > MISLEADING * np.nansum(errors**2, axis=0)).any())

    @property
    def is_poor(self) -> bool:
        return self.misfit > self.system.ny * math.log(_POOR)

    @cached_property
    def complete(self) -> bool:
        """Whether the errors are pure noise: unrelated to their own past, to u however far back, and to p."""
        if self.exact or not math.isfinite(self.misfit):
            return self.exact
        if not self.is_white:
            return False
        share = _GAP_SHARE * (1 - float(self.records.measured().mean()) / self.records.samples)
        checks = residual_checks(self.residuals, self.system.external, share, _RESIDUAL_LAGS)
        return all(check.passed for check in checks) and not self.misses_inputs

    @property
    def priors(self) -> tuple[float, ...]:
        """Those that other fits can start from, which takes a model of the right form."""
        return self.minimisation.priors() if self.minimisation and self.complete and not self.exact else ()

    @cached_property
    def stable(self) -> bool:
        source = Source(self.records)
        return growth_rate(source, self.system, False) <= marginal_rate(source) and is_robust(source, self.system)

    @cached_property
    def is_fragile(self) -> bool:
        """Whether it bursts on signals like the recorded ones: for a measured p, on the record played backward."""
        if self.system.functions and not self.stable:
            return True
        return bool(self.system.external and self.stable and bursts(Source(self.records), self.system, backward=True))

    @cached_property
    def free_run_errors(self) -> Array:
        """The mean square for each output.

        An unstable plant has no free run. Its nearest kin is the predictor with the least gain that is stable.

        See Forssell and Ljung, "Identification of unstable systems using output error and Box-Jenkins model
        structures", IEEE Transactions on Automatic Control 45 (2000).
        """
        if not self.goal.predict:
            return np.diag(self.point.covariance)
        gain = None if self.stable or self.system.functions else kalman_gain(self.system, _LEAST_DRIVE)
        source, system = Source(self.records), self.system if gain is None else self.system._replace(K=gain)
        goal = self.goal._replace(predict=gain is not None)
        point = evaluate(source, system, self.point.x0, goal.predict, self.point.lead)
        if math.isfinite(point.misfit):
            point = Criterion(source, system, goal).with_initial_states(point)
        return np.diag(point.covariance)

    @property
    def free_run_misfit(self) -> float:
        """Output by output, as a user judges it. Errors that are `_CLOSE` already cannot fall much further."""
        return float(np.log(self.free_run_errors + _CLOSE**2).sum()) / 2

    @property
    def has_slow_errors(self) -> bool:
        """Whether they count as fewer than half as many samples."""
        return bool(self.independent_samples < self.records.measured().mean() / 2)

    @cached_property
    def is_white(self) -> bool:
        """Roughly so: the errors are not slow, and do not ring."""
        if self.has_slow_errors:
            return False
        e = self.residuals.y[:_WHITENESS_SAMPLES]
        products = np.array(
            [np.einsum("ti,ti->i", e[lag:], e[: len(e) - lag]) for lag in range(min(_RESIDUAL_LAGS + 1, len(e)))]
        )
        shares = np.sum((products[1:] / np.maximum(products[0], 1e-300)) ** 2, axis=0)
        return bool(shares.max() < _NEARLY_WHITE + 3 * _RESIDUAL_LAGS / len(e))

    def _refitted(self, first: Records) -> tuple[System, Array]:
        """To these first parts of the records. Under white errors the minimum moves so little that one step does."""
        records, predict, point = self.records, self.goal.predict, self.point
        if self.minimisation and self.is_white:
            last = np.column_stack([first.bounds[:, 1], records.bounds[:, 1]])
            last = last[last[:, 1] > last[:, 0]]
            times = np.union1d(pieces_of(Source(records))[:, 0], last[:, 0])
            states = states_at(Source(records), point.x0, self.system, predict, times)[np.isin(times, last[:, 0])]
            if len(last) and (system := self.minimisation.without(Source(records._replace(bounds=last)), states)):
                return system, point.x0
        source = Source(first)
        refit = Minimisation(source, evaluate(source, self.system, point.x0, predict, point.lead), self.goal)
        with contextlib.suppress(np.linalg.LinAlgError):
            refit.run(_LARGE_REFIT_STEPS if refit.parameters > LARGE else _REFIT_STEPS, lambda: None)
        return refit.point.system, refit.point.x0

    @cached_property
    def held_out_misfit(self) -> float:
        """That on the last quarter of each record, after a refit without it."""
        records = self.records
        first = records.heads(records.lengths - records.lengths // 4)
        system, x0 = self._refitted(first)
        held_out = np.repeat(
            np.tile([False, True], len(x0)), np.column_stack([first.lengths, records.lengths // 4]).ravel()
        )
        errors = trajectory(records, x0, system, self.goal.predict)[held_out]
        seen = ~np.isnan(records.joined(records.y)[held_out])
        errors = np.where(seen, errors, 0) / np.sqrt(np.maximum(seen.sum(axis=0), 1))
        return _floored(errors.T @ errors)

    def summary(self, chosen: bool) -> Candidate:
        errors = (math.exp(value / self.system.ny) for value in (self.point.misfit, self.held_out_misfit))
        training, held_out = errors
        focus = "prediction" if self.goal.predict else "simulation"
        return Candidate(
            self.order + sum(self.delays), self.start, training, held_out, self.stable, chosen, focus, self.delays
        )
