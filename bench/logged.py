"""Plants as they are really logged: the 100 random continuous-time plants of tests/plants.py.

The defaults were tuned on families 0 to 2. These rows use family 3, of which number 13 prompted one move of the search.
"""

import functools
import os
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from typing import NamedTuple

import numpy as np
import plants
from harness import Row, duration, timed

import lpvc

_FAMILY = 3


class Outcome(NamedTuple):
    shortfall: float
    warned: bool
    seconds: float


def _outcomes(number: int) -> list[Outcome]:
    """With the order given, and left out."""
    experiment = plants.experiment(number, _FAMILY)
    limit, plant, outcomes = experiment.limit(), experiment.plant, []
    for order in (plant.affine.order, None):
        fit, seconds = timed(functools.partial(lpvc.identify, experiment.data, order, workers=1))
        outcomes.append(Outcome(limit - experiment.score(fit.model), bool(fit.warnings), seconds))
    return outcomes


def random_plants() -> Iterator[Row]:
    with ProcessPoolExecutor(os.cpu_count()) as pool:
        results = list(pool.map(_outcomes, range(100)))
    for name, outcomes in zip(("given", "left out"), zip(*results, strict=True), strict=True):
        shortfalls, warned, seconds = map(np.array, zip(*outcomes, strict=True))
        far = ", ".join(f"number {k} by {shortfalls[k]:.1f}" for k in np.flatnonzero(shortfalls > 1)) or "none"
        aside = f"the others: {far}; median {duration(np.median(seconds))}, at most {duration(seconds.max())}"
        job, detail = f"100 plants, order {name}: within 1 of the limit", f"the worst is {shortfalls.max():.1f} below"
        yield Row(job, np.sum(shortfalls <= 1), least=95, detail=detail, aside=aside)
        yield Row("off by over 10 with no warning", np.sum((shortfalls > 10) & ~warned), most=0)
        good = np.flatnonzero((shortfalls <= 1) & warned).tolist()
        yield Row("within 1, and with a warning", len(good), most=2, aside=f"numbers {good}")


def noise_free() -> Iterator[Row]:
    ratios = []
    for number in (0, 1, 2, 3, 4, 5, 10, 11, 12, 13):
        plant, noisy = plants.experiment(number, _FAMILY)[:2]
        u, p = noisy.u, noisy.p
        exact = lpvc.Data(plant.affine.simulate(plants.late(u, plant.delay), p), u, p)
        clean, usual = (timed(functools.partial(lpvc.identify, data, workers=1))[1] for data in (exact, noisy))
        ratios.append(clean / usual)
    yield Row(
        "time on noise-free data over that on noisy data: the most of 10",
        max(ratios),
        "×",
        most=2,
        detail=f"median {np.median(ratios):.2f}",
    )


CASES = [random_plants, noise_free]
