"""The repairs that a log and its best fit suggest. Each comes with a fit from which its trial can start.

A clean record pays for a look at its signals and a few runs of its model, and only a suspect one for further fits.
"""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from lpvc.base._checks import Array
from lpvc.diagnostics._free_run import follows_inputs
from lpvc.diagnostics._loops import loops_in
from lpvc.estimation.constraints._divergence import damped
from lpvc.repairs._suspects import clipping_levels, hold_tolerance, noise_in, wrapping_period
from lpvc.repairs._trials import Trials
from lpvc.search._candidate import Candidate
from lpvc.signals._data import Data
from lpvc.signals._records import Records, bounds_of
from lpvc.signals._repair import Repair, mended, unwrapped

Proposal = tuple[Repair, Candidate]

# Of the errors' variance. A change of an input that takes less off them is not followed up.
_WORTH_A_FIT = 0.05
# Averaging a true input can only lose. Errors that keep less than this share of their variance have gained.
_SMOOTHER = 0.85
# Of the output's standard deviation. A free run that misses by less may only lack the delay of a sensor's filter.
_LEAST_COST = 0.05
# The furthest that y is looked for ahead of u. From the fit at half the lead, the minimum is so many steps away.
_MOST_LEAD, _LEAD_STEPS = 128, 5
# The limits start at this quantile of the input's values. They get so many steps, or stop at one that gains this share.
_FIRST_LIMITS, _LIMIT_STEPS, _SETTLED = 0.15, 8, 0.002
# A fit follows a change of this share of an input about linearly. A small repair takes it so many steps.
_SMALL, _FEW_STEPS = 0.05, 2
# An input has so many values beyond a limit, or it does not show that the response is flat there.
_LEAST_LEVELS = 3
# Of what the limits gain. If a free curve of so many pieces gains more on top, or explains most of what they leave,
# the nonlinearity is another.
_LEFT_TO_A_CURVE, _PIECES = 0.05, 8


def _column(log: list[Data], signal: str, k: int) -> Array:
    return np.concatenate([getattr(record, signal)[:, k] for record in log])


def _of_signal(log: list[Data], signal: str, k: int, name: str) -> Iterator[Repair]:
    values = _column(log, signal, k)
    if period := wrapping_period(values):
        yield Repair("wrapped", signal, k, name, (period, float(np.nanmean(unwrapped(values, period, 0)))))
    if signal == "y" and (limits := clipping_levels(values)):
        yield Repair("clipped", signal, k, name, limits)
    if signal == "y" and (tolerance := hold_tolerance(values)):
        yield Repair("held", signal, k, name, (tolerance,))


def _limits(trials: Trials, fit: Candidate, j: int, u: Array, limits: Array) -> tuple[Array, Candidate]:
    """Better ones, by Gauss-Newton steps as in Muggeo's iteration for the breaks of a line, and the fit with them.

    One that does not pay becomes infinite.
    """
    levels, small, outward = np.unique(u), _SMALL * u.std(), np.array([-np.inf, np.inf])
    for _ in range(_LIMIT_STEPS):
        limited = np.clip(u, *limits)
        if not (moved := trials.fitted(trials.with_input(j, limited), fit)):
            return outward, fit
        fit = moved
        moves, share = trials.regression(fit, j, [small * (u < limits[0]), small * (u > limits[1])])
        limits = limits + np.clip(small * moves, -u.std() / 2, u.std() / 2)
        is_shown = limits[0] > levels[_LEAST_LEVELS - 1], limits[1] < levels[-_LEAST_LEVELS]
        limits = np.where(is_shown, limits, outward)
        # An input that is mostly beyond one limit acts as a switch.
        if not (any(is_shown) and limits[0] < np.median(levels) < limits[1]):
            return outward, fit
        if share < _SETTLED:
            break
    for side in np.flatnonzero(np.isfinite(limits)):
        without = np.where(np.arange(2) == side, outward, limits)
        kept, dropped = (
            np.sum(trials.errors(trials.with_input(j, np.clip(u, *ends)), fit, _FEW_STEPS) ** 2)
            for ends in (limits, without)
        )
        limits = without if kept > (1 - _WORTH_A_FIT) * dropped else limits
    return limits, fit


def _saturated(trials: Trials, j: int, name: str) -> Proposal | None:
    """A large model may have made up for the limits, so they are first looked for with a small one."""
    u = _column(trials.log, "u", j)
    if len(levels := np.unique(u)) <= 2 * _LEAST_LEVELS:
        return None
    limits = first = np.quantile(levels, [_FIRST_LIMITS, 1 - _FIRST_LIMITS])
    changes, found = [_SMALL * (np.maximum(u, first[0]) - u), _SMALL * (np.minimum(u, first[1]) - u)], {}
    # An unstable plant has only its predictor.
    predictor = trials.fitted(trials.log, trials.plain, 0) if trials.plain.grows else None
    for start in filter(None, [*trials.starts[-2:], predictor]):
        if trials.regression(start, j, changes)[1] > _WORTH_A_FIT:
            ends, fit = _limits(trials, start, j, u, limits)
            if np.isfinite(ends).any():
                found[fit], limits = ends, np.where(np.isfinite(ends), ends, first)
    if not found:
        return None
    limits = found[fit := trials.pool.ranking(found).leader]
    bends = [_SMALL * np.maximum(u - knot, 0) for knot in np.quantile(u, np.arange(_PIECES) / _PIECES)]
    gained = np.mean(trials.errors(trials.log, fit, _FEW_STEPS) ** 2) - 1
    by_chance = 2 * _PIECES / fit.independent_samples
    limited = trials.fitted(trials.with_input(j, np.clip(u, *limits)), fit, _FEW_STEPS)
    if not limited or trials.pool.is_late(limited.covariance_work):
        return None
    if trials.regression(limited, j, bends)[1] > min(_LEFT_TO_A_CURVE * gained + by_chance, 1 / 2):
        return None
    # To a thousandth of the range, which is about how well they are known.
    limits = limits.round(3 - math.floor(math.log10(np.ptp(u)))) + 0.0
    return Repair("saturated", "u", j, name, tuple(limits.tolist())), fit


def _noisy(trials: Trials, j: int, name: str) -> Proposal | None:
    # A controller passes the noise of y on to u, whose average then knows the coming y.
    if j in trials.plain.spec.zeros.feedthrough or not (noise := noise_in(_column(trials.log, "u", j))):
        return None
    repair = Repair("noisy", "u", j, name, (noise,))
    left = np.mean(trials.errors(mended(trials.log, [repair]), trials.plain, _FEW_STEPS) ** 2)
    return (repair, trials.plain) if left < _SMOOTHER else None


def _is_a_lag(fit: Candidate, direction: Array) -> bool:
    """The inverse of a controller gives most of its response to an impulse at once, and a plant gives it later."""
    A, C, state, energies = fit.system.A[0], fit.system.C[0], fit.system.B[0] @ direction, []
    for _ in range(_MOST_LEAD):
        energies.append(np.sum((C @ state) ** 2))
        state = A @ state
    return bool(2 * max(energies) < sum(energies))


def _foresees(fit: Candidate, u: Array) -> bool:
    """Whether its errors follow from the changes of u that are still to come."""
    errors = fit.residuals
    changes = np.diff(u, append=u[-1])[::-1, None] / u.std()
    backward = Records(errors.y[::-1], changes, errors.p, bounds_of(errors.lengths[::-1].tolist()))
    return follows_inputs(backward, fit.predict)


def _best_lead(trials: Trials, start: Candidate, j: int, room: int) -> tuple[Candidate | None, int]:
    """It doubles, and then moves by ever smaller steps. All fits leave `room` at the records' ends."""
    log, is_given = [record for record in trials.log if len(record) > 2 * room], isinstance(trials.request.delay, tuple)
    # No record tells a late input from a shorter dead time, so the plant is taken to answer at the next sample.
    delays = tuple(delay if k != j or is_given else 0 for k, delay in enumerate(start.delays))
    zeros = start.spec.zeros._replace(inputs=(), feedthrough=tuple(sorted({j, *start.spec.zeros.feedthrough})))

    def at(lead: int, near: Candidate) -> Candidate | None:
        moved = mended(log, [Repair("late", "u", j, "", (lead,))] if lead else [])
        moved = [record[: len(record) - room + lead] for record in moved]
        # A fit at the wrong lead may have made an integrator of a lag, and no step leads back from that.
        radius, slowest = np.abs(np.linalg.eigvals(near.system.A[0])).max(initial=0), 1 - 1 / max(room, 2)
        systems = [near.system, damped(near.system, slowest / radius)] if radius > slowest else [near.system]
        changes: dict[str, Any] = {"delays": delays, "zeros": zeros, "predict": False}
        fits = (trials.fitted(moved, near, _LEAD_STEPS, system=system, **changes) for system in systems)
        return min(filter(None, fits), key=lambda fit: fit.misfit, default=None)

    if not (best := at(lead := 0, start)):
        return None, 0
    for further in (2**k for k in range(1, room.bit_length())):
        if (other := at(further, best)) and other.misfit < best.misfit:
            lead, best = further, other
        # A resonance makes the misfit rise and fall with the lead, and only a large enough model has one.
        elif start is not trials.starts[-1]:
            break
    for step in [lead >> k for k in range(1, lead.bit_length())]:
        for trial in (lead + step, lead - step):
            if 0 < trial <= room and (other := at(trial, best)) and other.misfit < best.misfit:
                lead, best = trial, other
                break
    return best, lead


def _late(trials: Trials, j: int, name: str) -> Proposal | None:
    plain, room = trials.plain, min(max(map(len, trials.log)) // 8, _MOST_LEAD)
    # The input of a loop comes after the output by right.
    if j in plain.spec.zeros.feedthrough or plain.free_run_errors.max() < _LEAST_COST**2:
        return None
    if not _foresees(plain, trials.scored(_column(trials.log, "u", j))):
        return None
    searches = trials.pool.each(lambda start: _best_lead(trials, start, j, room), trials.starts)
    # An answer at the next sample to an input that is one sample late is a feedthrough, which the plain fit may have.
    if not (leads := {fit: lead for fit, lead in searches if fit and lead > 1}):
        return None
    best = trials.pool.ranking(leads).leader
    is_plant = _is_a_lag(best, trials.pool.scaling.u.gain[:, j])
    is_late = is_plant and j not in loops_in(Records.of(trials.log)).unexcited
    return (Repair("late", "u", j, name, (leads[best],)), best) if is_late else None


def with_least_leads(repairs: list[Repair], delays: tuple[int, ...]) -> list[Repair]:
    """An input that was moved too far shows a dead time, which is the same model with more states."""
    kept = []
    for repair in repairs:
        if repair.kind == "late" and repair.values[0] > delays[repair.position]:
            repair = dataclasses.replace(repair, values=(repair.values[0] - delays[repair.position],))
        kept.append(repair)
    return kept


def proposals(trials: Trials, made: list[Repair]) -> Iterator[Proposal]:
    """None is of a kind that its channel has had."""
    first, plain = trials.log[0], trials.plain
    done = {(repair.kind, repair.signal, repair.position) for repair in made}
    for signal, names in (("y", first.y_names), ("u", first.u_names)):
        for k, name in enumerate(names):
            found = _of_signal(trials.log, signal, k, name)
            yield from ((repair, plain) for repair in found if (repair.kind, signal, k) not in done)
    # The errors of a model that schedules itself are not linear in u.
    if plain.scheduling.is_computed or not first.u_names or trials.pool.is_late():
        return

    def proposed(job: tuple[str, int]) -> Proposal | None:
        kind, j = job
        return None if trials.pool.is_late() else _OF_INPUTS[kind](trials, j, first.u_names[j])

    jobs = [(kind, j) for kind in _OF_INPUTS for j in range(len(first.u_names)) if (kind, "u", j) not in done]
    # The jobs share these fits, so they are made first.
    if trials.starts or plain.grows:
        yield from filter(None, trials.pool.each(proposed, jobs))


_OF_INPUTS = {"late": _late, "saturated": _saturated, "noisy": _noisy}
