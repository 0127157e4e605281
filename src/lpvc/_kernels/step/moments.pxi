# The moments of a system's state and errors along the records, and the basis in which that state is white.

# Enough for a tolerance or the weight of a prior, which need the errors' correlation time only roughly.
cdef Py_ssize_t MEMORY_SAMPLES = 8192
# Their first zero is sought in steps of this share of the lag. A narrower dip below zero is one of chance.
cdef Py_ssize_t LAG_STEPS = 32
# The priors need the state's variance no closer than this, and a new basis would cost a new J'J.
cdef double NEARLY_WHITE = 0.4


cdef double correlation_time_of(Context *c, Py_ssize_t n, Py_ssize_t ny, const double *errors) except -1 nogil:
    """With zeros for the missing errors, the result counts in samples that were measured."""
    cdef void *mark = c.top
    # A whole record's errors may be given, so one output with no gap is read where it lies.
    cdef double *e = <double *> errors if ny == 1 and all_finite(errors, n) else doubles(c, n * ny)
    cdef double *shares = doubles(c, ny)
    cdef double correlation, ahead, total = 0
    cdef Py_ssize_t lag = 1, last = 0, end = n, t, k
    for k in range(ny):
        for t in range(n if e != errors else 0):
            e[k * n + t] = 0 if isnan(errors[t * ny + k]) else errors[t * ny + k]
        shares[k] = 1 / (ny * max(dot(n, e + k * n, e + k * n), 1e-300))
    while lag < end:
        correlation = 0
        for k in range(ny):
            correlation += shares[k] * dot(n - lag, e + k * n, e + k * n + lag)
        # A lag at which no two errors were measured is zero but for rounding, and ends nothing.
        if correlation > -1e-12:
            last = lag
        else:
            end = lag
        lag = last + (max(min(last // LAG_STEPS, (end - last) // 2), 1) if fabs(correlation) > 1e-12 else 1)
    for k in range(ny if last else 0):
        ahead = 0  # the sum of the next `last` errors
        for t in range(n - 1, -1, -1):
            total += shares[k] * e[k * n + t] * ahead
            ahead += e[k * n + t] - (e[k * n + t + last] if t + last < n else 0)
    release(c, mark)
    return 1 + 2 * total if total > 0 else 1


def correlation_time(errors):
    """How many samples are worth one independent one, from the autocorrelations up to their first zero."""
    cdef Crew crew = Crew()
    return correlation_time_of(&crew.context, errors.shape[0], errors.shape[1], crew.numbers_of(errors, errors.size))


cdef int add_row_products(Context *c, Py_ssize_t count, Py_ssize_t n, const double *rows,
                          double *sums) except -1 nogil:
    """Adds rows @ rows.T to the lower triangle, and to some entries above it. The rows begin PIECE apart."""
    cdef void *mark = c.top
    cdef const double **each_row = <const double **> scratch(c, count * sizeof(double *))
    cdef Py_ssize_t top, stop
    for top in range(count):
        each_row[top] = rows + top * PIECE
    # A tile's height at a time, so that little above the diagonal is summed.
    for top in range(0, count, 4):
        stop = min(top + 4, count)
        _c.lpvc_add_dots(n, stop - top, each_row + top, stop, each_row, sums + top * count, count)
    release(c, mark)
    return 0


cdef double state_products(Context *c, Segments sample, Layout layout, const double *numbers, const double *x0,
                           bint predict, bint with_memory, double *products) except -1 nogil:
    """Fills in the sum of [1, x] [1, x]', and returns the errors' correlation time if it is asked for, or else 1."""
    cdef void *mark = c.top
    cdef Py_ssize_t nx = layout.nx, ny = layout.ny, kept = 0, start, k, t, i
    cdef _c.lpvc_runner *runner = layout.runner(c, numbers)
    cdef double *x = doubles(c, nx)
    cdef double *states = doubles(c, PIECE * nx)
    cdef double *outputs = doubles(c, PIECE * ny)
    cdef double *rows = doubles(c, PIECE * (nx + 1))
    cdef double *errors = doubles(c, with_memory * min(MEMORY_SAMPLES, sample.samples) * ny)
    cdef _c.run job
    memset(products, 0, (nx + 1) * (nx + 1) * sizeof(double))
    for k in range(sample.count):
        for i in range(nx):
            x[i] = x0[sample.origins[k] * nx + i] if sample.origins[k] >= 0 else 0
        start = sample.start(k)
        while start < sample.stop(k):
            job = sample.job(predict, start, min(start + PIECE, sample.stop(k)), x, outputs)
            job.states = states
            _c.lpvc_run(runner, &job)
            for t in range(job.n):
                rows[t] = 1
            for i in range(nx):
                for t in range(job.n):
                    rows[(i + 1) * PIECE + t] = states[t * nx + i]
            add_row_products(c, nx + 1, job.n, rows, products)
            for t in range(with_memory * min(<Py_ssize_t> job.n, MEMORY_SAMPLES - kept // ny) * ny):
                errors[kept] = sample.y[start * ny + t] - outputs[t]
                kept += 1
            start += PIECE
    for i in range(nx + 1):
        for t in range(i):
            products[t * (nx + 1) + i] = products[i * (nx + 1) + t]
    cdef double memory = correlation_time_of(c, kept // ny, ny, errors) if with_memory else 1
    release(c, mark)
    return memory


def moments_over(Crew crew not None, Segments sample not None, system, x0, bint predict, bint with_memory):
    """A span that begins no record starts from x = 0."""
    cdef Layout layout = Layout(system)
    sample.require_fit(layout, len(x0))
    cdef double *numbers = layout.read(system, doubles(&crew.context, layout.size))
    cdef double *states = crew.numbers_of(x0, len(x0) * layout.nx)
    cdef double *products = doubles(&crew.context, (layout.nx + 1) * (layout.nx + 1))
    cdef double memory
    with nogil:
        memory = state_products(&crew.context, sample, layout, numbers, states, predict, with_memory, products)
    return array_of(products, (layout.nx + 1, layout.nx + 1)), sample.samples * memory


cdef void to_means(Py_ssize_t nx, double *products, const unsigned char *blocks) noexcept nogil:
    """As if the states that the `blocks` do not join were uncorrelated."""
    cdef Py_ssize_t i, j
    for i in range((nx + 1) * (nx + 1) - 1, -1, -1):
        products[i] /= products[0]
    for i in range(nx if blocks else 0):
        for j in range(nx):
            if not blocks[i * nx + j]:
                products[(i + 1) * (nx + 1) + j + 1] = products[i + 1] * products[j + 1]


cdef int is_white(Context *c, Py_ssize_t nx, const double *means) except -1 nogil:
    cdef Py_ssize_t size = (nx + 1) * (nx + 1)
    cdef double *strengths = eigenvalues(c, nx + 1, copy(doubles(c, size), means, size))
    return 1 - NEARLY_WHITE < strengths[0] and strengths[nx] < 1 + NEARLY_WHITE


cdef void substitute(Py_ssize_t nx, double *row, double *constant, const double *origin, const double *to_old,
                     double *spare) noexcept nogil:
    """A row that reads the state, for x = origin + to_old @ (the new state)."""
    cdef Py_ssize_t i, j
    copy(spare, row, nx)
    for j in range(nx):
        constant[0] += spare[j] * origin[j]
        row[j] = 0
        for i in range(nx):
            row[j] += spare[i] * to_old[i * nx + j]


cdef double *whiten(Context *c, Point point, const double *means) except NULL nogil:
    """To a centred and white state, turned as little as possible. Returns the map from that state back."""
    cdef Py_ssize_t nx = point.layout.nx, width = point.layout.width, one = nx + point.layout.nu, i, j, k
    cdef const double *origin = means + 1
    cdef double *axes = doubles(c, nx * nx)
    cdef double *scale = doubles(c, nx)
    cdef double *to_new = blank(c, nx * nx)
    cdef double *to_old = blank(c, nx * nx)
    cdef double *spare = doubles(c, nx * max(width, point.records))
    cdef double *row
    cdef double root
    for i in range(nx):
        root = means[(i + 1) * (nx + 2)] - origin[i] * origin[i]
        scale[i] = sqrt(root) if root > 1e-20 * origin[i] * origin[i] else 1
    for i in range(nx):
        for j in range(nx):
            axes[i * nx + j] = (means[(i + 1) * (nx + 1) + j + 1] - origin[i] * origin[j]) / (scale[i] * scale[j])
    cdef double *strengths = eigenvalues(c, nx, axes)
    for k in range(nx):
        root = sqrt(strengths[k]) if strengths[k] > 1e-12 else 1
        for i in range(nx):
            for j in range(nx):
                to_new[i * nx + j] += axes[k * nx + i] * axes[k * nx + j] / (root * scale[j])
                to_old[i * nx + j] += axes[k * nx + i] * axes[k * nx + j] * root * scale[i]

    for k in range(point.layout.letters):
        row = point.numbers + k * nx * width
        for i in range(nx):
            substitute(nx, row + i * width, row + i * width + one, origin, to_old, spare)
            row[i * width + one] -= 0 if k else origin[i]
        product(nx, width, nx, plain(to_new, nx), plain(copy(spare, row, nx * width), width), plain(row, width))
    for k in range(point.layout.letters * point.layout.ny):
        row = point.numbers + point.layout.readout + k * (one + 1)
        substitute(nx, row, row + one, origin, to_old, spare)
    for k in range(point.layout.hidden):
        row = point.numbers + point.layout.W1 + k * point.layout.arguments
        substitute(nx, row, point.numbers + point.layout.b1 + k, origin, to_old, spare)
    for k in range(point.records * nx):
        spare[k] = point.x0[k] - origin[k % nx]
    product(point.records, nx, nx, plain(spare, nx), turned(to_new, nx), plain(point.x0, nx))
    point.has_moved()
    return to_old
