"""Keeping a model current: updates, changes, tracking, planned experiments and frequency responses."""

import itertools
import re
from collections.abc import Iterator

import changing
import numpy as np
import records
import systems
from harness import Row

import lpvc

PLANTS = 20
# Those whose test part is apart from the training part, but for the two largest.
MEASURED = [
    name for name in records.MEASURED | records.SCHEDULED if not re.search("swapped|well|armadillo|f16|mirror", name)
]


def quarter() -> Iterator[Row]:
    losses: dict[str, list[float]] = {"refine": [], "update": [], "update, forgetting all": []}
    for k in range(PLANTS):
        plant, fit = changing.plant(k), changing.fitted(k)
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
        plant, fit, rng = changing.plant(k), changing.fitted(k), np.random.default_rng([3, k])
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
        alarms, found = [], ([], [])
        for k, draw in itertools.product(range(PLANTS), range(6)):
            plant, fit, rng = changing.plant(k), changing.fitted(k, **conditions), np.random.default_rng([4, k, draw])
            new = conditions | {"p_range": changing.QUARTER if draw % 2 else changing.WHOLE}
            alarms.append(fit.compare(plant.record(rng, **new)).changed)
            if draw < 4:
                found[draw % 2].append(fit.compare(plant.record(rng, gain=rng.choice([0.95, 1.05]), **new)).changed)
        yield Row(f"compare, {name}: false alarms", 100 * np.mean(alarms), "%", most=5, detail=f"of {len(alarms)}")
        detail = f"of {len(found[0])}; {np.mean(found[1]):.0%} on a quarter of the range"
        yield Row(f"compare, {name}: 5% of gain found", 100 * np.mean(found[0]), "%", 90, detail=detail)


def measured() -> Iterator[Row]:
    """The training part against the test part. Nothing says that these plants stayed as they were."""
    for name in MEASURED if systems.measured_folder() else ():
        job = (records.MEASURED | records.SCHEDULED)[name]()
        fit = lpvc.identify(job.training, time_limit=5)
        change, bfr = fit.compare(job.tests), lpvc.validate(fit.model, job.tests).simulation.bfr.mean()
        yield Row(f"compare, {name}: test BFR", bfr, detail=change.verdict.partition(" than")[0])


def _drifting(number: int, form: str, loop: bool) -> tuple[float, float]:
    """The error in per cent of the tracked model and of the fit, on new signals, as the plant drifts and stays."""
    plant, fit, rng = changing.plant(number), changing.fitted(number), np.random.default_rng([5, number])
    sizes = dict(zip(("gain", "speed", "shape"), rng.choice([-0.3, 0.3], 3), strict=True))
    changes = [{name: 1 + sizes[name] * min(k / 40, 1) for name in FORMS[form]} for k in range(60)]
    (u, p), noise = plant.signals(rng, 6000), plant.noise(rng, 6000, pole=0.7 * (number % 2))
    record = changing.run([plant.model(**now) for now in changes], u, p, noise, plant.feedback() if loop else 0)
    tracker, errors = fit.tracker(), []
    for k, now in enumerate(changes):
        tracker.follow(record[100 * k : 100 * k + 100])
        if k >= 20 and k % 5 == 4:
            errors.append([plant.error(model, **now) for model in (tracker.model, fit.model)])
    return tuple(np.mean(errors, axis=0))


FORMS = {
    "gain and speed": ("gain", "speed"),
    "those and the shape": ("gain", "speed", "shape"),
    "the shape alone": ("shape",),
}


def tracking() -> Iterator[Row]:
    """The shape is a damping ratio, one of two time constants, or how the gain depends on p."""
    for form, loop in itertools.product(FORMS, (False, True)):
        errors = np.array([_drifting(k, form, loop) for k in range(PLANTS)])
        job, shares = f"tracker, {form}, {'closed' if loop else 'open'} loop", errors[:, 0] / errors[:, 1]
        detail = "{:.1f}% against {:.1f}%".format(*np.median(errors, axis=0))
        yield Row(f"{job}: median error over the untracked", np.median(shares), most=0.2, detail=detail)
        yield Row(f"{job}: the most", shares.max(), most=1)


CASES = [quarter, in_turn, changes, measured, tracking]
