# Keeping J'J for several steps. Each further step pays for J'e alone, and mends J'J by what that shows.
#
# The update is that of Broyden, Fletcher, Goldfarb and Shanno with Powell's damping. See Nocedal and Wright,
# "Numerical optimization" (2006), sections 6.1 and 18.3.

# In the log of the error. A step that gains more has changed the outputs' weights, and J with them.
cdef double LARGE_GAIN = 0.05
# Powell's: the curvature along a step keeps this share of what it was.
cdef double LEAST_CURVATURE = 0.2


@cython.final
cdef class Secant(Owner):
    """The equations of the data at one point after another, in one basis."""

    cdef Criterion criterion
    cdef Point last
    cdef Sums sums
    cdef bint has_last, is_finite
    cdef bint is_fresh  # whether the last J'J was summed at its own point

    def __init__(self, Criterion criterion not None, point):
        cdef Py_ssize_t size = criterion.parameters.count + 1, nx = criterion.layout.nx
        self.criterion, self.last, self.sums.size = criterion, criterion.point_of(Crew(), point), size
        self.sums.gram, self.sums.initial = self.room(size * size), self.room(criterion.records * nx * (nx + size))

    cdef int move_to(self, Context *c, Point point) except -1 nogil:
        """False if the equations overflow there."""
        cdef void *mark = c.top
        cdef Py_ssize_t ny = point.layout.ny
        cdef bint has_last = self.has_last
        cdef size_t with_states = (point.layout.size + point.records * point.layout.nx) * sizeof(double)
        if has_last and not memcmp(self.last.numbers, point.numbers, with_states):
            return self.is_finite
        self.has_last = False
        self.is_fresh = not (
            has_last and self.criterion.has_cheap_slopes and fabs(self.last.misfit - point.misfit) < LARGE_GAIN * ny
        )
        self.is_finite = self.criterion.sum_equations(c, point, &self.sums) if self.is_fresh else self.update(c, point)
        self.last.become(point)
        self.has_last = True
        release(c, mark)
        return self.is_finite

    cdef int update(self, Context *c, Point point) except -1 nogil:
        cdef Py_ssize_t count = self.sums.size - 1, nx = point.layout.nx, states = point.records * nx, i
        cdef Py_ssize_t size = count + 1, width = nx + size
        cdef double *gram = self.sums.gram
        cdef double *step = self.criterion.parameters.vector(c, point)
        cdef double *slopes = doubles(c, count + states)
        cdef double *seen = doubles(c, 4 * count)
        cdef double *expected = seen + count
        cdef double *scaled = seen + 2 * count
        self.criterion.slopes(c, point, slopes, slopes + count)
        add_scaled(count, -1, self.criterion.parameters.vector(c, self.last), step)
        for i in range(count):
            seen[i], expected[i] = gram[count * size + i] - slopes[i], dot(count, gram + i * size, step)
            gram[count * size + i] = gram[i * size + count] = slopes[i]
        for i in range(states):
            add_scaled(count, self.last.x0[i] - point.x0[i], self.sums.initial + i * width + nx, seen)
            self.sums.initial[i * width + nx + count] = slopes[count + i]
        cdef double curvature = dot(count, step, expected), along = dot(count, step, seen), share
        if curvature > 0:
            if along < LEAST_CURVATURE * curvature:
                share, along = (1 - LEAST_CURVATURE) * curvature / (curvature - along), LEAST_CURVATURE * curvature
                for i in range(count):
                    seen[i] = expected[i] + (seen[i] - expected[i]) * share
            for i in range(count):
                scaled[i], scaled[count + i] = seen[i] / along, -expected[i] / curvature
            product(count, count, 2, turned(scaled, count), plain(seen, count), plain(gram, size), 1)
        return are_finite(&self.sums, 0)
