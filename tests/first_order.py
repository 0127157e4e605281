"""Records of two plants with one state: a lag under coloured noise, and one that switches among three modes."""

import numpy as np
import systems
from scipy import signal

import lpvc

LAG = lpvc.Model([[0.8]], [[0.5]], [[1]], [[0.2]])


def lag_record(n, pole, missing=0.0, seed=3):
    rng = np.random.default_rng(seed)
    u, e = signal.lfilter([1], [1, -0.7], rng.standard_normal(n)), rng.standard_normal(n)
    y = LAG.simulate(u)[:, 0] + signal.lfilter([0.2 * np.sqrt(1 - pole**2)], [1, -pole], e)
    return lpvc.Data(np.where(rng.random(n) < missing, np.nan, y), u)


def one_hot_record(rng):
    truth = lpvc.Model([[[0]], [[0.9]], [[0.9]], [[-0.3]]], [[1]], [[1]], [[0]], Q=[[0.01]])
    modes = np.eye(3)[np.repeat(rng.integers(3, size=100), 6)]
    return truth, systems.respond(truth, rng.standard_normal(600), modes, rng)
