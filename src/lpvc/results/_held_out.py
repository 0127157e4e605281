"""A fit made again without some of its samples, so that it can be judged on them."""

from __future__ import annotations

import dataclasses
from typing import NamedTuple

import numpy as np

from lpvc.base._checks import Array
from lpvc.base._errors import Error, collected_warnings
from lpvc.base._guard import guarded
from lpvc.diagnostics._scores import bfr_of_ratio
from lpvc.estimation._problem import Problem
from lpvc.estimation.preparation._statistics import scheduling_range
from lpvc.estimation.preparation._training import Training
from lpvc.estimation.structures._modal_form import is_modal
from lpvc.results._conclusion import conclude, polish
from lpvc.results._fit import Fit, Notes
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
def held_out(fit: Fit, training: Training) -> HeldOut:
    """Every fourth record if there are so many, and otherwise the last quarter of each."""
    records, initial = list(training.records), None
    if len(records) >= 4:
        tested, seen = records[3::4], [record for k, record in enumerate(records) if k % 4 != 3]
        description = "every fourth record" if training.share == 1 else "every fourth of some stretches of the records"
    else:
        # A stub between bad samples would leave the others little to set their states with.
        long = [4 * len(record) >= max(map(len, records)) for record in records]
        cuts = [len(record) - is_long * (len(record) // 4) for record, is_long in zip(records, long, strict=True)]
        initial = int(np.min(cuts, where=long, initial=max(cuts)))
        seen = [record[:cut] for record, cut in zip(records, cuts, strict=True)]
        tested = [record[cut - initial :] for record, cut in zip(records, cuts, strict=True) if cut < len(record)]
        description = f"the last quarter of {'each' if len(records) > 1 else 'the'} record"

    problem, notes = Problem.of(fit, seen, training.at_rest), Notes.unheard()
    source, scaling, added, goal, start = problem
    goal = goal._replace(modal=is_modal(start.system), least_gain=_LEAST_GAIN, patience=2)
    point, fields = polish(source, start.system, goal, _STEPS, lambda: None, notes)
    core = conclude(source, scaling, point, goal.predict, notes, route=fit.route, **fields)
    kept = Training(tuple(seen), 1.0, training.at_rest)
    again = dataclasses.replace(
        core, model=added.model(core.model), delay=fit.delay, feedthrough=fit.feedthrough, _training=kept
    )
    if fit.certificate:
        p_range = scheduling_range(added.modes.reduced_records(records))
        again = made_stable(again, Problem.of(again, seen, training.at_rest), p_range, 4 * _STEPS, lambda: None, notes)
    return HeldOut(again, tested, initial, description)


def held_out_bfr(fit: Fit, training: Training) -> Array | None:
    """Of the free run, against each output's variance in all the records: it may hardly move at their ends."""
    errors = []
    with collected_warnings(), np.errstate(all="ignore"):
        try:
            again, records, initial, _ = held_out(fit, training)
            for record in records:
                first = len(record) // 4 if initial is None else initial
                run = again.model.simulate(record.u, record.p, x0=again.model.initial_state(record[:first]))
                errors.append(np.where(np.isnan(record.y), np.nan, np.nan_to_num(record.y - run, nan=np.inf))[first:])
        except Error:
            return None
        if not errors or np.isnan(joined := np.concatenate(errors)).all(axis=0).any():
            return None
        variances = np.nanvar(np.concatenate([record.y for record in training.records]), axis=0)
        return bfr_of_ratio(np.nanmean(joined**2, axis=0) / variances)
