"""Which inputs get a free D: from the argument `feedthrough`, and from what the record shows of a controller."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from lpvc.base._checks import as_flag, require_choice
from lpvc.base._errors import DataError
from lpvc.base._wording import listed
from lpvc.diagnostics._findings import FeedthroughUnclear, Finding, UnexcitedLoop
from lpvc.diagnostics._loops import Loops
from lpvc.estimation._spec import Zeros


class Feedthrough(NamedTuple):
    zeros: Zeros
    is_loop: bool
    findings: list[Finding]
    fields: dict[str, Any]  # of the Fit


def as_feedthrough(feedthrough: Any, nu: int) -> tuple[bool, ...] | None:
    """None for "auto"."""
    if isinstance(feedthrough, str):
        require_choice(feedthrough, "feedthrough, unless it is True, False or one of those for each input,", ("auto",))
        return None
    flags = tuple(
        as_flag(flag, "feedthrough")
        for flag in (feedthrough if np.iterable(feedthrough) else [feedthrough] * max(nu, 1))
    )
    if len(flags) != nu and np.iterable(feedthrough):
        raise DataError(
            f"feedthrough has {len(flags)} flags, but there are {nu} inputs: give one, or one for each input"
        )
    return flags[:nu]


def feedthrough_for(
    loops: Loops, flags: tuple[bool, ...] | None, names: Sequence[str], known: Sequence[bool] | None = None
) -> Feedthrough:
    """Where the record cannot tell, a model decides if it is `known` which of its inputs have a feedthrough."""
    findings: list[Finding] = [UnexcitedLoop(tuple(names[j] for j in loops.unexcited))] if loops.unexcited else []
    why = "as the call asked"
    if flags is None:
        assumed = dict.fromkeys(loops.perhaps_same_sample, False) | dict.fromkeys(loops.unclear, True)
        assumed = assumed if known is None else {j: known[j] for j in assumed}
        flags = tuple(assumed.get(j, j not in loops.same_sample) for j in range(len(names)))
        why = (
            f"as a controller {'computes' if all(assumed.values()) else 'may compute'} it from the y of the same sample"
        )
        for flag in (False, True) if known is None else ():
            inputs = tuple(names[j] for j in assumed if assumed[j] == flag)
            findings += [FeedthroughUnclear(inputs, flag)] if inputs else []
    without = tuple(j for j, flag in enumerate(flags) if not flag)
    summary = f"D is zero for {listed([names[j] for j in without])}, {why}" if without else ""
    return Feedthrough(
        Zeros(without),
        bool(loops.same_sample + loops.perhaps_same_sample + loops.unexcited),
        findings,
        {"feedthrough": flags, "_why_no_feedthrough": summary},
    )
