"""Plants under digital control, from tests/loops.py, and plants with many or idle inputs.

The defaults were tuned on family 0.
"""

from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor

import loops
import numpy as np
import systems
from harness import Row

import lpvc

_FAMILY, _LOOPS = 1, 60


def _outcome(number: int) -> tuple[float, float, bool, bool]:
    loop = loops.loop(number, _FAMILY)
    fit, free = (lpvc.identify(loop.data, feedthrough=feedthrough, workers=1) for feedthrough in ("auto", True))
    limit = loop.informed()
    return limit - loop.score(fit.model), limit - loop.score(free.model), bool(fit.warnings), not all(fit.feedthrough)


def controlled() -> Iterator[Row]:
    with ProcessPoolExecutor(2) as pool:
        shortfalls, with_free_d, warned, fixed = map(np.array, zip(*pool.map(_outcome, range(_LOOPS)), strict=True))
    far = "; ".join(
        f"{loops.loop(k, _FAMILY).description} by {shortfalls[k]:.1f}" + ", warned" * int(warned[k])
        for k in np.flatnonzero(shortfalls > 2)
    )
    yield Row(
        f"{_LOOPS} loops: within 2 of a fit that is told the structure",
        100 * np.mean(shortfalls <= 2),
        "%",
        90,
        aside=far,
    )
    yield Row("over 10 below it with no warning", np.sum((shortfalls > 10) & ~warned), most=0)
    detail = f"{np.sum(with_free_d > 10)} over 10 below it"
    yield Row("within 2 with feedthrough=True", 100 * np.mean(with_free_d <= 2), "%", detail=detail)
    has_one = np.arange(_LOOPS) % len(loops.KINDS) == loops.KINDS.index("feedthrough")
    yield Row("true feedthroughs set to zero", np.sum(fixed & has_one), detail=f"of {has_one.sum()}")


def _is_named(number: int) -> bool:
    fit = lpvc.identify(data := loops.loop(number, _FAMILY, "constant").data, workers=1)
    return any("setpoint must move" in str(w) for w in fit.warnings) and not lpvc.validate(fit.model, data).passed


def constant_setpoint() -> Iterator[Row]:
    with ProcessPoolExecutor(2) as pool:
        named = list(pool.map(_is_named, range(20)))
    yield Row("20 loops with a constant setpoint: a warning, and validate fails", sum(named))


def _idle(seed: int) -> tuple[float, float, int, int]:
    rng = np.random.default_rng([22, seed])
    truth = systems.random_system(2, 2, 1, 1, rng)
    data, (u, p) = (
        systems.respond(truth, *systems.white_signals(2000, 2, 1, rng), rng),
        systems.white_signals(5000, 20, 1, rng),
    )
    fit = lpvc.identify(lpvc.Data(data.y, np.hstack([data.u, rng.uniform(-1, 1, (2000, 18))]), data.p), workers=1)
    runs = fit.model.simulate(u, p), lpvc.identify(data, workers=1).model.simulate(u[:, :2], p)
    ours, told = (lpvc.bfr(truth.simulate(u[:, :2], p), run).item() for run in runs)
    wrong = len({"u1", "u2", "p1"} & set(fit.unused))
    return ours, told, len(fit.unused) - wrong, wrong


def idle_inputs() -> Iterator[Row]:
    with ProcessPoolExecutor(2) as pool:
        ours, told, found, wrong = map(np.array, zip(*pool.map(_idle, range(10)), strict=True))
    detail = f"{np.median(told):.2f} with the two alone; "
    detail += f"{found.sum()} of 180 idle ones named, and {wrong.sum()} useful signals"
    yield Row("2 useful inputs of 20, 10 systems: median BFR", np.median(ours), detail=detail)


def _with_many_inputs(number: int) -> tuple[float, float, bool]:
    data, test, order, delays = systems.many_inputs(number, _FAMILY)
    fit, told = lpvc.identify(data, workers=1), lpvc.identify(data, order, degree=1, delay=delays, workers=1)
    runs = (each.model.simulate(test.u, test.p) for each in (fit, told))
    ours, limit = (max(lpvc.bfr(test.y[50:], run[50:]).item(), 0) for run in runs)
    return ours, limit, bool(fit.warnings)


def many_inputs() -> Iterator[Row]:
    with ProcessPoolExecutor(2) as pool:
        ours, told, warned = map(np.array, zip(*pool.map(_with_many_inputs, range(96)), strict=True))
    detail = f"{told.mean():.2f} with the order, the degree and the dead time given"
    yield Row("96 short records with 4 to 12 inputs: mean BFR", ours.mean(), detail=detail)
    is_far = ours < told - 10
    detail = f"{np.sum(is_far & ~warned)} with no warning; the worst by {np.max(told - ours):.1f}"
    yield Row("over 10 below that", is_far.sum(), detail=detail)


CASES = [controlled, constant_setpoint, idle_inputs, many_inputs]
