"""Calling the user's function, and checking what it returns."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from lpvc.base._checks import MAX_ORDER, Array, as_real, require_within
from lpvc.base._errors import DataError

_KEYS = ("A", "B", "C", "D", "state_offset", "output_offset", "x0", "delay", "output_delay")


class Matrices(NamedTuple):
    """`blocks` has [[A, B, state_offset], [C, D, output_offset]] for each of some p."""

    blocks: Array
    delay: Array  # for each input
    output_delay: Array
    x0: Array | None


class NotFinite(DataError):
    """The equations fail for these parameters, which a trial step may have led to."""


class NegativeDelay(NotFinite):
    pass


class Equations:
    def __init__(self, function: Any, ny: int, nu: int) -> None:
        if not callable(function):
            raise DataError(f"equations must be a function of p and the parameters, not {type(function).__name__}")
        self._function: Callable[..., Any] = function
        self.ny, self.nu, self.nx = ny, nu, -1

    def _called(self, p: Array, parameters: dict[str, Any]) -> dict[str, Any]:
        try:
            result = self._function(p.copy(), **parameters)
        except Exception as error:
            kind = NotFinite if isinstance(error, (ArithmeticError, ValueError)) else DataError
            raise kind(f"the equations raised {type(error).__name__}: {error}") from error
        if isinstance(result, (tuple, list)) and len(result) == 4:
            A, B, C, D = result
            return {"A": A, "B": B, "C": C, "D": D}
        if not isinstance(result, Mapping) or not {"A", "C"} <= set(result) <= set(_KEYS):
            raise DataError(f"the equations must return (A, B, C, D), or a dict with A and C out of {', '.join(_KEYS)}")
        return dict(result)

    def _part(self, result: dict[str, Any], name: str, shape: tuple[int, ...]) -> Array | float:
        """A vector may stand for one row or one column, and 0 for any zero matrix."""
        array = as_real(result[name], f"the equations' {name}")
        if array.shape == shape:
            return array
        if array.size == 1 and (array.item() == 0 or name.endswith("delay")):
            return float(array.item())
        is_vector = (
            sum(size > 1 for size in shape) <= 1 and array.size == math.prod(shape) and array.squeeze().ndim <= 1
        )
        if not is_vector:
            raise DataError(
                f"the equations' {name} has shape {np.shape(result[name])}, but with {self.nx} states, "
                f"{self.nu} inputs and {self.ny} outputs it must have shape {shape}"
            )
        return array.reshape(shape)

    def _places(self, blocks: Array) -> tuple[Array, ...]:
        """Of the first six keys."""
        states, outputs = blocks[..., : self.nx, :], blocks[..., self.nx :, :]
        own, driven = slice(self.nx), slice(self.nx, -1)
        matrices = states[..., own], states[..., driven], outputs[..., own], outputs[..., driven]
        return *matrices, states[..., -1], outputs[..., -1]

    def _together(self, points: Array, parameters: dict[str, Any], first: Matrices) -> Array | None:
        """The blocks, if all results are laid out as the first. Checking each would take most of a fit's time."""
        blocks = np.zeros((len(points), *first.blocks.shape))
        try:
            results = [self._called(p, parameters) for p in points]
            given = set().union(*results)
            for name, place in zip(_KEYS, self._places(blocks), strict=False):
                parts = [0 if (part := result.get(name)) is None else part for result in results if name in given]
                if parts and (stack := np.array(parts)).any():
                    np.copyto(place, stack.reshape(place.shape))
            delays = [np.array([result.get(name, 0) for result in results], float) for name in given & {*_KEYS[-2:]}]
        except (TypeError, ValueError):
            return None
        # A function may fill the same array at each call.
        is_sound = np.isfinite(blocks).all() and np.array_equal(blocks[0], first.blocks)
        return blocks if is_sound and all((times == times[0]).all() for times in delays) else None

    def _at(self, p: Array, parameters: dict[str, Any]) -> Matrices:
        result = self._called(p, parameters)
        if self.nx < 0:
            self.nx = len(np.atleast_2d(as_real(result["A"], "the equations' A")))
            require_within(self.nx, MAX_ORDER, "states")
        nx, nu, ny = self.nx, self.nu, self.ny
        block, delay, x0 = np.zeros((nx + ny, nx + nu + 1)), np.zeros(nu + ny), np.zeros(nx)
        places = *self._places(block), x0, delay[:nu], delay[nu:]
        for name, place in zip(_KEYS, places, strict=True):
            if result.get(name) is not None:
                place[...] = self._part(result, name, place.shape)
        if not np.isfinite(block.sum() + x0.sum() + delay.sum()):
            name = next((name for name, place in zip(_KEYS, places, strict=True) if not np.isfinite(place).all()), "A")
            raise NotFinite(f"the equations' {name} has an entry that is NaN or infinite")
        if (delay < 0).any():
            raise NegativeDelay("the equations' delay is negative")
        return Matrices(block, delay[:nu], delay[nu:], None if result.get("x0") is None else x0)

    def gives_x0(self, points: Array, parameters: dict[str, Any]) -> bool:
        """False if they fail there, as they may at a p that is a bad sample."""
        try:
            return self.at(points, parameters).x0 is not None
        except NotFinite:
            return False

    def at(self, points: Array, parameters: dict[str, Any]) -> Matrices:
        """For each row of p."""
        found = []
        for p in points:
            try:
                found.append(self._at(p, parameters))
            except DataError as error:
                raise type(error)(f"{error}, {where(p, parameters)}") from error.__cause__
            if len(found) == 1 < len(points) and (blocks := self._together(points, parameters, found[0])) is not None:
                return found[0]._replace(blocks=blocks)
        if np.ptp([np.append(other.delay, other.output_delay) for other in found], axis=0).any():
            raise DataError(f"the equations' delay must not depend on p, but it does {where(np.empty(0), parameters)}")
        return found[0]._replace(blocks=np.array([other.blocks for other in found]))


def where(p: Array, parameters: dict[str, Any]) -> str:
    values = ", ".join(
        f"{name}={np.array2string(np.array(value), precision=6, threshold=6)}" for name, value in parameters.items()
    )
    return f"at p = [{', '.join(f'{value:.6g}' for value in p)}] with {values}" if len(p) else f"with {values}"
