"""Telling a drift from the plant: it is a mode that outlasts much of the record, and that no input drives."""

from __future__ import annotations

import numpy as np

from lpvc.base._checks import Array
from lpvc.diagnostics._residuals import is_nearly_white
from lpvc.estimation._problem import Problem
from lpvc.estimation._solve import Options, solve, with_best_gain
from lpvc.estimation.passes._iterate import Iterate, evaluate
from lpvc.estimation.passes._source import Source
from lpvc.estimation.passes._trajectory import trajectory
from lpvc.model._state_space import System
from lpvc.results._laplace import drawn_systems
from lpvc.search._tuning import TUNING


def _projector(A: Array, count: int) -> Array:
    """Onto the modes that are nearest to standing still."""
    poles, modes = np.linalg.eig(A)
    slowest = np.argsort(np.abs(poles - 1))[:count]
    return (modes[:, slowest] @ np.linalg.inv(modes)[slowest]).real


def _slow_response(system: System, count: int, lag: int) -> Array:
    """Those modes' share of the impulse response of each slice of B, at once and after `lag` samples."""
    driven = _projector(system.A[0], count) @ system.B
    return np.array([system.C[0] @ driven, system.C[0] @ np.linalg.matrix_power(system.A[0], lag) @ driven])


def _slow_and_fast(source: Source, point: Iterate, block: int) -> tuple[Array, Array]:
    """The mean square of the free run's error in its means over so many samples, and around those."""
    records = source.records.compacted()
    errors = records._replace(y=trajectory(source.records, point.x0, point.system, False)).filled()
    slow = np.mean(errors.block_means(max(block, 1)).y ** 2, axis=0)
    return slow, np.maximum(np.mean(errors.y**2, axis=0) - slow, 0)


def _slow_modes(system: System, longest: int) -> int:
    poles = np.linalg.eigvals(system.A[0])
    return int(np.sum(np.abs(poles - 1) < min(TUNING.drift_time_constants / longest, 1 / TUNING.drift_time_constants)))


def without_drift(problem: Problem, fit: Iterate, sample: Source) -> tuple[Iterate, Array] | None:
    """If the fit drifts: a predictor with only noise driving that drift, and the drift's size in each output.

    `sample` is a part of the records that is enough to judge by.
    """
    source, point, lag = problem.source, fit, problem.source.longest // TUNING.drift_time_constants
    if not (fit.system.nu and _slow_modes(fit.system, source.longest)) or fit.system.scheduling.is_computed:
        return None
    if not problem.predict:
        # A free run follows a random walk by chance, and takes that for certain. A predictor does not.
        problem, start = problem.with_spec(predict=True), evaluate(source, fit.system, fit.x0, True)
        point = solve(problem._replace(priors=()), start, Options(TUNING.far_steps, trial=True)).point
    if not (count := _slow_modes(system := point.system, source.longest)):
        return None
    start = point if sample is source else evaluate(sample, system, np.zeros((len(sample.lengths), system.nx)), True)
    # A predictor that leaves more than noise is no judge of what drives its modes.
    if not is_nearly_white(np.nan_to_num(trajectory(sample.records, start.x0, system, True)), TUNING.residual_lags):
        return None
    # The draws lie this much closer, as the modes are far from linear in the matrices where poles nearly meet.
    closer = 1e-3
    systems = drawn_systems(problem._replace(source=sample), start, TUNING.drift_draws, closer)
    draws = [_slow_response(drawn, count, lag) for drawn in systems]
    if not (np.abs(_slow_response(system, count, lag)) < TUNING.drift_chance * np.std(draws, axis=0) / closer).all():
        return None
    slow, dynamics = _projector(system.A[0], count), system.dynamics()
    fast, nx = np.eye(system.nx) - slow, system.nx
    # A mode can be poorly known and still be the plant's. The free run then needs the input's share in it.
    driven, undriven = (evaluate(source, system._replace(B=B), point.x0, False) for B in (system.B, fast @ system.B))
    if (np.diag(undriven.covariance) > TUNING.drift_needed**2 * np.diag(driven.covariance) + TUNING.small**2).any():
        return None
    dynamics[..., nx : -system.ny] = fast @ dynamics[..., nx : -system.ny]
    dynamics[1:, :, :nx] = fast @ system.A[1:] @ fast
    dynamics[0, :, :nx] = fast @ system.A[0] + slow
    x0 = point.x0 @ fast.T
    calm = evaluate(source, system.with_blocks(dynamics, system.readout()), x0, False)
    (wander, rest), rest_before = _slow_and_fast(source, calm, lag), _slow_and_fast(source, fit, lag)[1]
    # A drift is slow. A fast misfit is a nonlinearity's, and if that grows, the mode had a part in the response.
    is_harmless = (rest < TUNING.alike**2 * rest_before + wander / TUNING.drift_time_constants + TUNING.small**2).all()
    if not (is_harmless and (sizes := np.sqrt(wander)).max() > TUNING.small):
        return None
    return with_best_gain(problem, calm._replace(x0=point.x0)), sizes
