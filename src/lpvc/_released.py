"""Opening the pickles of releases f42bde1, a7f603b and 89cbf94, which named private classes.

Those names lead to stand-ins here, and hooks on the public classes turn what they held into today's states.
No other file knows of this one, so where a class changes, it is this file that follows.
"""

from __future__ import annotations

import ast
import dataclasses
import sys
from collections.abc import Callable
from types import ModuleType
from typing import Any

from lpvc.estimation._spec import Spec, Zeros
from lpvc.estimation.preparation._dead_time import without_lines
from lpvc.estimation.preparation._reduction import reduction_for
from lpvc.estimation.preparation._sample import Sample
from lpvc.model._delay import DelayLines
from lpvc.model._model import Model
from lpvc.model._running import Stepper
from lpvc.realization._exact import ExactCovariances
from lpvc.results._fit import Fit
from lpvc.scheduling._output_functions import OutputFunction
from lpvc.scheduling._scheduling_map import SchedulingMap


class _Tuple:
    """For a named tuple, which opens as a plain one."""

    def __new__(cls, *fields: Any) -> Any:
        return fields


class _Object:
    """For an object, which opens as its attributes."""


# Today's class still answers to lpvc.signals._records.Records.
_STAND_INS = {
    "lpvc._functions": {"Table": _Tuple},
    "lpvc._records": {"Records": _Tuple},
    "lpvc._system": {"System": _Tuple},
    "lpvc.fitting._training": {"Training": _Tuple},
    "lpvc.model._network": {"Network": _Tuple},
    "lpvc.model._output_function": {"Table": _Tuple},
    "lpvc.model._range_watch": {"RangeWatch": _Object, "EdgeWatch": _Object},
    "lpvc.model._scheduling_map": {"RangeWatch": _Object},
    "lpvc.model._system": {"System": _Tuple},
}


def _stepper(today: Callable[..., None], self: Stepper, *arguments: Any) -> None:
    if type(arguments[0]) is not tuple:
        return today(self, *arguments)
    # Later releases added the watch, and the last two fields of the system.
    system, functions, x, watch, *_ = arguments + (None,)
    A, B, C, D, K, state_offset, output_offset, _, network, polynomials, *_ = system + (None, None)
    given = {"state_offset": state_offset, "output_offset": output_offset, "polynomials": polynomials}
    if network:
        given["scheduling_map"] = SchedulingMap(*network[:4], fitted_range=watch and watch._fitted_range)
    if watch:
        names = [ast.literal_eval(name) for name in watch._names[len(x) :]]
        given |= {"u_names": names[: B.shape[2]], "p_names": names[B.shape[2] :]}
    return today(self, Model(A, B, C, D, K, self_scheduling=functions, **given), x)


def _from_slots(*names: str) -> Callable[..., None]:
    """For a class whose state was (None, its slots), and is now these of them."""

    def hook(today: Callable[..., None], self: Any, state: Any) -> None:
        today(self, [state[1][name] for name in names] if state[0] is None else state)

    return hook


def _guessed_spec(fit: Fit) -> Spec:
    """A released fit kept none, so it is worked out from the result."""
    model = reduction_for(fit.model, list(fit._records())).reduced_model(fit.model)
    system = without_lines(model, DelayLines.of(model._system, fit.delay))._system
    # A channel may share its name with one of another kind, so its entries must be zero too.
    inputs = [j for j, name in enumerate(model.u_names) if name in fit.unused]
    signals = [k for k, name in enumerate(model.p_names) if name in fit.unused and not model.polynomials]
    zeros = Zeros(
        tuple(j for j, is_free in enumerate(fit.feedthrough) if not is_free),
        tuple(j for j in inputs if not (system.B[..., j].any() or system.D[..., j].any())),
        tuple(k for k in signals if not system.dynamics()[1 + k].any()),
    )
    return Spec.of(system, fit.focus != "simulation", delays=fit.delay, zeros=zeros)


def _fit(today: Callable[..., None], self: Fit, state: dict[str, Any]) -> None:
    if "format" in state:
        return today(self, state)
    kept = state.get("_sample") or state.get("_training")
    state = state | {"_sample": kept and Sample(*kept)}
    fit = type(self)(**{field.name: state[field.name] for field in dataclasses.fields(self) if field.name in state})
    vars(self).update(vars(fit), _spec=_guessed_spec(fit) if state.get("_training") else None)
    return None


def _wrap(kind: type, method: str, hook: Callable[..., Any]) -> None:
    """The hook gets today's method, and then the arguments."""
    today = getattr(kind, method)
    setattr(kind, method, lambda *arguments, **named: hook(today, *arguments, **named))


def install() -> None:
    for module, classes in _STAND_INS.items():
        vars(sys.modules.setdefault(module, ModuleType(module))).update(classes)
    _wrap(Stepper, "__init__", _stepper)
    _wrap(Fit, "__setstate__", _fit)
    _wrap(OutputFunction, "__setstate__", _from_slots("_output", "_name", "_function", "_fitted_range", "_table"))
    _wrap(ExactCovariances, "__setstate__", _from_slots("_moments", "_T", "_system", "_deterministic", "_stochastic"))
