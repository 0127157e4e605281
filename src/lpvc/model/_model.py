"""The model object."""

from __future__ import annotations

import functools
import os
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, Literal, overload

import numpy as np
from numpy.typing import ArrayLike

from lpvc.base import _html
from lpvc.base._checks import (
    MAX_RESULT_VALUES,
    Array,
    as_finite,
    as_flag,
    as_interval,
    as_moments,
    as_names,
    frozen_copy,
    require_finite_signal,
    require_within,
)
from lpvc.base._errors import DataError
from lpvc.base._threads import one_blas_thread
from lpvc.model import _description, _forecast, _modes
from lpvc.model._coverage import Coverage
from lpvc.model._delay import feeding_states
from lpvc.model._forecast import Forecast
from lpvc.model._linearization import Linearization, equilibrium, holding, linearize
from lpvc.model._mapped_state import estimate_state
from lpvc.model._matrices import as_stacks, require_covariances
from lpvc.model._minimal import minimal_projection
from lpvc.model._modes import Modes
from lpvc.model._running import Stepper, as_drives, as_sample, as_state, run, with_gaps
from lpvc.model._state_space import System
from lpvc.scheduling._arguments import as_scheduling, least_functions
from lpvc.scheduling._output_functions import OutputFunction
from lpvc.scheduling._polynomials import Polynomials
from lpvc.scheduling._range_watch import RangeWatch
from lpvc.scheduling._scheduling import Scheduling
from lpvc.scheduling._scheduling_map import SchedulingMap
from lpvc.signals._data import Data, Names, as_records, require_same_meaning
from lpvc.signals._repair import Repair, as_repairs
from lpvc.signals._words import as_word

if TYPE_CHECKING:
    from lpvc.stability._certificate import Certificate
    from lpvc.stability._polytope import Vertices

Experiments = list[Data] | tuple[Data, ...]


class Model:
    """A stochastic LPV state-space model in discrete time, which cannot be changed once made.

    ::

        x(t+1) = sum over s of mu_s (A_s x + B_s u + K_s e + state_offset_s)
        y(t)   = sum over s of mu_s (C_s x + D_s u + output_offset_s) + e

    The scheduling functions mu are [1, p] for a model that is affine in p. Each matrix is a stack with one slice for
    each of them, so ``A[0]`` is the constant part. A 2-D argument is a constant, and None is zero. Each argument is
    also an attribute.

    Parameters
    ----------
    A, B, C, D : array_like
        The stacks, with slices of shape (nx, nx), (nx, nu), (ny, nx) and (ny, nu).
    K : array_like, optional
        The Kalman gain, with slices of shape (nx, ny).
    Q : array_like, optional
        ``Q_s = E[e e' mu_s**2]``, so ``Q[0]`` is the covariance of the noise e.
    state_offset, output_offset : array_like, optional
        Stacks of vectors, of length nx and ny.
    dt : float, optional
        The sample time. Time constants and frequencies come in its unit, and without it in samples.
    y_names, u_names, p_names : str or list of str, optional
        The channels' names. By default y1, y2, ... and likewise for u and p.
    self_scheduling : list of OutputFunction, optional
        Functions of y, which follow p in mu.
    state_covariance : array_like, shape (nx, nx), optional
        The spread of x around 0, which `initial_state` takes as its prior.
    scheduling_map : SchedulingMap, optional
        A learned map, whose signals follow p in mu. Only as many channels of p are in mu as the stacks have room for,
        and the rest act through the map alone.
    polynomials : Polynomials, optional
        mu is then 1 followed by these. Every method still takes p as it was recorded.
    repairs : list of Repair, default ()
        Those that a log of this plant needs. `validate` and `refine` make them. The model's own methods take signals
        as they are.

    Attributes
    ----------
    order : int
        The number of states, nx.

    Raises
    ------
    DataError
        If shapes disagree, or an entry is not finite.

    Examples
    --------
    >>> model = lpvc.Model(A=[[[0.5]], [[0.25]]], B=[[1]], C=[[1]], D=[[0]])
    >>> model.simulate(u=[1, 0, 0], p=[0, 2, 0]).ravel().tolist()
    [0.0, 1.0, 1.0]
    """

    __slots__ = ("_Q", "_coverage", "_dt", "_names", "_repairs", "_scheduled_by", "_state_covariance", "_system")

    def __init__(
        self,
        A: ArrayLike,
        B: ArrayLike | None,
        C: ArrayLike,
        D: ArrayLike | None,
        K: ArrayLike | None = None,
        Q: ArrayLike | None = None,
        *,
        state_offset: ArrayLike | None = None,
        output_offset: ArrayLike | None = None,
        dt: float | None = None,
        y_names: Names = None,
        u_names: Names = None,
        p_names: Names = None,
        self_scheduling: Sequence[OutputFunction] | None = None,
        state_covariance: ArrayLike | None = None,
        scheduling_map: SchedulingMap | None = None,
        polynomials: Polynomials | None = None,
        repairs: Sequence[Repair] = (),
    ) -> None:
        given = {"A": A, "B": B, "C": C, "D": D, "K": K, "Q": Q}
        given |= {"state_offset": state_offset, "output_offset": output_offset}
        stacks = as_stacks(given, 1 + least_functions(self_scheduling, scheduling_map, polynomials))
        scheduling = as_scheduling(
            stacks["B"].shape, stacks["C"].shape[1], self_scheduling, scheduling_map, polynomials
        )
        self._fill(stacks, scheduling, dt, y_names, u_names, p_names, state_covariance, repairs)

    def _fill(
        self, stacks: dict[str, Array], scheduling: Scheduling, dt: float | None = None, y_names: Names = None,
        u_names: Names = None, p_names: Names = None, state_covariance: ArrayLike | None = None,
        repairs: Sequence[Repair] = (),
    ) -> None:  # fmt: skip
        self._Q = stacks.pop("Q")
        require_covariances(self._Q, "Q")
        self._system = system = System(**stacks, scheduling=scheduling)
        self._scheduled_by = scheduling.arguments() if scheduling.for_kernel() else {}
        if system.readout()[system.nmu_output :].any():
            raise DataError(
                "C, D and output_offset must be zero in the slices of the self-scheduling functions, "
                "or y would depend on y"
            )
        self._dt = as_interval(dt)
        self._names = tuple(map(as_names, (y_names, u_names, p_names), system.sizes, "yup"))
        self._repairs = as_repairs(repairs, system.ny, system.nu)
        self._coverage: Coverage | None = None
        self._state_covariance = None
        if state_covariance is not None:
            self._state_covariance = frozen_copy(as_finite(state_covariance, "state_covariance", system.A[0].shape))
            require_covariances(self._state_covariance[None], "state_covariance")

    @classmethod
    def _of(cls, system: System, Q: Array | None = None, **extras: Any) -> Model:
        model, given = object.__new__(cls), dict(zip(System._fields[:7], system, strict=False), Q=Q)
        model._fill(as_stacks(given, system.nmu), system.scheduling, **extras)
        return model

    def _extras(self) -> dict[str, Any]:
        """All that `_of` takes beside the matrices and the scheduling."""
        names = "dt", "y_names", "u_names", "p_names", "state_covariance", "repairs"
        return {name: getattr(self, name) for name in names}

    def _with(self, repairs: Sequence[Repair], coverage: Coverage | None = None) -> Model:
        """The same plant, with what is known of its log."""
        model = Model._of(self._system, self._Q, **self._extras() | {"repairs": repairs})
        model._coverage = coverage
        return model

    def __reduce__(self) -> tuple[Any, ...]:
        keywords: dict[str, Any] = {"state_offset": self.state_offset, "output_offset": self.output_offset}
        keywords |= self._extras() | self._system.scheduling.arguments()
        matrices, state = (self.A, self.B, self.C, self.D, self.K, self.Q), self._coverage and tuple(self._coverage)
        return functools.partial(Model, **keywords), matrices, state

    def __setstate__(self, state: tuple[Array, ...]) -> None:
        self._coverage = Coverage(*state)

    def __repr__(self) -> str:
        scheduling = self._system.scheduling
        computed = (
            "" if scheduling.is_affine else f", {_description.scheduling(self._system, self.p_names, self.y_names)}"
        )
        return (
            f"Model(order {self.order}, y={self.y_names}, u={self.u_names}, p={self.p_names}{computed}, dt={self.dt})"
        )

    def _form(self, order: int) -> str:
        return f"order {order}, {_description.scheduling(self._system, self.p_names, self.y_names)}"

    def _repr_html_(self) -> str:
        form = self._form(self.order)
        if self.order and (late := len(feeding_states(self.A)[0])):
            form += f". Of its states, {late} only {'holds' if late == 1 else 'hold'} a delay"
        signals = ("outputs y", self.y_names), ("inputs u", self.u_names), ("scheduling signals p", self.p_names)
        rows = [("model", form), *((label, ", ".join(names) or "none") for label, names in signals)]
        return _html.for_notebook(((), [*rows, ("sample time dt", f"{self.dt:.6g}" if self.dt else "not given")]))

    @property
    def order(self) -> int:
        return self._system.nx

    @property
    def A(self) -> Array:
        return self._system.A.view()

    @property
    def B(self) -> Array:
        return self._system.B.view()

    @property
    def C(self) -> Array:
        return self._system.C.view()

    @property
    def D(self) -> Array:
        return self._system.D.view()

    @property
    def K(self) -> Array:
        return self._system.K.view()

    @property
    def Q(self) -> Array:
        return self._Q.view()

    @property
    def state_offset(self) -> Array:
        return self._system.state_offset.view()

    @property
    def output_offset(self) -> Array:
        return self._system.output_offset.view()

    @property
    def state_covariance(self) -> Array | None:
        return self._state_covariance

    @property
    def self_scheduling(self) -> tuple[OutputFunction, ...]:
        return self._scheduled_by.get("self_scheduling", ())

    @property
    def scheduling_map(self) -> SchedulingMap | None:
        return self._scheduled_by.get("scheduling_map")

    @property
    def polynomials(self) -> Polynomials | None:
        return self._scheduled_by.get("polynomials")

    @property
    def repairs(self) -> tuple[Repair, ...]:
        return self._repairs

    @property
    def dt(self) -> float | None:
        return self._dt

    @property
    def y_names(self) -> tuple[str, ...]:
        return self._names[0]

    @property
    def u_names(self) -> tuple[str, ...]:
        return self._names[1]

    @property
    def p_names(self) -> tuple[str, ...]:
        return self._names[2]

    @overload
    def simulate(
        self, u: ArrayLike | None, p: ArrayLike | None = ..., *, e: ArrayLike | None = ..., x0: ArrayLike | None = ...,
        return_state: Literal[False] = ...,
    ) -> Array: ...  # fmt: skip

    @overload
    def simulate(
        self, u: ArrayLike | None, p: ArrayLike | None = ..., *, e: ArrayLike | None = ..., x0: ArrayLike | None = ...,
        return_state: Literal[True],
    ) -> tuple[Array, Array]: ...  # fmt: skip

    def simulate(
        self,
        u: ArrayLike | None,
        p: ArrayLike | None = None,
        *,
        e: ArrayLike | None = None,
        x0: ArrayLike | None = None,
        return_state: bool = False,
    ) -> Array | tuple[Array, Array]:
        """Run the model from its inputs alone, as MATLAB's ``sim`` does.

        A run that diverges gives a StabilityWarning. One that leaves the fitted range of a self-scheduled, learned or
        polynomial model gives an AssumptionWarning. So does one with a combination of u and p that is far from any
        that a fitted model has seen.

        Parameters
        ----------
        u : array_like, shape (N, nu), or None
            The inputs. None if the model has none.
        p : array_like, shape (N, np), optional
            The scheduling signals, if the model has any.
        e : array_like, shape (N, ny), optional
            The noise. By default there is none.
        x0 : array_like, shape (nx,), optional
            The state at the first sample. By default zero, which for a fitted model is the operating point of its data.
        return_state : bool, default False
            Also return the state after the last sample. Pass it as x0 to go on, with the same bits as one long run.

        Returns
        -------
        y : ndarray, shape (N, ny)
        x : ndarray, shape (nx,)
            Only with `return_state`.

        Examples
        --------
        >>> model = lpvc.Model([[[0.5]], [[0.25]]], [[1]], [[1]], [[0]], dt=0.1)
        >>> model.simulate(u=[1, 1, 1], p=[0, 0, 0]).ravel().tolist()
        [0.0, 1.0, 1.5]
        """
        x = as_state(x0, self.order)
        inputs, external, noise = as_drives(self._system, u, p, e)
        y, is_finite = run(self._system, False, x, inputs, external, noise, self._watch())
        if self._coverage and is_finite:
            self._coverage.check(self._system.scheduling, inputs, external, self.u_names, self.p_names)
        return (y, x) if return_state else y

    def scheduling(self, u: ArrayLike | None, p: ArrayLike | None = None, *, x0: ArrayLike | None = None) -> Array:
        """The scheduling functions along a simulation. It warns as `simulate` does.

        Parameters
        ----------
        u : array_like, shape (N, nu), or None
            The inputs. None if the model has none.
        p : array_like, shape (N, np), optional
            The scheduling signals, if the model has any.
        x0 : array_like, shape (nx,), optional
            The state at the first sample. By default zero, which for a fitted model is the operating point of its data.

        Returns
        -------
        ndarray, shape (N, functions)
            mu without its constant.

        Examples
        --------
        >>> square = lpvc.OutputFunction(np.square, fitted_range=(-3, 3))
        >>> model = lpvc.Model([[[0.5]], [[0.0]]], [[1]], [[1]], [[0]], self_scheduling=[square])
        >>> model.scheduling([2, 0, 0]).round(9).ravel().tolist()
        [0.0, 4.0, 1.0]
        """
        system, x = self._system, as_state(x0, self.order)
        inputs, external, _ = as_drives(system, u, p, None)
        states = np.empty((len(inputs), self.order)) if system.scheduling.reads_state else None
        y = run(system, False, x, inputs, external, None, self._watch(), states)[0]
        with np.errstate(all="ignore"):
            return np.array(system.scheduling.evaluate(external, inputs, states, y))

    def _watch(self) -> RangeWatch | None:
        if self._system.scheduling.is_affine:
            return None
        names = [f"state {k + 1}" for k in range(self.order)] + [repr(name) for name in self.u_names + self.p_names]
        return self._system.scheduling.watch(names)

    def _arguments(self, data: Data | Experiments) -> Array:
        """The rows [x, u, p] along the predictor's run, as far as it stays finite."""
        blocks = []
        for record in self._records(data):
            states = np.empty((len(record), self.order))
            run(self._system, True, self.initial_state(record), record.u, record.p, record.y, None, states)
            blocks.append(np.hstack([states, record.u, record.p])[np.isfinite(states).all(axis=1)])
        if not sum(map(len, blocks)):
            raise DataError("the record has no samples")
        return np.concatenate(blocks)

    def _records(self, data: Data | Experiments) -> list[Data]:
        records = as_records(data, self._system.sizes)
        require_same_meaning(self, records[0], "the model and the data")
        return records

    def _starts(self, data: Data | Experiments, x0: Any) -> list[tuple[Data, Array]]:
        """Each record with its initial state: x0 is one for all, or one for each."""
        records = self._records(data)
        if isinstance(data, Data) or x0 is None or np.size(x0) == self.order:
            return [(record, as_state(x0, self.order)) for record in records]
        return list(zip(records, as_finite(x0, "x0", (len(records), self.order)).copy(), strict=True))

    @overload
    def predict(self, data: Data, *, x0: ArrayLike | None = ...) -> Array: ...

    @overload
    def predict(self, data: Experiments, *, x0: ArrayLike | None = ...) -> list[Array]: ...

    def predict(self, data: Data | Experiments, *, x0: ArrayLike | None = None) -> Array | list[Array]:
        """Predict each y(t) one step ahead, from the earlier outputs.

        Where one is NaN, its prediction stands in for it.

        Parameters
        ----------
        data : Data or list of Data
            One record, or several separate experiments.
        x0 : array_like, shape (nx,), optional
            The state at the first sample. By default zero, which for a fitted model is the operating point of its data.

        Returns
        -------
        ndarray, shape (N, ny)
            Or a list of them, for a list of records.

        Examples
        --------
        >>> model = lpvc.Model([[0.5]], [[1]], [[1]], [[0]], K=[[0.5]])
        >>> model.predict(lpvc.Data(y=[4, 2, 0], u=[0, 0, 0])).ravel().tolist()
        [0.0, 2.0, 1.0]
        """
        results = [run(self._system, True, x, r.u, r.p, r.y, self._watch())[0] for r, x in self._starts(data, x0)]
        return results[0] if isinstance(data, Data) else results

    def initial_state(self, data: Data | Experiments) -> Array:
        """Estimate the state at a record's first sample, as MATLAB's ``findstates`` does.

        It minimises the prediction error, and is shrunk toward the operating point as far as the samples do not
        determine it.

        Parameters
        ----------
        data : Data or list of Data
            Pass only the samples that may be used, such as ``data[:50]``.

        Returns
        -------
        ndarray, shape (nx,)
            Or one row for each of a list of records.

        Examples
        --------
        >>> model = lpvc.Model([[0.5]], [[1]], [[1]], [[0]])
        >>> model.initial_state(lpvc.Data(y=[8, 4, 2], u=[0, 0, 0])).round(3).tolist()
        [8.0]
        """
        states = []
        for record in self._records(data):
            record._require_finite(missing_outputs=True)
            signals = record.y, record.u, record.p
            states.append(estimate_state(self._system, *signals, self._state_covariance, np.diag(self._Q[0])))
        return states[0] if isinstance(data, Data) else np.array(states)

    @overload
    def decompose(self, data: Data, *, x0: ArrayLike | None = ...) -> tuple[Array, Array]: ...

    @overload
    def decompose(self, data: Experiments, *, x0: ArrayLike | None = ...) -> list[tuple[Array, Array]]: ...

    def decompose(self, data: Data | Experiments, *, x0: ArrayLike | None = None) -> Any:
        """Split y into the response to u and the response to the noise, as in the paper's Lemma 1.

        Parameters
        ----------
        data : Data or list of Data
            One record, or several separate experiments.
        x0 : array_like, shape (nx,), optional
            The state at the first sample. By default zero, which for a fitted model is the operating point of its data.

        Returns
        -------
        deterministic, stochastic : ndarray, shape (N, ny)
            They add up to y. A list of records gives a list of such pairs.

        Examples
        --------
        >>> model = lpvc.Model([[0.5]], [[1]], [[1]], [[0]], K=[[0.5]])
        >>> [part.ravel().tolist() for part in model.decompose(lpvc.Data(y=[1, 3], u=[2, 0]))]
        [[0.0, 2.0], [1.0, 1.0]]
        """
        parts = []
        for record, x in self._starts(data, x0):
            deterministic = self.simulate(record.u, record.p, x0=x)
            parts.append((deterministic, record.y - deterministic))
        return parts[0] if isinstance(data, Data) else parts

    @one_blas_thread()
    def forecast(self, past: Data, u: ArrayLike | None, p: ArrayLike | None = None) -> Forecast:
        """The mean and covariance of the outputs that follow a record.

        It counts the coming noise, and the uncertainty of the state after a short past or missing outputs. It takes the
        model itself as true. Where the scheduling depends on x or y, it holds to first order in the noise.

        Parameters
        ----------
        past : Data
            The record up to now.
        u : array_like, shape (N, nu), or None
            The coming inputs. A model with neither u nor p takes ``numpy.empty((N, 0))``.
        p : array_like, shape (N, np), optional
            The coming scheduling signals.

        Returns
        -------
        Forecast

        Examples
        --------
        >>> model = lpvc.Model([[0.5]], [[1]], [[1]], [[0]], K=[[0.5]], Q=[[4]])
        >>> ahead = model.forecast(lpvc.Data([0, 0, 8], [0, 0, 0]), u=[0, 0])
        >>> ahead.mean.round(6).ravel().tolist(), ahead.covariance.round(6).ravel().tolist()
        ([4.0, 2.0], [4.0, 5.0])
        """
        if not isinstance(past, Data):
            raise DataError(f"past must be one lpvc.Data(y, u, p), not {type(past).__name__}")
        (past,), Q = self._records(past), self._Q[0]
        past._require_finite(missing_outputs=True)
        inputs, external, _ = as_drives(self._system, u, p, None)
        require_finite_signal(inputs, "u")
        require_finite_signal(external, "p")
        require_within(len(inputs) * Q.size, MAX_RESULT_VALUES, "entries of a forecast's covariances")
        record = _forecast.Record(past.y, np.vstack([past.u, inputs]), np.vstack([past.p, external]))
        system, record, prior = _forecast.without_registers(self._system, record, self._state_covariance)
        x, root = _forecast.present_state(system, record, prior, Q)
        future, states = record.after(len(record.y)), np.empty((len(inputs), system.nx))
        mean, finite = run(system, False, x, future.u, future.p, None, self._watch(), states)
        return Forecast(mean, _forecast.covariances(system, future, states, root, Q, finite))

    def stepper(self, x0: ArrayLike | None = None) -> Stepper:
        """An object that holds a state, and advances it by one sample for each call.

        Parameters
        ----------
        x0 : array_like, shape (nx,), optional
            The state at the first sample. By default zero, which for a fitted model is the operating point of its data.

        Returns
        -------
        Stepper

        Examples
        --------
        >>> model = lpvc.Model([[[0.5]], [[0.25]]], [[1]], [[1]], [[0]], dt=0.1)
        >>> model.stepper(x0=[2]).step(u=0, p=0).tolist()
        [2.0]
        """
        return Stepper(self, x0)

    def markov(self, word: Sequence[int]) -> Array:
        """A sub-Markov parameter. These do not depend on the state basis, so they serve to compare two models.

        Parameters
        ----------
        word : tuple of int
            The paper's word: indices into mu, counted from 0, the oldest first.

        Returns
        -------
        ndarray, shape (ny, nu)
            ``C A_w B_s`` for the word ``(s, *w)``, and D for the empty one. Of a scheduled C and D it takes the
            constant slice.

        Examples
        --------
        >>> model = lpvc.Model([[[0.5]], [[0.25]]], [[1]], [[1]], [[0]], dt=0.1)
        >>> model.markov((0, 1)).tolist()
        [[0.25]]
        """
        return self._system.markov(as_word(word, "word", self._system.nmu))

    def spectral_radius(self, moments: ArrayLike) -> float:
        """The paper's test of stationarity: the spectral radius of the sum of ``m_s kron(A_s, A_s)``.

        Parameters
        ----------
        moments : array_like
            ``m_s = E[mu_s**2]`` for each scheduling function, the constant included.

        Returns
        -------
        float
            Below 1, the model is stationary under white, centred and uncorrelated scheduling.

        Examples
        --------
        >>> model = lpvc.Model([[[0.5]], [[0.25]]], [[1]], [[1]], [[0]], dt=0.1)
        >>> round(model.spectral_radius([1, 4]), 9)
        0.5
        """
        from lpvc.stability import _mean_square

        return _mean_square.radius(_mean_square.weighted(self.A, as_moments(moments, self._system.nmu)))

    def minimal(self, *, tol: float = 1e-9) -> Model:
        """The same behaviour without the states that nothing drives or no output sees, as MATLAB's ``minreal``.

        Parameters
        ----------
        tol : float, default 1e-09
            The relative size below which a direction of the state counts as absent.

        Returns
        -------
        Model

        Examples
        --------
        >>> lpvc.Model(np.diag([0.5, 0.9]), [[1], [0]], [[1, 1]], [[0]]).minimal().order
        1
        """
        if not 0 <= float(as_finite(tol, "tol", ())) < 1:
            raise DataError(f"tol must be at least 0 and below 1, not {tol}")
        to_new, to_old = minimal_projection(self._system, tol)
        if len(to_new) == self.order:
            return self
        extras = self._extras()
        if self._state_covariance is not None:
            extras["state_covariance"] = to_new @ self._state_covariance @ to_new.T
        return Model._of(self._system.projected(to_new, to_old), self._Q, **extras)._with(self._repairs, self._coverage)

    def frozen(
        self, p: ArrayLike | None = None, *, scheduling: ArrayLike | None = None, continuous: bool = False
    ) -> Any:
        """The linear system from u to y with p held still, without the offsets.

        Parameters
        ----------
        p : array_like, shape (np,), optional
            The constant value of the scheduling signals. For a self-scheduled model, it ends with a value for each
            function.
        scheduling : array_like, optional
            In place of p, a row of `Model.scheduling`. A learned map that reads x or u needs this.
        continuous : bool, default False
            Give the continuous-time system that has these samples under inputs that are held between them.

        Returns
        -------
        scipy.signal.StateSpace

        Examples
        --------
        >>> model = lpvc.Model([[[0.5]], [[0.25]]], [[1]], [[1]], [[0]], dt=0.1)
        >>> model.frozen(1).A.tolist()
        [[0.75]]
        """
        from scipy import signal

        system = self._system
        if scheduling is not None:
            if p is not None:
                raise DataError("frozen takes p or scheduling, not both")
            p = as_finite(scheduling, "scheduling", (system.nmu - 1,))
        elif system.scheduling.reads_state or system.scheduling.reads_input:
            raise DataError(
                "the scheduling map depends on x or u, so p alone does not freeze the model: pass "
                "scheduling=, with a row of model.scheduling(u, p)"
            )
        elif not system.scheduling.is_affine:
            inputs, external = as_sample(system, np.zeros(system.nu), p)
            # This warns of a p that is held at the edge of its range.
            if system.scheduling.p_range is not None:
                self.stepper().step(inputs, external)
            p = system.scheduling.evaluate(external)
        mu = as_finite(() if p is None else p, "p").ravel()
        if len(mu) != self._system.nmu or mu[0] != 1:
            mu = np.concatenate([[1], as_finite(mu, "p", (self._system.nmu - 1,))])
        A, B, C, D = (np.tensordot(mu, stack, 1) for stack in (self.A, self.B, self.C, self.D))
        if as_flag(continuous, "continuous"):
            if feeding_states(A[None])[0]:
                raise DataError("the model has a dead time, which a StateSpace cannot hold: use to_continuous()")
            return signal.StateSpace(*_modes.continuous_matrices(A, B, self._dt or 1.0), C, D)
        return signal.StateSpace(A, B, C, D, dt=self._dt or 1.0)

    def modes(self, p: ArrayLike | None = None, *, scheduling: ArrayLike | None = None) -> Modes:
        """The time constants, natural frequencies and damping ratios with p held still, as MATLAB's ``damp``.

        Parameters
        ----------
        p : array_like, shape (np,), optional
            The constant value of the scheduling signals, if the model has any.
        scheduling : array_like, optional
            In place of p, a row of `Model.scheduling`. A learned map that reads x or u needs this.

        Returns
        -------
        Modes
            Without the poles of a dead time.

        Examples
        --------
        >>> lpvc.Model([[np.exp(-0.25)]], [[1]], [[1]], [[0]], dt=0.5).modes().time_constants.round(9).tolist()
        [2.0]
        """
        return _modes.modes(self.frozen(p, scheduling=scheduling).A, self._dt or 1.0)

    def dc_gain(self, p: ArrayLike | None = None, *, scheduling: ArrayLike | None = None) -> Array:
        """The steady gain with p held still. An integrator between an input and an output raises DataError.

        Parameters
        ----------
        p : array_like, shape (np,), optional
            The constant value of the scheduling signals, if the model has any.
        scheduling : array_like, optional
            In place of p, a row of `Model.scheduling`. A learned map that reads x or u needs this.

        Returns
        -------
        ndarray, shape (ny, nu)

        Examples
        --------
        >>> lpvc.Model([[[0.5]], [[0.25]]], [[1]], [[2]], [[0]]).dc_gain(1).tolist()
        [[8.0]]
        """
        return _modes.dc_gain(self.frozen(p, scheduling=scheduling))

    def linearize(self, x: ArrayLike | None, u: ArrayLike | None, p: ArrayLike | None = None) -> Linearization:
        """The affine model that has this one's value and derivatives at a point, with p held still.

        Unlike `frozen` it keeps the offsets, and follows any scheduling that the model computes from x, u or y. The
        point need not be an equilibrium.

        Parameters
        ----------
        x : array_like, shape (nx,), or None
            The state. None is the operating point.
        u : array_like, shape (nu,), or None
            One sample of the inputs.
        p : array_like, shape (np,), optional
            One sample of the scheduling signals, if the model has any.

        Returns
        -------
        Linearization

        Examples
        --------
        >>> model = lpvc.Model([[[0.5]], [[0.25]]], [[1]], [[1]], [[0]], dt=0.1)
        >>> model.linearize(None, u=0, p=-1).A.tolist()
        [[0.25]]
        """
        state = np.zeros(self.order) if x is None else as_finite(x, "x", (self.order,))
        inputs, external = as_sample(self._system, u, p)
        result = linearize(self._system, state, inputs, external)
        self.stepper(state).step(inputs, external)  # for its warning outside the fitted range
        return result

    @one_blas_thread()
    def trim(
        self,
        u: ArrayLike | None = None,
        p: ArrayLike | None = None,
        *,
        y: ArrayLike | None = None,
        x0: ArrayLike | None = None,
    ) -> tuple[Array, Array]:
        """The equilibrium for a constant u and p, or the one with a wanted y, as MATLAB's ``findop``.

        It need not be stable. If there is none, this raises DataError.

        Parameters
        ----------
        u : array_like, shape (nu,), optional
            One sample of the inputs. With y, NaN marks those to find, and by default all are found.
        p : array_like, shape (np,), optional
            One sample of the scheduling signals, if the model has any.
        y : array_like, shape (ny,), optional
            The wanted outputs, with NaN for any that is free. There must be as many as there are inputs to find.
        x0 : array_like, shape (nx,), optional
            Of several equilibria, take the one that Newton's method reaches from here. By default, the one at which a
            simulation from the operating point settles, or with y the one that is reached from that point.

        Returns
        -------
        x : ndarray, shape (nx,)
        y or u : ndarray
            The outputs. If y was given, all the inputs.

        Examples
        --------
        >>> model = lpvc.Model([[[0.5]], [[0.25]]], [[1]], [[2]], [[0]])
        >>> model.trim(u=1, p=1), model.trim(y=8, p=0)
        ((array([4.]), array([8.])), (array([4.]), array([2.])))
        """
        system, guess = self._system, None if x0 is None else as_state(x0, self.order)
        if y is None:
            inputs, external = as_sample(system, u, p)
            x = equilibrium(system, inputs, external, guess)
        else:
            external, known = as_sample(system, np.zeros(system.nu), p)[1], with_gaps(u, "u", system.nu)
            x, inputs = holding(system, known, external, with_gaps(y, "y", system.ny), guess)
        outputs = self.stepper(x).step(inputs, external)  # it also warns outside the fitted range
        return x, outputs if y is None else inputs

    def vertices(self, p_range: ArrayLike | None = None) -> Vertices:
        """The polytopic form: the matrices and offsets at each corner of a box of the scheduling functions.

        The model stays in their convex hull. For polynomials the corners are the Bernstein coefficients, degree + 1
        along each channel.

        Parameters
        ----------
        p_range : array_like, shape (np, 2), optional
            A (low, high) for each channel of p. A polynomial model has its own by default. A signal that the model
            computes gets a range that it cannot leave, unless p_range goes on with one for each.

        Returns
        -------
        Vertices
            The last scheduling function changes fastest.

        Examples
        --------
        >>> model = lpvc.Model([[[0.5]], [[0.25]]], [[1]], [[1]], [[0]], dt=0.1)
        >>> model.vertices([(-1, 1)]).A.ravel().tolist()
        [0.25, 0.75]
        """
        from lpvc.stability._polytope import vertices

        return vertices(self._system, p_range)

    @one_blas_thread()
    def certify(self, p_range: ArrayLike | None = None) -> Certificate:
        """Try to prove quadratic stability, which holds however fast the scheduling moves. This needs the ``certify``
        extra.

        The proof is a common Lyapunov matrix, which is checked by eigenvalues. Bounded inputs then give a bounded
        state.

        Parameters
        ----------
        p_range : array_like, shape (np, 2), optional
            As for `vertices`.

        Returns
        -------
        Certificate
            A model that is not proved stable need not be unstable.

        Examples
        --------
        >>> model = lpvc.Model([[[0.5]], [[0.25]]], [[1]], [[1]], [[0]])
        >>> round(model.certify([(-1, 1)]).rate, 6), model.certify([(0, 3)]).unstable
        (0.75, True)
        """
        from lpvc.stability._certificate import certify

        return certify(self._system, p_range)

    def plot_poles(self, p: ArrayLike | Data | None = None, ax: Any = None) -> Any:
        """Draw the frozen poles in the unit circle, coloured by p.

        Parameters
        ----------
        p : array_like or Data, optional
            A row for each value of p to draw, or a record whose range is to be covered. A linear or a polynomial model
            needs none.
        ax : matplotlib.axes.Axes or array of them, optional
            Where to draw. By default, a new figure.

        Returns
        -------
        matplotlib.axes.Axes or array of them

        Examples
        --------
        >>> model = lpvc.Model([[[0.5]], [[0.25]]], [[1]], [[1]], [[0]], dt=0.1)
        >>> ax = model.plot_poles([-1, 0, 1])
        """
        from lpvc.plots._frozen import plot_poles

        return plot_poles(self, p, ax)

    def plot_bode(self, p: ArrayLike | Data | None = None, ax: Any = None) -> Any:
        """Draw frozen Bode curves, on (2 ny, nu) axes: each output's magnitude above its phase.

        Parameters
        ----------
        p : array_like or Data, optional
            A row for each value of p to draw, or a record whose range is to be covered. A linear or a polynomial model
            needs none.
        ax : matplotlib.axes.Axes or array of them, optional
            Where to draw. By default, a new figure.

        Returns
        -------
        matplotlib.axes.Axes or array of them

        Examples
        --------
        >>> model = lpvc.Model([[[0.5]], [[0.25]]], [[1]], [[1]], [[0]], dt=0.1)
        >>> axes = model.plot_bode([-1, 0, 1])
        """
        from lpvc.plots._frozen import plot_bode

        return plot_bode(self, p, ax)

    def plot_step(self, p: ArrayLike | Data | None = None, ax: Any = None) -> Any:
        """Draw frozen step responses, on (ny, nu) axes.

        Parameters
        ----------
        p : array_like or Data, optional
            A row for each value of p to draw, or a record whose range is to be covered. A linear or a polynomial model
            needs none.
        ax : matplotlib.axes.Axes or array of them, optional
            Where to draw. By default, a new figure.

        Returns
        -------
        matplotlib.axes.Axes or array of them

        Examples
        --------
        >>> model = lpvc.Model([[[0.5]], [[0.25]]], [[1]], [[1]], [[0]], dt=0.1)
        >>> axes = model.plot_step([-1, 0, 1])
        """
        from lpvc.plots._frozen import plot_step

        return plot_step(self, p, ax)

    def plot_modes(self, p: ArrayLike | Data | None = None, ax: Any = None) -> Any:
        """Draw the frozen modes' natural frequencies above their damping ratios, against the first channel of p.

        Parameters
        ----------
        p : array_like or Data, optional
            A row for each value of p to draw, or a record whose range is to be covered. A linear or a polynomial model
            needs none.
        ax : matplotlib.axes.Axes or array of them, optional
            Where to draw. By default, a new figure.

        Returns
        -------
        matplotlib.axes.Axes or array of them

        Examples
        --------
        >>> model = lpvc.Model([[[0.5]], [[0.25]]], [[1]], [[1]], [[0]], dt=0.1)
        >>> axes = model.plot_modes(np.linspace(-1, 1, 9))
        """
        from lpvc.plots._frozen import plot_modes

        return plot_modes(self, p, ax)

    def plot_scheduling(self, data: Data | Experiments | None = None, ax: Any = None) -> Any:
        """Draw each learned signal or polynomial against each argument that it uses, on (signals, arguments) axes.

        Parameters
        ----------
        data : Data or list of Data, optional
            With a record, dots show its samples, and a curve holds the other arguments at their medians. Without one,
            it holds them at the middle of their range.
        ax : matplotlib.axes.Axes or array of them, optional
            Where to draw. By default, a new figure.

        Returns
        -------
        matplotlib.axes.Axes or array of them

        Examples
        --------
        >>> model = lpvc.Model([[[0.5]], [[0.2]]], [[1]], [[1]], [[0]], polynomials=lpvc.Polynomials([[2]], [(0, 1)]))
        >>> axes = model.plot_scheduling()
        """
        from lpvc.plots._scheduling import plot_scheduling

        return plot_scheduling(self, data, ax)

    def to_continuous(self, *, p_range: ArrayLike | Data | None = None) -> Any:
        """The continuous-time model that gives this one's samples while u and p are held between them, as MATLAB's
        ``d2c``.

        Parameters
        ----------
        p_range : array_like, shape (np, 2), or Data, optional
            A (low, high) for each channel of p, or a record that spans them. Only a model that is affine in p needs it.

        Returns
        -------
        ContinuousModel
            Its matrices are polynomials in p, and its time is in the unit of dt. The states are the same, unless a dead
            time takes the place of some, or of a feedthrough.

        Raises
        ------
        DataError
            If the result, sampled again, would miss the model's response by over 1%, as it does for a strong mode on
            the negative real axis. Also if the scheduling depends on x, u or y.

        Examples
        --------
        >>> model = lpvc.Model([[[0.5]], [[0.25]]], [[1]], [[1]], [[0]], dt=0.1)
        >>> model.to_continuous(p_range=[(-1, 1)]).matrices(0)[0].round(2).tolist()
        [[-6.93]]
        """
        from lpvc.model.continuous._conversion import to_continuous

        return to_continuous(self, p_range)

    def to_control(self, name: str | None = None) -> Any:
        """The whole model for python-control. This needs the ``control`` extra.

        Parameters
        ----------
        name : str, optional
            The system's name, for ``control.interconnect``.

        Returns
        -------
        control.NonlinearIOSystem
            With the inputs u and then p, the signals' names and dt.

        Examples
        --------
        >>> model = lpvc.Model([[[0.5]], [[0.25]]], [[1]], [[1]], [[0]], dt=0.1)
        >>> model.to_control("plant").input_labels
        ['u1', 'p1']
        """
        from lpvc.export._control import to_control

        return to_control(self, name)

    def to_state_space(self, p: ArrayLike | None = None, *, continuous: bool = False) -> Any:
        """The frozen model for python-control's ``margin``, ``dcgain`` and the like. This needs the ``control`` extra.

        Parameters
        ----------
        p : array_like, shape (np,), optional
            The constant value of the scheduling signals, if the model has any.
        continuous : bool, default False
            As for `frozen`.

        Returns
        -------
        control.StateSpace
            With the signals' names.

        Examples
        --------
        >>> model = lpvc.Model([[[0.5]], [[0.25]]], [[1]], [[1]], [[0]], dt=0.1)
        >>> float(model.to_state_space(1).dcgain())
        4.0
        """
        from lpvc.export._control import to_state_space

        return to_state_space(self, p, continuous)

    def to_casadi(self) -> Any:
        """The model for CasADi. This needs the ``casadi`` extra.

        Returns
        -------
        casadi.Function
            ``(x, u, p) -> (x_next, y)``. It takes SX and MX symbols as well as numbers.

        Examples
        --------
        >>> model = lpvc.Model([[[0.5]], [[0.25]]], [[1]], [[1]], [[0]], dt=0.1)
        >>> float(model.to_casadi()(4, 0, 1)[0])
        3.0
        """
        from lpvc.export._casadi import to_casadi

        return to_casadi(self)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write versioned JSON that `load` reads back to the bit.

        Parameters
        ----------
        path : str or path-like
            The file to write. It is written whole or not at all.

        Examples
        --------
        >>> model = lpvc.Model([[[0.5]], [[0.25]]], [[1]], [[1]], [[0]], dt=0.1)
        >>> model.save("model.json")
        """
        from lpvc.export._model_file import save

        save(self, path)

    def export(
        self,
        path: str | os.PathLike[str],
        to: Literal["c", "mat", "fmu2", "fmu3", "lpvss"],
        precision: Literal["double", "single"] = "double",
    ) -> None:
        """Write the model for another tool.

        Parameters
        ----------
        path : str or path-like
            The file to write. It is written whole or not at all.
        to : {"c", "mat", "fmu2", "fmu3", "lpvss"}
            C99 source and its header, a MAT file, a co-simulation FMU, or the data function of MATLAB's ``lpvss``. An
            FMU needs dt, and gets a binary if GCC or Clang is at hand. For lpvss, a model that computes scheduling
            signals gets a second file, whose name ends in ``_scheduling.m``. If u or p reaches y at once, an FMU's
            outputs are one sample late, except in the event mode of FMI 3, and an AssumptionWarning says so.
        precision : {"double", "single"}, default "double"
            Of the C code.

        Examples
        --------
        >>> model = lpvc.Model([[[0.5]], [[0.25]]], [[1]], [[1]], [[0]], dt=0.1)
        >>> model.export("plant.c", "c")
        """
        from lpvc.export._export import export

        export(self, path, to, precision)


def require_model(model: Any, name: str = "model") -> Model:
    if not isinstance(model, Model):
        hint = ": pass fit.model" if hasattr(model, "model") else ""
        raise DataError(f"{name} must be an lpvc.Model, not {type(model).__name__}{hint}")
    return model
