"""A fit's own problem again, on the records that it has kept or on others."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

from lpvc.estimation._problem import Problem, stated
from lpvc.estimation._spec import Spec
from lpvc.estimation.preparation._dead_time import without_lines
from lpvc.estimation.preparation._reduction import Reduction, reduction_for
from lpvc.estimation.preparation._survey import Survey
from lpvc.model._delay import DelayLines
from lpvc.model._model import Model
from lpvc.model._state_space import System
from lpvc.signals._data import Data


class Restated(NamedTuple):
    """`start` is the model as a standard system, in the same basis but without the states of the dead time."""

    problem: Problem
    start: System
    reduction: Reduction
    lines: DelayLines

    @classmethod
    def of(cls, model: Model, spec: Spec, records: Sequence[Data], at_rest: bool, threads: int = 1) -> Restated:
        reduction = reduction_for(model, records := list(filter(len, records)))
        model = reduction.reduced_model(model)
        core = without_lines(model, lines := DelayLines.of(model._system, spec.delays))
        survey = Survey(reduction.reduced_records(records), core._system.scheduling, threads)
        return cls(*stated(core, survey, spec._replace(bounded=False, rate=None), at_rest), reduction, lines)

    def whole(self, system: System) -> System:
        """The way back for a standard system."""
        return self.reduction.restored_system(self.lines.before(self.problem.in_users_units(system)))
