"""`design_lqg`: a Kalman filter that estimates a constant load, and a regulator about the equilibrium for the setpoint.

The filter's state is the plant's less that equilibrium. So at rest the law's equations are homogeneous in y - r, and
it leaves no offset however its polynomials or the model err (Muske and Badgwell, "Disturbance modeling for offset-free
linear model predictive control", 2002, for the load's part).
"""

from __future__ import annotations

import itertools

import numpy as np
from numpy.typing import ArrayLike

from lpvc.base._checks import Array, as_interval
from lpvc.base._errors import AssumptionWarning, DesignError, warn
from lpvc.base._guard import guarded
from lpvc.base._wording import counted, listed
from lpvc.control import _frequency, _riccati
from lpvc.control._controller import Controller
from lpvc.control._frequency import Frozen, PartialFractions
from lpvc.control._law import Equations, scheduled, stacked, symbols
from lpvc.control._margins import Loops
from lpvc.control._plant import Plant, at_rest
from lpvc.control._request import Choice, as_bandwidth, as_limits, as_plant
from lpvc.control._summary import setpoint_figures
from lpvc.model._model import Model
from lpvc.results._fit import Fit

# The load's random walk, beside the white noise at the input, as a share of the bandwidth. It is about the frequency
# below which the integral action leads, and costs some 20 degrees of phase.
_WALK = 0.5
# The usual upper end of a sound design. The feedback is slowed by this factor at a time, so often, to get below it.
_MOST_SENSITIVITY, _SLOWER, _SLOWINGS = 1.9, 0.7, 8
# Where slowing does not help, as with two integrators, the noise at the inputs is raised by these factors. The loop
# then nears the regulator's own, whose margins are wide (loop transfer recovery). That lets more noise through to u.
_RECOVERIES = (1, 3, 10)
# Of designs that all have too high a peak, a later one must be lower by this factor to be worth its cost.
_CLEARLY = 1.05
# A response that takes so many times what was asked for gets a warning.
_TOO_SLOW = 1.5
# The share of the return difference by which the law's polynomials may miss the design, at any frequency.
_MISS = 0.02


def _directions(plant: Plant, bandwidth: float) -> Array:
    """An orthogonal basis of u, whose first columns have the most effect on y at low frequencies."""
    gains = plant.on_grid[0].at(np.array([bandwidth / 100])).values[..., 0].transpose(2, 0, 1)
    rows = (gains / np.linalg.norm(gains, axis=2, keepdims=True).clip(1e-300)).reshape(-1, gains.shape[2])
    return np.linalg.eigh((rows.conj().T @ rows).real)[1][:, ::-1]


class _Design:
    """What does not depend on the speed of the feedback, at the region's nodes."""

    def __init__(self, plant: Plant, bandwidth: float) -> None:
        self._plant, self._pole, nodes = plant, np.exp(-bandwidth), plant.region.nodes()
        self._loads, self._spare = np.split(_directions(plant, bandwidth), [len(plant.y.used)], axis=1)
        plant.sign(self._loads)
        core, self._whole = plant.cores[0], Frozen.of(plant.whole, nodes)
        self._fractions = plant.fractions(nodes, draws=False)[0]

        # The core's state and u in equilibrium, from [y, 1].
        offsets = core.mu(nodes) @ np.hstack([core.state_offset, -core.output_offset])
        wanted = np.broadcast_to(np.eye(core.nx + core.ny, core.ny, -core.nx), (*offsets.shape, core.ny))
        target = np.linalg.solve(at_rest(Frozen.of(core, nodes), self._loads), np.dstack([wanted, offsets]))
        self._target = np.concatenate([target[:, : core.nx], self._loads @ target[:, core.nx :]], axis=1)
        # The whole state from those, as a dead time's states all hold u.
        self._spread = np.repeat(np.eye(core.nx + core.nu), [1] * core.nx + list(plant.lines.delays), axis=0)

    def _equations(self, F: Array, L: Array) -> Equations:
        (A, B, C, _), loads, spare, pole = self._whole, self._loads, self._spare, self._pole
        (points, nx, nu), ny = B.shape, C.shape[1]
        sizes = nx, ny, self._target.shape[1], ny, ny, nu - ny, ny, ny, 1, nu
        x, load, target, lagged, setpoint, fading, r, y, one, clipped = symbols(*sizes)
        innovation = y - setpoint - C @ x
        x, load = x + L[:, :nx] @ innovation, load + L[:, nx:] @ innovation
        move = spare @ fading - F @ x
        v = self._target[:, -nu:] @ np.vstack([setpoint, one]) - loads @ load + move
        lagged = pole * lagged + (1 - pole) * r
        setpoint = pole * setpoint + (1 - pole) * lagged
        next_target = self._target @ np.vstack([setpoint, one])
        x = A @ x + B @ (move + clipped) + self._spread @ (target - next_target)
        dynamics = stacked(points, x, load, next_target, lagged, setpoint, pole * fading)

        _, y, one, u = symbols(ny, ny, 1, nu)
        target = self._target @ np.vstack([y, one])
        beyond = u - target[:, -nu:]
        start = stacked(points, np.zeros((nx, 1)) * one, -loads.T @ beyond, target, y, y, spare.T @ beyond)
        return Equations(dynamics, v[..., :-nu], start)

    def _feedback(self, equations: Equations) -> PartialFractions:
        ny = len(self._plant.y.used)
        states, y = slice(self._whole.A.shape[1] + ny), equations.start.shape[1] + ny + np.arange(ny)
        dynamics, readout = equations.dynamics[:, states], equations.readout
        return PartialFractions(Frozen(dynamics[..., states], dynamics[..., y], readout[..., states], readout[..., y]))

    def law(self, bandwidth: float, recovery: float) -> tuple[Model, Array]:
        gain, ny = _riccati.typical_gain(self._fractions, bandwidth), len(self._plant.y.used)
        loaded = _riccati.with_disturbances(self._whole, self._loads, np.zeros((ny, ny)))
        L = _riccati.kalman_gain(loaded, recovery / gain, np.tile(_WALK * bandwidth / gain[:, 0], ny))
        exact = self._equations(_riccati.regulator(self._whole, gain), L)
        if not np.isfinite(exact.dynamics).all():
            where = self._plant.at(self._plant.region.nodes()[np.isfinite(exact.dynamics).all(axis=(1, 2)).argmin()])
            raise DesignError(f"the plant cannot be stabilised{where}: u does not reach a mode, or y does not show it")

        # Every third frequency shows a miss well enough.
        angles = _frequency.angles_for(self._fractions)[1::3]
        plant, feedback = self._fractions.at(angles), self._feedback(exact).at(angles)
        of_load = _frequency.product(plant.values, _frequency.sensitivity(plant, feedback)[0])

        def is_close(near: Equations) -> bool:
            miss = _frequency.product(self._feedback(near).at(angles).values - feedback.values, of_load)
            return bool(np.linalg.norm(miss, axis=(0, 1)).max() < _MISS)

        return scheduled(self._plant, exact, is_close)


def _quickest_sound_law(plant: Plant, bandwidth: float) -> tuple[Model, Array]:
    """Or else the first of those that come nearest to it."""
    design, laws = _Design(plant, bandwidth), []
    for recovery, share in itertools.product(_RECOVERIES, _SLOWER ** np.arange(_SLOWINGS)):
        laws.append(design.law(share * bandwidth, recovery))
        if Loops(laws[-1][0], plant).peak(_MOST_SENSITIVITY) <= _MOST_SENSITIVITY:
            return laws[-1]
    peaks = np.array([Loops(law, plant).peak() for law, _ in laws])
    return laws[int(np.argmax(peaks <= _CLEARLY * peaks.min()))]


def _warn_of_shortfalls(controller: Controller, response_time: float) -> None:
    plant, peak = controller._plant, controller.margins().Ms
    remedy = "a narrower p_range" + (" or a longer record, as the fit's uncertainty counts" if plant.draws else "")
    if peak > _MOST_SENSITIVITY:
        fault = f"the loop has little margin: its sensitivity peaks at {peak:.3g}, and slower feedback does not help"
        warn(AssumptionWarning(f"{fault}. Try another response_time, or {remedy}"))
    points = plant.region.grid()[plant.region.landmarks()]
    times = [setpoint_figures(controller, p)[0] for p in points]
    if max(times) > _TOO_SLOW * response_time:
        fault = f"the response takes {max(times):.3g}{plant.at(points[np.argmax(times)])}, and not {response_time:.3g}"
        cause = "An inverse response, a weak input or the margins forbid a quicker one"
        warn(AssumptionWarning(f"{fault}. {cause}: ask for a longer response_time, or try {remedy}"))


@guarded
def design_lqg(
    fit: Fit | Model,
    response_time: float,
    *,
    y: Choice = None,
    u: Choice = None,
    limits: ArrayLike | None = None,
    robust: bool = True,
    y_range: ArrayLike | None = None,
    u_range: ArrayLike | None = None,
    p_range: ArrayLike | None = None,
) -> Controller:
    """Design a gain-scheduled LQG controller with integral action, for several inputs or a resonant plant.

    The weights and the noise follow from the response time, where MATLAB's ``lqg`` asks for them. The feedback is
    slowed as far as keeps its peak sensitivity under 1.9, at every p and across the fit's uncertainty. If that fails,
    or the response is much slower than was asked for, an AssumptionWarning says so.

    Parameters
    ----------
    fit : Fit or Model
        The plant. A Model has no uncertainty, and needs `y_range` and `u_range`.
    response_time : float
        About the time in which y covers 90% of a step in its setpoint, in the unit of dt.
    y, u : int, str or a list of them, optional
        The outputs to control and the inputs to do it with, by position or by name. By default, all. There must be at
        least as many inputs as outputs.
    limits : array_like, shape (inputs, 2), optional
        The lowest and the highest value of each of those inputs.
    robust : bool, default True
        False takes the fit's model as exact.
    y_range, u_range, p_range : array_like, shape (channels, 2), optional
        The usual (low, high) of each of the model's channels, in place of what the record shows.

    Returns
    -------
    Controller

    Raises
    ------
    DesignError
        If the plant's gain changes sign or is too uncertain, if it cannot be stabilised, if the dead time forbids the
        response time, or if the model schedules on its own signals.

    Examples
    --------
    >>> spring = lpvc.Model([[0.95, 0.2], [-0.2, 0.95]], [[0], [1]], [[1, 0]], [[0]], dt=0.1)
    >>> controller = lpvc.design_lqg(spring, 2.0, y_range=(-1, 1), u_range=(-1, 1))
    >>> y, u = controller.simulate(spring, np.ones(200), load=np.arange(200) > 20)
    >>> round(y[-1].item(), 6)
    1.0
    """
    plant = as_plant(fit, y, u, robust, y_range, u_range, p_range)
    bounds, bandwidth = as_limits(limits, len(plant.u.used)), as_bandwidth(response_time, plant, plant.dead_time())
    if len(plant.y.used) > len(plant.u.used):
        raise DesignError(
            f"{counted(len(plant.u.used), 'input')} cannot hold {listed(plant.y_names)} at their setpoints: "
            f"name {len(plant.u.used)} of them as y"
        )
    plant.require_no_hidden_growth()
    controller = Controller._checked("LQG", *_quickest_sound_law(plant, bandwidth), bounds, plant)
    _warn_of_shortfalls(controller, as_interval(response_time) or 0)
    return controller
