"""Scheduling functions that a small network computes from the state, the input and p."""

from __future__ import annotations

import dataclasses
import functools
import itertools
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from lpvc.base._checks import Array, Indices
from lpvc.base._wording import counted
from lpvc.scheduling._range_watch import RANGE_SLACK, RangeWatch
from lpvc.scheduling._scheduling import Scheduling, affine_in
from lpvc.scheduling._scheduling_map import SchedulingMap
from lpvc.signals._affine import Affine

# Interval arithmetic overshoots in proportion to a cell's width, so a box of p is cut into about so many cells.
_CELLS = 4096


@dataclasses.dataclass(frozen=True, eq=False)
class LearnedScheduling(Scheduling):
    """The first `linear` channels of p, and then s = tanh(W2 tanh(W1 z + b1) + b2) for z = [x, u, p].

    `used` marks the columns of W1 that are parameters; the others are zero and stay so.
    It is alike for all of x and for all of u, as a change of basis mixes those.
    """

    W1: Array
    b1: Array
    W2: Array
    b2: Array
    used: NDArray[np.bool_]
    nx: int
    nu: int
    linear: int = 0
    fitted_range: Array | None = None
    has_weights = True

    def __post_init__(self) -> None:
        used, cut = self.used.tolist(), self.nx + self.nu
        sizes = {"channels": len(used) - cut, "count": self.linear + self.signals}
        vars(self).update(sizes, reads_state=any(used[: self.nx]), reads_input=any(used[self.nx : cut]))

    @classmethod
    def drawn(
        cls, used: NDArray[np.bool_], nx: int, nu: int, hidden: int, signals: int, rng: np.random.Generator
    ) -> LearnedScheduling:
        """Random weights that keep each unit in the curved part of its tanh, for arguments of variance 1."""
        first = rng.standard_normal((hidden, len(used) + 1)) / np.sqrt(used.sum() + 1)
        W2 = rng.standard_normal((signals, hidden)) / np.sqrt(hidden)
        return cls(np.where(used, first[:, :-1], 0), first[:, -1], W2, np.zeros(signals), used, nx, nu)

    def replaced(self, **changes: Any) -> LearnedScheduling:
        return dataclasses.replace(self, **changes)

    def pruned(self) -> LearnedScheduling:
        """With those arguments as the used ones that have a weight."""
        used = (self.W1 != 0).any(axis=0)
        for group in np.split(used, [self.nx, self.nx + self.nu])[:2]:
            group[:] = group.any()
        return self.replaced(used=used)

    @property
    def hidden(self) -> int:
        return len(self.b1)

    @property
    def signals(self) -> int:
        return len(self.b2)

    @property
    def of_p(self) -> int:
        return self.linear

    @property
    def used_channels(self) -> list[int]:
        return np.flatnonzero(self.used[self.nx + self.nu :]).tolist()

    def evaluate(self, p: Array, u: Array | None = None, x: Array | None = None, y: Array | None = None) -> Array:
        assert not (x is None and self.reads_state) and not (u is None and self.reads_input)
        x = np.zeros((*p.shape[:-1], self.nx)) if x is None else x
        u = np.zeros((*p.shape[:-1], self.nu)) if u is None else u
        hidden = np.tanh(np.concatenate([x, u, p], axis=-1) @ self.W1.T + self.b1)
        return np.concatenate([p[..., : self.linear], np.tanh(hidden @ self.W2.T + self.b2)], axis=-1)

    def tangent(self, p: Array, u: Array, x: Array, y: Array) -> tuple[Array, Array]:
        hidden = np.tanh(self.W1 @ np.concatenate([x, u, p]) + self.b1)
        signals = np.tanh(self.W2 @ hidden + self.b2)
        slopes = (1 - signals[:, None] ** 2) * ((self.W2 * (1 - hidden**2)) @ self.W1[:, : self.nx + self.nu])
        return np.append(p[: self.linear], signals), np.pad(slopes, ((self.linear, 0), (0, len(y))))

    def for_kernel(self) -> tuple[Any, Any, Any]:
        return (), (*self.W2.shape, self.used), None

    def watch(self, names: Sequence[str]) -> RangeWatch | None:
        if self.fitted_range is None:
            return None
        consequence = "that the scheduling map was fitted on: treat that part as extrapolation"
        return RangeWatch(self.fitted_range, np.where(self.used, RANGE_SLACK, np.inf), names, consequence)

    @functools.cached_property
    def weights(self) -> Array:  # type: ignore[override]
        return np.concatenate([self.W1, self.b1, self.W2, self.b2], axis=None)

    def with_weights(self, weights: Array) -> LearnedScheduling:
        W1, b1, W2, b2 = np.split(weights, np.cumsum([self.W1.size, self.hidden, self.W2.size]))
        return self.replaced(W1=W1.reshape(self.W1.shape), b1=b1, W2=W2.reshape(self.W2.shape), b2=b2)

    def free_weights(self) -> tuple[Indices, Indices]:
        """The groups are W1 for x, for u and for each p, the biases, and W2."""
        own, (of_x, of_u, biases, of_W2, of_p) = self.with_weights(np.arange(self.weights.size, dtype=float)), range(5)
        places = np.concatenate([own.W1.T[self.used], own.b1, np.column_stack([own.W2, own.b2])], axis=None)
        arguments = np.concatenate([[of_x] * self.nx, [of_u] * self.nu, of_p + np.arange(self.channels)])
        first = np.repeat(np.append(arguments[self.used], biases), self.hidden)
        second = np.tile([of_W2] * self.hidden + [biases], self.signals)
        return places.astype(np.intp), np.concatenate([first, second]).astype(np.intp)

    def weighted_arguments(self) -> list[int]:
        return np.flatnonzero(self.W1.any(axis=0)).tolist()

    def state_readers(self) -> list[Array]:
        return [np.column_stack([self.W1[:, : self.nx], self.b1])] if self.reads_state else []

    @property
    def shape(self) -> Hashable:
        return self.hidden, self.signals, self.linear, self.nx, tuple(self.used.tolist())

    def _substituted(self, first: int, gain: Array, offset: Array, **changes: Any) -> LearnedScheduling:
        """For new arguments v, where those from this column on are gain @ v + offset. Their number may change."""
        before, block, after = np.split(self.W1, [first, first + len(gain)], axis=1)
        changes = {"W1": np.hstack([before, block @ gain, after]), "b1": self.b1 + block @ offset} | changes
        return self.replaced(**changes)

    def _range_after(self, gain: Array, offset: Array) -> Array | None:
        """The least box around the image of the old one, where its first arguments are mapped like this."""
        if self.fitted_range is None:
            return None
        old, others = np.split(self.fitted_range, [gain.shape[1]])
        return np.vstack([np.sort(gain[:, :, None] * old, axis=2).sum(axis=1) + offset[:, None], others])

    def in_basis(self, to_old: Array, origin: Array, to_new: Array) -> LearnedScheduling:
        nx, ends = len(to_new), self._range_after(to_new, -to_new @ origin)
        used = np.append(np.full(nx, self.reads_state), self.used[self.nx :])
        return self._substituted(0, to_old, origin, nx=nx, used=used, fitted_range=ends)

    def rewired(self, states: int, to_old: Array, to_new: Array) -> LearnedScheduling:
        ends, used = self._range_after(to_new[:, :-1], to_new[:, -1]), np.ones(len(to_new) + self.channels, bool)
        return self._substituted(0, to_old[:, :-1], to_old[:, -1], nx=states, used=used, fitted_range=ends).pruned()

    def standard_p(self, whitening: Affine) -> Affine:
        """Not mixed, so that it can leave a channel unused."""
        return whitening.separated()

    def _behind(self, u: Affine, p: Affine) -> LearnedScheduling:
        new = self._substituted(self.nx, u.gain, -u.gain @ u.origin, fitted_range=None)
        return new._substituted(self.nx + self.nu, p.gain, -p.gain @ p.origin)

    def standardised(self, y: Affine, u: Affine, p: Affine) -> Scheduling:
        return self._behind(u.inverse(), p.inverse())

    def restored(self, y: Affine, u: Affine, p: Affine, users: Scheduling) -> Scheduling:
        return self._behind(u, p).pruned().replaced(fitted_range=users.fitted_range)

    def visited(self, ends: Array) -> Scheduling:
        return self.replaced(fitted_range=ends)

    def bounds(self, p_box: Array | None) -> Array:
        """For every x and u, and without a box for every p."""
        first = len(self.used) - (0 if p_box is None else len(p_box))
        middle, radius = np.zeros((1, first)), np.zeros(first)
        if p_box is not None and len(p_box):
            used = self.used[first:]
            cuts = np.where(used, int(_CELLS ** (1 / max(used.sum(), 1))), 1)
            half = (p_box[:, 1] - p_box[:, 0]) / (2 * cuts)
            axes = (low + h * np.arange(1, 2 * n, 2) for low, h, n in zip(p_box[:, 0], half, cuts, strict=True))
            middle = np.pad(np.array(list(itertools.product(*axes))), ((0, 0), (first, 0)))
            radius = np.concatenate([radius, half])
        centre = middle @ self.W1.T + self.b1
        reach = np.where(self.W1[:, :first].any(axis=1), np.inf, np.abs(self.W1) @ radius)
        low, high = np.tanh(centre - reach), np.tanh(centre + reach)
        centre, reach = (high + low) / 2 @ self.W2.T + self.b2, (high - low) / 2 @ np.abs(self.W2).T
        return np.tanh(np.column_stack([(centre - reach).min(axis=0), (centre + reach).max(axis=0)]))

    def arguments(self) -> dict[str, Any]:
        public = SchedulingMap(self.W1, self.b1, self.W2, self.b2, fitted_range=self.fitted_range)
        public.__setstate__((self.nx, self.nu, self.channels))
        return {"scheduling_map": public}

    def describe(self, p_names: Sequence[str], y_names: Sequence[str], moves: Sequence[bool]) -> list[str]:
        arguments = ", ".join(arguments_of(self, "the state", "the input", p_names))
        learned = f"scheduled by {counted(self.signals, 'learned function')} of {arguments}"
        return [learned, *affine_in(p_names, moves[: self.linear])]


def arguments_of(scheduling: Scheduling, state: str, inputs: str, p_names: Sequence[str]) -> list[str]:
    """What it reads, by these names."""
    own = itertools.compress((state, inputs), (scheduling.reads_state, scheduling.reads_input))
    return [*own, *(p_names[k] for k in scheduling.used_channels)]
