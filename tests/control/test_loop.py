"""What every controller does: margins, stepping, simulating and proofs."""

import pickle

import control
import numpy as np
import pytest
from controlled import HEATER, KINDS, LAG, RANGES, RIG, SCHEDULED, as_read, designed, looped, peak, signals
from numpy.testing import assert_allclose, assert_array_equal

import lpvc

each_kind = pytest.mark.parametrize("kind", KINDS)


def margins_of(loop):
    angles = np.geomspace(1e-3, 0.9999 * np.pi, 1500)
    response = control.frd(loop(np.exp(1j * angles)), angles / loop.dt, smooth=True)
    gains, phases, _, _, crossovers, _ = control.stability_margins(response, returnall=True)
    gains = np.append(gains, [-1 / end for end in [loop(-1).real] if end < 0])
    return np.maximum(gains, 1 / gains).min(), np.abs(phases).min(), np.min(np.radians(phases % 360) / crossovers)


@each_kind
@pytest.mark.parametrize("p", [-0.8, 1])
def test_margins_agree_with_python_control(kind, p):
    controller, plant = designed(kind)
    loop = -controller.to_state_space(p) * as_read(plant, p)
    identity = np.eye(loop.ninputs)
    S = control.feedback(control.ss([], [], [], identity, loop.dt), loop)
    one_by_one = [margins_of(control.feedback(loop, identity - np.diag(row))[k, k]) for k, row in enumerate(identity)]
    assert_allclose(controller.margins(p), [peak(S), *np.min(one_by_one, axis=0)], rtol=0.005)
    assert controller.margins().Ms >= controller.margins(p).Ms * 0.999


def test_the_gain_margin_is_where_the_loop_turns_unstable():
    controller = designed("PID")[0]
    for factor, is_stable in ((0.98, True), (1.02, False)):
        C = factor * controller.margins().gain * HEATER.C
        other = lpvc.Model(HEATER.A, HEATER.B, C, HEATER.D, dt=0.5)
        assert np.isfinite(controller.margins(model=other).Ms) == is_stable


@each_kind
def test_simulate_the_stepper_and_python_control_agree_with_a_plain_loop(kind):
    controller, plant = designed(kind)
    r, p, load = signals(plant)
    r[:5] = plant.output_offset[0]
    r[200:230] += 5
    x, u0 = plant.trim(p=p[0], y=r[0])
    y, u = looped(plant, controller.stepper(u0).step, r, p, load, x, u0)
    assert (u == controller.limits[:, 1]).any() and (u == u.clip(*controller.limits.T)).all()
    assert_allclose(controller.simulate(plant, r, p, load), (y, u), atol=1e-9)
    x0, system = controller.initial_state(r[0], y[0], p[0], u=u0), controller.to_control()
    run = control.input_output_response(system, plant.dt * np.arange(len(r)), np.hstack([r, y, p]).T, x0, squeeze=False)
    assert_allclose(run.outputs.T, u, atol=1e-9)


@each_kind
def test_it_starts_without_a_bump_and_does_not_wind_up(kind):
    controller, plant = designed(kind)
    level, u0 = plant.output_offset[0], np.full(len(plant.u_names), 0.2)
    assert_allclose(controller.stepper(u0).step(level + 1, level - 2, 0.3), u0, atol=1e-10)

    def recovery(samples):
        r = level + np.r_[0, np.full(samples, 9), np.zeros(150)][:, None]
        return controller.simulate(plant, r, 0.3)[0][-150:] - level

    assert_allclose(recovery(10_000), recovery(1000), atol=1e-6)
    assert np.abs(recovery(10_000)[-1]).max() < 0.01


def test_a_refused_sample_changes_nothing_and_a_stepper_pickles():
    running = designed("PID")[0].stepper(0.1)
    running.step(301, 300, 0)
    twin = pickle.loads(pickle.dumps(running))
    for sample, words in (
        ((301, np.nan, 0), "y has a NaN"),
        ((301, 300), "p has shape"),
        ((1.7e308, -1.7e308, 0), "overflows"),
    ):
        with pytest.raises(lpvc.DataError, match=words):
            running.step(*sample)
    assert_array_equal(running.step(301, 300.2, 0.5), twin.step(301, 300.2, 0.5))
    with pytest.warns(lpvc.AssumptionWarning, match="held at the edge"):
        assert_array_equal(running.step(301, 300.4, 7), twin.step(301, 300.4, 1))


def test_the_summary_gives_the_gains_margins_and_responses():
    controller = designed("PID")[0]
    header, *rows = (line.split() for line in str(controller).splitlines()[-6:])
    assert header[:6] == ["flow", "Kp", "Ti", "Td", "Tf", "Ms"] and "power from -0.5 to 0.6" in str(controller)
    for *cells, overshoot in rows:
        p, *figures, rise = map(float, cells)
        assert_allclose(figures, [*controller.gains(p), *controller.margins(p)], rtol=0.012)
        y = controller.simulate(HEATER, np.r_[300, [300.01] * 200], p)[0][1:, 0] / 0.01 - 30_000
        assert (rise, overshoot) == (0.5 * np.argmax(y >= 0.9), f"{max(100 * y.max() - 100, 0):.0f}%")


@each_kind
def test_a_slow_p_is_proved_and_the_loop_decays_at_that_rate(kind):
    controller, plant = designed(kind)
    certificate = controller.certify(0.01 / plant.dt)
    assert certificate.holds and certificate.rate < 1 and "at most" in certificate.message
    p, r = np.sin(np.arange(400) / 100), np.tile(plant.output_offset[0], (400, 1))
    kicked, calm = (controller.simulate(plant, r, p, size * np.eye(400, r.shape[1]))[0] for size in (1e-3, 0))
    assert np.abs(kicked - calm)[-20:].max() < certificate.rate**380 * np.abs(kicked - calm).max()


def test_a_loop_that_diverges_at_some_rate_has_no_proof_for_it():
    """A spring whose stiffness varies at twice its frequency is pumped, as a child pumps a seat on ropes."""
    A = [[[0.96, 0.2], [-0.2, 0.96]], [[0, 0], [-0.15, 0]]]
    plant = lpvc.Model(A, [[0], [0.2]], [[1, 0]], [[0]])
    controller, p = lpvc.design_pid(plant, derivative=False, **SCHEDULED), np.sin(0.4 * np.arange(2000))
    with pytest.warns(lpvc.StabilityWarning, match="diverged"):
        controller.simulate(plant, np.zeros(2000), p, load=0.1)
    for rate in (np.abs(np.diff(p)).max(), None):
        assert not (certificate := controller.certify(rate)) and certificate.message.startswith("not proved")
    assert controller.certify(0.002)


def lag(B, **others):
    return lpvc.Model([[0.9]], B, [[1]], [[0]], **others)


def test_refusals_say_why():
    square = lpvc.OutputFunction(np.square, fitted_range=(-1, 1))
    hidden, unseen = (lpvc.Model(np.diag([0.9, 1.1]), [[1], [b]], [[1, 1 - b]], [[0]]) for b in (0, 1))
    # With opposite noise in two records, the fit has the plant's gain, which is nearly zero at one end.
    weak, (u, e), p = lag([[[0.101]], [[0.1]]]), np.random.default_rng(0).normal(size=(2, 200)), np.linspace(-1, 1, 200)
    record = [lpvc.Data(weak.simulate(u, p, e=side * 0.1 * e), u, p) for side in (1, -1)]
    for call, words in (
        (lambda: lpvc.design_pid(lag([[[0.1]], [[0.23]]]), **SCHEDULED), "changes sign .* p1 = -0.4"),
        (lambda: lpvc.design_lqg(lag([[[0.1]], [[0.23]]]), 20, **SCHEDULED), "changes sign"),
        (lambda: lpvc.design_pid(lpvc.Model([[0.5]], [[0.5]], [[-1]], [[1]]), **RANGES), "gain .* is zero"),
        (lambda: lpvc.design_pid(lpvc.refine(weak, record)), "too uncertain at p1 = -1"),
        (lambda: lpvc.design_lqg(hidden, 20, **RANGES), "cannot be stabilised"),
        (lambda: lpvc.design_observer(unseen, **RANGES), "cannot be observed"),
        (lambda: lpvc.design_observer(lag([[0]]), **RANGES), "no effect"),
        (lambda: lpvc.design_lqg(HEATER, 3, **SCHEDULED), "dead time of 2.5 forbids .* ask for 4.5"),
        (lambda: lpvc.design_lqg(RIG, 2, u=0, **SCHEDULED), "1 input cannot hold y1 and y2"),
        (lambda: lpvc.design_pid(lpvc.Model([[1.5]], [[0.1]], [[1]], [[0]]), **RANGES), "no PID meets the limits"),
        (lambda: lpvc.design_pid(lag([[[1]], [[0.1]]], self_scheduling=[square]), **RANGES), "its own state"),
    ):
        with pytest.raises(lpvc.DesignError, match=words):
            call()
    assert lpvc.design_pid(lag([[[0.1]], [[0.23]]]), p_range=(0, 1), **RANGES).gains(0.5).Kp > 0


def test_mistakes_name_the_argument():
    pid, lqg = designed("PID")[0], designed("LQG")[0]
    for call, words in (
        (lambda: lpvc.design_pid("fit.json"), "must be an lpvc.Fit"),
        (lambda: lpvc.design_pid(LAG), "y_range is needed"),
        (lambda: lpvc.design_pid(LAG, y_range=(0, 1), u_range=(0, 1)), "p_range is needed"),
        (lambda: lpvc.design_pid(HEATER, y="outlets", **SCHEDULED), "Did you mean 'outlet'"),
        (lambda: lpvc.design_pid(LAG, u=1, **SCHEDULED), "u is 1"),
        (lambda: lpvc.design_pid(RIG, u=[0, 1], **SCHEDULED), "one y and one u"),
        (lambda: lpvc.design_pid(LAG, max_sensitivity=1, **SCHEDULED), "max_sensitivity must be above 1"),
        (lambda: lpvc.design_pid(LAG, setpoint_weight=2, **SCHEDULED), "setpoint_weight"),
        (lambda: lpvc.design_pid(LAG, limits=(1, 0), **SCHEDULED), "limits must be"),
        (lambda: lpvc.design_lqg(LAG, -1, **SCHEDULED), "response_time"),
        (lambda: lpvc.design_lqg(LAG, None, **SCHEDULED), "response_time"),
        (lambda: lpvc.design_lqg(LAG, 1e9, **SCHEDULED), "unit of dt"),
        (lambda: lqg.gains(0), "no PID gains"),
        (lambda: pid.certify(-1), "p_rate"),
        (lambda: pid.simulate(RIG, [1], 0), "must have the channels"),
        (lambda: pid.simulate(HEATER, np.ones(9), np.zeros(8)), "p has shape"),
        (lambda: pid.export("pid.fmu", "fmu2", "single"), "only C source"),
    ):
        with pytest.raises(lpvc.DataError, match=words):
            call()
