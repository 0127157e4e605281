"""The PID, against python-control, its textbook equations and a search by brute force."""

import itertools

import control
import numpy as np
import pytest
from controlled import (
    HEATER,
    HEATER_RANGES,
    LAG,
    RANGES,
    SCHEDULED,
    as_read,
    designed,
    looped,
    noisy_fit,
    peak,
    signals,
)
from numpy.testing import assert_allclose
from scipy import signal

import lpvc


@pytest.mark.parametrize("kind", ["PI", "PID"])
@pytest.mark.parametrize("p", [-1, -0.37, 0.9])
def test_the_law_is_the_pid_of_its_gains_and_keeps_the_limits(kind, p):
    controller, z = designed(kind)[0], np.exp(1j * np.array([1e-3, 0.1, 2]))
    (Kp, Ti, Td, Tf), s, K = controller.gains(p), (1 - 1 / z) / 0.5, controller.to_state_space(p)
    assert_allclose(-K(z), Kp * (1 + 1 / (Ti * s) + Td * s / (Tf * s + 1)), rtol=1e-8)
    assert (Td > 0) == (kind == "PID")
    S = control.feedback(1, -K * as_read(HEATER, p))
    assert np.abs(S.poles()).max() < 1
    assert max(peak(S), peak(1 - S)) < 1.6 * 1.02
    assert peak(K * S) * 3 < 10 * 1.02  # y ranges three times as widely as u


def test_no_pi_on_a_fine_grid_has_less_error_within_the_limits():
    plant, angles = lpvc.Model(HEATER.A[0], HEATER.B[0], HEATER.C[0], [[0]]), np.geomspace(1e-3, np.pi, 400)
    (top,), bottom = signal.ss2tf(plant.A[0], plant.B[0], plant.C[0], plant.D[0])

    def error(Kp, Ti):
        open_loop = np.convolve(bottom, [1, -1])
        closed = open_loop + np.convolve(top, [Kp + Kp / Ti, -Kp])
        S = signal.freqz(open_loop, closed, angles)[1]
        if np.abs(np.roots(closed)).max() >= 1 or np.abs([S, 1 - S]).max() > 1.61:
            return np.inf
        return np.abs(signal.lfilter(np.convolve(top, [1, -1]), closed, np.ones(600))).sum()

    best = min(itertools.starmap(error, itertools.product(np.geomspace(0.1, 0.6, 25), np.geomspace(4, 24, 25))))
    assert 0.9 * best < error(*lpvc.design_pid(plant, derivative=False, **RANGES).gains()[:2]) < 1.02 * best


@pytest.mark.parametrize("damping", [0.5, 1, 1.5, 2.5])
def test_scheduled_gains_are_about_as_good_as_those_for_each_p_alone(damping):
    """A resonance, whose best gains are several times those of the start, and meet limits that were far from it."""
    dt, ranges = 0.05, {"y_range": (-0.5, 0.5), "u_range": (-0.25, 0.25)}
    A = np.array([[[1, dt], [0, 1 - damping * dt]], [[-6 * dt**2 / 2, 0], [-6 * dt, 0]]])
    plant = lpvc.Model(A, [[[0], [0]], [[6 * dt**2], [12 * dt]]], [[1, 0]], [[0]], dt=dt)
    scheduled = lpvc.design_pid(plant, p_range=(0.3, 2), **ranges)
    for p in (0.3, 0.7, 1.2, 2):
        G = plant.to_state_space(p)
        alone = lpvc.design_pid(lpvc.Model(G.A, G.B, G.C, G.D, dt=dt), **ranges)
        loops = (control.feedback(G, -K) for K in (scheduled.to_state_space(p), alone.to_state_space()))
        ours, least = (np.abs(control.step_response(loop, dt * np.arange(600)).outputs).sum() for loop in loops)
        assert 0.9 * least < ours < 1.1 * least


@pytest.mark.parametrize(
    "A, B, C, D",
    [
        ([[1.0]], [[[0.1]], [[0.05]]], [[1]], [[0]]),
        ([[[1.02]], [[0.01]]], [[0.1]], [[1]], [[0]]),
        ([[0.9]], [[[-0.3]], [[0.2]]], [[1]], [[0]]),
        ([[0.9]], [[0.1]], [[1]], [[[-0.3]], [[0.1]]]),
    ],
    ids=["integrator", "unstable", "negative gain", "inverse response"],
)
def test_hard_plants_follow_a_setpoint_under_a_load(A, B, C, D):
    plant = lpvc.Model(A, B, C, D)
    controller, p = lpvc.design_pid(plant, **SCHEDULED), np.linspace(-1, 3, 1000).clip(max=0.7)[:, None]
    y, _ = looped(plant, controller.stepper(0).step, np.ones((1000, 1)), p, np.full((1000, 1), 0.2))
    assert y[-1] == pytest.approx(1, abs=1e-6)
    assert peak(control.feedback(1, -controller.to_state_space(0.7) * as_read(plant, 0.7))) < 1.6 * 1.02


def test_the_units_of_the_signals_and_of_the_state_do_not_matter():
    other = lpvc.Model(LAG.A, 1e-9 * LAG.B, 1e12 * LAG.C, [[0]], output_offset=[1e5], dt=10)
    ours = lpvc.design_pid(other, derivative=False, **SCHEDULED | {"y_range": (99e3, 101e3)})
    theirs = lpvc.design_pid(LAG, derivative=False, **SCHEDULED)
    assert_allclose(ours.gains(0.3), np.multiply(theirs.gains(0.3), [1e-3, 10, 10, 10]), rtol=0.01)
    assert ours.margins().Ms == pytest.approx(theirs.margins().Ms, rel=0.01)


def test_a_jump_in_p_does_not_move_u_at_rest():
    running = designed("PID")[0].stepper(0.3)
    assert_allclose([running.step(301, 301, p) for p in (-1, 1, 0, 1, -1)], 0.3, atol=1e-11)


def test_the_setpoint_weight_lowers_the_overshoot_and_leaves_the_feedback():
    r = np.r_[300, np.full(200, 301)]
    full, none = (lpvc.design_pid(HEATER, setpoint_weight=b, derivative=False, **HEATER_RANGES) for b in (1, 0))
    assert none.simulate(HEATER, r, 0)[0].max() < full.simulate(HEATER, r, 0)[0].max() - 0.05
    assert_allclose(full.gains(0), none.gains(0))


def test_the_fits_uncertainty_keeps_the_true_loop_nearer_its_limit():
    def true_peak(seed, robust):
        return lpvc.design_pid(noisy_fit(seed), derivative=False, robust=robust).margins(model=LAG).Ms

    careful, trusting = ([true_peak(seed, robust) for seed in range(5)] for robust in (True, False))
    assert np.less(careful, trusting).all() and np.median(careful) < 1.6 and max(careful) < 1.7


def test_modes_are_tuned_one_by_one():
    rng, p = np.random.default_rng(0), np.eye(3)[np.arange(900) // 50 % 3, 1:]
    plant, u = lpvc.Model([[0.8]], [[[0.2]], [[0.6]], [[-0.15]]], [[1]], [[0]]), rng.uniform(-1, 1, 900)
    fit = lpvc.refine(plant, lpvc.Data(plant.simulate(u, p, e=rng.normal(0, 0.002, 900)), u, p))
    controller = lpvc.design_pid(fit, derivative=False, noise_gain=100)
    loop_gains = [controller.gains(mode).Kp * plant.dc_gain(mode).item() for mode in ([0, 0], [1, 0], [0, 1])]
    assert np.ptp(loop_gains) < 0.05 * loop_gains[0]
    assert np.isfinite(controller.simulate(plant, *signals(plant)[:1], p[:600])[0]).all()
