"""Plants under digital control, and signals that have no effect."""

import loops
import numpy as np
import plants
import pytest
import systems
from numpy.testing import assert_allclose
from scipy import signal

import lpvc
from lpvc.diagnostics._loops import Loops, loops_in
from lpvc.signals._records import Records

FAMILY = 2


def verdict(*records):
    return loops_in(Records.of(records))


def loop(kind, draw=0, setpoint="steps"):
    return loops.loop(loops.KINDS.index(kind) + draw * len(loops.KINDS), FAMILY, setpoint)


def failed(model, data):
    return [test.name for test in lpvc.validate(model, data).tests if not test.passed]


@pytest.mark.parametrize("setpoint", ["steps", "ramps"])
@pytest.mark.parametrize("kind", ["P", "PI", "PID", "cascade", "two by two", "rounded", "scheduled"])
def test_a_controller_in_the_same_sample_is_found(kind, setpoint):
    for draw in range(2):
        data = loop(kind, draw, setpoint).data
        assert verdict(data) == Loops(same_sample=tuple(range(data.u.shape[1])))


@pytest.mark.parametrize("setpoint", ["steps", "noise"])
@pytest.mark.parametrize("kind", ["late", "feedthrough"])
def test_one_that_is_a_sample_late_leaves_d_free(kind, setpoint):
    assert [verdict(loop(kind, draw, setpoint).data) for draw in range(3)] == [Loops()] * 3


@pytest.mark.parametrize("noise", [0, 0.01, 0.3])
@pytest.mark.parametrize("numerator", [[1, 0], [1, 0.5], [0, 1]])
def test_an_open_loop_shows_no_controller(numerator, noise):
    rng, t = np.random.default_rng(0), np.arange(3000)
    white = rng.standard_normal(3000)
    inputs = (
        white,
        signal.lfilter([0.3], [1, -0.9], white),
        np.repeat(white[:1500], 2),
        np.sign(white),
        np.sin(t**2 / 9000),
    )
    for u in (*inputs, signal.lfilter(*signal.butter(4, 0.2), white)):
        assert (
            verdict(lpvc.Data(signal.lfilter(numerator, [1, -0.8], u) + noise * rng.standard_normal(3000), u))
            == Loops()
        )


NOTCH = signal.cont2discrete(([1, 0.05, 1], [1, 0.6, 1]), 0.02)


@pytest.mark.parametrize("plant", [(NOTCH[0][0], NOTCH[1]), ([1, -0.95], [1, -0.8]), ([1, -1], [1, -0.95])])
@pytest.mark.parametrize("window", [[0.25, 0.5, 0.3], np.ones(5), np.hanning(15)])
def test_a_plant_whose_inverse_could_be_a_controller_keeps_its_d_under_a_smoothed_input(plant, window):
    for seed, noise in enumerate((0.003, 0.03, 0.2)):
        white, e = np.random.default_rng(seed).standard_normal((2, 6000))
        y = signal.lfilter(*plant, u := np.convolve(white, window, "same"))
        assert verdict(lpvc.Data(y + noise * y.std() * e, u)) == Loops()


@pytest.mark.parametrize("numerator", [[0, 0.2], [1, -0.7], [0.2]])
def test_noise_on_a_logged_input_is_no_controller(numerator):
    for seed in range(4):
        levels, on_u, on_y = np.random.default_rng(seed).standard_normal((3, 3000))
        y = signal.lfilter(numerator, [1, -0.9], u := np.repeat(levels[:150], 20))
        assert verdict(lpvc.Data(y + 0.03 * on_y, u + 0.3 * on_u)) == Loops()


@pytest.mark.filterwarnings("ignore:.*drifts by")
@pytest.mark.parametrize("draw", range(3))
@pytest.mark.parametrize("kind", ["PI", "limits"])
def test_the_plant_comes_back_from_under_its_controller(kind, draw):
    case = loop(kind, draw)
    fit = lpvc.identify(case.data)
    assert fit.feedthrough == (False,) and not fit.model.D.any() and case.score(fit.model) > 95
    assert "D is zero for u1, as a controller computes it" in str(fit) and not failed(fit.model, case.data)


@pytest.mark.filterwarnings(systems.LOW_ORDER_WARNING)
def test_a_free_d_takes_up_the_controller_which_validate_names_and_refine_mends():
    case = loops.loop(11)
    free = lpvc.identify(case.data, 1, feedthrough=True, focus="prediction")
    assert free.feedthrough == (True,) and "feedthrough" in failed(free.model, case.data)
    mended = lpvc.refine(free.model, case.data)
    assert not mended.model.D.any() and case.score(mended.model) > max(case.score(free.model) + 5, 95)
    assert not any(model.D.any() for model in mended.sample(3))


@pytest.mark.filterwarnings(systems.FROZEN_POLE_WARNING)
def test_a_true_feedthrough_under_delayed_feedback_is_kept():
    for seed in range(2):
        fit = lpvc.identify(systems.paper_closed_loop(5000, seed), 3)
        assert fit.feedthrough == (True,) and fit.model.D[0].item() == pytest.approx(1, abs=0.06)


def test_where_the_data_cannot_tell_a_warning_says_what_was_assumed():
    """With Gaussian signals and first-order equations for both, either direction is as short."""
    for seed in range(2):
        r, e = np.random.default_rng(seed).standard_normal((2, 4000))
        y, u = np.zeros((2, 4000))
        for t in range(1, 4000):
            y[t] = 0.8 * y[t - 1] + 0.5 * u[t - 1] + 0.5 * e[t]
            u[t] = 0.7 * u[t - 1] - 0.5 * y[t] - 0.2 * y[t - 1] + r[t]
        with pytest.warns(lpvc.AssumptionWarning, match="cannot tell.*A feedthrough was assumed"):
            assert lpvc.identify(lpvc.Data(y, u), 1).feedthrough == (True,)
        assert lpvc.identify(lpvc.Data(y, u), 1, feedthrough=False).model.A.item() == pytest.approx(0.8, abs=0.03)


@pytest.mark.filterwarnings(systems.UNCERTAIN_RUN_WARNING, "ignore:the data do not determine the plant's fast response")
def test_where_the_noise_alone_seems_to_drive_a_loop_the_controller_is_assumed():
    for seed in range(2):
        r, e = np.random.default_rng(seed).standard_normal((2, 3000))
        y, u, x, integral = np.zeros(3000), np.zeros(3000), 0.0, 0.0
        for t in range(3000):
            y[t] = x + e[t]
            integral += (error := 0.03 * r[t] - y[t]) / 10
            u[t] = 2 * (error + integral)
            x = 0.9 * x + 0.1 * u[t]
        with pytest.warns(lpvc.AssumptionWarning, match="cannot tell.*The controller was assumed"):
            fit = lpvc.identify(lpvc.Data(y, u), 1)
        assert fit.feedthrough == (False,) and "The controller was assumed, so D is zero" in str(fit.warnings[0])


@pytest.mark.parametrize("kind", ["P", "PI", "PID", "two by two", "rounded", "late"])
def test_a_constant_setpoint_is_found(kind):
    for draw in range(2):
        data = loop(kind, draw, "constant").data
        assert verdict(data).unexcited == tuple(range(data.u.shape[1]))


def test_it_gets_a_warning_and_no_model_passes():
    data = loop("PI", 0, "constant").data
    with pytest.warns(lpvc.AssumptionWarning, match="the setpoint must move") as caught:
        fit = lpvc.identify(data, 1, feedthrough=True)
    assert "the setpoint must move" in str(caught[0].message) and "excitation" in failed(fit.model, data)


@pytest.mark.parametrize("number, family", [(8, 0), (3, 3)])
@pytest.mark.filterwarnings("ignore:the data do not determine the", "ignore:'y1' drifts")
def test_a_dead_time_that_slow_ramps_leave_open_is_found_or_named(number, family):
    case = loops.loop(number, family)
    fit = lpvc.identify(case.data)
    assert case.score(fit.model) > 90 or any(
        "do not determine the plant's fast response" in str(w) for w in fit.warnings
    )


@pytest.mark.parametrize("number, family", [(79, 0), (98, 1), (18, 2)])
def test_a_slow_sweep_is_excitation_though_three_differences_take_it_out(number, family):
    assert verdict(plants.experiment(number, family).data) == Loops()


def test_one_step_in_a_long_log_is_excitation():
    rng, reference = np.random.default_rng(0), np.arange(100_000) > 12_345
    error = signal.lfilter([1, -0.9], [1, -0.7], reference - 0.1 * rng.standard_normal(100_000))
    assert verdict(lpvc.Data(reference - error, 2 * error)) == Loops(same_sample=(0,))


def correlated(seed, n=2000):
    """Three inputs and two channels of p, of which u2 and p1 have no effect, and u3 no feedthrough."""
    rng = np.random.default_rng(seed)
    u, p = np.cumsum(rng.standard_normal((n, 3)), axis=1) + 5, np.cumsum(rng.uniform(-1, 1, (n, 2)), axis=1) + 1
    truth = lpvc.Model([[[0.3]], [[0]], [[0.15]]], [[1, 0, -0.5]], [[1]], [[0.7, 0, 0]], K=[[0.2]])
    return truth, lpvc.Data(truth.simulate(u, p, e=0.1 * rng.standard_normal(n)), u, p)


@pytest.mark.parametrize("seed", range(3))
def test_zeros_are_exact_where_the_channels_are_correlated(seed):
    truth, data = correlated(seed)
    fit = lpvc.identify(data, degree=1, feedthrough=[True, True, False], stable=True)
    assert fit.unused == ("u2", "p1") and "u2, p1: set to zero" in str(fit)
    for model in (fit.model, *fit.sample(2)):
        assert not any(part.any() for part in (model.B[..., 1], model.D[..., 1:], model.A[1], model.B[1], model.K[1]))
        assert_allclose(model.simulate(data.u, data.p)[50:], truth.simulate(data.u, data.p)[50:], atol=0.1)
    # A, B, the offset and K for two functions; C, D and the offset; less the state's scale and origin; and Q.
    assert fit.aic == pytest.approx(2 * (2 * 5 + 3 - 2 + 1) - 2 * fit.log_likelihood)


@pytest.mark.parametrize("seed", range(3))
def test_two_useful_inputs_of_twenty(seed):
    rng = np.random.default_rng(seed)
    u, truth = rng.standard_normal((1000, 20)), lpvc.Model([[0.7, 0.3], [-0.3, 0.7]], np.eye(2, 20), [[1, 1]], None)
    fit = lpvc.identify(lpvc.Data(truth.simulate(u, e=0.7 * rng.standard_normal(1000)), u))
    assert len(fit.unused) >= 16 and not {"u1", "u2"} & set(fit.unused)
    assert lpvc.bfr(truth.simulate(u[::-1]), fit.model.simulate(u[::-1])) > 93


@pytest.mark.filterwarnings("ignore:the data do not determine")
def test_a_weak_input_stays_and_so_do_two_that_could_stand_in_for_each_other():
    for seed in range(3):
        u, twin, weak, e = np.random.default_rng(seed).standard_normal((4, 3000))
        y = signal.lfilter([0, 1], [1, -0.5], u + 0.02 * weak) + 0.1 * e
        assert lpvc.identify(lpvc.Data(y, np.column_stack([u + 1e-3 * twin, u - 1e-3 * twin, weak])), 1).unused == ()
