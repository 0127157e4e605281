"""A controller as a file, C, an FMU, a table and a report, against its stepper."""

import copy
import csv
import json
import pickle
import shutil

import fmpy
import numpy as np
import pytest
from controlled import KINDS, LAG, SCHEDULED, designed, looped, noisy_fit, signals
from fmpy.validation import validate_fmu
from generated import compiled, stepping
from kinds import KINDS as MODELS
from numpy.testing import assert_allclose, assert_array_equal
from saved import SAMPLES, contents

import lpvc

each_kind = pytest.mark.parametrize("kind", KINDS)
needs_cc = pytest.mark.skipif(not shutil.which("cc"), reason="cc is not installed")
SAMPLE = SAMPLES / "controller_v1"


@needs_cc
@each_kind
def test_the_c_code_matches_the_stepper(kind, tmp_path):
    controller, plant = designed(kind)
    (r, p, load), u0 = signals(plant), np.full(len(plant.u_names), 0.1)
    y, u = looped(plant, controller.stepper(u0).step, r, p, load)
    double, single = (compiled(controller, tmp_path, precision) for precision in ("double", "single"))
    assert_allclose(looped(plant, stepping(double, controller, u0), r, p, load), (y, u), rtol=0, atol=1e-10)
    rounded = looped(plant, stepping(single, controller, u0), r, p, load)[0]
    assert 0 < np.abs(rounded - y).sum() < 0.001 * np.abs(y - r).sum()

    x = np.arange(controller.law.order)
    for call, name in ((double, "start"), (single, "step")):
        for sample in ((r[0], y[0] * np.nan, 0), (r[0], y[0], np.inf)):
            status, after, *_, held = call(name, x, *sample, 0 * u0)
            assert status == 1 and (after == x).all() and not held.any()


@needs_cc
@pytest.mark.parametrize("model", MODELS.values(), ids=MODELS)
@pytest.mark.filterwarnings("ignore:.*leaves the range")
def test_models_in_single_precision(model, tmp_path):
    rng, call, x = np.random.default_rng(0), compiled(model, tmp_path, "single"), np.zeros(model.order)
    u, p = (rng.uniform(-1, 1, (40, len(names))) for names in (model.u_names, model.p_names))
    for t, expected in enumerate(y := model.simulate(u, p)):
        _, x, _, _, found = call("step", x, u[t], p[t], 0 * expected)
        assert_allclose(found, expected, atol=1e-5 * np.abs(y).max())
    with pytest.raises(lpvc.DataError, match="too large for single precision"):
        lpvc.Model([[0.5]], [[1e60]], [[1]], [[0]]).export(tmp_path / "large.c", "c", "single")
    assert not list(tmp_path.glob("large*"))


@needs_cc
@pytest.mark.parametrize("kind, version, start", [("PID", 2, {}), ("LQG", 3, {"u1 start": 0.1, "u2 start": -0.2})])
def test_fmpy_validates_and_runs_the_fmu(kind, version, start, tmp_path):
    (controller, plant), path = designed(kind), str(tmp_path / "loop.fmu")
    with pytest.warns(lpvc.AssumptionWarning, match="one sample .* late.*delay margin"):
        controller.export(path, f"fmu{version}")
    assert validate_fmu(path) == []
    (r, p, load), time, law = signals(plant, samples=200), plant.dt * np.arange(200), controller.law
    y, u = looped(plant, controller.stepper(list(start.values()) or None).step, r, p, load)
    table = np.rec.fromarrays([time, *r.T, *y.T, *p.T], names=["time", *law.u_names, *law.p_names])
    options = {"start_values": start, "use_event_mode": version == 3}
    result = fmpy.simulate_fmu(path, stop_time=time[-1], output_interval=plant.dt, input=table, **options)
    rows = np.searchsorted(result["time"], time[:-1] + plant.dt * (0.5 if version == 3 else 1.5)) - 1
    assert_allclose(np.column_stack([result[name][rows] for name in law.y_names]), u[:-1], rtol=0, atol=1e-10)


def test_the_gain_table_interpolates_to_the_gains(tmp_path):
    controller = designed("PID")[0]
    controller.export(tmp_path / "gains.csv", "csv")
    table = np.genfromtxt(tmp_path / "gains.csv", delimiter=",", names=True)
    assert table.dtype.names == ("flow", "Kp", "Ti", "Td", "Tf")
    for p in (-0.97, 0.21):
        assert_allclose(
            [np.interp(p, table["flow"], table[name]) for name in table.dtype.names[1:4]], controller.gains(p)[:3], 0.01
        )
    with pytest.raises(lpvc.DataError, match="no PID gains"):
        designed("LQG")[0].export(tmp_path / "none.csv", "csv")
    assert not (tmp_path / "none.csv").exists()


def test_names_stay_text(tmp_path):
    names = {"y_names": "<b>$x */ ${name}", "u_names": "a\n#error", "p_names": "=1+1"}
    controller = lpvc.design_pid(lpvc.Model(LAG.A, LAG.B, LAG.C, LAG.D, **names), derivative=False, **SCHEDULED)
    controller.export(tmp_path / "gains.csv", "csv")
    assert next(csv.reader((tmp_path / "gains.csv").read_text().splitlines()))[0] == "'=1+1"
    controller.export(tmp_path / "pi.c", "c")
    header = (tmp_path / "pi.h").read_text()
    assert header.count("*/") == header.count("/*") and "#error" not in header
    controller.report(tmp_path / "pi.html")
    for page in ((tmp_path / "pi.html").read_text(), controller._repr_html_()):
        assert "<b>" not in page and "&lt;b&gt;" in page and f"{controller.gains(1).Kp:.4g}" in page
    assert (tmp_path / "pi.html").read_text().count("<svg") == 5


def run(controller):
    ny, running = len(controller.law.u_names) // 2, controller.stepper()
    return [running.step([1] * ny, [np.sin(t)] * ny, np.cos(t) / 2).tolist() for t in range(8)]


def test_a_controller_comes_back_to_the_bit(tmp_path):
    for controller in (lpvc.design_pid(noisy_fit(0), derivative=False), designed("LQG")[0]):
        controller.save(tmp_path / "loop.json")
        for again in (lpvc.load(tmp_path / "loop.json"), pickle.loads(pickle.dumps(controller))):
            assert contents(again.law) == contents(controller.law) and run(again) == run(controller)
            assert str(again) == str(controller) and again.margins() == controller.margins()
            assert_array_equal(again.limits, controller.limits)


@pytest.mark.parametrize("name", ["pid", "lqg"])
def test_files_of_version_1_open(name):
    controller, expected = lpvc.load(SAMPLE / f"{name}.json"), json.loads((SAMPLE / "expected.json").read_text())[name]
    assert_allclose(run(controller), expected["u"], rtol=1e-12, atol=1e-15)
    assert_allclose(controller.margins(), expected["margins"], rtol=0.005)


def test_a_damaged_file_is_refused(tmp_path):
    whole = json.loads((SAMPLE / "pid.json").read_text())
    for keys, value, words in (
        (["version"], 2, "upgrade lpvc"),
        (["kind"], "MPC", "field kind"),
        (["limits", "values"], [1, 0], "field limits"),
        (["start", "shape"], [np.prod(whole["start"]["shape"]).item()], "field start"),
        (["plant", "y", "used"], [3], "field plant.y"),
        (["plant", "u", "scales", "values"], ["NaN"], "field plant.u"),
        (["plant", "region", "smooth"], [0, 0], "field plant.region"),
        (["plant", "draws"], [whole["law"]], "field plant.draws"),
        (["law"], whole["plant"]["model"], "does not agree"),
        (["plant"], None, "must be an object"),
    ):
        inner = damaged = copy.deepcopy(whole)
        for key in keys[:-1]:
            inner = inner[key]
        inner[keys[-1]] = value
        (tmp_path / "damaged.json").write_text(json.dumps(damaged))
        with pytest.raises(lpvc.DataError, match=words):
            lpvc.load(tmp_path / "damaged.json")
