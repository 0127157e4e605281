"""The parts of the search for a scheduling map, against plain NumPy and known plants."""

import itertools
import types

import nonlinear
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import signal

import lpvc
from lpvc.learning import _agreement, _pieces, _result, _rule, _search, _starts
from lpvc.learning._member import Member, Start
from lpvc.learning._request import Request
from lpvc.model._network import Network
from lpvc.model._system import System
from lpvc.refinement import _contraction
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
    return linear.with_network(Network.drawn(np.ones(nx + 1, bool), 4, signals, np.random.default_rng(seed)))


def idle():
    pass


def lag(pole, used=None, signals=1):
    """With a static gain of 1, and if `used` marks its arguments a map that does nothing."""
    linear = System.of(
        np.full((1, 1, 1), pole, float), np.full((1, 1, 1), max(1 - pole, 0.01)), np.eye(1), np.zeros((1, 1))
    )
    return linear.with_network(Network.drawn(used, 2, signals, np.random.default_rng(0))) if used else linear


def response(system, samples, error=0.0):
    u = np.random.default_rng(1).standard_normal((samples, 1))
    return Records.of([lpvc.Data(lpvc.Model._of(system).simulate(u) + np.reshape(error, (-1, 1)), u)])


def with_error(member, error, pace=0.0):
    member.fit.point, member.pace = member.point._replace(covariance=np.array([[error**2]])), pace
    return member


def doubts(warn, *arguments):
    notes = types.SimpleNamespace(add=(found := []).append)
    warn(*arguments, notes)
    return " ".join(map(str, found))


def test_the_barrier_and_its_derivatives_are_those_of_its_definition():
    rng, rate, n = np.random.default_rng(3), 0.9, 3
    A, basis = 0.07 * rng.standard_normal((3, n, n)), np.eye(n) + 0.2 * rng.standard_normal((n, n))

    def defined(move):
        E = move[A.size :].reshape(n, n)
        T = (np.eye(n) + (E + E.T) / 2) @ basis
        matrices = (T @ corner @ np.linalg.inv(T) / rate for corner in corners(A + move[: A.size].reshape(A.shape)))
        return -sum(np.log(1 - np.linalg.svd(M)[1] ** 2).sum() for M in matrices)

    barrier, moves = _contraction.Barrier(rate), 1e-4 * np.eye(A.size + n * n)
    gradient, hessian = barrier.derivatives(A, basis)
    assert_allclose(barrier(A, basis), defined(0 * moves[0]))
    assert_allclose(gradient, [(defined(move) - defined(-move)) / 2e-4 for move in moves], atol=1e-5)
    move = np.append(1e-4 * rng.standard_normal(A.size), np.zeros(n * n))
    assert_allclose(move @ hessian @ move, defined(move) + defined(-move) - 2 * defined(0 * move), rtol=1e-4)
    assert barrier(20 * A, basis) == np.inf


@pytest.mark.parametrize("rate", [0.7, 0.99])
def test_a_certificate_holds_throughout_and_costs_nothing_where_the_plant_has_one(rate):
    records = standard(nonlinear.saturated_actuator(0.4, 0.5, 0.02).record(500, 4))
    member = Member(Start(1, mapped([[0.8, 0.4], [-0.4, 0.8]], 2), rate), records)
    for _ in range(6):
        T = member.advanced(10, idle).fit.basis
        assert max(np.linalg.norm(T @ corner @ np.linalg.inv(T), 2) for corner in corners(member.system.A)) < rate
    # The plant's poles have a radius of 0.85.
    assert (member.error < 0.03) == (rate > 0.85)


@pytest.mark.parametrize(("edge", "is_last"), [(1.2, True), (1.4, False)])
def test_a_fit_that_bursts_on_a_larger_input_comes_last(edge, is_last):
    u = np.repeat([0.0, 1.0, -1.0], 60)[:, None]
    # The pole is 0.5 up to the edge in u, and 1.5 beyond.
    step = Network(
        np.array([[0, 50.0]]), np.array([-50 * edge]), np.array([[9.0]]), np.zeros(1), np.array([False, True])
    )
    bursting = mapped([[1.0]], 0)._replace(A=np.array([[[1.0]], [[0.5]]]), network=step)
    records = Records.of([lpvc.Data(lpvc.Model([[0.5]], [[0.2]], [[1]], [[0]]).simulate(u), u)])
    exact, rough = (Member(Start(1, system, None), records) for system in (bursting, mapped([[0.4]], 0)))
    assert exact.misfit < rough.misfit
    assert (_rule.ranked([exact, rough]) == [rough, exact]) == is_last


@pytest.mark.parametrize(
    ("pole", "drifts", "runs_away"), [(1, False, False), (1.0015, True, False), (1.003, True, True)]
)
def test_an_integrator_is_told_from_a_drift_and_from_a_run_away(pole, drifts, runs_away):
    member = Member(Start(1, lag(pole), None), response(lag(pole), 1000, 0.01))
    assert (member.drifts, member.runs_away) == (drifts, runs_away)


@pytest.mark.parametrize(
    ("system", "rate", "parts"),
    [
        (lag(0.5, [0, 1], signals=2), 0.9, 1),
        (lag(0.5, [1, 1]), 0.9, 2),
        (lag(0.999, [0, 1]), 0.9999, 2),
        (lag(0.5, [0, 1]), None, 4),
    ],
    ids=["a signal", "reading the state", "a slow state", "no certificate"],
)
def test_where_the_errors_are_not_noise_each_part_must_gain_three_per_cent(system, rate, parts):
    records = response(lag(0.5), 10_000, 0.3 * np.sin(2 * np.arange(10_000)))
    plain, richer = Member(Start(1, lag(0.5, [0, 1]), 0.9), records), Member(Start(2, system, rate), records)
    rule = _rule.Rule([plain])
    price = rule.cost(with_error(richer, plain.error), 0) - rule.cost(plain, 0)
    assert price == pytest.approx(0.03 * parts, abs=0.004)


def test_where_they_are_noise_a_part_pays_for_its_parameters_and_three_more():
    records = response(lag(0.5), 10_000, np.random.default_rng(2).standard_normal(10_000))
    plain, richer = (Member(Start(1, lag(0.5, [0, 1], signals), 0.9), records) for signals in (1, 2))
    rule = _rule.Rule([plain])
    # A signal has six entries in the matrices, two weights and a bias.
    assert _rule.is_complete(plain)
    assert 10_000 * (rule.cost(with_error(richer, plain.error), 0) - rule.cost(plain, 0)) == pytest.approx(12, abs=1)


def test_a_heat_keeps_the_better_fits_unless_they_could_not_catch_up():
    records = response(lag(0.5), 300, 0.1 * np.sin(np.arange(300)))
    errors_and_paces = [(0.1, 0), (0.35, 0), (0.45, 0), (0.5, 0.02), (0.6, 1), (0.7, 1)]
    field = [with_error(Member(Start(1, lag(0.5, [0, 1]), None), records), *pair) for pair in errors_and_paces]
    assert _search._survivors(field, field[0].misfit, 20) == [field[0], field[1], field[3]]


@pytest.mark.parametrize(("error", "count"), [(0.25, 6), (0.35, 12)])
def test_the_first_starts_are_doubled_for_a_poor_linear_fit_and_most_keep_a_certificate(error, count):
    records, request = response(lag(0.5), 1000), Request(None, None, None, 0)
    linear = [with_error(Member(Start(0, lag(0.5), None), records), error)]
    starts, free = (_starts.Starts(linear, records, request, np.random.default_rng(0), flag) for flag in (True, False))
    first = list(starts.first(6))
    assert [start.rate and round(-1 / np.log(start.rate)) for start in first] == [None, 20, 1000] * (count // 3)
    assert {(start.system.network.signals, start.system.network.hidden) for start in first} == {(1, 5), (2, 7)}
    assert not any(start.rate for start in free.first(6))
    for signals in (2, 3):
        near = starts.neighbours(Member(Start(1, lag(0.5, [1, 1], signals), None), records))
        assert max(start.system.network.signals for start in near) == 3


@pytest.mark.parametrize(("samples", "expected"), [(500, 4000), (2000, 8192), (9000, 9000)])
def test_the_new_input_is_longer_and_made_of_rescaled_stretches(samples, expected):
    records = Records.of([lpvc.Data(np.zeros(samples), np.ones(samples), np.arange(samples))])
    new = new_experiment(records, np.random.default_rng(0))
    assert expected <= new.samples < expected + samples / 9
    assert 1 / 1.2 <= new.u.min() < 0.9 and 1.1 < new.u.max() <= 1.2
    stretches = 1 + np.sum(abs(np.diff(new.p[:, 0])) != 1)
    assert stretches == pytest.approx(10 * new.samples / samples, rel=0.05)


@pytest.mark.parametrize(("blur", "error", "preferred"), [(0.06, 0.13, True), (0.06, 0.16, False), (0.04, 0.11, False)])
def test_a_certificate_is_preferred_if_fits_disagree_by_more_than_it_costs(blur, error, preferred, monkeypatch):
    records = response(lag(0.5), 200)
    free, proven = (Member(Start(1, lag(0.5, [0, 1]), rate), records) for rate in (None, 0.9))
    monkeypatch.setattr(_agreement.Jury, "blur", lambda *_: blur)
    jury = _agreement.Jury(records, free, np.random.default_rng(0))
    assert (jury.trusted([with_error(free, 0.1), with_error(proven, error)]) == [proven]) == preferred


@pytest.mark.parametrize(
    ("noise", "swing", "spread", "message"),
    [
        (0.8, 0, 0.12, ""),
        (1, 0, 0, "explains only"),
        (0, 0.25, 0, ""),
        (0, 0.35, 0, "explains only 88%"),
        (0.1, 0, 0.18, "differ by 18%"),
    ],
)
def test_what_is_left_and_what_is_undecided_are_warned_of(noise, swing, spread, message):
    errors = noise * np.random.default_rng(4).standard_normal(900) + swing * 2**0.5 * np.sin(np.arange(900))
    member, labels = (
        Member(Start(1, lag(0.5), None), response(lag(0.5), 900, errors)),
        types.SimpleNamespace(y_names="y"),
    )
    found = doubts(_result.warn_of_doubts, member, _agreement.Agreement(member, 3, spread), labels)
    assert message in found and bool(found) == bool(message)


@pytest.mark.parametrize(("glitch", "warns"), [(0.1, False), (0.25, True)])
def test_a_fit_that_hangs_on_its_initial_state_is_warned_of(glitch, warns):
    # The predictor forgets the state at once, so its first sample alone sets the level of the whole free run.
    member = Member(Start(1, lag(1.0), None), response(lag(1.0), 400, glitch * np.eye(1, 400)))
    predictor = member.system._replace(K=1 / member.system.C)
    assert ("hangs on its initial state" in doubts(_result.warn_of_its_start, member, predictor)) == warns


@pytest.mark.parametrize(
    ("pole", "rest", "expected"), [(1, 0, True), (0.997, 0, True), (0.98, 0, False), (1, 0.5, False)]
)
def test_a_plant_integrates_if_a_pole_is_too_slow_for_the_record_and_matters(pole, rest, expected):
    records = response(lag(pole), 800, rest * np.sin(np.arange(800)))
    assert _pieces.integrates(Member(Start(0, lag(pole), None), records), 800, idle) == expected


def test_pieces_are_as_short_as_the_noise_allows():
    rng, lengths = np.random.default_rng(5), []
    drift = signal.lfilter([2e-5], [1, -2, 1], np.sin(np.arange(2048) / 40))
    for noise in (1e-6, 2.5e-4, 0.1):
        records = response(lag(1.0), 2048, drift + noise * rng.standard_normal(2048))
        [cut] = _pieces.in_short_pieces([Member(Start(0, lag(1.0), None), records)], records, 1024, idle)
        assert cut.records.samples == 1024
        lengths.append(cut.records.lengths.max())
    assert 32 == lengths[0] < lengths[1] < lengths[2] == 512


def test_the_formed_model_is_better_than_the_typical_fit_to_a_short_record():
    plant, rng = nonlinear.saturated_sensor(0.5, 0.4, 0.1), np.random.default_rng(8)
    short, test = plant.record(90, 5), plant.record(2000, 6, noisy=False)
    records, (y, u) = (
        standard(short),
        ((new - old.mean()) / old.std() for new, old in ((test.y, short.y), (test.u, short.u))),
    )
    starts = (Start(seed, mapped([[0.7, 0.3], [-0.3, 0.7]], seed, 2), None) for seed in range(7))
    members = [Member(start, records).advanced(20, idle) for start in starts]
    linear = Member(
        Start(0, System.of(np.full((1, 1, 1), 0.5), np.ones((1, 1, 1)), np.eye(1), np.eye(1)), None), records
    )
    linear.advanced(10, idle)
    agreement = _agreement.Jury(records, linear, rng).agreed(members, idle)

    def error(member):
        return np.std((lpvc.Model._of(member.system).simulate(u) - y)[50:])

    with np.errstate(all="ignore"):
        assert agreement.formed and error(agreement.member) < np.median([error(member) for member in members])


def test_the_drift_is_settled_on_the_whole_record_even_if_the_run_is_lost_in_it():
    records = response(lag(1), 8000)
    wrong = lag(1.002)._replace(state_offset=np.array([[1e-3]]))
    cut = _pieces.in_pieces(Member(Start(0, wrong, None), records.heads(32)), records, 32)
    settled = _pieces.without_drift(cut, records, 1)
    # What is left comes from the first piece's initial state, which the wrong system gave.
    assert settled.error < 0.1 * records.y.std() and settled.system.A.item() == pytest.approx(1, abs=0.5 / 8000)
