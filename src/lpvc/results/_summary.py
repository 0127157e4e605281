"""The rows of `print(fit)`: what the model is, how well it does, what the plant is like, and what to do next."""

from __future__ import annotations

import textwrap
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from lpvc.base._checks import Array
from lpvc.base._wording import counted
from lpvc.model._model import Model

Row = tuple[str, str]
_LABEL, _WIDTH = 17, 110


class HeldOut(NamedTuple):
    """The score to be expected of a simulation on new signals, for all outputs together."""

    bfr: float
    loss: float  # in points of BFR, against the training data

    def __str__(self) -> str:
        return f"{self.bfr:.1f} expected on new data"


def as_text(rows: Sequence[Row]) -> str:
    """A label that is too long for its column gets a line of its own."""
    lines, indent = [], " " * _LABEL
    for label, text in rows:
        lead = f"{label:{_LABEL}}" if len(label) < _LABEL else indent
        lines += [] if len(label) < _LABEL else [label]
        lines.append(textwrap.fill(text, _WIDTH, initial_indent=lead, subsequent_indent=indent))
    return "\n".join(lines)


def form(model: Model, delays: Sequence[int], unused: Sequence[str]) -> Iterator[Row]:
    yield "model", model._form(model.order - sum(delays))
    if any(delays):
        each = (
            f"{counted(delay, 'sample')}" + (f" (a time of {delay * model.dt:.4g})" if model.dt else "") + f" on {name}"
            for name, delay in zip(model.u_names, delays, strict=True)
            if delay
        )
        yield "dead time", f"{', '.join(each)}. With the states that hold it, model.order is {model.order}"
    yield "no effect", f"{', '.join(unused)}: set to zero in the model" if unused else ""


def scores(
    names: Sequence[str], held_out: HeldOut | None, simulated: Array, predicted: Array, samples: int
) -> Iterator[Row]:
    yield (
        "accuracy",
        f"best fit rate (BFR) of the simulation in %, where 100 is perfect; from {counted(samples, 'sample')}",
    )
    for k, name in enumerate(names):
        seen = f"{simulated[k]:.1f} on training data ({predicted[k]:.1f} predicting one step ahead)"
        yield f"  {name}", f"{seen}; {held_out}" if held_out and len(names) == 1 else seen
    if held_out and len(names) > 1:
        yield "  all outputs", str(held_out)
