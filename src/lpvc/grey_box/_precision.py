"""The covariance of the parameters, and which of them the data do not determine."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from lpvc._kernels import correlation_time
from lpvc.base._checks import Array
from lpvc.diagnostics._findings import AtBounds, Finding, Inseparable
from lpvc.estimation.passes._differences import NUDGE
from lpvc.estimation.passes._trajectory import trajectory
from lpvc.grey_box._least_squares import Estimate
from lpvc.results._sandwich import Nudge, products

# Of a direction's information, as a share of what its parameters have one by one. The differences leave less than this
# of a direction that changes nothing, and a true one with so little is 30,000 times as uncertain as its parts.
_NONE = 1e-9
# A parameter takes part in such a direction from this weight on.
_PART = 1e-3
# A parameter that is less certain than its own size is blamed on others if they take all but this share of its effect.
_LEAST_OWN = 1e-2
# In standard outputs. A parameter whose nudge moves them by no more than this has no effect.
_ROUNDING = 1e-14
# Random moves that measure how much of the noise the fit took up.
_LEVERAGE_DRAWS = 8


class Precision(NamedTuple):
    covariance: Array  # of all entries, with zeros for the fixed ones
    findings: list[Finding]
    steps: Array  # independent moves of the position, each of one standard deviation


def _colour(sample: Estimate, root: Array) -> Array:
    """The factor that the errors' spectrum puts on the covariance, along directions that would be white without it."""
    records, (information, _, follow) = sample.source.records, sample.normal_equations(np.eye(len(root)))
    share = float(np.trace(root.T @ information @ root)) / root.shape[1]

    def nudge(step: Array) -> Nudge:
        size = NUDGE / max(float(np.linalg.norm(step)), 1e-300)
        system, x0 = sample.nudged(size * step, -follow[..., :-1] @ (size * step) if sample.free else 0.0)
        return Nudge((system, sample.system), (x0, sample.x0), 1 / size)

    errors = trajectory(records, sample.x0, sample.system, sample.predict)
    memory, draws = correlation_time(errors), np.random.default_rng(0).standard_normal((_LEVERAGE_DRAWS, root.shape[1]))
    nudges = ([nudge(step) for step in steps] for steps in (root.T, draws @ root.T))
    return products(records, errors, memory, sample.predict, sample.weight, *nudges)[1] / share


def precision(best: Estimate, sample: Estimate) -> Precision:
    """`sample` is the same point on local records, which are enough to show the colour of the errors."""
    parameters, position, count = best.family.parameters, best.point.position, len(best.point.position)
    information = best.normal_equations(np.eye(len(best.point.vector())))[0]
    has_effect = np.diag(information) > (_ROUNDING / NUDGE) ** 2 * np.sum(best.weight**2) * best.source.measured.mean()
    scale = has_effect / np.sqrt(np.where(has_effect, np.diag(information), 1))
    strengths, axes = np.linalg.eigh(information * np.outer(scale, scale))
    is_open = (np.abs(axes[:count, strengths < _NONE]) > _PART).any(axis=1)
    root = scale[:, None] * (axes / np.sqrt(np.abs(strengths)))[:, strengths >= _NONE]
    values = parameters.values(position)[parameters.is_free]
    slopes = (parameters.values(position + NUDGE)[parameters.is_free] - values) / NUDGE
    colours, turns = np.linalg.eigh(_colour(sample, root) if root.size else np.eye(0))
    steps = root[:count] @ (turns * np.sqrt(np.maximum(colours, 0)))
    own = np.outer(slopes, slopes) * (steps @ steps.T)

    errors, gaps = np.sqrt(np.diag(own)), np.minimum(values - parameters.low, parameters.high - values)
    is_tied = np.sum((root[:count] / np.where(has_effect, scale, 1)[:count, None]) ** 2, axis=1) > 1 / _LEAST_OWN
    is_vague = is_open | (is_tied & (errors > np.maximum(np.abs(values), np.abs(parameters.start[parameters.is_free]))))
    # A step toward a bound is a factor, so a parameter that presses against it loses its effect on the way.
    start_gaps = np.abs(
        parameters.start[parameters.is_free]
        - np.where(values - parameters.low == gaps, parameters.low, parameters.high)
    )
    at_bound = np.isfinite(gaps) & ((gaps < errors) & ~is_vague | (gaps < 1e-3 * start_gaps))
    own[is_open], own[:, is_open] = np.nan, np.nan
    own[is_open, is_open] = np.inf
    covariance = np.zeros((len(parameters.start),) * 2)
    covariance[np.ix_(parameters.is_free, parameters.is_free)] = own
    labels = np.array(parameters.labels)[parameters.is_free]
    kinds = (Inseparable, is_vague & ~at_bound), (AtBounds, at_bound)
    return Precision(covariance, [kind(tuple(labels[mask].tolist())) for kind, mask in kinds if mask.any()], steps.T)
