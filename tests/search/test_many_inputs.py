"""Short records with many inputs, where a spare state has enough parameters to follow the noise."""

import numpy as np
import pytest
import systems
from scipy import signal

import lpvc
from lpvc.diagnostics._residuals import ringing_time
from lpvc.estimation.preparation._prepare import prepare
from lpvc.search._dead_time import guess_delays


@pytest.mark.parametrize(("radius", "angle"), [(0.8, np.pi), (0.8, 2.0), (0.96, 1.0)])
def test_errors_that_oscillate_count_as_the_sum_of_their_squared_autocorrelations(radius, angle):
    poles = [1, -2 * radius * np.cos(angle), radius**2]
    spectrum = np.abs(signal.freqz([1], poles, 4096, whole=True)[1]) ** 2
    exact = np.mean(spectrum**2) / np.mean(spectrum) ** 2
    errors = signal.lfilter([1], poles, np.random.default_rng(0).standard_normal((8000, 40)), axis=0)
    assert 0.9 * exact < ringing_time(errors) < 1.02 * exact


@pytest.mark.parametrize("samples", [5, 60, 500, 20_000])
def test_white_errors_count_in_full(samples):
    times = np.array([ringing_time(e) for e in np.random.default_rng(samples).standard_normal((100, samples, 1))])
    assert times.min() == 1 and np.mean(times == 1) > 0.9


def test_inputs_with_no_effect_seldom_seem_to_have_a_dead_time():
    """A false one costs the search up to a third of the samples."""
    guesses = []
    for seed in range(30):
        rng = np.random.default_rng(seed)
        u = rng.standard_normal((600, 5))
        y = signal.lfilter([0] * 9 + [1], [1, -0.5], u[:, 0]) + 0.3 * rng.standard_normal(600)
        scaling, records = prepare(lpvc.Data(y, u), None, 1)
        guesses.append(guess_delays(records, scaling))
    late, idle = np.hsplit(np.array(guesses), [1])
    assert (late == 8).all() and np.count_nonzero(idle) <= 2


@pytest.mark.filterwarnings(systems.FEW_SAMPLES_WARNING, systems.LOW_ORDER_WARNING)
def test_spare_states_do_not_follow_noise_that_rings():
    results = []
    for seed in range(6):
        rng = np.random.default_rng(seed)
        truth, (u, p) = systems.random_system(2, 4, 1, 1, rng), systems.white_signals(600, 4, 1, rng)
        y, noise = truth.simulate(u, p), signal.lfilter([1], [1, 0.9, 0.85], rng.standard_normal((600, 1)), axis=0)
        fit = lpvc.identify(lpvc.Data(y + 0.4 * y.std() / noise.std() * noise, u, p), focus="simulation")
        results.append(fit.order)
    assert max(results) <= 3


@pytest.mark.filterwarnings(systems.UNDETERMINED_WARNING, systems.LITTLE_EXPLAINED_WARNING)
def test_inputs_that_a_free_run_cannot_tell_from_slow_noise_come_back_with_the_noise_model():
    for seed in range(4):
        rng = np.random.default_rng(seed)
        u, e = rng.standard_normal((1500, 4)), rng.standard_normal(1500)
        u[1:, 0] += u[:-1, 0]
        acting = np.column_stack([np.roll(u[:, 0], 5), u[:, 1:]]) @ [1, 0.2, 0.2, 0.2]
        y = signal.lfilter([0, 1], [1, -0.3], acting) + 0.15 * signal.lfilter([1], [1, -0.98], e)
        assert lpvc.identify(lpvc.Data(y, u)).unused == ()
