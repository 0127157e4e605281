"""The thread pool, and what ends a call early: an error, Ctrl-C or the time limit.

The thread that posts a batch of jobs works on it too, so it gets done whether or not any other thread comes.
"""
from cpython.exc cimport PyErr_CheckSignals
from cpython.ref cimport PyObject

from lpvc._kernels._memory cimport release

import threading
import time
from concurrent.futures import CancelledError
from queue import SimpleQueue


cdef extern from "pythread.h" nogil:
    unsigned long PyThread_get_thread_ident()


cdef extern from "pool.h" nogil:
    ctypedef struct pool_batch:
        void (*run)(pool_batch *, int) noexcept nogil
        void *context
        int count, depth
        atomic_int done

    ctypedef struct pool_queue:
        atomic_int idle

    void pool_yield()
    double pool_seconds()
    void pool_post(pool_queue *, pool_batch *)
    bint pool_work(pool_queue *, pool_batch *)

# In seconds. A thread outwaits the Python between two batches, as to sleep and wake would take the GIL twice.
cdef double LINGERING = 0.02
# In seconds. Ctrl-C and a time limit are noticed this soon, and to take the GIL so seldom costs nothing.
cdef double POLLING = 0.02
# In seconds. Ctrl-C within a thread's start leaves it listed but not yet alive. If it takes longer it never will be.
cdef double STARTING = 1


cdef class ThreadPool:
    """Up to `threads` - 1 threads beside the caller's. Each starts when first needed, in `main(pool)`, to `serve`."""

    cdef pool_queue queue
    cdef atomic_int awake, is_closed
    cdef object main, wakings
    cdef list started
    cdef public int threads

    def __init__(self, main):
        self.main, self.wakings, self.started, self.threads = main, SimpleQueue(), [], 1

    def serve(self):
        cdef double last
        while self.wakings.get():
            with nogil:
                last = pool_seconds()
                while not atomic_load(&self.is_closed) and pool_seconds() < last + LINGERING:
                    if pool_work(&self.queue, NULL):
                        last = pool_seconds()
                    else:
                        pool_yield()
            atomic_fetch_add(&self.queue.idle, -1)
            atomic_fetch_add(&self.awake, -1)
        self.wakings.put(False)  # for the next thread

    def close(self):
        atomic_store(&self.is_closed, True)
        self.wakings.put(False)
        for thread in self.started:
            deadline = pool_seconds() + STARTING
            while not thread.is_alive() and thread in threading.enumerate() and pool_seconds() < deadline:
                time.sleep(1e-3)
            if thread.is_alive():
                thread.join()

    cdef bint lacks_threads(self, int threads, int jobs) noexcept nogil:
        return atomic_load(&self.awake) + 1 < threads and atomic_load(&self.queue.idle) + 1 < jobs

    cdef int wake(self, int threads, int jobs) except -1 with gil:
        while self.lacks_threads(threads, jobs):
            atomic_fetch_add(&self.queue.idle, 1)
            self.wakings.put(True)
            if atomic_fetch_add(&self.awake, 1) >= len(self.started):
                thread = threading.Thread(target=self.main, args=(self,), name="lpvc", daemon=True)
                self.started.append(thread)
                try:
                    thread.start()
                except RuntimeError:
                    break  # The process may have no more threads, or is ending. Those that there are do the work.
        return 0


cdef class Call(Owner):
    """The memory of one call, and its share of a pool. Its own thread calls `poll` now and then, which may raise.

    If that returns True, the minimisations stop where they are.
    """

    def __init__(self, ThreadPool pool=None, poll=None):
        self.pool, self.threads = pool, 1 if pool is None else pool.threads
        self.on_poll, self.context.call = poll, <PyObject *> self
        self.thread, self.next_poll = PyThread_get_thread_ident(), pool_seconds() + POLLING

    def __dealloc__(self):
        release(&self.context, NULL)

    def check(self):
        """For the Python within a job. It raises once another job has."""
        poll(&self.context)

    def map(self, function, jobs):
        """function(job, check) for each job, side by side."""
        cdef int count = len(jobs)
        cdef tuple shared = (function, jobs, [None] * count)
        with nogil:
            each(&self.context, ask_job, <void *> shared, count)
        return shared[2]


cdef int ask_job(void *shared, int number, Context *c) except -1 with gil:
    function, jobs, results = <tuple> shared
    results[number] = function(jobs[number], (<Call> c.call).check)
    return 0


cdef int ask_poll(Call call) except -1 with gil:
    if atomic_load(&call.has_failed):
        raise CancelledError
    PyErr_CheckSignals()
    if call.on_poll is not None and call.on_poll():
        atomic_store(&call.is_late, True)
    call.next_poll = pool_seconds() + POLLING
    return 0


cdef int poll(Context *c) except -1 nogil:
    if atomic_load(&(<Call> c.call).has_failed) or (
        PyThread_get_thread_ident() == (<Call> c.call).thread and pool_seconds() > (<Call> c.call).next_poll
    ):
        ask_poll(<Call> c.call)
    return 0


cdef bint is_late(Context *c) noexcept nogil:
    return atomic_load(&(<Call> c.call).is_late)


cdef int threads_of(Context *c) noexcept nogil:
    return (<Call> c.call).threads


# Cast to this, a job leaves its error for `pending_error` to raise.
ctypedef int (*unchecked_job)(void *, int, Context *) noexcept nogil


cdef int pending_error() except -1:
    return -1


cdef void keep_error(Call call) noexcept with gil:
    try:
        pending_error()
    except BaseException as error:
        if call.error is None:
            call.error = error
        atomic_store(&call.has_failed, True)


cdef void attempt(Context *c, job_function function, void *shared, int number) noexcept nogil:
    if not atomic_load(&(<Call> c.call).has_failed) and (<unchecked_job> function)(shared, number, c) < 0:
        keep_error(<Call> c.call)


cdef struct Jobs:
    job_function function
    void *shared
    PyObject *call


cdef void run_job(pool_batch *batch, int number) noexcept nogil:
    cdef Jobs *jobs = <Jobs *> batch.context
    cdef Context own = Context(jobs.call, NULL, batch.depth + 1)
    attempt(&own, jobs.function, jobs.shared, number)
    release(&own, NULL)


cdef int keep_polling(void *shared, int number, Context *c) except -1 nogil:
    return poll(c)


cdef int run_batch(Context *c, Call call, ThreadPool pool, pool_batch *batch) except -1 nogil:
    if pool.lacks_threads(call.threads, batch.count):
        pool.wake(call.threads, batch.count)
    # From here on others point into the caller's frame, so nothing may raise until they are done.
    pool_post(&pool.queue, batch)
    while atomic_load(&batch.done) < batch.count:
        if not pool_work(&pool.queue, batch):
            attempt(c, keep_polling, NULL, 0)
            pool_yield()
    if atomic_load(&call.has_failed):
        with gil:
            raise call.error
    return 0


cdef int each(Context *c, job_function function, void *shared, int count) except -1 nogil:
    """function(shared, number, context) for so many numbers. An error in one ends the whole call."""
    cdef Jobs jobs = Jobs(function, shared, c.call)
    cdef pool_batch batch
    cdef void *mark = c.top
    cdef int number
    if count > 1 and threads_of(c) > 1:
        batch.run, batch.context, batch.count, batch.depth = run_job, &jobs, count, c.depth
        return run_batch(c, <Call> c.call, <ThreadPool> (<Call> c.call).pool, &batch)
    for number in range(count):
        function(shared, number, c)
        release(c, mark)
    return 0
