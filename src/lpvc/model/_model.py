"""The model object."""

from __future__ import annotations

import functools
import os
from collections.abc import Sequence
from typing import Any, Literal, overload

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
from lpvc.model import _description, _forecast, _mean_square, _modes
from lpvc.model._certificate import Certificate, certify, feeding_states
from lpvc.model._forecast import Forecast
from lpvc.model._linearization import Linearization, equilibrium, linearize
from lpvc.model._mapped_state import estimate_state
from lpvc.model._matrices import as_stacks, require_covariances
from lpvc.model._minimal import minimal_projection
from lpvc.model._modes import Modes
from lpvc.model._output_function import OutputFunction, as_functions, tables_of
from lpvc.model._polynomials import Polynomials, as_polynomials
from lpvc.model._polytope import Vertices, vertices
from lpvc.model._range_watch import EdgeWatch, RangeWatch
from lpvc.model._running import Stepper, as_drives, as_sample, as_state, check_range, run
from lpvc.model._scheduling_map import SchedulingMap, as_map, bind, watch_of
from lpvc.model._system import System
from lpvc.signals._data import Data, Names, as_records, require_same_meaning
from lpvc.signals._words import as_word

Experiments = list[Data] | tuple[Data, ...]


class Model:
    """A stochastic LPV state-space model, which cannot be changed once made.

        x(t+1) = sum over s of mu_s (A_s x + B_s u + K_s e + state_offset_s)
        y(t)   = sum over s of mu_s (C_s x + D_s u + output_offset_s) + e

    mu is [1, p], followed by the functions of y in `self_scheduling` or by the signals of
    `scheduling_map`. With a map, only as many channels of p are letters as the stacks have room
    for, and the rest act through the map alone. With `polynomials`, mu is 1 followed by those, and
    every method still takes the raw p. Each matrix is a stack with one slice for
    each letter s. A 2-D argument is a constant, and None is zero.
    Q_s is E[e e' mu_s^2], so Q[0] is the noise covariance. `state_covariance` is the spread
    of x around 0, which `initial_state` takes as its prior. Shapes that disagree, and
    entries that are not finite, raise DataError.

    >>> model = Model(A=[[[0.5]], [[0.25]]], B=[[1]], C=[[1]], D=[[0]])
    >>> model.simulate(u=[1, 0, 0], p=[0, 2, 0]).ravel().tolist()
    [0.0, 1.0, 1.0]
    """

    __slots__ = ("_Q", "_dt", "_functions", "_map", "_names", "_state_covariance", "_system")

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
    ) -> None:
        given = {"A": A, "B": B, "C": C, "D": D, "K": K, "Q": Q}
        given |= {"state_offset": state_offset, "output_offset": output_offset}
        self._map, computed = as_map(scheduling_map), int(np.size(np.array(self_scheduling or (), object)))
        if self._map and computed:
            raise DataError("a model takes self_scheduling or a scheduling_map, not both")
        if polynomials := as_polynomials(polynomials, None):
            if self._map or computed:
                raise DataError("a model with polynomials takes neither self_scheduling nor a scheduling_map")
            computed = len(polynomials.degrees)
        stacks = as_stacks(given, 1 + (len(self._map.W2) if self._map else computed))
        if self._map:
            self._map = bind(self._map, *stacks["B"].shape)
        self._Q = stacks.pop("Q")
        require_covariances(self._Q, "Q")
        self._functions = as_functions(self_scheduling, self._Q.shape[1])
        network, polynomials = self._map._network if self._map else None, as_polynomials(polynomials, len(self._Q))
        self._system = system = System(
            **stacks, functions=tables_of(self._functions), network=network, polynomials=polynomials
        )
        if self._functions and system.readout()[1 + system.external :].any():
            raise DataError(
                "C, D and output_offset must be zero in the slices of the self-scheduling functions, or y would depend on y"
            )
        self._dt = as_interval(dt)
        self._names = tuple(map(as_names, (y_names, u_names, p_names), system.sizes, "yup"))
        self._state_covariance = None
        if state_covariance is not None:
            self._state_covariance = frozen_copy(as_finite(state_covariance, "state_covariance", system.A[0].shape))
            require_covariances(self._state_covariance[None], "state_covariance")

    @classmethod
    def _of(cls, system: System, Q: Array | None = None, fitted_range: Array | None = None, **extras: Any) -> Model:
        A, B, C, D, K, state_offset, output_offset = system[:7]
        if system.network:
            extras["scheduling_map"] = SchedulingMap._of(system.network, fitted_range)
        extras["polynomials"] = system.polynomials
        return cls(A, B, C, D, K, Q, state_offset=state_offset, output_offset=output_offset, **extras)

    def _extras(self) -> dict[str, Any]:
        names: tuple[str, ...] = ("dt", "y_names", "u_names", "p_names", "self_scheduling", "state_covariance")
        names += tuple(name for name in ("scheduling_map", "polynomials") if getattr(self, name))
        return {name: getattr(self, name) for name in names}

    def __reduce__(self) -> tuple[Any, ...]:
        # Through the public constructor, so that a pickle outlives changes to what is private.
        keywords: dict[str, Any] = self._extras() | {
            "state_offset": self.state_offset,
            "output_offset": self.output_offset,
        }
        return functools.partial(Model, **keywords), (self.A, self.B, self.C, self.D, self.K, self.Q)

    def __repr__(self) -> str:
        functions = "".join(f", {f.name} of {self.y_names[f.output]!r}" for f in self._functions)
        functions += f", {self._map}" if self._map else ""
        functions += f", degree {tuple(self.polynomials._highest.tolist())}" if self.polynomials else ""
        return (
            f"Model(order {self.order}, y={self.y_names}, u={self.u_names}, p={self.p_names}{functions}, dt={self.dt})"
        )

    def _repr_html_(self) -> str:
        functions = [f"{function.name} of {self.y_names[function.output]}" for function in self._functions]
        form = f"order {self.order}, {_description.scheduling(self._system, self.p_names, functions)}"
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
        return self._functions

    @property
    def scheduling_map(self) -> SchedulingMap | None:
        return self._map

    @property
    def polynomials(self) -> Polynomials | None:
        return self._system.polynomials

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
        """The output, (N, ny), for the input u, the external scheduling p and the noise e.

        With `return_state` the state after the last sample comes too: pass it as x0 to go on,
        with the same bits as one long run. A run that diverges gives a StabilityWarning, and a
        self-scheduled, learned or polynomial one that leaves its fitted range an AssumptionWarning.
        """
        x = as_state(x0, self.order)
        y, finite = run(self._system, False, x, *as_drives(self._system, u, p, e), self._watch())
        if finite:
            check_range(self._functions, y)
        return (y, x) if return_state else y

    def scheduling(self, u: ArrayLike | None, p: ArrayLike | None = None, *, x0: ArrayLike | None = None) -> Array:
        """mu without its constant along a free run, (N, letters - 1). It warns as `simulate` does."""
        system, x = self._system, as_state(x0, self.order)
        inputs, external, _ = as_drives(system, u, p, None)
        states = np.empty((len(inputs), self.order)) if system.network_reads_state else None
        y, finite = run(system, False, x, inputs, external, None, self._watch(), states)
        if finite:
            check_range(self._functions, y)
        with np.errstate(all="ignore"):
            if system.network:
                return system.mapped_scheduling(states, inputs, external)
            return np.array(system.letters_at(system.measured_scheduling(y, external)))

    def _watch(self) -> RangeWatch | None:
        if not (self._map or self.polynomials):
            return None
        names = [f"state {k + 1}" for k in range(self.order)] + [repr(name) for name in self.u_names + self.p_names]
        if self.polynomials:
            return EdgeWatch(self.polynomials, names)
        return watch_of(self._map, names) if self._map else None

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
        """The prediction of each y(t) from the earlier outputs, (N, ny); a list for a list of records.

        Where an output is NaN, its prediction stands in for it.
        """
        results = [run(self._system, True, x, r.u, r.p, r.y, self._watch())[0] for r, x in self._starts(data, x0)]
        return results[0] if isinstance(data, Data) else results

    def initial_state(self, data: Data | Experiments) -> Array:
        """The state at the record's first sample, (nx,); one row for each of a list of records.

        It minimises the prediction error, and is shrunk toward the operating point as far as
        the samples leave it open. Pass only the samples that may be used, such as data[:50].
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
        """The deterministic and the stochastic part of y, which add up to it (Lemma 1)."""
        parts = []
        for record, x in self._starts(data, x0):
            deterministic = self.simulate(record.u, record.p, x0=x)
            parts.append((deterministic, record.y - deterministic))
        return parts[0] if isinstance(data, Data) else parts

    @one_blas_thread()
    def forecast(self, past: Data, u: ArrayLike | None, p: ArrayLike | None = None) -> Forecast:
        """The mean and covariance of the outputs that follow the record `past`, along the coming u and p.

        It counts the coming noise, and what a short past or missing outputs leave open of the state,
        but takes the model itself as true. Where the scheduling depends on x or y, it holds to first
        order in the noise. A model with no u or p takes u = numpy.empty((N, 0)).

        >>> model = Model([[0.5]], [[1]], [[1]], [[0]], K=[[0.5]], Q=[[4]])
        >>> ahead = model.forecast(Data([0, 0, 8], [0, 0, 0]), u=[0, 0])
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
        if finite:
            check_range(self._functions, mean)
        return Forecast(mean, _forecast.covariances(system, future, states, root, Q, finite))

    def stepper(self, x0: ArrayLike | None = None) -> Stepper:
        """An object that holds a state and advances one sample a call."""
        return Stepper(self._system, self._functions, x0, self._watch())

    def markov(self, word: Sequence[int]) -> Array:
        """The sub-Markov parameter, (ny, nu): C A_w B_s for the word (s, *w), and D for the empty word.

        Of a scheduled C and D it takes the constant slice.
        """
        return self._system.markov(as_word(word, "word", self._system.letters))

    def spectral_radius(self, moments: ArrayLike) -> float:
        """That of the sum of m_s A_s (x) A_s, where m_s = E[mu_s^2].

        Below 1, the model is stationary under white, centred, uncorrelated scheduling.
        """
        return _mean_square.radius(_mean_square.weighted(self.A, as_moments(moments, self._system.letters)))

    def minimal(self, *, tol: float = 1e-9) -> Model:
        """The same behaviour without the states that nothing drives or no output sees, to a relative tol."""
        if not 0 <= float(as_finite(tol, "tol", ())) < 1:
            raise DataError(f"tol must be at least 0 and below 1, not {tol}")
        to_new, to_old = minimal_projection(self._system, tol)
        if len(to_new) == self.order:
            return self
        extras = self._extras()
        if self._state_covariance is not None:
            extras["state_covariance"] = to_new @ self._state_covariance @ to_new.T
        if self._map and self._map.fitted_range is not None:
            # The least box around the image of the old one.
            old, signals = np.split(self._map.fitted_range, [self.order])
            ends = np.sort(to_new[:, :, None] * old, axis=2).sum(axis=1)
            extras["fitted_range"] = np.vstack([ends, signals])
        return Model._of(self._system.projected(to_new, to_old), self._Q, **extras)

    def frozen(
        self, p: ArrayLike | None = None, *, scheduling: ArrayLike | None = None, continuous: bool = False
    ) -> Any:
        """The scipy.signal.StateSpace from u to y with p held still, without the offsets.

        For a self-scheduled model, p ends with a value for each function. A map that depends on
        x or u is not fixed by p: give `scheduling` instead, which is a row of `Model.scheduling`.
        If `continuous`, it is the system in the unit of dt that gives this one under inputs held between samples.
        """
        from scipy import signal

        system = self._system
        if scheduling is not None:
            if p is not None:
                raise DataError("frozen takes p or scheduling, not both")
            p = as_finite(scheduling, "scheduling", (system.letters - 1,))
        elif system.polynomials:
            inputs, external = as_sample(system, np.zeros(system.nu), p)
            self.stepper().step(inputs, external)  # for its warning outside the range
            p = system.letters_at(external)
        elif system.network:
            if system.network.used[: system.nx + system.nu].any():
                raise DataError(
                    "the scheduling map depends on x or u, so p alone does not freeze the model: "
                    "pass scheduling=, with a row of model.scheduling(u, p)"
                )
            external = as_finite(() if p is None else p, "p", (system.external,))
            p = system.mapped_scheduling(None, np.zeros((1, system.nu)), external[None])
        mu = as_finite(() if p is None else p, "p").ravel()
        if len(mu) != self._system.letters or mu[0] != 1:
            mu = np.concatenate([[1], as_finite(mu, "p", (self._system.letters - 1,))])
        A, B, C, D = (np.tensordot(mu, stack, 1) for stack in (self.A, self.B, self.C, self.D))
        if as_flag(continuous, "continuous"):
            if feeding_states(A[None])[0]:
                raise DataError("the model has a dead time, which a StateSpace cannot hold: use to_continuous()")
            return signal.StateSpace(*_modes.continuous_matrices(A, B, self._dt or 1.0), C, D)
        return signal.StateSpace(A, B, C, D, dt=self._dt or 1.0)

    def modes(self, p: ArrayLike | None = None, *, scheduling: ArrayLike | None = None) -> Modes:
        """The time constants, natural frequencies and damping ratios of `frozen(p)`, without a dead time's poles.

        >>> Model([[np.exp(-0.25)]], [[1]], [[1]], [[0]], dt=0.5).modes().time_constants.round(9).tolist()
        [2.0]
        """
        return _modes.modes(self.frozen(p, scheduling=scheduling).A, self._dt or 1.0)

    def dc_gain(self, p: ArrayLike | None = None, *, scheduling: ArrayLike | None = None) -> Array:
        """The steady gain of `frozen(p)`, (ny, nu). An integrator raises DataError.

        >>> Model([[[0.5]], [[0.25]]], [[1]], [[2]], [[0]]).dc_gain(1).tolist()
        [[8.0]]
        """
        return _modes.dc_gain(self.frozen(p, scheduling=scheduling))

    def linearize(self, x: ArrayLike | None, u: ArrayLike | None, p: ArrayLike | None = None) -> Linearization:
        """The affine model that has this one's value and derivatives at (x, u), with p held still.

        Unlike `frozen` it keeps the offsets, and follows any scheduling that the model computes
        from x, u or y. The point need not be an equilibrium, and x = None is the operating point.
        """
        state = np.zeros(self.order) if x is None else as_finite(x, "x", (self.order,))
        inputs, external = as_sample(self._system, u, p)
        result = linearize(self._system, state, inputs, external)
        self.stepper(state).step(inputs, external)  # for its warning outside the fitted range
        return result

    @one_blas_thread()
    def trim(
        self, u: ArrayLike | None, p: ArrayLike | None = None, *, x0: ArrayLike | None = None
    ) -> tuple[Array, Array]:
        """The equilibrium (x, y) for a constant u and p. It need not be stable. If there is none, DataError.

        Of several, it is the one that Newton's method reaches from x0, or without x0 the one that
        a free run from the operating point settles at.

        >>> Model([[[0.5]], [[0.25]]], [[1]], [[2]], [[0]]).trim(u=1, p=1)
        (array([4.]), array([8.]))
        """
        inputs, external = as_sample(self._system, u, p)
        x = equilibrium(self._system, inputs, external, None if x0 is None else as_state(x0, self.order))
        return x, self.stepper(x).step(inputs, external)

    def vertices(self, p_range: ArrayLike | None = None) -> Vertices:
        """The matrices and offsets at each corner of a box of the letters: the model stays in their hull.

        p_range has a (low, high) for each channel of p. A signal that the model computes gets a range that
        it cannot leave, unless p_range goes on with one for each. The last letter changes fastest.
        For polynomials the corners are their Bernstein coefficients, degree + 1 along each channel, and p_range is
        by default their own.
        """
        return vertices(self._system, p_range)

    @one_blas_thread()
    def certify(self, p_range: ArrayLike | None = None) -> Certificate:
        """Try to prove stability over the box of `vertices`, however fast the scheduling moves in it.

        The proof is a common Lyapunov matrix, found with the "certify" extra and checked by eigenvalues.
        Bounded inputs then give a bounded state. Not proved is not unstable: see `Certificate`.

        >>> model = Model([[[0.5]], [[0.25]]], [[1]], [[1]], [[0]])
        >>> round(model.certify([(-1, 1)]).rate, 6), model.certify([(0, 3)]).unstable
        (0.75, True)
        """
        return certify(self._system, p_range)

    def plot_poles(self, p: ArrayLike | Data | None = None, ax: Any = None) -> Any:
        """Draw the frozen poles at each row of p, or across the range of a record. Returns the axes."""
        from lpvc.plots._frozen import plot_poles

        return plot_poles(self, p, ax)

    def plot_bode(self, p: ArrayLike | Data | None = None, ax: Any = None) -> Any:
        """Draw frozen Bode curves likewise, on (2 ny, nu) axes: each output's magnitude above its phase."""
        from lpvc.plots._frozen import plot_bode

        return plot_bode(self, p, ax)

    def plot_step(self, p: ArrayLike | Data | None = None, ax: Any = None) -> Any:
        """Draw frozen step responses likewise, on (ny, nu) axes."""
        from lpvc.plots._frozen import plot_step

        return plot_step(self, p, ax)

    def plot_modes(self, p: ArrayLike | Data | None = None, ax: Any = None) -> Any:
        """Draw the frozen modes' natural frequencies above their damping ratios, against the first channel of p."""
        from lpvc.plots._frozen import plot_modes

        return plot_modes(self, p, ax)

    def plot_scheduling(self, data: Data | Experiments | None = None, ax: Any = None) -> Any:
        """Draw each of the map's signals against each argument that it uses, on (signals, arguments) axes.

        A curve holds the other arguments at the middle of their range. With a record, it holds them
        at their medians, and dots show the samples. Returns the axes.
        """
        from lpvc.plots._scheduling import plot_scheduling

        return plot_scheduling(self, data, ax)

    def to_continuous(self, *, p_range: ArrayLike | Data | None = None) -> Any:
        """The ContinuousModel that gives this one's samples while u and p are held between them, in the unit of dt.

        Its matrices are polynomials over `p_range`: a (low, high) for each channel of p, or a record. Only a model that
        is affine in p needs that. The states are the same, but for those that hold a dead time. A pole on the negative
        real axis, or scheduling that depends on x, u or y, raises DataError.
        """
        from lpvc.continuous._conversion import to_continuous

        return to_continuous(self, p_range)

    def to_control(self, name: str | None = None) -> Any:
        """A python-control system with the inputs [u, p], the signals' names and dt."""
        from lpvc.export._control import to_control

        return to_control(self, name)

    def to_state_space(self, p: ArrayLike | None = None, *, continuous: bool = False) -> Any:
        """`frozen(p)` as a python-control StateSpace with the signals' names, for margin, dcgain and the like."""
        from lpvc.export._control import to_state_space

        return to_state_space(self, p, continuous)

    def to_casadi(self) -> Any:
        """A casadi.Function (x, u, p) -> (x_next, y), which takes SX and MX symbols as well as numbers."""
        from lpvc.export._casadi import to_casadi

        return to_casadi(self)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write versioned JSON that `lpvc.load` reads back to the bit. It is written whole or not at all."""
        from lpvc.export._model_file import save

        save(self, path)

    def export(self, path: str | os.PathLike[str], to: Literal["c", "mat", "fmu2", "fmu3", "lpvss"]) -> None:
        """Write C99 source and its header, a MAT file, a co-simulation FMU, or the data function of MATLAB's lpvss.

        An FMU needs dt, and gets a binary if GCC or Clang is at hand. For lpvss, a model that
        computes scheduling signals gets a second file, whose name ends in _scheduling.m.
        """
        from lpvc.export._export import export

        export(self, path, to)


def require_model(model: Any, name: str = "model") -> Model:
    if not isinstance(model, Model):
        hint = ": pass fit.model" if hasattr(model, "model") else ""
        raise DataError(f"{name} must be an lpvc.Model, not {type(model).__name__}{hint}")
    return model
