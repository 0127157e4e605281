"""Leaving bad samples out of a fit: suspects before it, and after it those that the model confirms."""

from __future__ import annotations

import functools

import numpy as np

from lpvc.base._checks import Array
from lpvc.diagnostics._bad_samples import (
    ABSURD,
    DEVIATIONS,
    WILD,
    Mask,
    apart,
    deviation,
    find_spikes,
    frozen_stretches,
    least_spikes,
    prediction_errors,
    standing_out,
    without_misfit,
)
from lpvc.diagnostics._findings import Finding, HeldOutput, SamplesLeftOut
from lpvc.diagnostics._notes import Notes
from lpvc.estimation._spec import Delays
from lpvc.estimation.passes._trajectory import trajectory
from lpvc.estimation.preparation._dead_time import shifted
from lpvc.model._model import Model
from lpvc.repairs._false_inputs import INITIAL_SAMPLES, FalseInputs
from lpvc.repairs._suspects import in_each_record, repeats, without_wraps
from lpvc.results._fit import BadSamples
from lpvc.search._candidate import Candidate
from lpvc.signals._data import Data, runs_of
from lpvc.signals._records import Records
from lpvc.signals._repair import Repair

# A frozen output is this many times as far from its prediction as the samples around it are.
_FROZEN_DEVIATIONS = 3.0
# Bad samples with less than this share of the squared errors move the minima a little, and not the choice among them.
MISLEADING = 0.1


def has_misleading_spikes(fit: Candidate) -> bool:
    errors = trajectory(fit.records, fit.point.x0, fit.system, fit.predict)
    total = MISLEADING * np.nansum(errors**2, axis=0)

    def mislead(marked: Mask) -> bool:
        return bool(((np.where(marked, errors, 0) ** 2).sum(axis=0) > total).any())

    # A spike is at least half as far from zero as from its neighbours, which is much quicker to see.
    is_far = np.abs(errors) > [DEVIATIONS / 2 * deviation(column) for column in errors.T]
    return mislead(is_far) and mislead(standing_out(errors, least_spikes(fit.records.y)))


def left_out(faults: list[BadSamples], total: int, with_record: bool) -> list[Finding]:
    places = tuple(fault._describe(with_record) for fault in faults if fault.kind != "held")
    return [SamplesLeftOut(total, places)] if total else []


class Screening:
    """Masks lie over all records end to end."""

    def __init__(self, records: list[Data], at_rest: bool) -> None:
        self._given, self._at_rest, self._all = records, at_rest, Records.of(records)
        y = self._all.y
        self._absurd_y, wild = map(functools.partial(apart, without_wraps(y)), (ABSURD, WILD))
        # A record may start far from rest, and a fast plant leaves a gap on its way in.
        for part in self._all.slices():
            wild[part] &= self._absurd_y[part] | ~np.logical_and.accumulate(wild[part])
        self._held = in_each_record(repeats, y, self._all) & ~self._absurd_y
        wild &= ~self._held
        hidden = wild | self._held
        self._stretches = [
            (k, slice(part.start + found.start, part.start + found.stop))
            for part in self._all.slices()
            for k, column in enumerate(np.where(hidden[part], np.nan, y[part]).T if hidden.any() else y[part].T)
            for found in frozen_stretches(column)
        ]
        self._wild, self._spikes = wild, np.zeros_like(wild)
        # The share of each output's variance that lies in the samples which the last revision changed.
        self.weight_of_change = np.zeros(y.shape[1])
        self._inputs = FalseInputs(self._all)

    def _frozen(self) -> Mask:
        mask = np.zeros_like(self._wild)
        for channel, part in self._stretches:
            mask[part, channel] = True
        return mask

    def _hidden(self) -> Mask:
        """The outputs that the search for spikes does not see."""
        return self._wild | self._held | self._frozen()

    def _left_out(self) -> Mask:
        return self._hidden() | self._spikes

    def records(self) -> list[Data]:
        """With NaN for a bad output. A bad input ends a record, unless the next one would have to start at rest."""
        missing, kept = self._left_out(), []
        for record, part in zip(self._given, self._all.slices(), strict=True):
            if not ((is_false := self._inputs.times(part)).any() or missing[part].any()):
                kept.append(record)
                continue
            record = record._copy()
            record._y, (record._u, record._p) = np.where(missing[part], np.nan, record.y), self._inputs.mended(part)
            kept += [record[start:stop] for start, stop in runs_of(~is_false | self._at_rest)]
        return kept

    def _spikes_in(self, core: Model, delays: Delays, part: slice, hidden: Mask, least: Array) -> tuple[Mask, Array]:
        """One record's spikes, and its errors once those are hidden too. Without a suspect they are left as NaN."""
        y, (u, p), late = self._all.y[part], self._inputs.mended(part), max(delays, default=0)
        u, head = shifted(u, delays), slice(INITIAL_SAMPLES)
        errors_without = functools.partial(prediction_errors, core._system, np.zeros(core.order), (y, u, p))
        spikes = find_spikes(y, errors_without, hidden, self._spikes[part], least)
        if hidden.any() or spikes[head].any():
            # They may be the start's own transient.
            x0 = core.initial_state(Data(np.where((hidden | spikes)[head], np.nan, y[head]), u[head], p[head]))
            errors_without = functools.partial(prediction_errors, core._system, x0, (y, u, p))
            spikes = find_spikes(y, errors_without, hidden, spikes, least)
        # While the state hangs on inputs that are not known, the errors say nothing of the sensor.
        spikes[:late] = False
        spikes &= ~np.logical_and.accumulate(spikes)
        for time in np.flatnonzero(self._inputs.times(part)):
            spikes[time : time + late + 2 * core.order + 1] = False
        return spikes, errors_without(hidden | spikes) if (hidden | spikes).any() else np.broadcast_to(np.nan, y.shape)

    def revise(self, core: Model, delays: Delays) -> bool:
        """Judge the samples by this model, whose inputs come so late. True if that changes which ones are left out."""
        has_moved = self._inputs.revise(core, delays, self._hidden())
        is_changed = self._revise_outputs(core, delays)
        self.weight_of_change = np.full_like(self.weight_of_change, np.inf) if has_moved else self.weight_of_change
        return bool(is_changed or has_moved)

    def _confirmed_stretches(self, errors: Array, noise: Array) -> list[tuple[int, slice]]:
        """A sensor that comes back finds the plant where the model has it. A plant that was at rest is not there."""
        ends, after = set(self._all.bounds[:, 1].tolist()), {}
        for k, part in self._stretches:
            if part.stop not in ends and not np.isnan(errors[part.stop, k]):
                after[k, part.stop] = abs(errors[part.stop, k])
        # One that does not come back is judged by the others.
        worst = [max((size for (j, _), size in after.items() if j == k), default=0) for k in range(len(noise))]
        return [
            (k, part)
            for k, part in self._stretches
            if np.sqrt(np.mean(errors[part, k] ** 2))
            > _FROZEN_DEVIATIONS * max(noise[k], after.get((k, part.stop), worst[k]))
        ]

    def _revise_outputs(self, core: Model, delays: Delays) -> bool:
        before, hidden = self._left_out(), self._hidden()
        least = least_spikes(np.where(hidden, np.nan, self._all.y) if hidden.any() else self._all.y)
        found = [self._spikes_in(core, delays, part, hidden[part], least) for part in self._all.slices()]
        self._spikes = np.concatenate([spikes for spikes, _ in found])
        if not (self._spikes.any() or before.any()):
            return False
        errors, held = np.concatenate([own for _, own in found]), map(self._inputs.mended, self._all.slices())
        drives = np.concatenate([np.hstack([shifted(u, delays), p]) for u, p in held])
        usual = np.where(hidden | self._spikes, np.nan, errors)
        noise = np.maximum([deviation(column) for column in usual.T], 1e-2 * least)
        self._wild &= self._absurd_y | ~(np.abs(errors) < DEVIATIONS * noise)
        # A plant with no noise and no lag holds its output by right.
        self._held &= (
            np.nansum(np.where(self._held, errors, 0) ** 2, axis=0) > self._held.sum(axis=0) * (1e-2 * least) ** 2
        )
        self._stretches = self._confirmed_stretches(errors, noise)
        # Only a pulse of input can give an absurd output by right.
        certain = self._wild & self._absurd_y & ~apart(drives, WILD).any()
        self._wild, self._spikes = certain | without_misfit(self._wild, drives), without_misfit(self._spikes, drives)
        changed = self._left_out() != before
        self.weight_of_change = np.nanmean(np.where(changed, errors, 0) ** 2, axis=0) / np.nanvar(self._all.y, axis=0)
        return bool(changed.any())

    def keep_spikes(self) -> None:
        self._spikes = np.zeros_like(self._spikes)

    def faults(self) -> list[BadSamples]:
        first = self._given[0]
        kinds = (
            ("spike", self._spikes | (self._wild & ~self._absurd_y), first.y_names),
            ("absurd", self._wild & self._absurd_y, first.y_names),
            ("frozen", self._frozen(), first.y_names),
            ("held", self._held, first.y_names),
            ("absurd", self._inputs.absurd, first.u_names + first.p_names),
            ("dropout", self._inputs.dropouts, first.u_names + first.p_names),
        )
        return [
            BadSamples(number, names[k], kind, tuple(np.flatnonzero(mask[part, k]).tolist()))
            for kind, mask, names in kinds
            if mask.any()
            for number, part in enumerate(self._all.slices())
            for k in np.flatnonzero(mask[part].any(axis=0))
        ]

    def holds(self) -> list[Repair]:
        """Those of the outputs whose exact repeats are left out."""
        names = self._given[0].y_names
        return [Repair("held", "y", k, names[k], (0.0,)) for k in np.flatnonzero(self._held.any(axis=0)).tolist()]

    def report(self, notes: Notes) -> tuple[BadSamples, ...]:
        """Warn of what was left out."""
        faults, first = self.faults(), self._given[0]
        notes += left_out(faults, sum(len(f.samples) for f in faults if f.kind != "held"), len(self._given) > 1)
        for name, held, column in zip(first.y_names, self._held.T, self._all.y.T, strict=True):
            if held.any():
                notes.add(HeldOutput(name, len(held) / np.sum(~held & ~np.isnan(column))))
        return tuple(faults)
