"""The accuracy suite's records through jax-sysid, with lpvc beside it. It needs --peer."""

import itertools
import os
import pickle
import subprocess
import tempfile
from collections.abc import Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import accuracy
import learned
import measured
import numpy as np
import systems
from harness import Row, duration, timed

import lpvc

# jax-sysid is given an affine model with no dead time, so lpvc is too.
SAME_FORM = {"degree": 1, "delay": 0}
DRAWS = 5
Job = tuple[lpvc.Data, int, lpvc.Data, int]  # training record, order, test record, samples that set its state
# lpvc's map of two signals: hidden units, and signals.
MAP = 7, 2
# jax-sysid's order, starts, and steps of Adam and of L-BFGS, the slowest record first. The steps are those of its qLPV
# example. On the longest record that would take a quarter of an hour for a start, so it has those of its manual.
LEARNING = {
    "Wiener-Hammerstein": (6, 1, 0, 1000),
    "Silverbox": (2, 1, 1000, 5000),
    "battery": (2, 1, 1000, 5000),
    "stage": (2, 1, 1000, 5000),
    "drives": (4, 5, 1000, 5000),
    "tanks": (2, 5, 1000, 5000),
}


def available() -> bool:
    return bool(os.environ.get("LPVC_PEER"))


def _job(training: list[lpvc.Data], order: int, tests: list[lpvc.Data], initial: int, **more: Any) -> dict[str, Any]:
    """In lists, as the worker may have another NumPy."""
    records = {"training": training, "tests": tests}
    signals = {key: [(r.y.tolist(), np.hstack([r.u, r.p]).tolist()) for r in some] for key, some in records.items()}
    return signals | {"nu": training[0].u.shape[1], "order": order, "initial": initial} | more


def _done(jobs: Sequence[dict[str, Any]]) -> list[tuple[list[np.ndarray], float]]:
    """The simulated test outputs and the time of the fit, on one core, with JAX's compilation but not its import."""
    if not available():
        raise SystemExit("this needs --peer, with an interpreter that has jax-sysid")
    with tempfile.TemporaryDirectory() as folder:
        paths = [Path(folder, f"{k:04}.job") for k in range(len(jobs))]
        for path, job in zip(paths, jobs, strict=True):
            path.write_bytes(pickle.dumps(job))
        command = [os.environ["LPVC_PEER"], Path(__file__).with_name("peer_worker.py"), folder]
        cores = min(os.cpu_count() or 1, 2, len(jobs))
        workers = [subprocess.Popen([*command, str(core)], stdout=subprocess.DEVNULL) for core in range(cores)]
        if sum(worker.wait() != 0 for worker in workers):
            raise SystemExit("jax-sysid failed")
        results = [dict(np.load(path.with_suffix(".npz"))) for path in paths]
    return [([r[f"arr_{k}"] for k in range(len(r) - 1)], float(r["seconds"])) for r in results]


def fit_and_simulate(jobs: Sequence[Job]) -> list[tuple[np.ndarray, float]]:
    results = _done([_job([data], order, [test], initial) for data, order, test, initial in jobs])
    return [(simulated, seconds) for [simulated], seconds in results]


def _cells(record: str, ours: str, our_seconds: float, theirs: str, their_seconds: float) -> dict[str, str]:
    ours, theirs = f"{ours}, in {duration(our_seconds)}", f"{theirs}, in {duration(their_seconds)}"
    return {"record": record, "lpvc": ours, "jax-sysid": theirs}


def _compare(name: str, draws: list[accuracy.Draw]) -> Row:
    theirs = fit_and_simulate([(draw.data, draw.truth.order, draw.clean(), 0) for draw in draws])
    ours = [timed(partial(lpvc.identify, draw.data, draw.truth.order, **SAME_FORM, workers=1)) for draw in draws]
    our_fit = np.array([draw.score(fit.model) for draw, (fit, _) in zip(draws, ours, strict=True)])
    their_fit = [lpvc.bfr(d.clean().y[100:], y[100:]).mean() for d, (y, _) in zip(draws, theirs, strict=True)]
    our_time, their_time = (np.median([seconds for _, seconds in side]) for side in (ours, theirs))
    job, aside = f"{name}: median BFR of {len(draws)}", f"lpvc ahead in {sum(our_fit > their_fit)}"
    columns = _cells(job, f"{np.median(our_fit):.2f}", our_time, f"{np.median(their_fit):.2f}", their_time)
    return Row(job, np.median(our_fit), aside=aside, columns=columns)


def random_systems() -> Iterator[Row]:
    # jax-sysid 1.1.0 raises an error on a model with more outputs than states.
    draws = [draw for draw in map(accuracy.random_draw, range(48)) if draw.truth.order >= draw.data.y.shape[1]]
    yield _compare("random systems", draws)


def known_systems() -> Iterator[Row]:
    for name, draws in accuracy.known_draws().items():
        yield _compare(name, list(itertools.islice(draws, DRAWS)))


def records() -> Iterator[Row]:
    if systems.measured_folder() is None:
        return
    for name, (training, test), order, initial, options in (
        ("battery, order 1: test RMSE", measured.battery_records(), 1, 4, {"scheduled_output": True}),
        ("tanks, p = u, order 2: test RMSE", measured.tank_records(scheduled_on_input=True), 2, 50, {}),
    ):
        [(simulated, slow)] = fit_and_simulate([(training, order, test, initial)])
        fit, seconds = timed(
            partial(lpvc.identify, training, order, focus="simulation", workers=1, **SAME_FORM, **options)
        )
        theirs = np.sqrt(np.mean((simulated - test.y)[initial:] ** 2))
        ours = measured.rmse(fit.model, test, initial)
        yield Row(name, ours, " V", columns=_cells(name, f"{ours:.3g} V", seconds, f"{theirs:.3g} V", slow))


def _error(simulated: np.ndarray, test: lpvc.Data, initial: int) -> float:
    with np.errstate(all="ignore"):
        return float(np.nan_to_num(np.sqrt(np.mean((simulated - test.y)[initial:] ** 2)), nan=np.inf, posinf=np.inf))


def learned_scheduling() -> Iterator[Row]:
    """Both learn the map. After `learned.table` in the same run, lpvc's fits are not made again."""
    jobs = []
    for name, (order, starts, adam, lbfgs) in LEARNING.items():
        if name in learned.RECORDS:
            job = learned.benchmark(name)
            tests = [test for test, _ in job.tests.values()]
            settings = _job(job.training, order, tests, job.initial, map=MAP, adam=adam, lbfgs=lbfgs)
            jobs += [(name, settings | {"seed": seed}) for seed in range(min(starts, learned.SEEDS))]
    results = _done([job for _, job in jobs])
    for name in learned.RECORDS:
        job, ours = learned.benchmark(name), learned.runs(name)
        theirs = [result for (of, _), result in zip(jobs, results, strict=True) if of == name]
        each, seconds = np.median([taken for _, taken in theirs]), np.median([run.processor_seconds for run in ours])
        for k, (part, (test, _)) in enumerate(job.tests.items()):
            errors = [job.scale * _error(simulated[k], test, job.initial) for simulated, _ in theirs]
            median = np.median([run.errors[part] for run in ours])
            record = ", ".join(filter(None, (name, part, job.unit)))
            columns = _cells(record, f"{median:.3g}", seconds, f"{np.median(errors):.3g}", each)
            columns |= {"its starts": str(len(errors)), "their best": f"{min(errors):.3g}"}
            yield Row(record, median, most=np.median(errors), columns=columns)
        gain = ours[0].starts * each / seconds
        yield Row(f"{name}, speed for as many starts", gain, "×", least=10, columns={})


CASES = [random_systems, known_systems, records, learned_scheduling]
