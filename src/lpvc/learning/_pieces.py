"""Fitting a plant that integrates, on pieces of its record that each have an initial state of their own.

Its free run sums every small error for ever. Over a whole record the drift drowns what the map should learn, and any
change to the dynamics loses the fit. Short pieces show the dynamics alone, and the drift is settled afterwards.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np
from scipy import linalg

from lpvc.base._checks import Array
from lpvc.learning._member import Member, Start, floored
from lpvc.learning._rule import foretells_more, is_fast, rates, unexplained_by_past
from lpvc.model._system import System
from lpvc.refinement._stability import kalman_gain
from lpvc.refinement._trajectory import trajectory
from lpvc.signals._records import Records

# A record with fewer of a pole's time constants than this cannot tell it from an integrator.
_TIME_CONSTANTS = 5
# A linear model may use an integrator to make up for a bend. One that forgets then has less than this times its error.
_NEEDED = 1.3
# A piece has at least this many samples for each state, or its initial state would explain it.
_SAMPLES_PER_STATE = 16
# Over a piece the linear model must miss by this many times the noise, or a map has little to learn from it.
_ABOVE_NOISE = 30.0
# A fit still holds over a stretch that is this much longer. Some tens of steps take a few parameters to their minimum.
_GROWTH, _STEPS = 4, 30
# A run that misses by this many deviations of the output is lost.
_LOST = 10.0
# Gauss-Newton steps for the initial states alone, whose errors a sharp map bends.
_STATE_STEPS = 4


def in_pieces(member: Member, records: Records, length: int, samples: float = math.inf, threads: int = 1) -> Member:
    """The same system on pieces of about this length. They cover the records, or hold so many samples of them."""
    system = member.system
    records = records._replace(p=records.p[:, : system.external])
    edges = [np.linspace(a, b, max((b - a) // length, 1) + 1).astype(np.int64) for a, b in records.bounds.tolist()]
    pieces = records._replace(bounds=np.concatenate([np.column_stack([some[:-1], some[1:]]) for some in edges]))
    # An observer does not drift, so its states are near the best ones.
    gain, states = kalman_gain(system, 1.0), np.empty((records.samples, system.nx))
    observer = system if gain is None else system._replace(K=gain)
    trajectory(records, member.known_states(records), observer, True, states)
    count = math.ceil(len(pieces.bounds) * min(samples / records.samples, 1))
    kept = np.linspace(0, len(pieces.bounds) - 1, count).round().astype(int)
    start = Start(member.family, system, None, states[(np.cumsum(pieces.lengths) - pieces.lengths)[kept]])
    for _ in range(_STATE_STEPS if system.network else 1):
        member = Member(start, pieces._replace(bounds=pieces.bounds[kept]), threads)
        start = member.as_start()
    return member


def _shortest(linear: Member) -> int:
    """A lone integrator may hide a lag."""
    return _SAMPLES_PER_STATE * max(linear.system.nx, 2)


def integrates(linear: Member, samples: int, tick: Callable[[], None]) -> bool:
    """Whether a pole is too slow for the record to tell from 1, and the fit needs it."""
    records = linear.records
    if is_fast(linear.system, records):
        return False
    # Over a whole record, friction or a controller can pass for a leak. Over short pieces they cannot.
    cut = in_pieces(linear, records, _shortest(linear), samples).advanced(_STEPS, tick)
    radius = max(np.abs(np.linalg.eigvals(fit.system.A[0])).max() for fit in (linear, cut))
    if radius < 1 - _TIME_CONSTANTS / records.lengths.max():
        return False
    forgetful = Member(Start(0, linear.system, rates(records)[0]), records).advanced(_STEPS, tick)
    return forgetful.error > _NEEDED * linear.error


def in_short_pieces(linear: list[Member], records: Records, samples: int, tick: Callable[[], None]) -> list[Member]:
    """Each fitted anew, on the shortest pieces in which the errors of the first stand clear of the noise."""
    first = linear[0]
    enough = floored(unexplained_by_past(first.records.filled())) + first.system.ny * math.log(_ABOVE_NOISE)
    length = _shortest(first)
    while True:
        cut = in_pieces(first, records, length, samples).advanced(_STEPS, tick)
        if cut.misfit > enough or 2 * _GROWTH * length > first.records.lengths.max():
            return [cut, *(in_pieces(other, records, length, samples).advanced(_STEPS, tick) for other in linear[1:])]
        length *= 2


def outlasts_its_pieces(member: Member, linear: Member, records: Records, samples: int) -> bool:
    """A map can follow a disturbance together with the pieces' initial states. On longer ones that gain is gone."""
    length = _GROWTH**2 * int(member.records.lengths.min())
    return foretells_more(*(in_pieces(fit, records, length, samples) for fit in (member, linear)))


def without_drift(member: Member, records: Records, threads: int) -> Member:
    """On the whole records, with the leak and the inflow of its integrators fitted to them. It is on pieces of all.

    Nothing else moves: a fit of all parameters would give up the dynamics to follow this record's disturbances.
    """
    from scipy.optimize import least_squares

    system, x0, longest = member.system, member.known_states(records), int(records.lengths.max())
    poles, modes = np.linalg.eig(system.A[0])
    axes = linalg.orth(modes[:, np.abs(poles) >= min(np.abs(poles).max(), 1 - _TIME_CONSTANTS / longest)].real)

    def changed(change: Array) -> System:
        (leak, inflow), A, offset = np.split(change / longest, 2), system.A.copy(), system.state_offset.copy()
        A[0] -= (axes * leak) @ axes.T
        offset[0] += axes @ inflow
        return system._replace(A=A, state_offset=offset)

    def errors(change: Array, part: Records) -> Array:
        found = trajectory(part, x0, changed(change), False)[~np.isnan(part.joined(part.y))]
        return np.clip(np.nan_to_num(found, nan=_LOST), -_LOST, _LOST)

    change, length = np.zeros(2 * axes.shape[1]), _GROWTH * int(member.records.lengths.max())
    # A run that is lost has no slope. So the fit begins with as much of the records as the run gets through.
    while length < longest and np.abs(errors(change, records.heads(_GROWTH * length))).max() < _LOST:
        length *= _GROWTH
    while True:
        change = least_squares(errors, change, args=(records.heads(length),), max_nfev=_STEPS).x
        if length >= longest:
            return Member(Start(member.family, changed(change), None, x0), records, threads)
        length *= _GROWTH
