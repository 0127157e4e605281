"""A system together with the errors that it makes on the data."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from lpvc._kernels._step import misfit
from lpvc.base._checks import Array
from lpvc.model._system import System
from lpvc.refinement._normal_equations import FIRST_LEAD, normal_equations
from lpvc.refinement._source import Source


class Iterate(NamedTuple):
    """A standard system, each record's initial state, and the errors' covariance that they give."""

    system: System
    x0: Array
    covariance: Array
    lead: int = FIRST_LEAD

    @property
    def misfit(self) -> float:
        return misfit(self.covariance)


def evaluate(source: Source, system: System, x0: Array, predict: bool, lead: int = FIRST_LEAD) -> Iterate:
    equations = source.run(normal_equations, x0, system, predict, 1, None, lead)
    covariance = equations.errors / source.samples
    if source.weighs_apart(predict):
        covariance = np.diag(np.diag(equations.errors) / np.maximum(source.measured, 1))
    return Iterate(system, x0, covariance, equations.lead if equations.finite else lead)
