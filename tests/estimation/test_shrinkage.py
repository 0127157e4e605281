"""The penalty on the dependence on p, against its definition in NumPy."""

import numpy as np
import pytest
import systems
from numpy.testing import assert_allclose
from problems import problem_on
from scipy import signal

import lpvc
from lpvc.estimation._evaluator import Evaluator
from lpvc.estimation._spec import Spec
from lpvc.estimation.passes._iterate import evaluate
from lpvc.estimation.passes._source import Source
from lpvc.scheduling._polynomials import PolynomialScheduling
from lpvc.signals._records import Records

N, TERMS = 400, [(1, 0), (0, 1), (1, 1)]


def size(system):
    E, least = np.eye(system.nx) - system.A[0], np.eye(system.nx) / N**2
    gains = np.concatenate([system.B, system.K], axis=2)
    rates = np.concatenate([system.A, system.state_offset[..., None]], axis=2)
    total = 0
    for k, term in enumerate(TERMS, 1):
        squares = np.trace(rates[k].T @ np.linalg.solve(E @ E.T + least, rates[k])) + np.sum(system.readout()[k] ** 2)
        squares += np.trace(gains[k].T @ np.linalg.solve(E @ E.T + gains[0] @ gains[0].T + least, gains[k]))
        total += squares / 0.6 ** (2 * sum(term)) / 2
    return total


def penalty_at(system, data, predict):
    """Its value and its downhill gradient in the entries."""
    source = Source(Records.of([data]))
    point, spec = evaluate(source, system, np.zeros((1, system.nx)), predict), Spec.of(system, predict)
    held, free = (Evaluator(problem_on(source, spec._replace(shrinkage=strength))) for strength in (0.01, 0))
    gram = held.equations(point).gram - free.equations(point).gram
    assert_allclose(gram, gram.T, atol=1e-8)
    assert np.linalg.eigvalsh(gram[:-1, :-1]).min() > -1e-8
    return held(point) - free(point), gram[:-1, -1], held.structure


@pytest.mark.parametrize("predict", [False, True])
@pytest.mark.parametrize("seed", range(3))
def test_its_value_and_its_gradient(seed, predict):
    rng = np.random.default_rng(seed)
    system = systems.any_model(3, 2, 2, 3, rng, scheduled_output=True)._system
    system = system._replace(scheduling=PolynomialScheduling(TERMS, 2), K=0.1 * predict * system.K)
    # The output is so far off that the miss counts as 1.
    data = lpvc.Data(100 + rng.standard_normal((N, 2)), rng.standard_normal((N, 2)), rng.uniform(-1, 1, (N, 2)))
    value, downhill, structure = penalty_at(system, data, predict)
    assert value == pytest.approx(0.01 * N * size(system), rel=1e-6)
    vector, nudges = structure.vector(system), 1e-6 * np.eye(len(downhill))
    slopes = [
        size(structure.system(vector - nudge, system)) - size(structure.system(vector + nudge, system))
        for nudge in nudges
    ]
    assert_allclose(downhill, 0.01 * N * np.array(slopes) / 2e-6, rtol=1e-5, atol=1e-5)


@pytest.mark.parametrize("seed", range(3))
def test_it_is_in_proportion_to_a_miss_that_lasts_and_spares_white_noise(seed):
    rng, model = np.random.default_rng(seed), lpvc.Model([[[0.5]], [[0.3]]], [[1]], [[1]], [[0]])
    u, p, white = rng.uniform(-1, 1, (3, 5000))
    slow = signal.lfilter([1], [1, -0.98], white)

    def value(errors, deviation):
        y = model.simulate(u, p)[:, 0] + deviation * errors / errors.std()
        return penalty_at(model._system, lpvc.Data(y, u, p), False)[0]

    assert value(white, 0.2) < 0.1 * value(slow, 0.2) and value(slow, 0.1) == pytest.approx(value(slow, 0.2) / 2)
