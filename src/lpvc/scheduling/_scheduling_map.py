"""Scheduling signals that a model computes from its state, its input and p."""

from __future__ import annotations

import functools
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from lpvc.base._checks import MAX_CHANNELS, Array, as_finite, frozen_copy, require_within
from lpvc.base._errors import DataError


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

    __slots__ = ("_fitted_range", "_layers", "_sizes")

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
        self._layers = tuple(map(frozen_copy, arrays))
        self._sizes: tuple[int, int, int] | None = None
        self._fitted_range = None
        if fitted_range is not None:
            self._fitted_range = frozen_copy(as_finite(fitted_range, "fitted_range", (first.shape[1], 2)))
            if (self._fitted_range[:, 0] > self._fitted_range[:, 1]).any():
                raise DataError("fitted_range must be a (lowest, highest) for each column of W1, in that order")

    def __reduce__(self) -> tuple[Any, ...]:
        return functools.partial(SchedulingMap, fitted_range=self._fitted_range), self._layers, self._sizes

    def __setstate__(self, sizes: tuple[int, int, int]) -> None:
        """In a model it knows the sizes of x, u and p."""
        self._sizes = sizes

    def __repr__(self) -> str:
        (hidden, arguments), signals = self.W1.shape, len(self.W2)
        return f"SchedulingMap(arguments={arguments}, hidden={hidden}, signals={signals})"

    @property
    def W1(self) -> Array:
        return self._layers[0].view()

    @property
    def b1(self) -> Array:
        return self._layers[1].view()

    @property
    def W2(self) -> Array:
        return self._layers[2].view()

    @property
    def b2(self) -> Array:
        return self._layers[3].view()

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
            if name not in given and self.W1[:, first : first + size].any():
                raise DataError(f"the map depends on {name}, so {name} cannot be None")
            block = np.atleast_1d(given.get(name, np.zeros(size)))
            if self._sizes and block.shape[-1] != size:
                raise DataError(f"{name} has shape {block.shape}: it must be ({size},), or (samples, {size})")
            blocks.append(np.broadcast_to(block, (*rows, block.shape[-1])))
            first += block.shape[-1]
        if first != self.W1.shape[1]:
            raise DataError(f"x, u and p have {first} channels together, but the map takes {self.W1.shape[1]}")
        return np.tanh(np.tanh(np.concatenate(blocks, axis=-1) @ self.W1.T + self.b1) @ self.W2.T + self.b2)
