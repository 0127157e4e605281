"""Taking starts to their minima, with most of the steps spent on the best."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Callable

import numpy as np

from lpvc.base._threads import Poll, map_in_order
from lpvc.fitting._statistics import parameter_count
from lpvc.model._system import System
from lpvc.refinement._criterion import Goal
from lpvc.refinement._iterate import Iterate
from lpvc.refinement._minimisation import Minimisation
from lpvc.refinement._source import Source
from lpvc.refinement._stability import is_robust, stabilised, with_nonlinear_share, without_gain
from lpvc.search._starts import Named
from lpvc.signals._records import Records

# Steps in all: for every start, for the runners-up, and for a leader. A good start has converged by the second.
FIRST_STEPS, SECOND_STEPS, FULL_STEPS = 5, 15, 40
# Multiply-adds in a step, from which the kernels outlast the Python around them, so that threads gain.
_THREAD_WORK = 1e8
# The gains of a start that is on its way to a minimum fall from step to step. So it will not gain several times what
# its last few steps did.
_LAST_STEPS, _MOST_TO_COME = 3, 3.0
# In the log of the error.
_SAME_MINIMUM = 1e-4


class Entrant:
    """One start on its way. It stays where it got to if it breaks down, or will not get its misfit below the `bar`."""

    def __init__(self, name: str, minimisation: Minimisation, tick: Callable[[], None], bar: float = math.inf) -> None:
        self.name, self.minimisation, self._tick, self.bar = name, minimisation, tick, bar
        self._misfits = [self.point.misfit]

    def _note_step(self) -> None:
        self._misfits.append(self.point.misfit)
        self._tick()

    @property
    def is_hopeless(self) -> bool:
        misfits = self._misfits[-1 - _LAST_STEPS :]
        to_come = 0 if self.minimisation.converged else _MOST_TO_COME * max(misfits[0] - misfits[-1], 0)
        return (len(misfits) > _LAST_STEPS or self.minimisation.converged) and misfits[-1] - to_come > self.bar

    def advanced(self, steps: int) -> Entrant:
        with contextlib.suppress(np.linalg.LinAlgError):
            self.minimisation.run(steps, self._note_step, lambda: self.is_hopeless)
        return self

    def overtakes(self, misfit: float, steps: int) -> bool:
        """Whether it gets below this within so many steps, by more than two runs to one minimum would differ."""
        return self.advanced(steps).point.misfit < misfit - 1 / self.records.samples - _SAME_MINIMUM

    @property
    def records(self) -> Records:
        return self.minimisation.source.records

    @property
    def point(self) -> Iterate:
        return self.minimisation.point


def first_point(source: Source, start: System, like: System, goal: Goal) -> Iterate:
    """The start, made to run on these records. `like` has the scheduling functions."""
    system = start._replace(functions=like.functions)
    with np.errstate(all="ignore"):
        if goal.bounded and not is_robust(source, system):
            system = with_nonlinear_share(system, 0)
        return stabilised(source, system if goal.predict else without_gain(system), goal.predict)


def race(
    records: Records, starts: Named, like: System, goal: Goal, threads: int, tick: Callable[[], None], bar: float
) -> list[Entrant]:
    """Each start after its first steps, the best first."""

    def begin(name: str, poll: Poll) -> Entrant | None:
        source = Source(records, threads if len(starts) == 1 else 1, poll)
        with np.errstate(all="ignore"), contextlib.suppress(np.linalg.LinAlgError):
            point = first_point(source, starts[name], like, goal)
            if np.isfinite(point.misfit):
                entrant = Entrant(name, Minimisation(source, point, goal), tick, bar).advanced(FIRST_STEPS)
                source.threads, source.poll = threads, lambda: None
                return entrant
        return None

    order = max((system.nx for system in starts.values()), default=0)
    work = records.samples * like.ny * parameter_count(order, (like.ny, like.nu, like.letters - 1)) ** 2
    entrants = map_in_order(begin, list(starts), threads if work > _THREAD_WORK else 1)
    return sorted(filter(None, entrants), key=lambda entrant: entrant.point.misfit)
