"""One fit of the equations, and the fits that start from it."""

from __future__ import annotations

import contextlib
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from lpvc.base._checks import Array
from lpvc.base._clock import Clock
from lpvc.base._threads import cached
from lpvc.estimation._evaluator import Evaluator
from lpvc.estimation._problem import Problem
from lpvc.estimation._solve import Options, solve
from lpvc.estimation._spec import Spec
from lpvc.estimation.constraints._divergence import growth_rate, kalman_gain, marginal_rate
from lpvc.estimation.passes._differences import errors_of
from lpvc.estimation.passes._iterate import Iterate
from lpvc.estimation.passes._source import Source
from lpvc.estimation.preparation._scaling import Scaling
from lpvc.estimation.preparation._survey import Survey
from lpvc.grey_box._equations import NotFinite
from lpvc.grey_box._family import Family
from lpvc.grey_box._structure import GreyBox, Noise
from lpvc.model.continuous._sampling import Sampling
from lpvc.search._candidate import Candidate
from lpvc.search._tuning import TUNING
from lpvc.signals._records import Records

_STEPS = 60
# Errors below this, in standard outputs, are the polynomials' own.
_FLOOR = 1e-7
# A dead time moves to other taps, and the polynomials to other degrees, at most so many times.
_MOST_FAMILIES = 12
# A predictor with the first gain follows y closely, so its error has one minimum even for a lightly damped mode. With
# the others it looks further ahead.
DRIVES = (1.0, 1e-3, 1e-6)
# A disturbance starts with a memory of ten samples.
_FIRST_POLE = 0.9


class Setting(NamedTuple):
    source: Callable[[Sampling], Source]
    at_rest: bool
    clock: Clock

    @classmethod
    def of(cls, survey: Survey, scaling: Scaling, at_rest: bool, clock: Clock) -> Setting:
        return cls(functools.lru_cache(1)(lambda sampling: survey.source(scaling, sampling.tapped)), at_rest, clock)


class Estimate(Candidate):
    """A start after so many steps, with the tests of any candidate. `x0` is a guess at the states that are free."""

    def __init__(
        self, setting: Setting, family: Family, position: Array, noise: Noise, steps: int = 0, holds: str = "",
        x0: Array | None = None,
    ) -> None:  # fmt: skip
        self.setting, self.family, self.predict = setting, family, bool(len(noise.K))
        self.source = source = setting.source(family.sampling)
        if source.is_local:
            self.records = source.records
        if not source.measured.all():
            raise NotFinite("the equations' output_delay is as long as the records")
        structure = GreyBox(family, source, setting.at_rest, position, noise, holds)
        system, x0 = structure.system(structure.first), np.empty((len(source.lengths), 0)) if x0 is None else x0
        self.spec = Spec.of(system, self.predict)
        self.problem = Problem(source, family.scaling, self.spec, floor=_FLOOR, own_structure=structure)
        start = Iterate(system, structure.states(structure.first, x0), np.eye(system.ny), parameters=structure.first)
        self.point, self.steps, self.converged = Evaluator(self.problem).evaluate(system, start.x0, start), 0, False
        if math.isfinite(self.point.misfit):
            with contextlib.suppress(np.linalg.LinAlgError):
                tick = functools.partial(setting.clock.tick, "fitting the equations")
                run = solve(self.problem, self.point, Options(steps, tick=tick, gives_up=setting.clock.ends_call))
                self.point, self.steps, self.converged = run.point, run.iterations, run.converged
        self.position, self.noise = structure.parts(structure.vector_at(self.point))

    def with_noise(self, noise: Noise, steps: int = 0, holds: str = "") -> Estimate:
        if not steps and all(map(np.array_equal, noise, self.noise)):
            return self
        return Estimate(self.setting, self.family, self.position, noise, steps, holds, self.point.x0)

    def _family(self, **changes: Any) -> Family:
        form = self.family.form._replace(sampling=self.family.sampling)._replace(**changes)
        return Family(form, self.position, self.family.state_scale if any(map(len, self.noise)) else None)

    def with_form(self, **changes: Any) -> Estimate:
        return Estimate(self.setting, self._family(**changes), self.position, self.noise)

    def minimum(self, steps: int = _STEPS, holds: str = "") -> Estimate:
        """With the taps and degrees that suit it."""
        estimate, seen = self, {self.family.sampling}
        for _ in range(_MOST_FAMILIES):
            estimate = estimate.with_noise(estimate.noise, steps, holds)
            if self.setting.clock.ends_call():
                break
            old, new = estimate.family, estimate._family()
            is_coarse = np.greater(new.interpolation.degrees, np.add(old.interpolation.degrees, 1)).any()
            if new.sampling in seen and not is_coarse:
                old.interpolation.miss = new.interpolation.miss
                break
            seen.add(new.sampling)
            estimate = Estimate(self.setting, new, estimate.position, estimate.noise)
        return estimate

    def running_freely(self) -> Estimate:
        return self.with_noise(Noise(offsets=self.noise.offsets))

    def predicting(self, *drives: float, disturbances: bool = False) -> Estimate:
        """With the best Kalman gain for a disturbance of the state of one of these variances, over the noise's."""
        poles = np.full(self.system.ny if disturbances else 0, math.atanh(_FIRST_POLE))
        noise = Noise(poles=poles, offsets=self.noise.offsets)
        system = noise.added_to(self.family.plant(self.family.parameters.typical(self.position)))
        gains = [system.K if gain is None else gain for gain in (kalman_gain(system, drive) for drive in drives)]
        starts = (self.with_noise(noise._replace(K=np.arcsinh(gain[0]).ravel())) for gain in gains)
        return min(starts, key=lambda start: start.misfit)

    def pays_over(self, other: Estimate) -> bool:
        """By BIC. A choice that adds no parameter counts as one."""
        added = sum(map(len, self.noise)) + self.point.x0.size - sum(map(len, other.noise)) - other.point.x0.size
        price = (added or 1) * math.log(self.source.samples) / 2
        return not other.is_exact and (other.misfit - self.misfit) * self.independent_samples > price

    @cached
    def is_exact(self) -> bool:
        return bool(np.diag(self.point.covariance).max() < TUNING.negligible**2)

    @cached
    def grows(self) -> bool:
        return not math.isfinite(self.misfit) or growth_rate(self.source, self.system, False) > marginal_rate(
            self.source
        )

    @cached
    def residuals(self) -> Records:
        records = self.source.records.compacted()
        errors = errors_of(self.source, self.point.x0, self.problem.structure.systems(self.point), self.predict)
        # A controller passes an error on to the input of its sample, and so to a later tap.
        u = np.roll(records.u[:, [lag >= 0 for _, lag in self.family.sampling.taps]], 1, axis=0)
        return records._replace(y=np.nan_to_num(errors, posinf=0, neginf=0), u=np.ascontiguousarray(u))
