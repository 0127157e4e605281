"""The size of a system's dependence on p, as a penalty. estimation/constraints/_shrinkage.py says what it measures."""
from libc.stdint cimport int64_t

from lpvc._kernels._algebra cimport identity, inverse_of, plain, product, turned
from lpvc._kernels._memory cimport Context, blank, copy, doubles, scratch
from lpvc._kernels._passes cimport Sums
from lpvc._kernels._penalty cimport Penalty
from lpvc._kernels._system cimport Point

# The weight takes a pass of its own, and changes little in so many steps.
cdef int64_t STEPS_PER_WEIGHT = 3


cdef struct Group:
    # The columns of rates or of gains in the state equation, whose rows have all scheduling functions side by side.
    double *rows
    double *weights  # of the columns, and zero for those of the other group
    double *unit     # columns of the constant term, less the identity
    double *metric   # (unit unit')^-1
    double *scaled   # metric @ rows


cdef class Shrinkage(Penalty):
    """Half the sum of squares, with a weight for each scheduling function. A subclass has `_weight_at(point)`.

    `width` is that of the state equation among the entries. No mode's rate counts as less than `least_rate`.
    """

    cdef const double *of_slices
    cdef Py_ssize_t width, nmu_output
    cdef double least_rate, weight
    cdef int64_t steps

    def __init__(self, of_slices, Py_ssize_t width, Py_ssize_t nmu_output, double least_rate):
        self.of_slices, self.width, self.nmu_output = self.numbers_of(of_slices), width, nmu_output
        self.least_rate = least_rate

    cdef Group *group(self, Context *c, Point point, bint of_rates) except NULL nogil:
        cdef Py_ssize_t nx = point.layout.nx, width = self.width, size = point.layout.nmu * width, s, i, j
        cdef Py_ssize_t offset = nx + point.layout.nu, stride = point.layout.windows[0].stride
        cdef double *square = blank(c, nx * nx)
        cdef Group *g = <Group *> scratch(c, sizeof(Group))
        g.rows, g.scaled = doubles(c, nx * size), doubles(c, nx * size)
        g.weights, g.unit = doubles(c, size), doubles(c, nx * width)
        for s in range(point.layout.nmu):
            for j in range(width):
                g.weights[s * width + j] = self.of_slices[s] * ((j < nx or j == offset) == of_rates)
            for i in range(nx):
                copy(g.rows + i * size + s * width, point.numbers + (s * nx + i) * stride, width)
        for i in range(nx):
            square[i * (nx + 1)] = self.least_rate * self.least_rate
            for j in range(width):
                g.unit[i * width + j] = (g.rows[i * size + j] - (i == j)) * (j < nx if of_rates else j != offset)
        product(nx, nx, width, plain(g.unit, width), turned(g.unit, width), plain(square, nx), 1)
        g.metric = inverse_of(c, nx, square)
        product(nx, size, nx, plain(g.metric, nx), plain(g.rows, size), plain(g.scaled, size))
        return g

    cdef double value(self, Context *c, Point point) except? -1 nogil:
        cdef Py_ssize_t nx = point.layout.nx, size = point.layout.nmu * self.width, k
        cdef Py_ssize_t each = point.layout.ny * (nx + point.layout.nu + 1)
        cdef const double *readout = point.numbers + point.layout.readout
        cdef double total = 0
        cdef int of_rates
        cdef Group *g
        for of_rates in range(2):
            g = self.group(c, point, of_rates)
            for k in range(nx * size):
                total += g.weights[k % size] * g.rows[k] * g.scaled[k]
        for k in range(self.nmu_output * each):
            total += self.of_slices[k // each] * readout[k] * readout[k]
        return self.weight * total / 2

    cdef int add_group(self, Context *c, Point point, Group *g, Sums *sums) except -1 nogil:
        cdef Py_ssize_t nx = point.layout.nx, size = point.layout.nmu * self.width, last = sums.size - 1, i, j, a, b
        cdef double *moves = identity(c, size)
        cdef double *weighed = doubles(c, size * size)
        cdef double *curvature = doubles(c, size * size)
        cdef double *slopes = doubles(c, nx * size)
        cdef double *row
        # A change of the unit acts as the opposite change of what is measured in it.
        product(self.width, size, nx, turned(g.unit, self.width), plain(g.scaled, size), plain(moves, size), 1, -1)
        for a in range(size * size):
            weighed[a] = self.weight * g.weights[a % size] * moves[a]
        product(size, size, size, plain(weighed, size), turned(moves, size), plain(curvature, size))
        product(nx, size, size, plain(g.scaled, size), turned(weighed, size), plain(slopes, size))
        for i in range(nx):
            for a in range(size):
                row = sums.gram + (i * size + a) * sums.size
                for j in range(nx):
                    for b in range(size):
                        row[j * size + b] += g.metric[i * nx + j] * curvature[a * size + b]
                row[last] -= slopes[i * size + a]
                sums.gram[last * sums.size + i * size + a] -= slopes[i * size + a]
        return 0

    cdef int add_model(self, Context *c, Point point, double noise_precision, Sums *sums) except -1 nogil:
        cdef Py_ssize_t nx = point.layout.nx, ny = point.layout.ny, columns = nx + point.layout.nu + 1, s, i, j
        cdef Py_ssize_t place = nx * point.layout.nmu * self.width, last = sums.size - 1
        cdef double weight, slope
        if self.steps % STEPS_PER_WEIGHT == 0:
            with gil:
                self.weight = self._weight_at(point.iterate())
        self.steps += 1
        for i in range(2):
            self.add_group(c, point, self.group(c, point, i), sums)
        for i in range(ny):
            for s in range(self.nmu_output):
                for j in range(columns):
                    weight = self.weight * self.of_slices[s]
                    slope = weight * point.numbers[point.layout.readout + (s * ny + i) * columns + j]
                    sums.gram[place * (sums.size + 1)] += weight
                    sums.gram[place * sums.size + last] -= slope
                    sums.gram[last * sums.size + place] -= slope
                    place += 1
        return 0

    cdef int settle(self, Point point) except -1 nogil:
        return 0
