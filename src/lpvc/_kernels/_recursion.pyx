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

    def step_within(self, double[::1] x, const double[::1] u, const double[::1] p, const double[:, ::1] limits,
                    double[::1] y):
        """One sample, with y clipped to its (low, high), and K on what is cut off. True if all stayed finite."""
        _c.require(x.shape[0] == self.nx and u.shape[0] == self.nu and p.shape[0] == self.np)
        _c.require(y.shape[0] == limits.shape[0] == self.ny and limits.shape[1] == 2)
        cdef double[::1] scratch = empty(self.nx + self.ny)
        return bool(_c.check(clipped_step(self, &x[0], &u[0], &p[0], &limits[0, 0], &y[0], &scratch[0])))


cdef _c.lpvc_status clipped_step(Runner law, double *x, const double *u, const double *p, const double *limits,
                                 double *y, double *scratch) noexcept nogil:
    cdef Py_ssize_t k
    cdef bint is_clipped = False
    memcpy(scratch, x, law.nx * sizeof(double))
    cdef _c.lpvc_status status = _c.lpvc_simulate_step(law.runner, x, u, p, NULL, y)
    for k in range(law.ny):
        if y[k] < limits[2 * k] or y[k] > limits[2 * k + 1]:
            y[k], is_clipped = limits[2 * k + (y[k] > limits[2 * k])], True
    if not is_clipped:
        return status
    memcpy(x, scratch, law.nx * sizeof(double))
    return _c.lpvc_predict_step(law.runner, x, u, p, y, scratch + law.nx)


def close_loop(Runner plant not None, Runner law not None, double[::1] x, double[::1] state, double[::1] held,
               const int[::1] outputs, const int[::1] inputs, const double[:, ::1] limits, const double[:, ::1] r,
               const double[:, ::1] p, const double[:, ::1] load, const double[:, ::1] noise, double[:, ::1] y,
               double[:, ::1] u):
    """Fill y and u, which are these `outputs` and `inputs` of the plant. The law takes [r, y + noise].

    It advances the plant's x, the law's state, and all the inputs that are `held`, under which the next y is read.
    """
    cdef Py_ssize_t t, k, n = r.shape[0], ny = outputs.shape[0], nu = inputs.shape[0]
    _c.require(x.shape[0] == plant.nx and state.shape[0] == law.nx and held.shape[0] == plant.nu)
    _c.require(law.nu == 2 * ny and law.ny == nu == limits.shape[0] and limits.shape[1] == 2)
    _c.require(p.shape[0] == load.shape[0] == noise.shape[0] == y.shape[0] == u.shape[0] == n)
    _c.require(r.shape[1] == noise.shape[1] == y.shape[1] == ny and load.shape[1] == u.shape[1] == nu)
    _c.require(p.shape[1] == plant.np == law.np)
    _c.require(0 <= min(outputs) <= max(outputs) < plant.ny and 0 <= min(inputs) <= max(inputs) < plant.nu)
    cdef double[::1] scratch = empty(plant.nx + law.nx + nu), reading = empty(plant.ny), signals = empty(2 * ny)
    with nogil:
        for t in range(n):
            memcpy(&scratch[0], &x[0], plant.nx * sizeof(double))
            _c.lpvc_simulate_step(plant.runner, &scratch[0], &held[0], &p[t, 0], NULL, &reading[0])
            for k in range(ny):
                y[t, k] = reading[outputs[k]]
                signals[k], signals[ny + k] = r[t, k], y[t, k] + noise[t, k]
            clipped_step(law, &state[0], &signals[0], &p[t, 0], &limits[0, 0], &u[t, 0], &scratch[0])
            for k in range(nu):
                held[inputs[k]] = u[t, k] + load[t, k]
            _c.lpvc_simulate_step(plant.runner, &x[0], &held[0], &p[t, 0], NULL, &reading[0])


cdef class Tracking:
    """The tracker's settings. The caller keeps its memory, of `length` doubles."""

    cdef Runner runner
    cdef _c.lpvc_tracker tracker
    cdef object arrays
    cdef readonly Py_ssize_t length

    def __init__(self, Runner runner not None, double drift, double window, const double[::1] noise,
                 const double[::1] u_mean, const double[::1] x_size, const double[::1] u_size,
                 const double[::1] y_size, const int[::1] delays):
        _c.require(noise.shape[0] == y_size.shape[0] == runner.ny and x_size.shape[0] == runner.nx)
        _c.require(u_mean.shape[0] == u_size.shape[0] == delays.shape[0] == runner.nu)
        self.runner, self.arrays = runner, (noise, u_mean, x_size, u_size, y_size, delays)
        self.tracker = _c.lpvc_tracker(drift, window, &noise[0], &u_mean[0], &x_size[0], &u_size[0], &y_size[0],
                                       &delays[0])
        self.length = _c.lpvc_tracker_length(runner.runner, &self.tracker)
        _c.require(self.length > 0)

    def run(self, double[::1] memory, const double[:, ::1] y, const double[:, ::1] u, const double[:, ::1] p,
            double[:, ::1] y_hat, double[:, ::1] factors):
        """Fill the predictions, and the gains and the speed after each sample. Returns how many steps failed."""
        cdef Runner runner = self.runner
        cdef Py_ssize_t t, n = y.shape[0], failed = 0
        _c.require(memory.shape[0] == self.length and u.shape[0] == p.shape[0] == y_hat.shape[0] == n)
        _c.require(y.shape[1] == y_hat.shape[1] == runner.ny and u.shape[1] == runner.nu and p.shape[1] == runner.np)
        _c.require(factors.shape[0] == n and factors.shape[1] == runner.nu + 1)
        for t in range(n):
            failed += not _c.check(_c.lpvc_tracker_step(
                runner.runner, &self.tracker, &memory[0], &y[t, 0], &u[t, 0], &p[t, 0], &y_hat[t, 0]
            ))
            memcpy(&factors[t, 0], &memory[runner.nx], (runner.nu + 1) * sizeof(double))
        return failed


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
