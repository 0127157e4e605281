"""The exact J'J of a linear system with many states, for N x order^3 operations in place of N x order^4.

Let z = [x, u, 1, e]. An entry in row i and column j of the matrices moves the outputs as the signal z_j would, fed to
input i of one fixed system (F, G, C, H), with F = A - K C, G = [I, -K] and H = [0, I]. If those responses ring out
past a record's end, their products are a sum over lags of that system's autocorrelation times that of z:

    (H'H + G'W G)[i, k] Z(0)[j, l]  +  sum over lags of (F^(lag-1) G)' L [i, k] Z(lag)[j, l]  +  the same transposed,

with the observability Gramian W and L = C'H + F'W G. In the modes of F the sum over lags is one first-order filter
of z for each, whose products are needed only with w = [u, 1, e]. What rings out past the end is a free response,
and is taken off again.
"""

from __future__ import annotations

import functools
import operator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import solve_discrete_lyapunov

from lpvc.base._checks import Array
from lpvc.base._threads import Poll, map_in_order
from lpvc.estimation.passes._gradient import slopes
from lpvc.estimation.passes._normal_equations import NormalEquations
from lpvc.estimation.passes._source import Source
from lpvc.estimation.structures._entries import Entries
from lpvc.model._state_space import System

Complex = NDArray[Any]

# Rounding in J'J grows as the square of the modes' condition, and should stay below a millionth.
_WORST_CONDITION = 1e4
# A mode may grow or fade by a factor of e so many times in a record. Outside that, what is taken off again would
# drown the rest.
_LEAST_TIME_CONSTANTS, _MOST_GROWTH = 0.01, 2.0
# Lags within a block of samples are summed once for all modes. The filters then run at the rate of the blocks.
_BLOCK, _PIECE = 32, 1024
# In multiply-adds of the kernel, for each state and each signal in z: the filter, and what Python adds.
_FILTER_WORK = 8


class Modes(NamedTuple):
    """Of F, with one of each complex pair, whose vector counts twice: F^t = Re(right * poles^t @ left)."""

    poles: Complex
    right: Complex
    left: Complex


def work_per_sample(system: System) -> float:
    """In multiply-adds of the kernel."""
    width = system.nx + system.nu + 1 + system.ny
    return width**2 + _BLOCK / 2 * width * (width - system.nx) + _FILTER_WORK * system.nx * width


def modes_of(source: Source, system: System, predict: bool) -> Modes | None:
    """None if the method does not apply."""
    if system.nmu > 1 or source.has_gaps:
        return None
    poles, right = np.linalg.eig(system.A[0] - predict * system.K[0] @ system.C[0])
    growth = (np.abs(poles) - 1) * source.longest
    if np.abs(growth).min() < _LEAST_TIME_CONSTANTS or growth.max() > _MOST_GROWTH:
        return None
    # Where a pole of the plant mirrors one of its predictor, the products with the state do not follow from the others.
    mirrored = np.abs(1 - np.outer(poles, np.linalg.eigvals(system.A[0]))).min() * source.longest
    if mirrored < _LEAST_TIME_CONSTANTS or np.linalg.cond(right) > _WORST_CONDITION:
        return None
    kept = poles.imag >= 0
    return Modes(poles[kept] + 0j, (right * (1 + (poles.imag > 0)))[:, kept], np.linalg.inv(right)[kept])


class _Sums(NamedTuple):
    plain: Array  # Z(0)
    lagged: Complex  # for each mode: the sum over lags of pole^(lag-1) Z(lag), in the columns of w
    starts: Complex  # for each record and mode: the sum of pole^t z(t)
    ends: Complex  # for each record and mode: the filter's last state
    states: Array  # each record's last

    def __add__(self, other: Any) -> _Sums:
        joined = (np.concatenate(pair) for pair in zip(self[2:], other[2:], strict=True))
        return _Sums(self.plain + other.plain, self.lagged + other.lagged, *joined)


def _sums(source: Source, x0: Array, system: System, predict: bool, poles: Complex) -> _Sums:
    nx, width = system.nx, system.nx + system.nu + 1 + system.ny
    powers = poles[:, None] ** np.arange(_BLOCK + 1)
    fading = powers[:, -1] ** np.arange(_PIECE // _BLOCK)[:, None]
    # From a block's samples to what they leave in the filter, and to what they take from it, as pairs of real numbers.
    into, out_of = (np.ascontiguousarray(weights.T).view(float) for weights in (powers[:, -2::-1], powers[:, :-1]))

    def of_record(number: int, poll: Poll) -> _Sums:
        (start, stop), x, runner = source.records.bounds[number], x0[number].copy(), system.runner()
        plain, near = np.zeros((width, width)), np.zeros((_BLOCK - 1, width, width - nx))
        far, (starts, ends) = (
            np.zeros((len(poles), width, width - nx), complex),
            np.zeros((2, width, len(poles)), complex),
        )
        # The first block is the short one. Zeros before it leave the filter at rest.
        for edge in range(start - (start - stop) % _BLOCK, stop, _PIECE):
            poll()
            source.poll()
            first, last = max(edge, start), min(edge + _PIECE, stop)
            y, u, p = (signal[first:last] for signal in source.records[:3])
            outputs, states, z = np.empty_like(y), np.empty((len(y), nx)), np.zeros((last - edge, width))
            runner.run(predict, x, u, p, y if predict else None, outputs, states)
            np.concatenate([states, u, np.ones((len(y), 1)), y - outputs], axis=1, out=z[first - edge :])
            plain += z.T @ z
            blocks = z.reshape(-1, _BLOCK, width).swapaxes(0, 1).copy()
            later = blocks[..., nx:].copy()
            for lag, total in enumerate(near, 1):
                total += blocks[:-lag].reshape(-1, width).T @ later[lag:].reshape(-1, width - nx)
            left_in, taken = (
                (blocks.reshape(_BLOCK, -1).T @ weights).view(complex).reshape(-1, *ends.shape)
                for weights in (into, out_of)
            )
            skipped = -(-(first - edge) // _BLOCK)
            head, whole = z[first - edge : skipped * _BLOCK], taken[skipped:]
            starts += head.T @ powers[:, : len(head)].T
            starts += poles ** (first + len(head) - start) * np.einsum("bjm,bm->jm", whole, fading[: len(whole)])
            held = np.empty_like(left_in)
            for k, added in enumerate(left_in):
                held[k], ends = ends, powers[:, -1] * ends + added
            far += held.T.copy() @ taken[:, nx:].transpose(2, 0, 1).copy()
        return _Sums(plain, far + np.tensordot(powers[:, : _BLOCK - 1], near, 1), starts.T[None], ends.T[None], x[None])

    return functools.reduce(operator.add, map_in_order(of_record, range(len(x0)), source.threads))


def _lagged(sums: _Sums, system: System, predict: bool, poles: Complex) -> Complex:
    """In all columns. The filter's state f and x both follow from z, so the sum of f x' solves a linear equation."""
    nx, poles = system.nx, poles[:, None, None]
    dynamics = system._replace(K=predict * system.K).dynamics()[0]
    right = (
        poles * sums.lagged @ dynamics[:, nx:].T
        + sums.plain @ dynamics.T
        - np.tensordot(sums.ends, sums.states, (0, 0))
    )
    by_state = np.linalg.solve(np.eye(nx) - poles * system.A[0], right.swapaxes(1, 2)).swapaxes(1, 2)
    return np.concatenate([by_state, sums.lagged], axis=2)


def modal_equations(
    source: Source,
    x0: Array,
    modes: Modes,
    system: System,
    predict: bool,
    _: int,
    weight: Array,
    lead: int,
    chosen: NDArray[np.bool_] | None = None,
) -> NormalEquations:
    """Like `normal_equations`, but with no sum of the errors' products."""
    (poles, right, left), nx, ny = modes, system.nx, system.ny
    K, C, H = predict * system.K[0], weight @ system.C[0], weight @ np.eye(ny, nx + ny, nx)
    F, G = system.A[0] - K @ system.C[0], np.hstack([np.eye(nx), -K])
    W = solve_discrete_lyapunov(F.T, C.T @ C)
    driven, seen = left @ G, right.T @ (C.T @ H + F.T @ W @ G)
    sums = _sums(source, x0, system, predict, poles)
    # The places (i, j) that are parameters, in their order.
    is_free = np.ones((nx + ny, len(sums.plain)), bool)
    is_free[nx * predict :, -ny:] = False
    wanted = slice(None) if chosen is None else chosen
    i, j = (places[wanted] for places in np.nonzero(is_free))

    by_rows, by_signals = driven[:, :, None] * seen[:, None, :], _lagged(sums, system, predict, poles)
    by_rows = np.concatenate([by_rows.real, -by_rows.imag, [(H.T @ H + G.T @ W @ G) / 2]])
    by_signals = np.concatenate([by_signals.real, by_signals.imag, [sums.plain]])
    half = np.tensordot(by_rows, by_signals, (0, 0))[i[:, None], i, j[:, None], j]
    gram, initial = np.zeros((len(i) + 1,) * 2), np.zeros((len(x0), nx, nx + len(i) + 1))
    for rows, length, start, end in zip(initial, source.lengths.tolist(), sums.starts, sums.ends, strict=True):
        last, cross = (right @ (driven[:, i] * end[:, j])).real, (left.T @ (seen[:, i] * start[:, j])).real
        decay, tail = np.linalg.matrix_power(F, length), W @ last
        half -= last.T @ tail / 2
        rows[:, :nx], rows[:, nx:-1] = W - decay.T @ W @ decay, cross - decay.T @ tail
    gram[:-1, :-1] = half + half.T
    gradient = slopes(source, x0, system, predict, weight)
    gram[-1, :-1] = gram[:-1, -1] = gradient.numbers[Entries.of(system, predict, 1).places[wanted]]
    initial[..., -1] = gradient.initial
    return NormalEquations(np.zeros((ny, ny)), gram, initial, lead)
