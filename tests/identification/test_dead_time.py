"""A dead time is found or given, fitted by shifting the input, and returned as states."""

from unittest import mock

import dask
import kinds
import mapped
import numpy as np
import pytest
import systems
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from plants import late
from simple_logs import LAG, held, noisy

import lpvc
from lpvc.cli import main
from lpvc.model._delay import SHORTEST_LINE, DelayLines, delay_lines
from lpvc.model._mapped_state import _Posterior
from lpvc.monitoring._change import change_in

TWO_INPUTS = lpvc.Model([[[0.8]], [[0.1]]], [[1, -0.7]], [[1]], [[0, 0]])


def late_lag(delay, seed=0, hold=1):
    rng = np.random.default_rng(seed)
    u = 3 + held(rng, 2500, hold)
    return lpvc.Data(noisy(rng, LAG.simulate(late(u, [delay]))[500:]), u[500:])


@given(st.lists(st.integers(0, 7), min_size=1, max_size=3), st.integers(0, 1000))
def test_registers_delay_each_input_and_are_found_again(delays, seed):
    rng, nu = np.random.default_rng(seed), len(delays)
    core, gain = systems.any_model(2, nu, 2, 1, rng, scheduled_output=True), rng.uniform(1, 2, nu)
    lines, (u, p) = DelayLines(tuple(delays), gain, rng.standard_normal(nu)), systems.white_signals(200, nu, 1, rng)
    whole = lines.before(core._system)
    assert_allclose(lpvc.Model._of(whole).simulate(u, p)[100:], core.simulate(late(u, delays), p)[100:], atol=1e-10)
    found = delay_lines(whole)
    assert (found and found.delays) == (lines.delays if sum(delays) >= SHORTEST_LINE else None)
    assert_allclose(lines.core_of(whole).dynamics(), core._system.dynamics(), atol=1e-12)
    tapped = whole._replace(C=whole.C + 1)
    assert delay_lines(tapped) is None or max(delays) == 1


def late_map(seed, delay, **options):
    rng = np.random.default_rng([54, seed])
    core = mapped.any_model(2, 1, 1, 0, rng, **options)
    return rng, DelayLines((delay,), rng.uniform(1, 2, 1), rng.standard_normal(1)).before(core._system)


@pytest.mark.parametrize("unused", [(), (2,), (0, 1)])
@pytest.mark.parametrize("seed", range(3))
def test_registers_are_found_under_a_map_unless_that_taps_them(seed, unused):
    _, whole = late_map(seed, 9, unused=unused)
    assert delay_lines(whole).delays == (9,)
    model = lpvc.Model._of(whole)
    own = model.scheduling_map
    tapped = lpvc.SchedulingMap(own.W1 + np.eye(1, 12, 5), own.b1, own.W2, own.b2)
    assert delay_lines(kinds.changed(model, scheduling_map=tapped)._system) is None


@pytest.mark.parametrize("seed", range(3))
def test_a_map_keeps_its_dead_time_when_it_is_refined_or_compared(seed):
    """The map reads only the state, as a gain acts on B and D alone."""
    rng, whole = late_map(seed, 20, unused=(2,))
    model, u = lpvc.Model._of(whole), rng.standard_normal(3000)
    clean = model.simulate(u)
    data = lpvc.Data(clean + 0.02 * clean.std() * rng.standard_normal(clean.shape), u)
    fit = lpvc.refine(model, data, focus="simulation")
    assert fit.delay == (20,) and lpvc.bfr(clean[100:], fit.model.simulate(u)[100:]) > 99
    assert_allclose(change_in(fit.model, [lpvc.Data(data.y, u / 1.1)]).gain, 1.1, atol=0.02)


def test_the_state_under_a_map_needs_no_more_starts_for_a_dead_time():
    """Each input in the register shows in few samples, and may have a second value that explains them."""
    left = []
    for seed in range(6):
        rng, whole = late_map(seed, 12)
        model, u = lpvc.Model._of(whole), rng.standard_normal(240)
        record = lpvc.Data(model.simulate(u), u)[200:]
        with mock.patch.object(_Posterior, "descend", autospec=True, side_effect=_Posterior.descend) as descend:
            starts = model.initial_state(record), None
        ours, from_zero = (np.linalg.norm(model.simulate(record.u, x0=x0) - record.y) for x0 in starts)
        assert descend.call_count <= 1 + 2 * 2
        left.append(ours / from_zero)
    assert np.median(left) < 0.01 and max(left) < 0.25


@pytest.mark.parametrize("delay, hold", [(23, 1), (60, 25), (270, 4)])
def test_it_is_found_with_the_defaults(delay, hold):
    fit, fresh = lpvc.identify(late_lag(delay, hold=hold)), late_lag(delay, 1, hold)
    assert fit.delay == (delay,) and fit.order == delay + 1 and f"{delay} samples" in str(fit)
    result = lpvc.validate(fit.model, fresh)
    assert result.passed and result.simulation.bfr > 96.5 and result.initial > delay


@pytest.mark.parametrize("seed", range(3))
def test_each_of_two_correlated_inputs_has_its_own(seed):
    rng = np.random.default_rng(seed)
    u, p = held(rng, 3000, 3) @ [[1, 0.6]] + held(rng, 3000, 5) @ [[0, 1]], np.sin(np.arange(3000) / 40)
    y = TWO_INPUTS.simulate(late(u, [31, 9]), p)
    for delay in ("auto", (31, 9)):
        fit = lpvc.identify(lpvc.Data(noisy(rng, y), u, p), 1, delay=delay)
        assert (fit.delay, fit.order) == ((31, 9), 41) and lpvc.bfr(y[100:], fit.model.simulate(u, p)[100:]) > 99.5


@pytest.mark.parametrize("delay", [1, 2, 35])
def test_the_order_counts_the_plants_own_states(delay):
    fit = lpvc.identify(late_lag(delay, hold=20), 1)
    assert (fit.order, fit.delay) == (1 + delay, (delay,)) and fit.simulation_bfr > 96.5


@pytest.mark.filterwarnings(systems.UNCERTAIN_RUN_WARNING)
def test_a_delay_of_zero_is_kept():
    with pytest.warns(lpvc.AssumptionWarning, match="a dead time is missing"):
        assert lpvc.identify(late_lag(35, hold=20), 1, delay=0).order == 1


def test_refine_keeps_it_through_a_saved_file_and_on_dask(tmp_path):
    # With every entry free this order would be past the limit on parameters.
    lpvc.identify(late_lag(150), 1, delay=150).model.save(tmp_path / "m.json")
    start, records = lpvc.load(tmp_path / "m.json"), [late_lag(150, seed) for seed in (1, 2)]
    with dask.config.set(scheduler="synchronous"):
        local, remote = (lpvc.refine(start, data) for data in (records, list(map(dask.delayed, records))))
    assert (
        (local.order, local.delay, local.samples)
        == (151, (150,), 2 * 1850)
        == (remote.order, remote.delay, remote.samples)
    )
    assert local.model.markov((0,) * 151).item() == pytest.approx(0.3, rel=0.01)
    assert_allclose(remote.model.A, local.model.A, atol=1e-8)


def test_the_initial_state_holds_the_inputs_before_the_record():
    whole = lpvc.Model._of(DelayLines((6,), np.ones(1), np.zeros(1)).before(LAG._system))
    rng = np.random.default_rng(0)
    u, x0 = rng.standard_normal(60), rng.standard_normal(7)
    assert_allclose(whole.initial_state(lpvc.Data(whole.simulate(u, x0=x0), u)), x0, atol=1e-6)


@pytest.mark.parametrize(
    "delay, message",
    [(-1, "at least 0"), (2.5, "whole number"), ("find", "'auto'"), ([1, 2], "2 numbers.*1 inputs"),
     (600, "limit of 512"), (498, "too short")],
)  # fmt: skip
def test_an_unusable_delay(delay, message):
    with pytest.raises(lpvc.DataError, match=message):
        lpvc.identify(late_lag(0)[:500], delay=delay)


def test_on_the_command_line(tmp_path, capsys):
    data = late_lag(14)
    np.savez(tmp_path / "r.npz", y=data.y, u=data.u)
    for delay in ("14", "auto"):
        assert main(["identify", str(tmp_path / "r.npz"), "-y", "y", "-u", "u", "--order", "1", "--delay", delay]) == 0
        assert "14 samples" in capsys.readouterr().out
