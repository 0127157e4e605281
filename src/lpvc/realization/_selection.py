"""The rows and columns of a Hankel matrix."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

from lpvc.base._checks import MAX_ORDER, as_count, require_within
from lpvc.base._errors import DataError
from lpvc.signals._words import Word, as_word

Entry = tuple[Word, int]


def _as_tuples(entries: Any, name: str, size: int, form: str) -> list[tuple[Any, ...]]:
    try:
        listed = [tuple(entry) for entry in entries]
    except TypeError:
        listed = []
    if not listed or any(len(entry) != size for entry in listed):
        raise DataError(f"{name} must be a non-empty list of {form}, not {entries!r}")
    return listed


def _as_entries(entries: Any, name: str) -> tuple[Entry, ...]:
    return tuple(
        (as_word(word, f"a word in {name}"), as_count(channel, f"a channel in {name}", 0))
        for word, channel in _as_tuples(entries, name, 2, "(word, channel)")
    )


def _from_one(letters: Any) -> Word:
    try:
        word = [int(letter) for letter in letters] if isinstance(letters, str) else list(letters)
    except (TypeError, ValueError):
        raise DataError(f'a word counted from 1 is a string of digits such as "21", not {letters!r}') from None
    return tuple(as_count(letter, "a letter counted from 1") - 1 for letter in word)


@dataclass(frozen=True, init=False)
class Selection:
    """The rows and columns of the paper's Hankel matrix, all counted from 0.

    Entry (i, j) of that matrix is ``M(column word + row word)[output, input]``.

    Parameters
    ----------
    rows : list of (word, int)
        n pairs of a word and an output.
    columns : list of (word, int)
        n pairs of a word that is not empty and an input.

    Attributes
    ----------
    order : int
        n.

    Examples
    --------
    >>> lpvc.Selection(rows=[((), 0)], columns=[((0,), 0)]).order
    1
    """

    rows: tuple[Entry, ...]
    columns: tuple[Entry, ...]

    def __init__(self, rows: Iterable[tuple[Sequence[int], int]], columns: Iterable[tuple[Sequence[int], int]]) -> None:
        object.__setattr__(self, "rows", _as_entries(rows, "rows"))
        object.__setattr__(self, "columns", _as_entries(columns, "columns"))
        if len(self.rows) != len(self.columns):
            raise DataError(f"a selection needs as many rows as columns, not {len(self.rows)} and {len(self.columns)}")
        require_within(len(self.rows), MAX_ORDER, "rows in a selection")
        if not all(word for word, _ in self.columns):
            raise DataError("a column's word must not be empty: its first letter picks the slice of B")

    @classmethod
    def from_one_based(
        cls, rows: Iterable[tuple[str | Sequence[int], int]], columns: Iterable[tuple[int, str | Sequence[int], int]]
    ) -> Selection:
        """A selection from the paper's notation, which counts from 1.

        Parameters
        ----------
        rows : list of (word, int)
            A word and an output. A word is a string of digits, or a tuple.
        columns : list of (int, word, int)
            A letter, a word and an input.

        Returns
        -------
        Selection

        Examples
        --------
        >>> lpvc.Selection.from_one_based([("21", 1)], [(2, "1", 1)])
        Selection(rows=(((1, 0), 0),), columns=(((1, 0), 0),))
        """
        return cls(
            [
                (_from_one(word), as_count(output, "an output counted from 1") - 1)
                for word, output in _as_tuples(rows, "rows", 2, "(word, output)")
            ],
            [
                (_from_one([letter]) + _from_one(word), as_count(channel, "an input counted from 1") - 1)
                for letter, word, channel in _as_tuples(columns, "columns", 3, "(letter, word, input)")
            ],
        )

    @property
    def order(self) -> int:
        return len(self.rows)

    def words(self, letters: int) -> list[Word]:
        """Every word that the four Hankel matrices read, and the empty one.

        Parameters
        ----------
        letters : int
            The length of mu, the constant included.

        Returns
        -------
        list of tuple
            By length, and then in order.

        Examples
        --------
        >>> lpvc.Selection([((), 0)], [((0,), 0)]).words(1)
        [(), (0,), (0, 0)]
        """
        middles = [(), *((letter,) for letter in range(as_count(letters, "letters")))]
        rows, columns = {word for word, _ in self.rows}, {word for word, _ in self.columns}
        needed = {column + middle + row for column in columns for middle in middles for row in rows}
        needed |= {middle + row for middle in middles[1:] for row in rows} | columns | {()}
        return sorted(needed, key=lambda word: (len(word), word))


def check_selection(selection: Any, name: str, letters: int, outputs: int, inputs: int) -> Selection:
    if not isinstance(selection, Selection):
        raise DataError(f"{name} must be an lpvc.Selection, not {type(selection).__name__}")
    for part, entries, channels in (("row", selection.rows, outputs), ("column", selection.columns, inputs)):
        for word, channel in entries:
            as_word(word, f"in {name}, the word", letters)
            if channel >= channels:
                raise DataError(f"{name} has a {part} for channel {channel}, but there are {channels}, counted from 0")
    return selection
