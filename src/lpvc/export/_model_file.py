"""The model file."""

from __future__ import annotations

import json
import math
from typing import Any

import numpy as np

from lpvc.base._checks import MAX_CHANNELS, MAX_ORDER, as_count, require_within
from lpvc.base._errors import DataError
from lpvc.export._documents import numbers, write_document
from lpvc.export._typed import Codec, Form
from lpvc.model._coverage import Coverage
from lpvc.model._model import Model
from lpvc.scheduling._output_functions import OutputFunction, Table
from lpvc.scheduling._polynomials import Polynomials
from lpvc.scheduling._scheduling_map import SchedulingMap
from lpvc.signals._repair import Repair

MATRICES = ("A", "B", "C", "D", "K", "Q", "state_offset", "output_offset")
NAMES = ("y_names", "u_names", "p_names")
WEIGHTS = ("W1", "b1", "W2", "b2")
_CODEC = Codec({}, {})


def tables_of(model: Model) -> list[Table]:
    return [function._table for function in model.self_scheduling if function._table]


def function_fields(model: Model) -> list[dict[str, Any]]:
    pairs = zip(model.self_scheduling, tables_of(model), strict=True)
    return [{"name": f.name, "fitted_range": f.fitted_range} | table._asdict() for f, table in pairs]


def map_fields(scheduling_map: SchedulingMap) -> dict[str, Any]:
    return {name: getattr(scheduling_map, name) for name in (*WEIGHTS, "fitted_range")}


def polynomial_fields(polynomials: Polynomials) -> dict[str, Any]:
    return {"degrees": polynomials.degrees, "p_range": polynomials.p_range}


def model_fields(model: Model) -> dict[str, Any]:
    model._system.scheduling.require_exportable()
    fields = {name: getattr(model, name) for name in ("order", "dt", *NAMES, *MATRICES, "state_covariance")}
    fields["self_scheduling"] = function_fields(model)
    if model.scheduling_map:
        fields |= {"affine": model._system.scheduling.linear, "scheduling_map": map_fields(model.scheduling_map)}
    if model.polynomials:
        fields["polynomials"] = polynomial_fields(model.polynomials)
    if model.repairs:
        fields["repairs"] = _CODEC.saved(model.repairs, tuple[Repair, ...])
    if model._coverage:
        fields["coverage"] = model._coverage._asdict()
    return fields


def save(model: Model, path: Any) -> None:
    write_document(path, "model", model_fields(model))


def _listed(fields: dict[str, Any], name: str) -> list[Any]:
    if type(fields[name]) is not list:
        raise DataError(f"{name} must be a list")
    require_within(len(fields[name]), MAX_CHANNELS, f"entries in {name}")
    return fields[name]


def _function(fields: Any) -> OutputFunction:
    if not isinstance(fields, dict) or not isinstance(fields["name"], str):
        raise DataError("each entry of self_scheduling must be an object with a name")
    lower, upper = (float(numbers(fields[end], end, ())) for end in ("lower", "upper"))
    low, high = numbers(fields["fitted_range"], "fitted_range", (2,)).tolist()
    coefficients = numbers(fields["coefficients"], "coefficients")
    if coefficients.shape[1:] != (4,) or not (lower < upper and low < high):
        raise DataError("a function needs four coefficients for each interval, and ranges that run upward")
    if not math.isfinite(upper - lower + len(coefficients) / (upper - lower)):
        raise DataError("a function's range is too wide or too narrow to compute with")
    table = Table(as_count(fields["output"], "output", 0), lower, upper, coefficients)
    return OutputFunction._from_table(table, fields["name"], (low, high))


def _map(fields: Any, arguments: int) -> SchedulingMap:
    if not isinstance(fields, dict):
        raise DataError("scheduling_map must be an object")
    hidden, signals = (len(_listed(fields, name)) for name in ("b1", "b2"))
    shapes = (hidden, arguments), (hidden,), (signals, hidden), (signals,)
    W1, b1, W2, b2 = (numbers(fields[name], name, shape) for name, shape in zip(WEIGHTS, shapes, strict=True))
    ends = None if fields["fitted_range"] is None else numbers(fields["fitted_range"], "fitted_range", (arguments, 2))
    return SchedulingMap(W1, b1, W2, b2, fitted_range=ends)


def _polynomials(fields: Any, external: int) -> Polynomials:
    if not isinstance(fields, dict):
        raise DataError("polynomials must be an object")
    degrees = numbers(fields["degrees"], "degrees", (len(_listed(fields, "degrees")), external))
    return Polynomials(degrees, numbers(fields["p_range"], "p_range", (external, 2)))


def _coverage(fields: Any, model: Model) -> Coverage:
    if not isinstance(fields, dict):
        raise DataError("coverage must be an object")
    shapes = Coverage.shapes(model._system)
    return Coverage(*(numbers(fields[name], name, shape) for name, shape in zip(Coverage._fields, shapes, strict=True)))


def model_from(fields: dict[str, Any]) -> Model:
    nx = as_count(fields["order"], "order", 0, MAX_ORDER)
    ny, nu, external = (len(_listed(fields, name)) for name in NAMES)
    functions = [_function(entry) for entry in _listed(fields, "self_scheduling")]
    shapes = (nx, nx), (nx, nu), (ny, nx), (ny, nu), (nx, ny), (ny, ny), (nx,), (ny,)
    slices, scheduling_map, polynomials = 1 + external + len(functions), None, None
    if "scheduling_map" in fields:
        scheduling_map = _map(fields["scheduling_map"], nx + nu + external)
        slices = 1 + as_count(fields["affine"], "affine", 0, external) + len(scheduling_map.b2)
    if "polynomials" in fields:
        polynomials = _polynomials(fields["polynomials"], external)
        slices = 1 + len(polynomials.degrees)
    given: dict[str, Any] = {
        name: numbers(fields[name], name, (slices, *shape)) for name, shape in zip(MATRICES, shapes, strict=True)
    }
    if fields["state_covariance"] is not None:
        given["state_covariance"] = numbers(fields["state_covariance"], "state_covariance", (nx, nx))
    given |= {name: fields[name] for name in ("dt", *NAMES)}
    given["repairs"] = _CODEC.restored(fields.get("repairs", []), tuple[Repair, ...], "repairs")
    model = Model(**given, self_scheduling=functions, scheduling_map=scheduling_map, polynomials=polynomials)
    return model._with(model.repairs, _coverage(fields["coverage"], model)) if "coverage" in fields else model


# A model within another file.
MODEL_FORM = Form(dict, model_from, lambda m: json.loads(json.dumps(model_fields(m), default=np.ndarray.tolist)))
