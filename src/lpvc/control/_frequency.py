"""Many frozen linear systems at once: their frequency responses, and the margins of the loops that they form.

Frequencies are angles, in radians a sample. A response has the axes (output, input, p, angle).
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from lpvc.base._checks import Array
from lpvc.model._state_space import System

Complex = NDArray[np.complex128]

# A random change of this size parts repeated poles, and costs about as many digits as their eigenvectors then do
# (Davies, "Approximate diagonalization", 2007). It also takes an integrator off the point z = 1.
_NUDGE = 1e-9
# The first angle stands for a steady state. The second is below the bandwidth of any loop that a record can support.
_AT_REST, _LOWEST = 1e-12, 1e-6
# From one angle to the next, a pole's phase and a dead time's turn by no more than so many radians, and the angle grows
# by no more than this share. Peaks and margins are then found to a few tenths of a percent.
_POLE_TURN, _DELAY_TURN, _GROWTH = 0.08, 0.25, 0.05
# A mode with less damping than this is resolved as if it had so much.
_LEAST_DAMPING = 2e-3


class Frozen(NamedTuple):
    """Matrices with a first axis that runs over rows of p."""

    A: Array
    B: Array
    C: Array
    D: Array

    @classmethod
    def of(cls, system: System, p: Array) -> Frozen:
        mu = system.mu(p)
        return cls(*(np.tensordot(mu, stack, 1) for stack in system[:4]))


class Response(NamedTuple):
    values: Complex
    denominator: Complex  # the product of 1 - pole / z over the poles


class PartialFractions:
    """Frozen systems as sums over their poles, behind a dead time in samples on each input."""

    def __init__(self, frozen: Frozen, delays: Sequence[int] = (0,)) -> None:
        A, B, C, D = frozen
        self.poles, modes = np.linalg.eig(A + _NUDGE * np.random.default_rng(0).uniform(-1, 1, A.shape[1:]))
        self._residues = np.einsum("pik,pkj->ijpk", C @ modes, np.linalg.solve(modes, B))[..., None, :]
        self._direct, self.delays = D.transpose(1, 2, 0)[..., None], np.array(delays)

    def at(self, angles: Array) -> Response:
        back = np.exp(-1j * angles)
        factors = 1 - self.poles[..., None] * back
        values = (self._residues @ (back / factors))[..., 0, :] + self._direct
        return Response(values * back ** self.delays[:, None, None], factors.prod(axis=1))


def angles_for(*systems: PartialFractions) -> Array:
    """Up to the Nyquist frequency, and closer together where the systems resonate."""
    poles = np.concatenate([system.poles.ravel() for system in systems])
    poles = np.log(poles[(poles.imag > _LOWEST) & (np.abs(poles) > 0.5)].astype(complex))
    damping = np.maximum(np.abs(poles.real) / poles.imag, _LEAST_DAMPING)
    places = np.arange(np.log(_LOWEST), np.log(np.pi), _LEAST_DAMPING)
    least = np.full(len(places), np.inf)
    np.minimum.at(least, np.searchsorted(places, np.log(poles.imag)).clip(0, len(places) - 1), damping)
    # Each place's distance from the nearest pole, as a share of its angle.
    below, above = np.minimum.accumulate(least - places), np.minimum.accumulate((least + places)[::-1])[::-1]
    distance = np.minimum(below + places, above - places)
    delay = sum(int(system.delays.max()) for system in systems)
    density = np.maximum(1 / distance / _POLE_TURN, delay * np.exp(places) / _DELAY_TURN).clip(1 / _GROWTH)
    counts = np.cumsum(density) * _LEAST_DAMPING
    inner = np.exp(np.interp(np.linspace(counts[0], counts[-1], int(counts[-1]) + 2), counts, places))
    return np.concatenate([[_AT_REST], inner[:-1], [np.pi]])


def is_stable(characteristic: Complex) -> Any:
    """Nyquist's criterion, for a closed loop's characteristic polynomial in 1 / z: its phase ends where it began."""
    turns = np.angle(characteristic[..., 1:] * characteristic[..., :-1].conj()).sum(axis=-1)
    return (np.abs(turns) < np.pi / 2) & (characteristic[..., 0].real > 0)


def product(left: Complex, right: Complex) -> Complex:
    return sum(left[:, k, None] * right[k] for k in range(len(right)))  # type: ignore[return-value]


def _inverse(matrices: Complex) -> tuple[Complex, Any]:
    """With the determinants, by Gauss-Jordan in place. A LAPACK call for each small matrix takes 20 times as long."""
    determinant = 1
    for k, row in enumerate(matrices):
        determinant, pivot = determinant * row[k], 1 / row[k]
        row[k] = 1
        row *= pivot
        for other in (*matrices[:k], *matrices[k + 1 :]):
            factor, other[k] = other[k].copy(), 0
            other -= factor * row
    return matrices, determinant


def peak(values: Complex) -> Array:
    """For each p, the largest singular value at any angle."""
    if 1 in values.shape[:2]:
        return np.sqrt((values.real**2 + values.imag**2).sum(axis=(0, 1)).max(axis=-1))
    # The mean and the spread of the eigenvalues bound the largest (Wolkowicz and Styan, 1980), exactly so for two.
    gram, size = product(values.conj().swapaxes(0, 1), values), values.shape[1]
    mean = np.trace(gram).real / size
    variance = np.maximum((gram.real**2 + gram.imag**2).sum(axis=(0, 1)) / size - mean**2, 0)
    bound, gram = mean + np.sqrt((size - 1) * variance), gram.transpose(2, 3, 0, 1)
    largest = np.linalg.eigvalsh(gram[np.arange(len(gram)), bound.argmax(axis=1)])[:, -1]
    rows, angles = np.nonzero(bound > 1.001 * largest[:, None])
    np.maximum.at(largest, rows, np.linalg.eigvalsh(gram[rows, angles])[:, -1])
    return np.sqrt(largest)


def sensitivity(plant: Response, feedback: Response) -> tuple[Complex, Any]:
    """At the plant's inputs, and whether each loop is stable. The feedback has its sign in it."""
    identity = np.eye(len(feedback.values))[..., None, None]
    inverse, determinant = _inverse(identity - product(feedback.values, plant.values))
    return inverse, is_stable(determinant * plant.denominator * feedback.denominator)


def _crossings(measure: Array, loop: Complex, angles: Array) -> tuple[Any, Complex, Array]:
    """Where the measure passes zero: the row, the loop's value and the angle, interpolated as on a Bode plot."""
    rows, k = np.nonzero((measure[:, 1:-1] > 0) != (measure[:, 2:] > 0))
    k += 1
    share = measure[rows, k] / (measure[rows, k] - measure[rows, k + 1])
    value, angle = loop[rows, k] * (loop[rows, k + 1] / loop[rows, k]) ** share, angles[k + 1] / angles[k]
    return rows, value, angles[k] * angle**share


def classical_margins(loop: Complex, angles: Array) -> Array:
    """For each row of loop gains: the gain margin up or down, the phase margin in degrees and the delay margin."""
    gain, phase, delay = margins = np.full((3, len(loop)), np.inf)
    rows, value, _ = _crossings(loop.imag / np.abs(loop), loop, angles)
    # A loop gain is real at the Nyquist frequency.
    rows, value = np.append(rows, np.arange(len(loop))), np.append(value, loop[:, -1])
    size = np.abs(value[value.real < 0])
    np.minimum.at(gain, rows[value.real < 0], np.maximum(size, 1 / size))
    rows, value, angle = _crossings(np.log(np.abs(loop)), loop, angles)
    np.minimum.at(phase, rows, np.abs(np.angle(-value, deg=True)))
    np.minimum.at(delay, rows, np.angle(-value) % (2 * np.pi) / angle)
    return margins
