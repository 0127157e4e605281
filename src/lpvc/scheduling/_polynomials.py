"""Scheduling functions that are polynomials of p."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.polynomial import legendre
from numpy.typing import ArrayLike

from lpvc.base._checks import MAX_CHANNELS, MAX_DEGREE, Array, Indices, as_finite, frozen_copy, require_within
from lpvc.base._errors import DataError

# One term: its degree in each channel of p.
Term = tuple[int, ...]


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

    __slots__ = ("_degrees", "_ends")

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
        self._degrees, self._ends = np.array(table, np.int32, order="C"), frozen_copy(ends.T)
        self._degrees.flags.writeable = False

    @classmethod
    def _standard(cls, terms: Sequence[Term], channels: int) -> Polynomials:
        """For a p that runs from -1 to 1."""
        return cls(terms, [(-1, 1)] * channels)

    def __reduce__(self) -> tuple[Any, ...]:
        return Polynomials, (self.degrees, self.p_range)

    def __repr__(self) -> str:
        return f"Polynomials(degrees={self._degrees.tolist()}, p_range={self.p_range.tolist()})"

    @property
    def degrees(self) -> Indices:
        return self._degrees.view()

    @property
    def p_range(self) -> Array:
        return self._ends.T

    @property
    def _terms(self) -> tuple[Term, ...]:
        return tuple(map(tuple, self._degrees.tolist()))

    @property
    def _highest(self) -> Indices:
        return self._degrees.max(axis=0, initial=0)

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
        return self._at(values)

    def _at(self, p: Array) -> Array:
        """Unchecked."""
        z, letters = self._unit(p), np.ones((*p.shape[:-1], len(self._degrees)))
        for k, highest in enumerate(self._highest.tolist()):
            letters *= legendre.legvander(z[..., k], highest).reshape(*p.shape[:-1], highest + 1)[
                ..., self._degrees[:, k]
            ]
        return letters

    def _diagonal(self, points: int) -> Array:
        """Rows of p, from all channels low to all high."""
        return np.linspace(self._ends[0], self._ends[1], points)

    def _unit(self, p: Array) -> Array:
        low, high = self._ends
        return (np.clip(p, low, high) - low) * (2 / (high - low)) - 1

    def _for_kernel(self) -> tuple[Indices, Array, Array]:
        return self._degrees, self._ends[0], self._ends[1]

    def _widened(self, p_range: Array) -> tuple[Polynomials, Array]:
        """Over a range that covers this one too, with the matrix from the new [1, functions] to the old ones, unheld.

        If the functions lack a lower term that this would need, they stay as they are.
        """
        ends = np.column_stack([np.minimum(self._ends[0], p_range[:, 0]), np.maximum(self._ends[1], p_range[:, 1])])
        every, change = np.pad(self._degrees, ((1, 0), (0, 0))), np.ones((len(self._degrees) + 1,) * 2)
        if np.array_equal(ends, self.p_range) or set(with_lower_terms(self._terms)) != set(self._terms):
            return self, np.eye(len(change))
        for degrees, old, new in zip(every.T, self.p_range, ends, strict=True):
            series = (legendre.Legendre.basis(k, old).convert(new).coef for k in range(degrees.max() + 1))
            change *= np.array([np.pad(row, (0, degrees.max() + 1 - len(row))) for row in series])[
                np.ix_(degrees, degrees)
            ]
        return Polynomials(self._degrees, ends), change


def with_lower_terms(terms: Sequence[Term]) -> tuple[Term, ...]:
    """These, and all that divide one of them but the constant, by rising degree."""
    every = {lower for term in terms for lower in itertools.product(*(range(k + 1) for k in term)) if any(lower)}
    return tuple(sorted(every, key=lambda term: (sum(term), [-k for k in term])))


def as_polynomials(given: Any, letters: int | None) -> Polynomials | None:
    """Refuses those that do not fit stacks with so many slices."""
    if given is not None and not isinstance(given, Polynomials):
        raise DataError(f"polynomials must be an lpvc.Polynomials or None, not {type(given).__name__}")
    if given is not None and letters not in (None, len(given.degrees) + 1):
        raise DataError(
            f"the stacks have {letters} slices, but must have {len(given.degrees) + 1}: "
            "one for the constant and one for each polynomial"
        )
    return given
