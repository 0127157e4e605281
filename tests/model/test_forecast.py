"""Forecasts against the conditional normal law, written out over the whole record."""

import numpy as np
import pytest
import systems
from kinds import KINDS, changed, delayed, signals
from numpy.testing import assert_allclose
from scipy import linalg

import lpvc


def responses(model, u, p, x0=None, size=1.0):
    """The free run, and the effects on it of each state and of each noise sample."""
    shape, x0 = (len(u), len(model.y_names)), np.zeros(model.order) if x0 is None else x0
    free = model.simulate(u, p, x0=x0).ravel()
    runs = [model.simulate(u, p, x0=x0 + x) for x in size * np.eye(model.order)]
    runs += [model.simulate(u, p, x0=x0, e=e.reshape(shape)) for e in size * np.eye(free.size)]
    return free, (np.reshape(runs, (len(runs), -1)) - free).T / size


def blocks(covariance, ny):
    return np.array([covariance[k : k + ny, k : k + ny] for k in range(0, len(covariance), ny)])


@pytest.mark.parametrize("length", [0, 2, 90])
@pytest.mark.parametrize("kind", ["plain", "slow", "learned from p", "delayed", "static", "no input"])
def test_it_is_the_conditional_law_after_short_pasts_and_gaps(kind, length):
    rng = np.random.default_rng(length)
    special = {"slow": systems.random_system(3, 1, 2, 1, rng), "delayed": delayed(KINDS["plain"], 6)}
    model = special.get(kind) or KINDS[kind]
    ny, prior = len(model.y_names), np.diag(rng.uniform(1, 2, model.order))
    model = changed(model, Q=0.1 * np.eye(ny) + 0.2, state_covariance=prior)
    u, p = signals(model, length + 9)
    y = model.simulate(u, p, e=0.1 * rng.standard_normal((len(u), ny)))
    y[length:] = y[70:73] = y[88:, 0] = np.nan

    free, effects = responses(model, u, p)
    joint = effects @ linalg.block_diag(prior, *[model.Q[0]] * len(u)) @ effects.T
    seen = np.isfinite(y.ravel())
    gain = np.linalg.solve(joint[seen][:, seen], joint[seen]).T
    ahead = model.forecast(lpvc.Data(y, u, p)[:length], u[length:], p[length:])
    assert_allclose(ahead.mean, (free + gain @ (y.ravel() - free)[seen]).reshape(-1, ny)[length:], atol=1e-7)
    assert_allclose(ahead.covariance, blocks(joint - gain @ joint[seen], ny)[length:], atol=1e-7)


@pytest.mark.parametrize("kind", ["self-scheduled", "learned", "delayed"])
@pytest.mark.filterwarnings(systems.EXTRAPOLATION_WARNING)
def test_after_a_long_past_it_goes_on_from_the_true_state(kind):
    model, n = KINDS[kind], 2500
    u, p = signals(model, n + 8)
    e = 0.3 * np.random.default_rng(1).standard_normal((n, len(model.y_names)))
    y, x = model.simulate(u[:n], p[:n], e=e, return_state=True)
    ahead = model.forecast(lpvc.Data(y, u[:n], p[:n]), u[n:], p[n:])
    free, effects = responses(model, u[n:], p[n:], x, 1e-7)
    noise = effects[:, model.order :]
    assert_allclose(ahead.mean.ravel(), free, atol=1e-9)
    assert_allclose(ahead.covariance, blocks(noise @ noise.T, e.shape[1]), atol=1e-5)


@pytest.mark.parametrize("prior", [None, [[1.0]]])
def test_a_constant_far_from_the_prior_is_estimated_by_the_mean(prior):
    y = 1000 + np.random.default_rng(0).standard_normal(25)
    ahead = lpvc.Model([[1]], None, [[1]], None, Q=[[1]], state_covariance=prior).forecast(
        lpvc.Data(y, None), np.empty((2, 0))
    )
    assert_allclose(ahead.mean, y.mean(), atol=1e-3)
    assert_allclose(ahead.covariance, 1 + 1 / 25, rtol=1e-5)


def test_mistakes_and_divergence_are_named():
    model = lpvc.Model([[0.5]], [[1]], [[1]], None, [[0.2]], [[1]])
    past = lpvc.Data(*np.random.default_rng(0).standard_normal((2, 300)))
    for call, words in (
        (lambda: changed(model, Q=None).forecast(past, [0]), "Q has none"),
        (lambda: model.forecast([past], [0]), "one lpvc.Data"),
        (lambda: model.forecast(past, [0, np.nan]), "u is NaN"),
        (lambda: model.forecast(past, [0], [[2]]), "p has 1 channels"),
        (lambda: model.forecast(past[:0], [0]), "too few"),
        (lambda: changed(model, K=[[2]]).forecast(past, [0]), "predictor diverges"),
    ):
        with pytest.raises(lpvc.DataError, match=words):
            call()
    with pytest.warns(lpvc.StabilityWarning, match="covariance overflowed"):
        changed(model, A=[[10]], K=[[10]]).forecast(past, np.zeros(200))
