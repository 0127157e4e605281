"""The sampling interval, from a column of numbers or timestamps."""

from __future__ import annotations

import contextlib
import re
import zoneinfo
from collections.abc import Sequence
from datetime import datetime, timedelta
from typing import Any

import numpy as np

from lpvc.base._checks import Array
from lpvc.base._errors import DataError
from lpvc.reading._columns import require_decoded
from lpvc.signals._resampling import JITTER, usual_step

_SLASHED = "%Y/%m/%d %d/%m/%Y %m/%d/%Y %d/%m/%y %m/%d/%y %y/%m/%d %d/%b/%Y %d/%b/%y %Y/%b/%d %Y/%m %m/%Y"
_WORDED = "%d %b %Y", "%d %B %Y", "%d %b %y", "%b %d, %Y", "%B %d, %Y", "%b %d %Y", "%B %d %Y", "%b %Y", "%B %Y"
_DATES = *_SLASHED.split(), *_SLASHED.replace("/", "-").split(), *_WORDED, "%d.%m.%Y", "%d.%m.%y", "%Y.%m.%d", "%Y%m%d"
# Timestamps that are written as one number, by its digits.
_COMPACT = {8: "%Y%m%d", 12: "%Y%m%d%H%M", 14: "%Y%m%d%H%M%S"}
# strptime is slow, and knows no hours past 23. So it gets the dates, which repeat, and the clock is split off.
_CLOCK = re.compile(r"(?ai)(?:([^:]+)[ T,])?(\d{1,7}):([0-5]\d)(:\d\d)?([.,]\d+)? *([AP]M)? *(Z|UTC|[-+][\d:]+)?")
HOUR, DAY = 3600, 86_400
# A step of a month is 28 to 31 days.
_MONTHS_DIFFER = 0.11
# The years 1970 to 2100, as Excel and as MATLAB number their days.
_SERIAL_DATES = (25_569, 73_051), (719_529, 767_011)
_NO_TIME = {"", "nan", "nat", "none", "<na>"}
_REMEDY = "correct it, or pass time_format= (--time-format) as for strptime"
# With what they count from, if they are local times with a date.
Seconds = tuple[Array, datetime | None]


def direction(times: Array) -> int:
    """-1 if the newest row comes first, and else 1."""
    return -1 if np.nansum(np.sign(np.diff(times))) < 0 else 1


def _strptime(texts: Sequence[str], form: str) -> Seconds:
    try:
        moments = {text: datetime.strptime(text, form) for text in dict.fromkeys(texts)}
    except (ValueError, re.error) as error:
        raise DataError(f"in the time column, {error!s:.200}: {_REMEDY}") from None
    origin = moments[texts[0]]
    seconds = {text: (moment - origin).total_seconds() for text, moment in moments.items()}
    return np.array([seconds[text] for text in texts]), None if origin.tzinfo else origin


def _unwrapped(times: Array, period: int) -> Seconds:
    """A clock without a date starts again at midnight, or on the hour if it has no hours."""
    sign = direction(times)
    return times - times[0] + sign * period * np.cumsum(sign * np.diff(times, prepend=times[0]) < -period / 2), None


def _dated(dates: list[str], clock: Array, is_local: bool, forms: Sequence[str], timezone: str | None) -> Seconds:
    """By the formats that fit all the dates. Where they differ, only one may keep to its usual step."""
    readings, failure = {}, DataError(f"the time {dates[0][:40]!r} is no number and no date that fits: {_REMEDY}")
    for form in forms:
        origin = None
        try:
            origin = _strptime(dates[:1], form)[1]
            start = origin + timedelta(0, clock[0]) if origin and is_local else None
            readings[form] = _strptime(dates, form)[0] + clock - clock[0], start
        except DataError as error:
            # A format that fits the first date tells which one is out of line.
            failure = error if origin else failure
    if not readings:
        raise failure
    steps = np.array([np.diff(without_summer_time(*reading, timezone)).round() for reading in readings.values()])
    fits = np.ones(len(steps), bool)
    if (differ := np.ptp(steps, axis=0) > 1).any():
        fits = np.isclose(steps, np.median(steps, axis=1, keepdims=True), _MONTHS_DIFFER, 1)[:, differ].all(axis=1)
        if not fits.any() or np.ptp(steps[fits], axis=0).max() > 1:
            listed = " or ".join(f'"{form}"' for form in readings)
            raise DataError(f"the dates from {dates[0]!r} on are ambiguous: pass time_format={listed} (--time-format)")
    return list(readings.values())[fits.argmax()]


def _parsed(texts: list[str], form: str | None, timezone: str | None) -> Seconds:
    if form and form not in ("%H:%M", "%M:%S") and re.search("%[HIMSXc]", form):
        times, origin = _strptime(texts, form)
        has_date, has_hours = re.search("%[djxc]", form), re.search("%[HIX]", form)
        return (times, origin) if has_date else _unwrapped(times, DAY if has_hours else HOUR)
    parts = (match.groups("") if (match := _CLOCK.fullmatch(text)) else (text, "0", "0", *[""] * 4) for text in texts)
    dates, hours, minutes, seconds, fractions, halves, zones = zip(*parts, strict=True)
    hour, minute = np.array(hours, float), np.array(minutes, float)
    second = np.array([float(f"0{whole[1:]}.{part[1:]}") for whole, part in zip(seconds, fractions, strict=True)])
    if not any(dates + seconds + halves) and form != "%H:%M":
        if form != "%M:%S" and not any(fractions):
            raise DataError(f'the time {texts[0]!r} is ambiguous: pass time_format="%H:%M" or "%M:%S" (--time-format)')
        return _unwrapped(60 * hour + minute + second, HOUR)
    if any(halves):
        hour = hour % 12 + 12 * np.array([half.upper() == "PM" for half in halves])
    clock = HOUR * hour + 60 * minute + second
    if any(zones):
        offsets = {zone: (zone.replace(":", "") if zone[1:2].isdigit() else "+").ljust(5, "0") for zone in set(zones)}
        clock += _strptime([offsets[zone] for zone in zones], "%z")[0]
    if not any(dates):
        return _unwrapped(clock, DAY)
    return _dated([date.rstrip(", ") for date in dates], clock, not any(zones), [form] if form else _DATES, timezone)


def _from_texts(texts: list[str], form: str | None, timezone: str | None) -> Seconds:
    require_decoded(texts, "the time")
    times, origin = np.full(len(texts), np.nan), None
    if present := [row for row, text in enumerate(texts) if text.casefold() not in _NO_TIME]:
        times[present], origin = _parsed([texts[row] for row in present], form, timezone)
    return times, origin


def as_seconds(column: Any, form: str | None = None, timezone: str | None = None) -> Seconds:
    """Numbers stay as they are, in their own unit. The zone only serves to tell whether two formats disagree."""
    values = np.asarray(column)
    if values.dtype.kind in "mM":
        first = values[np.isnat(values).argmin()]
        origin = first.astype("M8[us]").item() if values.dtype.kind == "M" else None
        return (values - first) / np.timedelta64(1, "s"), origin if isinstance(origin, datetime) else None
    if form or values.dtype.kind not in "iuf":
        texts = [(value.decode() if isinstance(value, bytes) else str(value)).strip() for value in values.tolist()]
        if form:
            return _from_texts(texts, form, timezone)
        try:
            values = np.array([float(text.replace(",", ".") or "nan") for text in texts])
        except ValueError:
            return _from_texts(texts, None, timezone)
    if (digits := f"{values[np.isnan(values).argmin()]:.0f}").startswith(("19", "20")) and len(digits) in _COMPACT:
        with contextlib.suppress(DataError):
            return _from_texts([f"{value:.15g}" for value in values.tolist()], _COMPACT[len(digits)], timezone)
    return (values if values.dtype.kind == "f" else values.astype(np.int64) - np.int64(values[0])).astype(float), None


def without_summer_time(times: Array, origin: datetime | None, timezone: str | None) -> Array:
    """An hour that the clock shows twice is the later one from the step that goes back, or is an hour short."""
    if timezone is None:
        return times
    if origin is None:
        raise DataError("timezone is for timestamps with a date and with no offset of their own: leave it out")
    # No zone changes its offset but at a whole quarter of an hour, which a workbook's dates miss by microseconds.
    into = origin.minute * 60 + origin.second + origin.microsecond / 1e6 + 1e-4
    quarters, places = np.unique((np.nan_to_num(times) + into) // 900, return_inverse=True)
    hour = origin.replace(minute=0, second=0, microsecond=0, tzinfo=zone_named(timezone))
    moments = [hour + timedelta(seconds=900 * quarter) for quarter in quarters.tolist()]
    offsets = np.array([[moment.replace(fold=fold).utcoffset() for moment in moments] for fold in (0, 1)], "m8[s]")
    first, second = offsets.astype(float)[:, places]
    is_twice, steps = first > second, np.diff(times, prepend=np.nan)
    usual = usual_step(steps[steps > 0]) if (steps > 0).any() else 0
    went_back = np.cumsum(is_twice & ((steps < 0) | (np.abs(steps + HOUR - usual) < JITTER * HOUR)))
    return times - np.where(went_back > np.maximum.accumulate(np.where(is_twice, 0, went_back)), second, first)


def zone_named(timezone: Any) -> zoneinfo.ZoneInfo:
    try:
        return zoneinfo.ZoneInfo(timezone)
    except (KeyError, OSError, TypeError, ValueError):
        raise DataError(f'timezone must be a name like "Asia/Tokyo", not {timezone!r} (Windows needs tzdata)') from None


def doubt_about(times: Array, origin: datetime | None) -> str | None:
    """A change of summer time among local timestamps, or numbers that count days."""
    times = times[np.isfinite(times)]
    if not (forward := (steps := np.diff(times))[steps > 0]).size:
        return None
    step = usual_step(forward)
    is_off = (np.abs(np.abs(steps - step) - HOUR) <= JITTER * step) & (step <= (1 + JITTER) * HOUR)
    if origin and (jumps := is_off | (steps > -HOUR) & (steps < -HOUR / 2)).any():
        return (
            f"the time jumps by an hour before sample {jumps.argmax() + 1}, as local time does when summer time "
            'begins or ends: if so, pass its zone, such as timezone="Europe/Berlin" (--timezone)'
        )
    # Whole seconds are a round number of days only by accident, while an interval in seconds is a round number.
    is_whole = abs(step * DAY - round(step * DAY)) < 1e-3 * step * DAY
    is_round = abs(float(f"{step:.2g}") / step - 1) < 1e-4
    if step < 1 and is_whole and not is_round and any(low < times[0] < high for low, high in _SERIAL_DATES):
        return f"the times look like serial dates, so they and dt count days: pass dt={step * DAY:.4g} (--dt) instead"
    return None


def timed_rows(times: Array, signals: list[Array], first: int = 0) -> tuple[Array, list[Array]]:
    """Of the rows that are samples. The times begin at sample `first`, which may be before the signals do.

    An empty row without a time is a missing sample if the clock leaves room for it, and else a spacer.
    """
    if (kept := np.isfinite(times)).all():
        return times, signals
    empty = np.append(np.ones(ahead := len(times) - len(signals[0]), bool), np.isnan(np.hstack(signals)).all(axis=1))
    if (lacking := ~kept & ~empty).any():
        raise DataError(f"the time column has no value at sample {first + lacking.argmax()}: fill it in, or pass dt")
    timed = np.flatnonzero(kept)
    steps, rows = np.diff(times[timed]), np.diff(timed)
    if (steps > 0).any():
        adjacent = steps[(rows == 1) & (steps > 0)]
        room = steps > 1.5 * usual_step(adjacent if len(adjacent) else steps[steps > 0])
        kept[timed[0] : timed[-1]] |= np.repeat(room, rows)
        times = np.interp(np.arange(len(times)), timed, times[timed])
    return times[kept], [signal[kept[ahead:]] for signal in signals]


def _unrounded_step(times: Array) -> float | None:
    """The roundest step or rate of an even clock that gives these times when it is written with too few digits."""
    steps, rows = np.diff(times), np.arange(len(times))
    digit = np.ptp(steps)
    if not digit > JITTER * steps.mean() > 0 or np.abs(steps / digit - np.round(steps / digit)).max() > JITTER:
        return None
    # One or two odd steps fit some even clock wherever they lie, and are more likely lost samples.
    if not 2 < (steps > steps.min() + digit / 2).sum() < len(steps) - 2:
        return None
    slope = np.polyfit(rows, times - times[0], 1)[0]
    candidates = (float(f"{slope**power:.{places}g}") ** power for places in range(1, 11) for power in (1, -1))
    return next((step for step in candidates if np.ptp(times - step * rows) <= (1 + JITTER) * digit), None)


def sampling(times: Array, first: int = 0) -> tuple[float | None, str | None]:
    """dt, and what is uneven about the steps, if anything."""
    if len(times) < 2:
        return None, None
    if dt := _unrounded_step(times):
        return dt, (
            f"the times are uneven, as those of even steps of {dt:g} are when rounded: pass dt={dt:.8g} (--dt) in "
            f"place of them to confirm that, or resample={dt:.8g} (--resample) if they are exact"
        )
    steps = np.diff(times)
    forward = steps[(steps > 0) & np.isfinite(steps)]
    if 2 * len(forward) < len(steps):
        raise DataError("the time column does not increase from sample to sample: sort it, or pass dt instead")
    dt = float(f"{usual_step(forward):.10g}")
    uneven = np.flatnonzero(np.abs(steps - dt) > JITTER * dt)
    if not len(uneven):
        return dt, None
    return dt, (
        f"the sampling is uneven: {len(uneven)} of {len(steps)} steps differ from dt = {dt:g}, first one of "
        f"{steps[uneven[0]]:g} before sample {first + uneven[0] + 1}. "
        f"A model takes even steps: pass resample={dt:.8g} (--resample {dt:.8g})"
    )


def same_clock(one: Array, other: Array) -> bool:
    if one is other or len(one) != len(other):
        return one is other
    return len(one) < 2 or bool(np.abs(one - other).max() <= JITTER * np.median(np.abs(np.diff(one))))
