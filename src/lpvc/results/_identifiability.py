"""What an experiment does not determine: the standard error of a model's free run on signals that it has not seen.

A probe stays within what was recorded. Its inputs step between random levels of their ranges. Its p is a blend of two
recorded stretches, so it moves no faster than they do, and a channel that is a function of another signal stays so.
A structure is tested within a band, and is not meant to be known outside it. So its broadband inputs are blends too.
"""

from __future__ import annotations

import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from lpvc.base._checks import Array, Indices
from lpvc.estimation._evaluator import Evaluator, Quadratic
from lpvc.estimation._problem import Problem
from lpvc.estimation._spec import Zeros
from lpvc.estimation.passes._iterate import Iterate
from lpvc.estimation.passes._source import Source
from lpvc.estimation.passes._trajectory import state_moments, trajectory
from lpvc.estimation.preparation._scaling import Scaling
from lpvc.model._state_space import System
from lpvc.results._laplace import far_off
from lpvc.results._standard_error import sensitivity, standard_error
from lpvc.signals._records import Records, bounds_of

# A model is not determined if its response to the probe is uncertain by as much as a free run may miss, and by three
# times as much as its response to the record. A record that is merely short or noisy leaves the same doubt on both.
_LEAST_DOUBT, _DOUBT_RATIO = 0.07, 3.0
# A part of the records determines less than all of them, so a small one can acquit. It grows until it does.
_FIRST_SAMPLES, _VALUES_PER_PARAMETER, _GROWTH = 1024, 4, 4
# In time constants of the slowest mode: a level that is held so long shows both the gain and the transient.
_HOLD = 1.5
# Enough steps for the doubt to depend on their draw by about a fifth.
_STEPS, _SHORTEST_PROBE, _LONGEST_PROBE = 32, 256, 8192
# A resonance that is too lightly damped shows only after it has rung up, in some time constants of its decay.
_RINGING = 3.0
# For each of the probe's records: where in the data its two stretches lie, and the second one's share.
_BLENDS = np.array([(0.1, 0.6, 0.5), (0.35, 0.35, 0), (0.65, 0.4, 0.3), (0.9, 0.9, 0)])
# In the order of a signal that it is a function of, a channel varies by less than this share of what it does in a
# random order. Among so many samples a parabola gives 0.01, and an unrelated channel 1.
_TIED, _TIE_SAMPLES = 0.05, 512
# Errors below this, in standard outputs, would leave the undetermined directions to rounding.
_FLOOR = 1e-6
_HALVINGS = 8
# Three modes that ring, with a damping ratio below this, make a structure.
_STRUCTURE_POLES, _LIGHT_DAMPING = 6, 0.2


class Indeterminacy(NamedTuple):
    doubt: float  # over the standard deviation of the output
    inputs: list[int]  # those for which new steps alone bring half of it
    scheduling: bool  # whether new values of p alone do
    tied: bool  # whether p follows one of those inputs


def _part(records: Records, point: Iterate, predict: bool, samples: int) -> tuple[Records, Array]:
    """Stretches with their initial states. One from x = 0 would have a transient that the experiment did not."""
    part = records.thinned(samples)
    if part is records:
        return records, point.x0
    starts = part.bounds[:, 0]
    record = np.searchsorted(records.bounds[:, 0], starts, side="right") - 1
    firsts = np.maximum(starts - samples, records.bounds[record, 0])
    x0, runner = point.x0[record] * (firsts == records.bounds[record, 0])[:, None], point.system.runner()
    for x, first, start in zip(x0, firsts.tolist(), starts.tolist(), strict=True):
        y, u, p = (signal[first:start] for signal in records[:3])
        runner.run(predict, x, u, p, y if predict else None, np.empty_like(y))
    return part, x0


def _ties(signals: Array, nu: int) -> dict[int, tuple[int, Indices]]:
    """For each channel of p that is a function of another column of [u, p]: that column, and its order."""
    ties: dict[int, tuple[int, Indices]] = {}
    at_random = np.abs(np.diff(signals, axis=0)).sum(axis=0)
    for j in range(signals.shape[1]):
        order = np.argsort(signals[:, j], kind="stable")
        follows = np.abs(np.diff(signals[order], axis=0)).sum(axis=0) < _TIED * at_random
        taken = {j, *ties, *(source for source, _ in ties.values())}
        ties |= {
            k: (j, order) for k in np.flatnonzero(follows).tolist() if k >= nu and k not in taken and j not in ties
        }
    return ties


def _stretches(records: Records, places: Array, length: int) -> Indices:
    """Their times. Each goes forth and back within a record, so that a short one gives a long one with no jump."""
    ends = np.cumsum(records.lengths)
    record = np.searchsorted(ends, firsts := (places * ends[-1]).astype(int), side="right")
    (start, stop), left = records.bounds[record].T[..., None], (ends[record] - 1 - firsts)[:, None]
    last = np.maximum(stop - start - 1, 1)
    return np.minimum(start + np.abs((left + np.arange(length)) % (2 * last) - last), stop - 1).ravel()


def _lines(u: Array) -> float:
    """How many frequencies it excites, as if each alike. Two levels excite many, and say nothing of those between."""
    power = np.abs(np.fft.rfft(u - u.mean())) ** 2
    return min(float(power.sum() ** 2 / (power @ power + 1e-300)), len(np.unique(u.round(9))))


class _Probe:
    """Its signals [u, p] are in the user's units, as the standard channels are mixtures."""

    def __init__(self, records: Records, system: System, scaling: Scaling) -> None:
        self._system, self._maps, rng = system, (scaling.u, scaling.external()), np.random.default_rng(0)
        poles = np.linalg.eigvals(system.A[0])
        slowest, decay = (max(gaps.min(initial=1), 1e-9) for gaps in (np.abs(1 - poles), 1 - np.abs(poles)))
        hold = min(_HOLD / slowest, records.lengths.max() / 4, _LONGEST_PROBE / _STEPS)
        ringing = min(len(_BLENDS) * _RINGING / decay, records.samples, _LONGEST_PROBE)
        length = int(max(_STEPS * hold, ringing, _SHORTEST_PROBE)) // len(_BLENDS)
        self.samples, self._bounds = len(_BLENDS) * length, bounds_of([length] * len(_BLENDS))
        backs = [affine.inverse() for affine in self._maps]

        def at(times: Indices) -> Array:
            return np.hstack([(s[times] - b.origin) @ b.gain.T for s, b in zip(records[1:3], backs, strict=True)])

        self._recorded, other = (at(_stretches(records, places, length)) for places in _BLENDS.T[:2])
        self._some = at(_stretches(records, rng.random(_TIE_SAMPLES), 1))
        self.ties = _ties(self._some, system.nu) if system.external else {}
        # There is nothing between two modes.
        rounded = self._some.round(9)
        shares = np.repeat(_BLENDS[:, 2], length)[:, None] * ((rounded != 0) & (rounded != 1)).any(axis=0)
        self._new = self._recorded + shares * (other - self._recorded)
        is_structure = np.sum(1 - np.abs(poles) < _LIGHT_DAMPING * np.abs(np.angle(poles))) >= _STRUCTURE_POLES
        for column, row in zip(self._new.T, backs[0].gain, strict=False):
            u = np.einsum("ti,i->t", records.joined(records.u), row)
            if is_structure and _lines(u[:_LONGEST_PROBE]) > _VALUES_PER_PARAMETER * system.nx:
                continue
            changes = np.cumsum(rng.random(self.samples) < 1 / hold)
            column[:] = rng.uniform(u.min(), u.max(), changes[-1] + 1)[changes] - row @ backs[0].origin

    def _records(self, new: list[int], size: float) -> Records:
        signals, nu = self._recorded.copy(), self._system.nu
        signals[:, new] = self._new[:, new]
        signals[:, :nu] += (1 - size) * (self._maps[0].origin - signals[:, :nu])
        for k, (j, order) in self.ties.items():
            signals[:, k] = np.interp(signals[:, j], self._some[order, j], self._some[order, k])
        u, p = ((s - a.origin) @ a.gain.T for s, a in zip(np.hsplit(signals, [nu]), self._maps, strict=True))
        return Records(np.zeros((self.samples, self._system.ny)), u, p, self._bounds)

    def records(self, inputs: Sequence[int], scheduling: bool) -> tuple[Records, Array]:
        """With their initial states. These inputs make steps, p is new if `scheduling`, and the rest is as recorded."""
        system, x0 = self._system, np.zeros((len(_BLENDS), self._system.nx))
        new = [*inputs, *range(system.nu, system.nu + scheduling * system.external)]
        for size in 0.5 ** np.arange(_HALVINGS):
            records = self._records(new, size)
            # Steps may take a nonlinear model far beyond the recorded outputs.
            ends = system.scheduling.output_limits()
            run = -trajectory(records, x0, system, False) if ends else records.y
            if all(low <= run[:, k].min() and run[:, k].max() <= high for k, low, high in ends):
                break
        return records, x0


def _recorded_sensitivity(records: Records, point: Iterate, problem: Problem, samples: int) -> Array | None:
    part, x0 = _part(records, point, problem.predict, samples)
    return sensitivity(part.compacted(), x0, point, problem)


def _covariance(problem: Problem, point: Iterate) -> Array | None:
    """Of the plant's parameters. All priors are weak, as one that is not would settle what the data do not."""
    # A signal may seem to have no effect only because the data do not show it.
    problem = problem.with_spec(zeros=Zeros(problem.spec.zeros.feedthrough), shrinkage=0.0)
    evaluator = Evaluator(problem._replace(floor=_FLOOR))
    if not problem.predict:
        evaluator.set_memory(state_moments(problem.source, point.x0, point.system, False, True).correlation_time)
    evaluator.precisions[:] = 1 / (1 + 10 * evaluator.mean_squares(point))
    if not (sums := evaluator.equations(point)):
        return None
    return Quadratic(evaluator, far_off(point, problem.source), sums).plant_covariance()


def indeterminacy(problem: Problem, point: Iterate) -> Indeterminacy | None:
    """None if the local records settle this system."""
    source, scaling = problem.source, problem.scaling
    system, records = point.system, source.records
    probe, every = _Probe(records, system, scaling), range(system.nu)
    new, samples = sensitivity(*probe.records(every, True), point, problem), max(_FIRST_SAMPLES, probe.samples)
    recorded = functools.cache(functools.partial(_recorded_sensitivity, records, point, problem, samples))
    samples = max(samples, _VALUES_PER_PARAMETER * system.dynamics().size // system.ny)
    while True:
        part, x0 = _part(records, point, problem.predict, records.samples if problem.at_rest else samples)
        covariance = _covariance(
            problem._replace(source=Source(part, source.threads, source.poll)), point._replace(x0=x0)
        )
        doubt = standard_error(covariance, new)
        if not (doubt > _LEAST_DOUBT and doubt > _DOUBT_RATIO * standard_error(covariance, recorded())):
            return None
        if part is records:
            break
        samples *= _GROWTH

    def doubt_on(records: Records, x0: Array) -> float:
        return standard_error(covariance, sensitivity(records, x0, point, problem))

    much = min(doubt, 1) / 2
    inputs = [j for j in every if doubt_on(*probe.records([j], False)) > much]
    scheduling = bool(system.external) and doubt_on(*probe.records([], True)) > much
    return Indeterminacy(doubt, inputs, scheduling, any(j in inputs for j, _ in probe.ties.values()))
