/* A model laid out for the state recursion.
 *
 * Each of the nmu scheduling functions, the first of which is 1, has
 * one matrix that takes z = [x; u; 1; e] to [x(t+1); y(t)]. It is
 * stored by columns, padded to whole vectors. Where the output equation is constant,
 * a second set holds the predictor (A - KC, B - KD, K), which takes the measured y
 * in place of e and so needs one product a step instead of two in a row. */
#ifndef LPVC_RUNNER_H
#define LPVC_RUNNER_H

#include "dispatch.h"
#include "polynomials.h"

#define MAP_BLOCK 32 /* samples whose map is evaluated together, where it reads no state */

/* A scheduling map, by columns that are padded with zeros to whole vectors. Without one, all is zero. */
typedef struct {
    size_t hidden, signals, hidden_rows, signal_rows;
    int reads_state;
    double *first;          /* [W1, b1]: [nx + nu + p_width + 1][hidden_rows] */
    double *second;         /* [W2, b2]: [hidden + 1][signal_rows] */
    unsigned char *is_free; /* for each column of W1: whether the normal equations cover it */
    double *units;          /* scratch for MAP_BLOCK samples: the hidden units, then the signals */
    double *products;       /* scratch: [nmu][rows] */
} map_layout;

struct lpvc_runner {
    const kernel_table *kernels;
    size_t nx, nu, ny, np, nf;
    size_t nmu, p_width; /* p has more than np entries if some act only through the map */
    size_t rows, columns;
    double *plant;     /* [nmu][columns][rows] */
    double *predictor; /* the same, or NULL */
    lpvc_function *functions;
    map_layout map;
    polynomial_layout polynomials;
    double *z, *next; /* scratch, each long enough for a row or a column */
};

typedef struct run {
    size_t n;
    int predict;
    const double *u, *p;
    const double *w; /* the measured y when predicting, else e or NULL */
    double *x, *y;
    double *states; /* x at each sample, or NULL */
    double *units;  /* the map's units at each sample, [n][hidden_rows + signal_rows], or NULL */
} run;

/* lpvc_simulate or lpvc_predict, which can also record the states. */
lpvc_status lpvc_run(lpvc_runner *runner, const run *job);

/* The same, for a caller who has evaluated any polynomials, and will notice an output that alone has overflowed. */
lpvc_status lpvc_advance(lpvc_runner *runner, const run *job);

/* Say which columns of W1 are parameters of the normal equations. At first all are. */
void lpvc_free_arguments(lpvc_runner *runner, const unsigned char *is_free);

/* A scheduling function's value and slope. */
static inline double function_value(const lpvc_function *f, double y, double *slope)
{
    const double density = (double)f->pieces / (f->upper - f->lower);
    double z = (y - f->lower) * density, inside = density;
    /* Written so that a NaN takes the first branch and never becomes an index. */
    if (!(z >= 0)) z = inside = 0;
    if (z > (double)f->pieces) {
        z = (double)f->pieces;
        inside = 0;
    }
    ptrdiff_t piece = (ptrdiff_t)z;
    if (piece == (ptrdiff_t)f->pieces) piece--;
    const double *c = f->coefficients + 4 * piece;
    z -= (double)piece;
    *slope = inside * (c[1] + z * (2 * c[2] + z * 3 * c[3]));
    return c[0] + z * (c[1] + z * (c[2] + z * c[3]));
}

#endif
