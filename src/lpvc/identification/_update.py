"""Adding records to a fit.

A fit keeps a sample of its records, which is all of them up to 4 MB. That sample joins the new records, and an `Anchor`
stands in for the earlier samples that it lacks.
"""

from __future__ import annotations

import dataclasses
from typing import Any

import numpy as np

from lpvc.base._checks import MAX_DEGREE, as_finite, as_flag, require_choice
from lpvc.base._errors import DataError, Error, IdentificationError
from lpvc.base._guard import guarded
from lpvc.base._threads import thread_count
from lpvc.diagnostics._findings import Call, Finding, PlantChanged, UnstableWhenFrozen
from lpvc.diagnostics._notes import Notes
from lpvc.diagnostics._residuals import is_nearly_white
from lpvc.estimation._problem import Problem
from lpvc.estimation._restated import Restated
from lpvc.estimation._solve import Minimisation, Options, solve, started, with_gain
from lpvc.estimation.constraints._divergence import marginal_rate
from lpvc.estimation.constraints._frozen_poles import StableWhenFrozen, across_range, frozen_radii, operating_points
from lpvc.estimation.passes._iterate import Iterate
from lpvc.estimation.passes._trajectory import trajectory
from lpvc.estimation.preparation._dead_time import without_lines
from lpvc.estimation.preparation._reduction import Reduction
from lpvc.estimation.preparation._sample import Sample
from lpvc.estimation.preparation._statistics import output_range, require_usable, scheduling_range
from lpvc.identification._anchor import (
    Anchor,
    Probes,
    held_minimum,
    memory_of,
    response,
    sample_variances,
    until_stalled,
)
from lpvc.identification._drift import without_drift
from lpvc.identification._refine import covering
from lpvc.model._delay import DelayLines
from lpvc.model._mended import mended_for
from lpvc.model._state_space import System
from lpvc.monitoring._change import change_in, require_noise
from lpvc.repairs._screening import Screening
from lpvc.results._conclusion import conclude, of_run, restored, with_log
from lpvc.results._fit import BadSamples, Fit
from lpvc.results._proof import made_stable
from lpvc.search._form import Levels
from lpvc.search._tuning import TUNING
from lpvc.signals._data import Data
from lpvc.signals._records import Records

# Fewer samples than this, in stretches of an eighth of it, would show little but their own initial states.
_LEAST_KEPT = 256


def _earlier(fit: Fit) -> Sample:
    if fit._moves:
        raise IdentificationError(
            "a fit does not keep your equations: pass the earlier records and the new ones to identify_grey_box"
        )
    if not (fit._sample and fit._spec):
        raise IdentificationError(
            "this fit kept no records, as it was made in one step, on Dask, or by an earlier release: "
            "use lpvc.refine(fit.model, data)"
        )
    require_noise(fit)
    return fit._sample


def _screened(fit: Fit, records: list[Data], at_rest: bool, notes: Notes) -> tuple[list[Data], tuple[BadSamples, ...]]:
    screening = Screening(records, at_rest)
    screening.revise(without_lines(fit.model, DelayLines.of(fit.model._system, fit.delay)), fit.delay)
    return screening.records(), screening.report(notes)


def _of_change(fit: Fit, records: list[Data]) -> list[Finding]:
    """Records that are too short to compare still add to a fit."""
    try:
        change = change_in(fit.model, records, fit)
    except Error:
        return []
    return [PlantChanged(change.verdict)] if change.changed else []


def _remembered(earlier: Sample, wanted: float) -> list[Data]:
    """At most so many of its samples."""
    if wanted >= sum(map(len, earlier.records)):
        return list(earlier.records)
    values = int(wanted) * sum(earlier.records[0]._sizes())
    return list(Sample.kept(earlier.records, False, values=values).records) if wanted >= _LEAST_KEPT else []


def _stand_in(fit: Fit, problem: Problem, start: System, reduction: Reduction, samples: float) -> Anchor:
    """For so many samples like the earlier ones."""
    earlier = _earlier(fit)
    source = Anchor(problem, reduction.reduced_records(list(earlier.records))).source
    point = started(Problem(source, problem.scaling, problem.spec._replace(predict=False, shrinkage=0.0)), start)
    anchor = Anchor(problem, reduction.reduced_records([response(fit.model, r.u, r.p) for r in earlier.records]))
    anchor.variances = sample_variances(source, point) * source.samples / samples
    return anchor


def _with_next_degree(problem: Problem, point: Iterate) -> Problem | None:
    """More samples show finer curves. But a model that misses more than noise would gain by any freedom."""
    terms, records = problem.spec.terms, problem.source.records
    errors = np.nan_to_num(trajectory(records, point.x0, point.system, problem.predict))
    if not terms or problem.spec.degree >= MAX_DEGREE or not is_nearly_white(errors, TUNING.residual_lags):
        return None
    highest = np.max(terms, axis=0)
    powers = [tuple(row) for row in np.diag(highest + 1)[highest > 0].tolist()]
    more = Levels(records).determined(terms, powers)
    return problem._replace(spec=problem.spec.with_terms([*terms, *more])) if more else None


def _score(problem: Problem, point: Iterate, samples: float) -> float:
    """Akaike's criterion, and a charge for each scheduling function, so that only clear evidence adds one."""
    return samples * point.misfit + problem.parameters + TUNING.evidence * problem.spec.scheduling.count


def _is_stable_when_frozen(system: System, sample: Sample) -> bool:
    u, p, _ = across_range(Records.of(sample.records), False)
    return bool(frozen_radii(system, u, p).max() < 1)


def _kept_stable(problem: Problem, point: Iterate, run: Minimisation, notes: Notes) -> tuple[Iterate, Minimisation]:
    """With stable frozen poles, unless the records clearly overrule that."""
    source, (u, p, _) = problem.source, operating_points(problem.source, point.system)
    if (radii := frozen_radii(point.system, u, p)).max() <= 1 + (least := marginal_rate(source)):
        return point, run
    penalty = StableWhenFrozen(point.system.mu(p, u), problem.black_box.entries, point.system, least, source.samples)
    held = solve(problem._replace(penalties=[*problem.penalties, penalty]), point, Options())
    if (held.misfit - point.misfit) * source.samples / held.evaluator.memory < TUNING.evidence:
        return with_gain(problem, held.point), held
    back = problem.scaling.external().inverse()
    columns = zip(problem.scaling.labels.p_names, ((p[radii > 1 + least] - back.origin) @ back.gain.T).T, strict=True)
    notes.add(UnstableWhenFrozen(float(radii.max()), {name: [[own.min(), own.max()]] for name, own in columns}))
    return point, run


@guarded
def update(fit: Fit, data: Any, forgetting_factor: Any, at_rest: Any, outliers: Any, workers: Any) -> Fit:
    earlier, model, threads = _earlier(fit), fit.model, thread_count(workers)
    assert fit._spec is not None
    if not 0 <= (factor := float(as_finite(forgetting_factor, "forgetting_factor", ()))) <= 1:
        raise DataError(f"forgetting_factor must be from 0 to 1, such as 0.9, not {forgetting_factor}")
    require_choice(outliers, "outliers", ("reject", "keep"))
    at_rest = as_flag(at_rest, "at_rest") and earlier.at_rest
    require_usable(new := model._records(data))
    if not any(np.isfinite(record.y).any() for record in new):
        raise DataError("the new records have no measured output, so there is nothing to update the fit with")
    new, rejected = mended_for(model, list(filter(len, new))), tuple[BadSamples, ...]()
    call = Call("update", focus=fit._spec.focus, stable=bool(fit.certificate))
    with Notes.held_back(call) as notes:
        if outliers == "reject":
            new, rejected = _screened(fit, new, at_rest, notes)
        notes += _of_change(fit, new) if factor == 1 else []
        wanted = factor * sum(map(len, earlier.records)) / earlier.share
        old = _remembered(earlier, wanted)
        # The free run of an unstable plant can stand in for nothing.
        lacking, records = wanted - sum(map(len, old)) if fit.stable else 0.0, [*old, *new]
        at_rest = at_rest and sum(map(len, old)) in (0, sum(map(len, earlier.records)))
        p_range = scheduling_range(records)
        wide = covering(model, output_range(records), p_range)
        problem, start, reduction, _ = Restated.of(wide, fit._spec, records, at_rest, threads)
        probes = Probes.of(model, records, False)

        def minimum(problem: Problem, start: System, notes: Notes) -> tuple[Problem, Iterate, Minimisation]:
            stand_in = [_stand_in(fit, problem, start, reduction, lacking)] if lacking >= 1 else []
            options = until_stalled(problem, Options())
            return held_minimum(problem._replace(penalties=stand_in), start, probes, reduction, options, notes)

        problem, point, run = minimum(problem, start, notes)
        if not probes.gaps and (curved := _with_next_degree(problem, point)):
            other = minimum(curved, curved.spec.applied(point.system), Notes.unheard())
            samples = problem.source.samples / memory_of(problem.source, point, problem.predict)
            problem, point, run = min(
                (problem, point, run), other, key=lambda found: _score(found[0], found[1], samples)
            )
        if fit.stable and _is_stable_when_frozen(model._system, earlier):
            point, run = _kept_stable(problem, point, run, notes)
        fields = of_run(problem, run, notes)
        fields |= {"feedthrough": fit.feedthrough, "_why_no_feedthrough": fit._why_no_feedthrough}
        if problem.predict and (drift := without_drift(problem, point, problem.source)):
            point = drift[0]
        result = conclude(problem, point, notes, route="an update of an earlier fit", rejected=rejected, **fields)
        if fit.certificate:
            result = made_stable(result, problem, point.system, reduction, p_range, Options(), notes)
        kept, counted = Sample.kept(records, at_rest), sum(map(len, records)) + lacking
        kept = kept._replace(share=min(sum(map(len, kept.records)) / counted, 1.0))
        result = dataclasses.replace(result, samples=result.samples + round(lacking))
        return with_log(restored(result, reduction, kept), model.repairs, probes.with_range(records))
