"""The user's equations with a noise model, as a Structure."""

from __future__ import annotations

import functools
from typing import NamedTuple

import numpy as np

from lpvc.base._checks import Array
from lpvc.estimation.constraints._at_rest import first_samples
from lpvc.estimation.passes._iterate import Iterate
from lpvc.estimation.passes._source import Source
from lpvc.estimation.structures._structure import Structure
from lpvc.grey_box._equations import NotFinite
from lpvc.grey_box._family import Family
from lpvc.model._state_space import System, constant


class Noise(NamedTuple):
    """Each part may be empty, and without a gain K the errors are those of the free run.

    A pole is that of a disturbance at one output. The offsets are constant ones, of each state and then each output.
    """

    K: Array = np.empty(0)  # the arcsinh, as a gain may have to grow by many powers of ten
    poles: Array = np.empty(0)  # the arctanh
    offsets: Array = np.empty(0)

    def added_to(self, plant: System) -> System:
        nx, extra = plant.nx, len(self.poles)
        if not any(map(len, self)):
            return plant
        system = plant.projected(np.eye(nx + extra, nx), np.eye(nx, nx + extra))
        system.A[0, nx:, nx:], system.C[0, :extra, nx:] = np.diag(np.tanh(self.poles)), np.eye(extra)
        if len(self.offsets):
            system.state_offset[0, :nx] += self.offsets[:nx]
            system = system._replace(output_offset=plant.output_offset + constant(self.offsets[nx:], plant.nmu))
        return system._replace(K=constant(np.sinh(self.K).reshape(-1, plant.ny), plant.nmu)) if len(self.K) else system


class GreyBox(Structure):
    """Its vector is a position of the parameters, and then the noise model. The part that it `holds` stays."""

    def __init__(self, family: Family, source: Source, at_rest: bool, position: Array, noise: Noise, holds: str):
        self._family, self._at_rest, self._edges = family, at_rest, np.cumsum([len(position), *map(len, noise[:2])])
        self.first = np.concatenate([position, *noise])
        self.groups, self.bounds = np.zeros(len(self.first), int), np.outer([-np.inf, np.inf], np.ones(len(self.first)))
        self.bounds[:, : len(position)] = position if holds == "plant" else family.parameters.bounds
        if holds == "noise":
            self.bounds[:, len(position) :] = self.first[len(position) :]
        self._starts = source.run(first_samples, np.empty((len(source.lengths), 0)), family.scaling.blank())
        # Each nudge leaves the other records' systems as they are.
        remembered = functools.lru_cache((len(self.first) + 2) * len(family.parameters.of_records(position)))
        self._system = remembered(self._with_noise)

    def parts(self, vector: Array) -> tuple[Array, Noise]:
        gains, poles, offsets = self._edges
        return vector[:gains], Noise(vector[gains:poles], vector[poles:offsets], vector[offsets:])

    def _with_noise(self, values: tuple[float, ...], noise: tuple[float, ...]) -> System:
        return self.parts(np.array((0,) * self._edges[0] + noise))[1].added_to(self._family.plant(values))

    def _systems(self, vector: Array) -> list[System]:
        position, noise = vector[: self._edges[0]], tuple(vector[self._edges[0] :].tolist())
        return [self._system(values, noise) for values in self._family.parameters.of_records(position)]

    def system(self, vector: Array, like: System | None = None) -> System:
        return self._systems(vector)[0]

    def systems(self, point: Iterate) -> list[System]:
        return self._systems(self.vector_at(point))

    def states(self, vector: Array, x0: Array) -> Array:
        """Those that follow from the parameters, or else these."""
        family, (u, mu), nx = self._family, self._starts, self._family.nx
        if family.gives_x0:
            x0 = family.initial_states(vector[: self._edges[0]], mu[:, 1:])
        elif self._at_rest:
            systems, x0 = self._systems(vector), np.empty((len(u), nx))
            if family.sampling.before:
                u = np.tile([family.sampling.before[j] for j, _ in family.sampling.taps], (len(u), 1))
            for k, functions in enumerate(systems[0].mu(mu[:, 1:])):
                frozen = np.tensordot(functions, systems[k % len(systems)].dynamics()[:, :nx], 1)
                move = frozen[:, systems[0].nx : -systems[0].ny] @ np.append(u[k], 1)
                x0[k] = np.linalg.pinv(np.eye(nx) - frozen[:, :nx], 1e-12) @ move
        order = nx + self._edges[2] - self._edges[1]
        return x0 if x0.shape[1] == order else np.hstack([x0, np.zeros((len(x0), order))])[:, :order]

    def moved(self, point: Iterate, step: Array) -> Iterate | None:
        vector = (self.vector_at(point) + step).clip(*self.bounds)
        try:
            return point._replace(system=self.system(vector), x0=self.states(vector, point.x0), parameters=vector)
        except NotFinite:
            return None
