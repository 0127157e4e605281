"""Missing outputs, spikes, sentinels, frozen and clipped sensors, drift, and modes."""

import dask
import numpy as np
import pytest
import systems
from numpy.testing import assert_allclose
from simple_logs import LAG, SCHEDULED, held, noisy, score

import lpvc

N = 2400
FRESH = systems.white_signals(2000, 1, 1, np.random.default_rng(99))


def log(seed, noise=0.04):
    """y, u and p of the scheduled plant, and a generator for what is to go wrong."""
    rng = np.random.default_rng(seed)
    u, p = held(rng, N, 3), np.sin(np.arange(N) / 25)[:, None]
    return noisy(rng, SCHEDULED.simulate(u, p), noise), u, p, rng


def rejecting(message, *signals, **options):
    with pytest.warns(lpvc.AssumptionWarning, match=message) as caught:
        fit = lpvc.identify(*signals, **options)
    assert len(fit.warnings) == 1 and caught[0].filename == __file__
    return fit, [(bad.record, bad.channel, bad.kind, list(bad.samples)) for bad in fit.rejected]


@pytest.mark.parametrize("missing", ["at random", "three of four", "a long gap"])
def test_missing_outputs_are_fitted_through(missing):
    scores, t = [], np.arange(N)
    for seed in range(3):
        y, u, p, rng = log(seed)
        gaps = {"at random": rng.random(N) < 0.3, "three of four": t % 4 > 0, "a long gap": abs(t - 900) < 400}
        y[gaps[missing]] = np.nan
        fit = lpvc.identify(lpvc.Data(y, u, p))
        assert fit.order == 2 and fit.simulation_bfr == pytest.approx(96, abs=0.5)
        scores.append(score(fit.model, SCHEDULED, *FRESH))
    assert np.mean(scores) > 98.5


def test_each_output_has_its_own_gaps_and_its_own_weight_on_dask_too():
    rng = np.random.default_rng(0)
    truth = lpvc.Model([[[0.7]], [[0.2]]], [[1]], [[1], [-2]], [[0], [0]], Q=[[1e-4, 6e-3], [6e-3, 1]])
    records = []
    for _ in range(2):
        data = systems.respond(truth, *systems.white_signals(3000, 1, 1, rng), rng)
        records.append(lpvc.Data(np.where(np.arange(3000)[:, None] % [10, 1] > 0, np.nan, data.y), data.u, data.p))
    start = lpvc.Model(0.8 * truth.A, truth.B, truth.C, truth.D)
    with dask.config.set(scheduler="synchronous"):
        local, remote = (
            lpvc.refine(start, data, focus="simulation") for data in (records, list(map(dask.delayed, records)))
        )
    assert_allclose([local.model.A, remote.model.A], [truth.A, truth.A], atol=1e-3)
    assert_allclose(np.diag(local.model.Q[0]), [1e-4, 1], rtol=0.15)


def test_what_cannot_be_fitted_through_gets_a_remedy_that_works():
    y, u, p, _ = log(1)
    y[1::2], u[1000:1010] = np.nan, np.nan
    with pytest.raises(lpvc.DataError, match=r"u is NaN.*split_at_gaps\(keep_missing_outputs=True\)"):
        lpvc.identify(lpvc.Data(y, u, p))
    records = lpvc.Data(y, u, p).split_at_gaps(keep_missing_outputs=True)
    assert score(lpvc.identify(records, 2).model, SCHEDULED, *FRESH) > 98.5
    with pytest.raises(lpvc.DataError, match="y of record 0 is NaN.*identify and refine fit through"):
        lpvc.identify_subspace(records)
    for kept, message in ((0, "missing in every sample"), (9, "too many outputs are missing")):
        with pytest.raises(lpvc.DataError, match=message):
            lpvc.identify(lpvc.Data(np.where(np.arange(900)[:, None] < kept, y[:900], np.nan), u[:900], p[:900]))


@pytest.mark.parametrize("size", [1.5, 40, 1e6])
def test_spikes_are_left_out_and_listed(size):
    y, u, p, rng = log(2)
    places = np.sort(rng.choice(np.arange(20, N), 24, replace=False))
    y[places, 0] += size * y.std() * rng.choice([-1, 1], 24)
    fit, rejected = rejecting(f"24 bad samples were left out.*'y1', at {places[0]}, ", lpvc.Data(y, u, p))
    assert [entry[3] for entry in rejected] == [places.tolist()]
    assert fit.order == 2 and score(fit.model, SCHEDULED, *FRESH) > 99
    result = lpvc.validate(fit.model, lpvc.Data(y, u, p))
    assert "24 spikes" in str(result) and len(result.plot_output()[0].get_lines()[-1].get_xdata()) == 24


def test_they_can_be_kept():
    y, u, p, _ = log(2)
    y[700] += 5
    fit = lpvc.identify(lpvc.Data(y, u, p), 2, outliers="keep")
    assert fit.rejected == () and fit.simulation_bfr < 95


@pytest.mark.parametrize("channels", ["u", "p", "yup"])
def test_a_sentinel_in_any_channel_of_a_second_record(channels):
    signals = dict(zip("yup", log(3)[:3], strict=True))
    for name in channels:
        signals[name][1500:1503] = -32768
    data = lpvc.Data(**signals)
    fit, rejected = rejecting("absurd values in '.1' of record 1, at 500", [data[:1000], data[1000:]], 2)
    assert rejected == [(1, f"{name}1", "absurd", [500, 501, 502]) for name in channels]
    assert score(fit.model, SCHEDULED, *FRESH) > 99


def test_a_frozen_sensor():
    y, u, p, _ = log(4)
    y[600:850] = y[600]
    fit, rejected = rejecting("250 frozen samples", lpvc.Data(y, u, p))
    assert rejected == [(0, "y1", "frozen", list(range(600, 850)))] and score(fit.model, SCHEDULED, *FRESH) > 99


def test_a_sensor_that_clips():
    y, u, p, _ = log(5)
    fit, rejected = rejecting("'y1' clips at 1.25", lpvc.Data(np.minimum(y, 1.25), u, p), 2, degree=1)
    assert not rejected and score(fit.model, SCHEDULED, *FRESH) > 98.5


def honest_records():
    rng = np.random.default_rng(0)
    steps, white, pulses = held(rng, 1500, 100), rng.standard_normal((1500, 1)), np.zeros((1500, 1))
    pulses[100::300], quick = 1, lpvc.Model([[0.05]], [[1]], [[1]], [[0]])
    yield "noise-free steps", LAG.simulate(steps).round(9), steps
    yield "a coarse sensor", np.round(noisy(rng, LAG.simulate(steps)) * 4), steps
    yield "pulses", quick.simulate(pulses) + 0.002 * white, pulses + 0.001 * white[::-1]
    yield "a quick cubic plant", quick.simulate(white**3) + 0.01 * white[::-1], white
    yield "a dead zone", np.sign(y := LAG.simulate(steps)) * np.maximum(abs(y) - 0.5, 0), steps
    yield "a step in a disturbance", noisy(rng, LAG.simulate(white)) + (np.arange(1500)[:, None] > 700), white
    yield "far from rest", noisy(rng, quick.simulate(white, x0=[40]), 0.01), white


@pytest.mark.parametrize(
    "name, y, u", list(honest_records()), ids=lambda value: value if isinstance(value, str) else ""
)
@pytest.mark.filterwarnings(systems.NONLINEAR_WARNING, systems.LOW_ORDER_WARNING)
def test_an_honest_record_loses_nothing(name, y, u):
    fit = lpvc.identify(lpvc.Data(y, u), 1)
    assert fit.rejected == fit.repairs == ()


@pytest.mark.parametrize("kind", ["ramp", "random walk"])
def test_drift_is_a_disturbance(kind):
    y, u, p, rng = log(6)
    y[:, 0] += 1.5e-3 * np.arange(N) if kind == "ramp" else 0.04 * rng.standard_normal(N).cumsum()
    fit, _ = rejecting("'y1' drifts", lpvc.Data(y, u, p))
    assert np.ptp(fit.model.simulate(np.zeros(3000), np.zeros(3000))[100:]) < 1e-6 and fit.stable
    assert lpvc.vaf(SCHEDULED.simulate(*FRESH)[100:], fit.model.simulate(*FRESH)[100:]) > 99.9
    assert np.std((y - fit.model.predict(lpvc.Data(y, u, p)))[300:]) < 0.09


@pytest.mark.parametrize("seed", range(4))
def test_a_random_walk_is_no_part_of_the_static_gain(seed):
    rng = np.random.default_rng(seed)
    plant, u = lpvc.Model([[0.8]], [[0.7]], [[1]], [[0]]), held(rng, N, 15)
    y = noisy(rng, plant.simulate(u), 0.03) + 0.008 * rng.standard_normal((N, 1)).cumsum(axis=0)
    fit, _ = rejecting("'y1' drifts", lpvc.Data(y, u))
    assert fit.focus == "prediction"
    assert_allclose(fit.model.dc_gain(), 3.5, rtol=0.02)


def test_one_hot_modes():
    rng = np.random.default_rng(0)
    truth = lpvc.Model(np.reshape([0, 0.9, 0.2, -0.5], (4, 1, 1)), np.reshape([0, 0.3, 1, 2], (4, 1, 1)), [[1]], [[0]])
    u, p = rng.standard_normal(2000), np.repeat(np.eye(3)[rng.integers(3, size=100)], 20, axis=0)
    data = lpvc.Data(noisy(rng, truth.simulate(u, p)), u, p, p_names=["idle", "low", "high"])
    for fit in (lpvc.identify(data), lpvc.refine(truth, data)):
        assert fit.order == 1 and fit.model.p_names == data.p_names and score(fit.model, truth, u, p) > 99.5
        assert_allclose([fit.model.frozen(mode).A.item() for mode in np.eye(3)], [0.9, 0.2, -0.5], atol=0.01)
