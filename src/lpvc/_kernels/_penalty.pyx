"""Terms that are added to the criterion: their interface, and the barrier that keeps a system contracting.

That is the sum over corners of -log det(I - M'M), with M = T A_v T^-1 / rate. A change of A_v or of T moves M by P X Q
for some fixed P and Q. So the curvature in X is a sum of Kronecker products of small matrices.
"""
from libc.math cimport INFINITY, fabs, isfinite, log
from libc.stdint cimport int64_t
from libc.string cimport memcmp, memset
from scipy.linalg.cython_lapack cimport dpotrf, dpotrs

from lpvc._kernels._algebra cimport Block, add_scaled, identity, plain, product, solve, solve_by_lu, turned
from lpvc._kernels._memory cimport address, array_of, blank, breaks_down, copy, doubles, read_into
from lpvc._kernels._pool cimport Call

import numpy as np

# In log likelihood, so small that the data decide how close to the limit a model ends.
cdef double LEAST_WEIGHT = 0.1
# The barrier's weight fades while the steps stay inside, and rises again when they do not.
cdef double FADING = 0.85, RISING = 1.5
# A step that raises the barrier by this for each matrix A has used nine tenths of the room: the next would crawl.
cdef double MOST_RISE = 2.5
# T follows A well enough to need a step of its own only once in so many.
cdef int STEPS_PER_CENTRE = 3


cdef class Penalty(Owner):
    """Unless a compiled subclass replaces them, these call the methods of the `Penalty` in estimation/constraints."""

    cdef double value(self, Context *c, Point point) except? -1 nogil:
        with gil:
            return self(point.iterate())

    cdef int add_model(self, Context *c, Point point, double noise_precision, Sums *sums) except -1 nogil:
        return ask_model(self, point, noise_precision, sums)

    cdef int settle(self, Point point) except -1 nogil:
        with gil:
            read_into(point.x0, self.settled(point.iterate()), point.records * point.layout.nx)
        point.has_moved()
        return 0

    cdef int rebase(self, Context *c, Point before, Point after, const double *to_old) except -1 nogil:
        """Follow a change of the state's basis."""
        return 0


cdef int ask_model(penalty, Point point, double noise_precision, Sums *sums) except -1 with gil:
    cdef Py_ssize_t nx = point.layout.nx
    gram, initial = np.zeros((sums.size, sums.size)), np.zeros((point.records, nx, nx + sums.size))
    penalty.add_to(gram, initial, point.iterate(), noise_precision)
    add_scaled(gram.size, 1, <double *> address(gram), sums.gram)
    add_scaled(initial.size, 1, <double *> address(initial), sums.initial)
    return 0


cdef struct Move:
    # X moves M by left @ X @ right.
    const double *left
    const double *right


cdef struct Corner:
    int n
    Move of_A
    Move[2] of_E        # T moves to (I + E) T, and M by E M - M E
    double *M
    double *outer       # (I - M M')^-1
    double *inner       # (I - M'M)^-1
    double *slope       # M @ inner, which is half the barrier's gradient in M
    double *spare       # five more matrices


cdef double *times(int n, Block left, Block right, double *out) noexcept nogil:
    """These matrices are too small for BLAS."""
    cdef int left_row = 1 if left.is_turned else n, left_column = n if left.is_turned else 1, i, j, k
    cdef int right_row = 1 if right.is_turned else n, right_column = n if right.is_turned else 1
    cdef double total
    for i in range(n):
        for j in range(n):
            total = 0
            for k in range(n):
                total += left.values[i * left_row + k * left_column] * right.values[k * right_row + j * right_column]
            out[i * n + j] = total
    return out


cdef double *sandwich(Corner *v, Block left, const double *middle, Block right, double *out) noexcept nogil:
    return times(v.n, plain(times(v.n, left, plain(middle, v.n), v.spare + 4 * v.n * v.n), v.n), right, out)


cdef bint factor_room(Corner *v, bint is_outer, double *out) noexcept nogil:
    """The Cholesky factor of I - M'M, or of I - M M'. False if M is no contraction."""
    cdef int n = v.n, info = 0, i
    times(n, plain(v.M, n) if is_outer else turned(v.M, n), turned(v.M, n) if is_outer else plain(v.M, n), out)
    for i in range(n * n):
        out[i] = (1 if i % (n + 1) == 0 else 0) - out[i]
    dpotrf("L", &n, out, &n, &info)
    return not info


cdef bint invert_room(Corner *v, bint is_outer, double *out) noexcept nogil:
    cdef int info = 0
    if not factor_room(v, is_outer, v.spare):
        return False
    dpotrs("L", &v.n, &v.n, v.spare, &v.n, copy(out, v.of_E[0].left, v.n * v.n), &v.n, &info)
    return True


cdef void add_slope(Corner *v, Move move, double *out) noexcept nogil:
    add_scaled(v.n * v.n, 2, sandwich(v, turned(move.left, v.n), v.slope, turned(move.right, v.n), v.spare), out)


cdef void add_curvature(Corner *v, Move move, Move other, double *out) noexcept nogil:
    """To n^2 rows of n^2."""
    cdef int n = v.n, size = n * n, a, b, c, d
    cdef double *lefts = sandwich(v, turned(move.left, n), v.outer, plain(other.left, n), v.spare)
    cdef double *rights = sandwich(v, plain(move.right, n), v.inner, turned(other.right, n), v.spare + size)
    cdef double *across = sandwich(v, turned(move.left, n), v.slope, turned(other.right, n), v.spare + 2 * size)
    cdef double *back = sandwich(v, turned(other.left, n), v.slope, turned(move.right, n), v.spare + 3 * size)
    for a in range(n):
        for b in range(n):
            for c in range(n):
                for d in range(n):
                    out[d] += 2 * (lefts[a * n + c] * rights[b * n + d] + back[c * n + b] * across[a * n + d])
                out += n


cdef class Barrier(Owner):
    """With a weight of 1, for matrices A of this order. `corners` has a row of scheduling functions for each."""

    cdef const double *corners
    cdef int n, nmu, count
    cdef double rate

    def __init__(self, double rate, corners, int order):
        self.rate, self.n, self.corners = rate, order, self.numbers_of(corners)
        self.count, self.nmu = corners.shape

    cdef int prepare(self, Context *c, const double *basis, Corner *v) except -1 nogil:
        """False if T is singular."""
        cdef int n = self.n, size = n * n, i
        cdef double *scaled = doubles(c, 11 * size)
        cdef double *undo = identity(c, n)
        v.n, v.M, v.outer, v.inner, v.slope = n, scaled + size, scaled + 2 * size, scaled + 3 * size, scaled + 4 * size
        v.spare, v.of_A.left, v.of_A.right = scaled + 6 * size, scaled, undo
        v.of_E[0].left = v.of_E[1].right = identity(c, n)
        v.of_E[0].right, v.of_E[1].left = v.M, scaled + 5 * size
        for i in range(size):
            scaled[i] = basis[i] / self.rate
        return not n or solve_by_lu(c, n, copy(v.spare, basis, size), n, undo, n)

    cdef void move_to(self, Corner *v, const double *A, int number) noexcept nogil:
        cdef int size = self.n * self.n, s, i
        memset(v.spare, 0, size * sizeof(double))
        for s in range(self.nmu):
            add_scaled(size, self.corners[number * self.nmu + s], A + s * size, v.spare)
        sandwich(v, plain(v.of_A.left, self.n), v.spare, plain(v.of_A.right, self.n), v.M)
        for i in range(size):
            (<double *> v.of_E[1].left)[i] = -v.M[i]

    cdef double value(self, Context *c, const double *A, const double *basis) except? -1 nogil:
        """Infinite if a corner does not contract."""
        cdef Corner v
        cdef double total = 0
        cdef int number, i
        if not self.prepare(c, basis, &v):
            return INFINITY
        for number in range(self.count if self.n else 0):
            self.move_to(&v, A, number)
            if not factor_room(&v, False, v.inner):
                return INFINITY
            for i in range(self.n):
                total -= 2 * log(v.inner[i * (self.n + 1)])
        return total if isfinite(total) else INFINITY

    cdef double *slopes(self, Context *c, const double *A, const double *basis) except NULL nogil:
        """The Gauss-Newton Hessian in the entries of A and then of a symmetric E, and the gradient as a last row."""
        cdef Py_ssize_t n = self.n, size = n * n, own = self.nmu * size, side = own + size, number, s, t, i, j, k, m
        cdef double *whole = blank(c, (side + 1) * side)
        cdef double *of_E = blank(c, size + size * size)
        cdef double *of_A = doubles(c, size + 2 * size * size)
        cdef double *gradient = whole + side * side
        cdef double *EE = of_E + size
        cdef double *AA = of_A + size
        cdef double *AE = AA + size * size
        cdef const double *mu
        cdef Corner v
        if not self.prepare(c, basis, &v):
            breaks_down("Singular matrix")
        for number in range(self.count if n else 0):
            self.move_to(&v, A, number)
            if not (invert_room(&v, False, v.inner) and invert_room(&v, True, v.outer)):
                breaks_down("a corner does not contract")
            times(n, plain(v.M, n), plain(v.inner, n), v.slope)
            add_slope(&v, v.of_A, <double *> memset(of_A, 0, (size + 2 * size * size) * sizeof(double)))
            add_curvature(&v, v.of_A, v.of_A, AA)
            for i in range(2):
                add_slope(&v, v.of_E[i], of_E)
                add_curvature(&v, v.of_A, v.of_E[i], AE)
                add_curvature(&v, v.of_E[0], v.of_E[i], EE)
                add_curvature(&v, v.of_E[1], v.of_E[i], EE)
            mu = self.corners + number * self.nmu
            for s in range(self.nmu):
                add_scaled(size, mu[s], of_A, gradient + s * size)
                for i in range(size):
                    add_scaled(size, mu[s], AE + i * size, whole + (s * size + i) * side + own)
                    for t in range(self.nmu):
                        add_scaled(size, mu[s] * mu[t], AA + i * size, whole + (s * size + i) * side + t * size)
        for i in range(size):
            k = i % n * n + i // n
            gradient[own + i] = (of_E[i] + of_E[k]) / 2
            for j in range(own):
                whole[(own + i) * side + j] = (whole[j * side + own + i] + whole[j * side + own + k]) / 2
            for j in range(size):
                m = j % n * n + j // n
                whole[(own + i) * side + own + j] = (
                    EE[i * size + j] + EE[k * size + j] + EE[i * size + m] + EE[k * size + m]
                ) / 4
        for i in range(own, side):
            for j in range(own):
                whole[j * side + i] = whole[i * side + j]
        return whole

    cdef int follow(self, Context *c, const double *slopes, Py_ssize_t first, Py_ssize_t count,
                    double *moves) except -1 nogil:
        """The E that makes up for each of these rows of the slopes.

        The ridge keeps E well below 1, as far as its quadratic model reaches, where the barrier is flat in T.
        """
        cdef Py_ssize_t size = self.n * self.n, own = self.nmu * size, side = own + size, i, j
        cdef double *hessian = doubles(c, size * size)
        cdef double largest = 0
        for i in range(size):
            copy(hessian + i * size, slopes + (own + i) * side + own, size)
            largest = max(largest, hessian[i * (size + 1)])
        for i in range(size):
            hessian[i * (size + 1)] += 1 + 1e-12 * largest
        for i in range(count):
            for j in range(size):
                moves[i * size + j] = -slopes[(first + i) * side + own + j]
        return solve(c, size, hessian, count, moves)

    cdef double *moved(self, Context *c, const double *basis, const double *E, double share) except NULL nogil:
        cdef int n = self.n
        cdef double *result = copy(doubles(c, n * n), basis, n * n)
        product(n, n, n, plain(E, n), plain(basis, n), plain(result, n), 1, share)
        return result

    cdef const double *centre(self, Context *c, const double *A, const double *basis) except NULL nogil:
        """T after a Newton step of its own."""
        cdef double *E = doubles(c, self.n * self.n)
        cdef double before = self.value(c, A, basis), share
        cdef double *trial
        self.follow(c, self.slopes(c, A, basis), (self.nmu + 1) * self.n * self.n, 1, E)
        for share in (1.0, 0.3, 0.05):
            trial = self.moved(c, basis, E, share)
            if self.value(c, A, trial) < before:
                return trial
        return basis

    cdef const double *matrices(self, Call call, A) except NULL:
        return call.numbers_of(A, self.nmu * self.n * self.n)

    def __call__(self, A, basis):
        cdef Call call = Call()
        return self.value(&call.context, self.matrices(call, A), call.numbers_of(basis, self.n * self.n))

    def derivatives(self, A, basis):
        """The gradient and the Hessian."""
        cdef Call call = Call()
        cdef const double *T = call.numbers_of(basis, self.n * self.n)
        cdef double *slopes = self.slopes(&call.context, self.matrices(call, A), T)
        both = array_of(slopes, (A.size + basis.size + 1, A.size + basis.size))
        return both[len(both) - 1], both[: len(both) - 1]

    def centred(self, A, basis):
        cdef Call call = Call()
        cdef const double *matrices = self.matrices(call, A)
        cdef const double *T = call.numbers_of(basis, self.n * self.n)
        with nogil:
            T = self.centre(&call.context, matrices, T)
        return array_of(T, basis.shape)


cdef class Contraction(Penalty):
    """The barrier as a penalty, from a `basis` T that proves its rate for A. `places` are those of A among the entries.

    T is a function of A: the last centre, and the move that the barrier's quadratic model makes of a change.
    """

    cdef Barrier barrier
    cdef const int64_t *places
    cdef Py_ssize_t size, own
    cdef double *A
    cdef double *T
    cdef double *moves  # the E for each entry of A
    cdef double level, weight, most
    cdef bint has_overshot
    cdef int steps

    def __init__(self, Barrier barrier not None, A, basis, places, double weight, double most):
        cdef Call call = Call()
        self.barrier, self.weight, self.most, self.size = barrier, weight, most, barrier.n * barrier.n
        self.own = barrier.nmu * self.size
        self.places, self.moves = self.indices_of(places, self.own), self.room(self.own * self.size)
        self.A, self.T = self.room(self.own), self.room(self.size)
        self.anchor(&call.context, barrier.matrices(call, A), call.numbers_of(basis, self.size))

    cdef int anchor(self, Context *c, const double *A, const double *basis) except -1 nogil:
        self.level = self.barrier.value(c, copy(self.A, A, self.own), copy(self.T, basis, self.size))
        memset(self.moves, 0, self.own * self.size * sizeof(double))
        return 0

    cdef double *basis_at(self, Context *c, const double *A) except NULL nogil:
        cdef double *E = blank(c, self.size)
        cdef Py_ssize_t k
        for k in range(self.own):
            add_scaled(self.size, A[k] - self.A[k], self.moves + k * self.size, E)
        return self.barrier.moved(c, self.T, E, 1)

    def basis(self, A):
        cdef Call call = Call()
        return array_of(self.basis_at(&call.context, self.barrier.matrices(call, A)), (self.barrier.n, self.barrier.n))

    cdef double value(self, Context *c, Point point) except? -1 nogil:
        cdef double *A = point.layout.stack(c, point.numbers, 0)
        if not memcmp(A, self.A, self.own * sizeof(double)):
            return self.weight * self.level
        cdef double level = self.barrier.value(c, A, self.basis_at(c, A))
        if level > self.level + MOST_RISE * self.barrier.nmu:
            self.has_overshot = True
            return INFINITY
        return self.weight * level

    cdef int add_model(self, Context *c, Point point, double noise_precision, Sums *sums) except -1 nogil:
        cdef Py_ssize_t own = self.own, side = own + self.size, last = sums.size - 1, i, j
        cdef double *A = point.layout.stack(c, point.numbers, 0)
        cdef const double *basis = self.basis_at(c, A)
        self.anchor(c, A, basis if self.steps % STEPS_PER_CENTRE else self.barrier.centre(c, A, basis))
        self.weight = max(min(self.weight * (RISING if self.has_overshot else FADING), self.most), LEAST_WEIGHT)
        self.has_overshot, self.steps = False, self.steps + 1
        cdef double *slopes = self.barrier.slopes(c, A, self.T)
        self.barrier.follow(c, slopes, 0, own, self.moves)
        product(side + 1, own, self.size, plain(slopes + own, side), turned(self.moves, self.size),
                plain(slopes, side), 1)
        for i in range(own):
            for j in range(own):
                sums.gram[self.places[i] * sums.size + self.places[j]] += self.weight * slopes[i * side + j]
            sums.gram[self.places[i] * sums.size + last] -= self.weight * slopes[side * side + i]
            sums.gram[last * sums.size + self.places[i]] -= self.weight * slopes[side * side + i]
        return 0

    cdef int settle(self, Point point) except -1 nogil:
        return 0

    cdef int rebase(self, Context *c, Point before, Point after, const double *to_old) except -1 nogil:
        cdef int n = self.barrier.n, i
        cdef double *basis = self.basis_at(c, before.layout.stack(c, before.numbers, 0))
        cdef double largest = 0
        basis = times(n, plain(basis, n), plain(to_old, n), doubles(c, n * n))
        for i in range(n * n):
            largest = max(largest, fabs(basis[i]))
        for i in range(n * n):
            basis[i] /= largest
        return self.anchor(c, after.layout.stack(c, after.numbers, 0), basis)
