"""One fit from start to end: the tests of the signals, the search, the last refinement and the verdict."""

from __future__ import annotations

import contextlib
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from lpvc._kernels import misfit
from lpvc.base._checks import MAX_ORDER, require_within
from lpvc.base._errors import DataError, IdentificationError
from lpvc.diagnostics._assumptions import Check, check_assumptions, failures, rounding_errors, shows_feedback
from lpvc.diagnostics._findings import DegreeLowered, Finding, PoorExcitation
from lpvc.diagnostics._loops import loops_in
from lpvc.diagnostics._notes import Notes
from lpvc.estimation._problem import Problem
from lpvc.estimation._solve import MAX_ITER, Options, Stall, with_gain
from lpvc.estimation._spec import Delays, Spec, with_terms
from lpvc.estimation.constraints._frozen_poles import operating_points
from lpvc.estimation.passes._iterate import Iterate
from lpvc.estimation.passes._source import Source
from lpvc.estimation.preparation._dead_time import delayed
from lpvc.estimation.preparation._feedthrough import feedthrough_for
from lpvc.estimation.preparation._prepare import prepare
from lpvc.estimation.preparation._statistics import parameter_count, require_enough, scheduling_range
from lpvc.identification import _verdict
from lpvc.identification._drift import without_drift
from lpvc.identification._summary import listed_candidates
from lpvc.results._conclusion import conclude, of_run
from lpvc.results._fit import Fit
from lpvc.scheduling._scheduling import Term, linear_terms
from lpvc.search._candidate import Candidate
from lpvc.search._dead_time import answers_at_once, apparent_delays, guess_delays
from lpvc.search._form import Levels, terms_up_to
from lpvc.search._learning import MapSearch
from lpvc.search._map_moves import samples_for_map
from lpvc.search._moves import Search
from lpvc.search._pool import Pool, Setting
from lpvc.search._rates import time_scale
from lpvc.search._request import Request
from lpvc.search._rule import Rule, expected_error
from lpvc.search._starts import with_past
from lpvc.search._tuning import TUNING
from lpvc.signals._coverage import covering_part
from lpvc.signals._data import Data
from lpvc.signals._records import Records


class Choice(NamedTuple):
    """What a search has found."""

    pool: Pool
    winner: Candidate  # on the samples that the search saw
    last: Candidate  # its minimum on all samples
    fit: Candidate  # the model. It is the same, unless the way there led off along what the record leaves open
    findings: list[Finding]
    fields: dict[str, Any]  # of the Fit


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
    # A channel that marks a mode has no powers, and needs none.
    marks_mode = (np.abs(records.p).min(axis=0) >= 1 - 1e-9) & (len(names) > 1)
    reached = zip(names, np.max(terms, axis=0).tolist(), degrees, marks_mode, strict=True)
    if lowered := {name: degree for name, degree, asked, is_mode in reached if degree < asked and not is_mode}:
        notes.add(DegreeLowered(lowered))
    return terms


def _part_to_search(records: Records, order: int | None, white: bool, nmu: int, at_rest: bool) -> Records:
    wanted = TUNING.order_sample if not order else TUNING.sample if white else 2 * TUNING.sample
    wanted = max(wanted, TUNING.samples_per_parameter * parameter_count(order or 1, (*records.sizes[:2], nmu - 1)))
    while wanted < records.samples and TUNING.time_scales * time_scale(records.thinned(wanted).filled()) > wanted:
        wanted *= 2
    # A stretch from the middle of a record does not start at rest.
    is_whole = at_rest or TUNING.least_saving * wanted > records.samples
    return records if is_whole else covering_part(records, wanted).compacted()


def _search(setting: Setting, part: Records, white: bool) -> tuple[Search, Candidate]:
    request, scaling, none = setting.request, setting.problem.scaling, (0,) * part.sizes[1]
    is_prompt = not setting.rule.feedback and answers_at_once(part, scaling)

    def run(delays: Delays, guess: Delays = ()) -> tuple[Search, Candidate]:
        search = Search(setting, part, white, delays, guess)
        if not (winner := search.run(is_prompt and not any(delays))):
            raise IdentificationError(f"these data give no start of order {request.order or 1}: try a lower order")
        return search, winner

    if request.delay is not None:
        return run(request.delay)
    guess = none if is_prompt else guess_delays(with_past(part, request.at_rest), scaling)
    search, winner = run(none, guess if any(guess) else ())
    if winner.grows or request.clock.ends_search():
        return search, winner
    # Under periodic steps the guess may be a period short. The winner then holds its response back for longer than
    # lags do. With the order given it has no states for that, and leaves errors that follow the inputs.
    late, is_missed = apparent_delays(winner, scaling), request.order and not any(guess) and winner.misses_inputs
    return run(none, late) if is_missed or max(late) > max(search.longest, 2 * winner.order) else (search, winner)


def _finished(pool: Pool, near: Candidate, records: Records, is_minimum: bool = False) -> tuple[Candidate, Candidate]:
    """The minimum on all samples next to a fit, and the model: the rule chooses among that and safer ones."""
    clock, skip = pool.setting.request.clock, 0 if pool.setting.request.at_rest else max(near.delays, default=0)
    records = delayed(records, pool.scaling, near.delays, skip)
    # From a minimum on nearly the same samples, new priors or many steps would only lead off.
    options = Options(stall=TUNING.fine_stall if is_minimum else Stall(TUNING.last_stall / records.samples))
    priors = near.run.priors() if is_minimum or (near.passes_tests and not near.is_exact) else ()

    def refined(fit: Candidate, **changes: bool) -> Candidate:
        start = fit.as_start("", x0=fit.known_states(records), **changes)
        last = pool.last_fit(start, records, options, priors=priors, floor=0)
        return last.advanced(MAX_ITER, lambda: clock.tick(f"refining on all samples: {near}"), clock.ends_call)

    # On many more samples a fit may be stable by itself, and would then be held back by the constraint for nothing.
    stays_bounded = near.spec.bounded and 2 * near.records.samples > records.samples
    reads_output = near.scheduling.reads_output
    fits = [last := refined(near, bounded=not near.diverges if reads_output else stays_bounded)]
    if not last.run.iterations:
        return last, last
    if last.is_unstable and not (near.is_unstable or near.scheduling.has_weights):
        with contextlib.suppress(np.linalg.LinAlgError):
            fits.append(refined(last, bounded=True, is_near=not reads_output))
    # Further steps may lead off along what the record leaves open, or to a predictor that leans on the measured y.
    has_strayed = last.predict and expected_error(last, 0) > TUNING.alike * expected_error(near, 0)
    has_strayed |= last.diverges and not near.diverges
    if not is_minimum and (has_strayed or pool.ranking([near]).is_doubtful(near)):
        fits += pool.advanced([pool.prepared(near.as_start("", x0=near.known_states(records)), records)], 0)
    return last, pool.ranking(fits).select() if len(fits) > 1 else last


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


def _choice(given: list[Data], records: Records, part: Records, setting: Setting, white: bool, why: str) -> Choice:
    request = setting.request
    search, winner = _search(setting, part, white)
    pool: Pool = search
    reasons, learned = [why], None
    if request.learning:
        maps = MapSearch(search, winner, pool.scaling.separated().records(given, request.threads), request.learning)
        learned, reasons = maps.run(), ["no learned map was found that gains more than chance", why]
    if learned:
        (agreement, last, winner), pool = maps.finished(learned), maps.pool
        fit, reasons = agreement.fit, [maps.describe(agreement, winner, pool.scaling.labels)]
        findings = _verdict.of_ensemble(agreement)
    else:
        last, fit = _finished(pool, winner, records)
        findings = _verdict.of_new_signals(winner, fit.source.samples) if setting.rule.can_weigh(winner) else []
        findings += _verdict.of_feedback(winner, pool) if request.delay is None else []
        reasons.append(f"the focus is on {fit.spec.focus}, as {_why_that_focus(winner, request)}")
    # The maps' scores can be compared with that of the winner's fit to their samples.
    twins = [c for c in maps.pool.candidates if c.shape == winner.shape] if request.learning and not learned else []
    fields = {
        "route": f"{fit.start.origin}, then refinement of the {fit.spec.focus} error",
        "reason": "; ".join(reasons),
        "singular_values": search.starts(winner.delays).singular_values(),
        "candidates": listed_candidates(maps.pool, twins[0]) if twins else listed_candidates(pool, winner),
    }
    return Choice(pool, winner, last, fit, findings, fields)


def estimate(
    given: list[Data],
    request: Request,
    notes: Notes,
    watch: Callable[[Candidate], None] | None = None,
    earlier: Choice | None = None,
) -> tuple[Fit, Choice]:
    """`watch` sees each candidate. An `earlier` choice on nearly the same samples spares the search."""
    order, threads = request.order, request.threads
    nmu_output = 1 + given[0].p.shape[1] if request.scheduled_output else 1
    scaling, records = prepare(given, order, threads, request.functions, nmu_output, missing_outputs=True)
    _require_room(records, request, nmu_output)
    given = [record for record in given if len(record)]
    if earlier:
        variances = np.diag(earlier.pool.scaling.y.gain) ** 2 / np.diag(scaling.y.gain) ** 2
        records = (scaling := earlier.pool.scaling._replace(variances=variances)).records(given, threads)
    elif request.degree:
        records = (scaling := scaling.spanning(scheduling_range(given))).records(given, threads)
    direct = feedthrough_for(loops_in(Records.of(given)), request.feedthrough, scaling.labels.u_names)
    notes += direct.findings
    spec = Spec.of(scaling.blank(), scheduled_output=request.scheduled_output, zeros=direct.zeros)
    # With no input all of y is missed by a free run, however right the model is.
    spec = spec._replace(shrinkage=TUNING.shrinkage if records.sizes[1] else 0.0)
    if isinstance(request.degree, tuple):
        spec = spec.with_terms(_determined_terms(records, request.degree, order, scaling.labels.p_names, notes))
    checks, white, why = _signals(records, request, notes)
    part = _part_to_search(records, order, white, len(scaling.moments), request.at_rest)
    if earlier:
        last, fit = _finished(earlier.pool, earlier.fit, records, True)
        choice = earlier._replace(last=last, fit=fit)
    else:
        feedback = direct.is_loop or shows_feedback(checks)
        rounding = misfit(np.diag((TUNING.rounding * rounding_errors(part.y)) ** 2))
        problem = Problem(Source(part), scaling, spec, request.at_rest, TUNING.negligible)
        dwells = operating_points(problem.source, scaling.blank()).is_slow
        rule = Rule(rounding, feedback, request.focus == "prediction", dwells, request.clock.ends_call)
        choice = _choice(given, records, part, Setting(request, problem, rule, watch), white, why)
    notes += choice.findings
    fit, fields = choice.fit, of_run(choice.fit.problem, choice.last.run, notes, request.clock.was_hit)
    problem = fit.problem._replace(scaling=fit.problem.scaling._replace(variances=scaling.variances))
    point = with_gain(problem, fit.point)
    sample = fit.source if 2 * part.samples > records.samples else Source(fit.records.thinned(part.samples), threads)
    if drift := without_drift(problem, point, sample):
        problem, point = problem.with_spec(predict=True), drift[0]
        if not fit.predict:
            fields["route"] = f"{choice.fields['route']}, and then of the prediction error, as the output drifts"
        notes += _verdict.of_drift(drift[1], scaling.labels.y_names)
    elif not fit.grows:
        _verdict.judge(fit, point, problem.scaling, part.samples, notes, request.clock)
    _verdict.keep_causes(notes)
    problem, point = _with_p(problem, point)
    fields = choice.fields | direct.fields | fields | {"focus": problem.spec.focus, "_spec": problem.spec}
    return conclude(problem, point, notes, assumptions=checks, **fields), choice
