"""The calls that users time, in fresh processes with no thread pinned. It needs the measured records in LPVC_DATA.

The cases against version 0.1.0 need --release, an interpreter that has a wheel of it.
"""

import json
import os
import pickle
import subprocess
import sys
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np
import physical
import records
from harness import Row, duration, timed

import lpvc

# It uses only what every release has. Libraries that load on first use are no part of a fit.
_CALLER = """
import hashlib, json, pickle, sys, time, warnings
import numpy as np, lpvc
warnings.simplefilter("ignore")
jobs, options = pickle.load(sys.stdin.buffer)
u, p, e = np.random.default_rng(0).standard_normal((3, 500))
lpvc.identify(lpvc.Data(np.convolve(u, 0.5 ** np.arange(30))[:500] + 0.1 * e, u, p))
for job in jobs:
    data, start = [lpvc.Data(y, u, p, dt=dt) for y, u, p, dt in job], time.perf_counter()
    model = lpvc.identify(data, **options).model
    seconds = time.perf_counter() - start
    print(json.dumps([seconds, hashlib.sha256(b"".join(getattr(model, m).tobytes() for m in "ABCDK")).hexdigest()]))
"""
# The callers take turns after so many records, so that a slow spell of the machine hits all alike.
_TURN = 8
_LARGE = "mirror", "f16"


def _training(make: Callable[[], records.Job]) -> list[lpvc.Data]:
    return make().training


SPLITS, PLANTS, LINEAR = "15 measured splits with a p", "37 physical plants", "12 measured records with no p"
GROUPS: dict[str, Callable[[], list[list[lpvc.Data]]]] = {
    SPLITS: lambda: list(map(_training, records.SCHEDULED.values())),
    PLANTS: lambda: [[plant.record(1)] for plant in physical.PLANTS.values()],
    LINEAR: lambda: [
        _training(records.MEASURED[n]) for n in records.MEASURED if n not in (*records.SCHEDULED, *_LARGE)
    ],
}


class Outcomes(NamedTuple):
    seconds: np.ndarray
    digests: tuple[str, ...]


def _release() -> str:
    if not (release := os.environ.get("LPVC_RELEASE")):
        raise SystemExit("this needs --release, with an interpreter that has version 0.1.0")
    return release


def _output(python: str, code: str, given: Any = None) -> bytes:
    environment = {name: value for name, value in os.environ.items() if not name.endswith("_NUM_THREADS")}
    if python != sys.executable:
        environment.pop("PYTHONPATH", None)
    return subprocess.check_output([python, "-c", code], input=pickle.dumps(given), env=environment)


def _run(jobs: list[list[lpvc.Data]], python: str = sys.executable, **options: Any) -> list[tuple[float, str]]:
    arrays = [[(record.y, record.u, record.p, record.dt) for record in job] for job in jobs]
    return list(map(json.loads, _output(python, _CALLER, (arrays, options)).splitlines()))


@cache
def _outcomes(group: str) -> dict[str, Outcomes]:
    release, degree = _release(), {} if group == LINEAR else {"degree": "auto"}
    callers = {"plain": _run, "one core": partial(_run, workers=1), "release": partial(_run, python=release, **degree)}
    jobs, made = GROUPS[group](), {name: [] for name in callers}
    for first in range(0, len(jobs), _TURN):
        for name, caller in callers.items():
            made[name] += caller(jobs[first : first + _TURN])
    return {name: Outcomes(np.array([t for t, _ in own]), tuple(d for _, d in own)) for name, own in made.items()}


def _gain(over: str, *groups: str) -> float:
    ratios = [_outcomes(group)[over].seconds / _outcomes(group)["plain"].seconds for group in groups]
    return float(np.exp(np.log(np.concatenate(ratios)).mean()))


def plain_call() -> Iterator[Row]:
    for group in GROUPS:
        ours, theirs = (_outcomes(group)[name].seconds for name in ("plain", "release"))
        columns = {
            "records": group,
            "median": duration(np.median(ours)),
            "longest": duration(ours.max()),
            "version 0.1.0: median": duration(np.median(theirs)),
            "its longest": duration(theirs.max()),
            "times as fast as that": f"{_gain('release', group):.2f}",
            "two cores over one": f"{_gain('one core', group):.2f}",
        }
        yield Row(group, _gain("release", group), "×", least=2 if group == LINEAR else None, columns=columns)
    yield Row("the splits and the plants together", _gain("release", SPLITS, PLANTS), "×", least=3, columns={})
    seconds = _outcomes(SPLITS)["plain"].seconds
    yield Row("the longest split over the median", seconds.max() / np.median(seconds), "×", most=10, columns={})
    yield Row("two cores over one", _gain("one core", *GROUPS), "×", least=1.5, columns={})
    pairs = (zip(_outcomes(g)["plain"].digests, _outcomes(g)["one core"].digests, strict=True) for g in GROUPS)
    yield Row("fits whose bits change with `workers`", sum(a != b for own in pairs for a, b in own), most=0)


def two_calls() -> Iterator[Row]:
    """Two separate calls share nothing but the GIL, so threads within one call could gain no more."""
    gains = []
    for plant in list(physical.PLANTS.values())[::4]:
        call = partial(lpvc.identify, plant.record(1), workers=1)
        call()
        with ThreadPoolExecutor(2) as pool:
            gains.append(2 * timed(call)[1] / timed(partial(_both, pool, call))[1])
    detail = f"from {min(gains):.2f} to {max(gains):.2f} on {len(gains)} of the plants"
    yield Row("two separate calls in two threads, over one after the other", np.median(gains), "×", detail=detail)


def _both(pool: ThreadPoolExecutor, call: Callable[[], Any]) -> None:
    for future in [pool.submit(call), pool.submit(call)]:
        future.result()


_KERNELS = """
import json, time
import numpy as np, lpvc
rng, calls = np.random.default_rng(0), {}
y, u, p = rng.uniform(-1, 1, (3, 100_000, 1))
calls["`word_moments`, 255 words"] = lambda: lpvc.word_moments(y, u, p, 7, workers=1)
for order, degree in (3, 1), (12, 1), (30, 1), (3, 6):
    A, B, K = (0.1 * rng.standard_normal((1 + degree, order, n)) / order**0.5 for n in (order, 1, 1))
    terms = lpvc.Polynomials(np.arange(1, degree + 1)[:, None], [[-1, 1]]) if degree > 1 else None
    model = lpvc.Model(A, B, np.ones((1, order)), [[0]], K=K, polynomials=terms)
    name = f"order {order}, degree {degree}"
    calls[f"`simulate`, {name}"] = lambda model=model: model.simulate(u, p)
    calls[f"`predict`, {name}"] = lambda model=model, data=lpvc.Data(y, u, p): model.predict(data)
A, G = 0.15 * rng.standard_normal((2, 8, 8)), 0.05 * rng.standard_normal((2, 8, 1))
calls["`innovation_gain`, order 8"] = lambda: lpvc.innovation_gain(A, G, np.ones((1, 8)), np.ones((2, 1, 1)), [1, 1])
def timed(call):
    start = time.perf_counter()
    call()
    return time.perf_counter() - start
print(json.dumps({name: min(timed(call) for _ in range(20)) for name, call in calls.items()}))
"""


def kernels() -> Iterator[Row]:
    """The best time of each public call on 100,000 samples, from processes that take turns."""
    pythons = sys.executable, _release()
    runs = [[json.loads(_output(python, _KERNELS)) for python in pythons] for _ in range(3)]
    for job in runs[0][0]:
        ours, theirs = np.min([[times[job] for times in run] for run in runs], axis=0)
        # Two runs of the same code differ by this much.
        yield Row(
            f"{job}; version 0.1.0", theirs / ours, "×", 0.95, detail=f"{duration(ours)} against {duration(theirs)}"
        )


def slow_calls() -> Iterator[Row]:
    jobs = {"the mirror, with three inputs and outputs": "mirror", "the F-16, with three outputs": "f16"}
    maps = {f"the {name}, with `learn_scheduling=True`": name for name in ("tanks", "drives", "battery")}
    for job, name in (jobs | maps).items():
        [(seconds, _)] = _run([_training(records.MEASURED[name])], learn_scheduling=job in maps)
        yield Row(job, seconds, " s", columns={"record": job, "time": duration(seconds)})


def _six_resonances() -> lpvc.Data:
    rng, A, samples = np.random.default_rng(0), np.zeros((3, 12, 12)), 20_000
    for k, angle in enumerate(0.15 + 0.3 * np.arange(6)):
        A[0, 2 * k : 2 * k + 2, 2 * k : 2 * k + 2] = 0.97 * (
            np.cos(angle) * np.eye(2) + np.sin(angle) * np.array([[0, 1], [-1, 0]])
        )
    A[1:] = 0.002 * rng.standard_normal((2, 12, 12))
    plant = lpvc.Model(A, rng.standard_normal((12, 2)), rng.standard_normal((2, 12)), np.zeros((2, 2)))
    u, p = rng.standard_normal((samples, 2)), np.sin(np.arange(samples)[:, None] / [100, 137])
    y = plant.simulate(u, p)
    return lpvc.Data(y + 0.05 * y.std() * rng.standard_normal(y.shape), u, p)


def time_limit() -> Iterator[Row]:
    data, plant, limits = _six_resonances(), physical.PLANTS["wing_section"], (0.2, 1, 4)
    calls = {f"order {order}": partial(lpvc.identify, data, order) for order in (2, 6, 12, 20, 30, 40)}
    calls["no order"] = partial(lpvc.identify, data)
    calls["learned scheduling"] = partial(lpvc.identify, _training(records.MEASURED["battery"]), learn_scheduling=True)
    start = plant.rough_start(np.random.default_rng(1))
    calls["grey box"] = partial(lpvc.identify_grey_box, plant.record(1, samples=100_000), plant.equations, start)
    lpvc.identify(data[:1000], 2)
    for job, call in calls.items():
        seconds = {limit: timed(partial(call, time_limit=limit))[1] for limit in limits}
        columns = {"call": job} | {f"limit of {limit} s": duration(taken) for limit, taken in seconds.items()}
        yield Row(job, max(taken / (1.25 * limit + 0.5) for limit, taken in seconds.items()), most=1, columns=columns)


CASES = [plain_call, two_calls, kernels, slow_calls, time_limit]
