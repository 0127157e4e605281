"""A change to one channel of a record, which undoes a fault of its sensor, its actuator or its logger."""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from lpvc.base._checks import Array, require_choice
from lpvc.base._errors import DataError
from lpvc.base._wording import counted, listed
from lpvc.signals._data import Data

# The signals that each kind can act on, and how many values it has.
_KINDS = {
    "wrapped": ("yu", 2), "late": ("u", 1), "clipped": ("y", 2), "saturated": ("u", 2), "held": ("y", 1),
    "noisy": ("u", 1),
}  # fmt: skip
# In turns. An angle lies within one of zero, but for rounding. What lies further out is no angle.
MOST_TURNS = 1.01
# Of an output's updates. If so many lie on one grid, the others are noise, and the grid has those too small to see.
_ON_GRID = 0.9
# In variances of the noise. Two stretches of one level differ by so much once in 15,000 times.
_STEP = 16.0


def unwrapped(values: Array, period: float, centre: float) -> Array:
    """In the turn that brings the mean nearest to the centre. Missing and absurd values stay."""
    is_angle, result = np.abs(values) <= MOST_TURNS * period, values.copy()
    if is_angle.any():
        angles = np.unwrap(values[is_angle], period=period)
        result[is_angle] = angles - period * round((angles.mean() - centre) / period)
    return result


def updates(values: Array, tolerance: float) -> NDArray[np.bool_]:
    """The samples at which a held output gets a new value."""
    is_new = np.append(True, ~(np.abs(np.diff(values)) <= tolerance))[: len(values)]
    if len(times := np.flatnonzero(is_new)) > 2 and (period := np.bincount(np.diff(times)).argmax()) > 1:
        phases = np.bincount(times[1:] % period)
        if phases.max() >= _ON_GRID * phases.sum():
            return np.asarray(np.arange(len(values)) % period == phases.argmax())
    return is_new


def as_steps(values: Array, noise: float) -> Array:
    """Constant between its steps. Neighbouring stretches merge, the likest first, while noise can explain their gap."""
    sums, counts = values, np.ones(len(values))
    while len(sums) > 1:
        costs = np.diff(sums / counts) ** 2 / (1 / counts[1:] + 1 / counts[:-1])
        around = np.pad(costs, 1, constant_values=np.inf)
        # Of equal costs in a row, every other one.
        is_least = np.where(np.arange(len(costs)) % 2, costs < around[:-2], costs <= around[:-2])
        is_least &= np.where(np.arange(len(costs)) % 2, costs < around[2:], costs <= around[2:])
        if not (merges := is_least & (costs <= _STEP * noise**2)).any():
            break
        firsts = np.flatnonzero(np.append(True, ~merges))
        sums, counts = np.add.reduceat(sums, firsts), np.add.reduceat(counts, firsts)
    return np.repeat(sums / counts, counts.astype(int))


@dataclass(frozen=True)
class Repair:
    """What `identify` did to one channel of a log before it fitted the model. ``str`` gives it in words.

    Attributes
    ----------
    kind : {"wrapped", "late", "clipped", "saturated", "held", "noisy"}
        The fault.
    signal : {"y", "u"}
        Whether the channel is an output or an input.
    position : int
        Its place among those, from 0.
    channel : str
        Its name.
    values : tuple of float
        For "wrapped", the period and the mean of the unwrapped angle. For "late", the samples. For "clipped" and
        "saturated", the lower and the upper limit, of which one may be infinite. For "held", the largest change that
        is still a repeat. For "noisy", the noise's standard deviation.

    Examples
    --------
    >>> print(lpvc.Repair("saturated", "u", 0, "valve", (0, 100)))
    'valve' saturates at about 0 and 100, so it was limited to that
    """

    kind: str
    signal: str
    position: int
    channel: str
    values: tuple[float, ...]

    def __post_init__(self) -> None:
        require_choice(self.kind, "a repair's kind", tuple(_KINDS))
        (signals, count), values = _KINDS[self.kind], self.values
        require_choice(self.signal, f"the signal of a {self.kind} channel", tuple(signals))
        if len(values) != count:
            is_usable = False
        elif self.kind in ("clipped", "saturated"):
            is_usable = values[0] < values[1]
        else:
            is_usable = all(map(math.isfinite, values)) and (values[0] > 0 or (self.kind, values[0]) == ("held", 0))
        if not is_usable or self.position < 0 or (self.kind == "late" and values[0] % 1):
            raise DataError(f"{self!r} has a position or values that its kind cannot have: see help(lpvc.Repair)")

    def __str__(self) -> str:
        return "{}, so {}".format(*self._words())

    def _words(self) -> tuple[str, str]:
        """The fault, and what is done about it."""
        first, limits = self.values[0], listed([f"{limit:.6g}" for limit in self.values if math.isfinite(limit)])
        fault, remedy = {
            "wrapped": (f"is an angle that wraps around every {first:.6g}", "it was unwrapped"),
            "late": (f"is logged {first:.0f} sample{'' if first == 1 else 's'} late", "it was moved earlier"),
            "clipped": (f"clips at {limits}", "the samples there count as missing"),
            "saturated": (f"saturates at about {limits}", "it was limited to that"),
            "held": ("is held between its updates", "the repeats count as missing"),
            "noisy": (f"is measured with noise of about {first:.2g}", "it was averaged between its steps"),
        }[self.kind]
        return f"{self.channel!r} {fault}", remedy

    def _mended(self, values: Array) -> Array:
        first, last = self.values[0], self.values[-1]
        match self.kind:
            case "wrapped":
                return unwrapped(values, first, last)
            case "late":
                return values[int(first) :]
            case "clipped":
                return np.where((values <= first) | (values >= last), np.nan, values)
            case "saturated":
                return np.clip(values, first, last)
            case "held":
                return np.where(updates(values, first), values, np.nan)
        return as_steps(values, first)

    def apply(self, data: Data) -> Data:
        """Make this repair to another record. One with a late input gets shorter by so many samples.

        Parameters
        ----------
        data : Data
            A record as it was logged.

        Returns
        -------
        Data

        Examples
        --------
        >>> lpvc.Repair("late", "u", 0, "u1", (1,)).apply(lpvc.Data([0, 1, 1], u=[0, 0, 1])).u.ravel().tolist()
        [0.0, 1.0]
        """
        if not isinstance(data, Data):
            raise DataError(f"data must be one lpvc.Data(y, u, p), not {type(data).__name__}")
        as_repairs([self], *data._sizes()[:2])
        column = self._mended(getattr(data, self.signal)[:, self.position])
        record = data[: len(column)]
        signal = np.array(getattr(record, self.signal))
        signal[:, self.position] = column
        setattr(record, f"_{self.signal}", signal)
        return record


def as_repairs(repairs: Iterable[Repair], ny: int, nu: int) -> tuple[Repair, ...]:
    if not isinstance(repairs, (list, tuple)) or not all(isinstance(repair, Repair) for repair in repairs):
        raise DataError("repairs must be a list of lpvc.Repair, such as fit.repairs")
    for repair in repairs:
        if repair.position >= (channels := ny if repair.signal == "y" else nu):
            raise DataError(f"{repair.signal} has {counted(channels, 'channel')}, so it lacks {repair.channel!r}")
    return tuple(repairs)


def mended(records: Iterable[Data], repairs: Iterable[Repair]) -> list[Data]:
    for repair in repairs:
        records = [repair.apply(record) for record in records]
    return list(records)
