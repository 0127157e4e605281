import numpy as np
from numpy.typing import NDArray

_Array = NDArray[np.float64]

def value(A: _Array, basis: _Array, corners: _Array, rate: float) -> float: ...
def derivatives(A: _Array, basis: _Array, corners: _Array, rate: float) -> tuple[_Array, _Array]: ...
