"""The static gains and the modes of a linear model, their slopes, and their words."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from lpvc.base._checks import Array
from lpvc.model._delay import feeding_states
from lpvc.model._linearization import Linearization
from lpvc.model._modes import without_drift

# A mode with less than this share of the strongest one's response to u belongs to the noise, or to nothing.
_LEAST_RESPONSE = 0.02
# More do not make a summary.
_MOST_MODES, _MOST_GAINS, _MOST_DIGITS = 4, 6, 6
# Of the output's standard deviation for that of the input. A gain that is known to lie below this is known: it is none.
_SMALL_GAIN = 0.1


def with_error(value: float, error: float) -> str:
    """Rounded to the error's first digit, or to its second after a 1. An error of NaN is one that is not known."""
    if not (0 < error < math.inf and math.isfinite(value)):
        return f"{value:.3g}"
    if error < 10.0**-_MOST_DIGITS * abs(value):
        return f"{value:.{_MOST_DIGITS}g} +/- {error:.0e}"
    last, first = math.floor(math.log10(error / 2)), math.floor(math.log10(max(abs(value), error)))
    power = 0 if -4 <= first < _MOST_DIGITS else first
    text = " +/- ".join(f"{round(x, -last) / 10.0**power + 0.0:.{max(power - last, 0)}f}" for x in (value, error))
    return f"({text})e{power:+03d}" if power else text


def _gain(value: float, error: float, small: float) -> str:
    if 2 * error > max(abs(value), small):
        return f"not determined ({with_error(value, error)})" if math.isfinite(error) else "not determined"
    return with_error(value, error)


def _mode(rate: complex, of_size: float, of_angle: float, dt: float) -> str:
    """From the logarithm of its pole, with the relative error of that one's size and the error of its angle."""
    if abs(rate.imag) == np.pi:
        return f"a negative pole at {-np.exp(rate.real):.2g}"
    size, kind = abs(rate), "time constant" if rate.real < 0 else "unstable, with time constant"
    # The 95% interval then holds zero.
    if 2 * of_size > 1:
        return f"{'frequency and damping' if rate.imag else kind} not determined"
    if not rate.imag:
        return f"{kind} {with_error(dt / size, of_size * dt / size)}"
    frequency, damping = size / (2 * np.pi * dt), with_error(-rate.real / size, of_angle * abs(rate.imag) / size)
    return f"frequency {with_error(frequency, of_size * frequency)} with damping ratio {damping}"


class Figures:
    """Those of the modes that show in some output's response to some input. Without inputs, all do.

    A pole that so many `samples` cannot tell from 1 is an integrator, which leaves no gains.
    """

    def __init__(self, linear: Linearization, samples: int) -> None:
        A, B, C, D = linear[:4]
        late = np.array(feeding_states(A[None])[0], int)
        own = np.setdiff1d(np.arange(len(A)), late)
        self._own, self._slowest = np.ix_(own, own), 1 / samples
        poles, right = np.linalg.eig(A[self._own])
        left, shares = np.linalg.pinv(right), np.ones(len(poles))
        if B.size:
            drive = B[own] + A[np.ix_(own, late)] @ np.linalg.solve(np.eye(len(late)) - A[np.ix_(late, late)], B[late])
            # The peak of each mode's frequency response, for each pair of channels, and so in any units.
            residues = np.abs((C[:, own] @ right).T[:, :, None] * (left @ drive)[:, None, :])
            peaks = residues / np.maximum(np.abs(1 - np.abs(poles)), self._slowest)[:, None, None]
            shares = (peaks / (peaks.max(axis=0, initial=0) + 1e-300)).max(axis=(1, 2))
        kept = np.flatnonzero((shares > _LEAST_RESPONSE) & (poles.imag >= 0) & (poles != 0))
        kept = kept[np.abs(np.log(poles[kept].astype(complex))).argsort()]
        self._poles, self._left, self._right = poles[kept].astype(complex), left[kept], right[:, kept]
        self._rates = np.log(self._poles)

        settle = np.linalg.pinv(np.eye(len(A)) - without_drift(A, B, C), 1e-12)
        self._into, self._out_of = settle @ B, C @ settle
        self._gains = C @ self._into + D

    def change(self, A: Array, B: Array, C: Array, D: Array) -> Array:
        """To first order, for this change of the matrices: of each mode's log rate and angle, and then of the gains."""
        poles = np.sum(self._left @ A[self._own] * self._right.T, axis=1)
        logs = poles / (self._poles * self._rates)
        gains = self._out_of @ (A @ self._into + B) + C @ self._into + D
        return np.concatenate([logs.real, logs.imag, gains.ravel()])

    def __len__(self) -> int:
        return 2 * len(self._poles) + self._gains.size

    def modes(self, errors: Array, dt: float) -> list[str]:
        """`errors` has the standard errors of what `change` gives."""
        texts = [
            "an integrator" if abs(rate) < self._slowest else _mode(rate, of_size, of_angle, dt)
            for rate, of_size, of_angle in zip(self._rates.tolist(), errors, errors[len(self._rates) :], strict=False)
        ]
        return [*texts[:_MOST_MODES], f"and {len(texts) - _MOST_MODES} more"] if len(texts) > _MOST_MODES else texts

    def gains(self, errors: Array, y_names: Sequence[str], u_names: Sequence[str], scales: Array) -> str:
        """Nothing if there are too many. `scales` has each output's standard deviation over each input's."""
        gains = self._gains
        if not 0 < gains.size <= _MOST_GAINS or (np.abs(self._rates) < self._slowest).any():
            return ""
        texts = list(map(_gain, gains.flat, errors[-gains.size :], _SMALL_GAIN * scales.ravel()))
        if gains.size == 1:
            return f"static gain {texts[0]}"
        paths = (f"from {u_names[j]} to {y_names[i]}" for i, j in np.ndindex(gains.shape))
        return "static gains " + ", ".join(f"{text} {path}" for text, path in zip(texts, paths, strict=True))
