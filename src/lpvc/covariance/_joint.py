"""The joint realization: one state for the response to u and for the noise, from one SVD.

It extends Algorithm 4 of Mejari and Petreczky (arXiv:1905.10113), and is published only in docs/paper.md.

All signals are standard here, so every m is 1 and so is the inputs' covariance. The channels
of the moments are [u, 1, s]. The constant stands for the offsets, and counts only for words
that start on a letter other than 0.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from lpvc._kernels import gain
from lpvc.base._checks import Array
from lpvc.base._errors import IdentificationError
from lpvc.estimation.passes._trajectory import trajectory
from lpvc.model._state_space import System
from lpvc.realization._exact import covariance_system
from lpvc.realization._gain import MAX_ITER, TOL
from lpvc.realization._grid import Factors, Grid
from lpvc.realization._selection import Selection
from lpvc.signals._records import Records
from lpvc.signals._words import Word, word_sums
from lpvc.stability import _mean_square

_ROUNDS = 12
# A round of re-estimation is worth another if it takes this much off the residual's log variance.
_SETTLED = 0.05
_EXACT = 1e-20

Moments = Callable[[list[Word]], Array]


def regressors(records: Records) -> Array:
    return np.concatenate([records.u, np.ones((len(records.y), 1)), records.y], axis=1)


def without_plain_constant(table: Array, words: list[Word], nu: int, offsets: bool) -> Array:
    table[[not (offsets and word and word[0]) for word in words], :, nu] = 0
    return table


def with_offsets(system: System) -> System:
    """From a system whose last input is the constant."""
    return system._replace(B=system.B[..., :-1], D=system.D[..., :-1], state_offset=system.B[..., -1])


def _whitener(covariance: Array) -> Array:
    return np.linalg.inv(np.linalg.cholesky(covariance + np.diag(_EXACT + 1e-12 * np.diag(covariance))))


class Hankel(NamedTuple):
    """The blocks of both parts, with what is needed to weigh them."""

    grid: Grid
    driven: Array  # the channels [u, 1]
    D: Array
    stochastic: Array
    T: Array
    spread: Array  # the covariance of the signal that the moments were taken of
    samples: float

    def factors(self, driven: bool, stochastic: bool, constant: bool = True) -> Factors:
        """Whitened, so that every entry has the same error."""
        whitener = _whitener(self.spread)
        inputs = self.driven[..., : driven * (self.driven.shape[-1] - (not constant))]
        blocks = np.concatenate([inputs, self.stochastic @ whitener.T], axis=-1) if stochastic else inputs
        return Factors(self.grid, np.einsum("ij,srjck->srick", whitener, blocks), 1 / math.sqrt(self.samples))

    def realization(self, factors: Factors, order: int) -> tuple[System, Array]:
        """The system from [u, 1], and G."""
        system, root, inputs = factors.realization(order), np.linalg.inv(_whitener(self.spread)), self.D.shape[1]
        G = system.B[..., inputs:] @ root.T if system.nu > inputs else system.K
        return System.of(system.A, system.B[..., :inputs], root @ system.C[0], self.D), G

    def plant(self, order: int | None) -> System:
        """The deterministic part alone, made stationary if it is not."""
        factors = self.factors(True, False)
        # A state that the data barely show does less harm than one that is left out.
        system, _ = self.realization(factors, min(order or factors.rank, factors.significant))
        radius = _mean_square.radius(system.A)
        return system if radius < 1 else system._replace(A=system.A * math.sqrt(0.98 / radius))

    def selection(self, driven: bool, order: int, seen: int) -> Selection | None:
        """For one part, as large as the order less the states that only the other part shows."""
        whitened_by_channel = self._replace(spread=np.diag(np.diag(self.spread)))
        factors = whitened_by_channel.factors(driven, not driven, constant=False)
        return factors.selection(order - max(seen - factors.significant, 0))


def by_subtraction(grid: Grid, table: Array, samples: float, order: int | None) -> Hankel:
    """From the moments of y against [u, 1, y] alone."""
    blocks, inputs = grid.blocks(table), table.shape[2] - table.shape[1]
    total = table[0, :, inputs:]
    hankel = Hankel(grid, blocks[..., :inputs], table[0, :, :inputs], blocks[..., inputs:], total, total, samples)
    plant, ones = hankel.plant(order), np.ones(grid.letters)
    explained = covariance_system(plant.A, plant.B, plant.C[0], plant.D[0], ones[:, None, None] * np.eye(inputs), ones)
    stochastic = hankel.stochastic - grid.blocks_of(explained.A, explained.B, explained.C[0])
    return hankel._replace(stochastic=stochastic, T=total - explained.D[0])


def from_residuals(grid: Grid, records: Records, order: int | None, offsets: bool, threads: int) -> Hankel:
    """Take the moments of what the model so far leaves, and add the model's own.

    Their errors then scale with the noise and not with y. The grid grows along the way.
    """
    (ny, nu, _), samples = records.sizes, records.samples
    channels, residual = regressors(records), records.y
    plant = System.static(grid.letters, np.zeros((ny, nu + 1)))
    for _ in range(_ROUNDS):
        table = word_sums(residual, channels, records.p, grid.packed, records.bounds, threads) / samples
        blocks, T = grid.blocks(without_plain_constant(table, grid.words, nu, offsets)), table[0, :, nu + 1 :]
        driven = blocks[..., : nu + 1] + grid.blocks_of(plant.A, plant.B, plant.C[0])
        hankel = Hankel(grid, driven, plant.D[0] + table[0, :, : nu + 1], blocks[..., nu + 1 :], T, T, samples)
        better = hankel.plant(order)
        with np.errstate(all="ignore"):
            left = trajectory(records, np.zeros((len(records.bounds), better.nx)), with_offsets(better), False)
            gained = np.log((np.diag(T) + _EXACT) / (np.einsum("ti,ti->i", left, left) / samples + _EXACT)).mean()
        larger = hankel.factors(True, gained < _SETTLED).grown(order)
        if not gained > _SETTLED and not larger:
            return hankel
        if gained > 0:
            plant, residual, channels[:, nu + 1 :] = better, left, left
        grid = larger or grid
    # If the residual is still falling, it is the model's own error and not noise.
    return hankel._replace(stochastic=0 * hankel.stochastic) if gained > _SETTLED else hankel


def innovation_form(system: System, G: Array, T: Array) -> tuple[System, Array, float]:
    """The system with its K, and Q. Where the estimates allow none, only a share of G is used, which comes third."""
    strengths, axes = np.linalg.eigh((T + T.T) / 2)
    variance, ones = (axes * np.abs(strengths)) @ axes.T, np.ones(system.nmu)
    if not G.any():
        return system, variance, 1.0
    A, C, stack = np.ascontiguousarray(system.A), np.ascontiguousarray(system.C[0]), ones[:, None, None] * variance
    for share in (1, 0.95, 0.85, 0.7, 0.5, 0.25) if strengths[0] > 0 else ():
        K, Q, _, _, ending = gain(A, np.ascontiguousarray(share * G), C, stack, ones, MAX_ITER, TOL)
        if ending == "converged":
            return system._replace(K=K), Q[0], share
    return system, variance, 0.0


def joint_model(hankel: Hankel, order: int | None, noise: bool) -> tuple[System, Array, Factors]:
    """The system with offsets, its G, and the SVD."""
    factors = hankel.factors(True, noise)
    if order and order > factors.rank:
        raise IdentificationError(
            f"the Hankel matrix has rank {factors.rank}, so it cannot give order {order}: "
            "choose a lower order, or use lpvc.identify"
        )
    system, G = hankel.realization(factors, order or min(max(factors.significant, 1), factors.rank))
    return with_offsets(system), G, factors
