"""A faulty log of a known lag must give that lag, and a sound one must be left alone."""

import pickle

import dask
import loops
import numpy as np
import pytest
import systems
from numpy.testing import assert_allclose
from scipy.signal import lfilter

import lpvc
from lpvc.base._errors import collected_warnings

N, POLE, GAIN = 1500, 0.9, 2.0
each_draw = pytest.mark.parametrize("seed", range(2))


def lag(u):
    return lfilter([0, GAIN * (1 - POLE)], [1, -POLE], u)


def steps(rng, hold):
    return np.repeat(rng.uniform(-1, 1, N), hold)[:N]


def log(kind, seed):
    rng = np.random.default_rng([36, seed])
    u, (e, more) = steps(rng, 20 + seed % 3), rng.standard_normal((2, N))
    y = lag(u) + 0.02 * e
    logs = {
        "wrapped": (y % (2 * np.pi), u),
        "late": (y, np.append(np.zeros(12), u[:-12])),
        "clipped": (np.maximum(y, -0.3), u),
        "saturated": (lag(np.clip(u, -0.5, 0.7)) + 0.02 * e, u),
        "held": (np.repeat(y[::5], 5) + 0.002 * more, u),
        "noisy": (y, u + 0.15 * more),
        "dithered": (lag(u + 0.15 * more) + 0.02 * e, u + 0.15 * more),
        "curved": (lag(u + 0.4 * u**2) + 0.02 * e, u),
        "curved output": (np.tanh(lag(u)) + 0.02 * e, u),
        "clean": (y, u),
    }
    return lpvc.Data(*logs[kind])


def mending(data, **options):
    with pytest.warns(lpvc.AssumptionWarning, match="the log was mended"):
        return lpvc.identify(data, workers=1, **options)


def assert_is_the_lag(model):
    assert model.order == 1
    assert_allclose(model.dc_gain(), GAIN, rtol=0.03)
    assert_allclose(1 - model.A[0], 1 - POLE, rtol=0.05)


@each_draw
@pytest.mark.parametrize(
    "kind, values",
    [("wrapped", [2 * np.pi]), ("late", [12]), ("clipped", [-0.3, np.inf]), ("saturated", [-0.5, 0.7]), ("held", []),
     ("noisy", [0.15])],
)  # fmt: skip
def test_the_model_is_the_plant_behind_the_fault(kind, values, seed):
    fit = mending(log(kind, seed))
    (repair,) = fit.repairs
    assert repair.kind == kind and repair.channel in str(fit.warnings[0])
    assert_allclose(repair.values[: len(values)], values, atol=0.02)
    assert_is_the_lag(fit.model)
    truth = lpvc.Model([[POLE]], [[GAIN * (1 - POLE)]], [[1]], [[0]], repairs=fit.repairs)
    ours, best = (lpvc.validate(each, log(kind, seed + 3)).simulation.bfr for each in (fit, truth))
    assert ours > max(best - 1, 90)
    assert lpvc.validate(fit, log("clean", seed + 3), mend=False).simulation.bfr > 95


@each_draw
@pytest.mark.parametrize("kind", ["clean", "dithered", "curved", "curved output", "loop", "unexcited loop"])
def test_a_sound_log_gets_no_repair(kind, seed):
    # The controller of these loops acts a sample late, so u follows y as a late input would.
    setpoint = {"loop": "smoothed steps", "unexcited loop": "constant"}.get(kind)
    data = loops.loop(loops.KINDS.index("late"), seed, setpoint).data if setpoint else log(kind, seed)
    with collected_warnings():
        assert lpvc.identify(data, workers=1).repairs == ()


def test_the_weather_is_no_actuator_that_saturates(measured):
    """On so short a record, spare states can make any one fit run far worse without a repair than with it."""
    data = lpvc.read(measured / "grey_box/armadillo.csv", y="T_int", u=["T_ext", "P_hea"], dt=1 / 48)
    with collected_warnings():
        assert not any(lpvc.identify(data[first:154], workers=1).repairs for first in range(0, 60, 2))


@each_draw
def test_two_faults_that_hide_each_other(seed):
    rng = np.random.default_rng([37, seed])
    u = np.column_stack([steps(rng, 14), steps(rng, 17)])
    fit = mending(lpvc.Data(lag(np.clip(u, -0.5, 0.5).sum(axis=1)) + 0.02 * rng.standard_normal(N), u))
    assert_allclose([repair.values for repair in fit.repairs], [(-0.5, 0.5)] * 2, atol=0.02)
    assert_is_the_lag(fit.model)


@pytest.mark.parametrize("seed", [4, 10])
def test_a_controller_is_no_late_input_where_the_plant_has_unstable_frozen_poles(seed):
    """With the input moved, a poorer model is more surely stable. These draws lead the search to one."""
    with collected_warnings():
        fit = lpvc.identify(systems.paper_closed_loop(30_000, seed), 3)
    fresh = systems.paper_signals(5000, np.random.default_rng(0))
    assert not fit.repairs and systems.fresh_bfr(fit.model, systems.PAPER, *fresh) > 97


def test_a_heading_that_is_seldom_past_north_has_no_absurd_values():
    data = log("clean", 0)
    fit = mending(lpvc.Data((3 * data.y + 3) % 360, 3 * data.u))
    assert fit.rejected == ()
    assert_is_the_lag(fit.model)


def test_a_new_record_may_lie_in_another_turn():
    repair = lpvc.Repair("wrapped", "y", 0, "y1", (360, 0))
    plant, u = lpvc.Model([[POLE]], [[0.2]], [[1]], [[0]], repairs=[repair]), 300 + 50 * np.sin(np.arange(N) / 30)
    assert lpvc.validate(plant, lpvc.Data(lag(u) % 360, u)).simulation.bfr > 99.9


def test_repairs_go_with_the_model_and_are_made_once(tmp_path):
    fit, new = mending(log("late", 0)), log("late", 1)
    fit.save(tmp_path / "fit.json")
    fit.model.save(tmp_path / "model.json")
    for twin in (*map(lpvc.load, tmp_path.iterdir()), pickle.loads(pickle.dumps(fit.model))):
        result = lpvc.validate(twin, new)
        assert twin.repairs == fit.repairs and result.simulation.bfr > 97 and str(fit.repairs[0]) in str(result)
    assert "12 samples late, so it was moved earlier" in str(fit)
    assert len(fit.plot_output(new)[0].get_lines()[0].get_xdata()) == len(result.measured)
    again = lpvc.refine(fit.model, new)
    assert again.repairs == fit.repairs
    assert_is_the_lag(again.model)


def test_the_workers_mend_dask_records(monkeypatch):
    monkeypatch.setattr("lpvc.estimation.preparation._dask_records._SAMPLED_VALUES", 4 * N)
    parts = [dask.delayed(log("late", seed)) for seed in range(4)]
    with dask.config.set(scheduler="synchronous"):
        fit = mending(parts)
        again = lpvc.refine(fit.model, parts)
    for each in (fit, again):
        assert each.samples == 4 * (N - 12) and each.simulation_bfr > 97 and len(each.repairs) == 1
        assert_is_the_lag(each.model)


def test_a_log_can_be_kept_as_it_is():
    with collected_warnings():
        assert lpvc.identify(log("clipped", 0), 1, outliers="keep").repairs == ()


def test_a_repair_that_cannot_be_made_is_refused():
    for fields in (("late", "y", 0, "y1", (3,)), ("late", "u", 0, "u1", (0.5,)), ("clipped", "y", 0, "y1", (1, 0))):
        with pytest.raises(lpvc.DataError):
            lpvc.Repair(*fields)
    with pytest.raises(lpvc.DataError, match="u has 1 channel, so it lacks 'u2'"):
        lpvc.Repair("late", "u", 1, "u2", (3,)).apply(log("clean", 0))
    with pytest.raises(lpvc.DataError, match="list of lpvc.Repair"):
        lpvc.Model([[0.5]], [[1]], [[1]], [[0]], repairs=["late"])
