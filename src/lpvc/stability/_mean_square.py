"""The map S -> sum of m A S A' that carries a state covariance forward under white scheduling."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import linalg

from lpvc.base._checks import Array

# As a matrix the map has order^4 entries, so larger orders only apply it.
_LARGEST_DENSE_EIGENVALUES = 12
_LARGEST_DENSE_SOLVE = 32
_POWER_STEPS = 2000


def propagate(A: Array, S: Array) -> Array:
    return (A @ S @ A.transpose(0, 2, 1)).sum(axis=0)


def weighted(stack: Array, moments: Array) -> Array:
    return stack * np.sqrt(moments)[:, None, None]


def _matrix(A: Array) -> Array:
    return np.einsum("sij,skl->ikjl", A, A).reshape(A[0].size, A[0].size)


def _operator(A: Array, identity: float, sign: float) -> Any:
    from scipy.sparse.linalg import LinearOperator

    def apply(flat: Array) -> Array:
        return identity * flat.ravel() + sign * propagate(A, flat.reshape(A[0].shape)).ravel()

    return LinearOperator((A[0].size, A[0].size), apply, dtype=np.float64)


def _power_estimate(A: Array) -> float:
    S, logs = np.eye(A.shape[1]), []
    for _ in range(_POWER_STEPS):
        S = propagate(A, S)
        size = np.trace(S)
        if size <= 0:
            return 0.0
        S /= size
        logs.append(np.log(size))
    return float(np.exp(np.mean(logs[_POWER_STEPS // 2 :])))


def radius(A: Array) -> float:
    """The spectral radius of the sum of A (x) A, for an A already weighted by the moments' roots."""
    if not A.any():
        return 0.0
    if len(A) == 1:
        return float(np.abs(np.linalg.eigvals(A[0])).max() ** 2)
    if A.shape[1] <= _LARGEST_DENSE_EIGENVALUES:
        return float(np.abs(np.linalg.eigvals(_matrix(A))).max())
    if _is_nilpotent(A):
        return 0.0
    from scipy.sparse.linalg import ArpackError, eigs

    # The map keeps covariances positive, so its radius is its rightmost eigenvalue.
    try:
        start = np.eye(A.shape[1]).ravel()
        return float(abs(eigs(_operator(A, 0, 1), 1, which="LR", v0=start, ncv=40, maxiter=300, tol=1e-12)[0][0]))
    except ArpackError:
        return _power_estimate(A)


def _is_nilpotent(A: Array) -> bool:
    """Arnoldi's method sees rounding errors, not zeros, as a delay line's eigenvalues."""
    S = np.eye(A.shape[1])
    for _ in S:
        S = propagate(A, S / np.trace(S))
        if np.trace(S) <= 0:
            return True
    return False


def stationary_covariance(A: Array, drive: Array) -> Array:
    """The S with S = sum of A S A' + drive, for a weighted A whose radius is below 1."""
    if not drive.size:
        return drive
    if len(A) == 1:
        S = linalg.solve_discrete_lyapunov(A[0], drive)
    elif len(drive) <= _LARGEST_DENSE_SOLVE:
        S = np.linalg.solve(np.eye(drive.size) - _matrix(A), drive.ravel()).reshape(drive.shape)
    else:
        from scipy.sparse.linalg import gmres

        # Each solve gains the default five digits, whose keyword differs between SciPy versions.
        operator, flat = _operator(A, 1, -1), np.zeros(drive.size)
        for _ in range(3):
            flat += gmres(operator, drive.ravel() - operator @ flat, atol=0, restart=60, maxiter=200)[0]
        S = flat.reshape(drive.shape)
    return (S + S.T) / 2
