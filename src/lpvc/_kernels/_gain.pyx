"""Glue for the gain recursion."""
from cpython.exc cimport PyErr_CheckSignals

from lpvc._kernels cimport _c

import numpy as np

# The iterations go in pieces of about so many multiply-adds, between which Ctrl-C gets through.
cdef double PIECE_WORK = 1e8


def gain(const double[:, :, ::1] A, const double[:, :, ::1] G, const double[:, ::1] C,
         const double[:, :, ::1] T, const double[::1] moments, size_t max_iter, double tol):
    """Return K, Q, S, the iterations made, and how the recursion ended."""
    cdef Py_ssize_t letters = moments.shape[0], nx = C.shape[1], ny = C.shape[0]
    _c.require(A.shape[0] == letters and A.shape[1] == nx and A.shape[2] == nx)
    _c.require(G.shape[0] == letters and G.shape[1] == nx and G.shape[2] == ny)
    _c.require(T.shape[0] == letters and T.shape[1] == ny and T.shape[2] == ny)
    cdef _c.lpvc_gain_problem problem = _c.lpvc_gain_problem(
        nx, ny, letters, &A[0, 0, 0], &G[0, 0, 0], &C[0, 0], &T[0, 0, 0], &moments[0])
    cdef size_t size = _c.lpvc_gain_size(nx, ny, letters), iterations = 0
    cdef bytearray workspace = bytearray(size)
    cdef char *memory = workspace
    gains, covariances, state = np.empty((letters, nx, ny)), np.empty((letters, ny, ny)), np.empty((nx, nx))
    cdef double[:, :, ::1] K = gains, Q = covariances
    cdef double[:, ::1] S = state
    cdef _c.lpvc_status status
    # The kernel pads its matrices by up to 8 columns.
    cdef double side = nx + ny + 8
    cdef size_t more = 0, piece = min(<size_t>(PIECE_WORK / (letters * side * side * side)) + 1, max_iter)
    with nogil:
        status = _c.lpvc_gain(memory, size, &problem, piece, tol, &K[0, 0, 0], &Q[0, 0, 0], &S[0, 0], &iterations)
    while status == _c.LPVC_NOT_CONVERGED and iterations < max_iter:
        PyErr_CheckSignals()
        piece = min(piece, max_iter - iterations)
        with nogil:
            status = _c.lpvc_gain_resume(memory, &problem, piece, tol, &K[0, 0, 0], &Q[0, 0, 0], &S[0, 0], &more)
        iterations += more
    endings = {_c.LPVC_INDEFINITE: "indefinite", _c.LPVC_NOT_CONVERGED: "capped"}
    ending = endings.get(status) or ("converged" if _c.check(status) else "diverged")
    return gains, covariances, state, iterations, ending
