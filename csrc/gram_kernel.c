/* Adding one tile of the Jacobian to J'J. */
#include "arena.h"
#include "normal.h"
#include "product.h"

#define BLOCK_COLUMNS 192 /* whole register tiles, and 400 kB of the deepest J */

static void apply_weight(lpvc_normal *w, size_t samples)
{
    const size_t ny = w->runner->ny, gap = w->jacobian_gap, vectors = w->stride / LANES;
    const double *weight = w->weight;
    if (ny == 1 && weight[0] == 1) return;
    for (size_t v = 0; v < vectors; v++) {
        double *rows = w->jacobian + v * gap;
        for (size_t t = 0; t < samples; t++, rows += ny * LANES)
            for (size_t i = ny; i-- > 0;) {
                vec sum = ZERO;
                for (size_t j = 0; j <= i; j++) sum += LOAD(rows + j * LANES) * weight[i * ny + j];
                AT(rows + i * LANES) = sum;
            }
    }
}

void KERNEL(rank_update)(lpvc_normal *w, size_t samples)
{
    enum { ROWS = LANES < PRODUCT_ROWS ? LANES : PRODUCT_ROWS }; /* one vector of J */
    const size_t gap = w->jacobian_gap, vectors = (w->columns + LANES - 1) / LANES;
    const product_layout layout = {samples * w->runner->ny, LANES, LANES, gap, w->stride};
    apply_weight(w, samples);
    /* One vector of J stays in the first-level cache, a block of them in the second, and J'J goes by row by row. */
    for (size_t end = vectors; end > 0;) {
        const size_t start = end - smaller(end, BLOCK_COLUMNS / LANES);
        for (size_t row = 0; row < end; row++)
            for (size_t first = larger(row, start); first < end; first += PRODUCT_VECTORS)
                product_strip(ROWS, end - first, 1, layout, w->jacobian + row * gap, w->jacobian + first * gap,
                              w->gram + row * LANES * w->stride + first * LANES);
        end = start;
    }
}
