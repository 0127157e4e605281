"""How often the 95% band of a fit holds the true system's noise-free response to new signals."""

from collections.abc import Callable, Iterator
from functools import partial

import forecasts
import nonlinear
import numpy as np
import systems
from harness import Row
from scipy import signal

import lpvc

DRAWS, FEWER, SAMPLES, NEW, SETTLING = 200, 60, 2000, 400, 150

Make = Callable[[int, np.random.Generator], tuple[lpvc.Fit, np.ndarray, np.ndarray, np.ndarray]]


def _coverage(job: str, make: Make, draws: int = DRAWS, target: tuple[float, ...] = (92, 98)) -> Row:
    """The model and the truth start from different states, so the first samples are left out."""
    hits = []
    for k in range(draws):
        fit, u, p, response = make(k, np.random.default_rng([141, k]))
        lower, upper = fit.band(u, p)
        hits.append(100 * np.mean(((lower <= response) & (response <= upper))[SETTLING:]))
    coverage = f"{np.mean(hits):.1f} ± {np.std(hits) / np.sqrt(draws):.1f}%"
    columns = {"fit": job, "draws": draws, "coverage, with its standard error": coverage}
    return Row(job, float(np.mean(hits)), "%", *target, columns=columns)


def _random(draw=forecasts.plain, coloured=False, missing=0.0, blind=False, **options) -> Make:
    def make(k, rng):
        while True:
            # A few of the nonlinear systems diverge.
            truth, signals = draw(k, rng)
            u, p = signals(SAMPLES)
            if np.abs(y := systems.respond(truth, u, p, rng).y).max() < 1e4:
                break
        if coloured:
            pole, e = rng.uniform(0.5, 0.95), rng.standard_normal(y.shape)
            y = truth.simulate(u, p) + signal.lfilter(
                [np.sqrt(truth.Q[0, 0, 0] * (1 - pole**2))], [1, -pole], e, axis=0
            )
        data = lpvc.Data(np.where(rng.random(y.shape) < missing, np.nan, y), u, p)
        if blind:
            fit = lpvc.identify(data, truth.order, workers=1, **options)
        else:
            fit = lpvc.refine(truth, data, workers=1, **options)
        u, p = signals(NEW)
        return fit, u, p, truth.simulate(u, p)

    return make


def prediction() -> Iterator[Row]:
    yield _coverage("prediction focus", _random())


def simulation() -> Iterator[Row]:
    yield _coverage("simulation focus, coloured noise", _random(coloured=True, focus="simulation"))
    gaps = _random(coloured=True, missing=0.3, focus="simulation")
    yield _coverage("the same with 30% of y missing", gaps, FEWER)
    yield _coverage("simulation focus, noise through a scheduled K", _random(focus="simulation"), FEWER)


def other_kinds() -> Iterator[Row]:
    yield _coverage("a dead time", _random(forecasts.delayed), FEWER)
    yield _coverage("self-scheduled", _random(partial(forecasts.nonlinear, learned=False)), FEWER)


def identified() -> Iterator[Row]:
    """With no start at the true system."""
    yield _coverage("`identify` with the order given", _random(blind=True), FEWER)


def learned() -> Iterator[Row]:
    yield _coverage(
        "a map of x and u", _random(partial(forecasts.nonlinear, learned=True), focus="simulation"), FEWER, ()
    )


def learned_plants() -> Iterator[Row]:
    def make(k, rng):
        plant = list(nonlinear.PLANTS.values())[k]
        fit = lpvc.identify(plant.record(1500, 141), plant.order, learn_scheduling=1, workers=1)
        new = plant.record(1000, 142, noisy=False)
        return fit, new.u, new.p, new.y

    job = "`learn_scheduling=1` on 1,500 samples of physical plants, which no map describes exactly"
    yield _coverage(job, make, len(nonlinear.PLANTS), ())


CASES = [prediction, simulation, other_kinds, identified, learned, learned_plants]
