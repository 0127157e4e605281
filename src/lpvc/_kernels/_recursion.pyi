from typing import Any

import numpy as np
from numpy.typing import NDArray

_Array = NDArray[np.float64]
_Whole = NDArray[np.signedinteger[Any]]
_Flags = NDArray[np.uint8]

class Runner:
    nx: int
    nu: int
    ny: int
    np: int
    def __init__(
        self,
        A: _Array,
        B: _Array,
        C: _Array,
        D: _Array,
        K: _Array,
        state_offset: _Array,
        output_offset: _Array,
        functions: tuple[tuple[int, float, float, _Array], ...],
        network: tuple[_Array, _Array, _Array, _Array, _Flags] | None = ...,
        polynomials: tuple[_Whole, _Array, _Array] | None = ...,
    ) -> None: ...
    def run(
        self, predict: bool, x: _Array, u: _Array, p: _Array, w: _Array | None, y: _Array, states: _Array | None = ...
    ) -> bool: ...

class Steps:
    finite: bool
    def __init__(self, runner: Runner, x: _Array) -> None: ...
    def watch(self, limits: _Array | None) -> None: ...
    def step(self, predict: bool, u: object, p: object, w: object) -> _Array | None: ...
