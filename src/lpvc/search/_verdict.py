"""The warnings for a fit that explains less than it should."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from lpvc.base._checks import Array
from lpvc.base._errors import AssumptionWarning
from lpvc.fitting._fit import Notes
from lpvc.refinement._criterion import Goal
from lpvc.refinement._iterate import Iterate
from lpvc.refinement._source import Source
from lpvc.refinement._trajectory import trajectory
from lpvc.refinement._uncertainty import response_deviations
from lpvc.search._contender import Contender
from lpvc.signals._records import Records
from lpvc.validation._assumptions import Check
from lpvc.validation._free_run import check_free_run

# Of the output's deviation: a dead time that explains less is not worth a second call.
_LEAST_EXPLAINED = 0.02
# In shares of the variance. A free run has failed if its BFR is below 80 although the output can be predicted four
# times as closely, or if it explains next to nothing. Plain noise does neither, short of drowning the response.
_MUCH, _PREDICTABLE, _NEARLY_ALL = 0.04, 16.0, 0.95
# An uncertainty is worth a warning from 3% of the output's deviation, as its linear estimate errs low, and if it is
# five times that on the record itself. A record that is merely short has about the same on both.
_LEAST_DOUBT, _DOUBT_RATIO = 0.03, 5.0
# From 10% it is worth one anyway, if it is twice the fit's own error: an ordinary fit averages that down.
_GRAVE_DOUBT = 0.1


DEAD_TIME = "the plant seems to have a dead time"


def warn_of_dead_time(plain: Contender, late: Contender, names: Sequence[str], notes: Notes) -> None:
    without, within = (float(np.minimum(c.free_run_errors, 1).mean()) for c in (plain, late))
    if any(late.delays) and without - within > max(_LEAST_EXPLAINED**2, within / 10):
        found = " and ".join(f"{name!r} about {d} samples" for name, d in zip(names, late.delays, strict=True) if d)
        notes.add(
            AssumptionWarning(
                f"{DEAD_TIME}, which this order has no states for: it answers {found} late. "
                'Pass delay="auto", or leave the order out'
            )
        )


def warn_of_drift(sizes: Array, names: Sequence[str], notes: Notes) -> None:
    notes.add(
        AssumptionWarning(
            f"{names[int(sizes.argmax())]!r} drifts by about {sizes.max():.0%} of its swing, for no reason that the "
            "inputs show. The model takes that for a disturbance: its predictions follow it, and free runs do not"
        )
    )


def warn_if_open(source: Source, point: Iterate, goal: Goal, notes: Notes) -> None:
    """Where u and p met in few combinations, as with one sweep of each, the others are guesswork."""
    recorded, other = response_deviations(source, point, goal)
    noise = float(np.sqrt(np.diag(point.covariance).max()))
    if other > max(_LEAST_DOUBT, _DOUBT_RATIO * recorded) or other > max(_GRAVE_DOUBT, 2 * noise):
        notes.add(
            AssumptionWarning(
                f"the experiment leaves the model open: for the same u against p in another order, its response is "
                f"uncertain by {min(other, 1):.0%} of the output's swing. Record each kind of input at each level of p"
            )
        )


def _judged(records: Records, point: Iterate, samples: int) -> tuple[tuple[Check, ...], Array, Array]:
    """Its test, and the mean squares of its errors and of the prediction's, on about so many of the first samples."""
    system, count = point.system, int(np.searchsorted(np.cumsum(records.lengths), samples)) + 1
    part = records._replace(bounds=records.bounds[:count]).heads(samples).compacted()
    predicted, simulated = (trajectory(part, point.x0[:count], system, predict) for predict in (True, False))
    errors = part._replace(
        y=np.where(np.isnan(part.y), 0, predicted), p=system.measured_scheduling(part.filled().y, part.p)
    )
    run = part._replace(y=part.y - simulated).filled().y
    checks = check_free_run(system, errors, part.y, run)
    return checks, np.nanmean(simulated**2, axis=0), np.nanmean(predicted**2, axis=0)


def warn_of_poor_free_run(records: Records, point: Iterate, samples: int, names: Sequence[str], notes: Notes) -> None:
    checks, left, unpredictable = _judged(records, point, samples)
    failed = (left > _NEARLY_ALL) | ((left > _MUCH) & (left > _PREDICTABLE * unpredictable))
    if checks and not checks[0].passed:
        notes.add(AssumptionWarning(checks[0].message))
    elif point.system.nu and failed.any():
        notes.add(
            AssumptionWarning(
                f"the free run explains only {max(1 - left[failed.argmax()], 0):.0%} of the variance of "
                f"{names[int(failed.argmax())]!r}. An input or a scheduling signal may be missing, "
                "or the plant may change with time or be far from linear"
            )
        )
