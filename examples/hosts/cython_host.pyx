# cython: language_level=3, boundscheck=False
"""A Cython host that closes a loop around a model with one input, output and scheduling signal, without the GIL."""
from lpvc cimport capi

import numpy as np


def closed_loop(model, double gain, const double[::1] reference, const double[::1] p):
    """The output under u(t) = gain (reference(t) - y(t-1))."""
    cdef const double[:, :, ::1] A = model.A, B = model.B, C = model.C, D = model.D
    cdef const double[:, ::1] state_offset = model.state_offset, output_offset = model.output_offset
    if (D.shape[0], D.shape[1], D.shape[2], len(p)) != (2, 1, 1, len(reference)) or model.self_scheduling:
        raise ValueError("the model must have one input, output and scheduling signal, and p the reference's length")
    cdef capi.lpvc_model plant = capi.lpvc_model(
        model.order, 1, 1, 1, 0, &A[0, 0, 0], &B[0, 0, 0], &C[0, 0, 0], &D[0, 0, 0], NULL,
        &state_offset[0, 0], &output_offset[0, 0], NULL)
    cdef unsigned char[::1] workspace = np.empty(capi.lpvc_runner_size(&plant), np.uint8)
    cdef double[::1] x = np.zeros(model.order), y = np.empty(len(p))
    cdef capi.lpvc_runner *runner = NULL
    cdef capi.lpvc_status status
    cdef double u
    cdef Py_ssize_t t = 0
    with nogil:
        status = capi.lpvc_runner_init(&workspace[0], workspace.shape[0], &plant, &runner)
        while status == capi.LPVC_OK and t < y.shape[0]:
            u = gain * (reference[t] - (y[t - 1] if t else 0))
            status = capi.lpvc_simulate_step(runner, &x[0], &u, &p[t], NULL, &y[t])
            t += 1
    if status != capi.LPVC_OK:
        raise ArithmeticError(capi.lpvc_status_message(status).decode())
    return np.asarray(y)
