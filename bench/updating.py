"""Keeping a model current: updates, changes, tracking, planned experiments and frequency responses."""

import itertools
import re
import subprocess
import tempfile
from collections.abc import Iterator
from pathlib import Path
from string import Template

import changing
import numpy as np
import records
import systems
from harness import Row, duration

import lpvc
from lpvc.export._c_code import table

PLANTS = 20
# Those whose test part is apart from the training part, but for the two largest.
MEASURED = [
    name for name in records.MEASURED | records.SCHEDULED if not re.search("swapped|well|armadillo|f16|mirror", name)
]


def quarter() -> Iterator[Row]:
    losses: dict[str, list[float]] = {"refine": [], "update": [], "update, forgetting all": []}
    for k in range(PLANTS):
        plant, fit = changing.plant(k), changing.fitted(k)
        record = plant.record(np.random.default_rng([2, k]), p_range=changing.QUARTER, pole=0.7 * (k % 2))
        fits = lpvc.refine(fit.model, record), fit.update(record), fit.update(record, forgetting_factor=0)
        for listed, newer in zip(losses.values(), fits, strict=True):
            listed.append(plant.score(fit.model) - plant.score(newer.model))
    for name, lost in losses.items():
        job = f"{name}, on a quarter of the range: the most BFR lost over the whole"
        yield Row(job, round(max(lost), 2), most=0.5, detail=f"median {np.median(lost):.2f}")


def in_turn() -> Iterator[Row]:
    behind, held = [], []
    for k in range(PLANTS):
        plant, fit, rng = changing.plant(k), changing.fitted(k), np.random.default_rng([3, k])
        records = [plant.record(np.random.default_rng([1, k]))]
        for _ in range(5):
            records.append(plant.record(rng))
            fit = fit.update(records[-1])
        behind.append(plant.score(lpvc.identify(records).model) - plant.score(fit.model))
        u, p = plant.signals(rng, 3000)
        (lower, upper), y = fit.band(u, p), plant.model().simulate(u, p)
        held.append(100 * np.mean(((lower <= y) & (y <= upper))[500:]))
    yield Row(
        "five updates: BFR behind one fit to all",
        round(np.median(behind), 2) + 0,
        most=0.5,
        detail=f"worst {max(behind):.2f}",
    )
    yield Row("five updates: the 95% band holds", round(np.mean(held), 1), "%", 90, detail=f"least {min(held):.0f}%")


CONDITIONS = {
    "white noise": {},
    "coloured noise": {"pole": 0.9},
    "feedback, coloured noise": {"pole": 0.9, "loop": True},
}


def changes() -> Iterator[Row]:
    """Each new record has another draw of the signals. Every other one covers a quarter of the range of p."""
    for name, conditions in CONDITIONS.items():
        alarms, found = [], ([], [])
        for k, draw in itertools.product(range(PLANTS), range(6)):
            plant, fit, rng = changing.plant(k), changing.fitted(k, **conditions), np.random.default_rng([4, k, draw])
            new = conditions | {"p_range": changing.QUARTER if draw % 2 else changing.WHOLE}
            alarms.append(fit.compare(plant.record(rng, **new)).changed)
            if draw < 4:
                found[draw % 2].append(fit.compare(plant.record(rng, gain=rng.choice([0.95, 1.05]), **new)).changed)
        yield Row(
            f"compare, {name}: false alarms", round(100 * np.mean(alarms), 1), "%", most=5, detail=f"of {len(alarms)}"
        )
        detail = f"of {len(found[0])}; {np.mean(found[1]):.0%} on a quarter of the range"
        yield Row(f"compare, {name}: 5% of gain found", 100 * np.mean(found[0]), "%", 90, detail=detail)


def measured() -> Iterator[Row]:
    """The training part against the test part. Nothing says that these plants stayed as they were."""
    for name in MEASURED if systems.measured_folder() else ():
        job = (records.MEASURED | records.SCHEDULED)[name]()
        fit = lpvc.identify(job.training, time_limit=5)
        change, bfr = fit.compare(job.tests), lpvc.validate(fit.model, job.tests).simulation.bfr.mean()
        found = change.verdict.partition(" than")[0].replace("the ", "") if change.changed else "none"
        columns = {"record": records.title(name), "test BFR": f"{bfr:.0f}", "change found": found}
        yield Row(f"compare, {name}", bfr, columns=columns)


def _drifting(number: int, form: str, loop: bool) -> list[float]:
    """The error in per cent of the tracked model and of the fit, on new signals, as the plant drifts and stays.

    Then the same for their predictions of the record, less its noise.
    """
    plant, fit, rng = changing.plant(number), changing.fitted(number), np.random.default_rng([5, number])
    sizes = dict(zip(("gain", "speed", "shape"), rng.choice([-0.3, 0.3], 3), strict=True))
    changes = [{name: 1 + sizes[name] * min(k / 40, 1) for name in FORMS[form]} for k in range(60)]
    (u, p), noise = plant.signals(rng, 6000), plant.noise(rng, 6000, pole=0.7 * (number % 2))
    record = changing.run([plant.model(**now) for now in changes], u, p, noise, plant.feedback() if loop else 0)
    tracker, errors = fit.tracker(), []
    for k, now in enumerate(changes):
        tracker.follow(record[100 * k : 100 * k + 100])
        if k >= 20 and k % 5 == 4:
            errors.append([plant.error(model, **now) for model in (tracker.model, fit.model)])
    predictions = fit.tracker()._run(record.y, record.u, record.p)[0], fit.model.predict(record)
    return [*np.mean(errors, axis=0), *(np.linalg.norm((run - record.y + noise)[2000:]) for run in predictions)]


FORMS = {
    "gain and speed": ("gain", "speed"),
    "gain, speed and shape": ("gain", "speed", "shape"),
    "the shape alone": ("shape",),
}


def tracking() -> Iterator[Row]:
    """The shape is a damping ratio, one of two time constants, or how the gain depends on p."""
    for form in FORMS:
        errors = np.array([_drifting(k, form, loop) for k in range(PLANTS) for loop in (False, True)])
        job, (shares, predicted) = f"tracker, drift of {form}", (errors[:, ::2] / errors[:, 1::2]).T
        detail = "{:.1f}% against {:.1f}%".format(*np.median(errors[:, :2], axis=0))
        detail += f"; {np.median(predicted):.2f} for its predictions"
        yield Row(f"{job}: median error over the untracked", round(np.median(shares), 3), most=0.2, detail=detail)
        detail = f"over 1 in {np.sum(shares > 1)} of {len(shares)}; {predicted.max():.2f} for its predictions"
        yield Row(f"{job}: the most", round(shares.max(), 3), most=1, detail=detail)


_TIMING = Template("""
#include <stdio.h>
#include <time.h>
#include "lpvc.h"
#include "plant.c"
$tables
static char workspace[1 << 20];
static double memory[PLANT_NTRACKER], x[PLANT_NX], out[PLANT_NY];
#define TIME(call) { double best = 1e9; for (int round = 0; round < 20; round++) { clock_t start = clock(); \\
    for (int t = 0; t < $samples; t++) { const double *u = us + t * PLANT_NU, *p = ps + t, *y = ys + t * PLANT_NY; \\
        call; } \\
    if (clock() - start < best) best = clock() - start; } printf("%g ", best / CLOCKS_PER_SEC / $samples); }
int main(void)
{
    const lpvc_model model = {$order, PLANT_NU, PLANT_NY, $terms, 0, A, B, C, D, K, state_offset, output_offset, 0};
    const lpvc_polynomials polynomials = {1, plant_p_range, plant_p_range + 1, degrees};
    const lpvc_tracker tracker = {
        3e-4, 64, plant_noise, plant_u_mean, plant_x_size, plant_u_size, plant_y_size, plant_delays};
    lpvc_runner *runner;
    if (lpvc_polynomial_runner_init(workspace, sizeof workspace, &model, &polynomials, &runner)) return 1;
    TIME(lpvc_simulate_step(runner, x, u, p, 0, out))
    TIME(lpvc_tracker_step(runner, &tracker, memory, y, u, p, out))
    TIME(plant_step(x, u, p, out))
    TIME(plant_track(memory, y, u, p, out))
    return !(x[0] == x[0] && memory[0] == memory[0]);
}
""")


def _step_times(fit: lpvc.Fit, record: lpvc.Data) -> list[float]:
    """Of a model's step and a tracker's in the library, and then in exported C."""
    tracker = fit.tracker()
    system = tracker._factors.nominal
    arrays = dict(zip(system._fields[:7], system, strict=False)) | {"us": record.u, "ps": record.p, "ys": record.y}
    tables = [table(f"double {name}", values, "") for name, values in arrays.items()]
    tables.append(table("int32_t degrees", system.scheduling.degrees, ""))
    with tempfile.TemporaryDirectory() as folder:
        tracker.export(Path(folder, "plant.c"))
        sizes = {"samples": len(record), "order": system.nx, "terms": system.nmu - 1}
        Path(folder, "main.c").write_text('#include "plant.h"' + _TIMING.substitute(sizes, tables="".join(tables)))
        flags = f"-I{lpvc.get_include()}", f"-L{lpvc.get_library_dir()}", "-llpvc", "-lm"
        subprocess.run(["cc", "-O2", "main.c", *flags], cwd=folder, check=True)
        return list(map(float, subprocess.check_output(["./a.out"], cwd=folder).split()))


def tracker_cost() -> Iterator[Row]:
    rng = np.random.default_rng(6)
    times = np.array([_step_times(changing.fitted(k), changing.plant(k).record(rng, 5000)) for k in range(PLANTS)])
    large = systems.random_system(10, 2, 2, 1, rng)
    large = lpvc.Model(*large._system[:5], large.Q, polynomials=lpvc.Polynomials([[1]], [(-1, 1)]))
    record = systems.respond(large, *systems.white_signals(5000, 2, 1, rng), rng)
    of_large = np.reshape(_step_times(lpvc.refine(large, record), record), (2, 2))
    for k, where in enumerate(("the library", "exported C")):
        model, tracker = times[:, 2 * k : 2 * k + 2].T
        detail = f"{duration(np.median(tracker))} against {duration(np.median(model))} in the median"
        yield Row(
            f"a tracker's step over a model's, in {where}: the most", max(tracker / model), "×", most=20, detail=detail
        )
        yield Row("the same at order 10, with two inputs and outputs", of_large[k, 1] / of_large[k, 0], "×", most=20)


def _random_plan(plant: changing.Plant, rng: np.random.Generator, samples: int, rate: float) -> tuple:
    """Steps of a length that suits the plant, every other time from limit to limit, and a sweep of the whole range."""
    hold = max(int(plant.hold * np.exp(rng.uniform(-1, 1))), 1)
    u = np.repeat(rng.uniform(-1, 1, (samples // hold + 1, plant.nu)), hold, axis=0)[:samples]
    p = np.sin(np.arange(samples) * rate * rng.uniform(0.4, 1) + rng.uniform(0, 7))[:, None]
    return np.sign(u) if rng.random() < 0.5 else u, p


def planning() -> Iterator[Row]:
    """A fit to 600 samples gets 600 more. Every other one has seen only three quarters of the range of p."""
    shares, samples, rate = [], 600, 0.03
    for k in range(PLANTS):
        plant, rng = changing.plant(k), np.random.default_rng([7, k])
        first = plant.record(rng, samples, (-0.5, 1) if k % 2 else changing.WHOLE)
        fit, truth = lpvc.identify(first, workers=1), plant.model()
        plan = lpvc.plan_experiment(fit, samples, u_range=(-1, 1), p_range=changing.WHOLE, p_rate=rate)
        errors = []
        for u, p in [(plan.u, plan.p)] * 5 + [_random_plan(plant, rng, samples, rate) for _ in range(20)]:
            record = lpvc.Data(truth.simulate(u, p, e=plant.noise(rng, samples)), u, p)
            errors.append(plant.error(fit.update(record, outliers="keep", workers=1).model))
        shares.append(np.array(errors[:5]) / np.median(errors[5:]))
    typical = np.median(shares, axis=1)
    detail = f"its error is {np.median(typical):.2f} of theirs; {np.mean(np.less(shares, 1)):.0%} of single runs win"
    yield Row("a plan beats the median of 20 random ones", 100 * np.mean(typical < 1), "% of plants", 90, detail=detail)


def tables() -> Iterator[Row]:
    """Every other analyser has its 150 lines evenly spaced, and the others logarithmically."""
    orders, errors = [], {"resonances": [], "corners of lags": []}
    for k in range(PLANTS):
        plant, hertz = changing.structure(k), np.geomspace(2, 150, 150) if k % 2 else np.arange(1.0, 151)
        fit = lpvc.identify(plant.tables(np.random.default_rng([8, k]), hertz), workers=1)
        orders.append(fit.order == plant.order)
        pairs = ((fit.model.modes(p).frequencies, plant.frequencies(p)) for p in range(1200, 3000, 400))
        worst = 100 * np.max([np.abs(found[:, None] / true - 1).min(axis=0) for found, true in pairs], axis=0)
        for error, is_lag in zip(worst, np.isnan(plant.damping), strict=True):
            errors["corners of lags" if is_lag else "resonances"].append(error)
    yield Row("tables: the plant's order", 100 * np.mean(orders), "% of plants", 100)
    for name, own in errors.items():
        job, detail = f"tables: {name} within 1% between the points", f"median error {np.median(own):.2f}%"
        yield Row(job, round(100 * np.mean(np.less(own, 1))), f"% of {len(own)}", 100, detail=detail)


CASES = [quarter, in_turn, changes, measured, tracking, tracker_cost, planning, tables]
