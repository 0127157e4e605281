"""`identify(data)` on plants that are sampled fast, late, far from rest, under feedback or coarsely measured."""

import numpy as np
import plants
import pytest
import systems
from numpy.testing import assert_allclose
from scipy import signal
from simple_logs import LAG, SCHEDULED, held, noisy, score

import lpvc
from lpvc.search._rates import at_full_rate
from lpvc.signals._records import Records


def continuous(A, B, C):
    return lpvc.Model(*plants.sampled(np.array(A, float), np.array(B, float)), C, None)


def gain(model):
    return (model.C[0] @ np.linalg.solve(np.eye(model.order) - model.A[0], model.B[0]) + model.D[0]).item()


TWO_MODES = continuous(
    [[0, 0.02, 0, 0], [-0.02, -0.001, 0, 0], [0, 0, 0, 0.11], [0, 0, -0.11, -0.006]],
    [[0], [0.02], [0], [0.11]], [[1, 0, -0.5, 0]]
)  # fmt: skip


def test_a_model_of_block_means_comes_back_to_the_full_rate():
    """The means of a plant's answer to held inputs follow a model of the same order exactly."""
    u = held(np.random.default_rng(0), 4000, 8)
    means = Records.of([lpvc.Data(TWO_MODES.simulate(u), u)]).block_means(8)
    slow = lpvc.identify_subspace(lpvc.Data(means.y, means.u), 4).model
    back = lpvc.Model._of(at_full_rate(slow._system, 8))
    assert_allclose(systems.markov_table(back, 60), systems.markov_table(TWO_MODES, 60), atol=1e-5)


@pytest.mark.parametrize("order", [4, None])
def test_lightly_damped_modes_sampled_fast(order):
    rng = np.random.default_rng(0)
    u = rng.standard_normal(5000)
    fit = lpvc.identify(lpvc.Data(noisy(rng, TWO_MODES.simulate(u), 0.08), u), order)
    assert (fit.order, fit.focus, fit.delay) == (4, "prediction", (0,))
    assert score(fit.model, TWO_MODES, rng.standard_normal(20_000)) > 99


def test_a_model_that_only_smooths_its_output_does_not_pass():
    rng = np.random.default_rng(0)
    u = rng.standard_normal(8000)
    data = lpvc.Data(noisy(rng, TWO_MODES.simulate(u), 0.08), u)
    with pytest.warns(lpvc.AssumptionWarning, match="free run misses.*order is too low"):
        fit = lpvc.identify(data, 2, focus="prediction")
    assert fit.prediction_bfr > 85 and "free run" in [
        t.name for t in lpvc.validate(fit.model, data).tests if not t.passed
    ]
    assert lpvc.validate(TWO_MODES, data).passed


def test_the_verdict_names_a_nonlinear_plant_and_an_input_that_does_nothing():
    rng = np.random.default_rng(0)
    u = held(rng, 2000, 10)
    with pytest.warns(lpvc.AssumptionWarning, match="nonlinear"):
        lpvc.identify(lpvc.Data(noisy(rng, LAG.simulate(u + u**2)), u), 1)
    with pytest.warns(lpvc.AssumptionWarning, match="changes over the record"):
        lpvc.identify(lpvc.Data(noisy(rng, LAG.simulate(u) * np.repeat([[1], [2]], 1000, axis=0), 0.01), u), 2)
    with pytest.warns(lpvc.AssumptionWarning, match="explains only"):
        lpvc.identify(lpvc.Data(LAG.simulate(rng.standard_normal(2000)), u), 1)


@pytest.mark.parametrize("stair, colour", [(0.8, 0), (0.45, 0), (0.9, 0.8)])
def test_the_stairs_of_an_actuator_do_not_pass_for_noise(stair, colour):
    """No low power of a fast input explains them, and the errors that they leave are white."""
    for seed in range(3):
        rng = np.random.default_rng(seed)
        u = signal.lfilter([np.sqrt(1 - colour**2)], [1, -colour], rng.uniform(-1, 1, 3000))
        stairs, smooth = (signal.lfilter([0, 0.2], [1, -0.8], v) for v in (stair * np.round(u / stair), u))
        with pytest.warns(lpvc.AssumptionWarning, match="nonlinear"):
            lpvc.identify(lpvc.Data(stairs + 0.005 * rng.standard_normal(3000), u))
        # A disturbance of the same size and colour is none of the model's fault.
        assert not lpvc.identify(lpvc.Data(smooth + (stairs - smooth)[::-1], u)).warnings


def test_coloured_noise_that_the_order_has_no_state_for_does_not_bias_the_free_run():
    rng = np.random.default_rng(0)
    u = held(rng, 4000, 3)
    data = lpvc.Data(LAG.simulate(u)[:, 0] + signal.lfilter([0.1], [1, -1.2, 0.8], rng.standard_normal(4000)), u)
    automatic = lpvc.identify(data, 1)
    with pytest.warns(lpvc.AssumptionWarning, match="free run misses"):
        asked = lpvc.identify(data, 1, focus="prediction")
    assert asked.focus == "prediction" and "runs freely" in automatic.reason
    assert score(automatic.model, LAG, u) > max(score(asked.model, LAG, u), 98)
    assert lpvc.identify(data).focus == "prediction"


def closed_loop(plant, controller, reference, noise):
    """The controller is (numerator, denominator), and acts on the last sample's error."""
    stepper, u, y, memory = plant.stepper(), np.zeros(len(noise)), np.zeros(len(noise)), np.zeros(1)
    for t in range(len(noise)):
        u[t : t + 1], memory = signal.lfilter(*controller, [reference[t] - y[t - 1]], zi=memory)
        y[t] = stepper.step(u[t]).item() + noise[t]
    return lpvc.Data(y, u)


@pytest.mark.parametrize("order", [2, None])
def test_a_slow_unstable_plant_under_feedback(order):
    rng, plant = np.random.default_rng(0), continuous([[0, 0.02], [0.02, -0.004]], [[0], [0.02]], [[1, 0]])
    data = closed_loop(plant, ([21, -20.3], [1, -0.8]), held(rng, 5000, 150)[:, 0], 0.02 * rng.standard_normal(5000))
    with pytest.warns(lpvc.StabilityWarning, match="unstable"):
        fit = lpvc.identify(data, order)
    poles = np.sort(np.linalg.eigvals(fit.model.A[0]).real)
    assert fit.focus == "prediction" and fit.order == 2
    assert_allclose(np.log(poles), np.log(np.sort(np.linalg.eigvals(plant.A[0]))), rtol=0.03)


def test_an_integrator_is_no_instability():
    rng, plant = np.random.default_rng(0), continuous([[0, 0.02], [0, -0.02]], [[0], [0.02]], [[1, 0]])
    data = closed_loop(plant, ([0.5, 0], [1, 0]), held(rng, 5000, 200)[:, 0], 0.02 * rng.standard_normal(5000))
    fit = lpvc.identify(data)
    assert fit.stable and fit.order == 2 and "an integrator" in str(fit) and fit.simulation_bfr > 95


@pytest.mark.parametrize("seed", range(4))
def test_a_double_integrator_is_no_drift(seed):
    """The search starts after the room for a dead time, so the last refinement must find the first state anew."""
    rng = np.random.default_rng(seed)
    u = held(rng, 2000, 40)
    assert lpvc.identify(lpvc.Data(noisy(rng, (u - u.mean()).cumsum(0).cumsum(0), 0.002), u)).simulation_bfr > 99.7


def test_an_undamped_mode_is_no_instability():
    for phase in range(3):
        fit = lpvc.identify(lpvc.Data(np.sin(0.37 * np.arange(300) + phase)))
        assert fit.stable and fit.order == 2 and "an undamped mode" in str(fit)


def test_a_slow_chirp_is_no_lone_sine():
    experiment = next(e for e in map(plants.experiment, (0, 2, 10, 12, 20, 22, 30)) if "chirp" in e.description)
    assert not lpvc.identify(experiment.data, experiment.plant.affine.order).warnings


def test_a_record_far_from_rest_gets_no_spare_states():
    rng = np.random.default_rng(0)
    u, p = held(rng, 1500, 3), np.sin(np.arange(1500) / 30)
    data = lpvc.Data(SCHEDULED.simulate(u, p, x0=[-60, 45]) + 0.1 * rng.standard_normal((1500, 1)), u, p)
    model = lpvc.identify(data).model
    assert model.order == 2 and score(model, SCHEDULED, *systems.white_signals(2000, 1, 1, rng)) > 98
    assert lpvc.validate(model, data).prediction.rmse < 0.11


def test_the_prior_on_the_state_gives_way_to_a_start_far_beyond_it():
    model, rng = lpvc.Model([[0.99]], [[1]], [[1]], [[0]], Q=[[1]], state_covariance=[[1]]), np.random.default_rng(0)
    data = lpvc.Data(model.simulate(np.zeros(25), e=rng.standard_normal(25), x0=[1000]), np.zeros(25))
    assert model.initial_state(data).item() == pytest.approx(1000, abs=1)


@pytest.mark.parametrize("before", [1, 2])
@pytest.mark.parametrize("delay", [0, 12])
def test_a_step_test_from_rest(before, delay):
    rng, plant = np.random.default_rng(before), lpvc.Model([[0.97]], [[0.03 * 2.5]], [[1]], [[0]])
    u = np.append(np.zeros(before), np.full(300, 10.0))[:, None]
    y = 70 + plant.simulate(plants.late(u, [delay])) + 0.1 * rng.standard_normal(u.shape)
    fit = lpvc.identify(lpvc.Data(y, 5 + u), at_rest=True, delay=delay if before == 1 else None)
    assert fit.order == 1 + delay and gain(fit.model) == pytest.approx(2.5, rel=0.02)


def test_a_coarse_sensor_gets_no_states_for_its_rounding():
    u = np.sign(held(np.random.default_rng(0), 1500, 6))
    assert lpvc.identify(lpvc.Data(np.round(LAG.simulate(u) / 0.7), u)).order == 1


@pytest.mark.parametrize("seed", range(3))
def test_nor_does_one_whose_rounding_repeats_itself_under_a_binary_input(seed):
    u = np.repeat(np.random.default_rng(seed).choice([-1.0, 1.0], 300), 10)
    assert lpvc.identify(lpvc.Data(np.round(4 * signal.lfilter([0, 0.06, 0.04], [1, -1.5, 0.6], u)), u)).order == 2


def test_a_plant_whose_levels_only_look_rounded_gets_its_states():
    u = np.sign(np.random.default_rng(0).standard_normal(600))
    fit = lpvc.identify(lpvc.Data(signal.lfilter([0, 3, 1], 1, u), u))
    assert fit.order == 2 and fit.simulation_bfr > 99.99


def test_an_output_that_was_smoothed_both_ways():
    rng = np.random.default_rng(0)
    u = np.sign(held(rng, 2000, 10))
    fit = lpvc.identify(lpvc.Data(signal.filtfilt(*signal.butter(3, 0.4), noisy(rng, LAG.simulate(u)), axis=0), u))
    assert fit.stable and fit.order <= 4 and score(fit.model, LAG, held(rng, 2000, 10)) > 95


def test_noise_free_data_and_an_exact_output_beside_a_noisy_one():
    rng = np.random.default_rng(0)
    u, p = held(rng, 1500, 5), np.sin(np.arange(1500) / 30)
    y = SCHEDULED.simulate(u, p)
    exact, mixed = (lpvc.identify(lpvc.Data(outputs, u, p)) for outputs in (y, np.hstack([noisy(rng, y), 2 * u])))
    assert exact.order == mixed.order == 2 and max(candidate.order for candidate in exact.candidates) <= 5
    assert exact.simulation_bfr > 99.9999 and lpvc.bfr(y[50:], mixed.model.simulate(u, p)[50:, :1]) > 99.5


def test_validate_takes_as_many_samples_as_the_state_needs():
    rng, plant = np.random.default_rng(0), continuous([[-0.003, 0], [0.005, -0.005]], [[0.003], [0]], [[0, 1]])
    u = held(rng, 4000, 400)
    data = lpvc.Data(plant.simulate(u, x0=[1, -1]) + 0.02 * rng.standard_normal((4000, 1)), u)
    result = lpvc.validate(plant, data)
    assert result.passed and result.simulation.rmse < 0.021 and 50 < result.initial < 1000
    assert lpvc.validate(plant, data, initial=8).initial == 8
    assert lpvc.validate(LAG, lpvc.Data(noisy(rng, LAG.simulate(u)), u)).initial == 4


def test_the_positioning_stage(measured):
    with np.load(measured / "emps" / "train.npz") as arrays:
        data = lpvc.Data(arrays["y"], arrays["u"])
    fit = lpvc.identify(data, 2, focus="simulation", delay=0)
    assert fit.stable and fit.simulation_bfr > 90


def test_a_noise_model_does_not_stand_in_for_one_of_two_close_modes():
    """A predictor without that mode leaves errors that pass for pure noise, and misses half of the output."""
    experiment = plants.experiment(94, 2)
    fit = lpvc.identify(experiment.data, 6)
    assert experiment.score(fit.model) > 98 and not fit.warnings


def test_states_that_a_sweep_does_not_show_go_to_the_noise():
    """Two of the five do. A free run would spend the others on this record's noise, and score 79."""
    experiment = plants.experiment(69, 2)
    fit = lpvc.identify(experiment.data, 5)
    assert fit.focus == "prediction" and experiment.score(fit.model) > 95


def test_polynomials_that_paid_at_another_order_are_given_up():
    """The plant is affine. With them it scores 35 lower, and no test of single terms takes them out."""
    experiment = plants.experiment(13, 3)
    fit = lpvc.identify(experiment.data, 4)
    assert len(fit.model.A) == 2 and experiment.score(fit.model) > experiment.limit() - 3 and not fit.warnings


@pytest.mark.parametrize("seed", range(3))
def test_an_integrator_does_not_come_out_as_a_pole_that_grows(seed):
    rng = np.random.default_rng(seed)
    u = held(rng, 1500, 10)
    y = np.cumsum(np.append(0, u[:-1])) + 2 * rng.standard_normal(1500)
    assert np.abs(lpvc.identify(lpvc.Data(y, u), 1, focus="simulation").model.A).item() < 1 + 1e-12
