"""From exact covariances to a model: the deterministic part, the stochastic part, and their union.

Algorithms 2 and 3 and Lemma 2 of Mejari and Petreczky, "Realization and identification algorithm for
stochastic LPV state-space models with exogenous inputs", arXiv:1905.10113 (2019).
"""

from __future__ import annotations

import numpy as np

from lpvc.base._checks import Array
from lpvc.base._errors import DataError, IdentificationError
from lpvc.model._model import Model, require_model
from lpvc.model._state_space import System
from lpvc.realization._exact import ExactCovariances
from lpvc.realization._gain import innovation_gain
from lpvc.realization._ho_kalman import REMEDY, HankelMatrices, assemble, solve
from lpvc.realization._selection import Selection, check_selection
from lpvc.stability import _mean_square


def require_stationary(weighted_A: Array, part: str) -> float:
    radius = _mean_square.radius(weighted_A)
    if radius >= 1:
        raise IdentificationError(
            f"the {part} part is unstable (spectral radius {radius:.3g}): its Hankel matrix is too close to "
            f"singular for the noise in the covariances. {REMEDY}"
        )
    return radius


def stochastic_part(hankel: HankelMatrices, T: Array, moments: Array) -> tuple[System, Array, float]:
    """Algorithm 3: the innovation form, with no inputs, its Q, and its spectral radius."""
    covariances = solve(hankel, T[0], "noise_selection")
    radius = require_stationary(covariances.A, "stochastic")
    A, C = _mean_square.weighted(covariances.A, 1 / moments), covariances.C[0]
    gain = innovation_gain(A, covariances.B, C, T, moments)
    return System.of(A, gain.K[..., :0], C, C[:, :0])._replace(K=gain.K), gain.Q, radius


def union(deterministic: System, stochastic: System) -> System:
    """Lemma 2: the inputs and offsets drive the first block, and the noise the second."""
    first, order = deterministic.nx, deterministic.nx + stochastic.nx
    noise = order + deterministic.nu + 1
    dynamics = np.zeros((deterministic.nmu, order, noise + deterministic.ny))
    dynamics[:, :first, :first], dynamics[:, first:, first:order] = deterministic.A, stochastic.A
    dynamics[:, :first, order : noise - 1], dynamics[:, :first, noise - 1] = deterministic.B, deterministic.state_offset
    dynamics[:, first:, noise:] = stochastic.K
    readout = np.concatenate([deterministic.C, stochastic.C, deterministic.readout()[..., first:]], axis=2)
    return System.from_blocks(dynamics, readout)


def combine(deterministic: Model, stochastic: Model) -> Model:
    """The block-diagonal model whose output is one model's response to u plus another's to e: the paper's Lemma 2.

    Parameters
    ----------
    deterministic : Model
        Gives the response to u.
    stochastic : Model
        Gives the response to e.

    Returns
    -------
    Model
        Its order is the sum of theirs. `Model.minimal` removes the states that they share.

    Examples
    --------
    >>> noise = lpvc.Model([[0.9]], None, [[1]], None, K=[[0.3]], Q=[[1]])
    >>> lpvc.combine(lpvc.Model([[0.5]], [[1]], [[1]], [[0]]), noise).order
    2
    """
    first, second = (
        require_model(deterministic, "deterministic")._system,
        require_model(stochastic, "stochastic")._system,
    )
    are_affine = first.scheduling.is_affine and second.scheduling.is_affine
    if (first.nmu, first.ny) != (second.nmu, second.ny) or not are_affine:
        raise DataError("the two parts must have the same outputs and the same, external, scheduling signals")
    return Model._of(union(first, second), stochastic.Q, **(deterministic._extras() | {"state_covariance": None}))


def realize(
    covariances: ExactCovariances, selection: Selection | None = None, noise_selection: Selection | None = None
) -> Model:
    """The model with these exact covariances: the paper's Algorithms 2 and 3.

    Parameters
    ----------
    covariances : ExactCovariances
        What is to be realized.
    selection : Selection, optional
        That of the deterministic part.
    noise_selection : Selection, optional
        That of the stochastic part, which comes in innovation form.

    Returns
    -------
    Model
        The part that has a selection, or the block-diagonal union of both.

    Raises
    ------
    IdentificationError
        If a selection is singular.

    Examples
    --------
    >>> model = lpvc.Model([[0.5]], None, [[1.0]], None, K=[[0.3]], Q=[[2.0]])
    >>> back = lpvc.realize(lpvc.ExactCovariances(model, [1.0]), noise_selection=lpvc.Selection([((), 0)], [((0,), 0)]))
    >>> round((back.C @ back.K).item(), 9), round(back.Q.item(), 9)
    (0.3, 2.0)
    """
    if not isinstance(covariances, ExactCovariances):
        raise DataError(f"covariances must be lpvc.ExactCovariances, not {type(covariances).__name__}")
    letters, D = len(covariances.moments), covariances.markov(())
    ny, nu = D.shape
    deterministic = None
    if selection is not None:
        check_selection(selection, "selection", letters, ny, nu)
        deterministic = solve(assemble(covariances.markov, selection, letters), D, "selection")
    if noise_selection is None:
        if deterministic is None:
            raise DataError("realize needs a selection, a noise_selection, or both")
        return Model._of(deterministic)
    check_selection(noise_selection, "noise_selection", letters, ny, ny)
    hankel = assemble(covariances.stochastic, noise_selection, letters)
    stochastic, Q, _ = stochastic_part(hankel, covariances.T, covariances.moments)
    return Model._of(stochastic if deterministic is None else union(deterministic, stochastic), Q)
