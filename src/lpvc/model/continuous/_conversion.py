"""From a model's samples to the continuous time that gives them, under u and p that are held between samples.

Many systems give nearly the same samples. The candidates have a dead time in the place of more or fewer of the fast
modes. Each is sampled again, and the one with the fewest states that responds as the model does is the result.
"""

from __future__ import annotations

import contextlib
import functools
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from lpvc.base._checks import Array
from lpvc.base._errors import DataError
from lpvc.base._threads import one_blas_thread
from lpvc.model._delay import feeding_states
from lpvc.model._model import Model
from lpvc.model._state_space import System
from lpvc.model.continuous._dead_time import (
    SlowPart,
    Start,
    nearest_to_zero,
    persistence,
    slow_states,
    without_registers,
)
from lpvc.model.continuous._interpolation import as_p_range, as_system, blocks_at, blocks_of, interpolated_response
from lpvc.model.continuous._model import ContinuousModel
from lpvc.model.continuous._response import CLOSE, SAME, Complex, Response, Tapped, check_points
from lpvc.model.continuous._sampling import Sampling
from lpvc.signals._data import Data

# A mode that keeps more than this of itself over a sample shows as a lag, and not as a dead time.
_FAST = 0.5
# Of the gain. It is what rounding leaves of an exact conversion, or of a fit to a record without noise.
_EXACT = 1e-7
# A dead time between two samples explains a feedthrough if it leaves less than this share of it.
_EXPLAINED = 0.2
# The samples of a run along a moving p.
_RUN = 2000


class _Candidate(NamedTuple):
    states: list[int]
    starts: list[Start]
    misfits: Array  # for each input


def _sampled(rates: Array, starts: Sequence[Start]) -> Tapped:
    delay = np.array([start.delay for start in starts])
    sampling = Sampling.held(1, delay)
    return Tapped(sampling.sampled(rates, rates.shape[2] - len(delay) - 1, delay), sampling.taps)


def _run_from_rest(system: System, u: Array, p: Array) -> Array:
    """From the equilibrium for the first sample, which means the same in every state basis."""
    nx, y = system.nx, np.empty((len(u), system.ny))
    first = blocks_at(system, p[:1])[0, :nx]
    x = np.linalg.lstsq(np.eye(nx) - first[:, :nx], first[:, nx:] @ np.append(u[0], 1), rcond=None)[0]
    system.runner().run(False, x, np.ascontiguousarray(u), np.ascontiguousarray(p), None, y)
    return y


class _Conversion:
    """With the `records` of a fit to so many `samples`, a difference that they cannot show counts as none."""

    def __init__(self, model: Model, p_range: Array, records: Sequence[Data], samples: int) -> None:
        self._model, self._p_range, self._records = model, p_range, records
        self._feeding, self._nu = feeding_states(model.A)[0], len(model.u_names)
        self._system = self._tapped(check_points(p_range))
        self._response = Response(self._system)
        self._mean_input, self._allowance = np.zeros(self._nu), np.zeros(len(model.y_names))
        self._spectrum = np.zeros((len(self._response.angles), self._nu + 1))
        if records:
            u = np.concatenate([record.u for record in records])
            self._mean_input = u.mean(axis=0)
            bins = np.searchsorted(self._response.angles[:-1], 2 * np.pi * np.abs(np.fft.fftfreq(len(u))))
            np.add.at(self._spectrum[:, :-1], bins, np.abs(np.fft.fft(u - self._mean_input, axis=0) / len(u)) ** 2)
            # The variance that BIC lets the parameters from one input to one output explain by chance.
            parameters = len(model.A) * (2 * self._system.nx + 1)
            self._allowance = model.Q[0].diagonal() * parameters * np.log(samples) / samples

    def _tapped(self, points: Array) -> Tapped:
        return without_registers(blocks_at(self._model._system, points), self._model.order, self._feeding)

    @functools.cached_property
    def _arrivals(self) -> list[int]:
        """For each input, when the impulse response first has half of its peak. No dead time ends later."""
        nx, blocks = self._model.order, blocks_at(self._model._system, check_points(self._p_range))
        column, sizes = blocks[..., nx:], []
        for _ in range(nx + 1):
            sizes.append(np.max(np.abs(column[:, nx:]) / self._response.gains[:, -1], axis=(0, 1)))
            column = blocks[..., :nx] @ column[:, :nx]
        return list(np.argmax(sizes >= np.max(sizes, axis=0) / 2, axis=0).tolist())

    def _sizes(self, errors: Complex) -> Array:
        """For each input, the share of the gain that these errors in the response are, or 0 if they cannot show."""
        variances = np.einsum("pkij,kj->ij", np.abs(errors) ** 2, self._spectrum) / len(errors)
        shares, is_hidden = self._response.shares(errors), (variances < self._allowance[:, None]).all(axis=0)
        return np.where(is_hidden | (shares < _EXACT), 0, shares)[:-1]

    def _misfits(self, slow: SlowPart, starts: Sequence[Start]) -> Array:
        back = _sampled(slow.rates(starts, self._mean_input), starts)
        if not np.isfinite(back.blocks).all():
            return np.full(self._nu, np.inf)
        return self._sizes(self._response.of(back) - self._response.values)

    def _by_taps(self, slow: SlowPart, j: int) -> Start:
        """With the model's own states. A fraction of a sample shares an input's effect between two taps."""
        lags = slow.lags(j)
        if len(lags) == 1 or not slow.nx:
            return Start(lags[-1])
        return Start(nearest_to_zero(lambda time: slow.after_step(j, time)[0], lags[-1]))

    def _by_response(self, slow: SlowPart, j: int, others: list[Start]) -> Start:
        """The start that follows the response, with no feedthrough if one can."""

        def misfit(time: float) -> float:
            return float(self._misfits(slow, [*others[:j], Start(time, True), *others[j + 1 :]])[j])

        def feedthrough(time: float) -> Array:
            return slow.after_step(j, time)[2] / self._response.gains[:, -1, :, j, None]

        def is_nothing(time: float) -> bool:
            errors = np.zeros_like(self._response.values)
            errors[..., j] = slow.after_step(j, time)[2][:, None, :, 0]
            return not self._sizes(errors)[j]

        # All dead times within a sample give the same samples, each with another feedthrough.
        lags = slow.lags(j)
        last = min(lags[-1] + self._system.nx - slow.nx, max(self._arrivals[j], lags[0]))
        misfits = {end: misfit(end) for end in range(lags[0], last + 1)}
        ends = [end for end, value in misfits.items() if value <= 2 * min(misfits.values())]
        times = [*ends, *(nearest_to_zero(feedthrough, end) for end in ends if end and misfits[end] <= SAME)]
        for time in times:
            if is_nothing(time):
                return Start(time, True, False)
        left = {time: np.linalg.norm(feedthrough(time)) * (_EXPLAINED if time in ends else 1) for time in times}
        return Start(min(left, key=left.__getitem__), True)

    def _without(self, fast: int) -> Iterator[_Candidate]:
        """The candidates that lack so many of the fastest modes."""
        states = slow_states(self._system, fast)
        slow = SlowPart(self._system, states)
        by_taps = [self._by_taps(slow, j) for j in range(self._nu)]
        starts, misfits = by_taps.copy(), self._misfits(slow, by_taps)
        for j in range(self._nu):
            # A register's one tap may have a feedthrough that stands for a shorter dead time.
            is_open = len(slow.lags(j)) == 1 and by_taps[j].delay > 0
            if fast or is_open or misfits[j] > CLOSE:
                starts[j] = self._by_response(slow, j, by_taps)
        yield _Candidate(states, starts, self._misfits(slow, starts))
        if not fast and starts != by_taps:
            yield _Candidate(states, by_taps, misfits)

    def _candidates(self) -> Iterator[_Candidate]:
        """First those that cannot be told from the model, by rising order. Then the others, the closest first."""
        nx, others = self._system.nx, []
        is_fast = persistence(np.linalg.eigvals(self._system.blocks[:, :nx, :nx])) < _FAST
        # Without an input, no response could speak for a mode, so all of them stay.
        for fast in range(is_fast.sum(axis=1).max() if self._nu else 0, -1, -1):
            with contextlib.suppress(DataError, np.linalg.LinAlgError):
                for candidate in self._without(fast):
                    if candidate.misfits.any():
                        others.append(candidate)
                    else:
                        yield candidate
        yield from sorted(others, key=lambda candidate: candidate.misfits.max())

    def _plant(self, candidate: _Candidate) -> ContinuousModel:
        (states, starts, misfits), model, dt = candidate, self._model, self._model.dt or 1.0
        if not (misfits <= SAME).all():
            self._require_logarithm()
            raise DataError(
                f"{model.u_names[misfits.argmax()]!r} acts in a way that is no single dead time: the closest "
                f"continuous-time system is off by {misfits.max():.1%}. For a fit to equations use "
                "fit.to_continuous(), and otherwise fit with another delay"
            )

        def rates(points: Array) -> Array:
            return SlowPart(self._tapped(points), states).rates(starts, self._mean_input)

        sampled = functools.partial(_sampled, starts=starts)
        system = interpolated_response(rates, sampled, len(model.y_names), self._p_range, model.p_names)
        blocks, kept = blocks_of(system), np.setdiff1d(np.arange(model.order), self._feeding)[states]
        blocks[:, : system.nx] /= dt
        names = {name: getattr(model, name) for name in ("y_names", "u_names", "p_names")}
        spread = None if model.state_covariance is None else model.state_covariance[np.ix_(kept, kept)]
        per_time = Model._of(as_system(blocks, system.nx, system.scheduling), state_covariance=spread, **names)
        plant = ContinuousModel(per_time, [start.delay * dt for start in starts])
        if model.p_names and plant.order < model.order:
            self._require_same_run(plant)
        return plant

    def _require_logarithm(self) -> None:
        SlowPart(self._system, list(range(self._system.nx)))

    def _require_same_run(self, plant: ContinuousModel) -> None:
        """Frozen responses cannot tell whether p acts before a dead time or after it."""
        if self._records:
            record = max(self._records, key=len)[:_RUN]
            u, p = record.u, record.p
        else:
            rng, (low, high) = np.random.default_rng(0), self._p_range.T
            u = rng.normal(size=(_RUN // 5, self._nu)).repeat(5, axis=0)
            p = rng.uniform(low, high, (_RUN // 25, len(low))).repeat(25, axis=0)
        y, back = (_run_from_rest(m._system, u, p) for m in (self._model, plant.discretize(self._model.dt or 1.0)))
        # An unstable model is judged while its squares are finite.
        is_finite = (np.abs(y) < 1e100).all(axis=1)
        y, back = y[is_finite], back[is_finite]
        if not (np.var(back - y, axis=0) <= SAME**2 * np.var(y, axis=0) + self._nu * self._allowance).all():
            raise DataError(
                "while p moves, the model's poles at or near 0 do not act as a dead time of its inputs, so no "
                "continuous-time system gives its samples: fit with a lower order or another delay"
            )

    def result(self) -> ContinuousModel:
        """The first candidate that passes its checks. Failing that, the error is that of the best one."""
        refusals = []
        for candidate in self._candidates():
            try:
                return self._plant(candidate)
            except (DataError, np.linalg.LinAlgError) as error:
                refusals.append(error)
        if not (refusals and isinstance(refusals[0], DataError)):
            self._require_logarithm()
        raise DataError(str(refusals[0]))


@one_blas_thread()
def to_continuous(model: Model, p_range: Any, records: Sequence[Data] = (), samples: int = 0) -> ContinuousModel:
    if model._system.scheduling.feeds_back or model._system.scheduling.reads_input:
        raise DataError(
            "this model computes its scheduling from x, u or y, which move within a sample, so it has no equivalent in "
            'continuous time: learn it with learn_from="p", or run it at its own dt, as a co-simulation FMU does'
        )
    # A candidate that overflows fails its check.
    with np.errstate(all="ignore"):
        return _Conversion(model, as_p_range(p_range, model), records, samples).result()
