"""The passes over local records, by the kernels in csrc/: the errors, J'J, J'e and the state's moments."""
from libc.math cimport INFINITY, NAN, fabs, isfinite, isnan
from libc.string cimport memset

from lpvc._kernels._algebra cimport add_scaled, dot, plain, product, turned
from lpvc._kernels._memory cimport all_finite, array_of, blank, copy, doubles, release, scratch
from lpvc._kernels._pool cimport Call, each, poll, threads_of

# Multiply-adds between two chances to stop.
cdef double WORK_PER_POLL = 1e9
# Some thousand roundings: a cut then changes no digit that matters.
cdef double AGREEMENT = 1e-11
# With a longer warm-up than this share of a segment, threads would gain too little.
cdef double LONGEST_LEAD = 0.25
# Enough for the threads of one machine; each share lays the system out anew.
cdef Py_ssize_t MOST_SHARES = 16
# The backward pass keeps the states of so many samples. A longer record is run forward twice.
cdef Py_ssize_t KEPT_STATES = 32768
# Enough for a tolerance or the weight of a prior, which need the errors' correlation time only roughly.
cdef Py_ssize_t MEMORY_SAMPLES = 8192
# The autocorrelations' first zero is sought in steps of this share of the lag. A narrower dip is one of chance.
cdef Py_ssize_t LAG_STEPS = 32

LANES = _c.lpvc_lane_count()


cdef _c.lpvc_runner *runner_of(Context *c, Layout layout, const double *numbers,
                               Variant variant=WHOLE) except NULL nogil:
    cdef _c.lpvc_model model
    cdef _c.lpvc_map weights
    cdef _c.lpvc_map *mapped = NULL
    cdef _c.lpvc_runner *runner = NULL
    cdef bint adjoint = variant == ADJOINT
    memset(&model, 0, sizeof(model))
    model.nx, model.ny, model.np = layout.nx, layout.ny, layout.nmu - 1
    model.A = layout.stack(c, numbers, 0, adjoint)
    model.C = layout.stack(c, numbers, 4 if adjoint else 2, adjoint)
    model.K = layout.stack(c, numbers, 2 if adjoint else 4, adjoint)
    if variant == WHOLE:
        model.nu, model.np, model.nf, model.functions = layout.nu, layout.affine, layout.nf, layout.functions
        model.B, model.D = layout.stack(c, numbers, 1), layout.stack(c, numbers, 3)
        model.state_offset, model.output_offset = layout.stack(c, numbers, 5), layout.stack(c, numbers, 6)
    if variant == WHOLE and layout.signals:
        weights.np, weights.hidden, weights.signals, mapped = layout.np, layout.hidden, layout.signals, &weights
        weights.W1, weights.b1 = numbers + layout.W1, numbers + layout.b1
        weights.W2, weights.b2 = numbers + layout.W2, numbers + layout.b2
    cdef size_t size
    if layout.polynomials.np:
        size = _c.lpvc_polynomial_runner_size(&model, &layout.polynomials)
        _c.check(_c.lpvc_polynomial_runner_init(scratch(c, size), size, &model, &layout.polynomials, &runner))
        return runner
    size = _c.lpvc_mapped_runner_size(&model, mapped)
    _c.check(_c.lpvc_mapped_runner_init(scratch(c, size), size, &model, mapped, &runner))
    if mapped:
        _c.lpvc_free_arguments(runner, layout.used)
    return runner


cdef class Segments(Owner):
    """Spans (past, start, stop) of some records' signals.

    `origins` has, for each, the record that it begins, or -1. `jobs` has the first span of each job, and the end.
    If it `warms_up`, even the errors alone are summed job by job, each from some samples before its start.
    With `in_lanes` the normal equations take as many jobs at a time as a vector has lanes, by csrc/lanes.h.
    """

    def __init__(self, records, spans, origins, jobs, bint warms_up=False, bint in_lanes=False):
        cdef Py_ssize_t n = len(records.y), k
        self.ny, self.nu, self.np = records.sizes
        self.y, self.u = self.numbers_of(records.y), self.numbers_of(records.u, n * self.nu)
        self.p, self.count, self.job_count = self.numbers_of(records.p, n * self.np), len(spans), len(jobs) - 1
        self.spans, self.origins = self.indices_of(spans, 3 * self.count), self.indices_of(origins, self.count)
        self.jobs, self.warms_up, self.lanes = self.indices_of(jobs), warms_up, LANES if in_lanes else 0
        _c.require(not in_lanes or self.job_count % LANES == 0)
        for k in range(self.count):
            _c.require(0 <= self.spans[3 * k] <= self.start(k) <= self.stop(k) <= n)
            self.records = max(self.records, self.origins[k] + 1)
            self.samples += self.stop(k) - self.start(k)
            self.longest = max(self.longest, self.stop(k) - self.start(k))
        _c.require(self.job_count >= 0 and self.jobs[0] == 0 and self.jobs[self.job_count] == self.count)

    cdef Py_ssize_t start(self, Py_ssize_t k) noexcept nogil:
        return self.spans[3 * k + 1]

    cdef Py_ssize_t stop(self, Py_ssize_t k) noexcept nogil:
        return self.spans[3 * k + 2]

    cdef int require_fit(self, Layout layout, Py_ssize_t records) except -1:
        return _c.require((self.ny, self.nu, self.np) == (layout.ny, layout.nu, layout.np) and self.records <= records)

    cdef _c.run job(self, bint predict, Py_ssize_t start, Py_ssize_t stop, double *x, double *outputs) noexcept nogil:
        cdef _c.run job
        job.n, job.predict, job.u, job.p = stop - start, predict, self.u + start * self.nu, self.p + start * self.np
        job.w = self.y + start * self.ny if predict else NULL
        job.x, job.y, job.states, job.units = x, outputs, NULL, NULL
        return job


cdef Task task_of(Segments segments, Layout layout, const double *numbers, bint predict) noexcept nogil:
    return Task(<PyObject *> segments, <PyObject *> layout, numbers, NULL, NULL, predict, 1)


cdef Py_ssize_t columns_of(Task *task) noexcept nogil:
    """Those of J, with the error's and without the initial state's."""
    cdef Py_ssize_t nx = (<Layout> task.layout).nx, ny = (<Layout> task.layout).ny, k
    cdef Py_ssize_t inputs = (<Layout> task.layout).inputs, hidden = (<Layout> task.layout).hidden
    cdef Py_ssize_t entries = nx * (<Layout> task.layout).nmu * (inputs + ny if task.predict else inputs)
    entries += ny * task.nmu_output * inputs
    cdef Py_ssize_t columns = entries + hidden + (<Layout> task.layout).signals * (hidden + 1) + 1
    for k in range(entries if task.chosen else 0):
        if not task.chosen[k]:
            columns -= 1
    for k in range((<Layout> task.layout).arguments):
        if (<Layout> task.layout).used[k]:
            columns += hidden
    return columns


cdef _c.lpvc_normal *kernel_for(Context *c, Task *task) except NULL nogil:
    cdef _c.lpvc_runner *runner = runner_of(c, <Layout> task.layout, task.numbers)
    cdef bint equations = task.weight != NULL
    cdef size_t size = _c.lpvc_normal_size(runner, task.predict, task.nmu_output, equations, task.chosen)
    cdef _c.lpvc_normal *normal = NULL
    _c.check(_c.lpvc_normal_init(scratch(c, size), size, runner, task.predict, task.nmu_output, equations, task.chosen,
                                 task.weight, &normal))
    return normal


cdef int feed(Context *c, Task *task, _c.lpvc_normal *normal, _c.normal_task kind, Py_ssize_t start,
              Py_ssize_t stop) except -1 nogil:
    """Whether the state stays finite."""
    cdef Py_ssize_t nx = (<Layout> task.layout).nx, ny = (<Layout> task.layout).ny
    cdef double work = <double> normal.columns * (normal.columns * ny + nx * nx if task.weight else 8)
    cdef Py_ssize_t piece = max(<Py_ssize_t> (WORK_PER_POLL / work), 96)
    cdef _c.run job
    while start < stop:
        poll(c)
        job = (<Segments> task.segments).job(True, start, min(start + piece, stop), NULL, NULL)
        if not _c.check(_c.lpvc_normal_update(normal, kind, job.n, job.w, job.u, job.p)):
            return False
        start += piece
    return True


# ---- The errors ----

cdef struct Warmed:
    Task *task
    Py_ssize_t lead
    const double *x0
    double *errors  # for each job
    double *starts
    double *ends


cdef int sum_errors(Context *c, Warmed *run, Py_ssize_t first, Py_ssize_t last, double *errors) except -1 nogil:
    """The first span warms up on the lead, and each other goes on from the one before."""
    cdef Task *task = run.task
    cdef Py_ssize_t nx = (<Layout> task.layout).nx, ny = (<Layout> task.layout).ny, past, start, head, k
    cdef const int64_t *origins = (<Segments> task.segments).origins
    cdef _c.lpvc_normal *normal = kernel_for(c, task)
    cdef double *rest = blank(c, nx)
    cdef bint is_finite = True
    for k in range(first, last):
        head, start = k, (<Segments> task.segments).start(k)
        while k == first and origins[head] < 0 and head:
            head -= 1
        past = start if k > first else max(start - run.lead, (<Segments> task.segments).start(head))
        if origins[head] >= 0 and past == (<Segments> task.segments).start(head):
            _c.lpvc_normal_start(normal, run.x0 + origins[head] * nx)
        elif k == first:
            _c.lpvc_normal_start(normal, rest)
        is_finite = is_finite and feed(c, task, normal, _c.NORMAL_WARM_UP, past, start)
        copy(run.starts + k * nx, normal.x, nx)
        is_finite = is_finite and feed(c, task, normal, _c.NORMAL_ERRORS, start, (<Segments> task.segments).stop(k))
        copy(run.ends + k * nx, normal.x, nx)
    for k in range(ny * ny):
        errors[k] = normal.errors[k] if is_finite else INFINITY
    return 0


cdef int sum_warmed_errors(void *shared, int number, Context *c) except -1 nogil:
    cdef Warmed *run = <Warmed *> shared
    cdef const int64_t *jobs = (<Segments> run.task.segments).jobs
    cdef Py_ssize_t ny = (<Layout> run.task.layout).ny
    return sum_errors(c, run, jobs[number], jobs[number + 1], run.errors + number * ny * ny)


cdef bint states_agree(Segments segments, Warmed *run, Py_ssize_t nx) noexcept nogil:
    cdef double gap = 0, size = 0
    cdef Py_ssize_t k, i
    for k in range(1, segments.count):
        if segments.origins[k] >= 0:
            continue
        for i in range(k * nx, (k + 1) * nx):
            gap, size = max(gap, fabs(run.ends[i - nx] - run.starts[i])), max(size, fabs(run.ends[i - nx]))
    return gap <= AGREEMENT * size


cdef Py_ssize_t error_products(Context *c, Segments segments, Layout layout, const double *numbers, const double *x0,
                               bint predict, Py_ssize_t lead, double *errors, double *starts) except -1 nogil:
    """Also fills in the state at the start of each span. Returns the lead that was enough."""
    cdef void *mark = c.top
    cdef Task task = task_of(segments, layout, numbers, predict)
    cdef Py_ssize_t size = layout.ny * layout.ny, k
    cdef Warmed run
    run.task, run.x0, run.starts, run.ends = &task, x0, starts, doubles(c, segments.count * layout.nx)
    run.errors = doubles(c, segments.job_count * size)
    while segments.warms_up and lead <= LONGEST_LEAD * segments.samples / segments.job_count:
        run.lead = lead
        each(c, sum_warmed_errors, &run, segments.job_count)
        if all_finite(run.errors, segments.job_count * size) and states_agree(segments, &run, layout.nx):
            memset(errors, 0, size * sizeof(double))
            for k in range(segments.job_count * size):
                errors[k % size] += run.errors[k]
            break
        lead *= 8
    else:
        run.lead = 0
        sum_errors(c, &run, 0, segments.count, errors)
    release(c, mark)
    return lead


# ---- The normal equations ----

cdef Sums *blank_sums(Context *c, Layout layout, Py_ssize_t size, Py_ssize_t records) except NULL nogil:
    cdef Sums *sums = <Sums *> scratch(c, sizeof(Sums))
    sums.size, sums.errors, sums.gram = size, blank(c, layout.ny * layout.ny), blank(c, size * size)
    sums.initial = blank(c, records * layout.nx * (layout.nx + size))
    return sums


cdef bint are_finite(Sums *sums, Py_ssize_t ny) noexcept nogil:
    """The diagonal bounds the other entries."""
    cdef double errors = 0, squares = 0
    cdef Py_ssize_t i
    for i in range(ny):
        errors += sums.errors[i * (ny + 1)]
    for i in range(sums.size):
        squares += sums.gram[i * (sums.size + 1)]
    return errors < 1e150 and isfinite(squares)


cdef struct Batch:
    # Jobs that run at one time. Each span has its rows of J'J for its own start, and its last state's sensitivities.
    Task *task
    const double *starts
    Py_ssize_t first
    Sums *parts
    double *rows
    double *last


cdef int sum_equations(void *shared, int number, Context *c) except -1 nogil:
    cdef Batch *batch = <Batch *> shared
    cdef Task *task = batch.task
    cdef const int64_t *jobs = (<Segments> task.segments).jobs
    cdef const int64_t *span
    cdef _c.lpvc_normal *normal = kernel_for(c, task)
    cdef Py_ssize_t nx = (<Layout> task.layout).nx, ny = (<Layout> task.layout).ny, block = nx * normal.columns, k
    for k in range(jobs[batch.first + number], jobs[batch.first + number + 1]):
        span = (<Segments> task.segments).spans + 3 * k
        _c.lpvc_normal_start(normal, batch.starts + k * nx)
        if not (
            feed(c, task, normal, _c.NORMAL_WARM_UP, span[0], span[1])
            and feed(c, task, normal, _c.NORMAL_EQUATIONS, span[1], span[2])
        ):
            batch.parts[number].errors[0] = INFINITY
            return 0
        _c.lpvc_normal_take_initial(normal, batch.rows + (k - jobs[batch.first]) * block)
        _c.lpvc_normal_copy_sensitivity(normal, batch.last + (k - jobs[batch.first]) * block)
    copy(batch.parts[number].errors, normal.errors, ny * ny)
    _c.lpvc_normal_copy_gram(normal, batch.parts[number].gram)
    return 0


cdef int sum_in_lanes(void *shared, int number, Context *c) except -1 nogil:
    """Each lane goes through the spans of one job."""
    cdef Batch *batch = <Batch *> shared
    cdef Task *task = batch.task
    cdef Py_ssize_t lanes = (<Segments> task.segments).lanes, nx = (<Layout> task.layout).nx, lane, place, n
    cdef const int64_t *spans = (<Segments> task.segments).spans
    cdef const int64_t *jobs = (<Segments> task.segments).jobs + (batch.first + number) * lanes
    cdef _c.lpvc_runner *runner = runner_of(c, <Layout> task.layout, task.numbers)
    cdef size_t size = _c.lpvc_lanes_size(runner, task.predict, task.nmu_output, task.chosen)
    cdef _c.lpvc_lanes *w = NULL
    _c.check(_c.lpvc_lanes_init(scratch(c, size), size, runner, task.predict, task.nmu_output, task.chosen,
                                task.weight, &w))
    cdef _c.lane_samples *samples = <_c.lane_samples *> scratch(c, lanes * sizeof(_c.lane_samples))
    cdef Py_ssize_t *span = <Py_ssize_t *> scratch(c, 2 * lanes * sizeof(Py_ssize_t))
    cdef Py_ssize_t *time = span + lanes  # or -1 before a span
    cdef double work = <double> lanes * w.columns * w.columns * (<Layout> task.layout).ny
    cdef Py_ssize_t piece = <Py_ssize_t> (WORK_PER_POLL / work) + 1
    cdef bint is_busy = True
    cdef _c.run job
    for lane in range(lanes):
        span[lane], time[lane] = jobs[lane], -1
    while is_busy:
        poll(c)
        n, is_busy = piece, False
        for lane in range(lanes):
            if time[lane] >= 0 and time[lane] == spans[3 * span[lane] + 2]:
                place = (span[lane] - jobs[-number * lanes]) * nx * w.columns
                if not _c.check(_c.lpvc_lanes_finish(w, lane, batch.rows + place, batch.last + place)):
                    batch.parts[number].errors[0] = INFINITY
                    return 0
                span[lane], time[lane] = span[lane] + 1, -1
            samples[lane].y = NULL
            if span[lane] < jobs[lane + 1]:
                if time[lane] < 0:
                    _c.lpvc_lanes_start(w, lane, batch.starts + span[lane] * nx)
                    time[lane] = spans[3 * span[lane]]
                job = (<Segments> task.segments).job(True, time[lane], 0, NULL, NULL)
                samples[lane].y, samples[lane].u, samples[lane].p = job.w, job.u, job.p
                samples[lane].counts = time[lane] >= spans[3 * span[lane] + 1]
                n, is_busy = min(n, spans[3 * span[lane] + 1 + samples[lane].counts] - time[lane]), True
        _c.lpvc_lanes_update(w, n if is_busy else 0, samples)
        for lane in range(lanes):
            time[lane] += n if samples[lane].y else 0
    _c.lpvc_lanes_copy_sums(w, batch.parts[number].errors, batch.parts[number].gram)
    return 0


cdef int join(Context *c, Sums *sums, Py_ssize_t nx, double *initial, const double *rows, const double *last,
              double *before) except -1 nogil:
    """A segment's J is that from a fixed start, and its start's share of J times that start's own sensitivities."""
    cdef void *mark = c.top
    cdef Py_ssize_t size = sums.size, width = nx + size, i, j
    cdef double *moved = doubles(c, nx * width)
    cdef double *both = doubles(c, 3 * nx * size)
    product(nx, width, nx, plain(rows, width), plain(before, width), plain(moved, width))
    for i in range(nx):
        for j in range(size):
            both[i * size + j] = both[(2 * nx + i) * size + j] = before[i * width + nx + j]
            both[(nx + i) * size + j] = rows[i * width + nx + j] + moved[i * width + nx + j] / 2
            moved[i * width + nx + j] += rows[i * width + nx + j]
    product(size, size, 2 * nx, turned(both, size), plain(both + nx * size, size), plain(sums.gram, size), 1)
    product(nx, width, nx, turned(before, width), plain(moved, width), plain(initial, width), 1)
    product(nx, width, nx, plain(last, width), plain(before, width), plain(moved, width))
    for i in range(nx):
        for j in range(width):
            before[i * width + j] = moved[i * width + j] + (last[i * width + j] if j >= nx else 0)
    release(c, mark)
    return 0


cdef Sums *normal_sums(Context *c, Task *task, const double *starts) except NULL nogil:
    """Spans that begin no record are joined to the one before, unless they have a past and so stand alone."""
    cdef const int64_t *jobs = (<Segments> task.segments).jobs
    cdef const int64_t *spans = (<Segments> task.segments).spans
    cdef Py_ssize_t nx = (<Layout> task.layout).nx, ny = (<Layout> task.layout).ny, size = columns_of(task)
    cdef Py_ssize_t lanes = max((<Segments> task.segments).lanes, 1), block = nx * (nx + size)
    cdef Py_ssize_t count = (<Segments> task.segments).job_count // lanes, origin, most = 0, j, k, i
    cdef Sums *sums = blank_sums(c, <Layout> task.layout, size, (<Segments> task.segments).records)
    cdef void *mark = c.top
    # Each job has a J'J of its own, so only a few are under way at a time.
    cdef Py_ssize_t width = min(count, 2 * threads_of(c) if threads_of(c) > 1 else 1)
    cdef double *before = doubles(c, block)
    cdef double *initial = NULL
    cdef Batch batch
    batch.task, batch.starts, batch.first, batch.parts = task, starts, 0, <Sums *> scratch(c, width * sizeof(Sums))
    for j in range(count):
        most = max(most, jobs[min(j + width, count) * lanes] - jobs[j * lanes])
    batch.rows, batch.last = doubles(c, most * block), doubles(c, most * block)
    for j in range(width):
        batch.parts[j].errors, batch.parts[j].gram = doubles(c, ny * ny), doubles(c, size * size)
    while batch.first < count and isfinite(sums.errors[0]):
        width = min(width, count - batch.first)
        each(c, sum_in_lanes if (<Segments> task.segments).lanes else sum_equations, &batch, width)
        for j in range(width):
            if not isfinite(batch.parts[j].errors[0]):
                sums.errors[0] = INFINITY
                break
            add_scaled(ny * ny, 1, batch.parts[j].errors, sums.errors)
            add_scaled(size * size, 1, batch.parts[j].gram, sums.gram)
            for k in range(jobs[(batch.first + j) * lanes], jobs[(batch.first + j + 1) * lanes]):
                origin, i = (<Segments> task.segments).origins[k], (k - jobs[batch.first * lanes]) * block
                if origin >= 0:
                    initial = copy(sums.initial + origin * block, batch.rows + i, block)
                    copy(before, batch.last + i, block)
                elif initial and spans[3 * k] == spans[3 * k + 1]:
                    join(c, sums, nx, initial, batch.rows + i, batch.last + i, before)
        batch.first += width
    release(c, mark)
    return sums


def sum_over(Call call not None, Segments segments not None, system, x0, bint predict, size_t nmu_output, weight,
             Py_ssize_t lead, chosen=None):
    """The sum of e e'; given a weight, J'J and each record's rows of it; and the lead that was enough.

    `x0` has a row for each record, or for each span. With `chosen`, J has columns only for the entries of the matrices
    that it marks, and for a map's weights. The sum of e e' is infinite if the state diverges.
    """
    cdef Layout layout = Layout(system)
    cdef Context *c = &call.context
    cdef Py_ssize_t nx = layout.nx, ny = layout.ny, rows = len(x0)
    segments.require_fit(layout, rows)
    cdef Task task = task_of(segments, layout, layout.read(system, doubles(c, layout.size)), predict)
    cdef const double *given = call.numbers_of(x0, rows * nx)
    cdef double *starts = doubles(c, segments.count * nx)
    cdef Sums *sums = blank_sums(c, layout, 0, 0)
    if weight is not None:
        task.weight, task.nmu_output = call.numbers_of(weight, ny * ny), nmu_output
        _c.require(chosen is None or len(chosen) >= columns_of(&task) - 1)
        task.chosen = call.flags_of(chosen)
    with nogil:
        if not task.weight or rows != segments.count:
            lead = error_products(c, segments, layout, task.numbers, given, predict, lead, sums.errors, starts)
            given = starts
        if task.weight and isfinite(sums.errors[0]):
            sums = normal_sums(c, &task, given)
    initial = array_of(sums.initial, (segments.records if sums.size else 0, nx, nx + sums.size))
    return array_of(sums.errors, (ny, ny)), array_of(sums.gram, (sums.size, sums.size)), initial, lead


def states_over(Call call not None, Segments segments not None, system, x0, bint predict):
    """The state at the start of each span, where each goes on from the one before."""
    cdef Layout layout = Layout(system)
    cdef Context *c = &call.context
    segments.require_fit(layout, len(x0))
    cdef double *numbers = layout.read(system, doubles(c, layout.size))
    cdef double *given = call.numbers_of(x0, len(x0) * layout.nx)
    cdef double *starts = doubles(c, segments.count * layout.nx)
    with nogil:
        error_products(c, segments, layout, numbers, given, predict, 1, doubles(c, layout.ny * layout.ny), starts)
    return array_of(starts, (segments.count, layout.nx))


def errors_over(Call call not None, Segments segments not None, list systems, list states, bint predict,
                Py_ssize_t lead):
    """The sum of e e' for each system from its initial states, side by side."""
    def errors(k, check):
        return sum_over(Call(call.pool, check), segments, systems[k], states[k], predict, 1, None, lead)[0]

    return call.map(errors, range(len(systems)))


# ---- J'e without J, by one backward pass ----
#
# With g = W'W e, the adjoint state runs backward from zero at a record's end:
#
#     h(t) = g(t) - K(t)' a(t+1),    a(t) = A(t)' a(t+1) + C(t)' h(t).
#
# That is the predictor of the transposed system, fed g as its output, so the kernel of the recursion serves. Each
# entry's slope is then a sum of a(t+1) or h(t) times the signal that the entry multiplies.

cdef struct Share:
    # The records are shared out among so many jobs, each with sums of this size.
    Task task
    const double *x0
    const double *errors  # in place of the system's own, or NULL
    double *initial
    double *sums
    Py_ssize_t jobs, size


cdef struct Backward:
    # For a piece, in reverse: the adjoint run, the signals [x, u, 1, e], and [a, h] times each scheduling function.
    double *states
    double *outputs
    double *p
    double *polynomials
    double *g
    double *signals
    double *effects


cdef void turn_back(Layout layout, Backward *b, _c.run *job, const double *y, const double *errors,
                    const double *weights) noexcept nogil:
    """`job` is the forward run's."""
    cdef Py_ssize_t n = job.n, nx = layout.nx, nu = layout.nu, ny = layout.ny, width = layout.width, t, i, j
    cdef double *last = b.signals + (n - 1) * width
    for i in range(nx):
        for t in range(n):
            last[i - t * width] = job.states[t * nx + i]
    for i in range(nu):
        for t in range(n):
            last[nx + i - t * width] = job.u[t * nu + i]
    for t in range(n):
        last[nx + nu - t * width] = 1
    for i in range(layout.np):
        for t in range(n):
            b.p[(n - 1 - t) * layout.np + i] = job.p[t * layout.np + i]
    memset(b.g, 0, n * ny * sizeof(double))
    for j in range(ny):
        for t in range(n):
            last[layout.inputs + j - t * width] = 0 if isnan(y[t * ny + j]) else y[t * ny + j] - job.y[t * ny + j]
        for i in range(ny):
            for t in range(n):
                b.g[t * ny + i] += weights[i * ny + j] * (
                    errors[(n - 1 - t) * ny + j] if errors else b.signals[t * width + layout.inputs + j]
                )
    for i in range(ny):
        for t in range(n):
            if isnan(y[t * ny + i]):
                b.g[(n - 1 - t) * ny + i] = NAN if job.predict else 0


cdef void spread_effects(Layout layout, Backward *b, Py_ssize_t n, bint predict, const double *mu) noexcept nogil:
    cdef Py_ssize_t nx = layout.nx, ny = layout.ny, width = layout.nmu * (nx + ny), t, i, s
    for i in range(nx):
        for t in range(n):
            b.effects[t * width + i] = b.states[t * nx + i]
    for i in range(ny):
        for t in range(n):
            b.effects[t * width + nx + i] = (
                0 if isnan(b.g[t * ny + i]) else b.g[t * ny + i] - (b.outputs[t * ny + i] if predict else 0)
            )
    for s in range(1, layout.nmu):
        for i in range(nx + ny):
            for t in range(n):
                b.effects[t * width + s * (nx + ny) + i] = b.effects[t * width + i] * mu[t * layout.affine + s - 1]


cdef int sum_piece(Layout layout, _c.lpvc_runner *backward, Backward *b, _c.run *job, double *sums) except -1 nogil:
    """Takes the adjoint state in `job` back through the piece that has been turned."""
    cdef Py_ssize_t rows = layout.nmu * (layout.nx + layout.ny)
    job.u, job.p, job.w, job.states, job.y = NULL, b.p, b.g, b.states, b.outputs
    if layout.polynomials.np:
        _c.lpvc_evaluate_polynomials(&(<_c.runner_fields *> backward).polynomials, job.n, b.p, b.polynomials)
        job.p = b.polynomials
    _c.lpvc_advance(backward, job)
    spread_effects(layout, b, job.n, job.predict, job.p)
    product(rows, layout.width, job.n, turned(b.effects, rows), plain(b.signals, layout.width),
            plain(sums, layout.width), 1)
    return 0


cdef int sum_slopes(Context *c, Segments records, Layout layout, Share *share, Py_ssize_t first, Py_ssize_t last,
                    double *sums) except -1 nogil:
    cdef Py_ssize_t nx = layout.nx, ny = layout.ny, kept = min(records.longest, KEPT_STATES)
    cdef Py_ssize_t count, start, stop, t, r, k
    cdef bint predict = share.task.predict
    cdef _c.lpvc_runner *forward = runner_of(c, layout, share.task.numbers)
    cdef _c.lpvc_runner *backward = runner_of(c, layout, share.task.numbers, ADJOINT)
    cdef double *weights = doubles(c, ny * ny)
    cdef double *starts = doubles(c, (records.longest // KEPT_STATES + 2) * nx)
    cdef double *states = doubles(c, kept * nx)
    cdef double *outputs = doubles(c, kept * ny)
    cdef _c.run job
    cdef Backward b
    b.states, b.outputs, b.g = doubles(c, PIECE * nx), doubles(c, PIECE * ny), doubles(c, PIECE * ny)
    b.p, b.polynomials = doubles(c, PIECE * layout.np), doubles(c, PIECE * layout.affine)
    b.signals, b.effects = doubles(c, PIECE * layout.width), doubles(c, PIECE * layout.nmu * (nx + ny))
    product(ny, ny, ny, turned(share.task.weight, ny), plain(share.task.weight, ny), plain(weights, ny))
    for r in range(first, last):
        count = (records.stop(r) - records.start(r) + KEPT_STATES - 1) // KEPT_STATES
        copy(starts, share.x0 + r * nx, nx)
        for k in range(1, count):
            poll(c)
            stop = records.start(r) + k * KEPT_STATES
            copy(starts + k * nx, starts + (k - 1) * nx, nx)
            job = records.job(predict, stop - KEPT_STATES, stop, starts + k * nx, outputs)
            _c.lpvc_run(forward, &job)
        for k in range(count - 1, -1, -1):
            poll(c)
            start = records.start(r) + k * KEPT_STATES
            stop = min(start + KEPT_STATES, records.stop(r))
            job = records.job(predict, start, stop, starts + k * nx, outputs)
            job.states = states
            _c.lpvc_run(forward, &job)
            while stop > start:
                t = (stop - start - 1) // PIECE * PIECE
                job = records.job(predict, start + t, stop, share.initial + r * nx, outputs + t * ny)
                job.states, stop = states + t * nx, start + t
                turn_back(layout, &b, &job, records.y + stop * ny, share.errors + stop * ny if share.errors else NULL,
                          weights)
                sum_piece(layout, backward, &b, &job, sums)
    return 0


cdef int sum_share(void *shared, int number, Context *c) except -1 nogil:
    cdef Share *share = <Share *> shared
    cdef Py_ssize_t records = (<Segments> share.task.segments).count
    return sum_slopes(c, <Segments> share.task.segments, <Layout> share.task.layout, share,
                      number * records // share.jobs, (number + 1) * records // share.jobs,
                      share.sums + number * share.size)


cdef int add_slopes(Context *c, Segments records, Layout layout, const double *numbers, const double *x0, bint predict,
                    const double *weight, double *slopes, double *initial, const double *errors=NULL) except -1 nogil:
    """In the system's numbers, and in each record's initial state. All its scheduling must come from outside.

    e is the system's own, unless there are `errors`. Those lie as y does, with zeros where that is missing.
    """
    cdef void *mark = c.top
    cdef Py_ssize_t nx = layout.nx, ny = layout.ny, s, i
    cdef Share share
    share.task, share.x0, share.initial = task_of(records, layout, numbers, predict), x0, initial
    share.task.weight, share.errors, share.jobs = weight, errors, min(records.count, MOST_SHARES)
    share.size = layout.nmu * (nx + ny) * layout.width
    share.sums = blank(c, share.jobs * share.size)
    cdef double *sums = share.sums
    memset(initial, 0, records.count * nx * sizeof(double))
    each(c, sum_share, &share, share.jobs)
    for i in range(1, share.jobs):
        add_scaled(share.size, 1, sums + i * share.size, sums)
    for s in range(layout.nmu):
        copy(slopes + s * nx * layout.width, sums + s * (nx + ny) * layout.width, nx * layout.width)
        for i in range(ny):
            copy(slopes + layout.readout + (s * ny + i) * layout.inputs, sums + (s * (nx + ny) + nx + i) * layout.width,
                 layout.inputs)
    release(c, mark)
    return 0


def slopes_over(Call call not None, Segments records not None, system, x0, bint predict, weight):
    """J'e for each of the system's numbers, and for each record's initial state."""
    cdef Layout layout = Layout(system)
    records.require_fit(layout, records.count)
    _c.require(not (layout.nf or layout.signals))
    cdef double *numbers = layout.read(system, doubles(&call.context, layout.size))
    cdef double *states = call.numbers_of(x0, records.count * layout.nx)
    cdef double *weights = call.numbers_of(weight, layout.ny * layout.ny)
    cdef double *slopes = doubles(&call.context, layout.size)
    cdef double *initial = doubles(&call.context, records.count * layout.nx)
    with nogil:
        add_slopes(&call.context, records, layout, numbers, states, predict, weights, slopes, initial)
    return array_of(slopes, layout.size), array_of(initial, (records.count, layout.nx))


# ---- The moments of the state and of the errors ----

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
    cdef Call call = Call()
    return correlation_time_of(&call.context, errors.shape[0], errors.shape[1], call.numbers_of(errors, errors.size))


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
    cdef Py_ssize_t room = min(MEMORY_SAMPLES, sample.samples) * ny if with_memory else 0
    cdef _c.lpvc_runner *runner = runner_of(c, layout, numbers)
    cdef double *x = doubles(c, nx)
    cdef double *states = doubles(c, PIECE * nx)
    cdef double *outputs = doubles(c, PIECE * ny)
    cdef double *rows = doubles(c, PIECE * (nx + 1))
    cdef double *errors = doubles(c, room)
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
            for t in range(min(<Py_ssize_t> job.n * ny, room - kept)):
                errors[kept] = sample.y[start * ny + t] - outputs[t]
                kept += 1
            start += PIECE
    for i in range(nx + 1):
        for t in range(i):
            products[t * (nx + 1) + i] = products[i * (nx + 1) + t]
    cdef double memory = correlation_time_of(c, kept // ny, ny, errors) if with_memory else 1
    release(c, mark)
    return memory


def moments_over(Call call not None, Segments sample not None, system, x0, bint predict, bint with_memory):
    """A span that begins no record starts from x = 0."""
    cdef Layout layout = Layout(system)
    sample.require_fit(layout, len(x0))
    cdef double *numbers = layout.read(system, doubles(&call.context, layout.size))
    cdef double *states = call.numbers_of(x0, len(x0) * layout.nx)
    cdef double *products = doubles(&call.context, (layout.nx + 1) * (layout.nx + 1))
    cdef double memory
    with nogil:
        memory = state_products(&call.context, sample, layout, numbers, states, predict, with_memory, products)
    return array_of(products, (layout.nx + 1, layout.nx + 1)), sample.samples * memory
