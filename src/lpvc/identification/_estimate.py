"""One fit from start to end: the tests of the signals, the search, the last refinement and the verdict."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from lpvc._kernels import damped_where_needed
from lpvc.base._checks import MAX_ORDER, require_within
from lpvc.base._errors import DataError, IdentificationError
from lpvc.diagnostics._assumptions import Check, check_assumptions, failures, rounding_errors
from lpvc.diagnostics._findings import DegreeLowered, Finding, PoorExcitation
from lpvc.diagnostics._loops import loops_in
from lpvc.diagnostics._notes import Notes
from lpvc.estimation._problem import Problem
from lpvc.estimation._solve import MAX_ITER, Options, with_gain
from lpvc.estimation._spec import Delays, Spec, with_terms
from lpvc.estimation.constraints._divergence import growth_rate, marginal_rate
from lpvc.estimation.passes._iterate import Iterate
from lpvc.estimation.passes._source import Source
from lpvc.estimation.preparation._dead_time import core_of, delayed
from lpvc.estimation.preparation._feedthrough import feedthrough_for
from lpvc.estimation.preparation._prepare import prepare
from lpvc.estimation.preparation._scaling import Scaling
from lpvc.estimation.preparation._statistics import parameter_count, require_enough, scheduling_range
from lpvc.identification import _verdict
from lpvc.identification._drift import without_drift
from lpvc.identification._summary import listed_candidates
from lpvc.model._model import Model
from lpvc.results._conclusion import conclude, of_run
from lpvc.results._fit import Fit
from lpvc.scheduling._scheduling import Term, linear_terms
from lpvc.search._candidate import NEGLIGIBLE, Candidate, Start
from lpvc.search._candidate_set import SAME_MINIMUM, CandidateSet, Setting
from lpvc.search._dead_time import answers_at_once, apparent_delays, guess_delays
from lpvc.search._form import Levels, terms_up_to
from lpvc.search._halving import is_large
from lpvc.search._learning import MapSearch
from lpvc.search._map_moves import samples_for_map
from lpvc.search._moves import SHRINKAGE, Search, with_past
from lpvc.search._rates import time_scale
from lpvc.search._request import Request
from lpvc.search._rule import ALIKE, is_doubtful
from lpvc.signals._coverage import covering_part
from lpvc.signals._data import Data
from lpvc.signals._records import Records

# Starts are compared on part of a long record. Choosing an order takes more, as a weak state shows only then.
_WHITE_START_SAMPLES, _START_SAMPLES, _ORDER_SAMPLES = 8192, 16_384, 65_536
_SAMPLES_PER_PARAMETER = 50
# A slow plant needs this many blocks of its time scale, which is some 50 of its periods.
_TIME_SCALES = 256
# A part may have other minima than the whole, so it is used only where that is this many times as long.
_LEAST_SAVING = 3
# The lags of a plant hold its response back by about a sample for each state. A dead time holds it back for longer.
_SAMPLES_PER_STATE = 2
# In log likelihood for a round of steps. Along what the data do not determine, the priors alone could pull for ever.
_LEAST_GAIN = 0.1


class Choice(NamedTuple):
    """What a search has found, in a form that a fit to nearly the same samples can go on from."""

    start: Start | None  # None if refining it would undo something
    priors: Any
    is_stable: bool  # whether its frozen poles are
    is_costly: bool  # whether the search took so long that it is not made twice
    findings: list[Finding]
    fields: dict[str, Any]  # of the Fit
    winner: Candidate  # on the samples that the search saw
    pool: CandidateSet


def _signals(records: Records, request: Request, notes: Notes) -> tuple[tuple[Check, ...], bool, str]:
    """The tests of the signals, whether the covariance method applies, and why."""
    checks = check_assumptions(records)
    # From rest, even one step or one sine shows the plant's own modes.
    if unexcited := failures(tuple(c for c in checks if c.name == "excitation" and not request.at_rest)):
        notes.add(PoorExcitation(unexcited))
    failed = [repr(check.name) for check in checks if not check.passed]
    if not failed and not request.functions:
        return checks, True, "the signals pass the tests of the covariance method"
    cause = f"the signals fail its tests {', '.join(failed)}" if failed else "the scheduling depends on the output"
    return checks, False, f"the covariance method does not apply, as {cause}"


def _require_room(records: Records, request: Request, nmu_output: int) -> None:
    order, delay, learning = request.order, request.delay, request.learning
    if delay and any(delay):
        require_within(sum(delay) + (order or 1), MAX_ORDER, "states, with those of the delay,")
        sizes = (*records.sizes[:2], records.sizes[2] + len(request.functions))
        require_enough(np.maximum(records.lengths - max(delay), 0).tolist(), order, sizes, nmu_output)
    needed = samples_for_map(order or 1, learning.signals or 1, records.sizes) if learning else 0
    if (samples := int(records.measured().mean())) < needed:
        raise DataError(
            f"the data are too short to learn the scheduling: that needs at least {needed} samples with these "
            f"signals, and there are {samples}. Record more, or leave learn_scheduling out"
        )


def _determined_terms(
    records: Records, degrees: tuple[int, ...], order: int | None, names: tuple[str, ...], notes: Notes
) -> tuple[Term, ...]:
    linear = linear_terms(len(names))
    terms = (*linear, *Levels(records).determined(linear, terms_up_to(degrees)[len(linear) :]))
    require_enough(records.lengths.tolist(), order, (*records.sizes[:2], len(terms)))
    reached = zip(names, np.max(terms, axis=0).tolist(), degrees, records.p.T, strict=True)
    # A channel that marks a mode has no powers, and needs none.
    if lowered := {
        name: degree
        for name, degree, asked, p in reached
        if degree < asked and (len(names) == 1 or np.abs(p).min() < 1 - 1e-9)
    }:
        notes.add(DegreeLowered(lowered))
    return terms


def _part_to_search(records: Records, order: int | None, white: bool, nmu: int, at_rest: bool) -> Records:
    wanted = _ORDER_SAMPLES if not order else _WHITE_START_SAMPLES if white else _START_SAMPLES
    parameters = parameter_count(order or 1, (*records.sizes[:2], nmu - 1))
    wanted = max(wanted, _SAMPLES_PER_PARAMETER * parameters)
    while wanted < records.samples and _TIME_SCALES * time_scale(records.thinned(wanted).filled()) > wanted:
        wanted *= 2
    # A stretch from the middle of a record does not start at rest.
    return (
        records if at_rest or _LEAST_SAVING * wanted > records.samples else covering_part(records, wanted).compacted()
    )


def _search(setting: Setting, part: Records, white: bool) -> tuple[Search, Candidate]:
    request, none = setting.request, (0,) * part.sizes[1]
    is_prompt = not setting.feedback and answers_at_once(part, setting.scaling)

    def run(delays: Delays, guess: Delays = ()) -> tuple[Search, Candidate]:
        search = Search(setting, part, white, delays, guess)
        if not (winner := search.run(is_prompt and not any(delays))):
            raise IdentificationError(
                f"no start of order {request.order or 1} can be had from these data: try a lower order"
            )
        return search, winner

    if request.delay is not None:
        return run(request.delay)
    # With the order given, a dead time that matters leaves errors that follow the inputs, however short it is.
    plain = run(none) if request.order else None
    if plain and (not plain[1].misses_inputs or request.clock.ends_search()):
        return plain
    guess = none if is_prompt else guess_delays(with_past(part, request.at_rest), setting.scaling)
    search, winner = run(none, guess if plain or any(guess) else ())
    # The search for a dead time goes without the first samples, so it stands only if it has found one.
    if plain and (not any(winner.delays) or winner.diverges > plain[1].diverges):
        search, winner = plain
    # Under periodic steps the guess may be a period short. The winner then spends states on a late response.
    late = none if winner.grows or request.clock.ends_search() else apparent_delays(winner, setting.scaling)
    return run(none, late) if max(late) > max(search.longest, _SAMPLES_PER_STATE * winner.order) else (search, winner)


def _refined(start: Start, records: Records, setting: Setting, near: Candidate | None = None) -> Candidate:
    """On all samples. `near` is the fit that the start is from."""
    delays, clock = start.spec.delays, setting.request.clock
    records = delayed(records, setting.scaling, delays, 0 if setting.request.at_rest else max(delays, default=0))
    if near:
        start = start._replace(x0=near.known_states(records))
    if near and near.passes_tests and not near.is_exact:
        setting = setting.with_problem(priors=near.run.priors())
    least_gain = setting.options.least_gain or _LEAST_GAIN / records.samples
    fit = setting.with_options(least_gain=least_gain).last_fit(start, records)
    label = f"refining on all samples: {near or fit}"
    return fit.advanced(MAX_ITER, functools.partial(clock.tick, label), clock.ends_call)


def _still_stable(fit: Candidate, was_stable: bool, records: Records, setting: Setting) -> Candidate:
    """A last refinement must not take the frozen poles out of the unit circle, if they were inside before it."""
    if was_stable and fit.has_unstable_frozen_pole and not fit.spec.bounded:
        stable = _refined(fit.as_start("", bounded=True), records, setting, fit)
        fit = stable if stable.error < ALIKE * fit.error else fit
    # A pole just outside passes for an integrator on this record, and diverges on a longer one.
    if fit.predict or fit.scheduling.is_computed:
        return fit
    if not 0 < (rate := growth_rate(fit.source, fit.system, False)) <= marginal_rate(fit.source):
        return fit
    start = fit.as_start("", system=damped_where_needed(fit.system, False, rate, math.exp(-rate)))
    held = _refined(start, records, setting.with_problem(may_grow=False), fit)
    return held if held.error < ALIKE * fit.error else fit


def _finished(winner: Candidate, pool: CandidateSet, records: Records, setting: Setting) -> tuple[Candidate, Candidate]:
    """The model, and the winner's minimum on all samples. The way there may lead along what the record leaves open."""
    # On more samples a fit may be stable by itself, and would then be held back by the constraint for nothing.
    stays_bounded = winner.spec.bounded and 2 * winner.records.samples > records.samples
    start = winner.as_start("", bounded=not winner.diverges if winner.scheduling.reads_output else stays_bounded)
    fit = _refined(start, records, setting, winner)
    fit = _still_stable(fit, not winner.has_unstable_frozen_pole, records, setting)
    if not is_doubtful(winner) or setting.request.focus == "prediction":
        return fit, fit
    as_it_was = pool.probe(start._replace(x0=winner.known_states(fit.records)), 0, fit.records)
    return pool.ranking(filter(None, [fit, as_it_was])).select(), fit


def _why_that_focus(winner: Candidate, request: Request) -> str:
    if request.focus != "auto":
        return "the call asked for that"
    if not winner.predict:
        return "no fit to the prediction error runs freely as well"
    if not winner.system.nu:
        return "there is no input"
    return "its residuals pass the tests" if winner.passes_tests else "it runs freely about as well as any"


def _with_p(problem: Problem, point: Iterate) -> tuple[Problem, Iterate]:
    """Polynomials of degree 1 become p itself, which is not held at the edge of its range."""
    spec, channels = problem.spec, point.system.external
    if spec.terms is None or spec.degree > 1:
        return problem, point
    system = with_terms(point.system, linear_terms(channels))
    zeros = spec.zeros._replace(signals=tuple(k for k in range(channels) if k not in spec.scheduling.used_channels))
    return problem.with_spec(scheduling=system.scheduling, zeros=zeros), point._replace(system=system)


def _chosen(
    given: list[Data], records: Records, part: Records, setting: Setting, signals: tuple[bool, str]
) -> tuple[Candidate, Candidate, Choice]:
    """The winner on all samples, and the fit whose last steps gave it."""
    request = setting.request
    trials = Options(trial=True, rough=bool(request.order) and 2 * part.samples < records.samples)
    search, winner = _search(setting.with_problem(floor=NEGLIGIBLE)._replace(options=trials), part, signals[0])
    pool, reasons, learned = search.pool, [signals[1]], None
    if request.learning:
        maps = MapSearch(search, winner, setting.scaling.separated().records(given, request.threads), request.learning)
        learned, reasons = maps.run(), ["no learned map was found that gains more than chance", *reasons]
    if learned:
        (agreement, last, winner), pool = maps.finished(learned), maps.pool
        fit, reasons = agreement.fit, [maps.describe(agreement, winner, setting.scaling.labels)]
        findings = _verdict.of_ensemble(agreement)
    else:
        fit, last = _finished(winner, pool, records, setting)
        findings = _verdict.of_new_signals(winner, fit.source.samples)
        findings += _verdict.of_feedback(winner, pool) if request.delay is None else []
        # The maps' scores can be compared with that of the winner's fit to their samples.
        if request.learning and (twins := [c for c in maps.pool.candidates if c.shape == winner.shape]):
            pool, winner = maps.pool, twins[0]
        reasons.append(f"the focus is on {fit.spec.focus}, as {_why_that_focus(winner, request)}")
    fields = {
        "route": f"{fit.start.origin}, then refinement of the {fit.spec.focus} error",
        "reason": "; ".join(reasons),
        "singular_values": search.starts(winner.delays).singular_values(),
        "candidates": listed_candidates(pool, winner),
    }
    is_costly = any(map(is_large, [last, *search.pool.candidates]))
    start = fit.as_start("", x0=None) if fit is last else None
    is_stable = not fit.has_unstable_frozen_pole
    return fit, last, Choice(start, fit.run.priors(), is_stable, is_costly, findings, fields, winner, pool)


def _resumed(model: Model, choice: Choice, start: Start, given: list[Data], setting: Setting) -> Candidate:
    """From a fit to nearly the same samples."""
    is_learned = start.spec.scheduling.has_weights
    if is_learned:
        setting = setting.with_problem(scaling=setting.scaling.separated())
    system, scheduling = setting.scaling.standard(core_of(model)[0]._system), start.spec.scheduling
    start = start.changed(system=system, scheduling=scheduling if scheduling.terms is not None else system.scheduling)
    records = setting.scaling.records(given, setting.request.threads)
    # Its minimum is next door. New priors or many steps would only lead off along what the data do not determine.
    near = setting.with_problem(priors=choice.priors).with_options(least_gain=SAME_MINIMUM, patience=2)
    return _still_stable(_refined(start, records, near), choice.is_stable and not is_learned, records, setting)


def estimate(
    given: list[Data],
    request: Request,
    notes: Notes,
    watch: Callable[[Scaling, Candidate], None] | None = None,
    earlier: tuple[Model, Choice] | None = None,
) -> tuple[Fit, Choice]:
    """`watch` sees each candidate. An `earlier` fit to nearly the same samples spares the search."""
    order, threads, nmu_output = (
        request.order,
        request.threads,
        1 + given[0].p.shape[1] if request.scheduled_output else 1,
    )
    scaling, records = prepare(given, order, threads, request.functions, nmu_output, missing_outputs=True)
    _require_room(records, request, nmu_output)
    given = [record for record in given if len(record)]
    if request.degree:
        scaling = scaling.spanning(scheduling_range(given))
        records = scaling.records(given, threads)
    direct = feedthrough_for(loops_in(Records.of(given)), request.feedthrough, scaling.labels.u_names)
    notes += direct.findings
    spec = Spec.of(scaling.blank(), scheduled_output=request.scheduled_output, zeros=direct.zeros, shrinkage=SHRINKAGE)
    if isinstance(request.degree, tuple):
        spec = spec.with_terms(_determined_terms(records, request.degree, order, scaling.labels.p_names, notes))
    checks, white, about_signals = _signals(records, request, notes)
    part = _part_to_search(records, order, white, len(scaling.moments), request.at_rest)
    feedback = direct.is_loop or any(check.name == "no feedback" and not check.passed for check in checks)
    problem, watcher = (
        Problem(Source(part), scaling, spec, request.at_rest),
        watch and functools.partial(watch, scaling),
    )
    setting = Setting(request, problem, Options(), rounding_errors(part.y), feedback, watcher)

    if earlier and (start := (choice := earlier[1]).start):
        fit = last = _resumed(earlier[0], choice, start, given, setting)
    else:
        fit, last, choice = _chosen(given, records, part, setting, (white, about_signals))
    notes += choice.findings
    fields = of_run(fit.problem, last.run, notes, request.clock.was_hit)
    problem, point, scaling = fit.problem, with_gain(fit.problem, fit.point), fit.problem.scaling
    sample = fit.source if 2 * part.samples > records.samples else Source(fit.records.thinned(part.samples), threads)
    if drift := without_drift(problem, point, sample):
        problem, point = problem.with_spec(predict=True), drift[0]
        if not fit.predict:
            fields["route"] = f"{choice.fields['route']}, and then of the prediction error, as the output drifts"
        notes += _verdict.of_drift(drift[1], scaling.labels.y_names)
    elif not fit.grows:
        _verdict.judge(fit, point, scaling, part.samples, notes)
    _verdict.keep_causes(notes)
    problem, point = _with_p(problem, point)
    fields = choice.fields | direct.fields | fields | {"focus": problem.spec.focus, "_spec": problem.spec}
    return conclude(problem, point, notes, assumptions=checks, **fields), choice
