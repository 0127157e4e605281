"""The penalty that keeps a certificate of contraction.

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

import numpy as np
from scipy import linalg

from lpvc._kernels import _barrier
from lpvc._kernels._step import solve_scaled
from lpvc.base._checks import Array
from lpvc.model._system import System
from lpvc.refinement._iterate import Iterate
from lpvc.refinement._normal_equations import NormalEquations
from lpvc.refinement._penalty import Penalty
from lpvc.structure._entries import Entries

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


@functools.cache
def _signs(letters: int) -> Array:
    return np.array([(1.0, *signs) for signs in itertools.product((-1, 1), repeat=letters - 1)])


def _or_signs(corners: Array | None, A: Array) -> Array:
    return _signs(len(A)) if corners is None else corners


def bound(A: Array, basis: Array, corners: Array | None = None) -> float:
    """The rate that this T proves."""
    at_corners = basis @ np.tensordot(_or_signs(corners, A), A, 1) @ np.linalg.inv(basis)
    return float(np.linalg.svd(at_corners, compute_uv=False).max())


class Barrier:
    """Its value and derivatives with a weight of 1. T moves to (I + E) T."""

    def __init__(self, rate: float, corners: Array | None = None) -> None:
        self.rate, self._corners = rate, corners

    def __call__(self, A: Array, basis: Array) -> float:
        try:
            return _barrier.value(A, basis, _or_signs(self._corners, A), self.rate)
        except np.linalg.LinAlgError:
            return math.inf

    def derivatives(self, A: Array, basis: Array) -> tuple[Array, Array]:
        return _barrier.derivatives(A, basis, _or_signs(self._corners, A), self.rate)

    def centred(self, A: Array, basis: Array) -> Array:
        """T after a Newton step of its own."""
        gradient, hessian = self.derivatives(A, basis)
        own, value = slice(A.size, None), self(A, basis)
        step = -_solve(hessian[own, own], gradient[own]).reshape(basis.shape) @ basis
        return next((basis + share * step for share in (1, 0.3, 0.05) if self(A, basis + share * step) < value), basis)


def _solve(hessian: Array, right: Array) -> Array:
    """The ridge keeps E well below 1, as far as its quadratic model reaches, where the barrier is flat in T."""
    return solve_scaled(hessian + (1 + 1e-12 * hessian.max()) * np.eye(len(hessian)), right)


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


class Contraction(Penalty):
    """`basis` is a T that proves the `rate` for the start. `is_near` says that this is near a minimum already.

    T is a function of A: the last centre, and the move that the barrier's quadratic model makes of a change.
    """

    proves_stability = True

    def __init__(
        self, start: System, entries: Entries, barrier: Barrier, basis: Array, samples: int, is_near: bool = False
    ) -> None:
        self._barrier, self._places, self._overshot = barrier, entries.places_of_A(start), False
        self._most = _MOST_WEIGHT_PER_SAMPLE * samples
        self._weight = self._most * (_NEAR_SHARE if is_near else 1)
        # T follows A well enough to need a step of its own only now and then.
        self._centres = itertools.cycle([True, False, False])
        self._anchor(start.A, basis)

    def _anchor(self, A: Array, basis: Array) -> None:
        self._A, self._basis, self._follow = A, basis, np.zeros((basis.size, A.size))
        self._value = self._barrier(A, basis)

    def basis(self, A: Array) -> Array:
        if A is self._A:
            return self._basis
        return self._basis + (self._follow @ (A - self._A).ravel()).reshape(self._basis.shape) @ self._basis

    def __call__(self, point: Iterate) -> float:
        A = point.system.A
        value = self._value if A is self._A else self._barrier(A, self.basis(A))
        if value > self._value + _MOST_RISE * len(A):
            self._overshot = True
            return math.inf
        return self._weight * value

    def add_to(self, equations: NormalEquations, point: Iterate, noise_precision: float) -> None:
        A, gram, places = point.system.A, equations.gram, self._places
        self._anchor(A, self._barrier.centred(A, self.basis(A)) if next(self._centres) else self.basis(A))
        weight = min(self._weight * (_RISING if self._overshot else _FADING), self._most)
        self._weight, self._overshot = max(weight, _LEAST_WEIGHT), False
        gradient, hessian = self._barrier.derivatives(A, self._basis)
        ours, theirs = slice(A.size), slice(A.size, None)
        self._follow = -_solve(hessian[theirs, theirs], hessian[theirs, ours])
        gram[places[:, None], places] += self._weight * (hessian[ours, ours] + hessian[ours, theirs] @ self._follow)
        gram[places, -1] -= self._weight * (gradient[ours] + gradient[theirs] @ self._follow)
        gram[-1, places] = gram[places, -1]

    def rebase(self, before: System, after: System, to_old: Array) -> None:
        basis = self.basis(before.A) @ to_old
        self._anchor(after.A, basis / np.abs(basis).max())
