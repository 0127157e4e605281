"""Fits jax-sysid's qLPVModel to each record in a folder. It runs in that package's own environment."""

import os
import sys
import time
from pathlib import Path

import jax
import numpy as np
from jax_sysid.models import qLPVModel


def fit_and_simulate(job: dict[str, np.ndarray]) -> tuple[np.ndarray, float]:
    """p is appended to u, and every signal is standardised, as its manual advises."""
    y, inputs, nu, initial = job["y"], job["inputs"], int(job["nu"]), int(job["initial"])

    def standard(signal: np.ndarray, like: np.ndarray) -> np.ndarray:
        return (signal - like.mean(axis=0)) / like.std(axis=0)

    start = time.perf_counter()
    sizes = int(job["order"]), y.shape[1], inputs.shape[1], inputs.shape[1] - nu
    model = qLPVModel(*sizes, lambda x, u, parameters: u[nu:], [], feedthrough=True)
    model.loss(rho_x0=1e-6, rho_th=1e-6)
    model.optimization(adam_epochs=0, lbfgs_epochs=1000, iprint=-1)
    model.fit(standard(y, y), standard(inputs, inputs))
    seconds = time.perf_counter() - start

    test, x0 = standard(job["test_inputs"], inputs), np.zeros(sizes[0])
    if initial:
        x0 = model.learn_x0(test[:initial], standard(job["test_y"][:initial], y), verbosity=False)
    return np.asarray(model.predict(x0, test)[0]) * y.std(axis=0) + y.mean(axis=0), seconds


if __name__ == "__main__":
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, [max(os.sched_getaffinity(0))])
    jax.config.update("jax_enable_x64", True)
    for path in sorted(Path(sys.argv[1]).glob("job*.npz")):
        simulated, seconds = fit_and_simulate(dict(np.load(path)))
        np.savez(path.with_name(path.name.replace("job", "result")), simulated=simulated, seconds=seconds)
        jax.clear_caches()
