"""The rule that chooses among fits: the least error, after a price for all that makes a model less plain."""

from __future__ import annotations

import math
from collections.abc import Iterable

import numpy as np

from lpvc.base._checks import Array
from lpvc.learning._member import Member, floored
from lpvc.model._system import System
from lpvc.refinement._iterate import misfit
from lpvc.refinement._trajectory import state_moments, trajectory
from lpvc.signals._records import Records, bounds_of

# Two fits explain a record alike if their errors are within this factor.
ALIKE = 1.5
# One with this many times the error of another is a misfit, however plain or safe it is.
FAR_WORSE = 4.0
# A state, a signal, the input and a channel of p count as one part each. These count as more, as they are what
# lets a model fit its record and fail on another: feedback through the map, a slow state, and no certificate.
_READS_STATE, _SLOW, _UNPROVEN = 2, 2, 4
# Where the errors are the model's own, anything more gains something. A part must gain this share of them.
_LEAST_GAIN = 0.03
# Where they are noise, a part must gain this much log likelihood, on top of Akaike's 1 for each parameter.
_SURCHARGE = 3.0
# With fewer values for each parameter than this, chance gains more than Akaike's price.
_LEAST_BLOCKS_PER_PARAMETER = 3
# Enough past errors to whiten the noise of a plant of a few states.
_LAGS = 8
# A state is slow if a record spans fewer of its time constants than this: the record cannot tell it from a drift.
_TIME_CONSTANTS = 50


def rates(records: Records) -> tuple[float, float]:
    """The limits of a fast and of a slow contraction. The slow one has a time constant of the longest record."""
    longest = int(records.lengths.max())
    return math.exp(-min(_TIME_CONSTANTS / longest, 1 / _LAGS)), math.exp(-1 / longest)


def is_fast(linear: System, records: Records) -> bool:
    return bool(np.abs(np.linalg.eigvals(linear.A[0])).max() < rates(records)[0] ** (1 / 2))


def parameters(system: System) -> int:
    """Without those that only choose the state's basis and origin."""
    entries = system.letters * (system.nx + system.ny) * (system.nx + system.nu + 1)
    return entries + (len(system.network.vector()) if system.network else 0) - system.nx * (system.nx + 1)


def unexplained_by_past(records: Records) -> Array:
    """The covariance of what is left of y after a regression on earlier y, and on u, within each record."""
    ny, nu, _ = records.sizes
    lags = min(_LAGS, records.samples // (_LAGS * (ny + nu)) + 1, int(records.lengths.max()) // 2)
    times = records.times(lags)
    past = np.hstack([records.u[times], *(s[times - lag] for lag in range(1, lags + 1) for s in records[:2])])
    left = records.y[times] - past @ np.linalg.lstsq(past, records.y[times], rcond=None)[0]
    return left.T @ left / len(left)


def unpredictable(member: Member, block: int = 1) -> Array:
    """The covariance of what is left of the errors, as means over blocks, after a regression on their own past."""
    errors = np.nan_to_num(trajectory(member.records, member.point.x0, member.system, False))
    # Zeros in the gaps would make the errors look smaller.
    errors *= np.sqrt(len(errors) / np.maximum(member.fit.source.measured, 1))
    records = Records(errors, errors[:, :0], errors[:, :0], bounds_of(member.records.lengths.tolist()))
    return unexplained_by_past(records.block_means(block))


def _structured(member: Member) -> float:
    """The share of the errors' variance that is not white noise."""
    return max(1 - math.exp(2 * (floored(unpredictable(member)) - member.misfit) / member.system.ny), 0)


def is_complete(member: Member) -> bool:
    """Whether so little is left to explain that no other fit could gain the price of a part."""
    return _structured(member) < _LEAST_GAIN


def independent_samples(member: Member) -> float:
    moments = state_moments(member.fit.source, member.point.x0, member.system, False, True)
    return float(member.fit.source.measured.mean()) / moments.correlation_time


def blurred(member: Member, blur: float) -> float:
    """Its misfit, if errors well below this size count as none."""
    return floored(member.point.covariance + blur**2 * np.eye(member.system.ny))


class Rule:
    """The prices follow from the errors of the closest fit."""

    def __init__(self, members: Iterable[Member]) -> None:
        closest = min(members, key=lambda member: member.misfit)
        ny, self._fast = closest.system.ny, rates(closest.records)[0]
        # Errors that are slow because the model is still poor are not as few as they look.
        self._samples = max(independent_samples(closest), parameters(closest.system) / ny)
        self._part = _LEAST_GAIN * _structured(closest) + _SURCHARGE / self._samples

    def cost(self, member: Member, blur: float) -> float:
        system = member.system
        assert system.network is not None
        _, inputs, external = np.split(system.network.used, [system.nx, system.nx + system.nu])
        parts = system.nx + system.network.signals + inputs.any() + external.sum()
        parts += _READS_STATE * system.network_reads_state
        parts += _UNPROVEN if not member.rate else _SLOW * (member.proven_rate > self._fast)
        parts += _UNPROVEN * member.drifts
        # A unit's bend can pick the samples of a useless p that suit the noise, so its weights pay Schwarz's price.
        price = parameters(system) + external.sum() * system.network.hidden * max(math.log(self._samples) / 2 - 1, 0)
        # A further state brings a fitted value for each record, which counts where those are many and short.
        price += member.point.x0.size
        return float(blurred(member, blur) + price / self._samples + parts * self._part)


def ranked(members: list[Member], blur: float = 0.0) -> list[Member]:
    """The best first. One that runs away comes after all that do not."""
    rule = Rule(members)
    return sorted(members, key=lambda member: (member.runs_away, rule.cost(member, blur)))


def _price_over(member: Member, linear: Member) -> float:
    return max(parameters(member.system) - parameters(linear.system), 0) + _SURCHARGE


def beats_linear(member: Member, linear: Member) -> bool:
    """Free-run errors alone would not do: a map can follow a slow disturbance of a linear plant."""
    gain = (linear.misfit - member.misfit) * member.fit.source.measured.mean()
    return not member.runs_away and gain > _price_over(member, linear) and foretells_more(member, linear)


def foretells_more(member: Member, linear: Member) -> bool:
    """Whether it gains more than chance in the errors that their own past does not predict, at some rate."""
    price, samples, block = _price_over(member, linear), float(member.fit.source.measured.mean()), 1
    values, longest = samples * member.system.ny, member.records.lengths.max()
    while block == 1 or block < min(values / (_LEAST_BLOCKS_PER_PARAMETER * price), longest / _LAGS):
        if (misfit(unpredictable(linear, block)) - misfit(unpredictable(member, block))) * samples / block > price:
            return True
        block *= 2
    return False
