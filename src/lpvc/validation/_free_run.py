"""The test of whether a free run explains what it should.

A plant that is sampled fast is predicted one step ahead almost as well by a model that only smooths
its output. Such a model's prediction errors look white, but their means over long blocks follow from
the inputs before them. The part that does, passed through the noise model, is what the free run misses.
Only the past is used, so this holds under feedback too.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from lpvc.base._checks import Array
from lpvc.model._system import System
from lpvc.signals._records import Records
from lpvc.validation._assumptions import Check, rounding_errors
from lpvc.validation._residuals import score_statistic, standardised

# Of the output's deviation. The test sees only a part of what is missed, and should catch 10 points of BFR.
_LEAST_MISS = 0.07
# For each of about ten combinations of a cause and a length of block.
_FALSE_ALARMS = 1e-4
_BLOCK_FACTOR = 4
# Sixteen lags of each length of block overlap those of the next. Products are many, and get fewer.
_INPUT_LAGS, _PRODUCT_LAGS = 16, 4
_MOST_REGRESSORS = 96
# The score statistic is near its chi-square law from about so many blocks for each regressor.
_BLOCKS_PER_REGRESSOR = 4
# Short blocks need not be many to show a miss of this size.
_MOST_BLOCKS = 4096

_CAUSES = {
    "input": "earlier inputs explain it, so the order is too low or a dead time is missing: leave the order out, "
    'or pass delay="auto"',
    "scheduling": "products with p explain it, so p acts in a way that the model lacks: try scheduled_output=True, "
    "a higher order, or learn_scheduling=True",
    "nonlinear": "powers of u and y explain it, so the plant is nonlinear: try learn_scheduling=True",
}
_CAUSES_WITH_A_MAP = _CAUSES | {
    "scheduling": "products with p explain it, so p acts in a way that the map lacks: let it read p, learn more "
    "signals, or train on a record that covers this one's range",
    "nonlinear": "powers of u and y explain it, so the map lacks a bend: learn more signals, or train on a record "
    "that covers this one's range",
}


class _Finding(NamedTuple):
    output: int
    blocks: Records  # whose y is the part of that output's errors that is explained
    block: int


def _findings(errors: Records, lags: int) -> Iterator[_Finding]:
    """Each output and length of block at which the errors in y follow from earlier values of u beyond chance."""
    from scipy.special import chdtri

    means, block = errors, 1
    while errors.u.shape[1] and means.lengths.max() >= _BLOCK_FACTOR**2:
        reach = min(lags, int(means.lengths.max()) // 3, max(_MOST_REGRESSORS // means.u.shape[1], 1))
        times = means.times(reach)[:_MOST_BLOCKS]
        count = min(_MOST_REGRESSORS, len(times) // _BLOCKS_PER_REGRESSOR)
        if count:
            u = standardised(means.u[: times[-1] + 1])
            regressors = np.concatenate([u[:, times - lag] for lag in range(1, reach + 1)])[:count]
            for output, e in enumerate(means.y[times].T):
                score, freedom = score_statistic(e - e.mean(), regressors)
                if freedom and score > chdtri(freedom, _FALSE_ALARMS / means.y.shape[1]):
                    weights = np.linalg.lstsq(regressors @ regressors.T, regressors @ (e - e.mean()), rcond=1e-9)[0]
                    explained = np.zeros((times[-1] + 1, means.y.shape[1]))
                    explained[times, output] = math.sqrt(1 - freedom / score) * weights @ regressors
                    yield _Finding(output, means._replace(y=explained), block)
        means, block = means.block_means(_BLOCK_FACTOR), block * _BLOCK_FACTOR


def follows_inputs(errors: Records, white: bool) -> bool:
    """Whether the errors in y depend on earlier inputs, however far back. Unless `white`, they are made so first."""
    return any(_findings(errors if white else _whitened(errors), _INPUT_LAGS))


def share_of_later_inputs(errors: Records, independent_samples: float) -> float:
    """Of the variance of the errors in y: what the next inputs explain, beyond the earlier ones and beyond chance."""
    lags = min(_INPUT_LAGS, _MOST_REGRESSORS // max(2 * errors.u.shape[1], 1), int(errors.lengths.max()) // 6)
    times = errors.times(2 * lags)[:_MOST_BLOCKS] - lags
    if not lags * errors.u.shape[1] or len(times) < 2 * _BLOCKS_PER_REGRESSOR * lags * errors.u.shape[1]:
        return 0.0
    u, e, later = standardised(errors.u), standardised(errors.y[times]), lags * errors.u.shape[1]
    rows = np.concatenate([*(u[:, times + lag] for lag in range(-lags, lags + 1)), e])
    root = np.linalg.cholesky(rows @ rows.T / len(times) + 1e-9 * np.eye(len(rows)))[-len(e) :, : -len(e)]
    chance = later / min(independent_samples, len(times))
    return max(float(np.sum(root[:, -later:] ** 2)) / len(e) - 2 * chance, 0.0)


def _whitened(errors: Records) -> Records:
    """Less what each error's predecessor explains, which is enough for the slow errors that would mislead the test."""
    e, later = errors.y, errors.times(1)
    slope = np.sum(e[later] * e[later - 1], axis=0) / np.maximum(np.sum(e**2, axis=0), 1e-300)
    white = np.zeros_like(e)
    white[later] = e[later] - slope * e[later - 1]
    return errors._replace(y=white)


def _miss(system: System, finding: _Finding, deviations: Array, most: Array) -> float:
    """What the explained errors amount to in a free run, over the output's deviation. It is at `most` its error."""
    runner, squares, (e, _, p, _) = system.unforced().runner(), np.zeros(system.ny), finding.blocks
    for part in finding.blocks.slices():
        noise, scheduling = (np.repeat(signal[: len(e)][part], finding.block, axis=0) for signal in (e, p))
        y = np.empty_like(noise)
        runner.run(False, np.zeros(system.nx), np.empty((len(y), 0)), scheduling, noise, y)
        squares += np.sum(y**2, axis=0)
    return float(np.max(np.fmin(np.sqrt(squares / (len(e) * finding.block)), most) / deviations))


def mapped_letters(system: System, records: Records) -> Array:
    """The letters after the constant, along the free runs from x = 0 of a system with a network."""
    runner, letters = system.runner(), []
    for part in records.slices():
        u, p = records.u[part], records.p[part]
        states = np.zeros((len(u), system.nx))
        runner.run(False, np.zeros(system.nx), u, p, None, np.empty((len(u), system.ny)), states)
        letters.append(np.nan_to_num(system.mapped_scheduling(states, u, p)))
    return np.concatenate(letters)


def _products(first: Array, second: Array) -> Array:
    return (first[:, :, None] * second[:, None, :]).reshape(len(first), -1)


def check_free_run(system: System, errors: Records, measured: Array, simulated: Array) -> tuple[Check, ...]:
    """`errors` has the prediction errors as y, and p with the functions of y after it, end to end like the other two.

    There is no test without inputs, or if the free run diverges, as that of an unstable plant rightly does.
    """
    deviations, power = np.nanstd(measured, axis=0), np.nanmean((measured - simulated) ** 2, axis=0)
    # A sensor's rounding follows from the inputs too, but is not the model's fault.
    most = np.sqrt(np.maximum(power - rounding_errors(measured) ** 2, 0))
    if not system.nu or not (simulated.std(axis=0) < 100 * deviations).all():
        return ()
    message = "the free run misses little that the signals could explain"
    if (most <= _LEAST_MISS * deviations).all():
        return (Check("free run", True, float(np.max(most / deviations)), _LEAST_MISS, message),)
    # More channels than these would leave each too few regressors.
    u, p, y = (standardised(signal).T[:, :4] for signal in (errors.u, errors.p[:, : system.external], simulated))
    both = np.hstack([y, u])
    if system.network:
        errors = errors._replace(p=mapped_letters(system, errors))
    suspects = {
        "input": (errors.u, _INPUT_LAGS),
        "scheduling": (np.hstack([p, _products(p, both)]), _PRODUCT_LAGS),
        "nonlinear": (np.hstack([both**2, both**2 * both, _products(y, u)]), _PRODUCT_LAGS),
    }
    misses = {
        cause: max(
            (_miss(system, found, deviations, most) for found in _findings(errors._replace(u=signals), lags)),
            default=0.0,
        )
        for cause, (signals, lags) in suspects.items()
    }
    # What u explains, its products partly explain too, so the plainest cause comes first.
    cause = next((cause for cause, miss in misses.items() if miss > max(_LEAST_MISS, max(misses.values()) / 2)), None)
    largest = max(misses.values())
    if cause:
        advice = (_CAUSES_WITH_A_MAP if system.network else _CAUSES)[cause]
        message = f"the free run misses about {min(largest, 1):.0%} of the output's swing, and {advice}"
    return (Check("free run", cause is None, largest, _LEAST_MISS, message),)
