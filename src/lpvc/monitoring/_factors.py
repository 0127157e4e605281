"""The few ways in which a plant mostly changes: a gain and a load at each input, a bias on each output, and its speed.

At the speed s, the state goes where the parabola through x, f(x) and f(f(x)) is after s samples. That is Lagrange's
interpolation of second order, whose gain is at most 1 on the unit disc for s from 0 to 2. So no speed makes a stable
mode unstable, as scaling A - I would a lightly damped one, and none changes the static gain.
"""

from __future__ import annotations

import numpy as np

from lpvc.base._checks import Array
from lpvc.estimation.structures._structure import Structure
from lpvc.model._state_space import System

# The parabola extrapolates beyond twice the speed. csrc/tracking.h has the same limits.
SLOWEST, FASTEST = 0.25, 2.0


class Factors(Structure):
    """The parameters are the gains, the speed, the loads and the biases. An input u acts as gain * u + load.

    The matrices at another speed have products of the scheduling functions. Those are fitted to the rows of `mu`.
    """

    def __init__(self, nominal: System, mu: Array) -> None:
        self.nominal, nu = nominal, nominal.nu
        self.groups = np.arange(2 * nu + 1 + nominal.ny)
        self.unchanged: Array = np.where(self.groups <= nu, 1.0, 0.0)
        self.bounds = np.outer([-np.inf, np.inf], np.ones(len(self.groups)))
        self.bounds[:, nu] = SLOWEST, FASTEST
        sizes = np.maximum(np.abs(mu).max(axis=0), 1e-300)
        self._products = np.einsum("ct,ta,tb->abc", np.linalg.pinv(mu / sizes) / sizes[:, None], mu, mu)

    def applied(self, vector: Array, system: System) -> System:
        nx, nu = system.nx, system.nu
        gain, (speed,), load, bias = np.split(vector, [nu, nu + 1, 2 * nu + 1])
        dynamics, readout = system.dynamics(), system.readout()
        move = dynamics[..., : nx + nu + 1].copy()
        move[0, :, :nx] -= np.eye(nx)
        second = np.tensordot(self._products, move[:, None, :, :nx] @ move, ((0, 1), (0, 1)))
        dynamics[..., : nx + nu + 1] += (speed - 1) * (move + speed / 2 * second)
        for block in (dynamics, readout):
            block[..., nx + nu] += block[..., nx : nx + nu] @ load
            block[..., nx : nx + nu] *= gain
        readout[0, :, -1] += bias
        return system.with_blocks(dynamics, readout)

    def system(self, vector: Array, like: System) -> System:
        return self.applied(vector, self.nominal)
