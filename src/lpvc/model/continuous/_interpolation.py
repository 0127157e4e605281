"""Polynomials through the matrices at Chebyshev nodes of p, so that no sample needs a matrix exponential of its own."""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.polynomial import legendre

from lpvc.base._checks import MAX_CHANNELS, MAX_DEGREE, Array, as_finite
from lpvc.base._errors import DataError
from lpvc.model._model import Model
from lpvc.model._state_space import System
from lpvc.model.continuous._response import CLOSE, SAME, Response, Tapped, check_points
from lpvc.scheduling._polynomials import Polynomials
from lpvc.scheduling._scheduling import AffineScheduling, Scheduling
from lpvc.signals._data import Data

# Of a row's largest entry. The first moves a mode with a damping of 0.01 by a thousandth of its peak. A steep function
# may be left with the second at the highest degree, but a kink or a jump is left with more.
_CLOSE, _SMOOTH = 1e-5, 1e-3
# The kinks of a table leave up to so much, and a jump leaves ten times that.
KINKED = 0.02
# Each is a call of the user's function, for each parameter and step.
_MOST_NODES = 4096


def _nodes(count: int) -> Array:
    return np.cos(np.pi * (np.arange(count) + 0.5) / count).round(15)


class NotSmooth(Exception):
    """With the number of a channel, and the p at which polynomials miss most."""


class Interpolation:
    """`changes` gives the rows of a system's blocks at some p, in like units and less the state's own value.

    `miss` is the share of a row's largest entry that the highest degree leaves. It must not pass `smooth`.
    """

    def __init__(
        self, p_range: Array, changes: Callable[[Array], Array], close: float = _CLOSE, smooth: float = _SMOOTH
    ) -> None:
        self._p_range, self._close, self._smooth, self.miss = p_range, close, smooth, 0.0
        self.degrees = [self._degree(k, changes) for k in range(len(p_range))]
        if math.prod(degree + 1 for degree in self.degrees) > _MOST_NODES:
            raise DataError(
                f"the matrices need the degrees {self.degrees} in p, and so over {_MOST_NODES:,} points: "
                "narrow p_range, or use fewer channels"
            )
        axes = [_nodes(degree + 1) for degree in self.degrees]
        self.points = self._at(np.array(list(itertools.product(*axes))).reshape(math.prod(map(len, axes)), len(axes)))
        self._inverses = [np.linalg.inv(legendre.legvander(axis, len(axis) - 1)) for axis in axes]
        terms = np.array(list(itertools.product(*map(range, map(len, axes)))), int).reshape(self.points.shape)
        self._kept = np.arange(len(terms))
        if len(axes) > 1:
            values = changes(self.points)
            self._kept = np.union1d([0], np.flatnonzero(_shares(self.coefficients(values), values) > close / 10))
        if len(self._kept) > MAX_CHANNELS:
            raise DataError(
                f"the matrices need {len(self._kept)} polynomials of p, past the limit of {MAX_CHANNELS}: "
                "narrow p_range"
            )
        self.scheduling = Polynomials(terms[self._kept[1:]], p_range)._scheduling if axes else AffineScheduling(0)

    def _at(self, z: Array) -> Array:
        return self._p_range.mean(axis=1) + z * np.ptp(self._p_range, axis=1) / 2

    def _degree(self, channel: int, changes: Callable[[Array], Array]) -> int:
        """The least that follows the matrices along this channel, with the others low, in the middle and high."""
        z, errors = np.append(_nodes(2 * MAX_DEGREE), [-1, 1]), []
        for level in (0,) if len(self._p_range) == 1 else (-1, 0, 1):
            points = self._at(np.where(np.arange(len(self._p_range)) == channel, z[:, None], level))
            values, left = changes(points), _projections(tuple(z))
            errors.append(_shares(np.tensordot(left, values, 1), values))
            self.miss = max(self.miss, float(errors[-1][-1].max()))
            if self.miss > self._smooth:
                raise NotSmooth(channel, points[errors[-1][-1].argmax()])
        return int(np.argmax(np.append(np.max(errors, axis=(0, 2))[:-1], 0) <= self._close))

    def coefficients(self, values: Array) -> Array:
        """From those at `points`: of the constant, and of each scheduling function."""
        grid, before = values, 1
        for inverse in self._inverses:
            grid, before = inverse @ grid.reshape(before, len(inverse), -1), before * len(inverse)
        return grid.reshape(values.shape)[self._kept]


@functools.cache
def _projections(z: tuple[float, ...]) -> Array:
    """For each degree, the matrix that leaves what a least-squares polynomial at these points misses."""
    axes = np.linalg.qr(legendre.legvander(z, MAX_DEGREE))[0]
    return np.eye(len(z)) - np.cumsum(axes.T[:, :, None] * axes.T[:, None], axis=0)


def _shares(parts: Array, values: Array) -> Array:
    return np.max(np.abs(parts) / (np.abs(values).max(axis=(0, 2), keepdims=True) + 1e-300), axis=(-2, -1))


def as_system(blocks: Array, nx: int, scheduling: Scheduling) -> System:
    """From [[A, B, state_offset], [C, D, output_offset]] for each scheduling function."""
    dynamics = np.concatenate([blocks[:, :nx], np.zeros((len(blocks), nx, blocks.shape[1] - nx))], axis=2)
    return System.from_blocks(dynamics, blocks[:, nx:], scheduling)


def blocks_of(system: System) -> Array:
    """The inverse of `as_system`."""
    return np.concatenate([system.dynamics()[..., : -system.ny], system.readout()], axis=1)


def blocks_at(system: System, points: Array) -> Array:
    """Those blocks for each row of p, of a system whose scheduling depends on nothing else."""
    stack = blocks_of(system)
    return np.asarray(stack[0] + np.tensordot(system.scheduling.evaluate(points), stack[1:], 1), float)


def as_p_range(given: Any, model: Model) -> Array:
    """By default the model's own, if it has one."""
    channels = len(model.p_names)
    if isinstance(given, Data):
        given = np.column_stack([given.p.min(axis=0, initial=np.inf), given.p.max(axis=0, initial=-np.inf)])
    if given is None:
        given = model._system.scheduling.known_p_range
    if given is None and channels:
        raise DataError(
            "the result is a polynomial in p, but this model holds no range for it: pass p_range, as a (low, high) "
            "for each channel of p or as a record"
        )
    ends = as_finite(() if given is None else given, "p_range", (channels, 2)) if channels else np.empty((0, 2))
    if (ends[:, 0] >= ends[:, 1]).any():
        raise DataError(f"p_range must have each low below its high, not {ends.tolist()}")
    return ends


def interpolated(
    blocks: Callable[[Array], Array], ny: int, p_range: Array, names: Sequence[str], close: float = _CLOSE,
    smooth: float = _SMOOTH,
) -> System:  # fmt: skip
    """The system that has these blocks at each p. Their columns are in any units, so each counts alike."""
    typical = blocks(np.linspace(p_range[:, 0], p_range[:, 1], 3))
    nx = typical.shape[1] - ny
    sizes = np.abs(typical).max(axis=(0, 1))
    sizes[sizes == 0] = 1
    try:
        interpolation = Interpolation(p_range, lambda points: blocks(points) / sizes, close, smooth)
    except NotSmooth as error:
        channel, p = error.args
        raise DataError(
            f"the matrices change too steeply with {names[channel]!r} near {p[channel]:.4g} for a polynomial to follow "
            "them: pass a narrower p_range"
        ) from None
    return as_system(interpolation.coefficients(blocks(interpolation.points)), nx, interpolation.scheduling)


def interpolated_response(
    blocks: Callable[[Array], Array], sampled: Callable[[Array], Tapped], ny: int, p_range: Array, names: Sequence[str]
) -> System:
    """As `interpolated`, with the degrees raised until the system, once `sampled`, responds as the blocks do.

    Close entries are not enough: at a short step, all that a slow mode does lies in the last digits of A.
    """
    points = check_points(p_range)
    exact, misfit = Response(sampled(blocks(points))), np.inf
    for close in _CLOSE * 0.01 ** np.arange(6):  # down to rounding
        try:
            system = interpolated(blocks, ny, p_range, names, close)
        except DataError:
            if misfit > SAME:
                raise
            break
        if (misfit := exact.misfit(sampled(blocks_at(system, points)))) <= CLOSE:
            break
    if misfit > SAME:
        raise DataError(f"polynomials in p miss the model's response by {misfit:.1%}: pass a narrower p_range")
    return system
