"""Record what a build returns on a broad suite, and compare another build with that. It serves a restructuring.

python bench/oracle.py record before.json     # with the old build installed
python bench/oracle.py compare before.json    # with the new one; further arguments pick the jobs by name
"""

import argparse
import hashlib
import json
import sys
import time
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

sys.path.insert(1, str(Path(__file__).parents[1] / "tests"))

import dask  # noqa: E402
import loops  # noqa: E402
import nonlinear  # noqa: E402
import numpy as np  # noqa: E402
import physical  # noqa: E402
import plants  # noqa: E402
import records  # noqa: E402
import systems  # noqa: E402

import lpvc  # noqa: E402

Job = Callable[[], tuple[lpvc.Fit, lpvc.Data]]


def _job(make: Callable[[], Any], estimator: Callable[..., lpvc.Fit] = lpvc.identify, **options: Any) -> Job:
    def run() -> tuple[lpvc.Fit, lpvc.Data]:
        data = make()
        return estimator(data, **options), data if isinstance(data, lpvc.Data) else data[0]

    return run


def _training(make: Callable[..., records.Job], *arguments: int) -> Callable[[], list[lpvc.Data]]:
    return lambda: make(*arguments).training


def _with_faults() -> lpvc.Data:
    data = plants.oven(3, False)
    y, u = data.y.copy(), data.u.copy()
    y[[200, 900]] += 8 * y.std()
    y[1200:1230], u[600] = np.nan, -9999
    return lpvc.Data(y, u, data.p)


def _with_modes() -> lpvc.Data:
    rng = np.random.default_rng(0)
    u, modes = rng.standard_normal(3000), np.eye(3)[np.repeat(rng.integers(3, size=60), 50)]
    plant = lpvc.Model([[[0]], [[0.5]], [[0.8]], [[-0.3]]], [[1]], [[1]], [[0]])
    return lpvc.Data(plant.simulate(u, modes, e=0.05 * rng.standard_normal(3000)), u, modes)


def _swinging() -> lpvc.Data:
    return systems.pendulum(1500, 1.5, 0)[0]


def _refined(data: lpvc.Data, first: dict[str, Any], **options: Any) -> lpvc.Fit:
    return lpvc.refine(lpvc.identify(data[: len(data) // 2], **first).model, data, **options)


def _on_dask(data: lpvc.Data, **options: Any) -> lpvc.Fit:
    with dask.config.set(scheduler="synchronous"):
        return lpvc.identify([dask.delayed(data[k : k + 40_000]) for k in range(0, len(data), 40_000)], **options)


def _jobs() -> Iterator[tuple[str, Job]]:
    for family, (count, make) in records.SIMULATED.items():
        for number in range(0, count, 3 if count < 20 else 5):
            yield f"{family} {number}", _job(_training(make, number, 0))
    for number in range(0, 20, 3):
        yield f"loop {number}", _job(lambda number=number: loops.loop(number).data)
    for name in list(physical.PLANTS)[::6]:
        record = partial(physical.PLANTS[name].record, 0, samples=2500)
        yield f"curved, {name}", _job(record)
    paper, oven = partial(systems.paper_data, 3000, 0), partial(plants.oven, 1, False)
    sine = {"self_scheduling": [lpvc.OutputFunction(np.sinc)]}
    for name, make, options in (
        ("degree", oven, {"degree": 3}),
        ("order", _training(records._logged, 3, 0), {"order": 2}),
        ("at rest", oven, {"at_rest": True, "delay": 3}),
        ("output", paper, {"scheduled_output": True, "focus": "simulation", "feedthrough": False}),
        ("stable", paper, {"stable": True}),
        ("stable polynomials", oven, {"stable": True, "degree": 2}),
        ("faults", _with_faults, {}),
        ("modes", _with_modes, {"stable": True, "degree": 1}),
        ("modes and a degree", _with_modes, {}),
        ("own output", _swinging, sine),
        ("long", partial(systems.paper_data, 250_000, 0), {}),
    ):
        yield f"option, {name}", _job(make, **options)
    for name in ("friction 1", "arrhenius 1", "stage 1"):
        yield f"learned, {name}", _job(partial(nonlinear.PLANTS[name].record, 800, 0), learn_scheduling=True)
    yield "refine", _job(paper, _refined, first={})
    yield "refine, stable", _job(paper, _refined, first={}, stable=True, focus="simulation")
    yield "refine, polynomials", _job(oven, _refined, first={"degree": 2, "delay": 2})
    yield "refine, modes", _job(_with_modes, _refined, first={})
    yield "refine, own output", _job(_swinging, _refined, first=sine | {"order": 2})
    yield "subspace", _job(paper, lpvc.identify_subspace)
    yield "covariance", _job(paper, lpvc.identify_covariance)
    yield "dask", _job(partial(systems.paper_data, 400_000, 0), _on_dask, order=3)
    if systems.measured_folder():
        for name in ("tanks", "drives", "pick_and_place", "armadillo", "daisy/winding", "daisy/evaporator", "mirror"):
            yield f"measured, {name}", _job(_training(records.MEASURED[name]))


def _outcome(job: Job) -> dict[str, Any]:
    started, (fit, data) = time.process_time(), job()
    model, u, p = fit.model, data.u[:200], data.p[:200]
    outcome = {
        "bits": hashlib.sha256(b"".join(getattr(model, name).tobytes() for name in "ABCDKQ")).hexdigest(),
        "simulation": model.simulate(u, p).tolist(),
        "candidates": [[c.order, c.training_error, c.held_out_error, c.score] for c in fit.candidates],
        "aic": fit.aic,
        "text": [str(fit), fit.route, fit.reason, *(f"{c.start}; {c.scheduling}; {c.reason}" for c in fit.candidates)],
    }
    if fit.focus and model.order < 10:
        outcome["band"] = np.subtract(*fit.band(u, p)).tolist()
    return outcome | {"seconds": time.process_time() - started}


def _difference(old: Any, new: Any) -> str:
    if json.dumps(old) == json.dumps(new):
        return ""
    try:
        old, new = np.array(old, float), np.array(new, float)
        return f"by {np.nanmax(np.abs(new - old)) / np.nanmax(np.abs(old)):.1e}"
    except ValueError:
        return "differs"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("action", choices=["record", "compare"])
    parser.add_argument("file", type=Path)
    parser.add_argument("names", nargs="*")
    options = parser.parse_args()
    warnings.simplefilter("ignore", lpvc.Warning)
    jobs = {name: job for name, job in _jobs() if name.startswith(tuple(options.names or [""]))}
    if options.action == "record":
        options.file.write_text(json.dumps({name: _outcome(job) for name, job in jobs.items()}))
        return
    recorded, same = json.loads(options.file.read_text()), 0
    for name, job in jobs.items():
        old, new = recorded[name], _outcome(job)
        found = [f"{key} {how}" for key in old if key != "seconds" and (how := _difference(old[key], new[key]))]
        same += not found
        if found:
            print(f"{name}: {', '.join(found)}", flush=True)
    print(f"{same} of {len(jobs)} are the same to the bit")


if __name__ == "__main__":
    main()
