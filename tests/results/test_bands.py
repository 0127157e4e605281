"""A fit's uncertainty is that of known formulas and of repeated experiments, for every kind of model."""

import pickle

import dask
import kinds
import mapped
import matplotlib.pyplot as plt
import numpy as np
import pytest
import systems
from first_order import LAG, lag_record, one_hot_record
from numpy.testing import assert_allclose, assert_array_equal
from saved import SAMPLES
from scipy import linalg, signal

import lpvc

NORMAL_95 = 1.959964
NEW = np.repeat([1.0, -2, 0.5, 2], 25)


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def errors_of(fit, *signals, **options):
    lower, upper = fit.band(*signals, **options)
    return (upper - lower) / (2 * NORMAL_95)


def lag_jacobian(u):
    """In the pole, the gain, the feedthrough and the offset."""
    state = signal.lfilter([0, 1], [1, -0.8], u)
    return np.column_stack([signal.lfilter([0, 0.5], [1, -0.8], state), state, u, np.ones(len(u))])


@pytest.mark.parametrize("pole, missing", [(0, 0), (0.9, 0), (-0.7, 0), (0.9, 0.5)])
def test_the_band_of_a_free_run_is_the_sandwich_with_the_true_noise(pole, missing):
    data = lag_record(3000, pole, missing)
    seen = ~np.isnan(data.y[:, 0])
    J, noise = lag_jacobian(data.u[:, 0]) * seen[:, None], 0.04 * pole ** np.arange(3000.0)
    bread, new = np.linalg.inv(J.T @ J), lag_jacobian(NEW)
    covariance = bread @ J.T @ linalg.matmul_toeplitz(noise, J) @ bread
    expected = np.sqrt(np.einsum("ti,ij,tj->t", new, covariance, new))
    assert_allclose(errors_of(lpvc.refine(LAG, data, focus="simulation"), NEW)[30:, 0], expected[30:], rtol=0.2)


def test_a_long_record_is_kept_in_part_and_counted_in_full(monkeypatch):
    monkeypatch.setattr("lpvc.estimation.preparation._sample._MOST_VALUES", 20_000)
    data = lag_record(40_000, 0)
    fit, J, new = lpvc.refine(LAG, data, focus="simulation"), lag_jacobian(data.u[:, 0]), lag_jacobian(NEW)
    expected = 0.2 * np.sqrt(np.einsum("ti,ij,tj->t", new, np.linalg.inv(J.T @ J), new))
    assert_allclose(errors_of(fit, NEW)[30:, 0], expected[30:], rtol=0.15)
    assert len(pickle.dumps(fit)) < 8 * 21_000


def test_the_band_of_a_predictor_is_the_spread_of_repeated_experiments():
    rng = np.random.default_rng(5)
    truth = systems.random_system(1, 1, 2, 1, rng)
    recorded, new = systems.white_signals(600, 1, 1, rng), systems.white_signals(80, 1, 1, rng)
    fits = [lpvc.refine(truth, systems.respond(truth, *recorded, rng)) for _ in range(20)]
    misses = np.array([fit.model.simulate(*new) - truth.simulate(*new) for fit in fits])[:, 30:]
    assert np.sqrt(np.mean(misses**2) / np.mean(errors_of(fits[0], *new)[30:] ** 2)) == pytest.approx(1, abs=0.2)


def fitted(kind):
    rng = np.random.default_rng(8)
    if kind == "modes":
        return lpvc.refine(*(pair := one_hot_record(rng))), pair[1]
    truth = {
        "delayed": lambda: kinds.delayed(systems.any_model(1, 2, 1, 1, rng), 6),
        "self-scheduled": lambda: systems.any_model(
            1, 1, 1, 0, rng, False, [lpvc.OutputFunction(np.tanh, fitted_range=(-9, 9))]
        ),
        "learned": lambda: mapped.any_model(1, 1, 1, 1, rng, hidden=2, signals=1),
    }[kind]()
    u, p = kinds.signals(truth, 600)
    data = lpvc.Data(truth.simulate(u, p, e=0.03 * rng.standard_normal(600)), u, p)
    return lpvc.refine(truth, data, focus="simulation" if kind == "learned" else "prediction"), data


@pytest.mark.filterwarnings("ignore:.*extrapolation")
@pytest.mark.parametrize("kind", ["modes", "delayed", "self-scheduled", "learned"])
def test_drawn_models_spread_as_the_band_says(kind):
    fit, data = fitted(kind)
    models, middle = fit.sample(20, seed=1), fit.model.simulate(data.u, data.p)
    assert {(m.A.shape, m.p_names) for m in models} == {(fit.model.A.shape, fit.model.p_names)}
    spread = np.mean([(model.simulate(data.u, data.p) - middle)[20:] ** 2 for model in models])
    assert np.sqrt(spread / np.mean(errors_of(fit, data.u, data.p)[20:] ** 2)) == pytest.approx(1, abs=0.3)


@pytest.fixture(scope="module")
def fit():
    return lpvc.refine(LAG, lag_record(1000, 0))


def test_a_fit_keeps_its_own_samples_through_a_pickle():
    y, u = np.array(lag_record(300, 0).y), np.array(lag_record(300, 0).u)
    fit = lpvc.refine(LAG, lpvc.Data(y, u))
    before = pickle.dumps(fit)
    y[:] = 0
    assert_array_equal(fit.band(NEW), pickle.loads(before).band(NEW))
    assert pickle.dumps(fit) == before


def test_the_seed_the_level_and_the_initial_state(fit):
    assert fit.sample(1, seed=4)[0].A == fit.sample(2, seed=4)[0].A != fit.sample(1)[0].A
    assert_allclose(errors_of(fit, NEW, level=0.682689) * NORMAL_95, errors_of(fit, NEW), rtol=1e-5)
    assert_allclose(np.mean(fit.band(NEW, x0=[3]), axis=0), fit.model.simulate(NEW, x0=[3]))
    for call in (lambda: fit.band(NEW, level=95), lambda: fit.band(NEW, NEW), lambda: fit.sample(0)):
        with pytest.raises(lpvc.DataError):
            call()


@pytest.mark.parametrize("seed", range(3))
def test_a_band_claims_nothing_beyond_the_range_of_the_polynomials(seed):
    rng, truth = np.random.default_rng(seed), lpvc.Model([[[0.6]], [[0.1]]], [[[1]], [[0.5]]], [[1]], [[0]])
    u, p, e = rng.uniform(-1, 1, (3, 1500))
    start = lpvc.Model(truth.A, truth.B, [[1]], [[0]], polynomials=lpvc.Polynomials([[1]], [(-1, 1)]))
    fit = lpvc.refine(start, lpvc.Data(truth.simulate(u, p, e=0.003 * e), u, p))
    # Inside, too near to the edge for a warning, far beyond it, and inside again.
    u, p = np.ones(240), np.repeat([0.5, 1.015, 2.5, 0], 60)
    with pytest.warns(lpvc.AssumptionWarning, match="leaves the range"):
        lower, upper = (limit[:, 0] for limit in fit.band(u, p, level=0.9999))
    y, width = truth.simulate(u, p)[:, 0], upper - lower
    assert ((lower < y) & (y < upper))[30:].all()
    assert (width[30:60] < 0.01).all() and (width[60:120] < 0.4).all() and (width[215:] < 0.01).all()
    assert np.isinf(width[120:190]).all()


def test_a_fit_without_records_points_to_refine():
    data = systems.paper_data(1000, 0)
    released = pickle.loads((SAMPLES / "f42bde1" / "objects.pickle").read_bytes())["fit"]
    with dask.config.set(scheduler="synchronous"):
        remote = lpvc.refine(LAG, [dask.delayed(lag_record(200, 0))])
    for fit in (lpvc.identify_subspace(data, 1), remote, released):
        with pytest.raises(lpvc.IdentificationError, match=r"lpvc\.refine"):
            fit.sample(1)


def outline(ax):
    return ax.collections[-1].get_paths()[0].vertices


def test_the_plots_show_the_band_and_the_drawn_models(fit):
    test = lag_record(200, 0, seed=4)
    skip, drawn = lpvc.validate(fit.model, test).initial, outline(fit.plot_output(test)[0])
    upper = fit.band(test.u, x0=fit.model.initial_state(test[:skip]))[1]
    assert drawn[:, 1].max() == upper[skip:].max()

    models = fit.sample(150)
    assert fit.plot_poles().collections[0].get_offsets()[:, 0].std() == pytest.approx(
        np.std([m.A for m in models]), 0.3
    )
    z = np.exp(2j * np.pi * (cycles := (axes := fit.plot_bode())[0, 0].lines[0].get_xdata()[300]))
    responses = np.array([(m.C * m.B / (z - m.A) + m.D).item() for m in models])
    for ax, values in zip(axes[:, 0], (20 * np.log10(abs(responses)), np.angle(responses, deg=True)), strict=True):
        assert np.ptp(outline(ax)[outline(ax)[:, 0] == cycles, 1]) == pytest.approx(2 * NORMAL_95 * values.std(), 0.2)
