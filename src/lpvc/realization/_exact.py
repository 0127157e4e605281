"""A model's exact covariances."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from lpvc.base._checks import Array, as_covariance, as_moments, read_only
from lpvc.base._errors import DataError
from lpvc.model._model import Model, require_model
from lpvc.model._state_space import System
from lpvc.signals._words import Word, as_word
from lpvc.stability import _mean_square


def root_moment(moments: Array | list[float], word: Word) -> float:
    return math.sqrt(math.prod(moments[letter] for letter in word))


def covariance_system(A: Array, B: Array, C: Array, D: Array, drive: Array, moments: Array) -> System:
    """For white signals v with E[v v' mu_s^2] = drive_s: the system whose sub-Markov parameters are
    the covariances of y = C x + D v, E[y(t) y(t-|w|)' mu_w] / sqrt(m_w). The empty word gives E[y y']."""
    scaled = _mean_square.weighted(A, moments)
    S = _mean_square.stationary_covariance(scaled, (B @ drive @ B.transpose(0, 2, 1)).sum(axis=0))
    G = scaled @ S @ C.T + B @ drive @ D.T / np.sqrt(moments)[:, None, None]
    return System.of(scaled, G, C, C @ S @ C.T + D @ drive[0] @ D.T / moments[0])


class ExactCovariances:
    """The covariances of a model's output under white, centred and independent u, p and e, as the paper defines them.

    Parameters
    ----------
    model : Model
        It must be stationary and of the paper's class, with constant C and D and no offsets. Any other raises
        DataError. A slice of Q that is zero counts as ``m_s Q[0]``.
    moments : array_like
        ``m_s = E[mu_s**2]`` for each entry of mu.
    input_covariance : array_like, shape (nu, nu), optional
        ``E[u u']``. By default the identity.

    Examples
    --------
    >>> model = lpvc.Model([[0.0]], [[0.0]], [[1.0]], [[0.0]], K=[[0.5]], Q=[[1.0]])
    >>> exact = lpvc.ExactCovariances(model, [1.0])
    >>> exact.stochastic(()).item(), exact.stochastic((0,)).item()
    (1.25, 0.5)
    """

    __slots__ = ("_T", "_deterministic", "_moments", "_stochastic", "_system")

    def __init__(self, model: Model, moments: ArrayLike, input_covariance: ArrayLike | None = None) -> None:
        self._system = system = require_model(model)._system
        self._moments = m = as_moments(moments, system.nmu).copy()
        has_offsets = system.state_offset.any() or system.output_offset.any()
        if not system.scheduling.is_affine or system.has_scheduled_output() or has_offsets:
            raise DataError(
                "exact covariances need a model with constant C and D, and no offsets, polynomials or self-scheduling"
            )
        radius = model.spectral_radius(m)
        if radius >= 1:
            raise DataError(f"the model has no covariances: its spectral radius is {radius:.4g}, and must be below 1")
        given = np.eye(system.nu) if input_covariance is None else input_covariance
        weights = m[:, None, None]
        inputs = weights * as_covariance(given, "input_covariance", system.nu)
        Q = np.where(model.Q.any(axis=(1, 2), keepdims=True), model.Q, weights * model.Q[0])
        self._deterministic = covariance_system(system.A, system.B, system.C[0], system.D[0], inputs, m)
        self._stochastic = covariance_system(system.A, system.K, system.C[0], np.eye(system.ny), Q, m)
        self._T = self._stochastic.D[0] - Q[0] / m[0] + Q / weights

    def __getstate__(self) -> tuple[Any, ...]:
        return self._moments, self._T, self._system[:4], self._deterministic[:4], self._stochastic[:4]

    def __setstate__(self, state: tuple[Any, ...]) -> None:
        self._moments, self._T, *systems = state
        self._system, self._deterministic, self._stochastic = (
            System.of(A, B, C[0], D[0]) for A, B, C, D, *_ in systems
        )

    @property
    def moments(self) -> Array:
        return read_only(self._moments)

    @property
    def T(self) -> Array:
        """E[s s' mu^2] / m for each letter, (letters, ny, ny), where s is the stochastic part."""
        return read_only(self._T)

    def markov(self, word: Sequence[int]) -> Array:
        """The paper's Psi_uy, which is the sub-Markov parameter.

        Parameters
        ----------
        word : tuple of int
            The paper's word: indices into mu, counted from 0, the oldest first.

        Returns
        -------
        ndarray, shape (ny, nu)

        Examples
        --------
        >>> exact = lpvc.ExactCovariances(lpvc.Model([[0.5]], [[3]], [[1]], [[0]], K=[[0.5]], Q=[[3]]), [1.0])
        >>> exact.markov((0, 0)).tolist()
        [[1.5]]
        """
        return self._system.markov(as_word(word, "word", len(self._moments)))

    def stochastic(self, word: Sequence[int]) -> Array:
        """The paper's Psi_s, the covariance of the stochastic part. The empty word gives its variance.

        Parameters
        ----------
        word : tuple of int
            The paper's word: indices into mu, counted from 0, the oldest first.

        Returns
        -------
        ndarray, shape (ny, ny)

        Examples
        --------
        >>> exact = lpvc.ExactCovariances(lpvc.Model([[0.5]], [[3]], [[1]], [[0]], K=[[0.5]], Q=[[3]]), [1.0])
        >>> exact.stochastic(()).round(9).tolist()
        [[4.0]]
        """
        return self._stochastic.markov(as_word(word, "word", len(self._moments)))

    def deterministic(self, word: Sequence[int]) -> Array:
        """The paper's Lambda_d, the covariance of the deterministic part. The empty word gives its variance.

        Parameters
        ----------
        word : tuple of int
            The paper's word: indices into mu, counted from 0, the oldest first.

        Returns
        -------
        ndarray, shape (ny, ny)

        Examples
        --------
        >>> exact = lpvc.ExactCovariances(lpvc.Model([[0.5]], [[3]], [[1]], [[0]], K=[[0.5]], Q=[[3]]), [1.0])
        >>> exact.deterministic(()).round(9).tolist()
        [[12.0]]
        """
        return self._deterministic.markov(as_word(word, "word", len(self._moments)))
