/* The polynomials of p that are a model's scheduling functions. They are evaluated for a few samples at a time. */
#ifndef LPVC_POLYNOMIALS_H
#define LPVC_POLYNOMIALS_H

#include "arena.h"
#include "lpvc.h"

#define POLYNOMIAL_BLOCK 64 /* samples: enough to hide the cost of starting a run, and few enough for the cache */

/* Without polynomials, all is zero. */
typedef struct {
    size_t channels, terms;
    double *lower, *upper;
    int32_t *degrees; /* [terms][channels] */
    int32_t *highest; /* [channels] */
    double *legendre; /* scratch: one channel's polynomials, [degree][POLYNOMIAL_BLOCK] */
    double *mu;       /* scratch: [POLYNOMIAL_BLOCK][terms] */
} polynomial_layout;

int lpvc_polynomials_are_valid(const lpvc_polynomials *given, size_t terms);

/* Take the memory and, unless the arena only measures, copy what is given. */
polynomial_layout lpvc_carve_polynomials(arena *a, const lpvc_polynomials *given, size_t terms);

/* From p[n][channels] to mu[n][terms]. A p that is not finite gives NaN. */
void lpvc_evaluate_polynomials(const polynomial_layout *layout, size_t n, const double *p, double *mu);

#endif
