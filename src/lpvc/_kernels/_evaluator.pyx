"""What is minimised: its value, its priors and its normal equations."""
from libc.math cimport INFINITY, isfinite, log1p, sqrt
from libc.string cimport memset

from lpvc._kernels cimport _c
from lpvc._kernels._algebra cimport add_scaled, dot, misfit_of, solve_by_lu, weight_of
from lpvc._kernels._memory cimport array_of, blank, breaks_down, doubles, read_into, release, scratch
from lpvc._kernels._parameters cimport Columns, choose_independent, places_in_sums, with_dropped
from lpvc._kernels._passes cimport (Task, add_slopes, are_finite, blank_sums, error_products, normal_sums,
                                    state_products, task_of)
from lpvc._kernels._penalty cimport Penalty

import numpy as np

# A precision times its group's mean square. The linearisation does not reach far, so a large group shrinks in rounds.
cdef double STRONGEST = 30
# The fewest independent output values for each parameter that correlated errors may be taken for.
cdef double LEAST_VALUES = 10
# The states of a structure that is not linear have no prior. This precision only holds those that do not show.
cdef double FLAT = 1e-10


cdef double *group_means(Context *c, Py_ssize_t n, const int64_t *groups, const double *values) except NULL nogil:
    """For each value, the mean over its group."""
    cdef Py_ssize_t count = 0, i
    for i in range(n):
        count = max(count, groups[i] + 1)
    cdef double *sums = blank(c, 2 * count)
    cdef double *means = doubles(c, n)
    for i in range(n):
        sums[2 * groups[i]] += values[i]
        sums[2 * groups[i] + 1] += 1
    for i in range(n):
        means[i] = sums[2 * groups[i]] / sums[2 * groups[i] + 1]
    return means


cdef double *evident_precisions(Context *c, Py_ssize_t n, const int64_t *groups, const double *determined,
                                const double *squares, const double *information) except NULL nogil:
    cdef Py_ssize_t count = 0, i
    for i in range(n):
        count = max(count, groups[i] + 1)
    cdef double *sums = blank(c, 2 * count)
    cdef double *precisions = group_means(c, n, groups, information)
    for i in range(n):
        sums[2 * groups[i]] += determined[i]
        sums[2 * groups[i] + 1] += squares[i]
    for i in range(n):
        precisions[i] = min(max(sums[2 * groups[i]], 1e-3) / max(sums[2 * groups[i] + 1], 1e-200),
                            10 * precisions[i] + 1)
    return precisions


def group_precisions(groups, determined, squares, information):
    """For each parameter, its group's number of well-determined parameters over its sum of squares.

    `information` is the diagonal of J'J. A group that holds nothing but noise gets a precision well above it, but a
    finite one, so that it can come back. See MacKay, "Bayesian interpolation", Neural Computation 4 (1992).
    """
    cdef Call call = Call()
    cdef Py_ssize_t n = len(groups)
    _c.require(not n or groups.min() >= 0)
    return array_of(evident_precisions(&call.context, n, call.indices_of(groups), call.numbers_of(determined, n),
                                       call.numbers_of(squares, n), call.numbers_of(information, n)), n)


cdef int follow_record(Context *c, int nx, const double *rows, int count, const double *x0, double precision,
                       double damping, double *follow, int stride) except -1 nogil:
    """From a record's rows of J'J, how its state moves: a row against each of so many parameters, and a last one.

    A little damping is always there, as the prior can drown in rounding.
    """
    cdef void *mark = c.top
    cdef int width = nx + count + 1, sides = count + 1, i, j
    cdef double *block = doubles(c, nx * nx)
    for i in range(nx):
        for j in range(nx):
            block[j * nx + i] = rows[i * width + j]
        block[i * nx + i] += precision + (damping + 1e-13) * rows[i * width + i]
        for j in range(sides):
            follow[<size_t> j * stride + i] = rows[i * width + nx + j]
        follow[<size_t> count * stride + i] -= precision * x0[i]
    if not solve_by_lu(c, nx, block, sides, follow, stride):
        breaks_down("Singular matrix")
    release(c, mark)
    return 0


cdef class Evaluator(Owner):
    """`passes` has the Segments of local records: as they are, cut for J'J, their heads, and a sample for the moments.

    Without those, each pass is asked of a method of the subclass. So is J'J if the subclass `has_other_routes`.
    """

    def __init__(self, problem, like, structure, penalties, sketch, passes, known_precisions, double freedom):
        source = problem.source
        self.layout, self.parameters, self.memory, self.freedom = Layout(like), Parameters(structure), 1, freedom
        cdef Py_ssize_t count = self.parameters.count, k
        self.records, self.samples, self.values = len(source.lengths), source.samples, source.measured.sum()
        self.measured = self.numbers_of(source.measured, self.layout.ny)
        self.predict, self.nmu_output, self.floor = problem.predict, problem.spec.nmu_output, problem.floor
        self.is_at_rest, self.is_diagonal = problem.at_rest, source.weighs_apart(self.predict)
        if sketch is not None:
            self.drops_columns, self.has_cheap_slopes = sketch.drops_columns, sketch.has_cheap_slopes
            self.has_other_routes = sketch.has_other_routes
        self.is_local = passes is not None
        if self.is_local:
            self.whole, self.cut, self.heads, self.sample = passes
            self.whole.require_fit(self.layout, self.records)
        self.precisions = np.zeros(count)
        self.precision = self.numbers_of(self.precisions)
        self.first_variances = self.numbers_of(structure.first_variances, 2 * count)
        if structure.least_precisions is not None:
            self.least_precisions = self.numbers_of(structure.least_precisions, count)
        if known_precisions is not None:
            self.known_precisions = self.numbers_of(known_precisions, count)
        self.terms, self.penalty_count = [<Penalty?> penalty for penalty in penalties], len(penalties)
        self.penalties = <PyObject **> self.room(self.penalty_count)
        for k in range(self.penalty_count):
            self.penalties[k] = <PyObject *> self.terms[k]

    cdef Point point_of(self, Call call, iterate):
        count = 0 if self.parameters.is_linear else self.parameters.count
        point = Point(self.layout, self.records, self.cut.count if self.is_local else 0, count)
        return point.read(&call.context, iterate)

    # ---- The priors ----

    cdef double start_weight(self) noexcept nogil:
        """Of the prior on x0. Correlated errors weaken it as they do the data, so that a record may start anywhere.

        But under polynomials a slow mode's transient from far away can pass for a term in p, which a user's run lacks.
        """
        return 1 if self.layout.polynomials.np else 1 / self.memory

    cdef double start_precision(self, const double *x0) noexcept nogil:
        """That of the normal law that acts as Student's t does there."""
        if not self.parameters.is_linear:
            return FLAT
        return (self.freedom + self.layout.nx) / (self.freedom + dot(self.layout.nx, x0, x0))

    cdef int set_priors(self, Context *c, Point point, const double *wanted) except -1 nogil:
        """The first priors stand in for the precisions that are not given, or are zero."""
        cdef double *squares = group_squares(self, c, point)
        cdef Py_ssize_t count = self.parameters.count, k
        for k in range(count):
            if wanted and wanted[k] > 0:
                self.precision[k] = min(wanted[k], STRONGEST / (squares[k] + 1e-200))
            else:
                self.precision[k] = 1 / (self.first_variances[k] + self.first_variances[count + k] * squares[k])
            if self.least_precisions:
                self.precision[k] = max(self.precision[k], self.least_precisions[k])
        return 0

    cdef void limit_memory(self, double correlation_time) noexcept nogil:
        self.memory = max(min(correlation_time, self.values / (LEAST_VALUES * self.parameters.count)), 1.0)

    def set_memory(self, double correlation_time):
        """Correlated errors count as fewer samples, but not so few that the priors take over."""
        self.limit_memory(correlation_time)

    def set_first_priors(self, iterate):
        cdef Call call = Call()
        self.set_priors(&call.context, self.point_of(call, iterate), self.known_precisions)

    def mean_squares(self, iterate):
        """Of each parameter's group."""
        cdef Call call = Call()
        return array_of(group_squares(self, &call.context, self.point_of(call, iterate)), self.parameters.count)

    # ---- The value ----

    cdef int try_out(self, Context *c, Point point) except -1 nogil:
        """Give the point its errors."""
        cdef Py_ssize_t ny = self.layout.ny, lead, i, j
        cdef double *errors = doubles(c, ny * ny)
        if self.is_at_rest:
            for i in range(self.penalty_count):
                (<Penalty> self.penalties[i]).settle(point)
        if self.is_local:
            lead = error_products(c, self.cut, self.layout, point.numbers, point.x0, self.predict, point.lead, errors,
                                  point.starts)
        else:
            lead = ask_errors(self, point, errors)
        for i in range(ny):
            for j in range(ny):
                if self.is_diagonal:
                    point.covariance[i * ny + j] = errors[i * ny + j] / max(self.measured[i], 1) if i == j else 0
                else:
                    point.covariance[i * ny + j] = errors[i * ny + j] / self.samples
        point.misfit, point.has_starts, point.is_known = misfit_of(c, ny, point.covariance, 0, NULL), True, False
        point.lead = lead if isfinite(point.misfit) else point.lead
        return 0

    cdef double value(self, Context *c, Point point) except? -1 nogil:
        cdef void *mark = c.top
        cdef Py_ssize_t nx = self.layout.nx, k
        cdef double *vector = self.parameters.vector(c, point)
        cdef double priors = 0, starts = 0
        for k in range(self.parameters.count):
            priors += self.precision[k] * vector[k] * vector[k]
        for k in range(self.records if self.parameters.is_linear else 0):
            starts += (self.freedom + nx) * log1p(dot(nx, point.x0 + k * nx, point.x0 + k * nx) / self.freedom)
        cdef double total = misfit_of(c, self.layout.ny, point.covariance, self.floor, self.measured) / self.memory
        total += (priors + self.start_weight() * starts) / 2
        for k in range(self.penalty_count):
            total += (<Penalty> self.penalties[k]).value(c, point)
        release(c, mark)
        return total

    def __call__(self, iterate):
        cdef Call call = Call()
        return self.value(&call.context, self.point_of(call, iterate))

    def evaluate(self, system, x0, like):
        cdef Call call = self.source.call()
        cdef Point point = self.point_of(call, like._replace(system=system, x0=x0))
        with nogil:
            self.try_out(&call.context, point)
        return point.iterate()

    # ---- The normal equations ----

    cdef int sum_equations(self, Context *c, Point point, Sums *out) except -1 nogil:
        """Those of the data, in the parameters. False if they overflow."""
        cdef void *mark = c.top
        cdef Py_ssize_t nx = self.layout.nx
        cdef Columns columns
        cdef Sums sums
        if not (self.drops_columns and choose_independent(c, self.parameters, point, &columns)):
            columns.chosen, columns.dropped = self.parameters.needed, 0
        cdef double factor = sum_up(self, c, point, columns.chosen, False, &sums)
        if factor:
            if columns.dropped:
                sums = with_dropped(c, point, &columns, &sums)[0]
            memset(out.gram, 0, out.size * out.size * sizeof(double))
            memset(out.initial, 0, self.records * nx * (nx + out.size) * sizeof(double))
            self.parameters.add_chained(c, point, &sums, places_in_sums(c, self.parameters.entries, &columns),
                                        factor, out)
        release(c, mark)
        return factor != 0

    cdef int penalise(self, Context *c, Point point, Sums *out) except -1 nogil:
        cdef void *mark = c.top
        cdef Columns every
        cdef Sums sums
        if self.penalty_count:
            every.chosen, every.dropped, sums = NULL, 0, penalty_sums(self, c, point)[0]
            self.parameters.add_chained(c, point, &sums, places_in_sums(c, self.parameters.entries, &every), 1, out)
        release(c, mark)
        return 0

    def sums(self, iterate, bint with_penalties):
        """J'J in the parameters, and each record's rows of it, or None if they overflow."""
        cdef Call call = self.source.call()
        cdef Point point = self.point_of(call, iterate)
        cdef Sums sums = blank_sums(&call.context, self.layout, self.parameters.count + 1, self.records)[0]
        cdef bint is_finite
        with nogil:
            is_finite = self.sum_equations(&call.context, point, &sums)
            if is_finite and with_penalties:
                self.penalise(&call.context, point, &sums)
        initial = array_of(sums.initial, (self.records, self.layout.nx, self.layout.nx + sums.size))
        return (array_of(sums.gram, (sums.size, sums.size)), initial) if is_finite else None

    cdef int slopes(self, Context *c, Point point, double *by_parameters, double *by_states,
                    const double *errors=NULL) except -1 nogil:
        """The last column of the equations. On local records it may be that for other `errors` than the point's."""
        cdef Py_ssize_t ny = self.layout.ny, k
        cdef double *weight = weight_of(c, ny, point.covariance, self.floor)
        cdef double *slopes = doubles(c, self.layout.size)
        for k in range(ny * ny):
            weight[k] /= sqrt(self.memory)
        if self.is_local:
            add_slopes(c, self.whole, self.layout, point.numbers, point.x0, self.predict, weight, slopes, by_states,
                       errors)
        else:
            ask_slopes(self, point, weight, slopes, by_states)
        self.parameters.jacobian.apply(slopes, self.parameters.places, by_parameters)
        return 0

    def slopes_for(self, iterate, errors):
        """J' times errors that lie as y does, with zeros in its gaps: for the parameters and each initial state."""
        cdef Call call = self.source.call()
        cdef Point point = self.point_of(call, iterate)
        cdef Py_ssize_t count = self.parameters.count
        _c.require(self.is_local and self.parameters.is_linear and not (self.layout.nf or self.layout.signals))
        cdef const double *given = call.numbers_of(errors, self.source.records.y.size)
        cdef double *both = doubles(&call.context, count + self.records * self.layout.nx)
        with nogil:
            self.slopes(&call.context, point, both, both + count, given)
        return array_of(both, count), array_of(both + count, (self.records, self.layout.nx))

    # ---- The state ----

    cdef double moments(self, Context *c, Point point, bint with_memory, double *products) except -1 nogil:
        if not self.is_local:
            return ask_moments(self, point, with_memory, products)
        return state_products(c, self.sample, self.layout, point.numbers, point.x0, self.predict, with_memory, products)

    cdef int fit_initial_states(self, Context *c, Point point, Point moved) except -1 nogil:
        """To those that explain the start of each record. `moved` is overwritten."""
        cdef Py_ssize_t nx = self.layout.nx, entries = self.parameters.entries
        cdef unsigned char *chosen = <unsigned char *> memset(scratch(c, entries), 1, entries)
        cdef Sums sums
        memset(chosen, 0, self.parameters.matrix_entries)
        cdef double factor = sum_up(self, c, point, chosen, True, &sums)
        cdef double *own = doubles(c, nx * (nx + 1))
        cdef double *row
        cdef Py_ssize_t r, i, j
        if not factor or not nx:
            return 0
        # No other penalty depends on the states, and their sums have the size of the whole J'J.
        cdef Sums *penalties = penalty_sums(self, c, point) if self.is_at_rest else NULL
        moved.become(point)
        for r in range(self.records):
            for i in range(nx):
                row = sums.initial + (r * nx + i) * (nx + sums.size)
                for j in range(nx + 1):
                    own[i * (nx + 1) + j] = factor * row[j if j < nx else nx + sums.size - 1]
                for j in range(nx + 1 if penalties else 0):
                    own[i * (nx + 1) + j] += (
                        penalties.initial[(r * nx + i) * (nx + entries + 1) + (j if j < nx else nx + entries)]
                    )
            row = doubles(c, nx)
            follow_record(c, nx, own, 0, point.x0 + r * nx, self.start_precision(point.x0 + r * nx), 0, row, nx)
            add_scaled(nx, 1, row, moved.x0 + r * nx)
        moved.has_moved()
        # The structure may have its own say on the states.
        if not (self.parameters.is_linear or self.parameters.move(moved, blank(c, self.parameters.count))):
            return 0
        self.try_out(c, moved)
        if self.is_at_rest or moved.misfit < point.misfit:
            point.become(moved)
        return 0

    def with_initial_states(self, iterate):
        """The same system, from the states that explain the start of each record."""
        cdef Call call = self.source.call()
        cdef Point point = self.point_of(call, iterate), spare = self.point_of(call, iterate)
        with nogil:
            self.fit_initial_states(&call.context, point, spare)
        return point.iterate()


cdef double *group_squares(Evaluator evaluator, Context *c, Point point) except NULL nogil:
    cdef double *squares = evaluator.parameters.vector(c, point)
    cdef Py_ssize_t k
    for k in range(evaluator.parameters.count):
        squares[k] *= squares[k]
    return group_means(c, evaluator.parameters.count, evaluator.parameters.groups, squares)


cdef double sum_up(Evaluator evaluator, Context *c, Point point, const unsigned char *chosen, bint of_heads,
                   Sums *sums) except -1 nogil:
    """Returns the factor that the sums still lack, or 0 if they overflow."""
    cdef Py_ssize_t ny = evaluator.layout.ny, k
    cdef double *weight = weight_of(c, ny, point.covariance, evaluator.floor)
    # The kernel skips a weight of 1.
    cdef double size = weight[0]
    for k in range(ny * ny):
        weight[k] /= size
    cdef Task task = task_of(evaluator.cut, evaluator.layout, point.numbers, evaluator.predict)
    task.weight, task.chosen, task.nmu_output = weight, chosen, evaluator.nmu_output
    if not evaluator.is_local or (evaluator.has_other_routes and not of_heads):
        if ask_sums(evaluator, c, point, &task, of_heads, sums):
            return size * size / evaluator.memory if are_finite(sums, ny) else 0
    if of_heads:
        task.segments = <PyObject *> evaluator.heads
    cdef bint is_cut = (<Segments> task.segments).count > evaluator.records
    if is_cut and not point.has_starts:
        error_products(c, evaluator.cut, evaluator.layout, point.numbers, point.x0, evaluator.predict, point.lead,
                       doubles(c, ny * ny), point.starts)
        point.has_starts = True
    sums[0] = normal_sums(c, &task, point.starts if is_cut else point.x0)[0]
    return size * size / evaluator.memory if are_finite(sums, ny) else 0


cdef Sums *penalty_sums(Evaluator evaluator, Context *c, Point point) except NULL nogil:
    """In the entries."""
    cdef Py_ssize_t ny = evaluator.layout.ny, k
    cdef double *weight = weight_of(c, ny, point.covariance, evaluator.floor)
    cdef Sums *sums = blank_sums(c, evaluator.layout, evaluator.parameters.entries + 1, evaluator.records)
    cdef double noise_precision = dot(ny * ny, weight, weight) / (ny * ny * evaluator.memory)
    for k in range(evaluator.penalty_count):
        (<Penalty> evaluator.penalties[k]).add_model(c, point, noise_precision, sums)
    return sums


# ---- The passes that Python makes ----

cdef Py_ssize_t ask_errors(Evaluator evaluator, Point point, double *errors) except -1 with gil:
    sums = evaluator._errors(point.iterate())
    read_into(errors, sums.errors, evaluator.layout.ny * evaluator.layout.ny)
    return sums.lead


cdef int ask_sums(Evaluator evaluator, Context *c, Point point, Task *task, bint of_heads,
                  Sums *sums) except -1 with gil:
    """False if the kernel is to sum them here."""
    cdef Py_ssize_t nx = evaluator.layout.nx, ny = evaluator.layout.ny, size
    chosen = np.frombuffer((<char *> task.chosen)[: evaluator.parameters.entries], bool) if task.chosen else None
    if (given := evaluator._sums(point.iterate(), array_of(task.weight, (ny, ny)), chosen, of_heads)) is None:
        return False
    size = len(given.gram)
    sums[0] = blank_sums(c, evaluator.layout, size, evaluator.records)[0]
    if not given.finite:
        sums.errors[0] = INFINITY
        return True
    read_into(sums.gram, given.gram, size * size)
    read_into(sums.initial, given.initial, evaluator.records * nx * (nx + size))
    return True


cdef int ask_slopes(Evaluator evaluator, Point point, const double *weight, double *slopes,
                    double *initial) except -1 with gil:
    given = evaluator._slopes(point.iterate(), array_of(weight, (evaluator.layout.ny, evaluator.layout.ny)))
    read_into(slopes, given.numbers, evaluator.layout.size)
    return read_into(initial, given.initial, evaluator.records * evaluator.layout.nx)


cdef double ask_moments(Evaluator evaluator, Point point, bint with_memory, double *products) except -1 with gil:
    moments = evaluator._moments(point.iterate(), with_memory)
    read_into(products, moments.products, (evaluator.layout.nx + 1) ** 2)
    return moments.correlation_time
