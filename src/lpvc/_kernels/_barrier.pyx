# cython: language_level=3, boundscheck=False, wraparound=False, cdivision=True, auto_pickle=False
"""The barrier of refinement/_contraction.py: the sum over corners of -log det(I - M'M), with M = T A_v T^-1 / rate.

A change of A_v or of T moves M by P X Q for some fixed P and Q. So the curvature in X is a sum of Kronecker products
of small matrices.
"""

from libc.math cimport INFINITY, isfinite, log
from libc.string cimport memcpy

from lpvc._kernels cimport _c

import numpy as np

include "_lapack.pxi"

cdef object zeros = np.zeros, intc = np.intc, LinAlgError = np.linalg.LinAlgError

# The square matrices that a corner needs. The first six are P and Q for a move of A, and for E M - M E.
cdef enum:
    SCALED, UNDO, UNIT, CORNER, NEGATED, UNIT_AGAIN, LEFT, RIGHT, SLOPE, FIRST, SECOND, THIRD, FOURTH, SPARE, MATRICES


cdef class Corner:
    cdef double[::1] room
    cdef int n

    def __init__(self, const double[:, :] basis, double rate):
        cdef int n = basis.shape[0], info = 0, i, j
        cdef int[::1] pivots = zeros(n, intc)
        self.n, self.room = n, zeros(MATRICES * n * n)
        for i in range(n):
            self.at(UNDO)[i * n + i] = self.at(UNIT)[i * n + i] = self.at(UNIT_AGAIN)[i * n + i] = 1
            for j in range(n):
                self.at(SPARE)[i * n + j], self.at(SCALED)[i * n + j] = basis[i, j], basis[i, j] / rate
        if n:
            dgesv(&n, &n, self.at(SPARE), &n, &pivots[0], self.at(UNDO), &n, &info)
        if info:
            raise LinAlgError("Singular matrix")

    cdef inline double *at(self, int which) noexcept nogil:
        return &self.room[which * self.n * self.n]

    cdef void multiply(self, int a, bint turn_a, int b, bint turn_b, int out) noexcept nogil:
        cdef int n = self.n, i, j, k
        cdef int a_row = 1 if turn_a else n, a_column = n if turn_a else 1
        cdef int b_row = 1 if turn_b else n, b_column = n if turn_b else 1
        cdef double *left = self.at(a)
        cdef double *right = self.at(b)
        cdef double total
        for i in range(n):
            for j in range(n):
                total = 0
                for k in range(n):
                    total += left[i * a_row + k * a_column] * right[k * b_row + j * b_column]
                self.at(out)[i * n + j] = total

    cdef void sandwich(self, int a, bint turn_a, int b, int c, bint turn_c, int out) noexcept nogil:
        self.multiply(a, turn_a, b, False, SPARE)
        self.multiply(SPARE, False, c, turn_c, out)

    cdef bint factor_room(self, bint turned, int out) noexcept nogil:
        """The Cholesky factor of I - M'M, or of I - M M'. False if M is no contraction."""
        cdef int info = 0, i
        self.multiply(CORNER, not turned, CORNER, turned, out)
        for i in range(self.n * self.n):
            self.at(out)[i] = self.at(UNIT)[i] - self.at(out)[i]
        dpotrf("L", &self.n, self.at(out), &self.n, &info)
        return not info

    cdef bint invert_room(self, bint turned, int out) noexcept nogil:
        cdef int info = 0
        if not self.factor_room(turned, SPARE):
            return False
        memcpy(self.at(out), self.at(UNIT), self.n * self.n * sizeof(double))
        dpotrs("L", &self.n, &self.n, self.at(SPARE), &self.n, self.at(out), &self.n, &info)
        return True

    cdef void move_to(self, const double[:, :, :] A, const double[:, :] corners, Py_ssize_t v) noexcept nogil:
        cdef int n = self.n, s, i, j
        cdef double total
        for i in range(n):
            for j in range(n):
                total = 0
                for s in range(A.shape[0]):
                    total += corners[v, s] * A[s, i, j]
                self.at(FIRST)[i * n + j] = total
        self.sandwich(SCALED, False, FIRST, UNDO, False, CORNER)
        for i in range(n * n):
            self.at(NEGATED)[i] = -self.at(CORNER)[i]

    cdef void add_slope(self, int move, double *out) noexcept nogil:
        cdef int i
        self.sandwich(move, True, SLOPE, move + 1, True, FIRST)
        for i in range(self.n * self.n):
            out[i] += 2 * self.at(FIRST)[i]

    cdef void add_curvature(self, int move, int other, double *out) noexcept nogil:
        """To n^2 rows of n^2."""
        cdef int n = self.n, a, b, c, d
        self.sandwich(move, True, LEFT, other, False, FIRST)
        self.sandwich(move + 1, False, RIGHT, other + 1, True, SECOND)
        self.sandwich(move, True, SLOPE, other + 1, True, THIRD)
        self.sandwich(other, True, SLOPE, move + 1, True, FOURTH)
        cdef double *second = self.at(SECOND)
        cdef double *third = self.at(THIRD)
        cdef double first, fourth
        for a in range(n):
            for b in range(n):
                for c in range(n):
                    first, fourth = 2 * self.at(FIRST)[a * n + c], 2 * self.at(FOURTH)[c * n + b]
                    for d in range(n):
                        out[d] += first * second[b * n + d] + fourth * third[a * n + d]
                    out += n


cdef Corner checked(const double[:, :, :] A, const double[:, :] basis, const double[:, :] corners, double rate):
    _c.require(A.shape[1] == A.shape[2] == basis.shape[0] == basis.shape[1] and corners.shape[1] == A.shape[0])
    return Corner(basis, rate)


def value(const double[:, :, :] A, const double[:, :] basis, const double[:, :] corners, double rate):
    """Infinite if a corner does not contract."""
    cdef Corner corner = checked(A, basis, corners, rate)
    cdef double total = 0
    cdef Py_ssize_t v, i
    with nogil:
        for v in range(corners.shape[0] if corner.n else 0):
            corner.move_to(A, corners, v)
            if not corner.factor_room(False, RIGHT):
                total = INFINITY
                break
            for i in range(corner.n):
                total -= 2 * log(corner.at(RIGHT)[i * corner.n + i])
    return total if isfinite(total) else INFINITY


def derivatives(const double[:, :, :] A, const double[:, :] basis, const double[:, :] corners, double rate):
    """The gradient and the Gauss-Newton Hessian in the entries of A, followed by those of a symmetric E."""
    cdef Corner corner = checked(A, basis, corners, rate)
    cdef Py_ssize_t n = corner.n, size = n * n, letters = A.shape[0], own = letters * size, v, s, t, i, j, k, m
    gradient, hessian = zeros(own + size), zeros((own + size, own + size))
    cdef double[::1] slope = gradient, of_E = zeros(size), of_A = zeros(size)
    cdef double[:, ::1] whole = hessian, EE = zeros((size, size)), AA = zeros((size, size)), AE = zeros((size, size))
    cdef bint contracts = True
    with nogil:
        for v in range(corners.shape[0] if n else 0):
            corner.move_to(A, corners, v)
            contracts = corner.invert_room(False, RIGHT) and corner.invert_room(True, LEFT)
            if not contracts:
                break
            corner.multiply(CORNER, False, RIGHT, False, SLOPE)
            of_A[:], AA[:, :], AE[:, :] = 0, 0, 0
            corner.add_slope(SCALED, &of_A[0])
            corner.add_curvature(SCALED, SCALED, &AA[0, 0])
            for i in range(UNIT, NEGATED + 1, 2):
                corner.add_slope(i, &of_E[0])
                corner.add_curvature(SCALED, i, &AE[0, 0])
                corner.add_curvature(UNIT, i, &EE[0, 0])
                corner.add_curvature(NEGATED, i, &EE[0, 0])
            for s in range(letters):
                for i in range(size):
                    slope[s * size + i] += corners[v, s] * of_A[i]
                    for j in range(size):
                        whole[s * size + i, own + j] += corners[v, s] * (AE[i, j] + AE[i, j % n * n + j // n]) / 2
                    for t in range(letters):
                        for j in range(size):
                            whole[s * size + i, t * size + j] += corners[v, s] * corners[v, t] * AA[i, j]
        for i in range(size):
            k = i % n * n + i // n
            slope[own + i] = (of_E[i] + of_E[k]) / 2
            for j in range(own):
                whole[own + i, j] = whole[j, own + i]
            for j in range(size):
                m = j % n * n + j // n
                whole[own + i, own + j] = (EE[i, j] + EE[k, j] + EE[i, m] + EE[k, m]) / 4
    if not contracts:
        raise LinAlgError("a corner does not contract")
    return gradient, hessian
