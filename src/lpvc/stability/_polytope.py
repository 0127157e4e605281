"""The polytope that a model's scheduling functions stay in, and the matrices at its corners."""

from __future__ import annotations

import itertools
from typing import Any, NamedTuple

import numpy as np

from lpvc.base._checks import Array, Indices, as_finite
from lpvc.base._errors import DataError
from lpvc.model._state_space import System
from lpvc.scheduling._hull import Hull
from lpvc.scheduling._scheduling import Scheduling

# 400 MB of matrices, or more corners than any design by matrix inequalities can use.
_MOST_ENTRIES, _MOST_CORNERS = 50_000_000, 65_536


class Vertices(NamedTuple):
    """What `Model.vertices` gives. The first axis of each field runs over the corners.

    Attributes
    ----------
    A, B, C, D, state_offset, output_offset : ndarray
        As in a `Linearization`.
    scheduling : ndarray
        Each corner's mu, without its constant.

    Examples
    --------
    >>> model = lpvc.Model([[[0.5]], [[0.25]]], [[1]], [[1]], [[0]], dt=0.1)
    >>> model.vertices([(10, 20)]).scheduling.tolist()
    [[10.0], [20.0]]
    """

    A: Array
    B: Array
    C: Array
    D: Array
    state_offset: Array
    output_offset: Array
    scheduling: Array


class Region(NamedTuple):
    """Where the scheduling functions stay: within a `hull` if there is one, and otherwise anywhere in the `box`.

    That box has a (low, high) for each function, or with a hull for each channel of p.
    """

    box: Array
    hull: Hull | None

    @classmethod
    def of(cls, scheduling: Scheduling, p_range: Any, stack: Array) -> Region:
        """Only the functions that this stack moves with are needed. If no p moves it, p_range may be None."""
        needed, channels = np.flatnonzero(stack[1:].any(axis=tuple(range(1, stack.ndim)))), scheduling.channels
        given = _as_range(scheduling, p_range, needed)
        outer = np.zeros((channels, 2)) if given is None else given[:channels]
        if hull := scheduling.hull(outer, needed):
            return cls(outer, hull)
        computed = scheduling.bounds(given) if given is None or len(given) == channels else given[channels:]
        return cls(np.vstack([outer[: scheduling.of_p], computed]), None)


def _as_range(scheduling: Scheduling, p_range: Any, needed: Indices) -> Array | None:
    channels, computed = scheduling.channels, scheduling.count - scheduling.of_p
    wanted = f"a (low, high) for each of the model's {channels} channels of p"
    if computed:
        wanted += f", which may be followed by one for each of its {computed} computed signals"
    if p_range is None:
        if scheduling.p_range is None and (needed < scheduling.of_p).any():
            raise DataError(f"p_range is needed, as the model does not know how far p goes: pass {wanted}")
        return scheduling.p_range
    given = as_finite(p_range, "p_range")
    given = given.reshape(-1, 2) if given.shape in ((0,), (2,)) else given
    if given.shape not in ((channels, 2), (channels + computed, 2)):
        raise DataError(f"p_range has shape {given.shape}: it must be {wanted}")
    if (given[:, 0] > given[:, 1]).any():
        raise DataError(f"p_range must have each low before its high, not {given.tolist()}")
    return given


def corners_of(box: Array) -> Array:
    """The last function changes fastest, and low comes before high."""
    return np.array(list(itertools.product(*box)), float).reshape(2 ** len(box), len(box))


def vertices(system: System, p_range: Any) -> Vertices:
    stacks = system.A, system.B, system.C, system.D, system.state_offset, system.output_offset
    box, hull = Region.of(system.scheduling, p_range, np.ones(system.nmu))
    if (hull.count() if hull else 2 ** len(box)) > min(_MOST_CORNERS, _MOST_ENTRIES // sum(s[0].size for s in stacks)):
        count = f"{hull.count():,}" if hull else f"2^{len(box)}"
        raise DataError(
            f"{len(box)} scheduling signals make {count} corners, too many to list at order {system.nx}: "
            "work with the stacks, which are affine in the rows of model.scheduling"
        )
    corners = hull.corners() if hull else corners_of(box)
    with np.errstate(all="ignore"):
        A, B, C, D, state_offset, output_offset = (s[0] + np.tensordot(corners, s[1:], 1) for s in stacks)
    result = Vertices(A, B, C, D, state_offset, output_offset, corners)
    if not all(np.isfinite(part).all() for part in result):
        raise DataError("the matrices overflow at the corners of p_range: check its units")
    return result
