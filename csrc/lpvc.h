/* lpvc: kernels for stochastic linear parameter-varying state-space models.
 *
 * Rules for every routine:
 *  - Arrays are row-major doubles with time first: y[t * ny + i]. They need no
 *    more than a double's alignment, and an array with no entries may be NULL.
 *  - Nothing is allocated. Ask for a workspace's size, and pass that many bytes
 *    at any address. A size of 0 means that the arguments are invalid.
 *  - An object lives inside its workspace, which must not be moved or copied.
 *    Free the workspace and the object is gone.
 *  - Routines are re-entrant. One object serves one thread at a time.
 *  - Scheduling function 0 is the constant 1, and function k is column k - 1 of p.
 *    The word moments and the gain recursion call them letters, as the paper does.
 */
#ifndef LPVC_H
#define LPVC_H

#include <stddef.h>
#include <stdint.h>

#ifdef __cplusplus
extern "C" {
#endif

typedef enum lpvc_status {
    LPVC_OK = 0,
    LPVC_BAD_ARGUMENT = 1,
    LPVC_SMALL_WORKSPACE = 2,
    LPVC_INDEFINITE = 3,    /* an innovation covariance is not positive definite */
    LPVC_NOT_CONVERGED = 4, /* the iteration cap was reached */
    LPVC_NOT_FINITE = 5     /* a result overflowed, or an input was NaN or infinite */
} lpvc_status;

/* The library's version, such as "1.2.3". */
const char *lpvc_version(void);

/* One line that describes a status. */
const char *lpvc_status_message(lpvc_status status);

/* The kernels in use: "baseline", "avx2" or "avx512". The best that the CPU can
 * run is chosen once; the environment variable LPVC_KERNEL names a lower one. */
const char *lpvc_kernel_variant(void);

/* ---- Word moments -------------------------------------------------------
 *
 * For each word w of k letters, oldest first, the ny-by-nr sum over t of
 *
 *     y(t) r(t-k)' mu_w[0](t-k) ... mu_w[k-1](t-1).
 *
 * Divide by the number of samples to get the moment.
 */
typedef struct lpvc_words {
    size_t count;
    const int32_t *lengths; /* [count] */
    const int32_t *letters; /* the words end to end, each letter in 0..np */
} lpvc_words;

typedef struct lpvc_moments lpvc_moments;

size_t lpvc_moments_size(size_t ny, size_t nr, size_t np, const lpvc_words *words);

/* Start with zero sums. The words are not needed after this call. */
lpvc_status lpvc_moments_init(void *workspace, size_t bytes, size_t ny, size_t nr, size_t np,
                              const lpvc_words *words, lpvc_moments **moments);

/* Continue the record with n samples. With y NULL they add no terms and only
 * become the past of the next block, which lets a record be cut among threads. */
lpvc_status lpvc_moments_update(lpvc_moments *moments, size_t n, const double *y,
                                const double *r, const double *p);

/* Keep the sums and forget the past: no lag reaches into the next record. */
lpvc_status lpvc_moments_end_record(lpvc_moments *moments);

/* Forget the sums and the past. */
lpvc_status lpvc_moments_reset(lpvc_moments *moments);

/* Write the sums so far to sums[count][ny][nr]. Updates may go on afterwards. */
lpvc_status lpvc_moments_sums(lpvc_moments *moments, double *sums);

/* ---- Gain recursion -----------------------------------------------------
 *
 * From S = 0, for each letter s with second moment m[s]:
 *
 *     Q[s] = m[s] (T[s] - C S C')
 *     K[s] = (sqrt(m[s]) G[s] - m[s] A[s] S C') inv(Q[s])
 *     S   <- sum over s of m[s] A[s] S A[s]' + K[s] Q[s] K[s]'
 *
 * until no entry of S moves by more than tol times the largest one.
 */
typedef struct lpvc_gain_problem {
    size_t nx, ny, letters;
    const double *A;       /* [letters][nx][nx] */
    const double *G;       /* [letters][nx][ny] */
    const double *C;       /* [ny][nx] */
    const double *T;       /* [letters][ny][ny], symmetric */
    const double *moments; /* [letters], positive */
} lpvc_gain_problem;

size_t lpvc_gain_size(size_t nx, size_t ny, size_t letters);

/* Writes K[letters][nx][ny], Q[letters][ny][ny], S[nx][nx] and the iterations
 * made. After LPVC_NOT_CONVERGED they hold the last iterate; after
 * LPVC_INDEFINITE or LPVC_NOT_FINITE only the count has a meaning. */
lpvc_status lpvc_gain(void *workspace, size_t bytes, const lpvc_gain_problem *problem,
                      size_t max_iter, double tol, double *K, double *Q, double *S,
                      size_t *iterations);

/* ---- Simulation and prediction ------------------------------------------
 *
 *     x(t+1) = sum over s of mu_s (A[s] x + B[s] u + K[s] e + state_offset[s])
 *     y(t)   = sum over s of mu_s (C[s] x + D[s] u + output_offset[s]) + e
 *
 * with mu = [1, p, f_1(y), ..., f_nf(y)], so there are nmu = 1 + np + nf scheduling functions.
 */

/* A piecewise cubic of one output, on equal pieces from lower to upper. Outside
 * that range it keeps its value at the nearer end. On piece i it is
 * c[i][0] + c[i][1] z + c[i][2] z^2 + c[i][3] z^3, where z runs from 0 to 1. */
typedef struct lpvc_function {
    size_t output, pieces;
    double lower, upper;
    const double *coefficients; /* c[pieces][4] */
} lpvc_function;

/* A NULL matrix is zero. The output equation must be zero in the nf last scheduling functions. */
typedef struct lpvc_model {
    size_t nx, nu, ny, np, nf;
    const double *A;                /* [nmu][nx][nx] */
    const double *B;                /* [nmu][nx][nu] */
    const double *C;                /* [nmu][ny][nx] */
    const double *D;                /* [nmu][ny][nu] */
    const double *K;                /* [nmu][nx][ny] */
    const double *state_offset;     /* [nmu][nx] */
    const double *output_offset;    /* [nmu][ny] */
    const lpvc_function *functions; /* [nf] */
} lpvc_model;

/* A model laid out for running. It holds no state: the caller owns x. */
typedef struct lpvc_runner lpvc_runner;

size_t lpvc_runner_size(const lpvc_model *model);

/* Copies all that it needs: the model may be freed after this call. */
lpvc_status lpvc_runner_init(void *workspace, size_t bytes, const lpvc_model *model,
                             lpvc_runner **runner);

/* Write n outputs to y and advance x[nx] by n samples. e is NULL for no noise.
 * LPVC_NOT_FINITE says that the run diverged or met a NaN. */
lpvc_status lpvc_simulate(lpvc_runner *runner, size_t n, double *x, const double *u,
                          const double *p, const double *e, double *y);

/* Write n one-step-ahead predictions of the measured y to y_hat, and advance x.
 * A NaN in y is a missing output: its prediction stands in for it. */
lpvc_status lpvc_predict(lpvc_runner *runner, size_t n, double *x, const double *u,
                         const double *p, const double *y, double *y_hat);

/* The same for one sample. Any cut of a run into calls gives the same bits. */
lpvc_status lpvc_simulate_step(lpvc_runner *runner, double *x, const double *u,
                               const double *p, const double *e, double *y);
lpvc_status lpvc_predict_step(lpvc_runner *runner, double *x, const double *u,
                              const double *p, const double *y, double *y_hat);

/* ---- Learned scheduling -------------------------------------------------
 *
 *     s = tanh(W2 tanh(W1 [x; u; p] + b1) + b2),    mu = [1, p[0 .. model.np - 1], s]
 *
 * Each sample of p has map.np entries. The first model.np of them are scheduling functions too,
 * and the others act only through the map. So the model's arrays have
 * 1 + model.np + signals scheduling functions, all of which the output equation may use.
 * model.nf must be 0.
 */
typedef struct lpvc_map {
    size_t np, hidden, signals;
    const double *W1; /* [hidden][nx + nu + np] */
    const double *b1; /* [hidden] */
    const double *W2; /* [signals][hidden] */
    const double *b2; /* [signals] */
} lpvc_map;

/* As lpvc_runner_size and lpvc_runner_init, which they equal where map is NULL.
 * The runner serves the four routines above. */
size_t lpvc_mapped_runner_size(const lpvc_model *model, const lpvc_map *map);
lpvc_status lpvc_mapped_runner_init(void *workspace, size_t bytes, const lpvc_model *model,
                                    const lpvc_map *map, lpvc_runner **runner);

/* ---- Polynomial scheduling ----------------------------------------------
 *
 *     mu[1 + s] = the product over the channels j of P_degrees[s][j](z_j)
 *
 * P_k is the Legendre polynomial of degree k, and z_j runs from -1 to 1 as p_j runs
 * from lower[j] to upper[j]. Outside that range p_j is held at the nearer end.
 * Each sample of p has polynomials.np entries, and model.np counts the polynomials,
 * so the model's arrays have 1 + model.np matrices. model.nf must be 0.
 */
#define LPVC_MAX_DEGREE 32

typedef struct lpvc_polynomials {
    size_t np;
    const double *lower, *upper; /* [np] */
    const int32_t *degrees;      /* [model.np][np], each from 0 to LPVC_MAX_DEGREE */
} lpvc_polynomials;

/* As lpvc_runner_size and lpvc_runner_init, which they equal where polynomials is NULL.
 * The runner serves the same four routines, which take the raw p. */
size_t lpvc_polynomial_runner_size(const lpvc_model *model, const lpvc_polynomials *polynomials);
lpvc_status lpvc_polynomial_runner_init(void *workspace, size_t bytes, const lpvc_model *model,
                                        const lpvc_polynomials *polynomials, lpvc_runner **runner);

/* ---- Following a changing plant -----------------------------------------
 *
 * An extended Kalman filter over the state, a gain and a load for each input, the
 * plant's speed, and a bias for each output. Input j acts as
 * u_mean[j] + gain[j] (u[j] - u_mean[j]) + load[j], and the speed stays from 0.25 to 2.
 * The runner's scheduling must depend on p alone, and x = 0 must be its operating point.
 */
typedef struct lpvc_tracker {
    double drift;         /* the standard deviation of a factor's change in one sample, such as 0.0003 */
    double window;        /* the samples for which the plant remembers an input's move, at least 2 */
    const double *noise;  /* [ny], that of each output's prediction error, above 0 */
    const double *u_mean; /* [nu] */
    const double *x_size; /* [nx], [nu] and [ny]: the usual standard deviations */
    const double *u_size;
    const double *y_size;
    const int *delays;    /* [nu], dead times in samples that come before the runner's model */
} lpvc_tracker;

/* How many doubles the filter's memory has, or 0 if the arguments are invalid. */
size_t lpvc_tracker_length(const lpvc_runner *runner, const lpvc_tracker *tracker);

/* Write the prediction of y to y_hat, and then learn from y. A value of y, u or p that
 * is not finite is missing. The memory starts as zeros, and may be copied. After a step
 * it begins with x[nx], gain[nu], speed, load[nu] and bias[ny]. LPVC_NOT_FINITE says that
 * no p has been given yet, or that the filter has overflowed and starts anew. */
lpvc_status lpvc_tracker_step(lpvc_runner *runner, const lpvc_tracker *tracker, double *memory,
                              const double *y, const double *u, const double *p, double *y_hat);

#ifdef __cplusplus
}
#endif

#endif
