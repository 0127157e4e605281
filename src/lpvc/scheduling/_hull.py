"""The polytope of Bernstein coefficients, which polynomials over a box stay in."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
from numpy.polynomial import legendre

from lpvc.base._checks import Array, Indices

# Bernstein coefficients over an eighth of a range lie 64 times as near to the curve as those over all of it. A proof
# takes a turn at each, so it gets the finest cut that leaves no more than so many.
_PIECES, _USUAL_CORNERS = (8, 4, 2, 1), 64


def _bernstein(ends: Array, degree: int, pieces: int) -> Array:
    """The Bernstein coefficients of the Legendre polynomials, as columns, on equal pieces of this part of (-1, 1)."""
    t, k = (1 - np.cos(np.linspace(0, np.pi, degree + 1)))[:, None] / 2, np.arange(degree + 1)
    basis = np.array([math.comb(degree, i) for i in k]) * t**k * (1 - t) ** (degree - k)
    edges = itertools.pairwise(np.linspace(ends[0], ends[1], (pieces if degree > 1 else 1) + 1))
    parts = [np.linalg.solve(basis, legendre.legvander(a + (b - a) * t[:, 0], degree)) for a, b in edges]
    return np.vstack([parts[0][:1], *(part[1:] for part in parts)])


class Hull(NamedTuple):
    """Over a `box` within (-1, 1). Of the products with these `degrees` only the `needed` count. Others are zero."""

    degrees: Indices
    box: Array
    needed: Indices

    def _highest(self) -> list[int]:
        return self.degrees[self.needed].max(axis=0, initial=0).tolist()

    def _counts(self, pieces: int) -> list[int]:
        return [1 + degree * (pieces if degree > 1 else 1) for degree in self._highest()]

    def count(self, pieces: int = 1) -> int:
        return math.prod(self._counts(pieces))

    def _products(self, tables: Iterable[Any]) -> Array:
        """Each channel's table has a column for each degree. This has a row for each choice of their rows."""
        rows = np.ones((1, len(self.needed)))
        for degrees, table in zip(self.degrees[self.needed].T, tables, strict=True):
            rows = (rows[:, None] * table[:, degrees]).reshape(len(rows) * len(table), -1)
        values = np.zeros((len(rows), len(self.degrees)))
        values[:, self.needed] = rows
        return values

    def corners(self, pieces: int = 1) -> Array:
        """Rows of scheduling functions, of which those at any p in the box are a convex mixture."""
        return self._products(_bernstein(*pair, pieces) for pair in zip(self.box, self._highest(), strict=True))

    def _pieces(self) -> int:
        return next((pieces for pieces in _PIECES if self.count(pieces) <= _USUAL_CORNERS), 1)

    def close_corners(self) -> Array:
        return self.corners(self._pieces())

    def on_grid(self) -> Array:
        """As many rows that some p does give, which a corner need not be."""
        axes = (
            np.linspace(low, high, n) for (low, high), n in zip(self.box, self._counts(self._pieces()), strict=True)
        )
        return self._products(legendre.legvander(z, top) for z, top in zip(axes, self._highest(), strict=True))
