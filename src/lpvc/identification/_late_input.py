"""Finding an input that was logged late, by fitting the model again with that input taken earlier."""

from __future__ import annotations

import contextlib
import math

import numpy as np

from lpvc.diagnostics._free_run import follows_inputs
from lpvc.diagnostics._log_faults import LEAST_COST
from lpvc.estimation.constraints._divergence import damped
from lpvc.estimation.constraints._limits import may_integrate
from lpvc.estimation.passes._source import Source
from lpvc.estimation.preparation._dead_time import delayed, separate_inputs
from lpvc.estimation.preparation._scaling import Scaling
from lpvc.search._candidate import Candidate
from lpvc.search._halving import is_large
from lpvc.signals._records import bounds_of

# The furthest that y is looked for ahead of u, and the samples that are enough to see it.
_MOST_LEAD, _SAMPLES = 128, 16_384
# From the fit at half the lead, the minimum is this near.
_STEPS = 5
# The lead is named if it leaves at most this share of the error's variance.
_LEFT = 0.5


def _best_lead(fit: Candidate, scaling: Scaling, j: int) -> tuple[int, Candidate, Candidate] | None:
    """With the fits at it and at no lead. It doubles while that gains, and then moves by ever smaller steps."""
    records = fit.records.heads(max(_SAMPLES // len(fit.records.bounds), 8 * _MOST_LEAD))
    room = min(int(records.lengths.max()) // 8, _MOST_LEAD)
    problem, options = fit.problem._replace(priors=()), fit.options._replace(trial=True, rough=True)
    records = records._replace(bounds=records.bounds[records.lengths > 2 * room])

    def at(lead: int, near: Candidate) -> Candidate:
        moved = delayed(records, scaling, tuple(-lead if k == j else 0 for k in range(records.sizes[1])), 0)
        zeros = near.spec.zeros._replace(inputs=())
        start = near.as_start("", predict=False, x0=near.known_states(records), bounded=False, zeros=zeros)
        source, starts = Source(moved.heads(moved.lengths - room), fit.source.threads), [start]
        if may_integrate(near.system, source.longest):
            # A fit at the wrong lead may have made an integrator of a lag, and no step leads back from that.
            starts.append(start._replace(system=damped(near.system, 1 - 1 / max(room, 2)), x0=None))
        fits = (
            Candidate(each, problem._replace(source=source), options).advanced(_STEPS, lambda: None) for each in starts
        )
        return min(fits, key=lambda other: other.misfit)

    with contextlib.suppress(np.linalg.LinAlgError):
        lead, best = 0, (first := at(0, fit))
        while (further := max(2 * lead, 2)) <= room and (other := at(further, best)).misfit < best.misfit:
            lead, best = further, other
        for step in (lead >> k for k in range(1, lead.bit_length())):
            for trial in (trial for trial in (lead + step, lead - step) if trial <= room):
                if (other := at(trial, best)).misfit < best.misfit:
                    lead, best = trial, other
                    break
        return lead, best, first
    return None


def late_input(fit: Candidate, scaling: Scaling) -> tuple[int, int, int] | None:
    """(output, input, samples), if that output is simulated far better from that input taken so much earlier."""
    if is_large(fit) or fit.scheduling.has_weights or fit.grows:
        return None
    errors = fit.residuals.thinned(_SAMPLES).compacted()
    backward = errors._replace(y=errors.y[::-1], bounds=bounds_of(errors.lengths[::-1].tolist()))
    for j, column in enumerate(separate_inputs(errors.u, scaling)[::-1].T):
        # Its changes to come are what a model on time cannot know of.
        changes = np.diff(column, append=column[-1])[:, None]
        if follows_inputs(backward._replace(u=changes), fit.predict) and (found := _best_lead(fit, scaling, j)):
            lead, best, first = found
            before, after = np.fmin(first.free_run_errors, fit.free_run_errors), best.free_run_errors
            gains = np.where(after < _LEFT * before, before - after, 0)
            if math.sqrt(gains.max()) > LEAST_COST and lead > fit.delays[j]:
                return int(gains.argmax()), j, lead - fit.delays[j]
    return None
