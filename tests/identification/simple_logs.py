"""Two small plants, and the signals and the score that the tests of logged records share."""

import numpy as np

import lpvc

LAG = lpvc.Model([[0.85]], [[0.3]], [[1]], [[0]])
SCHEDULED = lpvc.Model([[[0.6, 0.3], [-0.3, 0.7]], np.diag([0.2, -0.1])], [[1], [0.5]], [[1, -0.4]], [[0]])


def held(rng, n, hold):
    return np.repeat(rng.uniform(-1, 1, n // hold + 1), hold)[:n, None]


def noisy(rng, y, share=0.03):
    return y + share * y.std(axis=0) * rng.standard_normal(y.shape)


def score(model, truth, u, p=None):
    return lpvc.bfr(truth.simulate(u, p)[len(u) // 2 :], model.simulate(u, p)[len(u) // 2 :]).min()
