from lpvc._kernels._memory cimport Context, Owner


cdef extern from "<stdatomic.h>" nogil:
    ctypedef int atomic_int
    int atomic_load(atomic_int *)
    void atomic_store(atomic_int *, int)
    int atomic_fetch_add(atomic_int *, int)

ctypedef int (*job_function)(void *, int, Context *) except -1 nogil


cdef class Call(Owner):
    cdef Context context
    cdef object pool, on_poll, error
    cdef int threads
    cdef unsigned long thread
    cdef double next_poll
    cdef atomic_int has_failed, is_late


cdef int poll(Context *c) except -1 nogil
cdef bint is_late(Context *c) noexcept nogil
cdef int threads_of(Context *c) noexcept nogil
cdef int each(Context *c, job_function function, void *shared, int count) except -1 nogil
