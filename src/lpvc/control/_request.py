"""From the arguments of a design to the plant that it is for."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from lpvc.base._checks import Array, as_count, as_finite, as_flag, as_interval, as_real, require_choice
from lpvc.base._errors import AssumptionWarning, DataError, DesignError, IdentificationError, warn
from lpvc.control._plant import Channels, Plant, require_linear
from lpvc.control._region import MOST_CHANNELS, Region
from lpvc.model._model import Model
from lpvc.results._fit import Fit
from lpvc.signals._records import Records

Channel = int | str
Choice = Channel | Sequence[Channel] | None

# The worst of so many lies about two standard errors out, and the plant is worse than that one time in 21.
_DRAWS = 20
# A response time times its bandwidth. Two lags reach 90% at 3.9, and the regulator behind them adds the rest.
_RISE = 5.0
# After the dead time. The first keeps the bandwidth below half the Nyquist frequency, and the second well above the
# lowest frequency at which a loop is checked.
_FEWEST_SAMPLES, _MOST_SAMPLES = 4, 100_000
# As many modes as a column of labels may have, and the points of a grid with one smooth channel in each.
_MOST_MODES, _MOST_POINTS = 32, 1312
# A p_range may pass the model's by this share, as it does when the printed one is typed in.
_ROUNDED = 0.01


def model_of(source: Any, name: str) -> Model:
    if not isinstance(source, (Fit, Model)):
        raise DataError(f"{name} must be an lpvc.Fit or an lpvc.Model, not {type(source).__name__}")
    return source.model if isinstance(source, Fit) else source


def as_positive(value: Any, name: str, above: float = 0) -> float:
    if not (number := float(as_finite(value, name, ()))) > above:
        raise DataError(f"{name} must be above {above:g}, not {number:g}")
    return number


def as_ranges(value: Any, name: str, count: int, finite: bool = True) -> Array:
    ranges = as_finite(value, name) if finite else as_real(value, name)
    ranges = np.tile(ranges, (count, 1)) if ranges.shape == (2,) else ranges.copy()
    if ranges.shape != (count, 2) or not (ranges[:, 0] < ranges[:, 1]).all():
        raise DataError(f"{name} must be a (low, high) for each of {count} channels, with low below high, not {value}")
    return ranges


def as_limits(limits: Any, count: int) -> Array:
    return as_ranges((-np.inf, np.inf) if limits is None else limits, "limits", count, finite=False)


def _positions(choice: Any, names: Sequence[str], signal: str) -> tuple[int, ...]:
    keys = list(range(len(names))) if choice is None else np.array(choice, object).ravel().tolist()
    if not (names and keys):
        raise DataError(f"a design needs a channel of {signal}, and there is none")
    positions = []
    for key in keys:
        if isinstance(key, str):
            require_choice(key, signal, names)
        elif as_count(key, signal, 0) >= len(names):
            raise DataError(f"{signal} is {key}, but the model's channels are {list(names)}, counted from 0")
        positions.append(names.index(key) if isinstance(key, str) else int(key))
    if len(set(positions)) < len(positions):
        raise DataError(f"{signal} names a channel twice: {choice}")
    return tuple(positions)


def _needed(signal: str) -> DataError:
    return DataError(
        f"{signal}_range is needed, as there is no record to take it from: pass a fit from lpvc.identify, "
        f"or the usual (low, high) of each channel of {signal}"
    )


def _channels(choice: Any, names: Sequence[str], signal: str, given: Any, recorded: Array | None) -> Channels:
    used = _positions(choice, names, signal)
    if given is not None:
        ranges = as_ranges(given, f"{signal}_range", len(names))
        # The standard deviation of a signal that is spread evenly over its range.
        return Channels(used, ranges.mean(axis=1), np.ptp(ranges, axis=1) / np.sqrt(12))
    if recorded is None:
        raise _needed(signal)
    channels = Channels(used, np.nanmean(recorded, axis=0), np.nanstd(recorded, axis=0))
    if not channels.scale.all():
        raise DataError(f"{names[used[channels.scale.argmin()]]} never moved in the record: leave it out of {signal}")
    return channels


def _within(box: Array, known: Array) -> Array:
    inside = box.clip(*known.T[..., None])
    if np.any(np.abs(box - inside).max(axis=1) > _ROUNDED * np.ptp(known, axis=1)) or not np.ptp(inside, axis=1).all():
        raise DataError(f"p_range must lie within {known.tolist()}, as the model knows nothing beyond that")
    return inside


def _region(model: Model, given: Any, recorded: Array | None) -> Region:
    system = model._system
    known, channels = system.scheduling.known_p_range, system.external
    if given is not None:
        box = as_ranges(given, "p_range", channels)
        box = box if known is None else _within(box, known)
    elif known is not None or not channels:
        box = np.empty((0, 2)) if known is None else known.copy()
    elif recorded is not None:
        box = np.column_stack([recorded.min(axis=0), recorded.max(axis=0)])
    else:
        raise _needed("p")
    used = [k for k in system.scheduling.used_channels if box[k, 0] < box[k, 1]]
    if system.scheduling.is_affine:
        used = [k for k in used if system.dynamics()[1 + k].any() or system.readout()[1 + k].any()]
    modes = box.mean(axis=1)[None]
    box[box[:, 0] == box[:, 1]] += [-1, 1]
    # Channels that are only ever 0 or 1 mark modes, and most of their box is no state of the plant.
    if switches := [k for k in used if recorded is not None and np.isin(recorded[:, k], (0, 1)).all()]:
        assert recorded is not None
        seen = np.unique(recorded[:, switches], axis=0)
        modes = np.repeat(modes, len(seen), axis=0)
        modes[:, switches] = seen
    if len(smooth := tuple(k for k in used if k not in switches)) > MOST_CHANNELS:
        raise DesignError(
            f"the model depends on {len(smooth)} scheduling signals, and a design can cover {MOST_CHANNELS}: "
            "fit it with those that matter most"
        )
    region = Region(box, smooth, modes)
    if len(modes) > _MOST_MODES or len(region.grid()) > _MOST_POINTS:
        raise DesignError(
            f"the record has {len(modes)} modes, too many for one design: fit and design for a few at a time"
        )
    return region


def _draws(source: Fit | Model) -> tuple[Model, ...]:
    if not isinstance(source, Fit):
        return ()
    try:
        return tuple(source.sample(_DRAWS))
    except IdentificationError as error:
        warn(AssumptionWarning(f"the design takes the model as exact, because {error}"))
        return ()


def as_plant(source: Any, y: Any, u: Any, robust: Any, y_range: Any, u_range: Any, p_range: Any) -> Plant:
    model = model_of(source, "fit")
    require_linear(model)
    kept = source._records() if isinstance(source, Fit) else ()
    recorded = Records.of(kept)[:3] if kept else (None, None, None)
    outputs = _channels(y, model.y_names, "y", y_range, recorded[0])
    inputs = _channels(u, model.u_names, "u", u_range, recorded[1])
    region = _region(model, p_range, recorded[2])
    return Plant(model, _draws(source) if as_flag(robust, "robust") else (), outputs, inputs, region)


def as_bandwidth(response_time: Any, plant: Plant, dead_time: int) -> float:
    """In radians a sample."""
    samples = as_positive(as_interval(response_time, "response_time") or 0, "response_time") / plant.dt
    if samples < (least := dead_time + _FEWEST_SAMPLES) * (1 - 1e-9):
        cause = f"the dead time of {dead_time * plant.dt:.4g}" if dead_time else f"the sample time of {plant.dt:.4g}"
        raise DesignError(
            f"{cause} forbids a response time of {samples * plant.dt:.4g}: ask for {least * plant.dt:.4g} or more"
        )
    if samples > _MOST_SAMPLES:
        raise DataError(f"response_time is {samples:.3g} samples: give it in the unit of dt, or resample the record")
    return _RISE / (samples - dead_time)
