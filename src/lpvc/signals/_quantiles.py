"""Order statistics of plain arrays. NumPy's own spend most of a short record's time on their options."""

from __future__ import annotations

import numpy as np

from lpvc.base._checks import Array


def quantile(values: Array, share: float) -> float:
    """As np.quantile, for one channel with some values and no NaN."""
    place = share * (len(values) - 1)
    parted = np.partition(values, below := int(place))
    low = float(parted[below])
    return low + (place - below) * (float(parted[below + 1 :].min()) - low) if place > below else low


def row_medians(rows: Array) -> Array:
    """For short rows with no NaN."""
    ranked, width = np.sort(rows, axis=1), rows.shape[1]
    return (ranked[:, (width - 1) // 2] + ranked[:, width // 2]) / 2
