"""A minimisation that keeps a certificate of contraction.

The letters stay in a polytope, so A stays in that of its corners A_v. `corners` has their letters as rows, and
left out stands for signals in (-1, 1). If ||T A_v T^-1|| < rate < 1 at
each of them, T x shrinks by that rate but for what bounded inputs and offsets add, and no run can diverge.
The criterion gets the barrier

    -weight * sum over v of log det(I - M_v' M_v),    M_v = T A_v T^-1 / rate,

with T eliminated from the normal equations, as the initial states are.
"""

from __future__ import annotations

import functools
import itertools
import math
from typing import NamedTuple

import numpy as np
from scipy import linalg

from lpvc.base._checks import Array
from lpvc.model._system import System
from lpvc.refinement._criterion import Criterion, Goal
from lpvc.refinement._iterate import Iterate
from lpvc.refinement._minimisation import Minimisation
from lpvc.refinement._normal_equations import NormalEquations
from lpvc.refinement._source import Source

# In log likelihood, so small that the data decide how close to the limit a model ends.
_LEAST_WEIGHT = 0.1
# Along the limit a step gains about as much as the barrier weighs, so a light one jams the steps. Its weight starts
# at what a good step gains for each sample, fades while the steps stay inside, and rises again when they do not.
_MOST_WEIGHT_PER_SAMPLE, _FADING, _RISING = 0.02, 0.85, 1.5
# Rounds of the method of centres that look for a T before A is shrunk instead.
_CENTRES = 12
_SCHEDULED_SHARES = (*0.7 ** np.arange(20), 0.0)
# A start that is near its minimum has less to gain, and a heavy barrier would push it away.
_NEAR_SHARE = 0.05
# A step that raises the barrier by this for each letter has used nine tenths of the room, and the next would crawl.
_MOST_RISE = 2.5
# A record with fewer of a pole's time constants than this cannot tell it from an integrator.
_INTEGRATOR = 4


@functools.cache
def _signs(letters: int) -> Array:
    return np.array([(1.0, *signs) for signs in itertools.product((-1, 1), repeat=letters - 1)])


def _at_corners(A: Array, basis: Array, corners: Array | None) -> Array:
    corners = _signs(len(A)) if corners is None else corners
    return basis @ (corners @ A.reshape(len(A), -1)).reshape(-1, *basis.shape) @ np.linalg.inv(basis)


def bound(A: Array, basis: Array, corners: Array | None = None) -> float:
    """The rate that this T proves."""
    return float(np.linalg.svd(_at_corners(A, basis, corners), compute_uv=False).max())


class Barrier:
    """Its value and derivatives with a weight of 1. T moves to (I + E) T."""

    def __init__(self, rate: float, corners: Array | None = None) -> None:
        self.rate, self._corners = rate, corners

    def __call__(self, A: Array, basis: Array) -> float:
        try:
            M = _at_corners(A, basis, self._corners) / self.rate
            roots = np.linalg.cholesky(np.eye(len(basis)) - M.swapaxes(1, 2) @ M)
        except np.linalg.LinAlgError:
            return math.inf
        value = -2 * float(np.log(np.diagonal(roots, axis1=1, axis2=2)).sum())
        return value if math.isfinite(value) else math.inf

    def derivatives(self, A: Array, basis: Array) -> tuple[Array, Array]:
        """The gradient and the Gauss-Newton Hessian in the entries of A, followed by those of a symmetric E."""
        n, M = len(basis), _at_corners(A, basis, self._corners) / self.rate
        eye, corners = np.eye(n), len(M)
        right, left = np.linalg.inv(eye - M.swapaxes(1, 2) @ M), np.linalg.inv(eye - M @ M.swapaxes(1, 2))
        slope = M @ right
        curvature = np.einsum("vik,vjl->vijkl", left, right) + np.einsum("vil,vkj->vijkl", slope, slope)
        by_corner = np.einsum("ik,lj->ijkl", basis, np.linalg.inv(basis)).reshape(n * n, -1) / self.rate
        letters = _signs(len(A)) if self._corners is None else self._corners
        by_A = np.einsum("vs,ab->vasb", letters, by_corner).reshape(corners, n * n, -1)
        by_E = np.einsum("ik,vlj->vijkl", eye, M) - np.einsum("vik,jl->vijkl", M, eye)
        by_E = (by_E + by_E.swapaxes(3, 4)).reshape(corners, n * n, -1) / 2
        moves = np.concatenate([by_A, by_E], axis=2)
        pulled = 2 * curvature.reshape(corners, n * n, -1) @ moves
        moves = moves.reshape(corners * n * n, -1)
        return 2 * slope.ravel() @ moves, moves.T @ pulled.reshape(moves.shape)

    def centred(self, A: Array, basis: Array) -> Array:
        """T after a Newton step of its own."""
        gradient, hessian = self.derivatives(A, basis)
        own, value = slice(A.size, None), self(A, basis)
        step = -_solve(hessian[own, own], gradient[own]).reshape(basis.shape) @ basis
        return next((basis + share * step for share in (1, 0.3, 0.05) if self(A, basis + share * step) < value), basis)


def _solve(hessian: Array, right: Array) -> Array:
    """The ridge keeps E well below 1, as far as its quadratic model reaches, where the barrier is flat in T."""
    return np.asarray(np.linalg.solve(hessian + (1 + 1e-12 * hessian.max()) * np.eye(len(hessian)), right), float)


def toward_rate(A: Array, basis: Array, aim: float, rounds: int, corners: Array | None = None) -> Array:
    """T after so many rounds of the method of centres, or fewer if it then proves this rate."""
    for _ in range(rounds):
        if (reached := bound(A, basis, corners)) <= aim:
            break
        basis = Barrier(reached + (reached - aim) / 4, corners).centred(A, basis)
    return basis


def contracting(system: System, rate: float, corners: Array | None = None) -> tuple[System, Array]:
    """The system, with A shrunk if it must be, and a T that proves this rate for it."""
    # A start needs some room: it gets a time constant of at most half that of the limit.
    A, aim = system.A, rate**2
    A = A * min(1, aim**2 / max(np.abs(np.linalg.eigvals(A[0])).max(), 1e-9))
    metric = linalg.solve_discrete_lyapunov(A[0].T / aim, np.eye(system.nx))
    first: Array = np.linalg.cholesky(metric + metric.T).T
    basis, limit = toward_rate(A, first, aim, _CENTRES, corners), math.sqrt(aim * rate)
    basis = basis if bound(A[:1], basis) < limit else first
    for share in _SCHEDULED_SHARES:
        if bound(shrunk := np.concatenate([A[:1], share * A[1:]]), basis, corners) <= limit:
            return system._replace(A=shrunk), basis
    raise np.linalg.LinAlgError("rounding leaves no certificate")


class Certificate(NamedTuple):
    rate: float
    basis: Array  # the T that proves it
    near: bool  # whether the system is near a minimum already
    corners: Array | None = None


class _Barred(Criterion):
    """T is a function of A: the last centre, and the move that the barrier's quadratic model makes of a change."""

    def __init__(self, source: Source, like: System, goal: Goal, certificate: Certificate) -> None:
        super().__init__(source, like, goal)
        self._barrier = Barrier(certificate.rate, certificate.corners)
        self._push = _MOST_WEIGHT_PER_SAMPLE * self.samples * (_NEAR_SHARE if certificate.near else 1)
        self._overshot = False
        # T follows A well enough to need a step of its own only now and then.
        self._centres = itertools.cycle([True, False, False])
        numbers = self.layout.system(np.arange(len(self.free), dtype=float), like)
        self._columns = numbers.A.ravel().astype(int)
        self.anchor(like.A, certificate.basis)

    def anchor(self, A: Array, basis: Array) -> None:
        self._A, self._basis, self._follow = A, basis, np.zeros((basis.size, A.size))
        self._value = self._barrier(A, basis)

    def basis(self, A: Array) -> Array:
        return self._basis + (self._follow @ (A - self._A).ravel()).reshape(self._basis.shape) @ self._basis

    def __call__(self, point: Iterate) -> float:
        A = point.system.A
        value = self._value if A is self._A else self._barrier(A, self.basis(A))
        if value > self._value + _MOST_RISE * len(A):
            self._overshot = True
            return math.inf
        return super().__call__(point) + self._push * value

    def equations(self, point: Iterate, *head: int) -> NormalEquations:
        sums, A = super().equations(point, *head), point.system.A
        if not sums.finite:
            return sums
        self.anchor(A, self._barrier.centred(A, self.basis(A)) if next(self._centres) else self.basis(A))
        weight = min(self._push * (_RISING if self._overshot else _FADING), _MOST_WEIGHT_PER_SAMPLE * self.samples)
        self._push, self._overshot = max(weight, _LEAST_WEIGHT), False
        gradient, hessian = self._barrier.derivatives(A, self._basis)
        ours, theirs, columns = slice(A.size), slice(A.size, None), self._columns
        self._follow = -_solve(hessian[theirs, theirs], hessian[theirs, ours])
        sums.gram[np.ix_(columns, columns)] += self._push * (hessian[ours, ours] + hessian[ours, theirs] @ self._follow)
        sums.gram[columns, -1] -= self._push * (gradient[ours] + gradient[theirs] @ self._follow)
        sums.gram[-1, columns] = sums.gram[columns, -1]
        return sums


class FreeRun(Minimisation):
    """Of the simulation error, unless the goal is to predict. The rate of a certificate holds throughout."""

    def __init__(self, source: Source, start: Iterate, goal: Goal, certificate: Certificate | None) -> None:
        self._barred = None
        if certificate:
            self._barred = _Barred(source, start.system, goal, certificate)
        super().__init__(source, start, goal)
        # Following the growth at each trial costs as much as the step. It is judged once, when models are compared.
        # But an integrator would turn into a slowly growing mode, which the fitted initial state cancels.
        radius = np.abs(np.linalg.eigvals(start.system.A[0])).max()
        if not goal.predict and (certificate or radius < 1 - _INTEGRATOR / source.lengths.max()):
            self._constraints = []
        if self._barred:
            self._criterion = self._barred
            self._barred.set_first_priors(self.point)

    @property
    def basis(self) -> Array | None:
        return self._barred.basis(self.point.system.A) if self._barred else None

    def _normalise(self, with_memory: bool = False) -> None:
        """T has to follow the change of basis, which is read off some states that are carried along with x0."""
        basis, records, nx = self.basis, len(self.point.x0), self.point.system.nx
        self.point = self.point._replace(x0=np.vstack([self.point.x0, np.eye(nx + 1, nx)]))
        super()._normalise(with_memory)
        x0, carried = np.split(self.point.x0, [records])
        self.point = self.point._replace(x0=x0)
        if self._barred:
            basis = basis @ np.linalg.inv(carried[:-1] - carried[-1]).T
            self._barred.anchor(self.point.system.A, basis / np.abs(basis).max())
