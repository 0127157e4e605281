"""How often the warning that the data do not determine the model is given in vain, and how often it is missed."""

from collections.abc import Iterator

import forecasts
import numpy as np
import plants
import systems
from harness import Row

import lpvc

DRAWS = 100


def _is_open(fit: lpvc.Fit) -> bool:
    return any("the data do not determine the model" in str(warning) for warning in fit.warnings)


def _well_excited(job: str, warned: list[bool]) -> Row:
    columns = {"experiments": job, "fits": len(warned), "with this warning": sum(warned)}
    return Row(job, 100 * np.mean(warned), "%", most=2, aside=f"numbers {np.flatnonzero(warned)}", columns=columns)


def random_systems() -> Iterator[Row]:
    """White or low-pass signals, 30% noise, and 500 to 2,000 samples."""
    warned = []
    for k in range(DRAWS):
        truth, signals = forecasts.plain(k, rng := np.random.default_rng([142, k]))
        data = systems.respond(truth, *signals(int(rng.integers(500, 2000))), rng)
        warned.append(_is_open(lpvc.identify(data, truth.order, workers=1)))
    yield _well_excited("random systems, white or low-pass signals", warned)


def logged_plants() -> Iterator[Row]:
    warned = []
    for k in range(DRAWS):
        plant, data = plants.experiment(k, 1)[:2]
        warned.append(_is_open(lpvc.identify(data, plant.affine.order, delay=plant.delay, workers=1)))
    yield _well_excited("logged plants under noise, binary signals, steps or a chirp", warned)


def _poor_signals(kind: str, rng: np.random.Generator) -> list[tuple[np.ndarray, np.ndarray]]:
    switching = np.repeat(rng.choice([-1.0, 1.0], 500), 2)
    if kind == "two levels of p":
        return [(switching[:500], np.full(500, -1.0)), (switching[500:], np.full(500, 1.0))]
    if kind == "p = u, with two levels":
        return [(switching, switching)]
    if kind == "one sine":
        return [(np.sin(rng.uniform(0.1, 1) * np.arange(1000)), np.empty((1000, 0)))]
    return [(np.repeat([-1.0, 1.0], [1, 300]), np.empty((301, 0)))]


def poor_experiments() -> Iterator[Row]:
    """A fit is bad if its free run on white signals within the recorded ranges has a BFR below 80."""
    for kind in ("two levels of p", "p = u, with two levels", "one sine", "a step after one sample"):
        bad, silent = 0, 0
        for k in range(DRAWS // 4):
            rng = np.random.default_rng([143, k])
            runs = _poor_signals(kind, rng)
            truth = systems.random_system(2, 1, 1, scheduled := int(runs[0][1].size > 0), rng, noise=0.02)
            # The sine's record begins once the transient, which would show the plant, has died.
            records = [systems.respond(truth, u, p, rng)[300 * (kind == "one sine") :] for u, p in runs]
            fit, u, p = lpvc.identify(records, 2, workers=1), *rng.uniform(-1, 1, (2, 1000, 1))
            failed = systems.fresh_bfr(fit.model, truth, u, (u if "=" in kind else p)[:, :scheduled]) < 80
            bad, silent = bad + failed, silent + (failed and not fit.warnings)
        columns = {"experiments": kind, "fits": DRAWS // 4, "bad ones": bad, "of those, with no warning": int(silent)}
        yield Row(kind, silent, most=0, columns=columns)


CASES = [random_systems, logged_plants, poor_experiments]
