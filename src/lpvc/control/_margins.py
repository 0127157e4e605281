"""How far a loop is from instability, with p held still at each of many values."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from lpvc.base._checks import Array
from lpvc.control import _frequency
from lpvc.control._frequency import Complex, Frozen, PartialFractions
from lpvc.control._law import standard_feedback
from lpvc.control._plant import Plant
from lpvc.model._model import Model


class Margins(NamedTuple):
    """What `Controller.margins` gives. A loop that is unstable has an infinite Ms, and no margins.

    With several inputs, Ms is that of all together, each in units of its standard deviation. The other margins are
    then for one input at a time, with the other loops closed.

    Attributes
    ----------
    Ms : float
        The peak of the sensitivity at the plant's input. 1.4 is cautious, and 2 is aggressive.
    gain : float
        The factor by which the plant's gain may rise or fall.
    phase : float
        The phase margin, in degrees.
    delay : float
        The further dead time that the loop can bear, in the unit of dt.

    Examples
    --------
    >>> plant = lpvc.Model([[0.9]], [[0.1]], [[1]], [[0]])
    >>> margins = lpvc.design_pid(plant, y_range=(0, 1), u_range=(0, 1)).margins()
    >>> margins.Ms < 1.62, margins.gain > 2, margins.phase > 35
    (True, True, True)
    """

    Ms: float
    gain: float
    phase: float
    delay: float


class Loops:
    """A law around the model and then around each draw, at rows of p. By default those are the region's grid."""

    def __init__(self, law: Model, plant: Plant, p: Array | None = None) -> None:
        self.p, self._dt = plant.region.grid() if p is None else p, plant.dt
        self._plants = plant.on_grid if p is None else plant.fractions(p)
        feedback = PartialFractions(Frozen.of(standard_feedback(law, plant), self.p))
        self.angles = _frequency.angles_for(self._plants[0], feedback)
        self.feedback = feedback.at(self.angles)

    def sensitivities(self) -> Iterator[tuple[Complex, Array]]:
        return (_frequency.sensitivity(plant.at(self.angles), self.feedback) for plant in self._plants)

    def peak(self, enough: float = np.inf) -> float:
        """Ms. It stops at the first plant that has more than `enough`."""
        highest = 0.0
        for S, stable in self.sensitivities():
            if (highest := max(highest, _frequency.peak(S).max() if stable.all() else np.inf)) > enough:
                break
        return float(highest)

    def margins(self) -> Array:
        """On the axes (field of Margins, plant, p)."""
        each = []
        for S, stable in self.sensitivities():
            margins = np.min([_frequency.classical_margins(1 / S[k, k] - 1, self.angles) for k in range(len(S))], 0)
            found = np.vstack([_frequency.peak(S), margins * [[1], [1], [self._dt]]])
            each.append(np.where(stable, found, np.array([[np.inf], [1], [0], [0]])))
        return np.stack(each, axis=1)


def worst(margins: Array) -> Margins:
    return Margins(float(margins[0].max()), *(float(margin.min()) for margin in margins[1:]))
