"""Random scheduled plants whose gain and speed can be changed, in open and in closed loop."""

from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre
from plants import sampled
from scipy import signal

import lpvc

KINDS = ("lag", "two lags", "resonance", "light resonance", "two inputs")
# Polynomials of this degree follow the sampled matrices to about 1e-6.
_DEGREE = 5
WHOLE, QUARTER = (-1, 1), (0.5, 1)


class Plant(NamedTuple):
    kind: str
    rate: float  # of its slowest mode, in radians a sample
    ratio: float  # of its second rate to that, or its damping ratio
    slopes: np.ndarray  # of the logarithms of its rate and its gain, by p

    @property
    def nu(self):
        return 2 if self.kind == "two inputs" else 1

    @property
    def hold(self):
        return max(int(1.5 / self.rate), 2)

    def matrices(self, p, gain=1.0, speed=1.0, shape=1.0):
        """[A, B] at one p. `shape` scales the second rate alone, or the damping, which no gain or speed can mimic."""
        rate, size = np.exp(self.slopes * p) * (self.rate * speed, 1)
        second = self.ratio * shape
        if self.kind == "lag":
            # Its shape is the dependence on p.
            A, B = [[-1]], [[np.exp((shape - 1) * p / 2)]]
        elif self.kind == "two lags":
            A, B = [[-1, 1], [0, -second]], [[0], [second]]
        elif self.kind == "two inputs":
            A, B = [[-1, 1], [0, -second]], [[0, -0.7], [second, 0]]
        else:
            A, B = [[0, 1], [-1, -2 * second]], [[0], [1]]
        return np.hstack(sampled(rate * np.array(A), rate * size * np.array(B) * gain))

    def model(self, gain=1.0, speed=1.0, shape=1.0):
        nodes = np.cos(np.linspace(0, np.pi, 12))
        values = np.array([self.matrices(p, gain, speed, shape) for p in nodes])
        stack, nx = np.tensordot(np.linalg.pinv(legendre.legvander(nodes, _DEGREE)), values, 1), values.shape[1]
        polynomials = lpvc.Polynomials(np.arange(1, _DEGREE + 1), [WHOLE])
        return lpvc.Model(
            stack[..., :nx], stack[..., nx:], np.eye(1, nx), np.zeros((1, self.nu)), polynomials=polynomials
        )

    def signals(self, rng, samples, p_range=WHOLE):
        u = np.repeat(rng.uniform(-1, 1, (samples // self.hold + 1, self.nu)), self.hold, axis=0)[:samples]
        wave = np.sin(np.arange(samples) / rng.uniform(80, 160) + rng.uniform(0, 7))
        return u, np.mean(p_range) + np.ptp(p_range) / 2 * wave[:, None]

    def deviation(self):
        return self.model().simulate(*self.signals(np.random.default_rng(0), 3000)).std()

    def noise(self, rng, samples, share=0.03, pole=0.0):
        white = rng.standard_normal((samples, 1))
        return share * self.deviation() * signal.lfilter([np.sqrt(1 - pole**2)], [1, -pole], white, axis=0)

    def feedback(self):
        """The k of u = r - k y(t - 1) in the first input: a third of what the loop can take, and at most 1."""
        angles, model = np.geomspace(1e-3, np.pi, 2000), self.model(1.3, 1.3, 0.7)
        z, worst = np.exp(1j * angles)[:, None, None], 1 / 3
        for frozen in map(model.frozen, WHOLE):
            loop = (frozen.C @ np.linalg.solve(z * np.eye(len(frozen.A)) - frozen.A, frozen.B[None]) / z)[:, 0, 0]
            worst = max(worst, -loop.real.min())
        return 1 / (3 * worst)

    def record(self, rng, samples=2000, p_range=WHOLE, pole=0.0, loop=False, **changes):
        (u, p), noise = self.signals(rng, samples, p_range), self.noise(rng, samples, pole=pole)
        return run([self.model(**changes)], u, p, noise, self.feedback() if loop else 0)

    def score(self, model, **changes):
        return 100 - self.error(model, **changes)

    def error(self, model, **changes):
        """In per cent, on new signals over the whole range, against the noise-free plant."""
        u, p = self.signals(np.random.default_rng(1), 3000)
        p = 0.999 * p
        y, run = (each.simulate(u, p)[500:] for each in (self.model(**changes), model))
        return float(100 * np.sqrt(np.mean((y - run) ** 2)) / y.std())


def run(models, u, p, noise, feedback=0.0):
    """Each model has an equal part of the record, and hands its state to the next."""
    u, y, x = u.copy(), np.zeros_like(noise), None
    for model, times in zip(models, np.array_split(np.arange(len(u)), len(models)), strict=True):
        if not feedback:
            y[times], x = model.simulate(u[times], p[times], e=noise[times], x0=x, return_state=True)
            continue
        stepper = model.stepper(x)
        for t in times:
            u[t, 0] -= feedback * y[t - 1, 0]
            y[t] = stepper.step(u[t], p[t], noise[t])
        x = stepper.x
    return lpvc.Data(y, u, p)


def plant(number):
    """The kinds take turns."""
    rng, kind = np.random.default_rng([38, number]), KINDS[number % len(KINDS)]
    rate, ratio = {
        "resonance": (rng.uniform(0.1, 0.4), rng.uniform(0.1, 0.3)),
        "light resonance": (rng.uniform(0.15, 0.5), rng.uniform(0.02, 0.05)),
    }.get(kind, (rng.uniform(0.03, 0.12), rng.uniform(2.5, 5)))
    widest = 0.15 if "resonance" in kind else 0.5
    return Plant(kind, rate, ratio, rng.choice([-1, 1], 2) * rng.uniform(0.4, 1, 2) * (widest, 0.5))


@cache
def fitted(number, **conditions):
    return lpvc.identify(plant(number).record(np.random.default_rng([1, number]), **conditions), workers=1)


class Structure(NamedTuple):
    """Modes and perhaps a lag, in continuous time, whose frequencies move with p from 1,000 to 3,000."""

    hertz: np.ndarray
    damping: np.ndarray  # NaN for a lag
    gains: np.ndarray
    slopes: np.ndarray
    accelerates: bool  # whether the output is an acceleration, and so has a feedthrough

    @property
    def order(self):
        return int(np.sum(2 - np.isnan(self.damping)))

    def frequencies(self, p):
        return self.hertz * np.exp(self.slopes * (p - 2000) / 1000)

    def response(self, hertz, p):
        s = 1j * hertz[:, None] / self.frequencies(p)
        modes = s ** (2 * self.accelerates) / (s**2 + 2 * np.nan_to_num(self.damping) * s + 1)
        return np.where(np.isnan(self.damping), 1 / (s + 1), modes) @ self.gains

    def tables(self, rng, hertz, points=6, noise=0.01):
        def measured(p):
            return self.response(hertz, p) * (1 + noise * rng.normal(size=(len(hertz), 2)) @ [1, 1j] / np.sqrt(2))

        return [lpvc.FrequencyResponse(hertz, measured(p), p) for p in np.linspace(1000, 3000, points)]


def structure(number):
    """One to three modes between 10 and 80 Hz. Every fourth has a lag too, and every fifth measures acceleration."""
    rng, count = np.random.default_rng([39, number]), 1 + number % 3
    hertz, damping = (
        10 * 7 ** ((np.arange(count) + rng.uniform(0.2, 0.8, count)) / count),
        rng.uniform(0.02, 0.1, count),
    )
    if number % 4 == 3:
        hertz, damping = np.append(rng.uniform(4, 7), hertz), np.append(np.nan, damping)
    signs = rng.choice([-1, 1], (2, len(hertz)))
    gains, slopes = signs * rng.uniform([[0.4], [0.05]], [[1], [0.15]], signs.shape)
    return Structure(hertz, damping, gains, slopes, number % 5 == 4)
