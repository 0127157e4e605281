"""The interface of a term that is added to the criterion."""

from __future__ import annotations

import abc

from lpvc.base._checks import Array
from lpvc.model._system import System
from lpvc.refinement._iterate import Iterate
from lpvc.refinement._normal_equations import NormalEquations


class Penalty(abc.ABC):
    """It is a function of the system's entries and initial states, so it serves any structure."""

    # Whether it rules out a free run that grows, so that no step has to be tested for that.
    proves_stability = False

    @abc.abstractmethod
    def __call__(self, point: Iterate) -> float:
        """In units of log likelihood."""

    @abc.abstractmethod
    def add_to(self, equations: NormalEquations, point: Iterate, noise_precision: float) -> None:
        """Add its Gauss-Newton model at this point, in place. It may set its own weight anew."""

    def settled(self, point: Iterate) -> Array:
        """The initial states with which to try this system."""
        return point.x0

    def rebase(self, before: System, after: System, to_old: Array) -> None:  # noqa: B027  Most have nothing to do.
        """Follow a change of the state's basis."""
