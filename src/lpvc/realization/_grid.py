"""A rectangular Hankel matrix over whole words, its truncated SVD, and its growth."""

from __future__ import annotations

import functools
import math

import numpy as np
from scipy import linalg

from lpvc.base._checks import Array
from lpvc.model._state_space import System
from lpvc.realization._selection import Selection
from lpvc.signals._words import Word, WordList, count_words, pack, words_up_to

WORD_BUDGET = 16_000
# Noise of deviation 1 gives a matrix a norm of about sqrt(rows) + sqrt(columns).
# Repeated entries and heavy tails add to that, hence the factor.
_NOISE_EDGE = 1.5
# An extension is worth its cost if it adds this share to what is known of some state.
_LEAST_GAIN = 0.03
_LEAST_SHARE = 0.2


def default_length(letters: int) -> int:
    """The greatest length for which all words are still cheap."""
    return {1: 31, 2: 7, 3: 6, 4: 5, 5: 5, 6: 4, 7: 4, 8: 4}.get(letters, 3)


class Grid:
    """Row words and column words. The empty row and the one-letter columns come first.

    Its blocks have the shape (1 + letters, rows, ny, columns, channels): the Hankel matrix
    M(column + row), and then M(column + letter + row) for each letter.
    """

    def __init__(self, letters: int, rows: list[Word], columns: list[Word]) -> None:
        self.letters, self.rows, self.columns = letters, rows, columns
        tails = [middle + row for middle in words_up_to(letters, 1) for row in rows]
        pairs = {column + tail: len(column) for column in columns for tail in tails}
        self.words = sorted([(), *pairs], key=lambda word: (len(word), word))
        self._cuts = None
        if len(self.words) < count_words(letters, len(self.words[-1])):
            # The kernel is quickest on a full set or a full rectangle, even one that repeats words.
            distinct = list(dict.fromkeys(tails))
            self.words = [(), *(column + tail for column in columns for tail in distinct)]
            self._cuts = np.array([0, *(len(column) for column in columns for _ in distinct)], np.int32)
        place = {word: k for k, word in enumerate(self.words)}
        index = [place[column + tail] for tail in tails for column in columns]
        self._index = np.array(index).reshape(letters + 1, len(rows), len(columns))
        self.distinct_words = len(place)

    @classmethod
    @functools.lru_cache(maxsize=4)
    def full(cls, letters: int, length: int) -> Grid:
        """The largest that reads no word above this length."""
        columns = (length - 1) // 2
        return cls(letters, words_up_to(letters, length - 1 - columns), words_up_to(letters, columns)[1:])

    @functools.cached_property
    def packed(self) -> WordList:
        return pack(self.words)._replace(cuts=self._cuts)

    def extended(self, rows: list[Word], columns: list[Word]) -> Grid:
        return Grid(self.letters, list(dict.fromkeys(self.rows + rows)), list(dict.fromkeys(self.columns + columns)))

    def blocks(self, table: Array) -> Array:
        """From a matrix for each of `words`."""
        return table[self._index].transpose(0, 1, 3, 2, 4)

    def blocks_of(self, A: Array, B: Array, C: Array) -> Array:
        """Those of the sub-Markov parameters C A_w B_s."""
        identity = np.eye(A.shape[1])

        def product(word: Word) -> Array:
            result = identity
            for letter in word:
                result = A[letter] @ result
            return result

        seen = np.concatenate([C @ product(row) for row in self.rows])
        reached = np.concatenate([product(column[1:]) @ B[column[0]] for column in self.columns], axis=1)
        blocks = seen @ np.concatenate([identity[None], A]) @ reached
        return blocks.reshape(self.letters + 1, len(self.rows), len(C), len(self.columns), B.shape[2])


class Factors:
    """The SVD of a grid's blocks, whose entries all have errors of about the deviation `noise`."""

    def __init__(self, grid: Grid, blocks: Array, noise: float) -> None:
        self._grid, self._noise = grid, noise
        _, rows, self._ny, columns, self._channels = blocks.shape
        self._matrices = blocks.reshape(len(blocks), rows * self._ny, columns * self._channels)
        self._left, self.singular_values, self._right = np.linalg.svd(self._matrices[0], full_matrices=False)
        self._edge = _NOISE_EDGE * noise * sum(map(math.sqrt, self._matrices[0].shape))
        largest = self.singular_values.max(initial=0)
        self.rank = int(np.count_nonzero(self.singular_values > 1e-13 * largest))
        self.significant = min(int(np.count_nonzero(self.singular_values > self._edge)), self.rank)

    def realization(self, order: int) -> System:
        """The balanced model of this order, with a column of B for each channel and D = 0."""
        root = np.sqrt(self.singular_values[:order])
        to_state, from_state = (self._left[:, :order] / root).T, self._right[:order].T / root
        letters = self._grid.letters
        B = to_state @ self._matrices[0, :, : letters * self._channels]
        B = B.reshape(order, letters, self._channels).transpose(1, 0, 2)
        C = self._matrices[0, : self._ny] @ from_state
        return System.of(to_state @ self._matrices[1:] @ from_state, B, C, np.zeros((self._ny, self._channels)))

    def selection(self, order: int) -> Selection | None:
        """The rows and columns that pivoted QR finds to be the most independent."""
        order = min(order, self.rank)
        if order < 1:
            return None
        rows, columns = (
            sorted(linalg.qr(basis, mode="r", pivoting=True)[1][:order].tolist())
            for basis in (self._left[:, :order].T, self._right[:order])
        )
        return Selection(
            [(self._grid.rows[i // self._ny], i % self._ny) for i in rows],
            [(self._grid.columns[j // self._channels], j % self._channels) for j in columns],
        )

    def _gains(self, lines: Array, basis: Array) -> Array:
        """For lines (letters, words, channels, entries): their leverage, and what they hold of unseen states."""
        strengths, noise = self.singular_values[: len(basis)] ** 2, self._noise**2
        inside = (lines @ basis.T) ** 2
        spare = lines.shape[-1] - len(basis)
        outside = (lines**2).sum(axis=-1) - inside.sum(axis=-1) - noise * (2 * spare + 4 * math.sqrt(2 * spare))
        leverage = ((inside - noise) / np.maximum(strengths, self._edge**2)).sum(axis=-1)
        return (leverage + np.maximum(outside, 0) / self._edge**2).sum(axis=-1)

    def grown(self, order: int | None) -> Grid | None:
        """The grid with its most telling one-letter extensions, which the shifted blocks already hold.

        None if no extension is worth its cost, or the budget of words is spent.
        """
        grid, wanted = self._grid, max(order or 0, self.significant)
        known, shifted = min(wanted, self.rank), self._matrices[1:]
        as_rows = shifted.reshape(grid.letters, len(grid.rows), self._ny, -1)
        as_columns = shifted.transpose(0, 2, 1).reshape(grid.letters, len(grid.columns), self._channels, -1)
        rows = [(letter, *row) for letter in range(grid.letters) for row in grid.rows]
        columns = [(*column, letter) for letter in range(grid.letters) for column in grid.columns]
        least = _LEAST_GAIN if self.rank > wanted else -math.inf

        def best(words: list[Word], gains: Array, present: list[Word]) -> list[Word]:
            taken = set(present)
            ranked = [words[k] for k in np.argsort(-gains, axis=None, kind="stable") if gains.flat[k] > least]
            return [word for word in ranked if word not in taken][: len(present)]

        rows = best(rows, self._gains(as_rows, self._right[:known]), grid.rows)
        columns = best(columns, self._gains(as_columns, self._left[:, :known].T), grid.columns)
        while (len(grid.rows) + len(rows)) * (len(grid.columns) + len(columns)) * (grid.letters + 1) > WORD_BUDGET:
            if len(rows) + len(columns) < 2:
                return None
            rows, columns = rows[: len(rows) * 9 // 10], columns[: len(columns) * 9 // 10]
        # A few more lines are not worth another pass, unless the order needs them.
        few = len(rows) + len(columns) < (_LEAST_SHARE * (len(grid.rows) + len(grid.columns)) if least > 0 else 1)
        return None if few else grid.extended(rows, columns)
