"""Which inputs get a free D: from the argument `feedthrough`, and from what the record shows of a controller."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from lpvc.base._checks import as_flag, require_choice
from lpvc.base._errors import DataError
from lpvc.diagnostics._findings import FeedthroughUnclear, Finding, UnexcitedLoop, listed
from lpvc.diagnostics._loops import Loops
from lpvc.fitting._zeros import Zeros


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
    flags = tuple(as_flag(flag, "feedthrough") for flag in (feedthrough if np.iterable(feedthrough) else [feedthrough] * max(nu, 1)))
    if len(flags) != nu and np.iterable(feedthrough):
        raise DataError(f"feedthrough has {len(flags)} flags, but there are {nu} inputs: give one, or one for each input")
    return flags[:nu]


def feedthrough_for(
    loops: Loops, flags: tuple[bool, ...] | None, names: Sequence[str], known: Sequence[bool] | None = None
) -> Feedthrough:
    """Where the record cannot tell, a model that is `known` decides. Otherwise D is zero, as in most sampled plants."""
    findings: list[Finding] = [UnexcitedLoop(tuple(names[j] for j in loops.unexcited))] if loops.unexcited else []
    why = "as the call asked"
    if flags is None:
        doubtful = [j for j in loops.unclear if not (known and known[j])]
        flags = tuple(j not in (*loops.same_sample, *doubtful) for j in range(len(names)))
        why = f"as a controller {'may compute' if doubtful else 'computes'} it from the y of the same sample"
        findings += [FeedthroughUnclear(tuple(names[j] for j in doubtful), False)] * bool(doubtful and known is None)
    without = tuple(j for j, flag in enumerate(flags) if not flag)
    summary = f"D is zero for {listed([names[j] for j in without])}, {why}" * bool(without)
    return Feedthrough(Zeros(without), any(loops), findings, {"feedthrough": flags, "_why_no_feedthrough": summary})
