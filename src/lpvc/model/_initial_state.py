"""The state at the start of a record."""

from __future__ import annotations

import numpy as np
from scipy.linalg import lapack

from lpvc.base._checks import Array
from lpvc.base._threads import one_blas_thread
from lpvc.model._delay import delay_lines
from lpvc.model._state_space import System

# The states' effects on so many output values are held at once.
_MOST_EFFECTS = 4_000_000
_LONGEST_WINDOW = 65_536
# Beyond that budget, a large model still gets the samples in which every state can reach an output, and then
# so many values for each state; but no more samples for that than the second figure.
_VALUES_PER_STATE, _LONGEST_FOR_ORDER = 8, 4096
# Up to this order a run for each state is faster than a matrix product for each sample.
_LARGEST_RUN_APART = 40
# What is left of a unit state shows in no output, even with units that are 16 digits apart.
_DIED_OUT = 1e-32
_LARGEST_GROWTH = 1e6
_NOISE_ROUNDS = 12
# Weights that change by less move the state by a thousandth of its own uncertainty.
_SETTLED = 1e-3
# The degrees of freedom of Student's t as a state's prior: tails that are heavy enough for a start far from
# the operating point, and a variance near that of the normal law.
PRIOR_FREEDOM = 4
# An estimated state may add this share to the variance of a free run's errors.
_HARMLESS_SHARE = 0.02


def prior_precision(states: Array) -> Array:
    """For each row, a white state: the precision of the normal law that acts as Student's t does there."""
    return (PRIOR_FREEDOM + states.shape[-1]) / (PRIOR_FREEDOM + (states * states).sum(axis=-1))


def _window(system: System) -> int:
    shortest = min(system.nx + _VALUES_PER_STATE * system.nx // system.ny, _LONGEST_FOR_ORDER)
    return int(np.clip(_MOST_EFFECTS // (system.nx * system.ny), shortest, _LONGEST_WINDOW))


def _run_together(system: System, scheduling: Array, gaps: Array | None, effects: Array) -> None:
    """Fill the zeros of `effects`, (nx, N, ny), by running all unit states as one matrix."""
    nx, states = system.nx, np.eye(system.nx)
    plant = np.concatenate([system.A, system.C], axis=1)
    with np.errstate(all="ignore"):
        for t, mu in enumerate(system.opened().mu(scheduling)):
            matrix = np.tensordot(mu, plant, 1)
            if gaps is not None:
                matrix[:nx] -= (np.tensordot(mu, system.K, 1) * (gaps[t] == 0)) @ matrix[nx:]
            states, outputs = np.split(matrix @ states, [nx])
            effects[:, t] = outputs.T
            # Often enough to keep out subnormal numbers, on which a product is many times slower.
            if t % 8 == 7:
                states[np.abs(states) < _DIED_OUT] = 0
                if not states.any():
                    break


def _effects(system: System, scheduling: Array, gaps: Array | None) -> Array:
    """Each state's effect on the predictions, or with no `gaps` (NaN or 0) on a free run: (N, ny, nx)."""
    lines, samples = delay_lines(system), len(scheduling)
    core = lines.core_of(system) if lines else system
    runner = core.unforced()._replace(B=core.B, D=core.D).runner()
    effects, u = np.zeros((system.nx, samples, system.ny)), np.zeros((samples, system.nu))
    if core.nx > _LARGEST_RUN_APART:
        _run_together(core, scheduling, gaps, effects[: core.nx])
    else:
        for start, effect in zip(np.eye(core.nx), effects, strict=False):
            runner.run(gaps is not None, start, u, scheduling, gaps, effect)
    if lines:
        # What a register holds reaches the core as one pulse of its input, which is far cheaper to run.
        for j, line in lines.places(core.nx):
            for arrival, state in enumerate(reversed(line)):
                u[arrival : arrival + 1, j] = 1 / lines.gain[j]
                runner.run(gaps is not None, np.zeros(core.nx), u, scheduling, gaps, effects[state])
                u[arrival : arrival + 1, j] = 0
    return effects.transpose(1, 2, 0)


def _responses(system: System, y: Array, u: Array, p: Array) -> tuple[Array, Array]:
    """The predictor's errors from x = 0, and each state's effect on its predictions."""
    prediction = np.empty_like(y)
    system.runner().run(True, np.zeros(system.nx), u, p, y, prediction)
    scheduling = system.scheduling.measured(p, np.where(np.isnan(y), prediction, y))
    return y - prediction, _effects(system, scheduling, 0 * y)


def samples_for_state(system: System, scheduling: Array, deviations: Array, least: int) -> int:
    """How many noisy samples fix the state so well that its error hardly shows in a free run over the others.

    `scheduling` is the p of the opened system. The answer lies from `least` to half the record.
    """
    lines, samples = delay_lines(system), len(scheduling)
    core, late = (lines.core_of(system), max(lines.delays)) if lines else (system, 0)
    if not core.nx or late + least >= samples // 2:
        return min(late + least, samples // 2)
    effects = _effects(core, scheduling[late:][: _window(core)], None) / deviations[:, None]
    # An unstable plant's free run is lost whatever its start.
    if _usable_length(effects) < len(effects):
        return late + least
    # In a basis in which the effects are orthonormal, the error's power is the trace of an inverse.
    left, gains, _ = np.linalg.svd(effects.reshape(-1, core.nx), full_matrices=False)
    left, count = left[:, gains > 1e-9 * gains[0]], least
    while late + count < samples // 2:
        seen = np.linalg.eigvalsh(left[: count * system.ny].T @ left[: count * system.ny])
        if np.sum(1 / np.maximum(seen, 1e-300) - 1) <= _HARMLESS_SHARE * system.ny * (samples - late - count):
            break
        count += count // 4 + 1
    return min(late + count, samples // 2)


def _usable_length(effects: Array) -> int:
    """Where an unstable predictor's late samples would start to drown the early ones."""
    sizes = np.nan_to_num(np.abs(effects).max(axis=(1, 2)), nan=np.inf)
    drowned = sizes > _LARGEST_GROWTH * sizes[: effects.shape[2] + 1].max()
    return int(drowned.argmax()) if drowned.any() else len(sizes)


def _merged(triangles: list[Array], weights: Array) -> Array:
    """The triangular factor of these factors, weighted and stacked, at a third of the cost of a dense one."""
    side = triangles[0].shape[1]
    merged = np.zeros((side, side), order="F")
    for triangle, weight in zip(triangles, weights, strict=True):
        if len(triangle):
            # The second argument is LAPACK's block size.
            merged = lapack.dtpqrt(len(triangle), min(side, 16), merged, weight * triangle, True, True)[0]
    return merged


@one_blas_thread()
def estimate_initial_state(
    system: System, y: Array, u: Array, p: Array, state_covariance: Array | None, noise_variances: Array
) -> Array:
    """The most probable state, given the prediction errors and a prior around x = 0.

    The errors are linear in the state. The noise level comes from what the fit leaves, so exact
    data give the exact state; where the samples are too few to tell, it is at least the model's.
    The prior widens for a record that starts far away.
    """
    if not system.nx or np.isnan(y[: _window(system)]).all():
        return np.zeros(system.nx)
    errors, effects = _responses(system, *(signal[: _window(system)] for signal in (y, u, p)))
    length = _usable_length(effects)
    errors, effects, seen = errors[:length], effects[:length], np.isfinite(errors[:length])
    total, counts = int(seen.sum()), np.maximum(seen.sum(axis=0), 1)
    power = np.sum(np.where(seen, errors, 0) ** 2, axis=0) / counts
    if not power.any():
        return np.zeros(system.nx)
    power[power == 0] = power.max()

    # Each output's triangular factor of [effects, errors] stands for all its samples.
    rows = (np.column_stack([effects[:, k], errors[:, k]])[seen[:, k]] for k in range(system.ny))
    factors = [np.asfortranarray(np.linalg.qr(block, "r")) if len(block) else block for block in rows]
    if state_covariance is None:
        # A state is taken to be about as large as would explain the record by itself.
        reach = np.sqrt(np.array([np.sum(factor[:, :-1] ** 2, axis=0) for factor in factors]).T @ (1 / power))
        root = np.diag(np.sqrt(total) / np.where(reach > 0, reach, np.inf))
    else:
        variances, directions = np.linalg.eigh(state_covariance)
        root = directions * np.sqrt(np.maximum(variances, 0))
    floor = np.maximum(1e-28 * power, 0 if total >= 4 * system.nx + 8 else noise_variances)
    noise = np.maximum(1e-3 * power, floor)
    whitened = _merged(factors, noise**-0.5)
    # At first the data have the say, or a start that is very far away would be taken for noise.
    precision = min(1e-3 * float(np.sum((whitened[:, :-1] @ root) ** 2)) + 1e-300, 1.0)
    for _ in range(_NOISE_ROUNDS):
        left, gains, right = np.linalg.svd(whitened[:-1, :-1] @ root)
        state = right.T @ (gains / (precision + gains**2) * (left.T @ whitened[:-1, -1]))
        spare = max(1 - np.sum(gains**2 / (precision + gains**2)) / total, 1e-3)
        misfit, before = np.append(root @ state, -1), np.append(noise, precision)
        noise = np.maximum([np.sum((factor @ misfit) ** 2) for factor in factors] / (counts * spare), floor)
        precision = min(float(prior_precision(state)), 1.0)
        if np.all(np.abs(np.append(noise, precision) - before) <= _SETTLED * before):
            break
        whitened = _merged(factors, noise**-0.5)
    return root @ state
