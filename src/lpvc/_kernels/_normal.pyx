# cython: language_level=3, boundscheck=False, wraparound=False, cdivision=True, auto_pickle=False
"""Glue for the refinement's normal equations."""
from libc.stdint cimport int64_t

from lpvc._kernels cimport _c
from lpvc._kernels._recursion cimport Runner

import numpy as np

# Multiply-adds between two chances to stop.
cdef double WORK_PER_POLL = 1e9


def accumulate(Runner runner not None, bint predict, size_t output_letters, const double[:, ::1] weight,
               const double[:, ::1] y, const double[:, ::1] u, const double[:, ::1] p,
               const int64_t[:, ::1] spans, const double[:, ::1] x0, poll, const unsigned char[::1] chosen=None):
    """Run over spans (past, start, stop), each from its row of x0 at `past`, counting from `start`.

    A past of -1 goes on from the state at the end of the span before.

    Returns None if the state diverges. Otherwise: the sum of e e'; the states at each span's start and stop; and,
    unless `weight` is None, J'J without the initial state, and for each span the rows of J'J for its initial state
    and the sensitivities of its last state. With `chosen`, J has columns only for the entries of the matrices that it
    marks, and for a map's weights. `poll` is called now and then, and may raise. A NaN in y is a missing output, which
    adds to no sum.
    """
    cdef Py_ssize_t n = y.shape[0], nx = runner.nx, ny = runner.ny, count = spans.shape[0], k, i, j
    cdef bint equations = weight is not None
    _c.require(y.shape[1] == ny and u.shape[1] == runner.nu and p.shape[1] == runner.np)
    _c.require(u.shape[0] == n and p.shape[0] == n and spans.shape[1] == 3)
    _c.require(x0.shape[0] == count and x0.shape[1] == nx)
    _c.require(not equations or (weight.shape[0] == ny and weight.shape[1] == ny))
    for k in range(count):
        _c.require(-(k > 0) <= spans[k, 0] <= spans[k, 1] and 0 <= spans[k, 1] <= spans[k, 2] <= n)

    cdef Py_ssize_t inputs = nx + runner.nu + 1
    cdef Py_ssize_t entries = nx * runner.letters * (inputs + predict * ny) + ny * output_letters * inputs
    _c.require(chosen is None or chosen.shape[0] >= entries)
    cdef const unsigned char *flags = NULL if chosen is None else <unsigned char *> &chosen[0]
    cdef size_t size = _c.lpvc_normal_size(runner.runner, predict, output_letters, equations, flags)
    cdef unsigned char[::1] workspace = np.empty(size, np.uint8)
    cdef _c.lpvc_normal *normal = NULL
    _c.check(_c.lpvc_normal_init(&workspace[0], size, runner.runner, predict, output_letters, equations, flags,
                                 &weight[0, 0] if equations else NULL, &normal))
    cdef Py_ssize_t columns = normal.columns, free = columns - nx if equations else 0
    edge_states, initial_rows = np.empty((count, 2, nx)), np.empty((count, nx, columns if equations else 0))
    final_rows = np.empty_like(initial_rows)
    cdef double[:, :, ::1] edges = edge_states, initial = initial_rows, final = final_rows
    cdef double work = <double> columns * (columns * ny + nx * nx if equations else 8)
    cdef Py_ssize_t piece = max(<Py_ssize_t> (WORK_PER_POLL / work), 96), unpolled = 0, t, step
    cdef _c.normal_task task, counted = _c.NORMAL_EQUATIONS if equations else _c.NORMAL_ERRORS
    cdef _c.lpvc_status status = _c.LPVC_OK
    with nogil:
        for k in range(count):
            _c.lpvc_normal_start(normal, &x0[k, 0] if spans[k, 0] >= 0 else normal.x)
            for j in range(2):
                t = spans[k, j or spans[k, 0] < 0]
                task = counted if j else _c.NORMAL_WARM_UP
                while t < spans[k, j + 1] and status == _c.LPVC_OK:
                    step = min(piece, spans[k, j + 1] - t)
                    status = _c.lpvc_normal_update(normal, task, step, &y[t, 0], &u[t, 0], &p[t, 0])
                    t += step
                    unpolled += step
                    if unpolled >= piece:
                        unpolled = 0
                        with gil:
                            poll()
                for i in range(nx):
                    edges[k, j, i] = normal.x[i]
            if equations:
                _c.lpvc_normal_take_initial(normal, &initial[k, 0, 0])
                _c.lpvc_normal_copy_sensitivity(normal, &final[k, 0, 0])
    _c.check(status)
    if status != _c.LPVC_OK:
        return None

    error_products, gram_matrix = np.empty((ny, ny)), np.empty((free, free))
    cdef double[:, ::1] errors = error_products, gram = gram_matrix
    for i in range(ny):
        for j in range(ny):
            errors[i, j] = normal.errors[i * ny + j]
    if equations:
        with nogil:
            _c.lpvc_normal_copy_gram(normal, &gram[0, 0])
    return error_products, edge_states, gram_matrix, initial_rows, final_rows
