"""How often the 95% intervals of `forecast` hold the output, up to 20 steps ahead, on random systems."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import kinds
import mapped
import numpy as np
import systems
from harness import Row

import lpvc

DRAWS, STEPS, NORMAL_95 = 200, 20, 1.959964

Draw = tuple[lpvc.Model, Callable[..., Any]]


def plain(k: int, rng: np.random.Generator) -> Draw:
    nu, ny, scheduling = rng.integers(1, 3, 3).tolist()
    signals = partial(systems.slow_signals if k % 2 else systems.white_signals, nu=nu, scheduling=scheduling, rng=rng)
    while True:
        # Stable frozen models can still diverge as p moves.
        truth = systems.random_system(2 + k % 4, nu, ny, scheduling, rng)
        if truth.Q.max() < 1e3:
            return truth, signals


def delayed(k: int, rng: np.random.Generator) -> Draw:
    truth, signals = plain(k, rng)
    return kinds.delayed(truth, int(rng.integers(4, 30))), signals


def nonlinear(k: int, rng: np.random.Generator, learned: bool) -> Draw:
    """The scheduling is nonlinear within the spread of the state or the output, of which the noise is about a third."""
    nx = 2 + k % 4
    opened = systems.random_system(nx, 1, 1, 1, rng)
    spread = np.sqrt(opened.Q[0].item()) / 0.3
    if learned:
        drawn = mapped.any_model(nx, 1, 1, 0, rng, signals=1, steepness=0.5 / np.sqrt(nx)).scheduling_map
        truth = kinds.changed(opened, scheduling_map=drawn)
    else:
        function = lpvc.OutputFunction(lambda y: np.tanh(y / spread), fitted_range=(-9 * spread, 9 * spread))
        truth = kinds.changed(opened, self_scheduling=[function])
    return truth, partial(systems.white_signals, nu=1, scheduling=0, rng=rng)


def _coverage(job: str, draw: Callable[..., Draw], fitted: bool = False, past: int = 100, missing: float = 0) -> Row:
    # With one forecast for each draw, the coverage at a single step would be known only to 1.5 points.
    hits, origins = [], 10 if fitted else 3
    for k in range(DRAWS):
        truth, signals = draw(k, rng := np.random.default_rng([14, k]))
        model = lpvc.refine(truth, systems.respond(truth, *signals(2000), rng), workers=1).model if fitted else truth
        record = systems.respond(truth, *signals(200 + origins * (past + STEPS)), rng)
        for start in range(200, len(record), past + STEPS):
            seen, coming = record[start : start + past], record[start + past : start + past + STEPS]
            y = np.where(rng.random(seen.y.shape) < missing, np.nan, seen.y)
            ahead = model.forecast(lpvc.Data(y, seen.u, seen.p), coming.u, coming.p)
            deviation = np.sqrt(np.diagonal(ahead.covariance, axis1=1, axis2=2))
            hits.append(np.mean(np.abs(coming.y - ahead.mean) <= NORMAL_95 * deviation, axis=1))
    steps = 100 * np.mean(hits, axis=0)
    columns = {
        "model": job,
        "past": f"{past} samples" + (f", {missing:.0%} missing" if missing else ""),
        f"steps 1 to {STEPS} together": f"{steps.mean():.1f}%",
        "least and most at one step": f"{steps.min():.1f} to {steps.max():.1f}%",
    }
    return Row(job, steps.mean(), "%", 92, 98, columns=columns)


def fitted() -> Iterator[Row]:
    """Each model is refined on 2,000 samples of its system, so its parameters are estimates."""
    yield _coverage("fitted", plain, fitted=True)
    yield _coverage("fitted", plain, fitted=True, past=4, missing=0.3)


def known() -> Iterator[Row]:
    yield _coverage("true, with a dead time", delayed, past=80)
    yield _coverage("true, self-scheduled", partial(nonlinear, learned=False), past=40)
    yield _coverage("true, with a map of x and u", partial(nonlinear, learned=True), past=40)


CASES = [fitted, known]
