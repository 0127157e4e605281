"""Leaving bad samples out of a fit: suspects before it, and after it those that the model confirms."""

from __future__ import annotations

import functools
import itertools
from collections.abc import Callable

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
from lpvc.diagnostics._findings import Clipping, HeldOutput, SamplesLeftOut
from lpvc.diagnostics._log_faults import excursions, repeats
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
# A false input shows in the prediction errors for about so many samples, beyond the model's own delay.
_DROPOUT_SAMPLES = 8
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
        self._held = self._each(repeats, y) & ~self._absurd_y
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
        self._absurd_drives = self._unanswered(np.hstack([self._apart(s, _ABSURD) for s in self._all[1:3]]))
        # A dropout far outside the range would spoil the model that is to judge it, so that one starts as left out.
        self._excursions = np.hstack([self._each(excursions, s) for s in self._all[1:3]]) & ~self._absurd_drives
        self._dropouts = self._excursions.copy()
        if self._dropouts.any():
            self._dropouts &= np.hstack([self._apart(s, _WILD) for s in self._all[1:3]])

    @property
    def _drives(self) -> Mask:
        return self._absurd_drives | self._dropouts

    def _each(self, test: Callable[[Array], Mask], signal: Array) -> Mask:
        """For each record and channel."""
        mask = np.zeros(signal.shape, bool)
        for part, k in itertools.product(self._all.slices(), range(signal.shape[1])):
            mask[part, k] = test(signal[part, k]) if part.stop - part.start > 1 else False
        return mask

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
        return self._wild | self._spikes | self._held | self._frozen()

    def _held_drives(self, part: slice, dropouts: Mask | None = None) -> tuple[Array, Array]:
        """u and p, with the last good value in place of a bad one."""
        u, p = self._all.u[part], self._all.p[part]
        bad = self._absurd_drives[part] | (self._dropouts if dropouts is None else dropouts)[part]
        if not bad.any():
            return u, p
        last_good = np.maximum.accumulate(np.where(bad, 0, np.arange(len(bad))[:, None]))
        both = np.take_along_axis(np.hstack([u, p]), last_good, axis=0)
        return np.ascontiguousarray(both[:, : u.shape[1]]), np.ascontiguousarray(both[:, u.shape[1] :])

    def records(self) -> list[Data]:
        """With NaN for a bad output. A bad input ends a record, unless the next one would have to start at rest."""
        left_out, drives, kept = self._left_out(), self._drives, []
        for record, part in zip(self._given, self._all.slices(), strict=True):
            if not (left_out[part].any() or drives[part].any()):
                kept.append(record)
                continue
            record = record._copy()
            record._y, (record._u, record._p) = np.where(left_out[part], np.nan, record.y), self._held_drives(part)
            good = ~drives[part].any(axis=1) | self._at_rest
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
        for time in np.flatnonzero((self._absurd_drives[part] | self._dropouts[part]).any(axis=1)):
            spikes[time : time + late + 2 * core.order + 1] = False
        return spikes, errors_without(hidden | spikes) if (hidden | spikes).any() else np.broadcast_to(np.nan, y.shape)

    def _unanswered_excursions(self, core: Model, delays: Delays) -> Mask:
        """Those after which the prediction is far off with the logged values, and ordinary with the last good one."""
        found, hidden = np.zeros_like(self._excursions), self._wild | self._held | self._frozen()
        window = max(delays, default=0) + 2 * core.order + _DROPOUT_SAMPLES
        for part in (part for part in self._all.slices() if self._excursions[part].any()):
            y, head, runs = self._all.y[part], slice(_INITIAL_SAMPLES), []
            for u, p in (self._held_drives(part, dropouts) for dropouts in (self._excursions, found)):
                u = shifted(u, delays)
                x0 = core.initial_state(Data(np.where(hidden[part], np.nan, y)[head], u[head], p[head]))
                runs.append(
                    np.where(hidden[part], np.nan, prediction_errors(core._system, x0, (y, u, p), hidden[part]))
                )
            mended, logged = (np.nan_to_num(run / [deviation(e) + 1e-300 for e in runs[0].T]) ** 2 for run in runs)
            edges = np.flatnonzero(np.diff(self._excursions[part].any(axis=1), prepend=False, append=False))
            for first, stop in edges.reshape(-1, 2).tolist():
                without, within = (squares[first : stop + window].sum(axis=0) for squares in (mended, logged))
                is_ordinary = mended[first : stop + window].max() < (DEVIATIONS / 2) ** 2
                if is_ordinary and (within > 2 * without + DEVIATIONS**2).any():
                    found[part][first:stop] = self._excursions[part][first:stop]
        return found

    def revise(self, core: Model, delays: Delays) -> bool:
        """Judge the samples by this model, whose inputs come so late. True if that changes which ones are left out."""
        dropouts, self._dropouts = self._dropouts, self._unanswered_excursions(core, delays)
        is_changed, has_moved = self._revise_outputs(core, delays), (dropouts != self._dropouts).any()
        self.weight_of_change = np.full_like(self.weight_of_change, np.inf) if has_moved else self.weight_of_change
        return bool(is_changed or has_moved)

    def _revise_outputs(self, core: Model, delays: Delays) -> bool:
        before, hidden = self._left_out(), self._wild | self._held | self._frozen()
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
        # A plant with no noise and no lag holds its output by right.
        self._held &= (
            np.nansum(np.where(self._held, errors, 0) ** 2, axis=0) > self._held.sum(axis=0) * (1e-2 * least) ** 2
        )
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

    def keep_spikes(self) -> None:
        self._spikes = np.zeros_like(self._spikes)

    def _faults(self) -> list[BadSamples]:
        first = self._given[0]
        kinds = (
            ("spike", self._spikes | (self._wild & ~self._absurd_y), first.y_names),
            ("absurd", self._wild & self._absurd_y, first.y_names),
            ("frozen", self._frozen(), first.y_names),
            ("held", self._held, first.y_names),
            ("absurd", self._absurd_drives, first.u_names + first.p_names),
            ("dropout", self._dropouts, first.u_names + first.p_names),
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
        faults, first = self._faults(), self._given[0]
        if bad := [fault for fault in faults if fault.kind != "held"]:
            places = tuple(fault._describe(len(self._given) > 1) for fault in bad)
            notes.add(SamplesLeftOut(sum(len(fault.samples) for fault in bad), places))
        for name, held, column in zip(first.y_names, self._held.T, self._all.y.T, strict=True):
            if held.any():
                notes.add(HeldOutput(name, len(held) / np.sum(~held & ~np.isnan(column))))
        y, noise = self._all.y, np.sqrt(np.diag(model.Q[0]))
        y = np.where(self._wild, np.nan, y) if self._wild.any() else y
        for name, column, error, rounding in zip(self._given[0].y_names, y.T, noise, rounding_errors(y), strict=True):
            # An output that the model explains dwells at its extremes by right.
            if error > 2 * rounding + 1e-3 * spreads(column[:, None])[0] and (levels := clipping_levels(column)):
                notes.add(Clipping(name, tuple(levels)))
        return tuple(faults)
