from libc.stdint cimport int64_t

from lpvc._kernels._memory cimport Context, Owner
from lpvc._kernels._passes cimport Sums
from lpvc._kernels._system cimport Point


cdef class Sparse(Owner):
    cdef Py_ssize_t rows
    cdef const int64_t *first
    cdef const int64_t *columns
    cdef const double *values

    cdef void apply(self, const double *vector, const int64_t *places, double *out) noexcept nogil


cdef class Parameters(Owner):
    cdef object structure
    cdef bint is_linear, has_free_basis
    cdef Py_ssize_t count, entries, matrix_entries
    cdef Sparse jacobian  # of the entries, with a row for each parameter
    cdef Sparse changes   # the basis changes: each term is an entry, and takes its value from a number of the system
    cdef const int64_t *sources
    cdef const int64_t *places  # of the entries among the system's numbers
    cdef const int64_t *groups
    cdef const double *bounds  # the lows, and then the highs
    cdef const unsigned char *blocks
    cdef const unsigned char *needed

    cdef double *vector(self, Context *c, Point point) except NULL nogil
    cdef int move(self, Point point, const double *step) except -1 nogil
    cdef int add_chained(self, Context *c, Point point, Sums *sums, const int64_t *columns, double factor,
                         Sums *out) except -1 nogil
    cdef int sum_redundant(self, Context *c, Point point, double *total) except -1 nogil


cdef struct Columns:
    # The `dropped` columns of J are [J_chosen, J_x0] @ moves', or without those are left out.
    const unsigned char *chosen
    Py_ssize_t dropped
    int *entries  # the dropped ones come first
    double *moves


cdef int choose_independent(Context *c, Parameters parameters, Point point, Columns *columns) except -1 nogil
cdef Sums *with_dropped(Context *c, Point point, Columns *columns, Sums *sums) except NULL nogil
cdef int64_t *places_in_sums(Context *c, Py_ssize_t entries, Columns *columns) except NULL nogil
