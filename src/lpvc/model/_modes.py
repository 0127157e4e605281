"""What a frozen model is like in physical terms: its modes, its steady gain and its continuous-time matrices."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import linalg

from lpvc.base._checks import Array
from lpvc.base._errors import DataError
from lpvc.model._certificate import feeding_states

# A pole nearer to 1 than this is there but for rounding.
_INTEGRATOR = 1e-12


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


def dc_gain(frozen: Any) -> Array:
    gap = np.eye(len(frozen.A)) - frozen.A
    if np.abs(np.linalg.eigvals(gap)).min(initial=1) < _INTEGRATOR:
        raise DataError("the model has a pole at 1 for this p, an integrator, so it has no steady gain")
    return np.asarray(frozen.C @ np.linalg.solve(gap, frozen.B) + frozen.D, float)


def step_response(frozen: Any, samples: int) -> Array:
    """(samples, ny, nu)"""
    state, response = np.zeros_like(frozen.B), np.empty((samples, *frozen.D.shape))
    with np.errstate(all="ignore"):
        for row in response:
            row[:], state = frozen.C @ state + frozen.D, frozen.A @ state + frozen.B
    return response


def continuous_matrices(A: Array, B: Array, dt: float) -> tuple[Array, Array]:
    """Those that give these under inputs that are held between samples."""
    poles, nx = np.linalg.eigvals(A), len(A)
    if len(without := poles.real[(poles.imag == 0) & (poles.real <= 0)]):
        raise DataError(
            f"the model has a pole at {without[0]:.3g}, which no continuous-time system gives. Such a pole mostly "
            'belongs to the noise or to a short dead time: fit with a lower order, or with focus="simulation"'
        )
    if not nx:
        return A, B
    # States in very different units would cost the logarithm its digits.
    balanced, (scale, _) = linalg.matrix_balance(A, permute=False, separate=True)
    rates = np.real(linalg.logm(balanced))
    over_a_sample = linalg.expm(np.block([[rates, np.eye(nx)], [np.zeros((nx, 2 * nx))]]))[:nx, nx:]
    drive = np.linalg.solve(over_a_sample, B / scale[:, None])
    return rates * scale[:, None] / scale / dt, drive * scale[:, None] / dt
