"""Tests of what the covariance method assumes of u and p."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from lpvc._kernels import lag_covariances
from lpvc.base._checks import Array, Indices, is_finite
from lpvc.signals._quantiles import quantile
from lpvc.signals._records import Records, lagged

_SAMPLES = 16_384
_LAGS = 8
_FALSE_ALARMS = 1e-5
# Weaker correlations do not matter, however sure a long record makes them.
_LEAST_CORRELATION = 0.03
_LEAST_FEEDBACK = 0.1
_LEAST_EXCITATION = 1e-10


@dataclass(frozen=True)
class Check:
    """The outcome of one test of the signals or of the residuals.

    Attributes
    ----------
    name : str
        What was tested.
    passed : bool
        Whether it passed.
    statistic, threshold : float
        What was measured, and the value beyond which the test fails.
    message : str
        What was found, and what a failure suggests.

    Examples
    --------
    >>> model, (u, e) = lpvc.Model([[0.5]], [[1]], [[1]], [[0]]), np.random.default_rng(1).normal(size=(2, 2000))
    >>> result = lpvc.validate(model, lpvc.Data(model.simulate(u, e=0.1 * e), u))
    >>> [check.name for check in result.tests if not check.passed]
    []
    """

    name: str
    passed: bool
    statistic: float
    threshold: float
    message: str


def chance_level(entries: int, samples: float) -> float:
    """What the largest of so many correlations stays below if none is real."""
    return math.sqrt(2 * math.log(2 * max(entries, 1) / _FALSE_ALARMS) / samples)


def _correlation_check(name: str, subject: str, parts: list[Array], samples: float, least: float) -> Check:
    largest = max(float(np.abs(part).max(initial=0)) for part in parts)
    threshold = max(chance_level(sum(part.size for part in parts), samples), least)
    relation = "within" if largest <= threshold else "above"
    message = f"the correlation of {subject} reaches {largest:.2f}, {relation} the bound of {threshold:.2f}"
    return Check(name, largest <= threshold, largest, threshold, message)


def _feedback_check(parts: list[Array], samples: float, least: float) -> Check:
    return _correlation_check("no feedback", "u or p with the output so far", parts, samples, least)


def correlation_checks(correlations: Array, sizes: tuple[int, int, int], samples: float) -> list[Check]:
    """From the correlation of z(t) with z(t - lag), by lag. z is [y, u, p], and perhaps their sizes after that."""
    (ny, nu, scheduling), channels = sizes, sum(sizes)
    y, u, p = (np.arange(start, stop) for start, stop in ((0, ny), (ny, ny + nu), (ny + nu, channels)))
    copies = np.arange(0, correlations.shape[1], channels)[:, None]
    any_y, any_u, any_p = ((copies + signal).ravel() for signal in (y, u, p))

    def between(now: Indices, before: Indices, first_lag: int) -> Array:
        return correlations[first_lag:, now[:, None], before]

    tests = [
        ("white input", "u with its own past", [between(u, u, 1)], nu),
        ("white scheduling", "p with its own past", [between(any_p, any_p, 1)], scheduling),
        ("independence", "u with p", [between(any_u, any_p, 0), between(any_p, any_u, 0)], nu * scheduling),
    ]
    checks = [
        _correlation_check(name, subject, parts, samples, _LEAST_CORRELATION)
        for name, subject, parts, applies in tests
        if applies
    ]
    if nu + scheduling:
        checks.append(_feedback_check([between(u, y, 1), between(p, any_y, 1)], samples, _LEAST_CORRELATION))
    return checks


def _factors(means: Array, squares: Array, samples: int) -> Array:
    """Those that give centred signals a norm of 1."""
    norms = np.sqrt(squares)
    # The size of a binary signal is constant, and rounding must not make it look like more.
    return (norms > 1e-12 * math.sqrt(samples) * np.abs(means)) / np.maximum(norms, 1e-300)


def _unit_rows(rows: Array) -> Array:
    """In place."""
    rows -= (means := np.einsum("it->i", rows) / rows.shape[1])[:, None]
    rows *= _factors(means, np.einsum("it,it->i", rows, rows), rows.shape[1])[:, None]
    return rows


def _lagged(rows: Array, times: Indices, lags: range) -> Array:
    return _unit_rows(np.concatenate([lagged(rows, times, lag) for lag in lags]))


def _least_excitation(u: Array, sample: Records, lags: int) -> float:
    """The least variance of a mix of a few lags. A slow input shows its own only in lags that lie far apart."""
    least, spacing = 0.0, 1
    while least <= _LEAST_EXCITATION and (spacing == 1 or 8 * lags * spacing < sample.lengths.max()):
        inputs = _lagged(u, sample.times(lags * spacing), range(0, lags * spacing, spacing))
        least, spacing = max(float(np.linalg.eigvalsh(inputs @ inputs.T)[0]), least), 4 * spacing
    return least


def _checks_when_coloured(signals: Array, sample: Records, lags: int, ny: int, nu: int) -> list[Check]:
    """Coloured signals correlate with past outputs anyway, so Granger's test first takes their own past out."""
    times = sample.times(lags)
    own_past = _lagged(signals[ny:], times, range(1, lags + 1))
    both = np.concatenate([_lagged(signals[ny:], times, range(1)), _lagged(signals[:ny], times, range(1, 3))])
    gram = own_past @ own_past.T + 1e-12 * np.eye(len(own_past))
    both -= np.linalg.solve(gram, own_past @ both.T).T @ own_past
    both[np.einsum("it,it->i", both, both) < 1e-8] = 0
    news, outputs = np.split(_unit_rows(both), [len(signals) - ny])
    checks = [_feedback_check([news @ outputs.T], max(len(times) - len(own_past), 1), _LEAST_FEEDBACK)]
    if nu:
        least = _least_excitation(signals[ny : ny + nu], sample, min(lags, 5))
        passed = least > _LEAST_EXCITATION
        found = "varies freely" if passed else "follows exactly from its last few samples, as one or two sines do"
        checks.append(Check("excitation", passed, least, _LEAST_EXCITATION, f"u {found}"))
    return checks


def check_assumptions(records: Records) -> tuple[Check, ...]:
    """Whiteness, independence, feedback and excitation, as far as there are signals to test."""
    sample, (ny, nu, scheduling) = records.thinned(_SAMPLES), records.sizes
    lags = min(_LAGS, int(sample.lengths.max()) // 3)
    if not nu + scheduling or not lags:
        return ()
    if not is_finite(sample.joined(sample.y)):
        sample = sample.compacted().filled(causal=True)
    channels = ny + nu + scheduling
    # No test asks what y follows.
    now = np.flatnonzero(np.arange(2 * channels) % channels >= ny)
    means, squares, products = lag_covariances(list(sample[:3]), sample.bounds, lags, now)
    factors, correlations = _factors(means, squares, sample.samples), np.zeros((lags + 1, len(means), len(means)))
    correlations[:, now] = products.swapaxes(0, 1) * factors[now, None] * factors
    checks = correlation_checks(correlations, records.sizes, sample.samples)
    if all(check.passed for check in checks[:-1]):
        return (*checks, Check("excitation", True, 1.0, _LEAST_EXCITATION, "u is white")) if nu else tuple(checks)
    lags = max(min(lags, 256 // channels, sample.samples // (4 * channels)), 2)
    sample = sample.compacted()
    signals = _unit_rows(np.ascontiguousarray(np.hstack(sample[:3]).T))
    return (*checks[:-1], *_checks_when_coloured(signals, sample, lags, ny, nu))


def rounding_errors(y: Array) -> Array:
    """For each channel, the deviation of rounding to the usual step between its levels. It is tiny if it has none."""
    steps = (np.diff(np.unique(column[~np.isnan(column)][:_SAMPLES])) for column in y.T)
    return np.array([quantile(step, 0.25) if len(step) else 0 for step in steps]) / np.sqrt(12)


def shows_feedback(checks: tuple[Check, ...]) -> bool:
    return any(check.name == "no feedback" and not check.passed for check in checks)


def failures(checks: tuple[Check, ...]) -> str:
    return "; ".join(f"the {check.name!r} test failed: {check.message}" for check in checks if not check.passed)
