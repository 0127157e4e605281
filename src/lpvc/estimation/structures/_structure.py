"""The interface between a family of models and the optimiser."""

from __future__ import annotations

import abc
import functools

import numpy as np
from numpy.typing import NDArray

from lpvc.base._checks import Array, Indices
from lpvc.estimation.passes._iterate import Iterate
from lpvc.estimation.structures._entries import Entries, Kind
from lpvc.model._state_space import System

# A matrix by rows: where each row's terms begin, and each term's column and value.
Sparse = tuple[Indices, Indices, Array]
# A forward difference is then right to about as much, and rounding leaves it ten digits.
NUDGE = 1e-6


class Structure(abc.ABC):
    """A map from a vector of parameters to a standard system. A new one needs only `groups` and `system`.

    Its Jacobian comes from runs of nudged systems, and no step is longer than 1, so that should be a large one in each
    parameter. Neither those nor the initial states have a prior.
    """

    groups: Indices  # a number for each parameter. Those with the same one share the precision of their prior
    is_linear = has_free_basis = False
    least_precisions: Array | None = None  # of the priors, whatever the data would choose

    @abc.abstractmethod
    def system(self, vector: Array, like: System) -> System:
        """With these parameters. What they do not set is as in `like`."""

    def vector_at(self, point: Iterate) -> Array:
        assert point.parameters is not None
        return point.parameters

    @functools.cached_property
    def bounds(self) -> Array:
        """A row of lows and one of highs. Where they are equal, a parameter is held."""
        return np.outer([-np.inf, np.inf], np.ones(len(self.groups)))

    def systems(self, point: Iterate) -> list[System]:
        """One for all the records, or one for each if those are local."""
        return [point.system]

    def moved(self, point: Iterate, step: Array) -> Iterate | None:
        """With errors that are still the old ones. It may set x0 too, and is None if there is no system."""
        vector = np.clip(self.vector_at(point) + step, *self.bounds)
        return point._replace(system=self.system(vector, point.system), parameters=vector)

    def nudged(self, point: Iterate, step: Array) -> tuple[Iterate, float]:
        """A little way along the step, or against it at a bound, and how far."""
        low, high = self.bounds
        for size in (NUDGE, -NUDGE):
            vector = self.vector_at(point) + size * step
            if ((low <= vector) & (vector <= high)).all() and (near := self.moved(point, size * step)):
                return near, size
        return point, NUDGE

    @functools.cached_property
    def jacobian(self) -> Sparse:
        """From the columns that an evaluator sums to the parameters."""
        count = len(self.groups)
        return np.arange(count + 1), np.arange(count), np.ones(count)

    @functools.cached_property
    def first_variances(self) -> Array:
        """Those of the priors: the first row, and the second times the mean square of each parameter's group."""
        return np.repeat([[1.0], [10.0]] if self.is_linear else [[np.inf], [0.0]], len(self.groups), axis=1)

    @property
    def count(self) -> int:
        """The parameters that data can determine."""
        return len(self.groups)


class LinearStructure(Structure):
    """Each parameter moves a system's `entries` along a fixed direction, and those are orthonormal.

    The kernels then give the Jacobian, and a step needs no Python. The priors have a mean of zero. If it
    `has_free_basis`, it holds each of its systems in any state basis, and the optimiser keeps that basis white. With
    `blocks`, only the states that those join may be mixed.
    """

    entries: Entries
    is_linear = True
    blocks: NDArray[np.bool_] | None = None
    needed: NDArray[np.bool_] | None = None  # a map's weights and the entries that `chained` reads, unless all

    @abc.abstractmethod
    def vector(self, system: System) -> Array:
        """The parameters of a system that has this structure."""

    @abc.abstractmethod
    def chained(self, by_entries: Array) -> Array:
        """by_entries @ G, where G is the Jacobian of the entries with respect to the parameters."""

    def vector_at(self, point: Iterate) -> Array:
        return self.vector(point.system)

    def entries_under(self, parameters: NDArray[np.bool_]) -> NDArray[np.bool_] | None:
        """The entries that these parameters move, or None if that may be any."""
        return None


class Restricted(LinearStructure):
    """Another structure, of whose parameters only the `free` ones move.

    With `keeps_basis`, the fixed ones would change with the state's basis, so that stays as it is.
    """

    def __init__(self, whole: LinearStructure, free: NDArray[np.bool_], keeps_basis: bool) -> None:
        self._whole, self._free = whole, np.flatnonzero(free)
        self.entries, self.groups = whole.entries, whole.groups[free]
        self.has_free_basis = whole.has_free_basis and not keeps_basis
        self.first_variances = whole.first_variances[:, free]
        needed = whole.entries_under(free)
        self.needed = None if needed is None else needed | (self.entries.kinds == Kind.WEIGHT)
        self.least_precisions = None if whole.least_precisions is None else whole.least_precisions[free]

    def vector(self, system: System) -> Array:
        return self._whole.vector(system)[self._free]

    def system(self, vector: Array, like: System) -> System:
        whole = self._whole.vector(like)
        whole[self._free] = vector
        return self._whole.system(whole, like)

    def chained(self, by_entries: Array) -> Array:
        return self._whole.chained(by_entries)[..., self._free]

    @functools.cached_property
    def jacobian(self) -> Sparse:
        first, columns, values = self._whole.jacobian
        counts = np.diff(first)
        kept = np.repeat(np.isin(np.arange(len(counts)), self._free), counts)
        return np.append(0, np.cumsum(counts[self._free])), columns[kept], values[kept]

    @property
    def count(self) -> int:
        return len(self.groups) - self.has_free_basis * (len(self._whole.groups) - self._whole.count)
