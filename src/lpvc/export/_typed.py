"""Dataclasses and named tuples as JSON values and back, by the types of their fields."""

from __future__ import annotations

import functools
import json
import math
from collections.abc import Callable
from typing import Any, NamedTuple, get_args, get_origin, get_type_hints

import numpy as np

from lpvc.base._checks import Array, as_count, is_finite
from lpvc.base._errors import DataError

_NOT_FINITE = ("NaN", "Infinity", "-Infinity")
_MOST_AXES = 32
_JSON_NAMES = {bool: "true or false", str: "text", list: "a list", dict: "an object"}


class Form(NamedTuple):
    """For a class that is not saved as its own fields: the type that is saved, and the ways from and to that."""

    kind: Any
    restored: Callable[[Any], Any]
    saved: Callable[[Any], Any] = lambda value: value


@functools.cache
def _field_types(kind: Any) -> dict[str, Any]:
    # A public class gives lpvc as its module, but its annotations use the names of the file that defines it.
    files = (getattr(base.__init__, "__globals__", {}) for base in kind.__mro__)
    return get_type_hints(kind, localns={name: value for names in files for name, value in names.items()})


def _item_types(kind: Any, count: int) -> tuple[Any, ...]:
    return get_args(kind)[:1] * count if get_args(kind)[-1] is ... else get_args(kind)


def _written(number: float) -> float | str:
    return float(number) if math.isfinite(number) else json.dumps(float(number))


def _number(value: Any, name: str) -> float:
    if type(value) not in (int, float) and value not in _NOT_FINITE:
        raise DataError(f"{name} has {value!r:.40} where a number must be")
    return float(value)


def _expected(value: Any, kind: type, name: str) -> Any:
    if not isinstance(value, kind):
        raise DataError(f"{name} must be {_JSON_NAMES[kind]}, not {value!r:.40}")
    return value


def _array(values: Any, shape: tuple[int, ...], name: str) -> Array:
    if not isinstance(values, np.ndarray):
        values = [_number(item, name) for item in _expected(values, list, f"{name}.values")]
    if len(shape) > _MOST_AXES or len(values) != math.prod(shape):
        raise DataError(f"{name} has {len(values)} values, which do not fit its shape {shape!r:.40}")
    return np.array(values, float).reshape(shape)


class Codec(NamedTuple):
    """A field's key is its name without a leading underscore, unless `keys` has another. `Any` is a number or array."""

    forms: dict[type, Form]
    keys: dict[str, str]

    def _listed(self, kind: type) -> list[tuple[str, str, Any]]:
        return [(field, self.keys.get(field, field.lstrip("_")), hint) for field, hint in _field_types(kind).items()]

    def saved(self, value: Any, kind: Any) -> Any:
        if type(None) in get_args(kind):
            return None if value is None else self.saved(value, get_args(kind)[0])
        if form := self.forms.get(kind):
            return self.saved(form.saved(value), form.kind)
        if kind == Array or (kind is Any and np.ndim(value)):
            flat = np.ravel(value)  # it stays an array if it can, which a pickle holds in 8 bytes a number
            return {"shape": list(np.shape(value)), "values": flat if is_finite(flat) else list(map(_written, flat))}
        if kind in (float, Any):
            return _written(value)
        if kind in (bool, int, str, dict):
            return kind(value)
        if get_origin(kind) is tuple:
            return list(map(self.saved, value, _item_types(kind, len(value))))
        if get_origin(kind) is dict:
            return {key: self.saved(item, get_args(kind)[1]) for key, item in value.items()}
        return {key: self.saved(getattr(value, field), hint) for field, key, hint in self._listed(kind)}

    def restored(self, value: Any, kind: Any, name: str) -> Any:
        """`name` is the value's place in the file, for errors."""
        if type(None) in get_args(kind):
            return None if value is None else self.restored(value, get_args(kind)[0], name)
        if form := self.forms.get(kind):
            return form.restored(self.restored(value, form.kind, name))
        if kind == Array or (kind is Any and isinstance(value, dict)):
            shape = self.restored(_expected(value, dict, name)["shape"], tuple[int, ...], f"{name}.shape")
            return _array(value["values"], shape, name)
        if kind in (float, Any):
            return _number(value, name)
        if kind is int:
            return as_count(value, name, 0, 2**53)
        if kind in (bool, str, dict):
            return _expected(value, kind, name)
        if get_origin(kind) is tuple:
            if len(hints := _item_types(kind, len(_expected(value, list, name)))) != len(value):
                raise DataError(f"{name} must have {len(hints)} entries, not {len(value)}")
            return tuple(self.restored(value[k], hint, f"{name}[{k}]") for k, hint in enumerate(hints))
        _expected(value, dict, name)
        if get_origin(kind) is dict:
            return {key: self.restored(item, get_args(kind)[1], f"{name}.{key}") for key, item in value.items()}
        fields = self._listed(kind)
        return kind(**{field: self.restored(value[key], hint, f"{name}.{key}") for field, key, hint in fields})
