"""The penalty that keeps a certificate of contraction.

The scheduling functions stay in a polytope, so A stays in that of its corners A_v. `corners` has their values as
rows, and left out stands for signals in (-1, 1). If ||T A_v T^-1|| < rate < 1 at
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

from lpvc import _kernels
from lpvc.base._checks import Array
from lpvc.estimation.constraints._penalty import Penalty
from lpvc.estimation.structures._entries import Entries
from lpvc.model._state_space import System

# Along the limit a step gains about as much as the barrier weighs, so a light one jams the steps. Its weight starts
# at what a good step gains for each sample, and never rises above that.
_MOST_WEIGHT_PER_SAMPLE = 0.02
# Rounds of the method of centres that look for a T before A is shrunk instead.
_CENTRES = 12
_SCHEDULED_SHARES = (*0.7 ** np.arange(20), 0.0)
# A start that is near its minimum has less to gain, and a heavy barrier would push it away.
_NEAR_SHARE = 0.05


@functools.cache
def _signs(nmu: int) -> Array:
    return np.array([(1.0, *signs) for signs in itertools.product((-1, 1), repeat=nmu - 1)])


def _or_signs(corners: Array | None, A: Array) -> Array:
    return _signs(len(A)) if corners is None else corners


def bound(A: Array, basis: Array, corners: Array | None = None) -> float:
    """The rate that this T proves."""
    at_corners = basis @ np.tensordot(_or_signs(corners, A), A, 1) @ np.linalg.inv(basis)
    return float(np.linalg.svd(at_corners, compute_uv=False).max())


def barrier(rate: float, A: Array, corners: Array | None = None) -> _kernels.Barrier:
    """For matrices of this shape. T moves to (I + E) T."""
    return _kernels.Barrier(rate, _or_signs(corners, A), A.shape[1])


def toward_rate(A: Array, basis: Array, aim: float, rounds: int, corners: Array | None = None) -> Array:
    """T after so many rounds of the method of centres, or fewer if it then proves this rate."""
    for _ in range(rounds):
        if (reached := bound(A, basis, corners)) <= aim:
            break
        basis = barrier(reached + (reached - aim) / 4, A, corners).centred(A, basis)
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


class Contraction(_kernels.Contraction, Penalty):
    """`basis` is a T that proves the barrier's rate for the start. `is_near` says that this is near a minimum."""

    proves_stability = True

    def __init__(
        self,
        start: System,
        entries: Entries,
        barrier: _kernels.Barrier,
        basis: Array,
        samples: int,
        is_near: bool = False,
    ) -> None:
        most = _MOST_WEIGHT_PER_SAMPLE * samples
        first = most * (_NEAR_SHARE if is_near else 1)
        super().__init__(barrier, start.A, basis, entries.places_of(start, "A"), first, most)
