"""Fitting a log that may have faults."""

from __future__ import annotations

import contextlib
import dataclasses

import numpy as np

from lpvc.diagnostics._bad_samples import DEVIATIONS, Mask, deviation, least_spikes, standing_out
from lpvc.diagnostics._notes import Notes
from lpvc.estimation.passes._trajectory import trajectory
from lpvc.estimation.preparation._dead_time import core_of
from lpvc.estimation.preparation._scaling import Scaling
from lpvc.identification._estimate import estimate
from lpvc.identification._screening import Screening
from lpvc.results._fit import Fit
from lpvc.search._candidate import Candidate
from lpvc.search._request import Request
from lpvc.signals._data import Data

# The first model shows the larger spikes, and later ones those that these hid.
_MOST_FITS = 4
# Bad samples with less than this share of the squared errors move the minima a little, and not the choice among them.
_MISLEADING = 0.1


class _SpikesSeen(Exception):
    """A search on records with spikes is slow and in vain, so it stops at the first model that shows them."""


def _screened(screening: Screening, request: Request, notes: Notes) -> Fit:
    """Fit, and judge the samples by the result, until the two agree."""
    # A model without a map takes a nonlinearity for spikes, and a search for a map is too slow to be made often.
    is_watchful, earlier = not request.learning, None

    def watch(scaling: Scaling, fit: Candidate) -> None:
        nonlocal is_watchful
        if is_watchful and _has_misleading_spikes(fit):
            is_watchful = screening.revise(
                scaling.model(scaling.in_users_units(fit.system), fit.point.covariance, None), fit.delays
            )
            if is_watchful:
                raise _SpikesSeen

    for _ in range(1 if request.learning else _MOST_FITS - 1):
        with contextlib.suppress(_SpikesSeen):
            fit, choice = estimate(screening.records(), request, notes, watch, earlier)
            if request.clock.was_hit or not screening.revise(*core_of(fit.model)):
                return fit
            left = (1 - getattr(fit, f"{fit.focus}_bfr") / 100) ** 2
            is_alike = (screening.weight_of_change < _MISLEADING * left).all()
            if is_alike and request.learning and choice.start is None:
                # An ensemble cannot be resumed, and samples that weigh so little are not worth a second search.
                screening.keep_spikes()
                return fit
            earlier = (fit.model, choice) if is_alike or choice.is_costly or request.clock.ends_search() else None
        notes.clear()
    return estimate(screening.records(), request, notes, None, earlier)[0]


def _has_misleading_spikes(fit: Candidate) -> bool:
    errors = trajectory(fit.records, fit.point.x0, fit.system, fit.predict)
    total = _MISLEADING * np.nansum(errors**2, axis=0)

    def mislead(marked: Mask) -> bool:
        return bool(((np.where(marked, errors, 0) ** 2).sum(axis=0) > total).any())

    # A spike is at least half as far from zero as from its neighbours, which is much quicker to see.
    is_far = np.abs(errors) > [DEVIATIONS / 2 * deviation(column) for column in errors.T]
    return mislead(is_far) and mislead(standing_out(errors, least_spikes(fit.records.y)))


def mended_fit(records: list[Data], request: Request, notes: Notes, screens: bool) -> tuple[Fit, list[Data]]:
    """With the records that it was fitted to."""
    if not (screens and any(map(len, records))):
        return estimate(records, request, notes)[0], records
    fit = _screened(screening := Screening(records, request.at_rest), request, notes)
    if rejected := screening.report(fit.model, notes):
        return dataclasses.replace(fit, rejected=rejected), screening.records()
    return fit, records
