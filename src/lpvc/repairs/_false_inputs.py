"""Values of u and p that the plant never saw: absurd ones that y does not answer, and short dropouts."""

from __future__ import annotations

import numpy as np

from lpvc.base._checks import Array
from lpvc.diagnostics._bad_samples import ABSURD, DEVIATIONS, WILD, Mask, apart, deviation, prediction_errors
from lpvc.estimation._spec import Delays
from lpvc.estimation.preparation._dead_time import shifted
from lpvc.model._model import Model
from lpvc.repairs._suspects import brief, excursions, in_each_record, without_wraps
from lpvc.signals._data import Data, runs_of
from lpvc.signals._records import Records, filled_forward

# A real pulse of an absurd size moves some output by several times its usual range within so many samples.
_ANSWER_SAMPLES, _ANSWER_RANGES = 500, 3.0
# A false input shows in the prediction errors for about so many samples, beyond the model's own delay.
_DROPOUT_SAMPLES = 8
# The samples from which a record's state is estimated.
INITIAL_SAMPLES = 256


def _unanswered(records: Records, absurd: Mask) -> Mask:
    """Of the absurd values in u and p: those that y does not answer. A first level is the rest before a step."""
    for k in np.flatnonzero(absurd.any(axis=0)):
        after = np.zeros(len(absurd), bool)
        for part in records.slices():
            absurd[part, k] &= ~np.logical_and.accumulate(absurd[part, k])
            for time in np.flatnonzero(absurd[part, k]):
                after[part][time + 1 : time + _ANSWER_SAMPLES] = True
        # A logger that fails writes its sentinel to all channels at once.
        y = np.where(absurd[:, k, None], np.nan, records.y)
        spans = [
            np.fmax.reduce(y[at], initial=-np.inf) - np.fmin.reduce(y[at], initial=np.inf) for at in (after, ~after)
        ]
        usual = np.where(np.isfinite(spans[1]), spans[1], np.diff(np.nanquantile(y, [0.1, 0.9], axis=0), axis=0)[0])
        if (spans[0] > _ANSWER_RANGES * usual).any():
            absurd[:, k] = False
    return absurd


class FalseInputs:
    """The masks lie over [u, p] of all records end to end."""

    def __init__(self, records: Records) -> None:
        self._records, drives = records, (without_wraps(records.u), records.p)
        self.absurd = _unanswered(records, np.hstack([apart(signal, ABSURD) for signal in drives]))
        # A dropout far outside the range would spoil the model that is to judge it, so that one starts as left out.
        wild = np.hstack([apart(signal, WILD) for signal in drives])
        wild = _unanswered(records, in_each_record(brief, wild, records) & ~self.absurd) if wild.any() else wild
        self._wild = self.dropouts = wild
        jumps = np.hstack([in_each_record(excursions, signal, records) for signal in drives])
        self._suspects = jumps & ~self.absurd | self._wild

    def times(self, part: slice) -> Mask:
        return np.asarray((self.absurd[part] | self.dropouts[part]).any(axis=1))

    def mended(self, part: slice, dropouts: Mask | None = None) -> tuple[Array, Array]:
        """u and p, with the last good value in place of a bad one."""
        u, p = self._records.u[part], self._records.p[part]
        if not (bad := self.absurd[part] | (self.dropouts if dropouts is None else dropouts)[part]).any():
            return u, p
        both = filled_forward(np.hstack([u, p]), bad)
        return np.ascontiguousarray(both[:, : u.shape[1]]), np.ascontiguousarray(both[:, u.shape[1] :])

    def revise(self, core: Model, delays: Delays, hidden: Mask) -> bool:
        """After a dropout the prediction is far off with the logged values, and ordinary with the last good one.

        One that is far outside the range counts as a dropout unless y answers it. The outputs that are `hidden` do not
        count. True if that changes which samples are dropouts.
        """
        found, window = np.zeros_like(self._suspects), max(delays, default=0) + 2 * core.order + _DROPOUT_SAMPLES
        for part in (part for part in self._records.slices() if self._suspects[part].any()):
            y, head, runs = self._records.y[part], slice(INITIAL_SAMPLES), []
            for u, p in (self.mended(part, dropouts) for dropouts in (self._suspects, found)):
                u = shifted(u, delays)
                x0 = core.initial_state(Data(np.where(hidden[part], np.nan, y)[head], u[head], p[head]))
                runs.append(
                    np.where(hidden[part], np.nan, prediction_errors(core._system, x0, (y, u, p), hidden[part]))
                )
            mended, logged = (np.nan_to_num(run / [deviation(e) + 1e-300 for e in runs[0].T]) ** 2 for run in runs)
            for first, stop in runs_of(np.any(self._suspects[part], axis=1)):
                without, within = (squares[first : stop + window].sum(axis=0) for squares in (mended, logged))
                # Halfway to a spike. Beyond that the model is off there for another reason, and cannot judge.
                is_ordinary = mended[first : stop + window].max() < (DEVIATIONS / 2) ** 2
                is_doubtful = self._wild[part][first:stop].any() and not (without > 2 * within + DEVIATIONS**2).any()
                if is_doubtful or (is_ordinary and (within > 2 * without + DEVIATIONS**2).any()):
                    found[part][first:stop] = self._suspects[part][first:stop]
        before, self.dropouts = self.dropouts, found
        return bool((before != found).any())
