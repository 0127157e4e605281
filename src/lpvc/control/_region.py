"""The values of p that a design covers, and polynomials through what is worked out at those."""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from lpvc.base._checks import MAX_CHANNELS, Array, Indices
from lpvc.scheduling._polynomials import PolynomialScheduling, with_lower_terms
from lpvc.scheduling._scheduling import AffineScheduling, Scheduling, Term

MOST_CHANNELS = 4
# By the number of channels that vary smoothly, the points along each: those at which a law's polynomials are fitted,
# and those at which its loop is checked. Beyond one channel, a few hundred in all keep a design within seconds.
_NODES, _GRID = (1, 25, 13, 7, 5), (1, 41, 15, 8, 6)
_SHOWN = (1, 5, 3, 2, 2)
# A law takes the first of these that is close enough. Gains that vary 25 to 1 need the last.
_DEGREES = (1, 2, 3, 4, 6, 8, 10, 12)


class Region(NamedTuple):
    """The `smooth` channels take any value in the `box`. The others are as in one of the rows of `modes`."""

    box: Array
    smooth: tuple[int, ...]
    modes: Array

    def points(self, shares: Array) -> Array:
        """Rows of p, with each smooth channel at these shares of its range. The last changes fastest."""
        axes = [low * (1 - shares) + high * shares for low, high in self.box[list(self.smooth)]]
        values = np.array(list(itertools.product(*axes)))
        rows = np.repeat(self.modes, len(values), axis=0)
        rows[:, self.smooth] = np.tile(values, (len(self.modes), 1))
        return rows

    def grid(self) -> Array:
        return self.points(np.linspace(0, 1, _GRID[len(self.smooth)]))

    def landmarks(self) -> Indices:
        """A few rows of the grid, for a table: the corners, and as many between them as keeps it short."""
        channels = len(self.smooth)
        places = np.linspace(0, _GRID[channels] - 1, _SHOWN[channels]).astype(int)
        rows = np.arange(len(self.grid())).reshape(len(self.modes), *[_GRID[channels]] * channels)
        return rows[np.ix_(np.arange(len(self.modes)), *[places] * channels)].ravel()

    def nodes(self, count: int = 0, least: int = 0) -> Array:
        """Chebyshev's, which keep a polynomial near its function at the edges too."""
        count = count or max(_NODES[len(self.smooth)], least)
        return self.points(np.sin(np.linspace(0, np.pi / 2, count)) ** 2)

    @property
    def varying(self) -> list[int]:
        return sorted({*self.smooth, *np.flatnonzero(np.ptp(self.modes, axis=0)).tolist()})

    def _products(self, channels: Sequence[int], degree: int) -> Iterator[Indices]:
        for total in range(degree + 1):
            for factors in itertools.combinations_with_replacement(channels, total):
                yield np.bincount(np.array(factors, int), minlength=len(self.box))

    def _of_modes(self) -> list[Indices]:
        """Just enough products of the switches to give each mode a value of its own."""
        switches, kept = [k for k in self.varying if k not in self.smooth], list[Indices]()
        for term in self._products(switches, len(switches)):
            if len(kept) == len(self.modes):
                break
            if np.linalg.matrix_rank([np.prod(self.modes**each, axis=1) for each in (*kept, term)]) > len(kept):
                kept.append(term)
        return kept

    def up_to(self, degree: int, also: Sequence[Term] = ()) -> Scheduling:
        """For each mode, all up to this total degree in the smooth channels."""
        pairs = itertools.product(self._of_modes(), self._products(self.smooth, degree))
        terms = with_lower_terms([*(tuple((mode + term).tolist()) for mode, term in pairs), *also])
        return PolynomialScheduling(terms, len(self.box), self.box) if len(self.box) else AffineScheduling(0)

    def ever_finer(self, also: Sequence[Term] = ()) -> list[Scheduling]:
        """Those that the nodes determine, and that a model can hold."""
        degrees = [degree for degree in _DEGREES if degree < _NODES[len(self.smooth)] - 1]
        choices = [self.up_to(degree, also) for degree in (0, *degrees)]
        return [choice for choice in choices if choice.count <= MAX_CHANNELS]

    def describe(self, p: Array, names: Sequence[str]) -> str:
        return ", ".join(f"{names[k]} = {p[k]:.4g}" for k in self.varying)


def functions(scheduling: Scheduling, p: Array) -> Array:
    """Rows of the scheduling functions, with the constant first."""
    return np.column_stack([np.ones(len(p)), scheduling.evaluate(p)])


def fitted(scheduling: Scheduling, p: Array, values: Array) -> Array:
    """The stack that comes nearest to the values at these rows of p.

    It is linear in the values, so entries that are equal or opposite at every p stay so, and an integrator stays one.
    """
    changes = (values - values[0]).reshape(len(p), -1)
    stack = np.linalg.lstsq(functions(scheduling, p), changes, rcond=None)[0].reshape(-1, *values.shape[1:])
    stack[0] += values[0]
    return stack
