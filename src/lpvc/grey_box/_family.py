"""The systems that the user's equations give, in standard units and in the user's."""

from __future__ import annotations

import contextlib
import functools
from typing import NamedTuple

import numpy as np

from lpvc.base._checks import Array
from lpvc.base._errors import DataError
from lpvc.estimation.preparation._scaling import Scaling
from lpvc.grey_box._equations import Equations, Matrices, NegativeDelay, NotFinite, where
from lpvc.grey_box._parameters import Parameters, Values
from lpvc.model._model import Model
from lpvc.model._state_space import System, constant
from lpvc.model.continuous._interpolation import KINKED, Interpolation, NotSmooth, as_system, interpolated
from lpvc.model.continuous._model import ContinuousModel
from lpvc.model.continuous._sampling import Sampling
from lpvc.signals._affine import Affine

# A state shows in the outputs within 2^12 samples, or hardly at all.
_DOUBLINGS = 12


def _state_scale(A: Array, C: Array) -> Array:
    """How large each state must be to move a standard output by 1, in any of these systems."""
    A, seen = A / np.abs(np.linalg.eigvals(A)).max(axis=1, initial=1)[:, None, None], np.abs(C).max(axis=(0, 1))
    for k in range(len(seen) + _DOUBLINGS):
        C = C @ A
        A, seen = A @ A if k >= len(seen) else A, np.fmax(seen, np.abs(C).max(axis=(0, 1)))
    return 1 / np.where((seen > 0) & np.isfinite(seen), seen, 1)


class Form(NamedTuple):
    """What stays while the parameters move. The channels in `scaling` must not be mixed."""

    equations: Equations
    parameters: Parameters
    scaling: Scaling
    p_range: Array
    sampling: Sampling
    moves_delay: bool = False  # the dead time that all inputs share is at the outputs instead
    is_cut: bool = False  # the records are stretches of the user's, so the equations' x0 is not theirs

    def at(self, points: Array, values: Values) -> Matrices:
        found = self.equations.at(points, self.parameters.arguments(values))
        shared = found.delay.min() if self.moves_delay else 0
        return found._replace(delay=found.delay - shared, output_delay=found.output_delay + shared)


class Family:
    """Its taps, its degrees and the scale of its state suit the parameters at this `position`, and those near it."""

    def __init__(self, form: Form, position: Array, state_scale: Array | None = None) -> None:
        self.form, self.parameters, scaling = form, form.parameters, form.scaling
        self._middle, values = form.p_range.mean(axis=1)[None], self.parameters.typical(position)
        here = form.at(self._middle, values)
        self.nx = nx = form.equations.nx
        self.gives_x0, self.sampling = here.x0 is not None and not form.is_cut, form.sampling.around(*here[1:3])
        if state_scale is None:
            # A state may be hidden at one p, as a mode is at its node.
            blocks = self._sampled(np.linspace(form.p_range[:, 0], form.p_range[:, 1], 4), values)
            state_scale = _state_scale(blocks[:, :nx, :nx], scaling.y.gain @ blocks[:, nx:, :nx])
        self.state_scale, self._rows = state_scale, np.append(1 / state_scale, scaling.y.gain.diagonal())[:, None]
        self.parameters.adapt(self._effect, self._is_early)
        # A dead time or a slope in p that is zero here is not so after a step.
        every = self.parameters.of_records(position)
        with contextlib.suppress(DataError):
            near = self.parameters.typical(self.parameters.beside(position))
            if self.sampling.dt:
                self.sampling = self.sampling.around(form.at(self._middle, near).delay).around(*here[1:3])
            self._sampled(np.vstack([form.p_range.T, self._middle]), near)
            every.append(near)
        inputs = [j for j, _ in self.sampling.taps]
        u = Affine(scaling.u.origin[inputs], np.diag(scaling.u.gain.diagonal()[inputs]))
        self.scaling = scaling._replace(u=u, labels=scaling.labels._replace(u_names=tuple(map(str, inputs))))
        self._columns = np.diag([*state_scale, *1 / u.gain.diagonal(), 1])
        self._columns[nx:-1, -1] = u.origin
        self.interpolation = self._interpolation(every)
        # The fits that follow one come back to its point, and to those that it has nudged.
        self.plant = functools.lru_cache((len(position) + 2) * len(every))(self._plant)
        self._scheduling = self.interpolation.scheduling.standardised(scaling.y, u, scaling.p)

    def _interpolation(self, every: list[Values]) -> Interpolation:
        own = np.pad(np.eye(self.nx), ((0, len(self._rows) - self.nx), (0, len(self._columns) - self.nx)))

        def changes(points: Array) -> Array:
            return np.hstack([self._standard(points, values) - own for values in every])

        try:
            return Interpolation(self.form.p_range, changes, smooth=KINKED)
        except NotSmooth as error:
            (channel, p), arguments = error.args, self.parameters.arguments(every[0])
            raise NotFinite(
                f"the equations are not smooth in {self.scaling.labels.p_names[channel]!r} {where(p, arguments)}, as "
                f"no polynomial follows them there to {KINKED:.0%}: avoid a division by zero, and round off a jump or "
                "give it to them as a further channel of p"
            ) from None

    def _effect(self, old: Values, new: Values) -> float:
        """The largest change of the standard matrices, of the standard x0, or of a dead time in samples."""
        points, dt = np.vstack([self.form.p_range.T, self._middle]), self.sampling.dt or 1
        before, after = self.form.at(points, old), self.form.at(points, new)
        blocks = self._rows * (after.blocks - before.blocks)
        blocks *= [*self.state_scale, *1 / self.form.scaling.u.gain.diagonal(), 1]
        blocks[:, : self.nx] *= dt
        x0 = 0 if after.x0 is None or before.x0 is None else (after.x0 - before.x0) / self.state_scale
        delays = np.append(after.delay - before.delay, after.output_delay - before.output_delay) / dt
        return float(np.abs(np.concatenate([blocks, x0, delays], axis=None)).max())

    def _is_early(self, values: Values) -> bool:
        try:
            self.form.at(self._middle, values)
        except DataError as error:
            return isinstance(error, NegativeDelay)
        return False

    def _sampled(self, points: Array, values: Values) -> Array:
        blocks, delay, output_delay, _ = self.form.at(points, values)
        if not np.isfinite(blocks := self.sampling.sampled(blocks, self.nx, delay, output_delay)).all():
            place = where(points[0], self.parameters.arguments(values))
            raise NotFinite(f"the equations' state overflows within one sample, {place}: check the unit of dt")
        return blocks

    def _standard(self, points: Array, values: Values) -> Array:
        blocks = self._sampled(points, values) @ self._columns
        blocks[:, self.nx :, -1] -= self.scaling.y.origin
        return self._rows * blocks

    def _plant(self, values: Values) -> System:
        blocks = self._standard(self.interpolation.points, values)
        return as_system(self.interpolation.coefficients(blocks), self.nx, self._scheduling)

    def initial_states(self, position: Array, p: Array) -> Array:
        """The equations' own, for records that begin at these rows of the standard p."""
        every, back = self.parameters.of_records(position), self.scaling.external().inverse()
        x0_at = functools.cache(lambda point, values: self.form.at(np.array([point]), values).x0)
        points = np.clip((p - back.origin) @ back.gain.T, *self.form.p_range.T)
        return np.array([x0_at(tuple(row), every[k % len(every)]) for k, row in enumerate(points)]) / self.state_scale

    def whole(self, values: Values) -> tuple[System, list[int]]:
        """In the user's units, with the input that each of the first further states holds."""
        blocks, held = self.sampling.with_registers(self._sampled(self.interpolation.points, values), self.nx)
        blocks = self.interpolation.coefficients(self.sampling.with_late_outputs(blocks, self.nx + len(held)))
        return as_system(blocks, blocks.shape[1] - self.form.equations.ny, self.interpolation.scheduling), held

    def model(self, values: Values, K: Array, Q: Array, squares: Array) -> Model:
        """In the user's units. K and `squares`, the mean of x x', are those of the standard system."""
        (system, held), scaling, shifts = self.whole(values), self.form.scaling, self.sampling.shifts
        gain = np.pad(self.state_scale[:, None] * K @ scaling.y.gain, ((0, system.nx - self.nx), (0, 0)))
        for i, shift in enumerate(shifts):
            # A late output tells of an earlier state, whose correction has run on since.
            gain[:, i] = np.linalg.matrix_power(system.A[0], shift) @ gain[:, i]
        # A register may hold anything that its signal does.
        signals = np.append(held, system.nu + np.repeat(np.arange(system.ny), shifts)).astype(int)
        sizes = np.concatenate([np.hypot(own.origin, 1 / own.gain.diagonal()) for own in (scaling.u, scaling.y)])
        spread, late = np.zeros((system.nx,) * 2), slice(self.nx, None)
        spread[: self.nx, : self.nx] = squares * np.outer(self.state_scale, self.state_scale)
        spread[late, late] = np.outer(sizes[signals], sizes[signals]) * np.equal.outer(signals, signals)
        spread[late, late] += np.diag(sizes[signals] ** 2)
        system = system._replace(K=constant(gain, system.nmu))
        return Model._of(system, Q, state_covariance=spread, **scaling.labels._asdict())

    def continuous(self, values: Values, spread: Array) -> ContinuousModel | None:
        """The equations themselves, unless they can only be had from their samples. `spread` is the model's."""
        form, labels, here = self.form, self.form.scaling.labels._replace(dt=None), self.form.at(self._middle, values)
        if self.sampling.dt and not here.output_delay.any():
            with contextlib.suppress(DataError):
                arguments = form.equations.ny, form.p_range, labels.p_names
                system = interpolated(lambda p: form.at(p, values).blocks, *arguments, smooth=KINKED)
                rates = Model._of(system, state_covariance=spread[: self.nx, : self.nx], **labels._asdict())
                return ContinuousModel(rates, here.delay)
        return None
