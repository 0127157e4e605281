"""Random continuous-time plants, logged as real ones are: fast, with noise, and some late or under feedback."""

from typing import NamedTuple

import numpy as np
from scipy import linalg, signal

import lpvc

INPUTS = ("noise", "binary", "steps", "chirp")
# A polynomial of this degree in p follows the sampled matrices to about 1e-8.
_DEGREE = 5


class Plant(NamedTuple):
    exact: lpvc.Model  # its scheduling signals are the powers of p
    affine: lpvc.Model  # the nearest that lpvc can express, without the dead time
    delay: tuple
    period: float  # the slowest, in samples
    fastest: float


def _section(frequency, damping):
    """A, B and C of a lag or a mode, with a static gain of 1."""
    if damping is None:
        return frequency * np.array([[-1.0]]), frequency * np.ones((1, 1)), np.ones((1, 1))
    return frequency * np.array([[0, 1], [-1, -2 * damping]]), frequency * np.array([[0], [1.0]]), np.array([[1.0, 0]])


def sampled(A, B):
    """For an input that is held, and a unit of time of one sample."""
    both = linalg.expm(np.block([[A, B], [np.zeros((B.shape[1], sum(B.shape)))]]))
    return both[: len(A), : len(A)], both[: len(A), len(A) :]


def _log_uniform(rng, low, high, size=None):
    return np.exp(rng.uniform(np.log(low), np.log(high), size))


def random_plant(rng, scheduled, nu=1, ny=1, late=False):
    """One to three lags or modes within a factor of 12, side by side or in a row."""
    count, period = rng.integers(1, 4), _log_uniform(rng, 100, 1000)
    frequencies = 2 * np.pi / period * np.append(1, _log_uniform(rng, 1, 12, count - 1))
    dampings = [_log_uniform(rng, 0.015, 0.25) if rng.random() < 0.65 else None for _ in frequencies]
    shifts, in_a_row = rng.uniform(0.05, 0.15, count) * rng.choice([-1, 1], count), nu * ny == 1 and rng.random() < 0.3
    into, out_of = (rng.uniform(0.4, 1, shape) * rng.choice([-1, 1], shape) for shape in ((count, nu), (ny, count)))
    links = np.eye(count, k=-1) * in_a_row
    if in_a_row:
        into, out_of = np.eye(count, 1), np.eye(1, count, count - 1)

    def at(p):
        sections = map(_section, frequencies * (1 + shifts * p), dampings)
        A, B, C = (linalg.block_diag(*blocks) for blocks in zip(*sections, strict=True))
        return np.hstack(sampled(A + B @ links @ C, B @ into)), out_of @ C

    def fitted(degree):
        grid, C = np.cos(np.linspace(0, np.pi, 15)) * scheduled, at(0)[1]
        values = np.array([at(p)[0] for p in grid])
        stack = np.tensordot(np.linalg.pinv(np.vander(grid, degree + 1, increasing=True)), values, 1)
        return lpvc.Model(stack[..., :-nu], stack[..., -nu:], C, np.zeros((ny, nu)))

    delay = tuple(int(period * share) for share in rng.uniform(0.03, 0.3, nu) * late)
    return Plant(fitted(_DEGREE * scheduled), fitted(int(scheduled)), delay, period, 2 * np.pi / frequencies.max())


def excitation(kind, n, plant, rng):
    if kind == "noise":
        pole = rng.choice([0, np.exp(-4 * np.pi / plant.fastest)])
        return signal.lfilter([np.sqrt(1 - pole**2)], [1, -pole], rng.standard_normal(n))
    if kind == "chirp":
        sweep = signal.chirp(np.arange(n), 0.2 / plant.period, n, min(3 / plant.fastest, 0.4), "logarithmic")
        return sweep[:: rng.choice([-1, 1])]
    hold = max(int(plant.fastest / 4), 1) if kind == "binary" else int(plant.period * rng.uniform(0.3, 1))
    levels = rng.uniform(-1, 1, n // hold + 1)
    return np.repeat(np.sign(levels) if kind == "binary" else levels, hold)[:n]


def slow_scheduling(n, plant, rng):
    """It crosses its range (-1, 1) in a few of the slowest periods."""
    if len(plant.affine.A) == 1:
        return np.empty((n, 0))
    periods = plant.period * rng.uniform([4, 9], [7, 15])
    return np.sin(2 * np.pi * np.arange(n)[:, None] / periods + rng.uniform(0, 7, 2)) @ [[0.6], [0.4]]


def powers(p):
    return np.hstack([p**k for k in range(1, _DEGREE + 1)])


def late(u, delay):
    return np.column_stack([np.append(np.zeros(d), column)[: len(u)] for column, d in zip(u.T, delay, strict=True)])


def response(plant, u, p):
    return plant.exact.simulate(late(u, plant.delay), powers(p))


def _controller_gain(plant):
    """Half the gain of u = r - gain y(t-1) at which the loop would be unstable for some p, and at most 1 / |G(0)|."""
    model, delay = plant.affine, plant.delay[0] + 1
    z = np.exp(1j * np.append(0, np.geomspace(0.01 / plant.period, np.pi, 20_000)))
    curves = []
    for p in (-1, 0, 1) if len(model.A) > 1 else (None,):
        frozen = model.frozen(p)
        poles, modes = np.linalg.eig(frozen.A)
        residues = (frozen.C @ modes).ravel() * np.linalg.solve(modes, frozen.B).ravel()
        curves.append((residues / (z[:, None] - poles)).sum(axis=1) / z**delay)
    loop = np.concatenate(curves) * np.sign(curves[0][0].real)
    return np.sign(curves[0][0].real) / max(-2 * loop.real.min(), np.abs(loop[0]))


def _closed_loop(plant, reference, p, noise):
    gain, stepper, delay, scheduling = _controller_gain(plant), plant.exact.stepper(), plant.delay[0], powers(p)
    u, y = np.zeros_like(reference), np.zeros_like(noise)
    for t in range(len(u)):
        u[t] = reference[t] - gain * y[t - 1]
        y[t] = stepper.step(u[t - delay] * (t >= delay), scheduling[t]) + noise[t]
    return u, y


class Experiment(NamedTuple):
    plant: Plant
    data: lpvc.Data
    fresh: tuple  # u and p, of the same kind as the record's
    description: str

    def score(self, model, delay=None):
        """The BFR of a free run against the noise-free answer to fresh signals, once their starts have died."""
        u, p = self.fresh
        run = model.simulate(late(u, delay) if delay else u, p)
        return float(lpvc.bfr(response(self.plant, u, p)[len(u) // 2 :], run[len(u) // 2 :]).mean())

    def limit(self):
        """The better score of the two refinements that start at the true plant and know its dead time."""
        plant, data = self.plant, lpvc.Data(self.data.y, late(self.data.u, self.plant.delay), self.data.p)
        fits = (lpvc.refine(plant.affine, data, focus=focus, workers=1) for focus in ("prediction", "simulation"))
        return max(self.score(fit.model, plant.delay) for fit in fits)


def experiment(number, family=0):
    """Odd numbers are scheduled. Of every ten, two have several channels, two a dead time and two feedback."""
    rng, extra = np.random.default_rng([family, number]), number % 10 // 2
    nu, ny = ((2, 1), (1, 2), (2, 2))[rng.integers(3)] if extra == 2 else (1, 1)
    plant = random_plant(rng, number % 2 == 1, nu, ny, late=extra == 3 or (extra > 1 and rng.random() < 0.2))
    n, first = int(np.clip(25 * plant.period, 4000, 20_000)), rng.integers(4)

    def signals():
        u = np.column_stack([excitation(INPUTS[(first + k) % 4], n, plant, rng) for k in range(nu)])
        return u, slow_scheduling(n, plant, rng)

    (u, p), twice = signals(), np.vstack([signals()[0], signals()[0]])
    fresh = twice, slow_scheduling(2 * n, plant, rng)
    y, level, pole = response(plant, u, p), _log_uniform(rng, 0.01, 0.1), rng.choice([0, rng.uniform(0.5, 0.95)])
    noise = signal.lfilter([np.sqrt(1 - pole**2)], [1, -pole], rng.standard_normal(y.shape), axis=0) * y.std(axis=0)
    u, y = _closed_loop(plant, u, p, level * noise) if extra == 4 else (u, y + level * noise)
    description = (
        f"order {plant.affine.order}, {nu} in, {ny} out, {p.shape[1]} p, periods {plant.period:.0f} to "
        f"{plant.fastest:.0f}, {INPUTS[first]}, noise {level:.0%} with pole {pole:.2f}, delay {plant.delay}"
    )
    return Experiment(plant, lpvc.Data(y, u, p), fresh, description + ", feedback" * (extra == 4))


def oven(seed, controlled, samples=2000):
    """A wall and a thermocouple in a row, whose heat loss rises with a draught p. A PI controller may set the power.

    Only the controlled record has noise.
    """
    rng = np.random.default_rng(seed)
    draught, setpoint, u = (np.repeat(rng.uniform(-1, 1, samples), hold)[:samples] for hold in (110, 330, 50))
    u, y, noise = 0.5 + 0.25 * u, np.zeros(samples), controlled * 0.15 * rng.standard_normal(samples)
    wall, probe, integral = 150.0, 150.0, 0.5
    for t in range(samples):
        y[t] = probe + noise[t]
        error = 150 + 15 * setpoint[t] - y[t]
        integral = min(max(integral + 0.003 * error, 0), 1)
        u[t] = min(max(0.08 * error + integral, 0), 1) if controlled else u[t]
        wall, probe = wall + 2.6 * u[t] - (0.01 + 0.002 * draught[t]) * (wall - 20), probe + 0.15 * (wall - probe)
    return lpvc.Data(y, u, draught)
