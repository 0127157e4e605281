"""The checked arguments of `identify`."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from lpvc.base._checks import MAX_CHANNELS, MAX_DEGREE, as_count, require_choice, require_within
from lpvc.base._clock import Clock
from lpvc.base._errors import DataError
from lpvc.estimation._spec import Delays
from lpvc.scheduling._output_functions import OutputFunction

# The certificate has a corner for each choice of the signals' signs, so each further one doubles its cost.
MOST_SIGNALS = 6


class Learning(NamedTuple):
    """None leaves the choice to the search."""

    signals: int | None
    arguments: str | None  # some of x, u and p
    seed: int


class Request(NamedTuple):
    """None leaves the order, the feedthrough and the delay to the search, and asks for no polynomials or map."""

    order: int | None
    focus: str
    degree: tuple[int, ...] | str | None
    feedthrough: tuple[bool, ...] | None
    delay: Delays | None
    at_rest: bool
    scheduled_output: bool
    functions: tuple[OutputFunction, ...]
    learning: Learning | None
    threads: int
    clock: Clock


def as_delays(delay: Any, nu: int) -> Delays | None:
    """None if they are to be found."""
    if delay is None or isinstance(delay, str):
        require_choice(delay, "delay, unless it is a number of samples or one for each input,", ("auto", None))
        return None if nu else ()
    each = tuple(as_count(d, "delay", 0) for d in (delay if np.iterable(delay) else [delay] * max(nu, 1)))
    if len(each) != nu and (nu or any(each)):
        raise DataError(f"delay has {len(each)} numbers, but there are {nu} inputs: give one, or one for each input")
    return each[:nu]


def as_degree(degree: Any, external: int, conflicts: dict[str, bool]) -> tuple[int, ...] | str | None:
    """One for each channel of p, "auto", or None if the model is to be affine."""
    if isinstance(degree, str):
        require_choice(degree, "degree, unless it is a number or one for each channel of p,", ("auto",))
        return degree if external and not any(conflicts.values()) else None
    given = degree if np.iterable(degree) else [degree] * max(external, 1)
    checked = tuple(as_count(each, "degree", 1, MAX_DEGREE) for each in given)
    if set(checked) == {1} and len(checked) == max(external, 1):
        return None
    if len(checked) != external or not external:
        raise DataError(f"degree is {degree}, but p has {external} channels: give one degree, or one for each channel")
    count = math.comb(max(checked) + sum(each > 1 for each in checked), max(checked)) - 1
    require_within(count, MAX_CHANNELS, "polynomials of that degree")
    for argument, passed in conflicts.items():
        if passed:
            raise DataError(f"{argument} cannot be combined with a degree other than 1: leave one of them out")
    return checked


def columns_of(arguments: str, nx: int, nu: int, external: int) -> NDArray[np.bool_]:
    """The mask over [x, u, p]."""
    return np.repeat([name in arguments for name in "xup"], [nx, nu, external])


def _as_arguments(learn_from: Any, nu: int, external: int) -> str | None:
    if learn_from is None:
        return None
    names = list(learn_from) if np.iterable(learn_from) and not isinstance(learn_from, str) else [learn_from]
    if not names:
        raise DataError('learn_from is empty: give some of "p", "u" and "x", or None to have them chosen')
    for name in names:
        require_choice(name, "learn_from, or each entry of its list,", ("p", "u", "x"))
        if not {"x": 1, "u": nu, "p": external}[name]:
            raise DataError(f"learn_from has {name!r}, but the data have no {name}")
    return "".join(name for name in "xup" if name in names)


def as_learning(
    learn_scheduling: Any, learn_from: Any, seed: Any, sizes: tuple[int, int, int], conflicts: dict[str, bool]
) -> Learning | None:
    """None if nothing is to be learned. `conflicts` says which of the arguments that exclude it were passed."""
    seed, (_, nu, external) = as_count(seed, "seed", 0), sizes
    is_flag = isinstance(learn_scheduling, (bool, np.bool_))
    if is_flag and not learn_scheduling:
        if learn_from is not None:
            raise DataError("learn_from has no effect without learn_scheduling=True: pass both, or neither")
        return None
    name = "learn_scheduling, unless it is True or False,"
    signals = None if is_flag else as_count(learn_scheduling, name, 1, MOST_SIGNALS)
    for argument, passed in conflicts.items():
        if passed:
            raise DataError(f"{argument} cannot be combined with learn_scheduling: leave one of them out")
    if not nu + external:
        raise DataError("learn_scheduling fits the free run, so it needs an input or a scheduling signal beside y")
    return Learning(signals, _as_arguments(learn_from, nu, external), seed)
