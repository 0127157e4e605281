"""The initial state and the frequency response, by the methods that large orders need."""

import tracemalloc
from types import SimpleNamespace

import numpy as np
import pytest
import reference
import systems
from numpy.testing import assert_allclose

import lpvc
from lpvc.model import _initial_state
from lpvc.model._frequency_response import FrequencyResponse


def lightly_damped(nx, ny, rng):
    A = np.array([0.98, 0.01])[:, None, None] * np.linalg.qr(rng.standard_normal((2, nx, nx)))[0]
    C = np.array([1, 0.3])[:, None, None] * rng.standard_normal((2, ny, nx))
    K = 1e-4 * rng.standard_normal((2, nx, ny))
    return lpvc.Model(A, rng.standard_normal((2, nx, 1)), C, np.zeros((2, ny, 1)), K, np.eye(ny))


@pytest.mark.parametrize("predict", [True, False])
def test_the_states_effects_match_numpy_until_they_have_died_out(predict):
    rng = np.random.default_rng(1)
    model, (u, p) = systems.any_model(43, 1, 3, 2, rng, True), systems.white_signals(70, 1, 2, rng)
    gaps, x0 = np.where(rng.random((70, 3)) < 0.3, np.nan, 0) if predict else None, rng.standard_normal(43)
    moved, still = (reference.run(model, u, p, y=gaps, x0=start)[0] for start in (x0, None))
    effects = _initial_state._effects(model._system, p, gaps)
    assert_allclose(effects @ x0, moved - still, atol=1e-12)
    assert 0 < np.abs(effects[20]).max() < 1e-12 and not effects[-1].any()


def test_a_large_state_is_exact_on_exact_outputs_beside_noisy_ones_and_takes_little_memory():
    rng = np.random.default_rng(2)
    model, (u, p), x0 = lightly_damped(100, 30, rng), systems.white_signals(5000, 1, 1, rng), rng.standard_normal(100)
    y = model.simulate(u, p, e=rng.standard_normal((5000, 30)) * (np.arange(30) >= 10), x0=x0)
    tracemalloc.start()
    state = model.initial_state(lpvc.Data(y, u, p))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert_allclose(state, x0, atol=1e-9)
    assert peak < 80e6


def test_the_window_lets_the_last_state_of_a_chain_reach_an_output(monkeypatch):
    monkeypatch.setattr(_initial_state, "_MOST_EFFECTS", 100)
    rng = np.random.default_rng(3)
    C = np.outer(rng.uniform(1, 2, 12), np.eye(50)[-1])
    model, x0 = lpvc.Model(0.99 * np.eye(50, k=-1), np.ones((50, 1)), C, np.zeros((12, 1))), rng.standard_normal(50)
    u = rng.standard_normal(200)
    assert_allclose(model.initial_state(lpvc.Data(model.simulate(u, x0=x0), u)), x0, atol=1e-9)


@pytest.mark.parametrize("kind", ["dense", "odd units", "delay", "static"])
def test_the_frequency_response_matches_a_solve_for_each_frequency(kind):
    rng, nx = np.random.default_rng(4), 0 if kind == "static" else 35
    A = np.eye(nx, k=-1) if kind == "delay" else 0.15 * rng.standard_normal((nx, nx))
    B, C, D = (rng.standard_normal(shape) for shape in ((nx, 2), (3, nx), (3, 2)))
    angles, units = (
        np.geomspace(1e-4, 3, 20),
        10 ** rng.uniform(-6, 6, (nx, 1)) if kind == "odd units" else np.ones((nx, 1)),
    )
    expected = [C @ np.linalg.solve(z * np.eye(nx) - A, B) + D for z in np.exp(1j * angles)]
    response = FrequencyResponse(SimpleNamespace(A=units * A / units.T, B=units * B, C=C / units.T, D=D))
    assert_allclose(response.at(angles), expected, rtol=1e-9)
    assert_allclose(np.sort(np.abs(response.poles)), np.sort(np.abs(np.linalg.eigvals(A))), atol=1e-9)
