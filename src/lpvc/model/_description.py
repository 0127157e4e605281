"""A model's form in words."""

from __future__ import annotations

from collections.abc import Sequence

from lpvc.model._state_space import System


def scheduling(system: System, p_names: Sequence[str], y_names: Sequence[str]) -> str:
    """How the matrices vary."""
    moves = [a.any() or b.any() for a, b in zip(system.dynamics()[1:], system.readout()[1:], strict=True)]
    if not (parts := system.scheduling.describe(p_names, y_names, moves)):
        return "linear and time-invariant"
    return f"{' and '.join(parts)}; C and D {'vary too' if system.has_scheduled_output() else 'are constant'}"
