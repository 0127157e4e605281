"""Whether models from stable=True stay bounded under the worst signals, and what their proofs cost."""

from collections.abc import Iterator

import nonlinear
import numpy as np
import systems
from harness import Row
from scipy import linalg

import lpvc

SCHEDULED, LEARNED, SAMPLES, LARGER = 40, 10, 1_000_000, 10


def _fragile(k: int, rng: np.random.Generator) -> tuple[lpvc.Fit, lpvc.Data]:
    """Its frozen models are stable, and p moves slowly. For three in four, fast switching makes it diverge."""
    nx, scheduling, fragile = 2 + k % 3, 1 + k // 2 % 2, k % 8 < 6
    while True:
        A = rng.standard_normal((1 + scheduling, nx, nx))
        grid = np.column_stack([np.ones(200), np.clip(rng.uniform(-1.5, 1.5, (200, scheduling)), -1, 1)])
        A *= 0.9 / np.abs(np.linalg.eigvals(np.tensordot(grid, A, 1))).max()
        truth = lpvc.Model(A, rng.standard_normal((nx, 1)), rng.standard_normal((1, nx)), [[0]])
        corners = truth.vertices([(-1, 1)] * scheduling).A
        if (np.abs(np.linalg.eigvals(corners[:, None] @ corners)).max() > 1.2) == fragile:
            break
    u, p = systems.slow_signals(1500, 1, scheduling, rng)
    y = truth.simulate(u, p)
    data = lpvc.Data(y + 0.05 * y.std() * rng.standard_normal(y.shape), u, p)
    focus = ("prediction", "simulation")[k % 2]
    return lpvc.identify(data, nx, focus=focus, degree=1, delay=0, stable=True, workers=1), data


def _learned(k: int) -> tuple[lpvc.Fit, lpvc.Data]:
    plant = list(nonlinear.PLANTS.values())[k * len(nonlinear.PLANTS) // LEARNED]
    data = plant.record(800, 144)
    return lpvc.identify(data, plant.order, delay=0, learn_scheduling=1, stable=True, workers=1), data


def _peak(model: lpvc.Model, data: lpvc.Data, rng: np.random.Generator) -> float:
    """Of the output, over the recorded one. u and p jump between their ends, after holds of 1 to 100 samples."""

    def jumping(signal: np.ndarray) -> np.ndarray:
        holds = np.repeat(rng.choice([1, 2, 5, 100], SAMPLES // 1000), 1000)[:, None]
        flips = np.cumsum(rng.random((SAMPLES, signal.shape[1])) < 1 / holds, axis=0)
        return np.where(flips % 2, signal.min(axis=0), signal.max(axis=0))

    y = model.simulate(LARGER * jumping(data.u), jumping(data.p))
    return float(np.nan_to_num(np.abs(y).max() / np.abs(data.y).max(), nan=np.inf))


def _is_proof(fit: lpvc.Fit, data: lpvc.Data) -> bool:
    """By generalised eigenvalues, at the corners that `vertices` gives."""
    P, rate = fit.certificate.P, fit.certificate.rate
    corners = fit.model.vertices(np.column_stack([data.p.min(axis=0), data.p.max(axis=0)])).A
    return rate < 1 and all(linalg.eigvalsh(A.T @ P @ A, P).max() <= rate**2 for A in corners)


def bounded() -> Iterator[Row]:
    """A run counts as bounded if it stays within 10,000 times the recorded output, of which the input explains 10."""
    rng = np.random.default_rng(144)
    fits = [_fragile(k, np.random.default_rng([144, k])) for k in range(SCHEDULED)] + list(
        map(_learned, range(LEARNED))
    )
    peaks = np.array([_peak(fit.model, data, rng) for fit, data in fits])
    yield Row(
        f"proofs that hold by an independent check, of {len(fits)}",
        sum(_is_proof(*pair) for pair in fits),
        least=len(fits),
    )
    detail = f"the largest reaches {peaks.max():,.0f} times the recorded output"
    yield Row("runs that stay bounded", np.sum(peaks < 1e4), least=len(fits), detail=detail)
    for name, part in (("scheduled", fits[:SCHEDULED]), ("learned", fits[SCHEDULED:])):
        refitted = [(fit, data) for fit, data in part if fit.unconstrained]
        costs = [(fit.unconstrained.simulation_bfr - fit.simulation_bfr).item() for fit, _ in refitted] or [0]
        diverged = sum(_peak(fit.unconstrained.model, data, rng) >= 1e4 for fit, data in refitted)
        detail = (
            f"at most {max(costs):.1f}; {len(refitted)} of {len(part)} refitted, {diverged} of those diverge without it"
        )
        yield Row(
            f"{name} models: the median cost of a refit, in training BFR", round(np.median(costs), 1), detail=detail
        )


CASES = [bounded]
