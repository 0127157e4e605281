"""Scheduling signals that a model computes from its state, its input and p."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from lpvc.base._checks import MAX_CHANNELS, Array, as_finite, frozen_copy, require_within
from lpvc.base._errors import DataError
from lpvc.scheduling._learned import Network
from lpvc.scheduling._range_watch import RANGE_SLACK, RangeWatch  # a released pickle looks for RangeWatch here


class SchedulingMap:
    """The bounded signals ``s = tanh(W2 tanh(W1 z + b1) + b2)`` of z = [x, u, p], for ``Model(scheduling_map=...)``.

    Parameters
    ----------
    W1 : array_like, shape (hidden, nx + nu + np)
        The first layer's weights. Where the columns of all of x, of all of u, or of one channel of p are zero, the map
        does not use that argument, and `refine` leaves it so.
    b1 : array_like, shape (hidden,)
        Its biases.
    W2 : array_like, shape (signals, hidden)
        The second layer's weights.
    b2 : array_like, shape (signals,)
        Its biases.
    fitted_range : array_like, shape (nx + nu + np, 2), optional
        A (low, high) for each argument. A simulation that leaves it gives an AssumptionWarning.

    Examples
    --------
    >>> of_p = lpvc.SchedulingMap(W1=[[0, 0, 2]], b1=[0], W2=[[1]], b2=[0])
    >>> model = lpvc.Model([[[0.5]], [[0.25]]], [[1]], [[1]], [[0]], scheduling_map=of_p)
    >>> model.scheduling_map(None, None, [[0], [50]]).round(4).tolist()
    [[0.0], [0.7616]]
    """

    __slots__ = ("_fitted_range", "_network", "_sizes")

    def __init__(
        self, W1: ArrayLike, b1: ArrayLike, W2: ArrayLike, b2: ArrayLike, *, fitted_range: ArrayLike | None = None
    ) -> None:
        first, second = as_finite(W1, "W1"), as_finite(W2, "W2")
        if first.ndim != 2 or second.ndim != 2 or second.shape[1] != len(first) or not (first.size and second.size):
            raise DataError(
                f"W1 has shape {first.shape} and W2 {second.shape}: they must be (hidden units, arguments) "
                "and (signals, hidden units), with at least one of each"
            )
        require_within(max(second.shape), MAX_CHANNELS, "hidden units or signals")
        arrays = first, as_finite(b1, "b1", (len(first),)), second, as_finite(b2, "b2", (len(second),))
        first, first_bias, second, second_bias = map(frozen_copy, arrays)
        self._network = Network(first, first_bias, second, second_bias, (first != 0).any(axis=0))
        self._sizes: tuple[int, int, int] | None = None
        self._fitted_range = None
        if fitted_range is not None:
            self._fitted_range = frozen_copy(as_finite(fitted_range, "fitted_range", (first.shape[1], 2)))
            if (self._fitted_range[:, 0] > self._fitted_range[:, 1]).any():
                raise DataError("fitted_range must be a (lowest, highest) for each column of W1, in that order")

    @classmethod
    def _of(cls, network: Network, fitted_range: Array | None) -> SchedulingMap:
        return cls(network.W1, network.b1, network.W2, network.b2, fitted_range=fitted_range)

    def _bound(self, nx: int, nu: int) -> SchedulingMap:
        """The copy that a model holds, which knows where x and u end."""
        bound, used = self._of(self._network, self._fitted_range), self._network.used.copy()
        bound._sizes = nx, nu, len(used) - nx - nu
        for group in (used[:nx], used[nx : nx + nu]):
            group[:] = group.any()
        bound._network = bound._network._replace(used=used)
        return bound

    def __reduce__(self) -> tuple[Any, ...]:
        return functools.partial(SchedulingMap, fitted_range=self._fitted_range), self._network[:4], self._sizes

    def __setstate__(self, sizes: tuple[int, int, int]) -> None:
        self._sizes, self._network = sizes, self._bound(*sizes[:2])._network

    def __repr__(self) -> str:
        (hidden, arguments), signals = self.W1.shape, len(self.W2)
        return f"SchedulingMap(arguments={arguments}, hidden={hidden}, signals={signals})"

    @property
    def W1(self) -> Array:
        return self._network.W1.view()

    @property
    def b1(self) -> Array:
        return self._network.b1.view()

    @property
    def W2(self) -> Array:
        return self._network.W2.view()

    @property
    def b2(self) -> Array:
        return self._network.b2.view()

    @property
    def fitted_range(self) -> Array | None:
        return None if self._fitted_range is None else self._fitted_range.view()

    def __call__(self, x: ArrayLike | None, u: ArrayLike | None = None, p: ArrayLike | None = None) -> Array:
        """The map's signals.

        Parameters
        ----------
        x : array_like or None
            One sample of the state, or a row for each of N. A model's own map takes None for an argument that it does
            not use.
        u, p : array_like, optional
            Likewise for the inputs and the scheduling signals.

        Returns
        -------
        ndarray, shape (signals,) or (N, signals)

        Examples
        --------
        >>> lpvc.SchedulingMap(W1=[[1, -1]], b1=[0], W2=[[1]], b2=[0])([2], [2]).tolist()
        [0.0]
        """
        given = {
            name: as_finite(value, name) for name, value in zip("xup", (x, u, p), strict=True) if value is not None
        }
        rows = {len(value) for value in given.values() if value.ndim > 1}
        if len(rows) > 1 or any(value.ndim > 2 for value in given.values()):
            raise DataError("x, u and p must each be one sample, or (samples, channels) with the same samples")
        blocks, first = [], 0
        for k, name in enumerate("xup"):
            size = self._sizes[k] if self._sizes else 0
            if name not in given and self._network.used[first : first + size].any():
                raise DataError(f"the map depends on {name}, so {name} cannot be None")
            block = np.atleast_1d(given.get(name, np.zeros(size)))
            if self._sizes and block.shape[-1] != size:
                raise DataError(f"{name} has shape {block.shape}: it must be ({size},), or (samples, {size})")
            blocks.append(np.broadcast_to(block, (*rows, block.shape[-1])))
            first += block.shape[-1]
        if first != self.W1.shape[1]:
            raise DataError(f"x, u and p have {first} channels together, but the map takes {self.W1.shape[1]}")
        return self._network.evaluate(np.concatenate(blocks, axis=-1))


def as_map(given: Any) -> SchedulingMap | None:
    if given is not None and not isinstance(given, SchedulingMap):
        raise DataError(f"scheduling_map must be an lpvc.SchedulingMap or None, not {type(given).__name__}")
    return given


def bind(scheduling_map: SchedulingMap, letters: int, nx: int, nu: int) -> SchedulingMap:
    """Refuses a map that does not fit the matrices."""
    columns, affine = scheduling_map.W1.shape[1], letters - 1 - len(scheduling_map.W2)
    if columns < nx + nu + affine:
        raise DataError(
            f"W1 has {columns} columns, but needs one for each of the {nx} states, the {nu} inputs and the channels "
            f"of p, of which the {letters} slices of the stacks imply at least {affine}: fill in zeros for what the "
            "map does not use"
        )
    require_within(columns - nx - nu, MAX_CHANNELS, "channels")
    return scheduling_map._bound(nx, nu)


def watch_of(scheduling_map: SchedulingMap, names: Sequence[str]) -> RangeWatch | None:
    """For the arguments that it uses."""
    slack = np.where(scheduling_map._network.used, RANGE_SLACK, np.inf)
    return None if scheduling_map.fitted_range is None else RangeWatch(scheduling_map.fitted_range, slack, names)
