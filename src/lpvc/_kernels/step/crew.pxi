# Spreading compiled jobs over threads. How they are cut never depends on the number of those.

cdef extern from "step/team.h" nogil:
    ctypedef int team_counter

    ctypedef struct team_batch:
        void (*run)(team_batch *, int) noexcept nogil
        void *context
        int count, depth
        team_counter done

    ctypedef struct team_board:
        team_counter idle

    void team_yield()
    double team_seconds()
    int team_add(team_counter *, int)
    int team_read(team_counter *)
    void team_post(team_board *, team_batch *)
    bint team_work(team_board *, team_batch *)

# In seconds. A helper outwaits the Python between two batches, as each return to the pool would take the GIL twice.
cdef double LINGERING = 0.02
# In seconds. Ctrl-C and a time limit are noticed this soon, and to take the GIL so seldom costs nothing.
cdef double POLLING = 0.02

ctypedef int (*job_function)(void *, int, Context *) except -1 nogil
ctypedef int (*unchecked_job)(void *, int, Context *) noexcept nogil


@cython.final
cdef class Team:
    """Up to `threads` - 1 helpers. `recruit` must have another thread call its argument."""

    cdef team_board board
    cdef team_counter helpers, dismissals
    cdef int threads
    cdef object recruit

    def __init__(self, int threads, recruit):
        self.threads, self.recruit = threads, recruit

    def dismiss(self, int change):
        """While the sum of these is positive, idle helpers leave their threads to other work, and none joins."""
        team_add(&self.dismissals, change)

    def serve(self):
        cdef double last
        with nogil:
            last = team_seconds()
            while True:
                if team_work(&self.board, NULL):
                    last = team_seconds()
                elif team_read(&self.dismissals) or team_seconds() > last + LINGERING:
                    break
                else:
                    team_yield()
        team_add(&self.board.idle, -1)
        team_add(&self.helpers, -1)

    cdef bint lacks_helpers(self, int jobs) noexcept nogil:
        if team_read(&self.dismissals):
            return False
        return team_read(&self.helpers) + 1 < self.threads and team_read(&self.board.idle) + 1 < jobs

    cdef int add_helpers(self, int jobs) except -1 with gil:
        while self.lacks_helpers(jobs):
            team_add(&self.helpers, 1)
            team_add(&self.board.idle, 1)
            self.recruit(self.serve)
        return 0


cdef int pending_error() except -1:
    return -1


@cython.final
cdef class Crew(Owner):
    """The threads and the memory of one call. Its own thread calls `poll` now and then, which may raise.

    If that returns True, the minimisations stop where they are.
    """

    cdef Context context
    cdef Team team
    cdef object on_poll, error
    cdef unsigned long thread
    cdef double next_poll
    cdef team_counter has_failed, is_late

    def __init__(self, Team team=None, poll=None):
        self.team, self.on_poll, self.context.crew = team, poll, <PyObject *> self
        self.thread, self.next_poll = PyThread_get_thread_ident(), team_seconds() + POLLING

    def __dealloc__(self):
        release(&self.context, NULL)

    def check(self):
        """For the Python within a job. It raises once another job has."""
        self.poll()

    cdef int ask(self) except -1 with gil:
        if team_read(&self.has_failed):
            raise CancelledError
        PyErr_CheckSignals()
        if self.on_poll is not None and self.on_poll():
            team_add(&self.is_late, 1)
        self.next_poll = team_seconds() + POLLING
        return 0

    cdef int poll(self) except -1 nogil:
        if team_read(&self.has_failed) or (
            PyThread_get_thread_ident() == self.thread and team_seconds() > self.next_poll
        ):
            self.ask()
        return 0

    cdef void keep_error(self) noexcept with gil:
        try:
            pending_error()
        except BaseException as error:
            self.error = error if self.error is None else self.error
            team_add(&self.has_failed, 1)

    cdef int raise_error(self) except -1 with gil:
        raise self.error


cdef inline int poll(Context *c) except -1 nogil:
    return (<Crew> c.crew).poll()


cdef inline int threads_of(Context *c) noexcept nogil:
    return 1 if (<Crew> c.crew).team is None else (<Crew> c.crew).team.threads


cdef struct Jobs:
    unchecked_job function
    void *shared
    PyObject *crew


cdef void run_job(team_batch *batch, int number) noexcept nogil:
    cdef Jobs *jobs = <Jobs *> batch.context
    cdef Context own
    own.crew, own.top, own.depth = jobs.crew, NULL, batch.depth + 1
    if not team_read(&(<Crew> jobs.crew).has_failed) and jobs.function(jobs.shared, number, &own) < 0:
        (<Crew> jobs.crew).keep_error()
    release(&own, NULL)


cdef int keep_polling(void *shared, int number, Context *c) except -1 nogil:
    return poll(c)


cdef int each(Context *c, job_function function, void *shared, int count, bint is_worth_threads=True) except -1 nogil:
    """function(shared, number, context) for so many numbers. An error in one ends the whole call."""
    cdef Jobs jobs
    cdef team_batch batch
    cdef void *mark = c.top
    cdef int number
    if count < 2 or threads_of(c) < 2 or not is_worth_threads:
        for number in range(count):
            function(shared, number, c)
            release(c, mark)
        return 0
    jobs.function, jobs.shared, jobs.crew = <unchecked_job> function, shared, c.crew
    batch.run, batch.context, batch.count, batch.depth = run_job, &jobs, count, c.depth
    if (<Crew> c.crew).team.lacks_helpers(count):
        (<Crew> c.crew).team.add_helpers(count)
    # From here on others point into this frame, so nothing may raise until they are done.
    cdef team_board *board = &(<Crew> c.crew).team.board
    team_post(board, &batch)
    while team_read(&batch.done) < count:
        if not team_work(board, &batch):
            if not team_read(&(<Crew> c.crew).has_failed) and (<unchecked_job> keep_polling)(NULL, 0, c) < 0:
                (<Crew> c.crew).keep_error()
            team_yield()
    if team_read(&(<Crew> c.crew).has_failed):
        (<Crew> c.crew).raise_error()
    return 0
