"""A model from word moments: Ho-Kalman on given selections, for the deterministic and then the stochastic part.

This is Algorithm 4 of Mejari and Petreczky, "Realization and identification algorithm for stochastic LPV
state-space models with exogenous inputs", arXiv:1905.10113 (2019), with the corrections in docs/paper.md.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from lpvc.base._checks import Array
from lpvc.covariance._joint import Moments, with_offsets, without_plain_constant
from lpvc.estimation.passes._trajectory import trajectory
from lpvc.estimation.preparation._statistics import BLOCK
from lpvc.model._state_space import System
from lpvc.realization._exact import covariance_system, root_moment
from lpvc.realization._ho_kalman import assemble, solve
from lpvc.realization._realize import require_stationary, stochastic_part, union
from lpvc.realization._selection import Selection
from lpvc.signals._records import Records
from lpvc.signals._words import Word, pack, word_sums
from lpvc.stability import _mean_square


class Signals(NamedTuple):
    """What the algorithm knows of the data: the records, or else `table`, the moments of y against [u, 1, y]."""

    records: Records | None
    table: Moments | None
    moments: Array
    input_covariance: Array
    offsets: bool
    threads: int

    def against_inputs(self, words: list[Word]) -> Array:
        """R_yu, with a last column for the constant."""
        nu = len(self.input_covariance)
        if self.records is None:
            return self.tabulated(words)[..., : nu + 1]
        y, u = self.records[:2]
        constant = self._of(y, np.ones((len(y), 1)), words) if self.offsets else np.zeros((len(words), y.shape[1], 1))
        return np.concatenate([self._of(y, u, words), constant], axis=2) if nu else constant

    def against_itself(self, s: Array | None, words: list[Word]) -> tuple[Array, Array]:
        """R_ss and T for each letter. Without records, s is y and its variance does not depend on p."""
        if self.records is None or s is None:
            table = self.tabulated(words)[..., len(self.input_covariance) + 1 :]
            return table, np.repeat(table[:1], len(self.moments), axis=0)
        T = np.zeros((len(self.moments), s.shape[1], s.shape[1]))
        for first in range(0, len(s), BLOCK):
            own, p = s[first : first + BLOCK], self.records.p[first : first + BLOCK]
            T += [z.T @ z for z in (own, *(own * signal[:, None] for signal in p.T))]
        return self._of(s, s, words), T / (len(s) * self.moments[:, None, None])

    def tabulated(self, words: list[Word]) -> Array:
        assert self.table is not None
        return self.table(words)

    def _of(self, y: Array, r: Array, words: list[Word]) -> Array:
        assert self.records is not None
        return word_sums(y, r, self.records.p, pack(words), self.records.bounds, self.threads) / len(y)


def _roots(moments: Array, words: list[Word]) -> Array:
    listed = moments.tolist()
    return np.array([root_moment(listed, word) for word in words])[:, None, None]


class Published(NamedTuple):
    system: System
    Q: Array  # for each letter, over its m
    radius: float
    singular_values: Array
    words: int


def algorithm_4(
    signals: Signals, selection: Selection | None, noise_selection: Selection | None, by_residuals: bool
) -> Published:
    """Without a selection, that part has no states."""
    m, nu, records = signals.moments, len(signals.input_covariance), signals.records
    letters = len(m)
    inputs = np.eye(nu + 1)
    inputs[:nu, :nu] = signals.input_covariance
    words: list[Word] = selection.words(letters) if selection else [()]
    table = without_plain_constant(signals.against_inputs(words), words, nu, signals.offsets) @ np.linalg.inv(inputs)
    markov = dict(zip(words, table / _roots(m, words) ** 2, strict=True))
    plant, hankels = System.static(letters, markov[()]), []
    if selection:
        hankels.append(assemble(markov.__getitem__, selection, letters))
        plant = solve(hankels[0], markov[()], "selection")
    radius = require_stationary(_mean_square.weighted(plant.A, m), "deterministic")

    noise_words: list[Word] = noise_selection.words(letters) if noise_selection else [()]
    s = None if records is None else records.y
    if by_residuals and records is not None:
        s = trajectory(records, np.zeros((len(records.bounds), plant.nx)), with_offsets(plant), False)
    table, T = signals.against_itself(s, noise_words)
    covariances = dict(zip(noise_words, table / _roots(m, noise_words), strict=True))
    if not by_residuals:
        explained = covariance_system(plant.A, plant.B, plant.C[0], plant.D[0], m[:, None, None] * inputs, m)
        covariances = {word: value - explained.markov(word) for word, value in covariances.items()}
        T = T - explained.D[0]
    system = with_offsets(plant)
    if noise_selection:
        hankels.append(assemble(covariances.__getitem__, noise_selection, letters))
        stochastic, Q, noise_radius = stochastic_part(hankels[-1], T, m)
        system, T, radius = union(system, stochastic), Q / m[:, None, None], max(radius, noise_radius)
    strengths = np.linalg.svd(hankels[0].main, compute_uv=False).astype(np.float64)
    return Published(system, T, radius, strengths, len({*words, *noise_words}))
