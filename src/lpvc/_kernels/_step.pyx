# cython: language_level=3, boundscheck=False, wraparound=False, cdivision=True, auto_pickle=False
"""The dense linear algebra of a Gauss-Newton step, on SciPy's LAPACK and without the GIL.

In NumPy a small model's step would be hundreds of calls, each of which costs more than its arithmetic.
"""

from libc.math cimport INFINITY, fabs, hypot, isfinite, log, sqrt
from libc.string cimport memcpy

from lpvc._kernels cimport _c

import numpy as np

include "_lapack.pxi"

cdef object empty = np.empty, zeros = np.zeros, intc = np.intc, LinAlgError = np.linalg.LinAlgError

# Keeps the determinant finite on noise-free data; the outputs have variance 1.
cdef double NOISE_FLOOR = 1e-22
# An exact output may outweigh a noisy one by this much. Beyond it, rounding would leave the noisy one no say in J'J.
cdef double WIDEST_WEIGHTS = 1e-9


# ---- The errors' covariance ----

cdef int fill_root(const double[:, :] covariance, double extra, double[:, ::1] root) except -1:
    cdef Py_ssize_t n = covariance.shape[0], i, j, k
    cdef double total = 0
    _c.require(covariance.shape[1] == n)
    for i in range(n):
        total += covariance[i, i] + extra
    extra += NOISE_FLOOR + WIDEST_WEIGHTS * total
    for i in range(n):
        for j in range(i + 1):
            total = covariance[i, j] + (extra if i == j else 0)
            for k in range(j):
                total -= root[i, k] * root[j, k]
            if i == j and not total > 0:
                raise LinAlgError("the errors' covariance is not positive definite")
            root[i, j] = sqrt(total) if i == j else total / root[j, j]
    return 0


def noise_root(const double[:, :] covariance, double floor=0):
    """The Cholesky factor, with floor^2 on the diagonal and a little more for an exact output."""
    root = zeros((covariance.shape[0], covariance.shape[0]))
    fill_root(covariance, floor * floor, root)
    return root


def noise_weight(const double[:, :] covariance, double floor=0):
    """Its inverse."""
    result = noise_root(covariance, floor)
    cdef double[:, ::1] w = result
    cdef Py_ssize_t i, j, k
    cdef double total
    for i in range(w.shape[0]):
        w[i, i] = 1 / w[i, i]
        for j in range(i):
            total = 0
            for k in range(j, i):
                total -= w[i, k] * w[k, j]
            w[i, j] = total * w[i, i]
    return result


def misfit(const double[:, :] covariance, double floor=0, const double[::1] counts=None):
    """Half its log determinant; infinite for a run that diverged. With `counts`, each output counts so often."""
    cdef Py_ssize_t n = covariance.shape[0], i, j
    cdef double total = 0
    _c.require(covariance.shape[1] == n and (counts is None or counts.shape[0] == n))
    for i in range(n):
        for j in range(n):
            if not fabs(covariance[i, j]) < 1e100:
                return INFINITY
    cdef double[:, ::1] root = empty((n, n))
    fill_root(covariance, floor * floor, root)
    for i in range(n):
        total += log(root[i, i]) * (1 if counts is None else counts[i])
    return total


def spectral_radius(const double[:, :] matrix):
    cdef int n = matrix.shape[0], size = 8 * n, one = 1, info = 0, i, j
    _c.require(matrix.shape[1] == n)
    if not n:
        return 0.0
    cdef double[::1] scratch = empty(<Py_ssize_t> n * n + 2 * n + size)
    cdef double *real = &scratch[<Py_ssize_t> n * n]
    cdef double *imaginary = real + n
    cdef double radius = 0
    for i in range(n):
        for j in range(n):
            scratch[<Py_ssize_t> i * n + j] = matrix[i, j]
            info |= not isfinite(matrix[i, j])
    if not info:
        dgeev("N", "N", &n, &scratch[0], &n, real, imaginary, NULL, &one, NULL, &one, imaginary + n, &size, &info)
    if info:
        raise LinAlgError("the poles cannot be computed")
    for i in range(n):
        radius = max(radius, hypot(real[i], imaginary[i]))
    return radius


# ---- Positive definite matrices whose diagonals span many powers of ten ----

cdef class Balanced:
    """The factors of such a matrix, once it has a unit diagonal. Rounding may have left it indefinite."""

    cdef double[:, ::1] factors
    cdef double[::1] scale
    cdef int n

    def __init__(self, Py_ssize_t n):
        self.n, self.factors, self.scale = n, empty((n, n)), empty(n)

    cdef void balance(self, const double[:, :] matrix) noexcept nogil:
        cdef int i, j
        for i in range(self.n):
            self.scale[i] = 1 / sqrt(matrix[i, i])
        for i in range(self.n):
            for j in range(self.n):
                self.factors[i, j] = matrix[i, j] * self.scale[i] * self.scale[j]
            self.factors[i, i] += 1e-14

    cdef bint is_definite(self, const double[:, :] matrix) noexcept nogil:
        cdef int info = 0
        self.balance(matrix)
        dpotrf("L", &self.n, &self.factors[0, 0], &self.n, &info)
        return not info

    cdef void rescale(self, double[:, ::1] rows) noexcept nogil:
        cdef Py_ssize_t k, i
        for k in range(rows.shape[0]):
            for i in range(self.n):
                rows[k, i] *= self.scale[i]

    cdef int solve(self, const double[:, :] matrix, double[:, ::1] rows) except -1:
        """Each row is a right-hand side, and becomes its solution."""
        cdef int count = rows.shape[0], info = 0
        cdef int[::1] pivots
        cdef bint is_definite
        if not (self.n and count):
            return 0
        with nogil:
            is_definite = self.is_definite(matrix)
            self.rescale(rows)
            if is_definite:
                dpotrs("L", &self.n, &count, &self.factors[0, 0], &self.n, &rows[0, 0], &self.n, &info)
        if not is_definite:
            pivots = empty(self.n, intc)
            self.balance(matrix)
            dgesv(&self.n, &count, &self.factors[0, 0], &self.n, &pivots[0], &rows[0, 0], &self.n, &info)
        if info:
            raise LinAlgError("Singular matrix")
        self.rescale(rows)
        return 0


def solve_scaled(const double[:, :] matrix, right):
    """`right` is a vector, or has one in each column."""
    _c.require(matrix.shape[0] == matrix.shape[1] == len(right))
    rows = np.array(right.T, float, order="C", ndmin=2)
    Balanced(matrix.shape[0]).solve(matrix, rows)
    return rows.T if right.ndim == 2 else rows[0]


def invert_scaled(const double[:, :] matrix):
    _c.require(matrix.shape[0] == matrix.shape[1])
    cdef Balanced own = Balanced(matrix.shape[0])
    cdef int info = 1, i, j
    with nogil:
        if own.n and own.is_definite(matrix):
            dpotri("L", &own.n, &own.factors[0, 0], &own.n, &info)
        for i in range(0 if info else own.n):
            for j in range(i, own.n):
                own.factors[j, i] = own.factors[i, j] = own.factors[i, j] * own.scale[i] * own.scale[j]
    return solve_scaled(matrix, np.eye(own.n)) if info else np.asarray(own.factors)


# ---- The normal equations ----

def row_products(const double[:, :] rows):
    """The sum of r r' / r'r over the rows, which are mostly zero."""
    cdef Py_ssize_t n = rows.shape[1], k, i, j, count
    result = zeros((n, n))
    cdef double[:, ::1] total = result
    cdef int[::1] places = empty(n, intc)
    cdef double[::1] values = empty(n)
    cdef double squares, weight
    with nogil:
        for k in range(rows.shape[0]):
            count, squares = 0, 0
            for i in range(n):
                if rows[k, i] != 0:
                    places[count], values[count] = i, rows[k, i]
                    squares += rows[k, i] * rows[k, i]
                    count += 1
            for i in range(count):
                weight = values[i] / max(squares, 1e-24)
                for j in range(count):
                    total[places[i], places[j]] += weight * values[j]
    return result


cdef class Elimination:
    """Normal equations in shared parameters and in each record's initial state, solved for the first.

    `gram` and `slope` are J'J and J'e of the parameters. For each record, `own` and `own_slope` are those of its state
    `x0`, whose prior has this `precision`, and `cross` has the products between the two.
    """

    cdef const double[:, :] gram, own_slope, x0
    cdef const double[:] slope, precision
    cdef const double[:, :, :] own, cross
    cdef int size, records, nx

    def __init__(self, const double[:, :] gram, const double[:] slope, const double[:, :, :] own,
                 const double[:, :] own_slope, const double[:, :, :] cross, const double[:, :] x0,
                 const double[:] precision):
        self.size, self.records, self.nx = slope.shape[0], x0.shape[0], x0.shape[1]
        _c.require(gram.shape[0] == gram.shape[1] == cross.shape[2] == self.size)
        _c.require(own.shape[0] == own_slope.shape[0] == cross.shape[0] == precision.shape[0] == self.records)
        _c.require(own.shape[1] == own.shape[2] == own_slope.shape[1] == cross.shape[1] == self.nx)
        self.gram, self.slope, self.own, self.own_slope = gram, slope, own, own_slope
        self.cross, self.x0, self.precision = cross, x0, precision

    cdef int follow_record(self, int r, double damping, double[:, ::1] block, double[:, ::1] follow,
                           int *pivots) noexcept nogil:
        """A little damping is always there, as the prior can drown in rounding."""
        cdef int nx = self.nx, count = self.size + 1, stride = follow.shape[1], info = 0, i, j
        for i in range(nx):
            for j in range(nx):
                block[j, i] = self.own[r, i, j]
            block[i, i] += self.precision[r] + (damping + 1e-13) * self.own[r, i, i]
            follow[self.size, r * nx + i] = self.own_slope[r, i] - self.precision[r] * self.x0[r, i]
        dgesv(&nx, &count, &block[0, 0], &nx, pivots, &follow[0, r * nx], &stride, &info)
        return info

    def reduced(self, double damping):
        """J'J and J'e with the states eliminated, and how those move: a row against each parameter, and a last one."""
        cdef int size = self.size, count = size + 1, states = self.records * self.nx, info = 0, r, i, j
        both, following = empty((count, size)), empty((count, states))
        cdef double[:, ::1] out = both, follow = following, cross = empty((size, states))
        cdef double[:, ::1] block = empty((self.nx, self.nx))
        cdef int[::1] pivots = empty(self.nx, intc)
        cdef double one = 1, minus_one = -1
        with nogil:
            for i in range(size):
                for j in range(size):
                    out[i, j] = self.gram[i, j]
                out[size, i] = self.slope[i]
                for r in range(self.records):
                    for j in range(self.nx):
                        cross[i, r * self.nx + j] = self.cross[r, j, i]
            if states:
                memcpy(&follow[0, 0], &cross[0, 0], <size_t> size * states * sizeof(double))
                for r in range(self.records):
                    info |= self.follow_record(r, damping, block, follow, &pivots[0])
            if states and size:
                dgemm("T", "N", &size, &count, &states, &minus_one, &cross[0, 0], &states, &follow[0, 0], &states,
                      &one, &out[0, 0], &size)
            for i in range(size):
                out[i, i] = 0 if out[i, i] < 0 else out[i, i]
        if info:
            raise LinAlgError("Singular matrix")
        return both[:size], both[size], following

    def step(self, double damping, double curvature, const double[:] precisions, const double[:] vector,
             const double[:, ::1] stiffness):
        """With the priors: the damped step, the downhill gradient, the new states, and step' stiffness step."""
        cdef int size = self.size, r, i, j
        _c.require(precisions.shape[0] == vector.shape[0] == stiffness.shape[0] == stiffness.shape[1] == size)
        information, downhill, following = self.reduced(damping)
        steps, states = empty((1, size)), empty((self.records, self.nx))
        cdef double[:, ::1] matrix = information, follow = following, step = steps, x0 = states
        cdef double[::1] gradient = downhill
        cdef double idle = 0, total
        for i in range(size):
            for j in range(size):
                matrix[i, j] += stiffness[i, j]
            matrix[i, i] += precisions[i] + damping * curvature
            step[0, i] = gradient[i] = gradient[i] - precisions[i] * vector[i]
        Balanced(size).solve(matrix, step)
        for i in range(size):
            total = 0
            for j in range(size):
                total += stiffness[i, j] * step[0, j]
            idle += total * step[0, i]
        for r in range(self.records):
            for j in range(self.nx):
                total = self.x0[r, j] + follow[size, r * self.nx + j]
                for i in range(size):
                    total -= follow[i, r * self.nx + j] * step[0, i]
                x0[r, j] = total
        return steps[0], downhill, states, idle
