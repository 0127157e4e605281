"""The gains of a scheduled PID, by constrained optimisation of its loop's frequency response.

It minimises the integrated absolute error after a load step, under limits on the peaks of S and T and on the noise
gain (Garpinger and Hägglund, "A software tool for robust PID design", 2008). The logarithms of the gains are
polynomials in p, and SLSQP moves all their coefficients together. Times are in samples, and signals in standard units.
"""

from __future__ import annotations

import itertools
from typing import Any

import numpy as np
from numpy.typing import NDArray

from lpvc.base._checks import Array
from lpvc.control._frequency import Complex, PartialFractions, angles_for, is_stable

# At rest |CS| is 1 / |G|, so a limit that is not this far above that would take the integral action away.
_ABOVE_REST = 1.2
# Each limit is imposed on its own in bands of frequency of this ratio, as an optimum has several peaks at the limit.
_BAND = 2.0
# A band this far below its limit, as a logarithm, is left out of a round. A round moves each coefficient so far.
_IDLE, _REACH = 0.5, 1.0
_ROUNDS, _STEPS, _TOLERANCE = 30, 40, 3e-4
# A pull toward the start, which settles a gain that has no effect and costs under 1% of the error.
_PULL = 5e-4
# That on the variation of Td and Tf with p is stronger. They matter least, and would wander from node to node.
_SMOOTHING = 1e-2
# In choosing between points, 1% over a limit counts as 20% more error.
_PENALTY = 20.0
# The cost of an unstable loop, from which a line search turns back.
_UNSTABLE = 1e3
# Ti and Td of the starts, times the crossover frequency: from pure integral action, which a resonance
# needs, to a strong lead.
_SHAPES = ((0.001, 0.05), (0.1, 0.05), (1.0, 0.1), (4.0, 0.2), (4.0, 1.0), (12.0, 2.5))


def _cosine_transform(angles: Array) -> Array:
    """From the real part of a transform, taken as linear between the angles, to its signal times the time step."""
    times = np.unique(np.round(np.geomspace(1, 1 / angles[1], 200)))
    slopes = np.diff(np.cos(np.outer(angles, times)), axis=0) / np.diff(angles)[:, None] / times**2
    return -2 / np.pi * np.diff(slopes, axis=0, prepend=0, append=0) * np.gradient(times)


class Tuning:
    """A point is an array of coefficients, with a row for each of log Kp, Ti, Td and Tf, or for the first two."""

    def __init__(
        self, plants: list[PartialFractions], basis: Array, sign: float, peak: float, noise_gain: float
    ) -> None:
        self._angles = angles = angles_for(plants[0])
        responses = [each.at(angles) for each in plants]
        self._plants = sign * np.array([response.values[0, 0] for response in responses])
        self._basis, self._peak, self._difference = basis, peak, -np.expm1(-1j * angles)
        self._denominator, self._transform = responses[0].denominator * self._difference, _cosine_transform(angles)
        self._noise = np.maximum(noise_gain, _ABOVE_REST / np.abs(self._plants[..., :1]).min(axis=0))
        bands = np.floor(np.log(angles) / np.log(_BAND))
        self._bands = list(itertools.pairwise([0, *np.flatnonzero(np.diff(bands))[1:] + 1, len(angles)]))
        # The draws are only searched for the worst, for which single precision is enough and twice as quick.
        self._parts = [np.ascontiguousarray(part, np.float32) for part in (self._plants.real, self._plants.imag)]
        self._parts.append(self._parts[0] ** 2 + self._parts[1] ** 2)

    def _controller(self, point: Array) -> tuple[Complex, list[Complex]]:
        """Its response, and the derivatives of that by the logarithms."""
        Kp, Ti, *others = np.exp(point @ self._basis.T)[..., None]
        integral = Kp / Ti / self._difference
        if not others:
            return Kp + integral, [Kp + integral, -integral]
        lag = 1 / (1 + others[1] * self._difference)
        derivative = Kp * others[0] * self._difference * lag
        return (whole := Kp + integral + derivative), [whole, -integral, derivative, derivative * (lag - 1)]

    def _error(self, C: Complex) -> tuple[float, Complex]:
        """The mean logarithm of the integrated absolute error, and its derivative by the controller's response."""
        difference = 1 + self._plants[0] * C
        if not is_stable(difference * self._denominator).all():
            return _UNSTABLE, 0 * C
        of_load = self._plants[0] / difference
        transform = of_load / self._difference
        errors = transform.real @ self._transform
        sums = np.abs(errors).sum(axis=1, keepdims=True)
        return float(np.log(sums).mean()), -(np.sign(errors) / sums @ self._transform.T) * transform * of_load / len(C)

    def _excess(self, C: Complex, plants: int | None = None) -> tuple[Array, Array]:
        """The squares of |S|, |T| and |CS| over their limits for the worst plant; and |1 + GC| squared for each."""
        real, imaginary, square = (part[:plants] for part in self._parts)
        x, y = C.real.astype(np.float32), C.imag.astype(np.float32)
        size = x**2 + y**2
        loop = square * size
        distance = np.maximum(real * (2 * x) - imaginary * (2 * y) + loop + 1, 1e-6)
        S = 1 / distance.min(axis=0)
        return np.array(
            [S / self._peak**2, (loop / distance).max(axis=0) / self._peak**2, S * size / self._noise**2]
        ), distance

    def excess(self, point: Array) -> Array:
        """The factor by which each limit is passed at each node."""
        return np.sqrt(self._excess(self._controller(point)[0])[0].max(axis=-1), dtype=float)

    def _limits(self, C: Complex) -> tuple[Array, Complex, tuple[Any, Any]]:
        """For each limit, node and band: the logarithm of the excess, its derivative by C, and where that C is."""
        squares, distance = self._excess(C)
        angles = np.stack([first + squares[..., first:stop].argmax(axis=-1) for first, stop in self._bands], axis=-1)
        nodes = np.broadcast_to(np.arange(len(C))[:, None], angles.shape)
        distance, C = distance[:, nodes, angles], C[nodes, angles]
        distance[:, 1] /= self._parts[2][:, nodes[1], angles[1]]
        G = self._plants[distance.argmin(axis=0), nodes, angles]
        S = 1 / (1 + G * C)
        ratios = S[0] / self._peak, (G * C * S)[1] / self._peak, (C * S)[2] / self._noise
        return np.log(np.abs(ratios)), np.array([-G[0] * S[0], *(S / C)[1:]]), (nodes, angles)

    def _merit(self, point: Array, plants: int | None = None) -> float:
        C = self._controller(point)[0]
        error = self._error(C)[0]
        excess = np.log(self._excess(C, plants)[0].max()) / 2 if error < _UNSTABLE else 0
        return float(np.nan_to_num(error + _PENALTY * max(excess, 0), nan=_UNSTABLE))

    def start(self, rows: int) -> Array | None:
        """The best of some PIDs that have one crossover frequency at every p. None if none of them is stable."""
        fit, points = np.linalg.pinv(self._basis), []
        for crossover in np.geomspace(1e-4, 1, 17):
            gain = np.abs(self._plants[0, :, np.searchsorted(self._angles, crossover)])
            for Ti, Td in _SHAPES:
                point = np.zeros((4, len(fit)))
                point[:, 0] = np.log([1, Ti / crossover, Td / crossover, Td / crossover / 4])
                point[0] = -fit @ np.log(gain * abs(1 - 1j / Ti + (1j * Td / (1 + 0.25j * Td) if rows > 2 else 0)))
                points.append(point[:rows])
        merits = [self._merit(point, 1) for point in points]
        return points[np.argmin(merits)] if min(merits) < _UNSTABLE else None

    def _near_limit(self, point: Array) -> NDArray[np.bool_]:
        return self._limits(self._controller(point)[0])[0] > -_IDLE

    def _round(self, origin: Array, start: Array, reach: float, active: NDArray[np.bool_]) -> Array:
        from scipy.optimize import minimize

        pull, known = np.full(origin.shape, _PULL), dict[bytes, Any]()
        pull[2:, 1:] = _SMOOTHING

        def evaluated(vector: Array) -> Any:
            if (key := vector.tobytes()) not in known:
                C, slopes = self._controller(point := vector.reshape(origin.shape))
                (error, by_C), (excess, excess_by_C, (nodes, angles)) = self._error(C), self._limits(C)
                gradient = np.sum(by_C * slopes, axis=-1).real @ self._basis + 2 * pull * (point - start)
                by_logs = np.array([(excess_by_C * slope[nodes, angles])[active].real for slope in slopes])
                jacobian = (by_logs.T[..., None] * self._basis[nodes[active], None]).reshape(-1, point.size)
                known[key] = error + np.sum(pull * (point - start) ** 2), gradient.ravel(), -excess[active], -jacobian
            return known[key]

        limits = {"type": "ineq", "fun": lambda v: evaluated(v)[2], "jac": lambda v: evaluated(v)[3]}
        return minimize(
            lambda v: evaluated(v)[:2], origin.ravel(), jac=True, method="SLSQP", constraints=limits,
            bounds=origin.reshape(-1, 1) + [-reach, reach], options={"maxiter": _STEPS, "ftol": _TOLERANCE},
        ).x.reshape(origin.shape)  # fmt: skip

    def optimum(self, start: Array) -> Array:
        point, merit, reach, active = start, self._merit(start), _REACH, self._near_limit(start)
        for _ in range(_ROUNDS):
            trial = self._round(point, start, reach, active)
            is_new = (near := self._near_limit(trial)) & ~active
            if (gained := merit - (new := self._merit(trial))) < -10 * _TOLERANCE:
                # It may only have passed a limit that was left out.
                reach, active = reach if is_new.any() and new < _UNSTABLE else reach / 3, active | near
                continue
            is_inside, point, merit = np.abs(trial - point).max() < 0.99 * reach, trial, new
            if gained < 10 * _TOLERANCE or (is_inside and self.excess(point).max() < 1 + 10 * _TOLERANCE):
                break
            reach, active = min(2 * reach, _REACH), near
        return point
