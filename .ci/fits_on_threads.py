"""Fits that take each route through the compiled minimisation on several threads, for .ci/sanitize."""

import signal
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from typing import Any

import numpy as np
import systems

import lpvc

WORKERS = 3


def record(model: lpvc.Model, samples: int, seed: int = 0) -> lpvc.Data:
    rng = np.random.default_rng(seed)
    return systems.respond(model, *systems.white_signals(samples, model.B.shape[2], len(model.A) - 1, rng), rng)


def fit(data: Any, order: int | None = None, **options: Any) -> lpvc.Fit:
    return lpvc.identify(data, order, workers=WORKERS, **options)


def interrupt_once_threads_run(number: int, frame: object) -> None:
    if threading.active_count() > 1:
        signal.setitimer(signal.ITIMER_REAL, 0)
        raise KeyboardInterrupt


rng = np.random.default_rng(0)
small, wide, linear = (systems.random_system(*sizes, rng) for sizes in ((2, 1, 1, 1), (4, 2, 2, 2), (12, 3, 3, 0)))
short, long = record(small, 1500), record(small, 40_000)
gaps = lpvc.Data(np.where(rng.random(short.y.shape) < 0.1, np.nan, short.y), short.u, short.p)

assert np.array_equal(fit(short).model.A, lpvc.identify(short, workers=1).model.A)
fit(short, 2, stable=True)
fit(short, 2, degree=2, focus="simulation")
fit(gaps, 2, at_rest=True)
fit(lpvc.Data(short.y[:-4], short.u[4:], short.p[:-4]), 2, delay="auto")
fit(record(small, 300), 2, learn_scheduling=1)
fit(record(small, 500), 2, self_scheduling=[lpvc.OutputFunction(np.tanh)])
lpvc.refine(small, record(small, 510_000), max_iter=1, workers=WORKERS)
for model in (wide, linear):
    lpvc.refine(model, [record(model, 3000, seed) for seed in range(3)], max_iter=4, workers=WORKERS)
lpvc.identify_covariance(long, 2, workers=WORKERS)
lpvc.word_moments(*rng.standard_normal((3, 600_000)), 3, workers=WORKERS)

with ThreadPoolExecutor(2) as host:
    list(host.map(fit, [short, gaps], [2, 2]))

fit(long, time_limit=0.5)
many = [record(wide, 5000, seed) for seed in range(8)]
signal.signal(signal.SIGALRM, interrupt_once_threads_run)
signal.setitimer(signal.ITIMER_REAL, 0.5, 0.01)
with suppress(KeyboardInterrupt):
    while True:
        lpvc.refine(wide, many, workers=WORKERS)
assert threading.active_count() == 1
