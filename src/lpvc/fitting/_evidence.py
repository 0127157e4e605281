"""Ridge penalties that the data choose, one for each group of parameters.

The evidence method of MacKay, "Bayesian interpolation", Neural Computation 4 (1992).
"""

from __future__ import annotations

import numpy as np

from lpvc.base._checks import Array, Indices


def group_precisions(groups: Indices, determined: Array, squares: Array, information: Array) -> Array:
    """For each parameter, its group's number of well-determined parameters over its sum of squares.

    `information` is the diagonal of J'J. A group that holds nothing but noise gets a precision
    well above it, but a finite one, so that it can come back.
    """
    counts = np.maximum(np.bincount(groups), 1)
    precisions = np.maximum(np.bincount(groups, determined), 1e-3) / np.maximum(np.bincount(groups, squares), 1e-200)
    return np.minimum(precisions, 10 * np.bincount(groups, information) / counts + 1)[groups]
