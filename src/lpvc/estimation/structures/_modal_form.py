"""The modal structure: A is block diagonal for every scheduling function, with two states in each block.

Its parameters grow linearly with the order. p moves each mode's frequency, damping and gains, and couples none.
"""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from lpvc.base._checks import Array
from lpvc.estimation.structures._entries import Entries
from lpvc.estimation.structures._structure import LinearStructure, Restricted
from lpvc.model._state_space import System

# Modes that are nearer to parallel cannot be told apart in double precision.
_WORST_CONDITION = 1e8
# What a change of basis within the blocks leaves between them.
_ROUNDING = 1e-9


def same_block(order: int) -> NDArray[np.bool_]:
    return np.equal.outer(np.arange(order) // 2, np.arange(order) // 2)


def modal_entries(entries: Entries, like: System) -> NDArray[np.bool_]:
    kept = np.ones(len(entries), bool)
    kept[entries.places_of(like, "A")] = np.tile(same_block(like.nx).ravel(), like.nmu)
    return kept


def modal_basis(A: Array) -> tuple[Array, list[list[int]]]:
    """Real axes for the modes, and the columns of each. The oscillating ones come first, and the others by speed."""
    poles, vectors = np.linalg.eig(A)
    pairs = [vectors[:, k] for k in np.argsort(np.angle(poles)) if poles[k].imag > 0]
    singles = [vectors[:, k].real for k in np.argsort(-poles.real) if poles[k].imag == 0]
    axes = np.array([*(part for vector in pairs for part in (vector.real, vector.imag)), *singles]).T
    if np.linalg.cond(axes) > _WORST_CONDITION:
        raise np.linalg.LinAlgError("the modes are nearly parallel")
    return axes, [[2 * k, 2 * k + 1] for k in range(len(pairs))] + [[k] for k in range(2 * len(pairs), len(A))]


def is_modal(system: System) -> bool:
    return not (np.abs(system.A * ~same_block(system.nx)) > _ROUNDING).any()


def in_modal_form(system: System) -> System:
    """In the modes at the mean scheduling, without what the scheduling couples between them."""
    axes = modal_basis(system.A[0])[0]
    turned = system.projected(np.linalg.inv(axes).astype(float), axes)
    return turned._replace(A=turned.A * same_block(system.nx))


class Modal(Restricted):
    """A black box whose `free` parameters leave out the couplings."""

    def __init__(self, whole: LinearStructure, free: NDArray[np.bool_], like: System) -> None:
        super().__init__(whole, free, False)
        self.blocks, self.needed = same_block(like.nx), modal_entries(whole.entries, like)

    @property
    def count(self) -> int:
        assert self.blocks is not None
        return len(self.groups) - int(self.blocks.sum()) - len(self.blocks)
