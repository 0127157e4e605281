# Making a system's state decay faster.

# Poles within so many times the move of a damped one move with it, as their large responses cancel each other.
cdef double NEIGHBOURHOOD = 4
# Modes that are nearer to parallel cannot be told apart in double precision.
cdef double WORST_CONDITION = 1e8


cdef int mix_rows(Context *c, Layout layout, double *numbers, const double *share) except -1 nogil:
    """A and K become share @ A and share @ K."""
    cdef Py_ssize_t nx = layout.nx, width = layout.width, s
    cdef double *old = doubles(c, nx * width)
    cdef double *block
    for s in range(layout.letters):
        block = numbers + s * nx * width
        copy(old, block, nx * width)
        product(nx, nx, nx, plain(share, nx), plain(old, width), plain(block, width))
        product(nx, layout.ny, nx, plain(share, nx), plain(old + layout.inputs, width),
                plain(block + layout.inputs, width))
    return 0


cdef double *onto_fast_modes(Context *c, Layout layout, const double *numbers, bint predict, double rate,
                             double factor) except NULL nogil:
    """The projection on the modes that need the factor and those beside them, or on all if those cannot be told."""
    cdef int nx = layout.nx, size = 8 * nx, one = 1, info = 0, count = 0, i, j
    cdef double *F = closed_loop(c, layout, numbers, predict)
    cdef double *real = doubles(c, 2 * nx + size)
    cdef double *imaginary = real + nx
    # LAPACK sees F transposed, so its left vectors are the modes. A complex pair takes two rows.
    cdef double *modes = doubles(c, nx * nx)
    if not all_finite(F, nx * nx):
        breaks_down("the poles cannot be computed")
    dgeev("V", "N", &nx, F, &nx, real, imaginary, modes, &nx, NULL, &one, imaginary + nx, &size, &info)
    cdef double *kept = blank(c, nx * nx)
    for i in range(0 if info else nx):
        for j in range(nx):
            if hypot(real[j], imaginary[j]) >= exp(rate) * factor and (
                hypot(real[i] - real[j], imaginary[i] - imaginary[j]) <= NEIGHBOURHOOD * (1 - factor)
            ):
                copy(kept + i * nx, modes + i * nx, nx)
                count += 1
                break
    cdef double *inverse = identity(c, nx)
    if 0 < count < nx:
        dgesv(&nx, &nx, modes, &nx, <int *> scratch(c, nx * sizeof(int)), inverse, &nx, &info)
    # The modes have a length of 1, so the inverse's size is their condition.
    if info or not 0 < count < nx or not dot(nx * nx, inverse, inverse) < WORST_CONDITION * WORST_CONDITION:
        return identity(c, nx)
    product(nx, nx, nx, turned(kept, nx), turned(inverse, nx), plain(F, nx))
    return F


cdef int damp(Context *c, Layout layout, double *numbers, bint predict, double rate, double factor,
              bint by_modes) except -1 nogil:
    cdef Py_ssize_t nx = layout.nx
    cdef double *share = identity(c, nx)
    cdef double *moved = identity(c, nx)
    if by_modes and nx and layout.letters == 1:
        moved = onto_fast_modes(c, layout, numbers, predict, rate, factor)
    add_scaled(nx * nx, factor - 1, moved, share)
    return mix_rows(c, layout, numbers, share)


def damped_where_needed(system, bint predict, double rate, double factor):
    """With its growth times the factor. If it is linear and grows at this rate, only the modes that need it get that.

    One spare pole that strays would otherwise cost every sharp resonance its height.
    """
    cdef Crew crew = Crew()
    cdef Layout layout = Layout(system)
    cdef double *numbers = layout.read(system, doubles(&crew.context, layout.size))
    damp(&crew.context, layout, numbers, predict, rate, factor, True)
    return layout.system(numbers)
