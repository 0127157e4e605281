"""The sampling interval, from a column of numbers or timestamps."""

from __future__ import annotations

import datetime
import re
import zoneinfo
from typing import Any, NamedTuple

import numpy as np

from lpvc.base._checks import Array
from lpvc.base._errors import DataError
from lpvc.signals._resampling import JITTER, usual_step

_STAMP = re.compile(
    r"(?:(\d{1,4})[-/. ](\d{1,2}|[a-z]{3,9})[-/. ](\d{1,4}))?[ T,]*"
    r"(?:(\d{1,8}):(\d\d)(?::(\d\d(?:[.,]\d+)?))?\s*([AP]M)?)?\s*(?:Z|UTC|([-+])(\d\d):?(\d\d)?)?",
    re.A | re.I,
)
_HOUR, _DAY = 3600, 86_400
# The years 1970 to 2100, as Excel and as MATLAB number their days.
_SERIAL_DATES = (25_569, 73_051), (719_529, 767_011)
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_NO_TIME = {"", "nan", "nat", "none", "<na>"}
# As in POSIX, a two-digit year from this one on lies in the 1900s.
_PIVOT_YEAR = 69


class Seconds(NamedTuple):
    times: Array
    origin: datetime.datetime | None = None  # what they count from, if they are local times with a date


def _ordinal(year: str, month: str, day: str) -> int:
    century = 0 if len(year) > 2 else 1900 if int(year) >= _PIVOT_YEAR else 2000
    number = int(month) if month.isdigit() else 1 + _MONTHS.index(month[:3].lower())
    return datetime.date(century + int(year), number, int(day)).toordinal()


def _days(dates: list[tuple[str, str, str]]) -> Array:
    """Where year, month and day could be in several orders, the reading that spans least time is the record's."""
    readings = []
    for order in ((2, 1, 0), (2, 0, 1), (0, 1, 2)):
        try:
            known = {date: _ordinal(*(date[k] for k in order)) for date in set(dates)}
        except ValueError:
            continue
        readings.append(np.array([known[date] for date in dates], float))
    if not readings:
        raise DataError("the time column holds a date that does not exist")
    return min(readings, key=np.ptp)


def _parsed(texts: list[str]) -> Seconds:
    dates: list[tuple[str, str, str]] = []
    seconds: list[float] = []
    is_local = True
    present = [sample for sample, text in enumerate(texts) if text.casefold() not in _NO_TIME]
    for sample in present:
        text = texts[sample]
        match = _STAMP.fullmatch(text)
        if not match or not (match[1] or match[4]) or (seconds and bool(match[1]) != bool(dates)):
            raise DataError(
                f"the time column has {text[:40]!r} at sample {sample}: give numbers, or timestamps of one form"
            )
        hour, minute, second, half, sign, zone_hours, zone_minutes = match.groups("0")[3:]
        hours = int(hour) if half == "0" else int(hour) % 12 + 12 * (half.upper() == "PM")
        zone = (60 * int(zone_hours) + int(zone_minutes)) * (-1 if sign == "-" else 1)
        seconds.append(60 * (60 * hours + int(minute) - zone) + float(second.replace(",", ".")))
        is_local &= not (match[8] or text.upper().endswith(("Z", "UTC")))
        if match[1]:
            dates.append((match[1], match[2], match[3]))
    # A clock without a date starts again at midnight.
    days = _days(dates) if dates else np.cumsum(np.diff(seconds, prepend=seconds[:1]) < -_DAY / 2)
    times = np.full(len(texts), np.nan)
    times[present] = _DAY * (days - days[:1]) + np.array(seconds)
    return Seconds(times, datetime.datetime.fromordinal(int(days[0])) if dates and is_local else None)


def as_seconds(column: Any) -> Seconds:
    """Numbers stay as they are, in their own unit."""
    values = np.asarray(column)
    if values.dtype.kind in "mM":
        first = values[np.isnat(values).argmin()]
        origin = first.astype("M8[us]").item() if values.dtype.kind == "M" else None
        return Seconds(
            (values - first) / np.timedelta64(1, "s"), origin if isinstance(origin, datetime.datetime) else None
        )
    if values.dtype.kind in "iu":
        return Seconds((values.astype(np.int64) - np.int64(values[0])).astype(float))
    if values.dtype.kind == "f":
        return Seconds(values.astype(float))
    texts = [(value.decode() if isinstance(value, bytes) else str(value)).strip() for value in values.tolist()]
    try:
        return Seconds(np.array([float(text.replace(",", ".") or "nan") for text in texts]))
    except ValueError:
        return _parsed(texts)


def without_summer_time(times: Array, origin: datetime.datetime | None, timezone: str | None) -> Array:
    """An hour that the clock shows twice is taken for the later one from where the time first goes back."""
    if timezone is None:
        return times
    if origin is None:
        raise DataError("timezone is for timestamps with a date and with no offset of their own: leave it out")
    # No zone changes its offset but at a whole quarter of an hour.
    into = origin.minute * 60 + origin.second + origin.microsecond / 1e6
    quarters, places = np.unique((np.nan_to_num(times) + into) // 900, return_inverse=True)
    hour = origin.replace(minute=0, second=0, microsecond=0, tzinfo=zone_named(timezone))
    moments = [hour + datetime.timedelta(seconds=900 * quarter) for quarter in quarters.tolist()]
    first, second = (
        np.array(
            [(moment.replace(fold=fold).utcoffset() or datetime.timedelta()).total_seconds() for moment in moments]
        )[places]
        for fold in (0, 1)
    )
    is_twice = first > second
    went_back = np.cumsum(is_twice & np.append(False, np.diff(times) < 0))
    return times - np.where(went_back > np.maximum.accumulate(np.where(is_twice, 0, went_back)), second, first)


def zone_named(timezone: Any) -> zoneinfo.ZoneInfo:
    try:
        return zoneinfo.ZoneInfo(timezone)
    except (KeyError, OSError, TypeError, ValueError):
        raise DataError(
            f'timezone must be a name such as "Europe/Berlin", not {timezone!r}. On Windows, install tzdata'
        ) from None


def doubt_about(seconds: Seconds) -> str | None:
    """A change of summer time among local timestamps, or numbers that count days."""
    times = seconds.times[np.isfinite(seconds.times)]
    if not (forward := (steps := np.diff(times))[steps > 0]).size:
        return None
    step = usual_step(forward)
    if seconds.origin:
        jumps = np.flatnonzero(
            (np.abs(np.abs(steps - step) - _HOUR) <= JITTER * step) & (step < _HOUR)
            | (steps < 0) & (steps > -_HOUR) & (steps < -_HOUR / 2)
        )
        return (
            (
                f"the time jumps by an hour before sample {jumps[0] + 1}, as local time does when summer time "
                'begins or ends: if so, pass its zone, such as timezone="Europe/Berlin" (--timezone)'
            )
            if len(jumps)
            else None
        )
    # Whole seconds are a round number of days only by accident, while an interval in seconds is a round number.
    is_whole, is_round = (
        abs(step * _DAY - round(step * _DAY)) < 1e-3 * step * _DAY,
        abs(float(f"{step:.2g}") / step - 1) < 1e-4,
    )
    if step < 1 and is_whole and not is_round and any(low < times[0] < high for low, high in _SERIAL_DATES):
        return (
            f"the times look like the serial dates of Excel or MATLAB, so they and dt count days. For seconds, pass "
            f"dt={step * _DAY:.4g} (--dt) in place of the time column"
        )
    return None


def timed_rows(times: Array, empty: Any, first: int = 0) -> tuple[Array, Any]:
    """The times of the rows that are samples, and which those are. `first` is the number of the first.

    A row that is `empty` and has no time is a missing sample if the clock leaves room for it, and else a spacer.
    """
    kept = np.isfinite(times)
    if kept.all():
        return times, slice(None)
    if (lacking := ~kept & ~empty).any():
        raise DataError(
            f"the time column has no value at sample {first + lacking.argmax()}: fill it in, or pass dt instead"
        )
    timed = np.flatnonzero(kept)
    steps, rows = np.diff(times[timed]), np.diff(timed)
    if (steps > 0).any():
        adjacent = steps[(rows == 1) & (steps > 0)]
        room = steps > 1.5 * usual_step(adjacent if len(adjacent) else steps[steps > 0])
        kept[timed[0] : timed[-1]] |= np.repeat(room, rows)
        times = np.interp(np.arange(len(times)), timed, times[timed])
    return times[kept], kept


def sampling(times: Array, first: int = 0) -> tuple[float | None, str | None]:
    """dt, and what is uneven about the steps, if anything."""
    if len(times) < 2:
        return None, None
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
