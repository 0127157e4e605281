"""The usual step of uneven times, and bringing a record to an even grid."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.signal import lfilter

import lpvc

NAN = np.nan


def logged(times, y=None, u=None, **options):
    frame = pd.DataFrame({"t": times, "y": times if y is None else y, "u": times if u is None else u})
    return lpvc.Data.from_frame(frame, y="y", u="u", time="t", **options)


@pytest.mark.parametrize(
    "steps, dt, tolerance",
    [
        (np.repeat([0.2, 0.1, 0.25, 9], [300, 50, 40, 20]), 0.2, 0),
        (np.repeat([2, 1, 0.1], [40, 30, 30]), 2, 0),
        ([*[1] * 30, 0.6, 0.4, 1, 1, 0.03, 0.97] * 5, 1, 0),
        ([*[1] * 200, 1.3, 1], 1, 0),
        (np.diff(np.round(np.arange(901) / 3, 1)), 1 / 3, 1e-9),
        (np.diff(np.floor(1.5 * np.arange(901))), 1.5, 1e-9),
        (np.diff(np.arange(2000) + np.random.default_rng(0).uniform(-0.15, 0.15, 2000)), 1, 0.005),
    ],
    ids=["pulses", "no majority", "events", "one late", "rounded", "coarsely rounded", "jitter"],
)
def test_dt_is_the_usual_step_and_the_warning_offers_it(steps, dt, tolerance):
    with pytest.warns(lpvc.AssumptionWarning, match="uneven") as caught:
        data = logged(np.cumsum([0, *steps]))
    assert data.dt == pytest.approx(dt, abs=tolerance)
    assert f"resample={data.dt:.8g} " in str(caught[0].message)


def test_the_same_interval_changes_nothing():
    y, u, p = np.random.default_rng(1).standard_normal((3, 500))
    y[[0, 7, 90, 91, 499]] = NAN
    data = lpvc.Data(y, u, p, dt=0.1, u_names="force").resample(0.1)
    assert_array_equal(np.c_[data.y, data.u, data.p], np.c_[y, u, p])
    assert data.u_names == ("force",)
    # Times since 1970 have lost digits, and these are a little off besides.
    times = 1.7e9 + 0.01 * np.arange(500) + np.tile([0, 1e-4], 250)
    data = logged(times, y, u, resample=0.01)
    assert_array_equal(np.c_[data.y, data.u], np.c_[y, u])


def test_a_longer_interval_averages_the_inputs_and_does_not_shift_the_outputs():
    u = np.random.default_rng(2).standard_normal(103)
    data = lpvc.Data(np.abs(np.arange(103) - 40), u, dt=0.3).resample(1.2)
    assert_allclose(data.u.ravel(), u[:100].reshape(25, 4).mean(axis=1), atol=1e-12)
    assert_allclose(data.y.ravel(), np.abs(np.arange(0, 100, 4) - 40), atol=1e-12)
    assert data.dt == 1.2


def test_a_longer_interval_lowers_the_noise():
    noise = np.random.default_rng(5).standard_normal(40_000)
    assert lpvc.Data(noise, dt=1).resample(20).y.var() < 2.5 / 20


@pytest.mark.parametrize("seed", range(3))
def test_a_plant_keeps_its_time_constant_and_gain(seed):
    u, pole = np.random.default_rng(seed).standard_normal(200).repeat(40), np.exp(-1 / 60)
    data = lpvc.Data(lfilter([0, 3 - 3 * pole], [1, -pole], u), u, dt=1).resample(5)
    a, b = np.linalg.lstsq(np.c_[data.y[:-1], data.u[:-1]], data.y[1:, 0], rcond=None)[0]
    # Straight lines miss the curvature, by a few times (5 / 60)^2 / 12. Half a step would be 4%.
    assert_allclose([-5 / np.log(a), b / (1 - a)], [60, 3], rtol=3e-3)


def test_a_shorter_interval_holds_the_inputs_and_invents_no_outputs():
    data = lpvc.Data([1, 2], [3, 4], [5, 6], dt=0.6).resample(0.2)
    assert_array_equal(
        np.c_[data.y, data.u, data.p].T, [[1, NAN, NAN, 2, NAN, NAN], [3] * 3 + [4] * 3, [5] * 3 + [6] * 3]
    )


def test_an_input_that_changes_within_a_step_keeps_its_integral():
    data = logged([0, 1, 1.25, 2, 2, 3, 4], u=[1, 8, 4, 9, 2, 5, 6], resample=1)
    assert_array_equal(np.c_[data.y, data.u].T, [[0, 1, 2, 3, 4], [1, 5, 2, 5, 6]])


def test_jittered_outputs_are_interpolated():
    times = np.arange(300) + np.r_[0, np.random.default_rng(4).uniform(-0.2, 0.2, 298), 0]
    assert_allclose(logged(times, resample=1).y.ravel(), np.arange(300), atol=0.05)


@pytest.mark.parametrize("lost, held", [(4, True), (5, False), (400, False)])
def test_a_few_lost_samples_are_bridged_and_a_pause_is_a_gap(lost, held):
    data = logged(np.r_[0:20, 20 + lost : 40 + lost], resample=1)
    assert_array_equal(data.y.ravel(), np.r_[0:20, [NAN] * lost, 20 + lost : 40 + lost])
    assert_array_equal(data.u.ravel(), np.r_[0:20, [19 if held else NAN] * lost, 20 + lost : 40 + lost])


def test_a_slow_stretch_is_no_pause():
    times = np.r_[0:50, 50:290:30, 290:340]
    data = logged(times, resample=1)
    assert_array_equal(data.u.ravel(), np.r_[0:50, np.arange(50, 290, 30).repeat(30), 290:340])
    assert_array_equal(np.flatnonzero(np.isfinite(data.y)), times)


def test_a_slow_output_is_cut_at_the_pauses_alone():
    data = logged(np.r_[0:20:2, 100:130:2], resample=1)
    assert [len(part) for part in data.split_at_gaps(keep_missing_outputs=True)] == [20, 30]
    assert [len(part) for part in data.split_at_gaps()] == [1] * 25


def test_an_input_in_every_tenth_row_is_held():
    u = np.where(np.arange(100) % 10, NAN, np.arange(100))
    assert_array_equal(lpvc.Data(np.ones(100), u, dt=2).resample(2).u.ravel(), np.arange(100) // 10 * 10)


@pytest.mark.parametrize(
    "call, message",
    [
        (lambda: lpvc.Data([1, 2]).resample(1), r"Data\(..., dt=\)"),
        (lambda: lpvc.Data([1, 2], dt=1).resample(0), "dt must be"),
        (lambda: lpvc.Data([1, 2], dt=1).resample(5), "unit of the record's time"),
        (lambda: lpvc.Data([1, 2], dt=1).resample(1e-9), "unit of the record's time"),
        (lambda: lpvc.Data([1, 2], dt=1)[:0].resample(1), "no samples"),
        (lambda: logged([0, 1, 2, 1.5, 3], resample=1), "goes back at sample 3"),
        (lambda: logged([0, 1, 2], resample=True), "resample must be"),
    ],
)
def test_what_cannot_be_resampled_is_refused(call, message):
    with pytest.raises(lpvc.DataError, match=message):
        call()
