"""The mean and covariance of coming outputs.

The model's own predictor is exact only once its start is forgotten, and while no output is missing. A square-root
Kalman filter for the deviation from the predictor's run covers both, and the future is then one more gap. That is
exact unless the scheduling depends on the state or the output, where it holds to first order in the noise.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import linalg

from lpvc.base._checks import Array
from lpvc.base._errors import DataError, StabilityWarning, warn
from lpvc.model._delay import delay_lines
from lpvc.model._initial_state import PRIOR_FREEDOM
from lpvc.model._linearization import Tangents
from lpvc.model._mapped_state import estimate_state
from lpvc.model._state_space import System

# Only the last so many measured samples are used. What they leave open is some order / 2,048 of the noise's variance.
_MEMORY = 2048
# A deviation this far below the noise is dropped, and the predictor runs on alone until the next gap.
_NEGLIGIBLE = 1e-8
# With no state_covariance, the prior is this many times as wide as would explain the record by itself.
_DIFFUSE = 100
# Each trial is a pass over the past, and a prior that is somewhat too wide costs next to nothing.
_WIDENING = 10


class Forecast(NamedTuple):
    """The outputs that `Model.forecast` expects.

    Attributes
    ----------
    mean : ndarray, shape (N, ny)
        Their expected values.
    covariance : ndarray, shape (N, ny, ny)
        The covariance of each sample.

    Examples
    --------
    >>> model = lpvc.Model([[0.5]], [[1]], [[1]], [[0]], K=[[0.5]], Q=[[4]])
    >>> mean, covariance = model.forecast(lpvc.Data([0, 0, 8], [0, 0, 0]), u=[0, 0])
    >>> mean.shape, covariance.shape
    ((2, 1), (2, 1, 1))
    """

    mean: Array
    covariance: Array


class Record(NamedTuple):
    """y covers the past, and u and p go on into the future."""

    y: Array
    u: Array
    p: Array

    def after(self, start: int) -> Record:
        return Record(*(signal[start:] for signal in self))


def _root(covariance: Array) -> Array:
    """L with L L' = covariance, whatever the units. The floor lets a singular covariance be inverted."""
    scale = np.sqrt(np.maximum(np.diag(covariance), 0))
    safe = np.where(scale > 0, scale, 1)
    variances, directions = np.linalg.eigh(covariance / np.outer(safe, safe))
    return scale[:, None] * directions * np.sqrt(np.maximum(variances, 1e-14))


def without_registers(system: System, record: Record, prior: Array | None) -> tuple[System, Record, Array | None]:
    """Where the past is long enough to fill a dead time's registers, the few other states are all that is open."""
    lines = delay_lines(system)
    if lines is None or np.isfinite(record.y[(late := max(lines.delays)) :]).any(axis=1).sum() < late + system.nx:
        return system, record, prior
    core = lines.core_of(system)
    u = np.column_stack([record.u[late - d : len(record.u) - d, j] for j, d in enumerate(lines.delays)])
    return core, record.after(late)._replace(u=u), None if prior is None else prior[: core.nx, : core.nx]


class _Filter:
    """The state is the run's, plus `shift`, plus `root` times white noise."""

    def __init__(self, system: System, record: Record, Q: Array, shift: Array, root: Array) -> None:
        self._tangents, self._record, self._noise = Tangents(system), record, _root(Q)
        self.shift, self.root = shift, root
        self.cost = 0.0  # minus the log likelihood of the samples so far
        self.forgot_start = False

    def step(self, t: int, x: Array, errors: Array) -> Array:
        """Take in the run's errors at t, which are NaN where y is missing. Returns a root of y's covariance before."""
        seen, nx, ny = ~np.isnan(errors), len(x), len(errors)
        e, count = np.where(seen, errors, 0), int(seen.sum())
        _, _, dynamics, readout = self._tangents.at(x, self._record.u[t], self._record.p[t], e)
        slopes = np.vstack([readout, dynamics])
        mean = slopes[:, :nx] @ self.shift - slopes[:, -ny:] @ e
        joint = np.hstack([slopes[:, :nx] @ self.root, slopes[:, -ny:] @ self._noise])
        triangle = np.transpose(np.linalg.qr(np.vstack([joint[:ny][seen], joint[ny:]]).T, "r"))
        self.shift, self.root = mean[ny:], triangle[count:, count:]
        if count:
            spread = triangle[:count, :count]
            surprise = linalg.solve_triangular(spread, mean[:ny][seen], lower=True, check_finite=False)
            self.shift = self.shift - triangle[count:, :count] @ surprise
            self.cost += surprise @ surprise / 2 + np.log(np.abs(np.diag(spread))).sum()
        return joint[:ny]

    def follow(self, states: Array, errors: Array, negligible: Array) -> _Filter:
        settled = False
        for t, missing in enumerate(np.isnan(errors).sum(axis=1)):
            if missing or not settled:
                self.step(t, states[t], errors[t])
                if settled := bool((np.abs(self.root).sum(axis=1) + np.abs(self.shift) <= negligible).all()):
                    self.shift, self.root, self.forgot_start = 0 * self.shift, 0 * self.root, True
        return self


def _diffuse_root(system: System, record: Record, x: Array, Q: Array) -> Array:
    if np.isfinite(record.y).sum() < system.nx:
        raise DataError(
            f"past has {np.isfinite(record.y).sum()} measured values, too few to fix {system.nx} states, and the "
            "model has no state_covariance to fall back on: pass a longer record"
        )
    size = np.sqrt(np.diag(Q) + np.mean(np.nan_to_num(record.y) ** 2, axis=0))
    tangents, carried, reach = Tangents(system), np.eye(system.nx), np.zeros(system.nx)
    # Within as many samples as there are states each one shows, unless the scheduling hides it for a while.
    for t, (u, p) in enumerate(zip(record.u, record.p, strict=True)):
        if t >= system.nx and (reach.all() or t >= _MEMORY):
            break
        _, _, dynamics, readout = tangents.at(x, u, p, np.zeros(system.ny))
        reach = np.fmax(reach, np.abs(readout[:, : system.nx] @ carried / size[:, None]).max(axis=0))
        carried = dynamics[:, : system.nx] @ carried
    return np.diag(_DIFFUSE / np.where(reach > 0, reach, np.inf))


def _present_state(system: System, record: Record, prior: Array | None, Q: Array) -> tuple[Array, Array]:
    """Its mean, and a root of its covariance."""
    y, u, p = (signal[: len(record.y)] for signal in record)
    x = estimate_state(system, y, u, p, prior, np.diag(Q))
    shift, root = (np.zeros(system.nx), _diffuse_root(system, record, x, Q)) if prior is None else (-x, _root(prior))
    states, prediction = np.empty((len(y), system.nx)), np.empty_like(y)
    if len(y) and not system.runner().run(True, x, u, p, y, prediction, states):
        return np.full(system.nx, np.nan), root

    signal_to_noise = np.linalg.norm(system.C @ root, axis=(0, 2)) / np.sqrt(np.diag(Q))
    negligible = _NEGLIGIBLE * np.linalg.norm(root, axis=1) / max(signal_to_noise.max(), 1)
    deviation = _Filter(system, record, Q, shift, root).follow(states, y - prediction, negligible)
    # As for `initial_state`, the prior has Student's tails: it widens while the record pays for that in likelihood.
    while prior is not None and not deviation.forgot_start:
        root = _WIDENING * root
        wider = _Filter(system, record, Q, shift, root).follow(states, y - prediction, negligible)
        if not wider.cost + PRIOR_FREEDOM * np.log(_WIDENING) < deviation.cost:
            break
        deviation = wider
    # The mean is a difference, which is all rounding once an unstable predictor's run has grown far enough.
    lost = (np.finfo(float).eps * np.abs(deviation.shift) > np.linalg.norm(deviation.root, axis=1) + negligible).any()
    return x + deviation.shift + (np.nan if lost else 0), deviation.root


def present_state(system: System, record: Record, prior: Array | None, Q: Array) -> tuple[Array, Array]:
    if not np.diag(Q).all():
        raise DataError("a forecast needs noise on each output, but Q has none: give the Model a Q, or use simulate")
    if not system.nx:
        return np.zeros(0), np.zeros((0, 0))
    measured = np.flatnonzero(np.isfinite(record.y).any(axis=1))
    with np.errstate(all="ignore"):
        recent = record.after(measured[-_MEMORY] if len(measured) > _MEMORY else 0)
        x, root = _present_state(system, recent, prior, Q)
    if not (np.isfinite(x).all() and np.isfinite(root).all()):
        raise DataError(
            "the model's predictor diverges on this past, so the present state is unknown: "
            "pass only its last samples, or fit K again with lpvc.refine"
        )
    return x, root


def covariances(system: System, future: Record, states: Array, root: Array, Q: Array, finite: bool) -> Array:
    """Along the free run through `states`, which has been reported already unless it is `finite`."""
    deviation, missing = _Filter(system, future, Q, np.zeros(system.nx), root), np.full(system.ny, np.nan)
    result = np.empty((len(states), system.ny, system.ny))
    with np.errstate(all="ignore"):
        for t, x in enumerate(states):
            spread = deviation.step(t, x, missing)
            result[t] = spread @ spread.T
    if finite and not np.isfinite(result).all():
        warn(StabilityWarning("the forecast's covariance overflowed: the model is unstable for these signals"))
    return result
