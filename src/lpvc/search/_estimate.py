"""One fit from start to end: the tests of the signals, the search, the last refinement and the verdict."""

from __future__ import annotations

import dataclasses
import functools
from typing import Any, NamedTuple

import numpy as np

from lpvc.base._checks import MAX_ORDER, require_within
from lpvc.base._errors import AssumptionWarning
from lpvc.base._progress import Advance
from lpvc.fitting._dead_time import Delays, core_of, delayed
from lpvc.fitting._fit import Candidate, Fit, Notes
from lpvc.fitting._prepare import prepare
from lpvc.fitting._statistics import parameter_count, require_enough
from lpvc.learning import _request
from lpvc.learning._learn import learn
from lpvc.model._delay import SHORTEST_LINE
from lpvc.model._output_function import OutputFunction
from lpvc.refinement._conclusion import MAX_ITER, conclude, polish
from lpvc.refinement._criterion import Goal
from lpvc.refinement._iterate import Iterate
from lpvc.refinement._source import Source
from lpvc.search._contender import NEGLIGIBLE, Contender
from lpvc.search._dead_time import answers_at_once, guess_delays, room_for
from lpvc.search._drift import without_drift
from lpvc.search._field import Field, Setting
from lpvc.search._orders import Search
from lpvc.search._rates import pace
from lpvc.search._rule import Choice, choose, has_lost_its_free_run, smallest_unbeaten
from lpvc.search._verdict import DEAD_TIME, warn_if_open, warn_of_dead_time, warn_of_drift, warn_of_poor_free_run
from lpvc.signals._data import Data
from lpvc.signals._records import Records
from lpvc.validation._assumptions import Check, check_assumptions, failures, rounding_errors

# Starts are compared on part of a long record. Choosing an order takes more, as a weak state shows only then.
_WHITE_START_SAMPLES = 8192
_START_SAMPLES = 16_384
_ORDER_SAMPLES = 65_536
_SAMPLES_PER_PARAMETER = 50
# A slow plant needs this many blocks of its pace, which is some 50 of its periods.
_PACES = 256


class Request(NamedTuple):
    """The checked arguments of `identify`."""

    order: int | None
    focus: str
    goal: Goal
    functions: tuple[OutputFunction, ...]
    delay: Any  # None, "auto", or a tuple
    threads: int
    advance: Advance
    learning: _request.Request | None
    earlier: Fit | None = None  # to nearly the same samples, which spares the search


def _signals(
    records: Records, self_scheduled: bool, at_rest: bool, notes: Notes
) -> tuple[tuple[Check, ...], bool, str]:
    """The tests of the signals, whether the covariance method applies, and why."""
    checks = check_assumptions(records)
    # From rest, even one step or one sine shows the plant's own modes.
    if unexcited := failures(tuple(check for check in checks if check.name == "excitation" and not at_rest)):
        notes.add(AssumptionWarning(f"{unexcited}. The model may not hold for other inputs: use a richer one"))
    failed = [repr(check.name) for check in checks if not check.passed]
    if not failed and not self_scheduled:
        return checks, True, "the signals pass the tests of the covariance method"
    cause = f"the signals fail its tests {', '.join(failed)}" if failed else "the scheduling depends on the output"
    return checks, False, f"the covariance method does not apply, as {cause}"


def _part_to_search(records: Records, order: int | None, white: bool, letters: int, at_rest: bool) -> Records:
    wanted = _ORDER_SAMPLES if not order else _WHITE_START_SAMPLES if white else _START_SAMPLES
    parameters = parameter_count(order or 1, (*records.sizes[:2], letters - 1))
    wanted = max(wanted, _SAMPLES_PER_PARAMETER * parameters)
    while wanted < records.samples and _PACES * pace(records.thinned(wanted).filled()) > wanted:
        wanted *= 2
    # A stretch from the middle of a record does not start at rest.
    return records if at_rest or 2 * wanted > records.samples else records.thinned(wanted).compacted()


def _search(setting: Setting, order: int | None, delay: Any, notes: Notes) -> tuple[Choice, Field]:
    """With an order given and `delay` left out, a dead time has to fit within that order."""
    records, none = setting.records, (0,) * setting.blank.nu
    is_prompt = not setting.feedback and answers_at_once(records, setting.scaling)

    def at(delays: Delays, order: int | None) -> tuple[Choice, Field]:
        field = Field(setting, order, delays, max(delays, default=0))
        return Search(field, None, is_prompt and not any(delays)).run(), field

    def around(guess: Delays, order: int | None, setting: Setting = setting) -> tuple[Choice, Field]:
        field = Field(setting, order, none, room_for(guess, records))
        return Search(field, guess).run(), field

    if isinstance(delay, tuple):
        return at(delay, order)
    # Where no dead time shows or could get its states, one matters only if the fit is poor.
    short = bool(order and order <= SHORTEST_LINE)
    plain = at(none, order) if delay is None and (short or is_prompt) else None
    if plain and (is_prompt or not plain[0].winner.misses_inputs):
        return plain
    guess = guess_delays(setting.with_past(records), setting.scaling)
    if delay == "auto" or (any(guess) and not order):
        return around(guess, order)
    if order and SHORTEST_LINE <= sum(guess) < order:
        found = around(guess, None)[0].winner.delays
        if sum(found) < order:
            return at(found, order - sum(found))
    plain = plain or at(none, order)
    if any(guess) and plain[0].winner.misses_inputs:
        late = around(guess, order, setting._replace(focus="simulation"))[0].winner
        warn_of_dead_time(plain[0].winner, late, setting.scaling.labels.u_names, notes)
    return plain


def _resumed(setting: Setting, earlier: Fit, notes: Notes) -> tuple[Choice, Field]:
    """With the earlier fit as the only start."""
    core, delays = core_of(earlier.model)
    field = Field(setting, core.order, earlier.delay, max(delays, default=0))
    start = next(candidate.start for candidate in earlier.candidates if candidate.chosen)
    field.enter({start: setting.scaling.system(core)}, earlier.focus == "prediction")
    notes += [warning for warning in earlier.warnings if str(warning).startswith(DEAD_TIME)]
    return Choice(field.contenders[0], earlier.reason.rpartition(", as ")[2]), field


def _candidates(contenders: list[Contender], winner: Contender) -> tuple[Candidate, ...]:
    """The best contender of each order, dead time and focus."""
    kinds: dict[tuple[int, Delays, bool], list[Contender]] = {}
    for contender in contenders:
        key = contender.order + sum(contender.delays), contender.delays, not contender.goal.predict
        kinds.setdefault(key, []).append(contender)
    best = (winner if winner in kinds[key] else smallest_unbeaten(kinds[key], False) for key in sorted(kinds))
    return tuple(contender.summary(contender is winner) for contender in best)


def _plain(request: Request, records: list[Data], order: int | None, **changes: Any) -> Fit:
    """A fit that only serves the search for a map, so it keeps its warnings to itself."""
    changes = {
        "focus": request.focus if records[0].u_names else "auto",
        "order": order,
        "learning": None,
        "earlier": None,
    } | changes
    goal = request.goal._replace(predict=changes["focus"] != "simulation", output_letters=1)
    with Notes.held_back() as unheard:
        fit = estimate(records, request._replace(goal=goal, **changes), unheard)
        unheard.clear()
    return fit


def estimate(given: list[Data], request: Request, notes: Notes, stops_at_spikes: bool = False) -> Fit:
    order, focus, goal, functions, delay, threads, advance, learning, earlier = request
    scaling, records = prepare(given, order, threads, functions, goal.output_letters, missing_outputs=True)
    if isinstance(delay, tuple) and any(delay):
        require_within(sum(delay) + (order or 1), MAX_ORDER, "states, with those of the delay,")
        sizes = (*records.sizes[:2], records.sizes[2] + len(functions))
        require_enough(np.maximum(records.lengths - max(delay), 0).tolist(), order, sizes, goal.output_letters)

    blank = scaling.blank()
    checks, white, reason = _signals(records, bool(functions), goal.at_rest, notes)
    if learning:
        plain = functools.partial(_plain, request)
        return learn(given, learning, plain, notes, threads, advance, assumptions=checks)
    part = _part_to_search(records, order, white, blank.letters, goal.at_rest)
    trial_goal = goal._replace(floor=NEGLIGIBLE, trial=True, rough=bool(order) and 2 * part.samples < records.samples)
    feedback = any(check.name == "no feedback" and not check.passed for check in checks)
    setting = Setting(
        part,
        scaling,
        blank,
        rounding_errors(part.y),
        trial_goal,
        focus,
        white,
        feedback,
        threads,
        advance,
        stops_at_spikes,
    )
    choice, field = _resumed(setting, earlier, notes) if earlier else _search(setting, order, delay, notes)
    kept, names = len(notes), scaling.labels.y_names

    def finished(best: Contender) -> tuple[Source, Goal, Iterate, dict[str, Any]]:
        del notes[kept:]
        skip = 0 if goal.at_rest else max(best.delays, default=0)
        source = Source(delayed(records, scaling, best.delays, skip), threads)
        own = goal._replace(predict=best.goal.predict, bounded=best.stable, priors=best.priors)
        tick = functools.partial(advance, 1, f"refining on all samples: {best}")
        return source, own, *polish(source, best.system, own, MAX_ITER, tick, notes)

    best = choice.winner
    source, last_goal, point, fields = finished(best)
    plants = field.of(False, field.order) if focus == "auto" else []
    if plants and has_lost_its_free_run(
        best, dataclasses.replace(best, point=point, records=source.records, minimisation=None)
    ):
        choice = choose(plants, focus, feedback)
        best = choice.winner
        source, last_goal, point, fields = finished(best)
    goal, sample = last_goal, Source(best.records, threads)
    if drift := without_drift(source, point, goal, source if part.samples == records.samples else sample):
        point, goal = drift[0], goal._replace(predict=True)
        warn_of_drift(drift[1], names, notes)
    elif best.stable:
        warn_if_open(source, point, goal, scaling, notes)
        warn_of_poor_free_run(source.records, point, part.samples, names, notes)
    return conclude(
        source, scaling, point, goal.predict, notes, best.delays,
        route=f"{'covariance' if white else 'subspace'} method, then refinement of the {fields['focus']} error "
        f"from the start {best.start!r}",
        reason=f"{reason}; the focus is on {fields['focus']}, as {choice.reason}",
        singular_values=earlier.singular_values if earlier else field.starts.singular_values(),
        assumptions=checks,
        candidates=earlier.candidates if earlier else _candidates(field.contenders + field.also_rans(), best),
        **fields,
    )  # fmt: skip
