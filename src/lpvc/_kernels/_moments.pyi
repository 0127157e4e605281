import numpy as np
from numpy.typing import NDArray

_Array = NDArray[np.float64]
_Integers = NDArray[np.int32]

def version() -> str: ...
def variant() -> str: ...

class WordSums:
    def __init__(
        self, lengths: _Integers, letters: _Integers, cuts: _Integers | None, ny: int, nr: int, scheduling: int
    ) -> None: ...
    def sums(self, y: _Array, r: _Array, p: _Array, spans: NDArray[np.int64]) -> _Array: ...
