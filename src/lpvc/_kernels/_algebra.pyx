"""Small dense linear algebra, on SciPy's BLAS and LAPACK."""
from libc.math cimport INFINITY, NAN, ceil, fabs, hypot, isfinite, ldexp, log, log2, pow, sqrt
from scipy.linalg.cython_blas cimport ddot, dgemm
from scipy.linalg.cython_lapack cimport dgeev, dgesv, dpotrf, dpotri, dpotrs, dsyev, dtrtri

from lpvc._kernels cimport _c
from lpvc._kernels._memory cimport address, all_finite, array_of, blank, breaks_down, copy, doubles, release, scratch
from lpvc._kernels._pool cimport Call

import numpy as np

# Keeps the determinant finite on noise-free data; the outputs have variance 1.
cdef double NOISE_FLOOR = 1e-22
# An exact output may outweigh a noisy one by this much. Beyond it, rounding would leave the noisy one no say in J'J.
cdef double WIDEST_WEIGHTS = 1e-9


cdef double *square_of(Call call, matrix) except NULL:
    _c.require(matrix.ndim == 2)
    return call.numbers_of(matrix, len(matrix) ** 2)


cdef void product(int rows, int columns, int depth, Block left, Block right, Block out, double kept=0,
                  double factor=1) noexcept nogil:
    """out = kept * out + factor * left @ right"""
    cdef char of_left = b"T" if left.is_turned else b"N", of_right = b"T" if right.is_turned else b"N"
    if rows and columns:
        dgemm(&of_right, &of_left, &columns, &rows, &depth, &factor, right.values, &right.stride, left.values,
              &left.stride, &kept, out.values, &out.stride)


cdef double dot(int n, const double *first, const double *second) noexcept nogil:
    cdef int one = 1
    return ddot(&n, <double *> first, &one, <double *> second, &one)


cdef int solve_by_lu(Context *c, int n, double *columns, int count, double *rows, int stride) except -1 nogil:
    """Each row is a right-hand side, and becomes its solution. The matrix is overwritten. False if it is singular."""
    cdef int info = 0
    dgesv(&n, &count, columns, &n, <int *> scratch(c, n * sizeof(int)), rows, &stride, &info)
    return not info


cdef double *identity(Context *c, Py_ssize_t n) except NULL nogil:
    cdef double *matrix = blank(c, n * n)
    cdef Py_ssize_t i
    for i in range(n):
        matrix[i * n + i] = 1
    return matrix


# ---- The errors' covariance ----

cdef double *root_of(Context *c, Py_ssize_t n, const double *covariance, double floor) except NULL nogil:
    cdef Py_ssize_t i, j, k
    cdef double total = 0, extra = floor * floor
    cdef double *root = blank(c, n * n)
    for i in range(n):
        total += covariance[i * n + i] + extra
    extra += NOISE_FLOOR + WIDEST_WEIGHTS * total
    for i in range(n):
        for j in range(i + 1):
            total = covariance[i * n + j] + (extra if i == j else 0)
            for k in range(j):
                total -= root[i * n + k] * root[j * n + k]
            if i == j and not total > 0:
                breaks_down("the errors' covariance is not positive definite")
            root[i * n + j] = sqrt(total) if i == j else total / root[j * n + j]
    return root


cdef double *weight_of(Context *c, Py_ssize_t n, const double *covariance, double floor) except NULL nogil:
    cdef double *w = root_of(c, n, covariance, floor)
    cdef Py_ssize_t i, j, k
    cdef double total
    for i in range(n):
        w[i * n + i] = 1 / w[i * n + i]
        for j in range(i):
            total = 0
            for k in range(j, i):
                total -= w[i * n + k] * w[k * n + j]
            w[i * n + j] = total * w[i * n + i]
    return w


cdef double misfit_of(Context *c, Py_ssize_t n, const double *covariance, double floor,
                      const double *counts) except? -1 nogil:
    """With `counts`, each output counts so often."""
    cdef Py_ssize_t i
    cdef double total = 0
    for i in range(n * n):
        if not fabs(covariance[i]) < 1e100:
            return INFINITY
    cdef double *root = root_of(c, n, covariance, floor)
    for i in range(n):
        total += log(root[i * n + i]) * (counts[i] if counts else 1)
    return total


def noise_root(covariance, double floor=0):
    """The Cholesky factor, with floor^2 on the diagonal and a little more for an exact output."""
    cdef Call call = Call()
    return array_of(root_of(&call.context, len(covariance), square_of(call, covariance), floor), covariance.shape)


def noise_weight(covariance, double floor=0):
    """Its inverse."""
    cdef Call call = Call()
    return array_of(weight_of(&call.context, len(covariance), square_of(call, covariance), floor), covariance.shape)


def misfit(covariance, double floor=0):
    """Half its log determinant; infinite for a run that diverged."""
    cdef Call call = Call()
    return misfit_of(&call.context, len(covariance), square_of(call, covariance), floor, NULL)


# ---- Eigenvalues ----

cdef double radius_of(Context *c, int n, double *matrix) except -1 nogil:
    """The matrix is overwritten."""
    cdef int size = 8 * n, one = 1, info = not all_finite(matrix, n * n), i
    cdef double *real = doubles(c, 2 * n + size)
    cdef double radius = 0
    if n and not info:
        dgeev("N", "N", &n, matrix, &n, real, real + n, NULL, &one, NULL, &one, real + 2 * n, &size, &info)
    if info:
        breaks_down("the poles cannot be computed")
    for i in range(n):
        radius = max(radius, hypot(real[i], real[n + i]))
    return radius


cdef double *eigenvalues(Context *c, int n, double *symmetric) except NULL nogil:
    """The rows of the matrix become the eigenvectors."""
    cdef int size = 8 * n, info = 0
    cdef double *values = doubles(c, n + size)
    dsyev("V", "L", &n, symmetric, &n, values, values + n, &size, &info)
    if info:
        breaks_down("Eigenvalues did not converge")
    return values


# ---- The matrix exponential ----
#
# By scaling and squaring. The scale comes from the norms of powers, as in Al-Mohy and Higham, "A new scaling and
# squaring algorithm for the matrix exponential", SIAM Journal on Matrix Analysis and Applications 31 (2009). The
# matrix's own norm would be far too large where the states have unlike units.

# If the powers grow by no more than this factor each, so many groups of four terms leave less than rounding does.
cdef double TAYLOR_RADIUS = 1
cdef int TAYLOR_GROUPS = 5


cdef double *times(Context *c, int n, const double *left, const double *right) except NULL nogil:
    cdef double *out = doubles(c, n * n)
    product(n, n, n, plain(left, n), plain(right, n), plain(out, n))
    return out


cdef double root_of_norm(int n, const double *power, int exponent) noexcept nogil:
    return pow(dot(n * n, power, power), 0.5 / exponent)


cdef int exponentiate(Context *c, int n, double *matrix) except -1 nogil:
    """In place. The polynomial is evaluated by Horner's rule in the fourth power, after Paterson and Stockmeyer."""
    cdef void *mark = c.top
    cdef int size = n * n, group, k, i
    cdef double *powers[5]
    powers[0], powers[1] = identity(c, n), matrix
    for k in range(2, 5):
        powers[k] = times(c, n, powers[k - 1], matrix)
    cdef double growth = max(root_of_norm(n, powers[4], 4), root_of_norm(n, times(c, n, powers[4], matrix), 5))
    cdef int halvings = <int> ceil(log2(growth / TAYLOR_RADIUS)) if TAYLOR_RADIUS < growth < INFINITY else 0
    cdef double *total = blank(c, size)
    cdef double weight = 1 if isfinite(growth) else NAN
    for k in range(2, 4 * TAYLOR_GROUPS):
        weight /= k
    for k in range(1, 5 if halvings else 1):
        for i in range(size):
            powers[k][i] = ldexp(powers[k][i], -k * halvings)
    for group in range(TAYLOR_GROUPS - 1, -1, -1):
        total = times(c, n, total, powers[4])
        for k in range(3, -1 if group else 0, -1):
            add_scaled(size, weight, powers[k], total)
            weight *= 4 * group + k
    # Without the identity, which would swamp a slow mode beside a fast one.
    for _ in range(halvings):
        copy(matrix, total, size)
        product(n, n, n, plain(matrix, n), plain(matrix, n), plain(total, n), 2)
    add_scaled(size, 1, powers[0], total)
    copy(matrix, total, size)
    release(c, mark)
    return 0


def exponentials(matrices):
    """Of each in a stack. A mode that dies out within it may come out as 0, and powers that overflow give NaN."""
    cdef Call call = Call()
    result = np.array(matrices, float, order="C")
    _c.require(result.ndim == 3 and result.shape[1] == result.shape[2])
    cdef Py_ssize_t count = len(result), n = result.shape[1], k
    cdef double *values = <double *> address(result, count * n * n)
    with nogil:
        for k in range(count):
            exponentiate(&call.context, n, values + k * n * n)
    return result


# ---- Positive definite matrices whose diagonals span many powers of ten ----

cdef void balance(Py_ssize_t n, const double *matrix, double *scale, double *out) noexcept nogil:
    """To a unit diagonal. Rounding may have left the matrix indefinite."""
    cdef Py_ssize_t i, j
    for i in range(n):
        scale[i] = 1 / sqrt(matrix[i * n + i])
    for i in range(n):
        for j in range(n):
            out[i * n + j] = matrix[i * n + j] * scale[i] * scale[j]
        out[i * n + i] += 1e-14


cdef void rescale(Py_ssize_t n, const double *scale, Py_ssize_t count, double *rows) noexcept nogil:
    cdef Py_ssize_t k, i
    for k in range(count):
        for i in range(n):
            rows[k * n + i] *= scale[i]


cdef int solve(Context *c, int n, const double *matrix, int count, double *rows) except -1 nogil:
    """Each row is a right-hand side, and becomes its solution."""
    if not (n and count):
        return 0
    cdef void *mark = c.top
    cdef double *scale = doubles(c, n)
    cdef double *factors = doubles(c, <size_t> n * n)
    cdef int info = 0
    balance(n, matrix, scale, factors)
    dpotrf("L", &n, factors, &n, &info)
    rescale(n, scale, count, rows)
    if info:
        balance(n, matrix, scale, factors)
        info = not solve_by_lu(c, n, factors, count, rows, n)
    else:
        dpotrs("L", &n, &count, factors, &n, rows, &n, &info)
    if info:
        breaks_down("Singular matrix")
    rescale(n, scale, count, rows)
    release(c, mark)
    return 0


cdef double *inverse_of(Context *c, int n, const double *matrix) except NULL nogil:
    cdef double *scale = doubles(c, n)
    cdef double *inverse = doubles(c, <size_t> n * n)
    cdef int info = not n
    cdef Py_ssize_t i, j
    balance(n, matrix, scale, inverse)
    if not info:
        dpotrf("L", &n, inverse, &n, &info)
    if not info:
        dpotri("L", &n, inverse, &n, &info)
    if info:
        inverse = identity(c, n)
        solve(c, n, matrix, n, inverse)
        return inverse
    for i in range(n):
        for j in range(i, n):
            inverse[j * n + i] = inverse[i * n + j] = inverse[i * n + j] * scale[i] * scale[j]
    return inverse


def solve_scaled(matrix, right):
    """`right` is a vector, or has one in each column."""
    cdef Call call = Call()
    rows = np.array(right.T, float, order="C", ndmin=2)
    cdef int n = len(matrix), count = len(rows)
    cdef double *values = square_of(call, matrix)
    cdef double *solutions = <double *> address(rows, <Py_ssize_t> n * count)
    with nogil:
        solve(&call.context, n, values, count, solutions)
    return rows.T if right.ndim == 2 else rows[0]


def invert_scaled(matrix):
    cdef Call call = Call()
    cdef int n = len(matrix)
    cdef double *values = square_of(call, matrix)
    with nogil:
        values = inverse_of(&call.context, n, values)
    return array_of(values, matrix.shape)


def ridge_solution(matrix, ridge, right):
    """With the ridge on the diagonal: the solution for each column, and the diagonal of the inverse."""
    cdef Call call = Call()
    cdef Context *c = &call.context
    rows = np.array(right.T, float, order="C")
    cdef int n = len(matrix), count = len(rows), info = not n
    cdef const double *given = square_of(call, matrix)
    cdef const double *added = call.numbers_of(ridge, n)
    cdef double *solutions = <double *> address(rows, <Py_ssize_t> n * count)
    cdef double *factors = doubles(c, <size_t> n * n)
    cdef double *scale = doubles(c, n)
    cdef double *diagonal = doubles(c, n)
    cdef Py_ssize_t i
    with nogil:
        copy(factors, given, <size_t> n * n)
        for i in range(n):
            factors[i * (n + 1)] += added[i]
        balance(n, factors, scale, factors)
        if not info:
            dpotrf("L", &n, factors, &n, &info)
        if not info:
            rescale(n, scale, count, solutions)
            dpotrs("L", &n, &count, factors, &n, solutions, &n, &info)
            rescale(n, scale, count, solutions)
            dtrtri("L", "N", &n, factors, &n, &info)
        for i in range(n):
            diagonal[i] = dot(n - i, factors + i * (n + 1), factors + i * (n + 1)) * scale[i] * scale[i]
    if info:
        inverse = invert_scaled(matrix + np.diag(ridge))
        return inverse @ right, inverse.diagonal()
    return rows.T, array_of(diagonal, n)
