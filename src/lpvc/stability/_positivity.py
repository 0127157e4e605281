"""A proof that a symmetric matrix of polynomials is positive definite all over a box, by subdivision.

On each cell it is a Chebyshev series. The affine part is least at a corner, and no other term exceeds its coefficient.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from numpy.polynomial import chebyshev
from scipy import linalg

from lpvc.base._checks import Array
from lpvc.stability._lyapunov import root_of
from lpvc.stability._polytope import corners_of

# So many entries of coefficients, over all cells, take about 20 s. A small cell costs as much as one of the least size.
_MOST_WORK, _LEAST_SIZE = 1e9, 2e4
# Each coefficient may be wrong by this share of the largest value, which is some tens of roundings.
_ROUNDING = 1e-14


def nodes_for(degree: int) -> Array:
    return chebyshev.chebpts1(degree + 1)


def _along(axis: int, matrix: Array, array: Array) -> Array:
    return np.moveaxis(np.tensordot(matrix, array, (1, axis)), 0, axis)


def _interpolation(degree: int) -> Array:
    return linalg.inv(chebyshev.chebvander(nodes_for(degree), degree))


def _halves(degree: int) -> Sequence[Array]:
    """The matrices that give the series on each half from that on the whole."""
    return [_interpolation(degree) @ chebyshev.chebvander((nodes_for(degree) + side) / 2, degree) for side in (-1, 1)]


def is_positive(values: Array) -> bool:
    """From the matrices at the `nodes_for` its degree in each variable, on the first axes. False proves nothing."""
    shape, identity, series = values.shape[:-2], np.eye(values.shape[-1]), values
    for axis, count in enumerate(shape):
        series = _along(axis, _interpolation(count - 1), series)
    degrees = np.indices(shape).reshape(len(shape), values.size // identity.size)
    is_linear, is_curved = degrees.sum(axis=0) == 1, degrees.sum(axis=0) > 1
    corners, halves = corners_of(np.tile([-1.0, 1.0], (is_linear.sum(), 1))), [_halves(count - 1) for count in shape]
    slack = _ROUNDING * degrees.shape[1] * np.abs(values).max() * identity
    cells = [series]
    for _ in range(int(_MOST_WORK / max(values.size, _LEAST_SIZE))):
        terms = (series := cells.pop()).reshape(-1, *identity.shape)
        if (root := root_of(terms[0] - slack)) is None:
            return False
        terms = (inverse := np.linalg.inv(root)).T @ terms @ inverse
        sizes = np.linalg.norm(terms, axis=(1, 2)) * is_curved
        least = np.linalg.eigvalsh(identity + np.tensordot(corners, terms[is_linear], 1)).min()
        if not least > -sizes.sum():
            return False
        if least <= sizes.sum():
            axis = int(np.argmax(degrees @ sizes))
            cells += [_along(axis, half, series) for half in halves[axis]]
        if not cells:
            return True
    return False
