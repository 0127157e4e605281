"""The search among structures: its loop, what it reports, and plants that lead a simpler search astray."""

import logging
import math
import threading
import time
from concurrent.futures import CancelledError
from types import SimpleNamespace
from unittest import mock

import numpy as np
import physical
import plants
import pytest
import systems
from numpy.testing import assert_allclose
from scipy import linalg, signal

import lpvc
from lpvc.base import _clock
from lpvc.cli import main
from lpvc.diagnostics import _findings
from lpvc.diagnostics._free_run import linear_share
from lpvc.estimation._evaluator import Evaluator
from lpvc.search import _pool
from lpvc.search._moves import Search
from lpvc.search._rule import VETOES
from lpvc.signals._records import Records

TWO_STATES = lpvc.Model([[[0.6, 0.3], [-0.3, 0.7]], np.diag([0.1, -0.1])], [[1], [0.5]], [[1, -0.4]], [[0]], Q=[[0.01]])


def held(rng, n, hold):
    return np.repeat(rng.uniform(-1, 1, n // hold + 1), hold)[:n]


def two_states(seed, samples=2000):
    rng = np.random.default_rng(seed)
    return systems.respond(TWO_STATES, *systems.white_signals(samples, 1, 1, rng), rng)


class Rival:
    """Its misfit falls by so much with each step."""

    start, scheduling = SimpleNamespace(is_near=False), SimpleNamespace(has_weights=False)
    spec, step_work = SimpleNamespace(modal=False, rate=None), 1

    def __init__(self, first, gain, is_large=False):
        self.first, self.gain, self.is_large, self.had_to_beat = first, gain, is_large, []
        self.run = SimpleNamespace(iterations=0, misfit=first)


def steps_of(rivals, to_beat=math.inf):
    def side_by_side(some, steps, tick, is_late, limits):
        for rival, limit in zip(some, limits, strict=True):
            rival.run.iterations, rival.had_to_beat = steps, [*rival.had_to_beat, limit]
            rival.run.misfit = rival.first - rival.gain * steps

    pool = SimpleNamespace(_misfit_to_beat=lambda rival: to_beat, tick=bool, is_late=bool)
    with mock.patch.object(_pool, "side_by_side", side_by_side):
        _pool.Pool._halved(pool, rivals)
    return [rival.run.iterations for rival in rivals]


def test_after_each_round_the_better_half_goes_on():
    assert steps_of([Rival(k / 1000, 0.01) for k in range(9)]) == [40, 20, 10, 5, 5, 2, 2, 2, 2]
    assert steps_of([Rival(k / 1000, 0.01, True) for k in range(8)]) == [15, 3, 0, 0, 0, 0, 0, 0]


def test_a_slow_starter_overtakes_and_the_others_have_to_beat_the_best():
    assert steps_of([Rival(0, 0.01), Rival(0.1, 0.07)]) == [2, 40]
    steps_of(rivals := [Rival(0, 0.25), Rival(1, 0.25), Rival(2, 0.25)], to_beat=5)
    assert [rival.had_to_beat for rival in rivals] == [[5] * 5, [5, -0.5], [5]]


def test_an_error_in_one_job_ends_the_others_at_their_next_step():
    request = SimpleNamespace(order=None, threads=2, clock=_clock.Clock(None, lambda steps, label: None, True))
    pool = _pool.Pool(_pool.Setting(request, SimpleNamespace(scaling=None), None), None)
    both, ended = threading.Barrier(2, timeout=60), []

    def job(fails):
        both.wait()
        if fails:
            raise ZeroDivisionError
        with pytest.raises(CancelledError):
            for _ in range(6000):
                pool.tick()
                time.sleep(0.01)
        ended.append(True)

    with pytest.raises(ZeroDivisionError):
        pool.each(job, [False, True])
    assert ended and not any(pool._polls.values())


@pytest.mark.parametrize("seed, name", list(enumerate(list(physical.PLANTS)[::12], 390)))
def test_hasty_trials_under_a_slow_p_lose_nothing(seed, name, monkeypatch):
    plant, hasty = physical.PLANTS[name], []
    data, options = plant.record(seed, samples=3000), Search._options
    monkeypatch.setattr(Search, "_options", lambda *arguments: hasty.append(options(*arguments)) or hasty[-1])
    quick = lpvc.identify(data)
    monkeypatch.setattr(Search, "_options", _pool.Pool._options)
    thorough = lpvc.identify(data)
    assert any(each.hasty for each in hasty) and quick.order <= thorough.order
    assert (plant.scores(quick.model, seed) > plant.scores(thorough.model, seed) - 0.3).all()


def test_the_candidates_can_be_compared_and_say_why_they_lost():
    fit = lpvc.identify(plants.experiment(0).data)
    [chosen] = [candidate for candidate in fit.candidates if candidate.chosen]
    assert (chosen.order, chosen.focus, chosen.reason) == (fit.order, fit.focus, "") and fit.route.startswith(
        chosen.start
    )
    assert {candidate.focus for candidate in fit.candidates} == {"prediction", "simulation"}
    for other in set(fit.candidates) - {chosen}:
        assert other.reason in (
            [*VETOES, "its expected error on new signals is larger"]
            if other.score < chosen.score
            else ["its score is worse"]
        )
        assert other.focus == "prediction" or other.simulation_error == pytest.approx(other.training_error)


def test_the_route_names_the_start_that_won(monkeypatch):
    assert lpvc.identify(two_states(0), 2).route.startswith("covariance method")
    monkeypatch.setattr("lpvc.search._starts.Starts.from_covariances", lambda *_: {})
    fit = lpvc.identify(two_states(0), 2)
    assert fit.route.startswith("subspace method") and "pass the tests of the covariance method" in fit.reason


@pytest.mark.parametrize("seed", range(3))
def test_a_cooling_curve_gives_its_three_time_constants(seed):
    times, constants = np.arange(1500), np.array([3.0, 25, 300])
    y = (
        18
        + np.exp(-times[:, None] / constants) @ [12, 25, 20]
        + 0.05 * np.random.default_rng(seed).standard_normal(1500)
    )
    poles = np.linalg.eigvals(lpvc.identify(lpvc.Data(y)).model.A[0])
    assert_allclose(np.sort(-1 / np.log(np.abs(poles))), constants, rtol=0.05)


@pytest.mark.parametrize("seed", range(3))
def test_an_oven_under_pi_control_gets_its_second_state(seed):
    model, test = lpvc.identify(plants.oven(seed, True)).model, plants.oven(99, False)
    assert lpvc.bfr(test.y[600:], model.simulate(test.u, test.p)[600:]) > 98.5


@pytest.mark.parametrize("delay, hold", [(40, 37), (52, 48), (33, 31)])
def test_a_dead_time_near_the_period_of_the_steps(delay, hold):
    rng = np.random.default_rng(delay)
    u = held(rng, 3000, hold)
    y = signal.lfilter([0] * (delay + 1) + [0.14], [1, -0.93], u) + 0.03 * rng.standard_normal(3000)
    fit = lpvc.identify(lpvc.Data(y, u))
    assert (fit.delay, fit.order) == ((delay,), delay + 1)


def test_the_coherence_tells_how_much_a_linear_model_could_still_explain():
    u, e = np.random.default_rng(0).standard_normal((2, 20_000))
    mode = signal.lfilter([1], [1, -1.8, 0.98], u)
    for share in (0, 0.3, 0.9):
        errors = Records.of([lpvc.Data(share**0.5 * mode / mode.std() + (1 - share) ** 0.5 * e, u)])
        assert linear_share(errors) == pytest.approx(share, abs=0.04)


def test_the_search_looks_past_orders_that_gain_nothing(monkeypatch):
    """Fits of orders 3 to 5 are made to fail here, as they do where modes are too close to be had one by one."""
    rng, enter = np.random.default_rng(0), _pool.Pool.enter
    turns = [0.97 * linalg.expm(angle * np.array([[0, 1], [-1, 0]])) for angle in (0.4, 1.1, 2.0)]
    truth = lpvc.Model(linalg.block_diag(*turns), np.ones((6, 1)), [[5, 0, 1, 0, 1, 0]], [[0]], Q=[[0.1]])
    monkeypatch.setattr("lpvc.search._starts.Starts.likely_order", lambda *_: 2)
    monkeypatch.setattr(
        "lpvc.search._pool.Pool.enter",
        lambda pool, move: enter(pool, [start for start in move if start.system.nx not in (3, 4, 5)]),
    )
    data = systems.respond(truth, *systems.white_signals(3000, 1, 0, rng), rng)
    assert lpvc.identify(data, focus="simulation").order == 6


def swinging(seed):
    """A lightly damped pendulum, under the largest such torque that leaves it short of the top."""
    rng = np.random.default_rng(seed)
    torque = held(rng, 1000, 10)
    for size in np.arange(1, 0, -0.01):
        angles, speed = [0.0], 0.0
        for u in (size * torque).tolist():
            speed += 0.15 * (u - math.sin(angles[-1]) - 0.05 * speed)
            angles.append(angles[-1] + 0.15 * speed)
        if max(map(abs, angles)) < 2.7:
            return lpvc.Data(angles[:-1] + 0.03 * rng.standard_normal(1000), size * torque)
    raise AssertionError("every torque takes it over the top")


# The fits that fail say so, each in its own way.
@pytest.mark.filterwarnings(
    systems.UNSTABLE_WARNING,
    systems.UNCERTAIN_RUN_WARNING,
    systems.UNDETERMINED_WARNING,
    systems.LOW_ORDER_WARNING,
    systems.NONLINEAR_WARNING,
    systems.LITTLE_EXPLAINED_WARNING,
    "ignore:the model's free run diverges on some signals",
)
def test_multiple_shooting_gets_a_pendulum_near_the_top_out_of_poor_minima(monkeypatch):
    def successes():
        options = {
            "focus": "simulation",
            "delay": 0,
            "self_scheduling": [lpvc.OutputFunction(lambda y: np.sinc(y / np.pi))],
        }
        return sum(lpvc.identify(data, 2, **options).simulation_bfr.item() > 95 for data in records)

    records = [swinging(seed) for seed in range(8)]
    with_it = successes()
    monkeypatch.setattr("lpvc.search._moves.by_multiple_shooting", lambda *_: [])
    assert with_it >= 6 and with_it > successes()


def largest_frozen_pole(model, p):
    return max(np.abs(model.frozen([value]).poles).max() for value in np.linspace(p.min(), p.max(), 21))


@pytest.mark.parametrize("seed", range(3))
def test_a_model_with_an_unstable_frozen_pole_loses_to_a_stable_one_of_about_equal_fit(seed):
    """The plant's pole levels off below 1 at the rare large p, where the best straight line goes past 1."""
    rng, x, y = np.random.default_rng(seed), 0.0, np.zeros(2000)
    u, p = rng.standard_normal(2000), rng.uniform(-1, 1, 2000)
    p[::200] = 1.8
    for t in range(2000):
        y[t], x = x + 0.01 * rng.standard_normal(), min(0.5 + 0.3 * p[t], 0.8) * x + u[t]
    fit = lpvc.identify(lpvc.Data(y, u, p), 1, focus="simulation", degree=1, outliers="keep")
    assert largest_frozen_pole(fit.model, p) < 1.001 and fit.simulation_bfr > 95
    assert any("more surely stable" in candidate.reason for candidate in fit.candidates)


def test_a_plant_that_has_one_keeps_it_with_a_warning_that_gives_the_range():
    rng, truth = np.random.default_rng(0), lpvc.Model([[[0.3]], [[0.1]]], [[1]], [[1]], [[0]], Q=[[0.01]])
    data = systems.respond(truth, rng.standard_normal(3000), rng.uniform(-6, 10, 3000), rng)
    with pytest.warns(lpvc.StabilityWarning, match=r"as large as 1\.(3|29).* for 'p1' from [78][.\d]* to (10|9\.9)"):
        fit = lpvc.identify(data)
    assert fit.stable and fit.model.A.ravel() == pytest.approx([0.3, 0.1], abs=0.005)


@pytest.mark.filterwarnings(systems.FROZEN_POLE_WARNING)
def test_a_fit_that_was_not_brought_into_the_stable_range_is_no_candidate(monkeypatch):
    """Its score would be that of the free fit, and its last refinement would then spoil it."""
    monkeypatch.setattr("lpvc.estimation.constraints._frozen_poles._FIRST_COST", 1e-12)
    for seed in range(3):
        fit = lpvc.identify(systems.paper_data(5000, seed), 3, degree=1)
        assert [candidate.scheduling for candidate in fit.candidates] == ["affine"] * len(fit.candidates)


# No polynomial follows this cell exactly, and the fit may say so.
@pytest.mark.filterwarnings(systems.UNDETERMINED_WARNING, systems.LOW_ORDER_WARNING)
def test_the_cell_under_drive_cycles_has_stable_frozen_poles(measured):
    training, tests = (
        [lpvc.read(path, y="y", u="u", p="p") for path in sorted((measured / "drive_cycles").glob(f"{part}*"))]
        for part in ("train", "test")
    )
    model = lpvc.identify(training, outliers="keep").model
    assert largest_frozen_pole(model, np.vstack([record.p for record in training])) < 1.001
    assert lpvc.validate(model, tests, initial=60).simulation.rmse < 20


@pytest.mark.filterwarnings("ignore:.*bad sample", "ignore:.*the plant is nonlinear")
@pytest.mark.parametrize("seed", range(2))
def test_a_fit_that_is_resumed_without_a_few_samples_stays_where_it_was(seed):
    """With states to spare the minimum is a long valley, along which a free run can get much worse."""
    rng = np.random.default_rng(seed)
    u, p = held(rng, 20_000, 5), np.sin(np.arange(20_000) / 300)
    y = signal.lfilter([0, 0.2], [1, -0.8], np.tanh(u) * (1 + p**2)) + 0.1 * rng.standard_normal(20_000)
    y[7000] += 1.5
    kept, left = (lpvc.identify(lpvc.Data(y, u), 2, outliers=how) for how in ("keep", "reject"))
    assert left.rejected and left.iterations <= 4
    assert lpvc.bfr(kept.model.simulate(u), left.model.simulate(u)) > 99.5


# A fit that is cut short may be poor, and then says so.
@pytest.mark.parametrize("limit", [1e-3, 12, 40])
@pytest.mark.parametrize("options", [{}, {"order": 2}, {"learn_scheduling": True}, {"stable": True}, {"delay": 0}])
@pytest.mark.filterwarnings(
    systems.LOW_ORDER_WARNING, "ignore:the free run misses .* so the plant changes over the record"
)
def test_a_time_limit_gives_the_best_model_so_far(limit, options, ticking):
    data = plants.oven(0, True)
    with pytest.warns(lpvc.ConvergenceWarning, match=f"limit of {limit:g} s"):
        fit = lpvc.identify(data, time_limit=limit, workers=1, **options)
    assert np.isfinite(fit.model.simulate(data.u, data.p)).all()
    assert "order" not in options or fit.order == 2 + sum(fit.delay)
    assert _clock.time.monotonic() < limit + 60 and sum(candidate.chosen for candidate in fit.candidates) == 1


def test_work_that_would_outlast_the_limit_is_not_begun(monkeypatch):
    """The clock stands still, so only the count of the multiply-adds can end anything."""
    monkeypatch.setattr(_clock, "time", SimpleNamespace(monotonic=lambda: 0.0))
    with pytest.warns(lpvc.Warning) as caught:
        fit = lpvc.identify(two_states(0), 12, time_limit=1e-4)
    assert any("not every check" in str(warning.message) for warning in caught)
    assert fit.order == 12 and fit.iterations == 0 and all(math.isnan(c.held_out_error) for c in fit.candidates)


def test_a_limit_that_is_not_reached_changes_nothing():
    fits = [lpvc.identify(two_states(1), time_limit=limit) for limit in (None, 1e6)]
    assert fits[0].candidates == fits[1].candidates and (fits[0].model.A == fits[1].model.A).all()


def test_a_test_for_a_fault_is_not_begun_if_it_would_outlast_the_limit(monkeypatch):
    """On so slow a machine, time is left but no large product fits into it."""
    with mock.patch.object(Evaluator, "unexplained", autospec=True, side_effect=Evaluator.unexplained) as score_test:
        lpvc.identify(two_states(0), 2, time_limit=1e6)
        assert score_test.called
        score_test.reset_mock()
        monkeypatch.setattr(_clock, "_RATE", 1e-6)
        with pytest.warns(lpvc.Warning):
            lpvc.identify(two_states(0), 2, time_limit=1e6)
        assert not score_test.called


@pytest.mark.parametrize("limit", [0, -1, math.nan, "1", True])
def test_an_unusable_time_limit(limit):
    with pytest.raises(lpvc.DataError, match="time_limit must be a positive number"):
        lpvc.identify(two_states(0), time_limit=limit)


def test_the_time_limit_on_the_command_line(tmp_path, capsys, ticking):
    data = two_states(0)
    np.savez(tmp_path / "r.npz", y=data.y, u=data.u, p=data.p)
    line = ["identify", str(tmp_path / "r.npz"), *["-y", "y", "-u", "u", "-p", "p", "--time-limit", "3"]]
    assert main(line) == 0 and "time limit of 3 s" in capsys.readouterr().out
    assert main([*line, "--stream"]) and "cannot take --time-limit" in capsys.readouterr().err


def test_a_long_call_reports_once_a_minute_unless_it_shows_a_bar(ticking, caplog):
    with caplog.at_level(logging.WARNING, "lpvc"):
        lpvc.identify(plants.oven(0, True), progress=True, workers=1)
        assert not caplog.records
        start = _clock.time.monotonic()
        lpvc.identify(plants.oven(0, True), workers=1)
    assert len(caplog.records) == pytest.approx((_clock.time.monotonic() - start) / 60, rel=0.3, abs=1)
    assert "is trying order" in caplog.messages[0] and "time_limit" in caplog.messages[0]


ADVICE = {
    "leave the order out": {"finds_order": True},
    "leave the delay out": {"finds_delay": True},
    'focus="simulation"': {"focus": "simulation"},
    "scheduled_output=True": {"scheduled_output": True},
    "learn_scheduling=True": {"learns": True},
    "at_rest=True": {"at_rest": True},
}


@pytest.mark.parametrize("advice", ADVICE)
def test_a_message_never_advises_what_the_call_did(advice):
    findings = [_findings.FreeRunMisses(0.2, cause) for cause in ("input", "scheduling", "nonlinear")]
    findings += [_findings.Unstable(1.1), _findings.Undetermined(0.3, ("u",), {"u": (0, 1)}, None, False, False)]
    # A message gives the two likeliest remedies, so the later ones show only once the order is searched.
    calls = [_findings.Call("identify", finds_order, focus="prediction") for finds_order in (False, True)]
    assert any(advice in finding.message(call) for finding in findings for call in calls)
    assert not any(advice in finding.message(call._replace(**ADVICE[advice])) for finding in findings for call in calls)


def test_a_poor_learned_model_says_that_learning_was_tried():
    assert _findings.LittleExplained("y", 0.5).message(_findings.Call(learns=True)).startswith("even with learned")


def test_no_order_is_tried_at_a_dead_time_that_the_leader_has_given_up():
    """The guess for a slow plant is twice its pace, and a line search brings that to zero."""
    for seed in range(3):
        rng = np.random.default_rng(seed)
        u = np.repeat(rng.standard_normal(30), 200)
        y = lpvc.Model([[0.99]], [[0.01]], [[1]], [[0]]).simulate(u, e=0.02 * rng.standard_normal(6000))
        fit = lpvc.identify(lpvc.Data(y, u))
        assert fit.order == 1 and all(c.order - sum(c.delay) == 1 for c in fit.candidates if sum(c.delay) > 8)


@pytest.mark.parametrize("number", range(4))
@pytest.mark.filterwarnings("ignore:the data do not determine")  # these are only the first part of each record
def test_the_bits_do_not_depend_on_the_workers_on_short_records_either(number):
    data = plants.experiment(number).data[: 700 + 1500 * number]
    one, *others = (lpvc.identify(data, workers=workers) for workers in (1, 2, 5))
    for other in others:
        assert np.array_equal(one.model._system.numbers(), other.model._system.numbers())
        assert one.candidates == other.candidates
