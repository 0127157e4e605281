"""What a Fit says of its own uncertainty. It is worked out at the first request, and is no part of a pickle."""

from __future__ import annotations

import weakref
from collections.abc import Callable
from statistics import NormalDist
from typing import Any

import numpy as np

from lpvc.base._checks import MAX_DRAWS, MAX_RESULT_VALUES, Array, as_count, as_finite, require_within
from lpvc.base._errors import DataError, IdentificationError
from lpvc.fitting._fit import Fit
from lpvc.fitting._guard import guarded
from lpvc.model._model import Model
from lpvc.model._running import as_drives, as_state
from lpvc.model._system import System
from lpvc.refinement._problem import Problem
from lpvc.uncertainty._linear import LinearLaw
from lpvc.uncertainty._posterior import Posterior

_KNOWN: weakref.WeakKeyDictionary[Fit, Posterior] = weakref.WeakKeyDictionary()


@guarded
def posterior_of(fit: Fit) -> Posterior | LinearLaw:
    if fit._moves:
        return LinearLaw(fit.model, fit._moves)
    if fit._training is None:
        raise IdentificationError(
            "this fit has no uncertainty, as it kept no records: it was made in one step, on Dask, or by an earlier "
            "release. lpvc.refine(fit.model, data) gives one that has, for records in this process"
        )
    if fit not in _KNOWN:
        records, share, at_rest = fit._training[:3]
        try:
            _KNOWN[fit] = Posterior(Problem.of(fit, records, at_rest), share)
        except DataError as error:
            raise IdentificationError(
                f"the {share:.1%} of the samples that this fit kept give no uncertainty, as in them {error}. "
                "Pass the part of the record in which things happen to lpvc.refine"
            ) from error
    return _KNOWN[fit]


def deviations_for(level: Any) -> float:
    """How many standard deviations on each side hold this probability."""
    if not 0 < (probability := float(as_finite(level, "level", ()))) < 1:
        raise DataError(f"level must be a probability between 0 and 1, such as 0.95, not {level}")
    return -NormalDist().inv_cdf((1 - probability) / 2)


@guarded
def deviation(fit: Fit, difference: Callable[[System, System], Array]) -> Array:
    """The standard error of a quantity, given how it differs between two systems. It is infinite where they diverge."""
    variance = sum((scale * difference(up, down)) ** 2 for up, down, scale in posterior_of(fit).nudged())
    return np.sqrt(np.where(np.isnan(variance), np.inf, variance))


def band(fit: Fit, u: Any, p: Any, x0: Any, level: Any) -> tuple[Array, Array]:
    (inputs, external, _), start = as_drives(fit.model._system, u, p, None), as_state(x0, fit.order)
    require_within(len(inputs) * len(fit.model.y_names), MAX_RESULT_VALUES, "values of a band")
    width, middle = deviations_for(level), fit.model.simulate(u, p, x0=x0)

    def difference(*systems: System) -> Array:
        runs = np.empty((2, *middle.shape))
        for system, run in zip(systems, runs, strict=True):
            system.runner().run(False, start.copy(), inputs, external, None, run)
        return runs[0] - runs[1]

    margin = width * deviation(fit, difference)
    middle = np.where(np.isfinite(margin), middle, 0)
    return middle - margin, middle + margin


@guarded
def sample(fit: Fit, count: Any, seed: Any) -> list[Model]:
    count, rng = as_count(count, "count"), np.random.default_rng(as_count(seed, "seed", 0))
    require_within(count, MAX_DRAWS, "models")
    require_within(count * fit.model._system.dynamics().size, MAX_RESULT_VALUES, "entries of the models' matrices")
    posterior = posterior_of(fit)
    return [posterior.drawn(rng) for _ in range(count)]
