"""One damped Gauss-Newton step, for any criterion that is a negative log likelihood.

The method of Levenberg (1944) and Marquardt (1963), with the damping rule of Nielsen, "Damping
parameter in Marquardt's method", report IMM-REP-1999-05, Technical University of Denmark.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Generic, TypeVar

from lpvc.base._checks import Array

# Relative to the typical curvature. Starts are close, so the first step is nearly Gauss-Newton's.
# Below the least damping rounding takes over, and above the most a step moves nothing.
_FIRST_DAMPING, _LEAST_DAMPING, _MOST_DAMPING = 1e-4, 1e-13, 1e8

# An old J'J goes wrong first in the weak directions. This much damping keeps a step to the strong ones.
_SHORTER, _SHORT_DAMPING = 30, 0.03

Place = TypeVar("Place")


@dataclass(frozen=True)
class Proposal(Generic[Place]):
    """The minimum of the damped quadratic model, and what the criterion does there."""

    step: Array
    gradient: Array  # downhill
    place: Place | None  # None if the step is not allowed
    gain: float
    idle: float  # the part of the gain that is no progress


class LevenbergMarquardt:
    """It carries the damping from step to step. `tolerance` is the gain that is not worth another step."""

    def __init__(self, tolerance: float) -> None:
        self.tolerance, self._damping, self._last_gain = tolerance, _FIRST_DAMPING, 0.0
        self.ratio = 1.0  # of the gain to what was expected, at the last step's first try

    def step(
        self, propose: Callable[[float], Proposal[Place]], curvature: float, is_exact: bool = True
    ) -> tuple[Place | None, bool]:
        """A place with a lower criterion if there is one, and whether more is to be gained.

        propose(damping) must add damping * curvature to the diagonal of its normal equations.
        Unless they are exact, a failure is blamed on them: one far shorter step is tried, and the damping stays.
        """
        factor = 2.0
        while self._damping < _MOST_DAMPING:
            proposal = propose(self._damping)
            resistance = self._damping * curvature * proposal.step
            expected = float(proposal.step @ (proposal.gradient + resistance)) / 2
            if factor == 2:
                self.ratio = proposal.gain / max(expected, 1e-300) if proposal.place is not None else 0.0
            if proposal.place is not None and proposal.gain > 0:
                undamped = float(resistance @ proposal.step) < 0.5 * expected
                return proposal.place, self._accept(proposal, expected, undamped)
            if expected < self.tolerance / 10:
                break
            if not is_exact:
                proposal = propose(max(_SHORTER * self._damping, _SHORT_DAMPING))
                return proposal.place if proposal.gain > 0 else None, expected > self.tolerance
            self._damping *= 2 * factor
            factor *= 2
        self._damping = _FIRST_DAMPING
        return None, False

    def _accept(self, proposal: Proposal[Place], expected: float, undamped: bool) -> bool:
        ratio = proposal.gain / max(expected, 1e-300)
        # Nielsen's rule, but quicker to trust a step that went as expected.
        self._damping = max(self._damping * max(0.1, 1 - (2 * min(ratio, 1.0) - 1) ** 3), _LEAST_DAMPING)
        gain = max(proposal.gain - proposal.idle, 0.0)
        last, self._last_gain = self._last_gain, gain
        if undamped and abs(ratio - 1) < 0.2 and gain < min(last, len(proposal.step)):
            # The gains now fall by a steady factor, so the next one need not be waited for.
            return gain * gain / last > self.tolerance
        return gain > self.tolerance or (gain > self.tolerance / 10 and ratio > 0.75 and not undamped)
