"""A continuous-time model for other tools. None of them takes a dead time, so that is left to the user."""

from __future__ import annotations

from typing import Any

from lpvc.base._errors import AssumptionWarning, warn
from lpvc.base._files import as_path
from lpvc.export import _casadi, _control
from lpvc.export._c_code import Interface
from lpvc.export._export import export_c, require_format
from lpvc.export._fmu import export_fmu
from lpvc.model._model import Model
from lpvc.model.continuous._model import ContinuousModel


def _rates(plant: ContinuousModel) -> Model:
    """With the late inputs renamed, so that nobody takes them for the plant's own."""
    pairs, rates = list(zip(plant.u_names, plant.delay, strict=True)), plant.rates
    if late := ", ".join(f"{name!r} by {delay:.9g}" for name, delay in pairs if delay):
        warn(AssumptionWarning(f"the dead time is not part of the result: put a block in front that delays {late}"))
    names = tuple(f"{name}_delayed" if delay else name for name, delay in pairs)
    extras: dict[str, Any] = rates._extras() | {"u_names": names, "dt": None}
    return Model._of(rates._system, **extras)


def to_control(plant: ContinuousModel, name: str | None) -> Any:
    return _control.to_control(_rates(plant), name, continuous=True)


def to_casadi(plant: ContinuousModel) -> Any:
    return _casadi.to_casadi(_rates(plant), continuous=True)


def export(plant: ContinuousModel, path: Any, to: str, precision: str) -> list[Any]:
    require_format(to, ("c", "fmu2", "fmu3"), precision)
    path, rates = as_path(path), _rates(plant)
    rates._system.scheduling.require_exportable()
    if to == "c":
        return export_c(rates, path, Interface.of(rates, continuous=True), precision)
    return export_fmu(rates, path, int(to[-1]), continuous=True)
