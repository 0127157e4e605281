from lpvc._kernels cimport _c
from lpvc._kernels._memory cimport Context, Owner


cdef struct Window:
    # Some columns of the dynamics or of the readout, for every scheduling function.
    Py_ssize_t first, rows, columns, stride


cdef class Layout(Owner):
    cdef object like
    cdef Py_ssize_t nmu  # the scheduling functions, with the constant 1
    cdef Py_ssize_t nx, nu, ny, np, affine, nf, inputs, width, arguments, readout, W1, b1, W2, b2, size
    cdef Window[7] windows  # of the matrices, in the order of a System's fields
    cdef _c.lpvc_function *functions
    cdef _c.lpvc_polynomials polynomials
    cdef Py_ssize_t hidden, signals
    cdef unsigned char *used

    cdef double *read(self, system, double *numbers) except NULL
    cdef system(self, const double *numbers)
    cdef double *stack(self, Context *c, const double *numbers, int which, bint is_turned=*) except NULL nogil


cdef class Point(Owner):
    cdef Layout layout
    cdef object kind, known
    cdef Py_ssize_t records, count, size, lead, moves
    cdef double *numbers
    cdef double *x0
    cdef double *parameters
    cdef double *covariance
    cdef double *starts
    cdef double misfit
    cdef bint has_starts, is_known

    cdef Point read(self, Context *c, iterate)
    cdef iterate(self)
    cdef void become(self, Point other) noexcept nogil
    cdef void has_moved(self) noexcept nogil


cdef void to_means(Py_ssize_t nx, double *products, const unsigned char *blocks) noexcept nogil
cdef int is_white(Context *c, Py_ssize_t nx, const double *means) except -1 nogil
cdef double *whiten(Context *c, Point point, const double *means) except NULL nogil
cdef double *closed_loop(Context *c, Layout layout, const double *numbers, bint predict) except NULL nogil
cdef int damp(Context *c, Layout layout, double *numbers, bint predict, double rate, double factor,
              bint by_modes) except -1 nogil
