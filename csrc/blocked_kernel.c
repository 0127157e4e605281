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

/* Channels that follow each other, and whose direct terms are one list, each in its own `width` columns. */
typedef struct {
    size_t channel, count;
    const double *window; /* on the list of the batch's first sample, for the first of these channels */
    ptrdiff_t shift;      /* of the window from one channel to the next */
    size_t step;          /* and from one sample to the next */
} drive;

enum { BY_STATES, BY_OUTPUTS, BY_SIGNALS, DRIVES };

/* Of `count` channels whose columns begin at `begin`: those that have some from `column` to `end`. */
INLINE drive drive_of(const lpvc_normal *w, size_t channel, size_t count, size_t begin, size_t width,
                      const double *list, size_t column, size_t end)
{
    if (end <= begin || column >= begin + count * width) return (drive){0};
    const size_t first = column > begin ? (column - begin) / width : 0;
    const size_t last = smaller((end - 1 - begin) / width, count - 1);
    const double *window = list + ((ptrdiff_t)column - (ptrdiff_t)(begin + first * width));
    return (drive){channel + first, last + 1 - first, window, -(ptrdiff_t)width, w->direct_size};
}

/* The entries from `top` on of each reach, applied to the old S and to the direct terms of `samples` samples. */
INLINE void blocked_tile(const int rows, const int vectors, const lpvc_normal *w, const drive *drives, size_t samples,
                         size_t top, double *out, size_t gap)
{
    const size_t size = w->reach_size, block = w->channels * size;
    const double *reach = w->reach + top;
    tile_sums sum;
    clear_tile(rows, vectors, sum);
    add_product(rows, vectors, w->runner->nx, (factor){reach, size, 1},
                (factor){w->scratch, LANES, w->height * LANES}, sum);
    for (const drive *d = drives; d < drives + DRIVES; d++)
        for (size_t k = 0; k < d->count; k++)
            add_product(rows, vectors, samples, (factor){reach + block + (d->channel + k) * size, block, 1},
                        (factor){d->window + (ptrdiff_t)k * d->shift, d->step, LANES}, sum);
    store_tile(rows, vectors, sum, out, LANES, gap);
}

NOINLINE void blocked_rows(size_t rows, size_t vectors, const lpvc_normal *w, const drive *drives, size_t samples,
                           size_t top, double *out, size_t gap)
{
    if (PRODUCT_ROWS > FEWEST_ROWS && rows > FEWEST_ROWS) {
        if (vectors == 3) blocked_tile(PRODUCT_ROWS, 3, w, drives, samples, top, out, gap);
        else if (vectors == 2) blocked_tile(PRODUCT_ROWS, 2, w, drives, samples, top, out, gap);
        else blocked_tile(PRODUCT_ROWS, 1, w, drives, samples, top, out, gap);
    } else {
        if (vectors == 3) blocked_tile(FEWEST_ROWS, 3, w, drives, samples, top, out, gap);
        else if (vectors == 2) blocked_tile(FEWEST_ROWS, 2, w, drives, samples, top, out, gap);
        else blocked_tile(FEWEST_ROWS, 1, w, drives, samples, top, out, gap);
    }
}

void KERNEL(blocked)(const lpvc_normal *w, size_t first, size_t n)
{
    const lpvc_runner *r = w->runner;
    const size_t nx = r->nx, ny = r->ny, height = w->height, signals = r->map.signals;
    const size_t rows = w->warming_up ? 0 : n * ny;
    const double *state_list = w->direct + w->margin, *output_list = state_list + w->state_width + w->margin;
    find_reach(w, n, height + rows);
    for (size_t column = 0; column < w->stride; column += PRODUCT_VECTORS * LANES) {
        const size_t end = smaller(column + PRODUCT_VECTORS * LANES, w->stride), vectors = (end - column) / LANES;
        drive drives[DRIVES] = {
            drive_of(w, 0, nx, nx, w->state_width, state_list, column, end),
            drive_of(w, nx, ny, nx + nx * w->state_width, w->output_width, output_list, column, end),
        };
        if (signals && end > w->map_column) {
            const double *window = w->signal_terms + (r->rows + w->margin + column - w->map_column);
            drives[BY_SIGNALS] = (drive){nx + ny, signals, window, (ptrdiff_t)w->signal_size, signals * w->signal_size};
        }
        double *S = w->sensitivity + column * height;
        double *dy = w->jacobian + column / LANES * w->jacobian_gap + first * ny * LANES;
        for (size_t i = 0; i < vectors * height * LANES; i += LANES) AT(w->scratch + i) = LOAD(S + i);
        for (size_t top = 0; top < height; top += PRODUCT_ROWS)
            blocked_rows(height - top, vectors, w, drives, n, top, S + top * LANES, height * LANES);
        /* No output depends on a later sample. Rows past the last take stray values, and nothing reads them. */
        for (size_t top = 0, samples = 0; top < rows; top += PRODUCT_ROWS) {
            while (samples < n && samples * ny < top + PRODUCT_ROWS) samples++;
            blocked_rows(rows - top, vectors, w, drives, samples, height + top, dy + top * LANES, w->jacobian_gap);
        }
    }
}
