"""The standard error of a free run on any signals, to first order in the parameters."""

from __future__ import annotations

import math

import numpy as np

from lpvc.base._checks import Array
from lpvc.estimation._evaluator import RIDGE, Evaluator
from lpvc.estimation._problem import Problem
from lpvc.estimation._spec import Spec
from lpvc.estimation.passes._iterate import Iterate
from lpvc.estimation.passes._source import Source
from lpvc.estimation.passes._trajectory import trajectory
from lpvc.estimation.structures._entries import Kind
from lpvc.signals._records import Records

# Of the recorded standard deviation. An output that the signals hardly move is not judged by that little.
_LEAST_DEVIATION = 0.3
# Of the recorded standard deviation. No gain explains a response of this size to signals within the recorded ranges.
_DIVERGED = 1e6


def sensitivity(records: Records, x0: Array, point: Iterate, problem: Problem) -> Array | None:
    """The free run's J'J for each sample, with the outputs over their standard deviation. None if it diverges."""
    system, records = point.system, records._replace(y=np.zeros(records.y.shape))
    run = trajectory(records, x0, system, False)
    if not np.abs(run).max() < _DIVERGED:
        return None
    spread = np.diag(np.maximum(run.std(axis=0), _LEAST_DEVIATION) ** 2)
    spec = Spec.of(system, False, scheduled_output=problem.spec.scheduled_output)
    evaluator = Evaluator(Problem(Source(records), problem.scaling, spec))
    sums = evaluator.equations(point._replace(x0=x0, covariance=spread))
    if not sums:
        return None
    # Where a run starts is no part of the model, and its mean level says nothing of the response to a change.
    gram, entries = (sums.gram - sums.taken_by_states())[:-1, :-1], evaluator.problem.black_box.entries
    levels = (entries.kinds == Kind.OUTPUT_OFFSET) & (entries.slices == 0)
    of_levels = gram[np.ix_(levels, levels)] + RIDGE * np.diag(sums.gram.diagonal()[:-1][levels])
    return (gram - gram[:, levels] @ np.linalg.solve(of_levels, gram[levels])) / run.size


def standard_error(covariance: Array | None, gram: Array | None) -> float:
    """Its root mean square. It is infinite for a run that diverges."""
    if covariance is None or gram is None:
        return math.nan if covariance is None else math.inf
    # A negative variance is the rounding of terms that are far larger, and no sign of a small one.
    return math.sqrt(abs(np.sum(covariance * gram)))
