"""The polytope that a model's letters stay in, and the matrices at its corners."""

from __future__ import annotations

import itertools
import math
from typing import Any, NamedTuple

import numpy as np
from numpy.polynomial import legendre

from lpvc.base._checks import Array, Indices, as_finite
from lpvc.base._errors import DataError
from lpvc.model._system import System
from lpvc.scheduling._learned import Network
from lpvc.scheduling._polynomials import Polynomials

# 400 MB of matrices, or more corners than any design by matrix inequalities can use.
_MOST_ENTRIES, _MOST_CORNERS = 50_000_000, 65_536
# Interval arithmetic overshoots in proportion to a cell's width, so a box of p is cut into about so many cells.
_CELLS = 4096
# Bernstein coefficients over an eighth of a range lie 64 times as near to the curve as those over all of it. A proof
# takes a turn at each, so it gets the finest cut that leaves no more than so many.
_PIECES, _USUAL_CORNERS = (8, 4, 2, 1), 64


class Vertices(NamedTuple):
    """What `Model.vertices` gives. The first axis of each field runs over the corners.

    Attributes
    ----------
    A, B, C, D, state_offset, output_offset : ndarray
        As in a `Linearization`.
    scheduling : ndarray
        Each corner's mu, without its constant.

    Examples
    --------
    >>> model = lpvc.Model([[[0.5]], [[0.25]]], [[1]], [[1]], [[0]], dt=0.1)
    >>> model.vertices([(10, 20)]).scheduling.tolist()
    [[10.0], [20.0]]
    """

    A: Array
    B: Array
    C: Array
    D: Array
    state_offset: Array
    output_offset: Array
    scheduling: Array


def _signal_bounds(network: Network, p_box: Array | None) -> Array:
    """A (low, high) that each signal keeps for every x and u, and for p in its box."""
    first = len(network.used) - (0 if p_box is None else len(p_box))
    middle, radius = np.zeros((1, first)), np.zeros(first)
    if p_box is not None and len(p_box):
        used = network.used[first:]
        cuts = np.where(used, int(_CELLS ** (1 / max(used.sum(), 1))), 1)
        half = (p_box[:, 1] - p_box[:, 0]) / (2 * cuts)
        axes = (low + h * np.arange(1, 2 * n, 2) for low, h, n in zip(p_box[:, 0], half, cuts, strict=True))
        middle = np.pad(np.array(list(itertools.product(*axes))), ((0, 0), (first, 0)))
        radius = np.concatenate([radius, half])
    centre = middle @ network.W1.T + network.b1
    reach = np.where(network.W1[:, :first].any(axis=1), np.inf, np.abs(network.W1) @ radius)
    low, high = np.tanh(centre - reach), np.tanh(centre + reach)
    centre, reach = (high + low) / 2 @ network.W2.T + network.b2, (high - low) / 2 @ np.abs(network.W2).T
    return np.tanh(np.column_stack([(centre - reach).min(axis=0), (centre + reach).max(axis=0)]))


def _as_range(system: System, p_range: Any, needed: Array) -> Array | None:
    computed, given = system.letters - 1 - system.affine, None
    wanted = f"a (low, high) for each of the model's {system.external} channels of p"
    wanted += f", which may be followed by one for each of its {computed} computed signals" * bool(computed)
    if p_range is not None:
        given = as_finite(p_range, "p_range")
        given = given.reshape(-1, 2) if given.shape in ((0,), (2,)) else given
        if given.shape not in ((system.external, 2), (system.external + computed, 2)):
            raise DataError(f"p_range has shape {given.shape}: it must be {wanted}")
        if (given[:, 0] > given[:, 1]).any():
            raise DataError(f"p_range must have each low before its high, not {given.tolist()}")
    elif needed[1 : 1 + system.affine].any() and not system.polynomials:
        raise DataError(f"p_range is needed, as the model does not know how far p goes: pass {wanted}")
    return given


def _bernstein(ends: Array, degree: int, pieces: int) -> Array:
    """The Bernstein coefficients of the Legendre polynomials, as columns, on equal pieces of this part of (-1, 1)."""
    t, k = (1 - np.cos(np.linspace(0, np.pi, degree + 1)))[:, None] / 2, np.arange(degree + 1)
    basis = np.array([math.comb(degree, i) for i in k]) * t**k * (1 - t) ** (degree - k)
    edges = itertools.pairwise(np.linspace(ends[0], ends[1], (pieces if degree > 1 else 1) + 1))
    parts = [np.linalg.solve(basis, legendre.legvander(a + (b - a) * t[:, 0], degree)) for a, b in edges]
    return np.vstack([parts[0][:1], *(part[1:] for part in parts)])


class Hull(NamedTuple):
    """Of polynomials over a `box` of p. Only the terms in a stack that is `needed` count, and the others are zero."""

    polynomials: Polynomials
    box: Array
    needed: Indices

    @classmethod
    def of(cls, system: System, p_range: Any, needed: Array) -> Hull:
        assert system.polynomials is not None
        given, terms = (
            _as_range(system, p_range, needed),
            np.flatnonzero(needed[1:].any(axis=tuple(range(1, needed.ndim)))),
        )
        return cls(system.polynomials, system.polynomials.p_range if given is None else given, terms)

    def _highest(self) -> list[int]:
        return self.polynomials.degrees[self.needed].max(axis=0, initial=0).tolist()

    def count(self, pieces: int = 1) -> int:
        return math.prod(1 + degree * (pieces if degree > 1 else 1) for degree in self._highest())

    def corners(self, pieces: int = 1) -> Array:
        """Rows of letters after the constant, of which those at any p in the box are a convex mixture."""
        degrees, rows = self.polynomials.degrees[self.needed], np.ones((1, len(self.needed)))
        for own, ends, highest in zip(degrees.T, self.polynomials._unit(self.box.T).T, self._highest(), strict=True):
            factors = _bernstein(ends, highest, pieces)[:, own]
            rows = (rows[:, None] * factors).reshape(len(rows) * len(factors), -1)
        corners = np.zeros((len(rows), len(self.polynomials.degrees)))
        corners[:, self.needed] = rows
        return corners

    def _pieces(self) -> int:
        return next((pieces for pieces in _PIECES if self.count(pieces) <= _USUAL_CORNERS), 1)

    def close_corners(self) -> Array:
        return self.corners(self._pieces())

    def on_grid(self) -> Array:
        """As many rows of letters that some p does give, which a corner need not be."""
        counts = (1 + degree * (self._pieces() if degree > 1 else 1) for degree in self._highest())
        axes = (np.linspace(low, high, count) for (low, high), count in zip(self.box, counts, strict=True))
        return self.polynomials._at(np.array(list(itertools.product(*axes))))


def letter_box(system: System, p_range: Any, needed: Array) -> Array:
    """A (low, high) for each letter after the constant. A stack `needed` that no p moves needs no p_range."""
    given = _as_range(system, p_range, needed)
    outer = np.zeros((system.affine, 2)) if given is None else given[: system.affine]
    if given is not None and len(given) > system.external:
        return np.vstack([outer, given[system.external :]])
    if system.network:
        return np.vstack([outer, _signal_bounds(system.network, given)])
    return np.vstack([outer, *(function.extremes() for function in system.functions)])


def corners_of(box: Array) -> Array:
    """The last letter changes fastest, and low comes before high."""
    return np.array(list(itertools.product(*box)), float).reshape(2 ** len(box), len(box))


def vertices(system: System, p_range: Any) -> Vertices:
    stacks, every = (
        (system.A, system.B, system.C, system.D, system.state_offset, system.output_offset),
        np.ones(system.letters),
    )
    hull = Hull.of(system, p_range, every) if system.polynomials else None
    box = hull.box if hull else letter_box(system, p_range, every)
    if (hull.count() if hull else 2 ** len(box)) > min(_MOST_CORNERS, _MOST_ENTRIES // sum(s[0].size for s in stacks)):
        count = f"{hull.count():,}" if hull else f"2^{len(box)}"
        raise DataError(
            f"{len(box)} scheduling signals make {count} corners, too many to list at order {system.nx}: "
            "work with the stacks, which are affine in the rows of model.scheduling"
        )
    corners = hull.corners() if hull else corners_of(box)
    with np.errstate(all="ignore"):
        A, B, C, D, state_offset, output_offset = (s[0] + np.tensordot(corners, s[1:], 1) for s in stacks)
    result = Vertices(A, B, C, D, state_offset, output_offset, corners)
    if not all(np.isfinite(part).all() for part in result):
        raise DataError("the matrices overflow at the corners of p_range: check its units")
    return result
