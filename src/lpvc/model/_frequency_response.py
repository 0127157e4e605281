"""The frequency response of a linear model."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import linalg

from lpvc.base._checks import Array
from lpvc.base._threads import one_blas_thread


class FrequencyResponse:
    """C (zI - A)^-1 B + D, of anything that has those four matrices.

    In the basis of A's Schur form each frequency costs one triangular solve, whatever the poles.
    """

    @one_blas_thread()
    def __init__(self, system: Any) -> None:
        self._A, self._B, self._C, self._D = system.A, system.B, system.C, system.D
        if len(self._A):
            # Rotations would otherwise drown a state that has small units in the others' rounding errors.
            balanced, _, _, scale, _ = linalg.lapack.dgebal(self._A, scale=True)
            self._A, basis = linalg.rsf2csf(*linalg.schur(balanced))
            self._B, self._C = basis.conj().T @ (self._B / scale[:, None]), (self._C * scale) @ basis
        self.poles = np.diag(self._A)

    @one_blas_thread()
    def at(self, angles: Array) -> NDArray[np.complex128]:
        """(angles, ny, nu), for z = exp(i angle)."""
        response = np.tile(self._D.astype(complex), (len(angles), 1, 1))
        shifted = np.asfortranarray(-self._A)
        for z, value in zip(np.exp(1j * angles), response, strict=True) if len(shifted) else ():
            np.fill_diagonal(shifted, z - self.poles)
            value += self._C @ linalg.lapack.ztrtrs(shifted, self._B)[0]
        return response
