"""Derivatives, equilibria, corners and the CasADi function, against the kernels and each other."""

import casadi
import control
import numpy as np
import pytest
import systems
from kinds import KINDS, signals
from numpy.testing import assert_allclose

import lpvc

each_kind = pytest.mark.parametrize("model", KINDS.values(), ids=KINDS)


def one_step(model, x, u, p):
    y, following = model.simulate(u[None], p[None], x0=x, return_state=True)
    return np.concatenate([following, y[0]])


def whole(part):
    """The matrix that takes [x, u, 1] to [next x, y]."""
    A, B, C, D, state_offset, output_offset = part[:6]
    return np.block([[A, B, state_offset[..., None]], [C, D, output_offset[..., None]]])


@each_kind
def test_a_linearization_is_tangent_to_the_simulation(model):
    rng, ((u,), (p,)) = np.random.default_rng(0), signals(model, 1)
    x = rng.standard_normal(model.order)
    matrix = whole(model.linearize(x, u, p))
    assert_allclose(matrix @ [*x, *u, 1], one_step(model, x, u, p), atol=1e-12)
    dx, du = 1e-6 * rng.standard_normal(len(x)), 1e-6 * rng.standard_normal(len(u))
    change = one_step(model, x + dx, u + du, p) - one_step(model, x - dx, u - du, p)
    assert_allclose(matrix @ [*dx, *du, 0], change / 2, atol=1e-13)


@each_kind
@pytest.mark.filterwarnings(systems.EXTRAPOLATION_WARNING)
def test_casadi_matches_the_simulation_and_the_linearization(model):
    step, (u, p) = model.to_casadi(), signals(model, 130)
    assert (step.name_in(), step.name_out()) == (["x", "u", "p"], ["x_next", "y"])
    assert step.n_instructions() < 8000
    symbols = [casadi.SX.sym("z", step.size1_in(k)) for k in range(3)]
    slopes = casadi.jacobian(casadi.vertcat(*step(*symbols)), casadi.vertcat(*symbols[:2]))
    jacobian, x = casadi.Function("jacobian", symbols, [slopes]), np.zeros(model.order)
    for t, expected in enumerate(model.simulate(u, p)):
        if t % 25 == 0:
            assert_allclose(jacobian(x, u[t], p[t]).full(), whole(model.linearize(x, u[t], p[t]))[:, :-1], atol=1e-10)
        x, y = (value.full().ravel() for value in step(x, u[t], p[t]))
        assert_allclose(y, expected, rtol=0, atol=1e-10)


@pytest.mark.parametrize("continuous", [False, True])
@pytest.mark.parametrize("p, slope", [(279, 0), (280, -0.2), (300, 0.1), (320, 0.4), (321, 0)])
def test_the_slope_in_p_holds_up_to_the_edges_of_its_range(p, slope, continuous):
    """At x = 4 both equations are 2 z + 2 (3 z^2 - 1) / 2 and a constant, where z = (p - 300) / 20."""
    stack, polynomials = [[[0.1]], [[0.5]], [[0.5]]], lpvc.Polynomials([[1], [2]], [(280, 320)])
    model = lpvc.Model(stack, [[1]], stack, None, polynomials=polynomials)
    plant, symbol = lpvc.ContinuousModel(model) if continuous else model, casadi.SX.sym("p")
    slopes = casadi.jacobian(casadi.vertcat(*plant.to_casadi()(4, 0, symbol)), symbol)
    assert_allclose(casadi.Function("slopes", [symbol], [slopes])(p).full(), slope, atol=1e-12)
    alone = plant.to_control()
    for system in (alone, control.interconnect([alone], inputs=["u1", "p1"], outputs="y1")):
        linear = control.linearize(system, [4], [0, p])
        assert_allclose([linear.B[0, 1], linear.D[0, 1]], slope, atol=1e-7)
    assert alone.output(0, [4], [0, p]) == pytest.approx(4 * (0.1 + 0.5 * polynomials([p]).sum()), abs=1e-14)


def test_a_model_with_no_input_in_python_control():
    A = np.diag([0.25, -0.75])
    assert sorted(lpvc.Model(A, None, np.eye(2), None).to_state_space().poles().real) == [-0.75, 0.25]
    for model in (lpvc.Model(A, None, [[1, 2]], None), lpvc.Model([[0.25]], None, [[1], [2]], None)):
        with pytest.raises(lpvc.DataError, match="has no input"):
            model.to_state_space()
        assert model.frozen().A[0, 0] == model.to_control().dynamics(0, np.ones(model.order), [])[0] == 0.25


@each_kind
def test_a_long_run_ends_at_the_equilibrium(model):
    (u,), (p,) = signals(model, 1)
    y, x = model.simulate(np.tile(u, (400, 1)), np.tile(p, (400, 1)), return_state=True)
    assert_allclose(np.concatenate(model.trim(u, p)), [*x, *y[-1]], atol=1e-12)


def test_several_equilibria_an_unstable_one_and_none():
    square = lpvc.OutputFunction(np.square, fitted_range=(-2, 2))
    wells = lpvc.Model([[[1.1]], [[-0.1]]], [[1]], [[1]], None, self_scheduling=[square])
    left, middle, right = np.sort(np.roots([-0.1, 0, 0.1, 0.01]))
    found = [wells.trim(0.01, x0=x0)[1].item() for x0 in (None, 0, -1.5)]
    assert_allclose(found, [right, middle, left], atol=1e-12)
    assert lpvc.Model([[3]], [[1]], [[1]], None).trim(4)[1] == pytest.approx(-2)
    assert lpvc.Model([[1 - 2.0**-30]], [[0.3]], [[1]], None).trim(1)[1] == pytest.approx(0.3 * 2**30)
    with pytest.raises(lpvc.DataError, match="integrator"):
        lpvc.Model([[[0.5]], [[0.25]]], [[1]], [[1]], None).trim(1, 2)
    drifting = lpvc.Model([[[1]], [[0]]], [[[1]], [[1]]], [[1]], None, self_scheduling=[square])
    with pytest.raises(lpvc.DataError, match="no isolated equilibrium"):
        drifting.trim(1)


@pytest.mark.parametrize("model", [model for model in KINDS.values() if model.u_names])
@pytest.mark.filterwarnings(systems.EXTRAPOLATION_WARNING)
def test_trim_finds_the_input_for_a_wanted_output(model):
    (u,), (p,) = signals(model, 1)
    x, y = model.trim(u, p)
    unknown, wanted = np.r_[np.nan, u[1:]], np.r_[y[0], np.full(len(y) - 1, np.nan)]
    found_x, found_u = model.trim(unknown, p, y=wanted)
    assert_allclose(one_step(model, found_x, found_u, p)[: model.order + 1], [*found_x, y[0]], atol=1e-10)
    assert (found_u[1:] == u[1:]).all()


def test_trim_for_an_output_of_an_integrator_and_of_a_plant_with_no_gain():
    x, u = lpvc.Model([[1]], [[0.5]], [[2]], None, state_offset=[-0.1]).trim(y=3)
    assert_allclose([*x, *u], [1.5, 0.2])
    with pytest.raises(lpvc.DataError, match="static gain may be zero"):
        lpvc.Model([[0.5]], [[0.5]], [[-1]], [[1]]).trim(y=1)
    with pytest.raises(lpvc.DataError, match="as many of each"):
        lpvc.Model([[0.5]], [[1, 1]], [[1]], None).trim(y=1)


def test_a_point_outside_the_fitted_range_warns():
    model = KINDS["self-scheduled"]
    for call in (lambda: model.trim([50, 50], 0), lambda: model.linearize(None, [50, 50], 0)):
        with pytest.warns(lpvc.AssumptionWarning, match="extrapolation"):
            call()


@pytest.mark.parametrize("model", [model for model in KINDS.values() if not model.polynomials])
@pytest.mark.filterwarnings(systems.EXTRAPOLATION_WARNING)
def test_each_sample_is_a_mixture_of_the_vertices(model):
    corners, (u, p) = model.vertices([(-1, 1)] * len(model.p_names)), signals(model, 30)
    low, high = corners.scheduling[0], corners.scheduling[-1]
    x, matrices = np.zeros(model.order), whole(corners)
    for t, mu in enumerate(model.scheduling(5 * u, p)):
        shares = 1 - np.abs(corners.scheduling - mu) / (high - low)
        assert (shares >= -1e-12).all()
        expected = one_step(model, x, 5 * u[t], p[t])
        assert_allclose(shares.prod(axis=1) @ (matrices @ [*x, *5 * u[t], 1]), expected, atol=1e-10)
        x = expected[: model.order]


def test_the_corners_order_and_mistakes():
    model = KINDS["plain"]
    assert model.vertices([(0, 1), (2, 3)]).scheduling.tolist() == [[0, 2], [0, 3], [1, 2], [1, 3]]
    for call, words in (
        (model.vertices, "p_range is needed"),
        (lambda: lpvc.Model(np.ones((31, 1, 1)), None, [[1]], None).vertices([(0, 1)] * 30), r"2\^30 corners"),
        (lambda: model.linearize([0, 0], [0, 0], [0, 0]), "x has shape"),
        (lambda: model.linearize([1e308] * 3, [0, 0], [1e9, 0]), "overflows"),
        (lambda: model.trim([0, 0]), "p has shape"),
        (lambda: model.trim([0, np.nan], [0, 0]), "u has a NaN"),
    ):
        with pytest.raises(lpvc.DataError, match=words):
            call()
