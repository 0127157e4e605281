"""From a rough start to the best minimum, and the choice between the simulation and the prediction error."""

from __future__ import annotations

import contextlib
import functools
import math
from typing import Any, NamedTuple

import numpy as np

from lpvc.base._checks import Array
from lpvc.base._errors import IdentificationError
from lpvc.estimation.constraints._limits import may_integrate
from lpvc.grey_box._equations import NotFinite
from lpvc.grey_box._estimate import DRIVES, Estimate, Setting
from lpvc.grey_box._family import Family
from lpvc.grey_box._structure import Noise
from lpvc.search._tuning import TUNING

# Further starts lie within this factor of the user's, which is how far off a guess usually is.
_STARTS, _SPREAD = 6, 3.0
# A predictor whose gain is held only has to come near the minimum.
_HELD_STEPS = 12
# Another form starts beside its minimum, so if it is better that shows at once.
_TRIAL_STEPS = 2
# So often a sound predictor may be passed over. In an open loop that costs some precision, and no bias.
_CHANCE = 0.05


def _by_predictors(start: Estimate) -> Estimate:
    """The error of a predictor whose gain is held, and then with less gain. It serves an unstable plant too."""
    for drive in DRIVES[:2]:
        start = start.predicting(drive).minimum(_HELD_STEPS, "noise")
    return start


def _plant_of(predictor: Estimate) -> Estimate | None:
    """Its free run, unless that cannot judge it: an unstable plant has none, and an integrator drifts by right."""
    if predictor.grows or may_integrate((plant := predictor.running_freely()).system, predictor.source.longest):
        return None
    return plant


def _simulates_worse(predictor: Estimate, free: Estimate, feedback: bool) -> bool:
    """By more than the free run gains by chance. Under feedback it gains by its bias too, so the loss must be clear."""
    from scipy.special import chdtri

    loss = plant.misfit - free.misfit if (plant := _plant_of(predictor)) else 0
    is_chance = predictor.passes_tests and 2 * loss * free.independent_samples < chdtri(len(free.position), _CHANCE)
    return not is_chance and loss > (free.system.ny * math.log(TUNING.alike) if feedback else 0)


def _better(fit: Estimate, **changes: Any) -> Estimate:
    if fit.setting.clock.ends_search():
        return fit
    with contextlib.suppress(NotFinite):
        start = fit.with_form(**changes)
        if (other := start.with_noise(start.noise, _TRIAL_STEPS)).pays_over(fit):
            return other.minimum()
    return fit


class Search(NamedTuple):
    focus: str
    feedback: bool  # the inputs follow the noise, which biases a fit to the simulation error
    finds_sampling: bool
    finds_u_before: bool

    def _best_form(self, fit: Estimate) -> Estimate:
        """Where the user has left it open, or is apt to be wrong."""
        form, nu = fit.family.form, len(fit.family.sampling.lags)
        # Under feedback a line to the next input would give the next output away.
        for j in range(nu if self.finds_sampling and form.sampling.dt and not self.feedback else 0):
            is_linear = tuple(own != (k == j) for k, own in enumerate(fit.family.sampling.is_linear))
            fit = _better(fit, sampling=fit.family.sampling._replace(is_linear=is_linear))
        if self.finds_u_before and not form.is_cut and any(fit.family.sampling.lags) and not form.sampling.before:
            zeros = tuple(-form.scaling.u.gain @ form.scaling.u.origin)
            fit = _better(fit, sampling=fit.family.sampling._replace(before=zeros))
        if len(form.p_range) and min(fit.family.sampling.lags, default=0):
            fit = _better(fit, moves_delay=True, sampling=fit.family.sampling._replace(is_late=(False,) * nu))
        return fit

    def _predictor(self, near: Estimate) -> Estimate:
        """With a disturbance at each output, and with offsets that the equations lack, where those pay."""
        fits, offsets = [near.predicting(*DRIVES).minimum()], np.zeros(near.family.nx + near.system.ny)
        if near.setting.clock.ends_search():
            return fits[0]
        if not fits[0].passes_tests:
            fits.append(fits[0].predicting(DRIVES[1], disturbances=True).minimum())
        fits += [fit.with_noise(fit.noise._replace(offsets=offsets)).minimum() for fit in fits]
        return self._best_form(functools.reduce(lambda best, fit: fit if fit.pays_over(best) else best, fits))

    def run(self, setting: Setting, family: Family, first: Array, rng: np.random.Generator) -> Estimate:
        """The other starts lie around the `first`, which the family suits."""
        free: Estimate | None = None
        predictor: Estimate | None = None
        failures: list[Exception] = []
        for number in range(_STARTS + 2):
            if (free or predictor) and setting.clock.ends_search():
                break
            # The user's start is tried both ways.
            shift = math.log(_SPREAD) * rng.uniform(-1, 1, len(first)) if number > 1 else 0
            position, form = np.clip(first + shift, *family.parameters.bounds), (free.family if free else family).form
            try:
                start = Estimate(setting, Family(form, position) if number else family, position, Noise())
                near = _by_predictors(start) if number % 2 or start.grows else start
                fit = near if near.grows else near.running_freely().minimum()
                if not fit.predict and (not free or (free.misfit - fit.misfit) * fit.source.samples > 1):
                    free = fit = self._best_form(fit)
                    if fit.passes_tests and self.focus != "prediction" and not self.feedback:
                        return fit
                elif not (fit.predict or number == 1):
                    continue
                # A free run can lead a good start astray, as it does under feedback.
                seed = near if number == 1 else fit
                if math.isfinite(seed.misfit) and (self.focus != "simulation" or fit.predict):
                    found = fit if self.focus == "simulation" else self._predictor(seed)
                    predictor = found if not predictor or found.pays_over(predictor) else predictor
                    # Any plant predicts a smooth record well, so a poor free run calls for further starts.
                    is_done = self.focus != "simulation" and predictor.passes_tests
                    if is_done and not ((plant := _plant_of(predictor)) and plant.is_poor):
                        break
            except NotFinite as error:
                failures.append(error)
        if free and predictor and self.focus == "auto":
            # A predictor that fails the tests may lean on y, and is taken only where a free run would be biased.
            is_sound = predictor.passes_tests or self.feedback
            return predictor if is_sound and not _simulates_worse(predictor, free, self.feedback) else free
        if best := (free or predictor) if self.focus == "simulation" else (predictor or free):
            return best
        raise failures[0] if failures else IdentificationError("the equations diverge from every start: check signs")
