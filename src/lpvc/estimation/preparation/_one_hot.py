"""Scheduling columns that mark modes, one for each. Together they repeat the constant, so a fit goes without one."""

from __future__ import annotations

import dataclasses
from typing import Any, NamedTuple

import numpy as np

from lpvc.base._checks import Array
from lpvc.model._model import Model
from lpvc.model._system import System
from lpvc.results._fit import Fit
from lpvc.scheduling._polynomials import Polynomials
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
        """A map takes p as it is, and needs no letter for each mode. Polynomials need each one that they use."""
        modes = cls.among(records) if records and not model.scheduling_map else cls([], ())
        is_used = model.polynomials and any(model.polynomials._highest[group[-1]] for group in modes.groups)
        return cls([], ()) if is_used else modes

    def _kept(self) -> list[int]:
        return [k for k in range(len(self.names)) if all(k != group[-1] for group in self.groups)]

    def reduced_channels(self, values: list[Any]) -> list[Any]:
        """A list that has not one for each column stays as it is."""
        return [values[k] for k in self._kept()] if len(values) == len(self.names) else values

    def _letters(self, model: Model) -> list[int]:
        return [s for s in range(len(model.A)) if all(s != 1 + group[-1] for group in self.groups)]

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
        if polynomials := model.polynomials:
            kept, extras = self._kept(), model._extras()
            system = model._system._replace(
                polynomials=Polynomials(polynomials.degrees[:, kept], polynomials.p_range[kept])
            )
            return Model._of(system, model.Q, None, **extras | {"p_names": [model.p_names[k] for k in kept]})
        blocks, letters = (model._system.dynamics(), model._system.readout()), self._letters(model)
        for block in blocks:
            for group in self.groups:
                block[0] += block[1 + group[-1]]
                block[1 + group[0] : 1 + group[-1]] -= block[1 + group[-1]]
        system, names = (
            model._system.with_blocks(*(b[letters] for b in blocks)),
            [model.p_names[k] for k in self._kept()],
        )
        return Model._of(system, model.Q[letters], None, **model._extras() | {"p_names": names})

    def restored_records(self, records: list[Data]) -> list[Data]:
        copies = [record._copy() for record in records]
        for record in copies if self.groups else ():
            p = np.zeros((len(record), len(self.names)))
            p[:, self._kept()] = record._p
            for group in self.groups:
                p[:, group[-1]] = 1 - p[:, group].sum(axis=1)
            record._p, record._p_names = p, self.names
        return copies

    def _spread(self, stack: Array) -> Array:
        """With zeros for the letters that were left out."""
        return np.insert(stack, [1 + group[-1] - k for k, group in enumerate(self.groups)], 0, axis=0)

    def restored_system(self, system: System) -> System:
        if not self.groups:
            return system
        if polynomials := system.polynomials:
            places = [group[-1] - k for k, group in enumerate(self.groups)]
            ends = np.insert(polynomials.p_range, places, (0, 1), axis=0)
            return system._replace(polynomials=Polynomials(np.insert(polynomials.degrees, places, 0, axis=1), ends))
        return system.with_blocks(self._spread(system.dynamics()), self._spread(system.readout()))

    def restored_model(self, model: Model) -> Model:
        if not self.groups:
            return model
        Q = model.Q if model.polynomials else self._spread(model.Q)
        for group in () if model.polynomials else self.groups:
            Q[1 + group[-1]] = Q[0] - Q[1 + group[0] : 1 + group[-1]].sum(axis=0)
        return Model._of(self.restored_system(model._system), Q, None, **model._extras() | {"p_names": self.names})

    def restored(self, fit: Fit) -> Fit:
        """For all columns."""
        return dataclasses.replace(fit, model=self.restored_model(fit.model))
