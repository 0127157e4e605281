"""What every estimator runs under."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import ParamSpec, TypeVar

import numpy as np

from lpvc.base._errors import IdentificationError
from lpvc.base._threads import one_blas_thread, one_pool

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


def guarded(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """With `workers` as the only threads, and with no warning or error of NumPy's reaching the caller.

    Trial models overflow as a matter of course, and the results are checked for that.
    """

    @functools.wraps(function)
    def call(*arguments: Arguments.args, **keywords: Arguments.kwargs) -> Result:
        try:
            with one_blas_thread(), one_pool(), np.errstate(all="ignore"):
                return function(*arguments, **keywords)
        except np.linalg.LinAlgError as error:
            raise IdentificationError(
                f"the equations for these data are singular ({error}): try a lower order, or leave out signals "
                "that follow exactly from others"
            ) from error

    return call
