import numpy as np
from numpy.typing import NDArray

_Array = NDArray[np.float64]

def gain(
    A: _Array, G: _Array, C: _Array, T: _Array, moments: _Array, max_iter: int, tol: float
) -> tuple[_Array, _Array, _Array, int, str]: ...
