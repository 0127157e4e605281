"""Modes, gains and continuous-time models, against exact values and other people's solvers."""

import ctypes
import pickle
import shutil
import subprocess

import control
import fmpy
import numpy as np
import pytest
from fmpy.validation import validate_fmu
from kinds import KINDS
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from scipy import integrate, linalg, signal

import lpvc

DT = 0.05
A, B, C = linalg.block_diag([[0, 1], [-16, -0.8]], -0.5), np.array([[0, 0], [3, 1], [0, 2]]), np.array([[1, 0, 1]])
SAMPLED = signal.cont2discrete((A, B, C, [[0, 0.5]]), DT)[:4]
LINEAR = lpvc.Model(*SAMPLED, state_offset=[0, 0.1, 0.2], output_offset=[3], dt=DT)
SLOPE = 0.01 * np.random.default_rng(0).normal(size=(2, 3, 3))


def scheduled(**options):
    return lpvc.Model([SAMPLED[0], *SLOPE], *SAMPLED[1:], state_offset=[0, 0.1, 0.2], dt=DT, **options)


def learned():
    rng = np.random.default_rng(1)
    W1 = np.pad(rng.normal(size=(3, 2)), ((0, 0), (5, 0)))
    return scheduled(scheduling_map=lpvc.SchedulingMap(W1, np.zeros(3), 0.5 * rng.normal(size=(2, 3)), np.zeros(2)))


MODELS = {
    "linear": LINEAR,
    "affine": scheduled(),
    "polynomial": scheduled(polynomials=lpvc.Polynomials([[1], [2]], [(-1, 1)])),
    "learned": learned(),
}


def converted(model):
    return model.to_continuous(p_range=None if model.polynomials else [(-1, 1)] * len(model.p_names))


def drives(model, samples=60):
    """They are held for five samples."""
    rng = np.random.default_rng(2)
    return (np.repeat(rng.uniform(-1, 1, (samples // 5, len(n))), 5, axis=0) for n in (model.u_names, model.p_names))


def test_modes_and_gain_are_those_of_the_physics():
    modes = LINEAR.modes()
    assert_allclose(modes.time_constants, [2, 2.5])
    assert_allclose(modes.frequencies, np.array([0.5, 4]) / (2 * np.pi))
    assert_allclose(modes.damping, [1, 0.1])
    assert_allclose(LINEAR.dc_gain(), [[3 / 16, 1 / 16 + 4.5]])
    assert_allclose(control.dcgain(LINEAR.to_state_space(continuous=True)), LINEAR.dc_gain())
    assert_allclose(control.dcgain(LINEAR.to_state_space()), LINEAR.dc_gain())
    frozen = LINEAR.frozen(continuous=True)
    assert_allclose(np.hstack([frozen.A, frozen.B]), np.hstack([A, B]), atol=1e-10)
    with pytest.raises(lpvc.DataError, match="integrator"):
        lpvc.Model([[1]], [[1]], [[1]], [[0]]).dc_gain()


def test_the_step_plot_ends_at_the_gain_and_the_modes_plot_has_bars():
    axes = LINEAR.plot_step(ax=Figure().subplots(1, 2, squeeze=False))
    assert_allclose([one.lines[0].get_ydata()[-1] for one in axes[0]], LINEAR.dc_gain()[0], rtol=0.01)
    truth, (u, p, e) = (
        lpvc.Model([[[0.7]], [[0.1]]], [[1]], [[1]], [[0]]),
        np.random.default_rng(0).uniform(-1, 1, (3, 900)),
    )
    fit = lpvc.refine(truth, lpvc.Data(truth.simulate(u, p, e=0.3 * e), u, p))
    above, _ = fit.plot_modes([-1, 1], Figure().subplots(2, 1, squeeze=False), level=0.9999)
    for (low, high), pole in zip(np.array(above.collections[-1].get_segments())[..., 1], (0.6, 0.8), strict=True):
        assert low < -np.log(pole) / (2 * np.pi) < high < 2 * low
    assert_allclose(fit.to_continuous().matrices(0.5)[0], fit.model.frozen(0.5, continuous=True).A, rtol=1e-4)


@pytest.mark.parametrize("kind", MODELS)
def test_a_solver_gives_the_samples(kind):
    model = MODELS[kind]
    plant, x, y, (u, p) = pickle.loads(pickle.dumps(converted(model))), np.zeros(3), [], drives(model)
    for inputs in zip(u, p, strict=True):
        y.append(plant.output(x, *inputs))
        x = integrate.solve_ivp(lambda t, x, *v: plant.derivative(x, *v), (0, DT), x, args=inputs, rtol=1e-8).y[:, -1]
    expected = model.simulate(u, p)
    assert_allclose(y, expected, atol=1e-3 * expected.std())
    halves = plant.discretize(DT / 2).simulate(u.repeat(2, axis=0), p.repeat(2, axis=0))
    assert_allclose(halves[::2], expected, atol=1e-3 * expected.std())


@pytest.mark.parametrize("delay", [(0.3, 0), (0.12, 0.05), (0.01, 0.26)])
def test_a_dead_time_stays_a_dead_time(delay):
    plant = lpvc.ContinuousModel(converted(MODELS["polynomial"]).rates, delay)
    model, (u, p) = plant.discretize(DT), drives(plant)
    back = model.to_continuous()
    assert back.order == 3 and len(model.modes(0).poles) == 2
    assert_allclose(back.delay, delay, atol=1e-6)
    assert_allclose(back.derivative([1, 2, 3], [1, -1], 0.3), plant.derivative([1, 2, 3], [1, -1], 0.3), rtol=1e-4)
    fine = np.column_stack([np.pad(v.repeat(5), (round(100 * d), 0))[:300] for v, d in zip(u.T, delay, strict=True)])
    expected = lpvc.ContinuousModel(plant.rates).discretize(DT / 5).simulate(fine, p.repeat(5, axis=0))[::5]
    assert_allclose(model.simulate(u, p), expected, atol=1e-3 * expected.std())
    with pytest.warns(lpvc.AssumptionWarning, match=f"delays 'u1' by {delay[0]}"):
        assert plant.to_control().input_labels[0] == "u1_delayed"


def test_the_dead_time_that_identify_found():
    u, e = np.random.default_rng(0).normal(size=(2, 1500))
    y = 7 + signal.lfilter([0] * 9 + [0.2], [1, -0.9], u) + 0.003 * e
    fit = lpvc.identify(lpvc.Data(y, u + 2, dt=0.5), delay=8)
    plant = fit.to_continuous()
    assert plant.order == 1 and plant.delay == 4
    assert_allclose(plant.matrices()[0], np.log(0.9) / 0.5, rtol=0.01)
    assert plant.matrices()[3] == 0
    assert_allclose(plant.discretize(0.5).simulate(u + 2)[300:, 0], (y - 0.003 * e)[300:], atol=0.003)
    assert_allclose(fit.model.to_continuous().discretize(0.5).simulate(u)[300:], fit.model.simulate(u)[300:])


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (lpvc.Model([[-0.5]], [[1]], [[1]], [[0]]), "pole at -0.5"),
        (MODELS["affine"], "pass p_range"),
        (lpvc.Model([[0, 0], [1, 0]], [[1], [0]], [[0, 1]], [[1]]), "no single dead time"),
        *((model, "computes its scheduling") for model in KINDS.values() if model.self_scheduling),
    ],
)
def test_what_has_no_equivalent_gets_a_clear_error(model, message):
    with pytest.raises(lpvc.DataError, match=message):
        model.to_continuous()


def test_p_outside_the_range_is_held_with_one_warning():
    plant = converted(MODELS["polynomial"])
    with pytest.warns(lpvc.AssumptionWarning, match="leaves the range") as caught:
        slopes = [plant.derivative([1, 2, 3], [0, 0], p) for p in (1, 2, 3)]
    assert len(caught) == 1 and np.array_equal(slopes[0], slopes[2])


@pytest.mark.skipif(not shutil.which("cc"), reason="cc is not installed")
@pytest.mark.parametrize("kind", ["linear", "polynomial"])
def test_control_casadi_and_c_give_the_derivative(kind, tmp_path):
    plant = converted(MODELS[kind])
    x, u, p = np.array([1.0, 2, 3]), np.array([0.5, -1]), np.full(len(plant.p_names), 0.3)
    expected, system = np.r_[plant.derivative(x, u, p), plant.output(x, u, p)], plant.to_control()
    assert system.isctime(strict=True)
    assert_allclose(np.r_[system.dynamics(0, x, np.r_[u, p]), system.output(0, x, np.r_[u, p])], expected)
    assert_allclose(np.vstack([part.full() for part in plant.to_casadi()(x, u, p)]).ravel(), expected)
    plant.export(tmp_path / "plant", "c")
    flags = ["-std=c99", "-Wall", "-Wextra", "-pedantic", "-Werror", "-shared", "-fPIC"]
    subprocess.run(["cc", *flags, "plant.c", "-o", "plant.so"], cwd=tmp_path, check=True)
    x_dot, y = np.empty(3), np.empty(1)
    ctypes.CDLL(str(tmp_path / "plant.so")).plant_derivative(
        *(ctypes.c_void_p(v.ctypes.data) for v in (x, u, p, x_dot, y))
    )
    assert_allclose(np.r_[x_dot, y], expected)


@pytest.mark.skipif(not shutil.which("cc"), reason="cc is not installed")
@pytest.mark.parametrize("version", [2, 3])
def test_an_fmu_for_model_exchange_gives_the_samples_under_cvode(version, tmp_path):
    model, path = MODELS["polynomial"], str(tmp_path / "plant.fmu")
    converted(model).export(path, f"fmu{version}")
    assert validate_fmu(path) == [] and fmpy.read_model_description(path).coSimulation is None
    u, p = drives(model)
    # A time that is listed twice is a step.
    table = np.column_stack([np.arange(0, 61, 5).repeat(2)[1:-1] * DT, np.hstack([u, p])[::5].repeat(2, axis=0)])
    result = fmpy.simulate_fmu(
        path, stop_time=59 * DT, output_interval=DT, solver="CVode", relative_tolerance=1e-8, record_events=False,
        input=np.rec.fromarrays(table.T, names="time,u1,u2,p1"), start_values={"x_start_1": 0.5},
    )  # fmt: skip
    expected, samples = model.simulate(u, p, x0=[0.5, 0, 0])[:, 0], np.round(result["time"] / DT).astype(int)
    # At a step FMPy records the output for the input before it.
    between = samples % 5 > 0
    assert between.sum() >= 48
    assert_allclose(result["y1"][between], expected[samples[between]], atol=1e-3 * expected.std())
