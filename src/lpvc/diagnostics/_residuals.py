"""Tests of whether prediction errors still hold anything that a model could have used."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy.linalg import lapack

from lpvc._kernels import Call, weighted_moments
from lpvc.base._checks import Array
from lpvc.base._threads import pool_of
from lpvc.diagnostics._assumptions import Check
from lpvc.signals._records import Records

LAGS = 20
_PRODUCT_LAGS = 3
_MOST_REGRESSORS = 300
_SAMPLES = 65_536
# The regressors of so many samples at a time stay in the cache.
_PIECE = 2048
_FALSE_ALARMS = 1e-3
# An estimated model is never exact, and a long record would show it. So a test
# fails only if this share of the errors' variance could be explained.
_LEAST_SHARE = 0.005

# Errors of which their own past explains less than this share, as seen on so many samples.
_NEARLY_WHITE, _QUICK_SAMPLES = 0.1, 8192
# They hold nine tenths of the squared autocorrelations of a mode with a radius of 0.96.
_RINGING_LAGS = 32
_SUBJECTS = {
    "whiteness": "their own past",
    "input": "u",
    "scheduling": "p",
    "products": "products of p with u and with past errors",
}


def _regressors(name: str, signals: tuple[Array, ...], lags: int, external: int, from_lag: int) -> list[Array]:
    """One test's regressors from sample `lags` of e, u and p on, in groups (channels, samples), short lags first."""
    end = signals[0].shape[1]
    e_lags, u_lags, p_lags = ([signal[:, lags - lag : end - lag] for lag in range(lags + 1)] for signal in signals)
    # A function of y(t) holds e(t) itself.
    p_lags[0] = p_lags[0][:external]
    u_lags[0] = u_lags[0][: 0 if from_lag else None]
    if name != "products":
        return {"whiteness": e_lags[1:], "input": u_lags, "scheduling": p_lags[: _PRODUCT_LAGS + 1]}[name]
    products: list[Array] = []
    for lag in range(min(lags, _PRODUCT_LAGS) + 1):
        factors = np.concatenate([u_lags[lag], e_lags[lag]]) if lag else u_lags[0]
        for later in range(lag + 1):
            room = _MOST_REGRESSORS - sum(map(len, products))
            products += [factors * signal for signal in p_lags[later][: max(room, 0) // max(len(factors), 1) + 1]]
    return products


def _moments(rows: Array, weights: Array) -> Array:
    return weighted_moments(Call(pool_of()), rows, weights)


def _score(moments: Array) -> tuple[float, int]:
    """By Cholesky's method with pivots, which leaves out the regressors that follow from others."""
    factor, pivots, rank, _ = lapack.dpstrf(moments[:-1], 1e-9 * moments.diagonal().max())
    if not (rank and moments.diagonal().max() > 0):
        return 0.0, 0
    white = lapack.dtrtrs(factor[:rank, :rank], moments[-1, pivots[:rank] - 1], trans=1)[0]
    return float(white @ white), rank


def score_statistic(errors: Array, regressors: Array) -> tuple[float, int]:
    """The score statistic, in a form that allows the errors' variance to change, and its degrees of freedom."""
    return _score(_moments(regressors, errors[None])[0])


def _explained(errors: Array, products: Array, gram: Array) -> float:
    """By least squares. The score statistic gives less where a few errors are large."""
    return float(products @ np.linalg.lstsq(gram, products, rcond=1e-9)[0] / (errors @ errors))


def standardised(signal: Array) -> Array:
    rows = np.array(signal.T, float, order="C")
    rows -= rows.sum(axis=1, keepdims=True) / len(signal)
    deviations = np.sqrt(np.einsum("it,it->i", rows, rows) / len(signal))[:, None]
    # What rounding leaves of a constant is no signal.
    rows /= np.where(deviations > 1e-14 * np.abs(rows).max(axis=1, keepdims=True), deviations, np.inf)
    return rows


def check_residuals(residuals: Records, external: int, from_lag: int = 0) -> tuple[Check, ...]:
    """Test records whose y holds prediction errors. The statistic estimates the share that is explained.

    Beyond the `external` signals, p holds functions of the measured output. u is tested `from_lag` 0 or 1 on: a
    controller that acts within the sample passes e(t) on to u(t).
    """
    return tuple(residual_checks(residuals, external, _LEAST_SHARE, LAGS, True, from_lag))


def _squared_autocorrelations(errors: Array, lags: int) -> tuple[Array, int]:
    """For each output, their sum from lag 1 on. And the number of samples that they rest on."""
    samples = min(len(errors), _QUICK_SAMPLES)
    rows = np.zeros((errors.shape[1], samples + lags))
    rows[:, :samples] = errors[:samples].T
    products = np.array([np.correlate(row, row[:samples]) for row in rows])
    return np.sum((products[:, 1:] / np.maximum(products[:, :1], 1e-300)) ** 2, axis=1), samples


def is_nearly_white(errors: Array, lags: int) -> bool:
    """Whether their own past explains little of them. It is far quicker than the tests, and less strict."""
    shares, samples = _squared_autocorrelations(errors, lags)
    return bool(shares.max() < _NEARLY_WHITE + 3 * lags / samples)


def ringing_time(errors: Array) -> float:
    """How many samples are worth one independent one to a parameter that acts at the errors' own frequencies.

    That is the mean of their spectrum, weighted by itself. Unlike the sum of the autocorrelations, which is the
    spectrum at zero, it shows errors that oscillate. What white errors reach by chance is taken off.
    """
    lags = min(_RINGING_LAGS, len(errors) // 8)
    shares, samples = _squared_autocorrelations(errors, lags)
    return 1 + 2 * max(float(shares.mean()) - (lags + 2 * math.sqrt(2 * lags)) / samples, 0)


def residual_checks(
    residuals: Records, external: int, least_share: float, lags: int, explains: bool = False, from_lag: int = 0
) -> Iterator[Check]:
    """One by one, for a caller who stops at the first that fails. Unless it `explains`, no message says by how much."""
    from scipy.special import chdtri

    sample = residuals.thinned(_SAMPLES).compacted()
    lags = min(lags, int(sample.lengths.max()) // 5)
    times = sample.times(lags)
    e, u, p = map(standardised, sample[:3])
    # Weights of zero leave out the samples whose lags reach into another record.
    counts = np.zeros(e.shape[1] - lags)
    counts[times - lags] = 1
    counted, most = e[:, lags:] * counts, min(_MOST_REGRESSORS, len(times) // 5)

    def summed(name: str, weights: Array) -> Array:
        """For each row of weights, the moments of the regressors times that row."""
        total: Any = 0
        for first in range(0, len(counts), _PIECE):
            window = tuple(signal[:, first : first + _PIECE + lags] for signal in (e, u, p))
            part = weights[:, first : first + _PIECE]
            regressors = np.concatenate([part[:0], *_regressors(name, window, lags, external, from_lag)])[:most]
            total += _moments(regressors, part)
        return total

    for name, subject in _SUBJECTS.items():
        if not (sums := summed(name, counted)).size:
            continue
        outcomes = []
        for score, freedom in map(_score, sums):
            by_chance = float(chdtri(freedom, _FALSE_ALARMS / len(e))) - freedom if freedom else 1.0
            outcomes.append((max(score - freedom, 0) / len(times), max(by_chance / len(times), least_share)))
        worst = int(np.argmax([share / threshold for share, threshold in outcomes]))
        share, threshold = outcomes[worst]
        message = f"the errors are unrelated to {subject}"
        if share > threshold and explains:
            explained = _explained(counted[worst], sums[worst, -1], summed(name, counts[None])[0, :-1])
            message = f"{explained:.1%} of the errors' variance follows from {subject}"
        yield Check(name, share <= threshold, share, threshold, message)
