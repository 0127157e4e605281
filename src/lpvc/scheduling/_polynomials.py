"""Scheduling functions that are polynomials of p."""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.polynomial import legendre
from numpy.typing import ArrayLike

from lpvc.base._checks import MAX_CHANNELS, MAX_DEGREE, Array, Indices, as_finite, frozen_copy, require_within
from lpvc.base._errors import DataError
from lpvc.base._wording import counted
from lpvc.scheduling._hull import Hull
from lpvc.scheduling._range_watch import RangeWatch
from lpvc.scheduling._scheduling import Scheduling, Term
from lpvc.signals._affine import Affine

# A polynomial does not follow p past its edge at all, so less is let pass than for a learned map.
_HELD_SLACK = 0.01


class PolynomialScheduling(Scheduling):
    """Products of Legendre polynomials, over a range of p that is by default (-1, 1)."""

    terms: tuple[Term, ...]
    p_range: Array

    def __init__(self, terms: Sequence[Term], channels: int, p_range: Array | None = None) -> None:
        self.terms, self.channels, self.count = tuple(terms), channels, len(terms)
        self.p_range = _standard_range(channels) if p_range is None else frozen_copy(p_range.T).T

    def __hash__(self) -> int:
        return hash(self.terms)

    def __eq__(self, other: object) -> bool:
        is_alike = isinstance(other, PolynomialScheduling) and self.terms == other.terms
        return is_alike and self.p_range.tolist() == other.p_range.tolist()  # type: ignore[attr-defined]

    @functools.cached_property
    def degrees(self) -> Indices:
        degrees = np.array(self.terms, np.int32).reshape(self.count, self.channels)
        degrees.flags.writeable = False
        return degrees

    @property
    def used_channels(self) -> list[int]:
        return np.flatnonzero(self.degrees.any(axis=0)).tolist()

    def _unit(self, p: Array) -> Array:
        low, high = self.p_range.T
        return (np.clip(p, low, high) - low) * (2 / (high - low)) - 1

    def evaluate(self, p: Array, u: Array | None = None, x: Array | None = None, y: Array | None = None) -> Array:
        z, values = self._unit(p), np.ones((*p.shape[:-1], self.count))
        for k, degrees in enumerate(self.degrees.T):
            values *= legendre.legvander(z[..., k], degrees.max(initial=0))[..., degrees].reshape(values.shape)
        return values

    def for_kernel(self) -> tuple[Any, Any, Any]:
        return (), None, (self.degrees, *self.p_range.T)

    def watch(self, names: Sequence[str]) -> RangeWatch:
        others = len(names) - self.channels
        slack = np.where(np.pad(self.degrees.any(axis=0), (others, 0)), _HELD_SLACK, np.inf)
        consequence = "of the model's polynomials: outside that range it is held at the edge"
        return RangeWatch(np.pad(self.p_range, ((others, 0), (0, 0))), slack, names, consequence)

    def standard_p(self, whitening: Affine) -> Affine:
        return Affine.spanning(self.p_range)

    def standardised(self, y: Affine, u: Affine, p: Affine) -> Scheduling:
        return PolynomialScheduling(self.terms, self.channels)

    def restored(self, y: Affine, u: Affine, p: Affine, users: Scheduling) -> Scheduling:
        return PolynomialScheduling(self.terms, self.channels, users.p_range)

    def with_channels(self, places: Sequence[int]) -> Scheduling | None:
        if not set(self.used_channels) <= set(places):
            return None
        terms = [tuple((*term, 0)[k] for k in places) for term in self.terms]
        return PolynomialScheduling(terms, len(places), np.vstack([self.p_range, (0, 1)])[list(places)])

    def covering(self, y_range: Array, p_range: Array) -> tuple[Scheduling, Array | None]:
        """If the functions lack a lower term that a wider range would need, they stay as they are."""
        ends = np.column_stack(
            [np.minimum(self.p_range[:, 0], p_range[:, 0]), np.maximum(self.p_range[:, 1], p_range[:, 1])]
        )
        if np.array_equal(ends, self.p_range) or set(with_lower_terms(self.terms)) != set(self.terms):
            return self, None
        every, change = np.pad(self.degrees, ((1, 0), (0, 0))), np.ones((self.count + 1,) * 2)
        for degrees, old, new in zip(every.T, self.p_range, ends, strict=True):
            series = (legendre.Legendre.basis(k, old).convert(new).coef for k in range(degrees.max() + 1))
            table = np.array([np.pad(row, (0, degrees.max() + 1 - len(row))) for row in series])
            change *= table[np.ix_(degrees, degrees)]
        return PolynomialScheduling(self.terms, self.channels, ends), change

    def hull(self, p_box: Array, needed: Indices) -> Hull:
        return Hull(self.degrees, self._unit(p_box.T).T, needed)

    def arguments(self) -> dict[str, Any]:
        return {"polynomials": Polynomials(self.degrees, self.p_range)}

    def describe(self, p_names: Sequence[str], y_names: Sequence[str], moves: Sequence[bool]) -> list[str]:
        channels = zip(p_names, self.degrees.max(axis=0, initial=0), self.p_range, strict=True)
        each = [f"degree {top} in {name}, from {low:.4g} to {high:.4g}" for name, top, (low, high) in channels if top]
        if crossed := int(np.sum(np.count_nonzero(self.degrees, axis=1) > 1)):
            each.append(counted(crossed, "cross term"))
        return [f"polynomial, of {'; '.join(each)}"] if each else []


@functools.cache
def _standard_range(channels: int) -> Array:
    return frozen_copy(np.repeat([[-1.0], [1.0]], channels, axis=1)).T


class Polynomials:
    """Scheduling functions that are products of Legendre polynomials of p, for ``Model(polynomials=...)``.

    Parameters
    ----------
    degrees : array_like of int, shape (functions, np)
        Each function's degree in each channel of p.
    p_range : array_like, shape (np, 2)
        A (low, high) for each channel, which is mapped to (-1, 1). Outside it p is held at the edge, and a simulation
        gives an AssumptionWarning.

    Examples
    --------
    >>> quadratic = lpvc.Polynomials(degrees=[[1], [2]], p_range=[(10, 30)])
    >>> quadratic([[20], [30], [99]]).tolist()
    [[0.0, -0.5], [1.0, 1.0], [1.0, 1.0]]
    >>> lpvc.Model([[[0.5]], [[0.2]], [[0.1]]], [[1]], [[1]], [[0]], polynomials=quadratic).frozen(20).A.tolist()
    [[0.45]]
    """

    __slots__ = ("_scheduling",)

    def __init__(self, degrees: ArrayLike, p_range: ArrayLike) -> None:
        table, ends = as_finite(degrees, "degrees"), np.atleast_2d(as_finite(p_range, "p_range"))
        if ends.shape[1:] != (2,) or not len(ends):
            raise DataError(f"p_range has shape {ends.shape}: it must be a (low, high) for each channel of p")
        table = table.reshape(-1, len(ends)) if table.ndim == 1 and (len(ends) == 1 or not table.size) else table
        if table.ndim != 2 or table.shape[1] != len(ends):
            raise DataError(
                f"degrees has shape {table.shape}: it must have a row for each polynomial, "
                f"and a column for each of the {len(ends)} channels in p_range"
            )
        require_within(max(table.shape), MAX_CHANNELS, "polynomials or channels")
        if not np.isin(table, np.arange(MAX_DEGREE + 1)).all():
            raise DataError(f"degrees must be whole numbers from 0 to {MAX_DEGREE}")
        if not table.any(axis=1).all() or len(set(map(tuple, table.tolist()))) < len(table):
            raise DataError("the rows of degrees must differ, and none may be all zeros, which is the constant")
        if not all(low < high and math.isfinite(high - low + 2 / (high - low)) for low, high in ends.tolist()):
            raise DataError(f"p_range must have each low below its high, by a usable width, not {ends.tolist()}")
        self._scheduling = PolynomialScheduling(list(map(tuple, table.astype(int).tolist())), len(ends), ends)

    def __reduce__(self) -> tuple[Any, ...]:
        return Polynomials, (self.degrees, self.p_range)

    def __repr__(self) -> str:
        return f"Polynomials(degrees={self.degrees.tolist()}, p_range={self.p_range.tolist()})"

    @property
    def degrees(self) -> Indices:
        return self._scheduling.degrees.view()

    @property
    def p_range(self) -> Array:
        return self._scheduling.p_range.view()

    def __call__(self, p: ArrayLike) -> Array:
        """The functions' values.

        Parameters
        ----------
        p : array_like, shape (np,) or (N, np)
            One sample of the scheduling signals, or many.

        Returns
        -------
        ndarray, shape (functions,) or (N, functions)

        Examples
        --------
        >>> lpvc.Polynomials([[1], [2]], [(10, 30)])([20]).tolist()
        [0.0, -0.5]
        """
        values = np.atleast_1d(as_finite(p, "p"))
        if values.ndim > 2 or values.shape[-1] != (channels := len(self.p_range)):
            raise DataError(f"p has shape {values.shape}: it must be ({channels},), or (samples, {channels})")
        return self._scheduling.evaluate(values)


def with_lower_terms(terms: Sequence[Term]) -> tuple[Term, ...]:
    """These, and all that divide one of them but the constant, by rising degree."""
    every = {lower for term in terms for lower in itertools.product(*(range(k + 1) for k in term)) if any(lower)}
    return tuple(sorted(every, key=lambda term: (sum(term), [-k for k in term])))
