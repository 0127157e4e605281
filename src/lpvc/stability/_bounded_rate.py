"""A Lyapunov matrix P(z) for x(t+1) = A(z) x, where z stays in [-1, 1] and moves by no more than a given step.

It must have A(z)' P(z + move) A(z) < rate^2 P(z) for every z and move (Wu, Yang, Packard and Becker, 1996). A and P are
polynomials. A solver proposes P from a few points, and `is_positive` judges it on the whole box.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre
from scipy import linalg

from lpvc.base._checks import Array
from lpvc.base._errors import import_extra
from lpvc.stability._positivity import is_positive, nodes_for

# The degrees of P that are tried, while one iteration of all solves together stays within so many multiply-adds.
# That is about 40 s. A solve that goes well takes some 20 iterations.
_DEGREES, _MOST_SOLVER_WORK, _MOST_ITERATIONS = (1, 2, 4, 6), 6e9, 40
# By the number of channels, the points along each at which a proposal is screened.
_SCREEN = (1, 129, 25, 9, 7)
# So many times, so many of the points at which it fails join those of the solver.
_ROUNDS, _JOINING = 4, 4
# The entries of the inequality's coefficients that are worked with: 80 MB for each cell that waits.
_MOST_ENTRIES = 1e7
# Each step to a frozen solution doubles its horizon, up to 10^9 samples or until a power of A is this small.
_DOUBLINGS, _DECAYED = 30, 1e-6


class Family(NamedTuple):
    """`at` gives A for rows of z, on the axes (mode, row, state, state). The mode may change at any sample."""

    at: Callable[[Array], Array]
    degrees: Sequence[int]  # of A in each channel
    steps: Array


def _grid(axes: Sequence[Array]) -> Array:
    return np.array(list(itertools.product(*axes)))


def _frozen_solutions(A: Array) -> Array:
    """Of A' P A - P = -I, as the mean over the modes."""
    P = np.eye(A.shape[-1])
    for _ in range(_DOUBLINGS):
        P, A = P + A.swapaxes(-1, -2) @ P @ A, A @ A
        if np.abs(A).max() < _DECAYED:
            break
    return P.mean(axis=0)


def _whitening(P: Array) -> Array:
    """The W for which W' P W = I."""
    return np.linalg.inv(np.linalg.cholesky(P)).swapaxes(-1, -2)


def _conditioned(family: Family, z: Array) -> Family:
    """In a basis that makes the frozen solutions the identity on average."""
    scale = linalg.matrix_balance(np.abs(family.at(z)).sum(axis=(0, 1)), permute=False, separate=True)[1][0]
    solutions = _frozen_solutions(family.at(z) * scale / scale[:, None])
    to_old = scale[:, None] * _whitening(np.mean(solutions / np.trace(solutions, axis1=1, axis2=2)[:, None, None], 0))
    to_new = np.linalg.inv(to_old)
    return family._replace(at=lambda z: to_new @ family.at(z) @ to_old)


@dataclass
class _Budget:
    left: float = _MOST_SOLVER_WORK
    fell_short: bool = False

    def pays(self, work: float) -> bool:
        if work > self.left:
            self.fell_short = True
            return False
        self.left -= work
        return True


class _Search:
    """For a P of one total degree. A point is a row of z and then of the move."""

    def __init__(self, family: Family, degree: int) -> None:
        # P gains nothing from a channel that can cross half of its range in a sample.
        self._family, self._highest = family, np.where(family.steps < 1, degree, 0)
        self._terms = np.array([term for term in np.ndindex(*self._highest + 1) if sum(term) <= degree], int)
        self._channels, self._order = len(family.steps), family.at(np.zeros((1, len(family.steps)))).shape[-1]

    def _functions(self, z: Array) -> Array:
        return legendre.legvander(z, max(_DEGREES))[:, np.arange(self._channels), self._terms].prod(axis=2)

    def _P(self, stack: Array, z: Array) -> Array:
        return np.tensordot(self._functions(z), stack, 1)

    def _points(self, count: int) -> Array:
        moves = [
            np.unique([-step, step]) if top else np.zeros(1)
            for step, top in zip(self._family.steps, self._highest, strict=True)
        ]
        return _grid([np.cos(np.linspace(0, np.pi, count))] * self._channels + moves)

    def _sides(self, stack: Array, points: Array) -> tuple[Array, Array]:
        """P(z), and for each mode A' P(z + move) A."""
        z, move = np.split(points, 2, axis=1)
        A = self._family.at(z)
        return self._P(stack, z), A.swapaxes(-1, -2) @ self._P(stack, z + move) @ A

    def _rates(self, stack: Array, points: Array) -> Array:
        now, following = self._sides(stack, points)
        if not np.linalg.eigvalsh(now).min() > 0:
            return np.where(np.linalg.eigvalsh(now)[:, 0] > 0, 0, np.inf)
        whitening = _whitening(now)
        return np.sqrt(np.abs(np.linalg.eigvalsh(whitening.swapaxes(1, 2) @ following @ whitening)).max(axis=(0, 2)))

    def _solved(self, points: Array) -> Array | None:
        """The P that decays most at these points, measured by the frozen solutions. None if it does not decay."""
        from scipy import sparse

        clarabel, (z, move) = import_extra("clarabel", "certify", "certify"), np.split(points, 2, axis=1)
        # Clarabel takes a symmetric matrix as its triangle, with the same inner product.
        rows, columns = np.tril_indices(self._order)
        weights, units = np.where(rows == columns, 1, np.sqrt(2)), np.zeros((len(rows), self._order, self._order))
        units[np.arange(len(rows)), rows, columns] = units[np.arange(len(rows)), columns, rows] = 1 / weights

        def seen(right: Array, functions: Array) -> Array:
            """From the unknowns to the triangle of right' P right."""
            triangles = (right.T @ units @ right)[:, rows, columns] * weights
            return np.hstack([function * triangles.T for function in functions])

        A, blocks, trace = self._family.at(z), [], 0
        solutions = _frozen_solutions(A)
        for k, (W, now, then) in enumerate(
            zip(_whitening(solutions), *map(self._functions, (z, z + move)), strict=True)
        ):
            present = seen(W, now)
            blocks += [np.column_stack([seen(each @ W, then) - present, rows == columns]) for each in A[:, k]]
            trace += present[rows == columns].mean(axis=0) / len(z)
        matrix = sparse.csc_matrix(np.vstack([np.append(trace, 0), *blocks]))
        (height, width), settings = matrix.shape, clarabel.DefaultSettings()
        # The blocks are well scaled already, and scaling them again makes the first factorisation fail.
        settings.verbose, settings.equilibrate_enable, settings.max_iter = False, False, _MOST_ITERATIONS
        if hasattr(settings, "max_threads"):
            settings.max_threads = 1
        cones = [clarabel.ZeroConeT(1), *[clarabel.PSDTriangleConeT(self._order)] * len(blocks)]
        costs = sparse.csc_matrix((width, width)), -np.eye(1, width, width - 1)[0]
        *unknowns, margin = clarabel.DefaultSolver(*costs, matrix, np.eye(1, height)[0], cones, settings).solve().x
        return np.tensordot(np.reshape(unknowns, (len(self._terms), -1)), units, 1) if margin > 0 else None

    def _work(self, points: Array) -> float:
        cones = len(points) * len(self._family.at(points[:1, : self._channels]))
        return cones * (self._order * (self._order + 1) / 2) ** 3 * (1 + len(self._terms)) ** 2

    def from_frozen(self) -> Iterator[Array]:
        z = self._points(_SCREEN[self._channels])[:, : self._channels]
        yield np.tensordot(np.linalg.pinv(self._functions(z)), _frozen_solutions(self._family.at(z)), 1)

    def from_solver(self, budget: _Budget) -> Iterator[Array]:
        points, screen = self._points(int(self._highest.max(initial=0)) + 3), self._points(_SCREEN[self._channels])
        for _ in range(_ROUNDS):
            if not budget.pays(self._work(points)) or (stack := self._solved(points)) is None:
                return
            yield stack
            rates = self._rates(stack, screen)
            failing = np.flatnonzero(rates >= 1)
            if not len(failing):
                return
            spread = np.linspace(0, len(failing) - 1, _JOINING).astype(int)
            points = np.vstack([points, screen[np.unique([rates.argmax(), *failing[spread]])]])

    def _axes(self) -> list[Array]:
        """The nodes that determine the inequality."""
        of_z = [nodes_for(2 * degree + top) for degree, top in zip(self._family.degrees, self._highest, strict=True)]
        return of_z + [
            step * nodes_for(top) if top else np.zeros(1)
            for step, top in zip(self._family.steps, self._highest, strict=True)
        ]

    def can_judge(self) -> bool:
        return math.prod(map(len, self._axes())) * self._order**2 <= _MOST_ENTRIES

    def proved_rate(self, stack: Array) -> float | None:
        """Halfway from the worst on a grid to 1, which leaves the proof room."""
        rate = (1 + self._rates(stack, self._points(_SCREEN[self._channels])).max()) / 2
        if not rate < 1:
            return None
        axes, own = self._axes(), [nodes_for(top) for top in self._highest]
        now, following = self._sides(stack, _grid(axes))
        matrices = [(self._P(stack, _grid(own)), own), *((rate**2 * now - each, axes) for each in following)]
        holds = all(is_positive(values.reshape(*map(len, nodes), *stack.shape[1:])) for values, nodes in matrices)
        return float(rate) if holds else None


def decay_rate(family: Family) -> tuple[float | None, bool]:
    """The rate if one is proved, and whether the search was cut short by its size. Each frozen A must be stable."""
    family = _conditioned(family, _grid([np.linspace(-1, 1, 5)] * len(family.steps)))
    degrees = (0, *_DEGREES) if (family.steps < 1).any() else (0,)
    searches = [search for degree in degrees if (search := _Search(family, degree)).can_judge()]
    proposals, budget = [(search, search.from_frozen()) for search in searches], _Budget()
    for search, stacks in proposals + [(search, search.from_solver(budget)) for search in searches]:
        for stack in stacks:
            if rate := search.proved_rate(stack):
                return rate, False
    return None, budget.fell_short or len(searches) < len(degrees)
