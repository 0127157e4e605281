"""The black-box structures, in which every entry is a parameter."""

from __future__ import annotations

import functools

import numpy as np
from numpy.typing import NDArray

from lpvc.base._checks import Array, Indices
from lpvc.estimation.structures._entries import Entries, Kind
from lpvc.estimation.structures._structure import Sparse, Structure
from lpvc.model._system import System

# A prior's width cannot be told from one or two entries.
_LEAST_GROUP = 3
# The variance that the first prior allows a scheduled A that is still zero. With a wider one, a spare state fits the
# noise by growing for a few samples at a time.
_FIRST_SCHEDULED_VARIANCE = 0.003
# The widest prior on what a map's signal multiplies. A fit could otherwise use a hundredth of the signal's range, with
# matrices a hundred times as large, and would miss by that factor where the map leaves the recorded signals.
_MOST_MAPPED_VARIANCE = 10.0


@functools.lru_cache(64)
def _groups(entries: Entries) -> Indices:
    own = len(Kind) * entries.letters + entries.kinds
    return np.where((np.bincount(own)[own] < _LEAST_GROUP) & (entries.letters > 0), len(Kind) + entries.kinds, own)


class FullMatrices(Structure):
    """Each matrix of each scheduling function is a group. Small scheduled ones are pooled over those functions."""

    is_linear = has_free_basis = True

    def __init__(self, like: System, predict: bool, output_letters: int) -> None:
        self.entries, self._order = Entries.of(like, predict, output_letters), like.nx
        self.groups = _groups(self.entries).copy()
        is_scheduled_A = (self.entries.kinds == Kind.A) & (self.entries.letters > 0)
        self.first_variances[:, is_scheduled_A] = [[_FIRST_SCHEDULED_VARIANCE], [1.0]]

    def vector(self, system: System) -> Array:
        return self.entries.vector(system)

    def system(self, vector: Array, like: System) -> System:
        return self.entries.system(vector, like)

    def chained(self, by_entries: Array, system: System | None) -> Array:
        return by_entries

    def entries_under(self, parameters: NDArray[np.bool_]) -> NDArray[np.bool_]:
        return parameters

    def _jacobian_at(self, system: System | None) -> Sparse:
        count = len(self.groups)
        return np.arange(count + 1), np.arange(count), np.ones(count)

    @property
    def count(self) -> int:
        return len(self.groups) - self._order * (self._order + 1)


class LearnedMap(FullMatrices):
    """With the weights of the scheduling map. Their groups are W1 for x, for u and for each p, the biases, and W2."""

    def __init__(self, like: System, predict: bool, output_letters: int) -> None:
        super().__init__(like, predict, output_letters)
        assert like.network is not None
        network, (of_x, of_u, biases, of_W2, of_p) = like.network, range(5)
        arguments = np.concatenate([[of_x] * like.nx, [of_u] * like.nu, of_p + np.arange(like.external)])
        first = np.repeat(np.append(arguments[network.used], biases), network.hidden)
        second = np.tile([of_W2] * network.hidden + [biases], network.signals)
        self.groups[self.entries.kinds == Kind.WEIGHT] = len(Kind) * like.letters + np.concatenate([first, second])
        self.least_precisions = (self.entries.letters > like.affine) / _MOST_MAPPED_VARIANCE


def black_box(like: System, predict: bool, output_letters: int) -> FullMatrices:
    return (LearnedMap if like.network else FullMatrices)(like, predict, output_letters)
