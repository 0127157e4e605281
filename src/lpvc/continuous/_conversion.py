"""From a model's samples to the continuous time that gives them, under u and p that are held between samples."""

from __future__ import annotations

from typing import Any

import numpy as np

from lpvc.base._checks import Array
from lpvc.base._errors import DataError
from lpvc.continuous._interpolation import as_p_range, blocks_at, interpolated
from lpvc.continuous._model import ContinuousModel
from lpvc.continuous._sampling import Sampling
from lpvc.model._certificate import feeding_states
from lpvc.model._model import Model
from lpvc.model._modes import continuous_matrices

# Of an input's largest effect. The way back must reproduce it as closely as polynomials follow a steep function.
_SAME = 1e-3


def _taps(blocks: Array, nx: int, feeding: list[int]) -> tuple[Array, Array]:
    """Without the `feeding` states: [[A, offset], [C, offset]], and [B; D] as (points, rows, inputs, lags)."""
    own = np.setdiff1d(np.arange(nx), feeding)
    rows, line = blocks[:, np.r_[own, nx : blocks.shape[1]]], blocks[0, feeding]
    taps, content = [rows[..., nx:]], line[:, nx:]
    while content.any():
        taps.append(rows[..., feeding] @ content)
        content = line[:, feeding] @ content
    stacked = np.stack(taps, axis=3)
    return np.concatenate([rows[..., own], stacked[:, :, -1:].sum(axis=3)], axis=2), stacked[:, :, :-1]


def _rates(rest: Array, taps: Array, dt: float) -> Array:
    """Whatever its dead time, the taps of an input add up to its effect over a sample."""
    blocks, nx = np.concatenate([rest[..., :-1], taps.sum(axis=3), rest[..., -1:]], axis=2), rest.shape[2] - 1
    for block in blocks:
        block[:nx] = np.hstack(continuous_matrices(block[:nx, :nx], block[:nx, nx:], dt))
    return blocks


def _dead_time(rates: Array, taps: Array, dt: float, name: str) -> float:
    """For one input, whose `taps` are (points, rows, lags). A fraction of a sample shares its effect between two."""
    from scipy import optimize

    nx, lags = rates.shape[2] - 2, np.flatnonzero(taps.any(axis=(0, 1)))
    if len(lags) < 2:
        return float(lags.sum() * dt)
    sampling, pair = Sampling(dt, False, (0,), (True,)), taps[..., lags[0] : lags[0] + 2]

    def misfit(share: float) -> float:
        return float(np.abs(sampling.sampled(rates, nx, np.array([share * dt]))[..., nx:-1] - pair).max())

    best = optimize.minimize_scalar(misfit, bounds=(0, 1), options={"xatol": 1e-12})
    if lags[-1] > lags[0] + 1 or best.fun > _SAME * np.abs(pair).max():
        raise DataError(
            f"{name!r} acts after {lags.tolist()} samples at once, which is no single dead time. For a fit to "
            "equations use fit.to_continuous(), and otherwise fit with another delay"
        )
    return float((lags[0] + best.x) * dt)


def to_continuous(model: Model, p_range: Any) -> ContinuousModel:
    system, dt = model._system, model.dt or 1.0
    if system.functions or any(system.map_arguments[:2]):
        raise DataError(
            "this model computes its scheduling from x, u or y, which move within a sample, so it has no equivalent in "
            'continuous time: learn it with learn_from="p", or run it at its own dt, as a co-simulation FMU does'
        )
    ends, (feeding, _) = as_p_range(p_range, model), feeding_states(system.A)
    lines = system.dynamics()[:, feeding, : -system.ny]
    if np.abs(lines[1:]).max(initial=0) > 1e-9 * np.abs(lines[0]).max(initial=0):
        raise DataError("the model has a pole at 0 whose input depends on p, which no continuous-time system gives")

    def rates(points: Array) -> Array:
        return _rates(*_taps(blocks_at(system, points), system.nx, feeding), dt)

    converted, points = interpolated(rates, system.ny, ends, model.p_names), np.linspace(ends[:, 0], ends[:, 1], 3)
    blocks, taps, nx = rates(points), _taps(blocks_at(system, points), system.nx, feeding)[1], converted.nx
    delay = [
        _dead_time(blocks[..., np.r_[:nx, nx + j, -1]], taps[:, :, j], dt, name) for j, name in enumerate(model.u_names)
    ]
    own, spread = np.setdiff1d(np.arange(system.nx), feeding), model.state_covariance
    names = {name: getattr(model, name) for name in ("y_names", "u_names", "p_names")}
    spread = None if spread is None else spread[np.ix_(own, own)]
    return ContinuousModel(Model._of(converted, state_covariance=spread, **names), delay)
