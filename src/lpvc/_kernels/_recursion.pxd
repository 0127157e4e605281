from libc.stdint cimport int32_t

from lpvc._kernels cimport _c


cdef class Runner:
    cdef unsigned char[::1] workspace
    cdef _c.lpvc_runner *runner
    cdef readonly Py_ssize_t nx, nu, ny, np, letters

    cdef lay_out_polynomial(self, const _c.lpvc_model *model, const int32_t[:, ::1] degrees, const double[::1] lower,
                            const double[::1] upper)
