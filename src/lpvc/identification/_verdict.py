"""The findings on a fit that explains less than it should, or that may not hold on other signals."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from lpvc.base._checks import MAX_DEGREE, Array
from lpvc.base._clock import Clock
from lpvc.diagnostics import _findings as found
from lpvc.diagnostics._findings import Finding
from lpvc.diagnostics._free_run import free_run_miss
from lpvc.diagnostics._notes import Notes
from lpvc.estimation.constraints._divergence import marginal_rate
from lpvc.estimation.constraints._frozen_poles import frozen_radii, operating_points
from lpvc.estimation.passes._iterate import Iterate, evaluate
from lpvc.estimation.passes._source import Source
from lpvc.estimation.passes._trajectory import trajectory
from lpvc.estimation.preparation._scaling import Scaling
from lpvc.model._mapped_state import estimate_state
from lpvc.results._identifiability import Indeterminacy, indeterminacy
from lpvc.search._candidate import Candidate
from lpvc.search._dead_time import doubt_from_dead_time
from lpvc.search._ensemble import Agreement
from lpvc.search._form import Levels
from lpvc.search._pool import Pool
from lpvc.search._tuning import TUNING
from lpvc.signals._affine import Affine
from lpvc.signals._data import runs_of
from lpvc.signals._records import Records


def of_feedback(fit: Candidate, pool: Pool) -> list[Finding]:
    if not (pool.setting.rule.feedback and fit.predict and fit.system.nu) or fit.is_exact or fit.grows or fit.is_large:
        return []
    more, share = doubt_from_dead_time(fit, pool)
    return [found.DeadTimeUndetermined(more, share)] if share > TUNING.undecided else []


def of_drift(sizes: Array, names: Sequence[str]) -> list[Finding]:
    return [found.Drift(names[int(sizes.argmax())], float(sizes.max()))]


def of_ensemble(agreement: Agreement) -> list[Finding]:
    return [found.FitsDisagree(agreement.spread)] if agreement.spread > TUNING.undecided else []


def _in_users_units(values: Array, affine: Affine) -> Array:
    back, converted = affine.inverse(), np.empty(values.shape)
    back.apply(values, converted)
    # Without what rounding has added to a zero.
    return np.where(np.abs(converted) < 1e-12 * np.abs(converted).max(axis=0, initial=0), 0, converted)


def _undetermined(doubt: Indeterminacy, records: Records, scaling: Scaling) -> Finding:
    labels, gap, u = scaling.labels, None, _in_users_units(records.joined(records.u), scaling.u)
    if doubt.scheduling or doubt.tied:
        p = np.sort(_in_users_units(records.joined(records.p), scaling.external()), axis=0)
        gaps = np.diff(p, axis=0) / (p[-1] - p[0])
        place, k = np.unravel_index(gaps.argmax(), gaps.shape)
        if gaps[place, k] > TUNING.least_gap:
            gap = labels.p_names[k], float(p[place, k]), float(p[place + 1, k])
    inputs = {labels.u_names[j]: (u[:, j].min(), u[:, j].max()) for j in doubt.inputs if not doubt.scheduling}
    names = (*labels.u_names, *labels.p_names)
    return found.Undetermined(doubt.doubt, names, inputs, gap, u.shape[1] > 1, bool(labels.p_names))


def _moves_only_at_first(records: Records) -> bool:
    """Within the five samples that the test of excitation needs as a past. It then sees only a constant."""
    return not any(np.diff(records.u[part][5:], axis=0).any() for part in records.slices())


def _of_free_run(records: Records, point: Iterate, samples: int, names: Sequence[str]) -> list[Finding]:
    """It is judged on about so many of the first samples."""
    system, count = point.system, int(np.searchsorted(np.cumsum(records.lengths), samples)) + 1
    part = records._replace(bounds=records.bounds[:count]).heads(samples).compacted()
    predicted, simulated = (trajectory(part, point.x0[:count], system, predict) for predict in (True, False))
    p = system.scheduling.measured(part.p, part.filled().y)
    errors = part._replace(y=np.where(np.isnan(part.y), 0, predicted), p=p)
    miss = free_run_miss(system, errors, part.y, part._replace(y=part.y - simulated).filled().y)
    if miss and miss[1]:
        return [miss[1]]
    left, unpredictable = np.nanmean(simulated**2, axis=0), np.nanmean(predicted**2, axis=0)
    failed = (left > TUNING.nearly_all) | ((left > TUNING.poor**2) & (left > TUNING.much_better**2 * unpredictable))
    worst = int(failed.argmax())
    return [found.LittleExplained(names[worst], max(1 - left[worst], 0))] if system.nu and failed.any() else []


def _of_few_samples(fit: Candidate) -> list[Finding]:
    """Each parameter that the data determine takes up the noise of one independent value."""
    samples = fit.independent_samples
    size = fit.error * math.sqrt(fit.determined / (samples * fit.system.ny))
    return [found.FewSamples(samples, size)] if fit.system.nu and size > TUNING.undecided else []


def _of_frozen_poles(fit: Candidate, scaling: Scaling) -> Finding:
    u, p, _ = operating_points(fit.source, fit.system)
    radii = frozen_radii(fit.system, u, p)
    p, is_unstable = _in_users_units(p, scaling.external()), radii > 1 + marginal_rate(fit.source)
    ranges = {}
    for name, values in zip(scaling.labels.p_names, p.T, strict=True):
        # The first and the last of each run of unstable samples. Many runs mean that another channel decides.
        rising = values.argsort()
        ends = np.array(runs_of(is_unstable[rising])) - [0, 1]
        ranges[name] = values[rising][ends if len(ends) <= 2 else [[ends.min(), ends.max()]]].tolist()
    return found.UnstableWhenFrozen(float(radii.max()), ranges)


def _of_initial_state(fit: Candidate, point: Iterate) -> list[Finding]:
    """A model that forgets slowly can owe its fit to an initial state that no user could find."""
    records, system = fit.records._replace(bounds=fit.records.bounds[[fit.records.lengths.argmax()]]), point.system
    y, u, p = (records.joined(signal) for signal in records[:3])
    x0 = estimate_state(system, y, u, p, np.eye(system.nx), np.diag(point.covariance))
    error = math.exp(evaluate(Source(records), system, x0[None], False).misfit / system.ny)
    is_harmless = error < max(TUNING.undecided, TUNING.alike**2 * fit.error)
    return [] if is_harmless else [found.HangsOnInitialState(error, fit.error)]


def _of_levels(fit: Candidate, names: Sequence[str]) -> list[Finding]:
    """A polynomial through every level of p has none to spare, which would show how it does between them."""
    terms, levels, findings = fit.spec.terms or (), Levels(fit.records), list[Finding]()
    for k, degree in enumerate(np.max(terms, axis=0).tolist() if terms else ()):
        lower = fit.spec.with_terms(term for term in terms if term[k] < degree)
        higher = tuple(degree + 1 if j == k else 0 for j in range(len(names)))
        powers = [term for term in terms if term[k] == sum(term)]
        if 1 < degree < MAX_DEGREE and not levels.determined(powers, [higher]):
            errors = evaluate(fit.source, lower.applied(fit.system), fit.point.x0, False).covariance
            if np.max(np.diag(errors) - fit.free_run_errors) > TUNING.undecided**2:
                findings.append(found.FewLevels(names[k], degree))
    return findings


def of_new_signals(winner: Candidate, samples: int) -> list[Finding]:
    """For a search's winner that goes on to so many samples. One that diverges has a finding of its own."""
    size = winner.standard_error * math.sqrt(winner.source.samples / samples)
    return [found.UncertainRun(size)] if winner.system.nu and TUNING.undecided < size < math.inf else []


def keep_causes(notes: Notes) -> None:
    """That a run is uncertain goes without saying beside a finding that says why."""
    if any(isinstance(note, (found.Drift, found.FewSamples, found.Undetermined)) for note in notes):
        notes.drop(found.UncertainRun)


def judge(fit: Candidate, point: Iterate, scaling: Scaling, samples: int, notes: Notes, clock: Clock) -> None:
    """`point` is the fit's, with a gain. `notes` must be held back, as one of them may prove needless."""
    system = point.system
    if system.scheduling.has_weights:
        notes += _of_initial_state(fit, point)
    elif system.nu + system.external and not clock.ends_call(fit.covariance_work):
        if doubt := indeterminacy(fit.problem, point):
            notes.add(_undetermined(doubt, fit.records, scaling))
        elif _moves_only_at_first(fit.records):
            notes.drop(found.PoorExcitation)
        notes += [] if doubt else _of_levels(fit, scaling.labels.p_names)
    notes += _of_free_run(fit.records, point, samples, scaling.labels.y_names) or _of_few_samples(fit)
    if fit.has_unstable_frozen_pole:
        notes.add(_of_frozen_poles(fit, scaling))
    elif system.scheduling.is_computed and not fit.spec.rate and fit.diverges and not fit.passes_tests:
        notes.add(found.MayDiverge())
