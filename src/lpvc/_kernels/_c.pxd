# The C core, as the private modules see it.
from libc.stdint cimport int32_t


cdef extern from "lpvc.h" nogil:
    ctypedef enum lpvc_status:
        LPVC_OK, LPVC_INDEFINITE, LPVC_NOT_CONVERGED, LPVC_NOT_FINITE

    ctypedef struct lpvc_words:
        size_t count
        const int32_t *lengths
        const int32_t *letters

    ctypedef struct lpvc_gain_problem:
        size_t nx, ny, letters
        const double *A
        const double *G
        const double *C
        const double *T
        const double *moments

    ctypedef struct lpvc_function:
        size_t output, pieces
        double lower, upper
        const double *coefficients

    ctypedef struct lpvc_model:
        size_t nx, nu, ny, np, nf
        const double *A
        const double *B
        const double *C
        const double *D
        const double *K
        const double *state_offset
        const double *output_offset
        const lpvc_function *functions

    ctypedef struct lpvc_moments
    ctypedef struct lpvc_runner

    const char *lpvc_version()
    const char *lpvc_kernel_variant()
    const char *lpvc_status_message(lpvc_status)
    size_t lpvc_moments_size(size_t, size_t, size_t, const lpvc_words *)
    lpvc_status lpvc_moments_init(void *, size_t, size_t, size_t, size_t, const lpvc_words *, lpvc_moments **)
    lpvc_status lpvc_moments_update(lpvc_moments *, size_t, const double *, const double *, const double *)
    lpvc_status lpvc_moments_end_record(lpvc_moments *)
    lpvc_status lpvc_moments_reset(lpvc_moments *)
    lpvc_status lpvc_moments_sums(lpvc_moments *, double *)
    size_t lpvc_gain_size(size_t, size_t, size_t)
    lpvc_status lpvc_gain(void *, size_t, const lpvc_gain_problem *, size_t, double,
                          double *, double *, double *, size_t *)
    size_t lpvc_runner_size(const lpvc_model *)
    lpvc_status lpvc_runner_init(void *, size_t, const lpvc_model *, lpvc_runner **)


cdef extern from "normal.h" nogil:
    ctypedef struct run:
        size_t n
        int predict
        const double *u
        const double *p
        const double *w
        double *x
        double *y
        double *states

    ctypedef enum normal_task:
        NORMAL_ERRORS, NORMAL_WARM_UP, NORMAL_EQUATIONS

    ctypedef struct lpvc_normal:
        size_t columns, stride
        double *x
        double *errors
        double *gram

    lpvc_status lpvc_run(lpvc_runner *, const run *)
    size_t lpvc_normal_size(lpvc_runner *, int, size_t, int)
    lpvc_status lpvc_normal_init(void *, size_t, lpvc_runner *, int, size_t, int, const double *, lpvc_normal **)
    void lpvc_normal_start(lpvc_normal *, const double *)
    lpvc_status lpvc_normal_update(lpvc_normal *, normal_task, size_t, const double *, const double *, const double *)
    void lpvc_normal_take_initial(lpvc_normal *, double *)


cdef inline int check(lpvc_status status) except -1:
    """Raise for a status that can only come from a wrong call."""
    if status != LPVC_OK and status != LPVC_NOT_FINITE:
        raise ValueError(lpvc_status_message(status).decode())
    return 0


cdef inline int require(bint shapes_agree) except -1:
    if not shapes_agree:
        raise ValueError("the arrays' shapes do not agree")
    return 0
