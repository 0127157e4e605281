"""The plant as a design sees it: some channels of a model and of its uncertainty, in standard units.

In a loop y(t) is read, and then u(t) is set. So a feedthrough shows in the next reading, and the plant has none.
"""

from __future__ import annotations

import functools
from dataclasses import dataclass
from typing import NamedTuple, NoReturn

import numpy as np
from numpy.typing import NDArray
from scipy import linalg

from lpvc.base._checks import Array
from lpvc.base._errors import DataError, DesignError
from lpvc.base._wording import listed
from lpvc.control._frequency import Frozen, PartialFractions
from lpvc.control._region import Region
from lpvc.model._delay import DelayLines, delay_lines
from lpvc.model._linearization import determinant_signs
from lpvc.model._minimal import minimal_projection
from lpvc.model._model import Model
from lpvc.model._state_space import System
from lpvc.signals._data import require_same_meaning

# As in `Model.minimal`. A mode that is weaker than this is there by rounding.
_ABSENT = 1e-9
# A pole this near the unit circle is a drift, which takes a million samples to grow.
_MARGINAL = 1e-6


class Channels(NamedTuple):
    """Those of y or of u that a design uses, and the mean and standard deviation of all."""

    used: tuple[int, ...]
    means: Array
    scales: Array

    @property
    def mean(self) -> Array:
        return self.means[list(self.used)]

    @property
    def scale(self) -> Array:
        return self.scales[list(self.used)]


def is_linear(model: Model) -> bool:
    return not (model._system.scheduling.feeds_back or model._system.scheduling.reads_input)


def require_linear(model: Model) -> None:
    if not is_linear(model):
        raise DesignError(
            "the model schedules on its own state, input or output, so holding p still does not give the dynamics "
            "that a loop would meet. Fit it with a measured signal, such as the setpoint or a slow output, as p; "
            "or design on model.linearize at the equilibria from model.trim"
        )


def without_hidden_modes(system: System) -> tuple[Array, Array]:
    """The projection to the states that u drives and y sees."""
    return minimal_projection(system._replace(K=0 * system.K, state_offset=0 * system.state_offset), _ABSENT)


@dataclass(frozen=True, eq=False)
class Plant:
    model: Model
    draws: tuple[Model, ...]
    y: Channels
    u: Channels
    region: Region

    @property
    def dt(self) -> float:
        return self.model.dt or 1.0

    @property
    def y_names(self) -> list[str]:
        return [self.model.y_names[k] for k in self.y.used]

    @property
    def u_names(self) -> list[str]:
        return [self.model.u_names[k] for k in self.u.used]

    def at(self, p: Array) -> str:
        """For a message."""
        return f" at {where}" if (where := self.region.describe(p, self.model.p_names)) else ""

    def require_same_channels(self, model: Model) -> None:
        if model._system.sizes != self.model._system.sizes:
            raise DataError(f"the model must have the channels of the one that was designed for, {self.model!r}")
        require_same_meaning(self.model, model, "the controller and the model")

    def exchanged(self, model: Model) -> Plant:
        self.require_same_channels(model)
        require_linear(model)
        return Plant(model, (), self.y, self.u, self.region)

    def standard(self, system: System) -> System:
        """With the other inputs at their means."""
        y, u = list(self.y.used), list(self.u.used)
        offset = (system.output_offset + system.D @ self.u.means)[:, y]
        offset[0] -= self.y.mean
        return system._replace(
            B=system.B[..., u] * self.u.scale,
            C=system.C[:, y] / self.y.scale[:, None],
            D=system.D[:, y][..., u] * self.u.scale / self.y.scale[:, None],
            K=0 * system.K[..., y],
            state_offset=system.state_offset + system.B @ self.u.means,
            output_offset=offset / self.y.scale,
        )

    @functools.cached_property
    def _parts(self) -> tuple[list[System], tuple[int, ...], System]:
        """The cores and the dead times in front of them, and the model's core with its hidden modes."""
        lines, models = delay_lines(self.model._system), (self.model, *self.draws)
        cores = [self.standard(lines.core_of(each._system) if lines else each._system) for each in models]
        delays = np.array(lines.delays)[list(self.u.used)] if lines else np.zeros(len(self.u.used), int)
        is_direct = np.any([core.D.any(axis=(0, 1)) for core in cores], axis=0)
        cores = [_read_first(core, is_direct, delays > 0) for core in cores]
        scale = _balancing(cores[0])
        cores = [core.projected(np.diag(1 / scale), np.diag(scale)) for core in cores]
        projection = without_hidden_modes(cores[0])
        delays -= is_direct & (delays > 0)
        return [core.projected(*projection) for core in cores], tuple(delays.tolist()), cores[0]

    @property
    def cores(self) -> list[System]:
        """Of the model and then of each draw, with no dead time."""
        return self._parts[0]

    @property
    def lines(self) -> DelayLines:
        return DelayLines(self._parts[1], np.ones(len(self.u.used)), np.zeros(len(self.u.used)))

    @property
    def whole(self) -> System:
        return self.lines.before(self.cores[0])

    def dead_time(self) -> int:
        """The samples that the slowest output waits for any input, beyond the one that any plant takes."""
        (A, B, C, _), waits = Frozen.of(self.whole, self.region.grid()), np.full(self.whole.D.shape[1:], np.inf)
        for k in range(A.shape[1]):
            waits, B = np.where(np.abs(C @ B).max(axis=0) > _ABSENT, np.minimum(waits, k), waits), A @ B
        firsts = waits.min(axis=1)
        return int(firsts[np.isfinite(firsts)].max(initial=0))

    def fractions(self, p: Array, draws: bool = True) -> list[PartialFractions]:
        return [PartialFractions(Frozen.of(core, p), self.lines.delays) for core in self.cores[: None if draws else 1]]

    @functools.cached_property
    def on_grid(self) -> list[PartialFractions]:
        return self.fractions(self.region.grid())

    def require_no_hidden_growth(self, aim: str = "stabilised") -> None:
        grid = self.region.grid()
        whole, seen = (np.linalg.eigvals(Frozen.of(core, grid).A) for core in (self._parts[2], self.cores[0]))
        if (hidden := np.sum(np.abs(whole) > 1 + _MARGINAL, axis=1) > np.sum(np.abs(seen) > 1, axis=1)).any():
            raise DesignError(
                f"the plant cannot be {aim}{self.at(grid[hidden.argmax()])}: it has an unstable mode that "
                f"{listed(self.u_names)} cannot move, or that does not show in {listed(self.y_names)}. "
                "Use other inputs or outputs"
            )

    def sign(self, directions: Array) -> float:
        """That of the static gain along these directions of u, which integral action must know."""
        grid = self.region.grid()
        signs = np.array([gain_signs(Frozen.of(core, grid), directions) for core in self.cores])
        if not signs[0].all():
            self._refuse_gain(f"is zero{self.at(grid[np.abs(signs[0]).argmin()])}", "Use other inputs or outputs")
        if len(changes := np.flatnonzero(signs[0] != signs[0, 0])):
            remedy = "Give a p_range on one side of that, or use other inputs or outputs"
            self._refuse_gain(f"changes sign within the range of p, about{self.at(grid[changes[0]])}", remedy)
        if (doubts := np.sum(signs != signs[0, 0], axis=0)).any():
            self._refuse_gain(
                f"is too uncertain{self.at(grid[doubts.argmax()])}: it has the other sign in {doubts.max()} of "
                f"{len(self.draws)} models that fit the data as well",
                "Record longer steps there, or give a narrower p_range",
            )
        return float(signs[0, 0])

    def _refuse_gain(self, fault: str, remedy: str) -> NoReturn:
        gain = "static gain" if len(self.y.used) == 1 else "determinant of the static gain"
        raise DesignError(
            f"the {gain} from {listed(self.u_names)} to {listed(self.y_names)} {fault}, "
            f"so no controller can be trusted to hold a setpoint. {remedy}"
        )


def at_rest(frozen: Frozen, directions: Array) -> Array:
    """The matrices that give [the state's offset, y] of an equilibrium from [x, u along these directions]."""
    A, B, C, D = frozen
    return np.block([[np.eye(A.shape[1]) - A, -B @ directions], [C, D @ directions]])


def gain_signs(frozen: Frozen, directions: Array) -> Array:
    """The sign of the static gain's determinant times that of I - A, which an integrator leaves defined. Or zero."""
    return determinant_signs(at_rest(frozen, directions))


def _balancing(system: System) -> Array:
    """A unit for each state that gives it about the size of the signals, which the tolerances here take for granted."""
    A, B, C = (np.abs(stack).sum(axis=0) for stack in system[:3])
    whole = np.block([[A - np.diag(A.diagonal()), B.sum(axis=1)[:, None]], [C.sum(axis=0), 0]])
    scale = linalg.matrix_balance(whole, permute=False, separate=True)[1][0]
    return scale[:-1] / scale[-1]


def _read_first(core: System, is_direct: NDArray[np.bool_], is_late: NDArray[np.bool_]) -> System:
    """With a state that holds each direct input for a sample. For a late one that is the last of its dead time."""
    nx, direct = core.nx, np.flatnonzero(is_direct)
    held = nx + np.arange(len(direct))
    whole = core.projected(np.eye(nx + len(held), nx), np.eye(nx, nx + len(held)))
    whole.C[..., held], whole.A[:, :nx, held] = core.D[..., direct], core.B[..., direct] * is_late[direct]
    whole.B[..., is_direct & is_late] = 0
    whole.B[0, held, direct] = 1
    return whole._replace(D=0 * core.D)
