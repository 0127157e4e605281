"""J'e without J, by one backward pass."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from lpvc._kernels import slopes_over
from lpvc.base._checks import Array
from lpvc.estimation.passes._normal_equations import uncut
from lpvc.estimation.passes._source import Source
from lpvc.model._state_space import System


class Slopes(NamedTuple):
    """J'e for each of `System.numbers`, and for each record's initial state."""

    numbers: Array
    initial: Array

    def merged(self, other: Slopes) -> Slopes:
        return Slopes(self.numbers + other.numbers, np.concatenate([self.initial, other.initial]))


def slopes(source: Source, x0: Array, system: System, predict: bool, weight: Array) -> Slopes:
    """The system takes all its scheduling from outside."""
    return Slopes(*slopes_over(source.call(), source.kept(uncut), system, x0, predict, weight))
