"""What a Fit keeps of its records, so that its uncertainty can be worked out on request."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from lpvc.signals._data import Data

# 4 MB.
_MOST_VALUES = 2**19
# Many stretches would follow a changing experiment better, but a slow plant needs long ones.
_STRETCHES = 8


def _copied(record: Data) -> Data:
    """A slice would keep the whole of the caller's arrays alive, and change with them."""
    own = record._copy()
    own._y, own._u, own._p = (np.array(signal) for signal in (record._y, record._u, record._p))
    return own


def spread_pieces(records: Sequence[Data], parts: int, values: int) -> tuple[list[Data], NDArray[np.bool_]]:
    """The records in pieces, and which of them make a sample that is spread evenly. `parts` share the `values`."""
    samples, room = sum(map(len, records)), values // sum(records[0]._sizes()) // parts
    if samples <= room:
        return list(records), np.ones(len(records), bool)
    pieces = []
    for record in records:
        count = -(-len(record) * max(_STRETCHES // parts, 1) // room)
        edges = np.linspace(0, len(record), count + 1).astype(int).tolist()
        pieces += [record[start:stop] for start, stop in itertools.pairwise(edges)]
    chosen = np.linspace(0, len(pieces) - 1, len(pieces) * room // samples).round()
    return pieces, np.isin(np.arange(len(pieces)), chosen)


class Sample(NamedTuple):
    records: tuple[Data, ...]
    share: float  # of the fitted samples that they hold
    at_rest: bool

    @classmethod
    def kept(
        cls,
        records: Sequence[Data],
        at_rest: bool,
        parts: int = 1,
        values: int | None = None,
        is_kept: NDArray[np.bool_] | None = None,
    ) -> Sample:
        """All of them if they are small, and otherwise some of the `spread_pieces`: by default the even choice."""
        records = [record for record in records if len(record)]
        pieces, is_even = spread_pieces(records, parts, values or _MOST_VALUES)
        kept = tuple(map(_copied, itertools.compress(pieces, is_even if is_kept is None else is_kept)))
        return cls(kept, sum(map(len, kept)) / sum(map(len, records)), at_rest and len(pieces) == len(records))
