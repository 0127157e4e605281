"""The interface between a family of models and the optimiser."""

from __future__ import annotations

import abc

import numpy as np
from numpy.typing import NDArray

from lpvc.base._checks import Array, Indices
from lpvc.model._system import System
from lpvc.structure._entries import Entries


class Structure(abc.ABC):
    """A map from a vector of parameters to a system's `entries`.

    Parameters with the same number in `groups` share the precision of their prior, which has a mean of zero.
    If the structure `has_free_basis`, it holds each of its systems in any state basis, and the optimiser keeps that
    basis white. With `blocks`, only the states that those join may be mixed.
    """

    entries: Entries
    groups: Indices
    has_free_basis = False
    blocks: NDArray[np.bool_] | None = None
    needed: NDArray[np.bool_] | None = None  # the entries that `chained` reads, if it does not read all
    least_precisions: Array | None = None  # of the priors, whatever the data would choose

    @abc.abstractmethod
    def vector(self, system: System) -> Array:
        """The parameters of a system that has this structure."""

    @abc.abstractmethod
    def system(self, vector: Array, like: System) -> System:
        """With these parameters. What they do not set is as in `like`."""

    @abc.abstractmethod
    def chained(self, by_entries: Array, system: System) -> Array:
        """by_entries @ G, where G is the Jacobian of the entries with respect to the parameters at this system."""

    def entries_under(self, parameters: NDArray[np.bool_]) -> NDArray[np.bool_] | None:
        """The entries that these parameters move, or None if that may be any."""
        return None

    def first_precisions(self, mean_squares: Array) -> Array:
        """Weak priors, given the mean square of each parameter's group."""
        return 1 / (1 + 10 * mean_squares)

    def redundant(self, system: System) -> Array:
        """Rows for the moves of the parameters that change no output."""
        return np.zeros((0, len(self.groups)))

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
        self.needed = whole.entries_under(free)
        self.least_precisions = None if whole.least_precisions is None else whole.least_precisions[free]

    def vector(self, system: System) -> Array:
        return self._whole.vector(system)[self._free]

    def system(self, vector: Array, like: System) -> System:
        whole = self._whole.vector(like)
        whole[self._free] = vector
        return self._whole.system(whole, like)

    def chained(self, by_entries: Array, system: System) -> Array:
        return self._whole.chained(by_entries, system)[..., self._free]

    def first_precisions(self, mean_squares: Array) -> Array:
        squares = np.ones(len(self._whole.groups))
        squares[self._free] = mean_squares
        return self._whole.first_precisions(squares)[self._free]

    def redundant(self, system: System) -> Array:
        return self._whole.redundant(system)[:, self._free] if self.has_free_basis else super().redundant(system)

    @property
    def count(self) -> int:
        return len(self.groups) - self.has_free_basis * (len(self._whole.groups) - self._whole.count)
