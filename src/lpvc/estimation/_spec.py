"""The parts of a model that a fit holds at zero."""

from __future__ import annotations

from typing import NamedTuple

from lpvc.model._system import System


class Zeros(NamedTuple):
    """Each lists numbers of the user's channels."""

    feedthrough: tuple[int, ...] = ()  # inputs with no D
    inputs: tuple[int, ...] = ()  # with no effect at all
    signals: tuple[int, ...] = ()  # channels of p with none, in a model that is affine in them

    def for_delays(self, delays: tuple[int, ...]) -> Zeros:
        """A late input's D belongs to an earlier sample, and is no feedthrough."""
        return self._replace(feedthrough=tuple(j for j in self.feedthrough if not (delays and delays[j])))

    def imposed(self, system: System) -> System:
        """On a system whose channels are not mixed."""
        if not any(self):
            return system
        system = system.with_blocks(system.dynamics(), system.readout())
        system.B[..., list(self.inputs)] = system.D[..., [*self.inputs, *self.feedthrough]] = 0
        for stack in system[:7]:
            stack[[1 + k for k in self.signals]] = 0
        return system
