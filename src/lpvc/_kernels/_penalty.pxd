from lpvc._kernels._memory cimport Context, Owner
from lpvc._kernels._passes cimport Sums
from lpvc._kernels._system cimport Point


cdef class Penalty(Owner):
    cdef double value(self, Context *c, Point point) except? -1 nogil
    cdef int add_model(self, Context *c, Point point, double noise_precision, Sums *sums) except -1 nogil
    cdef int settle(self, Point point) except -1 nogil
    cdef int rebase(self, Context *c, Point before, Point after, const double *to_old) except -1 nogil
