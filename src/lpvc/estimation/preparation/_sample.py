"""What a Fit keeps of its records, so that its uncertainty can be worked out on request."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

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


class Sample(NamedTuple):
    records: tuple[Data, ...]
    share: float  # of the fitted samples that they hold
    at_rest: bool

    @classmethod
    def kept(cls, records: Sequence[Data], at_rest: bool, parts: int = 1, values: int | None = None) -> Sample:
        """All of them if they are small, and otherwise stretches that are spread evenly. `parts` share the `values`."""
        records = [record for record in records if len(record)]
        samples, room = sum(map(len, records)), (values or _MOST_VALUES) // sum(records[0]._sizes()) // parts
        if samples <= room:
            return cls(tuple(map(_copied, records)), 1.0, at_rest)
        pieces = []
        for record in records:
            edges = (
                np.linspace(0, len(record), -(-len(record) * max(_STRETCHES // parts, 1) // room) + 1)
                .astype(int)
                .tolist()
            )
            pieces += [(record, slice(start, stop)) for start, stop in zip(edges, edges[1:], strict=False)]
        chosen = np.linspace(0, len(pieces) - 1, len(pieces) * room // samples).round().astype(int)
        kept = tuple(_copied(pieces[k][0][pieces[k][1]]) for k in chosen)
        return cls(kept, sum(map(len, kept)) / samples, at_rest and len(pieces) == len(records))
