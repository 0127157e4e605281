"""What to minimise: records, a structure, priors and constraints.

The criterion is the negative log posterior: with n samples and the errors' covariance S,

    n/2 log det S + 1/2 sum of precision * parameter^2 + sum over records of a prior on x0 + penalties.

The first term is the prediction-error criterion of Ljung, "System identification: theory for
the user" (1999), chapter 7, and weights each output by its noise. The priors take their scale
from a state that is centred and white. That on x0 is Student's t: near the operating point it
acts as |x0|^2 / 2, and a record that starts far from there pays little more.
"""

from __future__ import annotations

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

from lpvc.estimation._spec import Delays, Spec
from lpvc.estimation.constraints._penalty import Penalty
from lpvc.estimation.passes._source import Source
from lpvc.estimation.preparation._dead_time import delayed
from lpvc.estimation.preparation._scaling import Scaling
from lpvc.estimation.preparation._statistics import require_informative
from lpvc.estimation.preparation._survey import Survey
from lpvc.estimation.structures._black_box import Free, black_box
from lpvc.estimation.structures._structure import LinearStructure, Structure
from lpvc.model._model import Model
from lpvc.model._state_space import System


class Problem(NamedTuple):
    """The source has standard records, with their inputs shifted by the spec's dead times already."""

    source: Source
    scaling: Scaling
    spec: Spec
    at_rest: bool = False  # each record starts in equilibrium
    floor: float = 0.0  # errors well below this, in standard outputs, count as none
    priors: tuple[float, ...] = ()  # each group's precision, as a like fit has learnt it, or 0
    free: Free = "all"
    may_grow: bool = True  # by a factor of e over a record, so that steps can pass an integrator
    penalties: Sequence[Penalty] = ()
    own_structure: Structure | None = None  # in place of the spec's black box

    @property
    def predict(self) -> bool:
        return self.spec.predict

    @property
    def holds_plant(self) -> bool:
        return self.free in ("gain", "constant gain")

    @property
    def black_box(self) -> LinearStructure:
        return black_box(self.spec, self.scaling, self.free)

    @property
    def structure(self) -> Structure:
        return self.own_structure or self.black_box

    @property
    def parameters(self) -> int:
        """The count for any information criterion. Every model gets a K in the end, so that is among them."""
        return black_box(self.spec._replace(predict=True), self.scaling).count + sum(map(bool, self.spec.delays))

    def with_spec(self, **changes: Any) -> Problem:
        return self._replace(spec=self.spec._replace(**changes))

    def projected(self, system: System) -> System:
        """The nearest system that has the zeros."""
        if not any(self.spec.zeros):
            return system
        structure = black_box(self.spec._replace(predict=True, scheduled_output=True), self.scaling)
        blank = system.with_blocks(0 * system.dynamics(), 0 * system.readout())
        return structure.system(structure.vector(system), blank)

    def in_users_units(self, system: System) -> System:
        """The zeros are then exact, and not only but for rounding."""
        return self.spec.zeros.imposed(self.scaling.in_users_units(system))


def stated(model: Model, survey: Survey, spec: Spec, at_rest: bool = False) -> tuple[Problem, System]:
    """The problem of fitting a model that has no states of a dead time, and that model as a standard system.

    The order and the scheduling are the model's.
    """
    labels, scheduling = survey.labels.filled_from(model), model._system.scheduling
    require_informative(survey.statistics, labels, scheduling.computed_names())
    scaling = Scaling.of(survey.statistics, labels).suited_to(scheduling)
    system = scaling.standard(model._system)
    spec = spec._replace(order=system.nx, scheduling=system.scheduling, zeros=spec.zeros.for_delays(spec.delays))
    return Problem(source_for(survey, scaling, spec.delays, at_rest), scaling, spec, at_rest), system


def source_for(survey: Survey, scaling: Scaling, delays: Delays, at_rest: bool) -> Source:
    skip = 0 if at_rest else max(delays, default=0)
    return survey.source(scaling, functools.partial(delayed, scaling=scaling, delays=delays, skip=skip))
