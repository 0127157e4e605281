"""A system together with the errors that it makes on the data."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from lpvc._kernels import errors_over, misfit
from lpvc.base._checks import Array
from lpvc.estimation.passes._normal_equations import FIRST_LEAD, cut_for, normal_equations
from lpvc.estimation.passes._source import Source
from lpvc.model._state_space import System


class Iterate(NamedTuple):
    """A standard system, each record's initial state, and the errors' covariance that they give."""

    system: System
    x0: Array
    covariance: Array
    lead: int = FIRST_LEAD
    parameters: Array | None = None  # of a structure that is not linear

    @property
    def misfit(self) -> float:
        return misfit(self.covariance)


def _covariance(source: Source, errors: Array, predict: bool) -> Array:
    if source.weighs_apart(predict):
        return np.diag(errors.diagonal() / np.maximum(source.measured, 1))
    return errors / source.samples


def evaluate(source: Source, system: System, x0: Array, predict: bool, lead: int = FIRST_LEAD) -> Iterate:
    equations = source.run(normal_equations, x0, system, predict, 1, None, lead)
    covariance = _covariance(source, equations.errors, predict)
    return Iterate(system, x0, covariance, equations.lead if equations.finite else lead)


def misfits(source: Source, systems: list[System], states: list[Array], predict: bool) -> list[float]:
    """Those of several systems on local records, side by side."""
    if not systems:
        return []
    sums = errors_over(source.call(), cut_for(source, systems[0], 0), systems, states, predict, FIRST_LEAD)
    return [misfit(_covariance(source, errors, predict)) for errors in sums]
