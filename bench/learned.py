"""Learned scheduling with the defaults: simulated nonlinear plants, and the measured records in LPVC_DATA.

A measured figure is the median of five seeds. For a quick look, LPVC_SEEDS=1 takes fewer,
and LPVC_RECORDS=tanks,drives only those records.
"""

import os
import time
from collections.abc import Iterator
from functools import cache, partial
from typing import NamedTuple

import nonlinear
import numpy as np
import systems
from harness import Row, duration, timed
from measured import _folder, rmse, tank_records

import lpvc
from lpvc.search._tuning import TUNING

SEEDS = int(os.environ.get("LPVC_SEEDS", "5"))


def plants() -> Iterator[Row]:
    """The test input is 20% larger than the training one, and its output has no noise."""
    ratios = []
    for seed, (name, plant) in enumerate(nonlinear.PLANTS.items(), 100):
        training, test = plant.record(1500, seed), plant.record(1500, 1000 + seed, 1.2, noisy=False)
        fit, seconds = timed(partial(lpvc.identify, training, learn_scheduling=True))
        linear = lpvc.identify(lpvc.Data(training.y, training.u), focus="simulation").model
        ours = nonlinear.free_run_error(fit.model, test)
        theirs = nonlinear.free_run_error(linear, lpvc.Data(test.y, test.u))
        ratios.append(ours / theirs)
        detail = f"linear {100 * theirs:.1f}%; order {fit.order}, {duration(seconds)}"
        yield Row(f"{name}: error over the output's standard deviation", 100 * ours, "%", detail=detail, columns={})
    job = f"the worst error over the linear model's, of {len(ratios)} simulated plants"
    yield Row(job, np.max(ratios), most=1, detail=f"median {np.median(ratios):.3f}")


class Benchmark(NamedTuple):
    training: list[lpvc.Data]
    tests: dict[str, tuple[lpvc.Data, float]]  # each record, and the RMSE that it must reach
    initial: int  # the samples of a test that set its state
    unit: str
    seconds: float  # the rough time on two cores
    order: int | None = None

    @property
    def scale(self) -> float:
        return 1000 if self.unit.startswith("m") else 1


def _record(name: str) -> lpvc.Data:
    with np.load(_folder() / f"{name}.npz") as arrays:
        return lpvc.Data(arrays["y"], arrays["u"])


def _tanks() -> Benchmark:
    training, test = tank_records()
    return Benchmark([training], {"": (test, 0.306)}, 50, "V", 10)


def _drives() -> Benchmark:
    targets = {"low": 0.102, "high": 0.074}
    tests = {name: (_record(f"drives/test_{name}"), most) for name, most in targets.items()}
    return Benchmark([_record(f"drives/train_{name}") for name in targets], tests, 10, "", 10)


def _silverbox() -> Benchmark:
    training, records = systems.silverbox(_folder())
    tests = {name: (test, most) for (name, test), most in zip(records.items(), (0.24, 0.45, 0.24), strict=True)}
    return Benchmark([training], tests, 50, "mV", 30)


def _battery() -> Benchmark:
    """From the state of charge alone."""
    paths = (_folder() / "battery" / f"{part}.csv" for part in ("train", "test"))
    training, test = (lpvc.read(path, y="overpotential", u="current", p="soc") for path in paths)
    return Benchmark([training], {"": (test, 24.9)}, 4, "mV", 60)


def _stage() -> Benchmark:
    """The order is that of a mass."""
    return Benchmark([_record("emps/train")], {"": (_record("emps/test"), 5.5)}, 20, "mm", 60, order=2)


def _wiener_hammerstein() -> Benchmark:
    """The order is that of its two filters."""
    training, test = (_record(f"wiener_hammerstein/{part}") for part in ("train", "test"))
    return Benchmark([training], {"": (test, 0.45)}, 50, "mV", 180, order=6)


_BENCHMARKS = {
    "tanks": _tanks,
    "drives": _drives,
    "Silverbox": _silverbox,
    "battery": _battery,
    "stage": _stage,
    "Wiener-Hammerstein": _wiener_hammerstein,
}
RECORDS = os.environ.get("LPVC_RECORDS", ",".join(_BENCHMARKS)).split(",")


@cache
def benchmark(name: str) -> Benchmark:
    if name not in _BENCHMARKS:
        raise SystemExit(f"no record {name!r}: choose from {', '.join(_BENCHMARKS)}")
    return _BENCHMARKS[name]()


class Run(NamedTuple):
    fit: lpvc.Fit
    errors: dict[str, float]
    seconds: float
    processor_seconds: float

    @property
    def starts(self) -> int:
        """The random maps that a search usually draws, at least."""
        return TUNING.first_maps + TUNING.redrawn_maps


@cache
def runs(name: str) -> list[Run]:
    """One for each seed. The comparison with jax-sysid uses the same ones."""
    job, made = benchmark(name), []
    for seed in range(SEEDS):
        before = time.process_time()
        fit, seconds = timed(partial(lpvc.identify, job.training, job.order, learn_scheduling=True, seed=seed))
        processor = time.process_time() - before
        errors = {part: job.scale * rmse(fit.model, test, job.initial) for part, (test, _) in job.tests.items()}
        made.append(Run(fit, errors, seconds, processor))
    return made


def table() -> Iterator[Row]:
    for name in RECORDS:
        job, made = benchmark(name), runs(name)
        for part, (_, most) in job.tests.items():
            errors = [run.errors[part] for run in made]
            columns = {
                "record": (record := ", ".join(filter(None, (name, part, job.unit)))),
                "order": job.order or " or ".join(map(str, sorted({run.fit.order for run in made}))),
                "median": f"{np.median(errors):.3g}",
                "worst": f"{np.max(errors):.3g}",
                "default seed": f"{errors[0]:.3g}",
            }
            yield Row(record, np.median(errors), most=most, aside=f"by seed {np.round(errors, 3)}", columns=columns)
        detail = (
            f"{duration(np.median([run.processor_seconds for run in made]))} of processor time; orders "
            f"{sorted({run.fit.order for run in made})}; {sum(bool(run.fit.warnings) for run in made)} seeds warn"
        )
        seconds = np.median([run.seconds for run in made])
        yield Row(f"{name}, time", seconds, " s", most=job.seconds, detail=detail, columns={})


CASES = [table, plants]
