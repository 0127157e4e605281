/* The two matrix products of one letter in one step of the gain recursion. */
#include "gain.h"
#include "product.h"

/* out = left' right, or with `upper` at least its upper triangle. */
static void multiply(const gain_work *w, const double *left, const double *right, size_t rows,
                     int upper, double *out)
{
    const product_layout layout = {w->nx, w->stride, w->stride, LANES, w->stride};
    const size_t vectors = (w->nx + w->ny + LANES - 1) / LANES;
    for (size_t i = 0; i < rows; i += PRODUCT_ROWS)
        for (size_t v = upper ? i / LANES : 0; v < vectors; v += PRODUCT_VECTORS) {
            double *corner = out + i * w->stride + v * LANES;
            if (rows - i > 4)
                product_strip(PRODUCT_ROWS, vectors - v, 0, layout, left + i, right + v * LANES, corner);
            else
                product_strip(4, vectors - v, 0, layout, left + i, right + v * LANES, corner);
        }
}

void KERNEL(gain_products)(gain_work *w, size_t letter)
{
    const double *stacked = w->stacked + letter * w->nx * w->stride;
    multiply(w, w->state, stacked, w->nx, 0, w->half);
    multiply(w, stacked, w->half, w->nx + w->ny, 1, w->products);
}
