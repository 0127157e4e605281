"""Starts, bounds, dead times and records as they come from real experiments."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, signal

import lpvc

SEEDS = pytest.mark.parametrize("seed", range(2))
HEATER = {"gain": 1.3, "tau": 55, "late": 7.7, "level": -4}


def lag(p, gain, tau):
    return -1 / tau, gain / tau, 1, 0


def heater(p, gain, tau, late, level):
    return {"A": -1 / tau, "B": gain / tau, "C": 1, "output_offset": level, "delay": late}


def step_test(seed, at):
    t = np.arange(300.0)
    y = -4 + 13 * (1 - np.exp(-np.maximum(t - at - 7.7, 0) / 55)) + np.random.default_rng(seed).normal(0, 0.05, 300)
    return lpvc.Data(y, 10.0 * (t >= at), dt=1)


def lagged(seed, gain=3, level=0, samples=800):
    """With a time constant of 6."""
    rng, pole = np.random.default_rng(seed), np.exp(-1 / 6)
    u = rng.uniform(0, 1, samples // 10).repeat(10)
    return lpvc.Data(signal.lfilter([0, gain - gain * pole], [1, -pole], u) + rng.normal(level, 0.02, samples), u, dt=1)


def assert_finds(fit, **truth):
    for name, value in truth.items():
        assert np.all(np.abs(fit.parameters[name] - value) < 4 * fit.standard_errors[name]), name
        assert_allclose(fit.parameters[name], value, rtol=0.1)


@SEEDS
@pytest.mark.parametrize("bounds", [None, {"gain": (0, 5), "tau": (2, 500), "late": (0, 20)}])
def test_starts_at_zero_and_on_the_bounds(seed, bounds):
    start = {"gain": 0, "tau": 2 if bounds else 30, "late": 0, "level": 0}
    fit = lpvc.identify_grey_box(step_test(seed, 30), heater, start, bounds=bounds)
    assert_finds(fit, **HEATER)
    assert fit.converged


@SEEDS
def test_a_dead_time_that_is_none_holds_no_other_parameter_back(seed):
    fit = lpvc.identify_grey_box(lagged(seed, level=1), heater, {"gain": 1, "tau": 15, "late": 0.5, "level": 2})
    assert_finds(fit, gain=3, tau=6, level=1)
    assert 0 <= fit.parameters["late"] < 0.05


@pytest.mark.parametrize("bounds", [(-1e12, 1e12), (None, 1e7), (0, None)])
def test_bounds_that_are_far_off_change_nothing(bounds):
    free, fit = (
        lpvc.identify_grey_box(lagged(0), lag, {"gain": 2000, "tau": 3}, bounds=own) for own in ({}, {"gain": bounds})
    )
    assert_finds(fit, gain=3, tau=6)
    assert fit.standard_errors == pytest.approx(free.standard_errors, rel=0.01)


@pytest.mark.parametrize("unit", [1e-11, 1e11])
def test_a_start_of_zero_gets_its_size_from_its_effect(unit):
    fit = lpvc.identify_grey_box(lagged(1), lambda p, a, b: (-0.1 - a / unit, b, 1, 0), {"a": 0, "b": 1})
    assert_finds(fit, a=unit * (1 / 6 - 0.1), b=0.5)


@SEEDS
def test_the_data_tell_which_input_moves_between_samples(seed):
    rng, steps = np.random.default_rng(seed), lagged(seed)
    smooth = signal.lfilter([0.3], [1, -0.7], rng.standard_normal(800))
    y = steps.y[:, 0] + signal.lsim(([-2], [6, 1]), smooth, np.arange(800.0))[1]
    data, start = lpvc.Data(y, np.c_[steps.u, smooth], dt=1), {"a": 1, "b": -1, "tau": 10}
    fit = lpvc.identify_grey_box(data, lambda p, a, b, tau: (-1 / tau, [a / tau, b / tau], 1, 0), start)
    assert_finds(fit, a=3, b=-2, tau=6)
    assert fit.between_samples == ("hold", "linear")


@SEEDS
def test_a_step_at_the_first_sample(seed):
    data, start = step_test(seed, 0), {"gain": 1, "tau": 30, "late": 3, "level": -2}
    assert_finds(lpvc.identify_grey_box(data, lambda p, **own: heater(p, **own) | {"x0": 0}, start), **HEATER)
    raised = lpvc.Data(data.y + 1.3 * 5, data.u + 5, dt=1)
    assert_finds(lpvc.identify_grey_box(raised, heater, start, at_rest=True, u_before=5), **HEATER)


@SEEDS
def test_each_record_starts_where_its_own_p_says(seed):
    rng, t = np.random.default_rng(seed), np.arange(50.0)
    records = [lpvc.Data(a * np.exp(-0.07 * t) + rng.normal(0, 0.02, 50), None, a + 0 * t, dt=1) for a in (2, 3, 7)]
    fit = lpvc.identify_grey_box(records, lambda p, k: {"A": -k, "C": 1, "x0": p}, {"k": 0.2})
    assert_finds(fit, k=0.07)


@SEEDS
def test_parameters_that_belong_to_each_record(seed):
    gains, levels = np.array([2, 3, 3.5]), np.array([1, -2, 5])
    records = [lagged([seed, k], gains[k], levels[k], 300) for k in range(3)]
    start = {"gain": 1, "tau": 3, "late": 0, "level": [2, -1, 3]}
    fit = lpvc.identify_grey_box(records, heater, start, fixed="late", per_record=["gain", "level"])
    assert_finds(fit, gain=gains, tau=6, level=levels)
    assert_allclose([model.dc_gain().item() for model in fit.models], fit.parameters["gain"])
    assert_allclose(fit.model.dc_gain().item(), fit.parameters["gain"].mean())
    assert fit.simulation_bfr > 99 and "level[2]" in str(fit)


def piped(seed, noise=0.01):
    """A tank whose rate is p, read 3.4 samples late."""
    rng, x, fine = np.random.default_rng(seed), 0.0, [0.0] * 17
    u, p = rng.uniform(0, 1, 100).repeat(10), rng.permutation(np.linspace(0.5, 2, 40)).repeat(25)
    for level, rate in zip(u.repeat(5), p.repeat(5), strict=True):
        fine.append(x)
        x += (2 * level / rate - x) * (1 - np.exp(-0.2 * rate / 8))
    return lpvc.Data(np.array(fine[:5000:5]) + rng.normal(0, noise, 1000), u, p, dt=1)


def tank(p, gain, volume, late, key="output_delay"):
    return {"A": -p[0] / volume, "B": gain / volume, "C": 1, key: late}


@SEEDS
def test_a_dead_time_at_the_output(seed):
    start, test = {"gain": 1, "volume": 5, "late": 2}, piped(9, 0)
    written = lpvc.identify_grey_box(piped(seed), tank, start)
    with pytest.warns(lpvc.AssumptionWarning, match="write it as output_delay"):
        moved = lpvc.identify_grey_box(piped(seed), lambda p, **own: tank(p, **own, key="delay"), start)
    for fit in (written, moved):
        assert_finds(fit, gain=2, volume=8, late=3.4)
        assert lpvc.bfr(test.y, fit.model.simulate(test.u, test.p)) > 99.5 and "with 1 state." in str(fit)


@SEEDS
def test_a_table_in_p_whose_entries_are_parameters(seed):
    data, p = lagged(seed), np.sin(np.arange(800) / 40)
    u = data.u[:, 0] / np.interp(p, [-1, 0.2, 1], [1, 2, 1.5])
    fit = lpvc.identify_grey_box(
        lpvc.Data(data.y, u, p, dt=1),
        lambda p, table, tau: lag(p, np.interp(p[0], [-1, 0.2, 1], table), tau),
        {"table": [4, 4, 4], "tau": 4},
    )
    assert_finds(fit, table=[3, 6, 4.5], tau=6)
    assert "follow the equations to" in str(fit) and fit.to_continuous().order == 1


@SEEDS
def test_dry_friction_is_not_left_to_a_predictor(seed):
    rng, t, records = np.random.default_rng(seed), 0.01 * np.arange(500), []
    for u in (2 * t, -2 * t, 9.0 * (t[:150] > 0.1), -9.0 * (t[:150] > 0.1)):
        pole = np.exp(-0.01 * 3 / 0.4)
        v = signal.lfilter([0, (1 - pole) / 3], [1, -pole], np.sign(u) * np.maximum(np.abs(u) - 0.9, 0))
        y = v + (v != 0) * rng.normal(0, 0.01, len(v))
        records.append(lpvc.Data(y, np.c_[u, np.sign(y)], dt=0.01))
    start = {"dry": 0.5, "viscous": 1, "mass": 1}
    fit = lpvc.identify_grey_box(
        records, lambda p, dry, viscous, mass: (-viscous / mass, [1 / mass, -dry / mass], 1, 0), start
    )
    assert_finds(fit, dry=0.9)


@SEEDS
def test_a_missing_offset_is_named_and_biases_nothing(seed):
    with pytest.warns(lpvc.AssumptionWarning, match="explain clearly less .* an offset"):
        fit = lpvc.identify_grey_box(lagged(seed, level=-0.5), lag, {"gain": 1, "tau": 3})
    assert_finds(fit, gain=3, tau=6)


@SEEDS
def test_a_trim_in_a_loop_around_an_integrator(seed):
    step = linalg.expm(0.01 * np.array([[0, 40, 0], [0, -20, 20], [0, 0, 0]]))[:2]
    rng, x, rows = np.random.default_rng(seed), np.zeros(2), []
    for wanted in rng.choice([-1.0, 0, 1], 30).repeat(50):
        y = x[0] + rng.normal(0, 0.02)
        rows.append((y, 0.2 * (wanted - y)))
        x = step @ [*x, rows[-1][1] - 0.05 + rng.normal(0, 0.005)]
    data, start = lpvc.Data(*np.transpose(rows), dt=0.01), {"gain": 20, "rate": 10}
    with pytest.warns(lpvc.AssumptionWarning, match="lack .*an offset"):
        fit = lpvc.identify_grey_box(data, lambda p, gain, rate: ([[0, gain], [0, -rate]], [0, rate], [1, 0], 0), start)
    assert_finds(fit, gain=40, rate=20)


def test_the_measured_output_as_p_is_warned_of():
    data = lagged(0, samples=300)
    with pytest.warns(lpvc.AssumptionWarning, match="'p1' is the measured 'y1'.* biases .* small-signal"):
        lpvc.identify_grey_box(lpvc.Data(data.y, data.u, np.exp(data.y), dt=1), lag, {"gain": 1, "tau": 3})


def test_a_long_record_is_searched_on_a_sample_and_fitted_whole():
    fit = lpvc.identify_grey_box(lagged(0, samples=300_000), lag, {"gain": 1, "tau": 3}, outliers="keep")
    assert_finds(fit, gain=3, tau=6)
    assert fit.samples == 300_000
