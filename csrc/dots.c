#include "dots.h"

#include "dispatch.h"

void lpvc_add_dots(size_t n, size_t lefts, const double *const *left, size_t rights, const double *const *right,
                   double *sums, size_t stride)
{
    lpvc_kernels()->add_dots(n, lefts, left, rights, right, sums, stride);
}
