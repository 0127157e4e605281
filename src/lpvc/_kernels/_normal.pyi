from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from lpvc._kernels._recursion import Runner

_Array = NDArray[np.float64]

def accumulate(
    runner: Runner,
    predict: bool,
    output_letters: int,
    weight: _Array | None,
    y: _Array,
    u: _Array,
    p: _Array,
    spans: NDArray[np.int64],
    x0: _Array,
    poll: Callable[[], None],
    chosen: NDArray[np.bool_] | None = ...,
) -> tuple[_Array, _Array, _Array, _Array, _Array] | None: ...
