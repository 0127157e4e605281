"""Optimal gains for many frozen systems at once, with weights that follow from one frequency."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray

from lpvc.base._checks import Array
from lpvc.control._frequency import Frozen, PartialFractions

# Each doubles the horizon, so these reach 10^12 samples.
_DOUBLINGS = 40
# So many frequencies give the geometric mean of a gain to about 1%, a resonance included.
_FREQUENCIES = 200
# A singular value counts as at least this share of the largest, as one of zero would leave no mean.
_WEAKEST = 0.01


def transposed(matrices: NDArray[Any]) -> NDArray[Any]:
    return matrices.swapaxes(-1, -2)


def _solution(A: Array, G: Array, H: Array) -> Array:
    """Of X = A' X (I + G X)^-1 A + H, by structure-preserving doubling (Chu, Fan, Lin and Wang, 2004)."""
    for _ in range(_DOUBLINGS):
        steps = np.linalg.solve(np.eye(A.shape[1]) + G @ H, np.concatenate([A, G], axis=2))
        ahead, spread = np.split(steps, 2, axis=2)
        A, G, change = A @ ahead, G + A @ spread @ transposed(A), transposed(A) @ H @ ahead
        H = H + (change + transposed(change)) / 2
        if not (np.abs(change.diagonal(axis1=1, axis2=2)) > 1e-12 * H.diagonal(axis1=1, axis2=2)).any():
            break
    return H


def _gain(A: Array, B: Array, Q: Array) -> NDArray[Any]:
    """The F for which u = -F A x minimises the sum of x'Qx + u'u."""
    cost = transposed(B) @ _solution(A, B @ transposed(B), Q)
    return np.linalg.solve(np.eye(B.shape[2]) + cost @ B, cost)


def typical_gain(plant: PartialFractions, bandwidth: float) -> Array:
    """For each p, the geometric mean of the plant's singular values at frequencies around this one, as (p, 1, 1).

    With it as the weight of u, a loop crosses over near that frequency, whatever the plant's gain there.
    """
    angles = 2 * np.arctan(np.tan(bandwidth / 2) * np.tan((np.arange(_FREQUENCIES) + 0.5) * np.pi / 2 / _FREQUENCIES))
    values = plant.at(angles).values.transpose(2, 3, 0, 1)
    values = values if values.shape[2] <= values.shape[3] else transposed(values)
    floor = _WEAKEST**2 * np.sum(np.abs(values) ** 2, axis=(2, 3), keepdims=True) * np.eye(values.shape[2])
    logs = np.linalg.slogdet(values @ transposed(values).conj() + floor)[1] / (2 * values.shape[2])
    return np.exp(logs.mean(axis=1))[:, None, None]


def regulator(plant: Frozen, weight: Array) -> Array:
    """The F for which u = -F x minimises the sum of |y|^2 + weight^2 |u|^2."""
    return _gain(plant.A, plant.B / weight, transposed(plant.C) @ plant.C) @ plant.A / weight


def with_disturbances(plant: Frozen, loads: Array, biases: Array) -> Frozen:
    """With more states, which stay as they are and add these columns to u and to y."""
    (A, B, C, D), count = plant, loads.shape[1]
    A = np.block([[A, B @ loads], [np.zeros((len(A), count, A.shape[1])), np.tile(np.eye(count), (len(A), 1, 1))]])
    return Frozen(A, np.pad(B, ((0, 0), (0, count), (0, 0))), np.concatenate([C, D @ loads + biases], axis=2), D)


def kalman_gain(plant: Frozen, noise: Array, walks: Array) -> Array:
    """From an innovation to the correction of the same sample's state.

    Each output has white noise of size 1, and each input of the size `noise`. The last states are random walks, with
    steps of the sizes `walks`, a row for each p.
    """
    Q, last = noise**2 * plant.B @ transposed(plant.B), np.arange(-walks.shape[1], 0)
    Q[:, last, last] += walks**2
    return transposed(_gain(transposed(plant.A), transposed(plant.C), Q))
