"""A model as a CasADi function."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from lpvc.base._checks import Array
from lpvc.base._errors import import_extra
from lpvc.export._model_file import tables_of
from lpvc.model._model import Model
from lpvc.scheduling._output_functions import Table
from lpvc.scheduling._polynomials import Polynomials

# Of the function's largest value: a spline that is this near one cubic was made from it, and differs by rounding.
_ONE_CUBIC = 1e-14


def _one_cubic(table: Table) -> Array | None:
    """The coefficients, in a variable that runs from 0 to 1 over the table, where it is a single polynomial."""
    where = np.linspace(0, 1, 3 * len(table.coefficients) + 1)
    values = table.evaluate(table.lower + where * (table.upper - table.lower))
    cubic = np.polynomial.polynomial.polyfit(where, values, 3)
    error = np.abs(np.polynomial.polynomial.polyval(where, cubic) - values).max()
    return np.asarray(cubic, np.float64) if error <= _ONE_CUBIC * np.abs(values).max() else None


def _held(casadi: Any, value: Any, low: float, high: float) -> Any:
    """Within the range. At an edge this has the slope from inside, which fmin and fmax would halve."""
    return casadi.if_else(value < low, low, casadi.if_else(value > high, high, value))


def _spline(casadi: Any, table: Table, y: Any) -> Any:
    """SX cannot index a table, so comparisons pick the piece. They have no derivative, and cost a Hessian nothing."""
    z = _held(casadi, (y - table.lower) / (table.upper - table.lower), 0, 1)
    if (cubic := _one_cubic(table)) is None:
        count = len(table.coefficients)
        piece = casadi.fmin(casadi.floor(z * count), count - 1)
        cubic = casadi.mtimes(casadi.DM(table.coefficients.T), casadi.eq(piece, casadi.DM(np.arange(count))))
        z = z * count - piece
    c0, c1, c2, c3 = (casadi.SX(cubic[power]) for power in range(4))
    return c0 + z * (c1 + z * (c2 + z * c3))


def _polynomials(casadi: Any, polynomials: Polynomials, p: Any) -> list[Any]:
    channels = []
    for j, ((low, high), highest) in enumerate(
        zip(polynomials.p_range.tolist(), polynomials.degrees.max(axis=0, initial=0), strict=True)
    ):
        rows = [1, z := (_held(casadi, p[j], low, high) - low) * (2 / (high - low)) - 1]
        for k in range(2, highest + 1):
            rows.append(((2 * k - 1) * z * rows[-1] - (k - 1) * rows[-2]) / k)
        channels.append(rows)
    return [math.prod(rows[k] for rows, k in zip(channels, term, strict=True)) for term in polynomials.degrees.tolist()]


def to_casadi(model: Model, continuous: bool = False) -> Any:
    model._system.scheduling.require_exportable()
    casadi, system = import_extra("casadi", "casadi", "to_casadi"), model._system
    x, u, p = (casadi.SX.sym(name, size) for name, size in (("x", system.nx), ("u", system.nu), ("p", system.external)))

    def times(matrix: Array, vector: Any) -> Any:
        """Zeros, which are most of a delayed model, make no operations."""
        rows, columns = np.nonzero(matrix)
        entries = casadi.DM(matrix[rows, columns])
        return casadi.mtimes(casadi.DM.triplet(rows.tolist(), columns.tolist(), entries, *matrix.shape), vector)

    def scheduled(stack: Array) -> Any:
        z = casadi.vertcat(x, u, 1)
        return casadi.densify(sum(weight * times(matrix, z) for weight, matrix in zip(mu, stack, strict=False)))

    given = (
        _polynomials(casadi, model.polynomials, p)
        if model.polynomials
        else [p[k] for k in range(system.scheduling.of_p)]
    )
    mu = [1, *given]
    if network := model.scheduling_map:
        hidden = casadi.tanh(times(network.W1, casadi.vertcat(x, u, p)) + casadi.DM(network.b1))
        mu += casadi.vertsplit(casadi.tanh(times(network.W2, hidden) + casadi.DM(network.b2)))
    y = scheduled(system.readout())
    mu += [_spline(casadi, table, y[table.output]) for table in tables_of(model)]
    following = scheduled(system.dynamics()[..., : -system.ny]) if system.nx else x
    return casadi.Function(
        "model", [x, u, p], [following, y], ["x", "u", "p"], ["x_dot" if continuous else "x_next", "y"]
    )
