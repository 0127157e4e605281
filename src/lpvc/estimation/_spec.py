"""What kind of model to fit."""

from __future__ import annotations

import functools
from collections.abc import Hashable, Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from lpvc.model._state_space import System, constant
from lpvc.scheduling._polynomials import PolynomialScheduling, with_lower_terms
from lpvc.scheduling._scheduling import Scheduling, Term, linear_terms

# The dead time of each input, in samples.
Delays = tuple[int, ...]


@functools.lru_cache(256)
def _polynomials(terms: tuple[Term, ...], channels: int) -> PolynomialScheduling:
    return PolynomialScheduling(with_lower_terms(terms), channels)


class Zeros(NamedTuple):
    """The parts of a model that a fit holds at zero. Each lists numbers of the user's channels."""

    feedthrough: tuple[int, ...] = ()  # inputs with no D
    inputs: tuple[int, ...] = ()  # with no effect at all
    signals: tuple[int, ...] = ()  # channels of p with none, in a model that is affine in them

    def for_delays(self, delays: Delays) -> Zeros:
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


class Spec(NamedTuple):
    """One candidate, without its numbers. `order` does not count the states of the dead time."""

    order: int
    scheduling: Scheduling
    predict: bool = True  # whether the errors are a predictor's, or those of the free run
    delays: Delays = ()
    scheduled_output: bool = False
    zeros: Zeros = Zeros()
    modal: bool = False
    bounded: bool = False  # its frozen poles stay stable, or if it is self-scheduled, its run on new signals bounded
    rate: float | None = None  # of the contraction that it has to keep
    shrinkage: float = 0.0  # the strength of the penalty on its dependence on p

    @classmethod
    def of(cls, system: System, predict: bool = True, **others: Any) -> Spec:
        others = {"scheduled_output": system.has_scheduled_output()} | others
        return cls(system.nx, system.scheduling, predict, **others)

    @property
    def focus(self) -> str:
        return "prediction" if self.predict else "simulation"

    @property
    def nmu_output(self) -> int:
        """The scheduling functions in the output equation, with the constant."""
        return 1 + self.scheduling.count - self.scheduling.of_output if self.scheduled_output else 1

    @property
    def terms(self) -> tuple[Term, ...] | None:
        return self.scheduling.terms

    @property
    def degree(self) -> int:
        return max(map(sum, self.terms or ()), default=1)

    @property
    def form(self) -> Hashable:
        """How it depends on p and on the inputs, whatever its order, focus and dead time."""
        return self.terms, self.scheduled_output, self.zeros, self.modal, self.shrinkage

    def with_terms(self, terms: Iterable[Term]) -> Spec:
        """With these polynomials of the standard p, and all that divide them."""
        scheduling = _polynomials(tuple(terms), self.scheduling.channels)
        return self._replace(scheduling=scheduling, scheduled_output=self.scheduled_output and scheduling.count > 0)

    def applied(self, system: System) -> System:
        """With zeros for the terms that the system lacks, and without those that this lacks. Weights stay."""
        if self.terms is not None and system.scheduling.terms != self.terms:
            system = with_terms(system, self.terms)
        if not system.scheduling.has_weights:
            system = system._replace(scheduling=self.scheduling)
        if system.has_scheduled_output() and not self.scheduled_output:
            system = system.with_blocks(system.dynamics(), constant(system.readout()[0], system.nmu))
        return system


def with_terms(system: System, terms: Sequence[Term]) -> System:
    """Its matrices for these terms, as a system that is affine in them."""
    own = linear_terms(system.external) if system.scheduling.terms is None else system.scheduling.terms
    places = [0, *(1 + own.index(term) if term in own else -1 for term in terms)]
    dynamics, readout = (np.concatenate([b, 0 * b[:1]])[places] for b in (system.dynamics(), system.readout()))
    return System.from_blocks(dynamics, readout)
