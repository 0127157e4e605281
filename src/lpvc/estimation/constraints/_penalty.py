"""The interface of a term that is added to the criterion."""

from __future__ import annotations

from lpvc import _kernels
from lpvc.base._checks import Array
from lpvc.estimation.passes._iterate import Iterate


class Penalty(_kernels.Penalty):
    """It is a function of the system's entries, so it serves any structure. At rest, it may depend on x0 too."""

    # Whether it rules out a free run that grows, so that no step has to be tested for that.
    proves_stability = False

    def __call__(self, point: Iterate) -> float:
        """In units of log likelihood."""
        raise NotImplementedError

    def add_to(self, gram: Array, initial: Array, point: Iterate, noise_precision: float) -> None:
        """Add its Gauss-Newton model here to normal equations in the entries. It may set its own weight anew."""
        raise NotImplementedError

    def settled(self, point: Iterate) -> Array:
        """The initial states with which to try this system, if the records start at rest."""
        return point.x0
