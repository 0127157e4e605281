"""The quick sums behind the starts and the tests of a fit, against plain NumPy."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from lpvc._kernels import Call, centred_products, lag_covariances, ridge_solution, weighted_moments
from lpvc.diagnostics._residuals import score_statistic
from lpvc.estimation.preparation._dead_time import shifted
from lpvc.signals._quantiles import quantile, row_medians
from lpvc.signals._records import Records, bounds_of
from lpvc.subspace._regressors import Regressors, budgeted_words

each_seed = pytest.mark.parametrize("seed", range(4))


@pytest.mark.parametrize("lengths", [(2500,), (40, 3, 5, 6, 1100)])
@pytest.mark.parametrize("sizes", [(1, 0, 0), (2, 3, 0), (1, 1, 1), (2, 1, 2)])
def test_the_products_of_the_past_are_those_of_its_rows_written_out(sizes, lengths):
    rng = np.random.default_rng(sizes)
    records = Records(*(1 + rng.standard_normal((sum(lengths), k)) for k in sizes), bounds_of(lengths))
    words, times = budgeted_words(1 + sizes[2], 5, 20), records.times(5)
    z, mu = (np.column_stack(s) for s in ([*records[:2], np.ones(sum(lengths))], [np.ones(sum(lengths)), records.p]))
    rows = [z[times]]
    for word in words:
        product = np.prod([mu[times - len(word) + k, letter] for k, letter in enumerate(word)], axis=0)
        rows.append(z[times - len(word), : None if word[0] else -1] * product[:, None])
    expected = np.hstack(rows).T @ np.hstack(rows)
    regressors = Regressors(records, words)
    for gram in (regressors.gram(), regressors.products(lambda _, rows: rows, 2)):
        assert_allclose(gram, expected, atol=1e-12 * expected.max())


@pytest.mark.parametrize("least", [1.0, -1.0])
def test_a_ridge_regression_with_the_diagonal_of_its_inverse_even_if_that_is_indefinite(least):
    rng = np.random.default_rng(0)
    axes, scales = np.linalg.qr(rng.standard_normal((9, 9)))[0], 10 ** rng.uniform(-3, 3, 9)
    matrix, right = (axes * [least, *range(5, 13)]) @ axes.T * np.outer(scales, scales), rng.standard_normal((9, 2))
    inverse = np.linalg.inv(matrix + np.diag(0.1 * scales**2))
    solution, diagonal = ridge_solution(matrix, 0.1 * scales**2, right)
    assert_allclose(solution, inverse @ right, rtol=1e-8)
    assert_allclose(diagonal, inverse.diagonal(), rtol=1e-8)


@pytest.mark.parametrize("samples", [1, 2, 513, 3000])
def test_a_covariance_keeps_its_digits_far_from_zero_and_that_of_a_constant_is_zero(samples):
    near = np.random.default_rng(samples).integers(-999, 999, (samples, 3)) / 1024
    mean, covariance = centred_products([2.0**30 + near[:, :2], near[:, :0], near[:, 2:], np.full((samples, 1), 0.1)])
    assert_allclose(mean, [*near.mean(axis=0) + [2**30, 2**30, 0], 0.1], rtol=1e-15, atol=1e-15)
    assert_allclose(covariance[:3, :3], np.cov(near.T, bias=True), atol=1e-14)
    assert not covariance[3].any()


@each_seed
def test_the_score_statistic_leaves_out_regressors_that_follow_from_others(seed):
    rng = np.random.default_rng(seed)
    regressors, errors = rng.standard_normal((5, 400)), rng.standard_normal(400)
    rows = regressors * errors
    expected = rows.sum(axis=1) @ np.linalg.solve(rows @ rows.T, rows.sum(axis=1))
    spare = np.vstack([np.zeros(400), regressors[0] - regressors[3], regressors])
    assert score_statistic(errors, spare) == (pytest.approx(expected), 5)
    assert score_statistic(0 * errors, regressors) == (0, 0)


@each_seed
def test_quantiles_medians_block_means_and_shifts(seed):
    rng = np.random.default_rng(seed)
    for size in (1, 2, 9, 32, 101):
        rows = rng.integers(0, 20, (size, size)) / 3
        for share in (0, 0.25, 0.5, 0.9, 1):
            assert quantile(rows[0], share) == pytest.approx(np.quantile(rows[0], share))
        assert_allclose(row_medians(rows), np.median(rows, axis=1))
        delays = rng.integers(-size - 2, size + 3, size)
        times = np.clip(np.arange(size)[:, None] - delays, 0, size - 1)
        assert_array_equal(shifted(rows, tuple(delays)), np.take_along_axis(rows, times, axis=0))
    y, u, p = (rng.standard_normal((64, k)) for k in (2, 3, 40))
    y[5, 0] = np.nan
    for ours, signal in zip(Records(y, u, p, bounds_of([64])).block_means(4)[:3], (y, u, p), strict=True):
        assert_allclose(ours, signal.reshape(16, 4, -1).mean(axis=1), atol=1e-15)


@pytest.mark.parametrize("count, samples", [(0, 5), (3, 1), (7, 1001)])
def test_weighted_moments(count, samples):
    rows, weights = np.split(np.random.default_rng(count).standard_normal((count + 2, samples)), [count])
    for ours, scaled in zip(weighted_moments(Call(), rows, weights), weights[:, None] * rows, strict=True):
        assert_allclose(ours, np.vstack([scaled @ scaled.T, scaled.sum(axis=1)]), atol=1e-11)


@pytest.mark.parametrize("bounds", [[(0, 1700)], [(3, 600), (600, 604), (900, 900), (1000, 1700)]])
def test_the_covariances_of_signals_and_of_their_sizes_reach_across_no_gap(bounds):
    rng, lags, now = np.random.default_rng(0), 8, np.array([1, 3, 6])
    signals = [5 + rng.standard_normal((1700, k)) for k in (1, 0, 3)]
    z = np.hstack(signals)[np.concatenate([np.arange(*span) for span in bounds])]
    z = np.hstack([z, np.abs(z - z.mean(axis=0))])
    parts = np.split(z - z.mean(axis=0), np.cumsum(np.diff(bounds)))
    expected = [sum(part[lag:, now].T @ part[: max(len(part) - lag, 0)] for part in parts) for lag in range(lags + 1)]
    means, squares, products = lag_covariances(signals, np.array(bounds), lags, now)
    assert_allclose(means, z.mean(axis=0))
    assert_allclose(squares, len(z) * z.var(axis=0))
    assert_allclose(products.swapaxes(0, 1), expected, atol=1e-9)
