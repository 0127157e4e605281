"""The compiled algebra of a step, and the cheaper ways to J'J, against plain NumPy and the whole sums."""

import threading

import numpy as np
import pytest
import systems
from numpy.testing import assert_allclose, assert_array_equal
from scipy import signal

from lpvc._kernels import _step
from lpvc.base._threads import map_in_order, one_pool
from lpvc.refinement import _normal_equations, _sketch
from lpvc.refinement._criterion import Criterion, Goal
from lpvc.refinement._iterate import evaluate
from lpvc.refinement._normal_equations import normal_equations
from lpvc.refinement._source import Source
from lpvc.signals._records import Records, bounds_of

each_size = pytest.mark.parametrize("n", [1, 2, 7, 40])


def positive(n, rng, decades=0):
    root, scales = rng.standard_normal((n, 3 * n + 2)), 10 ** rng.uniform(-decades, decades, n)
    return root @ root.T * np.outer(scales, scales)


@each_size
def test_the_noises_root_weight_and_misfit(n):
    covariance = positive(n, np.random.default_rng(n))
    root, weight = _step.noise_root(covariance), _step.noise_weight(covariance)
    assert_allclose(root @ root.T, covariance, rtol=1e-7, atol=1e-7)
    assert_allclose(weight @ covariance @ weight.T, np.eye(n), atol=1e-7)
    assert _step.misfit(covariance) == pytest.approx(np.linalg.slogdet(covariance)[1] / 2, abs=1e-7 * n)
    assert _step.misfit(np.zeros((n, n)), 1e-3) == pytest.approx(n * np.log(1e-3))


@each_size
def test_solving_keeps_its_digits_across_sixteen_decades(n):
    rng = np.random.default_rng(n)
    matrix = positive(n, rng, 8)
    scales = np.sqrt(np.diag(matrix))
    x = rng.standard_normal(n) / scales
    assert_allclose(_step.solve_scaled(matrix, matrix @ x) * scales, x * scales, atol=1e-8)
    assert_allclose(scales[:, None] * _step.invert_scaled(matrix) @ matrix / scales, np.eye(n), atol=1e-8)


@each_size
@pytest.mark.parametrize("predict", [False, True])
def test_the_growth_of_a_linear_system_is_that_of_its_poles(n, predict):
    system = systems.any_model(n, 1, 2, 0, np.random.default_rng(n))._system
    poles = np.linalg.eigvals(system.A[0] - predict * system.K[0] @ system.C[0])
    assert _step.LinearGrowth(system, predict)(system) == pytest.approx(np.log(np.abs(poles).max()))


@pytest.mark.parametrize("pole", [0, 0.5, 0.9, 0.99])
def test_the_correlation_time_is_the_sum_of_the_autocorrelations_up_to_their_first_zero(pole):
    for seed in range(5):
        errors = signal.lfilter([1], [1, -pole], np.random.default_rng(seed).standard_normal((3000, 2)), axis=0)
        correlations = np.mean([np.correlate(e, e, "full")[len(e) - 1 :] / (e @ e) for e in errors.T], axis=0)
        expected = 2 * correlations[: np.argmax(correlations <= 0)].sum() - 1
        assert _step.correlation_time(errors) == pytest.approx(expected, rel=0.02)


def case(predict, scheduling, lengths, threads=1):
    rng = np.random.default_rng([predict, scheduling])
    system = systems.any_model(3, 2, 2, scheduling, rng)._system
    y, u, p = (rng.uniform(-1, 1, (sum(lengths), k)) for k in (2, 2, scheduling))
    y[rng.random(y.shape) < 0.1] = np.nan
    source, x0 = Source(Records(y, u, p, bounds_of(lengths)), threads), rng.standard_normal((len(lengths), 3))
    return source, x0, system, predict, 1, np.diag([1.0, 2.0]), 512


def assert_same_sums(ours, theirs):
    for own, other in zip(ours[:3], theirs[:3], strict=True):
        assert_allclose(own, other, atol=1e-9 * np.abs(other).max())


@pytest.mark.parametrize("scheduling", [0, 2])
@pytest.mark.parametrize("predict", [False, True])
def test_the_independent_columns_give_all_of_them(predict, scheduling, monkeypatch):
    source, x0, system, *_ = case(predict, scheduling, (300, 4, 90))
    point = evaluate(source, system, x0, predict)._replace(covariance=np.diag([1, 0.25]))
    monkeypatch.setattr(_sketch, "_CHOOSING_WORK", -np.inf)
    criterion = Criterion(source, system, Goal(predict, 1))
    assert criterion._sketch.columns == len(criterion.structure.entries) - 3 * 4
    whole = normal_equations(source, x0, system, predict, 1, _step.noise_weight(point.covariance), 512)
    for own, other in zip(criterion.equations(point), whole[1:3], strict=True):
        assert_allclose(own, other, atol=1e-9 * np.abs(other).max())


@pytest.mark.parametrize("predict", [False, True])
def test_segments_join_to_the_sums_of_one_pass_with_any_number_of_threads(predict, monkeypatch):
    monkeypatch.setattr(_normal_equations, "_HALVED_WORK", np.inf)
    whole = normal_equations(*case(predict, 1, (500, 3, 120)))
    for name, value in (("_HALVED_WORK", 0), ("_SEGMENT_WORK", 1), ("_SHORTEST_SEGMENT", 7)):
        monkeypatch.setattr(_normal_equations, name, value)
    with one_pool():
        one, three = (normal_equations(*case(predict, 1, (500, 3, 120), threads)) for threads in (1, 3))
    assert_same_sums(one, whole)
    assert_array_equal(one.gram, three.gram)
    assert not (one.gram == whole.gram).all()


def test_errors_alone_on_a_record_that_is_cut(monkeypatch):
    source, x0, system, *_ = case(True, 1, (40_000,))
    whole = evaluate(source, system, x0, True).covariance
    monkeypatch.setattr(_normal_equations, "_UNCUT_ERRORS", 1000)
    with one_pool():
        assert_allclose(evaluate(Source(source.records, 2), system, x0, True).covariance, whole, rtol=1e-10)


@pytest.mark.parametrize("is_brief", [False, True])
def test_jobs_may_spread_jobs_and_no_thread_outlives_the_call(is_brief):
    def outer(job, poll):
        return list(map_in_order(lambda k, poll: 10 * job + k, range(3), 2, is_brief))

    before = threading.active_count()
    with one_pool():
        assert list(map_in_order(outer, range(9), 2)) == [[10 * job + k for k in range(3)] for job in range(9)]
        with pytest.raises(ZeroDivisionError):
            list(map_in_order(lambda job, poll: 1 / job, [1, 0], 2, is_brief))
    assert threading.active_count() == before
