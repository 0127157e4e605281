"""Fits jax-sysid's CTModel to the missile of tests/physical.py. It runs in that package's own environment.

Heun's method with two steps a sample is the cheapest setting that is about as exact as the noise allows.
"""

import sys
import time

import jax
import jax.numpy as jnp
import numpy as np
from jax_sysid.models import CTModel

jax.config.update("jax_enable_x64", True)
job = dict(np.load(sys.argv[1]))
scale, dt, samples = job["y"].std(), float(job["dt"]), len(job["y"])


def derivative(x, inputs, t, parameters):
    (lift, moment, damping, fin, fin_lift), (u, M) = jnp.exp(parameters[0]), inputs
    turn = -moment * M**2 / jnp.sqrt(M**2 - 1) * x[0] - damping * M * x[1] - fin * M**2 * u
    return jnp.array([x[1] - M * (lift * x[0] + fin_lift * u), turn])


def output(x, inputs, t, parameters):
    (lift, _, _, _, fin_lift), (u, M) = jnp.exp(parameters[0]), inputs
    return jnp.array([-(M**2) * (lift * x[0] + fin_lift * u) / scale])


start, model = time.perf_counter(), CTModel(2, 1, 2, derivative, output)
model.init([job["start"]])
model.loss(rho_x0=0, rho_th=0, train_x0=False)
# Without bounds, here a factor of 4 from the start, its first step leaves for a flat region.
bounds = {"params_min": [job["start"] - np.log(4)], "params_max": [job["start"] + np.log(4)]}
model.optimization(adam_epochs=0, lbfgs_epochs=200, lbfgs_tol=1e-8, **bounds)
model.integration_options(dt0=dt / 2, max_steps=2 * samples + 8)
model.fit(job["y"] / scale, np.hstack([job["u"], job["p"]]), dt * np.arange(samples))
np.savez(sys.argv[1], values=np.exp(model.params[0]), seconds=time.perf_counter() - start)
