"""The summary's figures come with standard errors that hold, and with no more digits than are known."""

import re

import numpy as np
import pytest
from scipy import signal

import lpvc
from lpvc.results._figures import with_error


def figures(fit):
    """Rows of a value and its error."""
    return np.array(re.findall(r"(-?[\d.]+) \+/- ([\d.]+)", " ".join(str(fit).split())), float)


@pytest.mark.parametrize(
    "value, error, text",
    [
        (2.00317, 0.0042, "2.003 +/- 0.004"),
        (47.63, 1.42, "47.6 +/- 1.4"),
        (24312.0, 270.0, "24300 +/- 300"),
        (-0.0004, 0.03, "0.00 +/- 0.03"),
        (3.1416e-7, 2.2e-9, "(3.14 +/- 0.02)e-07"),
        (2.0000000001, 3e-12, "2 +/- 3e-12"),
        (2.00317, np.nan, "2"),
    ],
)
def test_only_known_digits_are_printed(value, error, text):
    assert with_error(value, error) == text


def scheduled_lag(p):
    """Its gain and time constant at both ends of p and in the middle."""
    truth, poles = lpvc.Model([[[0.8]], [[0.1]]], [[0.4]], [[1]], [[0]]), 0.8 + 0.1 * np.array([-1, 0, 1])
    return truth, p, np.column_stack([0.4 / (1 - poles), -1 / np.log(poles)]).ravel()


def resonance(_):
    """Its gain, frequency and damping ratio."""
    A, B, C, D, _ = signal.cont2discrete(signal.tf2ss([3 * 16], [1, 2 * 0.2 * 4, 16]), 0.1)
    return lpvc.Model(A, B, C, D, dt=0.1), None, [3, 4 / (2 * np.pi), 0.2]


@pytest.mark.parametrize("plant", [scheduled_lag, resonance])
def test_the_standard_errors_match_the_scatter_under_coloured_noise(plant):
    (truth, p, wanted), misses = plant(signal.sawtooth(np.arange(1000) * np.pi / 100, 0.5)), []
    for seed in range(30):
        rng = np.random.default_rng(seed)
        u, noise = np.repeat(rng.standard_normal(200), 5), signal.lfilter([0.1], [1, -0.7], rng.standard_normal(1000))
        data = lpvc.Data(truth.simulate(u, p) + noise[:, None], u, p, dt=truth.dt)
        values, errors = figures(lpvc.refine(truth, data, focus="simulation", workers=1)).T
        misses.append((values - wanted) / errors)
    # Three times the 13% by which the root mean square of 30 normal values scatters.
    assert np.sqrt(np.mean(np.square(misses), axis=0)) == pytest.approx(1, abs=0.4)


def test_what_the_record_does_not_determine_is_named():
    """The two inputs move nearly alike, and the second output shows a weak mode in much noise."""
    truth, named = lpvc.Model(np.diag([0.8, 0.5]), [[0.2, 0.2], [0.02, 0.02]], np.eye(2), None), []
    for seed in range(10):
        rng = np.random.default_rng(seed)
        u = rng.standard_normal((1000, 1)) + 1e-3 * rng.standard_normal((1000, 2))
        data = lpvc.Data(truth.simulate(u, e=rng.normal(0, [0.2, 0.5], (1000, 2))), u)
        text = " ".join(str(lpvc.refine(truth, data, focus="simulation", workers=1)).split())
        named.append((text.count("not determined ("), "time constant not determined" in text))
    gains, modes = np.mean(named, axis=0)
    assert gains > 3 and modes >= 0.5, named


def test_a_gain_that_is_known_to_be_none_is_determined():
    truth, (u, e) = lpvc.Model([[0.8]], [[0.2]], [[-1]], [[1]]), np.random.default_rng(0).normal(size=(2, 2000))
    fit = lpvc.refine(truth, lpvc.Data(truth.simulate(u, e=0.05 * e), u))
    assert "not determined" not in str(fit) and np.abs(figures(fit)[0]).max() < 0.02
