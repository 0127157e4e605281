"""Finding each input's dead time: a first guess by regression, and then a line search with the model refitted."""

from __future__ import annotations

import contextlib
import math
from types import SimpleNamespace

import numpy as np

from lpvc.base._checks import MAX_ORDER, Array, Indices
from lpvc.estimation._spec import Delays
from lpvc.estimation.passes._iterate import misfits
from lpvc.estimation.preparation._dead_time import delayed, separate_inputs
from lpvc.estimation.preparation._scaling import Scaling
from lpvc.model._modes import step_response
from lpvc.model._state_space import System
from lpvc.search._candidate import NEGLIGIBLE, Candidate
from lpvc.search._candidate_set import CandidateSet
from lpvc.search._rates import SLOW, time_scale
from lpvc.signals._records import Records
from lpvc.subspace._regressors import Regressors, budgeted_words

# The registers must leave the plant some states under the limit on the order.
MOST_DELAY_STATES = MAX_ORDER - 40
# Each regression spans 32 blocks, so these reach 512 samples and overlap well.
_BLOCKS, _LAGS = (16, 4, 1), 32
_FEWEST_LAGS, _MOST_REGRESSORS = 4, 512
# Blocks in a regression: enough to show a lag that explains the least share.
_SCAN_SAMPLES = 8192
# Lags that explain less than this share of the errors' variance do not mark the end of a dead time.
_LEAST_SHARE = 0.02
# For the F test of one lag. An input with no effect takes some hundred of them, as the scan looks ever further for one.
_FALSE_ALARMS = 1e-4
# A probe starts with the right impulse response, but for its first samples.
_PROBE_STEPS = 3
# The damping and the priors hold a long first step back, so a fit may fall this share further than it foretells.
_FURTHER = 0.1
# In units of log likelihood: chance gives more in 1 case of 200.
_TIE = 4.0
# In log likelihood. The data clearly object to a dead time from the first loss on, as the order might change with it.
# Past the second the likelihood does not come back with a longer one.
_CLEAR_LOSS, _NO_RETURN = 10.0, 30.0
# A fit is so many steps from its minimum at twice the dead time.
_REFIT_STEPS = 10
# In dead times. A step response is compared for so long, as an integrator's would grow without end.
_HORIZON = 32
# Of its peak. States that stand in for a dead time leave ripples before it, which stay below this.
_UNDER_WAY = 0.3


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
        noise = root[:, -ny:] @ root[:, -ny:].T + NEGLIGIBLE**2 * samples * np.eye(ny)
        added = root[:, -ny - len(own) : -ny][:, ::-1]
        shares = np.cumsum(np.einsum("il,il->l", added, np.linalg.solve(noise, added)))
        freedom = ny * np.arange(1, len(own) + 1)
        chance = freedom * fdtri(freedom, left, 1 - _FALSE_ALARMS) / left
        needed = shares > chance + _LEAST_SHARE
        silent.append(int(needed.argmax()) if needed.any() else -1)
    return np.array(silent)


def _scan(records: Records, scaling: Scaling, delays: Indices, block: int) -> tuple[Indices, int]:
    """With the inputs shifted: the samples until each one's first effect, or -1, and how far the scan has looked."""
    shifted = delayed(records.thinned(_SCAN_SAMPLES * block), scaling, tuple(delays.tolist()), int(delays.max()))
    means = shifted.block_means(block)
    width = sum(means.sizes[:2])
    lags = min(_LAGS, int(means.lengths.max()) // 3, means.samples // (4 * width), _MOST_REGRESSORS // width)
    if lags < _FEWEST_LAGS:
        return np.full(len(delays), -1), 0
    return block * _silent_lags(
        means._replace(u=separate_inputs(means.u, scaling), p=means.p[:, :0]), lags
    ), block * lags


def guess_delays(records: Records, scaling: Scaling) -> Delays:
    """From long blocks to single samples, each time with the inputs shifted by what is known so far."""
    records, nu, longest = records.filled(), records.sizes[1], longest_delay(records)
    known, guesses, seen = np.zeros(nu, int), np.zeros(nu, int), np.zeros(nu, bool)
    for block in (block for block in _BLOCKS if nu and records.lengths.max() >= 3 * _FEWEST_LAGS * block + longest):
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
            if (
                seen.all()
                or not reach
                or shifts.max() > longest
                or (block < _BLOCKS[0] and shifts.max() > 4 * _LAGS * block)
            ):
                break
    # Under a smooth input, such as a sweep, any lag stands in for any other. A slow plant may then be late unseen.
    usual = time_scale(records)
    return tuple(np.where(guesses > 1, guesses, min(2 * usual, longest // 2) if usual >= SLOW else 0).tolist())


def answers_at_once(records: Records, scaling: Scaling) -> bool:
    """Whether the plant shows an effect of every input within two samples. Feedback can feign that."""
    records = records.thinned(_SCAN_SAMPLES).compacted().filled()
    if not records.sizes[1] or records.lengths.max() < 3 * _FEWEST_LAGS:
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
    first = np.argmax(sizes >= _UNDER_WAY * np.max(sizes, axis=0), axis=0)
    return tuple(np.minimum(first + fit.delays, longest).tolist())


def longest_delay(records: Records) -> int:
    """A record must keep most of its samples."""
    return min(int(records.lengths.max()) // 4, MOST_DELAY_STATES)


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


def _moved(fit: Candidate, pool: CandidateSet, delays: Delays, to_beat: float = math.inf) -> Candidate | None:
    """None if it cannot run, or if even its linearisation does not get the misfit below the one to beat."""
    source, point = pool.source(pool.records(delays)), fit.point
    systems = [point.system]
    # A state that is over at once cannot be run backward.
    with contextlib.suppress(np.linalg.LinAlgError):
        systems.append(_answering_later(point.system, pool.setting.scaling, np.subtract(delays, fit.delays)))
    own = source.with_channels(point.system.external)
    system = systems[int(np.argmin(misfits(own, systems, [point.x0] * len(systems), fit.predict)))]
    moved = pool.probe(fit.as_start("another dead time", system=system, delays=delays), 0, source.records, rough=True)
    if not moved or (foretold := moved.run.foretold_misfit()) - _FURTHER * (moved.point.misfit - foretold) > to_beat:
        return None
    return moved.advanced(_PROBE_STEPS, pool.tick, pool.is_late)


def _step_response(system: System, delay: int, samples: int) -> Array:
    """At the mean scheduling."""
    frozen = SimpleNamespace(A=system.A[0], B=system.B[0], C=system.C[0], D=system.D[0])
    return np.pad(step_response(frozen, samples - delay), ((delay, 0), (0, 0), (0, 0)))


def doubt_from_dead_time(fit: Candidate, pool: CandidateSet) -> tuple[int, float]:
    """Of the further dead times that fit as well, the one that changes the step response most, and by what share.

    Under feedback a slow setpoint leaves the fast response open, which no test within one structure can show.
    """
    rival, more, worst = fit, 1, (0, 0.0)
    while (more := 2 * more) + max(fit.delays) <= longest_delay(fit.records) and not pool.is_late():
        start = rival.as_start("", delays=tuple(delay + more for delay in fit.delays), bounded=False)
        if not (found := pool.probe(start, _REFIT_STEPS)):
            break
        rival, loss = found, (found.misfit - fit.misfit) * fit.independent_samples
        if loss > _NO_RETURN:
            break
        own, other = (_step_response(c.system, d, _HORIZON * more) for c, d in ((fit, 0), (rival, more)))
        share = float(np.abs(own - other).max() / max(np.abs(own).max(), np.abs(other).max(), 1e-300))
        worst = (more, share) if loss < _CLEAR_LOSS and share > worst[1] else worst
    return worst


def tune_delays(best: Candidate, pool: CandidateSet, guess: Delays, longest: int) -> Candidate:
    """For each input in turn: a coarse scan, then steps that halve when they stop gaining."""
    probes: dict[Delays, Candidate | None] = {}
    tie = _TIE / best.independent_samples

    def probe(j: int, delay: int, gain: float) -> Candidate | None:
        """At this dead time, if it gains so much there."""
        delays = (*best.delays[:j], min(max(delay, 0), longest), *best.delays[j + 1 :])
        if delays not in (*probes, best.delays) and sum(delays) <= MOST_DELAY_STATES and not pool.is_late():
            probes[delays] = _moved(best, pool, delays, best.point.misfit - gain)
        found = probes.get(delays)
        return found if found and found.misfit < best.misfit - gain else None

    # One input's best dead time depends on the others', so several get a second turn, which needs no scan.
    for turn, (j, guessed) in enumerate([*enumerate(guess)] * min(len(guess), 2)):
        quarters = range(6 if turn < len(guess) and not best.passes_tests else 0)
        if scan := [found for k in quarters if (found := probe(j, guessed * k // 4, tie))]:
            best = min(scan, key=lambda other: other.misfit)
            best, probes = best.advanced(2 * _PROBE_STEPS, pool.tick, pool.is_late), {}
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
