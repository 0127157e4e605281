"""Named parameters as one vector of like steps."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from lpvc.base._checks import MAX_PARAMETERS, Array, as_finite, as_real, require_within
from lpvc.base._errors import DataError

# A step is a factor, down to this share of the start. Below it steps add, so the sign can change.
_LINEAR_SHARE = 0.1
# A start of zero has no size. It gets the one that changes the standard system by about this much, sought in so many
# tries that each change it by up to the last factor.
_SMALL_EFFECT, _TRIES, _MOST_FACTOR = 0.01, 8, 1e4
# Each free one costs a run of the model for every step.
_MOST_FREE = 1000

# The entries of all parameters, as the equations get them for one record.
Values = tuple[float, ...]


def _known(names: Any, argument: str, known: Mapping[str, Any]) -> list[str]:
    names = list(names) if np.iterable(names) and not isinstance(names, str) else [names]
    if unknown := [name for name in names if name not in known]:
        raise DataError(f"{argument} has {unknown[0]!r}, which is no parameter: they are {', '.join(map(repr, known))}")
    return names


def _limits(name: str, bounds: Any, start: Array) -> tuple[Array, Array]:
    if not isinstance(bounds, (tuple, list)) or len(bounds) != 2:
        raise DataError(f"the bounds of {name!r} must be a (low, high), with None for no bound, not {bounds!r}")
    ends = [
        as_real(sign * np.inf if end is None else end, f"a bound of {name!r}")
        for sign, end in zip((-1, 1), bounds, strict=True)
    ]
    if any(end.size > 1 and end.shape != start.shape for end in ends):
        raise DataError(f"each bound of {name!r} must be one number, or have its shape {start.shape}")
    low, high = (np.resize(end, start.size) for end in ends)
    if not ((low <= start.ravel()) & (start.ravel() <= high)).all():
        raise DataError(f"{name!r} starts at {start.tolist()}, which is not within its bounds {bounds!r}")
    return low, high


def _named(values: Array, places: Mapping[str, Any]) -> dict[str, Any]:
    return {name: values[place] if np.ndim(place) else float(values[place]) for name, place in places.items()}


class Parameters:
    """`values` are all entries end to end. A position has the free ones, on a scale that no bound changes."""

    def __init__(self, given: Any, bounds: Any, fixed: Any, per_record: Any, records: int) -> None:
        if not isinstance(given, Mapping) or not given or not all(isinstance(name, str) for name in given):
            raise DataError('parameters must be a dict from names to starting values, such as {"mass": 90}')
        if not isinstance(bounds := {} if bounds is None else bounds, Mapping):
            raise DataError('bounds must be a dict from names to (low, high), such as {"mass": (0, None)}')
        _known(bounds, "bounds", given)
        fixed, self.per_record = _known(fixed, "fixed", given), _known(per_record, "per_record", given)
        if self.per_record and not records:
            raise DataError("per_record needs records that are in this process, and none of them may be empty")
        starts, self._places, count = {}, {}, 0
        for name, value in given.items():
            require_within(count + getattr(value, "size", 0), MAX_PARAMETERS, "parameters")
            start = as_finite(value, f"the start of {name!r}").reshape(np.shape(value))
            if name in self.per_record and start.shape[:1] != (records,):
                start = np.broadcast_to(start, (records, *start.shape))
            require_within(count := count + start.size, MAX_PARAMETERS, "parameters")
            starts[name], self._places[name] = start, np.arange(count - start.size, count).reshape(start.shape)
        self.start = np.concatenate(list(starts.values()), axis=None)
        self._limits = np.hstack([_limits(name, bounds.get(name, (None, None)), starts[name]) for name in starts])
        self.is_free = np.repeat([name not in fixed for name in starts], [start.size for start in starts.values()])
        self.is_free &= np.less(*self._limits)
        if not 0 < self.is_free.sum() <= _MOST_FREE:
            raise DataError(f"{self.is_free.sum()} parameters are free: there must be 1 to {_MOST_FREE:,}")
        self.labels = [f"{name}{list(index) or ''}" for name in starts for index in np.ndindex(starts[name].shape)]
        self.own_limits, self._is_adapted = self._limits[:, self.is_free], False
        self._size = _LINEAR_SHARE * np.where(self.start == 0, 1, np.abs(self.start))[self.is_free]
        self.first = np.arcsinh(self.start[self.is_free] / self._size)
        each = [
            {name: place[k] if name in self.per_record else place for name, place in self._places.items()}
            for k in range(records if self.per_record else 1)
        ]
        self._rows = np.array([np.concatenate(list(own.values()), axis=None) for own in each])
        self._arguments = {name: np.searchsorted(self._rows[0], place) for name, place in each[0].items()}

    @property
    def bounds(self) -> Array:
        return np.arcsinh(self._limits[:, self.is_free] / self._size)

    def values(self, position: Array) -> Array:
        values = self.start.copy()
        values[self.is_free] = self._size * np.sinh(position)
        return np.minimum(np.maximum(values, self._limits[0]), self._limits[1])

    def slopes(self, position: Array) -> Array:
        return self._size * np.cosh(position)

    def beside(self, position: Array) -> Array:
        """A little way off, by another amount in each entry, so that nothing cancels."""
        step = 0.01 * (1.5 + np.sin(np.arange(len(position))) / 2)
        return np.where(position + step > self.bounds[1], position - step, position + step)

    def of_records(self, position: Array) -> list[Values]:
        """One for all the records, or one for each."""
        return list(map(tuple, self.values(position)[self._rows].tolist()))

    def typical(self, position: Array) -> Values:
        return tuple(self.values(position)[self._rows].mean(axis=0))

    def arguments(self, values: Values) -> dict[str, Any]:
        return _named(np.array(values), self._arguments)

    def named(self, values: Array) -> dict[str, Any]:
        return _named(values, self._places)

    def adapt(self, effect: Callable[[Values, Values], float], is_early: Callable[[Values], bool]) -> None:
        """Once: give each start of zero a size from its `effect`, and bound what would make a dead time negative."""
        for k, entry in enumerate([] if self._is_adapted else np.flatnonzero(self.is_free)):
            row = self._rows[(self._rows == entry).any(axis=1).argmax()]
            start, axis = self.start[row], row == entry
            if self.start[entry] >= 0 > self._limits[0, entry] and is_early(tuple(np.where(axis, -1e-300, start))):
                self._limits[0, entry] = 0
            size, direction = 1.0, axis if self._limits[1, entry] > 0 else -1 * axis
            for _ in range(0 if self.start[entry] else _TRIES):
                change = math.inf
                with contextlib.suppress(DataError):
                    change = effect(tuple(start), tuple(start + size * direction))
                if 0.1 < change / _SMALL_EFFECT < 10:
                    self._size[k] = size
                    break
                size *= np.clip(_SMALL_EFFECT / np.float64(change), 1 / _MOST_FACTOR, _MOST_FACTOR)
        self._is_adapted = True
