"""Judging a model on frequency responses."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from lpvc.base._checks import Array
from lpvc.base._errors import DataError
from lpvc.model import _frequency_response
from lpvc.model._model import Model
from lpvc.signals._tables import Complex, FrequencyResponse, angles_of

# Times the noise. Its estimate from the scatter of a few dozen lines may be off by a third.
_MOST_MISFIT = 2.0


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class FrequencyValidation:
    """What `validate` found on frequency responses. ``print`` gives a row for each.

    Attributes
    ----------
    model : Model
        What was validated.
    measured : tuple of FrequencyResponse
        The tables.
    computed : tuple of ndarray
        The frozen model's response for each, with the shape of its `response`.
    error : ndarray
        For each table, the root mean square of the relative error. Noisy lines count for less.
    misfit : ndarray
        The same over the table's own noise, so about 1 for a model that misses nothing.

    Examples
    --------
    >>> model, hertz = lpvc.Model([[0.5]], [[1]], [[1]], [[0]], dt=1), np.linspace(0.01, 0.4, 40)
    >>> result = lpvc.validate(model, lpvc.FrequencyResponse(hertz, 1.1 / (np.exp(2j * np.pi * hertz) - 0.5)))
    >>> result.passed, result.error.round(2).tolist()
    (False, [0.09])
    """

    model: Model
    measured: tuple[FrequencyResponse, ...]
    computed: tuple[Complex, ...]
    error: Array
    misfit: Array

    @property
    def passed(self) -> bool:
        """Whether each error is within twice the noise."""
        return bool((self.misfit < _MOST_MISFIT).all())

    def _points(self) -> list[str]:
        pairs = (zip(self.model.p_names, table.p, strict=True) for table in self.measured)
        return [", ".join(f"{name} = {value:.4g}" for name, value in own) or "the table" for own in pairs]

    def __repr__(self) -> str:
        return f"FrequencyValidation(error {self.error.round(3).tolist()}, passed={self.passed})"

    def __str__(self) -> str:
        verdict = "the model is within the noise" if self.passed else "the model misses more than noise: plot it"
        rows = zip(self._points(), self.error, self.misfit, strict=True)
        return "\n".join(
            [f"verdict: {verdict}", *(f"{at}: off by {e:.1%}, {m:.1f} times the noise" for at, e, m in rows)]
        )

    def plot(self, ax: Any = None) -> Any:
        """Draw the tables as dots on the model's Bode curves, on (2 ny, nu) axes.

        Parameters
        ----------
        ax : matplotlib.axes.Axes or array of them, optional
            Where to draw. By default, a new figure.

        Returns
        -------
        matplotlib.axes.Axes or array of them

        Examples
        --------
        >>> model, hertz = lpvc.Model([[0.5]], [[1]], [[1]], [[0]], dt=1), np.linspace(0.01, 0.4, 40)
        >>> axes = lpvc.validate(model, lpvc.FrequencyResponse(hertz, 1 / (np.exp(2j * np.pi * hertz) - 0.5))).plot()
        """
        from lpvc.plots._frozen import plot_tables

        return plot_tables(self, ax)


def on_tables(model: Model, tables: list[FrequencyResponse]) -> FrequencyValidation:
    computed, rows = [], []
    for table in tables:
        if not (dt := model.dt or table.dt):
            raise DataError("neither the model nor the frequency responses have a sample time: give dt= to either")
        computed.append(_frequency_response.FrequencyResponse(model.frozen(table.p)).at(angles_of(table, dt)))
        missed, size = (np.abs(values) / table._errors() for values in (computed[-1] - table.response, table.response))
        rows.append((np.linalg.norm(missed) / np.linalg.norm(size), np.sqrt(np.mean(missed**2))))
    error, misfit = np.array(rows).T
    return FrequencyValidation(
        model=model, measured=tuple(tables), computed=tuple(computed), error=error, misfit=misfit
    )
