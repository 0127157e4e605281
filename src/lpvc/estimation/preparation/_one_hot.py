"""Scheduling columns that mark modes, one for each. Together they repeat the constant, so a fit goes without one."""

from __future__ import annotations

import itertools
from typing import Any, NamedTuple

import numpy as np

from lpvc.base._checks import Array
from lpvc.model._model import Model
from lpvc.model._state_space import System
from lpvc.scheduling._scheduling import Scheduling
from lpvc.signals._data import Data


class OneHot(NamedTuple):
    """Each group lists neighbouring columns of p that add up to 1. Its last one is left out."""

    groups: list[range]
    names: tuple[str, ...]

    @classmethod
    def among(cls, records: list[Data]) -> OneHot:
        names, groups, first = records[0].p_names, [], 0
        for last in range(len(names)):
            if not all(np.isin(record.p[:64, last], (0, 1)).all() for record in records):
                first = last + 1
                continue
            for start in range(first, last):
                blocks = [record.p[:, start : last + 1] for record in records]
                if all((block.sum(axis=1) == 1).all() and np.isin(block, (0, 1)).all() for block in blocks):
                    groups.append(range(start, last + 1))
                    first = last + 1
                    break
        return cls(groups, names)

    @classmethod
    def for_model(cls, model: Model, records: list[Data]) -> OneHot:
        modes = cls.among(records) if records else cls([], ())
        return modes if model._system.scheduling.with_channels(modes._kept()) else cls([], ())

    def _kept(self) -> list[int]:
        return [k for k in range(len(self.names)) if all(k != group[-1] for group in self.groups)]

    def reduced_channels(self, values: list[Any]) -> list[Any]:
        """A list that has not one for each column stays as it is."""
        return [values[k] for k in self._kept()] if len(values) == len(self.names) else values

    def reduced_range(self, p_range: Array) -> Array:
        return p_range[self._kept()]

    def reduced_records(self, records: list[Data]) -> list[Data]:
        kept, copies = self._kept(), [record._copy() for record in records]
        for record in copies if self.groups else ():
            record._p, record._p_names = np.ascontiguousarray(record._p[:, kept]), tuple(self.names[k] for k in kept)
            record._ones_name = None
        return copies

    def reduced_model(self, model: Model) -> Model:
        """A mode that is left out becomes the constant, and the others their differences from it."""
        if not self.groups:
            return model
        system, Q, kept = model._system, model.Q, self._kept()
        dynamics, readout = system.dynamics(), system.readout()
        if system.scheduling.linear:
            for block, group in itertools.product((dynamics, readout), self.groups):
                block[0] += block[1 + group[-1]]
                block[1 + group[0] : 1 + group[-1]] -= block[1 + group[-1]]
            left_out = [1 + group[-1] for group in self.groups]
            dynamics, readout, Q = (np.delete(stack, left_out, axis=0) for stack in (dynamics, readout, Q))
        system = System.from_blocks(dynamics, readout, system.scheduling.with_channels(kept))
        return Model._of(system, Q, **model._extras() | {"p_names": [model.p_names[k] for k in kept]})

    def restored_records(self, records: list[Data]) -> list[Data]:
        copies = [record._copy() for record in records]
        for record in copies if self.groups else ():
            p = np.zeros((len(record), len(self.names)))
            p[:, self._kept()] = record._p
            for group in self.groups:
                p[:, group[-1]] = 1 - p[:, group].sum(axis=1)
            record._p, record._p_names = p, self.names
        return copies

    def _spread(self, stack: Array, scheduling: Scheduling) -> Array:
        """With zeros for the modes that were left out, if those are scheduling functions."""
        places = [1 + group[-1] - k for k, group in enumerate(self.groups) if scheduling.linear]
        return np.insert(stack, places, 0, axis=0)

    def restored_system(self, system: System) -> System:
        if not self.groups:
            return system
        kept, scheduling = self._kept(), system.scheduling
        dynamics, readout = (self._spread(block, scheduling) for block in (system.dynamics(), system.readout()))
        places = [kept.index(k) if k in kept else -1 for k in range(len(self.names))]
        return System.from_blocks(dynamics, readout, scheduling.with_channels(places))

    def restored_model(self, model: Model) -> Model:
        if not self.groups:
            return model
        Q = self._spread(model.Q, model._system.scheduling)
        for group in self.groups if len(Q) > len(model.Q) else ():
            Q[1 + group[-1]] = Q[0] - Q[1 + group[0] : 1 + group[-1]].sum(axis=0)
        return Model._of(self.restored_system(model._system), Q, **model._extras() | {"p_names": self.names})
