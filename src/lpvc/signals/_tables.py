"""A measured frequency response."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from lpvc.base._checks import Array, as_finite, as_interval, as_names, frozen_copy
from lpvc.base._errors import DataError
from lpvc.signals._data import Names, require_same_meaning

Complex = NDArray[np.complex128]
# Fewer lines do not show their own noise.
_LEAST_LINES = 8
# Relative to the response. An exact table is fitted as if it had this much noise.
_LEAST_NOISE = 1e-4


def _by_channel(values: NDArray[Any], name: str, lines: int) -> NDArray[Any]:
    if not (1 <= values.ndim <= 3 and len(values) == lines and values.size):
        raise DataError(f"{name} has shape {values.shape}: it must be ({lines},), ({lines}, ny) or ({lines}, ny, nu)")
    return values.reshape(*values.shape, *[1] * (3 - values.ndim))


class FrequencyResponse:
    """A table of a plant's response at one operating point, as MATLAB's ``idfrd``.

    `identify`, `refine`, `identify_grey_box` and `validate` take one, or a list of them. Each argument is also an
    attribute, with the lines in rising order. A line at zero frequency is left out.

    Parameters
    ----------
    frequencies : array_like, shape (F,)
        In cycles per unit of time, which is Hz for seconds.
    response : array_like of complex, shape (F,), (F, ny) or (F, ny, nu)
        The outputs over the inputs.
    p : array_like, shape (np,), optional
        The operating point.
    dt : float, optional
        The sample time, if the plant is a sampled one.
    variance : array_like, optional
        The mean square of each value's complex error. By default the relative error is taken to be the same for all
        lines, and is estimated from their scatter.
    coherence : array_like, optional
        In its place: the squared coherence, from 0 to 1. It weights the lines.
    y_names, u_names, p_names : str or list of str, optional
        The channels' names.

    Examples
    --------
    >>> hertz = np.geomspace(1, 100, 50)
    >>> lpvc.FrequencyResponse(hertz, 1 / (1 + 1j * hertz / 10), p=3000, p_names="rpm")
    FrequencyResponse(50 lines from 1 to 100, y=('y1',), u=('u1',), p={'rpm': 3000.0}, dt=None)
    """

    def __init__(
        self, frequencies: ArrayLike, response: ArrayLike, p: ArrayLike | None = None, dt: float | None = None, *,
        variance: ArrayLike | None = None, coherence: ArrayLike | None = None, y_names: Names = None,
        u_names: Names = None, p_names: Names = None,
    ) -> None:  # fmt: skip
        given = as_finite(frequencies, "frequencies")
        if given.ndim != 1 or (given < 0).any() or np.count_nonzero(given) < _LEAST_LINES:
            raise DataError(f"frequencies must be a list of at least {_LEAST_LINES}, of which none is negative")
        kept = np.argsort(given)[np.count_nonzero(given == 0) :]
        self.frequencies, self.dt = frozen_copy(given[kept]), as_interval(dt)
        if len(twice := given[kept][1:][np.diff(given[kept]) == 0]):
            raise DataError(f"the frequency {twice[0]:g} comes twice: each operating point needs a table of its own")
        try:
            values = _by_channel(np.asarray(response, complex), "response", len(given))[kept]
        except (TypeError, ValueError) as error:
            raise DataError(f"response must be complex numbers, one or a matrix for each frequency: {error}") from None
        if not (is_finite := np.isfinite(values).all(axis=(1, 2))).all():
            raise DataError(f"the response at {given[kept][is_finite.argmin()]:g} is not finite: leave that line out")
        if not values.any(axis=(0, 1)).all() or not values.imag.any():
            raise DataError("the response has no phase, or is zero for an input: it must be complex, and not a gain")
        if variance is not None and coherence is not None:
            raise DataError("give either variance or coherence, not both")

        def by_line(value: Any, name: str, most: float) -> Array | None:
            if value is None:
                return None
            table = _by_channel(np.asarray(as_finite(value, name)), name, len(given))[kept]
            if (
                table.shape[1:] not in (values.shape[1:], (values.shape[1], 1))
                or not ((table >= 0) & (table <= most)).all()
            ):
                raise DataError(f"{name} must have the shape of the response, and values from 0 to {most:g}")
            return np.broadcast_to(table, values.shape)

        values.flags.writeable = False
        self.response: Complex = values
        self.variance, self.coherence = by_line(variance, "variance", np.inf), by_line(coherence, "coherence", 1)
        self.p = frozen_copy(as_finite(() if p is None else p, "p").ravel())
        self.y_names, self.u_names, self.p_names = map(as_names, (y_names, u_names, p_names), self._sizes(), "yup")

    def __repr__(self) -> str:
        lines = f"{len(self.frequencies)} lines from {self.frequencies[0]:g} to {self.frequencies[-1]:g}"
        point = dict(zip(self.p_names, self.p.tolist(), strict=True))
        return f"FrequencyResponse({lines}, y={self.y_names}, u={self.u_names}, p={point}, dt={self.dt})"

    def _sizes(self) -> tuple[int, int, int]:
        return self.response.shape[1], self.response.shape[2], len(self.p)

    def _errors(self) -> Array:
        """The standard deviation of each value."""
        sizes = np.abs(self.response)
        sizes = np.maximum(sizes, _LEAST_NOISE**2 * sizes.max(axis=(0, 1)))
        if self.variance is not None:
            return np.maximum(np.sqrt(self.variance), _LEAST_NOISE * sizes)
        # The coherence gives the relative variance but for the number of averages. Its last digits mean nothing.
        shape = np.ones(sizes.shape) if self.coherence is None else 1 / np.clip(self.coherence, 1e-6, 0.9999) - 1
        # Third differences of the logarithm leave little of a smooth curve, and their median passes over the peaks.
        curve = np.where(self.response == 0, sizes, self.response)
        rough = np.abs(np.diff(np.log(curve[1:] / curve[:-1]), 2, axis=0)) ** 2
        expected = shape[:-3] + 9 * shape[1:-2] + 9 * shape[2:-1] + shape[3:]
        return sizes * np.maximum(np.sqrt(shape * np.median(rough / expected, axis=0) / np.log(2)), _LEAST_NOISE)


def as_tables(data: Any, model: Any = None) -> list[FrequencyResponse]:
    """With the same channels, which are those of a model if given. Empty if the data are of another kind."""
    items = list(data) if isinstance(data, (list, tuple)) else [data]
    if not (tables := [item for item in items if isinstance(item, FrequencyResponse)]):
        return []
    if len(tables) < len(items):
        raise DataError("frequency responses cannot be mixed with records: fit one kind, and refine on the other")
    timed = next((table for table in tables if table.dt), tables[0])
    sizes, other = (model._system.sizes, "the model") if model else (timed._sizes(), "another")
    for table in tables:
        if table._sizes() != sizes:
            raise DataError(f"a frequency response has {table._sizes()} channels of (y, u, p), but {other} has {sizes}")
        require_same_meaning(model or timed, table, f"a frequency response and {other}")
    if model and model._system.scheduling.is_computed:
        raise DataError("the model's scheduling depends on its own run, so p alone gives it no frequency response")
    return tables


def angles_of(table: FrequencyResponse, dt: float) -> Array:
    """In radians a sample."""
    if table.frequencies[-1] * dt > 0.5 * (1 + 1e-9):
        raise DataError(
            f"the frequencies go up to {table.frequencies[-1]:g}, beyond the Nyquist frequency {0.5 / dt:g} of "
            f"dt = {dt:g}: they must be in cycles per unit of time, not in radians"
        )
    return 2 * np.pi * dt * table.frequencies
