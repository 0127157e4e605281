from lpvc._kernels._memory cimport Context


cdef struct Block:
    # A matrix by rows, which lie `stride` apart, or its transpose.
    double *values
    int stride
    bint is_turned


cdef void product(int rows, int columns, int depth, Block left, Block right, Block out, double kept=*,
                  double factor=*) noexcept nogil
cdef double dot(int n, const double *first, const double *second) noexcept nogil
cdef double *identity(Context *c, Py_ssize_t n) except NULL nogil
cdef double *weight_of(Context *c, Py_ssize_t n, const double *covariance, double floor) except NULL nogil
cdef double misfit_of(Context *c, Py_ssize_t n, const double *covariance, double floor,
                      const double *counts) except? -1 nogil
cdef double radius_of(Context *c, int n, double *matrix) except -1 nogil
cdef double *eigenvalues(Context *c, int n, double *symmetric) except NULL nogil
cdef int solve_by_lu(Context *c, int n, double *columns, int count, double *rows, int stride) except -1 nogil
cdef int solve(Context *c, int n, const double *matrix, int count, double *rows) except -1 nogil
cdef double *inverse_of(Context *c, int n, const double *matrix) except NULL nogil


cdef inline Block plain(const double *values, Py_ssize_t stride) noexcept nogil:
    return Block(<double *> values, max(stride, 1), False)


cdef inline Block turned(const double *values, Py_ssize_t stride) noexcept nogil:
    return Block(<double *> values, max(stride, 1), True)


cdef inline void add_scaled(Py_ssize_t n, double factor, const double *values, double *to) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(n):
        to[i] += factor * values[i]
