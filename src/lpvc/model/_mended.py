"""Making a model's repairs to new records."""

from __future__ import annotations

import numpy as np

from lpvc.model._model import Model
from lpvc.signals._data import Data
from lpvc.signals._repair import Repair, mended


def _in_turn(model: Model, record: Data, repair: Repair) -> None:
    """The log does not say in which turn an angle starts, so that is the one nearest to the free run."""
    run, (period, _) = np.empty_like(record.y), repair.values
    model._system.runner().run(False, np.zeros(model.order), record.u, record.p, None, run)
    with np.errstate(all="ignore"):
        turns = (run - record.y)[:, repair.position] / period
    turns = turns[np.isfinite(turns)]
    # A run that drifts away from the angle tells nothing.
    if len(turns) and np.subtract(*np.quantile(turns, [0.75, 0.25])) < 0.5:
        record._y[:, repair.position] += period * round(np.median(turns))


def mended_for(model: Model, records: list[Data]) -> list[Data]:
    records = mended(records, model.repairs)
    for repair in model.repairs:
        for record in records if (repair.kind, repair.signal) == ("wrapped", "y") else ():
            _in_turn(model, record, repair)
    return records
