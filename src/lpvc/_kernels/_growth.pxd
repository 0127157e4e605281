from lpvc._kernels._memory cimport Context, Owner
from lpvc._kernels._system cimport Layout


cdef class Growth(Owner):
    cdef Layout layout
    cdef object function
    cdef bint predict
    cdef readonly Py_ssize_t samples  # that it runs through

    cdef double rate(self, Context *c, const double *numbers, const double *x0) except? -1 nogil
