"""Fitting plants that are curved in p."""

import json

import numpy as np
import pytest
import systems
from numpy.testing import assert_allclose
from physical import PLANTS

import lpvc
from lpvc.cli import main

CUBIC = lpvc.Model(
    np.reshape([0.6, 0.15, -0.1, 0.05], (4, 1, 1)), [[1]], [[1]], [[0]], K=[[0.3]], Q=[[0.0025]],
    polynomials=lpvc.Polynomials([1, 2, 3], (10, 30)),
)  # fmt: skip


def record(seed, n=2000, p_range=(10, 30)):
    rng = np.random.default_rng(seed)
    u, p = rng.uniform(-1, 1, n), np.mean(p_range) + np.ptp(p_range) / 2 * np.cos(np.pi * np.arange(n) / 100)
    return lpvc.Data(CUBIC.simulate(u, p, e=0.05 * rng.standard_normal(n)), u, p, dt=0.1)


def poles(model, levels=(10, 17, 24, 30)):
    return [model.frozen(p).A[0, 0] for p in levels]


@pytest.fixture(scope="module")
def fit():
    return lpvc.identify(record(0))


def test_the_degree_is_found_and_named(fit):
    assert (fit.order, fit.degree, fit.model.polynomials.p_range.tolist()) == (1, 3, [[10, 30]])
    assert_allclose(poles(fit.model), poles(CUBIC), atol=0.015)
    assert "3 in p1, from 10 to 30; C and D are constant" in str(fit)
    assert [c.scheduling for c in fit.candidates if c.chosen] == ["degree 3, 3 terms"]
    squares = np.mean(fit.model.polynomials(record(0).p) ** 2, axis=0)
    assert_allclose(fit.model.Q.ravel(), 0.0025 * np.append(1, squares), rtol=0.1)


@pytest.mark.parametrize("seed", [2, 3])
@pytest.mark.parametrize("name", ["sloshing", "cell_with_one_rc_pair", "yaw_rate_on_a_wet_road"])
def test_a_physical_plant_gets_its_own_order(name, seed):
    plant = PLANTS[name]
    found = lpvc.identify(plant.record(seed, samples=4000))
    assert found.order == plant.order and plant.scores(found.model, seed).min() > 98.5


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("name", ["elevator_rope", "two_tanks"])
def test_the_gain_of_an_affine_fit_does_not_hold_polynomials_at_a_false_minimum(name, seed):
    """The noise is white and at the output, so the true plant needs no gain and no further state."""
    found = lpvc.identify(PLANTS[name].record(seed))
    assert found.order == PLANTS[name].order and found.simulation_bfr.item() > found.prediction_bfr.item() - 0.1


@pytest.mark.parametrize("seed", range(3))
def test_an_affine_plant_gives_a_plain_model(seed):
    rng = np.random.default_rng(seed)
    truth = lpvc.Model([[[0.5]], [[0.2]], [[-0.1]]], [[1]], [[1]], [[0]], Q=[[0.01]])
    found = lpvc.identify(systems.respond(truth, *systems.white_signals(2000, 1, 2, rng), rng))
    assert found.degree == 1 and found.model.polynomials is None and not found.model.C[1:].any()
    assert_allclose(found.model.A, truth.A, atol=0.02)


@pytest.mark.parametrize("seed", range(2))
def test_of_six_signals_only_the_terms_that_pay_are_taken(seed):
    rng, terms = (
        np.random.default_rng(seed),
        [[1, 0, 0, 0, 0, 0], [0, 1, 0, 0, 0, 0], [1, 1, 0, 0, 0, 0], [0, 0, 2, 0, 0, 0]],
    )
    A = np.reshape([0.4, 0.1, 0.1, 0.15, 0.2], (5, 1, 1))
    truth = lpvc.Model(A, [[1]], [[1]], [[0]], polynomials=lpvc.Polynomials(terms, [(-1, 1)] * 6))
    u, p = rng.standard_normal(3000), rng.uniform(-1, 1, (3000, 6))
    found = lpvc.identify(lpvc.Data(truth.simulate(u, p, e=0.05 * rng.standard_normal(3000)), u, p))
    assert sorted(found.model.polynomials.degrees.tolist()) == sorted([*terms, [0, 0, 1, 0, 0, 0]])
    assert found.unused == ("p4", "p5", "p6")


def test_a_given_degree_has_all_its_terms():
    data = record(1)
    wider = lpvc.Data(data.y, data.u, np.column_stack([data.p, np.sin(np.arange(2000) / 7)]))
    assert lpvc.identify(data, 1, degree=4).model.polynomials.degrees.ravel().tolist() == [1, 2, 3, 4]
    terms = lpvc.identify(wider, 1, degree=[3, 1]).model.polynomials.degrees.tolist()
    assert terms == [[1, 0], [0, 1], [2, 0], [1, 1], [3, 0], [2, 1]]


@pytest.mark.filterwarnings("ignore:the data do not determine")
@pytest.mark.parametrize("seed", range(2))
def test_local_experiments_give_one_model(seed):
    plant, levels = PLANTS["sloshing"], np.linspace(0.05, 0.4, 6)
    found = lpvc.identify([plant.record(10 * seed + k, samples=800, p=p) for k, p in enumerate(levels)])
    assert found.order == 2 and 2 <= found.degree <= 5
    for p in (levels[1:] + levels[:-1]) / 2:
        frequency = np.angle(np.linalg.eigvals(found.model.frozen(p).A)).max() / plant.dt
        assert frequency == pytest.approx(np.linalg.eigvals(plant.matrices([p])[0]).imag.max(), rel=0.01)


@pytest.mark.filterwarnings("ignore:the data do not determine")
@pytest.mark.parametrize("jitter", [0, 0.1])
def test_three_levels_determine_a_degree_of_two(jitter):
    rng, records = np.random.default_rng(0), []
    for p, u in zip((10.5, 22, 29.5), rng.uniform(-1, 1, (3, 700)), strict=True):
        y = CUBIC.simulate(u, np.full(700, p), e=0.05 * rng.standard_normal(700))
        records.append(lpvc.Data(y, u, p + jitter * rng.standard_normal(700)))
    assert lpvc.identify(records).degree == 2
    with pytest.warns(lpvc.AssumptionWarning, match="determine a degree of only 2 in 'p1'"):
        assert lpvc.identify(records, 1, degree=5).degree == 2


@pytest.mark.parametrize("seed", range(2))
def test_a_strong_curve_through_every_level_gets_a_warning(seed):
    records = [PLANTS["conical_tank"].record(3 * seed + k, samples=800, p=p) for k, p in enumerate((0.4, 0.8, 1.2))]
    with pytest.warns(lpvc.AssumptionWarning, match="the data do not determine the model"):
        lpvc.identify(records)


@pytest.mark.filterwarnings("ignore:the data do not determine")
def test_a_p_that_is_the_measured_output_is_not_read_back():
    rng, y = np.random.default_rng(0), np.zeros(2000)
    u, e = rng.uniform(-1, 1, (2, 2000))
    for t in range(1, 2000):
        y[t] = (0.7 - 0.2 * y[t - 1] ** 2) * y[t - 1] + 0.5 * u[t - 1] + 0.02 * e[t]
    found = lpvc.identify(lpvc.Data(y, u, y), 1, focus="prediction")
    assert not (found.model.C[1:].any() or found.model.output_offset[1:].any())
    assert found.model.Q[0].item() == pytest.approx(0.02**2 / 3, rel=0.15)


def test_modes_stay_whole_beside_a_curved_signal():
    data, mode = record(4, 3000), np.arange(3000) // 130 % 2
    y = CUBIC.simulate(data.u[:, 0] * (1 + mode), data.p, e=0.05 * np.random.default_rng(0).standard_normal(3000))
    data = lpvc.Data(y, data.u, np.column_stack([mode, 1 - mode, data.p]))
    found = lpvc.identify(data, 1)
    assert found.model.polynomials.degrees.max(axis=0).tolist() == [1, 0, 3]
    assert lpvc.refine(found.model, data).simulation_bfr > 93 and np.less(*found.band(data.u[:9], data.p[:9])).all()


def test_a_degree_of_one_stays_affine():
    affine = lpvc.identify(record(5), 1, degree=1)
    assert affine.model.polynomials is None and affine.degree == 1 and len(affine.model.A) == 2


def test_a_scheduled_output_is_found():
    rng = np.random.default_rng(0)
    truth = lpvc.Model([[[0.6]], [[0.1]]], [[1]], [[1]], [[[1]], [[0.5]]], Q=[[0.001]])
    found = lpvc.identify(systems.respond(truth, *systems.white_signals(2000, 1, 1, rng), rng))
    assert_allclose(found.model.D, truth.D, atol=0.01)


@pytest.mark.filterwarnings("ignore:the free run misses", systems.UNDETERMINED_WARNING, "ignore:.*bad sample")
@pytest.mark.parametrize("seed", range(3))
def test_a_stable_plant_stays_stable_between_the_recorded_levels(seed):
    """Its gain and its lag jump, which polynomials follow only with large swings."""
    rng = np.random.default_rng(seed)
    u, p, y = np.repeat(rng.uniform(-1, 1, 100), 20), np.repeat(rng.uniform(0, 10, 25), 80), np.zeros(2000)
    for t, (pole, gain) in enumerate(zip(np.where(p < 6, 0.82, 0.94)[:-1], np.where(p < 3, 1, 2.5), strict=False)):
        y[t + 1] = pole * y[t] + (1 - pole) * gain * u[t]
    model = lpvc.identify(lpvc.Data(y + 0.02 * rng.standard_normal(2000), u, p), 1).model
    assert max(np.abs(model.frozen(level).poles).max() for level in np.linspace(p.min(), p.max(), 200)) < 1.001


def test_bands_samples_and_the_report(fit, tmp_path):
    test = record(6, 400)
    lower, upper = fit.band(test.u, test.p, x0=fit.model.trim(0, 30)[0], level=0.999)
    truth = CUBIC.simulate(test.u, test.p)
    assert np.mean((lower < truth) & (truth < upper)) > 0.9 and np.mean(upper - lower) < 0.05
    assert 0 < np.std([poles(model) for model in fit.sample(10)], axis=0).max() < 0.01
    fit.report(tmp_path / "report.html")
    assert "3 in p1" in (tmp_path / "report.html").read_text(encoding="utf-8")


def test_refine_widens_the_range_and_gives_the_same_on_dask():
    dask = pytest.importorskip("dask")
    narrow, records = lpvc.identify(record(7, p_range=(12, 27)), 1, degree=3).model, [record(8), record(9)]
    local = lpvc.refine(narrow, records).model
    assert local.polynomials.p_range.tolist() == [[10, 30]]
    assert_allclose(poles(local), poles(CUBIC), atol=0.01)
    assert_allclose(poles(lpvc.refine(narrow, [dask.delayed(r) for r in records]).model), poles(local), atol=1e-6)


@pytest.mark.filterwarnings("ignore:the proof of stability cost")
@pytest.mark.parametrize("top, is_refitted", [(0.9, False), (1.05, True)])
def test_a_proof_of_stability_holds_across_the_range(top, is_refitted):
    truth = lpvc.Model(
        np.reshape([top - 0.3, 0, -0.6], (3, 1, 1)), [[1]], [[1]], [[0]], polynomials=lpvc.Polynomials([1, 2], (-1, 1))
    )
    u, p, e = np.random.default_rng(0).uniform(-1, 1, (3, 2000))
    found = lpvc.identify(lpvc.Data(truth.simulate(u, p, e=0.05 * e), u, p), 1, degree=2, stable=True)
    largest = np.abs(poles(found.model, np.linspace(p.min(), p.max(), 101))).max()
    assert min(top, 1) - 0.03 < largest <= found.certificate.rate < 1
    assert (found.unconstrained is not None) == is_refitted


def test_a_dead_time_and_a_start_at_rest():
    data = record(10)
    u = np.repeat(data.u[::5, 0], 5) * (np.arange(2000) > 20)
    y = CUBIC.simulate(np.append(np.zeros(8), u[:-8]), data.p, e=0.02 * np.random.default_rng(0).standard_normal(2000))
    found = lpvc.identify(lpvc.Data(y, u, data.p), at_rest=True)
    assert (found.order, found.degree, found.delay) == (9, 3, (8,))
    assert lpvc.validate(found.model, lpvc.Data(y, u, data.p)).simulation.bfr > 97


def test_the_command_line(tmp_path, capsys):
    data, log, model = record(0), str(tmp_path / "log.csv"), str(tmp_path / "model.json")
    np.savetxt(log, np.hstack([data.y, data.u, data.p]), delimiter=",", header="y,u,p", comments="")
    options = ["--order", "1", "--degree", "3", "--feedthrough", "no", "-o", model, "--json"]
    assert main(["identify", log, "-y", "y", "-u", "u", "-p", "p", *options]) == 0
    printed = json.loads(capsys.readouterr().out)
    assert (printed["degree"], printed["feedthrough"], printed["unused"]) == (3, [False], [])
    assert main(["validate", model, log]) == 0 and not lpvc.load(model).D.any()


@pytest.mark.parametrize(
    "options, message",
    [
        ({"degree": 0}, "at least 1"),
        ({"degree": 2.5}, "whole number"),
        ({"degree": "cubic"}, "'auto'"),
        ({"degree": [2, 2]}, "p has 1 channels"),
        ({"degree": 33}, "past the limit"),
        ({"degree": 2, "learn_scheduling": True}, "cannot be combined"),
        ({"degree": 2, "self_scheduling": [lpvc.OutputFunction(np.square)]}, "cannot be combined"),
        ({"feedthrough": "maybe"}, "'auto'"),
        ({"feedthrough": [True, False]}, "2 flags"),
    ],
)
def test_mistakes_are_named(options, message):
    with pytest.raises(lpvc.DataError, match=message):
        lpvc.identify(record(0, 300), **options)
