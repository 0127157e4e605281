"""The result of a fit to the user's equations."""

from __future__ import annotations

import functools
from dataclasses import dataclass
from typing import Any

import numpy as np

from lpvc.base._checks import Array
from lpvc.base._errors import Error, collected_warnings
from lpvc.base._wording import counted
from lpvc.estimation.preparation._sample import Sample
from lpvc.identification._identify import identify
from lpvc.model._model import Model
from lpvc.model.continuous._model import ContinuousModel
from lpvc.results._fit import Fit
from lpvc.results._summary import Row

# Polynomials that miss by less than this change no figure of the summary.
_NOTABLE_MISS = 1e-4


def black_box_of(sample: Sample, time_limit: float | None = None) -> Fit | None:
    with collected_warnings():
        try:
            return identify(list(sample.records), at_rest=sample.at_rest, outliers="keep", time_limit=time_limit)
        except Error:
            return None


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class GreyBoxFit(Fit):
    """A `Fit` whose model has the states of your equations. ``print(fit)`` has a table of the parameters.

    Attributes
    ----------
    parameters, standard_errors : dict
        The estimates and their standard errors, by name.
    parameter_covariance : ndarray
        It has a row for each entry of each parameter, in the order given, with zeros for those that are fixed. One
        that the data do not determine has an infinite variance.
    models : tuple of Model
        With `per_record`, one for each record. `model` then has the mean of those parameters.
    between_samples : tuple of {"hold", "linear"}
        What each input is taken to do between two samples.

    Examples
    --------
    >>> u, e = np.random.default_rng(0).standard_normal((2, 2000))
    >>> data = lpvc.Data(lpvc.Model([[0.8]], [[0.6]], [[1]], [[0]]).simulate(u, e=0.01 * e), u, dt=0.1)
    >>> fit = lpvc.identify_grey_box(data, lambda p, gain, tau: (-1 / tau, gain / tau, 1, 0), {"gain": 1, "tau": 1})
    >>> bool(abs(fit.parameters["gain"] - 3) < 4 * fit.standard_errors["gain"] < 0.02)
    True
    """

    parameters: dict[str, Any]
    standard_errors: dict[str, Any]
    parameter_covariance: Array
    models: tuple[Model, ...] = ()
    between_samples: tuple[str, ...] = ()
    _late_states: int = 0  # those that hold a dead time
    _miss: float = 0.0  # of the polynomials in p, as a share of the matrices' entries
    _labels: tuple[str, ...]
    _sample: Sample
    _sample_bfr: Array
    _continuous: ContinuousModel | None

    @functools.cached_property
    def black_box(self) -> Fit | None:
        """What `identify` finds on these records or a part of long ones. Made on first use."""
        return black_box_of(self._sample)

    def to_continuous(self) -> ContinuousModel:
        """The equations with the fitted parameters, as polynomials over the range of p.

        Returns
        -------
        ContinuousModel

        Examples
        --------
        >>> u, e = np.random.default_rng(0).standard_normal((2, 2000))
        >>> data = lpvc.Data(lpvc.Model([[0.8]], [[0.2]], [[1]], [[0]]).simulate(u, e=0.01 * e), u, dt=0.1)
        >>> fit = lpvc.identify_grey_box(data, lambda p, rate: (-rate, rate, 1, 0), {"rate": 1})
        >>> fit.to_continuous().derivative([0], 1).round(1).tolist()
        [2.2]
        """
        return self._continuous or super().to_continuous()

    def _table(self) -> list[str]:
        values = np.concatenate([np.ravel(value) for value in self.parameters.values()])
        errors = np.sqrt(np.diag(self.parameter_covariance))
        with np.errstate(all="ignore"):
            correlations = np.nan_to_num(self.parameter_covariance / np.outer(errors, errors))
        np.fill_diagonal(correlations, 0)
        rows = []
        for value, error, own in zip(values, errors, correlations, strict=True):
            closest = int(np.abs(own).argmax())
            doubt = "fixed" if not error else "not determined" if np.isinf(error) else f"+/- {error:<9.2g}"
            tie = f" correlation {own[closest]:+.2f} with {self._labels[closest]}" if own[closest] else ""
            rows.append(f"{value:<11.5g} {doubt}{tie}")
        return rows

    def _form(self) -> list[Row]:
        states = counted(self.order - self._late_states, "state")
        rows = [("model", f"your equations, with {states}. Each parameter has its standard error")]
        rows += [(f"  {label}", row) for label, row in zip(self._labels, self._table(), strict=True)]
        if moving := [
            name for name, how in zip(self.model.u_names, self.between_samples, strict=False) if how != "hold"
        ]:
            rows.append(("between samples", f"straight lines for {', '.join(moving)}"))
        if self._miss > _NOTABLE_MISS:
            rows.append(("polynomials", f"follow the equations to {self._miss:.2%} over the range of p"))
        return rows
