"""What an experiment would tell of a fit's parameters, to first order.

The parameters are those in which the fit's covariance is the identity. An experiment with the information matrix H then
leaves a response with the variance trace(W inv(I + H)), where W is that response's own J'J. That is the criterion of
I-optimal design.
"""

from __future__ import annotations

import math

import numpy as np

from lpvc._kernels import noise_weight
from lpvc.base._checks import Array
from lpvc.model._state_space import System
from lpvc.results._bands import posterior_of
from lpvc.results._fit import Fit

# Of the outputs' recorded size. An exact fit is planned for as if it had this much noise.
_LEAST_NOISE = 1e-6
# Of the same. A run that goes so far has diverged.
_DIVERGED = 1e3


class Information:
    """Polynomials go on beyond their range, up to `p_range`."""

    def __init__(self, fit: Fit, y: Array, p_range: Array) -> None:
        def widened(system: System) -> System:
            return system.covering(np.column_stack([np.nanmin(y, axis=0), np.nanmax(y, axis=0)]), p_range)

        self._model, self._sizes = fit.model, np.nanstd(y, axis=0)
        self._runner = widened(fit.model._system).runner()
        self._pairs = [(widened(up).runner(), widened(down).runner(), s) for up, down, s in posterior_of(fit).nudged()]
        self._weight = noise_weight(fit.model.Q[0] / np.outer(self._sizes, self._sizes), _LEAST_NOISE)

    def products(self, u: Array, p: Array, predict: bool) -> Array | None:
        """J'J of the prediction errors, which is the information, or else of the response. None if that diverges."""
        y, runs = np.empty((len(u), len(self._sizes))), np.empty((2, len(u), len(self._sizes)))
        self._runner.run(False, np.zeros(self._model.order), u, p, None, y)
        if not (np.ptp(y, axis=0) < _DIVERGED * self._sizes).all():
            return None
        slopes = np.empty((len(self._pairs), *y.shape))
        for slope, (*runners, scale) in zip(slopes, self._pairs, strict=True):
            for runner, run in zip(runners, runs, strict=True):
                runner.run(predict, np.zeros(self._model.order), u, p, y if predict else None, run)
            np.multiply(runs[0] - runs[1], scale / self._sizes, out=slope)
        rows = (slopes @ self._weight.T if predict else slopes).reshape(len(slopes), -1)
        return products if np.isfinite(products := rows @ rows.T).all() else None

    def variance(self, wanted: Array, u: Array, p: Array, repeats: float) -> float:
        """That of the response whose J'J is `wanted`, after so many such experiments."""
        if (gained := self.products(u, p, True)) is None:
            return math.inf
        strengths, axes = np.linalg.eigh(gained)
        return float(np.sum(axes * (wanted @ axes) / (1 + repeats * np.maximum(strengths, 0))))
