/* The register tile of a matrix product, shared by the gain and the normal equations. */
#ifndef LPVC_PRODUCT_H
#define LPVC_PRODUCT_H

#include "simd.h"

#define PRODUCT_ROWS (LANES == 8 ? 8 : 4)
#define PRODUCT_VECTORS 3

/* Entry (k, i) of `left` is at k * left_step + i, and vector v of row k of `right`
 * at k * right_step + v * right_gap. */
typedef struct {
    size_t depth, left_step, right_step, right_gap, out_stride;
} product_layout;

/* out[rows][vectors] = (or +=) left' right */
INLINE void product_tile(const int rows, const int vectors, const int add, product_layout layout,
                         const double *left, const double *right, double *out)
{
    vec sum[PRODUCT_ROWS][PRODUCT_VECTORS];
    UNROLL for (int i = 0; i < rows; i++)
        UNROLL for (int v = 0; v < vectors; v++) sum[i][v] = ZERO;
    for (size_t k = 0; k < layout.depth; k++, left += layout.left_step, right += layout.right_step) {
        vec b[PRODUCT_VECTORS];
        UNROLL for (int v = 0; v < vectors; v++) {
            b[v] = LOAD(right + (size_t)v * layout.right_gap);
            IN_REGISTER(b[v]);
        }
        UNROLL for (int i = 0; i < rows; i++)
            UNROLL for (int v = 0; v < vectors; v++) sum[i][v] += left[i] * b[v];
    }
    UNROLL for (int i = 0; i < rows; i++)
        UNROLL for (int v = 0; v < vectors; v++) {
            double *entry = out + (size_t)i * layout.out_stride + v * LANES;
            if (add) sum[i][v] += LOAD(entry);
            AT(entry) = sum[i][v];
        }
}

/* The same for the next 1 to PRODUCT_VECTORS of the vectors that are left. */
INLINE void product_strip(const int rows, size_t vectors, const int add, product_layout layout,
                          const double *left, const double *right, double *out)
{
    if (vectors >= 3) product_tile(rows, 3, add, layout, left, right, out);
    else if (vectors == 2) product_tile(rows, 2, add, layout, left, right, out);
    else product_tile(rows, 1, add, layout, left, right, out);
}

#endif
