"""Words over the scheduling letters, and their moments."""

from __future__ import annotations

import array
import contextlib
import functools
import itertools
import operator
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from lpvc._kernels import WordSums
from lpvc.base._checks import (
    MAX_WORD_ENTRIES,
    MAX_WORD_LENGTH,
    MAX_WORDS,
    Array,
    as_count,
    as_signals,
    is_finite,
    require_finite_signal,
    require_within,
)
from lpvc.base._errors import DataError
from lpvc.base._threads import Poll, map_in_order, per_thread, thread_count
from lpvc.signals._data import without_ones

Word = tuple[int, ...]
Spans = NDArray[np.int64]

# A job is worth a thread from this many multiply-adds, and still short enough for Ctrl-C.
_JOB_WORK = 2e8
_SHORTEST_JOB = 8192


class WordList(NamedTuple):
    """Words as the kernel takes them, and perhaps where it should cut each in two."""

    lengths: NDArray[np.int32]
    letters: NDArray[np.int32]
    cuts: NDArray[np.int32] | None = None


def as_word(word: Any, name: str = "word", letters: int | None = None) -> Word:
    try:
        result = tuple(map(operator.index, word))
    except TypeError:
        raise DataError(f"{name} must be a tuple of letters counted from 0, such as (0, 1), not {word!r}") from None
    require_within(len(result), MAX_WORD_LENGTH, "letters in a word")
    if result and (min(result) < 0 or (letters is not None and max(result) >= letters)):
        last = "" if letters is None else f" to {letters - 1}"
        raise DataError(f"{name} {result} has a letter out of range: letters run from 0, the constant,{last}")
    return result


def count_words(letters: int, length: int) -> int:
    return length + 1 if letters == 1 else (letters ** (length + 1) - 1) // (letters - 1)


def words_up_to(letters: int, length: int) -> list[Word]:
    """By length, then in order."""
    return [word for k in range(length + 1) for word in itertools.product(range(letters), repeat=k)]


def pack(words: Sequence[Word]) -> WordList:
    lengths = np.fromiter(map(len, words), np.int32, len(words))
    return WordList(lengths, np.fromiter(itertools.chain.from_iterable(words), np.int32))


@functools.lru_cache(maxsize=4)
def pack_all(letters: int, length: int) -> WordList:
    """pack(words_up_to(...)), without a tuple for each word."""
    counts = [letters**k for k in range(length + 1)]
    digits = [np.arange(count)[:, None] // counts[:k][::-1] % letters for k, count in enumerate(counts)]
    lengths = np.repeat(np.arange(length + 1, dtype=np.int32), counts)
    return WordList(lengths, np.concatenate([block.ravel() for block in digits]).astype(np.int32))


def require_few_words(count: int, entries_each: int) -> None:
    require_within(count, MAX_WORDS, "words")
    require_within(count * entries_each, MAX_WORD_ENTRIES, "word entries (words x channels x channels)")


def group_spans(spans: Spans, samples: int) -> list[slice]:
    """Neighbouring spans (past, start, stop), in groups of about this many samples."""
    if len(spans) == 1:
        return [slice(1)]
    sizes = spans[:, 2] - spans[:, 1]
    group = (np.cumsum(sizes) - sizes) // samples
    edges = [0, *(np.flatnonzero(group[1:] != group[:-1]) + 1).tolist(), len(spans)]
    return [slice(first, last) for first, last in itertools.pairwise(edges)]


def cut_spans(bounds: Spans, samples: int, lead: int) -> Spans:
    """Records (start, stop) as near-equal spans of at most `samples`, each with a past of up to `lead`."""
    if (bounds[:, 1] - bounds[:, 0]).max() <= samples:
        return np.ascontiguousarray(bounds[:, [0, 0, 1]])
    spans = []
    for first, last in bounds.tolist():
        pieces = max(-((first - last) // samples), 1)
        edges = [first + (last - first) * k // pieces for k in range(pieces + 1)]
        spans += [(max(first, start - lead), start, stop) for start, stop in itertools.pairwise(edges)]
    return np.array(spans, np.int64)


def word_sums(y: Array, r: Array, p: Array, words: WordList, bounds: Spans, threads: int) -> Array:
    """The moments before division by N, over records (start, stop) that no lag reaches across."""
    entries_each = y.shape[1] * r.shape[1]
    require_few_words(len(words.lengths), entries_each)
    # Loading a sample costs about as much as 100 multiply-adds.
    samples = max(int(_JOB_WORK / (len(words.lengths) * entries_each + 100)), _SHORTEST_JOB)
    spans = cut_spans(bounds, samples, int(words.lengths.max()))
    plan = per_thread(lambda: WordSums(*words, y.shape[1], r.shape[1], p.shape[1]))

    def add_up(job: slice, poll: Poll) -> Array:
        return plan().sums(y, r, p, spans[job])

    with np.errstate(all="ignore"):  # callers look for what is not finite
        return functools.reduce(operator.iadd, map_in_order(add_up, group_spans(spans, samples // 2), threads))


def _pack_given(words: Any, letters: int, entries_each: int) -> WordList:
    if isinstance(words, (int, np.integer)):
        length = as_count(words, "words", 0, MAX_WORD_LENGTH)
        require_few_words(count_words(letters, length), entries_each)
        return pack_all(letters, length)
    if not np.iterable(words):
        raise DataError(f"words must be a list of tuples, or the greatest length as a whole number, not {words!r}")
    listed = list(itertools.islice(words, MAX_WORDS + 1))
    require_few_words(len(listed), entries_each)
    # All at once is quicker. Word by word takes any iterable, and names the one at fault.
    with contextlib.suppress(TypeError, OverflowError):
        lengths = list(map(len, listed))
        if 0 < max(lengths, default=0) <= MAX_WORD_LENGTH:
            flat = array.array("i", list(itertools.chain.from_iterable(listed)))
            if min(flat) >= 0 and max(flat) < letters:
                return WordList(np.array(lengths, np.int32), np.frombuffer(flat, np.int32))
    return pack([as_word(word, "the word", letters) for word in listed])


def word_moments(
    y: ArrayLike, r: ArrayLike, p: ArrayLike | None, words: int | Iterable[Sequence[int]], *, workers: int | None = None
) -> Array:
    """The paper's sample moments of y against r, lagged by each word and weighted by its product of scheduling signals.

    ::

        R(w) = (1/N) sum over t >= |w| of y(t) r(t-|w|)' mu_w[0](t-|w|) ... mu_w[-1](t-1)

    It takes one multiply-add for each entry and sample, and memory that does not depend on N. A sample that is not
    finite raises DataError.

    Parameters
    ----------
    y : array_like, shape (N, ny)
        The later signal.
    r : array_like, shape (N, nr)
        The earlier one.
    p : array_like, shape (N, np), or None
        The scheduling signals. mu is [1, p].
    words : list of tuple, or int
        Tuples of letters, the oldest first. A length stands for all words up to it, by length and then in order.
    workers : int, optional
        The number of threads. By default, all the cores that the process may use. The result does not depend on it.

    Returns
    -------
    ndarray, shape (words, ny, nr)

    Examples
    --------
    >>> lpvc.word_moments([1, 2], [3, 4], [5, 6], [(), (1,)]).ravel().tolist()
    [5.5, 15.0]
    """
    threads = thread_count(workers)
    y, r, p = as_signals(y=y, r=r, p=p)
    if not (y.size and r.size):
        raise DataError("y and r must each have at least one sample and one channel")
    p = np.ascontiguousarray(without_ones(p))
    packed = _pack_given(words, p.shape[1] + 1, y.shape[1] * r.shape[1])
    if not len(packed.lengths):
        return np.empty((0, y.shape[1], r.shape[1]))
    sums = word_sums(y, r, p, packed, np.array([[0, len(y)]], np.int64), threads)
    if not is_finite(sums):
        for name, signal in (("y", y), ("r", r), ("p", p)):
            require_finite_signal(signal, name)
        raise DataError("the moments overflow: scale y, r and p toward 1, or use shorter words")
    sums /= len(y)
    return sums
