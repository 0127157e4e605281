"""The accuracy suite's records through jax-sysid, with lpvc beside it. It needs --peer."""

import itertools
import os
import subprocess
import tempfile
from collections.abc import Iterator, Sequence
from functools import partial
from pathlib import Path

import accuracy
import measured
import numpy as np
import systems
from harness import Row, duration, timed

import lpvc

DRAWS = 5
Job = tuple[lpvc.Data, int, lpvc.Data, int]  # training record, order, test record, samples that set its state


def available() -> bool:
    return bool(os.environ.get("LPVC_PEER"))


def fit_and_simulate(jobs: Sequence[Job]) -> list[tuple[np.ndarray, float]]:
    """The simulated test output and the time of the fit, on one core, with JAX's compilation but not its import."""
    if not available():
        raise SystemExit("this needs --peer, with an interpreter that has jax-sysid")
    with tempfile.TemporaryDirectory() as folder:
        for k, (data, order, test, initial) in enumerate(jobs):
            np.savez(
                f"{folder}/job{k}.npz", y=data.y, inputs=np.hstack([data.u, data.p]), nu=data.u.shape[1], order=order,
                test_y=test.y, test_inputs=np.hstack([test.u, test.p]), initial=initial,
            )  # fmt: skip
        worker = Path(__file__).with_name("peer_worker.py")
        subprocess.run([os.environ["LPVC_PEER"], worker, folder], check=True, stdout=subprocess.DEVNULL)
        results = [dict(np.load(f"{folder}/result{k}.npz")) for k in range(len(jobs))]
    return [(result["simulated"], float(result["seconds"])) for result in results]


def _compare(name: str, draws: list[accuracy.Draw]) -> Row:
    theirs = fit_and_simulate([(draw.data, draw.truth.order, draw.clean(), 0) for draw in draws])
    ours = [timed(partial(lpvc.identify, draw.data, draw.truth.order, workers=1)) for draw in draws]
    our_fit = np.array([draw.score(fit.model) for draw, (fit, _) in zip(draws, ours, strict=True)])
    their_fit = [lpvc.bfr(d.clean().y[100:], y[100:]).mean() for d, (y, _) in zip(draws, theirs, strict=True)]
    times = [duration(np.median([seconds for _, seconds in side])) for side in (ours, theirs)]
    detail = (
        f"in {times[0]}; jax-sysid {np.median(their_fit):.2f} in {times[1]}; lpvc ahead in {sum(our_fit > their_fit)}"
    )
    return Row(f"{name}, median BFR of {len(draws)}", np.median(our_fit), detail=detail)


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
        ("battery, order 1, test RMSE", measured.battery_records(), 1, 4, {"scheduled_output": True}),
        ("tanks, p = u, order 2, test RMSE", measured.tank_records(scheduled_on_input=True), 2, 50, {}),
    ):
        [(simulated, slow)] = fit_and_simulate([(training, order, test, initial)])
        fit, seconds = timed(partial(lpvc.identify, training, order, focus="simulation", workers=1, **options))
        theirs = np.sqrt(np.mean((simulated - test.y)[initial:] ** 2))
        detail = f"in {duration(seconds)}; jax-sysid {theirs:.4g} V in {duration(slow)}"
        yield Row(name, measured.rmse(fit.model, test, initial), " V", detail=detail)


CASES = [random_systems, known_systems, records]
