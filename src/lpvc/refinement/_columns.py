"""Summing J'J over fewer columns than there are entries.

A change of the state's basis changes no output, so order x (order + 1) columns of J are combinations of the others.
For a linear model those are most of them. The kernel gets the rest, and the whole J'J follows from its sums.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import blas, lapack

from lpvc.base._checks import Array, Indices
from lpvc.refinement._iterate import Iterate
from lpvc.refinement._normal_equations import NormalEquations
from lpvc.structure._entries import Entries

# Of the largest pivot. Below it a state is neither driven nor seen, and rounding would spoil the combinations.
_LEAST_PIVOT = 1e-6


class Columns(NamedTuple):
    """The `dropped` columns of J are J_chosen @ by_chosen + J_x0 @ by_states, or without those are left at zero."""

    chosen: NDArray[np.bool_]
    dropped: Indices | None = None
    by_chosen: Array = np.empty(0)
    by_states: Array = np.empty(0)  # for each record

    def whole(self, sums: NormalEquations) -> NormalEquations:
        if not sums.finite:
            return sums
        (gram, initial), (records, nx, _) = sums[1:3], sums.initial.shape
        size, places = len(self.chosen) + 1, np.append(np.flatnonzero(self.chosen), len(self.chosen))
        if self.dropped is not None:
            own, cross = initial[..., :nx], initial[..., nx:].reshape(records * nx, -1)
            by_states = self.by_states.reshape(records * nx, -1)
            side = gram[:, :-1] @ self.by_chosen + cross.T @ by_states
            rows = initial[..., nx:-1] @ self.by_chosen + own @ self.by_states
            corner = self.by_chosen.T @ side[:-1] + by_states.T @ rows.reshape(by_states.shape)
            gram = np.concatenate([np.hstack([gram, side]), np.hstack([side.T, (corner + corner.T) / 2])])
            initial, order = np.concatenate([initial, rows], axis=2), np.append(places, self.dropped).argsort()
            initial[..., nx:] = initial[..., nx + order]
            return sums._replace(gram=gram[order][:, order], initial=initial)
        whole = sums._replace(gram=np.zeros((size, size)), initial=np.zeros((records, nx, nx + size)))
        whole.gram[places[:, None], places] = gram
        whole.initial[..., :nx], whole.initial[..., nx + places] = initial[..., :nx], initial[..., nx:]
        return whole


def independent_columns(entries: Entries, point: Iterate) -> Columns | None:
    """By Gaussian elimination on the changes of basis, whose pivots are the entries to drop."""
    changes, nx = entries.basis_changes(point.system), point.system.nx
    count, matrices = len(changes), entries.of_matrices
    factors, swaps, _ = lapack.dgetrf(changes[:, :matrices].T)
    pivots = np.abs(factors.diagonal())
    if not pivots.min() > _LEAST_PIVOT * pivots.max():
        return None
    order = list(range(len(entries)))
    for k, other in enumerate(swaps.tolist()):
        order[k], order[other] = order[other], order[k]
    dropped, chosen = np.array(order[:count]), np.ones(len(entries), bool)
    chosen[dropped] = False
    # The change (i, j) moves the initial state i by the initial state j, or for the last j by 1.
    starts = np.zeros((len(point.x0), nx, nx, nx + 1))
    starts[:, range(nx), range(nx)] = np.column_stack([point.x0, np.ones(len(point.x0))])[:, None]
    moves = np.concatenate([changes[:, chosen].T, starts.reshape(-1, count)])
    moves = blas.dtrsm(-1.0, factors[:count], moves, side=1)
    moves = blas.dtrsm(1.0, factors[:count], moves, side=1, lower=1, diag=1, overwrite_b=1)
    kept = len(entries) - count
    return Columns(chosen, dropped, moves[:kept], moves[kept:].reshape(len(point.x0), nx, count))
