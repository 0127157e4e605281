"""Keeping a model current: updates, changes, tracking, planned experiments and frequency responses."""

import itertools
from collections.abc import Iterator
from functools import cache

import changing
import numpy as np
from harness import Row

import lpvc

PLANTS = 20


@cache
def _fit(number: int, **conditions) -> lpvc.Fit:
    record = changing.plant(number).record(np.random.default_rng([1, number]), **conditions)
    return lpvc.identify(record, workers=1)


def quarter() -> Iterator[Row]:
    losses: dict[str, list[float]] = {"refine": [], "update": [], "update, forgetting all": []}
    for k in range(PLANTS):
        plant, fit = changing.plant(k), _fit(k)
        record = plant.record(np.random.default_rng([2, k]), p_range=changing.QUARTER, pole=0.7 * (k % 2))
        fits = lpvc.refine(fit.model, record), fit.update(record), fit.update(record, forgetting_factor=0)
        for listed, newer in zip(losses.values(), fits, strict=True):
            listed.append(plant.score(fit.model) - plant.score(newer.model))
    for name, lost in losses.items():
        job = f"{name}, on a quarter of the range: the most BFR lost over the whole"
        yield Row(job, max(lost), most=0.5, detail=f"median {np.median(lost):.2f}")


def in_turn() -> Iterator[Row]:
    behind, held = [], []
    for k in range(PLANTS):
        plant, fit, rng = changing.plant(k), _fit(k), np.random.default_rng([3, k])
        records = [plant.record(np.random.default_rng([1, k]))]
        for _ in range(5):
            records.append(plant.record(rng))
            fit = fit.update(records[-1])
        behind.append(plant.score(lpvc.identify(records).model) - plant.score(fit.model))
        u, p = plant.signals(rng, 3000)
        (lower, upper), y = fit.band(u, p), plant.model().simulate(u, p)
        held.append(100 * np.mean(((lower <= y) & (y <= upper))[500:]))
    yield Row("five updates: BFR behind one fit to all", np.median(behind), most=0.5, detail=f"worst {max(behind):.2f}")
    yield Row("five updates: the 95% band holds", np.mean(held), "%", 90, detail=f"least {min(held):.0f}%")


CONDITIONS = {
    "white noise": {},
    "coloured noise": {"pole": 0.9},
    "feedback, coloured noise": {"pole": 0.9, "loop": True},
}


def changes() -> Iterator[Row]:
    """Each new record has another draw of the signals. Every other one covers a quarter of the range of p."""
    for name, conditions in CONDITIONS.items():
        alarms, found = [], []
        for k, draw in itertools.product(range(PLANTS), range(6)):
            plant, fit, rng = changing.plant(k), _fit(k, **conditions), np.random.default_rng([4, k, draw])
            new = conditions | {"p_range": changing.QUARTER if draw % 2 else changing.WHOLE}
            alarms.append(fit.compare(plant.record(rng, **new)).changed)
            if draw < 2:
                found.append(fit.compare(plant.record(rng, gain=rng.choice([0.95, 1.05]), **new)).changed)
        yield Row(f"compare, {name}: false alarms", 100 * np.mean(alarms), "%", most=5, detail=f"of {len(alarms)}")
        yield Row(f"compare, {name}: 5% of gain found", 100 * np.mean(found), "%", 90, detail=f"of {len(found)}")


CASES = [quarter, in_turn, changes]
