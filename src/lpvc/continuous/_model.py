"""A model in continuous time."""

from __future__ import annotations

import os
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from lpvc.base._checks import Array, as_finite, as_interval, frozen_copy
from lpvc.base._errors import DataError
from lpvc.continuous._interpolation import as_p_range, blocks_at, interpolated
from lpvc.continuous._sampling import Sampling
from lpvc.model._model import Model, require_model
from lpvc.model._running import as_sample
from lpvc.signals._data import Data


class ContinuousModel:
    """A deterministic LPV model in continuous time, as `Fit.to_continuous` and `Model.to_continuous` give it.

        dx/dt = A(p) x + B(p) u(t - delay) + state_offset(p)
        y     = C(p) x + D(p) u(t - delay) + output_offset(p)

    `rates` is a Model whose state equation is read as dx/dt. It is linear, affine or polynomial in p, and its K is not
    used. `delay` is the dead time of each input. Every method takes u as it is after that dead time.

    >>> plant = Model([[np.exp(-0.5)]], [[1 - np.exp(-0.5)]], [[1]], [[0]], dt=0.1).to_continuous()
    >>> plant.derivative(x=[2], u=[3]).round(9).tolist()
    [5.0]
    """

    __slots__ = ("_delay", "_rates", "_warned")

    def __init__(self, rates: Model, delay: ArrayLike = 0.0) -> None:
        if require_model(rates, "rates").self_scheduling or rates.scheduling_map:
            raise DataError("rates must be linear, affine or polynomial in p: it cannot compute its own scheduling")
        times, nu = as_finite(delay, "delay"), len(rates.u_names)
        times = np.full(nu, times.item()) if times.size == 1 else as_finite(times, "delay", (nu,))
        if (times < 0).any():
            raise DataError(f"delay must not be negative, but it is {times.tolist()}")
        self._rates, self._delay, self._warned = rates, frozen_copy(times), False

    def __reduce__(self) -> tuple[Any, ...]:
        return ContinuousModel, (self._rates, self._delay)

    def __repr__(self) -> str:
        late = f", delay={self._delay.tolist()}" * bool(self._delay.any())
        return f"ContinuousModel(order {self.order}, y={self.y_names}, u={self.u_names}, p={self.p_names}{late})"

    @property
    def rates(self) -> Model:
        return self._rates

    @property
    def delay(self) -> Array:
        return self._delay.view()

    @property
    def order(self) -> int:
        return self._rates.order

    @property
    def y_names(self) -> tuple[str, ...]:
        return self._rates.y_names

    @property
    def u_names(self) -> tuple[str, ...]:
        return self._rates.u_names

    @property
    def p_names(self) -> tuple[str, ...]:
        return self._rates.p_names

    def _blocks(self, p: Array) -> Array:
        """For one row of p. A solver asks thousands of times, so only the first p outside the range is warned of."""
        if not self._warned and (watch := self._rates._watch()):
            watch.see(None, np.zeros((1, len(self.u_names))), p)
            self._warned = watch.report()
        return np.asarray(blocks_at(self._rates._system, p)[0], float)

    def _equations(self, x: Any, u: Any, p: Any) -> Array:
        inputs, external = as_sample(self._rates._system, u, p)
        return self._blocks(external.reshape(1, -1)) @ np.r_[as_finite(x, "x", (self.order,)), inputs.ravel(), 1]

    def derivative(self, x: ArrayLike, u: ArrayLike | None, p: ArrayLike | None = None) -> Array:
        """dx/dt. Outside its range, the p of a polynomial model is held at the edge, with one AssumptionWarning."""
        return self._equations(x, u, p)[: self.order]

    def output(self, x: ArrayLike, u: ArrayLike | None, p: ArrayLike | None = None) -> Array:
        return self._equations(x, u, p)[self.order :]

    def matrices(self, p: ArrayLike | None = None) -> tuple[Array, Array, Array, Array]:
        """(A, B, C, D) at this p, without the offsets."""
        point = as_finite(() if p is None else p, "p", (len(self.p_names),))
        blocks, nx = self._blocks(point[None]), self.order
        return blocks[:nx, :nx], blocks[:nx, nx:-1], blocks[nx:, :nx], blocks[nx:, nx:-1]

    def discretize(self, dt: float, *, p_range: ArrayLike | Data | None = None) -> Model:
        """The Model for u and p that are held over steps of this length. It has no noise model.

        A dead time becomes further states, and may be a fraction of a step. Only affine rates need `p_range`.
        """
        if (step := as_interval(dt)) is None:
            raise DataError("dt must be a positive number or a duration, not None")
        nx, rates, sampling = self.order, self._rates, Sampling.held(step, self._delay)

        def sampled(points: Array) -> Array:
            with np.errstate(all="ignore"):
                blocks = sampling.sampled(blocks_at(rates._system, points), nx, self._delay)
            if not np.isfinite(blocks).all():
                raise DataError(f"the state overflows within a step of {step:g}: choose a shorter one")
            return sampling.with_registers(blocks, nx)[0]

        system = interpolated(sampled, len(self.y_names), as_p_range(p_range, rates), rates.p_names)
        spread = rates.state_covariance if system.nx == nx else None
        extras: dict[str, Any] = rates._extras() | {"dt": step, "state_covariance": spread}
        return Model._of(system, **extras)

    def to_control(self, name: str | None = None) -> Any:
        """A python-control NonlinearIOSystem in continuous time, whose inputs are u and then p."""
        from lpvc.export._continuous import to_control

        return to_control(self, name)

    def to_casadi(self) -> Any:
        """A casadi.Function (x, u, p) -> (x_dot, y), which takes SX and MX symbols as well as numbers."""
        from lpvc.export._continuous import to_casadi

        return to_casadi(self)

    def export(self, path: str | os.PathLike[str], to: Literal["c", "fmu2", "fmu3"]) -> None:
        """Write C99 source and its header, or an FMU for model exchange.

        These and the two conversions hold no dead time. A late input gets a name that ends in _delayed, and an
        AssumptionWarning gives the delay to put in front of it.
        """
        from lpvc.export._continuous import export

        export(self, path, to)
