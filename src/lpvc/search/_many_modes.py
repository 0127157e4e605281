"""The moves for a plant with many modes: up to a far higher order, and down again by dropping the weak modes."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from lpvc._kernels import solve_scaled
from lpvc.base._checks import Array
from lpvc.diagnostics._free_run import linear_share
from lpvc.estimation.passes._trajectory import trajectory
from lpvc.estimation.structures._modal_form import modal_basis
from lpvc.search._candidate import Candidate, Start
from lpvc.search._pool import Move, Pool
from lpvc.search._rule import Scale
from lpvc.search._tuning import TUNING


def far_orders(fit: Candidate, pool: Pool) -> list[int]:
    """Past a plateau: as far as the gain that any linear model could still make would pay for the states."""
    # A fit that has come down from a higher order has had its further modes.
    if not fit.misses_inputs or any(c.spec.modal and c.order > fit.order + 2 for c in pool.candidates):
        return []
    n, gain = fit.order, -math.log1p(-linear_share(fit.residuals)) * fit.system.ny / 2
    each = pool.ranking([fit]).scales[False].penalty(fit, fit.determined) / (n + fit.scheduling.count)
    orders = dict.fromkeys(min(far, TUNING.highest_order) for far in (2 * n + 2, 4 * n))
    worthy = [far for far in orders if gain > each * (far - n) and far > n + 2]
    return [far for far in worthy if far <= TUNING.usual_orders or far == worthy[-1]]


class _Readout:
    """Least squares for C, D and the offset, with the modes' responses as they are."""

    def __init__(self, fit: Candidate, to_modes: Array) -> None:
        records, system, states = fit.records, fit.system, np.empty((fit.source.samples, fit.order))
        errors = trajectory(records, fit.point.x0, system, False, states)
        signals = np.column_stack([states @ to_modes.T, records.joined(records.u), np.ones(len(states))])
        self._weights = np.hstack([system.C[0] @ np.linalg.inv(to_modes), system.readout()[0, :, fit.order :]])
        self._grams, self._order = [], fit.order
        for e, weights in zip(errors.T, self._weights, strict=True):
            rows = np.column_stack([signals, e + signals @ weights])[~np.isnan(e)]
            self._grams.append(rows.T @ rows)
        self._floor = fit.problem.floor**2 * len(states)

    def fitted(self, states: list[int]) -> tuple[float, Array]:
        """The misfit but for a constant, and the readout of these states."""
        kept, misfit, rows = [*states, *range(self._order, self._weights.shape[1])], 0.0, []
        for gram in self._grams:
            rows.append(solve_scaled(gram[np.ix_(kept, kept)] + self._floor * np.eye(len(kept)), gram[kept, -1]))
            misfit += np.log(max(gram[-1, -1] - rows[-1] @ gram[kept, -1], 0) + self._floor) / 2
        return misfit, np.array(rows)


def without_weak_modes(fit: Candidate, scale: Scale) -> Start | None:
    """A mode is weak if it gains the free run less than the rule charges for it. None if none is."""
    try:
        axes, modes = modal_basis(fit.system.A[0])
    except np.linalg.LinAlgError:
        return None
    readout, states = _Readout(fit, to_modes := np.linalg.inv(axes).astype(float)), list(range(fit.order))
    charge, (misfit, weights) = scale.of_more(fit.determined / fit.order, 1), readout.fitted(states)
    while len(modes) > 1 and len(states) > (1 - TUNING.stride) * fit.order:
        trials = [readout.fitted([k for k in states if k not in mode]) for mode in modes]
        weakest = int(np.argmin([(trial[0] - misfit) / len(mode) for trial, mode in zip(trials, modes, strict=True)]))
        if not trials[weakest][0] - misfit < charge * len(mode := modes.pop(weakest)):
            break
        states, (misfit, weights) = [k for k in states if k not in mode], trials[weakest]
    if len(states) == fit.order:
        return None
    system = fit.system.projected(to_modes[states], axes[:, states])
    system = system.with_blocks(system.dynamics(), np.concatenate([weights[None], system.readout()[1:]]))
    x0, modal = fit.point.x0 @ to_modes[states].T, fit.spec.modal and system.nx > TUNING.usual_orders
    return fit.as_start(f"order {fit.order} less its weak modes", system=system, x0=x0, modal=modal, bounded=False)


def pruned(fit: Candidate | None, pool: Pool) -> Iterator[Move]:
    """Without its weak modes, and so on from each fit that results."""
    while fit and (start := without_weak_modes(fit, pool.scale(fit))):
        yield [start]
        fit = pool.closest(start.spec)
