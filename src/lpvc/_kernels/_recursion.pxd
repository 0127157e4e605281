from lpvc._kernels cimport _c


cdef class Runner:
    cdef unsigned char[::1] workspace
    cdef _c.lpvc_runner *runner
    cdef readonly Py_ssize_t nx, nu, ny, np
