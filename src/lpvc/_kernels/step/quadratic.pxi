# The criterion's Gauss-Newton model around one point, with each record's initial state eliminated.

# MacKay's iteration comes within a few per cent of its fixed point in so many steps.
cdef int EVIDENCE_STEPS = 4


cdef int follow_record(Context *c, int nx, const double *rows, int count, const double *x0, double precision,
                       double damping, double *follow, int stride) except -1 nogil:
    """From a record's rows of J'J, how its state moves: a row against each of so many parameters, and a last one.

    A little damping is always there, as the prior can drown in rounding.
    """
    cdef void *mark = c.top
    cdef int width = nx + count + 1, sides = count + 1, info = 0, i, j
    cdef double *block = doubles(c, nx * nx)
    for i in range(nx):
        for j in range(nx):
            block[j * nx + i] = rows[i * width + j]
        block[i * nx + i] += precision + (damping + 1e-13) * rows[i * width + i]
        for j in range(sides):
            follow[<size_t> j * stride + i] = rows[i * width + nx + j]
        follow[<size_t> count * stride + i] -= precision * x0[i]
    dgesv(&nx, &sides, block, &nx, <int *> scratch(c, nx * sizeof(int)), follow, &stride, &info)
    if info:
        breaks_down("Singular matrix")
    release(c, mark)
    return 0


cdef int rises(const void *first, const void *second) noexcept nogil:
    return ((<double *> first)[0] > (<double *> second)[0]) - ((<double *> first)[0] < (<double *> second)[0])


cdef double middle(Py_ssize_t n, double *values) noexcept nogil:
    qsort(values, n, sizeof(double), rises)
    return values[n // 2] if n else 0


cdef struct Step:
    double *move
    double *gradient  # downhill
    double idle       # move' stiffness move


cdef class Quadratic(Owner):
    """Around `point`, with the `equations` that the criterion gives there. A minimisation fills one in for itself."""

    cdef readonly Criterion criterion
    cdef Point centre
    cdef Sums sums
    cdef Py_ssize_t count, states
    cdef double *vector
    cdef double *redundant
    cdef double curvature, stiffness

    def __init__(self, Criterion criterion not None, point, equations=None):
        cdef Crew crew = Crew()
        cdef Py_ssize_t count = criterion.parameters.count, nx = criterion.layout.nx
        self.criterion, self.centre = criterion, criterion.point_of(crew, point)
        self.count, self.states, self.sums.size = count, criterion.records * nx, count + 1
        self.vector, self.redundant = self.room(count), self.room(count * count)
        if equations is None:
            self.sums.gram, self.sums.initial = self.room((count + 1) ** 2), self.room(self.states * (nx + count + 1))
        else:
            self.sums.gram = self.numbers_of(equations.gram, (count + 1) ** 2)
            self.sums.initial = self.numbers_of(equations.initial, self.states * (nx + count + 1))
            self.prepare(&crew.context)

    @property
    def point(self):
        return self.centre.iterate()

    cdef int prepare(self, Context *c) except -1 nogil:
        copy(self.vector, self.criterion.parameters.vector(c, self.centre), self.count)
        self.criterion.parameters.sum_redundant(c, self.centre, self.redundant)
        return self.set_scales(c)

    cdef int set_scales(self, Context *c) except -1 nogil:
        cdef double *diagonal = doubles(c, self.count + 1)
        cdef double strongest = 0
        cdef Py_ssize_t k
        for k in range(self.count):
            diagonal[k] = self.sums.gram[k * (self.count + 2)] + self.criterion.precision[k]
            strongest = max(strongest, self.criterion.precision[k])
        # With a white state the parameters share one scale, so they share one damping.
        self.curvature = middle(self.count, diagonal)
        for k in range(self.count + 1):
            diagonal[k] = self.sums.gram[k * (self.count + 2)]
        # A penalty on the redundant directions, along which the prior alone would otherwise pull.
        self.stiffness = middle(self.count + 1, diagonal) + 10 * strongest
        return 0

    cdef double *reduce(self, Context *c, double damping, double *follow) except NULL nogil:
        """J'J of the parameters with J'e as a last row. `follow` gets a row of the states' moves for each of those."""
        cdef Py_ssize_t count = self.count, nx = self.criterion.layout.nx, width = nx + count + 1, r, i
        cdef double *out = doubles(c, (count + 1) * count)
        cdef const double *x0
        for i in range(count + 1):
            copy(out + i * count, self.sums.gram + i * (count + 1), count)
        for r in range(self.criterion.records if nx else 0):
            x0 = self.centre.x0 + r * nx
            follow_record(c, nx, self.sums.initial + r * nx * width, count, x0,
                          self.criterion.start_precision(x0) * self.criterion.start_weight(), damping, follow + r * nx,
                          self.states)
        if nx:
            product(count + 1, count, self.states, plain(follow, self.states), plain(self.sums.initial + nx, width),
                    plain(out, count), 1, -1)
        for i in range(count):
            out[i * (count + 1)] = 0 if out[i * (count + 1)] < 0 else out[i * (count + 1)]
        return out

    cdef double *information(self, Context *c) except NULL nogil:
        return self.reduce(c, 0, doubles(c, (self.count + 1) * self.states))

    cdef double *stiffened(self, double *matrix, const double *precisions, double damping) noexcept nogil:
        cdef Py_ssize_t i
        add_scaled(self.count * self.count, self.stiffness, self.redundant, matrix)
        for i in range(self.count):
            matrix[i * (self.count + 1)] += precisions[i] + damping * self.curvature
        return matrix

    cdef int descend(self, Context *c, double damping, Step *step, Point out) except -1 nogil:
        """The damped step, and unless it returns False because that is not finite, the point that it leads to."""
        cdef Py_ssize_t count = self.count, i
        step.move, step.gradient, step.idle = doubles(c, count), doubles(c, count), 0
        cdef void *mark = c.top
        cdef double *follow = doubles(c, (count + 1) * self.states)
        cdef double *matrix = self.stiffened(self.reduce(c, damping, follow), self.criterion.precision, damping)
        for i in range(count):
            step.move[i] = step.gradient[i] = matrix[count * count + i] - self.criterion.precision[i] * self.vector[i]
        solve(c, count, matrix, 1, step.move)
        out.become(self.centre)
        add_scaled(self.states, 1, follow + count * self.states, out.x0)
        for i in range(count):
            step.idle += self.stiffness * step.move[i] * dot(count, self.redundant + i * count, step.move)
            add_scaled(self.states, -step.move[i], follow + i * self.states, out.x0)
        self.criterion.parameters.move(out, step.move)
        release(c, mark)
        return all_finite(step.move, count)

    cdef double *inverse(self, Context *c, const double *information, const double *precisions) except NULL nogil:
        cdef Py_ssize_t size = self.count * self.count
        return inverse_of(c, self.count, self.stiffened(copy(doubles(c, size), information, size), precisions, 0))

    cdef double count_determined(self, Context *c) except? -1 nogil:
        cdef double *information = self.information(c)
        return dot(self.count * self.count, self.inverse(c, information, self.criterion.precision), information)

    cdef int learn(self, Context *c) except -1 nogil:
        cdef Py_ssize_t count = self.count, turn, i
        cdef void *start = c.top
        cdef const int64_t *groups = self.criterion.parameters.groups
        cdef double *information = self.information(c)
        cdef double *precisions = copy(doubles(c, count), self.criterion.precision, count)
        cdef double *diagonal = doubles(c, 6 * count)
        cdef double *downhill = diagonal + count
        cdef double *determined = diagonal + 2 * count
        cdef double *squares = diagonal + 3 * count
        cdef double *first = diagonal + 4 * count
        cdef double *moved = diagonal + 5 * count
        cdef double *inverse
        cdef double step, distance = 0
        cdef void *mark = c.top
        for turn in range(EVIDENCE_STEPS):
            inverse = self.inverse(c, information, precisions)
            for i in range(count):
                diagonal[i] = information[i * (count + 1)]
                downhill[i] = information[count * count + i] - precisions[i] * self.vector[i]
            for i in range(count):
                step = dot(count, inverse + i * count, downhill)
                first[i] = first[i] if turn else step
                moved[i], squares[i] = step - first[i], (self.vector[i] + step) * (self.vector[i] + step)
                determined[i] = dot(count, inverse + i * count, information + i * count)
            copy(precisions, evident_precisions(c, count, groups, determined, squares, diagonal), count)
            release(c, mark)
        self.criterion.set_priors(c, self.centre, precisions)
        self.set_scales(c)
        for i in range(count):
            distance += moved[i] * dot(count, information + i * count, moved)
        release(c, start)
        return distance > 1

    def learn_priors(self):
        """Give the criterion the precisions of greatest evidence. True if that moves the optimum."""
        cdef Crew crew = Crew()
        return bool(self.learn(&crew.context))

    def determined(self):
        """How many parameters the data determine, and not the priors."""
        cdef Crew crew = Crew()
        cdef double count
        with nogil:
            count = self.count_determined(&crew.context)
        return count

    def minimum(self, double damping):
        """The damped step, the downhill gradient, and the system and states that the step leads to."""
        cdef Crew crew = Crew()
        cdef Point out = self.criterion.point_of(crew, self.point)
        cdef Step step
        self.descend(&crew.context, damping, &step, out)
        return array_of(step.move, self.count), array_of(step.gradient, self.count), *out.iterate()[:2]

    def reduced(self):
        """J'J and J'e of the parameters, and the curvature that the priors and the redundant directions add."""
        cdef Crew crew = Crew()
        cdef Py_ssize_t count = self.count
        both = array_of(self.information(&crew.context), (count + 1, count))
        added = self.stiffened(blank(&crew.context, count * count), self.criterion.precision, 0)
        return both[:count], both[count], array_of(added, (count, count))
