"""Proofs over a box, on cases whose answer is known exactly."""

import itertools

import numpy as np
import pytest

from lpvc.stability._bounded_rate import Family, decay_rate
from lpvc.stability._positivity import is_positive, nodes_for


@pytest.mark.parametrize("depth", [1e-3, 1e-7, -1e-7, -1e-3])
def test_a_dip_between_the_nodes_decides(depth):
    """The determinant is (a - 0.3)^2 + (b + 0.61)^4 + depth."""
    a, b = np.array(list(itertools.product(nodes_for(2), nodes_for(4)))).T
    matrices = np.array([[a**2 + (a - 0.3) ** 2 + (b + 0.61) ** 4 + depth, a], [a, 1 + 0 * a]]).T
    assert np.linalg.eigvalsh(matrices).min() > 0.01
    assert is_positive(matrices.reshape(3, 5, 2, 2)) == (depth > 0)


@pytest.mark.parametrize("step, holds", [(0.02, True), (0.1, True), (0.6, False), (np.inf, False)])
def test_a_system_that_only_a_fast_z_makes_diverge(step, holds):
    """A shear that turns with z, so that both frozen poles are 0 everywhere."""

    def at(z):
        z = z[:, 0]
        return 1.8 * np.array([[z, 1 + 0 * z], [-(z**2), -z]]).transpose(2, 0, 1)[None]

    assert np.abs(np.linalg.eigvals(np.matmul(*at(np.array([[0.3], [-0.3]]))[0]))).max() == pytest.approx(1.08**2)
    rate = decay_rate(Family(at, [2], np.array([step])))[0]
    # By turns at two values that are a step apart, the state shrinks by 1.8 times the step in each sample.
    assert (rate is not None) == holds and (not holds or 1.8 * step <= rate < 1)
