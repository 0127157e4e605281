"""`design_pid`. The law, by backward differences and with times in samples:

    I(t) = I(t-1) + Kp (b Δr - Δy) + Kp / Ti (r - y)
    D(t) = (Tf D(t-1) - Kp Td Δy) / (Tf + 1)
    v(t) = I(t) + D(t)

At rest Δr, Δy and D are zero, so a change of the gains does not move u.
"""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

from lpvc.base._checks import Array, as_finite, as_flag
from lpvc.base._errors import AssumptionWarning, DataError, DesignError, warn
from lpvc.base._guard import guarded
from lpvc.control._controller import Controller
from lpvc.control._law import Equations, scheduled, stacked, symbols
from lpvc.control._plant import Plant
from lpvc.control._region import functions
from lpvc.control._request import Channel, as_limits, as_plant, as_positive
from lpvc.control._tuning import Tuning
from lpvc.model._model import Model
from lpvc.results._fit import Fit

# By the number of channels that vary smoothly: the degree of the gains' logarithms, and the nodes along each channel.
_DEGREE, _NODES = (0, 3, 3, 2, 2), (1, 13, 5, 4, 3)
# The share by which a loop on the grid may pass a limit that was imposed at the nodes. Where it passes it by more, so
# many of the worst points join the nodes, and the tuning goes on, so many times.
_SLACK, _JOINING, _ATTEMPTS = 0.01, 6, 4
# The share by which the law's polynomials may miss a gain.
_MISS = 0.003


def _equations(gains: Array, sign: float, weight: float) -> Equations:
    """From rows of Kp, Ti, and with a derivative Td and Tf."""
    Kp, Ti, Td, Tf = np.pad(gains, ((0, 4 - len(gains)), (0, 0)))[..., None, None]
    Kp, points = sign * Kp, gains.shape[1]
    integral, derivative, last_y, last_r, r, y, _, clipped = symbols(*[1] * 8)
    integral = integral + Kp * (weight * (r - last_r) - (y - last_y)) + Kp / Ti * (r - y)
    derivative = (Tf * derivative - Kp * Td * (y - last_y)) / (Tf + 1)
    # Back-calculation with the time Ti. A PI's integral then follows the clipped u as a lag, and cannot pass a limit.
    dynamics = stacked(points, integral + clipped / (Ti + 1), derivative, y, r)
    r, y, one, u = symbols(1, 1, 1, 1)
    start = stacked(points, u - Kp / Ti * (r - y), 0 * one, y, r)
    return Equations(dynamics, (integral + derivative)[..., :-1], start)


def _law(plant: Plant, gains: Array, sign: float, weight: float) -> tuple[Model, Array]:
    exact = _equations(gains, sign, weight)
    # A filter's pole counts by its distance from 1.
    kept = np.eye(*exact.dynamics.shape[1:])
    return scheduled(plant, exact, lambda near: np.allclose(near.dynamics - kept, exact.dynamics - kept, _MISS, 0))


def _refuse_limits(plant: Plant, excess: Array, p: Array, limits: tuple[float, float]) -> DesignError:
    kind, worst = np.unravel_index(excess.argmax(), excess.shape)
    limit, what = limits[int(kind == 2)], ("a sensitivity", "a complementary sensitivity", "a noise gain")[kind]
    return DesignError(
        f"no PID meets the limits: the nearest has {what} of {excess.max() * limit:.3g}{plant.at(p[worst])}, against "
        f"{limit:g}. Raise max_sensitivity or noise_gain, narrow p_range, or use design_lqg"
        + (". A longer record would help too, as the limits hold across the fit's uncertainty" if plant.draws else "")
    )


@guarded
def design_pid(
    fit: Fit | Model,
    *,
    y: Channel = 0,
    u: Channel = 0,
    max_sensitivity: float = 1.6,
    noise_gain: float = 10,
    derivative: bool = True,
    setpoint_weight: float = 0.5,
    limits: ArrayLike | None = None,
    robust: bool = True,
    y_range: ArrayLike | None = None,
    u_range: ArrayLike | None = None,
    p_range: ArrayLike | None = None,
) -> Controller:
    """Tune a PID whose gains are smooth functions of p, as MATLAB's ``pidtune`` does for a linear plant.

    It has the least integrated absolute error after a load step at the plant's input, within the limits on the
    sensitivity and the noise gain. Those hold at every p in the range, and across the fit's uncertainty.

    Parameters
    ----------
    fit : Fit or Model
        The plant. A Model has no uncertainty, and needs `y_range` and `u_range`.
    y, u : int or str, default 0
        The output to control and the input to do it with, by position or by name.
    max_sensitivity : float, default 1.6
        The limit on the peaks of the sensitivity S and of 1 - S. 1.4 is cautious, and 2 is aggressive.
    noise_gain : float, default 10
        The limit on the gain from the sensor's noise to u, with y and u in units of their standard deviations in the
        record. Where holding a setpoint takes more gain than that, the limit is 1.2 times what it takes.
    derivative : bool, default True
        False gives a PI.
    setpoint_weight : float, default 0.5
        The share of a step in the setpoint that the proportional part sees. Less gives less overshoot.
    limits : (float, float), optional
        The lowest and the highest u.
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
        If the plant's gain changes sign or is too uncertain, if no PID stabilises it or meets the limits, or if the
        model schedules on its own signals.

    Examples
    --------
    >>> plant = lpvc.Model([[0.9]], [[[0.3]], [[0.2]]], [[1]], [[0]])
    >>> controller = lpvc.design_pid(plant, y_range=(0, 1), u_range=(0, 1), p_range=(-1, 1), derivative=False)
    >>> round(controller.gains(-1).Kp / controller.gains(1).Kp)
    5
    """
    peak_limit, noise_limit = as_positive(max_sensitivity, "max_sensitivity", 1), as_positive(noise_gain, "noise_gain")
    if not 0 <= (weight := float(as_finite(setpoint_weight, "setpoint_weight", ()))) <= 1:
        raise DataError(f"setpoint_weight must be from 0 to 1, not {weight:g}")
    rows, bounds = 4 if as_flag(derivative, "derivative") else 2, as_limits(limits, 1)
    plant = as_plant(fit, y, u, robust, y_range, u_range, p_range)
    if len(plant.y.used) > 1 or len(plant.u.used) > 1:
        raise DataError("a PID has one y and one u: name those, or use design_lqg for several")
    plant.require_no_hidden_growth()
    sign, region = plant.sign(np.eye(1)), plant.region

    polynomials = region.up_to(_DEGREE[len(region.smooth)])
    nodes, grid = region.nodes(_NODES[len(region.smooth)]), region.grid()
    tuning = Tuning(plant.fractions(nodes), functions(polynomials, nodes), sign, peak_limit, noise_limit)
    check = Tuning(plant.on_grid, functions(polynomials, grid), sign, peak_limit, noise_limit)
    if (point := tuning.start(rows)) is None:
        raise DesignError("no PID was found that stabilises the plant over the range of p: use design_lqg")
    for _ in range(_ATTEMPTS):
        point = tuning.optimum(point)
        if (excess := check.excess(point)).max() < 1 + _SLACK or tuning.excess(point).max() > 1 + _SLACK:
            break
        nodes = np.vstack([nodes, grid[np.argsort(-excess.max(axis=0))[:_JOINING]]])
        tuning = Tuning(plant.fractions(nodes), functions(polynomials, nodes), sign, peak_limit, noise_limit)
    if not excess.max() < 1 + 2 * _SLACK:
        raise _refuse_limits(plant, excess, grid, (peak_limit, noise_limit))

    law, start = _law(plant, np.exp(point @ functions(polynomials, region.nodes()).T), sign, weight)
    controller = Controller._checked("PID" if derivative else "PI", law, start, bounds, plant)
    if (peak := controller.margins().Ms) > (1 + 3 * _SLACK) * peak_limit:
        fault = (
            f"the sensitivity peaks at {peak:.3g}, and not {peak_limit:g}, as the gains vary too much for polynomials"
        )
        warn(AssumptionWarning(f"{fault}: give a narrower p_range"))
    return controller
