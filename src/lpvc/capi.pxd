# The C interface for Cython hosts: `from lpvc cimport capi`. lpvc.h documents each name.
# Compile with lpvc.get_include(), and link with the library "lpvc" in lpvc.get_library_dir().
from libc.stdint cimport int32_t


cdef extern from "lpvc.h" nogil:
    ctypedef enum lpvc_status:
        LPVC_OK, LPVC_BAD_ARGUMENT, LPVC_SMALL_WORKSPACE, LPVC_INDEFINITE, LPVC_NOT_CONVERGED, LPVC_NOT_FINITE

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

    ctypedef struct lpvc_map:
        size_t np, hidden, signals
        const double *W1
        const double *b1
        const double *W2
        const double *b2

    enum: LPVC_MAX_DEGREE

    ctypedef struct lpvc_polynomials:
        size_t np
        const double *lower
        const double *upper
        const int32_t *degrees

    ctypedef struct lpvc_moments
    ctypedef struct lpvc_runner

    const char *lpvc_version() noexcept
    const char *lpvc_status_message(lpvc_status status) noexcept
    const char *lpvc_kernel_variant() noexcept

    size_t lpvc_moments_size(size_t ny, size_t nr, size_t np, const lpvc_words *words) noexcept
    lpvc_status lpvc_moments_init(void *workspace, size_t bytes, size_t ny, size_t nr, size_t np,
                                  const lpvc_words *words, lpvc_moments **moments) noexcept
    lpvc_status lpvc_moments_update(lpvc_moments *moments, size_t n, const double *y, const double *r,
                                    const double *p) noexcept
    lpvc_status lpvc_moments_end_record(lpvc_moments *moments) noexcept
    lpvc_status lpvc_moments_reset(lpvc_moments *moments) noexcept
    lpvc_status lpvc_moments_sums(lpvc_moments *moments, double *sums) noexcept

    size_t lpvc_gain_size(size_t nx, size_t ny, size_t letters) noexcept
    lpvc_status lpvc_gain(void *workspace, size_t bytes, const lpvc_gain_problem *problem, size_t max_iter,
                          double tol, double *K, double *Q, double *S, size_t *iterations) noexcept

    size_t lpvc_runner_size(const lpvc_model *model) noexcept
    lpvc_status lpvc_runner_init(void *workspace, size_t bytes, const lpvc_model *model, lpvc_runner **runner) noexcept
    lpvc_status lpvc_simulate(lpvc_runner *runner, size_t n, double *x, const double *u, const double *p,
                              const double *e, double *y) noexcept
    lpvc_status lpvc_predict(lpvc_runner *runner, size_t n, double *x, const double *u, const double *p,
                             const double *y, double *y_hat) noexcept
    lpvc_status lpvc_simulate_step(lpvc_runner *runner, double *x, const double *u, const double *p,
                                   const double *e, double *y) noexcept
    lpvc_status lpvc_predict_step(lpvc_runner *runner, double *x, const double *u, const double *p,
                                  const double *y, double *y_hat) noexcept

    size_t lpvc_mapped_runner_size(const lpvc_model *model, const lpvc_map *map) noexcept
    lpvc_status lpvc_mapped_runner_init(void *workspace, size_t bytes, const lpvc_model *model, const lpvc_map *map,
                                        lpvc_runner **runner) noexcept

    size_t lpvc_polynomial_runner_size(const lpvc_model *model, const lpvc_polynomials *polynomials) noexcept
    lpvc_status lpvc_polynomial_runner_init(void *workspace, size_t bytes, const lpvc_model *model,
                                            const lpvc_polynomials *polynomials, lpvc_runner **runner) noexcept

    ctypedef struct lpvc_tracker:
        double drift
        double window
        const double *noise
        const double *u_mean
        const double *x_size
        const double *u_size
        const double *y_size
        const int *delays

    size_t lpvc_tracker_length(const lpvc_runner *runner, const lpvc_tracker *tracker) noexcept
    lpvc_status lpvc_tracker_step(lpvc_runner *runner, const lpvc_tracker *tracker, double *memory, const double *y,
                                  const double *u, const double *p, double *y_hat) noexcept
