"""What a fitted model has around the part that was fitted: a dead time's states, and the last of a set of modes."""

from __future__ import annotations

import numpy as np
from scipy import linalg

from lpvc.estimation.preparation._dead_time import Delays, fitted_range
from lpvc.estimation.preparation._one_hot import OneHot
from lpvc.model._delay import DelayLines
from lpvc.model._model import Model
from lpvc.model._system import System


class AddedStates:
    """It takes a model apart, and puts another core in the place of `core`."""

    def __init__(self, model: Model, delays: Delays, modes: OneHot) -> None:
        self.modes, self.delays, self._whole = modes, delays, modes.reduced_model(model)
        whole, nx = self._whole._system, model.order - sum(delays)
        self._lines = DelayLines(delays, np.ones(whole.nu), np.zeros(whole.nu))
        for j, line in self._lines.places(nx):
            self._lines.gain[j], self._lines.offset[j] = whole.B[0, line[0], j], whole.state_offset[0, line[0]]
        self._registers = slice(nx, model.order)

        core = self._lines.core_of(whole)
        extras, ranges = self._whole._extras(), fitted_range(model)
        if model.state_covariance is not None:
            extras["state_covariance"] = model.state_covariance[:nx, :nx]
        ranges = None if ranges is None else np.delete(ranges, self._registers, axis=0)
        self.core = Model._of(core, self._whole.Q, ranges, **extras)

    def _with_registers(self, core: System) -> System:
        return self._lines.before(core) if any(self.delays) else core

    def system(self, core: System) -> System:
        return self.modes.restored_system(self._with_registers(core))

    def model(self, core: Model) -> Model:
        extras, whole, late = core._extras(), self._whole, self._registers
        if core.state_covariance is not None and whole.state_covariance is not None:
            extras["state_covariance"] = linalg.block_diag(core.state_covariance, whole.state_covariance[late, late])
        ranges, old = fitted_range(core), fitted_range(whole)
        if ranges is not None and old is not None:
            ranges = np.vstack([ranges[: core.order], old[late], ranges[core.order :]])
        return self.modes.restored_model(Model._of(self._with_registers(core._system), core.Q, ranges, **extras))
