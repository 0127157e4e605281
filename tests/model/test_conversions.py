"""A conversion gives the same response or an error. SciPy's own sampling and simulation are the reference."""

import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, signal

import lpvc

FINE = 20  # steps of the reference in a sample


def sampled_plant(A, B, C, delay, u):
    """y at the samples, for an input that is held. The dead times are in twentieths of a sample."""
    late = [np.pad(v.repeat(FINE), (round(FINE * d), 0))[: FINE * len(u)] for v, d in zip(u.T, delay, strict=True)]
    system = signal.cont2discrete((A, B, C, np.zeros((len(C), len(delay)))), 1 / FINE)
    return signal.dlsim(system, np.column_stack(late))[1][::FINE]


def in_basis(T, A, B, C):
    return np.linalg.solve(T, A @ T), np.linalg.solve(T, B), C @ T


def held(rng, samples, channels=1, hold=6):
    return rng.uniform(-1, 1, (samples // hold, channels)).repeat(hold, axis=0)


@pytest.mark.parametrize("delay", [0.35, 1.65, 2, 4.45, 9.9])
def test_a_fit_gives_a_dead_time_between_two_samples(delay):
    rng = np.random.default_rng(round(100 * delay))
    u = held(rng, 1200)
    y = sampled_plant(-np.eye(1) / 5, -3 * np.eye(1) / 5, np.eye(1), [delay], u) + rng.normal(0, 0.01, u.shape)
    fit = lpvc.identify(lpvc.Data(y + 40, u + 500, dt=0.2), workers=1)
    plant = fit.to_continuous()
    A, _, _, D = plant.matrices()
    assert plant.order == 1 and D == 0
    assert_allclose([A.item(), plant.delay.item()], [-1, 0.2 * delay], atol=0.01)
    assert_allclose(plant.discretize(0.2).simulate(u + 500)[100:], y[100:] + 40, atol=0.05)


def test_each_input_of_a_fit_gets_its_own_dead_time():
    rng = np.random.default_rng(0)
    A, B, C, u = np.diag([-0.1, -0.3]), np.array([[0.2, 0.1], [0.3, -0.4]]), np.eye(2) + 0.3, held(rng, 1800, 2)
    y = sampled_plant(A, B, C, [3.4, 6.75], u) + rng.normal(0, 0.01, u.shape)
    plant = lpvc.identify(lpvc.Data(y, u), workers=1).to_continuous()
    assert_allclose(plant.delay, [3.4, 6.75], atol=0.03)
    assert_allclose(np.sort(np.linalg.eigvals(plant.matrices()[0])), [-0.3, -0.1], rtol=0.02)
    assert not plant.matrices()[3].any()


def test_a_scheduled_fit_gives_a_dead_time_between_two_samples():
    rng = np.random.default_rng(0)
    u, p = held(rng, 2400), np.sin(np.arange(2400) / 70)
    truth = lpvc.ContinuousModel(lpvc.Model([[[-0.15]], [[-0.04]]], [[0.3]], [[1]], [[0]]), 4.6)
    y = truth.discretize(1, p_range=[(-1, 1)]).simulate(u, p, e=rng.normal(0, 0.01, 2400))
    plant = lpvc.identify(lpvc.Data(y, u, p), workers=1).to_continuous()
    assert plant.order == 1 and plant.delay == pytest.approx(4.6, abs=0.03)
    for value in (-0.9, 0.9):
        A, _, _, D = plant.matrices(value)
        assert A.item() == pytest.approx(-0.15 - 0.04 * value, rel=0.02) and D == 0


def test_a_true_feedthrough_and_a_true_fast_lag_stay():
    rng = np.random.default_rng(0)
    u, e = rng.normal(size=(2, 1500))
    direct = lpvc.identify(lpvc.Data(signal.lfilter([0] * 5 + [1, -0.7], [1, -0.8], u) + 0.01 * e, u), workers=1)
    plant = direct.to_continuous()
    assert plant.delay == 5 and plant.matrices()[3] == pytest.approx(1, abs=0.01)
    lags = lpvc.identify(lpvc.Data(signal.lfilter([0, 1, 0.6], np.poly([0.8, 0.3]), u) + 0.01 * e, u), 2, workers=1)
    assert_allclose(np.sort(np.linalg.eigvals(lags.to_continuous().matrices()[0])), np.log([0.3, 0.8]), rtol=0.02)


@pytest.mark.parametrize("delay", [0.6, 1, 2.25, 4, 6.5])
def test_a_dead_time_among_the_states_becomes_a_delay(delay):
    A = np.array([[0, 1], [-0.2, -0.3]])
    plain = lpvc.ContinuousModel(lpvc.Model(A, [[0], [1]], [[1, 2]], [[0]]), delay).discretize(1)
    for seed in range(3):
        T = np.linalg.qr(np.random.default_rng(seed).normal(size=plain.A[0].shape))[0]
        plant = lpvc.Model(*in_basis(T, plain.A[0], plain.B[0], plain.C[0]), [[0]]).to_continuous()
        assert plant.delay == pytest.approx(delay) and plant.matrices()[3] == 0
        assert_allclose(np.poly(plant.matrices()[0]), [1, 0.3, 0.2])


@pytest.mark.parametrize("pole", [-1e-9, -0.003, -0.02])
def test_a_pole_just_below_zero_converts(pole):
    b, a = [0, 0.15, 0.05], np.poly([0.8, pole])
    plant, u = lpvc.Model(*signal.tf2ss(b[1:], a)).to_continuous(), held(np.random.default_rng(0), 120)
    assert plant.order == 1 and 0.1 < plant.delay < 0.3
    assert_allclose(plant.discretize(1).simulate(u), signal.lfilter(b, a, u, axis=0), atol=2e-3)


def test_a_repeated_negative_pole_is_refused_with_no_warning():
    rng = np.random.default_rng(1)
    for _ in range(20):
        A, B, C = in_basis(rng.normal(size=(2, 2)), np.array([[-0.7, 2], [0, -0.7]]), [[0], [1]], np.ones((1, 2)))
        model = lpvc.Model(A, B, C, [[0]])
        for convert in (model.to_continuous, lambda model=model: model.frozen(continuous=True)):
            with warnings.catch_warnings(), pytest.raises(lpvc.DataError, match="pole at -0.7"):
                warnings.simplefilter("error")
                convert()


def test_a_dead_time_after_the_scheduling_is_not_taken_for_one_before_it():
    A = [[[0.6, 0], [1, 0]], [[0.3, 0], [0, 0]]]
    with pytest.raises(lpvc.DataError, match="while p moves"):
        lpvc.Model(A, [[1], [0]], [[0, 1]], [[0]]).to_continuous(p_range=[(-1, 1)])


def test_the_global_random_state_is_left_alone():
    rates = np.random.default_rng(0).normal(size=(6, 6)) / 3 - np.eye(6)
    model, before = lpvc.Model(linalg.expm(rates), np.eye(6), np.eye(6), None), np.random.get_state()
    assert_allclose([model.to_continuous().matrices()[0], model.frozen(continuous=True).A], [rates] * 2, atol=1e-12)
    assert all(map(np.array_equal, np.random.get_state(), before))


@pytest.mark.parametrize("delay", [0, 2.5])
@pytest.mark.parametrize("dt", [30, 1e-2, 1e-5, 1e-8])
def test_a_short_step_keeps_the_dependence_on_p(dt, delay):
    # Two tanks in a row, the first of which has an outflow and an inflow that grow with p.
    A, B = [[[-0.02, 0], [0.5, -0.5]], [[-0.015, 0], [0, 0]]], [[[0.03], [0]], [[0.01], [0]]]
    model = lpvc.ContinuousModel(lpvc.Model(A, B, [[0, 1]], [[0]]), delay * dt).discretize(dt, p_range=[(-1, 1)])
    for p in (-1, -0.3, 0.8):
        assert model.dc_gain(p) == pytest.approx((0.03 + 0.01 * p) / (0.02 + 0.015 * p), rel=2e-4)
        assert model.modes(p).time_constants[0] == pytest.approx(1 / (0.02 + 0.015 * p), rel=2e-4)


@pytest.mark.parametrize("poles_at_one", [1, 2, 3])
def test_integrators_convert_in_any_basis(poles_at_one):
    rates = linalg.block_diag(np.eye(poles_at_one, k=1), -0.4)
    T = np.random.default_rng(0).normal(size=rates.shape)
    A, B, C = in_basis(T, rates, np.ones((len(T), 1)), np.ones((1, len(T))))
    plant = lpvc.Model(*signal.cont2discrete((A, B, C, [[0]]), 0.1)[:4], dt=0.1).to_continuous()
    assert_allclose(np.hstack(plant.matrices()[:2]), np.hstack([A, B]), atol=1e-9)


def test_a_model_without_inputs_keeps_its_states():
    plant = lpvc.Model(np.diag([0.9, 0.1]), None, [[1, 1]], None).to_continuous()
    assert_allclose(plant.matrices()[0], np.diag(np.log([0.9, 0.1])))
    with pytest.raises(lpvc.DataError, match="pole at -0.1"):
        lpvc.Model(np.diag([0.9, -0.1]), None, [[1, 1]], None).to_continuous()


@pytest.mark.parametrize("drift", [[[1]], [[1, 0], [0, 1]], [[1, 1], [0, 1]]])
def test_the_gain_passes_over_a_drift_that_no_input_drives(drift):
    A = linalg.block_diag(0.75, drift)
    B, C, units = np.eye(len(A), 1), np.ones((1, len(A))), np.diag([1e-4, 1e5, 1][: len(A)])
    for seed in range(5):
        T = np.random.default_rng(seed).normal(size=A.shape) @ units
        assert lpvc.Model(*in_basis(T, A, B, C), [[1]]).dc_gain() == pytest.approx(5)
        assert lpvc.Model(*in_basis(T, A.T, C.T, B.T), [[1]]).dc_gain() == pytest.approx(5)
    with pytest.raises(lpvc.DataError, match="integrator"):
        lpvc.Model(A, B + 1e-6, C, [[1]]).dc_gain()


@pytest.mark.parametrize("seed", range(3))
def test_the_summary_of_a_drifting_record_has_the_gain(seed):
    rng = np.random.default_rng(seed)
    u = held(rng, 2400, hold=15)[:, 0]
    y = signal.lfilter([0, -0.6], [1, -0.8], u) + np.linspace(0, 4, 2400) + rng.normal(0, 0.02, 2400)
    with pytest.warns(lpvc.Warning, match="drift"):
        fit = lpvc.identify(lpvc.Data(y, u), workers=1)
    printed = float(str(fit).split("static gain ")[1].split()[0])
    assert_allclose([printed, fit.model.dc_gain().item()], -3, rtol=0.005)


def random_plant(rng):
    """Rates that are affine in p and stable from -1 to 1, with a fastest pole of about 1."""
    nx, nu, ny, slopes = rng.integers(1, 5), rng.integers(1, 3), rng.integers(1, 3), rng.integers(2)
    skew, root = rng.normal(size=(2, nx, nx))
    losses = root @ root.T + 0.1 * np.eye(nx)
    A = np.array([skew - skew.T - losses, 0.5 * losses + 0.2 * (skew - skew.T)][: 1 + slopes])
    A /= np.abs(np.linalg.eigvals(A[0])).max()
    B, C = rng.normal(size=(1 + slopes, nx, nu)), rng.normal(size=(ny, nx))
    return lpvc.Model(A, B, C, rng.normal(size=(ny, nu)) * rng.integers(2))


def step_response(model, p, samples):
    """At these samples, by powers of the matrix of the state and the held input."""
    frozen = model.frozen(p)
    nx, nu = frozen.B.shape
    joint = np.block([[frozen.A, frozen.B], [np.zeros((nu, nx)), np.eye(nu)]])
    return np.array([np.hstack([frozen.C, frozen.D]) @ np.linalg.matrix_power(joint, k)[:, nx:] for k in samples])


def exact_step_response(rates, p, delay, times):
    frozen = rates.frozen(p)
    response = np.zeros((len(times), *frozen.D.shape))
    for k, j in np.argwhere(times[:, None] >= delay):
        state = (linalg.expm(frozen.A * (times[k] - delay[j])) - np.eye(rates.order)) @ frozen.B[:, j]
        response[k, :, j] = frozen.C @ np.linalg.solve(frozen.A, state) + frozen.D[:, j]
    return response


def test_random_plants_come_back_the_same_or_are_refused():
    rng, refused, draws = np.random.default_rng(0), 0, 40
    for _ in range(draws):
        rates, dt = random_plant(rng), 10 ** rng.uniform(-4, 1)
        delay = dt * rng.choice([0, 2, rng.uniform(0, 4)], len(rates.u_names))
        ends, p = ([(-1, 1)], [rng.uniform(-1, 1)]) if rates.p_names else (None, None)
        try:
            model = lpvc.ContinuousModel(rates, delay).discretize(dt, p_range=ends)
            if not ends and rng.integers(2):  # with the dead time among the states, as in a fit
                T = np.linalg.qr(rng.normal(size=model.A[0].shape))[0]
                model = lpvc.Model(*in_basis(T, model.A[0], model.B[0], model.C[0]), model.D[0], dt=dt)
            back = model.to_continuous().discretize(dt)
        except lpvc.DataError:
            refused += 1
            continue
        samples = np.r_[:7, np.geomspace(7, 7 + 100 / dt, 12).astype(int)]
        expected = exact_step_response(rates, p, delay, samples * dt)
        for result in (model, back):
            assert_allclose(step_response(result, p, samples), expected, atol=1e-3 * np.abs(expected).max())
    assert refused <= draws / 10
