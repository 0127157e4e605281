"""A regularised, predictor-based subspace method.

y(t) is regressed on its past, which holds in closed loop and for coloured signals. The
coefficients form a Hankel matrix that takes the past to the future, whose leading directions
are the state. With the state known, the matrices follow by least squares.

This is PBSID, after van Wingerden and Verhaegen, "Subspace identification of bilinear and LPV
systems for open- and closed-loop data", Automatica 45 (2009), with a budget on the regressors
in place of their kernel.
"""

from __future__ import annotations

import functools
import math

import numpy as np

from lpvc._kernels import group_precisions, ridge_solution, solve_scaled
from lpvc.base._checks import MAX_WORD_LENGTH, Array, Indices, as_count, as_order
from lpvc.base._errors import DataError
from lpvc.base._guard import guarded
from lpvc.base._threads import thread_count
from lpvc.diagnostics._findings import Call
from lpvc.diagnostics._notes import Notes
from lpvc.estimation._problem import Problem
from lpvc.estimation._spec import Spec
from lpvc.estimation.constraints._divergence import stabilised
from lpvc.estimation.passes._iterate import Iterate
from lpvc.estimation.passes._source import Source
from lpvc.estimation.preparation._prepare import prepare
from lpvc.estimation.preparation._statistics import parameter_count, samples_needed
from lpvc.model._model import Experiments
from lpvc.model._state_space import System
from lpvc.results._conclusion import conclude
from lpvc.results._fit import Fit
from lpvc.signals._data import Data
from lpvc.signals._records import Records, lagged
from lpvc.signals._words import Word
from lpvc.subspace._regressors import Regressors, budgeted_words, rows_of_words

_LONGEST_PAST = 40
_PAST_SAMPLES = 16_384
# With more, one regression would outlast a search.
MOST_REGRESSORS = 480
_MOST_LINEAR_REGRESSORS = 4096
_EVIDENCE_STEPS = 3
_USUAL_ORDERS = 12


def longest_past(records: Records) -> int:
    """The window that leaves most samples usable, and several for each coefficient."""
    lengths, channels = np.sort(records.lengths), sum(records.sizes[:2])
    typical = lengths[np.searchsorted(np.cumsum(lengths), records.samples / 2)]
    return max(min(int(typical) // 3, records.samples // (5 * channels)), 1)


def choose_past(records: Records, order: int | None) -> int:
    """The lag at which a linear predictor stops gaining, by Hannan and Quinn's criterion, and enough for the order."""
    ny, nu, _ = records.sizes
    longest = min(longest_past(records), max(min(_LONGEST_PAST, MOST_REGRESSORS // (ny + nu)), 2))
    regressors = Regressors(records.thinned(_PAST_SAMPLES), budgeted_words(1, longest, 0))
    gram, samples = np.roll(regressors.gram(), -ny, (0, 1)), len(regressors.times)
    # With y last, its rows of the Cholesky factor tell what each regressor in turn explains.
    root = np.linalg.cholesky(gram + 1e-11 * np.diag(gram).max() * np.eye(len(gram)))[-ny:]
    penalty = 2 * math.log(math.log(samples + 20)) * ny * (ny + nu) / samples
    rests = np.cumsum((root.T[:, :, None] * root.T[:, None, :])[::-1], axis=0)[::-1][nu + 1 :: ny + nu][1 : longest + 1]
    best = 1 + int(np.argmin(np.linalg.slogdet(rests)[1] + penalty * np.arange(longest)))
    return max(min(max(best + 2, 6), longest), -(-(order or 1) // ny) + (longest > 1))


def _predictor(regressors: Regressors, gram: Array, ny: int) -> tuple[Array, Array]:
    """The coefficient of each row, (rows, ny), and the errors' covariance. Each kind of word has its own ridge."""
    kinds = {word: (len(word), len(word) - word.count(0)) for word in regressors.words}
    number = {kind: k + 1 for k, kind in enumerate(sorted(set(kinds.values())))}
    groups = np.zeros(regressors.count, int)
    for word, rows in regressors.rows.items():
        groups[rows] = number[kinds[word]]
    groups, information, right, samples = groups[ny:], gram[ny:, ny:].copy(), gram[ny:, :ny], len(regressors.times)
    ridge = (1e-9 + 1e-5 * len(information) ** 2 / samples**1.5) * np.diag(information) + 1e-9
    for _ in range(_EVIDENCE_STEPS):
        coefficients, spreads = ridge_solution(information, ridge, right)
        determined = np.clip(1 - ridge * spreads, 0, 1)
        errors = gram[:ny, :ny] - coefficients.T @ (right + ridge[:, None] * coefficients)
        variances = np.maximum(np.diag(errors) / max(samples - determined.sum(), 1), 1e-12)
        squares = np.mean(coefficients**2 / variances, axis=1)
        ridge = group_precisions(groups, determined, squares, np.diag(information)) + 1e-11 * np.diag(information)
    coefficients = solve_scaled(information + np.diag(ridge), right)
    return np.vstack([np.zeros((ny, ny)), coefficients]), variances


@functools.lru_cache(64)
def _hankel_places(words: tuple[Word, ...], present: int) -> Indices:
    """For each entry of the Hankel matrix: its future word's number, its row of the past, and its coefficient's."""
    rows, futures, places = rows_of_words(words, present), dict[Word, int](), list[tuple[int, int, int]]()
    for word, own in rows.items():
        for cut in range(1, len(word) + 1):
            future, first = futures.setdefault(word[cut:], len(futures)), rows[word[:cut]].start
            places += [(future, first + k, own.start + k) for k in range(own.stop - own.start)]
    return np.array(places).T


class Subspace:
    """The models of every order up to `largest` from one regression. Without `scheduled` they are linear.

    Without `direct` they have no feedthrough. `most` bounds the regressors that are products with p.
    """

    def __init__(
        self,
        records: Records,
        past: int,
        order: int | None,
        scheduled: bool,
        threads: int = 1,
        direct: bool = True,
        most: int = MOST_REGRESSORS,
    ) -> None:
        (self._ny, self._nu, external), self._direct = records.sizes, direct
        self._nmu = 1 + external
        if not scheduled:
            records = records._replace(p=records.p[:, :0])
        budget = min(most, records.samples // 2) // (self._ny + self._nu + 1)
        regressors = Regressors(records, budgeted_words(1 + records.sizes[2], past, budget))
        gram = regressors.gram(threads)
        # The rows of u(t) keep only their own products, so that they explain nothing.
        used = np.ones(len(gram))
        used[self._ny : self._ny + self._nu] = 0
        seen = gram if direct else gram * np.maximum(np.outer(used, used), np.eye(len(gram)))
        coefficients, variances = _predictor(regressors, seen, self._ny)
        hankel = self._hankel(regressors, coefficients / np.sqrt(variances))
        mean = gram[regressors.present - 1] / len(regressors.times)
        strengths, axes = np.linalg.eigh(hankel @ (gram / len(regressors.times) - np.outer(mean, mean)) @ hankel.T)
        self.singular_values = np.sqrt(np.maximum(strengths[::-1], 0))
        usual = max(_USUAL_ORDERS, min(past + 2, 200 // self._nmu))
        self.largest = min(len(strengths), order + 2 if order else usual)
        scale = np.maximum(self.singular_values, 1e-7 * self.singular_values[0] + 1e-100)[: self.largest]
        self._regressors, self._to_state = regressors, (axes[:, ::-1][:, : self.largest] / scale).T @ hankel
        self._threads, self._states = threads, 0

    def _hankel(self, regressors: Regressors, coefficients: Array) -> Array:
        """From the past's rows to each future word's share of y. A word beyond the budget counts as zero."""
        rows, columns, sources = _hankel_places(regressors.words, regressors.present)
        hankel = np.zeros((rows.max() + 1, self._ny, regressors.count))
        hankel[rows, :, columns] = coefficients[sources]
        return hankel.reshape(-1, regressors.count)

    def _add_up_states(self, states: int) -> None:
        """The products of mu (x) [x, y, u, 1] and of the next x, of which each order up to `states` takes a part."""
        regressors, records, to_state = self._regressors, self._regressors.records, self._to_state[:states]
        self._states, self._width, self._used_nmu = states, states + regressors.present, 1 + records.sizes[2]

        def rows_of(times: Indices, block: Array) -> Array:
            now = np.concatenate([to_state @ block, block[: regressors.present]])
            steps = np.flatnonzero(np.diff(times) == 1)
            before = lagged(now, steps, 0)
            scheduled = (before * signal for signal in records.p[times[steps]].T)
            return np.concatenate([before, *scheduled, lagged(now[:states], steps, -1)])

        self._gram = regressors.products(rows_of, self._threads)

    def _regress(self, targets: Indices, on: Indices, ridge: float | Array) -> Array:
        rows = self._gram[on]
        gram = rows[:, on]
        gram.flat[:: len(on) + 1] += ridge + 1e-11 * gram.diagonal()
        return solve_scaled(gram, rows[:, targets]).T

    def system(self, order: int) -> System:
        if order > self._states:
            self._add_up_states(self.largest if order > _USUAL_ORDERS else min(self.largest, _USUAL_ORDERS))
        x, y = np.arange(order), self._states + np.arange(self._ny)
        drives = np.concatenate([x, np.arange(y[-1] + 1, self._width)])
        readout, dynamics = (
            np.zeros((self._nmu, self._ny, len(drives))),
            np.zeros((self._nmu, order, len(drives) + len(y))),
        )
        read = np.arange(len(drives)) if self._direct else np.append(x, len(drives) - 1)
        readout[0][:, read] = self._regress(y, drives[read], 1e-9)
        on = (self._width * np.arange(self._used_nmu)[:, None] + np.concatenate([drives, y])).ravel()
        # Scaled by the noise, the ridge settles what exact data leave open, and costs them nothing.
        explained = np.sum(readout[0] * self._gram[y][:, drives], axis=1)
        noise = (self._gram[y, y] - explained) / max(self._gram[drives[-1], drives[-1]], 1)
        predictor = self._regress(self._used_nmu * self._width + x, on, 1e-9 + max(noise.min(), 0))
        dynamics[: self._used_nmu] = predictor.reshape(order, self._used_nmu, -1).swapaxes(0, 1)
        dynamics[..., : len(drives)] += dynamics[..., len(drives) :] @ readout[0]
        return System.from_blocks(dynamics, readout)


def family_names(records: Records) -> dict[str, bool]:
    """Whether each is scheduled: the linear family, and the other if there is scheduling."""
    return {"linear subspace": False} | ({"LPV subspace": True} if records.sizes[2] else {})


def best_subspace_model(source: Source, families: dict[str, Subspace], order: int | None) -> tuple[str, Iterate]:
    """The family, and the order if it is open, with the best prediction error by Schwarz's criterion."""
    samples, sizes = source.records.samples, source.records.sizes
    ranked = []
    for name, family in families.items():
        counted = sizes if name.startswith("LPV") else (*sizes[:2], 0)
        possible = (n for n in range(1, family.largest + 1) if n == 1 or samples_needed(n, sizes) <= samples)
        for n in [order] if order else possible:
            point = stabilised(source, family.system(n), True)
            penalty = parameter_count(n, counted) * math.log(samples) / (2 * samples)
            ranked.append((max(point.misfit, -12.0 * sizes[0]) + penalty, name, point))
    return min(ranked, key=lambda entry: entry[0])[1:]


@guarded
def identify_subspace(
    data: Data | Experiments, order: int | None = None, *, past: int | None = None, workers: int | None = None
) -> Fit:
    """A model in one step by the predictor-based subspace method, from any signals: coloured, slow, or in closed loop.

    The products with p are limited to a few hundred, so the model is a close start that `refine` improves on. An
    unstable one comes with a StabilityWarning.

    Parameters
    ----------
    data : Data or list of Data
        One record, or several separate experiments.
    order : int, optional
        The number of states. By default it is chosen from the data.
    past : int, optional
        The number of lags in the predictor. By default it is chosen from the data. Time grows linearly with it.
    workers : int, optional
        The number of threads. By default, all the cores that the process may use. The result does not depend on it.

    Returns
    -------
    Fit

    Examples
    --------
    >>> u = np.sin(np.arange(300) ** 2)
    >>> fit = lpvc.identify_subspace(lpvc.Data(np.convolve(u, 0.5 ** np.arange(60))[:300], u), 1)
    >>> round(fit.model.A.item(), 4)
    0.5
    """
    order, threads = as_order(order), thread_count(workers)
    past = None if past is None else as_count(past, "past", 1, MAX_WORD_LENGTH)
    scaling, records = prepare(data, order, threads)
    if past:
        ny, nu, _ = records.sizes
        if past * ny < (order or 1):
            raise DataError(f"past is {past}, but order {order} needs at least {-(-(order or 1) // ny)} lags")
        as_count(past, "past", 1, _MOST_LINEAR_REGRESSORS // (ny + nu))
        if np.maximum(records.lengths - past, 0).sum() < past * (ny + nu) + 2:
            raise DataError(f"past = {past} needs at least {past * (ny + nu + 1) + 2} samples in a row: lower it")
    source, past = Source(records, threads), past or choose_past(records, order)
    families = {name: Subspace(records, past, order, kind, threads) for name, kind in family_names(records).items()}
    name, point = best_subspace_model(source, families, order)
    route = f"{name} method"
    problem, notes = Problem(source, scaling, Spec.of(point.system)), Notes(Call("identify_subspace"))
    return conclude(problem, point, notes, route=route, singular_values=families[name].singular_values)
