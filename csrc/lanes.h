/* The normal equations of a small model, with a stretch of the records in each vector lane. Private.
 *
 * With the parameters along the lanes, as in normal.h, a small model spends most of its time on each sample's few
 * scalars: its state, its matrices and its direct terms. Here every operation serves as many samples as there are
 * lanes. But J'J has a vector for each entry, so a large model would wait for the cache.
 *
 * The recursion is that of normal.h, with the feedback of dy folded into the matrices, and J has the same columns.
 * There must be no functions of the output. */
#ifndef LPVC_LANES_H
#define LPVC_LANES_H

#include "runner.h"

#define LANE_COLUMNS 4 /* across the register tile */

/* A column's direct term is the product of two `values`. Its target is a place in `sensitivity`, or in `effects`. */
typedef struct {
    uint32_t target, first, second;
} lane_term;

/* The next samples of one lane. Without y it is idle. Unless they `count`, they only advance the recursion. */
typedef struct {
    const double *y, *u, *p;
    int counts;
} lane_samples;

/* Each array but `terms`, `weight` and `polynomials` holds vectors. */
typedef struct lpvc_lanes {
    const lpvc_runner *runner;
    int predict;
    size_t columns, padded; /* of J, and the same in whole register tiles */
    size_t state_columns;   /* the first so many act on one state each, and the others through an effect */
    size_t tile, depth;     /* the samples in a tile, and the room for a column of its J */
    size_t sample_size;     /* of one sample in `samples` */
    lane_term *terms;
    double *weight, *polynomials;

    double *samples;  /* for each of a tile: u, p, y or 0, and 1 or 0 for: each y is there, in use, it counts */
    double *values;   /* z = [x; u; 1; e], the scheduling functions mu, p, and a map's hidden units */
    double *matrix;   /* the sum of mu[s] times matrix s, by rows */
    double *next;     /* that times z, and room for the weighted errors and for one effect */
    double *gains;    /* how dy moves the next state, and then the weighted rows of J: [nx + ny][ny] */
    double *effects;  /* on those, of each output, of a map's hidden units and of its signals: [...][nx + ny] */
    double *by_state; /* on those, of the state: [nx + ny][nx] */
    double *sensitivity, *spare; /* [padded][nx] */
    double *jacobian;            /* [padded][depth] */
    double *gram;                /* [padded][padded], from the first row to the diagonal of each column */
    double *errors;              /* [ny][ny] */
} lpvc_lanes;

size_t lpvc_lane_count(void);

/* As in normal.h. The size is 0 for a model that has functions of its output. */
size_t lpvc_lanes_size(const lpvc_runner *runner, int predict, size_t output_nmu, const unsigned char *chosen);
lpvc_status lpvc_lanes_init(void *workspace, size_t bytes, const lpvc_runner *runner, int predict,
                            size_t output_nmu, const unsigned char *chosen, const double *weight,
                            lpvc_lanes **lanes);

/* Begin a stretch in an idle lane, at the state x0. */
void lpvc_lanes_start(lpvc_lanes *w, size_t lane, const double *x0);

/* `samples` has an entry for each lane. */
void lpvc_lanes_update(lpvc_lanes *w, size_t n, const lane_samples *samples);

/* End a lane's stretch, and leave it idle. Its initial state's rows of J'J go to rows[nx][columns], and its last
 * state's sensitivities to last[nx][columns]. */
lpvc_status lpvc_lanes_finish(lpvc_lanes *w, size_t lane, double *rows, double *last);

/* Write the sum of e e', and all of J'J but the initial state's rows and columns. */
void lpvc_lanes_copy_sums(const lpvc_lanes *w, double *errors, double *square);

#endif
