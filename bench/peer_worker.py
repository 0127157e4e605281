"""Fits jax-sysid's qLPVModel to each job in a folder, on one core. It runs in that package's own environment.

python peer_worker.py FOLDER CORE. Several workers may share a folder: each takes the next job that is left.
"""

import os
import pickle
import sys
import time
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from jax_sysid.models import qLPVModel


def _given(job: dict, sizes: tuple[int, int, int]) -> qLPVModel:
    nu = job["nu"]
    model = qLPVModel(*sizes, sizes[2] - nu, lambda x, u, parameters: u[nu:], [], feedthrough=True)
    model.loss(rho_x0=1e-6, rho_th=1e-6)
    model.optimization(adam_epochs=0, lbfgs_epochs=1000, iprint=-1)
    return model


def _learned(job: dict, sizes: tuple[int, int, int]) -> qLPVModel:
    """A map of lpvc's form on the state and the inputs, with the penalties and the memory of its qLPV example."""
    rng, (hidden, signals), arguments = np.random.default_rng(job["seed"]), job["map"], sizes[0] + sizes[2]
    weights = [
        rng.standard_normal((hidden, arguments)) / np.sqrt(arguments), np.zeros(hidden),
        rng.standard_normal((signals, hidden)) / np.sqrt(hidden), np.zeros(signals),
    ]  # fmt: skip

    def scheduling(x, u, parameters):
        W1, b1, W2, b2 = parameters
        return jnp.tanh(W2 @ jnp.tanh(W1 @ jnp.concatenate([x, u]) + b1) + b2)

    model = qLPVModel(*sizes, signals, scheduling, weights, feedthrough=True, seed=job["seed"])
    model.loss(rho_x0=1e-4, rho_th=1e-4)
    model.optimization(adam_epochs=job["adam"], lbfgs_epochs=job["lbfgs"], memory=20, iprint=-1)
    return model


def fit_and_simulate(job: dict) -> tuple[list[np.ndarray], float]:
    """Each record is (y, inputs), with p appended to u. Every signal is standardised, as its manual advises."""
    every_y, every_input = (np.vstack(signal) for signal in zip(*job["training"], strict=True))

    def standard(record: tuple) -> list[np.ndarray]:
        pairs = zip(record, (every_y, every_input), strict=True)
        return [(np.array(signal) - like.mean(axis=0)) / like.std(axis=0) for signal, like in pairs]

    start = time.perf_counter()
    model = (_learned if "map" in job else _given)(job, (job["order"], every_y.shape[1], every_input.shape[1]))
    signals = zip(*map(standard, job["training"]), strict=True)
    model.fit(*(list(records) if len(records) > 1 else records[0] for records in signals))
    seconds, runs, initial = time.perf_counter() - start, [], job["initial"]
    for y, inputs in map(standard, job["tests"]):
        x0, options = np.zeros(job["order"]), {"LBFGS_refinement": True, "LBFGS_rho_x0": 1e-4} if "map" in job else {}
        if initial:
            x0 = model.learn_x0(inputs[:initial], y[:initial], verbosity=False, **options)
        runs.append(np.asarray(model.predict(x0, inputs)[0]) * every_y.std(axis=0) + every_y.mean(axis=0))
    return runs, seconds


if __name__ == "__main__":
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, [sorted(os.sched_getaffinity(0))[-1 - int(sys.argv[2])]])
    jax.config.update("jax_enable_x64", True)
    for path in sorted(Path(sys.argv[1]).glob("*.job")):
        try:
            taken = path.rename(path.with_suffix(".taken"))
        except FileNotFoundError:
            continue
        runs, seconds = fit_and_simulate(pickle.loads(taken.read_bytes()))
        np.savez(path.with_suffix(".npz"), *runs, seconds=seconds)
        jax.clear_caches()
