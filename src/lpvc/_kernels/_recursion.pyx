"""Glue for the state recursion."""
from cpython.buffer cimport PyBUF_FORMAT, PyBUF_STRIDES, PyBUF_WRITABLE, PyBuffer_Release, PyObject_GetBuffer
from libc.math cimport isfinite
from libc.stdint cimport int32_t
from libc.string cimport memcpy, strcmp

from lpvc._kernels cimport _c

import numpy as np

cdef object empty = np.empty, ndarray = np.ndarray


cdef double *packed(const double[:, :, :] stack, double **free) noexcept:
    """A contiguous copy in the free memory."""
    cdef double *start = free[0]
    cdef Py_ssize_t s, i, j
    for s in range(stack.shape[0]):
        for i in range(stack.shape[1]):
            for j in range(stack.shape[2]):
                free[0][0] = stack[s, i, j]
                free[0] += 1
    return start


cdef class Runner:
    """A model laid out for running. It serves one thread at a time.

    Each function is a tuple (output, lower, upper, coefficients). `network` is None, or a
    scheduling map's (W1, b1, W2, b2, used), where `used` marks the columns of W1 that are parameters.
    `polynomials` is None, or their (degrees, lower, upper).
    """

    cdef unsigned char[::1] workspace
    cdef _c.lpvc_runner *runner
    cdef readonly Py_ssize_t nx, nu, ny, np

    def __init__(self, const double[:, :, :] A, const double[:, :, :] B, const double[:, :, :] C,
                 const double[:, :, :] D, const double[:, :, :] K, const double[:, :] state_offset,
                 const double[:, :] output_offset, tuple functions, tuple network=None, tuple polynomials=None):
        cdef Py_ssize_t nmu = A.shape[0], nx = A.shape[1], nu = B.shape[2], ny = C.shape[1]
        cdef Py_ssize_t nf = len(functions), k
        _c.require(nf < nmu and A.shape[2] == nx and B.shape[0] == nmu and B.shape[1] == nx)
        _c.require(C.shape[0] == nmu and C.shape[2] == nx)
        _c.require(D.shape[0] == nmu and D.shape[1] == ny and D.shape[2] == nu)
        _c.require(K.shape[0] == nmu and K.shape[1] == nx and K.shape[2] == ny)
        _c.require(state_offset.shape[0] == nmu and state_offset.shape[1] == nx)
        _c.require(output_offset.shape[0] == nmu and output_offset.shape[1] == ny)

        cdef bytearray table = bytearray(nf * sizeof(_c.lpvc_function))
        cdef _c.lpvc_function *entries = <_c.lpvc_function *> <char *> table
        cdef const double[:, ::1] coefficients
        for k in range(nf):
            output, lower, upper, coefficients = functions[k]
            _c.require(coefficients.shape[1] == 4)
            entries[k] = _c.lpvc_function(output, coefficients.shape[0], lower, upper, &coefficients[0, 0])

        cdef const double[:, ::1] W1, W2
        cdef const double[::1] b1, b2
        cdef const unsigned char[::1] used
        cdef _c.lpvc_map weights
        cdef _c.lpvc_map *mapped = NULL
        cdef Py_ssize_t affine = nmu - 1 - nf
        if network is not None:
            W1, b1, W2, b2, used = network
            affine -= W2.shape[0]
            _c.require(affine >= 0 and W1.shape[1] >= nx + nu and used.shape[0] == W1.shape[1])
            _c.require(b1.shape[0] == W1.shape[0] == W2.shape[1] and b2.shape[0] == W2.shape[0])
            weights = _c.lpvc_map(W1.shape[1] - nx - nu, W1.shape[0], W2.shape[0], &W1[0, 0], &b1[0], &W2[0, 0], &b2[0])
            mapped = &weights
        cdef bytearray copies = bytearray(nmu * (nx + ny) * (nx + nu + 1 + ny) * sizeof(double))
        cdef double *free = <double *> <char *> copies
        cdef _c.lpvc_model model = _c.lpvc_model(
            nx, nu, ny, affine, nf, packed(A, &free), packed(B, &free), packed(C, &free), packed(D, &free),
            packed(K, &free), packed(state_offset[None, :, :], &free), packed(output_offset[None, :, :], &free),
            entries)
        self.nx, self.nu, self.ny, self.np = nx, nu, ny, affine
        if polynomials is not None:
            _c.require(network is None)
            self.lay_out_polynomial(&model, polynomials[0], polynomials[1], polynomials[2])
            return
        cdef size_t size = _c.lpvc_mapped_runner_size(&model, mapped)
        self.workspace = np.empty(size, np.uint8)
        _c.check(_c.lpvc_mapped_runner_init(&self.workspace[0], size, &model, mapped, &self.runner))
        if mapped:
            _c.lpvc_free_arguments(self.runner, &used[0])
            self.np = mapped.np

    cdef lay_out_polynomial(self, const _c.lpvc_model *model, const int32_t[:, ::1] degrees, const double[::1] lower,
                            const double[::1] upper):
        _c.require(degrees.shape[0] == self.np and degrees.shape[1] == lower.shape[0] == upper.shape[0])
        cdef _c.lpvc_polynomials polynomials = _c.lpvc_polynomials(lower.shape[0], &lower[0], &upper[0], &degrees[0, 0])
        cdef size_t size = _c.lpvc_polynomial_runner_size(model, &polynomials)
        self.workspace, self.np = np.empty(size, np.uint8), lower.shape[0]
        _c.check(_c.lpvc_polynomial_runner_init(&self.workspace[0], size, model, &polynomials, &self.runner))

    def run(self, bint predict, double[::1] x, const double[:, ::1] u, const double[:, ::1] p,
            const double[:, ::1] w, double[:, ::1] y, double[:, ::1] states=None):
        """Advance x and fill y. w is the measured output, or the noise or None. True if all stayed finite."""
        cdef Py_ssize_t n = y.shape[0]
        _c.require(x.shape[0] == self.nx and y.shape[1] == self.ny)
        _c.require(u.shape[0] == n and u.shape[1] == self.nu and p.shape[0] == n and p.shape[1] == self.np)
        _c.require(w is None or (w.shape[0] == n and w.shape[1] == self.ny))
        _c.require(states is None or (states.shape[0] == n and states.shape[1] == self.nx))
        cdef _c.run job = _c.run(n, predict, &u[0, 0], &p[0, 0], NULL, &x[0], &y[0, 0], NULL, NULL)
        if w is not None:
            job.w = &w[0, 0]
        if states is not None:
            job.states = &states[0, 0]
        cdef _c.lpvc_status status
        with nogil:
            status = _c.lpvc_run(self.runner, &job)
        return bool(_c.check(status))


cdef bint read_sample(value, double *out, Py_ssize_t size) noexcept:
    """Copy a sample that is plainly `size` finite floats; anything else is left to Python."""
    cdef Py_buffer view
    cdef Py_ssize_t i
    cdef bint plain = False
    if value is None:
        return size == 0
    if isinstance(value, float):
        plain = size == 1
        if plain:
            out[0] = value
    elif type(value) is list or type(value) is tuple:
        plain = len(value) == size
        for i in range(size if plain else 0):
            if not isinstance(value[i], float):
                return False
            out[i] = value[i]
    elif type(value) is ndarray:
        try:
            PyObject_GetBuffer(value, &view, PyBUF_FORMAT | PyBUF_STRIDES)
        except (BufferError, ValueError):
            return False
        plain = view.ndim == 1 and view.shape[0] == size and strcmp(view.format, b"d") == 0
        for i in range(size if plain else 0):
            memcpy(out + i, <char *> view.buf + i * view.strides[0], sizeof(double))
        PyBuffer_Release(&view)
    for i in range(size if plain else 0):
        if not isfinite(out[i]):
            return False
    return plain


cdef class Steps:
    """One sample at a time. It keeps the GIL, which costs less than dropping it and guards the state."""

    cdef Runner runner
    cdef double[::1] x, u, p, w
    cdef const double[:, ::1] limits
    cdef readonly bint finite

    def __init__(self, Runner runner not None, double[::1] x):
        _c.require(x.shape[0] == runner.nx)
        self.runner, self.x = runner, x
        self.u, self.p, self.w = np.empty(runner.nu), np.empty(runner.np), np.empty(runner.ny)
        self.limits = None

    def watch(self, const double[:, ::1] limits):
        """Decline the steps whose [x, u, p] is not between these two rows. None allows all."""
        cdef Runner runner = self.runner
        _c.require(limits is None or (limits.shape[0] == 2 and limits.shape[1] == runner.nx + runner.nu + runner.np))
        self.limits = limits

    cdef bint is_within(self, const double *values, Py_ssize_t first, Py_ssize_t count) noexcept:
        cdef Py_ssize_t i
        for i in range(count):
            if not self.limits[0, first + i] <= values[i] <= self.limits[1, first + i]:
                return False
        return True

    def step(self, bint predict, u, p, w):
        """The output, or None with the state untouched if an argument needs converting or is out of limits."""
        cdef Runner runner = self.runner
        cdef bint has_w = predict or w is not None
        cdef Py_buffer view
        y = empty(runner.ny)
        if not (read_sample(u, &self.u[0], runner.nu) and read_sample(p, &self.p[0], runner.np)):
            return None
        if has_w and not read_sample(w, &self.w[0], runner.ny):
            return None
        if self.limits is not None and not (
            self.is_within(&self.x[0], 0, runner.nx)
            and self.is_within(&self.u[0], runner.nx, runner.nu)
            and self.is_within(&self.p[0], runner.nx + runner.nu, runner.np)
        ):
            return None
        PyObject_GetBuffer(y, &view, PyBUF_WRITABLE)
        cdef _c.run job = _c.run(1, predict, &self.u[0], &self.p[0], NULL, &self.x[0], <double *> view.buf, NULL, NULL)
        if has_w:
            job.w = &self.w[0]
        self.finite = _c.lpvc_run(runner.runner, &job) == _c.LPVC_OK
        PyBuffer_Release(&view)
        return y
