/* Many dot products at once. BLAS takes them one by one, or packs the rows first, which a few long ones do not repay. */
#ifndef LPVC_DOTS_H
#define LPVC_DOTS_H

#include <stddef.h>

/* sums[i * stride + j] += left[i] . right[j], for rows of n numbers. The rows may overlap, as the lags of a signal do. */
void lpvc_add_dots(size_t n, size_t lefts, const double *const *left, size_t rights, const double *const *right,
                   double *sums, size_t stride);

#endif
