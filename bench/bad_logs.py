"""Records with missing outputs or spikes, on the random systems of the accuracy suite that have up to 4 states."""

from collections.abc import Iterator
from functools import partial

import numpy as np
import systems
from accuracy import Draw
from harness import Row, timed

import lpvc

_SYSTEMS = 16


def _draw(number: int, samples: int) -> tuple[Draw, np.random.Generator]:
    rng = np.random.default_rng([15, number])
    nu, ny, scheduling = rng.integers(1, 3, 3).tolist()
    signals = partial(systems.slow_signals if number % 3 else systems.white_signals, nu=nu, scheduling=scheduling)
    noise = rng.choice([0.03, 0.1, 0.3])
    return Draw.of(systems.random_system(2 + number % 3, nu, ny, scheduling, rng, noise), signals, samples, rng), rng


def _spoilt(draw: Draw, kind: str, rng: np.random.Generator) -> tuple[lpvc.Data, lpvc.Data]:
    """The record as it is logged, and with its bad samples marked as missing."""
    y, u, p = draw.data.y, draw.data.u, draw.data.p
    bad = rng.random(y.shape) < (0.3 if kind == "30% missing" else 0.01)
    good = lpvc.Data(np.where(bad, np.nan, y), u, p)
    sizes = y.std(axis=0) * rng.choice([-1, 1], y.shape) * np.exp(rng.uniform(np.log(3), np.log(100), y.shape))
    return good if kind == "30% missing" else lpvc.Data(y + bad * sizes, u, p), good


def gaps_and_spikes() -> Iterator[Row]:
    """The limit is the refinement of the true system on the good samples. Spikes are 3 to 100 deviations of y."""
    results: dict[str, list[tuple[float, float]]] = {"30% missing": [], "1% spikes": []}
    for draw, rng in (_draw(number, 5000) for number in range(_SYSTEMS)):
        clean = timed(partial(lpvc.identify, draw.data, workers=1))[1]
        for kind, outcomes in results.items():
            logged, good = _spoilt(draw, kind, rng)
            fit, seconds = timed(partial(lpvc.identify, logged, workers=1))
            outcomes.append((draw._replace(data=good).limit() - draw.score(fit.model), seconds / clean))
    for kind, outcomes in results.items():
        shortfalls, ratios = np.array(outcomes).T
        detail = f"the largest shortfall is {shortfalls.max():.2f}"
        yield Row(
            f"{kind}: within 0.5 of the limit, of {_SYSTEMS}", np.sum(shortfalls <= 0.5), least=_SYSTEMS, detail=detail
        )
        yield Row(
            f"{kind}: median time over a clean record's",
            np.median(ratios),
            "×",
            most=2,
            detail=f"at most {ratios.max():.1f}×",
            columns={},
        )


def clean_records() -> Iterator[Row]:
    draws = (_draw(100 + number, 2000)[0] for number in range(100))
    touched = sum(bool(lpvc.identify(draw.data, draw.truth.order, workers=1).rejected) for draw in draws)
    yield Row("100 clean records: those with a sample rejected", touched, most=1)


CASES = [gaps_and_spikes, clean_records]
