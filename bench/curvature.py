"""Plants that are not affine in p: those of tests/physical.py, truly affine ones, and the two measured batteries.

The search was tuned on the records of seed 0, and with the batteries' test scores in view.
"""

from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from typing import NamedTuple
from unittest import mock

import numpy as np
import physical
import records
import systems
from harness import Row, duration, timed

import lpvc
from lpvc.search._rule import VETOES

_SEED = 1


class Outcome(NamedTuple):
    score: float  # of the worst output
    order: int
    degree: int
    seconds: float
    advises: bool


def _outcome(name: str, degree: int | str, vetoes: int = len(VETOES)) -> Outcome:
    plant = physical.PLANTS[name]
    with mock.patch.dict(VETOES, dict(list(VETOES.items())[:vetoes]), clear=True):
        fit, seconds = timed(partial(lpvc.identify, plant.record(_SEED), degree=degree, workers=1))
    advises = any(f"Pass {argument}" in str(w) for w in fit.warnings for argument in ("degree", "scheduled_output"))
    return Outcome(plant.scores(fit.model, _SEED).min(), fit.order, fit.degree, seconds, advises)


def physical_plants() -> Iterator[Row]:
    names = list(physical.PLANTS)
    with ProcessPoolExecutor(2) as pool:
        chosen, plain = (list(pool.map(partial(_outcome, degree=degree), names)) for degree in ("auto", 1))
    orders = np.array([plant.order for plant in physical.PLANTS.values()])
    for name, order, ours, affine in zip(names, orders, chosen, plain, strict=True):
        detail = f"order {ours.order} of {order}, degree {ours.degree}, {duration(ours.seconds)}; plain call "
        detail += (
            f"{affine.score:.2f} at order {affine.order}, {duration(affine.seconds)}" + ", warned" * affine.advises
        )
        yield Row(f"{name}: BFR", ours.score, detail=detail)
    ours, affine = (Outcome(*map(np.array, zip(*outcomes, strict=True))) for outcomes in (chosen, plain))
    for call, outcome, least in (('degree="auto"', ours, 90), ("the plain call", affine, None)):
        good = (outcome.score >= 98.5) & (outcome.order <= orders)
        detail = f"{good.sum()} of {len(names)}; median BFR {np.median(outcome.score):.2f}, "
        detail += f"the lowest {outcome.score.min():.2f}"
        yield Row(f"{call}: BFR of 98.5 with no spare state", 100 * good.mean(), "%", least, detail=detail)
    detail = f"{duration(np.median(ours.seconds))} against {duration(np.median(affine.seconds))}"
    yield Row(
        "median time over the plain call's",
        np.median(ours.seconds) / np.median(affine.seconds),
        "×",
        most=2,
        detail=detail,
    )
    detail = f"{np.sum(affine.score < 90)} are below 90, and {affine.advises.sum()} have the warning"
    yield Row(
        "plain call below 90 with no warning", np.sum((affine.score < 90) & ~affine.advises), most=0, detail=detail
    )


def without_the_veto() -> Iterator[Row]:
    with ProcessPoolExecutor(2) as pool:
        outcomes = list(pool.map(partial(_outcome, degree="auto", vetoes=len(VETOES) - 1), physical.PLANTS))
    spare = sum(outcome.order > plant.order for outcome, plant in zip(outcomes, physical.PLANTS.values(), strict=True))
    detail = f"of {len(outcomes)}; median BFR {np.median([outcome.score for outcome in outcomes]):.2f}"
    yield Row("plants with spare states, without the veto on those", spare, detail=detail)


def _affine_degree(number: int) -> int:
    """Half have white signals, and half a coloured input and a slow p."""
    rng = np.random.default_rng([22, _SEED, number])
    order, nu, ny, scheduling = rng.integers([1, 1, 1, 1], [5, 3, 3, 4])
    signals = systems.white_signals if number % 2 else systems.slow_signals
    data = systems.respond(
        systems.random_system(order, nu, ny, scheduling, rng), *signals(4000, nu, scheduling, rng), rng
    )
    return lpvc.identify(data, degree="auto", workers=1).degree


def affine_plants() -> Iterator[Row]:
    with ProcessPoolExecutor(2) as pool:
        degrees = np.array(list(pool.map(_affine_degree, range(60))))
    detail = f"the others: numbers {np.flatnonzero(degrees > 1).tolist()}" * bool(degrees.max() > 1)
    yield Row("60 random affine systems: degree 1", 100 * np.mean(degrees == 1), "%", 95, detail=detail)


def _battery(name: str) -> tuple[np.ndarray, str]:
    job = records.MEASURED[name]()
    fit, seconds = timed(partial(lpvc.identify, job.training, degree="auto", workers=1))
    deviations = [test.y[job.initial :].std() for test in job.tests]
    return job.errors(
        partial(job.run, fit.model)
    ).ravel() * deviations, f"order {fit.order}, degree {fit.degree}, {duration(seconds)}"


def batteries() -> Iterator[Row]:
    with ProcessPoolExecutor(2) as pool:
        (cycles, detail), (cell, cell_detail) = pool.map(_battery, ("drive_cycles", "battery"))
    for name, error, most in zip(("US06", "LA92", "HWFET"), cycles, (20, 10, 20), strict=True):
        yield Row(f"drive cycles, {name}", error, " mV", most=most, detail=detail)
    yield Row("battery, from the state of charge alone", 1000 * cell.item(), " mV", most=27, detail=cell_detail)


CASES = [physical_plants, without_the_veto, affine_plants, batteries]
