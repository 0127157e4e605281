"""A system together with the errors that it makes on the data."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from lpvc._checks import Array
from lpvc._system import System
from lpvc.estimation import _passes
from lpvc.estimation._passes import Source

# Keeps the determinant finite on noise-free data; the outputs have variance 1.
_NOISE_FLOOR = 1e-22


class Point(NamedTuple):
    """A standard system, each record's initial state, and the errors' covariance that they give."""

    system: System
    x0: Array
    covariance: Array
    lead: int = _passes.FIRST_LEAD

    @property
    def misfit(self) -> float:
        """Half the log determinant; infinite for a run that diverged."""
        if not np.abs(self.covariance).max() < 1e100:
            return math.inf
        return float(np.log(np.diag(noise_root(self.covariance))).sum())


def noise_root(covariance: Array) -> NDArray[Any]:
    return np.linalg.cholesky(covariance + np.diag(_NOISE_FLOOR + 1e-13 * np.diag(covariance)))


def evaluate(source: Source, system: System, x0: Array, predict: bool, lead: int = _passes.FIRST_LEAD) -> Point:
    sums = source.run(_passes.sums, x0, system, predict, 1, None, lead)
    return Point(system, x0, sums.errors / source.lengths.sum(), sums.lead if sums.finite else lead)
