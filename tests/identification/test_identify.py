"""The front door, the subspace method and the refinement, against known systems."""

import contextlib
import re
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import systems
from numpy.testing import assert_allclose, assert_array_equal
from systems import PAPER

import lpvc

pytestmark = pytest.mark.filterwarnings(systems.FROZEN_POLE_WARNING)

FRESH = systems.paper_signals(10_000, np.random.default_rng(99))


def shortfall(fit, truth, data, fresh):
    """Below the refinement started at the true system."""
    return systems.fresh_bfr(lpvc.refine(truth, data).model, truth, *fresh) - systems.fresh_bfr(
        fit.model, truth, *fresh
    )


def test_white_signals_take_the_covariance_route_and_reach_the_limit():
    data = systems.paper_data(100_000, 0)
    fit = lpvc.identify(data)
    assert fit.order == 3 and fit.stable and fit.converged and fit.route.startswith("covariance")
    assert shortfall(fit, PAPER, data, FRESH) < 0.05
    assert_allclose(fit.model.Q.ravel(), [1, 0.75], rtol=0.02)
    assert [candidate.order for candidate in fit.candidates if candidate.chosen] == [3]
    assert {2, 4} <= {candidate.order for candidate in fit.candidates}
    assert all(word in str(fit) for word in ("order 3", "100,000", "stable", "BFR"))
    assert str(fit).count("\n") < 16


def test_short_records():
    scores = [systems.fresh_bfr(lpvc.identify(systems.paper_data(1000, s), 3).model, PAPER, *FRESH) for s in range(9)]
    assert np.median(scores) >= 90


def test_closed_loop():
    fit = lpvc.identify(systems.paper_closed_loop(30_000, 0), 3)
    assert "no feedback" in fit.reason
    assert systems.fresh_bfr(fit.model, PAPER, *FRESH) >= 97.5


@pytest.mark.parametrize("nx, nu, ny, scheduling, order", [(2, 1, 1, 1, None), (3, 2, 2, 1, None), (4, 1, 2, 2, 4)])
def test_a_coloured_input_with_slow_scheduling(nx, nu, ny, scheduling, order):
    rng = np.random.default_rng(nx)
    truth = systems.random_system(nx, nu, ny, scheduling, rng)
    signals, fresh = (systems.slow_signals(5000, nu, scheduling, rng) for _ in range(2))
    data = systems.respond(truth, *signals, rng)
    fit = lpvc.identify(data, order)
    assert fit.route.startswith("subspace") and "white scheduling" in fit.reason
    assert shortfall(fit, truth, data, fresh) < 0.5


def test_scheduling_that_drifts_beyond_the_training_part():
    """The first guess at the order is far too high here, and the search has to come all the way down."""
    truth = lpvc.Model([[[0.5, 0.3], [-0.3, 0.5]], 0.3 * np.eye(2)], [[1], [0]], [[1, 1]], [[0]], Q=[[1e-4]])
    orders = []
    for rng in map(np.random.default_rng, range(5)):
        p = np.append(0.002 * rng.standard_normal(1500), np.linspace(0, 1, 500))
        fit = lpvc.identify(systems.respond(truth, rng.standard_normal(2000), p, rng))
        assert systems.fresh_bfr(fit.model, truth, rng.standard_normal(2000), p) > 99.5
        orders.append(fit.order)
    assert np.median(orders) == 2 and max(orders) <= 4


def test_the_systems_of_the_subspace_literature():
    rng = np.random.default_rng(0)
    signals, fresh = (systems.verdult_signals(1000, rng) for _ in range(2))
    model = lpvc.identify(systems.respond(systems.VERDULT, *signals, rng), systems.VERDULT.order, degree=1).model
    assert lpvc.vaf(systems.VERDULT.simulate(*fresh)[50:], model.simulate(*fresh)[50:]).mean() >= 99.99
    # This noise model has no stable inverse, and the nearest predictor must not burst on fresh data.
    noisy = systems.respond(systems.VERDULT, *fresh, rng)
    assert lpvc.vaf(noisy.y[50:], model.predict(noisy)[50:]).mean() >= 99.9
    data, fresh = (
        systems.respond(systems.FLAPPING, *systems.flapping_signals(1000, rng), rng),
        systems.flapping_signals(5000, rng),
    )
    assert shortfall(lpvc.identify(data, 2), systems.FLAPPING, data, fresh) < 0.5


@pytest.mark.parametrize("name", systems.AWKWARD)
def test_awkward_systems_with_the_defaults(name):
    truth, rng = systems.AWKWARD[name], np.random.default_rng(0)
    data, fresh = (
        systems.respond(truth, *systems.white_signals(5000, truth.B.shape[2], 1, rng), rng) for _ in range(2)
    )
    model = lpvc.identify(data).model
    assert model.order == truth.order
    errors = [np.std((fresh.y - candidate.predict(fresh))[100:]) for candidate in (model, truth)]
    assert errors[0] < 1.03 * errors[1]


@pytest.mark.parametrize("estimator", [lpvc.identify, lpvc.identify_subspace])
def test_exact_data_of_a_linear_system_give_it_back(estimator):
    rng = np.random.default_rng(0)
    truth, u = systems.random_system(3, 2, 1, 0, rng), rng.standard_normal((1000, 2))
    model = estimator(lpvc.Data(truth.simulate(u, x0=[3, -2, 1]), u)).model
    assert model.order == 3
    assert_allclose(systems.markov_table(model, 8), systems.markov_table(truth, 8), atol=1e-5)


@pytest.mark.parametrize("focus", ["prediction", "simulation"])
def test_exact_data_with_scheduled_output_and_offsets(focus):
    rng = np.random.default_rng(1)
    truth = systems.any_model(2, 1, 2, 1, rng, scheduled_output=True)
    (u, p), fresh = (systems.white_signals(1500, 1, 1, rng) for _ in range(2))
    fit = lpvc.identify(lpvc.Data(truth.simulate(u, p), u, p), 2, focus=focus, scheduled_output=True)
    assert systems.fresh_bfr(fit.model, truth, *fresh) > 99.999


@pytest.mark.parametrize(
    "estimator, least", [(lpvc.identify, 96), (lpvc.identify_subspace, 85), (lpvc.identify_covariance, 85)]
)
def test_hundreds_of_short_bursts_that_do_not_start_at_rest(estimator, least):
    whole, rng = systems.paper_data(30_000, 0), np.random.default_rng(0)
    bursts = [whole[start : start + rng.integers(15, 60)] for start in rng.permutation(500) * 60]
    assert systems.fresh_bfr(estimator(bursts, 3).model, PAPER, *FRESH) > least


def test_the_subspace_method_holds_in_closed_loop():
    fit = lpvc.identify_subspace(systems.paper_closed_loop(30_000, 0), 3, past=8)
    assert systems.fresh_bfr(fit.model, PAPER, *FRESH) > 90


@pytest.mark.parametrize("estimator", [lpvc.identify, lpvc.identify_subspace, lpvc.identify_covariance])
def test_any_number_of_workers_gives_the_same_bits_and_leaves_the_data_alone(estimator):
    data = systems.paper_data(600_000 if estimator is not lpvc.identify_subspace else 20_000, 0)
    arrays = [array.copy() for array in (data.y, data.u, data.p)]
    one, three = (estimator(lpvc.Data(*arrays), 3, workers=workers).model for workers in (1, 3))
    for name in ("A", "B", "C", "D", "K", "Q", "state_offset"):
        assert_array_equal(getattr(one, name), getattr(three, name))
    assert_array_equal(arrays, [data.y, data.u, data.p])


def test_a_noisy_output_does_not_spoil_a_clean_one():
    rng = np.random.default_rng(0)
    truth = lpvc.Model([[[0.7]], [[0.2]]], [[1]], [[1], [1]], [[0], [0]], Q=np.diag([1e-6, 4]))
    data = systems.respond(truth, *systems.white_signals(2000, 1, 1, rng), rng)
    assert_allclose(lpvc.identify(data, 1, focus="simulation").model.A, truth.A, atol=1e-4)


@pytest.mark.parametrize("focus", ["prediction", "simulation"])
@pytest.mark.parametrize("max_iter", [1, 3, 50])
@pytest.mark.filterwarnings(systems.NOT_CONVERGED_WARNING)
def test_a_refinement_is_never_worse_than_its_start(focus, max_iter):
    data = systems.paper_data(500, max_iter)
    scores = [lpvc.bfr(data.y, PAPER.predict(data) if focus == "prediction" else PAPER.simulate(data.u, data.p))]
    scores.append(getattr(lpvc.refine(PAPER, data, focus=focus, max_iter=max_iter), f"{focus}_bfr"))
    assert scores[1] >= scores[0] - 1e-9


@pytest.mark.parametrize("focus", ["prediction", "simulation"])
def test_a_diverging_start_is_recovered(focus):
    start = lpvc.Model(3.5 * PAPER.A, PAPER.B, PAPER.C, PAPER.D)
    fit = lpvc.refine(start, systems.paper_data(20_000, 0), focus=focus)
    assert fit.stable and systems.fresh_bfr(fit.model, PAPER, *FRESH) > 96


def test_shrinking_an_absent_noise_model_does_not_creep_along_the_basis():
    for rng in map(np.random.default_rng, (3, 4)):
        truth = systems.many_signals_system(5, 1, rng)
        data = systems.respond(truth, *systems.white_signals(80_000, 1, 1, rng), rng)
        assert lpvc.identify(data, 5).iterations < 20


def test_too_few_iterations_get_a_warning():
    start = lpvc.Model(0.5 * PAPER.A, PAPER.B, PAPER.C, PAPER.D)
    with pytest.warns(lpvc.ConvergenceWarning, match="has not converged in 1 "):
        assert not lpvc.refine(start, systems.paper_data(5000, 0), max_iter=1).converged


def test_an_unstable_plant_under_feedback_is_found_and_flagged():
    rng, y, u = np.random.default_rng(0), np.zeros(3001), np.zeros(3000)
    for t in range(3000):
        u[t] = rng.standard_normal() - 0.8 * y[t]
        y[t + 1] = 1.1 * y[t] + u[t] + 0.1 * rng.standard_normal()
    with pytest.warns(lpvc.StabilityWarning, match="the model is unstable"):
        fit = lpvc.identify(lpvc.Data(y[:-1], u), 1)
    assert not fit.stable and fit.model.A.item() == pytest.approx(1.1, abs=0.01)


def test_an_input_of_one_sine_gets_a_warning():
    rng = np.random.default_rng(0)
    with pytest.warns(lpvc.AssumptionWarning, match="excitation"):
        lpvc.identify(systems.respond(PAPER, np.sin(0.3 * np.arange(1000)), rng.uniform(-1, 1, 1000), rng), 1)


def test_nothing_is_printed_unless_a_progress_bar_is_asked_for(capsys):
    lpvc.identify(systems.paper_data(1000, 0), 3)
    assert tuple(capsys.readouterr()) == ("", "")
    lpvc.identify(systems.paper_data(1000, 0), 3, progress=True)
    printed = capsys.readouterr()
    assert "steps" in printed.err and not printed.out


def test_the_progress_names_what_is_tried_and_the_best_fit_so_far(monkeypatch):
    labels = []
    shown = contextlib.nullcontext(lambda amount, label: labels.append(label))
    monkeypatch.setattr("lpvc.identification._identify.progress_bar", lambda *given: shown)
    fit = lpvc.identify(systems.paper_data(5000, 0), progress=True)
    assert any(re.match("trying order 4.*; best so far: order 3", label) for label in labels)
    last = next(label for label in reversed(labels) if label.startswith("refining"))
    score = re.fullmatch(r"refining on all samples: order 3, BFR (.*) one step ahead", last)[1]
    assert float(score) == pytest.approx(fit.prediction_bfr.item(), abs=0.1)


@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")
@pytest.mark.parametrize("workers", [1, 2])
def test_ctrl_c_stops_a_refinement_that_would_take_hours(workers):
    code = f"""
import lpvc, numpy as np, signal, systems
signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job inherits "ignore"
start = systems.any_model(40, 1, 1, 1, np.random.default_rng(0))
data = systems.paper_data(3_000_000, 0)
lpvc.refine(start, data, workers={workers}, progress=True)
"""
    with subprocess.Popen(
        [sys.executable, "-c", code], cwd=Path(systems.__file__).parent, stderr=subprocess.PIPE
    ) as process:
        try:
            process.stderr.read(1)
            with pytest.raises(subprocess.TimeoutExpired):
                process.wait(3)
            process.send_signal(signal.SIGINT)
            assert b"KeyboardInterrupt" in process.communicate(timeout=60)[1]
        finally:
            process.kill()


def test_a_free_run_that_follows_the_noise_is_not_taken():
    """Here it beats the true plant on its own record, and then scores 98.8. No stable predictor leaves pure noise."""
    rng = np.random.default_rng([1000, 5])
    data = systems.respond(systems.VERDULT, *systems.verdult_signals(1000, rng), rng)
    fit = lpvc.identify(data, systems.VERDULT.order, degree=1)
    assert fit.focus == "prediction"
    assert systems.fresh_bfr(fit.model, systems.VERDULT, *systems.verdult_signals(10_000, rng)) > 99.4
