"""From the matrices that a user gives to stacks of matching shapes."""

from __future__ import annotations

from typing import Any

import numpy as np

from lpvc.base._checks import MAX_CHANNELS, MAX_ORDER, Array, as_finite, frozen_copy, require_within
from lpvc.base._errors import DataError
from lpvc.model._state_space import constant


def _as_slices(value: Any, name: str) -> Array:
    """With the slices first; one slice stands for a constant."""
    array = as_finite(value, name)
    axes = 1 if name.endswith("offset") else 2
    if array.size == 1 and array.ndim < axes:
        array = array.reshape((1,) * axes)
    if array.ndim not in (axes, axes + 1):
        kind = "vector" if axes == 1 else "2-D matrix"
        raise DataError(
            f"{name} has shape {array.shape}: it must be a {kind}, or a stack of one for the constant and for each "
            "scheduling function"
        )
    return array


def as_stacks(given: dict[str, Any], least_slices: int) -> dict[str, Array]:
    """A model's matrices by name, frozen, each with a slice for every scheduling function. None is zero."""
    arrays = {name: _as_slices(value, name) for name, value in given.items() if value is not None}
    if "A" not in arrays or "C" not in arrays:
        raise DataError("a model needs both A and C")
    nx, ny = arrays["A"].shape[-1], arrays["C"].shape[-2]
    nu = next((arrays[name].shape[-1] for name in "BD" if name in arrays), 0)
    shapes = {
        "A": (nx, nx), "B": (nx, nu), "C": (ny, nx), "D": (ny, nu), "K": (nx, ny), "Q": (ny, ny),
        "state_offset": (nx,), "output_offset": (ny,),
    }  # fmt: skip
    counts = {name: len(array) for name, array in arrays.items() if array.ndim > len(shapes[name])}
    if len(set(counts.values())) > 1:
        listed = ", ".join(f"{name} has {count}" for name, count in counts.items())
        raise DataError(f"the stacks must have the same number of slices, but {listed}; a 2-D matrix is a constant")
    slices = next(iter(counts.values()), least_slices)
    if slices < least_slices or not ny:
        raise DataError(
            f"a model needs an output, and {least_slices} or more slices: one for the constant, and one for each "
            "scheduling function"
        )
    require_within(nx, MAX_ORDER, "states")
    require_within(max(ny, nu, slices - 1), MAX_CHANNELS, "channels")

    stacks = {}
    for name, shape in shapes.items():
        array = arrays.get(name, np.zeros(shape))
        if array.shape[array.ndim - len(shape) :] != shape:
            raise DataError(
                f"{name} has shape {array.shape}, but with {nx} states, {nu} inputs and {ny} outputs "
                f"each slice must have shape {shape}"
            )
        stacks[name] = frozen_copy(array if name in counts else constant(array, slices))
    return stacks


def require_covariances(stack: Array, name: str) -> None:
    """Refuse slices that are not symmetric and positive semidefinite, beyond rounding."""
    if not stack.any():
        return
    scale = np.sqrt(np.abs(np.diagonal(stack, axis1=1, axis2=2)))
    scale[scale == 0] = 1
    with np.errstate(all="ignore"):
        unit = stack / scale[:, :, None] / scale[:, None, :]
    bounded = np.abs(unit).max() <= 2
    if not bounded or np.abs(unit - unit.transpose(0, 2, 1)).max() > 1e-6 or np.linalg.eigvalsh(unit).min() < -1e-6:
        raise DataError(f"{name} is a covariance, so it must be symmetric and positive semidefinite")
