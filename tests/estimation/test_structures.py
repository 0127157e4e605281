"""The count of a structure's parameters, the penalties, and the likelihood of a fit."""

import numpy as np
import pytest
import reference
import systems
from numpy.testing import assert_allclose
from problems import problem_on
from scipy import stats

import lpvc
from lpvc.estimation._spec import Spec
from lpvc.estimation.constraints._frozen_poles import StableWhenFrozen
from lpvc.estimation.passes._iterate import Iterate
from lpvc.estimation.passes._normal_equations import FIRST_LEAD, normal_equations
from lpvc.estimation.passes._source import Source
from lpvc.estimation.structures._entries import Entries
from lpvc.signals._records import Records


@pytest.mark.parametrize("nx, nu, ny, scheduling", [(1, 1, 1, 0), (2, 1, 1, 1), (3, 2, 2, 1)])
def test_the_count_of_parameters_is_the_rank_of_the_information(nx, nu, ny, scheduling):
    rng = np.random.default_rng(nx)
    model = systems.any_model(nx, nu, ny, scheduling, rng)
    data = systems.respond(model, *systems.white_signals(2000, nu, scheduling, rng), rng)
    arguments = np.zeros((1, nx)), model._system, True, 1, np.eye(ny), FIRST_LEAD
    source = Source(Records.of([data]))
    sums = normal_equations(source, *arguments)
    own, cross = sums.initial[0, :, :nx], sums.initial[0, :, nx:-1]
    information = sums.gram[:-1, :-1] - cross.T @ np.linalg.solve(own, cross)
    count = problem_on(source, Spec.of(model._system)).parameters
    assert np.linalg.matrix_rank(information, 1e-11 * information.max()) == count
    redundant = reference.basis_changes(Entries(model._system, True, 1), model._system)
    assert np.abs(redundant @ information).max() < 1e-9 * information.max()


def test_the_penalty_on_frozen_poles_has_the_slope_of_its_definition():
    rng, p = np.random.default_rng(1), np.array([[-2.0], [0.3], [2.0]])
    system = systems.any_model(3, 1, 1, 1, rng)._system._replace(A=0.5 * rng.standard_normal((2, 3, 3)))
    entries, x0 = Entries(system, False, 1), np.zeros((1, 3))
    source = Source(Records.of([lpvc.Data(*np.zeros((3, 5)))]))
    sums = normal_equations(source, x0, system, False, 1, np.eye(1), FIRST_LEAD)
    sums.gram[:] = 0
    penalty = StableWhenFrozen(system.mu(p), entries, system, 1e-3, 1000)
    penalty.add_to(sums.gram, sums.initial, Iterate(system, x0, np.eye(1)), 1.0)

    def value(move):
        return penalty(Iterate(entries.system(entries.vector(system) + move, system), x0, np.eye(1)))

    slopes = [(value(move) - value(-move)) / 2e-6 for move in 1e-6 * np.eye(len(entries))]
    assert value(0) > 0
    assert_allclose(-sums.gram[:-1, -1], slopes, atol=1e-5 * np.abs(slopes).max())


@pytest.mark.parametrize("focus", ["prediction", "simulation"])
def test_the_likelihood_is_that_of_the_prediction_errors_in_the_users_units(focus):
    rng = np.random.default_rng(2)
    Q = [[0.01, 0.06], [0.06, 1]]
    truth = lpvc.Model([[[0.5]], [[0.2]]], [[1]], [[1], [30]], [[0], [0]], K=[[0.2, 0]], Q=Q)
    data = systems.respond(truth, *systems.white_signals(3000, 1, 1, rng), rng)
    fit = lpvc.refine(truth, data, focus=focus)
    errors = data.y - fit.model.predict(data)
    expected = stats.multivariate_normal(cov=errors.T @ errors / len(errors)).logpdf(errors).sum()
    # The fit has an initial state of its own.
    assert fit.log_likelihood == pytest.approx(expected, abs=3)
    # A, B, the offset and K for two functions; C, D and the offset; less the state's scale and origin; and Q.
    assert fit.aic == pytest.approx(2 * (2 * 5 + 2 * 3 - 2 + 3) - 2 * fit.log_likelihood)


def test_the_aic_is_least_at_the_true_order():
    for seed in range(3):
        rng = np.random.default_rng(seed)
        truth = lpvc.Model([[0.6, 0.5], [-0.5, 0.6]], [[1], [0]], [[1, 1]], [[0]], Q=[[0.01]])
        data = systems.respond(truth, *systems.white_signals(2000, 1, 0, rng), rng)
        too_few, right = (lpvc.identify_subspace(data, order).aic for order in (1, 2))
        assert right < too_few - 1000
