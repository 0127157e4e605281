"""Models that compute their scheduling from their own output."""

import numpy as np
import pytest
import systems
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import lpvc
from lpvc.cli import main

SQUARE = lpvc.OutputFunction(np.square, fitted_range=(-3, 3))
DUFFING = lpvc.Model(
    [[[1.2, -0.6], [1, 0]], [[0.1, 0], [0, 0]], [[-0.03, 0], [0, 0]]], [[0.3], [0]], [[1, 0]], [[0]], Q=[[1e-4]],
    self_scheduling=[SQUARE],
)  # fmt: skip


@given(st.lists(st.floats(-10, 10), min_size=4, max_size=4))
def test_a_cubic_is_stored_exactly_and_held_beyond_the_margin(coefficients):
    cubic, y = np.polynomial.Polynomial(coefficients), np.linspace(-6, 9, 301)
    assert_allclose(lpvc.OutputFunction(cubic, fitted_range=(-1, 3))(y), cubic(y.clip(-3, 5)), atol=1e-10)


@pytest.mark.parametrize(
    "function, exact, span",
    [(lambda y: np.sin(y) / y, lambda y: np.sinc(y / np.pi), (-2, 2)), (np.sqrt, np.sqrt, (1, 9))],
)
def test_a_removable_gap_and_a_limited_domain(function, exact, span):
    y = np.linspace(*span, 101)
    assert_allclose(lpvc.OutputFunction(function, fitted_range=span)(y), exact(y), atol=1e-7)


@pytest.mark.parametrize(
    "functions, message",
    [
        ([np.square], "must list lpvc.OutputFunction"),
        ([lpvc.OutputFunction(np.square, output=1)], "outputs are 0 to 0"),
        ([lpvc.OutputFunction(np.log)], "not finite at"),
        ([lpvc.OutputFunction(float)], "whole array"),
        ([lpvc.OutputFunction(np.ones_like)], "constant"),
        ([lpvc.OutputFunction(np.square)] * 2, "duplicates"),
    ],
)
def test_unusable_functions(functions, message):
    with pytest.raises(lpvc.DataError, match=message):
        lpvc.identify(systems.paper_data(500, 0), 1, self_scheduling=functions)


def test_an_algebraic_loop_is_refused():
    with pytest.raises(lpvc.DataError, match="y would depend on y"):
        lpvc.Model([[0.5]], [[1]], [[[1]], [[1]]], None, self_scheduling=[SQUARE])


@pytest.mark.parametrize("focus", ["simulation", "prediction"])
@pytest.mark.filterwarnings(systems.EXTRAPOLATION_WARNING)
def test_external_and_own_scheduling_together(focus):
    rng = np.random.default_rng(0)
    data, fresh = (systems.respond(DUFFING, *systems.white_signals(3000, 1, 1, rng), rng) for _ in range(2))
    model = lpvc.identify(
        data, 2, focus=focus, scheduled_output=True, self_scheduling=[lpvc.OutputFunction(np.square)]
    ).model
    assert systems.fresh_bfr(model, DUFFING, fresh.u, fresh.p) > 99.5
    assert model.self_scheduling[0].fitted_range == (data.y.min(), data.y.max())
    result = lpvc.validate(model, fresh[1000:], initial=20)
    assert result.passed and result.prediction.rmse.item() == pytest.approx(0.01, rel=0.1)


def test_the_initial_state_of_a_nonlinear_model():
    u, p = systems.white_signals(30, 1, 1, np.random.default_rng(0))
    assert_allclose(DUFFING.initial_state(lpvc.Data(DUFFING.simulate(u, p, x0=[1, 2]), u, p)), [1, 2], atol=1e-6)


def test_a_pendulum_extrapolates_and_says_so(tmp_path):
    (training, _), (test, angle) = systems.pendulum(3000, 1.9, 0), systems.pendulum(3000, 2.2, 1)
    np.savez(tmp_path / "r.npz", angle=training.y, torque=training.u)
    options = [
        "-y",
        "angle",
        "-u",
        "torque",
        "--order",
        "2",
        "--focus",
        "simulation",
        "--self-scheduling",
        "sinc(angle)",
    ]
    assert main(["identify", str(tmp_path / "r.npz"), *options, "-o", str(tmp_path / "m.json")]) == 0
    model = lpvc.load(tmp_path / "m.json")
    with pytest.warns(lpvc.AssumptionWarning, match="leaves the range"):
        assert lpvc.bfr(angle, model.simulate(test.u, None, x0=model.initial_state(test[:50]))) >= 90


def test_a_run_that_diverges_gets_a_warning():
    model = lpvc.Model([[[0.5]], [[0.1]]], [[1]], [[1]], None, self_scheduling=[SQUARE])
    with pytest.warns(lpvc.StabilityWarning, match="diverged"):
        model.simulate(np.full(20, 3.0), np.empty((20, 0)))


def test_a_free_run_that_is_stable_only_through_its_own_output_gets_a_working_predictor():
    """x' = 1.2 x - 0.7 y + u is a stable lag, but with the measured y and K = 0 it diverges."""
    own = lpvc.OutputFunction(np.positive, fitted_range=(-5, 5))
    truth = lpvc.Model([[1.2]], [[1]], [[1]], None, Q=[[1e-4]], state_offset=[[0], [-0.7]], self_scheduling=[own])
    rng = np.random.default_rng(0)
    u = rng.uniform(-1, 1, 2000)
    data = lpvc.Data(truth.simulate(u) + 0.01 * rng.standard_normal((2000, 1)), u)
    model = lpvc.refine(truth, data, focus="simulation").model
    assert np.std((data.y - model.predict(data))[50:]) == pytest.approx(0.01, rel=0.1)


@pytest.mark.filterwarnings(systems.EXTRAPOLATION_WARNING)
def test_the_silverbox(measured):
    training, tests = systems.silverbox(measured)
    model = lpvc.identify(training, 2, focus="simulation", self_scheduling=[lpvc.OutputFunction(np.square)]).model
    errors = [lpvc.validate(model, test, initial=50).simulation.rmse.item() for test in tests.values()]
    assert (1000 * np.array(errors) <= [0.28, 0.40, 0.28]).all()


@pytest.mark.filterwarnings(
    systems.UNDETERMINED_WARNING,
    systems.NONLINEAR_WARNING,
    systems.EXTRAPOLATION_WARNING,
)
def test_a_flexible_model_of_the_short_tanks_record_stays_bounded(measured):
    training, test = (systems.tanks(measured, part) for part in ("Est", "Val"))
    fit = lpvc.identify(training, 3, focus="simulation", self_scheduling=[lpvc.OutputFunction(np.positive)])
    assert fit.stable and fit.prediction_bfr > 95
    assert max(np.abs(fit.model.simulate(record.u)).max() for record in (training, test)) < 1.5 * training.y.max()


@pytest.mark.filterwarnings(
    systems.UNDETERMINED_WARNING,
    systems.NONLINEAR_WARNING,
    systems.EXTRAPOLATION_WARNING,
)
def test_a_model_that_runs_away_on_the_records_own_stretches_in_another_order_loses(measured):
    """The closest fit of this shape is bounded on the record both ways, and misses the test by hundreds of volts."""
    training, test = (systems.tanks(measured, part, True) for part in ("Est", "Val"))
    root = lpvc.OutputFunction(lambda y: np.sqrt(np.abs(y)))
    model = lpvc.identify(training, 3, focus="simulation", self_scheduling=[root]).model
    assert lpvc.validate(model, test, initial=50).simulation.rmse < 1
