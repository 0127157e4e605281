"""Multiple shooting: fitting on segments of the records, each with an initial state of its own.

Over a whole record a small change of the model can lose the free run altogether, as for a pendulum near the top or an
integrator, and its error then has many minima. Over short segments it has few.
"""

from __future__ import annotations

import math

import numpy as np
from scipy import linalg

from lpvc.base._checks import Array
from lpvc.estimation.constraints._divergence import kalman_gain
from lpvc.estimation.constraints._limits import TIME_CONSTANTS
from lpvc.estimation.passes._trajectory import trajectory
from lpvc.model._state_space import System
from lpvc.search._candidate import Candidate, Start
from lpvc.search._pool import Pool
from lpvc.search._tuning import TUNING
from lpvc.signals._records import Records

# A fit still holds over a segment that is this much longer than its own.
GROWTH = 4


def shortest_segment(order: int) -> int:
    """A lone integrator may hide a lag."""
    return TUNING.samples_per_state * max(order, 2)


def segments(records: Records, length: int, samples: float = math.inf) -> Records:
    """Of about this length. They cover the records, or hold so many samples of them."""
    edges = [np.linspace(a, b, max((b - a) // length, 1) + 1).astype(np.int64) for a, b in records.bounds.tolist()]
    bounds = np.concatenate([np.column_stack([some[:-1], some[1:]]) for some in edges])
    count = math.ceil(len(bounds) * min(samples / records.samples, 1))
    return records._replace(bounds=bounds[np.linspace(0, len(bounds) - 1, count).round().astype(int)])


def observed(fit: Candidate, records: Records, parts: Records) -> Start:
    """The fit as a start on these parts of the records, from its states at their first samples."""
    system, records, x0 = fit.system, records._replace(p=records.p[:, : fit.system.external]), fit.known_states(records)
    # A run over shorter segments has not drifted yet. Over longer ones it takes an observer to stay near y.
    if is_shorter := fit.records.lengths.max() < parts.lengths.max() and fit.records.samples == records.samples:
        records, x0 = fit.records, fit.point.x0
    elif not fit.predict and (gain := kalman_gain(system, 1.0)) is not None:
        system = system._replace(K=gain)
    states = np.empty((records.samples, fit.order))
    trajectory(records, x0, system, not is_shorter, states)
    places = np.searchsorted(records.times(0), parts.bounds[:, 0])
    return fit.as_start(fit.start.move, x0=np.nan_to_num(states[places]))


def on_segments(pool: Pool, fit: Candidate, records: Records, parts: Records, steps: int) -> Candidate | None:
    start = observed(fit, records, parts).changed(predict=False)
    # A sharp nonlinearity distorts the errors of the initial states, so those get steps of their own.
    for _ in range(TUNING.first_steps if fit.scheduling.is_computed else 0):
        start = settled.as_start(start.move) if (settled := pool.probe(start, 0, parts)) else start
    return pool.probe(start, steps, parts, at_rest=False)


def by_multiple_shooting(pool: Pool, fits: list[Candidate]) -> list[Start]:
    """From the fit that does best on the shortest segments, over ever longer ones to the whole records."""
    records, length = fits[0].records, shortest_segment(fits[0].order)
    while length < records.lengths.max():
        cut = [on_segments(pool, fit, records, segments(records, length), TUNING.near_steps) or fit for fit in fits]
        fits, length = [min(cut, key=lambda fit: fit.free_run_misfit)], GROWTH * length
    return [fits[0].as_start("multiple shooting", x0=fits[0].known_states(records), predict=False)]


def joined_up(fit: Candidate, records: Records) -> Start:
    """From a fit on segments of these records, with the leak and the inflow of its integrators fitted to the whole.

    Nothing else moves: a fit of all parameters would give up the dynamics to follow this record's disturbances.
    """
    from scipy.optimize import least_squares

    system, x0, longest = fit.system, fit.known_states(records), int(records.lengths.max())
    poles, modes = np.linalg.eig(system.A[0])
    axes = linalg.orth(modes[:, np.abs(poles) >= min(np.abs(poles).max(), 1 - TIME_CONSTANTS / longest)].real)

    def changed(change: Array) -> System:
        (leak, inflow), A, offset = np.split(change / longest, 2), system.A.copy(), system.state_offset.copy()
        A[0] -= (axes * leak) @ axes.T
        offset[0] += axes @ inflow
        return system._replace(A=A, state_offset=offset)

    def errors(change: Array, part: Records) -> Array:
        found = trajectory(part, x0, changed(change), False)[~np.isnan(part.joined(part.y))]
        return np.clip(np.nan_to_num(found, nan=TUNING.lost), -TUNING.lost, TUNING.lost)

    change, length = np.zeros(2 * axes.shape[1]), GROWTH * int(fit.records.lengths.max())
    # A run that is lost has no slope. So the fit begins with as much of the records as the run gets through.
    while length < longest and np.abs(errors(change, records.heads(GROWTH * length))).max() < TUNING.lost:
        length *= GROWTH
    while True:
        change = least_squares(errors, change, args=(records.heads(length),), max_nfev=2 * TUNING.near_steps).x
        if length >= longest:
            return fit.as_start(fit.start.move, system=changed(change), x0=x0)
        length *= GROWTH
