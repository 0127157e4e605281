"""Carrying a fit to a sample of Dask records on to all of them, where they are."""

from __future__ import annotations

import dataclasses
import functools

from lpvc.diagnostics._findings import NotConverged, SamplesLeftOut, Unstable
from lpvc.estimation._problem import Problem
from lpvc.estimation.preparation._dask_records import RemoteRecords
from lpvc.estimation.preparation._dead_time import core_of, delayed
from lpvc.estimation.preparation._one_hot import OneHot
from lpvc.estimation.preparation._training import Training
from lpvc.estimation.structures._modal_form import is_modal
from lpvc.identification._refine import widened
from lpvc.identification._screening import Screening, left_out
from lpvc.model._model import Model
from lpvc.results._conclusion import MAX_ITER, conclude, polish
from lpvc.results._fit import BadSamples, Fit, Notes
from lpvc.search._request import Request
from lpvc.signals._data import Data

# So many of the runs of bad samples travel to the client, and so many samples of each.
_LISTED = 1000


def _screened(model: Model, at_rest: bool, records: list[Data]) -> tuple[list[Data], tuple[int, list[BadSamples]]]:
    """Without the samples that this model shows to be bad. With how many those are, and the first of them."""
    screening = Screening(records, at_rest)
    screening.revise(*core_of(model))
    faults = screening.faults()
    listed = [dataclasses.replace(fault, samples=fault.samples[:_LISTED]) for fault in faults[:_LISTED]]
    return screening.records(), (sum(len(fault.samples) for fault in faults if fault.kind != "held"), listed)


def _reduced(modes: OneHot, records: list[Data]) -> tuple[list[Data], None]:
    return modes.reduced_records(records), None


def on_all_records(
    fit: Fit, sample: Training, remote: RemoteRecords, request: Request, screens: bool, notes: Notes
) -> tuple[Fit, Problem]:
    """The fit keeps its structure. `notes` must be held back, as those that the whole records outdate are taken out."""
    at_rest, rejected, samples = request.goal.at_rest, list[BadSamples](), sum(remote.lengths)
    if screens:
        firsts, found = remote.first_records, remote.change(functools.partial(_screened, fit.model, at_rest))
        for first, (_, faults) in zip(firsts, found, strict=True):
            rejected += [dataclasses.replace(f, record=first + f.record) for f in faults[: _LISTED - len(rejected)]]
        notes.drop(SamplesLeftOut)
        notes += left_out(rejected, sum(count for count, _ in found), len(remote.lengths) > 1)
    start = dataclasses.replace(fit, model=widened(fit.model, remote.p_range))
    _, scaling, added, goal, point = Problem.of(start, sample.records, sample.at_rest, request.threads)
    if added.modes.groups:
        remote.change(functools.partial(_reduced, added.modes))
    skip = 0 if at_rest else max(fit.delay, default=0)
    source = remote.source(scaling, functools.partial(delayed, scaling=scaling, delays=fit.delay, skip=skip))
    goal, clock = goal._replace(at_rest=at_rest, modal=is_modal(point.system)), request.clock
    notes.drop(NotConverged, Unstable)
    tick = functools.partial(clock.tick, f"refining on all {samples:,} samples")
    point, fields = polish(source, point.system, goal, MAX_ITER, tick, notes, clock.ends_call)
    core = conclude(source, scaling, point, goal.predict, notes, route="")
    assert core.aic is not None
    renewed = "samples", "growth", "stable", "_marginal", "simulation_bfr", "prediction_bfr", "log_likelihood"
    fields |= {name: getattr(core, name) for name in renewed} | {"aic": core.aic + 2 * sum(map(bool, fit.delay))}
    kept = fit._training and fit._training._replace(share=fit._training.share * sample.share)
    fit = dataclasses.replace(fit, model=added.model(core.model), rejected=tuple(rejected), _training=kept, **fields)
    return fit, Problem(source, scaling, added, goal, point)
