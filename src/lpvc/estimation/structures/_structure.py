"""The interface between a family of models and the optimiser."""

from __future__ import annotations

import abc
import functools

import numpy as np
from numpy.typing import NDArray

from lpvc.base._checks import Array, Indices
from lpvc.estimation.structures._entries import Entries, Kind
from lpvc.model._system import System

# A matrix by rows: where each row's terms begin, and each term's column and value.
Sparse = tuple[Indices, Indices, Array]


class Structure(abc.ABC):
    """A map from a vector of parameters to a system's `entries`.

    Parameters with the same number in `groups` share the precision of their prior, which has a mean of zero.
    If the structure `has_free_basis`, it holds each of its systems in any state basis, and the optimiser keeps that
    basis white. With `blocks`, only the states that those join may be mixed. If it `is_linear`, each parameter moves
    the entries along a fixed direction, and those are orthonormal. The optimiser then calls none of its methods.
    """

    entries: Entries
    groups: Indices
    is_linear = has_free_basis = False
    blocks: NDArray[np.bool_] | None = None
    needed: NDArray[np.bool_] | None = None  # a map's weights and the entries that `chained` reads, unless all
    least_precisions: Array | None = None  # of the priors, whatever the data would choose

    @abc.abstractmethod
    def vector(self, system: System) -> Array:
        """The parameters of a system that has this structure."""

    @abc.abstractmethod
    def system(self, vector: Array, like: System) -> System:
        """With these parameters. What they do not set is as in `like`."""

    @abc.abstractmethod
    def chained(self, by_entries: Array, system: System | None) -> Array:
        """by_entries @ G, where G is the Jacobian of the entries with respect to the parameters at this system."""

    def entries_under(self, parameters: NDArray[np.bool_]) -> NDArray[np.bool_] | None:
        """The entries that these parameters move, or None if that may be any."""
        return None

    def jacobian(self, system: System | None) -> Sparse:
        """G transposed. A linear structure needs no system."""
        return self._fixed_jacobian if self.is_linear else self._jacobian_at(system)

    @functools.cached_property
    def _fixed_jacobian(self) -> Sparse:
        return self._jacobian_at(None)

    def _jacobian_at(self, system: System | None) -> Sparse:
        slopes = self.chained(np.eye(len(self.entries)), system).T
        rows, columns = np.nonzero(slopes)
        return np.searchsorted(rows, np.arange(len(slopes) + 1)), columns, slopes[rows, columns]

    @functools.cached_property
    def first_variances(self) -> Array:
        """Those of weak priors: the first row, and the second times the mean square of each parameter's group."""
        return np.repeat([[1.0], [10.0]], len(self.groups), axis=1)

    @property
    def count(self) -> int:
        """The parameters that data can determine."""
        return len(self.groups)


class Restricted(Structure):
    """Another structure, of whose parameters only the `free` ones move.

    With `keeps_basis`, the fixed ones would change with the state's basis, so that stays as it is.
    """

    def __init__(self, whole: Structure, free: NDArray[np.bool_], keeps_basis: bool) -> None:
        self._whole, self._free = whole, np.flatnonzero(free)
        self.entries, self.groups = whole.entries, whole.groups[free]
        self.has_free_basis = whole.has_free_basis and not keeps_basis
        self.is_linear, self.first_variances = whole.is_linear, whole.first_variances[:, free]
        needed = whole.entries_under(free)
        self.needed = None if needed is None else needed | (self.entries.kinds == Kind.WEIGHT)
        self.least_precisions = None if whole.least_precisions is None else whole.least_precisions[free]

    def vector(self, system: System) -> Array:
        return self._whole.vector(system)[self._free]

    def system(self, vector: Array, like: System) -> System:
        whole = self._whole.vector(like)
        whole[self._free] = vector
        return self._whole.system(whole, like)

    def chained(self, by_entries: Array, system: System | None) -> Array:
        return self._whole.chained(by_entries, system)[..., self._free]

    def _jacobian_at(self, system: System | None) -> Sparse:
        first, columns, values = self._whole.jacobian(system)
        counts = np.diff(first)
        kept = np.repeat(np.isin(np.arange(len(counts)), self._free), counts)
        return np.append(0, np.cumsum(counts[self._free])), columns[kept], values[kept]

    @property
    def count(self) -> int:
        return len(self.groups) - self.has_free_basis * (len(self._whole.groups) - self._whole.count)
