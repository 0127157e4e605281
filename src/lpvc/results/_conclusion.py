"""The end of an estimator: from a standard system to a Fit."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from lpvc._kernels import noise_root
from lpvc.base._checks import Array
from lpvc.base._errors import IdentificationError
from lpvc.diagnostics._findings import NotConverged
from lpvc.diagnostics._notes import Notes
from lpvc.diagnostics._scores import bfr_of_ratio
from lpvc.estimation._problem import Problem
from lpvc.estimation._solve import Minimisation
from lpvc.estimation._spec import Spec
from lpvc.estimation.constraints._divergence import (
    diverges,
    growth_rate,
    marginal_rate,
)
from lpvc.estimation.passes._iterate import Iterate, evaluate
from lpvc.estimation.passes._normal_equations import normal_equations
from lpvc.estimation.passes._source import Source
from lpvc.estimation.passes._trajectory import state_moments, visited
from lpvc.estimation.preparation._dead_time import input_correlations, with_delay_states
from lpvc.estimation.preparation._reduction import Reduction
from lpvc.estimation.preparation._sample import Sample
from lpvc.estimation.preparation._scaling import Scaling
from lpvc.estimation.preparation._statistics import Labels
from lpvc.model._coverage import Coverage
from lpvc.model._state_space import System
from lpvc.results._fit import Fit
from lpvc.scheduling._scheduling import AffineScheduling
from lpvc.signals._data import Data
from lpvc.signals._repair import Repair

# A pole that changes a state by more than this a sample is not on the unit circle, however short the record.
_MOST_MARGINAL_RATE = 2e-3


def _likelihood(problem: Problem, predicted: Iterate) -> dict[str, Any]:
    """Gaussian, of the prediction errors in the user's units. Their covariance counts among the parameters."""
    system, ny, gains = predicted.system, predicted.system.ny, np.diag(problem.scaling.y.gain)
    logs = np.log(np.diag(noise_root(predicted.covariance))) if math.isfinite(predicted.misfit) else np.inf
    value = -float(problem.source.measured @ (logs - np.log(gains) + math.log(2 * math.pi * math.e) / 2))
    problem = problem.with_spec(scheduled_output=system.has_scheduled_output())
    if not (system.dynamics()[1:].any() or system.has_scheduled_output()):
        problem = problem.with_spec(scheduling=AffineScheduling(0), zeros=problem.spec.zeros._replace(signals=()))
    return {"log_likelihood": value, "aic": 2 * (problem.parameters + ny * (ny + 1) // 2 - value)}


def of_run(problem: Problem, run: Minimisation, notes: Notes, is_late: bool = False) -> dict[str, Any]:
    """A Fit's fields for the run that found it."""
    if not (run.converged or is_late):
        notes.add(NotConverged(run.iterations))
    return {
        "iterations": run.iterations,
        "converged": run.converged,
        "focus": problem.spec.focus,
        "_spec": problem.spec,
    }


def training_scores(scaling: Scaling, simulated: Iterate, predicted: Iterate) -> dict[str, Any]:
    points = {"simulation_bfr": simulated, "prediction_bfr": predicted}
    return {name: bfr_of_ratio(np.diag(point.covariance) / scaling.variances) for name, point in points.items()}


def _marginal_pole(source: Source, system: System, rate: float) -> str:
    limit = min(marginal_rate(source), _MOST_MARGINAL_RATE)
    if abs(rate) > limit:
        return ""
    poles = np.linalg.eigvals(system.A[0])
    # A double integrator comes out as a pair that turns by less than a cycle in the record.
    turns = abs(np.angle(poles[np.abs(poles).argmax()])) > 2 * np.pi * limit
    return f"{'an undamped mode' if turns else 'an integrator'}, with a pole on the unit circle"


class _Correlations(NamedTuple):
    total: Array
    parts: int

    def merged(self, other: _Correlations) -> _Correlations:
        return _Correlations(self.total + other.total, self.parts + other.parts)


def _correlations(source: Source, x0: Array, scaling: Scaling, lags: int) -> _Correlations:
    return _Correlations(input_correlations(source.records, scaling, lags), 1)


def _noise_covariance(source: Source, point: Iterate, predict: bool) -> Array:
    """A point may have only the variances. The samples that two outputs share give their correlation."""
    if predict and not source.has_gaps:
        return point.covariance
    products = source.run(normal_equations, point.x0, point.system, predict, 1, None, point.lead).errors
    return products / np.sqrt(np.outer(source.measured, source.measured))


def _unused(spec: Spec, labels: Labels) -> tuple[str, ...]:
    signals = spec.zeros.signals
    if not spec.scheduling.has_weights:
        signals += tuple(k for k in range(len(labels.p_names)) if k not in spec.scheduling.used_channels)
    return (*(labels.u_names[j] for j in spec.zeros.inputs), *(labels.p_names[k] for k in signals))


def conclude(problem: Problem, point: Iterate, notes: Notes, **fields: Any) -> Fit:
    """The Fit of a standard system, in the user's units and with x = 0 at the mean state."""
    source, scaling, predict, delay = problem.source, problem.scaling, problem.predict, problem.spec.delays
    if not np.isfinite(point.misfit):
        raise IdentificationError("the model's errors on these data overflow: check the signals' units")
    other = evaluate(source, point.system, point.x0, not predict, point.lead)
    simulated, predicted = (other, point) if predict else (point, other)
    moments = source.run(state_moments, point.x0, point.system, predict, False)
    strengths, axes = np.linalg.eigh(moments.covariance)
    spread = (axes * (np.maximum(strengths, 0) + 1e-14 * strengths.max(initial=0))) @ axes.T
    noise = min(predicted, simulated, key=lambda errors: errors.misfit)
    rate = growth_rate(source, point.system, False)
    marginal = _marginal_pole(source, point.system, rate)
    # A nonlinear run can hang on its fitted initial state, which a user's will not have.
    system = point.system.shifted(moments.mean)
    drifts = not np.trace(simulated.covariance) < 1e4 * system.ny
    diverged = (drifts and not marginal) or (system.scheduling.reads_output and diverges(source, system))
    model = scaling.model(
        problem.in_users_units(system),
        _noise_covariance(source, noise, noise is predicted),
        spread,
        visited(source, point.x0 - moments.mean, system, predict, scaling),
    )
    if any(delay):
        correlations = source.run(_correlations, point.x0, scaling, max(delay))
        model = with_delay_states(model, scaling, delay, correlations.total / correlations.parts)
    return Fit(
        model=model,
        samples=source.samples,
        delay=delay or (0,) * system.nu,
        _centre=scaling.centre(),
        unused=_unused(problem.spec, scaling.labels),
        **training_scores(scaling, simulated, predicted),
        **_likelihood(problem, predicted),
        **notes.stability(rate, diverged, marginal),
        warnings=notes.warnings(),
        **fields,
    )


def renewed(fit: Fit, problem: Problem, point: Iterate, notes: Notes, **fields: Any) -> Fit:
    """The same fit with another minimum. What says how it was found stays."""
    found = "route", "reason", "singular_values", "assumptions", "candidates", "rejected", "feedthrough", "focus"
    kept = {name: getattr(fit, name) for name in (*found, "_why_no_feedthrough", "_spec")}
    return conclude(problem, point, notes, **kept | fields)


def restored(fit: Fit, reduction: Reduction, sample: Sample | None) -> Fit:
    """For the user's own channels of p, and with what it keeps of the records."""
    free = fit.unconstrained and restored(fit.unconstrained, reduction, sample)
    return dataclasses.replace(fit, model=reduction.restored_model(fit.model), unconstrained=free, _sample=sample)


def with_log(fit: Fit, repairs: Sequence[Repair], records: Sequence[Data]) -> Fit:
    """With a model that knows the repairs of these records, and which of its signals they have combined."""
    free, model = fit.unconstrained and with_log(fit.unconstrained, repairs, records), fit.model
    coverage = Coverage.of(model._system, records)
    return dataclasses.replace(fit, model=model._with(repairs, coverage), unconstrained=free)
