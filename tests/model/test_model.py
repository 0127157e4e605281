"""The model object, and the scores and tests that judge it."""

import multiprocessing
import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import systems
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import signal
from systems import PAPER

import lpvc


def test_a_model_cannot_be_changed():
    A = np.array([[0.5]])
    model = lpvc.Model(A, [[1]], [[1]], [[0]])
    A[0, 0] = 9
    with pytest.raises(ValueError, match="read-only"):
        model.A[0] = 9
    with pytest.raises(AttributeError):
        model.A = A
    assert model.A.tolist() == pickle.loads(pickle.dumps(model)).A.tolist() == [[[0.5]]]


@given(st.integers(0, 10**6), st.integers(1, 4), st.integers(0, 2))
def test_minimal_removes_a_second_copy_of_the_state(seed, nx, scheduling):
    model = systems.random_system(nx, 2, 2, scheduling, np.random.default_rng(seed))
    doubled = lpvc.combine(model, model)
    assert (doubled.order, doubled.minimal().order) == (2 * nx, nx)
    assert max(systems.errors_in_B_K_Q(doubled.minimal(), model)) < 1e-8


def test_a_frozen_model_is_the_model_at_constant_p():
    rng = np.random.default_rng(0)
    model, u = systems.random_system(3, 2, 2, 2, rng), rng.standard_normal((50, 2))
    assert_allclose(signal.dlsim(model.frozen([0.3, -0.5]), u)[1], model.simulate(u, [[0.3, -0.5]] * 50), atol=1e-12)


@pytest.mark.filterwarnings(systems.FROZEN_POLE_WARNING)
def test_the_initial_state_is_exact_on_exact_data_and_shrunk_on_few_samples():
    rng = np.random.default_rng(0)
    model, (u, p) = systems.any_model(3, 1, 2, 1, rng, True), systems.white_signals(30, 1, 1, rng)
    assert_allclose(model.initial_state(lpvc.Data(model.simulate(u, p, x0=[1, -2, 3]), u, p)), [1, -2, 3], atol=1e-6)
    fitted = lpvc.identify(systems.paper_data(5000, 0), 3).model
    states = np.array([fitted.initial_state(systems.paper_data(50, seed)[47:]) for seed in range(30)])
    assert np.mean(states**2) < np.trace(fitted.state_covariance) / 3


def _moments_and_output(workers):
    data = systems.paper_data(2_000_000, 0)
    return lpvc.word_moments(data.y, data.u, data.p, 5, workers=workers).sum(), PAPER.predict(data).sum()


def test_calls_from_several_threads_agree():
    with ThreadPoolExecutor(4) as pool:
        assert len(set(pool.map(_moments_and_output, [1, 2, 1, 2]))) == 1


@pytest.mark.skipif("fork" not in multiprocessing.get_all_start_methods(), reason="needs fork")
def test_threads_work_after_a_fork():
    expected = _moments_and_output(2)
    with multiprocessing.get_context("fork").Pool(1) as pool:
        assert pool.apply_async(_moments_and_output, [2]).get(120) == expected


def test_validation_scores_follow_their_definitions():
    data = systems.unbalanced_data(3000, 0)
    result = lpvc.validate(systems.UNBALANCED, data, initial=0)
    runs = systems.UNBALANCED.simulate(data.u, data.p), systems.UNBALANCED.predict(data)
    for scores, run in zip((result.simulation, result.prediction), runs, strict=True):
        errors = data.y - run
        assert_allclose(scores.rmse, np.sqrt(np.mean(errors**2, axis=0)))
        assert_allclose(scores.bfr, 100 * (1 - scores.rmse / data.y.std(axis=0)))
        assert_allclose(scores.vaf, 100 * (1 - errors.var(axis=0) / data.y.var(axis=0)))


def test_the_true_model_passes_the_residual_tests():
    assert all(lpvc.validate(PAPER, systems.paper_data(n, seed)).passed for n in (300, 20_000) for seed in range(10))


@pytest.mark.parametrize(
    "test, changes, advice",
    [
        ("whiteness", {"K": [[0.5], [0], [0]]}, "noise model"),
        ("input", {"D": [[0.5]]}, "response to u"),
        ("scheduling", {"output_offset": [[0], [0.5]]}, "the level of y depends on p"),
        ("products", {"B": PAPER.B[0]}, "p acts in a way"),
    ],
)
def test_each_kind_of_fault_fails_its_test(test, changes, advice):
    wrong = lpvc.Model(**({name: getattr(PAPER, name) for name in "ABCDK"} | changes))
    result = lpvc.validate(wrong, systems.paper_data(20_000, 0))
    assert test in [check.name for check in result.tests if not check.passed] and advice in result.verdict
    assert "FAILED" in str(result) and not result.passed


def test_validation_runs_through_missing_outputs():
    data = systems.paper_data(2000, 0)
    y = np.where(np.arange(2000)[:, None] % 10 == 3, np.nan, data.y)
    result = lpvc.validate(PAPER, [lpvc.Data(y, data.u, data.p), data[:500]], initial=10)
    assert_array_equal(result.measured, np.concatenate([y[10:], data.y[10:500]]))
    assert result.prediction.rmse.item() == pytest.approx(1, abs=0.07)
