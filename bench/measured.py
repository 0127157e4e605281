"""Measured records from the folder LPVC_DATA, and a simulated pendulum. All choices are made on training data."""

import itertools
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np
import systems
from harness import Row, timed

import lpvc


def _folder() -> Path:
    folder = systems.measured_folder()
    if folder is None:
        raise SystemExit("set LPVC_DATA to the folder of measured records")
    return folder


def rmse(model: lpvc.Model, test: lpvc.Data, initial: int) -> float:
    """Of the free run, after the first samples have set the state."""
    return lpvc.validate(model, test, initial=initial).simulation.rmse.item()


def battery_records() -> list[lpvc.Data]:
    return [systems.battery(_folder(), part) for part in ("train", "test")]


def tank_records(scheduled_on_input: bool = False) -> list[lpvc.Data]:
    return [systems.tanks(_folder(), part, scheduled_on_input) for part in ("Est", "Val")]


def _describe(fit: lpvc.Fit) -> str:
    return f"order {fit.order}, {'stable' if fit.stable else 'unstable'}"


def battery() -> Iterator[Row]:
    training, test = battery_records()
    for order, most in ((1, 27.5), (None, 33.1)):
        fit = lpvc.identify(training, order, focus="simulation", degree=1, scheduled_output=True)
        job = f"battery, order {order or 'left out'}"
        yield Row(job, 1000 * rmse(fit.model, test, 4), " mV", most=most, detail=_describe(fit))


def silverbox() -> Iterator[Row]:
    training, tests = systems.silverbox(_folder())
    square = [lpvc.OutputFunction(np.square)]
    for order, targets in ((2, (0.28, 0.40, 0.28)), (4, (0.23, 0.6, 0.23))):
        fit = lpvc.identify(training, order, focus="simulation", self_scheduling=square)
        for (name, test), most in zip(tests.items(), targets, strict=True):
            job = f"Silverbox on y², order {order}, {name}"
            yield Row(job, 1000 * rmse(fit.model, test, 50), " mV", most=most, detail=_describe(fit))


def tanks() -> Iterator[Row]:
    for name, scheduled in (("linear", False), ("p = u", True)):
        training, test = tank_records(scheduled)
        fit = lpvc.identify(training, focus="simulation", degree=1)
        yield Row(f"tanks, {name}", rmse(fit.model, test, 50), " V", detail=_describe(fit))


def self_scheduled_tanks() -> Iterator[Row]:
    """The functions, the order and whether u schedules too are chosen by the expected error that `identify` reports."""
    top = tank_records()[0].y.max()
    shapes = {
        "y": np.positive,
        "√y": lambda y: np.sqrt(np.abs(y)),
        "overflow": lambda y: np.logaddexp(0, 4 * (y - top) + 2),
    }
    sets = [names for size in (1, 2) for names in itertools.combinations(shapes, size)]
    ranked = []
    for names, order, with_input in itertools.product(sets, (2, 3), (False, True)):
        functions, (training, test) = [lpvc.OutputFunction(shapes[name]) for name in names], tank_records(with_input)
        fit = lpvc.identify(training, order, focus="simulation", self_scheduling=functions)
        chosen = next(candidate for candidate in fit.candidates if candidate.chosen)
        rank = not (fit.stable and chosen.stable), chosen.held_out_error * training.y.std()
        ranked.append((rank, ", ".join(names + ("u",) * with_input), fit, test))
    (_, expected), names, fit, test = min(ranked, key=lambda entry: entry[0])
    detail = f"the best of {len(ranked)}, with {expected:.3f} V expected; {_describe(fit)}"
    yield Row(f"tanks on {names}", rmse(fit.model, test, 50), " V", most=0.588, detail=detail)
    low, median, high = np.percentile([rmse(entry[2].model, entry[3], 50) for entry in ranked], [25, 50, 75])
    yield Row(f"tanks, the median of all {len(ranked)}", median, " V", detail=f"quartiles {low:.3f} and {high:.3f} V")


def mirror_records(part: str) -> list[lpvc.Data]:
    files = map(np.load, sorted(_folder().glob(f"mirror/{part}_*.npz")))
    return [lpvc.Data(arrays["y"], arrays["u"]) for arrays in files]


def mirror() -> Iterator[Row]:
    """With the defaults. The score is the mean over the outputs and the test records."""
    for order, most in ((28, 60), (None, 300)):
        fit, seconds = timed(partial(lpvc.identify, mirror_records("train"), order))
        errors = [lpvc.validate(fit.model, test, initial=100).simulation.rmse for test in mirror_records("test")]
        job, detail = f"mirror, order {order or 'left out'}", f"order {fit.order}, {len(fit.warnings)} warnings"
        yield Row(job, 1e6 * np.mean(errors), " µm", most=0.114, detail=detail)
        yield Row(f"{job}, time", seconds, " s", most=most, columns={})


def pendulum() -> Iterator[Row]:
    scores, sinc = [], [lpvc.OutputFunction(lambda y: np.sinc(y / np.pi))]
    for seed in range(10):
        (training, _), (test, angle) = systems.pendulum(5000, 1.9, seed), systems.pendulum(5000, 2.2, 100 + seed)
        model = lpvc.identify(training, 2, focus="simulation", self_scheduling=sinc).model
        scores.append(lpvc.bfr(angle, model.simulate(test.u, x0=model.initial_state(test[:50]))).item())
    job = "pendulum on sin(y)/y, trained to 1.9 rad and run to 2.2: worst BFR of 10"
    yield Row(job, min(scores), least=90, detail=f"median {np.median(scores):.2f}")


CASES = [battery, silverbox, tanks, self_scheduled_tanks, mirror, pendulum]
