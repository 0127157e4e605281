"""From the arguments of `Model` to its scheduling."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from lpvc.base._checks import MAX_CHANNELS, require_within
from lpvc.base._errors import DataError
from lpvc.scheduling._learned import LearnedScheduling
from lpvc.scheduling._output_functions import OutputFunction, OutputScheduling, as_functions
from lpvc.scheduling._polynomials import Polynomials
from lpvc.scheduling._scheduling import AffineScheduling, Scheduling
from lpvc.scheduling._scheduling_map import SchedulingMap


def least_functions(self_scheduling: Any, scheduling_map: Any, polynomials: Any) -> int:
    """Those that the stacks must have slices for, beside the constant. It refuses arguments that do not go together."""
    of_output = int(np.size(np.array(self_scheduling or (), object)))
    for name, given, kind in (
        ("scheduling_map", scheduling_map, SchedulingMap),
        ("polynomials", polynomials, Polynomials),
    ):
        if given is not None and not isinstance(given, kind):
            raise DataError(f"{name} must be an lpvc.{kind.__name__} or None, not {type(given).__name__}")
    if scheduling_map and of_output:
        raise DataError("a model takes self_scheduling or a scheduling_map, not both")
    if polynomials and (scheduling_map or of_output):
        raise DataError("a model with polynomials takes neither self_scheduling nor a scheduling_map")
    if polynomials:
        return len(polynomials.degrees)
    return len(scheduling_map.b2) if scheduling_map else of_output


def _learned(given: SchedulingMap, slices: int, nx: int, nu: int) -> Scheduling:
    columns, linear = given.W1.shape[1], slices - 1 - len(given.b2)
    if columns < nx + nu + linear:
        raise DataError(
            f"W1 has {columns} columns, but needs one for each of the {nx} states, the {nu} inputs and the channels "
            f"of p, of which the {slices} slices of the stacks imply at least {linear}: fill in zeros for what the "
            "map does not use"
        )
    require_within(columns - nx - nu, MAX_CHANNELS, "channels")
    layers = given.W1, given.b1, given.W2, given.b2
    return LearnedScheduling(*layers, np.ones(columns, bool), nx, nu, linear, given.fitted_range).pruned()


def as_scheduling(
    of_B: tuple[int, ...], ny: int, self_scheduling: Any, scheduling_map: Any = None, polynomials: Any = None
) -> Scheduling:
    """For stacks of which B has this shape."""
    if scheduling_map:
        return _learned(scheduling_map, *of_B)
    if polynomials:
        if of_B[0] != len(polynomials.degrees) + 1:
            raise DataError(
                f"the stacks have {of_B[0]} slices, but must have {len(polynomials.degrees) + 1}: "
                "one for the constant and one for each polynomial"
            )
        return polynomials._scheduling
    return with_functions(of_B[0] - 1 - len(functions := as_functions(self_scheduling, ny)), functions)


def with_functions(channels: int, functions: Sequence[OutputFunction]) -> Scheduling:
    return OutputScheduling(channels, functions) if functions else AffineScheduling(channels)
