"""Following a plant's `Factors` sample by sample. The filter is in csrc/tracking.h."""

from __future__ import annotations

import os
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from lpvc._kernels import Tracking
from lpvc.base._checks import Array, as_finite, as_real
from lpvc.base._errors import DataError, IdentificationError, StabilityWarning, warn
from lpvc.estimation.constraints._frozen_poles import across_range, frozen_radii
from lpvc.estimation.passes._trajectory import trajectory
from lpvc.estimation.preparation._dead_time import shifted, without_lines
from lpvc.model._model import Model
from lpvc.monitoring._change import MU_ROWS, lines_of, require_noise
from lpvc.monitoring._factors import Factors
from lpvc.results._fit import Fit
from lpvc.signals._data import Data
from lpvc.signals._records import Records

# Of an output's standard deviation. A filter that took its model for exact would follow what that misses.
_LEAST_NOISE = 1e-3
# With more, a factor would cross its whole range in a hundred samples, and follow the noise alone.
_MOST_DRIFT = 0.1
# The filter's own limit on its states and factors, and on a dead time.
_MOST_TRACKED = 1024
# Samples. A fast plant's input is not at rest just because it pauses for less.
_LEAST_WINDOW = 32
# Samples between which Ctrl-C gets through.
_BLOCK = 4096


class Settings(NamedTuple):
    """As in the C library's lpvc_tracker."""

    drift: float
    window: float
    noise: Array
    u_mean: Array
    x_size: Array
    u_size: Array
    y_size: Array
    delays: Any


class Tracker:
    """An extended Kalman filter that follows a plant's gains and speed, in constant memory. `Fit.tracker` gives one.

    It also follows a load at each input and an offset of each output. NaN is a missing value in any signal.

    Examples
    --------
    >>> plant, (u, e) = lpvc.Model([[0.5]], [[1]], [[1]], [[0]]), np.random.default_rng(1).normal(size=(2, 2000))
    >>> tracker = lpvc.identify(lpvc.Data(plant.simulate(u, e=0.02 * e), u)).tracker()
    >>> for y, u in zip(plant.simulate(0.7 * e), e):
    ...     prediction = tracker.update(y, u)
    >>> round(tracker.model.dc_gain().item(), 1)
    1.4
    """

    def __init__(self, fit: Fit, drift: float) -> None:
        if not 0 <= (drift := float(as_finite(drift, "drift", ()))) <= _MOST_DRIFT:
            raise DataError(f"drift must be from 0 to {_MOST_DRIFT}, such as 0.0003, not {drift:g}")
        scheduling = fit.model._system.scheduling
        if scheduling.is_computed or not scheduling.for_kernel():
            raise DataError("a tracker needs a model that is affine or polynomial in p: use fit.compare or fit.update")
        if not fit._sample:
            raise IdentificationError(
                "a tracker needs a fit that kept its records, as lpvc.refine(fit.model, data) does"
            )
        require_noise(fit)
        self._fit, self._lines = fit, lines_of(fit.model, fit._spec)
        core, delays = without_lines(fit.model, self._lines), self._lines.delays
        if max(core.order + 2 * len(delays) + 1 + len(core.y_names), len(core.A), *delays) > _MOST_TRACKED:
            raise DataError(f"a tracker takes at most {_MOST_TRACKED} states and factors")
        late = [record._copy() for record in fit._sample.records]
        for record in late:
            record._u = shifted(record._u, delays)
        records, states = Records.of(late), np.empty((sum(map(len, late)), core.order))
        trajectory(records, core.initial_state(late), core._system, True, states)
        system = core._system.shifted(states.mean(axis=0))
        self._factors = Factors(system, system.mu(records.p[:: len(records.p) // MU_ROWS + 1]))
        self._points = across_range(records, False)[:2]
        self._radius = max(radius := frozen_radii(system, *self._points).max(), 1.0)
        window = max(1 / max(1 - radius, 1 / records.samples), _LEAST_WINDOW)
        y_size = np.nanstd(records.y, axis=0)
        noise = np.maximum(np.sqrt(np.diag(core.Q[0])), _LEAST_NOISE * y_size)
        sizes = states.std(axis=0), records.u.std(axis=0), y_size
        self._settings = Settings(
            drift, float(window), noise, records.u.mean(axis=0), *sizes, np.array(delays, np.intc)
        )
        self._filter = Tracking(system.runner(), *self._settings)
        self._memory = np.zeros(self._filter.length)
        self._memory[core.order : core.order + len(delays) + 1] = 1

    def __reduce__(self) -> tuple[Any, ...]:
        return Tracker, (self._fit, self._settings.drift), {"_memory": self._memory.copy()}

    def __repr__(self) -> str:
        return f"Tracker(gain={self.gain.round(3).tolist()}, speed={self.speed:.3f})"

    def _vector(self) -> Array:
        return self._memory[self._factors.nominal.nx :][: len(self._factors.groups)].copy()

    @property
    def gain(self) -> Array:
        """The plant's present gain from each input, over the fit's."""
        return self._vector()[: self._factors.nominal.nu]

    @property
    def speed(self) -> float:
        """Its present speed over the fit's, from 0.25 to 2."""
        return float(self._vector()[self._factors.nominal.nu])

    @property
    def model(self) -> Model:
        """The fit's model with the present factors. It has no unstable frozen pole unless that has one."""
        vector, nominal, nu = self._vector(), self._factors.nominal, self._factors.nominal.nu
        vector[nu + 1 : 2 * nu + 1] += (1 - vector[:nu]) * self._settings.u_mean
        # The model's polynomials only come close to the matrices that the filter has. At a speed of 1 they are exact.
        while frozen_radii(system := self._factors.system(vector, nominal), *self._points).max() > self._radius:
            vector[nu] = 1 + 0.9 * (vector[nu] - 1)
            vector[nu] = vector[nu] if abs(vector[nu] - 1) > _LEAST_NOISE else 1
        fitted = self._fit.model
        return Model._of(self._lines.before(system), fitted.Q, **fitted._extras())._with(
            fitted.repairs, fitted._coverage
        )

    def _run(self, y: Array, u: Array, p: Array) -> tuple[Array, Array]:
        predictions, factors, failed = np.empty(y.shape), np.empty((len(y), u.shape[1] + 1)), 0
        for first in range(0, len(y), _BLOCK):
            blocks = (signal[first : first + _BLOCK] for signal in (y, u, p, predictions, factors))
            failed += self._filter.run(self._memory, *blocks)
        if failed and np.isfinite(p).all():
            warn(StabilityWarning("the tracker has overflowed, and starts anew from the fit: check the signals"))
        return predictions, factors

    def update(self, y: ArrayLike | None, u: ArrayLike | None = None, p: ArrayLike | None = None) -> Array:
        """Predict y from the earlier samples, and then learn from it.

        Parameters
        ----------
        y : array_like, shape (ny,), or None
            The measured outputs. None says that all are missing.
        u : array_like, shape (nu,), optional
            The inputs. A missing one keeps its last value, and nothing is learnt meanwhile.
        p : array_like, shape (np,), optional
            The scheduling signals, likewise. It must be given if the model has any.

        Returns
        -------
        ndarray, shape (ny,)
            The prediction.

        Examples
        --------
        >>> plant, (u, e) = lpvc.Model([[0.5]], [[1]], [[1]], [[0]]), np.random.default_rng(1).normal(size=(2, 2000))
        >>> tracker = lpvc.identify(lpvc.Data(plant.simulate(u, e=0.02 * e), u)).tracker()
        >>> tracker.update(0.1, 1.0).shape
        (1,)
        """
        sizes, rows = self._factors.nominal.sizes, []
        for name, sample, size in zip("yup", (np.full(sizes[0], np.nan) if y is None else y, u, p), sizes, strict=True):
            rows.append(np.ascontiguousarray(as_real(() if sample is None else sample, name)).reshape(1, -1))
            if rows[-1].size != size:
                raise DataError(f"{name} has {rows[-1].size} values, but the model takes {size}. NaN is a missing one")
        return self._run(*rows)[0][0]

    def follow(self, data: Data) -> tuple[Array, Array]:
        """`update` for each sample of a record that goes on from the last sample.

        Parameters
        ----------
        data : Data
            The record, as it is: it gets no repairs.

        Returns
        -------
        gain : ndarray, shape (N, nu)
            After each sample.
        speed : ndarray, shape (N,)

        Examples
        --------
        >>> plant, (u, e) = lpvc.Model([[0.5]], [[1]], [[1]], [[0]]), np.random.default_rng(1).normal(size=(2, 2000))
        >>> tracker = lpvc.identify(lpvc.Data(plant.simulate(u, e=0.02 * e), u)).tracker()
        >>> gain, speed = tracker.follow(lpvc.Data(plant.simulate(0.7 * e), e))
        >>> gain[-1].round(1).tolist()
        [0.7]
        """
        if not isinstance(data, Data):
            raise DataError(f"data must be one lpvc.Data(y, u, p), not {type(data).__name__}")
        (record,) = self._fit.model._records(data)
        factors = self._run(record.y, record.u, record.p)[1]
        return factors[:, :-1], factors[:, -1]

    def export(self, path: str | os.PathLike[str]) -> None:
        """Write C99 source and a header, with the fit's model and a tracker that starts from it.

        Parameters
        ----------
        path : str or path-like
            The name of both files, and of their functions.

        Examples
        --------
        >>> plant, (u, e) = lpvc.Model([[0.5]], [[1]], [[1]], [[0]]), np.random.default_rng(1).normal(size=(2, 2000))
        >>> lpvc.identify(lpvc.Data(plant.simulate(u, e=0.02 * e), u)).tracker().export("plant.c")
        """
        from lpvc.export._tracker import export

        export(self, path)
