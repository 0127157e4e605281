"""Judging fits by their agreement on a new input, and forming one model from those that fit the record alike.

On a short record such fits differ where the record says nothing, and no score on it tells the good ones from the
bad. Their median is better than most of them, so one model is fitted to the record and that median together.
"""

from __future__ import annotations

import contextlib
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from lpvc.base._checks import Array
from lpvc.learning._member import Member
from lpvc.learning._rule import ALIKE, FAR_WORSE, blurred, ranked
from lpvc.refinement._trajectory import trajectory
from lpvc.signals._records import Records, bounds_of
from lpvc.signals._shuffling import new_experiment

# Fewer than three fits have no useful median, and those after the ninth hardly move it.
_LEAST_PEERS, _MOST_PEERS = 3, 9
# Errors on the record say nothing once they are below this share of what fits differ by on a new input.
_BLUR_SHARE = 0.25
# Where fits differ by more than their errors, those without a certificate differ most. A certificate is then
# worth this factor on the error, with so many times the blur.
_LITTLE, _PROOF_BLUR = 1.2, 2.0
# From one of the peers, their median is this near.
_STEPS = 50
_FAR = 1e6


def _run(member: Member, new: Records) -> Array:
    """One that diverges is merely far from the others."""
    return np.clip(np.nan_to_num(-trajectory(new, member.point.x0[:1], member.system, False), nan=_FAR), -_FAR, _FAR)


def _distance(run: Array, other: Array) -> float:
    return float(np.sqrt(np.mean((run - other) ** 2)))


class Panel(NamedTuple):
    """Fits from different starts, the best first, on a new experiment. Sizes are over the output's deviation."""

    members: list[Member]
    median: Array
    distances: Array  # from the median

    @classmethod
    def of(cls, best_first: list[Member], new: Records, limit: float, blur: float = 0.0) -> Panel:
        """The best of each family, as far as its misfit is within the limit."""
        families: dict[int, Member] = {}
        for member in best_first:
            if member is best_first[0] or (blurred(member, blur) < limit and not member.runs_away):
                families.setdefault(member.family, member)
        members = list(families.values())[:_MOST_PEERS]
        runs = [_run(member, new) for member in members]
        median = np.median(runs, axis=0)
        return cls(members, median, np.array([_distance(run, median) for run in runs]))

    @property
    def spread(self) -> float:
        return float(np.median(self.distances))


class Agreement(NamedTuple):
    member: Member
    peers: int = 1
    spread: float = 0.0
    formed: bool = False


class Jury:
    """Compares fits on one new experiment."""

    def __init__(self, records: Records, linear: Member, rng: np.random.Generator) -> None:
        self._records, self._new, self._linear, self._ny = (
            records,
            new_experiment(records, rng),
            linear,
            linear.system.ny,
        )

    def blur(self, members: list[Member]) -> float:
        """The size of error below which the record cannot rank fits. It hides no gain over the linear model."""
        closest = min(members, key=lambda member: member.misfit)
        panel = Panel.of(ranked(members), self._new, closest.misfit + self._ny * np.log(FAR_WORSE))
        return min(_BLUR_SHARE * min(panel.spread, self._linear.error), FAR_WORSE * closest.error)

    def trusted(self, members: list[Member]) -> list[Member]:
        """Only those with a certificate, if that costs little beside what the fits differ by. Otherwise all."""
        proven, closest = [member for member in members if member.rate], min(members, key=lambda member: member.misfit)
        blur = _PROOF_BLUR * self.blur(members)
        cost = min((blurred(member, blur) for member in proven), default=np.inf) - blurred(closest, blur)
        return proven if blur > closest.error and cost < self._ny * np.log(_LITTLE) else members

    def agreed(self, members: list[Member], tick: Callable[[], None]) -> Agreement:
        """The leader itself, unless it is further from the median of its peers than from the record."""
        leader, blur, records, new = ranked(members)[0], self.blur(members), self._records, self._new
        alike = self._ny * np.log(ALIKE)
        panel = Panel.of(ranked(members, blur), new, blurred(leader, blur) + alike, blur)
        alone = Agreement(leader, len(panel.members), panel.spread)
        if alone.peers < _LEAST_PEERS or _distance(_run(leader, new), panel.median) < leader.error / 2:
            return alone
        old = (records.joined(signal) for signal in records[:3])
        y, u, p = map(np.vstack, zip(old, (panel.median, new.u, new.p), strict=True))
        both = Records(y, u, p, bounds_of([*records.lengths.tolist(), new.samples]))
        # The nearest peer has the shortest way, but may be too plain to follow the median.
        students = []
        for member in dict.fromkeys([leader, panel.members[panel.distances.argmin()]]):
            x0 = np.vstack([member.point.x0, member.point.x0[:1]])
            with contextlib.suppress(np.linalg.LinAlgError):
                students.append(Member(member.as_start()._replace(x0=x0), both).advanced(_STEPS, tick))
        for student in ranked(students) if students else ():
            formed = Member(student.as_start()._replace(x0=student.point.x0[:-1]), records)
            if blurred(formed, blur) < blurred(leader, blur) + 2 * alike and not formed.runs_away:
                return alone._replace(member=formed, formed=True)
        return alone
