from cpython.ref cimport PyObject
from libc.stdint cimport int64_t

from lpvc._kernels cimport _c
from lpvc._kernels._memory cimport Context, Owner
from lpvc._kernels._system cimport Layout


cdef enum:
    PIECE = 512  # so many samples' states fit the cache


cdef enum Variant:
    WHOLE
    UNFORCED    # with no inputs or offsets, and with all its scheduling from outside
    ADJOINT     # the same transposed, so that C and K change places


cdef class Segments(Owner):
    cdef const double *y
    cdef const double *u
    cdef const double *p
    cdef const int64_t *spans
    cdef const int64_t *origins
    cdef const int64_t *jobs
    cdef Py_ssize_t ny, nu, np, count, job_count, records, samples, longest
    cdef Py_ssize_t lanes  # the jobs of one thread's pass, or 0
    cdef bint warms_up

    cdef Py_ssize_t start(self, Py_ssize_t k) noexcept nogil
    cdef Py_ssize_t stop(self, Py_ssize_t k) noexcept nogil
    cdef int require_fit(self, Layout layout, Py_ssize_t records) except -1
    cdef _c.run job(self, bint predict, Py_ssize_t start, Py_ssize_t stop, double *x, double *outputs) noexcept nogil


cdef struct Task:
    # What a pass over segments sums. Without a weight, that is the errors' products alone.
    PyObject *segments
    PyObject *layout
    const double *numbers
    const double *weight
    const unsigned char *chosen
    bint predict
    size_t nmu_output


cdef struct Sums:
    # J'J in `size` columns, the last of which is the error's, and for each record its initial state's rows of J'J.
    Py_ssize_t size
    double *errors
    double *gram
    double *initial


cdef _c.lpvc_runner *runner_of(Context *c, Layout layout, const double *numbers, Variant variant=*) except NULL nogil
cdef Task task_of(Segments segments, Layout layout, const double *numbers, bint predict) noexcept nogil
cdef Py_ssize_t columns_of(Task *task) noexcept nogil
cdef Py_ssize_t error_products(Context *c, Segments segments, Layout layout, const double *numbers, const double *x0,
                               bint predict, Py_ssize_t lead, double *errors, double *starts) except -1 nogil
cdef Sums *blank_sums(Context *c, Layout layout, Py_ssize_t size, Py_ssize_t records) except NULL nogil
cdef bint are_finite(Sums *sums, Py_ssize_t ny) noexcept nogil
cdef Sums *normal_sums(Context *c, Task *task, const double *starts) except NULL nogil
cdef int add_slopes(Context *c, Segments records, Layout layout, const double *numbers, const double *x0, bint predict,
                    const double *weight, double *slopes, double *initial, const double *errors=*) except -1 nogil
cdef int add_row_products(Context *c, Py_ssize_t count, Py_ssize_t n, const double *rows,
                          double *sums) except -1 nogil
cdef double state_products(Context *c, Segments sample, Layout layout, const double *numbers, const double *x0,
                           bint predict, bint with_memory, double *products) except -1 nogil
