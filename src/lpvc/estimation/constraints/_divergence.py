"""Keeping a system from diverging on the data."""

from __future__ import annotations

import math

import numpy as np
from scipy import linalg

from lpvc._kernels import damped_where_needed
from lpvc.base._checks import Array
from lpvc.estimation.passes._growth import growth, peaks, peaks_on_new_signals
from lpvc.estimation.passes._iterate import Iterate, evaluate
from lpvc.estimation.passes._source import Source
from lpvc.model._state_space import System, constant

# A run has diverged if it goes this many times as far from the mean as the measured output did.
_FAR = 2.0
# A start that diverges keeps the first of these shares of its nonlinear part with which it does not.
NONLINEAR_SHARES = 1, 0.8, 0.5, 0.2, 0


def growth_rate(source: Source, system: System, predict: bool, in_spells: bool = False) -> float:
    """The log of an unforced state's growth per sample, along the recorded scheduling or in its worst long spell."""
    return source.run(growth, np.zeros((len(source.lengths), system.nx)), system, predict, in_spells).rate


def marginal_rate(source: Source) -> float:
    """Growth by a factor of e over a record, and a little more for rounding: the data cannot tell that from none."""
    return 1.01 / source.longest


def kalman_gain(system: System, drive: float) -> Array | None:
    """K for the constant, if a white state is disturbed by `drive` times the noise's variance a sample."""
    A, C = system.A[0], system.C[0]
    try:
        P = linalg.solve_discrete_are(A.T, C.T, drive * np.eye(system.nx), np.eye(system.ny))
        return constant(A @ P @ C.T @ np.linalg.inv(C @ P @ C.T + np.eye(system.ny)), system.nmu)
    except (linalg.LinAlgError, ValueError):
        return None


def without_gain(system: System) -> System:
    return system._replace(K=np.zeros_like(system.K))


def diverges(source: Source, system: System) -> bool:
    """Whether the free run from x = 0 goes far beyond the measured output, even if it comes back."""
    return source.run(peaks, np.zeros((len(source.lengths), system.nx)), system).ratio > _FAR


def diverges_on_new_signals(source: Source, system: System) -> bool:
    """A nonlinear model can fit its record, and still diverge on another experiment of the same kind."""
    return source.run(peaks_on_new_signals, np.zeros((len(source.lengths), system.nx)), system).ratio > _FAR


def damped(system: System, factor: float) -> System:
    """With the growth of both the plant and the predictor multiplied by this."""
    return system._replace(A=factor * system.A, K=factor * system.K)


def with_nonlinear_share(system: System, share: float) -> System:
    dynamics = system.dynamics()
    dynamics[1 + system.scheduling.of_p :] *= share
    return system.with_blocks(dynamics, system.readout())


def _tamed(source: Source, system: System, x0: Array) -> Iterate:
    """A free run that is worse than none is tried with ever less of its nonlinear part, which spares the linear one."""
    points = []
    for share in NONLINEAR_SHARES:
        points.append(evaluate(source, with_nonlinear_share(system, share), x0, False))
        if np.trace(points[-1].covariance) < system.ny:
            return points[-1]
    linear = points[-1].system
    points += [evaluate(source, damped(linear, factor), x0, False) for factor in (0.95, 0.8, 0.5, 0)]
    return min(points, key=lambda point: point.misfit)


def stabilised(source: Source, system: System, predict: bool) -> Iterate:
    """The system from x = 0, with A and K scaled down as far as it takes for it not to diverge."""
    x0 = np.zeros((len(source.lengths), system.nx))
    if system.scheduling.reads_output and not predict:
        return _tamed(source, system, x0)
    rate = growth_rate(source, system, predict)
    # As far inside the unit circle as it was outside, and at most 2%: more would wipe out a slow plant's dynamics.
    # A system that is a hair past the limit, as a fitted integrator is, moves by only a few hairs.
    factor = math.exp(-max(min(rate + min(rate, 0.02), 10 * (rate - marginal_rate(source))), 0.0))
    if factor < 1:
        system, factor = damped_where_needed(system, predict, rate, factor), 1.0
    while True:
        point = evaluate(source, damped(system, factor), x0, predict)
        if np.trace(point.covariance) < 1e4 or factor == 0:
            return point
        # Errors that are this large even without dynamics come from the gains or the offsets.
        if np.trace(point.covariance) < 1e4 * np.trace(evaluate(source, damped(system, 0), x0, predict).covariance):
            return point
        factor = 0.8 * factor if factor > 0.05 else 0
