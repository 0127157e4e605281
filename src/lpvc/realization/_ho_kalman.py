"""A, B and C from sub-Markov parameters, through the four Hankel matrices of a selection.

The basis-reduced Ho-Kalman algorithm, as Algorithm 1 of Mejari and Petreczky, "Realization and identification
algorithm for stochastic LPV state-space models with exogenous inputs", arXiv:1905.10113 (2019).
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from lpvc.base._checks import MAX_CHANNELS, Array, as_count, as_finite
from lpvc.base._errors import AssumptionWarning, DataError, IdentificationError, warn
from lpvc.model._model import Model
from lpvc.model._state_space import System
from lpvc.realization._selection import Selection, check_selection
from lpvc.signals._words import Word

Markov = Callable[[Word], Array]

_SINGULAR = 1e13
_BADLY_CONDITIONED = 1e8
REMEDY = "Choose other rows and columns, or fewer; identify_covariance(data).selection is a well-conditioned choice"


class HankelMatrices(NamedTuple):
    """What the paper's Algorithm 1 reads of the sub-Markov parameters.

    Attributes
    ----------
    main : ndarray, shape (n, n)
        The selected rows and columns.
    shifted : ndarray, shape (letters, n, n)
        The same with each letter between the column's word and the row's.
    inputs : ndarray, shape (letters, n, nu)
        The selected rows, for each letter as a column.
    outputs : ndarray, shape (ny, n)
        The selected columns, for the empty word as a row.

    Examples
    --------
    >>> first = lpvc.Selection([((), 0)], [((0,), 0)])
    >>> lpvc.hankel_matrices(lambda word: 0.5 ** len(word), first, letters=1).main.tolist()
    [[0.5]]
    """

    main: Array  # (n, n)
    shifted: Array  # (letters, n, n)
    inputs: Array  # (letters, n, nu)
    outputs: Array  # (ny, n)


def assemble(markov: Markov, selection: Selection, letters: int) -> HankelMatrices:
    rows, columns = selection.rows, selection.columns
    middles = [(), *((letter,) for letter in range(letters))]
    squares = np.array([[[markov(c + middle + r)[i, j] for c, j in columns] for r, i in rows] for middle in middles])
    inputs = np.array([[markov(middle + r)[i] for r, i in rows] for middle in middles[1:]])
    return HankelMatrices(squares[0], squares[1:], inputs, np.array([markov(c)[:, j] for c, j in columns]).T)


def _condition(matrix: Array) -> float:
    """After scaling rows and columns, whose sizes only reflect the signals' units."""
    for axis in (1, 0):
        sizes = np.abs(matrix).max(axis=axis, keepdims=True)
        if not sizes.all():
            return np.inf
        matrix = matrix / sizes
    strengths = np.linalg.svd(matrix, compute_uv=False)
    return float(strengths[0] / strengths[-1]) if strengths[-1] > 1e-300 else np.inf


def solve(hankel: HankelMatrices, D: Array, name: str) -> System:
    condition = _condition(hankel.main)
    if condition > _SINGULAR:
        raise IdentificationError(f"the Hankel matrix of {name} is singular: its rank is below its size. {REMEDY}")
    if condition > _BADLY_CONDITIONED:
        warn(AssumptionWarning(f"the Hankel matrix of {name} is badly conditioned ({condition:.1e}). {REMEDY}"))
    both = np.linalg.solve(hankel.main, np.concatenate([hankel.shifted, hankel.inputs], axis=2))
    return System.of(both[..., : len(hankel.main)], both[..., len(hankel.main) :], hankel.outputs, D)


def _tabulate(
    markov: Callable[[Word], ArrayLike] | Mapping[Word, ArrayLike], selection: Selection, letters: int
) -> dict[Word, Array]:
    """The caller's function at each word that is needed, checked."""
    if not isinstance(markov, Mapping) and not callable(markov):
        raise DataError(f"markov must be a function or a mapping from words to matrices, not {type(markov).__name__}")

    def value(word: Word) -> Array:
        if isinstance(markov, Mapping) and word not in markov:
            raise DataError(f"markov has no entry for the word {word}: selection.words(letters) lists those needed")
        matrix = markov[word] if isinstance(markov, Mapping) else markov(word)
        return np.atleast_2d(as_finite(matrix, f"markov({word})"))

    letters = as_count(letters, "letters", 1, MAX_CHANNELS + 1)
    shape = value(()).shape
    check_selection(selection, "selection", letters, shape[0], shape[1])
    return {word: as_finite(value(word), f"markov({word})", shape[:2]) for word in selection.words(letters)}


def hankel_matrices(
    markov: Callable[[Word], ArrayLike] | Mapping[Word, ArrayLike], selection: Selection, *, letters: int
) -> HankelMatrices:
    """The paper's four Hankel matrices.

    Parameters
    ----------
    markov : callable or dict
        Gives the (ny, nu) sub-Markov parameter of each word.
    selection : Selection
        The rows and columns of the Hankel matrix.
    letters : int
        The length of mu, the constant included.

    Returns
    -------
    HankelMatrices

    Examples
    --------
    >>> first = lpvc.Selection([((), 0)], [((0,), 0)])
    >>> lpvc.hankel_matrices(lambda word: 0.5 ** len(word), first, letters=1).shifted.tolist()
    [[[0.25]]]
    """
    return assemble(_tabulate(markov, selection, letters).__getitem__, selection, letters)


def ho_kalman(
    markov: Callable[[Word], ArrayLike] | Mapping[Word, ArrayLike], selection: Selection, *, letters: int
) -> Model:
    """The model with these sub-Markov parameters: the paper's Algorithm 1.

    ::

        A_s = inv(main) shifted_s,   B_s = inv(main) inputs_s,   C = outputs,   D = markov(())

    It is exact if the selection has the rank of the whole Hankel matrix, and loses digits with the condition number of
    ``main``. A singular one raises IdentificationError, and a condition number above 1e8 gives an AssumptionWarning.

    Parameters
    ----------
    markov : callable or dict
        Gives the (ny, nu) sub-Markov parameter of each word.
    selection : Selection
        The rows and columns of the Hankel matrix.
    letters : int
        The length of mu, the constant included.

    Returns
    -------
    Model

    Examples
    --------
    >>> selection = lpvc.Selection([((), 0)], [((0,), 0)])
    >>> lpvc.ho_kalman(lambda word: 0.5 ** len(word), selection, letters=1).A.tolist()
    [[[0.5]]]
    """
    table = _tabulate(markov, selection, letters)
    return Model._of(solve(assemble(table.__getitem__, selection, letters), table[()], "selection"))
