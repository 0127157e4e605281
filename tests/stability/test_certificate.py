"""Proofs of stability, each checked again here, and what is said where there is none."""

import itertools
import sys
from fractions import Fraction

import numpy as np
import pytest
from kinds import KINDS, delayed, signals
from scipy import linalg

import lpvc


def of(A, **extras):
    nx = np.shape(A)[-1]
    return lpvc.Model(A, np.ones((nx, 1)), np.ones((1, nx)), None, **extras)


def between(first, second):
    """p = 0 gives the first matrix, and p = 1 the second."""
    return of([first, np.subtract(second, first)])


def assert_proves(certificate, model, points=None):
    assert certificate and certificate.holds and not certificate.unstable and certificate.rate < 1
    scale = np.sqrt(np.diag(certificate.P))
    P = certificate.P / np.outer(scale, scale)
    for point in itertools.product(*certificate.box) if points is None else points:
        A = np.tensordot([1, *point], model.A, 1) * scale[:, None] / scale
        assert not model.order or linalg.eigh(A.T @ P @ A, P, eigvals_only=True)[-1] <= certificate.rate**2 + 1e-9


def hidden_contraction(nx, signals, rate, rng, units=1.0):
    """Its corners have a norm of at most `rate` in a basis that the model does not show."""
    A = rng.standard_normal((signals + 1, nx, nx))
    corners = itertools.product([1], *[(-1, 1)] * signals)
    A *= rate / max(np.linalg.norm(np.tensordot(mu, A, 1), 2) for mu in corners)
    basis = rng.standard_normal((nx, nx)) * units ** np.arange(nx)[:, None]
    return of(basis @ A @ np.linalg.inv(basis))


@pytest.mark.parametrize("nx, signals, units", [(2, 1, 1), (4, 2, 1), (5, 3, 1), (3, 2, 1e5)])
def test_a_system_that_has_a_certificate_is_proved(nx, signals, units):
    model = hidden_contraction(nx, signals, 0.999, np.random.default_rng(nx), units)
    assert_proves(model.certify([(-1, 1)] * signals), model)


@pytest.mark.parametrize("rate", [0.6, 0.99999])
def test_the_rate_is_near_the_best(rate):
    basis = np.array([[1, 30], [0.1, 1]])
    turns = (rate * basis @ linalg.expm([[0, a], [-a, 0]]) @ np.linalg.inv(basis) for a in (0.01, 1.3))
    model = between(*turns)
    assert_proves(certificate := model.certify([(0, 1)]), model)
    assert rate <= certificate.rate <= rate + 0.03 * (1 - rate)


def test_stable_frozen_models_that_switching_makes_diverge():
    model = between([[0.3, 1.2], [0, 0.3]], [[0.3, 0], [1.2, 0.3]])
    assert max(np.abs(np.linalg.eigvals(model.frozen(p).A)).max() for p in np.linspace(0, 1, 51)) < 0.91
    assert np.abs(model.simulate(np.ones(100), np.arange(100) % 2)).max() > 1e9
    certificate = model.certify([(0, 1)])
    assert not certificate and certificate.unstable and certificate.P is certificate.rate is None
    assert "cycle of 2 samples" in certificate.message
    assert_proves(model.certify((0, 0.1)), model)


def test_not_proved_is_not_unstable():
    # No product of these two grows faster than 0.9, but a quadratic function shows only 0.9 sqrt(2).
    model = between([[0.9, 0], [0.9, 0]], [[0, 0.9], [0, -0.9]])
    for certificate in (model.certify([(0, 1)]), of([[1.0]]).certify()):
        assert not certificate.holds and not certificate.unstable and "not proved" in certificate.message
    assert of([[1.001]]).certify().unstable


@pytest.mark.parametrize("kind", KINDS)
def test_each_kind_of_model(kind):
    model = KINDS[kind]
    points = model.polynomials and model.polynomials(signals(model, 200)[1])
    assert_proves(model.certify([(-1, 1)] * len(model.p_names)), model, points)


@pytest.mark.parametrize("pole, best", [(0.01, 0.69), (0.97, 0.982)])
def test_a_long_dead_time(pole, best):
    model = delayed(of([[[pole]], [[0.01]]]), 300)
    assert_proves(certificate := model.certify([(-1, 1)]), model)
    assert certificate.rate < best


def test_a_bare_shift_register_that_p_does_not_move():
    model = of([3 * np.eye(5, k=-1), np.zeros((5, 5))])
    assert_proves(certificate := model.certify(), model, [[1e9]])
    assert certificate.rate < 0.03 and certificate.box.tolist() == [[-np.inf, np.inf]]


def test_computed_signals_are_bounded_everywhere_unless_a_range_is_given():
    square = lpvc.OutputFunction(np.square, fitted_range=(-1, 1))
    model = of([[[0.5]], [[0.2]]], self_scheduling=[square])
    certificate = model.certify()
    assert np.allclose(certificate.box, [[0, 4]]) and not certificate.holds and not certificate.unstable
    assert model.certify([(0, 1)]).rate == pytest.approx(0.7)
    model = of([[[0.5]], [[0.6]]], scheduling_map=lpvc.SchedulingMap([[0, 0, 1]], [0], [[2]], [0]))
    assert not model.certify()
    assert model.certify([(-1, 0.2)]).rate == pytest.approx(0.5 + 0.6 * np.tanh(2 * np.tanh(0.2)))


def test_many_signals_get_a_bound_that_scales():
    rng = np.random.default_rng(0)
    A, basis = 0.004 * rng.standard_normal((41, 4, 4)), rng.standard_normal((4, 4))
    A[0] = 0.6 * np.linalg.qr(A[0])[0]
    model = of(basis @ A @ np.linalg.inv(basis))
    assert_proves(model.certify([(-1, 1)] * 40), model, rng.choice([-1, 1], (200, 40)))
    assert "too many for the solver" in model.certify([(-3, 3)] * 40).message
    # The bound is exact for one state, where all the signals can push the same way.
    assert of(np.full((41, 1, 1), 0.02)).certify([(-1, 1)] * 40).rate == pytest.approx(0.82)


def test_mistakes_are_named(monkeypatch):
    model = KINDS["plain"]
    for p_range, words in (
        (None, "p_range is needed"),
        ([(0, 1)], "2 channels of p"),
        ([(0, 1), (1, 0)], "low before its high"),
        ([(0, 1), (0, np.inf)], "infinite"),
        ([(0, 1), (0, 1e308)], "overflows"),
    ):
        with pytest.raises(lpvc.DataError, match=words):
            model.certify(p_range)
    monkeypatch.setitem(sys.modules, "cvxpy", None)
    with pytest.raises(lpvc.MissingExtraError, match=r"lpvc\[certify\]"):
        model.certify([(0, 1)] * 2)


@pytest.mark.parametrize("condition", [3e3, 3e5, 3e7])
def test_no_claim_rests_on_rounding(condition):
    """In exact fractions, at order 2, where two determinants decide."""
    exact, rng = np.vectorize(Fraction, otypes=[object]), np.random.default_rng(1)

    def determinant(M):
        return M[0, 0] * M[1, 1] - M[0, 1] * M[1, 0]

    for pole in 1 + np.outer([-1, 1], np.geomspace(1e-4, 0.1, 30)).ravel():
        left, right = np.linalg.qr(rng.normal(size=(2, 2, 2)))[0]
        basis = left * [1, condition] @ right
        A = np.linalg.solve(basis, np.diag([pole, -0.3]) @ basis)
        found, a = lpvc.Model(A, [[1], [1]], [[1, 1]], None).certify(), exact(A)
        assert not (found.unstable and abs(determinant(a)) < 1 and abs(np.trace(a)) < 1 + determinant(a))
        for M in (
            (exact(found.P), Fraction(found.rate) ** 2 * exact(found.P) - a.T @ exact(found.P) @ a) if found else ()
        ):
            assert M[0, 0] > 0 and determinant(M) > 0
