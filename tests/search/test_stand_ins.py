"""Taking out a mode that does not show at any one p."""

import numpy as np
import pytest
from numpy.polynomial import legendre

from lpvc.estimation._spec import Spec
from lpvc.model.continuous._interpolation import as_system
from lpvc.scheduling._polynomials import PolynomialScheduling
from lpvc.search._stand_ins import without_stand_in

P = np.linspace(-1, 1, 41)[:, None]


def powers(degree):
    return PolynomialScheduling([(k,) for k in range(1, degree + 1)], 1)


def coupled(spare, drive, rng):
    """A resonance that moves with p, beside `spare` modes, in a basis that mixes them ever more as p moves away."""
    n, blocks = 2 + len(spare), []
    mixing = np.zeros((n, n))
    mixing[2:, :2] = rng.standard_normal((n - 2, 2))
    turn = np.linalg.qr(rng.standard_normal((n, n)))[0]
    for p in P[:, 0]:
        A, T = np.zeros((n, n)), turn @ (np.eye(n) + 0.5 * p * mixing.T)
        A[:2, :2], A[2:, 2:] = [[0.8, 0.4 + 0.1 * p], [-0.4 - 0.1 * p, 0.8]], spare
        B, C = T @ np.append([0, 1], np.full(n - 2, drive)), np.ones(n) @ np.linalg.inv(T)
        blocks.append(np.block([[T @ A @ np.linalg.inv(T), B[:, None], np.zeros((n, 1))], [C, 0.3, 0]]))
    coefficients = np.tensordot(np.linalg.pinv(legendre.legvander(P[:, 0], 3)), blocks, 1)
    return as_system(coefficients, n, powers(3))


def responses(system):
    A, B, C, D = (np.tensordot(system.mu(P), stack, 1) for stack in system[:4])
    return np.array([C @ np.linalg.solve(z * np.eye(system.nx) - A, B) + D for z in np.exp(1j * np.linspace(0, 3, 30))])


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("spare", [[[0.3]], [[-0.5, 0.3], [-0.3, -0.5]]])
def test_the_frozen_responses_stay_as_they_are(spare, seed):
    system = coupled(spare, 0, np.random.default_rng(seed))
    fewer = without_stand_in(system, P, Spec(system.nx, powers(8)))
    assert fewer.nx == 2
    np.testing.assert_allclose(responses(fewer), responses(system), atol=1e-3 * np.abs(responses(system)).max())


def test_a_mode_that_shows_is_kept():
    system = coupled([[0.3]], 1, np.random.default_rng(0))
    assert without_stand_in(system, P, Spec(3, powers(8))) is None
