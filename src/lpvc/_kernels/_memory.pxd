from cpython.ref cimport PyObject
from libc.stdint cimport int64_t
from libc.string cimport memcpy


cdef struct Context:
    # Of one job in one thread. Its scratch memory is a stack, which the job's end frees whatever happens.
    PyObject *call
    void *top
    int depth


cdef class Owner:
    cdef list arrays

    cdef void *kept(self, array, kind, Py_ssize_t size) except NULL
    cdef double *numbers_of(self, array, Py_ssize_t size=*) except NULL
    cdef int64_t *indices_of(self, array, Py_ssize_t size=*) except NULL
    cdef unsigned char *flags_of(self, array, Py_ssize_t size=*) except? NULL
    cdef double *room(self, Py_ssize_t size) except NULL


cdef void *address(array, Py_ssize_t size=*) except NULL
cdef array_of(const double *values, shape)
cdef int read_into(double *to, array, Py_ssize_t size) except -1
cdef int out_of_memory() except -1 with gil
cdef int breaks_down(const char *cause) except -1 with gil
cdef void *scratch(Context *c, size_t size) except NULL nogil
cdef double *doubles(Context *c, size_t count) except NULL nogil
cdef double *blank(Context *c, size_t count) except NULL nogil
cdef void release(Context *c, void *mark) noexcept nogil
cdef bint all_finite(const double *values, size_t count) noexcept nogil


cdef inline double *copy(double *to, const double *values, size_t count) noexcept nogil:
    return <double *> memcpy(to, values, count * sizeof(double))
