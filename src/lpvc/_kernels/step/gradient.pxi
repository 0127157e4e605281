# J'e without J, by one backward pass. With g = W'W e, the adjoint state runs backward from zero at a record's end:
#
#     h(t) = g(t) - K(t)' a(t+1),    a(t) = A(t)' a(t+1) + C(t)' h(t).
#
# That is the predictor of the transposed system, fed g as its output, so the kernel of the recursion serves. Each
# entry's slope is then a sum of a(t+1) or h(t) times the signal that the entry multiplies.

# The backward pass keeps the states of so many samples, which fit the cache.
cdef Py_ssize_t PIECE = 512
# Enough for the threads of one machine; each share lays the system out anew.
cdef Py_ssize_t MOST_SHARES = 16


cdef struct Share:
    # The records are shared out among so many jobs, each with sums of this size.
    Task task
    const double *x0
    double *initial
    double *sums
    Py_ssize_t jobs, size


cdef struct Backward:
    # For a piece: `signals` are [x, u, 1, e], and `effects` are [a, h] times each scheduling function, in reverse.
    double *states
    double *outputs
    double *p
    double *polynomials
    double *g
    double *signals
    double *effects


cdef void turn_back(Layout layout, Backward *b, _c.run *job, const double *y, const double *weights) noexcept nogil:
    cdef Py_ssize_t n = job.n, nx = layout.nx, nu = layout.nu, ny = layout.ny, width = layout.width, t, i, j
    cdef double *last = b.signals + (n - 1) * width
    for i in range(nx):
        for t in range(n):
            last[i - t * width] = b.states[t * nx + i]
    for i in range(nu):
        for t in range(n):
            last[nx + i - t * width] = job.u[t * nu + i]
    for t in range(n):
        last[nx + nu - t * width] = 1
    for i in range(layout.np):
        for t in range(n):
            b.p[(n - 1 - t) * layout.np + i] = job.p[t * layout.np + i]
    for i in range(ny):
        for t in range(n):
            last[layout.inputs + i - t * width] = 0 if isnan(y[t * ny + i]) else y[t * ny + i] - b.outputs[t * ny + i]
    memset(b.g, 0, n * ny * sizeof(double))
    for i in range(ny):
        for j in range(ny):
            for t in range(n):
                b.g[t * ny + i] += weights[i * ny + j] * b.signals[t * width + layout.inputs + j]
        for t in range(n):
            if isnan(y[t * ny + i]):
                b.g[(n - 1 - t) * ny + i] = NAN if job.predict else 0


cdef void spread_effects(Layout layout, Backward *b, Py_ssize_t n, bint predict, const double *letters) noexcept nogil:
    cdef Py_ssize_t nx = layout.nx, ny = layout.ny, width = layout.letters * (nx + ny), t, i, s
    for i in range(nx):
        for t in range(n):
            b.effects[t * width + i] = b.states[t * nx + i]
    for i in range(ny):
        for t in range(n):
            b.effects[t * width + nx + i] = (
                0 if isnan(b.g[t * ny + i]) else b.g[t * ny + i] - (b.outputs[t * ny + i] if predict else 0)
            )
    for s in range(1, layout.letters):
        for i in range(nx + ny):
            for t in range(n):
                b.effects[t * width + s * (nx + ny) + i] = b.effects[t * width + i] * letters[t * layout.affine + s - 1]


cdef int sum_slopes(Context *c, Segments records, Layout layout, Share *share, Py_ssize_t first, Py_ssize_t last,
                    double *sums) except -1 nogil:
    cdef Py_ssize_t nx = layout.nx, ny = layout.ny, rows = layout.letters * (nx + ny), pieces, start, stop, r, k
    cdef const double *numbers = share.task.numbers
    cdef bint predict = share.task.predict
    cdef _c.lpvc_runner *forward = layout.runner(c, numbers)
    cdef _c.lpvc_runner *backward = layout.runner(c, numbers, ADJOINT)
    cdef double *weights = doubles(c, ny * ny)
    cdef double *starts = doubles(c, (records.longest // PIECE + 2) * nx)
    cdef _c.run job
    cdef Backward b
    b.states, b.outputs, b.g = doubles(c, PIECE * nx), doubles(c, PIECE * ny), doubles(c, PIECE * ny)
    b.p, b.polynomials = doubles(c, PIECE * layout.np), doubles(c, PIECE * layout.affine)
    b.signals, b.effects = doubles(c, PIECE * layout.width), doubles(c, PIECE * rows)
    product(ny, ny, ny, turned(share.task.weight, ny), plain(share.task.weight, ny), plain(weights, ny))
    for r in range(first, last):
        start, stop = records.start(r), records.stop(r)
        pieces = (stop - start + PIECE - 1) // PIECE
        copy(starts, share.x0 + r * nx, nx)
        for k in range(1, pieces):
            poll(c)
            copy(starts + k * nx, starts + (k - 1) * nx, nx)
            job = records.job(predict, start + (k - 1) * PIECE, start + k * PIECE, starts + k * nx, b.outputs)
            _c.lpvc_run(forward, &job)
        for k in range(pieces - 1, -1, -1):
            poll(c)
            job = records.job(predict, start + k * PIECE, min(start + (k + 1) * PIECE, stop), starts + k * nx,
                              b.outputs)
            job.states = b.states
            _c.lpvc_run(forward, &job)
            turn_back(layout, &b, &job, records.y + (start + k * PIECE) * ny, weights)
            job.u, job.p, job.w, job.x = NULL, b.p, b.g, share.initial + r * nx
            if layout.polynomials.np:
                _c.lpvc_evaluate_polynomials(&(<_c.runner_fields *> backward).polynomials, job.n, b.p, b.polynomials)
                job.p = b.polynomials
            _c.lpvc_advance(backward, &job)
            spread_effects(layout, &b, job.n, predict, job.p)
            product(rows, layout.width, job.n, turned(b.effects, rows), plain(b.signals, layout.width),
                    plain(sums, layout.width), 1)
    return 0


cdef int sum_share(void *shared, int number, Context *c) except -1 nogil:
    cdef Share *share = <Share *> shared
    cdef Py_ssize_t records = (<Segments> share.task.segments).count
    return sum_slopes(c, <Segments> share.task.segments, <Layout> share.task.layout, share,
                      number * records // share.jobs, (number + 1) * records // share.jobs,
                      share.sums + number * share.size)


cdef int add_slopes(Context *c, Segments records, Layout layout, const double *numbers, const double *x0, bint predict,
                    const double *weight, double *slopes, double *initial) except -1 nogil:
    """In the system's numbers, and in each record's initial state. All its scheduling must come from outside."""
    cdef void *mark = c.top
    cdef Py_ssize_t nx = layout.nx, ny = layout.ny, s, i
    cdef Share share
    share.task, share.x0, share.initial = task_of(records, layout, numbers, predict), x0, initial
    share.task.weight, share.jobs = weight, min(records.count, MOST_SHARES)
    share.size = layout.letters * (nx + ny) * layout.width
    share.sums = blank(c, share.jobs * share.size)
    cdef double *sums = share.sums
    memset(initial, 0, records.count * nx * sizeof(double))
    each(c, sum_share, &share, share.jobs)
    for i in range(1, share.jobs):
        add_scaled(share.size, 1, sums + i * share.size, sums)
    for s in range(layout.letters):
        copy(slopes + s * nx * layout.width, sums + s * (nx + ny) * layout.width, nx * layout.width)
        for i in range(ny):
            copy(slopes + layout.readout + (s * ny + i) * layout.inputs, sums + (s * (nx + ny) + nx + i) * layout.width,
                 layout.inputs)
    release(c, mark)
    return 0


def slopes_over(Crew crew not None, Segments records not None, system, x0, bint predict, weight):
    """J'e for each of the system's numbers, and for each record's initial state."""
    cdef Layout layout = Layout(system)
    records.require_fit(layout, records.count)
    _c.require(not (layout.nf or layout.signals))
    cdef double *numbers = layout.read(system, doubles(&crew.context, layout.size))
    cdef double *states = crew.numbers_of(x0, records.count * layout.nx)
    cdef double *weights = crew.numbers_of(weight, layout.ny * layout.ny)
    slopes, initial = empty(layout.size), empty((records.count, layout.nx))
    cdef double *by_numbers = <double *> address(slopes)
    cdef double *by_states = <double *> address(initial)
    with nogil:
        add_slopes(&crew.context, records, layout, numbers, states, predict, weights, by_numbers, by_states)
    return slopes, initial
