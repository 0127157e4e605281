"""The warning that a run has left the range on which a model was fitted."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from lpvc.base._checks import Array
from lpvc.base._errors import AssumptionWarning, warn
from lpvc.scheduling._polynomials import Polynomials

# A fresh run passes the extremes of a finite record by a little as a matter of course.
RANGE_SLACK = 0.05
# A polynomial does not follow p past its edge at all, so less is let pass.
_HELD_SLACK = 0.01


class RangeWatch:
    """For the columns of [x, u, p]. `slack` is the share of its range that each may pass it by, or infinite."""

    _consequence = "that the scheduling map was fitted on: treat that part as extrapolation"

    def __init__(self, fitted_range: Array, slack: Array, names: Sequence[str]) -> None:
        self._fitted_range, self._names = fitted_range, names
        (low, high), is_watched = fitted_range.T, np.isfinite(slack)
        share = np.where(is_watched, slack, 0)
        margin = np.where(is_watched, share * high - share * low, np.inf)
        self.limits = np.array([low - margin, high + margin])
        self._least, self._most = np.full(len(low), np.inf), np.full(len(low), -np.inf)

    def watches_any(self, columns: int) -> bool:
        """Of so many first ones."""
        return bool(np.isfinite(self.limits[0, :columns]).any())

    def see(self, x: Array | None, u: Array, p: Array) -> None:
        """x may be None if no state is watched."""
        # By columns, which NumPy does many times faster than a reduction over long, narrow rows.
        columns = [*(() if x is None else x.T), *u.T, *p.T]
        for k, column in enumerate(columns, len(self._least) - len(columns)):
            if np.isfinite(self.limits[0, k]):
                self._least[k], self._most[k] = column.min(initial=self._least[k]), column.max(initial=self._most[k])

    def report(self) -> bool:
        """True if there was something to warn of. A signal is named before a state, which it may have driven out."""
        outside = np.flatnonzero((self._least < self.limits[0]) | (self._most > self.limits[1]))
        if len(outside):
            k = outside[-1]
            low, high = self._fitted_range[k]
            warn(
                AssumptionWarning(
                    f"{self._names[k]} ran over [{self._least[k]:.4g}, {self._most[k]:.4g}], which leaves the range "
                    f"[{low:.4g}, {high:.4g}] {self._consequence}"
                )
            )
        return bool(len(outside))


class EdgeWatch(RangeWatch):
    """For the channels of p that polynomials depend on. `names` covers x and u too."""

    _consequence = "of the model's polynomials: outside that range it is held at the edge"

    def __init__(self, polynomials: Polynomials, names: Sequence[str]) -> None:
        others = len(names) - len(polynomials.p_range)
        slack = np.where(np.pad(polynomials._highest, (others, 0)) > 0, _HELD_SLACK, np.inf)
        super().__init__(np.pad(polynomials.p_range, ((others, 0), (0, 0))), slack, names)
