"""The standard systems that the user's equations give, for any parameters and noise model."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from lpvc.base._checks import Array
from lpvc.estimation.preparation._scaling import Scaling
from lpvc.grey_box._equations import Equations, NotFinite, where
from lpvc.grey_box._parameters import Parameters
from lpvc.model._model import Model
from lpvc.model._system import System, constant
from lpvc.model.continuous._interpolation import Interpolation, NotSmooth, as_system, interpolated
from lpvc.model.continuous._model import ContinuousModel
from lpvc.model.continuous._sampling import Sampling
from lpvc.signals._affine import Affine

# A state shows in the outputs within 2^12 samples, or hardly at all.
_DOUBLINGS = 12


class Plant(NamedTuple):
    system: System
    x0: Array | None  # if the equations give it


def _state_scale(A: Array, C: Array) -> Array:
    """How large each state must be to move a standard output by 1."""
    A, seen = A / max(np.abs(np.linalg.eigvals(A)).max(), 1), np.abs(C).max(axis=0)
    for k in range(len(A) + _DOUBLINGS):
        C = C @ A
        A, seen = A @ A if k >= len(A) else A, np.fmax(seen, np.abs(C).max(axis=0))
    return 1 / np.where((seen > 0) & np.isfinite(seen), seen, 1)


class Family:
    """Its taps, its degrees and the scale of its state suit the parameters at this `position`, and those near it.

    The channels in `scaling` must not be mixed.
    """

    def __init__(
        self, equations: Equations, parameters: Parameters, scaling: Scaling, sampling: Sampling, position: Array
    ) -> None:
        self._equations, self.parameters, self._own_scaling = equations, parameters, scaling
        p_range, named = (
            np.empty((0, 2)) if scaling.scheduling.p_range is None else scaling.scheduling.p_range,
            parameters.named(parameters.values(position)),
        )
        middle = equations.at(p_range.mean(axis=1)[None], named)
        self.nx, self.sampling = equations.nx, sampling.around(middle.delay)
        inputs, nx = [j for j, _ in self.sampling.taps], self.nx
        u = Affine(scaling.u.origin[inputs], np.diag(scaling.u.gain.diagonal()[inputs]))
        self.scaling = scaling._replace(
            u=u, labels=scaling.labels._replace(u_names=tuple(f"tap {k}" for k in range(len(inputs))))
        )
        blocks = self._sampled(p_range.mean(axis=1)[None], position)[0][0]
        self.state_scale = _state_scale(blocks[:nx, :nx], scaling.y.gain @ blocks[nx:, :nx])
        self._rows = np.append(1 / self.state_scale, scaling.y.gain.diagonal())[:, None]
        self._columns = np.diag([*self.state_scale, *1 / u.gain.diagonal(), 1])
        self._columns[nx:-1, -1] = u.origin
        own = np.pad(np.eye(nx), ((0, equations.ny), (0, len(inputs) + 1)))
        try:
            self.interpolation = Interpolation(
                p_range, lambda points: self._standard(self._sampled(points, position)[0]) - own
            )
        except NotSmooth as error:
            channel, p = error.args
            raise NotFinite(
                f"the equations are not smooth in {scaling.labels.p_names[channel]!r} {where(p, named)}, as no "
                "polynomial follows them there: avoid a division by zero, and round off a kink or a jump or give it "
                "to them as a further channel of p"
            ) from None
        self._scheduling = self.interpolation.scheduling.standardised(scaling.y, u, scaling.p)

    def around(self, position: Array) -> Family:
        return Family(self._equations, self.parameters, self._own_scaling, self.sampling, position)

    def _sampled(self, points: Array, position: Array) -> tuple[Array, Array | None]:
        named = self.parameters.named(self.parameters.values(position))
        blocks, delay, x0 = self._equations.at(points, named)
        blocks = self.sampling.sampled(blocks, self.nx, delay)
        if not np.isfinite(blocks).all():
            raise NotFinite(
                f"the equations' state overflows within one sample, {where(points[0], named)}: check the unit of dt"
            )
        return blocks, x0

    def _standard(self, blocks: Array) -> Array:
        blocks = blocks @ self._columns
        blocks[:, self.nx :, -1] -= self.scaling.y.origin
        return self._rows * blocks

    def plant(self, position: Array) -> Plant:
        blocks, x0 = self._sampled(self.interpolation.points, position)
        system = as_system(self.interpolation.coefficients(self._standard(blocks)), self.nx, self._scheduling)
        return Plant(system, None if x0 is None else x0 / self.state_scale)

    def _whole(self, position: Array) -> tuple[System, list[int]]:
        """In the user's units, with the input that each further state holds."""
        blocks, held = self.sampling.with_registers(self._sampled(self.interpolation.points, position)[0], self.nx)
        coefficients = self.interpolation.coefficients(blocks)
        return as_system(coefficients, self.nx + len(held), self.interpolation.scheduling), held

    def slopes(self, position: Array, steps: Array, nudge: float) -> tuple[Array, Array]:
        """How the model's dynamics and readout change along each row."""
        sizes, here = nudge / np.maximum(np.linalg.norm(steps, axis=1), 1e-300), self._whole(position)[0]
        near = [self._whole(position + size * step)[0] for size, step in zip(sizes, steps, strict=True)]
        dynamics, readout = (
            (np.reshape([part(system) for system in near], (-1, *part(here).shape)) - part(here))
            / sizes[:, None, None, None]
            for part in (System.dynamics, System.readout)
        )
        return dynamics, readout

    def continuous(self, position: Array, spread: Array) -> ContinuousModel:
        """The equations themselves. `spread` is the model's state_covariance."""
        named, labels = self.parameters.named(self.parameters.values(position)), self._own_scaling.labels
        ends = np.empty((0, 2)) if self.scaling.scheduling.p_range is None else self.scaling.scheduling.p_range
        system = interpolated(lambda p: self._equations.at(p, named).blocks, self._equations.ny, ends, labels.p_names)
        rates = Model._of(system, state_covariance=spread[: self.nx, : self.nx], **labels._replace(dt=None)._asdict())
        return ContinuousModel(rates, self._equations.at(ends.mean(axis=1)[None], named).delay)

    def model(self, position: Array, K: Array, Q: Array, squares: Array) -> Model:
        """In the user's units. K and `squares`, the mean of x x', are those of the standard system."""
        (system, held), scaling = self._whole(position), self._own_scaling
        nx = system.nx
        gain = np.pad(self.state_scale[:, None] * K @ scaling.y.gain, ((0, len(held)), (0, 0)))
        # A register may hold anything that its input does.
        sizes = np.hypot(scaling.u.origin, 1 / scaling.u.gain.diagonal())[held]
        spread = np.zeros((nx, nx))
        spread[: self.nx, : self.nx] = squares * np.outer(self.state_scale, self.state_scale)
        spread[self.nx :, self.nx :] = np.outer(sizes, sizes) * (np.equal.outer(held, held) + np.eye(len(held)))
        return Model._of(
            system._replace(K=constant(gain, system.nmu)), Q, state_covariance=spread, **scaling.labels._asdict()
        )


def with_noise_model(plant: System, K: Array, poles: Array) -> System:
    """With one more state for each of the poles, which only the noise drives, and which adds to that output."""
    nx, extra = plant.nx, len(poles)
    system = plant.projected(np.eye(nx + extra, nx), np.eye(nx, nx + extra))
    system.A[0, nx:, nx:], system.C[0, :extra, nx:] = np.diag(poles), np.eye(extra)
    return system._replace(K=constant(K, plant.nmu))
