"""The compiled matrix exponential, against exact values and SciPy's."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import linalg

from lpvc._kernels import exponentials


@pytest.mark.parametrize("size", [1, 2, 7, 40])
@pytest.mark.parametrize("norm", [1e-9, 0.9, 1.1, 30])
def test_random_matrices(size, norm):
    matrices = norm * np.random.default_rng(size).standard_normal((5, size, size)) / size**0.5
    for ours, theirs in zip(exponentials(matrices), linalg.expm(matrices), strict=True):
        assert_allclose(ours, theirs, rtol=0, atol=1e-12 * np.abs(theirs).max(initial=1))


@pytest.mark.parametrize("unit", [1, 1e-9, 1e12])
def test_the_units_of_the_states_cost_no_digits(unit):
    angle = 2.5
    cosine, sine = np.cos(angle), np.sin(angle)
    [found] = exponentials(angle * np.array([[[0, unit], [-1 / unit, 0]]]))
    assert_allclose(found, [[cosine, unit * sine], [-sine / unit, cosine]], rtol=1e-13)


def test_a_slow_mode_beside_a_fast_one_keeps_its_digits():
    slow, fast = -1e-6, -1e9
    [found] = exponentials(np.array([[[slow, 1], [0, fast]]]))
    assert_allclose(found, [[np.exp(slow), np.exp(slow) / (slow - fast)], [0, 0]], rtol=1e-14, atol=1e-25)


def test_a_chain_of_integrators_and_empty_stacks():
    assert_allclose(exponentials(1e3 * np.eye(3, k=1)[None])[0], [[1, 1e3, 5e5], [0, 1, 1e3], [0, 0, 1]], rtol=1e-15)
    assert exponentials(np.empty((0, 2, 2))).shape == (0, 2, 2) and exponentials(np.empty((3, 0, 0))).size == 0


@pytest.mark.parametrize("entry", [np.nan, np.inf, 1e200, 1e4])
def test_what_overflows_is_not_finite(entry):
    assert not np.isfinite(exponentials(np.full((1, 2, 2), entry))).any()
