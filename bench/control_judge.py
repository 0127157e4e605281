"""A controller on the true plant, by plain NumPy that shares nothing with the designs."""

import itertools

import numpy as np
from scipy import linalg, signal

ANGLES = np.geomspace(1e-5, np.pi, 2000)


def delays_of(plant):
    return np.broadcast_to(getattr(plant, "delay", 0), plant.matrices(plant.p_range[:, 0])[1].shape[1])


def grid_of(plant, counts=(23, 7)):
    return np.array(
        list(itertools.product(*(np.linspace(*ends, counts[len(plant.p_range) - 1]) for ends in plant.p_range)))
    )


def sampled(plant, p, dt):
    A, B, C, D = plant.matrices(p)
    step = linalg.expm(dt * np.pad(np.hstack([A, B]), ((0, B.shape[1]), (0, 0))))[: len(A)]
    return step[:, : len(A)], step[:, len(A) :], C, D


def _response(A, B, C, D):
    z = np.exp(1j * ANGLES)[:, None, None]
    return C @ np.linalg.solve(z * np.eye(len(A)) - A, np.broadcast_to(B, (len(z), *B.shape))) + D


def _as_read(A, B, C, D, delays):
    """With the past inputs as states: y is read before u is set, and each input acts after its dead time."""
    (nx, nu), depth = B.shape, max(delays.max(), 1)
    past = np.eye(nx + nu * (depth + 1))[nx:].reshape(depth + 1, nu, -1)  # u(t), u(t-1), ...
    x = np.eye(nx, past.shape[2])
    following = np.vstack([A @ x + B @ past[delays, range(nu)], *past[:-1]])
    reading = C @ x + D @ past[np.maximum(delays, 1), range(nu)]
    now = np.arange(nx, nx + nu)
    return np.delete(following, now, axis=1), following[:, now], np.delete(reading, now, axis=1)


def frozen_peaks(plant, feedback, y_scale, u_scale):
    """Over the range of p: the peak of the sensitivity at the inputs and at the outputs, and the noise gain.

    `feedback(p)` has A, B, C and D from y to u. All three are infinite if a frozen loop is unstable.
    """
    peaks, delays, dt, z = [], delays_of(plant), plant.dt, np.exp(1j * ANGLES)[:, None, None]
    for p in grid_of(plant):
        (A, B, C, D), K = sampled(plant, p, dt), feedback(p)
        G = (_response(A, B, C, 0) / z**delays + D / z ** np.maximum(delays, 1)) * u_scale / y_scale[:, None]
        A, B, C = _as_read(A, B, C, D, delays)
        if np.abs(np.linalg.eigvals(np.block([[A + B @ K.D @ C, B @ K.C], [K.B @ C, K.A]]))).max() >= 1:
            return np.full(3, np.inf)
        K = _response(K.A, K.B, K.C, K.D) * y_scale / u_scale[:, None]
        at_u, at_y = (np.linalg.inv(np.eye(loop.shape[1]) - loop) for loop in (K @ G, G @ K))
        peaks.append([np.linalg.norm(each, 2, axis=(1, 2)).max() for each in (at_u, at_y, at_u @ K)])
    return np.max(peaks, axis=0)


class Run:
    """The true plant along one path of p, from rest."""

    def __init__(self, plant, p):
        self.p, self.delays, dt = p, delays_of(plant), plant.dt
        levels, places = np.unique(p, axis=0, return_inverse=True)
        matrices = [sampled(plant, level, dt) for level in levels]
        self.matrices = [matrices[k] for k in places.ravel()]

    def outputs(self, step, r, load):
        """`step(r, y, p)` gives u. It stops, with infinities, where the loop has diverged."""
        x, y, channels = np.zeros(len(self.matrices[0][0])), np.full(r.shape, np.inf), range(len(self.delays))
        applied = np.zeros((len(r) + self.delays.max() + 1, len(channels)))  # rows before the start wrap to zeros
        for t, (A, B, C, D) in enumerate(self.matrices):
            y[t] = C @ x + D @ applied[t - np.maximum(self.delays, 1), channels]
            if np.abs(y[t]).max() > 1e30:
                break
            applied[t] = step(r[t], y[t], self.p[t]) + load[t]
            x = A @ x + B @ applied[t - self.delays, channels]
        return y


class PlainPID:
    """For a setpoint of zero. `gains(p)` gives Kp, Ti, Td and Tf."""

    def __init__(self, gains, dt):
        self.gains, self.dt, self.sum, self.slope, self.last = gains, dt, 0.0, 0.0, 0.0

    def step(self, r, y, p):
        (Kp, Ti, Td, Tf), change, self.last = self.gains(p), y - self.last, y
        self.sum -= Kp * (change + self.dt / Ti * y)
        self.slope = (Tf * self.slope - Kp * Td * change) / (Tf + self.dt)
        return self.sum + self.slope

    def frozen(self, p):
        (Kp, Ti, Td, Tf), dt = self.gains(p), self.dt
        pole, kick = Tf / (Tf + dt), Kp * Td / (Tf + dt)
        C, D = [[-Kp * dt / Ti, kick * (1 - pole)]], -Kp * (1 + dt / Ti) - kick
        return signal.StateSpace(np.diag([1, pole]), [[1], [1]], C, D, dt=dt)


def simc(plant, dt, derivative, p):
    """Skogestad's rules with the half rule (2003), from the true plant. None if it oscillates or has a lead."""
    A, B, C, D = plant.matrices(p)
    poles = np.linalg.eigvals(A)
    zeros = linalg.eigvals(np.block([[A, B], [C, D]]), np.diag([1] * len(A) + [0]))
    zeros = zeros[np.abs(zeros) < 1e3 * np.abs(poles).max()]
    if (np.abs(poles.imag) > 0.01 * np.abs(poles)).any() or (zeros.real < 0).any():
        return None
    # An integrator is a very long lag.
    leak = 1e-9 * np.abs(poles).max()
    lags = np.pad(np.sort(1 / (leak - poles.real))[::-1], (0, 2))
    gain, kept = (C @ np.linalg.solve(leak * np.eye(len(A)) - A, B) + D).item(), 1 + derivative
    late = (delays_of(plant)[0] + 0.5) * dt + np.sum(1 / zeros.real) + lags[kept] / 2 + lags[kept + 1 :].sum()
    lags[kept - 1] += lags[kept] / 2
    Kp, Ti, Td = lags[0] / (2 * late * gain), min(lags[0], 8 * late), lags[1] * derivative
    # From the series form to the standard one.
    return Kp * (1 + Td / Ti), Ti + Td, Td * Ti / (Ti + Td), Td * Ti / (Ti + Td) / 10
