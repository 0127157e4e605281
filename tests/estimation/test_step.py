"""The compiled algebra of a step, and the cheaper ways to J'J, against plain NumPy and the whole sums."""

import contextlib
import signal as signals
import threading

import numpy as np
import pytest
import systems
from numpy.testing import assert_allclose, assert_array_equal
from problems import problem_on
from scipy import linalg, signal

import lpvc
from lpvc import _kernels
from lpvc.base._threads import one_blas_thread, one_pool
from lpvc.estimation._evaluator import Evaluator
from lpvc.estimation._solve import Minimisation, Options, advance
from lpvc.estimation._spec import Spec
from lpvc.estimation.passes import _normal_equations, _sketch
from lpvc.estimation.passes._iterate import evaluate, misfits
from lpvc.estimation.passes._normal_equations import normal_equations
from lpvc.estimation.passes._source import Source
from lpvc.estimation.passes._trajectory import trajectory
from lpvc.signals._records import Records, bounds_of

each_size = pytest.mark.parametrize("n", [1, 2, 7, 40])


def positive(n, rng, decades=0):
    root, scales = rng.standard_normal((n, 3 * n + 2)), 10 ** rng.uniform(-decades, decades, n)
    return root @ root.T * np.outer(scales, scales)


@each_size
def test_the_noises_root_weight_and_misfit(n):
    covariance = positive(n, np.random.default_rng(n))
    root, weight = _kernels.noise_root(covariance), _kernels.noise_weight(covariance)
    assert_allclose(root @ root.T, covariance, rtol=1e-7, atol=1e-7)
    assert_allclose(weight @ covariance @ weight.T, np.eye(n), atol=1e-7)
    assert _kernels.misfit(covariance) == pytest.approx(np.linalg.slogdet(covariance)[1] / 2, abs=1e-7 * n)
    assert _kernels.misfit(np.zeros((n, n)), 1e-3) == pytest.approx(n * np.log(1e-3))


@each_size
def test_solving_keeps_its_digits_across_sixteen_decades(n):
    rng = np.random.default_rng(n)
    matrix = positive(n, rng, 8)
    scales = np.sqrt(np.diag(matrix))
    x = rng.standard_normal(n) / scales
    assert_allclose(_kernels.solve_scaled(matrix, matrix @ x) * scales, x * scales, atol=1e-8)
    assert_allclose(scales[:, None] * _kernels.invert_scaled(matrix) @ matrix / scales, np.eye(n), atol=1e-8)


@each_size
@pytest.mark.parametrize("predict", [False, True])
def test_the_growth_of_a_linear_system_is_that_of_its_poles(n, predict):
    system = systems.any_model(n, 1, 2, 0, np.random.default_rng(n))._system
    poles = np.linalg.eigvals(system.A[0] - predict * system.K[0] @ system.C[0])
    assert _kernels.LinearGrowth(system, predict)(system) == pytest.approx(np.log(np.abs(poles).max()))


@pytest.mark.parametrize("ny", [1, 2])
@pytest.mark.parametrize("pole", [0, 0.5, 0.9, 0.99])
def test_the_correlation_time_is_the_sum_of_the_autocorrelations_up_to_their_first_zero(pole, ny):
    for seed in range(5):
        errors = signal.lfilter([1], [1, -pole], np.random.default_rng(seed).standard_normal((3000, ny)), axis=0)
        correlations = np.mean([np.correlate(e, e, "full")[len(e) - 1 :] / (e @ e) for e in errors.T], axis=0)
        expected = 2 * correlations[: np.argmax(correlations <= 0)].sum() - 1
        assert _kernels.correlation_time(errors) == pytest.approx(expected, rel=0.02)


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
    evaluator = Evaluator(problem_on(source, Spec.of(system, predict)))
    assert evaluator._sketch.columns == len(evaluator.structure.entries) - 3 * 4
    whole = normal_equations(source, x0, system, predict, 1, _kernels.noise_weight(point.covariance), 512)
    for own, other in zip(evaluator.equations(point), whole[1:3], strict=True):
        assert_allclose(own, other, atol=1e-9 * np.abs(other).max())


@pytest.mark.parametrize("in_lanes", [False, True])
@pytest.mark.parametrize("predict", [False, True])
def test_segments_join_to_the_sums_of_one_pass_with_any_number_of_threads(predict, in_lanes, monkeypatch):
    monkeypatch.setattr(_normal_equations, "_HALVED_WORK", np.inf)
    whole = normal_equations(*case(predict, 1, (500, 3, 120)))
    for name, value in (("_HALVED_WORK", 0), ("_SEGMENT_WORK", 1), ("_SHORTEST_SEGMENT", 7)):
        monkeypatch.setattr(_normal_equations, name, value)
    monkeypatch.setattr(_normal_equations, "_LEAST_LANE_ROWS", 0 if in_lanes else np.inf)
    with one_pool():
        one, three = (normal_equations(*case(predict, 1, (500, 3, 120), threads)) for threads in (1, 3))
    assert_same_sums(one, whole)
    assert_array_equal(one.gram, three.gram)
    assert not (one.gram == whole.gram).all()


def test_errors_alone_on_a_record_that_is_cut(monkeypatch):
    source, x0, system, *_ = case(True, 1, (17_000, 40, 16_700, 50_000))
    whole = evaluate(source, system, x0, True).covariance
    monkeypatch.setattr(_normal_equations, "_UNCUT_ERRORS", 1000)
    with one_pool():
        assert_allclose(evaluate(Source(source.records, 2), system, x0, True).covariance, whole, rtol=1e-10)


@pytest.mark.parametrize("predict", [False, True])
def test_systems_of_any_orders_run_side_by_side(predict):
    source, rng = case(predict, 1, (300, 4, 90), 2)[0], np.random.default_rng(0)
    some = [systems.any_model(order, 2, 2, 1, rng)._system for order in (1, 5, 3)]
    some.append(some[0]._replace(A=some[0].A + 99))
    states = [rng.standard_normal((3, system.nx)) for system in some]
    with one_pool():
        together = misfits(source, some, states, predict)
    assert together == [evaluate(source, *pair, predict).misfit for pair in zip(some, states, strict=True)]
    assert together[-1] == np.inf


def test_jobs_are_equally_long_and_cover_each_record_once():
    rng = np.random.default_rng(0)
    for _ in range(200):
        lengths, count = rng.integers(0, rng.choice([3, 50]), rng.integers(1, 6)), int(rng.integers(1, 12))
        bounds = bounds_of(lengths.tolist()) + 7 * np.arange(len(lengths))[:, None]
        spans, origins, jobs = _normal_equations._even_jobs(bounds.tobytes(), count)
        covered = [t for _, start, stop in spans.tolist() for t in range(start, stop)]
        assert covered == [t for start, stop in bounds.tolist() for t in range(start, stop)]
        assert origins[origins >= 0].tolist() == list(range(len(lengths)))
        assert_array_equal(spans[origins >= 0, 1], bounds[:, 0])
        assert jobs[0] == 0 and np.ptp(np.diff(np.append(0, np.cumsum(spans[:, 2] - spans[:, 1]))[jobs])) <= 1


@pytest.mark.parametrize("predict", [False, True])
def test_the_states_at_some_times(predict):
    source, x0, system, *_ = case(predict, 1, (300, 4, 90))
    states, times = np.empty((394, 3)), np.array([5, 299, 300, 303, 350, 17, 5])
    trajectory(source.records, x0, system, predict, states)
    assert_allclose(_normal_equations.states_at(source, x0, system, predict, times), states[times], atol=1e-12)


@pytest.mark.parametrize("seed", range(3))
def test_only_the_modes_that_grow_and_those_beside_them_are_damped(seed):
    blocks = 1.02 * np.array([[0.6, 0.8], [-0.8, 0.6]]), 0.99 * np.array([[0.6, 0.8], [-0.8, 0.6]]), 0.9, -0.5
    basis = np.random.default_rng(seed).standard_normal((6, 6))
    A = basis @ linalg.block_diag(*blocks) @ np.linalg.inv(basis)
    system = lpvc.Model(A, np.ones((6, 1)), np.ones((1, 6)), [[0]])._system
    damped = _kernels.damped_where_needed(system, False, np.log(1.02), 0.98)
    expected = [0.5, 0.9, *[0.98 * 0.99] * 2, *[0.98 * 1.02] * 2]
    assert_allclose(np.sort(np.abs(np.linalg.eigvals(damped.A[0]))), expected, atol=1e-9)


def far_starts(threads, count, samples=600):
    """Runs that take over ten steps."""
    rng = np.random.default_rng(1)
    data = systems.respond(systems.PAPER, *systems.paper_signals(samples, rng), rng)
    source, starts = Source(Records.of([data]), threads), (systems.any_model(4, 1, 1, 1, rng) for _ in range(count))
    points = (evaluate(source, model._system, np.zeros((1, 4)), True) for model in starts)
    return [
        Minimisation(problem_on(source.with_channels(1), Spec.of(point.system)), point, Options()) for point in points
    ]


@pytest.mark.parametrize("samples", [600, 6000])
@one_blas_thread()  # as every estimator holds it
def test_runs_side_by_side_end_where_each_does_alone(samples):
    alone, together = [run.run(12) for run in far_starts(1, 5, samples)], far_starts(3, 5, samples)
    ticks, before = [], threading.active_count()
    with one_pool():
        advance(together, 12, lambda: ticks.append(threading.get_ident()), bool)
    for one, other in zip(alone, together, strict=True):
        assert_array_equal(one.point.system.numbers(), other.point.system.numbers())
    assert ticks == [threading.get_ident()] * sum(run.iterations for run in alone)
    assert threading.active_count() == before


def test_a_run_gives_up_once_three_times_its_last_three_gains_would_not_reach_the_cost_to_beat():
    (run,) = far_starts(1, 1)
    misfits = [run.run(steps).point.misfit for steps in range(4)]
    reach = misfits[3] - 3 * (misfits[0] - misfits[3])
    for cost, steps in ((reach - 1e-9, 3), (reach + 1e-9, 4), (-np.inf, 3)):
        (run,) = far_starts(1, 1)
        run.cost_to_beat = cost
        assert run.run(4).iterations == steps


@pytest.mark.parametrize("threads", [1, 3])
@pytest.mark.parametrize("error", [np.linalg.LinAlgError, ZeroDivisionError])
def test_a_breakdown_ends_one_run_and_any_other_error_the_call(threads, error):
    def fails(system):
        raise error

    runs, before = far_starts(threads, 4), threading.active_count()
    runs[2]._bounds, runs[2].has_bounds = [fails], True
    with one_pool(), pytest.raises(error) if error is ZeroDivisionError else contextlib.nullcontext():
        advance(runs, 3, bool, bool)
        assert [run.iterations for run in runs] == [3, 3, 0, 3] and isinstance(runs[2].error, error)
    assert threading.active_count() == before


@pytest.mark.skipif(not hasattr(signals, "setitimer"), reason="there is no interval timer")
@pytest.mark.parametrize("threads", [1, 2])
def test_a_signal_stops_all_runs(threads):
    def handler(number, frame):
        if any(run.iterations for run in runs):
            signals.setitimer(signals.ITIMER_VIRTUAL, 0)
            raise InterruptedError

    runs, before = far_starts(threads, 16, 100_000), signals.signal(signals.SIGVTALRM, handler)
    signals.setitimer(signals.ITIMER_VIRTUAL, 0.005, 0.005)
    try:
        with one_pool(), pytest.raises(InterruptedError):
            advance(runs, 200, bool, bool)
    finally:
        signals.setitimer(signals.ITIMER_VIRTUAL, 0)
        signals.signal(signals.SIGVTALRM, before)
    assert not runs[-1].has_begun


def test_a_system_may_be_unaligned_but_not_of_another_type():
    source, x0, system, *_ = case(True, 1, (50,))
    numbers = system.numbers()
    unaligned = np.frombuffer(b"-" + numbers.tobytes(), offset=1)
    assert (
        evaluate(source, system.with_numbers(unaligned), x0, True).misfit == evaluate(source, system, x0, True).misfit
    )
    with pytest.raises(ValueError, match="do not agree"):
        evaluate(source, system.with_numbers(numbers.astype(np.float32)), x0, True)
