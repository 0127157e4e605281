"""A structure that the package does not know is fitted by its optimiser."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, signal

import lpvc
from lpvc.estimation._problem import Problem
from lpvc.estimation._solve import Options, solve
from lpvc.estimation._spec import Spec
from lpvc.estimation.passes._iterate import evaluate
from lpvc.estimation.passes._source import Source
from lpvc.estimation.preparation._prepare import prepare
from lpvc.estimation.structures._structure import Structure
from lpvc.model._state_space import System


class Lag(Structure):
    """The log of a rate, and a static gain."""

    groups = np.arange(2)

    def system(self, vector, like):
        pole = np.exp(-np.exp(vector[0]))
        return like._replace(A=np.full((1, 1, 1), pole), B=np.full((1, 1, 1), vector[1] * (1 - pole)))


@pytest.mark.parametrize("most_gain", [np.inf, 1.5])
@pytest.mark.parametrize("seed", range(3))
def test_it_reaches_the_minimum_that_scipy_finds(seed, most_gain):
    u, e = np.random.default_rng(seed).standard_normal((2, 1000))
    scaling, records = prepare(lpvc.Data(signal.lfilter([0, 0.3], [1, -0.8], u) + 0.05 * e, u), 1, 1)
    structure, source, first = Lag(), Source(records), np.array([-3.0, 1.0])
    structure.bounds[1, 1] = most_gain
    system = structure.system(first, System.zeros(1, 1, 1, scaling.scheduling)._replace(C=np.ones((1, 1, 1))))
    start = evaluate(source, system, np.zeros((1, 1)), False)._replace(parameters=first)
    run = solve(Problem(source, scaling, Spec.of(system, False), own_structure=structure), start, Options())

    def errors(vector):
        pole = np.exp(-np.exp(vector[0]))
        y = signal.lfilter([0, vector[1] * (1 - pole)], [1, -pole], records.u[:, 0], zi=vector[2:])[0]
        return y - records.y[:, 0]

    theirs = optimize.least_squares(errors, [*first, 0], bounds=(-np.inf, [np.inf, most_gain, np.inf]))
    deviations = np.sqrt(np.diag(np.linalg.inv(theirs.jac.T @ theirs.jac)) * np.mean(theirs.fun**2))
    assert run.converged
    assert_allclose((np.append(run.point.parameters, run.point.x0) - theirs.x) / deviations, 0, atol=0.15)
