/* The sensitivities of a large order, a batch of samples at a time. normal.h has the method. */
#include "arena.h"
#include "normal.h"
#include "product.h"

#define FEWEST_ROWS 4 /* what `height` is a multiple of */

/* ---- Backward: the reach ---- */

/* The reach of `rows` channels that act through the states, and through `outputs` of the outputs. */
INLINE void pull_back_tile(const int rows, const int vectors, const lpvc_normal *w, factor on_states,
                           size_t outputs, factor on_outputs, const double *reach, double *out)
{
    const size_t nx = w->runner->nx, size = w->reach_size;
    tile_sums sum;
    clear_tile(rows, vectors, sum);
    add_product(rows, vectors, nx, on_states, (factor){reach, size, LANES}, sum);
    add_product(rows, vectors, outputs, on_outputs, (factor){reach + nx * size, size, LANES}, sum);
    store_tile(rows, vectors, sum, out, size, LANES);
}

INLINE void pull_back(const int rows, const lpvc_normal *w, size_t width, factor on_states, size_t outputs,
                      factor on_outputs, const double *reach, double *out)
{
    for (size_t i = 0; i < width; i += PRODUCT_VECTORS * LANES)
        if (i + 2 * LANES < width) pull_back_tile(rows, 3, w, on_states, outputs, on_outputs, reach + i, out + i);
        else if (i + LANES < width) pull_back_tile(rows, 2, w, on_states, outputs, on_outputs, reach + i, out + i);
        else pull_back_tile(rows, 1, w, on_states, outputs, on_outputs, reach + i, out + i);
}

/* Block 1 + t has the channels of sample t, with the states after it. Block 0 has the states before the batch. */
static void find_reach(const lpvc_normal *w, size_t n, size_t width)
{
    const size_t nx = w->runner->nx, ny = w->runner->ny, signals = w->runner->map.signals;
    const size_t height = w->height, size = w->reach_size, block = w->channels * size;
    double *reach = w->reach + n * block;
    for (size_t i = 0; i < nx * size; i += LANES) AT(reach + i) = ZERO;
    for (size_t i = 0; i < nx; i++) reach[i * size + i] = 1;
    for (size_t t = n; t-- > 0; reach -= block) {
        const double *A = w->matrices + t * w->matrix_size, *F = A + nx * height, *C = F + ny * height;
        for (size_t k = 0; k < ny + signals; k++) {
            const double *effect = k < ny ? F + k * height : w->signal_terms + (t * signals + k - ny) * w->signal_size;
            double *own = reach + (nx + k) * size;
            pull_back(1, w, width, (factor){effect, 1, 0}, k < ny ? 0 : ny, (factor){effect + nx, 1, 0}, reach, own);
            if (k < ny) own[height + t * ny + k] = 1;
        }
        /* Channels past nx take stray values here, and are written again before they are read. */
        for (size_t j = 0; j < nx; j += FEWEST_ROWS)
            pull_back(FEWEST_ROWS, w, width, (factor){A + j * height, 1, height}, ny, (factor){C + j, nx, 1}, reach,
                      reach - block + j * size);
    }
}

/* ---- Forward: a strip of columns of S and J ---- */

/* What acts on a strip: the states and outputs from `first_row` to `end_row`, and a map's signals. */
typedef struct {
    size_t column, first_row, end_row, signals;
} drive;

/* The entries from `top` on of each reach, applied to the old S and to the direct terms of `samples` samples. */
INLINE void blocked_tile(const int rows, const int vectors, const lpvc_normal *w, drive d, size_t samples,
                         size_t top, double *out, size_t gap)
{
    const size_t size = w->reach_size, block = w->channels * size;
    const double *reach = w->reach + top;
    tile_sums sum;
    clear_tile(rows, vectors, sum);
    add_product(rows, vectors, w->runner->nx, (factor){reach, size, 1},
                (factor){w->scratch, LANES, w->height * LANES}, sum);
    for (size_t k = d.first_row; k < d.end_row; k++) {
        const row_terms row = w->rows[k];
        if (!row.width) continue;
        add_product(rows, vectors, samples, (factor){reach + block + k * size, block, 1},
                    (factor){w->direct + (row.list + d.column - row.column), w->direct_size, LANES}, sum);
    }
    for (size_t k = 0; k < d.signals; k++) {
        const size_t channel = w->runner->nx + w->runner->ny + k;
        const size_t window = k * w->signal_size + w->runner->rows + w->margin + d.column - w->map_column;
        add_product(rows, vectors, samples, (factor){reach + block + channel * size, block, 1},
                    (factor){w->signal_terms + window, d.signals * w->signal_size, LANES}, sum);
    }
    store_tile(rows, vectors, sum, out, LANES, gap);
}

NOINLINE void blocked_rows(size_t rows, size_t vectors, const lpvc_normal *w, const drive *d, size_t samples,
                           size_t top, double *out, size_t gap)
{
    if (PRODUCT_ROWS > FEWEST_ROWS && rows > FEWEST_ROWS) {
        if (vectors == 3) blocked_tile(PRODUCT_ROWS, 3, w, *d, samples, top, out, gap);
        else if (vectors == 2) blocked_tile(PRODUCT_ROWS, 2, w, *d, samples, top, out, gap);
        else blocked_tile(PRODUCT_ROWS, 1, w, *d, samples, top, out, gap);
    } else {
        if (vectors == 3) blocked_tile(FEWEST_ROWS, 3, w, *d, samples, top, out, gap);
        else if (vectors == 2) blocked_tile(FEWEST_ROWS, 2, w, *d, samples, top, out, gap);
        else blocked_tile(FEWEST_ROWS, 1, w, *d, samples, top, out, gap);
    }
}

void KERNEL(blocked)(const lpvc_normal *w, size_t first, size_t n)
{
    const lpvc_runner *r = w->runner;
    const size_t nx = r->nx, ny = r->ny, height = w->height, signals = r->map.signals;
    const size_t rows = w->warming_up ? 0 : n * ny;
    drive d = {0};
    find_reach(w, n, height + rows);
    for (size_t column = 0; column < w->stride; column += PRODUCT_VECTORS * LANES) {
        const size_t end = smaller(column + PRODUCT_VECTORS * LANES, w->stride), vectors = (end - column) / LANES;
        while (d.first_row < nx + ny && w->rows[d.first_row].column + w->rows[d.first_row].width <= column) d.first_row++;
        while (d.end_row < nx + ny && w->rows[d.end_row].column < end) d.end_row++;
        d.column = column;
        d.signals = end > w->map_column ? signals : 0;
        double *S = w->sensitivity + column * height;
        double *dy = w->jacobian + column / LANES * w->jacobian_gap + first * ny * LANES;
        for (size_t i = 0; i < vectors * height * LANES; i += LANES) AT(w->scratch + i) = LOAD(S + i);
        for (size_t top = 0; top < height; top += PRODUCT_ROWS)
            blocked_rows(height - top, vectors, w, &d, n, top, S + top * LANES, height * LANES);
        /* No output depends on a later sample. Rows past the last take stray values, and nothing reads them. */
        for (size_t top = 0, samples = 0; top < rows; top += PRODUCT_ROWS) {
            while (samples < n && samples * ny < top + PRODUCT_ROWS) samples++;
            blocked_rows(rows - top, vectors, w, &d, samples, height + top, dy + top * LANES, w->jacobian_gap);
        }
    }
}
