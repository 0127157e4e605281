"""Giving a fit another p than the user's: without a mark that others imply, or as the scheduling functions."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

from lpvc.base._errors import DataError
from lpvc.estimation.preparation._one_hot import OneHot
from lpvc.estimation.preparation._statistics import Labels
from lpvc.model._model import Model
from lpvc.model._state_space import System
from lpvc.scheduling._scheduling import AffineScheduling, Scheduling
from lpvc.signals._data import Data


class Evaluated(NamedTuple):
    """Scheduling functions that the kernels cannot compute become the channels of p, in which the model is affine."""

    scheduling: Scheduling
    names: tuple[str, ...]
    groups: Sequence[range] = ()  # as in OneHot

    def reduced_records(self, records: list[Data]) -> list[Data]:
        evaluate = self.scheduling.evaluate
        return [Data(r.y, r.u, evaluate(r.p), dt=r.dt, y_names=r.y_names, u_names=r.u_names) for r in records]

    def reduced_model(self, model: Model) -> Model:
        system = model._system._replace(scheduling=AffineScheduling(self.scheduling.count))
        return Model._of(system, model.Q, **model._extras() | {"p_names": None})

    def restored_system(self, system: System) -> System:
        return system._replace(scheduling=self.scheduling)

    def restored_model(self, model: Model) -> Model:
        return Model._of(self.restored_system(model._system), model.Q, **model._extras() | {"p_names": self.names})


Reduction = OneHot | Evaluated


def reduction_for(model: Model, records: list[Data]) -> Reduction:
    scheduling = model._system.scheduling
    if scheduling.for_kernel():
        return OneHot.for_model(model, records)
    if not records:
        raise DataError("a model with these scheduling functions can be fitted only to samples in this process")
    return Evaluated(scheduling, Labels.of(records).filled_from(model).p_names)
