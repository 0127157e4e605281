"""Algorithm 4 against NumPy, and the joint realization against known systems."""

import re

import numpy as np
import pytest
import reference
import systems
from numpy.testing import assert_allclose, assert_array_equal
from systems import PAPER, UNBALANCED

import lpvc

FRESH = systems.paper_signals(20_000, np.random.default_rng(99))


def quick_simulation(A, B, C, D, u, p):
    """In place of the reference's Python loop, against which test_recursion checks it."""
    return lpvc.Model(A, B, C, D).simulate(u, p)


def stationary(A):
    return np.abs(np.linalg.eigvals(np.kron(A[0], A[0]) + 0.75 * np.kron(A[1], A[1]))).max() < 1


@pytest.mark.parametrize("noise", ["residual", "subtraction"])
def test_algorithm_4_agrees_with_numpy_on_the_model_or_on_its_failure(noise):
    selections, outcomes = (systems.PAPER_SELECTION, systems.PAPER_NOISE_SELECTION), set()
    for seed in range(20):
        data = systems.paper_data(100_000, seed)
        arguments = data.y, data.u, data.p, *selections, systems.PAPER_MOMENTS, np.array([[0.75]]), noise

        def in_numpy(iterations, arguments=arguments, simulate=quick_simulation):
            return reference.algorithm_4(*arguments, iterations, simulate)

        try:
            model = lpvc.identify_covariance(data, **systems.AS_PUBLISHED, noise=noise).model
        except lpvc.IdentificationError as error:
            outcomes.add("failure")
            if steps := re.search(r"Q is indefinite.*iteration (\d+)", str(error)):
                assert in_numpy(int(steps[1]))[1][3].min() <= 0
            elif "deterministic part is unstable" in str(error):
                assert not stationary(in_numpy(1, simulate=lambda *_: 0)[0][0])
            else:
                assert "stochastic part is unstable" in str(error) and not stationary(in_numpy(1)[1][0])
            continue
        outcomes.add("model")
        plant, (A, K, C, Q) = in_numpy(2000)
        assert model.order == 6 and stationary(plant[0]) and stationary(A)
        assert (
            max(systems.errors_in_B_K_Q(model, lpvc.combine(lpvc.Model(*plant), lpvc.Model(A, None, C, None, K, Q))))
            < 1e-8
        )
        assert_allclose(model.Q, Q, rtol=1e-8)
    assert outcomes == {"model", "failure"}


@pytest.mark.parametrize("noise", ["residual", "subtraction"])
def test_algorithm_4_with_several_channels_agrees_with_numpy_and_the_truth(noise):
    """The input is weak, as subtraction leaves errors in proportion to the response that it takes away."""
    rng = np.random.default_rng(0)
    u, p = systems.unbalanced_signals(2_000_000, rng)
    data = systems.respond(UNBALANCED, u / 4, p, rng)
    found = lpvc.identify_covariance(data, 3)
    selections = {"selection": found.selection, "noise_selection": found.noise_selection}
    model = lpvc.identify_covariance(data, **selections, noise=noise, standardize=False).model
    m, covariance = np.append(1, np.mean(data.p**2, axis=0)), data.u.T @ data.u / len(data)
    plant, (A, K, C, Q) = reference.algorithm_4(
        data.y, data.u, data.p, *selections.values(), m, covariance, noise, 2000, quick_simulation
    )
    expected = lpvc.combine(lpvc.Model(*plant), lpvc.Model(A, None, C, None, K, Q))
    assert max(systems.errors_in_B_K_Q(model, expected)) < 1e-8
    assert max(systems.errors_in_B_K_Q(model, UNBALANCED)) < 0.1


@pytest.mark.parametrize("noise", ["residual", "subtraction"])
def test_the_joint_model_finds_the_order_and_fits(noise):
    fits = [lpvc.identify_covariance(systems.paper_data(100_000, seed), noise=noise) for seed in range(9)]
    scores = [systems.fresh_bfr(fit.model, PAPER, *FRESH) for fit in fits]
    assert [fit.order for fit in fits] == [3] * 9
    assert np.median(scores) >= 97.3 and min(scores) >= 95
    assert fits[0].singular_values[2] > 2 * fits[0].singular_values[3]


@pytest.mark.filterwarnings(systems.FROZEN_POLE_WARNING)
def test_signals_in_engineering_units():
    test = systems.paper_in_engineering_units(10_000, 1, noise=0)
    for estimator, least in ((lpvc.identify_covariance, 95), (lpvc.identify, 99)):
        model = estimator(systems.paper_in_engineering_units(100_000, 0)).model
        assert model.order == 3
        assert lpvc.bfr(test.y[100:], model.simulate(test.u, test.p)[100:]) >= least


def test_correlated_scheduling():
    mixing, data = np.array([[1, 0.9], [0, 0.3]]), systems.unbalanced_data(100_000, 0)
    u, p = systems.unbalanced_signals(5000, np.random.default_rng(1))
    model = lpvc.identify_covariance(lpvc.Data(data.y, data.u, data.p @ mixing + 5), 3).model
    assert lpvc.bfr(UNBALANCED.simulate(u, p), model.simulate(u, p @ mixing + 5)).min() > 97


@pytest.mark.filterwarnings("ignore:the estimated covariances give an indefinite Q")
@pytest.mark.parametrize("noise", ["residual", "subtraction"])
def test_the_errors_in_B_K_and_Q_fall_as_the_root_of_N(noise):
    def errors(n):
        models = (lpvc.identify_covariance(systems.unbalanced_data(n, seed), 3, noise=noise).model for seed in range(4))
        return np.mean([systems.errors_in_B_K_Q(model, UNBALANCED) for model in models], axis=0)

    # 25 times the samples should gain a factor of 5.
    assert (errors(20_000) / errors(500_000) > 2.5).all()


def test_an_indefinite_q_by_subtraction_gets_a_warning_and_spares_the_plant():
    rng = np.random.default_rng(0)
    u, p = systems.paper_signals(50_000, rng)
    with pytest.warns(lpvc.AssumptionWarning, match="indefinite Q"):
        model = lpvc.identify_covariance(lpvc.Data(PAPER.simulate(u, p), u, p), 3, noise="subtraction").model
    assert model.Q.min() >= 0 and systems.fresh_bfr(model, PAPER, *FRESH) > 95


def test_output_only():
    truth, rng = systems.AWKWARD["no input"], np.random.default_rng(0)
    fit = lpvc.identify_covariance(systems.respond(truth, None, rng.uniform(-1, 1, 200_000), rng))
    assert fit.order == 2 and fit.selection is None
    assert_allclose(*(systems.markov_table(systems.noise_as_input(m)) for m in (fit.model, truth)), atol=0.03)


def test_no_noise_model_on_request():
    fit = lpvc.identify_covariance(systems.paper_data(50_000, 0), 3, noise=None)
    assert not fit.model.K.any()
    assert systems.fresh_bfr(fit.model, PAPER, *FRESH) > 95


def test_many_scheduling_signals_need_few_words():
    rng = np.random.default_rng(0)
    truth = systems.many_signals_system(8, 10, rng)
    fit = lpvc.identify_covariance(systems.respond(truth, *systems.white_signals(200_000, 1, 10, rng), rng), 8)
    assert fit.words < 20_000
    assert systems.fresh_bfr(fit.model, truth, *systems.white_signals(5000, 1, 10, rng)) >= 85


@pytest.mark.parametrize("test", ["white input", "white scheduling", "independence", "no feedback"])
@pytest.mark.filterwarnings(systems.UNSTABLE_WARNING)
@pytest.mark.filterwarnings("ignore:the estimated covariances give an indefinite Q")
def test_a_broken_assumption_is_named(test):
    rng = np.random.default_rng(0)
    (u, p), (slow_u, slow_p) = systems.paper_signals(20_000, rng), systems.slow_signals(20_000, 1, 1, rng)
    signals = {"white input": (slow_u, p), "white scheduling": (u, slow_p), "independence": (u, np.roll(u, 2))}
    data = systems.respond(PAPER, *signals[test], rng) if test in signals else systems.paper_closed_loop(20_000, 0)
    with pytest.warns(lpvc.AssumptionWarning, match=f"{test}.*lpvc.identify") as caught:
        fit = lpvc.identify_covariance(data, 3)
    assert test in str(caught[0].message) and "lpvc.identify" in str(caught[0].message)
    assert test in [check.name for check in fit.assumptions if not check.passed]


def test_an_off_centre_signal_that_is_taken_as_it_is_gets_a_warning():
    data = systems.paper_data(50_000, 0)
    with pytest.warns(lpvc.AssumptionWarning, match="'u1' is off-centre") as caught:
        lpvc.identify_covariance(lpvc.Data(data.y, data.u + 1, data.p), 3, standardize=False)
    assert "'u1' is off-centre" in str(caught[0].message)


def test_the_parts_of_y_add_up_and_are_uncorrelated():
    data = systems.paper_data(50_000, 0)
    deterministic, stochastic = PAPER.decompose(data)
    assert_array_equal(deterministic, PAPER.simulate(data.u, data.p))
    assert_allclose(deterministic + stochastic, data.y, atol=1e-14)
    assert np.abs(lpvc.word_moments(stochastic, data.u, data.p, 2)).max() < 0.02
