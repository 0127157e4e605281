"""How far a fit can be trusted on signals that it has not seen, and what the search makes of that."""

import numpy as np
import pytest
import systems
from problems import candidate, problem_on, start_at, with_map
from scipy import signal

import lpvc
from lpvc.estimation._spec import Spec
from lpvc.estimation.passes._growth import shuffled
from lpvc.estimation.passes._iterate import Iterate
from lpvc.estimation.passes._source import Source
from lpvc.model._state_space import System
from lpvc.results._standard_error import sensitivity
from lpvc.scheduling._learned import LearnedScheduling
from lpvc.signals._records import Records, bounds_of

PLANT = lpvc.Model([[[0.6, 0.3], [-0.3, 0.7]], np.diag([0.1, -0.1])], [[1], [0.5]], [[1, -0.4]], [[0]], Q=[[0.04]])


def fitted(system, data, predict, steps=30):
    return candidate(start_at(system, predict), Source(Records.of([data]))).advanced(steps, bool)


@pytest.mark.parametrize("predict", [False, True])
def test_the_standard_error_is_what_fits_to_many_draws_miss_by(predict):
    rng = np.random.default_rng(0)
    u, p = systems.white_signals(600, 1, 1, rng)
    stated, found = [], []
    for _ in range(40):
        fit = fitted(PLANT._system, systems.respond(PLANT, u, p, rng), predict)
        new = shuffled(fit.records)
        true, run = (model.simulate(new.u, new.p)[50:] for model in (PLANT, lpvc.Model._of(fit.system)))
        stated.append(fit.standard_error**2)
        found.append(np.var(run - true) / np.var(true))
    assert np.sqrt(np.mean(stated) / np.mean(found)) == pytest.approx(1, abs=0.2)


@pytest.mark.parametrize("seed", range(12, 15))
@pytest.mark.filterwarnings(systems.FROZEN_POLE_WARNING)
def test_rare_excursions_of_the_plant_do_not_count_against_its_model(seed):
    """Among the higher orders are some that stay close to this record's output and diverge on another."""
    rng = np.random.default_rng([1000, seed])
    data = systems.respond(systems.VERDULT, *systems.verdult_signals(1000, rng), rng)
    assert (
        systems.fresh_bfr(lpvc.identify(data, degree=1).model, systems.VERDULT, *systems.verdult_signals(10_000, rng))
        > 98
    )


@pytest.mark.parametrize("seed", range(3))
def test_a_map_that_makes_up_for_a_narrow_signal_with_huge_matrices_is_pulled_back(seed):
    rng = np.random.default_rng(seed)
    u, p = rng.uniform(-1, 1, (2, 400))
    y = signal.lfilter([0, 0.5], [1, -0.5], u * np.exp(p)) + 0.1 * rng.standard_normal(400)
    # Its signal is -1 + 0.002 exp(p), so this start is the plant. At a signal of 0 it would be 500 times too large.
    weights = np.array([[0, 0, 0.05]]), np.zeros(1), np.array([[10.0]]), np.array([-3.45])
    narrow = LearnedScheduling(*weights, np.arange(3) == 2, 1, 1)
    start = with_map(lpvc.Model([[0.5]], [[0]], [[1]], [[0]])._system, narrow)._replace(B=np.full((2, 1, 1), 250.0))
    fit = fitted(start, lpvc.Data(y, u, p), False, 150)
    assert fit.error < 0.11 and np.abs(fit.system.B).max() < 170


@pytest.mark.parametrize(("share", "nearly"), [(0.012, True), (0.03, False)])
def test_errors_nearly_pass_if_what_they_hold_would_not_pay_for_a_part(share, nearly):
    u, e = np.random.default_rng(0).standard_normal((2, 60_000))
    plant = lpvc.Model([[0.5]], [[1]], [[1]], [[0]])
    y = plant.simulate(u)[:, 0] + 0.1 * (e + np.sqrt(share) * np.roll(e, 7))
    fit = fitted(plant._system, lpvc.Data(y, u), True, 0)
    assert not fit.passes_tests and fit.nearly_passes == nearly


@pytest.mark.parametrize("seed", range(3))
def test_a_record_that_is_too_short_for_its_noise_is_warned_of(seed):
    u, e = np.random.default_rng(seed).standard_normal((2, 400))
    data = lpvc.Data(signal.lfilter([0, 1], [1, -0.5], u) + e, u)
    with pytest.warns(lpvc.AssumptionWarning, match="too short for their disturbances"):
        lpvc.identify(data[:40], 1)
    assert not lpvc.identify(data, 1).warnings


@pytest.mark.parametrize("seed", range(4))
def test_a_good_predictor_whose_free_run_is_uncertain_is_warned_of(seed):
    """Noise that rings is easy to predict, and yet hides the inputs' gains."""
    rng = np.random.default_rng(seed)
    u, e = rng.standard_normal((3000, 8)), rng.standard_normal(3000)
    data = lpvc.Data(signal.lfilter([0, 1], [1, 0.95], 0.4 * u.sum(axis=1) + e), u)
    with pytest.warns(lpvc.AssumptionWarning, match="may not hold on another record|too short for their"):
        lpvc.identify(data[:120], 1)
    assert not lpvc.identify(data, 1).warnings


@pytest.mark.parametrize("leak", [0, 1e-9, 1e-7, 1e-5])
@pytest.mark.parametrize("seed", range(3))
def test_an_integrator_leaves_no_direction_a_negative_variance(leak, seed):
    """Its initial state and the output's level are one parameter, which must not be taken out twice."""
    rng = np.random.default_rng(seed)
    basis = rng.standard_normal((3, 3))
    A = basis @ np.diag([1 - leak, 0.9995, 0.9]) @ np.linalg.inv(basis)
    system = System.of(A[None], 0.01 * rng.standard_normal((1, 3, 1)), rng.standard_normal((2, 3)), np.zeros((2, 1)))
    records = Records(np.zeros((3000, 2)), rng.standard_normal((3000, 1)), np.empty((3000, 0)), bounds_of([3000]))
    problem, x0 = problem_on(Source(records), Spec.of(system, False)), np.zeros((1, 3))
    strengths = np.linalg.eigvalsh(sensitivity(records, x0, Iterate(system, x0, np.eye(2)), problem))
    assert strengths[0] > -1e-9 * strengths[-1]
