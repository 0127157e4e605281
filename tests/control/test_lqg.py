"""The LQG controller and the observer, against SciPy's Riccati solver, python-control and plain loops."""

import control
import numpy as np
import pytest
from controlled import HEATER, HEATER_RANGES, RANGES, RIG, SCHEDULED, as_read, looped, peak
from numpy.testing import assert_allclose
from scipy import linalg

import lpvc
from lpvc.control import _riccati
from lpvc.control._frequency import Frozen


def test_the_gains_solve_the_riccati_equations():
    rng = np.random.default_rng(0)
    A, B, C = 0.6 * rng.standard_normal((5, 4, 4)), rng.standard_normal((5, 4, 2)), rng.standard_normal((5, 3, 4))
    plants, weights = Frozen(A, B, C, np.zeros((5, 3, 2))), rng.uniform(0.1, 10, (5, 1, 1))
    F, L = _riccati.regulator(plants, weights), _riccati.kalman_gain(plants, weights, np.full((5, 1), 0.3))
    for k, weight in enumerate(weights.ravel()):
        assert_allclose(F[k], control.dlqr(A[k], B[k], C[k].T @ C[k], weight**2 * np.eye(2))[0], atol=1e-8)
        P = linalg.solve_discrete_are(A[k].T, C[k].T, weight**2 * B[k] @ B[k].T + np.diag([0, 0, 0, 0.09]), np.eye(3))
        assert_allclose(L[k], P @ C[k].T @ np.linalg.inv(np.eye(3) + C[k] @ P @ C[k].T), atol=1e-8)


@pytest.mark.parametrize("response_time", [2.0, 5.0])
@pytest.mark.parametrize("p", [-1, 0.4])
def test_the_response_takes_about_the_time_that_was_asked_for(response_time, p):
    controller = lpvc.design_lqg(RIG, response_time, **SCHEDULED)
    y = controller.simulate(RIG, np.vstack([[0, 0], np.tile([1, 0], (300, 1))]), p)[0][1:]
    assert 0.1 * np.argmax(y[:, 0] > 0.9) == pytest.approx(response_time, rel=0.25)
    assert y[:, 0].max() < 1.05 and np.abs(y[:, 1]).max() < 0.1


def test_there_is_no_offset_on_another_plant_under_loads():
    other = lpvc.Model(0.98 * RIG.A, 1.2 * RIG.B, RIG.C, RIG.D, output_offset=[0.3, -0.1])
    r, load, p = np.tile([0.5, -0.2], (900, 1)), np.tile([0.1, 0.3], (900, 1)), np.linspace(-1, 5, 900).clip(max=0.55)
    y, _ = looped(other, lpvc.design_lqg(RIG, 2.0, **SCHEDULED).stepper().step, r, p[:, None], load)
    assert_allclose(y[-1], r[-1], atol=1e-9)


def test_a_spare_input_and_chosen_channels():
    for u, count in ((None, 2), ("u2", 1)):
        controller = lpvc.design_lqg(RIG, 3.0, y="y2", u=u, **SCHEDULED)
        y, used = controller.simulate(RIG, np.full(1000, 0.4), 0.2, load=0.1)
        assert used.shape == (1000, count) and y[-1] == pytest.approx(0.4, abs=1e-8)
        assert_allclose(controller.stepper([0.3, -0.2][:count]).step(0.4, 0.1, 0.2), [0.3, -0.2][:count])


@pytest.mark.parametrize("A", [[[1, 0.1], [0, 1]], [[1.005, 0.1], [0.1, 1.005]]], ids=["mass", "inverted pendulum"])
def test_plants_that_slower_feedback_does_not_help(A):
    plant = lpvc.Model(A, [[0.005], [0.1]], [[1, 0]], [[0]])
    S = control.feedback(1, -lpvc.design_lqg(plant, 25, **RANGES).to_state_space() * as_read(plant))
    assert np.abs(S.poles()).max() < 1 and peak(S) < 1.91


def test_a_dead_time_is_part_of_the_response_time():
    y = lpvc.design_lqg(HEATER, 12, **HEATER_RANGES).simulate(HEATER, np.r_[300, [301] * 200], 0.5)[0][1:]
    assert 0.5 * np.argmax(y > 300.9) == pytest.approx(12, rel=0.25)


def test_shortfalls_are_warned_of():
    with pytest.warns(lpvc.AssumptionWarning, match="the response takes .* and not 20"):
        lpvc.design_lqg(lpvc.Model([[0.95]], [[0.1]], [[1]], [[-1]]), 20, **RANGES)
    # A pole at 1.2 behind three samples of delay leaves no controller a sensitivity below 1.2^4.
    A = np.eye(4, k=-1) * [0, 1, 1, 0] + np.outer([1, 0, 0, 0], [1.2, 0, 0, 1])
    with pytest.warns(lpvc.AssumptionWarning, match="little margin"):
        controller = lpvc.design_lqg(lpvc.Model(A, np.eye(4, 1, -1), np.eye(1, 4), [[0]]), 30, **RANGES)
    assert controller.margins().Ms > 1.2**4


def test_the_observer_estimates_an_output_that_is_not_measured_under_a_load():
    plant = lpvc.Model(RIG.A, RIG.B[..., :1], RIG.C, RIG.D[..., :1], state_offset=RIG.state_offset, dt=0.1)
    observer = lpvc.design_observer(plant, 2.0, y=0, **SCHEDULED)
    u, p = np.sin(np.arange(600) / 9), np.sin(np.arange(600) / 50)
    y, running = plant.simulate(u + 0.5, p), observer.stepper()
    errors = np.array([running.predict(u[t], p[t], [y[t, 0], np.nan]) for t in range(600)]) - y
    assert np.abs(errors[300:]).max() < 1e-6 and np.abs(plant.simulate(u, p) - y)[300:, 1].max() > 0.1


@pytest.mark.parametrize("response_time", [None, 1.0, 10.0])
def test_the_observer_is_stable_over_the_range_and_is_the_plant_without_readings(response_time):
    observer = lpvc.design_observer(RIG, response_time, **SCHEDULED)
    for mu in np.insert(observer.polynomials(np.linspace(-1, 1, 57)[:, None]), 0, 1, axis=1):
        A, K, C = (np.tensordot(mu, stack, 1) for stack in (observer.A, observer.K, observer.C))
        assert np.abs(np.linalg.eigvals(A - K @ C)).max() < 1
    u, p = np.random.default_rng(0).uniform(-1, 1, (100, 2)), np.linspace(-1, 1, 100)
    assert_allclose(observer.simulate(u, p), RIG.simulate(u, p), atol=1e-9)
