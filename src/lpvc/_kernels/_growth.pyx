"""How fast a system's state grows along the recorded signals: its largest Lyapunov exponent."""
from libc.math cimport INFINITY, cos, exp, fabs, isfinite, isnan, log, sqrt
from libc.string cimport memset

from lpvc._kernels cimport _c
from lpvc._kernels._algebra cimport dot, radius_of
from lpvc._kernels._memory cimport blank, copy, doubles
from lpvc._kernels._passes cimport UNFORCED, Segments, runner_of
from lpvc._kernels._pool cimport Call
from lpvc._kernels._system cimport closed_loop

# The state is scaled back after each stretch, before it can overflow.
cdef Py_ssize_t STRETCH = 16
# A spell of growth does its harm within some 64 samples.
cdef Py_ssize_t STRETCHES_PER_WINDOW = 4
# But the state of a slow plant swells and shrinks as it turns, and shows its decay only over some time constants.
cdef double TIME_CONSTANTS = 2
# A spell is at least a sixteenth of the record, and 16 stretches: shorter ones grow by chance under white p.
cdef Py_ssize_t SPELLS = 16
# A disturbance of a white state that is small enough to act linearly, and large enough to outlast rounding.
cdef double NUDGE = 1e-7
# What is left of that after a stretch counts as this share at least. Less is lost in the rounding of the state.
cdef double LEAST_LEFT = 1e-9


cdef double *generic_direction(Context *c, Py_ssize_t nx) except NULL nogil:
    cdef double *x = doubles(c, nx)
    cdef Py_ssize_t i
    for i in range(nx):
        x[i] = cos((i + 1.0) * (i + 1.0))
    cdef double size = sqrt(dot(nx, x, x))
    for i in range(nx):
        x[i] /= size
    return x


cdef double *running_totals(Context *c, Py_ssize_t n, const double *logs) except NULL nogil:
    cdef double *totals = doubles(c, n + 1)
    cdef Py_ssize_t k
    totals[0] = 0
    for k in range(n):
        totals[k + 1] = totals[k] + logs[k]
    return totals


cdef double worst_spell(Py_ssize_t n, const double *totals) noexcept nogil:
    """The growth per stretch over the worst long spell of the record, beyond what a state's turning can give.

    A free run that decays on the whole may still grow while p dwells somewhere. Fitted to one pass through
    there, it cancels that growth against its offsets, and runs away on any other input.
    """
    cdef Py_ssize_t width = n // 2, k
    cdef double worst = totals[n] / n
    while width >= max(n // SPELLS, SPELLS):
        for k in range(n + 1 - width):
            worst = max(worst, (totals[k + width] - totals[k] - TIME_CONSTANTS) / width)
        width //= 2
    return worst


cdef double fourth_moment(Py_ssize_t n, const double *totals) noexcept nogil:
    """The growth per stretch of the state's fourth moment, over windows of a few stretches.

    A predictor that only decays on average can be tuned to one record's noise, and then diverges on any other.
    """
    cdef Py_ssize_t width = <Py_ssize_t> min(TIME_CONSTANTS / (fabs(totals[n]) / n + 1e-9), <double> (n // 2)), k
    cdef double largest = -INFINITY, total = 0
    width = max(width, STRETCHES_PER_WINDOW)
    for k in range(n + 1 - width):
        largest = max(largest, totals[k + width] - totals[k])
    for k in range(n + 1 - width):
        total += exp(4 * (totals[k + width] - totals[k] - largest))
    return (largest + log(total / (n + 1 - width)) / 4) / width


cdef class Growth(Owner):
    """The log of the growth per sample, for systems of one shape. This one calls `function` with the system."""

    def __init__(self, like, function):
        self.layout, self.function = Layout(like), function

    def __call__(self, system, x0=None):
        """Where the initial states matter, they are zero unless given."""
        cdef Call call = Call()
        cdef double *numbers = self.layout.read(system, doubles(&call.context, self.layout.size))
        cdef double *states = NULL if x0 is None else call.numbers_of(x0, len(x0) * self.layout.nx)
        cdef double rate
        with nogil:
            rate = self.rate(&call.context, numbers, states)
        return rate

    cdef double rate(self, Context *c, const double *numbers, const double *x0) except? -1 nogil:
        with gil:
            return self.function(self.layout.system(numbers))


cdef class LinearGrowth(Growth):
    """By the poles."""

    def __init__(self, like, bint predict):
        self.layout, self.predict = Layout(like), predict

    cdef double rate(self, Context *c, const double *numbers, const double *x0) except? -1 nogil:
        return log(max(radius_of(c, self.layout.nx, closed_loop(c, self.layout, numbers, self.predict)), 1e-20))


cdef class ScheduledGrowth(Growth):
    """That of an unforced state along p, which has all scheduling signals. Its first `lap` is not counted."""

    cdef double *mu  # the scheduling functions after the constant, which all systems of this shape share
    cdef Py_ssize_t lap
    cdef bint in_spells

    def __init__(self, like, bint predict, bint in_spells, p, Py_ssize_t lap):
        self.layout, self.predict, self.in_spells, self.lap = Layout(like), predict, in_spells, lap
        self.samples, self.mu = len(p), self.numbers_of(p, len(p) * (self.layout.polynomials.np or self.layout.nmu - 1))
        _c.require(self.samples >= lap + STRETCHES_PER_WINDOW * STRETCH)
        cdef Call call = Call()
        cdef const double *given = self.mu
        cdef _c.runner_fields *runner
        if self.layout.polynomials.np:
            runner = <_c.runner_fields *> runner_of(&call.context, self.layout, blank(&call.context, self.layout.size))
            self.mu = self.room(self.samples * self.layout.affine)
            _c.lpvc_evaluate_polynomials(&runner.polynomials, self.samples, given, self.mu)

    cdef double rate(self, Context *c, const double *numbers, const double *x0) except? -1 nogil:
        cdef Py_ssize_t nx = self.layout.nx, count = self.samples // STRETCH, skipped = self.lap // STRETCH, k, i
        cdef _c.lpvc_runner *runner = runner_of(c, self.layout, numbers, UNFORCED)
        cdef double *start = generic_direction(c, nx)
        cdef double *logs = doubles(c, count)
        cdef double size
        cdef _c.run job
        memset(&job, 0, sizeof(job))
        job.n, job.predict, job.x = STRETCH, self.predict, copy(doubles(c, nx), start, nx)
        job.y = doubles(c, STRETCH * self.layout.ny)
        job.w = blank(c, STRETCH * self.layout.ny) if self.predict else NULL
        for k in range(count):
            job.p = self.mu + k * STRETCH * (self.layout.nmu - 1)
            _c.lpvc_advance(runner, &job)
            size = 0
            for i in range(nx):
                size += job.x[i] * job.x[i]
            size = sqrt(size)
            logs[k] = 700 if isnan(size) else min(max(log(size), -700), 700)
            for i in range(nx):
                job.x[i] = job.x[i] / size if 0 < size < INFINITY else start[i]
        count -= skipped
        logs = running_totals(c, count, logs + skipped)
        if self.predict:
            return fourth_moment(count, logs) / STRETCH
        return (worst_spell(count, logs) if self.in_spells else logs[count] / count) / STRETCH


cdef class DisturbanceGrowth(Growth):
    """That of a small disturbance beside the run itself, for a nonlinear model or a predictor with gaps in y.

    The first span is not counted. It turns the disturbance toward the direction that grows most.
    """

    cdef Segments sample

    def __init__(self, like, bint predict, Segments sample not None):
        self.layout, self.predict, self.sample, self.samples = Layout(like), predict, sample, 2 * sample.samples
        sample.require_fit(self.layout, sample.records)

    cdef double rate(self, Context *c, const double *numbers, const double *x0) except? -1 nogil:
        cdef Py_ssize_t nx = self.layout.nx, count = 0, samples = 0, start, k, i
        cdef _c.lpvc_runner *runner = runner_of(c, self.layout, numbers)
        cdef double *apart = generic_direction(c, nx)
        cdef double *logs = doubles(c, self.sample.samples // STRETCH + self.sample.count)
        cdef double *x = doubles(c, 2 * nx)
        cdef double *outputs = doubles(c, STRETCH * self.layout.ny)
        cdef double size
        cdef _c.run job
        for k in range(self.sample.count):
            for i in range(nx):
                x[i] = x0[self.sample.origins[k] * nx + i] if x0 else 0
            start = self.sample.start(k)
            while start < self.sample.stop(k):
                job = self.sample.job(self.predict, start, min(start + STRETCH, self.sample.stop(k)), x + nx, outputs)
                for i in range(nx):
                    x[nx + i] = x[i] + NUDGE * apart[i]
                _c.lpvc_run(runner, &job)
                job.x = x
                _c.lpvc_run(runner, &job)
                size = 0
                for i in range(nx):
                    size += (x[nx + i] - x[i]) * (x[nx + i] - x[i])
                size = sqrt(size)
                if not isfinite(size):
                    return 1
                for i in range(nx if size else 0):
                    apart[i] = (x[nx + i] - x[i]) / size
                if k:
                    logs[count] = log(max(size / NUDGE, LEAST_LEFT))
                    count, samples = count + 1, samples + job.n
                start += STRETCH
        logs = running_totals(c, count, logs)
        if self.predict and count >= STRETCHES_PER_WINDOW:
            return fourth_moment(count, logs) * count / samples
        return logs[count] / samples
