"""From one noisy record by the plain calls to a controller, which is judged on the true plant.

LPVC_SEED chooses the records. The designs were developed with the seeds 0 and 1, and without the `other_plants`.
"""

import dataclasses
import functools
import os
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path
from typing import NamedTuple

import control_judge as judge
import control_plants as plants
import generated
import numpy as np
from harness import Row, duration

import lpvc
from lpvc.control._request import as_plant
from lpvc.control._tuning import Tuning

SEED, NOISE, MUCH_NOISE = int(os.environ.get("LPVC_SEED", "2")), 0.03, 0.25
# A load steps every so many samples, so many times, while p moves as it did in another record.
HOLD, STEPS = 500, 8


@functools.cache
def record_of(name, noise):
    return plants.PLANTS[name].record(SEED, noise)


@functools.cache
def fit_of(name, noise):
    return lpvc.identify(record_of(name, noise), workers=1)


def response_time(plant):
    """Four time constants of the slowest mode, or two thirds of its period; and three dead times."""
    return max(4 / np.median(plant.rates().min(axis=1)), 10 * plant.dt) + 3 * judge.delays_of(plant).max() * plant.dt


class Outcome(NamedTuple):
    controller: object  # None if the design was refused
    said: str  # the refusal or the warnings
    seconds: float
    peaks: np.ndarray  # as from `frozen_peaks`

    def __str__(self):
        return f"Ms {self.peaks[0]:.2f}" * bool(self.controller) + f" ({self.said[:70]}...)" * bool(self.said)


def _peaks(name, noise, feedback):
    record = record_of(name, noise)
    return judge.frozen_peaks(plants.PLANTS[name], feedback, record.y.std(axis=0), record.u.std(axis=0))


@functools.cache
def designed(name, noise):
    fit, plant = fit_of(name, noise), plants.PLANTS[name]
    is_pid = name in plants.SINGLE_LOOPS + plants.OTHER_SINGLE_LOOPS
    design = lpvc.design_pid if is_pid else functools.partial(lpvc.design_lqg, response_time=response_time(plant))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        start = time.perf_counter()
        try:
            controller = design(fit)
        except lpvc.DesignError as error:
            return Outcome(None, f"refused: {error}", time.perf_counter() - start, np.full(3, np.nan))
        seconds = time.perf_counter() - start
    return Outcome(
        controller, "; ".join(str(each.message) for each in caught), seconds, _peaks(name, noise, controller.frozen)
    )


@functools.cache
def _run(name, settling=0):
    """With p held at the end for so many samples."""
    plant = plants.PLANTS[name]
    return judge.Run(plant, np.pad(plant.record(SEED + 10_000, 0, HOLD * STEPS).p, ((0, settling), (0, 0)), "edge"))


def _load_error(name, step):
    run = _run(name)
    load = np.repeat(np.arange(1, STEPS + 1) % 2, HOLD)[:, None]
    return np.abs(run.outputs(step, 0 * load, load)).sum()


def _true_model(plant):
    """To within 0.1%, with the dead time as lpvc lays it out."""
    channels, delay = len(plant.p_range), judge.delays_of(plant)[0]
    degrees = [term for term in np.ndindex((13,) * channels) if 0 < sum(term) <= (12 if channels == 1 else 7)]
    dt, polynomials, p = plant.dt, lpvc.Polynomials(degrees, plant.p_range), judge.grid_of(plant, (101, 21))
    blocks = np.array([np.block([[A, B], [C, D]]) for A, B, C, D in (judge.sampled(plant, at, dt) for at in p)])
    mu = np.column_stack([np.ones(len(p)), polynomials(p)])
    stack, nx = np.tensordot(np.linalg.pinv(mu), blocks, 1), plant.order
    whole = np.zeros((len(stack), nx + delay + 1, nx + delay + 1))
    whole[np.ix_(range(len(stack)), [*range(nx), -1], [*range(nx), -2 if delay else -1])] = stack
    whole[0, range(nx, nx + delay), [-1, *range(nx, nx + delay - 1)][:delay]] = 1
    parts = whole[:, :-1, :-1], whole[:, :-1, -1:], whole[:, -1:, :-1], whole[:, -1:, -1:]
    return lpvc.Model(*parts, dt=dt, polynomials=polynomials)


def _best_fixed(model, ranges):
    """The design's own optimiser, with constant gains."""
    plant = as_plant(model, 0, 0, False, *ranges.values(), None)
    tuning = Tuning(plant.on_grid, np.ones((len(plant.region.grid()), 1)), sign := plant.sign(np.eye(1)), 1.6, 10)
    gains = np.exp(tuning.optimum(tuning.start(4))).ravel()
    return gains * [sign * plant.u.scale[0] / plant.y.scale[0], *[plant.dt] * 3]


def _rivals(name):
    """{rival: (its error after load steps, its peaks)}. All know the true plant."""
    plant, record = plants.PLANTS[name], record_of(name, NOISE)
    ranges = {f"{s}_range": np.sqrt(3) * getattr(record, s).std() * np.array([-1, 1]) for s in "yu"}
    ideal = lpvc.design_pid(model := _true_model(plant), **ranges)
    fixed = _best_fixed(model, ranges)
    rivals = {"the same design": (ideal.stepper(0).step, ideal.frozen)}
    rules, dt = {"the best fixed PID": lambda p: fixed}, plant.dt
    if all(judge.simc(plant, dt, False, p) for p in judge.grid_of(plant)):
        rules |= {
            f"SIMC {kind} at each p": functools.partial(judge.simc, plant, dt, kind == "PID") for kind in ("PI", "PID")
        }
    for rival, gains in rules.items():
        pid = judge.PlainPID(gains, dt)
        rivals[rival] = pid.step, pid.frozen
    return {rival: (_load_error(name, step), _peaks(name, NOISE, frozen)) for rival, (step, frozen) in rivals.items()}


def _share(job, passed, least, aside=""):
    return Row(job, 100 * np.mean(passed), "%", least, detail=f"{sum(passed)} of {len(passed)}", aside=aside)


def _within(kind, names, most):
    outcomes = {name: designed(name, NOISE) for name in names}
    peaks = np.array([outcome.peaks for outcome in outcomes.values()])
    listed = "; ".join(f"{name} {outcome}" for name, outcome in outcomes.items())
    yield _share(f"{kind}: a true Ms of at most {most}", peaks[:, 0] <= most, 90, listed)
    if kind == "LQG":
        yield _share(
            f"{kind}: the same at the outputs", peaks[:, 1] <= most, None, f"At most {np.nanmax(peaks[:, 1]):.2f}"
        )
    yield Row(f"{kind}: unstable loops", sum(_is_unstable(name, NOISE) for name in names), most=0)


def _tracking(name, noise, step):
    """After steps in the setpoints and the loads while p moves, and a long rest. In standard deviations of y."""
    run, record, rng = _run(name, 8000), record_of(name, noise), np.random.default_rng(SEED)
    steps = np.minimum(np.arange(len(run.p)) // HOLD, STEPS - 1)
    r, load = (
        signal.std(axis=0) * rng.uniform(-1, 1, (STEPS, signal.shape[1]))[steps] for signal in (record.y, record.u)
    )
    return (run.outputs(step, r, load) - r) / record.y.std(axis=0)


def _at_rest(name, noise):
    return np.zeros(len(designed(name, noise).controller.limits))


@functools.cache
def _errors(name, noise):
    return _tracking(name, noise, designed(name, noise).controller.stepper(_at_rest(name, noise)).step)


def _is_unstable(name, noise):
    """Frozen at some p, or while p moves. No stable loop here has errors of 1,000 standard deviations."""
    outcome = designed(name, noise)
    return bool(outcome.controller) and (np.isinf(outcome.peaks[0]) or np.abs(_errors(name, noise)).max() > 1000)


def _pid(names):
    yield from _within("PID", names, 1.7)
    ratios = {}
    for name in names:
        controller = designed(name, NOISE).controller
        ours = _load_error(name, controller.stepper(0).step) if controller else np.inf
        for rival, (error, peaks) in _rivals(name).items():
            ratios.setdefault(rival, {})[name] = ours / error, *peaks
    for rival, each in ratios.items():
        ratio, Ms, _, noise_gain = np.array(list(each.values())).T
        detail = f"{len(ratio)} plants, from {ratio.min():.2f} to {ratio.max():.2f}; "
        detail += f"the rival has a median Ms of {np.median(Ms):.2f} and noise gain of {np.median(noise_gain):.3g}"
        most = 1.15 if rival == "the same design" else None
        yield Row(
            f"PID: median error over that of {rival} on the true plant",
            np.median(ratio),
            "×",
            most=most,
            detail=detail,
            aside=f"the worst is {max(each, key=each.get)}",
        )


def _lqg(names):
    yield from _within("LQG", names, 2)
    offsets = {name: np.abs(_errors(name, NOISE)[-1]).max() for name in names if designed(name, NOISE).controller}
    yield Row("LQG: the largest offset", max(offsets.values()), most=1e-6, aside=max(offsets, key=offsets.get))


def _much_noise(names):
    outcomes = {name: designed(name, MUCH_NOISE) for name in names}
    silent = [name for name, outcome in outcomes.items() if _is_unstable(name, MUCH_NOISE) and not outcome.said]
    listed = "; ".join(f"{name} {outcome}" for name, outcome in outcomes.items())
    refused, unstable = (
        sum(not o.controller for o in outcomes.values()),
        sum(_is_unstable(n, MUCH_NOISE) for n in names),
    )
    detail = f"of {len(names)} designs, {refused} are refused, and {unstable - len(silent)} are unstable with a warning"
    job = "25% of noise: unstable loops with no refusal or warning"
    yield Row(job, len(silent), most=0, detail=detail, aside=f"{silent}. {listed}")


def _proofs(names):
    """At the fastest rate that each channel of p had in the record."""
    holds, seconds = {}, []
    for name in names:
        if controller := designed(name, NOISE).controller:
            record, start = record_of(name, NOISE), time.perf_counter()
            holds[name] = controller.certify(np.abs(np.diff(record.p, axis=0)).max(axis=0) / record.dt).holds
            seconds.append(time.perf_counter() - start)
    failed = ", ".join(name for name in holds if not holds[name]) or "none"
    detail = f"{duration(np.median(seconds))} in the median, at most {duration(max(seconds))}. Not proved: {failed}"
    yield _share("loops that are proved stable", list(holds.values()), 75, detail)


_TIMED = """
import sys, time, warnings
import numpy as np, lpvc
warnings.simplefilter("ignore")
arrays = np.load(sys.argv[1])
data = lpvc.Data(arrays["y"], arrays["u"], arrays["p"], dt=float(arrays["dt"]))
lpvc.identify(data[:500], 1)
start = time.perf_counter()
lpvc.identify(data)
print(time.perf_counter() - start)
"""


def _release_seconds(record, python):
    with tempfile.TemporaryDirectory() as folder:
        np.savez(path := Path(folder, "record.npz"), y=record.y, u=record.u, p=record.p, dt=record.dt)
        environment = {name: value for name, value in os.environ.items() if name != "PYTHONPATH"}
        return float(subprocess.check_output([python, "-c", _TIMED, path], env=environment))


DEVELOPED = plants.SINGLE_LOOPS + plants.RESONANT_OR_MULTIVARIABLE
OTHERS = plants.OTHER_SINGLE_LOOPS + plants.OTHER_RESONANT_OR_MULTIVARIABLE


def timing():
    """Each design includes working out the fit's uncertainty."""
    if not (python := os.environ.get("LPVC_RELEASE")):
        print("timing needs --release, with an interpreter that has 89cbf94", file=sys.stderr)
        return
    for kind, names in (("PID", plants.SINGLE_LOOPS), ("LQG", plants.RESONANT_OR_MULTIVARIABLE)):
        ours, theirs = np.array(
            [(designed(n, NOISE).seconds, _release_seconds(record_of(n, NOISE), python)) for n in names]
        ).T
        detail = f"{duration(np.median(ours))} against {duration(np.median(theirs))}; at most {duration(ours.max())}"
        yield Row(
            f"{kind}: median time over that of `identify` in version 0.1.0",
            np.median(ours / theirs),
            "×",
            most=2,
            detail=detail,
        )


def pid():
    return _pid(plants.SINGLE_LOOPS)


def lqg():
    return _lqg(plants.RESONANT_OR_MULTIVARIABLE)


def much_noise():
    return _much_noise(DEVELOPED)


def proofs():
    return _proofs(DEVELOPED)


def hand_over():
    """The C code runs the true plant through the steps of `_tracking`. A warning of the compiler is an error."""
    from fmpy.validation import validate_fmu

    gaps, changes, are_valid = {}, {}, []
    for name in (name for name in DEVELOPED if designed(name, NOISE).controller):
        controller, errors = designed(name, NOISE).controller, _errors(name, NOISE)
        with tempfile.TemporaryDirectory() as folder:
            calls = (generated.compiled(controller, Path(folder), precision) for precision in ("double", "single"))
            double, single = (
                _tracking(name, NOISE, generated.stepping(call, controller, _at_rest(name, NOISE))) for call in calls
            )
            for version in ("fmu2", "fmu3"):
                controller.export(path := str(Path(folder, "loop.fmu")), version)
                are_valid.append(not validate_fmu(path))
        gaps[name], changes[name] = (
            np.abs(double - errors).max(),
            100 * np.abs(single - errors).sum() / np.abs(errors).sum(),
        )
    yield Row(
        "C: the most that y differs from the stepper's", max(gaps.values()), most=1e-10, aside=max(gaps, key=gaps.get)
    )
    job = "C in single precision: the same, as a share of the loop's error"
    yield Row(job, max(changes.values()), "%", most=1, aside=max(changes, key=changes.get))
    yield _share("FMUs that FMPy validates", are_valid, 100)


def other_plants():
    for rows in (
        _pid(plants.OTHER_SINGLE_LOOPS),
        _lqg(plants.OTHER_RESONANT_OR_MULTIVARIABLE),
        _much_noise(OTHERS),
        _proofs(OTHERS),
    ):
        yield from (dataclasses.replace(row, job=f"other plants, {row.job}") for row in rows)


CASES = [pid, lqg, much_noise, proofs, hand_over, timing, other_plants]
