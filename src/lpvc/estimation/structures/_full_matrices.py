"""The black-box structure, in which every entry is a parameter."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from lpvc.base._checks import Array, Indices
from lpvc.estimation.structures._entries import Entries, Kind
from lpvc.estimation.structures._structure import LinearStructure
from lpvc.model._state_space import System

# A prior's width cannot be told from one or two entries.
_LEAST_GROUP = 3
# The variance that the first prior allows a scheduled A that is still zero. With a wider one, a spare state fits the
# noise by growing for a few samples at a time.
_FIRST_SCHEDULED_VARIANCE = 0.003
# The widest prior on what a map's signal multiplies. A fit could otherwise use a hundredth of the signal's range, with
# matrices a hundred times as large, and would miss by that factor where the map leaves the recorded signals.
_MOST_MAPPED_VARIANCE = 10.0


def _groups(entries: Entries) -> Indices:
    own = len(Kind) * entries.slices + entries.kinds
    return np.where((np.bincount(own)[own] < _LEAST_GROUP) & (entries.slices > 0), len(Kind) + entries.kinds, own)


class FullMatrices(LinearStructure):
    """Each matrix of each scheduling function is a group. Small scheduled ones are pooled over those functions.

    The weights of the scheduling are parameters too, in groups of their own.
    """

    has_free_basis = True

    def __init__(self, like: System, predict: bool, nmu_output: int) -> None:
        self.entries, self._order = Entries.of(like, predict, nmu_output), like.nx
        self.groups = _groups(self.entries)
        is_scheduled_A = (self.entries.kinds == Kind.A) & (self.entries.slices > 0)
        self.first_variances[:, is_scheduled_A] = [[_FIRST_SCHEDULED_VARIANCE], [1.0]]
        if like.scheduling.has_weights:
            self.groups[self.entries.kinds == Kind.WEIGHT] = len(Kind) * like.nmu + like.scheduling.free_weights()[1]
            self.least_precisions = (self.entries.slices > like.scheduling.of_p) / _MOST_MAPPED_VARIANCE

    def vector(self, system: System) -> Array:
        return self.entries.vector(system)

    def system(self, vector: Array, like: System) -> System:
        return self.entries.system(vector, like)

    def chained(self, by_entries: Array) -> Array:
        return by_entries

    def entries_under(self, parameters: NDArray[np.bool_]) -> NDArray[np.bool_]:
        return parameters

    @property
    def count(self) -> int:
        return len(self.groups) - self._order * (self._order + 1)
