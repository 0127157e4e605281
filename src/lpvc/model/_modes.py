"""What a frozen model is like in physical terms: its modes, its steady gain and its continuous-time matrices."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import linalg

from lpvc.base._checks import Array
from lpvc.base._errors import DataError
from lpvc.model._delay import feeding_states

# A pole this near to 1, or an effect this small beside its terms, is so but for rounding.
ROUNDING = 1e-12
# Rounding moves a double pole by its square root.
_DOUBLE_POLE = ROUNDING**0.5


class Modes(NamedTuple):
    """What `Model.modes` gives: one entry for each real pole and each complex pair, the slowest first.

    Time is in the unit of dt, or in samples.

    Attributes
    ----------
    poles : ndarray of complex
        In continuous time.
    time_constants : ndarray
        Those of the decay. They are negative for a mode that grows.
    frequencies : ndarray
        The natural frequencies, in cycles per unit of time: hertz, if dt is in seconds.
    damping : ndarray
        The damping ratios, which are 1 for a real pole.

    Examples
    --------
    >>> modes = lpvc.Model([[0, 0.9], [-0.9, 0]], [[0], [1]], [[1, 0]], [[0]], dt=0.01).modes()
    >>> modes.frequencies.round(1).tolist(), modes.damping.round(3).tolist()
    ([25.1], [0.067])
    """

    poles: NDArray[np.complex128]
    time_constants: Array
    frequencies: Array
    damping: Array


def modes(A: Array, dt: float) -> Modes:
    """Without the states that only hold a dead time."""
    own = np.setdiff1d(np.arange(len(A)), feeding_states(A[None])[0])
    z = np.linalg.eigvals(A[np.ix_(own, own)]).astype(complex)
    z = z[(z.imag >= 0) & (z != 0)]
    poles = (np.log(np.abs(z)) + 1j * np.abs(np.angle(z))) / dt
    poles = poles[np.argsort(np.abs(poles))]
    with np.errstate(all="ignore"):
        time_constants = np.where(poles.real == 0, np.inf, -1 / poles.real)
        return Modes(
            poles, time_constants, np.abs(poles) / (2 * np.pi), np.where(poles == 0, 1, -poles.real / np.abs(poles))
        )


def split_modes(A: Array, is_chosen: Callable[[complex], bool]) -> tuple[Array, Array]:
    """V and W, with W V = I, such that V W projects onto the modes whose poles are chosen, along the others."""
    T, Z, count = linalg.schur(A, sort=lambda real, imag: is_chosen(complex(real, imag)))
    V, others = Z[:, :count], Z[:, count:]
    if not 0 < count < len(A):
        return V, V.T
    return V, V.T + linalg.solve_sylvester(T[:count, :count], -T[count:, count:], T[:count, count:]) @ others.T


def without_drift(A: Array, B: Array, C: Array) -> Array:
    """A with its poles at 1 moved to 0, if they lie on no path from an input to an output."""
    gaps = np.linalg.eigvals(A) - 1
    # Rounding splits a double pole at 1 evenly, while the poles of a very short step lie on one side.
    reach = _DOUBLE_POLE if abs(gaps[np.abs(gaps) < _DOUBLE_POLE].sum()) < ROUNDING else ROUNDING
    if not (np.abs(gaps) < reach).any():
        return A
    # States in very different units would otherwise look negligible beside each other.
    links = np.abs(np.block([[A, np.abs(B).sum(axis=1)[:, None]], [np.abs(C).sum(axis=0), 0]]))
    scale = linalg.lapack.dgebal(links - np.diag(links.diagonal()), scale=True)[3][:-1]
    balanced, B, C = A * scale / scale[:, None], B / scale[:, None], C * scale
    V, W = split_modes(balanced, lambda pole: abs(pole - 1) < reach)
    drift = W @ balanced @ V
    coupling = drift - np.eye(len(drift))
    coupling /= max(np.linalg.norm(coupling), _DOUBLE_POLE)
    terms = np.linalg.norm(W) * np.outer(np.linalg.norm(C, axis=1), np.linalg.norm(B, axis=0))
    effects = [C @ V @ np.linalg.matrix_power(coupling, k) @ W @ B for k in range(len(drift))]
    if (np.abs(effects) > ROUNDING * terms).any():
        return A
    return A - scale[:, None] * (V @ drift @ W) / scale


def dc_gain(frozen: Any) -> Array:
    gap = np.eye(len(frozen.A)) - without_drift(frozen.A, frozen.B, frozen.C)
    if np.abs(np.linalg.eigvals(gap)).min(initial=1) < ROUNDING:
        raise DataError("the model has a pole at 1 for this p, an integrator, so it has no steady gain")
    return np.asarray(frozen.C @ np.linalg.solve(gap, frozen.B) + frozen.D, float)


def step_response(frozen: Any, samples: int) -> Array:
    """(samples, ny, nu)"""
    state, response = np.zeros_like(frozen.B), np.empty((samples, *frozen.D.shape))
    with np.errstate(all="ignore"):
        for row in response:
            row[:], state = frozen.C @ state + frozen.D, frozen.A @ state + frozen.B
    return response


def _logarithm(A: Array) -> Array:
    """By square roots of the Schur form, and then a Pade approximant as a sum over Gauss's nodes.

    SciPy's logm draws from NumPy's global random state, and gives warnings that a library cannot hold back.
    """
    (T, Z), identity, roots = linalg.rsf2csf(*linalg.schur(A)), np.eye(len(A)), 0
    # Within 1/4 of the identity, 8 nodes are exact to rounding.
    while 0.25 < np.linalg.norm(T - identity, 1) < np.inf:
        root = np.diag(np.sqrt(T.diagonal()))
        for j in range(1, len(T)):
            root[:j, j] = linalg.lapack.ztrtrs(root[:j, :j] + root[j, j] * identity[:j, :j], T[:j, j])[0]
        T, roots = root, roots + 1
    step, rule = T - identity, zip(*np.polynomial.legendre.leggauss(8), strict=True)
    log = sum(weight * np.linalg.solve(2 * identity + (1 + node) * step, step) for node, weight in rule)
    return np.asarray(2.0**roots * (Z @ log @ Z.conj().T).real)


def flow(rates: Array, time: float) -> tuple[Array, Array]:
    """The exponential of the rates over this time, and its integral. They may be a stack."""
    nx = rates.shape[-1]
    joint = np.zeros((*rates.shape[:-2], 2 * nx, 2 * nx))
    joint[..., :nx, :nx], joint[..., :nx, nx:] = rates, np.eye(nx)
    if nx:
        joint = linalg.expm(time * joint)
    return joint[..., :nx, :nx], joint[..., :nx, nx:]


def continuous_matrices(A: Array, B: Array, dt: float) -> tuple[Array, Array]:
    """Those that give these under inputs that are held between samples."""
    if not len(A):
        return A, B
    # States in very different units would cost the logarithm its digits.
    balanced, _, _, scale, _ = linalg.lapack.dgebal(A, scale=True)
    poles = np.linalg.eigvals(A)
    if ((poles.imag != 0) | (poles.real > 0)).all():
        with np.errstate(all="ignore"):
            rates = _logarithm(balanced)
            back, over_a_sample = flow(rates, 1)
        # Rounding turns a repeated pole on the negative axis into a pair beside it, whose logarithm fails this.
        if np.abs(back - balanced).max() < _DOUBLE_POLE * np.abs(balanced).max():
            drive = np.linalg.solve(over_a_sample, B / scale[:, None])
            return rates * scale[:, None] / scale / dt, drive * scale[:, None] / dt
    nearest = poles[np.abs(poles - np.minimum(poles.real, 0)).argmin()]
    raise DataError(
        f"the model has a pole at {nearest.real:.3g}, which no continuous-time system gives. Such a pole mostly "
        "belongs to the noise or to a dead time: use fit.to_continuous(), or fit with a lower order or another delay"
    )
