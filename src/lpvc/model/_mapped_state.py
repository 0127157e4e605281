"""The state at the start of a record, where the scheduling depends on it and the errors are not linear in it."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from lpvc.base._checks import Array
from lpvc.model._delay import feeding_states
from lpvc.model._initial_state import estimate_initial_state
from lpvc.model._state_space import System

# Each trial is a run of its own, so the window is shorter than the linear estimate's.
_LONGEST_WINDOW = 1024
# Late samples of a sensitive run make narrow minima, so the window grows by this factor from a few samples a state.
_WINDOW_GROWTH, _SAMPLES_PER_STATE = 4, 4
# Gauss-Newton needs under ten steps from a start in the right valley.
_MOST_STEPS = 30
# The noise settles in two or three rounds, or falls to rounding in a few more.
_MOST_ROUNDS = 8
# In units of log likelihood, far below what the samples can tell.
_TOLERANCE = 1e-6
# In deviations of the prior: the step of the differences, and how far out the other starts lie.
_NUDGE, _REACH = 1e-6, 1.5

Errors = Callable[[Array], Array]


def _slopes(errors_of: Errors, state: Array) -> Array:
    """Of the predictions, by central differences."""
    moves = _NUDGE * np.eye(len(state))
    return np.column_stack([errors_of(state - move) - errors_of(state + move) for move in moves]) / (2 * _NUDGE)


class _Posterior:
    """Over the first samples, for a state whose prior is white. Each output's noise is what the fit leaves of it."""

    def __init__(self, system: System, y: Array, u: Array, p: Array, root: Array, noise_variances: Array) -> None:
        self._runner, self._signals, self._root, self._seen = system.runner(), (u, p, y), root, ~np.isnan(y)
        self.output = np.nonzero(self._seen)[1]
        self._counts = np.bincount(self.output, minlength=system.ny)
        # Where the samples are too few to tell the noise, it is at least the model's. It is never below rounding.
        plenty = len(self.output) >= 4 * system.nx + 8
        self._floor = np.maximum(1e-28 * self.variances(y[self._seen]) + 1e-300, 0 if plenty else noise_variances)

    def errors(self, state: Array) -> Array:
        y = self._signals[2]
        prediction = np.empty_like(y)
        self._runner.run(True, self._root @ state, *self._signals, prediction)
        return (y - prediction)[self._seen]

    def variances(self, errors: Array) -> Array:
        return np.bincount(self.output, errors**2, len(self._counts)) / np.maximum(self._counts, 1)

    def cost(self, state: Array) -> float:
        left = self.variances(self.errors(state))
        noise = np.maximum(left, self._floor)
        cost = float(self._counts @ (np.log(noise) + left / noise) + state @ state) / 2
        return cost if np.isfinite(cost) else np.inf

    def descend(self, state: Array) -> Array:
        """By least squares with each output's noise held, and again while the new noise lowers the cost."""
        from scipy.optimize import least_squares  # slow to import, and few programs need it

        def residuals(x: Array, deviation: Array) -> Array:
            return np.concatenate([self.errors(x) / deviation, x])

        def jacobian(x: Array, deviation: Array) -> Array:
            return np.vstack([-_slopes(self.errors, x) / deviation[:, None], np.eye(len(x))])

        cost = self.cost(state)
        for _ in range(_MOST_ROUNDS if np.isfinite(cost) else 0):
            deviation = np.sqrt(np.maximum(self.variances(self.errors(state)), self._floor))[self.output]
            found = least_squares(residuals, state, jacobian, method="lm", max_nfev=_MOST_STEPS, args=(deviation,)).x
            if not (lower := self.cost(found)) < cost - _TOLERANCE:
                break
            state, cost = found, lower
        return state


def _root_from_samples(unit: _Posterior, nx: int) -> Array:
    """With no prior given, a state is taken to be about as large as would explain the samples by itself."""
    errors = unit.errors(np.zeros(nx))
    power = unit.variances(errors)[unit.output]
    reach = np.linalg.norm(_slopes(unit.errors, np.zeros(nx))[power > 0] / np.sqrt(power[power > 0, None]), axis=0)
    return np.diag(np.sqrt(len(errors)) / np.where(reach > 0, reach, np.inf))


def _own_axes(root: Array, feeding: list[int]) -> Array:
    """The whitened state's axes that move the plant's own states. A dead time's are soon gone, and need no start."""
    return np.linalg.svd(np.delete(root, feeding, axis=0), full_matrices=False)[2] if feeding else np.eye(len(root))


def estimate_mapped_state(
    system: System, y: Array, u: Array, p: Array, state_covariance: Array | None, noise_variances: Array
) -> Array:
    """The most probable state, given the prediction errors and a prior around x = 0, from several starts."""
    nx, length = system.nx, min(len(y), _LONGEST_WINDOW)
    measured = np.flatnonzero(~np.isnan(y[:length]).all(axis=1))
    if not len(measured):
        return np.zeros(nx)

    def posterior(window: int, root: Array) -> _Posterior:
        return _Posterior(system, y[:window], u[:window], p[:window], root, noise_variances)

    windows = [int(measured[: _SAMPLES_PER_STATE * nx][-1]) + 1]
    while windows[-1] < length:
        windows.append(min(_WINDOW_GROWTH * windows[-1], length))
    with np.errstate(all="ignore"):
        if state_covariance is None:
            root = _root_from_samples(posterior(windows[0], np.eye(nx)), nx)
        else:
            variances, directions = np.linalg.eigh(state_covariance)
            root = directions * np.sqrt(np.maximum(variances, 0))
        moves = _REACH * _own_axes(root, feeding_states(system.A)[0])
        states = [np.zeros(nx), *moves, *-moves]
        for window in windows:
            current = posterior(window, root)
            ranked = sorted(map(current.descend, states), key=current.cost)
            # Starts that have met go on as one.
            states = [s for k, s in enumerate(ranked) if not any(np.allclose(s, t, atol=1e-3) for t in ranked[:k])]
    return root @ states[0]


def estimate_state(
    system: System, y: Array, u: Array, p: Array, state_covariance: Array | None, noise_variances: Array
) -> Array:
    """For any system: the linear estimate serves unless the scheduling reads the state."""
    if system.scheduling.reads_state:
        return estimate_mapped_state(system, y, u, p, state_covariance, noise_variances)
    if not system.scheduling.reads_output:
        system, p = system.opened(), system.scheduling.outside(p, u)
    return estimate_initial_state(system, y, u, p, state_covariance, noise_variances)
