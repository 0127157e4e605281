"""Removing the states that nothing drives or that no output sees."""

from __future__ import annotations

import numpy as np
from scipy import linalg

from lpvc.base._checks import Array
from lpvc.model._state_space import System


def _unit_columns(stack: Array) -> Array:
    """The slices side by side. Signals differ in units, so only a column's direction counts."""
    columns = np.concatenate(list(stack), axis=1)
    sizes = np.linalg.norm(columns, axis=0)
    return columns[:, sizes > 0] / sizes[sizes > 0]


def _invariant_span(A: Array, columns: Array, tol: float) -> Array:
    """An orthonormal basis of the least space that holds the columns and that every A maps into itself."""
    sizes = np.linalg.norm(A, axis=(1, 2))
    maps = A[sizes > 0] / sizes[sizes > 0, None, None]
    basis = np.empty((A.shape[1], 0))
    while columns.size and basis.shape[1] < len(basis):
        for _ in range(2):
            columns = columns - basis @ (basis.T @ columns)
        directions, strengths, _ = np.linalg.svd(columns, full_matrices=False)
        new = directions[:, strengths > tol]
        basis = np.hstack([basis, new])
        columns = np.hstack([np.empty((len(basis), 0)), *(maps @ new)])
    return basis


def _drives(system: System) -> Array:
    return _unit_columns(system.dynamics()[..., system.nx :])


def _views(system: System) -> Array:
    readers = [*system.C, *(rows[:, :-1] for rows in system.scheduling.state_readers())]
    return _unit_columns(np.vstack(readers).T[None])


def minimal_projection(system: System, tol: float) -> tuple[Array, Array]:
    """The arguments of System.projected that leave a minimal system."""
    if not system.nx:
        return np.eye(0), np.eye(0)
    # States in very different units would otherwise look negligible beside each other.
    pattern = np.zeros((system.nx + 1, system.nx + 1))
    pattern[:-1, :-1] = np.abs(system.A).sum(axis=0) * (1 - np.eye(system.nx))
    pattern[:-1, -1], pattern[-1, :-1] = np.abs(_drives(system)).sum(axis=1), np.abs(_views(system)).sum(axis=1)
    scale = linalg.matrix_balance(pattern, permute=False, separate=True)[1][0][:-1]
    balanced = system.projected(np.diag(1 / scale), np.diag(scale))
    drives, views = _drives(balanced), _views(balanced)
    reachable = _invariant_span(balanced.A, drives, tol)
    restricted = reachable.T @ balanced.A @ reachable
    basis = reachable @ _invariant_span(restricted.transpose(0, 2, 1), reachable.T @ views, tol)
    return basis.T / scale, basis * scale[:, None]
