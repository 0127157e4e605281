"""From a rough start to the best minimum, and the choice between the simulation and the prediction error."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from lpvc.base._checks import Array
from lpvc.diagnostics._free_run import follows_inputs
from lpvc.diagnostics._residuals import is_nearly_white, residual_checks
from lpvc.estimation.constraints._divergence import growth_rate, marginal_rate
from lpvc.estimation.passes._trajectory import trajectory
from lpvc.grey_box._equations import NotFinite
from lpvc.grey_box._family import Family
from lpvc.grey_box._least_squares import Estimate, Point
from lpvc.grey_box._records import Sources
from lpvc.search._candidate import NEGLIGIBLE, RESIDUAL_LAGS
from lpvc.search._rule import ALIKE
from lpvc.signals._records import Records

STEPS = 60
# Further starts lie within this factor of the user's, which is how far off a guess usually is.
_STARTS, _SPREAD = 6, 3.0
# A predictor with this gain follows y closely, so its error has one minimum even for a lightly damped mode. With the
# second it looks further ahead.
_CLOSE_DRIVE, _LOOSE_DRIVE, _HELD_STEPS = 1.0, 1e-3, 12
# A dead time moves to other taps, and the polynomials to other degrees, at most so many times.
_MOST_FAMILIES = 12


def residuals(estimate: Estimate) -> Records:
    records = estimate.source.records
    errors = trajectory(records, estimate.x0, estimate.system, estimate.predict)
    return records.compacted()._replace(y=np.nan_to_num(errors, posinf=0, neginf=0))


def passes_tests(estimate: Estimate) -> bool:
    if not math.isfinite(estimate.cost) or np.diag(estimate.errors.covariance).max() < NEGLIGIBLE**2:
        return math.isfinite(estimate.cost)
    left = residuals(estimate)
    # A later tap of the input is no earlier input, and a controller passes the error on to it.
    is_causal = [lag >= 0 for _, lag in estimate.family.sampling.taps]
    left = left._replace(u=np.ascontiguousarray(left.u[:, is_causal]))
    checks = residual_checks(left, left.sizes[2], 0.0, RESIDUAL_LAGS, from_lag=1)
    return (
        is_nearly_white(left.y, RESIDUAL_LAGS)
        and all(check.passed for check in checks)
        and not follows_inputs(left, True)
    )


def _cheapest(*estimates: Estimate) -> Estimate:
    return min(estimates, key=lambda estimate: estimate.cost)


class Search(NamedTuple):
    """`source` gives the standard records with the taps of a sampling."""

    source: Sources
    at_rest: bool
    tick: Callable[[], None]

    def begun(self, family: Family, point: Point) -> Estimate:
        return Estimate(family, self.source(family.sampling), self.at_rest, point).settled()

    def minimum(self, estimate: Estimate, steps: int = STEPS, holds_gain: bool = False) -> Estimate:
        """With the taps and degrees that suit it."""
        seen = {estimate.family.sampling}
        for _ in range(_MOST_FAMILIES):
            estimate = estimate.minimised(steps, self.tick, holds_gain)
            old, point = estimate.family, estimate.point
            new = old.around(point.position)
            is_coarse = np.greater(new.interpolation.degrees, np.add(old.interpolation.degrees, 1)).any()
            if new.sampling in seen and not is_coarse:
                break
            seen.add(new.sampling)
            if point.K is not None:
                factors = np.append(old.state_scale / new.state_scale, np.ones(len(point.poles)))
                point = point._replace(K=factors[:, None] * point.K)
            estimate = self.begun(new, point)
        return estimate

    def _runs(self, estimate: Estimate) -> bool:
        return growth_rate(estimate.source, estimate.system, False) < marginal_rate(estimate.source)

    def _by_predictors(self, start: Estimate) -> Estimate:
        """The error of a predictor whose gain is held, and then with less gain. It serves an unstable plant too."""
        for drive in (_CLOSE_DRIVE, _LOOSE_DRIVE):
            start = self.minimum(start.predicting(drive), _HELD_STEPS, True)
        return start

    def _predictor(self, near: Estimate) -> Estimate:
        """With a disturbance at each output, if that pays for its parameters."""
        plain = self.minimum(
            _cheapest(*(near.predicting(drive) for drive in (_CLOSE_DRIVE, _LOOSE_DRIVE, _LOOSE_DRIVE**2)))
        )
        if passes_tests(plain):
            return plain
        wider = self.minimum(plain.predicting(_LOOSE_DRIVE, True))
        added = len(wider.point.vector()) - len(plain.point.vector()) + wider.x0.size - plain.x0.size
        return wider if wider.cost + added * math.log(plain.source.measured.mean()) / 2 < plain.cost else plain

    def run(self, family: Family, focus: str, feedback: bool, rng: np.random.Generator, first: Array) -> Estimate:
        """The other starts lie around the `first`, which the family suits."""
        fits, predictor = list[Estimate](), None
        failures: list[NotFinite] = []
        for number in range(_STARTS + 2):
            try:
                # The user's start is tried both ways.
                position = first + math.log(_SPREAD) * rng.uniform(-1, 1, len(first)) * (number > 1)
                start = self.begun(family.around(position) if number > 1 else family, Point(position))
                near = start if number % 2 == 0 and self._runs(start) else self._by_predictors(start)
                fits.append(fit := self.minimum(near.running_freely()) if self._runs(near) else near)
                if not fit.predict and passes_tests(fit) and focus != "prediction" and not feedback:
                    return fit
                if focus != "simulation" and (fit.predict or predictor is None or _is_new_best(fit, fits)):
                    predictor = _cheapest(self._predictor(fit), *filter(None, [predictor]))
                    if passes_tests(predictor):
                        return predictor
            except NotFinite as error:
                failures.append(error)
        if not fits:
            raise failures[0]
        free = _cheapest(*([fit for fit in fits if not fit.predict] or fits))
        if predictor is None or focus == "prediction" or free.predict:
            return predictor or free
        # A predictor that fails the tests may lean on y, and is taken only where a free run would be biased.
        runs_well = predictor.running_freely().errors.misfit < free.errors.misfit + free.system.ny * math.log(ALIKE)
        return predictor if feedback and (runs_well or not self._runs(predictor)) else free


def _is_new_best(fit: Estimate, fits: list[Estimate]) -> bool:
    return all(fit.cost < other.cost - 1 for other in fits if other is not fit and not other.predict)
