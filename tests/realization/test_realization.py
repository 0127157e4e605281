import matrices
import numpy as np
import pytest
import reference
import systems
from kinds import KINDS
from numpy.testing import assert_allclose

import lpvc

UNBALANCED = lpvc.ExactCovariances(
    systems.UNBALANCED, matrices.UNBALANCED_MOMENTS, matrices.UNBALANCED_INPUT_COVARIANCE
)
PAPER = lpvc.ExactCovariances(systems.PAPER, systems.PAPER_MOMENTS, [[0.75]])
THREE = lpvc.Selection([((), 0), ((), 1), ((0,), 0)], [((0,), 0), ((0,), 1), ((1,), 0)])


def test_the_listed_exact_values_are_met():
    exact = matrices.UNBALANCED_EXACT
    assert systems.UNBALANCED.spectral_radius(UNBALANCED.moments) == pytest.approx(exact["spectral_radius"], abs=1e-10)
    assert_allclose([UNBALANCED.markov(word) for word in exact["words"]], exact["markov"], atol=1e-11)
    for part in ("stochastic", "deterministic"):
        covariance = getattr(UNBALANCED, part)
        assert_allclose([covariance(word) for word in exact["words"]], exact[f"{part}_covariance"], atol=1e-11)
        assert_allclose(covariance(()), exact[f"{part}_variance"], atol=1e-11)


@pytest.mark.parametrize(
    "truth, exact, selections",
    [(systems.PAPER, PAPER, (systems.PAPER_SELECTION, systems.PAPER_NOISE_SELECTION)),
     (systems.UNBALANCED, UNBALANCED, (THREE, THREE))],
)  # fmt: skip
def test_model_to_covariances_to_model_is_a_round_trip(truth, exact, selections):
    model = lpvc.realize(exact, *selections)
    assert (model.order, model.minimal().order) == (6, 3)
    for back in (model, model.minimal()):
        assert_allclose(systems.markov_table(back, 5), systems.markov_table(truth, 5), atol=1e-8)
        noise_tables = (systems.markov_table(systems.noise_as_input(m), 5) for m in (back, truth))
        assert_allclose(*noise_tables, atol=1e-8)
        assert_allclose(back.Q, exact.moments[:, None, None] * truth.Q[0], atol=1e-8)


@pytest.mark.parametrize("kind", ["polynomial", "self-scheduled", "learned"])
def test_only_affine_parts_combine(kind):
    with pytest.raises(lpvc.DataError, match="same, external, scheduling"):
        lpvc.combine(KINDS[kind], KINDS[kind])


def test_the_two_parts_combine_to_the_whole():
    model = lpvc.combine(lpvc.realize(UNBALANCED, THREE), lpvc.realize(UNBALANCED, noise_selection=THREE))
    data = systems.unbalanced_data(200, 0)
    assert_allclose(model.predict(data), systems.UNBALANCED.predict(data), atol=1e-7)


def test_the_published_hankel_matrix_has_the_known_singular_values():
    hankel = lpvc.hankel_matrices(systems.PAPER.markov, systems.PAPER_SELECTION, letters=2)
    assert_allclose(np.linalg.svd(hankel.main, compute_uv=False), [1.11, 0.376, 0.0196], rtol=5e-3)


def test_ho_kalman_takes_a_function_or_a_table():
    table = {word: systems.UNBALANCED.markov(word) for word in THREE.words(3)}
    for markov in (table, systems.UNBALANCED.markov):
        model = lpvc.ho_kalman(markov, THREE, letters=3)
        assert_allclose(systems.markov_table(model), systems.markov_table(systems.UNBALANCED), atol=1e-10)


def test_singular_and_nearly_singular_selections_are_reported():
    twice = lpvc.Selection([((), 0), ((), 0)], [((0,), 0), ((1,), 0)])
    with pytest.raises(lpvc.IdentificationError, match="singular.*Choose other rows"):
        lpvc.ho_kalman(systems.PAPER.markov, twice, letters=2)
    two = lpvc.Selection([((), 0), ((0,), 0)], [((0,), 0), ((0, 0), 0)])
    with pytest.warns(lpvc.AssumptionWarning, match="badly conditioned"):
        lpvc.ho_kalman(lambda word: 0.5 ** len(word) + 1e-10 * 0.9 ** len(word), two, letters=1)


@pytest.mark.parametrize(
    "rows, columns", [([], []), ([((), 0)], [((), 0)]), ([((), 0)] * 2, [((0,), 0)]), ([(0, 0)], 1)]
)
def test_malformed_selections_are_refused(rows, columns):
    with pytest.raises(lpvc.DataError):
        lpvc.Selection(rows, columns)


def gain_problem(nx, ny, letters):
    """The covariances of a known innovation model, its gain and its state covariance."""
    rng = np.random.default_rng(nx)
    model, m = systems.any_model(nx, 0, ny, letters - 1, rng), np.array([1, *rng.uniform(0.5, 2, letters - 1)])
    A, K, C, weights = model.A, model.K, model.C[0], m[:, None, None]
    S = np.zeros((nx, nx))
    for _ in range(100):
        S = (weights * (A @ S @ A.transpose(0, 2, 1) + K @ K.transpose(0, 2, 1))).sum(axis=0)
    return (A, np.sqrt(weights) * (A @ S @ C.T + K), C, C @ S @ C.T + np.eye(ny), m), K, S


@pytest.mark.parametrize("nx", [1, 2, 3, 5, 8, 9, 17, 33])
@pytest.mark.parametrize("ny, letters", [(1, 1), (1, 2), (3, 3), (9, 2)])
def test_the_gain_recursion_finds_the_true_gain(nx, ny, letters):
    problem, K, S = gain_problem(nx, ny, letters)
    result, weights = lpvc.innovation_gain(*problem), problem[-1][:, None, None]
    assert result.converged
    assert_allclose(result.K, K, atol=1e-10)
    assert_allclose(result.Q, weights * np.eye(ny), atol=1e-10)
    assert_allclose(result.P, weights * S, atol=1e-10)


def test_the_gain_recursion_reports_its_cap():
    problem, _, _ = gain_problem(5, 2, 3)
    with pytest.warns(lpvc.ConvergenceWarning, match="3 iterations"):
        result = lpvc.innovation_gain(*problem, max_iter=3, tol=0)
    assert (result.iterations, result.converged) == (3, False)
    assert_allclose(result.K, reference.gain(*problem, 3)[0], atol=1e-14)


def test_an_indefinite_q_is_an_error():
    with pytest.raises(lpvc.IdentificationError, match="indefinite"):
        lpvc.innovation_gain([[[0.0]]], [[[0.9]]], [[1.0]], [[1.0]], [1.0])


@pytest.mark.parametrize("nx", [3, 13, 20])
def test_the_spectral_radius_matches_the_kronecker_matrix(nx):
    model, m = systems.any_model(nx, 1, 1, 2, np.random.default_rng(0)), [1, 0.4, 1.6]
    dense = sum(weight * np.kron(A, A) for weight, A in zip(m, model.A, strict=True))
    assert model.spectral_radius(m) == pytest.approx(np.abs(np.linalg.eigvals(dense)).max(), rel=1e-9)
