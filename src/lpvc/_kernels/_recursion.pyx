"""Glue for the state recursion."""
from cpython.buffer cimport PyBUF_FORMAT, PyBUF_STRIDES, PyBUF_WRITABLE, PyBuffer_Release, PyObject_GetBuffer
from libc.math cimport isfinite
from libc.string cimport memcpy, strcmp

from lpvc._kernels cimport _c
from lpvc._kernels._passes cimport runner_of
from lpvc._kernels._pool cimport Call
from lpvc._kernels._system cimport Layout

import numpy as np

cdef object empty = np.empty, ndarray = np.ndarray


cdef class Runner:
    """A system laid out for running. It serves one thread at a time."""

    cdef Call call  # its scratch memory holds the runner
    cdef _c.lpvc_runner *runner
    cdef Py_ssize_t nx, nu, ny, np

    def __init__(self, system):
        cdef Layout layout = Layout(system)
        self.call, self.nx, self.nu, self.ny, self.np = Call(), layout.nx, layout.nu, layout.ny, layout.np
        self.runner = runner_of(&self.call.context, layout, layout.read(system, layout.room(layout.size)))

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
