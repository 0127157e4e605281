"""What a Fit says of its own uncertainty. It is worked out at the first request, and is no part of a pickle."""

from __future__ import annotations

import weakref
from collections.abc import Callable
from statistics import NormalDist
from typing import Any

import numpy as np
from numpy.typing import NDArray

from lpvc.base._checks import MAX_DRAWS, MAX_RESULT_VALUES, Array, as_count, as_finite, require_within
from lpvc.base._errors import DataError, IdentificationError
from lpvc.base._guard import guarded
from lpvc.estimation._restated import Restated
from lpvc.model._model import Model
from lpvc.model._running import as_drives, as_state
from lpvc.model._state_space import System
from lpvc.results._fit import Fit
from lpvc.results._linear import LinearLaw
from lpvc.results._posterior import Posterior

# Of an error in the state. Its size is not known, so this is far below the relative width of any band.
_FORGOTTEN = 1e-6
_KNOWN: weakref.WeakKeyDictionary[Fit, Posterior] = weakref.WeakKeyDictionary()


@guarded
def posterior_of(fit: Fit) -> Posterior | LinearLaw:
    if fit._moves:
        return LinearLaw(fit.model, fit._moves)
    if fit._sample is None or fit._spec is None:
        raise IdentificationError(
            "this fit has no uncertainty, as it kept no records: it was made in one step, on Dask, or by an earlier "
            "release. lpvc.refine(fit.model, data) gives one that has, for records in this process"
        )
    if fit not in _KNOWN:
        records, share, at_rest = fit._sample
        try:
            _KNOWN[fit] = Posterior(fit.model, Restated.of(fit.model, fit._spec, records, at_rest), share)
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


def _remembered(system: System, p: Array, is_outside: NDArray[np.bool_]) -> NDArray[np.bool_]:
    """For each sample and output, whether it still depends on what drove the state while p was outside."""
    drives = np.concatenate([system.B, system.state_offset[..., None]], axis=2)
    drives /= np.maximum(np.abs(drives).max(axis=(0, 1), initial=0), 1e-300)
    kicked = system.unforced()._replace(B=drives, D=np.zeros((system.nmu, system.ny, system.nu + 1)))
    kicks = np.random.default_rng(0).normal(size=(len(p), system.nu + 1)) * is_outside[:, None]
    trace, samples = np.empty((len(p), system.ny)), np.arange(len(p))[:, None]
    kicked.runner().run(False, np.zeros(system.nx), kicks, p, None, trace)
    is_felt = is_outside[:, None] | ~(np.abs(trace) <= _FORGOTTEN * np.abs(trace).max(axis=0))
    # A dead time or an oscillation leaves gaps, so each excursion counts up to the last sample that feels it.
    excursions, last = is_outside.astype(int).cumsum(), np.full((len(p) + 1, system.ny), -1)
    np.maximum.at(last, excursions, np.where(is_felt, samples, -1))
    return (samples <= last[excursions]) & (excursions > 0)[:, None]


@guarded
def _beyond_range(model: Model, start: Array, u: Array, p: Array, middle: Array) -> Array | float:
    """What a band gains where polynomials hold p at the edge of their range, while the plant follows it."""
    watch, ends = model._watch(), model._system.scheduling.p_range
    if not watch or ends is None or not (beyond := p - np.clip(p, *ends.T)).any():
        return 0.0
    # Just beyond the edge, the plant differs about as much as just inside it. Twice that allows for curvature.
    mirrored = np.empty_like(middle)
    model._system.runner().run(False, start.copy(), u, p - 2 * beyond, None, mirrored)
    low, high = watch.limits[:, -p.shape[1] :]
    is_unknown = _remembered(model._system, p, ((p < low) | (p > high)).any(axis=1))
    return np.where(is_unknown | ~np.isfinite(middle), np.inf, 2 * np.abs(mirrored - middle))


def band(fit: Fit, u: Any, p: Any, x0: Any, level: Any) -> tuple[Array, Array]:
    (inputs, external, _), start = as_drives(fit.model._system, u, p, None), as_state(x0, fit.order)
    require_within(len(inputs) * len(fit.model.y_names), MAX_RESULT_VALUES, "values of a band")
    width, middle = deviations_for(level), fit.model.simulate(u, p, x0=x0)

    def difference(*systems: System) -> Array:
        runs = np.empty((2, *middle.shape))
        for system, run in zip(systems, runs, strict=True):
            system.runner().run(False, start.copy(), inputs, external, None, run)
        return runs[0] - runs[1]

    margin = width * deviation(fit, difference) + _beyond_range(fit.model, start, inputs, external, middle)
    middle = np.where(np.isfinite(margin), middle, 0)
    return middle - margin, middle + margin


@guarded
def sample(fit: Fit, count: Any, seed: Any) -> list[Model]:
    count, rng = as_count(count, "count"), np.random.default_rng(as_count(seed, "seed", 0))
    require_within(count, MAX_DRAWS, "models")
    require_within(count * fit.model._system.dynamics().size, MAX_RESULT_VALUES, "entries of the models' matrices")
    posterior = posterior_of(fit)
    return [posterior.drawn(rng) for _ in range(count)]
