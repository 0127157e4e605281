"""Faults of the logger, which must be fitted through or named, and must not be seen in clean records."""

import numpy as np
import pytest
import systems
from scipy.signal import lfilter

import lpvc

N = 2400
each_draw = pytest.mark.parametrize("seed", range(2))


def lag(u, tau=9.0):
    return lfilter([0, 1.5 * (1 - np.exp(-1 / tau))], [1, -np.exp(-1 / tau)], u)


def draw(seed, hold=30):
    rng = np.random.default_rng([25, seed])
    return rng, np.repeat(rng.uniform(-1, 1, N // hold), hold), 0.015 * rng.standard_normal(N)


def score(fit, u):
    return lpvc.bfr(lag(u)[100:], fit.model.simulate(u)[100:, 0]).item()


@each_draw
@pytest.mark.parametrize("is_even", [True, False])
def test_a_held_output_is_fitted_through(seed, is_even):
    rng, u, e = draw(seed)
    is_update = np.arange(N) % 7 == 0 if is_even else np.append(True, rng.random(N - 1) < 1 / 7)
    held = (lag(u) + e)[np.maximum.accumulate(np.where(is_update, np.arange(N), 0))]
    with pytest.warns(lpvc.AssumptionWarning, match="new value only about every [67]"):
        fit = lpvc.identify(lpvc.Data(held, u))
    assert fit.rejected == (lpvc.BadSamples(0, "y1", "held", tuple(np.flatnonzero(~is_update))),)
    assert fit.order == 1 and score(fit, u) > 99 and lpvc.validate(fit, lpvc.Data(held, u)).simulation.bfr > 97


@each_draw
def test_a_coarse_sensor_is_not_taken_for_a_held_one(seed):
    _, u, e = draw(seed, 200)
    assert not lpvc.identify(lpvc.Data(np.round(lag(u, 40) + e / 5, 1), u)).rejected


@each_draw
@pytest.mark.parametrize("value", [-6.0, 1.8])
def test_a_false_input_is_left_out_and_a_true_pulse_stays(seed, value):
    _, u, e = draw(seed)
    u[1200:1230], u[1500:1530] = -0.8, -0.8
    u[1510:1512] = value
    logged = u.copy()
    logged[1210:1213] = value
    with pytest.warns(lpvc.AssumptionWarning, match="3 dropout samples in 'u1'"):
        fit = lpvc.identify(lpvc.Data(lag(u) + e, logged))
    assert fit.rejected == (lpvc.BadSamples(0, "u1", "dropout", (1210, 1211, 1212)),) and score(fit, u) > 99.5


@each_draw
def test_a_plant_that_changes_is_named(seed):
    _, u, e = draw(seed)
    data = lpvc.Data(lag(u * np.where(np.arange(N) < 1500, 1, 0.6)) + e, u)
    with pytest.warns(lpvc.AssumptionWarning, match="the plant changes over the record"):
        fit = lpvc.identify(data, 1)
    assert not lpvc.validate(fit.model, data).passed


# These plants are not linear, and a fit may say that it misses part of them.
@each_draw
@pytest.mark.filterwarnings(systems.LOW_ORDER_WARNING, systems.NONLINEAR_WARNING)
def test_a_plant_that_sticks_is_no_frozen_sensor_and_a_peak_or_an_impact_is_no_spike(seed):
    rng, u, e = draw(seed)
    u[570:660], u[1670:1770] = np.repeat([-0.8, 0.8], [30, 60]), np.repeat([0.3, -0.6], [30, 70])
    x, stuck = 0.0, np.zeros(N)
    for t in range(N):
        stuck[t] = x + e[t] * (moves := not (600 <= t < 650 or 1700 <= t < 1760))
        x += (1.5 * u[t] - x) / 9 * moves
    peaks = sum(2 * np.exp(-(((np.arange(N) - at) / 2.5) ** 2)) for at in rng.choice(N - 200, 3) + 100)
    assert lpvc.identify(lpvc.Data(stuck, u), 1).rejected == ()
    rings = lfilter([1.5], [1, -0.8, 0.64], np.isin(np.arange(N), [300, 1100, 2000]))
    for misfit in (peaks, rings):
        assert lpvc.identify(lpvc.Data(lag(u) + e + misfit, u), 1).rejected == ()

    frozen = lag(u) + e
    frozen[600:650] = frozen[600]
    with pytest.warns(lpvc.AssumptionWarning, match="50 frozen samples in 'y1'"):
        assert [fault.kind for fault in lpvc.identify(lpvc.Data(frozen, u), 1).rejected] == ["frozen"]
