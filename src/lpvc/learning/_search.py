"""The search: a race of many starts, and then changes of one part at a time to its leader."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Callable, Iterable

import numpy as np

from lpvc.base._threads import Poll, map_in_order
from lpvc.learning._agreement import Jury
from lpvc.learning._member import Member, Start
from lpvc.learning._rule import FAR_WORSE, is_complete, parameters, ranked
from lpvc.learning._starts import Starts
from lpvc.signals._records import Records

# A start's fate shows after some ten steps, and a good one is near its minimum after sixty.
_ENTRANTS, _HEATS = 15, (10, 10, 20, 20)
# The leader's shape is fitted anew with other signals, which finds better minima and gives it peers.
_REPEATS, _REPEAT_HEATS = 8, (10, 20, 20)
# A neighbour starts near a minimum. The search goes on for as long as one of them takes the lead.
_NEIGHBOUR_HEATS, _MOST_CHANGES = (10, 20), 4
# After each heat this share of the field goes on.
_SHARE = 0.6
# Multiply-adds in a step, from which the kernels outlast the Python around them, so that threads gain.
_THREAD_WORK = 2e7


def _survivors(field: list[Member], least_misfit: float, steps: int) -> list[Member]:
    """The better ones, as far as they could come near the closest fit in the steps that are left."""
    # A barrier slows the first steps, so those with one race among themselves.
    classes = ([member for member in field if bool(member.rate) == proven] for proven in (True, False))
    better = (member for some in classes if some for member in ranked(some)[: math.ceil(_SHARE * len(some))])
    return [m for m in better if m.misfit - steps * m.pace < least_misfit + m.system.ny * math.log(FAR_WORSE)]


class Search:
    """`members` holds every fit so far. The result does not depend on the number of threads."""

    def __init__(self, records: Records, starts: Starts, jury: Jury, threads: int, tick: Callable[[], None]) -> None:
        self.records, self.starts, self._jury, self._threads, self._tick = records, starts, jury, threads, tick
        self.members: list[Member] = []
        self.best_first: list[Member] = []

    def _advance(self, members: list[Member], steps: int) -> None:
        def advance(member: Member, poll: Poll) -> None:
            with np.errstate(all="ignore"):
                member.advanced(steps, self._tick, poll)

        work = self.records.samples * max((m.system.ny * parameters(m.system) ** 2 for m in members), default=0)
        list(map_in_order(advance, members, self._threads if work > _THREAD_WORK else 1))

    def _race(self, starts: Iterable[Start], heats: tuple[int, ...]) -> Member | None:
        """The new leader, if there is one. The old one runs beside the others, lest they win by more steps alone."""
        field = []
        for start in starts:
            with contextlib.suppress(np.linalg.LinAlgError):
                field.append(Member(start, self.records))
        if not field:
            return None
        old = self.best_first[:1]
        self.members += field
        for heat, steps in enumerate(heats):
            if heat:
                closest = min((m.misfit for m in field + old if not m.runs_away), default=math.inf)
                field = _survivors(field, closest, sum(heats[heat:]))
            self._advance(field + old, steps)
        self.best_first = ranked(self._jury.trusted(self.members))
        return None if self.best_first[0] in old else self.best_first[0]

    def _is_settled(self, leader: Member) -> bool:
        """Only noise is left, and the record pins the model down."""
        return is_complete(leader) and self._jury.blur(self.members) < leader.error / 4

    def run(self) -> Member | None:
        """None if no start could be run at all."""
        if not (leader := self._race(self.starts.first(_ENTRANTS), _HEATS)):
            return None
        for lap in range(2):
            before = leader
            # Even a leader that leaves only noise may yet have a rival with a certificate.
            if not (self._is_settled(leader) and (leader.rate or not (lap and self.starts.may_contract))):
                leader = self._race(self.starts.like(leader, _REPEATS), _REPEAT_HEATS) or leader
            if lap and leader is before:
                break
            # Each channel of p may have to go, on top of that.
            for _ in range(_MOST_CHANGES + max(self.records.sizes[2] - 1, 0)):
                if not (better := self._race(self.starts.neighbours(leader), _NEIGHBOUR_HEATS)):
                    break
                leader = better
        return leader
