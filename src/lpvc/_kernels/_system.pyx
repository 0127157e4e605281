"""A system as one vector of numbers, and the changes of it that need no data."""
from cpython.buffer cimport PyBUF_FORMAT, PyBUF_STRIDES, PyBuffer_Release, PyObject_GetBuffer
from libc.math cimport exp, hypot, sqrt
from libc.stdint cimport int32_t
from libc.string cimport memcpy, strcmp
from scipy.linalg.cython_lapack cimport dgeev

from lpvc._kernels._algebra cimport (add_scaled, dot, eigenvalues, identity, misfit_of, plain, product, solve_by_lu,
                                     turned)
from lpvc._kernels._memory cimport all_finite, array_of, blank, breaks_down, copy, doubles, read_into
from lpvc._kernels._pool cimport Call

import numpy as np

# The priors need the state's variance no closer than this, and a new basis would cost a new J'J.
cdef double NEARLY_WHITE = 0.4
# Poles within so many times the move of a damped one move with it, as their large responses cancel each other.
cdef double NEIGHBOURHOOD = 4
# Modes that are nearer to parallel cannot be told apart in double precision.
cdef double WORST_CONDITION = 1e8


cdef class Layout(Owner):
    """For systems with the sizes and the scheduling of `like`. Their numbers are as in `System.numbers`."""

    def __init__(self, like):
        tables, network, polynomials = like.scheduling.for_kernel()
        self.like, self.nf, self.ny = like, len(tables), like.C.shape[1]
        self.nmu, self.nx, self.nu = like.B.shape
        if network is not None:
            self.signals, self.hidden, used = network
            self.arguments, self.used = len(used), self.flags_of(used)
        self.affine = self.nmu - 1 - self.nf - self.signals
        self.np = self.arguments - self.nx - self.nu if self.signals else self.affine
        if polynomials is not None:
            degrees, lower, upper = polynomials
            self.np = self.polynomials.np = len(lower)
            self.polynomials.lower, self.polynomials.upper = self.numbers_of(lower), self.numbers_of(upper, self.np)
            self.polynomials.degrees = <int32_t *> self.kept(degrees, np.int32, self.affine * self.np)
        _c.require(self.affine >= 0 and self.np >= 0)
        if self.nf:
            self.functions = <_c.lpvc_function *> self.room(self.nf * sizeof(_c.lpvc_function) // sizeof(double) + 1)
        for k, (output, lower, upper, table) in enumerate(tables):
            pieces = len(table)
            self.functions[k] = _c.lpvc_function(output, pieces, lower, upper, self.numbers_of(table, 4 * pieces))
        cdef Py_ssize_t nx = self.nx, nu = self.nu, ny = self.ny, inputs = nx + nu + 1, width = inputs + ny
        self.inputs, self.width, self.readout = inputs, width, self.nmu * nx * width
        self.windows[0], self.windows[1] = Window(0, nx, nx, width), Window(nx, nx, nu, width)
        self.windows[2] = Window(self.readout, ny, nx, inputs)
        self.windows[3] = Window(self.readout + nx, ny, nu, inputs)
        self.windows[4], self.windows[5] = Window(inputs, nx, ny, width), Window(nx + nu, nx, 1, width)
        self.windows[6] = Window(self.readout + nx + nu, ny, 1, inputs)
        self.W1 = self.readout + self.nmu * ny * inputs
        self.b1 = self.W1 + self.hidden * self.arguments
        self.W2 = self.b1 + self.hidden
        self.b2 = self.W2 + self.signals * self.hidden
        self.size = self.b2 + self.signals

    cdef double *read(self, system, double *numbers) except NULL:
        cdef Py_ssize_t k
        for k in range(7):
            read_matrix(self, system[k], self.windows[k], numbers)
        if self.signals:
            read_into(numbers + self.W1, system.scheduling.weights, self.size - self.W1)
        return numbers

    cdef system(self, const double *numbers):
        return self.like.with_numbers(array_of(numbers, self.size))

    cdef double *stack(self, Context *c, const double *numbers, int which, bint is_turned=False) except NULL nogil:
        """A contiguous copy of one field of the system."""
        cdef Window part = self.windows[which]
        cdef Py_ssize_t s, i, j, down = 1 if is_turned else part.columns, across = part.rows if is_turned else 1
        cdef double *out = doubles(c, self.nmu * part.rows * part.columns)
        for s in range(self.nmu):
            for i in range(part.rows):
                for j in range(part.columns):
                    out[s * part.rows * part.columns + i * down + j * across] = (
                        numbers[part.first + (s * part.rows + i) * part.stride + j]
                    )
        return out


cdef int read_matrix(Layout layout, stack, Window part, double *numbers) except -1:
    cdef Py_buffer view
    cdef Py_ssize_t s, i, j
    PyObject_GetBuffer(stack, &view, PyBUF_STRIDES | PyBUF_FORMAT)
    # An array that has come over a network may be unaligned, which its format shows.
    cdef bint fits = strcmp(view.format, b"d") == 0 or strcmp(view.format, b"=d") == 0
    fits = fits and 2 <= view.ndim <= 3 and view.shape[0] == layout.nmu
    fits = fits and view.shape[1] == part.rows and (view.shape[2] if view.ndim == 3 else 1) == part.columns
    cdef const char *row
    for s in range(layout.nmu if fits else 0):
        for i in range(part.rows):
            row = <char *> view.buf + s * view.strides[0] + i * view.strides[1]
            for j in range(part.columns):
                memcpy(numbers + part.first + (s * part.rows + i) * part.stride + j,
                       row + j * view.strides[view.ndim - 1], sizeof(double))
    PyBuffer_Release(&view)
    return _c.require(fits)


cdef class Point(Owner):
    """What an `Iterate` holds. If it `has_starts`, those are the states at the start of each of `segments` spans.

    It has `count` parameters of its own if they cannot be read off the system.
    """

    def __init__(self, Layout layout not None, Py_ssize_t records, Py_ssize_t segments, Py_ssize_t count=0):
        self.layout, self.records, self.count = layout, records, count
        self.size = layout.size + count + (records + segments) * layout.nx + layout.ny * layout.ny
        self.numbers = self.room(self.size)
        self.x0 = self.numbers + layout.size
        self.parameters = self.x0 + records * layout.nx
        self.covariance = self.parameters + count
        self.starts = self.covariance + layout.ny * layout.ny

    cdef Point read(self, Context *c, iterate):
        cdef Py_ssize_t ny = self.layout.ny
        self.layout.read(iterate.system, self.numbers)
        read_into(self.x0, iterate.x0, self.records * self.layout.nx)
        if self.count:
            read_into(self.parameters, iterate.parameters, self.count)
        read_into(self.covariance, iterate.covariance, ny * ny)
        self.lead, self.misfit = iterate.lead, misfit_of(c, ny, self.covariance, 0, NULL)
        self.kind, self.known, self.is_known, self.has_starts = type(iterate), iterate, True, False
        return self

    cdef iterate(self):
        if not self.is_known:
            x0 = array_of(self.x0, (self.records, self.layout.nx))
            covariance = array_of(self.covariance, (self.layout.ny, self.layout.ny))
            parameters = array_of(self.parameters, self.count) if self.count else None
            self.known = self.kind(self.layout.system(self.numbers), x0, covariance, self.lead, parameters)
            self.is_known = True
        return self.known

    cdef void become(self, Point other) noexcept nogil:
        copy(self.numbers, other.numbers, self.size)
        self.lead, self.misfit, self.has_starts, self.is_known = other.lead, other.misfit, other.has_starts, False
        self.moves += 1

    cdef void has_moved(self) noexcept nogil:
        self.has_starts = self.is_known = False
        self.moves += 1


# ---- The basis in which the state is white ----

cdef void to_means(Py_ssize_t nx, double *products, const unsigned char *blocks) noexcept nogil:
    """As if the states that the `blocks` do not join were uncorrelated."""
    cdef Py_ssize_t i, j
    for i in range((nx + 1) * (nx + 1) - 1, -1, -1):
        products[i] /= products[0]
    for i in range(nx if blocks else 0):
        for j in range(nx):
            if not blocks[i * nx + j]:
                products[(i + 1) * (nx + 1) + j + 1] = products[i + 1] * products[j + 1]


cdef int is_white(Context *c, Py_ssize_t nx, const double *means) except -1 nogil:
    cdef Py_ssize_t size = (nx + 1) * (nx + 1)
    cdef double *strengths = eigenvalues(c, nx + 1, copy(doubles(c, size), means, size))
    return 1 - NEARLY_WHITE < strengths[0] and strengths[nx] < 1 + NEARLY_WHITE


cdef void substitute(Py_ssize_t nx, double *row, double *constant, const double *origin, const double *to_old,
                     double *spare) noexcept nogil:
    """A row that reads the state, for x = origin + to_old @ (the new state)."""
    cdef Py_ssize_t i, j
    copy(spare, row, nx)
    for j in range(nx):
        constant[0] += spare[j] * origin[j]
        row[j] = 0
        for i in range(nx):
            row[j] += spare[i] * to_old[i * nx + j]


cdef double *whiten(Context *c, Point point, const double *means) except NULL nogil:
    """To a centred and white state, turned as little as possible. Returns the map from that state back."""
    cdef Py_ssize_t nx = point.layout.nx, width = point.layout.width, one = nx + point.layout.nu, i, j, k
    cdef const double *origin = means + 1
    cdef double *axes = doubles(c, nx * nx)
    cdef double *scale = doubles(c, nx)
    cdef double *to_new = blank(c, nx * nx)
    cdef double *to_old = blank(c, nx * nx)
    cdef double *spare = doubles(c, nx * max(width, point.records))
    cdef double *row
    cdef double root
    for i in range(nx):
        root = means[(i + 1) * (nx + 2)] - origin[i] * origin[i]
        scale[i] = sqrt(root) if root > 1e-20 * origin[i] * origin[i] else 1
    for i in range(nx):
        for j in range(nx):
            axes[i * nx + j] = (means[(i + 1) * (nx + 1) + j + 1] - origin[i] * origin[j]) / (scale[i] * scale[j])
    cdef double *strengths = eigenvalues(c, nx, axes)
    for k in range(nx):
        root = sqrt(strengths[k]) if strengths[k] > 1e-12 else 1
        for i in range(nx):
            for j in range(nx):
                to_new[i * nx + j] += axes[k * nx + i] * axes[k * nx + j] / (root * scale[j])
                to_old[i * nx + j] += axes[k * nx + i] * axes[k * nx + j] * root * scale[i]

    for k in range(point.layout.nmu):
        row = point.numbers + k * nx * width
        for i in range(nx):
            substitute(nx, row + i * width, row + i * width + one, origin, to_old, spare)
            row[i * width + one] -= 0 if k else origin[i]
        product(nx, width, nx, plain(to_new, nx), plain(copy(spare, row, nx * width), width), plain(row, width))
    for k in range(point.layout.nmu * point.layout.ny):
        row = point.numbers + point.layout.readout + k * (one + 1)
        substitute(nx, row, row + one, origin, to_old, spare)
    for k in range(point.layout.hidden):
        row = point.numbers + point.layout.W1 + k * point.layout.arguments
        substitute(nx, row, point.numbers + point.layout.b1 + k, origin, to_old, spare)
    for k in range(point.records * nx):
        spare[k] = point.x0[k] - origin[k % nx]
    product(point.records, nx, nx, plain(spare, nx), turned(to_new, nx), plain(point.x0, nx))
    point.has_moved()
    return to_old


# ---- Making the state decay faster ----

cdef double *closed_loop(Context *c, Layout layout, const double *numbers, bint predict) except NULL nogil:
    """A, or a predictor's A - K C, at the mean scheduling."""
    cdef double *A = layout.stack(c, numbers, 0)
    if predict:
        product(layout.nx, layout.nx, layout.ny, plain(numbers + layout.inputs, layout.width),
                plain(numbers + layout.readout, layout.inputs), plain(A, layout.nx), 1, -1)
    return A


cdef double *onto_fast_modes(Context *c, Layout layout, const double *numbers, bint predict, double rate,
                             double factor) except NULL nogil:
    """The projection on the modes that need the factor and those beside them, or on all if those cannot be told."""
    cdef int nx = layout.nx, size = 8 * nx, one = 1, info = 0, count = 0, i, j
    cdef double *F = closed_loop(c, layout, numbers, predict)
    cdef double *real = doubles(c, 2 * nx + size)
    cdef double *imaginary = real + nx
    # LAPACK sees F transposed, so its left vectors are the modes. A complex pair takes two rows.
    cdef double *modes = doubles(c, nx * nx)
    if not all_finite(F, nx * nx):
        breaks_down("the poles cannot be computed")
    dgeev("V", "N", &nx, F, &nx, real, imaginary, modes, &nx, NULL, &one, imaginary + nx, &size, &info)
    cdef double *kept = blank(c, nx * nx)
    for i in range(0 if info else nx):
        for j in range(nx):
            if hypot(real[j], imaginary[j]) >= exp(rate) * factor and (
                hypot(real[i] - real[j], imaginary[i] - imaginary[j]) <= NEIGHBOURHOOD * (1 - factor)
            ):
                copy(kept + i * nx, modes + i * nx, nx)
                count += 1
                break
    cdef double *inverse = identity(c, nx)
    if 0 < count < nx:
        info = not solve_by_lu(c, nx, modes, nx, inverse, nx)
    # The modes have a length of 1, so the inverse's size is their condition.
    if info or not 0 < count < nx or not dot(nx * nx, inverse, inverse) < WORST_CONDITION * WORST_CONDITION:
        return identity(c, nx)
    product(nx, nx, nx, turned(kept, nx), turned(inverse, nx), plain(F, nx))
    return F


cdef int damp(Context *c, Layout layout, double *numbers, bint predict, double rate, double factor,
              bint by_modes) except -1 nogil:
    """A and K become share @ A and share @ K."""
    cdef Py_ssize_t nx = layout.nx, width = layout.width, s
    cdef double *old = doubles(c, nx * width)
    cdef double *block
    cdef double *share = identity(c, nx)
    cdef double *moved = identity(c, nx)
    if by_modes and nx and layout.nmu == 1:
        moved = onto_fast_modes(c, layout, numbers, predict, rate, factor)
    add_scaled(nx * nx, factor - 1, moved, share)
    for s in range(layout.nmu):
        block = numbers + s * nx * width
        copy(old, block, nx * width)
        product(nx, nx, nx, plain(share, nx), plain(old, width), plain(block, width))
        product(nx, layout.ny, nx, plain(share, nx), plain(old + layout.inputs, width),
                plain(block + layout.inputs, width))
    return 0


def damped_where_needed(system, bint predict, double rate, double factor):
    """With its growth times the factor. If it is linear and grows at this rate, only the modes that need it get that.

    One spare pole that strays would otherwise cost every sharp resonance its height.
    """
    cdef Call call = Call()
    cdef Layout layout = Layout(system)
    cdef double *numbers = layout.read(system, doubles(&call.context, layout.size))
    damp(&call.context, layout, numbers, predict, rate, factor, True)
    return layout.system(numbers)
