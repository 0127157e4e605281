"""A model as a python-control system."""

from __future__ import annotations

from typing import Any

import numpy as np

from lpvc.base._checks import Array
from lpvc.base._errors import import_extra
from lpvc.model._model import Model


def _signal_names(names: tuple[str, ...]) -> list[str]:
    """python-control allows no dot, and no name twice."""
    result: list[str] = []
    for name in names:
        name = name.replace(".", "_")
        while name in result:
            name += "_"
        result.append(name)
    return result


def to_state_space(model: Model, p: Any, continuous: bool) -> Any:
    control, frozen = import_extra("control", "control", "to_state_space"), model.frozen(p, continuous=continuous)
    names = {"inputs": _signal_names(model.u_names), "outputs": _signal_names(model.y_names)}
    return control.ss(frozen.A, frozen.B, frozen.C, frozen.D, 0 if continuous else model.dt or True, **names)


def to_control(model: Model, name: str | None, continuous: bool = False) -> Any:
    control, system = import_extra("control", "control", "to_control"), model._system

    def step(x: Any, inputs: Any) -> tuple[Array, Array]:
        state, y, inputs = np.array(x, float), np.empty((1, system.ny)), np.array(inputs, float).reshape(1, -1)
        system.runner().run(False, state, inputs[:, : system.nu], inputs[:, system.nu :], None, y)
        return state, y[0]

    return control.NonlinearIOSystem(
        lambda t, x, inputs, parameters: step(x, inputs)[0],
        lambda t, x, inputs, parameters: step(x, inputs)[1],
        inputs=_signal_names((*model.u_names, *model.p_names)),
        outputs=_signal_names(model.y_names),
        states=model.order,
        dt=0 if continuous else model.dt or True,
        name=name,
    )
