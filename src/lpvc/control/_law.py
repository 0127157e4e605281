"""The one form of every controller: a model from [r, y] to u, whose matrices are polynomials in p.

    v = C(p) x + D(p) [r, y] + offset(p)        u = v, clipped to its limits
    x(t+1) = A(p) x + B(p) [r, y] + offset(p) + K(p) (u - v)

That is a model's predictor, with u as the measured output. K keeps the state from winding up.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from lpvc.base._checks import Array
from lpvc.control._plant import Plant
from lpvc.control._region import fitted, functions
from lpvc.model._model import Model
from lpvc.model._state_space import System
from lpvc.scheduling._scheduling import Scheduling


class Equations(NamedTuple):
    """A law in standard units, with a first axis that runs over rows of p or over scheduling functions."""

    dynamics: Array  # x(t+1) from [x, r, y, 1, u - v]
    readout: Array  # v from [x, r, y, 1]
    start: Array  # from [r, y, 1, u], the state for which the first v is that u


def symbols(*sizes: int) -> list[Array]:
    """The parts of a vector, each as the matrix that picks it out. Linear equations in them give their own matrices."""
    return np.split(np.eye(sum(sizes)), np.cumsum(sizes)[:-1])


def stacked(points: int, *parts: Array) -> Array:
    """One below the other, where some are the same for all rows of p."""
    return np.concatenate([np.broadcast_to(part, (points, *part.shape[-2:])) for part in parts], axis=1)


def scheduled(plant: Plant, exact: Equations, is_close: Callable[[Equations], bool]) -> tuple[Model, Array]:
    """The law in the plant's units, and the stack of its start.

    Its polynomials have the least degree that is close to the equations at the region's nodes, or else the highest.
    """
    nodes = plant.region.nodes()
    for scheduling in plant.region.ever_finer():
        stacks, mu = Equations(*(fitted(scheduling, nodes, part) for part in exact)), functions(scheduling, nodes)
        if is_close(Equations(*(np.tensordot(mu, stack, 1) for stack in stacks))):
            break
    return _in_units(plant, stacks, scheduling)


def _in_units(plant: Plant, stacks: Equations, scheduling: Scheduling) -> tuple[Model, Array]:
    (_, nx, _), ny, nu = stacks.start.shape, len(plant.y.used), len(plant.u.used)
    x, r, y, one, u = symbols(nx, ny, ny, 1, nu)
    r, y = ((signal - plant.y.mean[:, None] * one) / plant.y.scale[:, None] for signal in (r, y))
    dynamics = stacks.dynamics @ np.vstack([x, r, y, one, u / plant.u.scale[:, None]])
    readout = plant.u.scale[:, None] * stacks.readout @ np.vstack([x, r, y, one])[:, :-nu]
    readout[0, :, -1] += plant.u.mean
    start = stacks.start @ np.vstack([r, y, one, (u - plant.u.mean[:, None] * one) / plant.u.scale[:, None]])[:, nx:]
    inputs = [f"{name} setpoint" for name in plant.y_names] + plant.y_names
    names: dict[str, Any] = {"u_names": inputs, "y_names": plant.u_names, "p_names": plant.model.p_names}
    return Model._of(System.from_blocks(dynamics, readout, scheduling), dt=plant.model.dt, **names), start


def feedback(law: System) -> System:
    """From y to u, with only the states that lie on the way."""
    reads, y = np.asarray(law.A.any(axis=0)), slice(law.nu // 2, None)
    driven, seen = law.B[..., y].any(axis=(0, 2)), law.C.any(axis=(0, 1))
    for _ in range(law.nx):
        driven, seen = driven | (reads @ driven), seen | (seen @ reads)
    kept = np.eye(law.nx)[driven & seen]
    return law._replace(B=law.B[..., y], D=law.D[..., y]).projected(kept, kept.T)


def standard_feedback(law: Model, plant: Plant) -> System:
    system, y, u = feedback(law._system), plant.y.scale, plant.u.scale[:, None]
    return system._replace(B=system.B * y, C=system.C / u, D=system.D * y / u)
