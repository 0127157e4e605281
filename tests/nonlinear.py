"""Simulated nonlinear plants, in plain Python. Each kind comes in three variants, with other constants and noise."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import signal

import lpvc
from lpvc.search._tuning import TUNING

_SETTLING = 200


class Plant(NamedTuple):
    """step(x, u, p) gives the next state and the present output. u and p stay within 1 in a training record."""

    step: Callable
    order: int
    hold: int  # the samples over which the input changes
    noise: float  # over the output's deviation
    scheduled: bool = False
    controller: Callable = lambda x, demand: demand  # gives u; the plant is then logged in closed loop

    def response(self, demands, p):
        """y and u."""
        x, (y, u) = (0.0,) * self.order, np.empty((2, len(p)))
        for t, (demand, load) in enumerate(zip(demands.tolist(), p.tolist(), strict=True)):
            u[t] = now = self.controller(x, demand)
            x, y[t] = self.step(x, now, load)
        return y, u

    def record(self, samples, seed, size=1.0, noisy=True):
        """It starts in motion. `size` scales the input."""
        rng, n = np.random.default_rng(seed), samples + _SETTLING
        levels = np.repeat(rng.uniform(-1, 1, n), rng.integers(1, 2 * self.hold, n))[:n]
        u = size * signal.lfilter([0.6], [1, -0.4], levels)
        p = np.sin(np.cumsum(np.repeat(rng.uniform(0.005, 0.05, n), 50)[:n]))
        y, u, p = (values[_SETTLING:] for values in (*self.response(u, p), p))
        y = y + noisy * self.noise * y.std() * rng.standard_normal(samples)
        return lpvc.Data(y, u, p if self.scheduled else None)


def _clipped(value, limit):
    return max(-limit, min(limit, value))


def _resonance(x, drive, radius, angle):
    """Two states, with a static gain of 1 to the first."""
    a, b = 2 * radius * math.cos(angle), radius**2
    return a * x[0] - b * x[1] + (1 - a + b) * drive, x[0]


def saturated_actuator(limit, angle, noise):
    return Plant(lambda x, u, p: (_resonance(x, _clipped(u, limit), 0.85, angle), x[0]), 2, 6, noise)


def saturated_sensor(limit, angle, noise):
    return Plant(lambda x, u, p: (_resonance(x, u, 0.8, angle), math.tanh(x[0] / limit)), 2, 6, noise)


def friction(dry, spring, noise):
    def step(x, u, p):
        position, speed = x
        for _ in range(8):
            speed += 0.04 * (u - spring * position - 0.4 * speed - dry * math.tanh(speed / 0.05))
            position += 0.04 * speed
        return (position, speed), x[0]

    return Plant(step, 2, 10, noise)


def hysteresis(strength, yielding, noise):
    """A mass on a spring of Bouc and Wen's kind."""

    def step(x, u, p):
        position, speed, force = x
        for _ in range(8):
            speed += 0.05 * (u - 0.5 * position - 0.4 * speed - force)
            force += 0.05 * (strength * speed - yielding * (abs(speed) * force + 0.5 * speed * abs(force)))
            position += 0.05 * speed
        return (position, speed, force), x[0]

    return Plant(step, 3, 8, noise)


def pendulum(torque, damping, noise):
    def step(x, u, p):
        angle, speed = x
        for _ in range(8):
            speed += 0.04 * (torque * u - math.sin(angle) - damping * speed)
            angle += 0.04 * speed
        return (angle, speed), x[0]

    return Plant(step, 2, 8, noise)


def reactor(heat, cooling, noise):
    """A stirred tank with an exothermic reaction: u is the coolant's temperature, and y the conversion."""

    def step(x, u, p):
        conversion, temperature = x
        for _ in range(8):
            rate = 0.1 * (1 - conversion) * math.exp(temperature / (1 + temperature / 20))
            conversion += 0.025 * (rate - conversion)
            temperature += 0.025 * (heat * rate - temperature + cooling * (1.5 * u - temperature))
        return (conversion, temperature), x[0]

    return Plant(step, 2, 12, noise)


def arrhenius(activation, lag, noise):
    """Two lags in a row, of which the first has a rate that rises steeply with the temperature p."""

    def step(x, u, p):
        rate = 0.2 * math.exp(activation * (1 - 1 / (1 + 0.15 * p)))
        return (math.exp(-rate) * x[0] + 0.2 * u, lag * x[1] + (1 - lag) * x[0]), x[1]

    return Plant(step, 2, 5, noise, scheduled=True)


def tanks(outflow, rim, noise):
    """Two tanks in a row. The lower one overflows."""

    def step(x, u, p):
        between, out = (outflow * math.sqrt(level) for level in x)
        upper = max(x[0] + outflow * (0.8 + 0.6 * u) - between, 0)
        return (upper, min(max(x[1] + between - out, 0), rim)), x[1]

    return Plant(step, 2, 20, noise)


def stage(dry, lag, noise):
    """A mass with dry friction and no spring, so it integrates. A controller with a limited force moves it about."""

    def step(x, u, p):
        position, speed = x
        for _ in range(4):
            speed += (u + 0.05 - speed - dry * math.tanh(speed / 0.05)) / (4 * lag)
            position += speed / (4 * lag)
        return (position, speed), x[0]

    def controller(x, demand):
        return _clipped(6 * (_clipped(2 * demand - 2 * x[0], 0.2 + 0.6 * abs(demand)) - x[1]), 2.0)

    return Plant(step, 2, 2 * lag, noise, controller=controller)


_VARIANTS = {
    saturated_actuator: [(0.5, 0.4, 0.02), (0.3, 0.8, 0.05), (0.7, 0.2, 0.01)],
    saturated_sensor: [(0.6, 0.5, 0.02), (0.3, 0.3, 0.05), (1.0, 0.9, 0.01)],
    friction: [(0.2, 1.0, 0.02), (0.1, 0.5, 0.01), (0.35, 2.0, 0.05)],
    hysteresis: [(1.0, 1.5, 0.01), (2.0, 3.0, 0.02), (0.6, 2.0, 0.05)],
    pendulum: [(0.6, 0.5, 0.02), (0.45, 0.3, 0.01), (0.8, 0.9, 0.05)],
    reactor: [(6.0, 2.0, 0.02), (8.0, 3.0, 0.01), (4.0, 1.0, 0.05)],
    arrhenius: [(8.0, 0.6, 0.02), (12.0, 0.3, 0.05), (5.0, 0.8, 0.01)],
    tanks: [(0.1, 1.0, 0.02), (0.2, 1.3, 0.01), (0.06, 0.85, 0.05)],
    stage: [(0.4, 20, 0.001), (0.8, 40, 0.0001), (0.2, 10, 0.01)],
}
PLANTS = {
    f"{kind.__name__.replace('_', ' ')} {number}": kind(*constants)
    for kind, variants in _VARIANTS.items()
    for number, constants in enumerate(variants, 1)
}


def free_run_error(model, test, initial=50):
    """Over the output's deviation, after the first samples have set the state."""
    return (lpvc.validate(model, test, initial=initial).simulation.rmse / test.y.std(axis=0)).max()


def shrink_the_search(monkeypatch):
    """To a few starts and short rounds, which is enough for easy plants and keeps a test quick."""
    for name, value in {"first_maps": 3, "redrawn_maps": 1, "map_rounds": (10, 30)}.items():
        monkeypatch.setattr(TUNING, name, value)
