"""Finding each input's dead time: a first guess by regression, and then a line search with the model refitted."""

from __future__ import annotations

import contextlib
import functools
import math
from types import SimpleNamespace

import numpy as np

from lpvc.base._checks import MAX_ORDER, Array, Indices
from lpvc.estimation._solve import Options
from lpvc.estimation._spec import Delays
from lpvc.estimation.passes._iterate import misfits
from lpvc.estimation.preparation._dead_time import delayed, separate_inputs
from lpvc.estimation.preparation._scaling import Scaling
from lpvc.model._modes import step_response
from lpvc.model._state_space import System
from lpvc.search._candidate import Candidate
from lpvc.search._pool import Move, Pool
from lpvc.search._rates import time_scale
from lpvc.search._tuning import TUNING
from lpvc.signals._records import Records
from lpvc.subspace._pbsid import MOST_REGRESSORS
from lpvc.subspace._regressors import Regressors, budgeted_words


def _silent_lags(means: Records, lags: int) -> Indices:
    """For each input, how many lags from 0 on a regression on the past can do without. -1 if it needs none."""
    from scipy.special import fdtri

    ny, nu, _ = means.sizes
    regressors = Regressors(means, budgeted_words(1, lags, 0))
    gram, samples, silent = regressors.gram(), len(regressors.times), []
    gram += (1e-10 * np.diag(gram).max()) * np.eye(len(gram))
    left = max(samples - len(gram), 1)
    for j in range(nu):
        own = [ny + j, *(rows.start + ny + j for rows in regressors.rows.values())]
        # With the input's lags last, the oldest first, the Cholesky factor tells what each newer one adds.
        ranked = [*(k for k in range(ny, len(gram)) if k not in own), *own[::-1], *range(ny)]
        root = np.linalg.cholesky(gram[np.ix_(ranked, ranked)])[-ny:]
        noise = root[:, -ny:] @ root[:, -ny:].T + TUNING.negligible**2 * samples * np.eye(ny)
        added = root[:, -ny - len(own) : -ny][:, ::-1]
        shares = np.cumsum(np.einsum("il,il->l", added, np.linalg.solve(noise, added)))
        freedom = ny * np.arange(1, len(own) + 1)
        chance = freedom * fdtri(freedom, left, 1 - TUNING.false_alarms) / left
        needed = shares > chance + TUNING.little_share
        silent.append(int(needed.argmax()) if needed.any() else -1)
    return np.array(silent)


def _scan(records: Records, scaling: Scaling, delays: Indices, block: int) -> tuple[Indices, int]:
    """With the inputs shifted: the samples until each one's first effect, or -1, and how far the scan has looked."""
    shifted = delayed(records.thinned(TUNING.sample * block), scaling, tuple(delays.tolist()), int(delays.max()))
    means = shifted.block_means(block)
    width = sum(means.sizes[:2])
    room = int(means.lengths.max()) // 3, means.samples // (4 * width), MOST_REGRESSORS // width
    lags = min(TUNING.delay_lags[1], *room)
    if lags < TUNING.delay_lags[0]:
        return np.full(len(delays), -1), 0
    means = means._replace(u=separate_inputs(means.u, scaling), p=means.p[:, :0])
    return block * _silent_lags(means, lags), block * lags


def guess_delays(records: Records, scaling: Scaling) -> Delays:
    """From long blocks to single samples, each time with the inputs shifted by what is known so far."""
    records, nu, longest = records.filled(), records.sizes[1], longest_delay(records)
    known, guesses, seen = np.zeros(nu, int), np.zeros(nu, int), np.zeros(nu, bool)
    longest_block = (records.lengths.max() - longest) / (3 * TUNING.delay_lags[0]) if nu else 0
    for block in (block for block in TUNING.delay_blocks if block <= longest_block):
        shifts = known.copy()
        while True:
            silent, reach = _scan(records, scaling, shifts, block)
            found = silent >= 0
            # The first lag that counts is one after the dead time, and a slow response takes a while to show.
            guesses[found] = np.clip(shifts + silent - block, 0, longest)[found]
            known[found] = np.clip(shifts + silent - 3 * block, 0, longest)[found]
            seen |= found
            # An input that has shown no effect yet may have one further on.
            shifts = np.where(seen, known, shifts + 3 * reach // 4)
            furthest = longest if block == TUNING.delay_blocks[0] else min(longest, 4 * TUNING.delay_lags[1] * block)
            if seen.all() or not reach or shifts.max() > furthest:
                break
    # Under a smooth input, such as a sweep, any lag stands in for any other. A slow plant may then be late unseen.
    usual = time_scale(records)
    return tuple(np.where(guesses > 1, guesses, min(2 * usual, longest // 2) if usual >= TUNING.slow else 0).tolist())


def answers_at_once(records: Records, scaling: Scaling) -> bool:
    """Whether the plant shows an effect of every input within two samples. Feedback can feign that."""
    records = records.thinned(TUNING.sample).compacted().filled()
    if not records.sizes[1] or records.lengths.max() < 3 * TUNING.delay_lags[0]:
        return False
    silent = _scan(records, scaling, np.zeros(records.sizes[1], int), 1)[0]
    return bool(((silent >= 0) & (silent <= 2)).all())


def apparent_delays(fit: Candidate, scaling: Scaling) -> Delays:
    """For each input, the samples until the fit's impulse response at the mean scheduling gets under way."""
    system, longest = fit.system, longest_delay(fit.records)
    states, power = (system.B[0] @ np.linalg.inv(separate_inputs(np.eye(system.nu), scaling).T))[None], system.A[0]
    while len(states) <= longest:
        states, power = np.concatenate([states, power @ states]), power @ power
    sizes = np.linalg.norm(system.C[0] @ states[: longest + 1], axis=1)
    first = np.argmax(sizes >= TUNING.under_way * np.max(sizes, axis=0), axis=0)
    return tuple(np.minimum(first + fit.delays, longest).tolist())


def longest_delay(records: Records) -> int:
    """A record must keep most of its samples, and the registers must leave the plant its states."""
    return min(int(records.lengths.max()) // 4, MAX_ORDER - TUNING.highest_order)


def room_for(guess: Delays, records: Records) -> int:
    """The longest dead time that the line search may try."""
    return min(2 * max(guess) + 32, longest_delay(records))


def _answering_later(system: System, scaling: Scaling, change: Array) -> System:
    """For inputs that come this many samples later, with the same impulse response from then on."""
    separation = separate_inputs(np.eye(system.nu), scaling).T
    B = system.B @ np.linalg.inv(separation)
    for j in np.flatnonzero(change):
        B[..., j] = B[..., j] @ np.linalg.matrix_power(system.A[0], int(change[j])).T
    return system._replace(B=B @ separation)


def _moved(fit: Candidate, pool: Pool, delays: Delays, to_beat: float = math.inf) -> Candidate | None:
    """None if it cannot run, or if even its linearisation does not get the misfit below the one to beat."""
    source, point = pool.source(pool.records(delays)), fit.point
    systems = [point.system]
    # A state that is over at once cannot be run backward.
    with contextlib.suppress(np.linalg.LinAlgError):
        systems.append(_answering_later(point.system, pool.scaling, np.subtract(delays, fit.delays)))
    own = source.with_channels(point.system.external)
    system = systems[int(np.argmin(misfits(own, systems, [point.x0] * len(systems), fit.predict)))]
    moved = pool.probe(
        fit.as_start("another dead time", system=system, delays=delays),
        0,
        source.records,
        options=Options(trial=True, rough=True),
    )
    # The damping and the priors hold a long first step back, so a fit may fall a tenth further than it foretells.
    if not moved or (foretold := moved.run.foretold_misfit()) - (moved.point.misfit - foretold) / 10 > to_beat:
        return None
    return moved.advanced(TUNING.first_steps, pool.tick, pool.is_late)


def _step_response(system: System, delay: int, samples: int) -> Array:
    """At the mean scheduling."""
    frozen = SimpleNamespace(A=system.A[0], B=system.B[0], C=system.C[0], D=system.D[0])
    return np.pad(step_response(frozen, samples - delay), ((delay, 0), (0, 0), (0, 0)))


def doubt_from_dead_time(fit: Candidate, pool: Pool) -> tuple[int, float]:
    """Of the further dead times that fit as well, the one that changes the step response most, and by what share.

    Under feedback a slow setpoint leaves the fast response open, which no test within one structure can show.
    """
    rival, more, worst = fit, 1, (0, 0.0)
    while (more := 2 * more) + max(fit.delays) <= longest_delay(fit.records) and not pool.is_late():
        start = rival.as_start("", delays=tuple(delay + more for delay in fit.delays), bounded=False)
        if not (found := pool.probe(start, TUNING.near_steps)):
            break
        rival, loss = found, (found.misfit - fit.misfit) * fit.independent_samples
        if loss > 3 * TUNING.evidence:
            break
        # An integrator's step response would grow without end.
        own, other = (_step_response(c.system, d, 32 * more) for c, d in ((fit, 0), (rival, more)))
        share = float(np.abs(own - other).max() / max(np.abs(own).max(), np.abs(other).max(), 1e-300))
        worst = (more, share) if loss < TUNING.evidence and share > worst[1] else worst
    return worst


def _tuned(best: Candidate, pool: Pool, guess: Delays, longest: int) -> Candidate:
    """For each input in turn: a coarse scan, then steps that halve when they stop gaining."""
    probes: dict[Delays, Candidate | None] = {}
    tie = TUNING.tie / best.independent_samples

    def probe(j: int, delay: int, gain: float) -> Candidate | None:
        """At this dead time, if it gains so much there."""
        delays = (*best.delays[:j], min(max(delay, 0), longest), *best.delays[j + 1 :])
        has_room = sum(delays) <= MAX_ORDER - TUNING.highest_order
        if has_room and delays not in (*probes, best.delays) and not pool.is_late():
            probes[delays] = _moved(best, pool, delays, best.point.misfit - gain)
        found = probes.get(delays)
        return found if found and found.misfit < best.misfit - gain else None

    # One input's best dead time depends on the others', so several get a second turn, which needs no scan.
    for turn, (j, guessed) in enumerate([*enumerate(guess)] * min(len(guess), 2)):
        quarters = range(6 if turn < len(guess) and not best.passes_tests else 0)
        delays = dict.fromkeys(min(guessed * k // 4, longest) for k in quarters)
        if scan := list(filter(None, pool.each(functools.partial(probe, j, gain=tie), delays))):
            best = min(scan, key=lambda other: other.misfit)
            best, probes = best.advanced(2 * TUNING.first_steps, pool.tick, pool.is_late), {}
        step, sign = max(guessed // 8, 1), -1
        while step:
            trials = ((way, probe(j, best.delays[j] + way * step, tie / 4)) for way in (sign, -sign))
            if gained := next(((way, other) for way, other in trials if other), None):
                (sign, best), step = gained, step + (step == 1)
            else:
                step //= 2
        # A tie goes to the shorter. Earlier probes began further away, and may not have got there.
        probes = {}
        best = next(filter(None, (probe(j, delay, -tie) for delay in (0, best.delays[j] - 1))), best)
    return best


def retuned(fit: Candidate, pool: Pool, guess: Delays, longest: int) -> Move:
    """The dead time is a parameter like any other, so the fit at the best one takes the place of those at others."""
    tuned = _tuned(fit, pool, guess, longest) if pool.is_new("dead time", fit.shape) else fit
    if tuned.delays != fit.delays:
        pool.is_new("dead time", tuned.shape)
        pool.enter([tuned.as_start("another dead time")])
        alike = [c for c in pool.candidates if c.shape[1:] == fit.shape[1:]]
        if any(c.delays == tuned.delays for c in alike):
            outdated = {c for c in alike if any(c.delays) and c.delays != tuned.delays}
            pool.candidates = [c for c in pool.candidates if c not in outdated]
    return []
