"""Telling from a record how a controller acts on it.

y(t) and u(t) are regressed on their joint past. If what is left of the two is related, then either y answers u at once,
which is a feedthrough, or u was computed from y. Each explains the covariances equally well, but only the true
direction leaves two independent signals. docs/method.md lists the signs by which it shows.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

from lpvc.base._checks import Array
from lpvc.diagnostics._assumptions import chance_level, rounding_errors
from lpvc.diagnostics._residuals import standardised
from lpvc.signals._records import Records, lagged

# Enough to meet some steps of a setpoint. A loop is called unexcited only if so many values show none either.
_SAMPLES, _MOST_VALUES = 16_384, 2**20
_LAGS, _MOST_REGRESSORS, _SAMPLES_PER_REGRESSOR = 12, 160, 8
# A PID controller with a filter has two lags, and two such in a cascade have four. Filtered noise mostly has two.
_CONTROLLER_LAGS, _FILTER_LAGS = 4, 2
_FALSE_ALARMS = 1e-4
# Away from its limits, a controller passes on the noise at each sample. An input that is held for two is still at half.
_STILL = 0.4
# In standard signals. The normal equations leave this much of an exact relation.
_EXACT = 1e-5
# Where a signal dwells at a few levels, its rounding errors are up to this much larger than uniform ones.
_NEAR_ROUNDING = 1.5
# Rounding errors end at 4 times their standard deviation. Past twice that, a setpoint has moved.
_OUTLIER = 8.0
# Of a signal's standard deviation. Rounded signals have ties, whose entropy would be infinitely low.
_BLUR = 0.03
# Over the root of the samples. The entropies of Gaussian signals differ by a tenth of it, and a misfit adds to that.
_CLEAR_ENTROPY = 8.0
# Of what is new in u. If y explains more, too little is left to show how the plant answers a move of u's own.
_NEARLY_ALL = 0.9
# In log likelihood.
_CLEARLY_SHORTER = 10.0
# A controller's gain is at no frequency much below that with which it answers at once, as a plant's inverse is.
_LEAST_GAIN = 0.7
# A law that forgets less of u than this share a sample is one for the change of u.
_NO_LEAK = 1e-3
# A cascade has two integrators. Further poles beyond this size only take out a setpoint such as a sweep.
_MOST_INTEGRATORS, _SLOW_POLE = 2, 0.8

_Verdict = Literal["same_sample", "unclear", "perhaps_same_sample"] | None


class Loops(NamedTuple):
    """Each lists numbers of inputs."""

    same_sample: tuple[int, ...] = ()  # computed from the y of their own sample
    perhaps_same_sample: tuple[int, ...] = ()  # they look so, but might have a feedthrough and little noise
    unclear: tuple[int, ...] = ()  # under feedback, with a link to y that could go either way
    unexcited: tuple[int, ...] = ()  # computed from y and from nothing else

    @classmethod
    def of_parts(cls, parts: Sequence[Loops]) -> Loops:
        """From those of several records, of which one is enough to show a controller or to excite its loop."""
        same_sample, perhaps, unclear = ({j for part in parts for j in part[k]} for k in range(3))
        unexcited = set.intersection(*(set(part.unexcited) for part in parts))
        return cls(
            *(
                tuple(sorted(s))
                for s in (same_sample, perhaps - same_sample, unclear - perhaps - same_sample, unexcited)
            )
        )


def _at_limit(u: Array) -> NDArray[np.bool_]:
    rows = np.ascontiguousarray(u.T)
    return np.asarray((rows == rows.min(axis=1, keepdims=True)) | (rows == rows.max(axis=1, keepdims=True))).T


def _moving_inputs(u: Array) -> list[int]:
    is_free = ~_at_limit(u)[1:]
    return np.flatnonzero(np.sum(is_free & (u[1:] == u[:-1]), axis=0) < _STILL * is_free.sum(axis=0)).tolist()


class _Regression:
    """The rows are the standard [y, u] at t, the constant, and [y, u, p] at each lag.

    Samples at which an output is missing, or one of the `inputs` is at its limit, are left out.
    """

    def __init__(self, sample: Records, inputs: list[int], lags: int) -> None:
        (self.ny, nu, _), self.lags, times = sample.sizes, lags, sample.times(lags)
        times = times[~np.hstack([np.isnan(sample.y), _at_limit(sample.u[:, inputs])])[times].any(axis=1)]
        raw = np.hstack([sample.filled(causal=True).y, sample.u, sample.p])
        signals, self.outputs, self._first = standardised(raw), list(range(self.ny)), self.ny + nu
        every = np.arange(lags, len(raw))
        past = (lagged(signals, every, lag) for lag in range(1, lags + 1))
        self.rows = lagged(np.vstack([signals[: self._first, lags:], np.ones(len(every)), *past]), times, lags)
        self.samples, self._gram, self._channels = len(times), self.rows @ self.rows.T, range(len(signals))
        steps = rounding_errors(raw[:, : self._first]) / np.maximum(raw[:, : self._first].std(axis=0), 1e-300)
        self.rounding = np.concatenate([steps, [0], np.tile(np.pad(steps, (0, len(signals) - len(steps))), lags)])

    def past(self, lags: int, channels: slice = slice(None)) -> list[int]:
        """The constant, and then the lags of these channels."""
        firsts = self._first + 1 + len(self._channels) * np.arange(min(lags, self.lags))
        return [self._first, *(first + k for first in firsts.tolist() for k in self._channels[channels])]

    def _solved(self, on: list[int], products: Array) -> Array:
        weights, ridge = np.zeros(len(self.rows)), _EXACT**2 / 100 * self.samples * np.eye(len(on))
        weights[on] = np.linalg.solve(self._gram[on][:, on] + ridge, products)
        return weights

    def weights(self, row: int, on: list[int]) -> Array:
        """One for each of all the rows."""
        return self._solved(on, self._gram[on, row])

    def residual(self, row: int, on: list[int]) -> Array:
        return self.rows[row] - self.weights(row, on) @ self.rows

    def misfit(self, row: int, on: list[int]) -> float:
        """The negative log likelihood, with the variance estimated free of bias."""
        squares = max(self._gram[row, row] - self._gram[row] @ self.weights(row, on), 0)
        return self.samples * math.log(squares / (self.samples - len(on)) + _EXACT**2) / 2

    def is_better(self, row: int, on: list[int], other: list[int]) -> bool:
        """Than the other regressors, by more than chance."""
        from scipy.special import chdtri

        more = len(set(on) - set(other))
        return bool(more) and bool(
            2 * (self.misfit(row, other) - self.misfit(row, on)) > chdtri(more, _FALSE_ALARMS) - more
        )

    def keeps_gain(self, row: int, weights: Array, lags: int) -> bool:
        """Whether this law answers a lasting y about as strongly as it does at once, or more."""
        steady = weights[self.outputs + self.past(lags, slice(self.ny))[1:]].reshape(-1, self.ny).sum(axis=0)
        leak = abs(1 - weights[self.past(lags, slice(row, row + 1))[1:]].sum())
        return bool(np.abs(steady).sum() >= _LEAST_GAIN * (leak - _NO_LEAK) * np.abs(weights[self.outputs]).sum())

    def gain(self, row: int, weights: Array, outputs: list[int]) -> float:
        """The slope of u over the whole record, against the mix of these rows of y that it answers at once.

        It is negative where a setpoint leads both, as feedback opposes the plant.
        """
        mix = weights[outputs] @ self.rows[outputs]
        return float((mix - mix.mean()) @ self.rows[row] / (self.samples * mix.var() + 1e-300))

    def takes_back(self, move: Array, mix: Array) -> bool:
        """Whether moves of u's own bring about a mix of y that takes them back, by more than chance."""
        sums = np.cumsum(np.pad(mix, (0, self.lags), "edge"))
        later, on = sums[self.lags :] - sums[: -self.lags], self.outputs + self.past(self.lags)
        later -= self._solved(on, (self.rows @ later)[on]) @ self.rows
        return bool(move @ later < -chance_level(1, self.samples) * np.linalg.norm(move) * np.linalg.norm(later))


def _entropy(values: Array) -> float:
    """But for a constant, from the spacings of the sorted values."""
    blurred = np.sort(values + _BLUR * values.std() * np.random.default_rng(0).standard_normal(len(values)))
    width = math.isqrt(len(values))
    return float(np.log(blurred[width:] - blurred[:-width] + 1e-300).mean())


def _control_law(fit: _Regression, row: int) -> bool | None:
    """If u follows from y and its own past but for rounding: whether it takes the y of its own sample."""
    for lags in range(min(_CONTROLLER_LAGS, fit.lags) + 1):
        for now in ([], fit.outputs):
            weights = fit.weights(row, on := now + fit.past(lags))
            level = _NEAR_ROUNDING * math.hypot(fit.rounding[row], *(weights * fit.rounding)) + 2 * _EXACT
            limit, own_past = fit.samples * math.log(level), fit.past(_CONTROLLER_LAGS, slice(fit.ny, None))
            if fit.misfit(row, on) > limit:
                continue
            residual = fit.residual(row, on)
            if fit.misfit(row, own_past) < limit or np.abs(residual).max() > _OUTLIER * (residual.std() + _EXACT):
                return None
            # A few lags also take out a smooth setpoint, and a plant with no noise may have such an inverse too.
            poles = np.roots([1, *-weights[fit.past(lags, slice(row, row + 1))[1:]]])
            if np.sum(np.abs(poles) > _SLOW_POLE) > _MOST_INTEGRATORS:
                return None
            newest = now or fit.past(1, slice(fit.ny))[1:]
            is_controller = not now or fit.keeps_gain(row, weights, lags)
            return bool(now) if is_controller and fit.gain(row, weights, newest) > _LEAST_GAIN / 2 else None
    return None


def _by_length(fit: _Regression, row: int) -> _Verdict:
    """A controller takes fewer lags to describe in its own direction."""
    every = fit.past(fit.lags)

    def length(now: list[int]) -> float:
        """Schwarz's criterion for the equation of u, less its misfit with all lags."""
        each = math.log(fit.samples) / 2 * (len(every) - 1) / fit.lags
        shortest = min(fit.misfit(row, now + fit.past(lags)) + each * lags for lags in range(fit.lags + 1))
        return shortest - fit.misfit(row, now + every)

    lead = length([]) - length(fit.outputs)
    return "same_sample" if lead > _CLEARLY_SHORTER else "unclear" if lead > -_CLEARLY_SHORTER else None


def _by_spectrum(fit: _Regression, row: int, mix: Array) -> _Verdict:
    """Where u answers little but this mix of y, the loop would be driven by the noise that it holds.

    The plant's inverse explains that as well. But feedback takes the slow part out of the noise, and passes on the
    rest at all frequencies. A smoothed input lacks some, and so takes large weights to predict.
    """
    if np.corrcoef(mix[1:], mix[:-1])[0, 1] < chance_level(1, fit.samples):
        return "perhaps_same_sample"
    return "unclear" if np.linalg.norm(fit.weights(row, fit.past(fit.lags, slice(row, row + 1)))) < 1 else None


def _direction(fit: _Regression, row: int) -> _Verdict:
    """None if nothing says that u(t) was computed from y(t)."""
    outputs, every, own = fit.outputs, fit.past(fit.lags), slice(fit.ny, None)
    if not all(fit.is_better(row, outputs + past, every) for past in (every, fit.past(_CONTROLLER_LAGS))):
        return None
    # Where the noise alone drives a loop, u tells as much of the past as y does, and the feedback does not show.
    is_fed_back = fit.is_better(row, every, fit.past(fit.lags, own))
    if not (is_fed_back or fit.is_better(row, every, fit.past(_FILTER_LAGS, own))):
        return None
    law, of_u = fit.weights(row, outputs + every), fit.residual(row, every)
    move = fit.residual(row, outputs + every)
    of_y, share = of_u - move, 1 - move.var() / of_u.var()
    # Past outputs also help to predict an input that is smooth, or logged with noise. Only feedback opposes the plant.
    is_reversed = fit.gain(row, law, outputs) < 0
    mix = law[outputs] @ fit.rows[outputs]
    is_opposed = is_reversed or fit.takes_back(move, mix)

    u_first = _entropy(of_u) + _entropy(of_y - (of_y @ of_u) / (of_u @ of_u) * of_u)
    lead = u_first - _entropy(of_y) - _entropy(move)
    # An exact link leaves no entropies or lengths to compare, but those of the arithmetic's rounding.
    is_exact = move.std() < _EXACT
    if abs(lead) > _CLEAR_ENTROPY / math.sqrt(fit.samples) and not is_exact:
        # Steps of a setpoint show first in u. Those of an input that is logged with noise show best in y.
        has_steps = _entropy(move / move.std()) < _entropy(of_y / of_y.std())
        return "same_sample" if lead > 0 and (is_opposed or has_steps) else None
    keeps_gain = fit.keeps_gain(row, fit.weights(row, outputs + fit.past(_FILTER_LAGS)), _FILTER_LAGS)
    if share > 1 / 2 and is_reversed and (is_fed_back or keeps_gain):
        return "same_sample"
    if share > _NEARLY_ALL:
        return _by_spectrum(fit, row, mix) if keeps_gain else None
    return _by_length(fit, row) if is_fed_back and is_opposed else None


def loops_in(records: Records) -> Loops:
    """The channels must not be mixed."""
    sample, channels = records.thinned(_SAMPLES).compacted(), sum(records.sizes)
    regressors = min(_MOST_REGRESSORS, int(sample.measured().min()) // _SAMPLES_PER_REGRESSOR)
    lags = min(_LAGS, regressors // channels, int(sample.lengths.max()) // 4)
    if lags < _FILTER_LAGS or not (inputs := _moving_inputs(sample.u)):
        return Loops()
    if (fit := _Regression(sample, inputs, lags)).samples < 2 * len(fit.rows):
        return Loops()
    laws = {j: _control_law(fit, fit.ny + j) for j in inputs}
    verdicts = {j: _direction(fit, fit.ny + j) if law is None else "" for j, law in laws.items()}
    verdicts |= {j: "same_sample" for j, law in laws.items() if law}
    unexcited = [j for j, law in laws.items() if law is not None]
    if unexcited and sample.samples < records.samples:
        sample = records.thinned(max(_MOST_VALUES // channels, _SAMPLES)).compacted()
        fit = _Regression(sample, inputs, min(lags, _CONTROLLER_LAGS))
        unexcited = [j for j in unexcited if _control_law(fit, fit.ny + j) is not None]
    same_sample, perhaps, unclear = (tuple(j for j in inputs if verdicts[j] == kind) for kind in Loops._fields[:3])
    return Loops(same_sample, perhaps, unclear, tuple(unexcited))
