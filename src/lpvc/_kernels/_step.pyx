# cython: language_level=3, boundscheck=False, wraparound=False, cdivision=True, auto_pickle=False
"""Whole minimisations without the GIL, on the kernels in csrc/ and on SciPy's LAPACK.

In NumPy a small model's step would be hundreds of calls, each of which costs more than its arithmetic. The parts are in
step/, one job a file. A method whose name begins with `ask` takes the GIL, for what only Python can do: a pass over
Dask records, say.
"""

cimport cython
from cpython.buffer cimport PyBUF_C_CONTIGUOUS, PyBUF_FORMAT, PyBUF_STRIDES, PyBuffer_Release, PyObject_GetBuffer
from cpython.exc cimport PyErr_CheckSignals
from cpython.ref cimport PyObject
from libc.math cimport INFINITY, NAN, cos, exp, fabs, hypot, isfinite, isnan, log, log1p, sqrt
from libc.stdint cimport int32_t, int64_t
from libc.stdlib cimport free, malloc, qsort, realloc
from libc.string cimport memcmp, memcpy, memset, strcmp

from lpvc._kernels cimport _c

from concurrent.futures import CancelledError

import numpy as np


cdef extern from "pythread.h" nogil:
    unsigned long PyThread_get_thread_ident()


include "step/lapack.pxi"
include "step/memory.pxi"
include "step/crew.pxi"
include "step/algebra.pxi"
include "step/layout.pxi"
include "step/sums.pxi"
include "step/gradient.pxi"
include "step/moments.pxi"
include "step/growth.pxi"
include "step/damping.pxi"
include "step/parameters.pxi"
include "step/penalty.pxi"
include "step/barrier.pxi"
include "step/criterion.pxi"
include "step/quadratic.pxi"
include "step/levenberg_marquardt.pxi"
include "step/secant.pxi"
include "step/minimisation.pxi"
include "step/regressors.pxi"
