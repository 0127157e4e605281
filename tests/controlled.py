"""Small plants with their controllers, each designed once, and a loop in plain NumPy."""

from functools import cache

import control
import numpy as np

import lpvc

RANGES = {"y_range": (-1, 1), "u_range": (-1, 1)}
SCHEDULED = RANGES | {"p_range": (-1, 1)}
# Two lags behind four samples of dead time, with a gain that varies 5 to 1, about an operating point of 300 K.
_A = np.zeros((2, 6, 6))
_A[0, [0, 1, 1, 0, 3, 4, 5], [0, 0, 1, 5, 2, 3, 4]] = 0.7, 0.1, 0.9, 0.9, 1, 1, 1
_A[1, 0, 5] = 0.6
HEATER = lpvc.Model(
    _A, np.eye(6, 1, -2), np.eye(1, 6, 1), [[0]], output_offset=[300], dt=0.5,
    y_names="outlet", u_names="power", p_names="flow",
)  # fmt: skip
HEATER_RANGES = {"y_range": (297, 303), "u_range": (-1, 1), "p_range": (-1, 1)}
# A resonance that moves with p and a lag, with two inputs that each reach both outputs, and one of them at once.
RIG = lpvc.Model(
    [[[0.93, 0.3, 0], [-0.3, 0.93, 0], [0, 0.02, 0.9]], [[0, 0.05, 0], [-0.05, 0, 0], [0, 0, 0.04]]],
    [[0, 0], [0.3, 0.1], [-0.05, 0.2]], [[1, 0, 0.2], [0, 0, 1]], [[0, 0], [0, 0.05]],
    state_offset=[[0, 0.01, 0], [0, 0, 0.02]], dt=0.1,
)  # fmt: skip


@cache
def designed(kind):
    """With its plant. The limits are met in `signals`."""
    if kind == "LQG":
        return lpvc.design_lqg(RIG, 2.0, limits=[(-0.5, 0.5), (-np.inf, 0.4)], **SCHEDULED), RIG
    return lpvc.design_pid(HEATER, derivative=kind == "PID", limits=(-0.5, 0.6), **HEATER_RANGES), HEATER


KINDS = ("PI", "PID", "LQG")


def signals(plant, seed=0, samples=600):
    """Steps in r and in the load, and a moving p."""
    rng, ny = np.random.default_rng(seed), len(plant.y_names)
    r, load = (np.repeat(rng.uniform(-size, size, (samples // 100, ny)), 100, axis=0) for size in (1, 0.3))
    return r + plant.output_offset[0], np.sin(np.arange(samples) / 70)[:, None], load


def looped(plant, step, r, p, load, x=None, held=None):
    """y and u of a plant that is affine in p. y is read under the last u, and then `step(r, y, p)` sets the next."""
    x = np.zeros(plant.order) if x is None else x
    held, rows = np.zeros(load.shape[1]) if held is None else held, []
    for t in range(len(r)):
        stacks = plant.A, plant.B, plant.C, plant.D, plant.state_offset, plant.output_offset
        A, B, C, D, state_offset, output_offset = (np.tensordot([1, *p[t]], stack, 1) for stack in stacks)
        y = C @ x + D @ held + output_offset
        rows.append((y, u := step(r[t], y, p[t])))
        held = u + load[t]
        x = A @ x + B @ held + state_offset
    return tuple(map(np.array, zip(*rows, strict=True)))


def as_read(plant, p=None):
    """For python-control, with the feedthrough a sample late."""
    G = plant.to_state_space(p)
    (ny, nu), dt = G.D.shape, G.dt
    return control.ss(G.A, G.B, G.C, 0, dt) + control.ss(np.zeros((nu, nu)), np.eye(nu), G.D, np.zeros((ny, nu)), dt)


def peak(system):
    angles = np.geomspace(1e-4, np.pi, 1500)
    return np.linalg.norm(system(np.exp(1j * angles), squeeze=False), 2, axis=(0, 1)).max()


@cache
def noisy_fit(seed, noise=0.3):
    """Of a short record from LAG."""
    rng = np.random.default_rng(seed)
    u, p = np.repeat(rng.uniform(-1, 1, 40), 10), np.sin(np.arange(400) / 25)
    data = lpvc.Data(LAG.simulate(u, p, e=rng.normal(0, noise, 400)), u, p, dt=1.0)
    return lpvc.refine(LAG, data)


LAG = lpvc.Model([[0.8]], [[[0.6]], [[0.4]]], [[1]], [[0]], dt=1.0)
