"""What a change of a fit could take off some errors, against least squares on a Jacobian from differences."""

import numpy as np
import pytest
import systems
from problems import problem_on

from lpvc.estimation._evaluator import Evaluator
from lpvc.estimation._spec import Spec
from lpvc.estimation.passes._iterate import evaluate
from lpvc.estimation.passes._source import Source
from lpvc.estimation.passes._trajectory import trajectory
from lpvc.signals._records import Records


# The backward pass takes the last of these in several stretches.
@pytest.mark.parametrize("lengths", [(700,), (300, 40, 600), (70_000,)])
@pytest.mark.parametrize("predict", [False, True])
def test_it_is_what_least_squares_on_the_jacobian_leaves(predict, lengths):
    rng = np.random.default_rng(len(lengths))
    truth = systems.random_system(2, 1, 2, 1, rng)
    records = Records.of([systems.respond(truth, *systems.white_signals(n, 1, 1, rng), rng) for n in lengths])
    system, source, x0 = truth._system, Source(records), np.zeros((len(lengths), 2))
    problem, point = problem_on(source, Spec.of(system, predict)), evaluate(source, system, x0, predict)
    vector, weight = problem.black_box.vector(system), np.linalg.inv(np.linalg.cholesky(point.covariance))

    def errors(step):
        moved = problem.black_box.system(vector + step[: len(vector)], system)
        return trajectory(records, step[len(vector) :].reshape(x0.shape), moved, predict)

    steps = 1e-5 * np.eye(len(vector) + x0.size)
    J = np.array([((errors(step) - errors(-step)) @ weight.T).ravel() / 2e-5 for step in steps]).T
    # The second is mostly a change of the fit, and the third has nothing to do with it.
    noise = rng.standard_normal((2, *records.y.shape))
    given = [errors(0 * steps[0]), errors(5000 * steps[1]) - errors(0 * steps[0]) + 0.01 * noise[0], noise[1]]
    E = np.array([(e @ weight.T).ravel() for e in given]).T
    # Only the initial states have a prior here.
    J, E = np.vstack([J, steps[len(vector) :] / 1e-5]), np.vstack([E, np.zeros((x0.size, 3))])
    left = E - J @ np.linalg.lstsq(J, E, rcond=1e-7)[0]
    sizes = np.outer(*[np.linalg.norm(left, axis=0)] * 2)
    np.testing.assert_allclose(Evaluator(problem).unexplained(point, given) / sizes, left.T @ left / sizes, atol=0.01)
