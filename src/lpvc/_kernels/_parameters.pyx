"""A structure's map between its parameters and a system's numbers, and the moves that only change the state's basis."""
from libc.math cimport INFINITY, fabs
from libc.string cimport memset
from scipy.linalg.cython_blas cimport dtrsm
from scipy.linalg.cython_lapack cimport dgetrf

from lpvc._kernels._algebra cimport Block, add_scaled, plain, product, turned
from lpvc._kernels._memory cimport all_finite, array_of, blank, copy, doubles, read_into, scratch

# Of the largest pivot. Below it a state is neither driven nor seen, and rounding would spoil the combinations.
cdef double LEAST_PIVOT = 1e-6


cdef class Sparse(Owner):
    """A matrix by rows: where each row's terms begin, and each term's column and value."""

    def __init__(self, first, columns, values):
        self.rows, self.first = len(first) - 1, self.indices_of(first)
        self.columns = self.indices_of(columns, self.first[self.rows])
        self.values = self.numbers_of(values, self.first[self.rows])

    cdef void apply(self, const double *vector, const int64_t *places, double *out) noexcept nogil:
        """To the entries of the vector at these places, or to the vector itself."""
        cdef Py_ssize_t i, k
        cdef double total
        for i in range(self.rows):
            total = 0
            for k in range(self.first[i], self.first[i + 1]):
                total += self.values[k] * vector[places[self.columns[k]] if places else self.columns[k]]
            out[i] = total


cdef class Parameters(Owner):
    """Of a `Structure`. One that is not linear is asked for each step's system, and its parameters are its entries."""

    def __init__(self, structure):
        self.structure, self.is_linear, self.has_free_basis = structure, structure.is_linear, structure.has_free_basis
        self.count = self.entries = self.matrix_entries = len(structure.groups)
        self.groups, self.jacobian = self.indices_of(structure.groups), Sparse(*structure.jacobian)
        if not self.is_linear:
            self.bounds = self.numbers_of(structure.bounds, 2 * self.count)
            return
        entries = structure.entries
        self.entries, self.matrix_entries = len(entries), entries.of_matrices
        self.places = self.indices_of(entries.places, self.entries)
        self.blocks, self.needed = self.flags_of(structure.blocks), self.flags_of(structure.needed, self.entries)
        if self.has_free_basis:
            first, columns, signs, sources = entries.basis_changes
            self.changes, self.sources = Sparse(first, columns, signs), self.indices_of(sources, len(signs))

    cdef double *vector(self, Context *c, Point point) except NULL nogil:
        cdef double *vector = doubles(c, self.count)
        self.jacobian.apply(point.numbers if self.is_linear else point.parameters, self.places, vector)
        return vector

    cdef int move(self, Point point, const double *step) except -1 nogil:
        """False if the structure has no system there."""
        cdef Py_ssize_t i, k
        point.has_moved()
        if not self.is_linear:
            return ask_move(self, point, step)
        for i in range(self.count):
            for k in range(self.jacobian.first[i], self.jacobian.first[i + 1]):
                point.numbers[self.places[self.jacobian.columns[k]]] += self.jacobian.values[k] * step[i]
        return True

    cdef int add_chained(self, Context *c, Point point, Sums *sums, const int64_t *columns, double factor,
                         Sums *out) except -1 nogil:
        """From sums in the entries to those in the parameters. `columns` has that of each entry, and the error's."""
        cdef Py_ssize_t nx = point.layout.nx, size = sums.size, count = self.count, i, j, k
        cdef Py_ssize_t error = columns[self.entries]
        cdef double *mixed = doubles(c, size)
        cdef double *row = doubles(c, count)
        cdef const double *given
        cdef double *to
        for i in range(count + 1 + point.records * nx):
            if i > count:
                given = sums.initial + (i - count - 1) * (nx + size)
                to = out.initial + (i - count - 1) * (nx + count + 1)
                for j in range(nx):
                    to[j] += factor * given[j]
                given, to = given + nx, to + nx
            elif i == count:
                given, to = sums.gram + error * size, out.gram + i * (count + 1)
            else:
                given, to = <double *> memset(mixed, 0, size * sizeof(double)), out.gram + i * (count + 1)
                for k in range(self.jacobian.first[i], self.jacobian.first[i + 1]):
                    j = columns[self.jacobian.columns[k]]
                    add_scaled(size, self.jacobian.values[k], sums.gram + j * size, mixed)
            self.jacobian.apply(given, columns, row)
            add_scaled(count, factor, row, to)
            to[count] += factor * given[error]
        return 0

    cdef int sum_redundant(self, Context *c, Point point, double *total) except -1 nogil:
        """The sum of r r' / r'r over the moves r of the parameters that change no output, which are mostly zero."""
        cdef Py_ssize_t nx = point.layout.nx, count = self.count, number, found, i, j
        cdef double *row = doubles(c, self.entries)
        cdef double *move = doubles(c, count)
        cdef int *places = <int *> scratch(c, count * sizeof(int))
        cdef double squares, weight
        memset(total, 0, count * count * sizeof(double))
        for number in range(nx * (nx + 1) if self.has_free_basis else 0):
            i, j = number // (nx + 1), number % (nx + 1)
            if self.blocks and j < nx and not self.blocks[i * nx + j]:
                continue
            add_change(self, point, number, <double *> memset(row, 0, self.entries * sizeof(double)))
            self.jacobian.apply(row, NULL, move)
            found, squares = 0, 0
            for i in range(count):
                squares += move[i] * move[i]
                if move[i] != 0:
                    places[found], move[found] = i, move[i]
                    found += 1
            for i in range(found):
                weight = move[i] / max(squares, 1e-24)
                for j in range(found):
                    total[places[i] * count + places[j]] += weight * move[j]
        return 0


cdef int ask_move(Parameters parameters, Point point, const double *step) except -1 with gil:
    if (moved := parameters.structure.moved(point.iterate(), array_of(step, parameters.count))) is None:
        return False
    point.layout.read(moved.system, point.numbers)
    read_into(point.x0, moved.x0, point.records * point.layout.nx)
    read_into(point.parameters, moved.parameters, point.count)
    point.has_moved()
    return True


cdef void add_change(Parameters parameters, Point point, Py_ssize_t number, double *row) noexcept nogil:
    """Change (i, j) gives state i a little of state j, or for the last j a constant. This is the entries' move."""
    cdef Py_ssize_t k
    for k in range(parameters.changes.first[number], parameters.changes.first[number + 1]):
        row[parameters.changes.columns[k]] += (
            parameters.changes.values[k] * (point.numbers[parameters.sources[k]] if parameters.sources[k] >= 0 else 1)
        )


# ---- Summing J'J over fewer columns than there are entries ----
#
# A change of the state's basis changes no output, so order x (order + 1) columns of J are combinations of the others.
# For a linear model those are most of them. The kernel gets the rest, and the whole J'J follows from its sums.

cdef int choose_independent(Context *c, Parameters parameters, Point point, Columns *columns) except -1 nogil:
    """By Gaussian elimination on the changes of basis, whose pivots are the entries to drop. False if it fails."""
    cdef int nx = point.layout.nx, count = nx * (nx + 1), size = parameters.entries, rows = parameters.matrix_entries
    cdef int width = size - count + point.records * nx, info = 0, i, k, r, place
    cdef double *changes = blank(c, <size_t> count * size)
    cdef int *swaps = <int *> scratch(c, count * sizeof(int))
    cdef double least = INFINITY, largest = 0, one = 1, minus_one = -1
    for k in range(count):
        add_change(parameters, point, k, changes + <size_t> k * size)
    cdef double *factors = copy(doubles(c, <size_t> count * size), changes, <size_t> count * size)
    dgetrf(&rows, &count, factors, &size, swaps, &info)
    for k in range(count):
        least = min(least, fabs(factors[<size_t> k * (size + 1)]))
        largest = max(largest, fabs(factors[<size_t> k * (size + 1)]))
    if not (least > LEAST_PIVOT * largest and all_finite(changes, <size_t> count * size)):
        return False
    cdef int *order = <int *> scratch(c, size * sizeof(int))
    cdef unsigned char *chosen = <unsigned char *> memset(scratch(c, size), 1, size)
    for k in range(size):
        order[k] = k
    for k in range(count):
        order[k], order[swaps[k] - 1] = order[swaps[k] - 1], order[k]
        chosen[order[k]] = False
    cdef double *moves = blank(c, <size_t> count * width)
    for k in range(count):
        place = 0
        for i in range(size):
            if chosen[i]:
                moves[<size_t> k * width + place] = changes[<size_t> k * size + i]
                place += 1
        # The change (i, j) moves the initial state i by the initial state j, or for the last j by 1.
        for r in range(point.records):
            moves[<size_t> k * width + place + r * nx + k // (nx + 1)] = (
                point.x0[r * nx + k % (nx + 1)] if k % (nx + 1) < nx else 1
            )
    dtrsm("R", "U", "N", "N", &width, &count, &minus_one, factors, &size, moves, &width)
    dtrsm("R", "L", "N", "U", &width, &count, &one, factors, &size, moves, &width)
    columns.chosen, columns.dropped, columns.entries, columns.moves = chosen, count, order, moves
    return True


cdef Sums *with_dropped(Context *c, Point point, Columns *columns, Sums *sums) except NULL nogil:
    """The dropped columns come after the error's."""
    cdef Py_ssize_t nx = point.layout.nx, states = point.records * nx, count = columns.dropped, i, j
    cdef Py_ssize_t old = sums.size, kept = old - 1, size = old + count, width = kept + states
    cdef Sums *whole = <Sums *> scratch(c, sizeof(Sums))
    whole.size, whole.errors = size, sums.errors
    whole.gram, whole.initial = doubles(c, size * size), doubles(c, states * (nx + size))
    for i in range(old):
        copy(whole.gram + i * size, sums.gram + i * old, old)
    for i in range(states):
        copy(whole.initial + i * (nx + size), sums.initial + i * (nx + old), nx + old)
    cdef Block by_chosen = turned(columns.moves, width), by_states = turned(columns.moves + kept, width)
    cdef Block side = plain(whole.gram + old, size), rows = plain(whole.initial + nx + old, nx + size)
    cdef Block corner = plain(whole.gram + old * size + old, size)
    product(old, count, kept, plain(sums.gram, old), by_chosen, side)
    product(old, count, states, turned(sums.initial + nx, nx + old), by_states, side, 1)
    product(states, count, kept, plain(sums.initial + nx, nx + old), by_chosen, rows)
    for i in range(point.records):
        product(nx, count, nx, plain(sums.initial + i * nx * (nx + old), nx + old),
                turned(columns.moves + kept + i * nx, width), plain(rows.values + i * nx * rows.stride, rows.stride), 1)
    product(count, count, kept, plain(columns.moves, width), side, corner)
    product(count, count, states, plain(columns.moves + kept, width), rows, corner, 1)
    for i in range(old, size):
        for j in range(old):
            whole.gram[i * size + j] = whole.gram[j * size + i]
        for j in range(old, i):
            whole.gram[i * size + j] = (whole.gram[i * size + j] + whole.gram[j * size + i]) / 2
            whole.gram[j * size + i] = whole.gram[i * size + j]
    return whole


cdef int64_t *places_in_sums(Context *c, Py_ssize_t entries, Columns *columns) except NULL nogil:
    """The column of each entry that has one, and last that of the error."""
    cdef int64_t *places = <int64_t *> scratch(c, (entries + 1) * sizeof(int64_t))
    cdef Py_ssize_t k, count = 0
    for k in range(entries + 1):
        places[k] = count
        if k == entries or columns.chosen == NULL or columns.chosen[k]:
            count += 1
    for k in range(columns.dropped):
        places[columns.entries[k]] = count + k
    return places
