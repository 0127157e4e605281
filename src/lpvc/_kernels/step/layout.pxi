# A system as one vector of numbers, and a point of a minimisation.

cdef enum Variant:
    WHOLE
    UNFORCED    # with no inputs or offsets, and with all its scheduling from outside
    ADJOINT     # the same transposed, so that C and K change places


cdef struct Window:
    # Some columns of the dynamics or of the readout, for every scheduling function.
    Py_ssize_t first, rows, columns, stride


cdef inline Window window(Py_ssize_t first, Py_ssize_t rows, Py_ssize_t columns, Py_ssize_t stride) noexcept nogil:
    cdef Window part
    part.first, part.rows, part.columns, part.stride = first, rows, columns, stride
    return part


@cython.final
cdef class Layout(Owner):
    """For systems with the sizes and the scheduling of `like`. Their numbers are as in `System.numbers`."""

    cdef object like
    cdef Py_ssize_t nx, nu, ny, np, letters, affine, nf, inputs, width, arguments, readout, W1, b1, W2, b2, size
    cdef Window[7] windows  # of the matrices, in the order of a System's fields
    cdef _c.lpvc_function *functions
    cdef _c.lpvc_polynomials polynomials
    cdef Py_ssize_t hidden, signals
    cdef unsigned char *used

    def __init__(self, like):
        self.like, self.nf, self.ny = like, len(like.functions), like.C.shape[1]
        self.letters, self.nx, self.nu = like.B.shape
        if (network := like.network) is not None:
            self.signals, self.hidden = network.W2.shape
            self.arguments, self.used = len(network.used), self.flags_of(network.used)
        self.affine = self.letters - 1 - self.nf - self.signals
        self.np = self.arguments - self.nx - self.nu if self.signals else self.affine
        if like.polynomials is not None:
            degrees, lower, upper = like.polynomials._for_kernel()
            self.np = self.polynomials.np = len(lower)
            self.polynomials.lower, self.polynomials.upper = self.numbers_of(lower), self.numbers_of(upper, self.np)
            self.polynomials.degrees = <int32_t *> self.kept(degrees, np.int32, self.affine * self.np)
        _c.require(self.affine >= 0 and self.np >= 0)
        if self.nf:
            self.functions = <_c.lpvc_function *> self.room(self.nf * sizeof(_c.lpvc_function) // sizeof(double) + 1)
        for k, (output, lower, upper, table) in enumerate(like.functions):
            pieces = len(table)
            self.functions[k] = _c.lpvc_function(output, pieces, lower, upper, self.numbers_of(table, 4 * pieces))
        self.place_matrices()

    cdef void place_matrices(self) noexcept:
        cdef Py_ssize_t nx = self.nx, nu = self.nu, ny = self.ny, inputs = nx + nu + 1, width = inputs + ny
        self.inputs, self.width, self.readout = inputs, width, self.letters * nx * width
        self.windows[0], self.windows[1] = window(0, nx, nx, width), window(nx, nx, nu, width)
        self.windows[2] = window(self.readout, ny, nx, inputs)
        self.windows[3] = window(self.readout + nx, ny, nu, inputs)
        self.windows[4], self.windows[5] = window(inputs, nx, ny, width), window(nx + nu, nx, 1, width)
        self.windows[6] = window(self.readout + nx + nu, ny, 1, inputs)
        self.W1 = self.readout + self.letters * ny * inputs
        self.b1 = self.W1 + self.hidden * self.arguments
        self.W2 = self.b1 + self.hidden
        self.b2 = self.W2 + self.signals * self.hidden
        self.size = self.b2 + self.signals

    cdef int read_matrix(self, stack, Window part, double *numbers) except -1:
        cdef Py_buffer view
        cdef Py_ssize_t s, i, j
        PyObject_GetBuffer(stack, &view, PyBUF_STRIDES | PyBUF_FORMAT)
        # An array that has come over a network may be unaligned, which its format shows.
        cdef bint fits = strcmp(view.format + (view.format[0] == b"="), b"d") == 0
        fits = fits and 2 <= view.ndim <= 3 and view.shape[0] == self.letters
        fits = fits and view.shape[1] == part.rows and (view.shape[2] if view.ndim == 3 else 1) == part.columns
        cdef const char *row
        for s in range(self.letters if fits else 0):
            for i in range(part.rows):
                row = <char *> view.buf + s * view.strides[0] + i * view.strides[1]
                for j in range(part.columns):
                    memcpy(numbers + part.first + (s * part.rows + i) * part.stride + j,
                           row + j * view.strides[view.ndim - 1], sizeof(double))
        PyBuffer_Release(&view)
        return _c.require(fits)

    cdef double *read(self, system, double *numbers) except NULL:
        cdef Py_ssize_t k
        for k in range(7):
            self.read_matrix(system[k], self.windows[k], numbers)
        if self.signals:
            weights = np.concatenate(system.network[:4], axis=None, dtype=float)
            copy(numbers + self.W1, <double *> address(weights, self.size - self.W1), self.size - self.W1)
        return numbers

    cdef system(self, const double *numbers):
        return self.like.with_numbers(array_of(numbers, self.size))

    cdef double *stack(self, Context *c, const double *numbers, int which, bint is_turned=False) except NULL nogil:
        """A contiguous copy of one field of the system."""
        cdef Window part = self.windows[which]
        cdef Py_ssize_t s, i, j, down = 1 if is_turned else part.columns, across = part.rows if is_turned else 1
        cdef double *out = doubles(c, self.letters * part.rows * part.columns)
        for s in range(self.letters):
            for i in range(part.rows):
                for j in range(part.columns):
                    out[s * part.rows * part.columns + i * down + j * across] = (
                        numbers[part.first + (s * part.rows + i) * part.stride + j]
                    )
        return out

    cdef _c.lpvc_runner *runner(self, Context *c, const double *numbers, Variant variant=WHOLE) except NULL nogil:
        cdef _c.lpvc_model model
        cdef _c.lpvc_map weights
        cdef _c.lpvc_map *mapped = NULL
        cdef _c.lpvc_runner *runner = NULL
        cdef bint adjoint = variant == ADJOINT
        memset(&model, 0, sizeof(model))
        model.nx, model.ny, model.np = self.nx, self.ny, self.letters - 1
        model.A = self.stack(c, numbers, 0, adjoint)
        model.C = self.stack(c, numbers, 4 if adjoint else 2, adjoint)
        model.K = self.stack(c, numbers, 2 if adjoint else 4, adjoint)
        if variant == WHOLE:
            model.nu, model.np, model.nf, model.functions = self.nu, self.affine, self.nf, self.functions
            model.B, model.D = self.stack(c, numbers, 1), self.stack(c, numbers, 3)
            model.state_offset, model.output_offset = self.stack(c, numbers, 5), self.stack(c, numbers, 6)
        if variant == WHOLE and self.signals:
            weights.np, weights.hidden, weights.signals, mapped = self.np, self.hidden, self.signals, &weights
            weights.W1, weights.b1 = numbers + self.W1, numbers + self.b1
            weights.W2, weights.b2 = numbers + self.W2, numbers + self.b2
        cdef size_t size
        if self.polynomials.np:
            size = _c.lpvc_polynomial_runner_size(&model, &self.polynomials)
            check(_c.lpvc_polynomial_runner_init(scratch(c, size), size, &model, &self.polynomials, &runner))
            return runner
        size = _c.lpvc_mapped_runner_size(&model, mapped)
        check(_c.lpvc_mapped_runner_init(scratch(c, size), size, &model, mapped, &runner))
        if mapped:
            _c.lpvc_free_arguments(runner, self.used)
        return runner


cdef int refuse(_c.lpvc_status status) except -1 with gil:
    return _c.check(status)


cdef inline int check(_c.lpvc_status status) except -1 nogil:
    """Whether the run stayed finite."""
    if status != _c.LPVC_OK and status != _c.LPVC_NOT_FINITE:
        refuse(status)
    return status == _c.LPVC_OK


@cython.final
cdef class Point(Owner):
    """What an `Iterate` holds. If it `has_starts`, those are the states at the start of each of `segments` spans."""

    cdef Layout layout
    cdef object kind, known
    cdef Py_ssize_t records, size, lead, moves
    cdef double *numbers
    cdef double *x0
    cdef double *covariance
    cdef double *starts
    cdef double misfit
    cdef bint has_starts, is_known

    def __init__(self, Layout layout not None, Py_ssize_t records, Py_ssize_t segments):
        self.layout, self.records = layout, records
        self.size = layout.size + (records + segments) * layout.nx + layout.ny * layout.ny
        self.numbers = self.room(self.size)
        self.x0 = self.numbers + layout.size
        self.covariance = self.x0 + records * layout.nx
        self.starts = self.covariance + layout.ny * layout.ny

    cdef int read_states(self, x0) except -1:
        x0 = contiguous(x0, DOUBLE)
        copy(self.x0, <double *> address(x0, self.records * self.layout.nx), self.records * self.layout.nx)
        return 0

    cdef Point read(self, Context *c, iterate):
        cdef Py_ssize_t ny = self.layout.ny
        self.layout.read(iterate.system, self.numbers)
        self.read_states(iterate.x0)
        copy(self.covariance, (<Crew> c.crew).numbers_of(iterate.covariance, ny * ny), ny * ny)
        self.lead, self.misfit = iterate.lead, misfit_of(c, ny, self.covariance, 0, NULL)
        self.kind, self.known, self.is_known, self.has_starts = type(iterate), iterate, True, False
        return self

    cdef iterate(self):
        if not self.is_known:
            x0 = array_of(self.x0, (self.records, self.layout.nx))
            covariance = array_of(self.covariance, (self.layout.ny, self.layout.ny))
            self.known, self.is_known = self.kind(self.layout.system(self.numbers), x0, covariance, self.lead), True
        return self.known

    cdef void become(self, Point other) noexcept nogil:
        copy(self.numbers, other.numbers, self.size)
        self.lead, self.misfit, self.has_starts, self.is_known = other.lead, other.misfit, other.has_starts, False
        self.moves += 1

    cdef inline void has_moved(self) noexcept nogil:
        self.has_starts = self.is_known = False
        self.moves += 1
