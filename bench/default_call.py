"""`identify(data)` as users call it: in a process of its own, with no thread pinned."""

import hashlib
import json
import os
import subprocess
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np
import systems
from harness import Row, duration, memory, timed

import lpvc


class Job(NamedTuple):
    order: int
    samples: int
    outputs: int = 0  # the paper's example has its own
    is_given: bool = False

    def __str__(self) -> str:
        system = f"order {self.order}{' given' * self.is_given}" if self.outputs else "the paper's example"
        return f"{system}, N = {self.samples:,}"

    def draw(self, seed: int) -> tuple[lpvc.Model, lpvc.Data, Any]:
        """The system, its record, and fresh signals."""
        if not self.outputs:
            fresh = systems.paper_signals(10_000, np.random.default_rng(1))
            return systems.PAPER, systems.paper_data(self.samples, seed), fresh
        rng = np.random.default_rng([16, self.order, seed])
        truth = systems.random_system(self.order, 2, self.outputs, 2, rng)
        data = systems.respond(truth, *systems.slow_signals(self.samples, 2, 2, rng), rng)
        return truth, data, systems.slow_signals(10_000, 2, 2, rng)


JOBS = Job(3, 100_000), Job(4, 10_000, 2), Job(6, 10_000, 3), Job(8, 100_000, 2), Job(12, 50_000, 3, True)


class Outcome(NamedTuple):
    seconds: float
    score: float
    order: int
    digest: str
    extra_memory: float  # over the data's size


def measure(job: Job, seed: int) -> Outcome:
    warnings.simplefilter("ignore", lpvc.Warning)
    truth, data, fresh = job.draw(seed)
    # Libraries that load on first use are no part of the fit. Writing 5 resets the peak.
    lpvc.identify(Job(3, 2000).draw(0)[1], 3)
    with open("/proc/self/clear_refs", "w") as peak:
        peak.write("5")
    before = memory("VmRSS")
    fit, seconds = timed(partial(lpvc.identify, data, job.order if job.is_given else None))
    extra = (memory("VmHWM") - before) / (data.y.nbytes + data.u.nbytes + data.p.nbytes)
    digest = hashlib.sha256(b"".join(getattr(fit.model, name).tobytes() for name in "ABCDK")).hexdigest()
    return Outcome(seconds, float(systems.fresh_bfr(fit.model, truth, *fresh)), fit.order, digest, extra)


def _run(job: Job, seed: int = 0, **variables: str) -> Outcome:
    environment = {name: value for name, value in os.environ.items() if not name.endswith("_NUM_THREADS")}
    code = (
        f"import json, sys; sys.path[:0] = {sys.path[:2]!r}; from default_call import Job, measure; "
        f"print(json.dumps(measure({job!r}, {seed})))"
    )
    return Outcome(*json.loads(subprocess.check_output([sys.executable, "-c", code], env=environment | variables)))


_alone = cache(_run)


def draws() -> Iterator[Row]:
    for job in JOBS:
        outcomes = [_alone(job, seed) for seed in range(5 if job.order < 8 else 1)]
        seconds, scores, orders, *_ = zip(*outcomes, strict=True)
        detail = (
            f"median of {len(outcomes)} draws, at most {duration(max(seconds))}; BFR {np.median(scores):.2f}; "
            f"the true order in {orders.count(job.order)}"
        )
        yield Row(f"`identify(data)`, {job}", np.median(seconds), " s", detail=detail)


@contextmanager
def _busy_processes(count: int) -> Iterator[None]:
    others = [subprocess.Popen([sys.executable, "-c", "while True: pass"]) for _ in range(count)]
    try:
        yield
    finally:
        for other in others:
            other.kill()
            other.wait()


def busy_machine() -> Iterator[Row]:
    differing = 0
    for job in JOBS:
        alone = _alone(job, 0)
        with _busy_processes(2):
            beside = _run(job)
        differing += len({alone.digest, beside.digest, _run(job, OPENBLAS_NUM_THREADS="1").digest}) > 1
        detail = f"{duration(beside.seconds)} against {duration(alone.seconds)}"
        yield Row(
            f"{job}: time beside two busy processes", beside.seconds / alone.seconds, "×", most=2.5, detail=detail
        )
    yield Row("jobs whose bits change with the load or with BLAS's threads", differing, most=0)


def ten_times_the_samples() -> Iterator[Row]:
    for job in JOBS:
        longer = job._replace(samples=10 * job.samples)
        short, long = _alone(job, 0), _run(longer)
        detail = f"{duration(long.seconds)} against {duration(short.seconds)}"
        yield Row(f"{longer}: time over a tenth's", long.seconds / short.seconds, "×", most=10, detail=detail)
        detail = f"{long.extra_memory:.1f} times the data's size"
        yield Row(
            "extra memory over a tenth's", 10 * long.extra_memory / short.extra_memory, "×", most=10, detail=detail
        )


CASES = [draws, busy_machine, ten_times_the_samples]
