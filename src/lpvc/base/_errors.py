"""The exceptions and warnings."""

from __future__ import annotations

import builtins
import importlib
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from types import FrameType
from typing import Any


class Error(Exception):
    """Base of every error that lpvc raises.

    Examples
    --------
    >>> issubclass(lpvc.DataError, lpvc.Error)
    True
    """


class DataError(Error, ValueError):
    """An argument, a record or a file cannot be used as it is. It is also a ValueError.

    Examples
    --------
    >>> lpvc.Data([1, 2, 3], u=[0, 1])  # doctest: +IGNORE_EXCEPTION_DETAIL
    Traceback (most recent call last):
    lpvc.DataError: u has 2 samples, but y has 3
    """


class FileError(DataError, OSError):
    """A file cannot be opened, read or written. It is also a DataError and an OSError.

    Examples
    --------
    >>> lpvc.load("absent.json")  # doctest: +IGNORE_EXCEPTION_DETAIL
    Traceback (most recent call last):
    lpvc.FileError: cannot read absent.json
    """

    def __reduce__(self) -> tuple[Any, ...]:
        # Without this, tblib, which carries errors across Dask, cannot rebuild a class with two built-in bases.
        return type(self), self.args, self.__dict__


class IdentificationError(Error):
    """The data are well formed, but the method gives no model from them.

    Examples
    --------
    >>> first = lpvc.Selection([((), 0)], [((0,), 0)])
    >>> lpvc.ho_kalman(lambda word: 0.0, first, letters=1)  # doctest: +IGNORE_EXCEPTION_DETAIL
    Traceback (most recent call last):
    lpvc.IdentificationError: the Hankel matrix is singular
    """


class DesignError(Error):
    """The model is well formed, but the controller that was asked for cannot be had from it. The message says why.

    Examples
    --------
    >>> plant = lpvc.Model([[0.5]], [[[0]], [[1]]], [[1]], [[0]])
    >>> lpvc.design_pid(plant, y_range=(0, 1), u_range=(0, 1), p_range=(-1, 2))  # doctest: +IGNORE_EXCEPTION_DETAIL
    Traceback (most recent call last):
    lpvc.DesignError: the static gain from u1 to y1 changes sign within the range of p
    """


class MissingExtraError(Error, ImportError):
    """An optional dependency is not installed. It is also an ImportError, and its message says what to install.

    Examples
    --------
    >>> try:
    ...     system = lpvc.Model([[0.5]], [[1]], [[1]], [[0]]).to_control()
    ... except lpvc.MissingExtraError:
    ...     system = None
    """


class Warning(builtins.UserWarning):
    """Base of every warning that lpvc gives. Those of a fit are also in `Fit.warnings`.

    Examples
    --------
    >>> import warnings
    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("error", lpvc.Warning)  # in a pipeline: stop on any doubt
    ...     y = lpvc.Model([[0.5]], [[1]], [[1]], [[0]]).simulate([1, 0])
    """


class AssumptionWarning(Warning):
    """The signals break an assumption of the method or of the model, or a fit explains less than it should.

    Examples
    --------
    >>> import warnings
    >>> model = lpvc.Model([[[0.5]], [[0.2]]], [[1]], [[1]], [[0]], polynomials=lpvc.Polynomials([[2]], [(0, 1)]))
    >>> with warnings.catch_warnings(record=True) as caught:
    ...     warnings.simplefilter("always")
    ...     y = model.simulate(u=[1, 1], p=[0.5, 7])  # p leaves the model's range
    >>> caught[0].category is lpvc.AssumptionWarning
    True
    """


class StabilityWarning(Warning):
    """A model is unstable or has unstable frozen poles, or a simulation diverged.

    Examples
    --------
    >>> import warnings
    >>> with warnings.catch_warnings(record=True) as caught:
    ...     warnings.simplefilter("always")
    ...     y = lpvc.Model([[2.0]], [[1]], [[1]], [[0]]).simulate(np.ones(2000))
    >>> caught[0].category is lpvc.StabilityWarning
    True
    """


class ConvergenceWarning(Warning):
    """An iteration stopped before it converged, or the time limit ended a search.

    Examples
    --------
    >>> u = np.sin(np.arange(200) ** 2)
    >>> data = lpvc.Data(lpvc.Model([[0.9]], [[1]], [[1]], [[0]]).simulate(u), u)
    >>> import warnings
    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("ignore", lpvc.Warning)
    ...     fit = lpvc.refine(lpvc.Model([[0.1]], [[5]], [[1]], [[0]]), data, max_iter=1)
    >>> any(isinstance(warning, lpvc.ConvergenceWarning) for warning in fit.warnings)
    True
    """


_COLLECTED: ContextVar[list[Warning] | None] = ContextVar("collected", default=None)


@contextmanager
def collected_warnings() -> Iterator[list[Warning]]:
    """Within it, lpvc's warnings in this thread go to a list. The warning filters would be those of all threads."""
    token = _COLLECTED.set(collected := list[Warning]())
    try:
        yield collected
    finally:
        _COLLECTED.reset(token)


def warn(warning: Warning) -> None:
    """Give a warning at the first caller outside the package, however deep it arose."""
    if (collected := _COLLECTED.get()) is not None:
        collected.append(warning)
        return
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame is not None and frame.f_globals.get("__name__", "").partition(".")[0] in ("lpvc", "contextlib"):
        frame, level = frame.f_back, level + 1
    warnings.warn(warning, stacklevel=level)


def import_extra(module: str, extra: str, purpose: str) -> Any:
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise MissingExtraError(
            f'{purpose} needs {module.partition(".")[0]}: install the "{extra}" extra, with pip install "lpvc[{extra}]"'
        ) from error
