"""`design_observer`: the Kalman filter of `design_lqg` alone, as a model whose predictor it is."""

from __future__ import annotations

import dataclasses
import itertools

import numpy as np
from numpy.typing import ArrayLike

from lpvc.base._checks import Array
from lpvc.base._errors import DesignError
from lpvc.base._guard import guarded
from lpvc.base._wording import listed
from lpvc.control import _riccati
from lpvc.control._frequency import Frozen
from lpvc.control._plant import Channels, Plant, at_rest, without_hidden_modes
from lpvc.control._region import fitted, functions
from lpvc.control._request import Choice, as_bandwidth, as_plant
from lpvc.model._linearization import determinant_signs
from lpvc.model._model import Model
from lpvc.model._state_space import System
from lpvc.results._fit import Fit
from lpvc.scheduling._scheduling import linear_terms

# As in `design_lqg`, but higher, as no loop loses phase by it. The estimate then takes about the response time.
_WALK = 1.0
# The share of their largest entry by which the polynomials may miss the gains, and the model's own matrices.
_GAIN_MISS, _MODEL_MISS = 0.01, 1e-6
# In radians a sample: the ends of the bandwidth that is chosen from the plant's poles.
_SLOWEST, _FASTEST = 0.01, 0.5
# So many choices of the disturbances are tried for each number of loads.
_MOST_CHOICES = 100


def _own_pace(plant: Plant) -> float:
    """The geometric mean of the poles' frequencies, without those of a dead time."""
    poles = plant.on_grid[0].poles.astype(complex)
    rates = np.abs(np.log(poles[np.abs(poles) > np.exp(-np.pi)])).clip(_SLOWEST, _FASTEST)
    return float(np.exp(np.log(rates).mean())) if len(rates) else _FASTEST


def _disturbances(plant: Plant, frozen: Frozen) -> tuple[Array, Array]:
    """As many loads on u as the outputs tell apart at every p, and a bias on each output that is left."""
    (ny, nu), nx = frozen.D.shape[1:], frozen.A.shape[1]
    for count in range(min(ny, nu), -1, -1):
        choices = itertools.product(*(itertools.combinations(range(n), count) for n in (nu, ny)))
        for inputs, outputs in itertools.islice(choices, _MOST_CHOICES):
            loads = np.pad(np.eye(nu)[:, inputs], ((0, 0), (0, ny - count)))
            biases = np.pad(np.delete(np.eye(ny), outputs, axis=1), ((0, 0), (count, 0)))
            if abs(determinant_signs(at_rest(frozen, loads) + np.pad(biases, (nx, 0))).mean()) == 1:
                return loads, biases
    raise DesignError(
        f"a constant disturbance cannot be told from the plant's own state by {listed(plant.y_names)} at every p: "
        "give a narrower p_range, or measure other outputs"
    )


def _in_its_units(plant: Plant, system: System, nodes: Array, loads: Array, biases: Array, L: Array) -> list[Array]:
    """The observer's dynamics and readout at the nodes, for all the outputs."""
    measured, spread = np.eye(system.ny)[list(plant.y.used)], plant.y.scale[:, None]
    A, B, C, D = _riccati.with_disturbances(
        Frozen.of(system, nodes), plant.u.scale[:, None] * loads, measured.T @ (spread * biases)
    )
    state_offset, output_offset = (system.mu(nodes) @ stack for stack in (system.state_offset, system.output_offset))
    state_offset = np.pad(state_offset, ((0, 0), (0, len(biases))))
    return [np.dstack([A, B, state_offset, A @ L @ (measured / spread)]), np.dstack([C, D, output_offset])]


@guarded
def design_observer(
    fit: Fit | Model,
    response_time: float | None = None,
    *,
    y: Choice = None,
    y_range: ArrayLike | None = None,
    u_range: ArrayLike | None = None,
    p_range: ArrayLike | None = None,
) -> Model:
    """Design a gain-scheduled Kalman filter that follows a constant disturbance, as a soft sensor.

    It is MATLAB's ``kalman`` with the noise chosen from a response time. The disturbances are loads on the inputs, as
    far as the outputs tell those apart, and biases on the other outputs.

    Parameters
    ----------
    fit : Fit or Model
        The plant. A Model needs `y_range` and `u_range`.
    response_time : float, optional
        About the time in which the estimates take up a step in a disturbance, in the unit of dt. A shorter one lets
        more noise through. By default it is as quick as the plant's poles.
    y : int, str or a list of them, optional
        The outputs that will be measured, by position or by name. By default, all. The others are estimated.
    y_range, u_range, p_range : array_like, shape (channels, 2), optional
        The usual (low, high) of each of the model's channels, in place of what the record shows.

    Returns
    -------
    Model
        The plant with a state for each disturbance after its own, and with the filter's gain as K. Its `predict`, that
        of its `stepper` and that of its C code run the filter. They take NaN for an output that is not measured.

    Raises
    ------
    DesignError
        If the outputs do not show an unstable mode, or the model schedules on its own signals.

    Examples
    --------
    >>> plant = lpvc.Model([[0.9]], [[0.1]], [[1]], [[0]])
    >>> observer = lpvc.design_observer(plant, 10, y_range=(0, 1), u_range=(0, 1)).stepper()
    >>> [observer.predict(u=0, p=None, y=0.3).round(6).item() for _ in range(100)][-1]
    0.3
    """
    plant = as_plant(fit, y, None, False, y_range, u_range, p_range)
    plant.require_no_hidden_growth("observed")
    if not plant.cores[0].nx:
        raise DesignError(f"the inputs have no effect on {listed(plant.y_names)}: measure other outputs")
    bandwidth = _own_pace(plant) if response_time is None else as_bandwidth(response_time, plant, 0)
    model, system, region = plant.model, plant.model._system, plant.region
    # A drift that no input drives would compete with the disturbances, which take its place.
    everything = dataclasses.replace(plant, y=Channels(tuple(range(system.ny)), *plant.y[1:]))
    if len((projection := without_hidden_modes(everything.standard(system)))[0]) < system.nx:
        system = system.projected(*projection)

    own = linear_terms(system.external) if system.scheduling.is_affine else system.scheduling.terms or ()
    own = tuple(term for term in own if set(np.flatnonzero(term)) <= set(region.varying))
    nodes, standard = region.nodes(least=1 + np.max(own, initial=0)), plant.standard(system)
    loads, biases = _disturbances(plant, Frozen.of(standard, region.grid()))
    gain = _riccati.typical_gain(plant.fractions(nodes)[0], bandwidth)
    walks = _WALK * bandwidth * np.where(loads.any(axis=0), 1 / gain[:, 0], 1)
    L = _riccati.kalman_gain(_riccati.with_disturbances(Frozen.of(standard, nodes), loads, biases), 1 / gain, walks)
    if not np.isfinite(L).all():
        raise DesignError(f"the plant has an unstable mode that {listed(plant.y_names)} does not show at every p")

    exact = _in_its_units(plant, system, nodes, loads, biases, L)
    values = np.concatenate([exact[0], np.pad(exact[1], ((0, 0), (0, 0), (0, system.ny)))], axis=1)
    allowed = np.where(np.arange(values.shape[2]) < exact[1].shape[2], _MODEL_MISS, _GAIN_MISS)
    for scheduling in region.ever_finer(own):
        miss = np.tensordot(functions(scheduling, nodes), fitted(scheduling, nodes, values), 1) - values
        if (np.abs(miss) <= allowed * np.abs(values).max(axis=0)).all():
            break
    dynamics, readout = (fitted(scheduling, nodes, part) for part in exact)
    observer = System.from_blocks(dynamics, readout, scheduling)

    mu = observer.mu(grid := region.grid())
    A, K, C = (np.tensordot(mu, stack, 1) for stack in (observer.A, observer.K, observer.C))
    if (radii := np.abs(np.linalg.eigvals(A - K @ C)).max(axis=1)).max() >= 1:
        raise DesignError(
            f"no stable filter was found{plant.at(grid[radii.argmax()])}, where {listed(plant.y_names)} may not show "
            "a mode that does not decay: give a narrower p_range, or measure other outputs"
        )
    return Model._of(observer, **model._extras() | {"state_covariance": None})
