/* The register tile of a matrix product, shared by the gain and the normal equations. */
#ifndef LPVC_PRODUCT_H
#define LPVC_PRODUCT_H

#include "dispatch.h"

#define PRODUCT_ROWS (LANES == 8 ? 8 : 4)

typedef vec tile_sums[PRODUCT_ROWS][PRODUCT_VECTORS];

/* Entry (k, i) is at k * step + i * gap. On the right of a product, an entry is a vector. */
typedef struct {
    const double *values;
    size_t step, gap;
} factor;

INLINE void clear_tile(const int rows, const int vectors, tile_sums sum)
{
    UNROLL for (int i = 0; i < rows; i++)
        UNROLL for (int v = 0; v < vectors; v++) sum[i][v] = ZERO;
}

INLINE void add_product(const int rows, const int vectors, size_t depth, factor left, factor right, tile_sums sum)
{
    for (size_t k = 0; k < depth; k++) {
        vec b[PRODUCT_VECTORS];
        UNROLL for (int v = 0; v < vectors; v++) {
            b[v] = LOAD(right.values + k * right.step + (size_t)v * right.gap);
            IN_REGISTER(b[v]);
        }
        UNROLL for (int i = 0; i < rows; i++)
            UNROLL for (int v = 0; v < vectors; v++)
                sum[i][v] += left.values[k * left.step + (size_t)i * left.gap] * b[v];
    }
}

INLINE void store_tile(const int rows, const int vectors, tile_sums sum, double *out, size_t step, size_t gap)
{
    UNROLL for (int i = 0; i < rows; i++)
        UNROLL for (int v = 0; v < vectors; v++) AT(out + (size_t)i * step + (size_t)v * gap) = sum[i][v];
}

/* Entry (k, i) of `left` is at k * left_step + i, and vector v of row k of `right`
 * at k * right_step + v * right_gap. */
typedef struct {
    size_t depth, left_step, right_step, right_gap, out_stride;
} product_layout;

/* out[rows][vectors] = (or +=) left' right */
INLINE void product_tile(const int rows, const int vectors, const int add, product_layout layout,
                         const double *left, const double *right, double *out)
{
    tile_sums sum;
    clear_tile(rows, vectors, sum);
    add_product(rows, vectors, layout.depth, (factor){left, layout.left_step, 1},
                (factor){right, layout.right_step, layout.right_gap}, sum);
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
