"""The end of an estimator: the last minimisation, and from its standard system to a Fit."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from lpvc._kernels import noise_root
from lpvc.base._checks import Array
from lpvc.base._errors import IdentificationError
from lpvc.diagnostics._findings import NotConverged
from lpvc.diagnostics._scores import bfr_of_ratio
from lpvc.estimation._evaluator import Goal
from lpvc.estimation._solve import Minimisation
from lpvc.estimation.constraints._divergence import (
    diverges,
    growth_rate,
    kalman_gain,
    marginal_rate,
    stabilised,
    without_gain,
)
from lpvc.estimation.passes._iterate import Iterate, evaluate
from lpvc.estimation.passes._normal_equations import normal_equations
from lpvc.estimation.passes._source import Source
from lpvc.estimation.passes._trajectory import state_moments, visited
from lpvc.estimation.preparation._dead_time import Delays, input_correlations, with_delay_states
from lpvc.estimation.preparation._scaling import Scaling
from lpvc.estimation.structures._modal_form import is_modal
from lpvc.model._system import System
from lpvc.results._fit import Fit, Notes

MAX_ITER = 200
# K alone is a small and nearly linear problem.
_GAIN_ITERATIONS = 15
# From a predictor that all but ignores y to one that follows it at once.
_GAIN_DRIVES = (1e-4, 1e-2, 1, 100)
# A pole that changes a state by more than this a sample is not on the unit circle, however short the record.
_MOST_MARGINAL_RATE = 2e-3


def _first_predictor(source: Source, point: Iterate) -> Iterate:
    """K = 0 repeats the free run. It is a poor start for a slow plant, and a self-scheduled one may diverge with it."""
    plain = without_gain(point.system)
    gains = [plain.K, *(kalman_gain(plain, drive) for drive in _GAIN_DRIVES if plain.nx)]
    starts = (evaluate(source, plain._replace(K=K), point.x0, True, point.lead) for K in gains if K is not None)
    return min(starts, key=lambda start: start.misfit)


def with_best_gain(
    source: Source, point: Iterate, goal: Goal, tick: Callable[[], None] = lambda: None, constant_gain: bool = False
) -> Iterate:
    """The same plant with the K that predicts best, and that predictor's errors."""
    goal = Goal(True, 1, moves="constant gain" if constant_gain else "gain", scaling=goal.scaling)
    first = _first_predictor(source, point)
    best = Minimisation(source, first, goal).run(_GAIN_ITERATIONS, tick).point
    # A nonlinear predictor may hold from its own initial state alone, and from that of the plant be worse than none.
    is_nonlinear = best.system.network or best.system.functions
    return first if is_nonlinear and evaluate(source, best.system, point.x0, True, best.lead).misfit > 0 else best


def polish(
    source: Source,
    system: System,
    goal: Goal,
    max_iter: int,
    tick: Callable[[], None],
    notes: Notes,
    gives_up: Callable[[], bool] = bool,
) -> tuple[Iterate, dict[str, Any]]:
    """The nearest minimum, and the Fit's fields for it. A fit to the simulation error gets the best K for its plant."""
    system = goal.projected(system)
    run = Minimisation(source, stabilised(source, system, goal.predict), goal)
    start = run.run(0).point
    point = run.run(max_iter, tick, gives_up).point
    if not goal.at_rest:
        # The priors may cost a little fit, but never more than the start had to spare.
        given = evaluate(source, system, np.zeros_like(start.x0), goal.predict)
        point = min(point, start, given, key=lambda candidate: candidate.misfit)
    if not goal.predict:
        point = point._replace(system=with_best_gain(source, point, goal, tick).system)
    if not (run.converged or gives_up()):
        notes.add(NotConverged(run.iterations))
    focus = "prediction" if goal.predict else "simulation"
    return point, {"iterations": run.iterations, "converged": run.converged, "focus": focus}


def _likelihood(source: Source, scaling: Scaling, predicted: Iterate, delay: Delays) -> dict[str, Any]:
    """Gaussian, of the prediction errors in the user's units. Their covariance counts among the parameters."""
    system, ny = predicted.system, predicted.system.ny
    logs = np.log(np.diag(noise_root(predicted.covariance))) if math.isfinite(predicted.misfit) else np.inf
    value = -float(source.measured @ (logs - np.log(np.diag(scaling.y.gain)) + math.log(2 * math.pi * math.e) / 2))
    if not (system.dynamics()[1:].any() or system.has_scheduled_output()):
        system = System.from_blocks(system.dynamics()[:1], system.readout()[:1])
        scaling = scaling._replace(zeros=scaling.zeros._replace(signals=()))
    goal = Goal(True, system.output_letters if system.has_scheduled_output() else 1, scaling=scaling)
    goal = goal._replace(modal=is_modal(system))
    parameters = goal.parameters(system, delay)
    return {"log_likelihood": value, "aic": 2 * (parameters + ny * (ny + 1) // 2 - value)}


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


def _unused(scaling: Scaling, system: System) -> tuple[str, ...]:
    (_, inputs, signals), labels = scaling.zeros, scaling.labels
    if system.polynomials:
        signals = tuple(np.flatnonzero(system.polynomials._highest == 0).tolist())
    return (*(labels.u_names[j] for j in inputs), *(labels.p_names[k] for k in signals))


def conclude(
    source: Source, scaling: Scaling, point: Iterate, predict: bool, notes: Notes, delay: Delays = (), **fields: Any
) -> Fit:
    """The Fit of a standard system, in the user's units and with x = 0 at the mean state."""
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
    diverged = (drifts and not marginal) or (bool(system.functions) and diverges(source, system))
    model = scaling.model(
        system,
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
        unused=_unused(scaling, point.system),
        **training_scores(scaling, simulated, predicted),
        **_likelihood(source, scaling, predicted, delay),
        **notes.stability(rate, diverged, marginal),
        warnings=notes.warnings(),
        **fields,
    )
