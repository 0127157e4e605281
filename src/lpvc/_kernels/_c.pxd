# The C core, as the private modules see it.
include "../capi.pxd"


cdef extern from "dots.h" nogil:
    void lpvc_add_dots(size_t, size_t, const double **, size_t, const double **, double *, size_t)


cdef extern from "gain.h" nogil:
    lpvc_status lpvc_gain_resume(void *, const lpvc_gain_problem *, size_t, double, double *, double *, double *,
                                 size_t *)


cdef extern from "moments.h" nogil:
    size_t lpvc_cut_moments_size(size_t, size_t, size_t, const lpvc_words *, const int32_t *)
    lpvc_status lpvc_cut_moments_init(void *, size_t, size_t, size_t, size_t, const lpvc_words *, const int32_t *,
                                      lpvc_moments **)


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
        double *units

    ctypedef enum normal_task:
        NORMAL_ERRORS, NORMAL_WARM_UP, NORMAL_EQUATIONS

    ctypedef struct lpvc_normal:
        size_t columns
        double *x
        double *errors

    ctypedef struct polynomial_layout:
        pass

    ctypedef struct runner_fields "lpvc_runner":
        polynomial_layout polynomials

    void lpvc_evaluate_polynomials(const polynomial_layout *, size_t, const double *, double *)
    lpvc_status lpvc_advance(lpvc_runner *, const run *)
    lpvc_status lpvc_run(lpvc_runner *, const run *)
    void lpvc_free_arguments(lpvc_runner *, const unsigned char *)
    size_t lpvc_normal_size(lpvc_runner *, int, size_t, int, const unsigned char *)
    lpvc_status lpvc_normal_init(void *, size_t, lpvc_runner *, int, size_t, int, const unsigned char *, const double *,
                                 lpvc_normal **)
    void lpvc_normal_start(lpvc_normal *, const double *)
    lpvc_status lpvc_normal_update(lpvc_normal *, normal_task, size_t, const double *, const double *, const double *)
    void lpvc_normal_copy_gram(const lpvc_normal *, double *)
    void lpvc_normal_copy_sensitivity(const lpvc_normal *, double *)
    void lpvc_normal_take_initial(lpvc_normal *, double *)


cdef extern from "lanes.h" nogil:
    ctypedef struct lane_samples:
        const double *y
        const double *u
        const double *p
        int counts

    ctypedef struct lpvc_lanes:
        size_t columns

    size_t lpvc_lane_count()
    size_t lpvc_lanes_size(const lpvc_runner *, int, size_t, const unsigned char *)
    lpvc_status lpvc_lanes_init(void *, size_t, const lpvc_runner *, int, size_t, const unsigned char *, const double *,
                                lpvc_lanes **)
    void lpvc_lanes_start(lpvc_lanes *, size_t, const double *)
    void lpvc_lanes_update(lpvc_lanes *, size_t, const lane_samples *)
    lpvc_status lpvc_lanes_finish(lpvc_lanes *, size_t, double *, double *)
    void lpvc_lanes_copy_sums(const lpvc_lanes *, double *, double *)


cdef inline int check(lpvc_status status) except -1 nogil:
    """Whether the run stayed finite. It raises for a status that can only come from a wrong call."""
    if status != LPVC_OK and status != LPVC_NOT_FINITE:
        with gil:
            raise ValueError(lpvc_status_message(status).decode())
    return status == LPVC_OK


cdef inline int require(bint shapes_agree) except -1:
    if not shapes_agree:
        raise ValueError("the arrays' shapes do not agree")
    return 0
