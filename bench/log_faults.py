"""Faults of the logger on random logged plants, and every warning of the default call on the measured records."""

import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from typing import Any

import numpy as np
import plants
import records
from harness import Row

import lpvc

# Those with one input and one output, in open loop and with no dead time. No other suite has this family.
FAMILY, NUMBERS = 25, [number for number in range(50) if number % 10 < 4]
_KINDS = {
    "wrapped": "a wrapped angle",
    "late": "an input that is logged late",
    "clipped": "a sensor that clips",
    "saturated": "an actuator that saturates",
    "held": "a held output with a little noise",
    "noisy": "an input with 30% of noise",
}
_CHANGES = "changes over the record"
_ANY = _CHANGES, "the log was mended", "is held in between", "dropout"


def _each(job: Callable[[Any], Any], items: Any) -> list[Any]:
    with ProcessPoolExecutor(2, initializer=warnings.simplefilter, initargs=("ignore",)) as workers:
        return list(workers.map(job, items))


def _fit(data: Any) -> lpvc.Fit:
    return lpvc.identify(data, workers=1)


def _says(fit: lpvc.Fit, *texts: str) -> bool:
    return any(text in str(warning) for warning in fit.warnings for text in texts)


def _loss_through(kind: str, number: int) -> float:
    """Against a fit that is told which samples are good."""
    experiment, rng = plants.experiment(number, FAMILY), np.random.default_rng([FAMILY, 1, number])
    y, u, p, times = experiment.data.y, experiment.data.u, experiment.data.p, np.arange(len(experiment.data))
    if kind == "a held output":
        interval = int(rng.integers(3, max(experiment.plant.fastest / 4, 4)))
        is_new = times % interval == 0 if rng.random() < 0.5 else (rng.random(len(y)) < 1 / interval) | (times == 0)
        logged = lpvc.Data(y[np.maximum.accumulate(times * is_new)], u, p)
        good: Any = lpvc.Data(np.where(is_new[:, None], y, np.nan), u, p)
    else:
        bad = np.zeros(len(y), bool)
        for first in rng.choice(len(y) - 100, 5, replace=False) + 50:
            bad[first : first + rng.integers(1, 5)] = True
        logged = lpvc.Data(y, np.where(bad[:, None], u.min() - rng.uniform(1, 5) * np.ptp(u), u), p)
        good = lpvc.Data(y, np.where(bad[:, None], np.nan, u), p).split_at_gaps()
    return experiment.score(_fit(good).model) - experiment.score(_fit(logged).model)


def fitted_through() -> Iterator[Row]:
    for kind in ("a held output", "a dropped input"):
        losses = np.array(_each(partial(_loss_through, kind), NUMBERS))
        detail = f"the largest loss is {losses.max():.2f}"
        job = f"{kind}: within 1 BFR of a fit to the good samples, of {len(losses)}"
        yield Row(job, np.sum(losses <= 1), least=len(losses), detail=detail)


def _logged(kind: str, experiment: plants.Experiment, rng: np.random.Generator) -> tuple[lpvc.Data, lpvc.Data]:
    """The record with this fault, and without it."""
    plant, (y, u, p) = experiment.plant, (getattr(experiment.data, name) for name in "yup")
    if kind == "wrapped":
        y = y * rng.uniform(1.2, 3) * 360 / np.ptp(y)
        return lpvc.Data(y % 360, u, p), lpvc.Data(y, u, p)
    if kind == "late":
        lead = int(np.clip(plant.fastest * rng.uniform(0.1, 0.5), 2, 120))
        return lpvc.Data(y[lead:], u[:-lead], p[lead:]), experiment.data
    if kind == "clipped":
        return lpvc.Data(np.minimum(y, np.quantile(y, rng.uniform(0.6, 0.9))), u, p), experiment.data
    if kind == "saturated":
        limited = np.clip(u, *np.quantile(u, [rng.uniform(0, 0.3), rng.uniform(0.7, 0.9)]))
        y = y + plants.response(plant, limited, p) - plants.response(plant, u, p)
        return lpvc.Data(y, u, p), lpvc.Data(y, limited, p)
    if kind == "held":
        times = np.arange(len(y))
        held = y[times - times % int(rng.integers(3, max(plant.fastest / 4, 4)))]
        return lpvc.Data(held + 1e-3 * y.std() * rng.standard_normal(y.shape), u, p), experiment.data
    return lpvc.Data(y, u + 0.3 * u.std() * rng.standard_normal(u.shape), p), experiment.data


def _repaired(kind: str, number: int) -> tuple[float, bool]:
    """The BFR that the fault costs on the record without it, and whether it is mended."""
    logged, clean = _logged(kind, plants.experiment(number, FAMILY), np.random.default_rng([FAMILY, 2, number]))
    best, fit = _fit(clean), _fit(logged)
    ideal, reached = (lpvc.validate(each, clean, mend=False).simulation.bfr.item() for each in (best, fit))
    return ideal - reached, kind in [repair.kind for repair in fit.repairs]


def mended() -> Iterator[Row]:
    for kind in _KINDS:
        losses, is_mended = np.array(_each(partial(_repaired, kind), NUMBERS)).T
        detail = f"mended in {is_mended.sum():.0f}; the largest loss is {losses.max():.1f}"
        yield Row(
            f"{_KINDS[kind]}: within 2 BFR of a fit to the clean record, of {len(losses)}",
            np.sum(losses <= 2),
            detail=detail,
        )


def _change(number: int) -> tuple[float, bool]:
    """What a change of the plant costs the training BFR, and whether it is named."""
    experiment, rng = plants.experiment(number, FAMILY), np.random.default_rng([FAMILY, 2, number])
    y, u, p = (getattr(experiment.data, name) for name in "yup")
    clean, time, change = (
        plants.response(experiment.plant, u, p),
        np.linspace(0, 1, len(y))[:, None],
        rng.uniform(0.3, 0.6),
    )
    gain = 1 - change * (time if rng.random() < 0.5 else time > rng.uniform(0.3, 0.7))
    fit = _fit(lpvc.Data(y + (gain - 1) * clean, u, p))
    return lpvc.bfr(y, clean).item() - fit.simulation_bfr.item(), _says(fit, _CHANGES)


def named() -> Iterator[Row]:
    outcomes = zip(NUMBERS, _each(_change, NUMBERS), strict=True)
    costly = {number: is_named for number, (cost, is_named) in outcomes if cost > 5}
    aside = f"not named: {[number for number, told in costly.items() if not told]}"
    share = 100 * np.mean(list(costly.values()))
    yield Row(
        "a plant that changes: named where it costs over 5 BFR",
        share,
        "%",
        90,
        detail=f"of {len(costly)} draws",
        aside=aside,
    )


def _false_alarm(number: int) -> bool:
    return _says(_fit(plants.experiment(number, FAMILY).data), *_ANY)


def clean() -> Iterator[Row]:
    alarms = _each(_false_alarm, range(50))
    aside = f"numbers {np.flatnonzero(alarms).tolist()}"
    yield Row("clean records with any of these findings, of 50", 100 * np.mean(alarms), "%", most=2, aside=aside)


def _warnings_on(name: str) -> list[str]:
    return list(map(str, _fit(records.MEASURED[name]().training).warnings))


def measured() -> Iterator[Row]:
    for name, found in zip(records.MEASURED, _each(_warnings_on, records.MEASURED), strict=True):
        yield Row(f"{name}: warnings", len(found), detail="<br>".join(found))


CASES = [fitted_through, mended, named, clean, measured]
