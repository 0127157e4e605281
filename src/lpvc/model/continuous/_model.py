"""A model in continuous time."""

from __future__ import annotations

import os
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from lpvc.base._checks import Array, as_finite, as_interval, frozen_copy
from lpvc.base._errors import DataError
from lpvc.model._model import Model, require_model
from lpvc.model._running import as_sample
from lpvc.model.continuous._interpolation import as_p_range, as_system, blocks_at, blocks_of, interpolated_response
from lpvc.model.continuous._response import Tapped
from lpvc.model.continuous._sampling import Sampling
from lpvc.signals._data import Data


class ContinuousModel:
    """A deterministic LPV model in continuous time, as `Fit.to_continuous` and `Model.to_continuous` give it.

    ::

        dx/dt = A(p) x + B(p) u(t - delay) + state_offset(p)
        y     = C(p) x + D(p) u(t - delay) + output_offset(p)

    Every method takes u as it is after the dead time.

    Parameters
    ----------
    rates : Model
        A model whose state equation is read as dx/dt. It is linear, affine or polynomial in p. Its K is not used.
    delay : float or array_like, shape (nu,), default 0.0
        The dead time of each input.

    Attributes
    ----------
    order : int
        The number of states.
    y_names, u_names, p_names : tuple of str
        The channels' names.

    Examples
    --------
    >>> plant = lpvc.Model([[np.exp(-0.5)]], [[1 - np.exp(-0.5)]], [[1]], [[0]], dt=0.1).to_continuous()
    >>> plant.derivative(x=[2], u=[3]).round(9).tolist()
    [5.0]
    """

    __slots__ = ("_delay", "_rates", "_warned")

    def __init__(self, rates: Model, delay: ArrayLike = 0.0) -> None:
        if require_model(rates, "rates")._system.scheduling.is_computed:
            raise DataError("rates must be linear, affine or polynomial in p: it cannot compute its own scheduling")
        times, nu = as_finite(delay, "delay"), len(rates.u_names)
        times = np.full(nu, times.item()) if times.size == 1 else as_finite(times, "delay", (nu,))
        if (times < 0).any():
            raise DataError(f"delay must not be negative, but it is {times.tolist()}")
        self._rates, self._delay, self._warned = rates, frozen_copy(times), False

    def __reduce__(self) -> tuple[Any, ...]:
        return ContinuousModel, (self._rates, self._delay)

    def __repr__(self) -> str:
        late = f", delay={self._delay.tolist()}" if self._delay.any() else ""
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
        """dx/dt at one point. Outside its range, the p of a polynomial model is held at the edge, with one warning.

        Parameters
        ----------
        x : array_like, shape (nx,)
            The state.
        u : array_like, shape (nu,), or None
            One sample of the inputs.
        p : array_like, shape (np,), optional
            One sample of the scheduling signals, if the model has any.

        Returns
        -------
        ndarray, shape (nx,)

        Examples
        --------
        >>> plant = lpvc.ContinuousModel(lpvc.Model([[-2]], [[6]], [[1]], [[0]]))
        >>> plant.derivative([1], 1).tolist()
        [4.0]
        """
        return self._equations(x, u, p)[: self.order]

    def output(self, x: ArrayLike, u: ArrayLike | None, p: ArrayLike | None = None) -> Array:
        """y at one point.

        Parameters
        ----------
        x : array_like, shape (nx,)
            The state.
        u : array_like, shape (nu,), or None
            One sample of the inputs.
        p : array_like, shape (np,), optional
            One sample of the scheduling signals, if the model has any.

        Returns
        -------
        ndarray, shape (ny,)

        Examples
        --------
        >>> plant = lpvc.ContinuousModel(lpvc.Model([[-2]], [[6]], [[1]], [[0]]))
        >>> plant.output([3], 1).tolist()
        [3.0]
        """
        return self._equations(x, u, p)[self.order :]

    def matrices(self, p: ArrayLike | None = None) -> tuple[Array, Array, Array, Array]:
        """The matrices at one value of p, without the offsets.

        Parameters
        ----------
        p : array_like, shape (np,), optional
            The constant value of the scheduling signals, if the model has any.

        Returns
        -------
        A, B, C, D : ndarray

        Examples
        --------
        >>> plant = lpvc.ContinuousModel(lpvc.Model([[-2]], [[6]], [[1]], [[0]]))
        >>> plant.matrices()[0].tolist()
        [[-2.0]]
        """
        point = as_finite(() if p is None else p, "p", (len(self.p_names),))
        blocks, nx = self._blocks(point[None]), self.order
        return blocks[:nx, :nx], blocks[:nx, nx:-1], blocks[nx:, :nx], blocks[nx:, nx:-1]

    def discretize(self, dt: float, *, p_range: ArrayLike | Data | None = None) -> Model:
        """The sampled model, for u and p that are held over each step, as MATLAB's ``c2d`` gives it.

        Parameters
        ----------
        dt : float
            The new sample time.
        p_range : array_like, shape (np, 2), or Data, optional
            A (low, high) for each channel of p, or a record that spans them. Only rates that are affine in p need it.

        Returns
        -------
        Model
            It has no noise model. A dead time becomes further states, and may be a fraction of a step.

        Raises
        ------
        DataError
            If no polynomial in p gives the exact frequency response to 1%, or the state overflows within a step.

        Examples
        --------
        >>> plant = lpvc.ContinuousModel(lpvc.Model([[-2]], [[6]], [[1]], [[0]]))
        >>> plant.discretize(0.1).dc_gain().round(9).tolist()
        [[3.0]]
        """
        if (step := as_interval(dt)) is None:
            raise DataError("dt must be a positive number or a duration, not None")
        nx, rates, sampling = self.order, self._rates, Sampling.held(step, self._delay)

        def sampled(points: Array) -> Array:
            with np.errstate(all="ignore"):
                blocks = sampling.sampled(blocks_at(rates._system, points), nx, self._delay)
            if not np.isfinite(blocks).all():
                raise DataError(f"the state overflows within a step of {step:g}: choose a shorter one")
            return blocks

        ends, ny = as_p_range(p_range, rates), len(self.y_names)
        tapped = interpolated_response(sampled, lambda blocks: Tapped(blocks, sampling.taps), ny, ends, self.p_names)
        blocks, held = sampling.with_registers(blocks_of(tapped), nx)
        blocks[1:, nx : nx + len(held)] = 0  # the registers shift alike at every p
        system = as_system(blocks, nx + len(held), tapped.scheduling)
        spread = rates.state_covariance if system.nx == nx else None
        extras: dict[str, Any] = rates._extras() | {"dt": step, "state_covariance": spread}
        return Model._of(system, **extras)

    def to_control(self, name: str | None = None) -> Any:
        """The model for python-control. This needs the ``control`` extra.

        Parameters
        ----------
        name : str, optional
            The system's name, for ``control.interconnect``.

        Returns
        -------
        control.NonlinearIOSystem
            In continuous time, with the inputs u and then p.

        Examples
        --------
        >>> plant = lpvc.ContinuousModel(lpvc.Model([[-2]], [[6]], [[1]], [[0]]))
        >>> plant.to_control("lag").input_labels
        ['u1']
        """
        from lpvc.export._continuous import to_control

        return to_control(self, name)

    def to_casadi(self) -> Any:
        """The model for CasADi. This needs the ``casadi`` extra.

        Returns
        -------
        casadi.Function
            ``(x, u, p) -> (x_dot, y)``. It takes SX and MX symbols as well as numbers.

        Examples
        --------
        >>> plant = lpvc.ContinuousModel(lpvc.Model([[-2]], [[6]], [[1]], [[0]]))
        >>> float(plant.to_casadi()(1, 1, [])[0])
        4.0
        """
        from lpvc.export._continuous import to_casadi

        return to_casadi(self)

    def export(
        self,
        path: str | os.PathLike[str],
        to: Literal["c", "fmu2", "fmu3"],
        precision: Literal["double", "single"] = "double",
    ) -> None:
        """Write C99 source and its header, or an FMU for model exchange.

        These and the two conversions hold no dead time. A late input gets a name that ends in ``_delayed``, and an
        AssumptionWarning gives the delay to put in front of it.

        Parameters
        ----------
        path : str or path-like
            The file to write. It is written whole or not at all.
        to : {"c", "fmu2", "fmu3"}
            The format.
        precision : {"double", "single"}, default "double"
            Of the C code.

        Examples
        --------
        >>> plant = lpvc.ContinuousModel(lpvc.Model([[-2]], [[6]], [[1]], [[0]]))
        >>> plant.export("plant.c", "c")
        """
        from lpvc.export._continuous import export

        export(self, path, to, precision)
