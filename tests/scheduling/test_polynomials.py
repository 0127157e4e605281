"""Models that are polynomial in p: their arithmetic, their range, their corners, and what takes them."""

import pickle
import tracemalloc

import mapped
import numpy as np
import pytest
import reference
from kinds import KINDS, signals
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize

import lpvc
from lpvc.estimation.passes._gradient import slopes
from lpvc.estimation.passes._normal_equations import FIRST_LEAD, normal_equations
from lpvc.estimation.passes._source import Source
from lpvc.estimation.structures._entries import Entries
from lpvc.signals._records import Records

MODEL = KINDS["polynomial"]
QUADRATIC = lpvc.Polynomials([1, 2], (10, 30))


def written_out(model, p):
    """The affine model of the same matrices, and the polynomials' values as its p."""
    g = model.polynomials
    return mapped.rebuilt(model, polynomials=None), np.array(
        [reference.polynomials(g.degrees, g.p_range, v) for v in p]
    )


def lag(A):
    return lpvc.Model(np.reshape(A, (3, 1, 1)), [[1]], [[1]], [[0]], polynomials=QUADRATIC)


@pytest.mark.parametrize("nx", [0, 2, 9])
@pytest.mark.parametrize("degrees", [[[1, 0]], [[0, 7], [3, 2], [1, 0]], []])
def test_a_run_matches_plain_numpy_and_any_cut_gives_the_same_bits(nx, degrees):
    rng = np.random.default_rng(nx)
    model = mapped.any_polynomial_model(nx, 2, 2, degrees, [(-1, 1), (-3, 1)], rng)
    (u, p), y = signals(model, 150), rng.standard_normal((150, 2))
    y[70, 1] = np.nan
    assert_allclose(model.simulate(u, p), reference.run(model, u, p)[0], atol=1e-9)
    assert_allclose(model.predict(lpvc.Data(y, u, p)), reference.run(model, u, p, y=y)[0], atol=1e-9)
    stepper = pickle.loads(pickle.dumps(model.stepper()))
    assert_array_equal([stepper.step(*sample) for sample in zip(u, p, strict=True)], model.simulate(u, p))


@pytest.mark.parametrize("nx, predict", [(2, False), (2, True), (8, True)])
def test_the_normal_equations_and_the_gradient_are_those_of_the_written_out_model(nx, predict):
    rng = np.random.default_rng(nx)
    model = mapped.any_polynomial_model(nx, 1, 2, [[1, 0], [1, 2], [0, 3]], [(-0.8, 0.8), (-1, 1)], rng)
    (u, p), y, x0 = signals(model, 500), rng.standard_normal((500, 2)), np.ones((1, nx))
    ours, theirs = (
        (Source(Records.of([lpvc.Data(y, u, q)])), x0, m._system, predict, 4, np.eye(2))
        for m, q in ((model, p), written_out(model, p))
    )
    expected = normal_equations(*theirs, FIRST_LEAD).gram
    assert_allclose(normal_equations(*ours, FIRST_LEAD).gram, expected, atol=1e-10 * expected.max())
    places = Entries.of(model._system, predict, 4).places
    assert_allclose(slopes(*ours[:4], np.eye(2)).numbers[places], expected[-1, :-1], atol=1e-10 * expected.max())


def test_every_method_takes_the_raw_p():
    u, p = signals(MODEL, 120)
    (affine, values), y = written_out(MODEL, p), MODEL.simulate(u, p, e=0.1 * u[::-1], x0=[1, 2, 3])
    data, expanded = lpvc.Data(y, u, p), lpvc.Data(y, u, values)
    assert_allclose(MODEL.scheduling(u, p), values, atol=1e-12)
    assert_allclose(MODEL.initial_state(data), affine.initial_state(expanded), atol=1e-8)
    assert_allclose(MODEL.frozen(p[0]).A, affine.frozen(values[0]).A, atol=1e-12)
    assert_allclose(MODEL.trim(u[0], p[0])[1], affine.trim(u[0], values[0])[1], atol=1e-9)
    assert_allclose(MODEL.minimal().simulate(u, p), affine.simulate(u, values), atol=1e-9)
    assert_allclose(
        MODEL.forecast(data[:5], u[5:9], p[5:9])[1], affine.forecast(expanded[:5], u[5:9], values[5:9])[1], atol=1e-9
    )
    assert_allclose(lpvc.validate(MODEL, data).simulated, lpvc.validate(affine, expanded).simulated, atol=1e-7)
    assert MODEL.plot_scheduling().shape == (1, 2) and MODEL.plot_bode(data).shape == (4, 2) and MODEL.plot_poles()


def test_a_run_keeps_no_table_of_the_polynomials():
    model = mapped.any_polynomial_model(1, 1, 1, np.arange(1, 21), [(-1, 1)], np.random.default_rng(0))
    u, p = signals(model, 200_000)
    tracemalloc.start()
    model.simulate(u, p)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 2 * u.nbytes


def test_outside_its_range_p_is_held_at_the_edge_with_a_warning():
    model, u = lag([0.5, 0.2, 0.1]), np.ones(3)
    at_the_edge = model.simulate(u, [30, 30, 10])
    assert_array_equal(model.simulate(u, [30.1, 30.1, 10]), at_the_edge)
    for run in (lambda p: model.simulate(u, p), lambda p: list(map(model.stepper().step, u, p))):
        with pytest.warns(lpvc.AssumptionWarning, match=r"'p1' ran over .* \[10, 30\] .* held at the edge") as caught:
            assert_array_equal(run([30.3, 99.0, -5.0]), at_the_edge)
        assert len(caught) == 1
    with pytest.warns(lpvc.AssumptionWarning, match="held at the edge"):
        assert model.frozen(50).A.item() == pytest.approx(0.8)


@pytest.mark.parametrize("bad", [np.nan, np.inf])
def test_a_p_that_is_not_finite_is_refused_and_not_held(bad):
    with pytest.raises(lpvc.DataError, match="p"):
        lag([0.5, 0.2, 0.1]).simulate(np.ones(3), [20, bad, 20])


@pytest.mark.parametrize("p_range", [None, [(-0.5, 0.2), (0, 9)]])
def test_the_matrices_are_a_convex_mixture_of_the_vertices(p_range):
    corners, (low, high) = MODEL.vertices(p_range), np.transpose(p_range or MODEL.polynomials.p_range)
    assert len(corners.A) == 5 * 3
    assert_allclose(corners.A[0], MODEL.frozen(low).A, atol=1e-12)
    for values in MODEL.polynomials(np.random.default_rng(0).uniform(low, high, (20, 2))):
        assert optimize.nnls(np.vstack([np.ones(15), corners.scheduling.T]), np.append(1, values))[1] < 1e-9


def test_a_certificate_follows_the_curve_and_not_the_box_of_its_terms():
    # 0.95 - 0.9 z^2, whose middle Bernstein coefficient is 1.85.
    certificate = lag([0.65, 0, -0.6]).certify()
    assert certificate.holds and 0.95 <= certificate.rate < 0.97 and certificate.box.tolist() == [[10, 30]]
    assert lag([0.75, 0, -0.6]).certify().unstable and lag([0.75, 0, -0.6]).certify([(25, 99)]).holds


@pytest.mark.parametrize(
    "make, message",
    [
        (lambda: lpvc.Polynomials([[1, 0]], [(0, 1)]), "a column for each of the 1 channels"),
        (lambda: lpvc.Polynomials([1.5], (0, 1)), "whole numbers"),
        (lambda: lpvc.Polynomials([1, 1], (0, 1)), "must differ"),
        (lambda: lpvc.Polynomials([0], (0, 1)), "the constant"),
        (lambda: lpvc.Polynomials([1], (-1e308, 1e308)), "usable width"),
        (lambda: QUADRATIC([1, 2]), r"p has shape \(2,\)"),
        (lambda: lpvc.Model(np.zeros((4, 1, 1)), [[1]], [[1]], None, polynomials=QUADRATIC), "must have 3"),
        (lambda: lpvc.Model([[0]], [[1]], [[1]], None, polynomials=2), "must be an lpvc.Polynomials"),
        (lambda: mapped.rebuilt(KINDS["learned"], polynomials=QUADRATIC), "neither"),
        (lambda: lpvc.ExactCovariances(lag([0.5, 0, 0]), [1, 1, 1]), "no offsets, polynomials"),
    ],
)
def test_mistakes_are_named(make, message):
    with pytest.raises(lpvc.DataError, match=message):
        make()
