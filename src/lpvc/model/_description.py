"""A model in words: its form, and its gain and modes at an operating point."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from lpvc.base._checks import Array
from lpvc.model._delay import feeding_states
from lpvc.model._linearization import Linearization
from lpvc.model._state_space import System

# A mode with less than this share of the strongest one's response to u belongs to the noise, or to nothing.
_LEAST_RESPONSE = 0.02
# More do not make a summary.
_MOST_MODES, _MOST_GAINS = 4, 6


def scheduling(system: System, p_names: Sequence[str], y_names: Sequence[str]) -> str:
    """How the matrices vary."""
    moves = [a.any() or b.any() for a, b in zip(system.dynamics()[1:], system.readout()[1:], strict=True)]
    if not (parts := system.scheduling.describe(p_names, y_names, moves)):
        return "linear and time-invariant"
    return f"{' and '.join(parts)}; C and D {'vary too' if system.has_scheduled_output() else 'are constant'}"


def _without_delay(linear: Linearization) -> tuple[Array, Array, Array]:
    """A, B and C of the other states, with those of a dead time settled."""
    (A, B, C, *_), late = linear, np.array(feeding_states(linear.A[None])[0], int)
    own = np.setdiff1d(np.arange(len(A)), late)
    passed = np.linalg.solve(np.eye(len(late)) - A[np.ix_(late, late)], B[late])
    return A[np.ix_(own, own)], B[own] + A[np.ix_(own, late)] @ passed, C[:, own]


def _main_poles(linear: Linearization, samples: int) -> list[complex]:
    """Those that show in some output's response to some input, the slowest first. Without inputs, all."""
    A, B, C = _without_delay(linear)
    poles, vectors = np.linalg.eig(A)
    shares = np.ones(len(poles))
    if B.size:
        # The peak of each mode's frequency response, for each pair of channels, and so in any units.
        residues = np.abs((C @ vectors).T[:, :, None] * (np.linalg.pinv(vectors) @ B)[:, None, :])
        peaks = residues / np.maximum(np.abs(1 - np.abs(poles)), 1 / samples)[:, None, None]
        shares = (peaks / (peaks.max(axis=0) + 1e-300)).max(axis=(1, 2))
    kept = np.flatnonzero((shares > _LEAST_RESPONSE) & (poles.imag >= 0) & (poles != 0))
    return sorted(np.log(poles[kept].astype(complex)).tolist(), key=abs)


def modes(linear: Linearization, dt: float, samples: int) -> str:
    """A pole that so many samples cannot tell from 1 is an integrator."""

    def one(pole: complex) -> str:
        if abs(pole) < 1 / samples:
            return "an integrator"
        if abs(pole.imag) == np.pi:
            return f"a negative pole at {-np.exp(pole.real):.3g}"
        if pole.imag:
            return f"frequency {abs(pole) / (2 * np.pi * dt):.3g} with damping ratio {-pole.real / abs(pole):.2g}"
        return f"{'time constant' if pole.real < 0 else 'unstable, with time constant'} {dt / abs(pole):.3g}"

    poles = _main_poles(linear, samples)
    more = [f"and {len(poles) - _MOST_MODES} more"] if len(poles) > _MOST_MODES else []
    return "; ".join([*map(one, poles[:_MOST_MODES]), *more])


def gains(linear: Linearization, y_names: Sequence[str], u_names: Sequence[str], samples: int) -> str:
    """Nothing if there are too many, or if the plant integrates."""
    if not 0 < linear.D.size <= _MOST_GAINS or any(abs(pole) < 1 / samples for pole in _main_poles(linear, samples)):
        return ""
    gain = linear.C @ np.linalg.lstsq(np.eye(len(linear.A)) - linear.A, linear.B, rcond=1e-12)[0] + linear.D
    if gain.size == 1:
        return f"static gain {gain.item():.4g}"
    return "static gains " + ", ".join(
        f"{gain[i, j]:.4g} from {u_names[j]} to {y_names[i]}" for i, j in np.ndindex(gain.shape)
    )
