"""The paper's two scores."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from lpvc.base._checks import Array, as_signals, require_finite_signal
from lpvc.base._errors import DataError


def bfr_of_ratio(ratio: Array) -> Array:
    """From the error's power over the output's variance. A run that diverged scores 0."""
    return 100 * np.fmax(1 - np.sqrt(ratio), 0)


def _errors(y: Any, y_hat: Any) -> tuple[Array, Array]:
    """The errors, and the variance of y."""
    y, y_hat = as_signals(y=y, y_hat=y_hat)
    if y.shape != y_hat.shape or not y.size:
        raise DataError(f"y and y_hat must have one shape, with some samples, not {y.shape} and {y_hat.shape}")
    require_finite_signal(y, "y")
    constant = np.ptp(y, axis=0) == 0
    if constant.any():
        raise DataError(f"y is constant in channel {constant.argmax()}, so a score has no scale: use the RMSE")
    return y - y_hat, y.var(axis=0)


def bfr(y: ArrayLike, y_hat: ArrayLike) -> Array:
    """The best fit rate, ``100 max(1 - |y - y_hat| / |y - mean(y)|, 0)``: the "fit" that MATLAB's ``compare`` shows.

    Parameters
    ----------
    y : array_like, shape (N, ny)
        The measured outputs.
    y_hat : array_like, shape (N, ny)
        The model's. One that is not finite scores 0.

    Returns
    -------
    ndarray, shape (ny,)
        In per cent. 100 is exact, and 0 is no better than the mean.

    Examples
    --------
    >>> lpvc.bfr([0, 2], [0.5, 1.5]).tolist()
    [50.0]
    """
    with np.errstate(all="ignore"):
        errors, variance = _errors(y, y_hat)
        return bfr_of_ratio(np.mean(errors**2, axis=0) / variance)


def vaf(y: ArrayLike, y_hat: ArrayLike) -> Array:
    """The variance accounted for, ``100 max(1 - var(y - y_hat) / var(y), 0)``.

    Parameters
    ----------
    y : array_like, shape (N, ny)
        The measured outputs.
    y_hat : array_like, shape (N, ny)
        The model's. One that is not finite scores 0.

    Returns
    -------
    ndarray, shape (ny,)
        In per cent.

    Examples
    --------
    >>> lpvc.vaf([0, 2], [0.5, 1.5]).tolist()
    [75.0]
    """
    with np.errstate(all="ignore"):
        errors, variance = _errors(y, y_hat)
        return 100 * np.fmax(1 - errors.var(axis=0) / variance, 0)
