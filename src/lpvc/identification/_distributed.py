"""Carrying a fit to a sample of Dask records on to all of them, where they are."""

from __future__ import annotations

import dataclasses
import functools

from lpvc.diagnostics._findings import NotConverged, SamplesLeftOut, Unstable
from lpvc.diagnostics._notes import Notes
from lpvc.estimation._problem import Problem, source_for
from lpvc.estimation._restated import Restated
from lpvc.estimation._solve import Options, polish
from lpvc.estimation.preparation._dask_records import RemoteSurvey
from lpvc.estimation.preparation._dead_time import core_of
from lpvc.estimation.preparation._one_hot import OneHot
from lpvc.estimation.preparation._sample import Sample
from lpvc.estimation.preparation._statistics import output_range
from lpvc.identification._refine import covering
from lpvc.model._model import Model
from lpvc.model._state_space import System
from lpvc.repairs._screening import Screening, left_out
from lpvc.results._conclusion import of_run, renewed
from lpvc.results._fit import BadSamples, Fit
from lpvc.search._request import Request
from lpvc.signals._data import Data
from lpvc.signals._repair import Repair, mended

# So many of the runs of bad samples travel to the client, and so many samples of each.
_LISTED = 1000


def _screened(
    model: Model, repairs: list[Repair], at_rest: bool, records: list[Data]
) -> tuple[list[Data], tuple[int, list[BadSamples]]]:
    """Mended, and without the samples that this model shows to be bad. With their number, and the first of them."""
    screening = Screening(mended(records, repairs), at_rest)
    screening.revise(*core_of(model))
    faults = screening.faults()
    listed = [dataclasses.replace(fault, samples=fault.samples[:_LISTED]) for fault in faults[:_LISTED]]
    return screening.records(), (sum(len(fault.samples) for fault in faults if fault.kind != "held"), listed)


def _reduced(modes: OneHot, records: list[Data]) -> tuple[list[Data], None]:
    return modes.reduced_records(records), None


def on_all_records(
    fit: Fit, sample: Sample, modes: OneHot, remote: RemoteSurvey, request: Request, screens: bool, notes: Notes
) -> tuple[Fit, Problem, System]:
    """The fit keeps its structure. `notes` must be held back, as those that the whole records outdate are taken out.

    The fit and its sample are reduced by the `modes`, and the remote records not yet.
    """
    rejected, clock = list[BadSamples](), request.clock
    if screens:
        # The screening finds exact repeats itself, and lists them.
        repairs = [repair for repair in fit.repairs if (repair.kind, repair.values) != ("held", (0,))]
        screened = functools.partial(_screened, modes.restored_model(fit.model), repairs, request.at_rest)
        firsts, found = remote.first_records, remote.change(screened)
        for first, (_, faults) in zip(firsts, found, strict=True):
            rejected += [dataclasses.replace(f, record=first + f.record) for f in faults[: _LISTED - len(rejected)]]
        notes.drop(SamplesLeftOut)
        notes += left_out(rejected, sum(count for count, _ in found), len(remote.lengths) > 1)
    if modes.groups:
        remote.change(functools.partial(_reduced, modes))
    assert fit._spec is not None
    # The units are those of the sample, as the statistics of the whole include the bad samples.
    model = covering(fit.model, output_range(sample.records), modes.reduced_range(remote.p_range))
    problem, start, *_ = Restated.of(model, fit._spec, sample.records, sample.at_rest, request.threads)
    source = source_for(remote, problem.scaling, problem.spec.delays, request.at_rest)
    problem = problem._replace(source=source, at_rest=request.at_rest)
    notes.drop(NotConverged, Unstable)
    tick = functools.partial(clock.tick, f"refining on all {sum(remote.lengths):,} samples")
    point, run = polish(problem, start, Options(tick=tick, gives_up=clock.ends_call))
    fields = of_run(problem, run, notes, clock.ends_call())
    return renewed(fit, problem, point, notes, rejected=tuple(rejected), **fields), problem, point.system
