"""Fitting with a dead time: the inputs are shifted for the fit, and the model gets the shift back as states."""

from __future__ import annotations

import numpy as np
from scipy import linalg

from lpvc.base._checks import Array
from lpvc.estimation._spec import Delays
from lpvc.estimation.preparation._scaling import Scaling
from lpvc.model._delay import DelayLines, delay_lines
from lpvc.model._model import Model
from lpvc.signals._records import Records

# Enough for a prior on the registers' contents.
_CORRELATION_SAMPLES = 32_768


def separate_inputs(u: Array, scaling: Scaling) -> Array:
    """Standard inputs are mixtures. These are the user's own, with a mean of 0 and a deviation of 1."""
    return u @ _separation(scaling).T


def _separation(scaling: Scaling) -> Array:
    back = np.linalg.inv(scaling.u.gain)
    return back / np.linalg.norm(back, axis=1, keepdims=True)


def shifted(u: Array, delays: Delays) -> Array:
    """One record's inputs, each so many samples later. Outside the record an input keeps its nearest value."""
    if not any(delays):
        return u
    late = np.empty_like(u)
    for column, out, delay in zip(u.T, late.T, np.clip(delays, -len(u), len(u)).tolist(), strict=True):
        if delay >= 0:
            out[:delay], out[delay:] = column[:1], column[: len(u) - delay]
        else:
            out[:delay], out[delay:] = column[-delay:], column[-1:]
    return late


def core_of(model: Model) -> tuple[Model, Delays]:
    """The model without the states that only hold a dead time, and that dead time."""
    lines = delay_lines(model._system)
    return (without_lines(model, lines), lines.delays) if lines else (model, (0,) * model._system.nu)


def without_lines(model: Model, lines: DelayLines) -> Model:
    return Model._of(lines.core_of(model._system), model.Q, **model._extras() | {"state_covariance": None})


def delayed(records: Records, scaling: Scaling, delays: Delays, skip: int) -> Records:
    """With each input shifted, and without the first `skip` samples of each record.

    Unless the plant is at rest before its records, `skip` must cover the longest delay.
    """
    if any(delays):
        separation = _separation(scaling)
        separate = np.dot(records.u, separation.T)
        for part in records.slices():
            separate[part] = shifted(separate[part], delays)
        records = records._replace(u=np.dot(separate, np.linalg.inv(separation).T))
    return (
        records._replace(bounds=records.bounds[records.lengths > skip] + np.array([skip, 0], np.int64))
        if skip
        else records
    )


def input_correlations(records: Records, scaling: Scaling, lags: int) -> Array:
    """Each input's autocorrelation, (nu, lags)."""
    u = separate_inputs(records.joined(records.u)[:_CORRELATION_SAMPLES], scaling).T
    covariances = np.fft.irfft(np.abs(np.fft.rfft(u, 2 * (u.shape[1] + lags))) ** 2)[:, :lags]
    return covariances / np.maximum(covariances[:, :1], 1e-300)


def with_delay_states(core: Model, scaling: Scaling, delays: Delays, correlations: Array) -> Model:
    """The registers hold centred and scaled inputs, so x = 0 is still the operating point."""
    gain = 1 / np.linalg.norm(scaling.u.inverse().gain, axis=1)
    lines = DelayLines(delays, gain, -gain * scaling.u.origin)
    spreads = (linalg.toeplitz(row[:delay]) for row, delay in zip(correlations, delays, strict=True) if delay)
    extras = core._extras() | {"state_covariance": linalg.block_diag(core.state_covariance, *spreads)}
    return Model._of(lines.before(core._system), core.Q, **extras)
