"""The calls that users time, against the last release: each in a fresh process, with no thread pinned.

It needs --release, an interpreter that has a wheel of that release, and the measured records in LPVC_DATA.
"""

import hashlib
import json
import os
import subprocess
import sys
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np
import records
import systems
from harness import Row, duration, timed

import lpvc


def _random(order: int, outputs: int, samples: int) -> records.Job:
    truth = systems.random_system(order, 2, outputs, 2, np.random.default_rng([24, order]))
    return records._known(truth, lambda n, rng: systems.slow_signals(n, 2, 2, rng), samples, 0, 24)


SIMULATED: dict[str, Callable[[], records.Job]] = {
    "order 4, 500 samples": partial(records._known, systems.VERDULT, systems.verdult_signals, 500, 0, 24),
    "the paper's example, 10,000 samples": partial(records._known, systems.PAPER, systems.paper_signals, 10_000, 0, 24),
    "order 4, 2 outputs, 9,000 samples": partial(_random, 4, 2, 9000),
    "order 3, 30,000 samples": partial(_random, 3, 1, 30_000),
    "an oven": partial(records._oven, 0, 24),
} | {f"logged plant {number}": partial(records._logged, number, 1) for number in range(4)}
_MEASURED = ("tanks", "drives", "pick_and_place", "well_usa", "emps", "drive_cycles")
_MEASURED += tuple(f"daisy/{name}" for name in ("winding", "evaporator", "glass_furnace", "industrial_dryer"))
JOBS = SIMULATED | {name: records.MEASURED[name] for name in _MEASURED}


class Outcome(NamedTuple):
    seconds: float
    errors: list[float]  # of the free run on the test records, over each output's standard deviation
    rmse: float
    order: int
    digest: str

    @property
    def score(self) -> float:
        return 100 * float(np.mean(1 - np.minimum(self.errors, 1)))


def measure(name: str, **options: Any) -> Outcome:
    warnings.simplefilter("ignore", lpvc.Warning)
    job = (JOBS | records.MEASURED)[name]()
    fit, seconds = timed(partial(lpvc.identify, job.training, **options))
    errors = job.errors(partial(job.run, fit.model))
    rmse = np.mean(errors * [np.nanstd(test.y[job.initial :], axis=0) for test in job.tests])
    digest = hashlib.sha256(b"".join(getattr(fit.model, matrix).tobytes() for matrix in "ABCDK")).hexdigest()
    return Outcome(seconds, errors.mean(axis=0).tolist(), rmse, fit.order, digest)


def measure_all(names: list[str], options: dict[str, Any]) -> list[Outcome]:
    # Libraries that load on first use are no part of the fit.
    measure("the paper's example, 10,000 samples")
    return [measure(name, **options) for name in names]


def run(names: list[str], python: str = sys.executable, **options: Any) -> list[Outcome]:
    environment = {name: value for name, value in os.environ.items() if not name.endswith("_NUM_THREADS")}
    if python != sys.executable:
        environment.pop("PYTHONPATH", None)
    code = (
        f"import json, sys; sys.path[:0] = {sys.path[:2]!r}; import everyday; "
        f"print(json.dumps(everyday.measure_all({names!r}, {options!r})))"
    )
    return [Outcome(*row) for row in json.loads(subprocess.check_output([python, "-c", code], env=environment))]


def _release() -> str:
    if not (python := os.environ.get("LPVC_RELEASE")):
        raise SystemExit("this needs --release, with an interpreter that has the last release")
    return python


def _mean(ratios: list[float]) -> float:
    return float(np.exp(np.mean(np.log(ratios))))


def _against(job: str, new: Outcome, old: Outcome, least: float | None = None) -> Row:
    detail = f"{duration(new.seconds)} against {duration(old.seconds)}; BFR {new.score:.2f} against {old.score:.2f}"
    return Row(job, old.seconds / new.seconds, "×", least, detail=f"{detail}; order {new.order} against {old.order}")


@cache
def _outcomes() -> dict[str, list[Outcome]]:
    """By default, with the release, and with one worker. They take turns, so that a slow spell hits all alike."""
    return {name: run([name]) + run([name], _release()) + run([name], workers=1) for name in JOBS}


def default_call() -> Iterator[Row]:
    pairs = {name: (new, old) for name, (new, old, _) in _outcomes().items()}
    yield from (rows := [_against(name, *pair) for name, pair in pairs.items()])
    yield Row(f"geometric mean of those {len(rows)}", _mean([row.value for row in rows]), "×", least=1)
    lost = max(pairs[name][1].score - pairs[name][0].score for name in SIMULATED)
    yield Row("the most BFR lost on a simulated record", lost, most=0.5)


def two_cores() -> Iterator[Row]:
    pairs = [(two, one) for two, _, one in _outcomes().values()]
    ratios = [one.seconds / two.seconds for two, one in pairs]
    detail = f"from {min(ratios):.2f} to {max(ratios):.2f}"
    yield Row("two cores against one, in the geometric mean", _mean(ratios), "×", least=1.6, detail=detail)
    yield Row("records whose bits change with `workers`", sum(two.digest != one.digest for two, one in pairs), most=0)


def two_calls() -> Iterator[Row]:
    """Two separate calls share nothing but the GIL, so threads within one call could gain no more."""
    gains = []
    for make in SIMULATED.values():
        call = partial(lpvc.identify, make().training, workers=1)
        call()
        with ThreadPoolExecutor(2) as pool:
            gains.append(2 * timed(call)[1] / timed(partial(_both, pool, call))[1])
    detail = f"from {min(gains):.2f} to {max(gains):.2f}"
    yield Row("two calls in two threads against one after the other, simulated", _mean(gains), "×", detail=detail)


def _both(pool: ThreadPoolExecutor, call: Callable[[], Any]) -> None:
    for future in [pool.submit(call), pool.submit(call)]:
        future.result()


def learned() -> Iterator[Row]:
    names = ["tanks", "drives", "battery"]
    new, old = (run(names, python, learn_scheduling=True) for python in (sys.executable, _release()))
    yield from (_against(f"{name}, learned", *pair, 1) for name, *pair in zip(names, new, old, strict=True))


def mirror() -> Iterator[Row]:
    (new,), (old,) = run(["mirror"]), run(["mirror"], _release())
    yield _against("mirror", new, old, 1)
    yield Row("its error", 1e6 * new.rmse, " µm", most=0.085, detail=f"against {1e6 * old.rmse:.4f} µm")


def f16() -> Iterator[Row]:
    (old,) = run(["f16"], _release())
    for job, options in (("F-16", {}), ("F-16, learned", {"learn_scheduling": True})):
        (new,) = run(["f16"], **options)
        yield _against(job, new, old, 1)
        each = " / ".join(f"{100 * (1 - error):.1f}" for error in new.errors)
        yield Row("its BFR", new.score, detail=f"by output {each}")


CASES = [default_call, two_cores, two_calls, learned, mirror, f16]
