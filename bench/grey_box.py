"""Fits to the user's equations: the plants of tests/physical.py, published figures, time and memory."""

import math
import os
import subprocess
import tempfile
import tracemalloc
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from functools import cache, partial
from pathlib import Path

import numba
import numpy as np
import peer
import physical
from harness import Row, duration, timed
from measured import _folder
from scipy import linalg, optimize, signal

import lpvc

_STARTS, _DRAWS = 3, 200
_TITLES = {
    "Ro": "outer resistance, K/W",
    "Ri": "inner resistance, K/W",
    "Cw": "wall's capacity, W day/K",
    "Ci": "air's capacity, W day/K",
    "gain": "gain",
    "tau": "time constant, s",
    "delay": "dead time, s",
    "mass": "mass, kg",
    "viscous": "viscous friction, N s/m",
    "coulomb": "Coulomb friction, N",
}


def _deviations(fit: lpvc.GreyBoxFit, truth: dict[str, float]) -> np.ndarray:
    errors = fit.standard_errors
    return np.array([(fit.parameters[name] - value) / errors[name] for name, value in truth.items() if errors[name]])


def _recoveries(name: str) -> list[tuple[float, float, float]]:
    """Where only ratios of parameters show, those that the warning names are fixed at the truth one by one."""
    plant, fixed, outcomes = physical.PLANTS[name], [], []
    data = plant.record(0)
    for _ in plant.parameters:
        errors = lpvc.identify_grey_box(data, plant.equations, plant.parameters, fixed=fixed).standard_errors
        if not (left_open := [key for key, error in errors.items() if np.isinf(error)]):
            break
        fixed.append(left_open[0])
    for seed in range(1, 1 + _STARTS):
        start = plant.rough_start(np.random.default_rng([seed, *name.encode()]))
        start |= {key: plant.parameters[key] for key in fixed}
        call = partial(lpvc.identify_grey_box, plant.record(seed), plant.equations, start, fixed=fixed, workers=1)
        try:
            fit, seconds = timed(call)
        except lpvc.Error:
            outcomes.append((np.inf, np.nan, True))
        else:
            is_open = np.isinf(list(fit.standard_errors.values())).any()
            outcomes.append(
                (np.inf if is_open else np.abs(_deviations(fit, plant.parameters)).max(), seconds, bool(fit.warnings))
            )
    return outcomes


def recovery() -> Iterator[Row]:
    with ProcessPoolExecutor(2) as pool:
        worst, seconds, is_told = np.moveaxis(list(pool.map(_recoveries, physical.PLANTS)), 2, 0)
    others = [name for name, own in zip(physical.PLANTS, worst, strict=True) if own.max() >= 4]
    job, detail = "fits with every parameter within 4 standard errors", f"{np.sum(worst < 4)} of {worst.size}"
    aside = f"median {duration(np.nanmedian(seconds))}; the others: {others}"
    yield Row(job, 100 * np.mean(worst < 4), "%", 95, detail=detail, aside=aside)
    yield Row("the others with no warning or error", np.sum((worst >= 4) & (is_told == 0)))


@cache
def _clean(name: str, samples: int) -> lpvc.Data:
    return physical.PLANTS[name].record(0, 0, samples)


def _covered(pole: float, seed: int) -> np.ndarray:
    plant, clean, rng = physical.PLANTS["pitch_rate"], _clean("pitch_rate", 3000), np.random.default_rng([23, seed])
    noise = signal.lfilter([np.sqrt(1 - pole**2)], [1, -pole], rng.standard_normal(clean.y.shape), axis=0)
    data = lpvc.Data(clean.y + 0.1 * clean.y.std() * noise, clean.u, clean.p, dt=clean.dt)
    fit = lpvc.identify_grey_box(data, plant.equations, plant.rough_start(rng), workers=1)
    return np.abs(_deviations(fit, plant.parameters)) < 1.96


def coverage() -> Iterator[Row]:
    for colour, pole in (("white noise", 0), ("noise with a pole at 0.9", 0.9)):
        with ProcessPoolExecutor(2) as pool:
            shares = 100 * np.mean(list(pool.map(partial(_covered, pole), range(_DRAWS), chunksize=10)), axis=0)
        detail = f"from {shares.min():.1f} to {shares.max():.1f}% by parameter"
        yield Row(f"95% intervals that hold the truth, {colour}", shares.mean(), "%", 92, 98, detail)


def _cell(p, Ro, Ri, Cw, Ci):
    A = [[-(1 / Ro + 1 / Ri) / Cw, 1 / Ri / Cw], [1 / Ri / Ci, -1 / Ri / Ci]]
    return A, np.diag([1 / Ro / Cw, 1 / Ci]), [0, 1], 0


def _heater(p, gain, tau, delay=0):
    return {"A": -1 / tau, "B": gain / tau, "C": 1, "output_offset": 23.81, "delay": delay}


def _stage(p, mass, viscous, coulomb, offset):
    A, B = [[0, 1], [0, -viscous / mass]], [[0, 0], [1 / mass, -coulomb / mass]]
    return {"A": A, "B": B, "C": [1, 0], "state_offset": [0, -offset / mass]}


def _beside(job: str, fit: lpvc.GreyBoxFit, published: dict[str, float], units: list[float], **target) -> Iterator[Row]:
    """The result is the difference, in these units."""
    for (name, theirs), unit in zip(published.items(), units, strict=True):
        ours, error = fit.parameters[name], fit.standard_errors[name]
        digits = 1 - math.floor(math.log10(error))
        estimate = f"{ours:.{digits}f} ± {error:.{digits}f}"
        columns = {"record": job, "parameter": _TITLES[name], "lpvc": estimate, "published": theirs}
        aside = f"{len(fit.warnings)} warnings"
        yield Row(f"{job}, {name}", abs(ours - theirs) / unit, aside=aside, columns=columns, **target)


def published() -> Iterator[Row]:
    data = lpvc.read(_folder() / "grey_box/armadillo.csv", y="T_int", u=["T_ext", "P_hea"], dt=1 / 48)[:-1]
    fit = lpvc.identify_grey_box(data, _cell, {"Ro": 0.01, "Ri": 0.001, "Cw": 100, "Ci": 10}, between_samples="linear")
    theirs = {"Ro": 0.017593, "Ri": 0.001984, "Cw": 169.60, "Ci": 18.946}
    yield from _beside("test cell", fit, theirs, [0.000927, 0.000075, 7.66, 0.772], most=1.5)

    # The log begins at the step, so one sample of the rest before it is put in front.
    log = lpvc.read(_folder() / "grey_box/tclab.csv", y="T1", u="Q1", time="Time", resample=1)
    data = lpvc.Data(np.append(23.81, log.y), np.append(0, log.u), dt=1)
    for theirs in ({"gain": 0.6371, "tau": 199.86}, {"gain": 0.6228, "tau": 167.76, "delay": 20.18}):
        start = dict(zip(theirs, (1, 100, 10), strict=False))
        fit = lpvc.identify_grey_box(data, _heater, start, at_rest=True, focus="simulation")
        job = "heater, with a dead time" if "delay" in theirs else "heater"
        yield from _beside(job, fit, theirs, [value / 100 for value in theirs.values()], most=2)

    y, u = (np.load(_folder() / "emps/train.npz")[name].ravel() for name in "yu")
    direction = np.sign(np.gradient(signal.filtfilt(*signal.butter(4, 0.2), y)))
    data = lpvc.Data(y, np.column_stack([35.151 * u, direction]), dt=0.001)
    fit = lpvc.identify_grey_box(data, _stage, {"mass": 50, "viscous": 100, "coulomb": 10, "offset": 0})
    theirs = {"mass": 95.11, "viscous": 203.5, "coulomb": 20.39}
    yield from _beside("stage", fit, theirs, [value / 100 for value in theirs.values()])


def _numpy_run(values: np.ndarray, u: np.ndarray, p: np.ndarray, dt: float) -> np.ndarray:
    x, y, joint = np.zeros(2), np.empty(len(u)), np.zeros((3, 3))
    for t in range(len(u)):
        joint[:2, :2], joint[:2, 2], C, D = physical.missile_acceleration(p[t], *values)
        y[t], step = C @ x + D * u[t], linalg.expm(dt * joint)
        x = step[:2, :2] @ x + step[:2, 2] * u[t]
    return y


@numba.njit(fastmath=True)
def _numba_run(values: np.ndarray, u: np.ndarray, p: np.ndarray, dt: float) -> np.ndarray:
    """The same plant by hand. The exponential's series acts on the state alone, which spares its matrix products."""
    (lift, moment, damping, fin, fin_lift), y, angle, rate = values, np.empty(len(u)), 0.0, 0.0
    for t in range(len(u)):
        M = p[t, 0]
        stiffness = moment * M**2 / np.sqrt(M**2 - 1)
        y[t], first, second = -(M**2) * (lift * angle + fin_lift * u[t]), angle, rate
        for k in range(1, 13):
            drive = u[t] if k == 1 else 0.0
            moved = dt / k * (-lift * M * first + second - fin_lift * M * drive)
            first, second = moved, dt / k * (-stiffness * first - damping * M * second - fin * M**2 * drive)
            angle, rate = angle + first, rate + second
    return y


def speed() -> Iterator[Row]:
    plant = physical.PLANTS["missile_acceleration"]
    data, start = plant.record(1, samples=10_000), plant.rough_start(np.random.default_rng(1))
    call = partial(lpvc.identify_grey_box, data, plant.equations, start, workers=1)
    found, first = list(call().parameters.values()), np.log(list(start.values()))

    def row(job: str, values: np.ndarray, seconds: float, least: float | None = None) -> Row:
        apart = 100 * np.abs(values / found - 1).max()
        detail = f"{duration(ours)} against {duration(seconds)}; the parameters differ by up to {apart:.2g}%"
        return Row(f"5 parameters from 10,000 samples, against {job}", seconds / ours, "×", least, detail=detail)

    def fitted(run) -> np.ndarray:
        u, y = data.u[:, 0].copy(), data.y[:, 0]
        return np.exp(optimize.least_squares(lambda logs: run(np.exp(logs), u, data.p, data.dt) - y, first).x)

    cold = timed(partial(fitted, _numba_run))
    # They take turns, so that a slow spell of the machine hits both alike.
    ours, warm = np.median([[timed(call)[1], timed(partial(fitted, _numba_run))[1]] for _ in range(15)], axis=0)
    yield row("a NumPy loop", *timed(partial(fitted, _numpy_run)), 100)
    yield row("a Numba loop, with its compilation", *cold)
    yield row("the same once compiled", cold[0], warm, 1 / 4)
    if peer.available():
        with tempfile.TemporaryDirectory() as folder:
            np.savez(job := Path(folder, "job.npz"), y=data.y, u=data.u, p=data.p, dt=data.dt, start=first)
            command = [os.environ["LPVC_PEER"], Path(__file__).with_name("peer_continuous.py"), job]
            subprocess.run(command, check=True, stdout=subprocess.DEVNULL)
            with np.load(job) as result:
                yield row("jax-sysid's CTModel", result["values"], float(result["seconds"]))


def memory() -> Iterator[Row]:
    plant, peaks = physical.PLANTS["roll_rate"], []
    short = lpvc.identify_grey_box(_clean("roll_rate", 6000), plant.equations, plant.parameters).model
    for samples in (1_000_000, 3_000_000):
        u, p = (np.resize(getattr(_clean("roll_rate", 6000), name), samples) for name in "up")
        y = short.simulate(u, p)
        data = lpvc.Data(y + 0.03 * y.std() * np.random.default_rng(0).standard_normal(y.shape), u, p, dt=plant.dt)
        tracemalloc.start()
        lpvc.identify_grey_box(data, plant.equations, plant.rough_start(np.random.default_rng(0)))
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    detail = f"peaks of {peaks[0] / 1e6:.0f} MB for 24 MB of data, and {peaks[1] / 1e6:.0f} MB for 72 MB"
    yield Row("growth of the peak memory over that of the data", (peaks[1] - peaks[0]) / 48e6, "×", detail=detail)


CASES = [recovery, coverage, published, speed, memory]
