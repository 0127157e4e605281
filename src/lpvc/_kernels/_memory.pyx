"""Memory with and without the GIL. Typed memoryviews would cost a small model more than its arithmetic does."""
from cpython.buffer cimport PyBUF_C_CONTIGUOUS, PyBuffer_Release, PyObject_GetBuffer
from libc.math cimport isfinite
from libc.stdlib cimport free, malloc
from libc.string cimport memset

from lpvc._kernels cimport _c

import numpy as np

cdef object empty = np.empty, contiguous = np.ascontiguousarray
cdef object DOUBLE = np.dtype(float), INDEX = np.dtype(np.int64), FLAG = np.dtype(bool)


cdef void *address(array, Py_ssize_t size=-1) except NULL:
    """Of a contiguous array, with so many entries if they are given. The caller keeps the array alive."""
    cdef Py_buffer view
    PyObject_GetBuffer(array, &view, PyBUF_C_CONTIGUOUS)
    cdef bint fits = size < 0 or view.len == size * view.itemsize
    cdef void *start = view.buf
    PyBuffer_Release(&view)
    _c.require(fits)
    return start


cdef array_of(const double *values, shape):
    result = empty(shape)
    memcpy(address(result), values, result.nbytes)
    return result


cdef int read_into(double *to, array, Py_ssize_t size) except -1:
    array = contiguous(array, DOUBLE)
    copy(to, <double *> address(array, size), size)
    return 0


cdef class Owner:
    """It keeps alive the arrays that its pointers lead into."""

    def __cinit__(self):
        self.arrays = []

    cdef void *kept(self, array, kind, Py_ssize_t size) except NULL:
        self.arrays.append(array := contiguous(array, kind))
        return address(array, size)

    cdef double *numbers_of(self, array, Py_ssize_t size=-1) except NULL:
        return <double *> self.kept(array, DOUBLE, size)

    cdef int64_t *indices_of(self, array, Py_ssize_t size=-1) except NULL:
        return <int64_t *> self.kept(array, INDEX, size)

    cdef unsigned char *flags_of(self, array, Py_ssize_t size=-1) except? NULL:
        return NULL if array is None else <unsigned char *> self.kept(array, FLAG, size)

    cdef double *room(self, Py_ssize_t size) except NULL:
        self.arrays.append(array := empty(size))
        return <double *> address(array)


cdef int out_of_memory() except -1 with gil:
    raise MemoryError


cdef int breaks_down(const char *cause) except -1 with gil:
    raise np.linalg.LinAlgError(cause.decode())


cdef void *scratch(Context *c, size_t size) except NULL nogil:
    cdef void **block = <void **> malloc(2 * sizeof(double) + size)
    if not block:
        out_of_memory()
    block[0], c.top = c.top, block
    return <double *> block + 2


cdef double *doubles(Context *c, size_t count) except NULL nogil:
    return <double *> scratch(c, count * sizeof(double))


cdef double *blank(Context *c, size_t count) except NULL nogil:
    return <double *> memset(doubles(c, count), 0, count * sizeof(double))


cdef void release(Context *c, void *mark) noexcept nogil:
    """Free what has been taken since `top` was this."""
    cdef void *block
    while c.top != mark:
        block, c.top = c.top, (<void **> c.top)[0]
        free(block)


cdef bint all_finite(const double *values, size_t count) noexcept nogil:
    cdef size_t i
    for i in range(count):
        if not isfinite(values[i]):
            return False
    return True
