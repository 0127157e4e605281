# The errors' products and the normal equations, summed over the records by the kernel in csrc/normal.h.

# Multiply-adds between two chances to stop.
cdef double WORK_PER_POLL = 1e9
# Some thousand roundings: a cut then changes no digit that matters.
cdef double AGREEMENT = 1e-11
# With a longer warm-up than this share of a segment, threads would gain too little.
cdef double LONGEST_LEAD = 0.25

LANES = _c.lpvc_lane_count()


@cython.final
cdef class Segments(Owner):
    """Spans (past, start, stop) of some records' signals.

    `origins` has, for each, the record that it begins, or -1. `jobs` has the first span of each job, and the end.
    If it `warms_up`, even the errors alone are summed job by job, each from some samples before its start.
    With `in_lanes` the normal equations take as many jobs at a time as a vector has lanes, by csrc/lanes.h.
    """

    cdef const double *y
    cdef const double *u
    cdef const double *p
    cdef const int64_t *spans
    cdef const int64_t *origins
    cdef const int64_t *jobs
    cdef Py_ssize_t ny, nu, np, count, job_count, records, samples, longest
    cdef Py_ssize_t lanes  # the jobs of one thread's pass, or 0
    cdef bint warms_up

    def __init__(self, records, spans, origins, jobs, bint warms_up=False, bint in_lanes=False):
        cdef Py_ssize_t n = len(records.y), k
        self.ny, self.nu, self.np = records.sizes
        self.y, self.u = self.numbers_of(records.y), self.numbers_of(records.u, n * self.nu)
        self.p, self.count, self.job_count = self.numbers_of(records.p, n * self.np), len(spans), len(jobs) - 1
        self.spans, self.origins = self.indices_of(spans, 3 * self.count), self.indices_of(origins, self.count)
        self.jobs, self.warms_up, self.lanes = self.indices_of(jobs), warms_up, in_lanes * LANES
        _c.require(not in_lanes or self.job_count % LANES == 0)
        for k in range(self.count):
            _c.require(0 <= self.spans[3 * k] <= self.start(k) <= self.stop(k) <= n)
            self.records = max(self.records, self.origins[k] + 1)
            self.samples += self.stop(k) - self.start(k)
            self.longest = max(self.longest, self.stop(k) - self.start(k))
        _c.require(self.job_count >= 0 and self.jobs[0] == 0 and self.jobs[self.job_count] == self.count)

    cdef inline Py_ssize_t start(self, Py_ssize_t k) noexcept nogil:
        return self.spans[3 * k + 1]

    cdef inline Py_ssize_t stop(self, Py_ssize_t k) noexcept nogil:
        return self.spans[3 * k + 2]

    cdef int require_fit(self, Layout layout, Py_ssize_t records) except -1:
        return _c.require((self.ny, self.nu, self.np) == (layout.ny, layout.nu, layout.np) and self.records <= records)

    cdef _c.run job(self, bint predict, Py_ssize_t start, Py_ssize_t stop, double *x, double *outputs) noexcept nogil:
        cdef _c.run job
        job.n, job.predict, job.u, job.p = stop - start, predict, self.u + start * self.nu, self.p + start * self.np
        job.w = self.y + start * self.ny if predict else NULL
        job.x, job.y, job.states, job.units = x, outputs, NULL, NULL
        return job


cdef struct Task:
    # What a pass over segments sums. Without a weight, that is the errors' products alone.
    PyObject *segments
    PyObject *layout
    const double *numbers
    const double *weight
    const unsigned char *chosen
    bint predict
    size_t output_letters


cdef Task task_of(Segments segments, Layout layout, const double *numbers, bint predict) noexcept nogil:
    cdef Task task
    task.segments, task.layout, task.numbers = <PyObject *> segments, <PyObject *> layout, numbers
    task.predict, task.weight, task.chosen, task.output_letters = predict, NULL, NULL, 1
    return task


cdef Py_ssize_t columns_of(Task *task) noexcept nogil:
    """Those of J, with the error's and without the initial state's."""
    cdef Py_ssize_t nx = (<Layout> task.layout).nx, ny = (<Layout> task.layout).ny, k
    cdef Py_ssize_t inputs = (<Layout> task.layout).inputs, hidden = (<Layout> task.layout).hidden
    cdef Py_ssize_t entries = nx * (<Layout> task.layout).letters * (inputs + task.predict * ny)
    entries += ny * task.output_letters * inputs
    cdef Py_ssize_t columns = entries + hidden + (<Layout> task.layout).signals * (hidden + 1) + 1
    for k in range(entries if task.chosen else 0):
        columns -= not task.chosen[k]
    for k in range((<Layout> task.layout).arguments):
        columns += hidden * (<Layout> task.layout).used[k]
    return columns


cdef _c.lpvc_normal *kernel_for(Context *c, Task *task) except NULL nogil:
    cdef _c.lpvc_runner *runner = (<Layout> task.layout).runner(c, task.numbers)
    cdef bint equations = task.weight != NULL
    cdef size_t size = _c.lpvc_normal_size(runner, task.predict, task.output_letters, equations, task.chosen)
    cdef _c.lpvc_normal *normal = NULL
    check(_c.lpvc_normal_init(scratch(c, size), size, runner, task.predict, task.output_letters, equations, task.chosen,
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
        if not check(_c.lpvc_normal_update(normal, kind, job.n, job.w, job.u, job.p)):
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
        for i in range(k * nx, (k + (segments.origins[k] < 0)) * nx):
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

cdef struct Sums:
    # J'J in `size` columns, the last of which is the error's, and for each record its initial state's rows of J'J.
    Py_ssize_t size
    double *errors
    double *gram
    double *initial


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


cdef struct Wave:
    # Jobs that run at one time. Each span has its rows of J'J for its own start, and its last state's sensitivities.
    Task *task
    const double *starts
    Py_ssize_t first
    Sums *parts
    double *rows
    double *last


cdef int sum_equations(void *shared, int number, Context *c) except -1 nogil:
    cdef Wave *wave = <Wave *> shared
    cdef Task *task = wave.task
    cdef const int64_t *jobs = (<Segments> task.segments).jobs
    cdef const int64_t *span
    cdef _c.lpvc_normal *normal = kernel_for(c, task)
    cdef Py_ssize_t nx = (<Layout> task.layout).nx, ny = (<Layout> task.layout).ny, block = nx * normal.columns, k
    for k in range(jobs[wave.first + number], jobs[wave.first + number + 1]):
        span = (<Segments> task.segments).spans + 3 * k
        _c.lpvc_normal_start(normal, wave.starts + k * nx)
        if not (
            feed(c, task, normal, _c.NORMAL_WARM_UP, span[0], span[1])
            and feed(c, task, normal, _c.NORMAL_EQUATIONS, span[1], span[2])
        ):
            wave.parts[number].errors[0] = INFINITY
            return 0
        _c.lpvc_normal_take_initial(normal, wave.rows + (k - jobs[wave.first]) * block)
        _c.lpvc_normal_copy_sensitivity(normal, wave.last + (k - jobs[wave.first]) * block)
    copy(wave.parts[number].errors, normal.errors, ny * ny)
    _c.lpvc_normal_copy_gram(normal, wave.parts[number].gram)
    return 0


cdef int sum_in_lanes(void *shared, int number, Context *c) except -1 nogil:
    """Each lane goes through the spans of one job."""
    cdef Wave *wave = <Wave *> shared
    cdef Task *task = wave.task
    cdef Py_ssize_t lanes = (<Segments> task.segments).lanes, nx = (<Layout> task.layout).nx, lane, place, n
    cdef const int64_t *spans = (<Segments> task.segments).spans
    cdef const int64_t *jobs = (<Segments> task.segments).jobs + (wave.first + number) * lanes
    cdef _c.lpvc_runner *runner = (<Layout> task.layout).runner(c, task.numbers)
    cdef size_t size = _c.lpvc_lanes_size(runner, task.predict, task.output_letters, task.chosen)
    cdef _c.lpvc_lanes *w = NULL
    check(_c.lpvc_lanes_init(scratch(c, size), size, runner, task.predict, task.output_letters, task.chosen,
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
                if not check(_c.lpvc_lanes_finish(w, lane, wave.rows + place, wave.last + place)):
                    wave.parts[number].errors[0] = INFINITY
                    return 0
                span[lane], time[lane] = span[lane] + 1, -1
            samples[lane].y = NULL
            if span[lane] < jobs[lane + 1]:
                if time[lane] < 0:
                    _c.lpvc_lanes_start(w, lane, wave.starts + span[lane] * nx)
                    time[lane] = spans[3 * span[lane]]
                job = (<Segments> task.segments).job(True, time[lane], 0, NULL, NULL)
                samples[lane].y, samples[lane].u, samples[lane].p = job.w, job.u, job.p
                samples[lane].counts = time[lane] >= spans[3 * span[lane] + 1]
                n, is_busy = min(n, spans[3 * span[lane] + 1 + samples[lane].counts] - time[lane]), True
        _c.lpvc_lanes_update(w, n * is_busy, samples)
        for lane in range(lanes):
            time[lane] += n if samples[lane].y else 0
    _c.lpvc_lanes_copy_sums(w, wave.parts[number].errors, wave.parts[number].gram)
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
    cdef Wave wave
    wave.task, wave.starts, wave.first, wave.parts = task, starts, 0, <Sums *> scratch(c, width * sizeof(Sums))
    for j in range(count):
        most = max(most, jobs[min(j + width, count) * lanes] - jobs[j * lanes])
    wave.rows, wave.last = doubles(c, most * block), doubles(c, most * block)
    for j in range(width):
        wave.parts[j].errors, wave.parts[j].gram = doubles(c, ny * ny), doubles(c, size * size)
    while wave.first < count and isfinite(sums.errors[0]):
        width = min(width, count - wave.first)
        each(c, sum_in_lanes if (<Segments> task.segments).lanes else sum_equations, &wave, width)
        for j in range(width):
            if not isfinite(wave.parts[j].errors[0]):
                sums.errors[0] = INFINITY
                break
            for i in range(ny * ny):
                sums.errors[i] += wave.parts[j].errors[i]
            for i in range(size * size):
                sums.gram[i] += wave.parts[j].gram[i]
            for k in range(jobs[(wave.first + j) * lanes], jobs[(wave.first + j + 1) * lanes]):
                origin, i = (<Segments> task.segments).origins[k], (k - jobs[wave.first * lanes]) * block
                if origin >= 0:
                    initial = copy(sums.initial + origin * block, wave.rows + i, block)
                    copy(before, wave.last + i, block)
                elif initial and spans[3 * k] == spans[3 * k + 1]:
                    join(c, sums, nx, initial, wave.rows + i, wave.last + i, before)
        wave.first += width
    release(c, mark)
    return sums


def sum_over(Crew crew not None, Segments segments not None, system, x0, bint predict, size_t output_letters, weight,
             Py_ssize_t lead, chosen=None):
    """The sum of e e'; given a weight, J'J and each record's rows of it; and the lead that was enough.

    `x0` has a row for each record, or for each span. With `chosen`, J has columns only for the entries of the matrices
    that it marks, and for a map's weights. The sum of e e' is infinite if the state diverges.
    """
    cdef Layout layout = Layout(system)
    cdef Context *c = &crew.context
    cdef Py_ssize_t nx = layout.nx, ny = layout.ny, rows = len(x0)
    segments.require_fit(layout, rows)
    cdef Task task = task_of(segments, layout, layout.read(system, doubles(c, layout.size)), predict)
    cdef const double *given = crew.numbers_of(x0, rows * nx)
    cdef double *starts = doubles(c, segments.count * nx)
    cdef Sums *sums = blank_sums(c, layout, 0, 0)
    if weight is not None:
        task.weight, task.output_letters = crew.numbers_of(weight, ny * ny), output_letters
        _c.require(chosen is None or len(chosen) >= columns_of(&task) - 1)
        task.chosen = crew.flags_of(chosen)
    with nogil:
        if not task.weight or rows != segments.count:
            lead = error_products(c, segments, layout, task.numbers, given, predict, lead, sums.errors, starts)
            given = starts
        if task.weight and isfinite(sums.errors[0]):
            sums = normal_sums(c, &task, given)
    initial = array_of(sums.initial, (segments.records if sums.size else 0, nx, nx + sums.size))
    return array_of(sums.errors, (ny, ny)), array_of(sums.gram, (sums.size, sums.size)), initial, lead


def states_over(Crew crew not None, Segments segments not None, system, x0, bint predict):
    """The state at the start of each span, where each goes on from the one before."""
    cdef Layout layout = Layout(system)
    cdef Context *c = &crew.context
    segments.require_fit(layout, len(x0))
    cdef double *numbers = layout.read(system, doubles(c, layout.size))
    cdef double *given = crew.numbers_of(x0, len(x0) * layout.nx)
    cdef double *starts = doubles(c, segments.count * layout.nx)
    with nogil:
        error_products(c, segments, layout, numbers, given, predict, 1, doubles(c, layout.ny * layout.ny), starts)
    return array_of(starts, (segments.count, layout.nx))


cdef struct Trials:
    Task *tasks
    const double **x0
    double *errors
    Py_ssize_t lead


cdef int sum_trial(void *shared, int number, Context *c) except -1 nogil:
    cdef Trials *trials = <Trials *> shared
    cdef Task *task = trials.tasks + number
    cdef Py_ssize_t nx = (<Layout> task.layout).nx, ny = (<Layout> task.layout).ny
    error_products(c, <Segments> task.segments, <Layout> task.layout, task.numbers, trials.x0[number], task.predict,
                   trials.lead, trials.errors + number * ny * ny, doubles(c, (<Segments> task.segments).count * nx))
    return 0


def errors_over(Crew crew not None, Segments segments not None, list systems, list states, bint predict,
                Py_ssize_t lead):
    """The sum of e e' for each system from its initial states, side by side."""
    cdef Context *c = &crew.context
    cdef int count = len(systems), k
    cdef list layouts = [Layout(system) for system in systems]
    cdef Layout layout
    cdef Trials trials
    trials.tasks, trials.lead = <Task *> scratch(c, count * sizeof(Task)), lead
    trials.x0 = <const double **> scratch(c, count * sizeof(double *))
    trials.errors = doubles(c, count * segments.ny * segments.ny)
    for k, (layout, system, x0) in enumerate(zip(layouts, systems, states, strict=True)):
        segments.require_fit(layout, len(x0))
        trials.tasks[k] = task_of(segments, layout, layout.read(system, doubles(c, layout.size)), predict)
        trials.x0[k] = crew.numbers_of(x0, len(x0) * layout.nx)
    with nogil:
        each(c, sum_trial, &trials, count)
    return array_of(trials.errors, (count, segments.ny, segments.ny))
