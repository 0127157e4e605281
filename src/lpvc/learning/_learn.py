"""From a request to a Fit."""

from __future__ import annotations

import contextlib
import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from lpvc.base._errors import ConvergenceWarning, DataError
from lpvc.base._progress import Advance
from lpvc.fitting._dead_time import delayed
from lpvc.fitting._fit import Fit, Notes
from lpvc.fitting._prepare import examine
from lpvc.fitting._scaling import Scaling
from lpvc.learning._agreement import Agreement, Jury
from lpvc.learning._linear import Plain, standard_core, taking_p, without_p
from lpvc.learning._member import Member, Start
from lpvc.learning._pieces import in_pieces, in_short_pieces, integrates, outlasts_its_pieces, without_drift
from lpvc.learning._request import Request
from lpvc.learning._result import describe, dropped, warn_of_doubts, warn_of_its_start, with_dead_time
from lpvc.learning._rule import beats_linear, is_fast
from lpvc.learning._search import Search
from lpvc.learning._starts import Starts, mean_linear, samples_for_map
from lpvc.model._system import System
from lpvc.refinement._conclusion import conclude, with_best_gain
from lpvc.signals._records import Records

# The search sees this much of a long record, and more if the plant or its scheduling may be slow.
_SAMPLES, _SLOW_SAMPLES = 8192, 32_768
# A linear start is close to its minimum. The winner may have a long way to go on precise data.
_LINEAR_STEPS, _LAST_STEPS = 10, 250
# A linear model makes up for a bend with spare states, so one of more than these gets a rival of this order.
# The rival takes its place if it has a false integrator, or a lone one, whose drift hides any lag.
_LOW_ORDER = 2


def _linear_member(start: Start, records: Records, tick: Callable[[], None]) -> Member:
    return Member(start, records._replace(p=records.p[:, :0])).advanced(_LINEAR_STEPS, tick)


def _needs_its_map(member: Member, linear: Member, tick: Callable[[], None]) -> bool:
    """A gain may also come from a further state, so a linear model of the member's own order is a rival too."""
    rivals = [linear]
    with contextlib.suppress(np.linalg.LinAlgError):
        rivals.append(_linear_member(mean_linear(member), member.records, tick))
    return beats_linear(member, min(rivals, key=lambda rival: rival.misfit))


def _part_to_search(records: Records, linear: System) -> Records:
    short = records.thinned(_SAMPLES)
    return short if is_fast(linear, short) and not records.sizes[2] else records.thinned(_SLOW_SAMPLES)


def _on(records: Records, member: Member, threads: int) -> Member:
    """The same system on all of the records, from the initial states that it knows."""
    return Member(member.as_start()._replace(x0=member.known_states(records)), records, threads)


def learn(
    data: Any, request: Request, plain: Plain, notes: Notes, threads: int, advance: Advance, **fields: Any
) -> Fit:
    """`fields` go into the Fit as they are."""
    given, labels, statistics = examine(data, request.order, threads, missing_outputs=True)
    scaling, unscheduled = Scaling.of(statistics, labels).separated(), without_p(given)
    needed = samples_for_map(request.order or 1, request.signals or 1, labels.sizes)
    if (samples := sum(int(np.isfinite(r.y).sum()) for r in given) // labels.sizes[0]) < needed:
        raise DataError(
            f"the data are too short to learn the scheduling: that needs at least {needed} samples with these "
            f"signals, and there are {samples}. Record more, or leave learn_scheduling out"
        )
    tick, rng = functools.partial(advance, 1, "learning"), np.random.default_rng(request.seed)

    free_run = {"focus": "simulation"} if labels.u_names else {}
    first = plain(unscheduled, request.order, **free_run)
    system = standard_core(first, scaling)
    records = delayed(scaling.records(given, threads), scaling, first.delay, max(first.delay, default=0))
    part = _part_to_search(records, system)
    uncut = _linear_member(Start(0, system, None), part, tick)

    @functools.cache
    def rival() -> Member:
        core = standard_core(plain(unscheduled, _LOW_ORDER, delay=first.delay, **free_run), scaling)
        return _linear_member(Start(0, core, None), part, tick)

    # A spare state may be slow to make up for a bend, but a real integrator is the last state that a fit gives up.
    has_spare, seems_to = system.nx > _LOW_ORDER, integrates(uncut, _SAMPLES, tick)
    integrating = seems_to and (not has_spare or integrates(rival(), _SAMPLES, tick))
    linear = [uncut]
    if not request.order and (seems_to != integrating or (integrating and system.nx < _LOW_ORDER)):
        linear = [rival()]
    elif not request.order and has_spare:
        linear.append(rival())
    if integrating:
        linear = in_short_pieces(linear, records, _SAMPLES, tick)
        part = records._replace(bounds=linear[0].records.bounds)

    # A dead time that the order had room for has taken some of its states.
    request = request._replace(order=request.order and system.nx)
    jury = Jury(part, linear[0], rng)
    search = Search(part, Starts(linear, part, request, rng, not integrating), jury, threads, tick)
    best = search.run()
    if (
        best is None
        or not _needs_its_map(best, linear[0] if integrating else uncut, tick)
        or (integrating and not outlasts_its_pieces(best, linear[0], records, _SLOW_SAMPLES))
    ):
        fit = taking_p(plain(unscheduled, request.order and first.order), scaling)
        for warning in fit.warnings:
            if str(warning) not in map(str, notes):
                notes.add(warning)
        reason = f"the model is linear, as no learned map gains more than chance{dropped(list(labels.p_names))}"
        return dataclasses.replace(fit, reason=f"{reason}; {fit.reason}", warnings=tuple(notes), **fields)

    baseline = _on(records._replace(p=records.p[:, :0]), uncut, threads)
    if integrating:
        member = in_pieces(best, records, int(part.lengths.min()), threads=threads)
        converged = member.advanced(_LAST_STEPS, tick).rests
        agreement = Agreement(without_drift(member, records, threads))
    elif part is records:
        converged, agreement = best.advanced(_LAST_STEPS, tick).rests, jury.agreed(search.best_first, tick)
    else:
        agreement = Agreement(_on(records, best, threads))
        converged = agreement.member.advanced(_LAST_STEPS, tick).rests
    member = agreement.member
    if not converged:
        notes.add(ConvergenceWarning("the fit of the map was still gaining: go on from this model with lpvc.refine"))
    warn_of_doubts(member, agreement, labels, notes)
    point = member.point._replace(system=with_best_gain(member.fit.source, member.point, tick).system)
    warn_of_its_start(member, point.system, notes)
    fit = conclude(
        member.fit.source, scaling, point, False, notes,
        route=f"learned scheduling, the best of {len(search.members)} fits to the simulation error from "
        f"{len({fit.family for fit in search.members})} random starts",
        reason=describe(member, baseline, agreement, labels, integrating),
        focus="simulation",
        iterations=best.fit.iterations + (member is not best) * member.fit.iterations,
        converged=converged,
        singular_values=first.singular_values,
        **fields,
    )  # fmt: skip
    return with_dead_time(fit, first, scaling, records) if any(first.delay) else fit
