"""Using one J'J for several steps. Each further step pays for J'e alone, and mends J'J by what that shows.

The update is that of Broyden, Fletcher, Goldfarb and Shanno with Powell's damping. See Nocedal and Wright,
"Numerical optimization" (2006), sections 6.1 and 18.3.
"""

from __future__ import annotations

import numpy as np

from lpvc.refinement._criterion import Criterion
from lpvc.refinement._iterate import Iterate
from lpvc.refinement._normal_equations import NormalEquations

# In the log of the error. A step that gains more has changed the outputs' weights, and J with them.
_LARGE_GAIN = 0.05
# Powell's: the curvature along a step keeps this share of what it was.
_LEAST_CURVATURE = 0.2


class Secant:
    """The equations at one point after another, in one basis."""

    def __init__(self) -> None:
        self._last: tuple[Iterate, NormalEquations] | None = None
        self.is_fresh = True  # whether the last J'J was summed at its own point

    def forget(self) -> None:
        self._last = None

    def equations(self, criterion: Criterion, point: Iterate) -> NormalEquations:
        last, was_fresh, self.is_fresh = self._last, self.is_fresh, True
        if last and last[0] is point:
            equations, self.is_fresh = last[1], was_fresh
        elif (
            last
            and criterion.sketch.has_cheap_slopes
            and abs(last[0].misfit - point.misfit) < _LARGE_GAIN * point.system.ny
        ):
            equations, self.is_fresh = _updated(criterion, *last, point), False
        else:
            equations = criterion.data_equations(point)
        self._last = (point, equations)
        return criterion.penalised(equations, point)


def _updated(criterion: Criterion, before: Iterate, old: NormalEquations, point: Iterate) -> NormalEquations:
    slopes, nx = criterion.slopes(point), point.system.nx
    gram, initial = old.gram.copy(), old.initial.copy()
    gram[-1, :-1] = gram[:-1, -1] = slopes.parameters
    initial[..., -1] = slopes.initial
    entries = criterion.structure.entries
    step = entries.vector(point.system) - entries.vector(before.system)
    by_states = np.einsum("ri,rij->j", point.x0 - before.x0, initial[..., nx:-1])
    seen, expected = old.gram[-1, :-1] - slopes.parameters - by_states, gram[:-1, :-1] @ step
    if (curvature := step @ expected) > 0:
        if step @ seen < _LEAST_CURVATURE * curvature:
            seen = expected + (seen - expected) * (1 - _LEAST_CURVATURE) * curvature / (curvature - step @ seen)
        both = np.array([seen, expected])
        gram[:-1, :-1] += (both.T / [step @ seen, -curvature]) @ both
    return old._replace(gram=gram, initial=initial)
