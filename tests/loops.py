"""Random plants under digital control, which log u and y in the same row."""

from typing import NamedTuple

import numpy as np
from plants import sampled
from scipy import signal

import lpvc

KINDS = ("P", "PI", "PID", "limits", "cascade", "two by two", "rounded", "scheduled", "late", "feedthrough")
SETPOINTS = ("steps", "steps", "smoothed steps", "ramps", "noise")
SAMPLES = 3000


class Loop(NamedTuple):
    truth: lpvc.Model  # without its dead time
    delay: int
    noise_states: int
    data: lpvc.Data
    description: str

    def score(self, model):
        """The BFR of the open loop's response to new steps."""
        rng, nu = np.random.default_rng(5), self.data.u.shape[1]
        u = np.repeat(rng.uniform(-1, 1, (SAMPLES // 15, nu)), 15, axis=0) * self.data.u.std(axis=0) + self.data.u.mean(
            axis=0
        )
        late = np.vstack([u[: self.delay], u[: len(u) - self.delay]])
        wanted, found = self.truth.simulate(late, self.data.p)[300:], model.simulate(u, self.data.p)[300:]
        # A slow disturbance leaves the level open, for any method.
        return float(lpvc.bfr(wanted - wanted.mean(axis=0), found - found.mean(axis=0)).mean())

    def informed(self):
        """The better score of fits that are told the dead time, D and the order, with and without the noise's."""
        told = {"delay": self.delay, "feedthrough": bool(self.truth.D.any()), "workers": 1}
        orders = {self.truth.order, self.truth.order + self.noise_states}
        return max(self.score(lpvc.identify(self.data, order, **told).model) for order in orders)


def _setpoint(kind, rng):
    hold = int(rng.uniform(100, 400))
    steps = np.repeat(rng.uniform(-1, 1, SAMPLES // hold + 1), hold)[:SAMPLES]
    if kind == "ramps":
        return np.interp(np.arange(SAMPLES), np.arange(0, SAMPLES, hold), steps[::hold])
    if kind == "noise":
        return signal.lfilter([0.15], [1, -0.95], rng.standard_normal(SAMPLES))
    return {"steps": steps, "smoothed steps": signal.lfilter([0.2], [1, -0.8], steps), "constant": 0 * steps}[kind]


def _plant(kind, slow, gain, rng):
    """Its gain from each input to its own output is `gain`, and its slowest time constant `slow`."""
    fast = slow / rng.uniform(3, 6)
    if kind == "two by two":
        A, B, C = -np.diag([1 / slow, 1.5 / slow]), gain * np.diag([1 / slow, 1.5 / slow]), np.eye(2)
        B = B @ (np.eye(2) + (1 - np.eye(2)) * rng.uniform(-0.5, 0.5, (2, 2)))
    elif kind in ("PID", "cascade") or rng.random() < 0.4:
        A, B = np.array([[-1 / slow, 1 / slow], [0, -1 / fast]]), np.array([[0], [gain / fast]])
        C = np.eye(2 if kind == "cascade" else 1, 2)
    else:
        A, B, C = np.array([[-1 / slow]]), np.array([[gain / slow]]), np.eye(1)
    A, B = sampled(A, B)
    D = np.full((len(C), B.shape[1]), gain * rng.uniform(0.1, 0.3) * (kind == "feedthrough"))
    if kind == "scheduled":
        A, B = np.array([A, 0.3 * (A - np.eye(len(A)))]), np.array([B, -0.2 * B])
    return lpvc.Model(A, B, C, D), fast


def loop(number, family=0, setpoint=None):
    """The kinds take turns. In "late" and "feedthrough" the controller acts on the sample before."""
    rng, kind = np.random.default_rng([22, family, number]), KINDS[number % len(KINDS)]
    slow, gain = rng.uniform(8, 40), rng.choice([-1, 1]) * np.exp(rng.uniform(-1, 1))
    (truth, fast), delay = _plant(kind, slow, gain, rng), int(rng.integers(2, 9) * (rng.random() < 0.3))
    delay *= kind not in ("feedthrough", "cascade", "two by two")
    ny, nu, is_late = *truth.D.shape[1:], kind in ("late", "feedthrough")
    kp = min(rng.uniform(1, 3), slow / (3 * (delay + 1)), 1.5 if kind == "feedthrough" else 3) / gain
    ki, kd = (kind != "P") / slow, (kind == "PID") * fast / 2
    setpoint = setpoint or SETPOINTS[(number + number // len(KINDS)) % len(SETPOINTS)]
    reference, drift = np.column_stack([_setpoint(setpoint, rng) for _ in range(nu)]), rng.choice([0, 0.003, 0.01])
    noise = signal.lfilter([drift], [1, -0.98], rng.standard_normal((SAMPLES, ny)), axis=0)
    noise += rng.uniform(0.005, 0.03) * rng.standard_normal((SAMPLES, ny))
    p = np.sin(np.arange(SAMPLES) / rng.uniform(60, 150))[:, None][:, : len(truth.A) - 1]
    limit, stepper = 0.9 / abs(gain) if kind == "limits" else np.inf, truth.stepper()
    y, u, integral, slope, before = np.zeros((SAMPLES, ny)), np.zeros((SAMPLES, nu)), np.zeros(nu), 0.0, 0.0
    for t in range(SAMPLES):
        seen = y[t - 1] if is_late else truth.C[0] @ stepper.x + noise[t]
        error = reference[t] - seen[:nu]
        slope, before = 0.5 * slope + 0.5 * (seen[0] - before), seen[0]
        wanted = kp * (error + integral - kd * slope)
        wanted = 2 * (wanted - seen[1] / gain) if kind == "cascade" else wanted
        u[t] = np.clip(wanted, -limit, limit)
        integral += ki * error * (u[t] == wanted)
        y[t] = stepper.step(u[t - delay] * (t >= delay), p[t]) + noise[t]
    y, u = (y.round(2), u.round(2)) if kind == "rounded" else (y, u)
    description = f"{kind}, {setpoint}, order {truth.order}, dead time {delay}, drift {drift}"
    return Loop(truth, delay, ny * bool(drift), lpvc.Data(y, u, p), description)
