"""What lpvc is timed against, each as fast as NumPy or Numba allow."""

import numba
import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]


def blocked_moments(y: Array, r: Array, p: Array, length: int, block: int) -> Array:
    """All words, for one input and output: the features of past and future half-words, and one product a block."""
    n, letters, futures = len(y), p.shape[1] + 1, length // 2
    pasts, span = length - futures, block + length
    starts = np.cumsum([0] + [letters**k for k in range(futures + 1)])
    signals = np.zeros((letters + 1, span))
    future, past = np.zeros((starts[-1], block + futures)), np.zeros((letters**pasts + 1, block))
    total, mu = np.zeros((len(past), len(future))), signals[2:, None]
    for first in range(0, n, block):
        low, high = max(first - pasts, 0), min(first - pasts + span, n)
        if high - low < span:
            signals[:] = 0
        window = signals[:, low - first + pasts : high - first + pasts]
        window[0], window[1], window[2:] = y[low:high, 0], r[low:high, 0], p[low:high].T
        # The constant letter copies a shorter feature. Pasts have their newest letter first, so it needs no copy.
        future[0] = signals[0, pasts:]
        for k in range(futures):
            shorter = future[starts[k] : starts[k + 1], 1:]
            longer = future[starts[k + 1] : starts[k + 2], :-1].reshape(letters, letters**k, -1)
            longer[0] = shorter
            np.multiply(shorter, mu[..., pasts:-1], out=longer[1:])
        past[0], past[-1] = signals[1, :block], signals[1, pasts : pasts + block]
        for k in range(pasts):
            longer = past[letters**k : letters ** (k + 1)].reshape(letters - 1, letters**k, block)
            np.multiply(past[: letters**k], mu[..., k : k + block], out=longer)
        total += past @ future[:, :block].T
    by_word = total[:-1].reshape((letters,) * pasts + (-1,)).transpose(*range(pasts)[::-1], pasts)
    long = [by_word[..., starts[k] : starts[k + 1]].ravel() for k in range(futures + 1)]
    return np.concatenate([total[-1, : starts[pasts]], *long])[:, None, None] / n


def moments_word_by_word(y: Array, r: Array, p: Array, words: list[tuple[int, ...]]) -> Array:
    """For one input and output, with no temporary arrays."""
    n, scratch, sums = len(y), np.empty(len(y)), []
    for word in words:
        count = n - len(word)
        past = r[:count, 0]
        for lag, letter in enumerate(word):
            if letter:
                past = np.multiply(past, p[lag : lag + count, letter - 1], out=scratch[:count])
        sums.append(y[len(word) :, 0] @ past)
    return np.array(sums)[:, None, None] / n


@numba.njit(fastmath=True)
def recursion(A: Array, B: Array, C: Array, D: Array, K: Array, u: Array, p: Array, measured: Array) -> Array:
    """Simulate, or predict if `measured` has samples."""
    letters, nx, nu = B.shape
    ny, predict = len(C), len(measured) > 0
    x, following, e, y = np.zeros(nx), np.zeros(nx), np.zeros(ny), np.empty((len(u), ny))
    for t in range(len(u)):
        for i in range(ny):
            total = 0.0
            for j in range(nx):
                total += C[i, j] * x[j]
            for j in range(nu):
                total += D[i, j] * u[t, j]
            y[t, i] = total
            if predict:
                e[i] = measured[t, i] - total
        for i in range(nx):
            state = 0.0
            for s in range(letters):
                total = 0.0
                for j in range(nx):
                    total += A[s, i, j] * x[j]
                for j in range(nu):
                    total += B[s, i, j] * u[t, j]
                if predict:
                    for j in range(ny):
                        total += K[s, i, j] * e[j]
                state += total * p[t, s - 1] if s else total
            following[i] = state
        for i in range(nx):
            x[i] = following[i]
    return y


def simulate(A: Array, B: Array, C: Array, D: Array, u: Array, p: Array) -> Array:
    return recursion(A, B, np.ascontiguousarray(C), D, B[..., :0].copy(), u, p, np.empty((0, len(C))))
