"""The warnings for a fit that explains less than it should."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from lpvc.base._checks import Array
from lpvc.base._errors import AssumptionWarning
from lpvc.fitting._fit import Notes
from lpvc.fitting._scaling import Affine, Scaling
from lpvc.refinement._criterion import Goal
from lpvc.refinement._iterate import Iterate
from lpvc.refinement._openness import Opening, opening
from lpvc.refinement._source import Source
from lpvc.refinement._trajectory import trajectory
from lpvc.search._contender import Contender
from lpvc.signals._records import Records
from lpvc.validation._free_run import check_free_run

# Of the output's deviation: a dead time that explains less is not worth a second call.
_LEAST_EXPLAINED = 0.02
# In shares of the variance. A free run has failed if its BFR is below 80 although the output can be predicted four
# times as closely, or if it explains next to nothing. Plain noise does neither, short of drowning the response.
_MUCH, _PREDICTABLE, _NEARLY_ALL = 0.04, 16.0, 0.95
# Of the range of a channel of p. A smaller gap between its recorded values is not worth naming.
_LEAST_GAP = 0.25
# The first samples of a record, which the test of excitation needs as a past.
_UNTESTED = 5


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


def _in_users_units(records: Records, signal: Array, affine: Affine) -> Array:
    back, values = affine.inverse(), np.empty((records.samples, signal.shape[1]))
    back.apply(records.joined(signal), values)
    # Without what rounding has added to a zero.
    return np.where(np.abs(values) < 1e-12 * np.abs(values).max(axis=0, initial=0), 0, values)


def _cause_and_remedy(found: Opening, records: Records, scaling: Scaling) -> tuple[str, str]:
    labels = scaling.labels
    if found.scheduling or found.tied:
        p = np.sort(_in_users_units(records, records.p, scaling.external()), axis=0)
        gaps = np.diff(p, axis=0) / (p[-1] - p[0])
        place, k = np.unravel_index(gaps.argmax(), gaps.shape)
        if gaps[place, k] > _LEAST_GAP:
            where = f"{labels.p_names[k]!r} between {p[place, k]:.4g} and {p[place + 1, k]:.4g}"
            return f"for {where}", "Record there too, with the inputs in motion"
    if found.inputs and not found.scheduling:
        u = _in_users_units(records, records.u, scaling.u)
        which = " and ".join(
            f"{labels.u_names[j]!r} from {u[:, j].min():.4g} to {u[:, j].max():.4g}" for j in found.inputs
        )
        how = ", in one input at a time" * (u.shape[1] > 1) + ", at each level of p" * bool(labels.p_names)
        remedy = f"Record steps up and down, each held until the output settles{how}"
        return f"for steps in {which}", f"{remedy}. If the record starts in equilibrium, pass at_rest=True"
    names = " and ".join(map(repr, (*labels.u_names, *labels.p_names)))
    return f"for other combinations of {names}", "Record each kind of input at each level of the other signals"


def _moves_only_at_first(records: Records) -> bool:
    """The test of excitation then sees only a constant. It is right to doubt a sine, which may hide further states."""
    return not any(np.diff(records.u[part][_UNTESTED:], axis=0).any() for part in records.slices())


def warn_if_open(source: Source, point: Iterate, goal: Goal, scaling: Scaling, notes: Notes) -> None:
    """`notes` must be held back: an early step that settles the model loses the warning of its plain input."""
    if not point.system.nu + point.system.external:
        return
    if not (found := opening(source, point, goal, scaling)):
        others = [note for note in notes if not str(note).startswith("the 'excitation' test")]
        if len(others) < len(notes) and _moves_only_at_first(source.records):
            notes[:] = others
    else:
        cause, remedy = _cause_and_remedy(found, source.records, scaling)
        size = f"{found.doubt:.0%} of" if found.doubt < 1 else "more than"
        notes.add(
            AssumptionWarning(
                f"the experiment leaves the model open: {cause}, its response is uncertain by {size} the output's "
                f"swing. {remedy}"
            )
        )


def warn_of_poor_free_run(records: Records, point: Iterate, samples: int, names: Sequence[str], notes: Notes) -> None:
    """It is judged on about so many of the first samples."""
    system, count = point.system, int(np.searchsorted(np.cumsum(records.lengths), samples)) + 1
    part = records._replace(bounds=records.bounds[:count]).heads(samples).compacted()
    predicted, simulated = (trajectory(part, point.x0[:count], system, predict) for predict in (True, False))
    errors = part._replace(
        y=np.where(np.isnan(part.y), 0, predicted), p=system.measured_scheduling(part.filled().y, part.p)
    )
    run = part._replace(y=part.y - simulated).filled().y
    checks = check_free_run(system, errors, part.y, run)
    left, unpredictable = np.nanmean(simulated**2, axis=0), np.nanmean(predicted**2, axis=0)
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
