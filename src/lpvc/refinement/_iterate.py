"""A system together with the errors that it makes on the data."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from lpvc.base._checks import Array
from lpvc.model._system import System
from lpvc.refinement._normal_equations import FIRST_LEAD, normal_equations
from lpvc.refinement._source import Source

# Keeps the determinant finite on noise-free data; the outputs have variance 1.
_NOISE_FLOOR = 1e-22
# An exact output may outweigh a noisy one by this much. Beyond it, rounding would leave the noisy one no say in J'J.
_WIDEST_WEIGHTS = 1e-9


class Iterate(NamedTuple):
    """A standard system, each record's initial state, and the errors' covariance that they give."""

    system: System
    x0: Array
    covariance: Array
    lead: int = FIRST_LEAD

    @property
    def misfit(self) -> float:
        return misfit(self.covariance)


def misfit(covariance: Array) -> float:
    """Half the log determinant of the errors' covariance; infinite for a run that diverged."""
    if not np.abs(covariance).max() < 1e100:
        return math.inf
    return float(np.log(np.diag(noise_root(covariance))).sum())


def noise_root(covariance: Array) -> NDArray[Any]:
    floor = _NOISE_FLOOR + _WIDEST_WEIGHTS * np.trace(covariance)
    return np.linalg.cholesky(covariance + floor * np.eye(len(covariance)))


def evaluate(source: Source, system: System, x0: Array, predict: bool, lead: int = FIRST_LEAD) -> Iterate:
    equations = source.run(normal_equations, x0, system, predict, 1, None, lead)
    covariance = equations.errors / source.lengths.sum()
    if source.has_gaps or not predict:
        # Outputs that are measured at different times are weighted each on its own. So are those of a free run, which
        # could otherwise lower the determinant by making its errors alike, and not small.
        covariance = np.diag(np.diag(equations.errors) / np.maximum(source.measured, 1))
    return Iterate(system, x0, covariance, equations.lead if equations.finite else lead)
