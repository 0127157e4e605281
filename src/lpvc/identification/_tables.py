"""Letting an estimator take frequency responses."""

from __future__ import annotations

import dataclasses
import functools
import inspect
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import numpy as np

from lpvc.base._errors import DataError
from lpvc.model._model import Model, require_model
from lpvc.monitoring._change import ON_TABLES
from lpvc.results._fit import Fit
from lpvc.signals._data import Data
from lpvc.signals._multisine import OVERSAMPLING, multisine_records
from lpvc.signals._tables import as_tables

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result", bound=Fit)
_OF_RECORDS = "at_rest", "self_scheduling", "learn_scheduling", "u_before", "per_record"


def _is_asked(value: Any) -> bool:
    return value is not None and value is not False and bool(np.size(value))


def _about_operating_point(model: Model, record: Data) -> None:
    """A table says nothing of levels, so the record gets those of the model."""
    system, ends = model._system, model._coverage.ranges[: len(model.u_names)] if model._coverage else None
    u0, size = (np.zeros(system.nu), 1.0) if ends is None else (ends.mean(axis=1), np.ptp(ends, axis=1).min() / 4)
    A, B, C, D, _, state_offset, output_offset = (np.tensordot(system.mu(record.p[:1])[0], m, 1) for m in system[:7])
    x0 = np.linalg.lstsq(np.eye(system.nx) - A, B @ u0 + state_offset, 1e-9)[0]
    record._y, record._u = size * record._y + C @ x0 + D @ u0 + output_offset, size * record._u + u0


def _without_noise(fit: Result, keeps_levels: bool) -> Result:
    """What the fit has found of the records' noise, levels and ranges is not the plant's."""
    system = fit.model._system._replace(K=0 * fit.model.K)
    if not keeps_levels:
        system = system._replace(state_offset=0 * system.state_offset, output_offset=0 * system.output_offset)
    free = fit.unconstrained and _without_noise(fit.unconstrained, keeps_levels)
    route = f"{fit.route}, {ON_TABLES}"
    return dataclasses.replace(fit, model=Model._of(system, **fit.model._extras()), unconstrained=free, route=route)


def takes_tables(estimator: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """For one whose argument `data` may be frequency responses."""
    signature = inspect.signature(estimator)

    @functools.wraps(estimator)
    def call(*arguments: Arguments.args, **keywords: Arguments.kwargs) -> Result:
        given: dict[str, Any] = signature.bind(*arguments, **keywords).arguments
        if not (tables := as_tables(given["data"])):
            return estimator(*arguments, **keywords)
        if start := require_model(given["model"]) if "model" in given else None:
            as_tables(tables, start)
        if needless := [name for name in _OF_RECORDS if _is_asked(given.get(name))]:
            raise DataError(f"{needless[0]} has no meaning for frequency responses: leave it out")
        own_dt = next((table.dt for table in tables if table.dt), None)
        if start and not (own_dt or start.dt):
            raise DataError("neither the model nor the frequency responses have a sample time: give dt= to either")
        dt = own_dt or (start and start.dt) or 1 / (OVERSAMPLING * max(table.frequencies[-1] for table in tables))
        given["data"] = multisine_records(tables, float(dt))
        if start:
            for record in given["data"]:
                _about_operating_point(start, record)
        # There is no noise to model, no bad sample and no controller, and a continuous plant's input is not held.
        is_smooth = not own_dt and given.get("continuous", True)
        settled = {"feedthrough": True, "between_samples": "linear" if is_smooth else "hold"}
        settled = {name: value for name, value in settled.items() if np.all(given.get(name, "auto") == "auto")}
        settled |= {"focus": "simulation", "outliers": "keep"}
        given |= {name: value for name, value in settled.items() if name in signature.parameters}
        return _without_noise(estimator(**given), bool(start) or "equations" in given)  # type: ignore[call-arg]

    return call
