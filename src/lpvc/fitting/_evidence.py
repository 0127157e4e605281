"""Ridge penalties that the data choose, one for each group of parameters.

The evidence method of MacKay, "Bayesian interpolation", Neural Computation 4 (1992).
"""

from __future__ import annotations

import numpy as np
from scipy.linalg import lapack

from lpvc.base._checks import Array, Indices


def _balanced(matrix: Array) -> tuple[Array, Array]:
    scale = 1 / np.sqrt(np.diag(matrix))
    balanced = matrix * scale
    balanced *= scale[:, None]
    balanced.flat[:: len(scale) + 1] += 1e-14
    return balanced, scale


def solve_scaled(matrix: Array, right: Array) -> Array:
    """For a positive definite matrix whose diagonal spans many powers of ten. Rounding may have left it indefinite."""
    balanced, scale = _balanced(matrix)
    right = (right.T * scale).T
    _, solution, failed = lapack.dposv(balanced.T, right, lower=True) if right.size else (None, right, False)
    return ((np.linalg.solve(balanced, right) if failed else solution).T * scale).T


def invert_scaled(matrix: Array) -> Array:
    """For such a matrix too."""
    balanced, scale = _balanced(matrix)
    root, failed = lapack.dpotrf(balanced.T, lower=True)
    if failed or not len(scale):
        return np.linalg.inv(balanced) * scale * scale[:, None]
    half = lapack.dtrtri(root, lower=True, overwrite_c=True)[0] * scale
    return half.T @ half


def group_precisions(groups: Indices, determined: Array, squares: Array, information: Array) -> Array:
    """For each parameter, its group's number of well-determined parameters over its sum of squares.

    `information` is the diagonal of J'J. A group that holds nothing but noise gets a precision
    well above it, but a finite one, so that it can come back.
    """
    counts = np.maximum(np.bincount(groups), 1)
    precisions = np.maximum(np.bincount(groups, determined), 1e-3) / np.maximum(np.bincount(groups, squares), 1e-200)
    return np.minimum(precisions, 10 * np.bincount(groups, information) / counts + 1)[groups]
