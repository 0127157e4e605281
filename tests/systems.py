"""Known systems, and seeded experiments on them. The benchmarks use these too."""

import itertools
import os
from pathlib import Path

import matrices
import numpy as np
import reference
from scipy import signal

import lpvc

PAPER = lpvc.Model(**matrices.PAPER, Q=[[1.0]])
FLAPPING = lpvc.Model(**matrices.FLAPPING, Q=[[0.09]])
VERDULT = lpvc.Model(**matrices.VERDULT, Q=0.0025 * np.eye(3))
UNBALANCED = lpvc.Model(**matrices.UNBALANCED, Q=matrices.UNBALANCED_NOISE_COVARIANCE)

PAPER_MOMENTS = [1.0, 0.75]
_ROWS = [("", 1), ("1", 1), ("21", 1)]
PAPER_SELECTION = lpvc.Selection.from_one_based(_ROWS, [(2, "", 1), (1, "2", 1), (2, "21", 1)])
PAPER_NOISE_SELECTION = lpvc.Selection.from_one_based(_ROWS, [(1, "", 1), (1, "2", 1), (1, "21", 1)])
AS_PUBLISHED = {
    "selection": PAPER_SELECTION,
    "noise_selection": PAPER_NOISE_SELECTION,
    "standardize": False,
    "moments": PAPER_MOMENTS,
    "input_covariance": [[0.75]],
}


def _delay_line(delay):
    """A scheduled first-order lag behind a shift register."""
    A = np.array([np.eye(delay + 1, k=-1), np.zeros((delay + 1, delay + 1))])
    A[:, -1, -1] = 0.6, 0.25
    return lpvc.Model(A, np.eye(delay + 1, 1), np.eye(1, delay + 1, delay), [[0]], Q=[[0.01]])


AWKWARD = {
    "a pole at 0.99": lpvc.Model(
        [[[0.99, 0], [0, 0.5]], [[0.005, 0], [0, 0.3]]], [[[0.15], [1]], [[0.05], [0.3]]], [[1, 1]], [[0]], Q=[[0.04]]
    ),
    "a delay of 10 samples": _delay_line(10),
    "noise with two states of its own": lpvc.Model(
        [[[0.7, 0, 0], [0, 0.6, 0.6], [0, -0.6, 0.6]], np.diag([0.2, 0.1, 0.1])],
        [[1], [0], [0]], [[1, 1, 0]], [[0]], [[0], [0.9], [0.2]], [[0.09]],
    ),
    "no input": lpvc.Model(
        [[[0.6, 0.4], [-0.4, 0.6]], np.diag([0.3, -0.2])], None, [[1, 0]], None, [[0.8], [0.3]], [[1]]
    ),
}  # fmt: skip


def measured_folder():
    """Where the measured records lie, or None."""
    folder = os.environ.get("LPVC_DATA")
    return Path(folder) if folder else None


def battery(folder, part):
    scheduling = ["soc", "inv_soc", "log_soc", "sqrt_abs_current"]
    return lpvc.read(folder / "battery" / f"{part}.csv", y="overpotential", u="current", p=scheduling)


def silverbox(folder):
    """The training record, and the test records by name."""
    whole = lpvc.read(folder / "silverbox" / "SNLS80mV.csv", y="V2", u="V1")
    tests = {"multisine": whole[105712:127400], "arrow": whole[100:40575], "short arrow": whole[100:32100]}
    return whole[40650:105712], tests


def tanks(folder, part, scheduled_on_input=False):
    path = folder / "tanks" / "dataBenchmark.csv"
    return lpvc.read(path, y=f"y{part}", u=f"u{part}", p=[f"u{part}"] * scheduled_on_input)


def respond(model, u, p, rng):
    """A record of the model's answer to u and p, with its own noise."""
    n = len(u if u is not None else p)
    e = rng.standard_normal((n, model.Q.shape[1])) @ np.linalg.cholesky(model.Q[0]).T
    return lpvc.Data(model.simulate(u, p, e=e), u, p)


# The paper's system is stable in the mean square, but not with p held at its extremes, and `identify` rightly says so.
# This filter is for tests of other things on that system, or on random ones like it.
FROZEN_POLE_WARNING = "ignore:the model is stable along the recorded scheduling, but has frozen poles"
# Filters for tests in which a warning is right, but beside the point. Any that a test does not name makes it fail.
NONLINEAR_WARNING = "ignore:the free run misses .* so the plant is nonlinear"
LOW_ORDER_WARNING = "ignore:the free run misses .* so the order is too low or a dead time is missing"
LITTLE_EXPLAINED_WARNING = "ignore:the free run explains only"
UNDETERMINED_WARNING = "ignore:the data do not determine the model"
UNCERTAIN_RUN_WARNING = "ignore:the model may not hold on another record"
FEW_SAMPLES_WARNING = "ignore:the data are too short for their disturbances"
UNSTABLE_WARNING = "ignore:the model is unstable"
NOT_CONVERGED_WARNING = "ignore:the refinement has not converged"
EXTRAPOLATION_WARNING = "ignore:output . ran over .* that the model was fitted on"


def paper_signals(n, rng):
    return rng.uniform(-1.5, 1.5, (2, n, 1))


def paper_data(n, seed):
    rng = np.random.default_rng(seed)
    return respond(PAPER, *paper_signals(n, rng), rng)


def paper_in_engineering_units(n, seed, noise=1):
    """Driven by u + 2, with the signals rescaled and p and y off-centre."""
    rng = np.random.default_rng(seed)
    u, p = paper_signals(n, rng)
    y = PAPER.simulate(u + 2, p, e=noise * rng.standard_normal(n))
    return lpvc.Data(1e-3 * y + 100, 1e4 * (u + 2), 10 * p + 300)


def paper_closed_loop(n, seed):
    """u(t) = r(t) - 0.3 y(t-1)"""
    rng = np.random.default_rng(seed)
    (r, p), e = paper_signals(n, rng), rng.standard_normal((n, 1))
    plant, u, y = PAPER.stepper(), np.empty((n, 1)), np.zeros((n, 1))
    for t in range(n):
        u[t] = r[t] - 0.3 * y[t - 1]
        y[t] = plant.step(u[t], p[t], e[t])
    return lpvc.Data(y, u, p)


def unbalanced_signals(n, rng):
    u = rng.standard_normal((n, 2)) @ np.linalg.cholesky(matrices.UNBALANCED_INPUT_COVARIANCE).T
    return u, rng.uniform(-1, 1, (n, 2)) * np.sqrt(3 * np.array(matrices.UNBALANCED_MOMENTS[1:]))


def unbalanced_data(n, seed):
    rng = np.random.default_rng(seed)
    return respond(UNBALANCED, *unbalanced_signals(n, rng), rng)


def flapping_signals(n, rng):
    return rng.standard_normal((n, 1)), np.cos(2 * np.pi * np.arange(n) / 10)[:, None] + 0.2


def verdult_signals(n, rng):
    first, second, third = rng.standard_normal((3, n))
    coloured = signal.lfilter([0.75, 1.05, 0.15], 1, first) + signal.lfilter(*signal.butter(2, 0.2), second)
    r, phase = rng.uniform(0, 1, n), 2 * np.pi * np.arange(n) / 100
    return np.column_stack([coloured, third]), np.column_stack([r, 0.5 * r * np.sin(phase), 0.5 * r * np.cos(phase)])


def white_signals(n, nu, scheduling, rng):
    return rng.standard_normal((n, nu)), rng.uniform(-1, 1, (n, scheduling))


def slow_signals(n, nu, scheduling, rng):
    """A low-pass input, and scheduling within (-1, 1) that takes some 50 samples to move."""

    def filtered(pole, channels):
        return signal.lfilter([np.sqrt(1 - pole**2)], [1, -pole], rng.standard_normal((n, channels)), axis=0)

    return filtered(0.8, nu), np.tanh(filtered(0.98, scheduling))


def _worst_frozen_radius(A):
    grid = itertools.product((-1, 0, 1), repeat=len(A) - 1)
    return max(np.abs(np.linalg.eigvals(np.tensordot([1, *p], A, 1))).max() for p in grid)


def random_system(nx, nu, ny, scheduling, rng, noise=0.3):
    """Stable, with a stable predictor, for frozen p in (-1, 1). `noise` is relative to the output's deviation."""
    sizes = np.array([1] + [0.5 / np.sqrt(max(scheduling, 1))] * scheduling)[:, None, None]
    A, B, K = (sizes * rng.standard_normal((scheduling + 1, nx, columns)) for columns in (nx, nu, ny))
    C, D = rng.standard_normal((ny, nx)), rng.standard_normal((ny, nu))
    A *= rng.uniform(0.7, 0.95) / _worst_frozen_radius(A)
    while _worst_frozen_radius(A - K @ C) > 0.97:
        K *= 0.7
    spread = lpvc.Model(A, B, C, D).simulate(*white_signals(2000, nu, scheduling, rng)).var(axis=0)
    return lpvc.Model(A, B, C, D, K, noise**2 * spread.mean() * np.eye(ny))


def many_signals_system(nx, scheduling, rng):
    """One input and output. The scheduling, white in (-1, 1), carries as much of A and B as the constant does."""
    sizes = np.array([1] + [np.sqrt(3 / scheduling)] * scheduling)[:, None, None]
    A, B = (sizes * rng.standard_normal((scheduling + 1, nx, columns)) for columns in (nx, 1))
    C = rng.standard_normal((1, nx))
    A *= np.sqrt(0.5 / lpvc.Model(A, B, C, [[0]]).spectral_radius([1 / 3] * scheduling))
    spread = lpvc.Model(A, B, C, [[1]]).simulate(*white_signals(5000, 1, scheduling, rng)).var()
    return lpvc.Model(A, B, C, [[1]], None, [[0.01 * spread]])


def many_inputs(number, family):
    """A short record with 4 to 12 inputs and coloured noise: its training and test data, its order and its dead times.

    In half of them only two inputs act, and in half the first comes six samples late.
    """
    rng = np.random.default_rng([family, number])
    nu, delay = 4 * (1 + number % 3), 6 * (number // 3 % 2)
    scheduling, order = int(number // 6 % 4 > 0), 2 + number // 24 % 2
    samples, used = int(nu * rng.uniform(60, 150)), 2 if rng.random() < 0.5 else nu
    truth = random_system(order, used, 1, scheduling, rng)

    def record(n, is_noisy):
        u, p = white_signals(n + delay, nu, scheduling, rng)
        acting, p = np.column_stack([u[:n, 0], u[delay:, 1:used]]), p[delay:] if scheduling else None
        return lpvc.Data(respond(truth, acting, p, rng).y if is_noisy else truth.simulate(acting, p), u[delay:], p)

    return record(samples, True), record(3000, False), order, [delay] + [0] * (nu - 1)


def any_model(nx, nu, ny, scheduling, rng, scheduled_output=False, functions=()):
    """A contracting model with every entry in use, for testing arithmetic."""
    nmu = 1 + scheduling + len(functions)
    in_output = np.arange(nmu) <= (scheduling if scheduled_output else 0)

    def stack(*shape):
        return rng.standard_normal((nmu, *shape))

    def readout(*shape):
        return (stack(*shape).T * in_output).T

    small = 0.25 / (nmu * np.sqrt(max(nx, 1)))
    return lpvc.Model(
        small * stack(nx, nx), stack(nx, nu), readout(ny, nx), readout(ny, nu), small / (2 * ny) * stack(nx, ny),
        np.eye(ny), state_offset=stack(nx), output_offset=readout(ny), self_scheduling=functions,
    )  # fmt: skip


def _pendulum_angles(torque, dt=0.05):
    def slope(angle, speed, u):
        return speed, u - 9.81 * np.sin(angle) - speed

    angle, speed, result = 0.0, 0.0, np.empty((len(torque), 1))
    for t, u in enumerate(torque.tolist()):
        result[t] = angle
        a1, b1 = slope(angle, speed, u)
        a2, b2 = slope(angle + dt / 2 * a1, speed + dt / 2 * b1, u)
        a3, b3 = slope(angle + dt / 2 * a2, speed + dt / 2 * b2, u)
        a4, b4 = slope(angle + dt * a3, speed + dt * b3, u)
        angle, speed = angle + dt / 6 * (a1 + 2 * a2 + 2 * a3 + a4), speed + dt / 6 * (b1 + 2 * b2 + 2 * b3 + b4)
    return result


def pendulum(n, swing, seed, noise=0.02):
    """A damped pendulum at 20 Hz, under a smooth random torque scaled to reach this angle: the record and the angle."""
    rng = np.random.default_rng(seed)
    torque = signal.lfilter(*signal.butter(2, 0.1), rng.standard_normal(n))
    low, high = 0.0, 4.0
    while np.abs(_pendulum_angles(high * torque)).max() < swing:
        low, high = high, 1.5 * high
    for _ in range(9):
        middle = (low + high) / 2
        low, high = (middle, high) if np.abs(_pendulum_angles(middle * torque)).max() < swing else (low, middle)
    angle = _pendulum_angles(low * torque)
    return lpvc.Data(angle + noise * rng.standard_normal((n, 1)), low * torque), angle


def fresh_bfr(model, truth, u, p):
    """The simulation BFR against the noise-free answer to fresh signals, averaged over the outputs."""
    # The two start from different states, so the first samples are left out.
    return float(lpvc.bfr(truth.simulate(u, p)[100:], model.simulate(u, p)[100:]).mean())


def markov_table(model, length=3):
    return np.array([model.markov(word) for word in reference.words_up_to(len(model.A), length)])


def noise_as_input(model):
    """The model from e to y, whose sub-Markov parameters are C A_w K."""
    return lpvc.Model(model.A, model.K, model.C, np.eye(model.C.shape[1]))


def errors_in_B_K_Q(model, truth):
    """The largest error in the sub-Markov parameters from u, in those from e, and in Q[0]."""
    pairs = (model, truth), (noise_as_input(model), noise_as_input(truth))
    tables = [markov_table(ours) - markov_table(theirs) for ours, theirs in pairs]
    return [np.abs(error).max() for error in (*tables, model.Q[0] - truth.Q[0])]
