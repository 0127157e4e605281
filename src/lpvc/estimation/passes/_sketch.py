"""Normal equations whose J'e is exact, and whose J'J comes from short stretches spread over the records.

J'J costs N x parameters^2 and J'e only N x parameters. The minimum depends on J'e alone, and a J'J from some dozens of
rows for each parameter still takes a step most of the way there. See Pilanci and Wainwright, "Iterative
Hessian sketch", Journal of Machine Learning Research 17 (2016).
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from lpvc._kernels import LANES, Segments
from lpvc.base._checks import Array
from lpvc.estimation.constraints._divergence import growth_rate
from lpvc.estimation.passes._gradient import slopes
from lpvc.estimation.passes._modal import Modes, modes_of, work_per_sample
from lpvc.estimation.passes._normal_equations import NormalEquations, states_at, suits_lanes, summed, uncut
from lpvc.estimation.passes._source import Source
from lpvc.estimation.structures._entries import Entries
from lpvc.estimation.structures._structure import LinearStructure
from lpvc.model._state_space import System
from lpvc.signals._records import Records
from lpvc.signals._words import Spans

# Coloured signals and slow scheduling make a stretch worth only a few rows, so small models need many too. The
# curvature is then right within a factor of 2 to 3 in every direction.
_ROWS_PER_PARAMETER, _LEAST_ROWS = 30, 3000
# After two time constants the sensitivities have three quarters of their variance, and more within the stretch.
_TIME_CONSTANTS = 2
_SHORTEST_WARM_UP = 8
# Many short stretches meet more values of p than a few long ones do. None is shorter than half its warm-up.
_SHORTEST_STRETCH = 16
# From this order on the kernel warms up several samples at a time.
_BLOCKED_ORDER, _BLOCK = 7, 8
# In multiply-adds of the kernel: the forward and backward passes for a sample, and the rest of a step.
_GRADIENT_WORK, _STEP_WORK = 2000, 2e7
# Likewise, the Python around the modes' sums.
_MODAL_WORK = 5e7
# Likewise: to choose independent columns, and for a sample to gather the direct term of each.
_CHOOSING_WORK, _GATHERING_WORK = 2e5, 6
# Steps on an old or sketched J'J can be twice as many.
_CHEAP = 2.5
# Each turn moves the stretches by this share of their spacing, so that no two turns are alike.
_GOLDEN = (math.sqrt(5) - 1) / 2


class Plan(NamedTuple):
    """A record's first 2 `warm_up` samples count for themselves. Of the others a `share` stands for all."""

    share: float
    warm_up: int
    length: int
    turn: int


class Sketch:
    """Chooses how one criterion gets J'J: from all samples, from the modes, or, unless it is exact, from stretches."""

    def __init__(
        self, source: Source, predict: bool, like: System, structure: LinearStructure, is_exact: bool = False
    ) -> None:
        self._source, self._predict, self._structure, self._is_exact = source, predict, structure, is_exact
        self._values, self._turn, (nx, ny) = int(source.measured.sum()), 0, (like.nx, like.ny)
        self._warm_up: int | None = None

        def work(columns: int) -> tuple[float, float]:
            """The multiply-adds for a sample's sensitivities, and for its products."""
            return columns * nx * (nx / (_BLOCK if nx >= _BLOCKED_ORDER else 1) + 2 * ny), ny * columns**2 / 2

        columns = len(structure.entries) if structure.needed is None else int(structure.needed.sum())
        independent = len(structure.entries) - nx * (nx + 1)
        choosing = _CHOOSING_WORK + (len(structure.entries) * nx) ** 2
        saved = source.samples * (sum(work(columns)) - sum(work(independent)) - _GATHERING_WORK * independent)
        is_full = structure.has_free_basis and structure.blocks is None and nx > 0
        self.drops_columns = is_full and saved > choosing
        self.columns = columns = independent if self.drops_columns else columns
        self._work, self._rows = work(columns), float(max(_ROWS_PER_PARAMETER * columns, _LEAST_ROWS))
        # Whether J'e alone is far cheaper than J'J. The backward pass does not follow a system's own scheduling.
        rest = _GRADIENT_WORK + _STEP_WORK / source.samples
        self.has_cheap_slopes = not like.scheduling.is_computed and sum(self._work) > _CHEAP * rest
        may_sketch = not is_exact and self._pays(_SHORTEST_WARM_UP)
        self._has_modes = self.has_cheap_slopes and like.nmu == 1 and 1.5 * self._modal_work(like) < sum(self._work)
        self.has_other_routes = self._has_modes or (self.has_cheap_slopes and may_sketch)

    def forget_time_constant(self) -> None:
        self._warm_up = None

    def _modal_work(self, like: System) -> float:
        """For each sample. Each record's end is taken off at the cost of a sample of J for each state."""
        ends = like.nx * (self.columns**2 * len(self._source.lengths) + len(self._structure.entries) ** 2)
        return work_per_sample(like) + _GRADIENT_WORK + (ends + _MODAL_WORK) / self._source.samples

    def modes(self, system: System) -> Modes | None:
        """If they give the exact J'J for less than the kernel or the stretches do."""
        if not self._has_modes or (
            self.plan(system) and self._modal_work(system) > self._sketched_work(self._warm_up or 0)
        ):
            return None
        return modes_of(self._source, system, self._predict)

    def _sketched_work(self, warm_up: int) -> float:
        """For each sample of the records."""
        samples, (sensitivities, products) = self._source.samples, self._work
        counted = self._rows / self._values + 2 * warm_up * len(self._source.lengths) / samples
        return counted * (3 * sensitivities + products) + _GRADIENT_WORK

    def _pays(self, warm_up: int) -> bool:
        """Whether it saves a third of the work."""
        return 1.5 * self._sketched_work(warm_up) < sum(self._work)

    def plan(self, system: System) -> Plan | None:
        """None if all samples are about as cheap, or the system schedules itself."""
        if self._is_exact or not self.has_cheap_slopes or not self._pays(self._warm_up or _SHORTEST_WARM_UP):
            return None
        if self._warm_up is None:
            decay = max(-growth_rate(self._source, system, self._predict), 1 / self._source.samples)
            self._warm_up = max(math.ceil(_TIME_CONSTANTS / decay), _SHORTEST_WARM_UP)
            return self.plan(system)
        self._turn += 1
        length = max(self._warm_up // 2, _SHORTEST_STRETCH)
        return Plan(self._rows / self._values, self._warm_up, length, self._turn)


def _stretches(rest: Spans, plan: Plan) -> Spans:
    """(past, start, stop), evenly spread over these parts of the records."""
    edges = np.append(0, np.cumsum(rest[:, 1] - rest[:, 0]))
    count = math.ceil(plan.share * edges[-1] / plan.length)
    # Each has an offset of its own, as an even spacing could meet one phase of a periodic signal.
    offsets = (_GOLDEN * (plan.turn + np.arange(count) ** 2)) % 1
    places = ((np.arange(count) + offsets) * edges[-1] / max(count, 1)).astype(np.int64)
    record = np.searchsorted(edges, places, "right") - 1
    starts = rest[record, 0] + places - edges[record]
    return np.column_stack([starts - plan.warm_up, starts, np.minimum(starts + plan.length, rest[record, 1])])


def _values(records: Records, spans: Spans) -> int:
    """How many outputs are measured in these."""
    return int(records._replace(bounds=spans[:, -2:]).measured().sum()) if len(spans) else 0


def sketched_equations(
    source: Source,
    x0: Array,
    plan: Plan,
    system: System,
    predict: bool,
    nmu_output: int,
    weight: Array,
    lead: int,
    chosen: NDArray[np.bool_] | None = None,
) -> NormalEquations:
    """Like `normal_equations`, but with no sum of the errors' products."""
    records = source.records
    heads, settings = records.heads(2 * plan.warm_up), (system, predict, nmu_output, weight, lead, chosen)
    rest = np.column_stack([heads.bounds[:, 1], records.bounds[:, 1]])
    stretches = _stretches(rest, plan)
    places = Entries.of(system, predict, nmu_output).places[slice(None) if chosen is None else chosen]
    in_lanes = suits_lanes(system, len(places), len(stretches) * plan.length)
    jobs = np.linspace(0, len(stretches), 2 * (LANES if in_lanes else 1) + 1).astype(np.int64)
    halves = Segments(records, stretches, np.full(len(stretches), -1), jobs, False, in_lanes)
    later = summed(source, halves, states_at(source, x0, system, predict, stretches[:, 0]), *settings)
    head, gradient = summed(source, uncut(heads), x0, *settings), slopes(source, x0, system, predict, weight)
    if not (head.finite and later.finite):
        return NormalEquations.diverged(system.ny, lead)
    gram = head.gram
    gram += later.gram * (_values(records, rest) / max(_values(records, stretches), 1))
    gram[-1, :-1] = gram[:-1, -1] = gradient.numbers[places]
    head.initial[..., -1] = gradient.initial
    return head._replace(errors=np.zeros((system.ny, system.ny)))
