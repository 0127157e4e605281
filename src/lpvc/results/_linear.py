"""An uncertainty that is known as moves of the matrices, as that of a fit to equations is."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from lpvc.base._checks import Array
from lpvc.model._model import Model
from lpvc.model._system import System

# Of a standard deviation. It acts linearly, and still outlasts rounding.
_NUDGE = 1e-3


class LinearLaw:
    """`moves` has independent changes of the model's dynamics and readout, each of one standard deviation."""

    def __init__(self, model: Model, moves: tuple[Array, Array]) -> None:
        self._model, self._moves = model, moves

    def _moved(self, step: Array) -> System:
        system, (dynamics, readout) = self._model._system, (np.tensordot(step, part, 1) for part in self._moves)
        return system.with_blocks(system.dynamics() + dynamics, system.readout() + readout)

    def nudged(self) -> Iterator[tuple[System, System, float]]:
        """As `Posterior.nudged`."""
        for step in _NUDGE * np.eye(len(self._moves[0])):
            yield self._moved(step), self._moved(-step), 1 / (2 * _NUDGE)

    def drawn(self, rng: np.random.Generator) -> Model:
        return Model._of(self._moved(rng.standard_normal(len(self._moves[0]))), self._model.Q, **self._model._extras())
