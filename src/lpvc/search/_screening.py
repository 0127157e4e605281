"""Leaving bad samples out of a fit: suspects before it, and after it those that the model confirms."""

from __future__ import annotations

import functools

import numpy as np

from lpvc.base._checks import Array
from lpvc.diagnostics._assumptions import rounding_errors
from lpvc.diagnostics._bad_samples import (
    DEVIATIONS,
    Mask,
    clipping_levels,
    deviation,
    find_spikes,
    frozen_stretches,
    least_spikes,
    ordinary_range,
    outside,
    prediction_errors,
    spreads,
    without_misfit,
)
from lpvc.diagnostics._findings import Clipping, SamplesLeftOut
from lpvc.fitting._dead_time import Delays, shifted
from lpvc.fitting._fit import BadSamples, Notes
from lpvc.model._model import Model
from lpvc.signals._data import Data
from lpvc.signals._records import Records

# In ranges of the other values. A wild output is only a suspect. An absurd value needs no model to confirm it.
_WILD, _ABSURD = 1.0, 20.0
# A real pulse of that size moves some output beyond its usual range within so many samples.
_ANSWER_SAMPLES = 500
# A frozen output is this many deviations from its prediction, in the root mean square.
_FROZEN_DEVIATIONS = 3.0
# The samples from which a record's state is estimated.
_INITIAL_SAMPLES = 256


class Screening:
    """Masks lie over all records end to end."""

    def __init__(self, records: list[Data], at_rest: bool) -> None:
        self._given, self._at_rest, self._all = records, at_rest, Records.of(records)
        y = self._all.y
        self._absurd_y, wild = (self._apart(y, gap) for gap in (_ABSURD, _WILD))
        # A record may start far from rest, and a fast plant leaves a gap on its way in.
        for part in self._all.slices():
            wild[part] &= self._absurd_y[part] | ~np.logical_and.accumulate(wild[part])
        self._stretches = [
            (k, slice(part.start + found.start, part.start + found.stop))
            for part in self._all.slices()
            for k, column in enumerate(np.where(wild[part], np.nan, y[part]).T if wild.any() else y[part].T)
            for found in frozen_stretches(column)
        ]
        self._wild, self._spikes = wild, np.zeros_like(wild)
        # The share of each output's variance that lies in the samples which the last revision changed.
        self.weight_of_change = np.zeros(y.shape[1])
        self._drives = self._unanswered(np.hstack([self._apart(s, _ABSURD) for s in (self._all.u, self._all.p)]))

    @staticmethod
    def _apart(signal: Array, gap: float) -> Mask:
        mask = np.zeros(signal.shape, bool)
        for column, flags in zip(signal.T, mask.T, strict=True):
            if np.isfinite(limits := ordinary_range(column, gap)).all():
                flags[:] = outside(column, limits)
        return mask

    def _unanswered(self, absurd: Mask) -> Mask:
        """Of the absurd values in u and p: those that y does not answer. A first level is the rest before a step."""
        for k in np.flatnonzero(absurd.any(axis=0)):
            after = np.zeros(len(absurd), bool)
            for part in self._all.slices():
                absurd[part, k] &= ~np.logical_and.accumulate(absurd[part, k])
                for time in np.flatnonzero(absurd[part, k]):
                    after[part][time + 1 : time + _ANSWER_SAMPLES] = True
            # A logger that fails writes its sentinel to all channels at once.
            y = np.where(absurd[:, k, None], np.nan, self._all.y)
            spans = [
                np.fmax.reduce(y[at], initial=-np.inf) - np.fmin.reduce(y[at], initial=np.inf) for at in (after, ~after)
            ]
            usual = np.where(np.isfinite(spans[1]), spans[1], np.diff(np.nanquantile(y, [0.1, 0.9], axis=0), axis=0)[0])
            if (spans[0] > _FROZEN_DEVIATIONS * usual).any():
                absurd[:, k] = False
        return absurd

    def _frozen(self) -> Mask:
        mask = np.zeros_like(self._wild)
        for channel, part in self._stretches:
            mask[part, channel] = True
        return mask

    def _left_out(self) -> Mask:
        return self._wild | self._spikes | self._frozen()

    def _held_drives(self, part: slice) -> tuple[Array, Array]:
        """u and p, with the last good value in place of an absurd one."""
        u, p, bad = self._all.u[part], self._all.p[part], self._drives[part]
        if not bad.any():
            return u, p
        last_good = np.maximum.accumulate(np.where(bad, 0, np.arange(len(bad))[:, None]))
        both = np.take_along_axis(np.hstack([u, p]), last_good, axis=0)
        return np.ascontiguousarray(both[:, : u.shape[1]]), np.ascontiguousarray(both[:, u.shape[1] :])

    def records(self) -> list[Data]:
        """With NaN for a bad output. A bad input ends a record, unless the next one would have to start at rest."""
        left_out, kept = self._left_out(), []
        for record, part in zip(self._given, self._all.slices(), strict=True):
            if not (left_out[part].any() or self._drives[part].any()):
                kept.append(record)
                continue
            record = record._copy()
            record._y, (record._u, record._p) = np.where(left_out[part], np.nan, record.y), self._held_drives(part)
            good = ~self._drives[part].any(axis=1) | self._at_rest
            edges = np.flatnonzero(np.diff(good, prepend=False, append=False)).reshape(-1, 2).tolist()
            kept += [record[start:stop] for start, stop in edges]
        return kept

    def _spikes_in(self, core: Model, delays: Delays, part: slice, hidden: Mask, least: Array) -> tuple[Mask, Array]:
        """One record's spikes, and its errors once those are hidden too. Without a suspect they are left as NaN."""
        y, (u, p), late = self._all.y[part], self._held_drives(part), max(delays, default=0)
        u, head = shifted(u, delays), slice(_INITIAL_SAMPLES)
        errors_without = functools.partial(prediction_errors, core._system, np.zeros(core.order), (y, u, p))
        spikes = find_spikes(errors_without, hidden, self._spikes[part], least)
        if hidden.any() or spikes[head].any():
            # They may be the start's own transient.
            x0 = core.initial_state(Data(np.where((hidden | spikes)[head], np.nan, y[head]), u[head], p[head]))
            errors_without = functools.partial(prediction_errors, core._system, x0, (y, u, p))
            spikes = find_spikes(errors_without, hidden, spikes, least)
        # While the state hangs on inputs that are not known, the errors say nothing of the sensor.
        spikes[:late] = False
        spikes &= ~np.logical_and.accumulate(spikes)
        for time in np.flatnonzero(self._drives[part].any(axis=1)):
            spikes[time : time + late + 2 * core.order + 1] = False
        return spikes, errors_without(hidden | spikes) if (hidden | spikes).any() else np.broadcast_to(np.nan, y.shape)

    def revise(self, core: Model, delays: Delays) -> bool:
        """Judge the samples by this model, whose inputs come so late. True if that changes which ones are left out."""
        before, hidden = self._left_out(), self._wild | self._frozen()
        least = least_spikes(np.where(hidden, np.nan, self._all.y) if hidden.any() else self._all.y)
        found = [self._spikes_in(core, delays, part, hidden[part], least) for part in self._all.slices()]
        self._spikes = np.concatenate([spikes for spikes, _ in found])
        if not (self._spikes.any() or before.any()):
            return False
        errors, held = np.concatenate([own for _, own in found]), map(self._held_drives, self._all.slices())
        drives = np.concatenate([np.hstack([shifted(u, delays), p]) for u, p in held])
        usual = np.where(hidden | self._spikes, np.nan, errors)
        noise = np.maximum([deviation(column) for column in usual.T], 1e-2 * least)
        self._wild &= self._absurd_y | ~(np.abs(errors) < DEVIATIONS * noise)
        self._stretches = [
            (k, part)
            for k, part in self._stretches
            if np.sqrt(np.mean(errors[part, k] ** 2)) > _FROZEN_DEVIATIONS * noise[k]
        ]
        # Only a pulse of input can give an absurd output by right.
        certain = self._wild & self._absurd_y & ~self._apart(drives, _WILD).any()
        self._wild, self._spikes = certain | without_misfit(self._wild, drives), without_misfit(self._spikes, drives)
        changed = self._left_out() != before
        self.weight_of_change = np.nanmean(np.where(changed, errors, 0) ** 2, axis=0) / np.nanvar(self._all.y, axis=0)
        return bool(changed.any())

    def _faults(self) -> list[BadSamples]:
        first = self._given[0]
        kinds = (
            ("spike", self._spikes | (self._wild & ~self._absurd_y), first.y_names),
            ("absurd", self._wild & self._absurd_y, first.y_names),
            ("frozen", self._frozen(), first.y_names),
            ("absurd", self._drives, first.u_names + first.p_names),
        )
        return [
            BadSamples(number, names[k], kind, tuple(np.flatnonzero(mask[part, k]).tolist()))
            for kind, mask, names in kinds
            if mask.any()
            for number, part in enumerate(self._all.slices())
            for k in np.flatnonzero(mask[part].any(axis=0))
        ]

    def report(self, model: Model, notes: Notes) -> tuple[BadSamples, ...]:
        """Warn of what was left out, and of a sensor that clips."""
        if faults := self._faults():
            places = tuple(fault._describe(len(self._given) > 1) for fault in faults)
            notes.add(SamplesLeftOut(sum(len(fault.samples) for fault in faults), places))
        y, noise = self._all.y, np.sqrt(np.diag(model.Q[0]))
        y = np.where(self._wild, np.nan, y) if self._wild.any() else y
        for name, column, error, rounding in zip(self._given[0].y_names, y.T, noise, rounding_errors(y), strict=True):
            # An output that the model explains dwells at its extremes by right.
            if error > 2 * rounding + 1e-3 * spreads(column[:, None])[0] and (levels := clipping_levels(column)):
                notes.add(Clipping(name, tuple(levels)))
        return tuple(faults)
