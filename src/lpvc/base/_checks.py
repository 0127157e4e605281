"""Argument checks and the stated limits, shared by every public call."""

from __future__ import annotations

import datetime
import difflib
import math
import numbers
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from lpvc.base._errors import DataError

Array = NDArray[np.float64]
Indices = NDArray[np.signedinteger[Any]]

# docs/reference.md lists these.
MAX_CHANNELS = 256
MAX_DEGREE = 32
MAX_ORDER = 512
MAX_PARAMETERS = 10_000
MAX_WORD_LENGTH = 1024
MAX_WORDS = 2_000_000
MAX_WORD_ENTRIES = 10_000_000
MAX_FILE_VALUES = 2_000_000_000
MAX_RESULT_VALUES = 100_000_000
MAX_DRAWS = 100_000
MAX_COMPRESSION = 200

# A short chunk may well have more channels than samples, but not this many.
_WIDEST_SHORT_CHUNK = 64


def as_real(value: Any, name: str) -> Array:
    """Contiguous float64, with NaN for what is masked. It may share the caller's memory."""
    if type(value) is np.ndarray and value.dtype == np.float64 and value.flags.c_contiguous and value.flags.aligned:
        return value
    try:
        array = np.asanyarray(value)
    except (ValueError, TypeError) as error:
        raise DataError(f"{name} is not a rectangular array of numbers: give every row the same length") from error
    if array.dtype.kind == "c":
        raise DataError(f"{name} is complex: pass its real part, or the real and imaginary parts as two channels")
    if array.dtype.kind not in "biufO":
        raise DataError(f"{name} must hold numbers, not {array.dtype}: convert it, or read the file with lpvc.read")
    try:
        if np.ma.isMaskedArray(array):
            array = np.ma.filled(array.astype(np.float64), np.nan)
        return np.require(array, np.float64, ["C", "A", "E"])
    except (ValueError, TypeError, OverflowError) as error:
        raise DataError(f"{name} must hold real numbers only: {error}") from error


def as_signal(value: Any, name: str) -> Array:
    """An (N, channels) array."""
    array = as_real(value, name)
    if array.ndim == 1:
        return array[:, None]
    if array.ndim != 2:
        raise DataError(
            f"{name} has shape {array.shape}: it must be (samples, channels), or (samples,) for one channel. "
            "Pass several experiments as a list of Data"
        )
    if array.shape[1] > max(array.shape[0], _WIDEST_SHORT_CHUNK):
        raise DataError(f"{name} has shape {array.shape}, which looks transposed: time comes first, so pass {name}.T")
    require_within(array.shape[1], MAX_CHANNELS, f"channels in {name}")
    return array


def as_signals(**given: Any) -> list[Array]:
    """Signals of one length. None becomes a signal with no channels."""
    signals = {name: as_signal(value, name) for name, value in given.items() if value is not None}
    if not signals:
        raise DataError(f"none of {', '.join(given)} is given, so the number of samples is unknown")
    length = max(len(signal) for signal in signals.values())
    for name, signal in signals.items():
        if len(signal) != length and signal.shape != (0, 1):
            sizes = ", ".join(f"{other} has {len(values)}" for other, values in signals.items())
            remedy = f"{name} looks transposed, so pass {name}.T" if signal.shape[1] == length else "cut them alike"
            raise DataError(f"the signals have unequal lengths: {sizes} samples; {remedy}")
    # An empty list, beside longer signals, says "no channels" too.
    return [signals[n] if n in signals and len(signals[n]) == length else np.empty((length, 0)) for n in given]


def is_finite(array: Array) -> bool:
    # A dot product is the quickest pass, and needs no temporary. It can overflow, so "no" is checked.
    flat = array.reshape(-1)
    if flat.size > 4096:
        with np.errstate(all="ignore"):
            if math.isfinite(np.einsum("i,i", flat, flat)):
                return True
    return bool(np.isfinite(flat).all())


def require_finite_signal(
    signal: Array, name: str, channels: Sequence[str] | None = None, *, allow_nan: bool = False, first: int = 0
) -> None:
    if is_finite(signal):
        return
    bad = np.isinf(signal) if allow_nan else ~np.isfinite(signal)
    if bad.any():
        sample, channel = divmod(int(bad.argmax()), signal.shape[1])
        kind = "NaN (missing or masked)" if np.isnan(signal[sample, channel]) else "infinite"
        label = repr(channels[channel]) if channels else channel
        remedy = "Data.split_at_gaps(keep_missing_outputs=True), or --split-gaps on the command line,"
        if name.split()[0] == "y":
            remedy = "identify and refine fit through NaN in y. Elsewhere Data.split_at_gaps(), or --split-gaps,"
        raise DataError(
            f"{name} is {kind} at sample {first + sample}, channel {label} ({np.count_nonzero(bad)} such values). "
            f"{remedy} gives the clean stretches as a list of records"
        )


def as_finite(value: Any, name: str, shape: tuple[int, ...] | None = None) -> Array:
    array = as_real(value, name)
    if shape is not None and array.shape != shape:
        if array.size != math.prod(shape) or sum(size != 1 for size in shape) > 1:
            raise DataError(f"{name} has shape {array.shape}, but must have shape {shape}")
        array = array.reshape(shape)
    if not np.isfinite(array).all():
        raise DataError(f"{name} has a NaN or infinite entry: every entry must be a finite number")
    return array


def as_moments(moments: Any, letters: int) -> Array:
    """E[mu^2] for each letter. The constant's 1 may be left out."""
    array = as_finite(moments, "moments").reshape(-1)
    if len(array) == letters - 1:
        array = np.concatenate([[1.0], array])
    if len(array) != letters or not array.min() > 0:
        raise DataError(f"moments must be {letters} positive numbers, [1, E[p1^2], ...], not {array.tolist()}")
    return array


def as_covariance(value: Any, name: str, size: int) -> Array:
    matrix = as_finite(value, name, (size, size))
    scale = np.sqrt(np.abs(np.diag(matrix)))
    if size:
        unit = matrix / np.outer(scale, scale) if scale.all() else None
        if unit is None or not np.allclose(unit, unit.T, atol=1e-10) or np.linalg.eigvalsh(unit)[0] <= 0:
            raise DataError(f"{name} must be a symmetric, positive definite matrix")
    return matrix


def as_count(value: Any, name: str, least: int = 1, most: int | None = None) -> int:
    if isinstance(value, bool) or not isinstance(value, (int, np.integer)) or value < least:
        raise DataError(f"{name} must be a whole number of at least {least}, not {value!r}")
    if most is not None and value > most:
        raise DataError(f"{name} is {value}, past the limit of {most:,}: ask for less")
    return int(value)


def as_order(order: Any) -> int | None:
    return None if order is None else as_count(order, "order", 1, MAX_ORDER)


def as_flag(value: Any, name: str) -> bool:
    if not isinstance(value, (int, np.bool_, np.integer)) or value not in (0, 1):
        raise DataError(f"{name} must be True or False, not {value!r}")
    return bool(value)


def as_interval(dt: Any, name: str = "dt") -> float | None:
    """A duration counts in seconds."""
    if dt is None:
        return None
    value = dt.to_timedelta64() if hasattr(dt, "to_timedelta64") else dt
    if isinstance(value, datetime.timedelta):
        value = value.total_seconds()
    elif isinstance(value, np.timedelta64):
        has_length = np.datetime_data(value.dtype)[0] not in ("generic", "Y", "M")
        value = value / np.timedelta64(1, "s") if has_length else None
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not 0 < float(value) < math.inf:
        raise DataError(f"{name} must be a positive number, a duration or None, not {dt!r}")
    return float(value)


def as_names(names: Any, count: int, signal: str) -> tuple[str, ...]:
    if names is None:
        return tuple(f"{signal}{k + 1}" for k in range(count))
    listed = tuple(names) if np.iterable(names) and not isinstance(names, str) else (names,)
    if len(listed) != count or not all(isinstance(name, str) for name in listed):
        raise DataError(f"{signal}_names must be {count} strings, one for each channel of {signal}, not {names!r}")
    return tuple(str(name) for name in listed)


def require_choice(value: Any, name: str, choices: Sequence[str | None]) -> None:
    if (value is None or isinstance(value, str)) and value in choices:
        return
    listed = ", ".join(repr(choice) for choice in choices)
    raise DataError(f"{name} must be one of {listed}, not {value!r}{suggestion(str(value), choices)}")


def suggestion(word: str, choices: Sequence[str | None]) -> str:
    close = difflib.get_close_matches(word, [choice for choice in choices if choice], n=1)
    return f". Did you mean {close[0]!r}?" if close else ""


def require_within(count: int, limit: int, what: str) -> None:
    if count > limit:
        shown = f"{count:,}" if count < 10**15 else "over 10^15"
        raise DataError(f"{shown} {what} is past the limit of {limit:,}: ask for less")


def read_only(array: Array) -> Array:
    view = array.view()
    view.flags.writeable = False
    return view


def frozen_copy(array: Array) -> Array:
    """A copy in memory that cannot be made writable again."""
    return np.frombuffer(array.tobytes(), np.float64).reshape(array.shape)
