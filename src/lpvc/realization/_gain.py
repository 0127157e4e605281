"""The gain K and the covariances Q of the innovation form, from a realization of the output covariances.

The recursion in Algorithm 3 of Mejari and Petreczky, "Realization and identification algorithm for stochastic
LPV state-space models with exogenous inputs", arXiv:1905.10113 (2019).
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from lpvc._kernels import gain
from lpvc.base._checks import MAX_CHANNELS, MAX_ORDER, Array, as_count, as_finite, as_moments, as_real, require_within
from lpvc.base._errors import ConvergenceWarning, DataError, IdentificationError, warn

MAX_ITER = 10_000
TOL = 1e-12
_MOST_ITERATIONS = 1_000_000


class InnovationGain(NamedTuple):
    """The result of `innovation_gain`.

    Attributes
    ----------
    K : ndarray, shape (letters, nx, ny)
        The gain.
    Q : ndarray, shape (letters, ny, ny)
        The noise covariances.
    P : ndarray, shape (letters, nx, nx)
        ``m_s S``, the paper's ``E[x x' mu_s**2]``.
    iterations : int
        How many were made.
    converged : bool
        Whether they reached the tolerance.

    Examples
    --------
    >>> lpvc.innovation_gain([[[0.0]]], [[[0.5]]], [[1.0]], [[1.25]], [1.0]).converged
    True
    """

    K: Array
    Q: Array
    P: Array
    iterations: int
    converged: bool


def innovation_gain(
    A: ArrayLike,
    G: ArrayLike,
    C: ArrayLike,
    T: ArrayLike,
    moments: ArrayLike,
    *,
    max_iter: int = MAX_ITER,
    tol: float = TOL,
) -> InnovationGain:
    """The paper's gain recursion: the K and Q that reproduce a covariance sequence.

    From S = 0 it repeats::

        Q_s = m_s (T_s - C S C')
        K_s = (sqrt(m_s) G_s - m_s A_s S C') inv(Q_s)
        S  <- sum over s of m_s A_s S A_s' + K_s Q_s K_s'

    Parameters
    ----------
    A : array_like, shape (letters, nx, nx)
        The dynamics.
    G : array_like, shape (letters, nx, ny)
        The covariance of the next state with the output.
    C : array_like, shape (ny, nx)
        The output matrix.
    T : array_like, shape (letters, ny, ny) or (ny, ny)
        The covariance of the output.
    moments : array_like, shape (letters,)
        ``m_s = E[mu_s**2]``.
    max_iter : int, default 10000
        Reaching it gives a ConvergenceWarning.
    tol : float, default 1e-12
        It stops when no entry of S moves by more than this share of the largest.

    Returns
    -------
    InnovationGain

    Raises
    ------
    IdentificationError
        If Q is indefinite.

    Examples
    --------
    >>> result = lpvc.innovation_gain([[[0.0]]], [[[0.5]]], [[1.0]], [[1.25]], [1.0])  # y = e(t) + e(t-1) / 2
    >>> round(result.K.item(), 9), round(result.Q.item(), 9)
    (0.5, 1.0)
    """
    given = {"A": as_real(A, "A"), "G": as_real(G, "G"), "C": as_real(C, "C"), "T": as_real(T, "T")}
    A, G, C, T = given.values()
    A, G = (A[None] if A.ndim == 2 else A), (G[None] if G.ndim == 2 else G)
    if C.ndim == 3 and len(C) and not C[1:].any():
        C = C[0]
    if T.ndim == 2 and A.ndim == 3:
        T = np.repeat(T[None], len(A), axis=0)
    letters, nx, ny = G.shape if G.ndim == 3 else (0, 0, 0)
    if not letters * ny or (A.shape, C.shape, T.shape) != ((letters, nx, nx), (ny, nx), (letters, ny, ny)):
        shapes = ", ".join(f"{name} {array.shape}" for name, array in given.items())
        raise DataError(
            f"A, G, C, T must be (letters, nx, nx), (letters, nx, ny), (ny, nx), (letters, ny, ny): {shapes}"
        )
    require_within(nx, MAX_ORDER, "states")
    require_within(max(ny, letters - 1), MAX_CHANNELS, "channels")
    if not isinstance(tol, (int, float, np.floating)) or not 0 <= tol < math.inf:
        raise DataError(f"tol must be a number of at least 0, not {tol!r}")
    if ny > 1:
        T = (T + T.transpose(0, 2, 1)) / 2
    m = as_moments(moments, letters)

    K, Q, S, iterations, ending = gain(A, G, C, T, m, as_count(max_iter, "max_iter", 1, _MOST_ITERATIONS), tol)
    if ending != "converged" or iterations == 1:
        for name, array in given.items():
            as_finite(array, name)
    if ending == "capped":
        warn(ConvergenceWarning(f"the gain recursion has not converged in {iterations} iterations: raise max_iter"))
    elif ending != "converged":
        cause = "Q is indefinite (not positive definite)" if ending == "indefinite" else "the state covariance diverged"
        raise IdentificationError(
            f"{cause} at iteration {iterations} of the gain recursion: these covariances belong to no stationary "
            "process. If they are estimates, use a longer record, a lower order or a better-conditioned selection"
        )
    return InnovationGain(K, Q, m[:, None, None] * S, iterations, ending == "converged")
