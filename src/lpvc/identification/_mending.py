"""Fitting a log that may have faults: bad samples are left out, and repairs compete with the log as it is."""

from __future__ import annotations

import contextlib
import dataclasses

from lpvc.base._errors import DataError
from lpvc.diagnostics._findings import Mended
from lpvc.diagnostics._notes import Notes
from lpvc.estimation.preparation._dead_time import core_of
from lpvc.identification._estimate import Choice, estimate
from lpvc.repairs._proposals import proposals, with_least_leads
from lpvc.repairs._screening import MISLEADING, Screening, has_misleading_spikes
from lpvc.repairs._trials import Trials
from lpvc.results._fit import Fit
from lpvc.search._candidate import Candidate
from lpvc.search._request import Request
from lpvc.search._tuning import TUNING
from lpvc.signals._data import Data
from lpvc.signals._repair import Repair, mended


class _SpikesSeen(Exception):
    """A search on records with spikes is slow and in vain, so it stops at the first model that shows them."""


def _screened(screening: Screening, request: Request, notes: Notes) -> tuple[Fit, Choice]:
    """Fit, and judge the samples by the result, until the two agree."""
    # A model without a map takes a nonlinearity for spikes, and a search for a map is too slow to be made often.
    is_watchful, earlier = not request.learning, None

    def watch(fit: Candidate) -> None:
        nonlocal is_watchful
        if is_watchful and has_misleading_spikes(fit):
            scaling = fit.problem.scaling
            model = scaling.model(scaling.in_users_units(fit.system), fit.point.covariance, None)
            if is_watchful := screening.revise(model, fit.delays):
                raise _SpikesSeen

    for _ in range(1 if request.learning else TUNING.most_fits - 1):
        with contextlib.suppress(_SpikesSeen):
            fit, choice = estimate(screening.records(), request, notes, watch, earlier)
            if request.clock.was_hit or not screening.revise(*core_of(fit.model)):
                return fit, choice
            left = (1 - getattr(fit, f"{fit.focus}_bfr") / 100) ** 2
            is_alike = (screening.weight_of_change < MISLEADING * left).all()
            if is_alike and request.learning and choice.fit is not choice.last:
                # An ensemble cannot be resumed, and samples that weigh so little are not worth a second search.
                screening.keep_spikes()
                return fit, choice
            is_costly = any(c.is_large for c in (choice.last, *choice.pool.candidates))
            earlier = choice if is_alike or is_costly or request.clock.ends_search() else None
        notes.clear()
    return estimate(screening.records(), request, notes, None, earlier)


def _next_repairs(trials: Trials, made: list[Repair], left: float = 1.0) -> tuple[list[Repair], bool]:
    """One that the rule prefers, or several that are decisive only together. `left` is what those before have left.

    With False, it is one that gains much but not enough, perhaps as no fit so far has the plant's structure.
    """
    undecided = []
    for repair, near in proposals(trials, made):
        if not (outcome := trials.outcome(repair, near)):
            continue
        # These two may only spare states. The others change what a run of the model means, and misfit mimics them.
        best, share = (outcome[0], 0) if repair.kind in ("held", "noisy") else outcome
        if left * share < TUNING.decisive:
            return [repair], True
        undecided += [(share, repair, best)] if share < TUNING.a_part else []
    if not undecided:
        return [], False
    share, repair, best = min(undecided, key=lambda entry: entry[0])
    further = Trials(best, trials.pool, mended(trials.log, [repair]))
    others, is_decided = _next_repairs(further, [*made, repair], left * share)
    if not is_decided:
        return [repair] if share < TUNING.promising else [], False
    # The first was sized while the others still blurred it.
    again, is_decided = _next_repairs(Trials(best, trials.pool, mended(trials.log, others)), made + others)
    return others + (again if is_decided else [repair]), True


def _is_confirmed(repair: Repair, choice: Choice, log: list[Data]) -> bool:
    """By the winner of a search with the repair, on the log without it."""
    outcome = Trials(choice.winner, choice.pool, log).outcome(repair, choice.winner)
    return outcome is not None and outcome[1] < TUNING.decisive


def mended_fit(records: list[Data], request: Request, notes: Notes, screens: bool) -> tuple[Fit, list[Data]]:
    """With the records that it was fitted to. Each repair that wins its trial is followed by a new search."""
    if not (screens and any(map(len, records))):
        return estimate(records, request, notes)[0], records
    fit, choice = _screened(screening := Screening(records, request.at_rest), request, notes)
    made: list[Repair] = []
    for _ in range(TUNING.most_repairs):
        if request.clock.ends_search():
            break
        wanted, is_decided = made if isinstance(request.delay, tuple) else with_least_leads(made, fit.delay), True
        if wanted == made:
            more, is_decided = _next_repairs(Trials(choice.winner, choice.pool, screening.records()), made)
            wanted = made + more
        if wanted == made:
            break
        again, heard = Screening(mended(records, wanted), request.at_rest), Notes(notes.call, False)
        # What is left of an input's noise is a disturbance that a predictor would spend states on.
        if request.focus == "auto" and any(repair.kind == "noisy" for repair in wanted):
            request = request._replace(focus="simulation")
        try:
            result = _screened(again, request, heard)
        except DataError:
            # Too few samples are left.
            break
        if not (is_decided or _is_confirmed(wanted[-1], result[1], screening.records())):
            break
        (fit, choice), screening, made, notes[:] = result, again, wanted, heard
    if made:
        notes.insert(0, Mended(tuple(repair._words()[0] for repair in made)))
    rejected = screening.report(notes)
    model = fit.model._with(repairs=(*made, *screening.holds()))
    return dataclasses.replace(fit, model=model, rejected=rejected), screening.records()
