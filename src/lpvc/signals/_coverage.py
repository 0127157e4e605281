"""Which pieces of long records a sample must add to its own, so that it covers the whole range of p."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np
from numpy.typing import NDArray

from lpvc.base._checks import Array
from lpvc.signals._records import Records
from lpvc.signals._words import cut_spans

# Of equal width in each channel. Narrower ones would tell apart what no usual polynomial does.
_BINS = 16
# Each bin starts with so many samples, so that a few stray values call for nothing.
_STRAY = 16
# A piece is added if it raises the samples in some bin by this factor. An ordinary one adds at most an eighth.
_LEAST_GAIN = 1.5
# In a local sample. A shorter piece would not show a slow plant, and a longer one holds little of a short visit.
_PIECES = 16


def histograms(pieces: Iterable[Array], p_range: Array) -> Array:
    """(pieces, channels times bins), from each piece's p."""
    low, span = p_range[:, 0], np.maximum(p_range[:, 1] - p_range[:, 0], 1e-300)
    bins = (np.clip((p - low) / span * _BINS, 0, _BINS - 1).astype(int) + _BINS * np.arange(len(low)) for p in pieces)
    return np.array([np.bincount(each.ravel(), minlength=_BINS * len(low)) for each in bins], float)


def rare_pieces(counts: Array, is_kept: NDArray[np.bool_], lengths: NDArray[np.int64]) -> NDArray[np.bool_]:
    """Those to add to the kept ones, which they lengthen by at most about a half.

    Each raises the emptiest bins most. A bin is full with half of what it would hold if p were uniform.
    """
    have, room = counts[is_kept].sum(axis=0) + _STRAY, lengths[is_kept].sum() / 2
    is_added = np.zeros(len(counts), bool)
    while lengths[is_added].sum() < room:
        gains = np.log(np.maximum(np.minimum(have + counts, room / _BINS) / have, 1))
        is_open = ~(is_kept | is_added) & (gains.max(axis=1, initial=0) >= np.log(_LEAST_GAIN))
        if not is_open.any():
            break
        best = np.argmax(gains.sum(axis=1) * is_open)
        is_added[best], have = True, have + counts[best]
    return is_added


def covering_part(records: Records, samples: int) -> Records:
    """`records.thinned`, and the stretches in which p goes where it hardly does in those."""
    if (even := records.thinned(samples)) is records or not records.p.shape[1]:
        return even
    pieces, p = cut_spans(records.bounds, samples // _PIECES, 0)[:, 1:], records.joined(records.p)
    counts = histograms((records.p[start:stop] for start, stop in pieces), np.column_stack([p.min(0), p.max(0)]))
    is_kept = np.searchsorted(even.bounds.ravel(), pieces.mean(axis=1), "right") % 2 == 1
    if not (is_added := rare_pieces(counts, is_kept, pieces[:, 1] - pieces[:, 0])).any():
        return even
    starts, stops = pieces[is_kept | is_added].T
    is_first = (starts != np.roll(stops, 1)) | np.isin(starts, records.bounds[:, 0])
    return records._replace(bounds=np.column_stack([starts[is_first], stops[np.roll(is_first, -1)]]))
