"""How time and memory grow, and the smaller promises of speed and precision."""

import math
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from functools import partial

import numpy as np
import systems
from harness import Row, best_times, duration, exponent, in_fresh_process, memory

import lpvc


def _growth(job: str, sizes: tuple[int, ...], times: list[float], most: float | None = None) -> Row:
    detail = ", ".join(f"{size:,}: {duration(seconds)}" for size, seconds in zip(sizes, times, strict=True))
    return Row(f"{job} to the power", round(exponent(sizes, times), 2), most=most, detail=detail)


def samples() -> Iterator[Row]:
    data, sizes = systems.paper_data(10**7, 0), (10**5, 10**6, 10**7)
    for estimator in (lpvc.identify, lpvc.identify_covariance):
        times = best_times(*(partial(estimator, data[:n], 3, workers=1) for n in sizes), seconds=0)
        yield _growth(f"`{estimator.__name__}`: time grows as N", sizes, times, 1.1)


def _identify_time(order: int, scheduling: int) -> float:
    rng = np.random.default_rng([order, scheduling])
    truth = systems.many_signals_system(order, scheduling, rng)
    data = systems.respond(truth, *systems.white_signals(100_000, 1, scheduling, rng), rng)
    return best_times(partial(lpvc.identify, data, order, workers=1), seconds=0)[0]


def order_and_signals() -> Iterator[Row]:
    orders, counts = (2, 4, 8, 12), (1, 2, 4, 8)
    yield _growth("`identify`, N = 100,000: time grows as the order", orders, [_identify_time(n, 2) for n in orders])
    yield _growth("and at order 3 as the scheduling signals", counts, [_identify_time(3, count) for count in counts])


def measure_extra_memory() -> tuple[int, int]:
    y, u, p = np.empty((3, 10**7, 1))
    for k in range(100):
        part, rows = systems.paper_data(10**5, k), slice(k * 10**5, (k + 1) * 10**5)
        y[rows], u[rows], p[rows] = part.y, part.u, part.p
    before = memory("VmRSS")
    lpvc.identify(lpvc.Data(y, u, p))
    return memory("VmHWM") - before, 3 * y.nbytes


def extra_memory() -> Iterator[Row]:
    extra, size = in_fresh_process("scaling", "measure_extra_memory")
    detail = f"{extra / 1e6:.0f} MB beside {size / 1e6:.0f} MB"
    yield Row("`identify`, N = 10,000,000: extra memory over the data's size", extra / size, "×", most=2, detail=detail)


def digits() -> Iterator[Row]:
    y, r, p = np.random.default_rng(0).uniform(0, 2, (3, 10**8))
    terms = y[1:] * r[:-1]
    terms *= p[:-1]
    error = abs(lpvc.word_moments(y, r, p, [(1,)]).item() * len(y) / math.fsum(terms) - 1)
    yield Row("digits kept in a sum over 100,000,000 samples", round(-math.log10(max(error, 1e-16))), least=10)


def subnormals() -> Iterator[Row]:
    model, rest = lpvc.Model(0.99 * np.eye(3), np.ones((3, 1)), np.ones((1, 3)), [[0]]), np.zeros(10**6)
    decaying, driven = best_times(partial(model.simulate, rest, x0=np.ones(3)), partial(model.simulate, rest + 1))
    yield Row("time of a state that decays to nothing; a driven one", decaying / driven, "×", most=1.2)


def import_time() -> Iterator[Row]:
    def seconds(module: str) -> float:
        code = f"import time; start = time.perf_counter(); import {module}; print(time.perf_counter() - start)"
        return float(subprocess.check_output([sys.executable, "-c", code]))

    ours, theirs = np.min([(seconds("lpvc"), seconds("scipy.linalg")) for _ in range(10)], axis=0)
    detail = f"{duration(ours)} against {duration(theirs)}"
    yield Row("time of `import lpvc`; `import scipy.linalg`", ours / theirs, "×", most=1.5, detail=detail)


def csv_file() -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as folder:
        path, values = f"{folder}/record.csv", np.random.default_rng(0).standard_normal((10**6, 3))
        np.savetxt(path, values, "%.9g", ",", header="y,u,p", comments="")
        ours, theirs = (
            partial(lpvc.read, path, y="y", u="u", p="p"),
            partial(np.loadtxt, path, delimiter=",", skiprows=1),
        )
        np.testing.assert_array_equal(ours().p, theirs()[:, 2:])
        mine, numpy = best_times(ours, theirs)
    detail = f"{duration(mine)} against {duration(numpy)}"
    yield Row("time of `read` on 1,000,000 rows; `numpy.loadtxt`", mine / numpy, "×", most=2, detail=detail)


def stepper() -> Iterator[Row]:
    model, one, steps = systems.PAPER, np.full(1, 0.5), range(2000)
    plant, A, B, C, D = model.stepper(), model.A, model.B, model.C[0], model.D[0]

    def ours() -> None:
        for _ in steps:
            plant.step(one, one)

    def in_numpy() -> np.ndarray:
        x = np.zeros(3)
        for _ in steps:
            y, by_letter = C @ x + D @ one, A @ x + B @ one
            x = by_letter[0] + one @ by_letter[1:]
        return y

    mine, numpy = np.array(best_times(ours, in_numpy)) / len(steps)
    np.testing.assert_allclose(plant.step(one, one), in_numpy())
    yield Row(
        "`Stepper.step`, order 3; NumPy", numpy / mine, "×", 5, detail=f"{duration(mine)} against {duration(numpy)}"
    )


CASES = [samples, order_and_signals, extra_memory, digits, subnormals, import_time, csv_file, stepper]
