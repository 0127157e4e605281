"""A fit made again without some of its samples, so that it can be judged on them."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from lpvc.base._checks import Array
from lpvc.base._errors import Error, collected_warnings
from lpvc.base._guard import guarded
from lpvc.diagnostics._notes import Notes
from lpvc.diagnostics._scores import bfr_of_ratio
from lpvc.estimation._restated import Restated
from lpvc.estimation._solve import Options, polish
from lpvc.estimation.preparation._sample import Sample
from lpvc.estimation.preparation._statistics import scheduling_range
from lpvc.results._conclusion import renewed, restored
from lpvc.results._fit import Fit
from lpvc.results._proof import made_stable
from lpvc.signals._data import Data

# From the minimum on all samples, that on most of them is near.
_STEPS = 30
# Of the error, in two steps. Less moves no score that is shown.
_LEAST_GAIN = 1e-4


class HeldOut(NamedTuple):
    fit: Fit
    records: list[Data]
    initial: int | None  # their first samples, which the fit has seen and which set the state
    description: str


@guarded
def held_out(fit: Fit, sample: Sample) -> HeldOut:
    """Every fourth record if there are so many, and otherwise the last quarter of each."""
    records, initial = list(sample.records), None
    if len(records) >= 4:
        tested, seen = records[3::4], [record for k, record in enumerate(records) if k % 4 != 3]
        description = "every fourth record" if sample.share == 1 else "every fourth of some stretches of the records"
    else:
        # A stub between bad samples would leave the others little to set their states with.
        long = [4 * len(record) >= max(map(len, records)) for record in records]
        cuts = [len(record) - is_long * (len(record) // 4) for record, is_long in zip(records, long, strict=True)]
        initial = int(np.min(cuts, where=long, initial=max(cuts)))
        seen = [record[:cut] for record, cut in zip(records, cuts, strict=True)]
        tested = [record[cut - initial :] for record, cut in zip(records, cuts, strict=True) if cut < len(record)]
        description = f"the last quarter of {'each' if len(records) > 1 else 'the'} record"

    assert fit._spec is not None
    problem, start, reduction, _ = Restated.of(fit.model, fit._spec, seen, sample.at_rest)
    (point, _), notes = polish(problem, start, Options(_STEPS, least_gain=_LEAST_GAIN, patience=2)), Notes.unheard()
    again = renewed(fit, problem, point, notes)
    if fit.certificate:
        p_range = scheduling_range(reduction.reduced_records(records))
        again = made_stable(again, problem, point.system, reduction, p_range, Options(4 * _STEPS), notes)
    again = restored(again, reduction, Sample(tuple(seen), 1.0, sample.at_rest))
    return HeldOut(again, tested, initial, description)


def held_out_bfr(fit: Fit, sample: Sample) -> Array | None:
    """Of the free run, against each output's variance in all the records: it may hardly move at their ends."""
    errors = []
    with collected_warnings(), np.errstate(all="ignore"):
        try:
            again, records, initial, _ = held_out(fit, sample)
            for record in records:
                first = len(record) // 4 if initial is None else initial
                run = again.model.simulate(record.u, record.p, x0=again.model.initial_state(record[:first]))
                errors.append(np.where(np.isnan(record.y), np.nan, np.nan_to_num(record.y - run, nan=np.inf))[first:])
        except Error:
            return None
        if not errors or np.isnan(joined := np.concatenate(errors)).all(axis=0).any():
            return None
        variances = np.nanvar(np.concatenate([record.y for record in sample.records]), axis=0)
        return bfr_of_ratio(np.nanmean(joined**2, axis=0) / variances)
