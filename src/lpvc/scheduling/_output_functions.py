"""Scheduling signals that a model computes from its own output."""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from lpvc.base._checks import Array, as_count, as_finite, as_real, frozen_copy
from lpvc.base._errors import DataError
from lpvc.scheduling._scheduling import Scheduling, affine_in
from lpvc.signals._affine import Affine

_PIECES = 512
# The table reaches this many widths of the training range beyond each end of it.
_MARGIN = 0.5


class Table(NamedTuple):
    """A piecewise cubic on equal pieces, as lpvc_function in lpvc.h."""

    output: int
    lower: float
    upper: float
    coefficients: Array

    def evaluate(self, y: Array) -> Array:
        pieces = len(self.coefficients)
        z = np.clip((y - self.lower) * (pieces / (self.upper - self.lower)), 0, pieces)
        piece = np.minimum(np.nan_to_num(z).astype(np.intp), pieces - 1)
        z = z - piece
        value = self.coefficients[piece, 3]
        for power in (2, 1, 0):
            value = value * z + self.coefficients[piece, power]
        return value

    def tangent(self, y: float) -> tuple[float, float]:
        """The value and the derivative at one y. Beyond the table the derivative is zero."""
        pieces = len(self.coefficients)
        density = pieces / (self.upper - self.lower)
        z = min(max(0.0, (y - self.lower) * density), pieces)
        piece = min(int(z), pieces - 1)
        z, (c0, c1, c2, c3) = z - piece, self.coefficients[piece].tolist()
        slope = (c1 + z * (2 * c2 + z * 3 * c3)) * density if self.lower <= y <= self.upper else 0.0
        return c0 + z * (c1 + z * (c2 + z * c3)), slope

    def extremes(self) -> Array:
        """The least and the largest value, for any y."""
        from scipy.interpolate import PPoly

        count = len(self.coefficients)
        turns = PPoly(self.coefficients.T[::-1].copy(), np.arange(count + 1)).derivative().roots(extrapolate=False)
        places = np.concatenate([turns[np.isfinite(turns)], np.arange(count + 1)])
        values = self.evaluate(self.lower + places * ((self.upper - self.lower) / count))
        return np.array([values.min(), values.max()])

    def rescaled(self, y_mean: float, y_scale: float, mean: float, scale: float) -> Table:
        """(f - mean) / scale, as a function of (y - y_mean) / y_scale."""
        coefficients = (self.coefficients - [mean, 0, 0, 0]) / scale
        return Table(self.output, (self.lower - y_mean) / y_scale, (self.upper - y_mean) / y_scale, coefficients)


class OutputFunction:
    """A scheduling signal that is a function of one output, for ``self_scheduling``.

    A model stores it as a cubic spline with 512 intervals, which is exact for polynomials up to degree 3. The spline
    covers `fitted_range` and half that width again on each side, as far as the function is finite. Beyond it, the value
    at the nearer end holds.

    Parameters
    ----------
    function : callable
        Any vectorised function of one array.
    output : int, default 0
        The output that it reads.
    name : str, optional
        Its name in summaries and exports. By default, the function's own.
    fitted_range : (float, float), optional
        The range of that output. `identify` takes it from the data.

    Examples
    --------
    >>> square = lpvc.OutputFunction(np.square, fitted_range=(-1, 1))
    >>> square([0.5, 2, 10]).round(12).tolist()
    [0.25, 4.0, 4.0]
    """

    __slots__ = ("_fitted_range", "_function", "_name", "_output", "_table")

    def __init__(
        self,
        function: Callable[[Array], ArrayLike],
        output: int = 0,
        *,
        name: str | None = None,
        fitted_range: tuple[float, float] | None = None,
    ) -> None:
        if not callable(function):
            raise DataError(f"function must be a vectorised function such as numpy.square, not {function!r}")
        self._output = as_count(output, "output", 0)
        self._name = str(name or getattr(function, "__name__", "f").replace("<lambda>", "f"))
        self._function: Callable[[Array], ArrayLike] | None = function
        self._fitted_range: tuple[float, float] | None = None
        self._table: Table | None = None
        if fitted_range is not None:
            low, high = as_finite(fitted_range, "fitted_range", (2,)).tolist()
            if not low < high:
                raise DataError(f"fitted_range must be (lowest, highest) with lowest < highest, not {fitted_range}")
            self._table = self._tabulate(low, high)
            # From here on the table is the function, so a model pickles even if it was a lambda.
            self._fitted_range, self._function = (low, high), None

    @classmethod
    def _from_table(cls, table: Table, name: str, fitted_range: tuple[float, float]) -> OutputFunction:
        self = object.__new__(cls)
        self._output, self._name, self._function = table.output, name, None
        self._table, self._fitted_range = table._replace(coefficients=frozen_copy(table.coefficients)), fitted_range
        return self

    def __getstate__(self) -> tuple[Any, ...]:
        return self._output, self._name, self._function, self._fitted_range, self._table and tuple(self._table)

    def __setstate__(self, state: tuple[Any, ...]) -> None:
        self._output, self._name, self._function, self._fitted_range, table = state
        self._table = table and Table(*table)

    @property
    def output(self) -> int:
        return self._output

    @property
    def name(self) -> str:
        return self._name

    @property
    def fitted_range(self) -> tuple[float, float] | None:
        return self._fitted_range

    def __call__(self, y: ArrayLike) -> Array:
        """The function's values, as a model computes them.

        Parameters
        ----------
        y : array_like
            Values of the output that it reads.

        Returns
        -------
        ndarray

        Examples
        --------
        >>> lpvc.OutputFunction(np.square, fitted_range=(0, 4))([3]).round(9).tolist()
        [9.0]
        """
        values = as_real(y, "y")
        if self._function is None:
            assert self._table is not None
            return self._table.evaluate(values)
        try:
            with np.errstate(all="ignore"):
                result = self._function(values.copy())
        except (TypeError, ValueError) as error:
            raise DataError(f"the function {self._name!r} must take a whole array, as NumPy's do: {error}") from error
        result = as_real(result, f"the value of the function {self._name!r}")
        if result.shape != values.shape:
            raise DataError(f"the function {self._name!r} must return one value for each entry of its argument")
        return result

    def __repr__(self) -> str:
        return f"OutputFunction({self._name}, output={self._output}, fitted_range={self._fitted_range})"

    def _fitted_on(self, low: float, high: float) -> OutputFunction:
        """This function for an output that ran from low to high. It keeps a table that it has."""
        if self._table:
            return OutputFunction._from_table(self._table, self._name, (float(low), float(high)))
        return OutputFunction(self, self._output, name=self._name, fitted_range=(low, high))

    def _sample(self, lower: float, upper: float) -> tuple[Array, Array]:
        """The knots, and the values there. A lone 0/0, as in sin(y)/y, is filled from both sides."""
        knots = np.linspace(lower, upper, _PIECES + 1)
        values = self(knots).copy()
        holes, nudge = np.isnan(values), 1e-7 * (upper - lower)
        if holes.any():
            with np.errstate(all="ignore"):
                values[holes] = (self(knots[holes] - nudge) + self(knots[holes] + nudge)) / 2
        return knots, values

    def _tabulate(self, low: float, high: float) -> Table:
        from scipy.interpolate import CubicSpline

        margin = _MARGIN * (high - low)
        knots, values = self._sample(low - margin, high + margin)
        bad = knots[~np.isfinite(values)]
        if bad.size:
            # Such as a root or a logarithm: stop halfway from the data to the edge of its domain.
            lower = (low + knots[knots > bad[bad < low].max()][0]) / 2 if bad[0] < low else knots[0]
            upper = (high + knots[knots < bad[bad > high].min()][-1]) / 2 if bad[-1] > high else knots[-1]
            knots, values = self._sample(min(lower, low), max(upper, high))
        if not np.isfinite(values).all():
            raise DataError(
                f"the function {self._name!r} is not finite at y = {knots[~np.isfinite(values)][0]:g}, inside the "
                f"output's range [{low:g}, {high:g}]: use one that is defined on all of it"
            )
        spline = CubicSpline(np.arange(_PIECES + 1), values)
        return Table(self._output, float(knots[0]), float(knots[-1]), frozen_copy(spline.c[::-1].T))


def as_functions(functions: Any, ny: int) -> tuple[OutputFunction, ...]:
    if functions is None:
        return ()
    listed = tuple(functions) if isinstance(functions, (list, tuple)) else (functions,)
    for function in listed:
        if not isinstance(function, OutputFunction):
            raise DataError(f"self_scheduling must list lpvc.OutputFunction(function, output), not {function!r}")
        if function.output >= ny:
            raise DataError(f"self_scheduling uses output {function.output}, but the outputs are 0 to {ny - 1}")
    return listed


class OutputScheduling(Scheduling):
    """p, and then functions of y. `tables` stand for those in other units than the user's."""

    def __init__(self, channels: int, functions: Sequence[OutputFunction], tables: Sequence[Table] = ()) -> None:
        self.channels, self.functions, self._tables = channels, tuple(functions), tuple(tables)
        self.count = self.linear = channels + len(functions)
        self.of_output = len(functions)

    @functools.cached_property
    def tables(self) -> tuple[Table, ...]:
        tables = self._tables or tuple(function._table for function in self.functions if function._table)
        if len(tables) < len(self.functions):
            raise DataError("a function in a model's self_scheduling needs fitted_range=(lowest, highest)")
        return tables

    def evaluate(self, p: Array, u: Array | None = None, x: Array | None = None, y: Array | None = None) -> Array:
        assert y is not None
        return self.measured(p, y)

    def measured(self, p: Array, y: Array) -> Array:
        return np.column_stack([p, *(table.evaluate(y[:, table.output]) for table in self.tables)])

    def tangent(self, p: Array, u: Array, x: Array, y: Array) -> tuple[Array, Array]:
        values, slopes = np.append(p, np.zeros(self.of_output)), np.zeros((self.count, len(x) + len(u) + len(y)))
        for k, table in enumerate(self.tables, self.channels):
            values[k], slopes[k, table.output - len(y)] = table.tangent(float(y[table.output]))
        return values, slopes

    def for_kernel(self) -> tuple[Any, Any, Any]:
        return self.tables, None, None

    def output_ranges(self) -> list[tuple[int, float, float]]:
        return [(function.output, *function.fitted_range) for function in self.functions if function.fitted_range]

    def output_limits(self) -> list[tuple[int, float, float]]:
        return [table[:3] for table in self.tables]

    def standardised(self, y: Affine, u: Affine, p: Affine) -> Scheduling:
        y_scale, p_scale = 1 / np.diag(y.gain), 1 / np.diag(p.gain)
        tables = [
            table.rescaled(y.origin[table.output], y_scale[table.output], p.origin[k], p_scale[k])
            for k, table in enumerate(self.tables, self.channels)
        ]
        return OutputScheduling(self.channels, self.functions, tables)

    def restored(self, y: Affine, u: Affine, p: Affine, users: Scheduling) -> Scheduling:
        return users

    def with_channels(self, places: Sequence[int]) -> Scheduling:
        return OutputScheduling(len(places), self.functions)

    def covering(self, y_range: Array, p_range: Array) -> tuple[Scheduling, None]:
        return OutputScheduling(self.channels, [f._fitted_on(*y_range[f.output]) for f in self.functions]), None

    def bounds(self, p_box: Array | None) -> Array:
        return np.array([table.extremes() for table in self.tables])

    def arguments(self) -> dict[str, Any]:
        return {"self_scheduling": self.functions}

    def computed_names(self, y_names: Sequence[str] | None = None) -> list[str]:
        return [f"{f.name} of {y_names[f.output]}" if y_names else f.name for f in self.functions]

    def describe(self, p_names: Sequence[str], y_names: Sequence[str], moves: Sequence[bool]) -> list[str]:
        names = [*p_names, *self.computed_names(y_names)]
        return affine_in(names, [*moves[: self.channels], *[True] * self.of_output])
