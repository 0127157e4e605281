/* The normal equations of the refinement. Private: it is not installed.
 *
 * The sensitivities S = dx/dtheta run forward beside the state, with the
 * parameters along the vector lanes:
 *
 *     dy = C(t) S + direct terms,    S(t+1) = A(t) S + F(t) dy + direct terms.
 *
 * F is -K(t) for a predictor. In a free run it carries the slopes of the
 * scheduling functions. The rows dy of one tile of samples form a block of the
 * Jacobian J, which is added to J'J and dropped.
 *
 * Small orders take that step for each sample. Others take a batch of samples at once. A backward
 * pass finds the *reach* of each channel (a state, an output or a map's signal) at each sample:
 * its effect on the batch's outputs and on the state after it. The batch's rows of J and the next S
 * are then one product with S and the direct terms, which spends nx^2 a column once for the batch.
 *
 * A scheduling map s adds V ds to both, where column k of V is what signal k multiplies.
 * The part of ds that comes through the state is folded into A(t) and C(t).
 *
 * A NaN in y is a missing output. Its error and its row of J are zero, and a
 * predictor treats that channel as a free run does.
 *
 * The columns of J, in order:
 *     the initial state;
 *     for each state, for each scheduling function: [A, B, state_offset], and K for a predictor;
 *     for each output, for each of the first output_nmu: [C, D, output_offset];
 *     for each free argument of the map, and then for b1: that column of [W1, b1];
 *     for each of the map's signals: that row of [W2, b2];
 *     the error itself, so that J'J also holds the gradient.
 * A caller who needs only some of the matrices' entries chooses those, and J then has no columns for the others. */
#ifndef LPVC_NORMAL_H
#define LPVC_NORMAL_H

#include "runner.h"

#define NORMAL_PADDING 8 /* a whole number of vectors and of register tiles in every variant */
#define STEPPED_ORDER 6  /* the largest at which a step for each sample is as fast as the blocked recursion */
#define NORMAL_BATCH 8   /* samples whose matrices are ready at once: more would push J out of the cache */

typedef enum {
    NORMAL_ERRORS,   /* advance the state, and add to the errors' products */
    NORMAL_WARM_UP,  /* advance the state and the sensitivities, and add nothing */
    NORMAL_EQUATIONS /* advance both, and add to both sums */
} normal_task;

/* The columns of J whose direct terms act on one state or output, and where a sample's list of those terms begins. */
typedef struct {
    size_t column, width, list;
} row_terms;

/* A chosen entry's direct term is mu[function] z[signal], and goes to this place of a sample's lists. */
typedef struct {
    uint32_t function, signal, place;
} chosen_term;

typedef struct lpvc_normal {
    lpvc_runner *runner;
    int predict;
    size_t nmu, output_nmu;
    size_t state_width, output_width; /* the parameters of one state, and of one output */
    size_t columns, stride;           /* of J, and the same padded */
    size_t tile;                      /* samples */
    size_t jacobian_gap;              /* from one vector of J to the next */
    size_t height;                    /* nx, padded */
    size_t matrix_size, z_size, direct_size;
    size_t margin;                     /* the zeros on each side of a list of direct terms */
    size_t channels, reach_size;       /* each with room for a whole register tile */
    size_t map_column, free_arguments; /* where the map's weights begin in J, and the columns of W1 among them */
    size_t signal_size;                /* of one signal's entry in `signal_terms` */
    int warming_up;                    /* whether the tile's rows of J will go unused */
    int had_gaps;                      /* whether any output has been missing */

    row_terms *rows;     /* [nx + ny] */
    chosen_term *chosen; /* for each column from nx to map_column, or NULL if all entries have one */

    double *x;
    double *polynomials; /* for each sample of a tile, if the model has any */
    double *gap_errors; /* a tile's errors with zeros in the gaps, once there have been any */
    double *errors; /* the sum of e e': [ny][ny] */
    double *gram;   /* J'J, the upper triangle: [stride][stride] */
    double *weight; /* lower triangular, applied to each sample's rows of J: [ny][ny] */

    double *sensitivity;     /* [stride / lanes][height][lanes] */
    double *jacobian;        /* [stride / lanes][tile * ny][lanes] */
    double *plant_matrices; /* for each scheduling function: A and F by columns, then C by rows */
    int32_t *direct_offset;  /* for steps, where each row's direct terms lie: [stride / lanes][nx + ny] */
    double *states, *y_hat, *z, *mu; /* for each sample of a tile */
    double *matrices, *direct;       /* for each sample of a batch */
    double *reach;   /* for the blocked recursion: [1 + batch][channels][reach_size], the next state and then the batch's outputs */
    double *scratch; /* for the blocked recursion: a strip of the old S */
    size_t *gaps, gap_count; /* the rows of a tile whose output is missing */

    double *units;        /* the map's, for each sample of a tile */
    double *signal_terms; /* for each sample of a batch and each signal: its column of V, zeros, ds/dweights, zeros */
    double *map_rows;     /* W2 by rows, [signals][hidden_rows], then the state's part of W1, [hidden][runner->rows] */
    double *map_scratch;
} lpvc_normal;

/* `chosen` is NULL, or has a flag for each of the matrices' entries, in the order above. */
size_t lpvc_normal_size(lpvc_runner *runner, int predict, size_t output_nmu, int equations,
                        const unsigned char *chosen);

/* Without `equations`, there are no sensitivities and no J'J. The runner must outlive it. */
lpvc_status lpvc_normal_init(void *workspace, size_t bytes, lpvc_runner *runner, int predict,
                             size_t output_nmu, int equations, const unsigned char *chosen,
                             const double *weight, lpvc_normal **normal);

/* Begin a record at the state x0. The sums go on. */
void lpvc_normal_start(lpvc_normal *normal, const double *x0);

lpvc_status lpvc_normal_update(lpvc_normal *normal, normal_task task, size_t n, const double *y,
                               const double *u, const double *p);

/* Write all of J'J but the initial state's rows and columns, with both triangles. */
void lpvc_normal_copy_gram(const lpvc_normal *normal, double *square);

/* Write the present state's sensitivities to rows[nx][columns]. */
void lpvc_normal_copy_sensitivity(const lpvc_normal *normal, double *rows);

/* Move the rows of J'J that belong to this record's initial state to rows[nx][columns]. */
void lpvc_normal_take_initial(lpvc_normal *normal, double *rows);

#endif
