"""The signals that a plan is chosen from. In each of some stretches, u makes steps and p moves to a level and stays."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from lpvc.base._checks import Array
from lpvc.signals._excitation import steps

# Enough for p to sweep its range several times, with stops on the way.
STRETCHES = 24
# In time constants. An input that is held so long shows the static gain to 5%.
_SETTLED = 3.0
# Of the time constant, for a plant of which nothing else is known. Shorter steps would hardly show.
_BRIEFEST = 0.2


class Draft(NamedTuple):
    u: Array  # within (-1, 1)
    levels: Array  # of p, likewise, with a row for each stretch


class Limits(NamedTuple):
    samples: int
    u_range: Array
    p_range: Array
    p_step: Array  # the most in one sample, in the user's units
    time_constant: float  # the slowest, in samples

    @property
    def edges(self) -> list[int]:
        return np.linspace(0, self.samples, STRETCHES + 1).astype(int).tolist()

    @property
    def crossing(self) -> Array:
        """How many samples each channel of p needs to cross its range."""
        return np.ptp(self.p_range, axis=1) / self.p_step

    def sweeps(self, rng: np.random.Generator) -> Array:
        """Levels on a sine that is a little too large, so that p dwells at its ends."""
        shortest = np.maximum(2.5 * self.crossing * STRETCHES / self.samples, 4)
        periods = np.minimum(shortest * rng.uniform(1, 3, len(shortest)), np.maximum(shortest, STRETCHES))
        phases = 2 * np.pi * (np.arange(STRETCHES)[:, None] / periods + rng.random(len(periods)))
        return np.clip(rng.uniform(1, 1.3) * np.sin(phases), -1, 1)

    def any_steps(self, rng: np.random.Generator, samples: int) -> Array:
        """With many levels, some held until the plant settles and some briefly."""
        holds = _BRIEFEST * self.time_constant, _SETTLED * self.time_constant
        u = np.column_stack([steps(rng, samples, *holds) for _ in self.u_range])
        return u / np.abs(u).max(axis=0)

    def like_steps(self, rng: np.random.Generator, samples: int) -> Array:
        """Of about one length. Most go from limit to limit, which tells most about a plant that is linear in u."""
        holds = np.exp(rng.uniform(0, math.log(1 + _SETTLED * self.time_constant), len(self.u_range)))
        u = np.column_stack([steps(rng, samples, hold / 2, hold) for hold in holds])
        return np.sign(u) if rng.random() < 0.8 else u

    def signals(self, draft: Draft) -> tuple[Array, Array]:
        """In the user's units. With no limit on its rate, p still takes a quarter of a stretch to cross its range."""
        spans = np.ptp(self.p_range, axis=1)
        step = np.minimum(self.p_step * (1 - 1e-9), spans * 4 * STRETCHES / self.samples)
        levels, p = self.p_range.mean(axis=1) + draft.levels * spans / 2, np.empty((self.samples, len(spans)))
        for level, start, stop in zip(levels, self.edges, self.edges[1:], strict=False):
            last, reach = p[start - 1] if start else level, np.outer(np.arange(1, stop - start + 1), step)
            p[start:stop] = last + np.clip(level - last, -reach, reach)
        u = self.u_range.mean(axis=1) + draft.u * np.ptp(self.u_range, axis=1) / 2
        return np.clip(u, *self.u_range.T), np.clip(p, *self.p_range.T)
