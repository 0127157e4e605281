"""One fit in the search, and what the rule needs to know of it."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from lpvc.base._checks import Array
from lpvc.base._threads import Poll
from lpvc.model._system import System
from lpvc.refinement._contraction import Certificate, FreeRun, bound, contracting
from lpvc.refinement._criterion import Goal
from lpvc.refinement._growth import peaks
from lpvc.refinement._iterate import Iterate, evaluate, misfit
from lpvc.refinement._source import Source
from lpvc.refinement._stability import growth_rate, marginal_rate
from lpvc.signals._records import Records

# Errors of this share of the output are none, for any practical purpose, even over a short piece of a record.
_NEGLIGIBLE = 1e-5
# A model without a certificate is tried on inputs that are this much larger, and has run away if its output
# then goes so many times as far as the measured one. An integrator stays within that, and a burst does not.
_LARGER, _RUN_AWAY = 1.3, 10.0
# An integrator shows a slight growth by chance. A run whose disturbances double in 350 samples hangs on its start.
_CHAOTIC = 2e-3
# The weights never quite stop moving. A fit rests once a round of steps gains less than this share of its error.
_ROUND, _LEAST_GAIN = 10, 0.003


class Start(NamedTuple):
    family: int  # shared by the fits that grew from one random start
    system: System
    rate: float | None  # of the contraction that it has to keep
    x0: Array | None = None
    basis: Array | None = None  # a T that proves the rate, if one is known
    near: bool = False  # to a minimum


class Member:
    """A start on its way to a minimum of the simulation error. One that breaks down stays where it got to."""

    def __init__(self, start: Start, records: Records, threads: int = 1) -> None:
        self.family, self.rate, self.records = start.family, start.rate, records
        system, basis, source = start.system, start.basis, Source(records, threads)
        if self.rate and (basis is None or bound(system.A, basis) >= self.rate):
            system, basis = contracting(system, self.rate)
        point = evaluate(
            source, system, np.zeros((len(records.bounds), system.nx)) if start.x0 is None else start.x0, False
        )
        if not math.isfinite(point.misfit):
            raise np.linalg.LinAlgError("the start diverges")
        goal = Goal(False, system.output_letters, floor=_NEGLIGIBLE)
        certificate = Certificate(self.rate, basis, start.near) if self.rate and basis is not None else None
        self.fit = FreeRun(source, point, goal, certificate)
        self.rests, self.pace = False, 0.0  # what the misfit fell by in each of the last steps
        self._risks: tuple[bool, float] | None = None

    def advanced(self, steps: int, tick: Callable[[], None], poll: Poll = lambda: None) -> Member:
        """After so many more steps, unless it comes to rest before."""
        fit, last = self.fit, self.fit.iterations + steps
        fit.source.poll = poll
        while fit.iterations < last and not self.rests:
            before, self._risks = self.misfit, None
            with contextlib.suppress(np.linalg.LinAlgError):
                fit.run(fit.iterations + _ROUND, tick)
            self.rests = not abs(before - self.misfit) > _LEAST_GAIN * self.system.ny
            self.pace = 0.0 if self.rests else max(before - self.misfit, 0) / _ROUND
        fit.source.poll = lambda: None
        return self

    def as_start(self) -> Start:
        return Start(self.family, self.system, self.rate, self.point.x0, self.fit.basis, True)

    def known_states(self, records: Records) -> Array:
        """For each of these records, the fitted state at its start if there is one, and zero otherwise."""
        known = dict(zip(self.records.bounds[:, 0].tolist(), self.point.x0, strict=True))
        return np.array([known.get(first, np.zeros(self.system.nx)) for first in records.bounds[:, 0].tolist()])

    @property
    def point(self) -> Iterate:
        return self.fit.point

    @property
    def system(self) -> System:
        return self.point.system

    @property
    def misfit(self) -> float:
        """The sum over the outputs of the log of the error."""
        return floored(self.point.covariance)

    @property
    def error(self) -> float:
        """Over the outputs' deviation."""
        return math.exp(self.misfit / self.system.ny)

    @property
    def proven_rate(self) -> float:
        basis = self.fit.basis
        return math.inf if basis is None else bound(self.system.A, basis)

    def _assessed(self) -> tuple[bool, float]:
        """Whether it bursts on a larger input, forward or backward, and how fast a disturbance of its run grows."""
        if self._risks is None:
            records, system = self.records, self.system
            larger = Source(records._replace(u=_LARGER * records.u))
            runs = (peaks(larger, 0 * self.point.x0, system, backward) for backward in (False, True) if not self.rate)
            bursts = any((run.simulated > _RUN_AWAY * run.measured).any() for run in runs)
            self._risks = bursts, growth_rate(Source(records), system, False)
        return self._risks

    @property
    def drifts(self) -> bool:
        return self._assessed()[1] > marginal_rate(self.fit.source)

    @property
    def runs_away(self) -> bool:
        bursts, growth = self._assessed()
        return bursts or growth > _CHAOTIC


def floored(covariance: Array) -> float:
    return misfit(covariance + _NEGLIGIBLE**2 * np.eye(len(covariance)))
