from cpython.ref cimport PyObject
from libc.stdint cimport int64_t

from lpvc._kernels._memory cimport Context, Owner
from lpvc._kernels._parameters cimport Parameters
from lpvc._kernels._passes cimport Segments, Sums
from lpvc._kernels._pool cimport Call
from lpvc._kernels._system cimport Layout, Point


cdef class Evaluator(Owner):
    cdef Layout layout
    cdef Parameters parameters
    cdef Segments whole, cut, heads, sample
    cdef list terms
    cdef PyObject **penalties
    cdef Py_ssize_t records, penalty_count
    cdef double samples, values, floor, freedom  # values: the measured ones of all outputs
    cdef const double *measured
    cdef const double *least_precisions
    cdef const double *first_variances
    cdef const double *known_precisions
    cdef double *precision
    cdef size_t nmu_output
    cdef bint predict, is_diagonal, is_local, drops_columns, has_other_routes, has_cheap_slopes, is_at_rest
    cdef public double memory
    cdef readonly object precisions
    cdef readonly Py_ssize_t bases  # how often the state has been whitened

    cdef Point point_of(self, Call call, iterate)
    cdef double start_weight(self) noexcept nogil
    cdef double start_precision(self, const double *x0) noexcept nogil
    cdef int set_priors(self, Context *c, Point point, const double *wanted) except -1 nogil
    cdef void limit_memory(self, double correlation_time) noexcept nogil
    cdef int try_out(self, Context *c, Point point) except -1 nogil
    cdef double value(self, Context *c, Point point) except? -1 nogil
    cdef int sum_equations(self, Context *c, Point point, Sums *out) except -1 nogil
    cdef int penalise(self, Context *c, Point point, Sums *out) except -1 nogil
    cdef int slopes(self, Context *c, Point point, double *by_parameters, double *by_states,
                    const double *errors=*) except -1 nogil
    cdef double moments(self, Context *c, Point point, bint with_memory, double *products) except -1 nogil
    cdef int fit_initial_states(self, Context *c, Point point, Point moved) except -1 nogil


cdef double *evident_precisions(Context *c, Py_ssize_t n, const int64_t *groups, const double *determined,
                                const double *squares, const double *information) except NULL nogil
cdef int follow_record(Context *c, int nx, const double *rows, int count, const double *x0, double precision,
                       double damping, double *follow, int stride) except -1 nogil
