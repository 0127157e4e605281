"""A change of a signal's units, which may mix its channels."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from lpvc.base._checks import Array


def _is_diagonal(matrix: Array) -> bool:
    """For one with no zero on its diagonal."""
    return np.count_nonzero(matrix) == len(matrix)


class Affine(NamedTuple):
    """The map v -> gain @ (v - origin), with a lower triangular gain."""

    origin: Array
    gain: Array

    @classmethod
    def whitening(cls, mean: Array, covariance: Array) -> Affine:
        # Through the correlations, as the channels' units may differ by many powers of ten.
        deviations = np.sqrt(covariance.diagonal())
        if _is_diagonal(covariance):
            return cls(mean, np.diag(1 / deviations))
        root = np.linalg.cholesky(covariance / np.outer(deviations, deviations))
        return cls(mean, np.tril(np.linalg.inv(root)) / deviations)

    @classmethod
    def identity(cls, size: int) -> Affine:
        return cls(np.zeros(size), np.eye(size))

    @classmethod
    def spanning(cls, ends: Array) -> Affine:
        """From a (low, high) for each channel to (-1, 1)."""
        return cls(ends.mean(axis=1), np.diag(2 / np.ptp(ends, axis=1)))

    def separated(self) -> Affine:
        """With the channels scaled alike, but not mixed."""
        return Affine(self.origin, np.diag(1 / np.linalg.norm(self.inverse().gain, axis=1)))

    def inverse(self) -> Affine:
        diagonal = self.gain.diagonal()
        if _is_diagonal(self.gain):
            return Affine(-diagonal * self.origin, np.diag(1 / diagonal))
        return Affine(-self.gain @ self.origin, np.tril(np.linalg.inv(self.gain / diagonal)) / diagonal[:, None])

    def matrix(self) -> Array:
        """The same map on [1, v]."""
        matrix = np.eye(len(self.origin) + 1)
        matrix[1:, 0], matrix[1:, 1:] = -self.gain @ self.origin, self.gain
        return matrix

    def apply(self, values: Array, out: Array) -> None:
        if len(self.origin) == 1:
            np.multiply(np.subtract(values, self.origin[0], out=out), self.gain[0, 0], out=out)
        else:
            np.matmul(values - self.origin, self.gain.T, out=out)
