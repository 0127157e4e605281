"""A model as a python-control system."""

from __future__ import annotations

from typing import Any

import numpy as np

from lpvc.base._checks import Array
from lpvc.base._errors import DataError, import_extra
from lpvc.model._model import Model

# python-control linearises by a step of 1e-6 upward. Twice that allows for its rounding.
_DIFFERENCE_STEP = 2e-6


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
    try:
        return control.ss(frozen.A, frozen.B, frozen.C, frozen.D, 0 if continuous else model.dt or True, **names)
    except ValueError as error:
        if model.u_names:
            raise
        # It takes a matrix of one row and no columns for one of no rows.
        raise DataError(
            "the model has no input, and python-control has no such StateSpace with a single state or output: "
            "use frozen(p), modes(p) or to_control()"
        ) from error


def to_control(model: Model, name: str | None, continuous: bool = False, limits: Array | None = None) -> Any:
    """With `limits` on the outputs, the model is a controller's law."""
    control, system = import_extra("control", "control", "to_control"), model._system

    def run(x: Any, u: Array, p: Array) -> Array:
        state, y = np.array(x, float), np.empty((1, system.ny))
        if limits is None:
            system.runner().run(False, state, u[None], p[None], None, y)
        else:
            system.runner().step_within(state, u, p, limits, y[0])
        return np.concatenate([state, y[0]])

    def step(x: Any, inputs: Any) -> Array:
        """The next state, and then y."""
        u, p = np.split(np.array(inputs, float).ravel(), [system.nu])
        if model.polynomials:
            # A difference from the top of p_range would find p held, and no slope. So the slope goes on for that far.
            high = model.polynomials.p_range[:, 1]
            if (past := (p > high) & (p <= high + _DIFFERENCE_STEP)).any():
                return 2 * run(x, u, p) - run(x, u, np.where(past, 2 * high - p, p))
        return run(x, u, p)

    return control.NonlinearIOSystem(
        lambda t, x, inputs, parameters: step(x, inputs)[: system.nx],
        lambda t, x, inputs, parameters: step(x, inputs)[system.nx :],
        inputs=_signal_names((*model.u_names, *model.p_names)),
        outputs=_signal_names(model.y_names),
        states=model.order,
        dt=0 if continuous else model.dt or True,
        name=name,
    )
