"""The parts of the search for a scheduling map, against plain NumPy and known plants."""

import itertools
from types import SimpleNamespace

import nonlinear
import numpy as np
import pytest
from numpy.testing import assert_allclose
from problems import FLOOR, candidate, problem_on, start_at, with_random_map

import lpvc
from lpvc.base._clock import Clock
from lpvc.base._progress import silent
from lpvc.diagnostics._findings import HangsOnInitialState
from lpvc.estimation import _solve
from lpvc.estimation._spec import Spec
from lpvc.estimation.constraints import _contraction
from lpvc.estimation.passes._iterate import evaluate
from lpvc.estimation.passes._source import Source
from lpvc.identification import _verdict
from lpvc.model._state_space import System
from lpvc.scheduling._learned import LearnedScheduling
from lpvc.search import _ensemble, _learning, _map_moves, _shooting
from lpvc.search._candidate import contraction_rates
from lpvc.search._pool import Pool, Setting
from lpvc.search._request import Learning, Request
from lpvc.search._rule import Rule
from lpvc.signals._records import Records
from lpvc.signals._shuffling import new_experiment


def corners(A):
    return [A[0] + np.tensordot(signs, A[1:], 1) for signs in itertools.product((-1, 1), repeat=len(A) - 1)]


def standard(data):
    y, u = ((signal - signal.mean()) / signal.std() for signal in (data.y, data.u))
    return Records.of([lpvc.Data(y, u)])


def mapped(A, seed, signals=1):
    nx = len(A)
    linear = System.of(np.array([A], float), np.full((1, nx, 1), 0.2), np.eye(1, nx), np.zeros((1, 1)))
    return with_random_map(linear, np.ones(nx + 1), 4, signals, np.random.default_rng(seed))


def idle():
    pass


def lag(pole, used=None, signals=1):
    """With a static gain of 1, and if `used` marks its arguments a map that does nothing."""
    linear = System.of(
        np.full((1, 1, 1), pole, float), np.full((1, 1, 1), max(1 - pole, 0.01)), np.eye(1), np.zeros((1, 1))
    )
    return with_random_map(linear, used, 2, signals, np.random.default_rng(0)) if used else linear


def response(system, samples, error=0.0):
    u = np.random.default_rng(1).standard_normal((samples, 1))
    return Records.of([lpvc.Data(lpvc.Model._of(system).simulate(u) + np.reshape(error, (-1, 1)), u)])


def fitted(system, records, steps=0, origin="", **fields):
    start = start_at(system, False, origin=origin, x0=np.zeros((len(records.bounds), system.nx)), **fields)
    return candidate(start, Source(records)).advanced(steps, idle)


def pool_on(records):
    request = Request(None, "auto", None, None, None, False, False, (), None, 1, Clock(None, silent, True))
    problem = problem_on(Source(records), Spec.of(lag(0.5), False), floor=FLOOR)
    return Pool(Setting(request, problem, Rule()), lambda delays: records)


def test_the_barrier_and_its_derivatives_are_those_of_its_definition():
    rng, rate, n = np.random.default_rng(3), 0.9, 3
    A, basis = 0.07 * rng.standard_normal((3, n, n)), np.eye(n) + 0.2 * rng.standard_normal((n, n))

    def defined(move):
        E = move[A.size :].reshape(n, n)
        T = (np.eye(n) + (E + E.T) / 2) @ basis
        matrices = (T @ corner @ np.linalg.inv(T) / rate for corner in corners(A + move[: A.size].reshape(A.shape)))
        return -sum(np.log(1 - np.linalg.svd(M)[1] ** 2).sum() for M in matrices)

    barrier, moves = _contraction.barrier(rate, A), 1e-4 * np.eye(A.size + n * n)
    gradient, hessian = barrier.derivatives(A, basis)
    assert_allclose(barrier(A, basis), defined(0 * moves[0]))
    assert_allclose(gradient, [(defined(move) - defined(-move)) / 2e-4 for move in moves], atol=1e-5)
    move = np.append(1e-4 * rng.standard_normal(A.size), np.zeros(n * n))
    assert_allclose(move @ hessian @ move, defined(move) + defined(-move) - 2 * defined(0 * move), rtol=1e-4)
    # To first order, E moves each corner by E M - M E. The Gauss-Newton Hessian is exact for that move.
    move = 1e-4 * rng.standard_normal(A.size + n * n)

    def linearised(move):
        E, change = move[A.size :].reshape(n, n), move[: A.size].reshape(A.shape)
        at, by = ([basis @ c @ np.linalg.inv(basis) / rate for c in corners(each)] for each in (A, change))
        moved = (M + d + ((E + E.T) @ M - M @ (E + E.T)) / 2 for M, d in zip(at, by, strict=True))
        return -sum(np.log(1 - np.linalg.svd(M)[1] ** 2).sum() for M in moved)

    assert_allclose(move @ hessian @ move, linearised(move) + linearised(-move) - 2 * defined(0 * move), rtol=1e-4)
    assert barrier(20 * A, basis) == np.inf


@pytest.mark.parametrize("rate", [0.7, 0.99])
def test_a_certificate_holds_throughout_and_costs_nothing_where_the_plant_has_one(rate):
    records = standard(nonlinear.saturated_actuator(0.4, 0.5, 0.02).record(500, 4))
    fits = [fitted(mapped([[0.8, 0.4], [-0.4, 0.8]], seed), records, rate=rate) for seed in range(5)]
    for fit, steps in itertools.product(fits, range(10, 70, 10)):
        T = fit.advanced(steps, idle).as_start("").basis
        assert max(np.linalg.norm(T @ corner @ np.linalg.inv(T), 2) for corner in corners(fit.system.A)) < rate
    # The plant's poles have a radius of 0.85.
    assert (min(fit.error for fit in fits) < 0.03) == (rate > 0.85)


@pytest.mark.parametrize(("edge", "diverges"), [(1.05, True), (1.3, False)])
def test_a_fit_is_tried_on_a_slightly_larger_input(edge, diverges):
    u = np.tile(np.repeat([0.0, 1.0, -1.0], 20), 5)[:, None]
    # The pole is 0.5 up to the edge in u, and 1.5 beyond.
    weights = np.array([[0, 500.0]]), np.array([-500 * edge]), np.array([[9.0]]), np.zeros(1)
    step = LearnedScheduling(*weights, np.array([False, True]), 1, 1)
    system = lag(0.5, [0, 1])._replace(A=np.array([[[1.0]], [[0.5]]]), scheduling=step)
    assert fitted(system, Records.of([lpvc.Data(lpvc.Model._of(lag(0.5)).simulate(u), u)])).diverges == diverges


@pytest.mark.parametrize(("pole", "grows"), [(1, False), (1.0015, False), (1.003, True)])
def test_on_short_segments_an_integrator_is_told_from_a_run_away(pole, grows):
    fit = fitted(lag(pole, [0, 1]), _shooting.segments(response(lag(1), 640), 32), integrates=True)
    assert fit.diverges == grows


@pytest.mark.parametrize(("error", "count"), [(0.25, 15), (0.35, 30)])
def test_the_first_starts_are_doubled_for_a_poor_fit_and_most_keep_a_certificate(error, count):
    records = response(lag(0.5), 1000, error * np.random.default_rng(0).standard_normal(1000))
    arguments = pool_on(records), [fitted(lag(0.5), records)]
    moves, integrating = (
        _map_moves.MapMoves(*arguments, rates, Learning(None, None, 0), np.random.default_rng(0))
        for rates in ((None, *contraction_rates(records)), (None,))
    )
    first = list(moves.first())
    rates = [start.spec.rate for start in first]
    assert [rate and round(-1 / np.log(rate)) for rate in rates] == [None, 20, 1000] * (count // 3)
    assert {(start.system.scheduling.signals, start.system.scheduling.hidden) for start in first} == {(1, 5), (2, 7)}
    assert not any(start.spec.rate or start.system.scheduling.used[-1] for start in integrating.first())
    for signals in (2, 3):
        near = moves._neighbours(fitted(lag(0.5, [1, 1], signals), records))
        assert max(start.system.scheduling.signals for start in near) == 3


def test_dear_steps_get_fewer_starts():
    counts = [_map_moves._affordable(15, SimpleNamespace(step_work=work)) for work in (1e6, 4e8, 1e9, 1e11)]
    assert counts == [15, 15, 6, 3]


def test_a_map_that_can_form_p_takes_over_an_affine_model():
    rng, truth = np.random.default_rng(0), lpvc.Model([[[0.5]], [[0.3]]], [[1]], [[1]], [[0]])
    u, p = rng.uniform(-1, 1, (2, 500, 1))
    records = Records.of([lpvc.Data(truth.simulate(u, p), u, p)])
    weights = np.array([[0, 0, 0.1]]), np.zeros(1), np.ones((1, 1)), np.zeros(1)
    gentle = LearnedScheduling(*weights, np.array([False, False, True]), 1, 1)
    system = _map_moves.rescheduled(fitted(truth._system, records), p, gentle)
    assert lpvc.bfr(records.y[20:], lpvc.Model._of(system).simulate(u, p)[20:]) > 99.9


@pytest.mark.parametrize(("samples", "expected"), [(500, 4000), (2000, 8192), (9000, 9000)])
def test_the_new_input_is_longer_and_made_of_rescaled_stretches(samples, expected):
    records = Records.of([lpvc.Data(np.zeros(samples), np.ones(samples), np.arange(samples))])
    new = new_experiment(records, np.random.default_rng(0))
    assert expected <= new.samples < expected + samples / 9
    assert 1 / 1.2 <= new.u.min() < 0.9 and 1.1 < new.u.max() <= 1.2
    stretches = 1 + np.sum(abs(np.diff(new.p[:, 0])) != 1)
    assert stretches == pytest.approx(10 * new.samples / samples, rel=0.05)


@pytest.mark.parametrize(("spread", "warns"), [(0.12, False), (0.18, True)])
def test_fits_that_disagree_are_warned_of(spread, warns):
    assert bool(_verdict.of_ensemble(_ensemble.Agreement(None, 3, spread))) == warns


@pytest.mark.parametrize(("glitch", "warns"), [(0.1, False), (0.25, True)])
def test_a_fit_that_hangs_on_its_initial_state_is_warned_of(glitch, warns):
    # The predictor forgets the state at once, so its first sample alone sets the level of the whole free run.
    fit = fitted(lag(1.0), response(lag(1.0), 400, glitch * np.eye(1, 400)))
    point = fit.point._replace(system=fit.system._replace(K=1 / fit.system.C))
    assert [type(finding) for finding in _verdict._of_initial_state(fit, point)] == [HangsOnInitialState] * warns


def test_a_gain_that_holds_only_from_its_own_initial_state_is_not_taken(monkeypatch):
    fit = fitted(lag(0.5, [0, 1]), response(lag(0.5), 400, 0.05 * np.sin(np.arange(400))))
    lucky = fit.point._replace(system=fit.system._replace(K=fit.system.K + 9 / fit.system.C[0]))
    monkeypatch.setattr(_solve, "solve", lambda *_: SimpleNamespace(point=lucky))
    system = _solve.with_best_gain(fit.problem, fit.point).system
    assert evaluate(fit.source, system, fit.point.x0, True).misfit <= fit.point.misfit + 1e-9


def search_on(records, noise=1.0):
    search = _learning.MapSearch.__new__(_learning.MapSearch)
    search.pool, search._part = pool_on(records), records
    search.pool.records = lambda delays: search._part
    predictor = SimpleNamespace(point=SimpleNamespace(misfit=np.log(noise)), system=lag(1))
    search._plain = SimpleNamespace(candidates=[predictor])
    return search


@pytest.mark.parametrize(
    ("pole", "rest", "expected"), [(1, 0, True), (0.997, 0, True), (0.98, 0, False), (1, 0.5, False)]
)
def test_a_plant_integrates_if_a_pole_is_too_slow_for_the_record_and_matters(pole, rest, expected):
    records = response(lag(pole), 800, rest * np.sin(np.arange(800)))
    assert search_on(records)._needs_integrator(fitted(lag(pole), records)) == expected


def test_segments_are_as_short_as_the_noise_allows():
    records = response(lag(1.0), 2048, np.cumsum(np.cumsum(2e-5 * np.sin(np.arange(2048) / 40))))
    cuts = [search_on(records, noise)._cut([fitted(lag(1.0), records)]) for noise in (1e-6, 2.5e-4, 0.1)]
    shortest, middle, longest = (cut.records.lengths.max() for [cut] in cuts)
    assert 32 == shortest < middle < longest == 256


def test_the_formed_model_is_better_than_the_typical_fit_to_a_short_record():
    plant, ratios = nonlinear.saturated_sensor(0.5, 0.4, 0.1), []
    for draw in range(5):
        short, test = plant.record(90, draw), plant.record(2000, 9, noisy=False)
        y, u = ((new - old.mean()) / old.std() for new, old in ((test.y, short.y), (test.u, short.u)))
        pool = pool_on(records := standard(short))
        with np.errstate(all="ignore"):
            pool.candidates = [fitted(mapped([[0.7, 0.3], [-0.3, 0.7]], k, 2), records, 20, str(k)) for k in range(7)]
            agreement = _ensemble.agreed(pool, pool.ranking(pool.candidates).leader, np.random.default_rng(draw))
            errors = [
                np.std((lpvc.Model._of(c.system).simulate(u) - y)[50:]) for c in (agreement.fit, *pool.candidates)
            ]
        ratios += [errors[0] / np.median(errors[1:])] * agreement.is_formed
    assert len(ratios) >= 2 and np.median(ratios) < 1


def test_the_drift_is_settled_on_the_whole_record_even_if_the_run_is_lost_in_it():
    records = response(lag(1), 8000)
    wrong = lag(1.002)._replace(state_offset=np.array([[1e-3]]))
    settled = candidate(_shooting.joined_up(fitted(wrong, _shooting.segments(records, 32)), records), Source(records))
    # What is left comes from the first segment's initial state, which the wrong system gave.
    assert settled.error < 0.1 * records.y.std() and settled.system.A.item() == pytest.approx(1, abs=0.5 / 8000)
