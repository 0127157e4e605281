"""The interface between a model and its scheduling functions, and the simplest kind: p itself."""

from __future__ import annotations

import abc
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np

from lpvc.base._checks import Array, Indices
from lpvc.base._errors import DataError
from lpvc.base._wording import counted
from lpvc.scheduling._hull import Hull
from lpvc.scheduling._range_watch import RangeWatch
from lpvc.signals._affine import Affine

# One product of polynomials: its degree in each channel of p.
Term = tuple[int, ...]


def linear_terms(channels: int) -> tuple[Term, ...]:
    return tuple(map(tuple, np.eye(channels, dtype=int).tolist()))


class Scheduling(abc.ABC):
    """It gives `count` scheduling functions, beside the constant, from a p with so many `channels`.

    The defaults suit any smooth functions of p alone, so a new kind of those needs only `evaluate`. An instance never
    changes. In the methods a signal is one sample or rows of them, and may be None if it is not read.
    """

    channels: int
    count: int
    linear = 0  # so many first functions are measured signals, and change units with those
    of_output = 0  # so many last ones are functions of y, which the output equation cannot use
    reads_state = reads_input = has_weights = False
    weights: Array = np.empty(0)  # numbers of its own, which a fit may move
    terms: tuple[Term, ...] | None = None  # if it is a choice of polynomials of p
    p_range: Array | None = None  # a (low, high) for each channel, outside which p is held
    fitted_range: Array | None = None  # the same for [x, u, p], as far as a fit of the weights has seen those

    @abc.abstractmethod
    def evaluate(self, p: Array, u: Array | None = None, x: Array | None = None, y: Array | None = None) -> Array:
        """The functions' values."""

    def tangent(self, p: Array, u: Array, x: Array, y: Array) -> tuple[Array, Array]:
        """At one sample: the values, and their derivatives by [x, u, y]."""
        return self.evaluate(p), np.zeros((self.count, len(x) + len(u) + len(y)))

    @property
    def of_p(self) -> int:
        """So many first functions are fixed ones of p alone. The model computes the others as it runs."""
        return self.count - self.of_output

    @property
    def is_affine(self) -> bool:
        """Whether the functions are p, and nothing else."""
        return self.linear == self.count == self.channels

    @property
    def is_computed(self) -> bool:
        return self.of_p < self.count

    @property
    def reads_output(self) -> bool:
        return self.of_output > 0

    @property
    def feeds_back(self) -> bool:
        """Whether it depends on the model's own run, which is then not linear in the state."""
        return self.reads_state or self.reads_output

    @property
    def used_channels(self) -> list[int]:
        """Those of p that it depends on."""
        return list(range(self.channels))

    # ---- Running it ----

    def for_kernel(self) -> tuple[Any, Any, Any] | None:
        """Tables, a network and polynomials for a `Layout`. With None, the kernels get its values in place of p."""
        return None

    def measured(self, p: Array, y: Array) -> Array:
        """The scheduling signals that a record shows: p, and then any functions of y."""
        return p

    def opened(self) -> Scheduling:
        """With what the model computes taken from outside, as the p that `outside` gives."""
        return AffineScheduling(self.count) if self.is_computed else self

    def outside(self, p: Array, u: Array | None = None, x: Array | None = None, y: Array | None = None) -> Array:
        return self.evaluate(p, u, x, y) if self.is_computed else p

    def watch(self, names: Sequence[str]) -> RangeWatch | None:
        """For one run. `names` are those of [x, u, p]."""
        return None

    def output_ranges(self) -> list[tuple[int, float, float]]:
        """(output, low, high) for each output that it reads, as far as a fit has seen that."""
        return []

    def output_limits(self) -> list[tuple[int, float, float]]:
        """The same, as far as its functions follow the output at all."""
        return []

    # ---- Its weights ----

    def with_weights(self, weights: Array) -> Scheduling:
        return self

    def free_weights(self) -> tuple[Indices, Indices]:
        """The places of those that are parameters, in the order of the kernel's Jacobian, and a group for each."""
        return np.empty(0, np.intp), np.empty(0, np.intp)

    def weighted_arguments(self) -> list[int]:
        """The places in [x, u, p] that some weight reads."""
        return []

    def state_readers(self) -> list[Array]:
        """The weights that act on [x, 1], as rows."""
        return []

    @property
    def shape(self) -> Hashable:
        """It is the same for all whose systems have the same parameters."""
        return self.channels, self.count, self.of_p

    # ---- The same functions of other signals ----

    def in_basis(self, to_old: Array, origin: Array, to_new: Array) -> Scheduling:
        """For a new state v, where x = to_old @ v + origin and v = to_new @ (x - origin)."""
        return self

    def rewired(self, states: int, to_old: Array, to_new: Array) -> Scheduling:
        """For so many states, where each matrix gives one [x, u] from the other's [x, u, 1]."""
        return self

    def standard_p(self, whitening: Affine) -> Affine:
        """The units in which a fit takes p."""
        return whitening

    def standardised(self, y: Affine, u: Affine, p: Affine) -> Scheduling:
        """For the standard signals that these maps give from the user's."""
        return self

    def restored(self, y: Affine, u: Affine, p: Affine, users: Scheduling) -> Scheduling:
        """The way back, for one that a fit has made from `users`."""
        return self

    def with_channels(self, places: Sequence[int]) -> Scheduling | None:
        """For a p that has these of its channels, and a new mark of a mode for each -1. None if it cannot follow."""
        return None

    # ---- Its range ----

    @property
    def known_p_range(self) -> Array | None:
        """Where it holds p, or else where its fit has seen it."""
        if self.p_range is not None or self.fitted_range is None:
            return self.p_range
        return self.fitted_range[len(self.fitted_range) - self.channels :]

    def covering(self, y_range: Array, p_range: Array) -> tuple[Scheduling, Array | None]:
        """For records with these ranges. If the functions change, with the matrix from the new [1, them] to the old."""
        return self, None

    def visited(self, ends: Array) -> Scheduling:
        """After a fit whose [x, u, p] had this range."""
        return self

    def bounds(self, p_box: Array | None) -> Array:
        """A (low, high) that each computed function keeps while p stays in its box."""
        return np.empty((0, 2))

    def hull(self, p_box: Array, needed: Indices) -> Hull | None:
        """A polytope that the `needed` functions stay in, unless they are p and what `bounds` covers."""
        if self.linear < self.of_p:
            raise DataError("no polytope is known that these scheduling functions stay in")
        return None

    # ---- For the user ----

    def arguments(self) -> dict[str, Any]:
        """Those of `Model` that give it, and by which it is saved."""
        raise DataError("a model with these scheduling functions cannot be saved or exported")

    def require_exportable(self) -> None:
        """A writer would take a kind that it does not know for the affine one."""
        self.arguments()

    def computed_names(self, y_names: Sequence[str] | None = None) -> list[str]:
        """Of the functions of y."""
        return []

    def describe(self, p_names: Sequence[str], y_names: Sequence[str], moves: Sequence[bool]) -> list[str]:
        """How the matrices vary. `moves` says for each function whether any matrix does with it."""
        return [f"scheduled by {counted(self.count, 'function')} of {', '.join(p_names)}"]


def affine_in(names: Sequence[str], moves: Sequence[bool]) -> list[str]:
    used = [name for name, is_used in zip(names, moves, strict=False) if is_used]
    return [f"affine in {', '.join(used)}"] if used else []


class AffineScheduling(Scheduling):
    def __init__(self, channels: int) -> None:
        self.channels = self.count = self.linear = channels

    def evaluate(self, p: Array, u: Array | None = None, x: Array | None = None, y: Array | None = None) -> Array:
        return p

    def for_kernel(self) -> tuple[Any, Any, Any]:
        return (), None, None

    def with_channels(self, places: Sequence[int]) -> Scheduling:
        return AffineScheduling(len(places))

    def arguments(self) -> dict[str, Any]:
        return {}

    def describe(self, p_names: Sequence[str], y_names: Sequence[str], moves: Sequence[bool]) -> list[str]:
        return affine_in(p_names, moves)
