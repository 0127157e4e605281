"""The past of each sample, as products of earlier signals and scheduling."""

from __future__ import annotations

import functools
import itertools
import math
import operator
from collections.abc import Callable, Iterator

import numpy as np

from lpvc._kernels import word_rows
from lpvc.base._checks import Array, Indices
from lpvc.base._threads import Poll, map_in_order
from lpvc.signals._records import Records, lagged, with_own_past
from lpvc.signals._words import Word

# In choosing words, one more scheduling factor counts as this many more lags.
_LAGS_PER_FACTOR = 1.5
_BLOCK_VALUES = 1 << 18


def _words_with(letters: int, length: int, factors: int) -> Iterator[Word]:
    for places in itertools.combinations(range(length), factors):
        for chosen in itertools.product(range(1, letters), repeat=factors):
            letter_at = dict(zip(places, chosen, strict=True))
            yield tuple(letter_at.get(place, 0) for place in range(length))


@functools.lru_cache(64)
def budgeted_words(letters: int, past: int, budget: int) -> tuple[Word, ...]:
    """Every unscheduled word up to `past`, and then the short words with few factors while the budget lasts.

    The cost so stays linear in the past window. With a word come all its prefixes and suffixes.
    """
    taken = {(length, 0) for length in range(past + 1)}
    kinds = [(length, factors) for length in range(1, past + 1) for factors in range(1, min(length, 8) + 1)]
    for length, factors in sorted(kinds, key=lambda kind: kind[0] + _LAGS_PER_FACTOR * kind[1]):
        count = math.comb(length, factors) * (letters - 1) ** factors
        has_parts = (length - 1, factors - 1) in taken and (factors == length or (length - 1, factors) in taken)
        if has_parts and count > 0 and (count <= budget or length == 1):
            taken.add((length, factors))
            budget -= count
    return tuple(word for kind in sorted(taken)[1:] for word in _words_with(letters, *kind))


def rows_of_words(words: tuple[Word, ...], present: int) -> dict[Word, slice]:
    """Among `Regressors` whose first so many rows are those of the present."""
    edges = itertools.accumulate((present - (word[0] == 0) for word in words), initial=present)
    return {word: slice(*pair) for word, pair in zip(words, itertools.pairwise(edges), strict=True)}


class Regressors:
    """Rows [y(t), u(t), 1], and then for each word w the rows [y, u, 1](t - |w|) mu_w(t - 1).

    A word that starts on the constant letter has no row for the 1, which a shorter word gives.
    """

    def __init__(self, records: Records, words: tuple[Word, ...]) -> None:
        self.records, self.words = records.compacted(), words
        self.present = records.sizes[0] + records.sizes[1] + 1
        self.rows = rows_of_words(words, self.present)
        self.count = self.rows[words[-1]].stop
        self._past = len(words[-1])
        self.times = self.records.times(self._past)

    def products(self, rows_of: Callable[[Indices, Array], Array], threads: int = 1) -> Array:
        """The sums of products of rows_of(times, rows), over pieces whose size does not depend on the samples."""
        size, numbers = max(_BLOCK_VALUES // self.count, 512), {word: k for k, word in enumerate(((), *self.words))}
        table = np.array([(len(w), w[0], numbers[w[1:]], rows.stop - rows.start) for w, rows in self.rows.items()])

        def add_up(first: int, poll: Poll) -> Array:
            times = self.times[first : first + size]
            y, u, p = (signal[times[0] - self._past : times[-1] + 1] for signal in self.records[:3])
            block = word_rows(np.vstack([y.T, u.T, np.ones(len(y))]), p.T, table, self._past, len(y))
            rows = rows_of(times, lagged(block, times, times[0]))
            return rows @ rows.T

        return functools.reduce(operator.iadd, map_in_order(add_up, range(0, len(self.times), size), threads))

    def gram(self, threads: int = 1) -> Array:
        """The sums of products of the rows."""
        if len(self.words) > self._past:
            return self.products(lambda _, rows: rows, threads) if len(self.times) else np.zeros((self.count,) * 2)
        return with_own_past(np.vstack([self.records.y.T, self.records.u.T]), self.records.bounds, self._past)
