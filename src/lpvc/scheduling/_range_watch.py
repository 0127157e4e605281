"""The warning that a run has left the range on which a model was fitted."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from lpvc.base._checks import Array
from lpvc.base._errors import AssumptionWarning, StabilityWarning, warn

# A fresh run passes the extremes of a finite record by a little as a matter of course.
RANGE_SLACK = 0.05
# An output this many fitted ranges away has diverged, whether or not it has overflowed yet.
_DIVERGED_RANGES = 100


class RangeWatch:
    """For the columns of [x, u, p]. `slack` is the share of its range that each may pass it by, or infinite."""

    def __init__(self, fitted_range: Array, slack: Array, names: Sequence[str], consequence: str) -> None:
        self._fitted_range, self._names, self._consequence = fitted_range, names, consequence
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


def warn_diverged(predict: bool, where: str) -> None:
    run, part = ("prediction", "predictor") if predict else ("simulation", "model")
    warn(
        StabilityWarning(
            f"the {run} diverged{where}: the {part} is unstable for these signals. "
            "Check that they stay within the range that the model was fitted on"
        )
    )


def check_outputs(ranges: Sequence[tuple[int, float, float]], y: Array) -> bool:
    """Warn, and return True, if a free run left one of these (output, low, high)."""
    for output, low, high in ranges if len(y) else ():
        least, most = float(y[:, output].min()), float(y[:, output].max())
        beyond = max(low - least, most - high) / (high - low)
        if beyond > _DIVERGED_RANGES:
            warn_diverged(False, f", with output {output} reaching {max(least, most, key=abs):.3g}")
            return True
        if beyond > RANGE_SLACK:
            warn(
                AssumptionWarning(
                    f"output {output} ran over [{least:.4g}, {most:.4g}], which leaves the range "
                    f"[{low:.4g}, {high:.4g}] that the model was fitted on: treat that part as extrapolation"
                )
            )
            return True
    return False
