"""The findings of one call, on their way to the user."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Iterator
from typing import Any

from lpvc.base._errors import Warning, warn
from lpvc.diagnostics._findings import Call, Finding, Unstable


class Notes(list[Finding]):
    """The findings of one call. Each is given as a warning at once, as an error may follow it."""

    def __init__(self, call: Call, at_once: bool = True) -> None:
        self.call, self._at_once = call, at_once

    @classmethod
    def unheard(cls) -> Notes:
        """Notes that are only kept."""
        return cls(Call(), False)

    @classmethod
    @contextlib.contextmanager
    def held_back(cls, call: Call) -> Iterator[Notes]:
        """Notes that are given only at the end of the block, so that those of a fit which is redone can be dropped."""
        notes = cls(call, False)
        try:
            yield notes
        finally:
            for warning in notes.warnings():
                warn(warning)

    def warnings(self) -> tuple[Warning, ...]:
        return tuple(finding.category(finding.message(self.call)) for finding in self)

    def add(self, finding: Finding) -> None:
        self.append(finding)
        if self._at_once:
            warn(self.warnings()[-1])

    def drop(self, *kinds: type) -> None:
        self[:] = [finding for finding in self if not isinstance(finding, kinds)]

    def stability(self, rate: float, diverged: bool = False, marginal: str = "") -> dict[str, Any]:
        """A Fit's fields, from the log of the state's growth per sample. `marginal` names a pole on the unit circle."""
        stable, growth = (rate < 0 or bool(marginal)) and not diverged, math.exp(min(rate, 700))
        if not stable:
            self.add(Unstable(None if rate < 0 or marginal else growth))
        return {"stable": stable, "growth": growth, "_marginal": marginal if stable else ""}
