"""The controller object."""

from __future__ import annotations

import dataclasses
import functools
import os
from typing import Any, Literal, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from lpvc.base import _html
from lpvc.base._checks import Array, as_finite, frozen_copy
from lpvc.base._errors import DataError, DesignError
from lpvc.base._guard import guarded
from lpvc.control import _proof, _running, _summary
from lpvc.control._law import feedback
from lpvc.control._margins import Loops, Margins, worst
from lpvc.control._plant import Plant
from lpvc.control._request import model_of
from lpvc.control._running import ControllerStepper
from lpvc.model._model import Model
from lpvc.results._fit import Fit
from lpvc.stability._certificate import Certificate


class Gains(NamedTuple):
    """What `Controller.gains` gives: a PID in the standard form, with times in the unit of dt.

    It is ``u = Kp (b r - y + (r - y) / (Ti s) - Td s y / (Tf s + 1))``, with ``s = (1 - 1 / z) / dt``.

    Attributes
    ----------
    Kp : float
        The gain, in units of u for each unit of y. It is negative if more u gives less y.
    Ti, Td, Tf : float
        The integral time, the derivative time, and the time constant of the derivative's filter.

    Examples
    --------
    >>> plant = lpvc.Model([[0.9]], [[-0.1]], [[1]], [[0]])
    >>> Kp, Ti, Td, Tf = lpvc.design_pid(plant, y_range=(0, 1), u_range=(0, 1), derivative=False).gains()
    >>> Kp < 0, Td
    (True, 0.0)
    """

    Kp: float
    Ti: float
    Td: float
    Tf: float


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Controller:
    """A gain-scheduled controller from `design_pid` or `design_lqg`. ``print(controller)`` shows its margins across p.

    In each sample y is read, and then u is set and held. All signals are in the plant's units.

    Attributes
    ----------
    kind : {"PI", "PID", "LQG"}
        How it was designed.
    law : Model
        Its equations, from the setpoints and then the measured outputs to u. Its K takes the part of u that the limits
        cut off, which keeps the state from winding up.
    limits : ndarray, shape (inputs, 2)
        The lowest and the highest value of each input. They are infinite where there are none.

    Examples
    --------
    >>> plant = lpvc.Model([[0.9]], [[0.1]], [[1]], [[0]], y_names="speed", u_names="torque")
    >>> lpvc.design_pid(plant, y_range=(0, 1), u_range=(0, 1))
    Controller(PID, y=['speed'], u=['torque'], p=[])
    """

    kind: str
    law: Model
    limits: Array
    _start: Array  # a stack that gives the law's state from [r, y, 1, u]
    _plant: Plant

    @classmethod
    def _checked(cls, kind: str, law: Model, start: Array, limits: Array, plant: Plant) -> Controller:
        controller = cls(kind, law, frozen_copy(limits), start, plant)
        if (unstable := np.isinf(controller._margins[0])).any():
            where = plant.at(plant.region.grid()[unstable.sum(axis=0).argmax()])
            if unstable[0].any():
                raise DesignError(
                    f"no {kind} controller was found that stabilises the plant{where}. Give a narrower p_range, "
                    "or check that u reaches each unstable mode there, and that y shows it"
                )
            raise DesignError(
                f"the plant is too uncertain{where}: the loop is unstable with {unstable.any(axis=1).sum()} of "
                f"{len(plant.draws)} models that fit the data as well. Record more there, or give a narrower p_range"
            )
        return controller

    @functools.cached_property
    @guarded
    def _margins(self) -> Array:
        return Loops(self.law, self._plant).margins()

    def __repr__(self) -> str:
        return f"Controller({self.kind}, y={self._plant.y_names}, u={self._plant.u_names}, p={list(self.law.p_names)})"

    def __str__(self) -> str:
        return _summary.as_text(self)

    def _repr_html_(self) -> str:
        return _html.for_notebook(((), _summary.rows(self)), _summary.table(self))

    def __getstate__(self) -> dict[str, Any]:
        """The content of the saved file, which every later release opens."""
        from lpvc.export._controller_file import controller_document

        return controller_document(self)

    def __setstate__(self, document: dict[str, Any]) -> None:
        from lpvc.export._controller_file import controller_from
        from lpvc.export._documents import from_document

        vars(self).update(vars(from_document(document, controller=controller_from)))

    def _p(self, p: Any) -> Array:
        return as_finite(() if p is None else p, "p", (len(self.law.p_names),))

    def _sample(self, r: Any, y: Any, p: Any) -> tuple[Array, Array]:
        shape = (len(self._plant.y.used),)
        return np.concatenate([as_finite(r, "r", shape), as_finite(y, "y", shape)]), self._p(p)

    def _first_u(self, u: Any) -> Array:
        return as_finite(self._plant.u.mean if u is None else u, "u0", (len(self.limits),)).clip(*self.limits.T)

    def stepper(self, u0: ArrayLike | None = None) -> ControllerStepper:
        """An object that runs the controller, one sample for each call of ``step(r, y, p)``.

        Parameters
        ----------
        u0 : array_like, shape (inputs,), optional
            What the first step gives, so that it starts without a bump. By default, the mean of the recorded input.

        Returns
        -------
        ControllerStepper

        Examples
        --------
        >>> plant = lpvc.Model([[0.9]], [[0.1]], [[1]], [[0]])
        >>> running = lpvc.design_pid(plant, y_range=(0, 1), u_range=(0, 1)).stepper(u0=0.25)
        >>> running.step(r=0.5, y=0.5).round(9).tolist()
        [0.25]
        """
        return ControllerStepper(self, u0)

    def initial_state(
        self, r: ArrayLike, y: ArrayLike, p: ArrayLike | None = None, *, u: ArrayLike | None = None
    ) -> Array:
        """The state of `law` and of `to_control` from which the controller starts without a bump.

        Parameters
        ----------
        r, y : array_like, shape (outputs,)
            The first setpoints and readings.
        p : array_like, shape (np,), optional
            The first sample of the scheduling signals, if the model has any.
        u : array_like, shape (inputs,), optional
            What the first step is to give. By default, the mean of the recorded input.

        Returns
        -------
        ndarray

        Examples
        --------
        >>> controller = lpvc.design_pid(lpvc.Model([[0.9]], [[0.1]], [[1]], [[0]]), y_range=(0, 1), u_range=(0, 1))
        >>> x = controller.initial_state(r=0.5, y=0.4, u=0.25)
        >>> controller.law.simulate([[0.5, 0.4]], x0=x).round(9).tolist()
        [[0.25]]
        """
        signals, scheduling = self._sample(r, y, p)
        start = np.tensordot(self.law._system.mu(scheduling[None])[0], self._start, 1)
        return start @ np.concatenate([signals, [1], self._first_u(u)])

    def _feedback(self) -> Model:
        extras: dict[str, Any] = self.law._extras() | {"u_names": self._plant.y_names}
        return Model._of(feedback(self.law._system), **extras)

    def frozen(self, p: ArrayLike | None = None) -> Any:
        """The linear system from y to u with p held still. The minus sign of the feedback is in it.

        Parameters
        ----------
        p : array_like, shape (np,), optional
            The constant value of the scheduling signals, if the model has any.

        Returns
        -------
        scipy.signal.StateSpace

        Examples
        --------
        >>> plant = lpvc.Model([[0.9]], [[0.1]], [[1]], [[0]])
        >>> bool(lpvc.design_pid(plant, y_range=(0, 1), u_range=(0, 1)).frozen().D < 0)
        True
        """
        return self._feedback().frozen(self._p(p))

    def gains(self, p: ArrayLike | None = None) -> Gains:
        """A PID's gains, read from the law that runs.

        Parameters
        ----------
        p : array_like, shape (np,), optional
            The value of the scheduling signals, if the model has any.

        Returns
        -------
        Gains

        Examples
        --------
        >>> plant = lpvc.Model([[0.9]], [[0.1]], [[1]], [[0]])
        >>> lpvc.design_pid(plant, y_range=(0, 1), u_range=(0, 1)).gains().Ti > 0
        True
        """
        if self.kind == "LQG":
            raise DataError("an LQG controller has no PID gains: frozen(p) gives its matrices, and export its code")
        law, plant = self.law.frozen(self._p(p)), self._plant
        # The states are the integral, the derivative and the last y, in standard units.
        proportional, pole, kick = law.A[0, 2], law.A[1, 1], law.A[1, 2]
        integral = -law.B[0, 1] * plant.y.scale[0] - proportional
        times = plant.dt * np.array(
            [proportional / integral, kick / proportional / (1 - pole), max(pole, 0) / (1 - pole)]
        )
        return Gains(float(proportional * plant.u.scale[0] / plant.y.scale[0]), *(times + 0.0).tolist())

    @guarded
    def margins(self, p: ArrayLike | None = None, model: Model | Fit | None = None) -> Margins:
        """The worst margins on a dense grid of p and across the fit's uncertainty, as from MATLAB's ``allmargin``.

        They are those of frozen loops, so they hold while p moves slowly. `certify` is for a p that moves fast.

        Parameters
        ----------
        p : array_like, shape (np,), optional
            Only at this value of the scheduling signals.
        model : Model or Fit, optional
            Only for this plant, which must have the same channels.

        Returns
        -------
        Margins

        Examples
        --------
        >>> controller = lpvc.design_pid(lpvc.Model([[0.9]], [[0.1]], [[1]], [[0]]), y_range=(0, 1), u_range=(0, 1))
        >>> controller.margins(model=lpvc.Model([[0.9]], [[1]], [[1]], [[0]]))
        Margins(Ms=inf, gain=1.0, phase=0.0, delay=0.0)
        """
        if p is None and model is None:
            return worst(self._margins)
        plant = self._plant if model is None else self._plant.exchanged(model_of(model, "model"))
        if p is not None:
            self.frozen(p)  # for its warning outside the range
        return worst(Loops(self.law, plant, None if p is None else self._p(p)[None]).margins())

    def simulate(
        self, model: Model | Fit, r: ArrayLike, p: ArrayLike | None = None, load: ArrayLike = 0, *, noise: ArrayLike = 0
    ) -> tuple[Array, Array]:
        """Run the loop around a model, with the limits, from the equilibrium for the first setpoint and no load.

        Inputs that the controller does not set stay at their recorded means. A loop that diverges gives a
        StabilityWarning.

        Parameters
        ----------
        model : Model or Fit
            The plant, with the same channels as the one that the controller was designed for. It may be nonlinear.
        r : array_like, shape (N, outputs)
            The setpoints.
        p : array_like, shape (N, np) or (np,), optional
            The scheduling signals, if the model has any.
        load : array_like, shape (N, inputs) or (inputs,), default 0
            What is added to u on its way to the plant.
        noise : array_like, shape (N, outputs) or (outputs,), default 0
            What is added to y on its way to the controller.

        Returns
        -------
        y : ndarray, shape (N, outputs)
            The controlled outputs, without the noise.
        u : ndarray, shape (N, inputs)
            What the controller set.

        Examples
        --------
        >>> plant = lpvc.Model([[0.9]], [[0.1]], [[1]], [[0]])
        >>> y, u = lpvc.design_pid(plant, y_range=(0, 1), u_range=(0, 1)).simulate(plant, np.ones(200), load=0.25)
        >>> y[-1].round(6).tolist(), u[-1].round(6).tolist()
        ([1.0], [0.75])
        """
        return _running.simulate(self, model, r, p, load, noise)

    @guarded
    def certify(self, p_rate: ArrayLike | None = None) -> Certificate:
        """Try to prove that the loop around the fitted model is stable while p moves. It needs the ``certify`` extra.

        The proof is a Lyapunov matrix that is polynomial in p, and covers every p in the range. It takes the model as
        exact, and u as within its limits.

        Parameters
        ----------
        p_rate : array_like, shape (np,), optional
            The most that each scheduling signal changes in a unit of time. By default, p may jump anywhere.

        Returns
        -------
        Certificate
            A loop that is not proved stable need not be unstable.

        Examples
        --------
        >>> plant = lpvc.Model([[0.9]], [[[0.3]], [[0.1]]], [[1]], [[0]])
        >>> controller = lpvc.design_pid(plant, y_range=(0, 1), u_range=(0, 1), p_range=(-1, 1))
        >>> controller.certify(p_rate=0.01).holds
        True
        """
        return _proof.certify(self.law, self._plant, p_rate)

    def report(self, path: str | os.PathLike[str]) -> None:
        """Write one HTML file that opens offline, with the gains, margins and responses across p.

        This needs the ``plot`` extra.

        Parameters
        ----------
        path : str or path-like
            The file to write. It is written whole or not at all.

        Examples
        --------
        >>> plant = lpvc.Model([[0.9]], [[0.1]], [[1]], [[0]])
        >>> lpvc.design_pid(plant, y_range=(0, 1), u_range=(0, 1)).report("loop.html")
        """
        from lpvc.plots._controller_report import write_report

        write_report(self, path)

    def to_state_space(self, p: ArrayLike | None = None) -> Any:
        """What `frozen` gives, for python-control. This needs the ``control`` extra.

        Parameters
        ----------
        p : array_like, shape (np,), optional
            The constant value of the scheduling signals, if the model has any.

        Returns
        -------
        control.StateSpace
            With the signals' names.

        Examples
        --------
        >>> plant = lpvc.Model([[0.9]], [[0.1]], [[1]], [[0]])
        >>> lpvc.design_pid(plant, y_range=(0, 1), u_range=(0, 1)).to_state_space().output_labels
        ['u1']
        """
        return self._feedback().to_state_space(self._p(p))

    def to_control(self, name: str | None = None) -> Any:
        """The whole controller with its limits, for python-control. This needs the ``control`` extra.

        Parameters
        ----------
        name : str, optional
            The system's name, for ``control.interconnect``.

        Returns
        -------
        control.NonlinearIOSystem
            With the inputs r, y and p. Start it from `initial_state`.

        Examples
        --------
        >>> plant = lpvc.Model([[0.9]], [[0.1]], [[1]], [[0]])
        >>> lpvc.design_pid(plant, y_range=(0, 1), u_range=(0, 1)).to_control().input_labels
        ['y1 setpoint', 'y1']
        """
        from lpvc.export._control import to_control

        return to_control(self.law, name, limits=self.limits)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write versioned JSON that `load` reads back to the bit, with the models that its margins need.

        Parameters
        ----------
        path : str or path-like
            The file to write. It is written whole or not at all.

        Examples
        --------
        >>> plant = lpvc.Model([[0.9]], [[0.1]], [[1]], [[0]])
        >>> lpvc.design_pid(plant, y_range=(0, 1), u_range=(0, 1)).save("pid.json")
        >>> lpvc.load("pid.json").kind
        'PID'
        """
        from lpvc.export._documents import write_document

        write_document(path, "controller", self.__getstate__())

    def export(
        self,
        path: str | os.PathLike[str],
        to: Literal["c", "fmu2", "fmu3", "csv"],
        precision: Literal["double", "single"] = "double",
    ) -> None:
        """Write the controller for a target or another tool.

        Parameters
        ----------
        path : str or path-like
            The file to write. It is written whole or not at all.
        to : {"c", "fmu2", "fmu3", "csv"}
            C99 source and its header, a co-simulation FMU, or a PID's gain table. An FMU's output is one sample late,
            except in the event mode of FMI 3, and an AssumptionWarning says so.
        precision : {"double", "single"}, default "double"
            Of the C code.

        Examples
        --------
        >>> plant = lpvc.Model([[0.9]], [[0.1]], [[1]], [[0]])
        >>> lpvc.design_pid(plant, y_range=(0, 1), u_range=(0, 1)).export("pid.c", "c", precision="single")
        """
        from lpvc.export._controller import export

        export(self, path, to, precision)
