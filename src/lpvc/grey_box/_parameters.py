"""Named parameters as one vector of like steps, which no step takes out of its bounds."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from lpvc.base._checks import Array, as_finite, as_real
from lpvc.base._errors import DataError

# Without bounds a step is a factor, down to this share of the start. Below it steps add, so the sign can change.
_LINEAR_SHARE = 0.1
# A start on its bound would never leave it, so it is moved inside by this share of its room.
_INSIDE = 0.01
# Each costs a run of the model for every step.
_MOST_PARAMETERS = 1000


def _require_known(names: Any, argument: str, known: Mapping[str, Any]) -> None:
    if unknown := [name for name in names if name not in known]:
        raise DataError(f"{argument} has {unknown[0]!r}, which is no parameter: they are {', '.join(map(repr, known))}")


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


class Parameters:
    """`values` are all entries end to end. A `position` has the free ones: 0 is the start, and 1 a large step."""

    def __init__(self, given: Any, bounds: Any, fixed: Any) -> None:
        if not isinstance(given, Mapping) or not given or not all(isinstance(name, str) for name in given):
            raise DataError('parameters must be a dict from names to starting values, such as {"mass": 90}')
        if not isinstance(bounds := {} if bounds is None else bounds, Mapping):
            raise DataError('bounds must be a dict from names to (low, high), such as {"mass": (0, None)}')
        fixed = list(fixed) if np.iterable(fixed) and not isinstance(fixed, str) else [fixed]
        _require_known(bounds, "bounds", given)
        _require_known(fixed, "fixed", given)
        starts = {
            name: as_finite(value, f"the start of {name!r}").reshape(np.shape(value)) for name, value in given.items()
        }
        self._shapes = {name: start.shape for name, start in starts.items()}
        limits = [_limits(name, bounds.get(name, (None, None)), start) for name, start in starts.items()]
        low, high = map(np.concatenate, zip(*limits, strict=True))
        self.start = np.concatenate([start.ravel() for start in starts.values()])
        self.labels = [
            name + f"{list(index)}" * bool(index) for name, shape in self._shapes.items() for index in np.ndindex(shape)
        ]
        self.is_free = np.repeat([name not in fixed for name in starts], [start.size for start in starts.values()]) & (
            low < high
        )
        if not 0 < self.is_free.sum() <= _MOST_PARAMETERS:
            raise DataError(f"{self.is_free.sum()} parameters are free: there must be 1 to {_MOST_PARAMETERS:,}")
        self.low, self.high, start = low[self.is_free], high[self.is_free], self.start[self.is_free]
        self._size = np.where(start == 0, 1.0, np.abs(start))
        self._origin = self._unbounded(start)

    def _unbounded(self, start: Array) -> Array:
        has_low, has_high = np.isfinite(self.low), np.isfinite(self.high)
        least = _INSIDE * np.where(has_low & has_high, self.high - self.low, self._size)
        above, below = (np.where(gap > 0, gap, least) for gap in (start - self.low, self.high - start))
        bounded = np.log(np.where(has_low, above, 1)) - np.log(np.where(has_high, below, 1))
        return np.where(has_low | has_high, bounded, np.arcsinh(start / (_LINEAR_SHARE * self._size)))

    def values(self, position: Array) -> Array:
        from scipy import special

        v, (has_low, has_high), values = self._origin + position, np.isfinite([self.low, self.high]), self.start.copy()
        choices = [self.low + (self.high - self.low) * special.expit(v), self.low + np.exp(v), self.high - np.exp(-v)]
        values[self.is_free] = np.select(
            [has_low & has_high, has_low, has_high], choices, _LINEAR_SHARE * self._size * np.sinh(v)
        )
        return values

    def named(self, values: Array) -> dict[str, Any]:
        parts = np.split(values.copy(), np.cumsum([int(np.prod(shape)) for shape in self._shapes.values()])[:-1])
        pairs = zip(self._shapes.items(), parts, strict=True)
        return {name: part.reshape(shape) if shape else part.item() for (name, shape), part in pairs}
