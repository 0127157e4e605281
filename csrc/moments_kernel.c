/* One tile of the word moments. */
#include "moments.h"

#define FACTOR_VECTORS 8

/* It may run on past `length`, up to the end of the tile. */
static void build_features(const lpvc_moments *m, size_t length)
{
    const size_t stride = m->feature_stride;
    const moment_step *const derived = m->steps + m->root_count, *const end = m->steps + m->row_count;
    const double **const rows = m->rows, **const channels = m->channels;
    for (const moment_step *root = m->steps; root < derived; root++)
        rows[root->row] = channels[root->channel] + root->shift;
    for (size_t t = 0; t < length; t += FACTOR_VECTORS * LANES) {
        double *const features = m->features + t;
        for (const moment_step *step = derived; step < end;) {
            const int32_t channel = step->channel, shift = step->shift;
            vec factor[FACTOR_VECTORS];
            const double *signal = channels[channel] + shift + t;
            OWN_POINTER(signal);
            UNROLL for (int v = 0; v < FACTOR_VECTORS; v++) factor[v] = LOAD(signal + v * LANES);
            for (; step < end && step->channel == channel && step->shift == shift; step++) {
                const double *parent = rows[step->parent] + t;
                double *row = features + (size_t)step->row * stride;
                OWN_POINTER(parent);
                OWN_POINTER(row);
                UNROLL for (int v = 0; v < FACTOR_VECTORS; v++)
                    AT(row + v * LANES) = LOAD(parent + v * LANES) * factor[v];
            }
        }
    }
}

/* Transpose a panel's feature rows, a square of lanes at a time, by swapping ever larger corners. */
static void fill_panel(const lpvc_moments *m, const moment_block *block, size_t length)
{
#if LANES >= 4
    const size_t step = (size_t)block->futures * LANES;
    for (size_t column = 0; column < step; column += LANES) {
        const double *rows[LANES];
        UNROLL for (size_t k = 0; k < LANES; k++) rows[k] = m->rows[m->panel_rows[(size_t)block->panel + column + k]];
        double *panel = m->panel + column;
        for (size_t t = 0; t < length; t += LANES) {
            vec square[LANES];
            UNROLL for (int k = 0; k < LANES; k++) square[k] = LOAD(rows[k] + t);
            SWAP_CORNERS(square, 1);
            SWAP_CORNERS(square, 2);
#if LANES == 8
            SWAP_CORNERS(square, 4);
#endif
            UNROLL for (int k = 0; k < LANES; k++, panel += step) AT(panel) = square[k];
        }
    }
#else
    (void)m, (void)block, (void)length;
#endif
}

INLINE void multiply_block(const int in_panel, const int pasts, const int futures, const lpvc_moments *m,
                           const moment_block *block, size_t length, double *partial)
{
    const double *past[MAX_BLOCK_SIDE], *future[MAX_BLOCK_SIDE], *panel = m->panel;
    vec sum[MAX_BLOCK_SIDE][MAX_BLOCK_SIDE];
    UNROLL for (int i = 0; i < pasts; i++) past[i] = m->rows[block->past[i]];
    UNROLL for (int j = 0; j < futures; j++) {
        future[j] = m->rows[block->future[j]];
        UNROLL for (int i = 0; i < pasts; i++) sum[j][i] = LOAD(partial + (j * pasts + i) * LANES);
    }
    size_t t = 0;
    do {
        vec a[MAX_BLOCK_SIDE];
        UNROLL for (int i = 0; i < pasts; i++) {
            if (in_panel) a[i] = past[i][t] - ZERO;
            else a[i] = LOAD(past[i] + t);
            IN_REGISTER(a[i]);
        }
        UNROLL for (int j = 0; j < futures; j++) {
            vec b = LOAD(in_panel ? panel + j * LANES : future[j] + t);
            IN_REGISTER(b);
            UNROLL for (int i = 0; i < pasts; i++) sum[j][i] += a[i] * b;
        }
        t += in_panel ? 1 : LANES;
        if (in_panel) panel += futures * LANES;
    } while (t < length);
    UNROLL for (int j = 0; j < futures; j++)
        UNROLL for (int i = 0; i < pasts; i++) AT(partial + (j * pasts + i) * LANES) = sum[j][i];
}

#define SHAPE(in_panel, pasts, futures)                                          \
    case (pasts) * 8 + (futures):                                                \
        if ((pasts) <= MOMENT_PASTS && (futures) <= MOMENT_FUTURES)              \
            multiply_block(in_panel, pasts, futures, m, block, length, partial); \
        break;
#define ROW(k, pasts) SHAPE(k, pasts, 1) SHAPE(k, pasts, 2) SHAPE(k, pasts, 3) SHAPE(k, pasts, 4) SHAPE(k, pasts, 5)
#define DEFINE_BLOCKS(name, k)                                                                          \
    NOINLINE void name(const lpvc_moments *m, const moment_block *block, size_t length, double *partial) \
    {                                                                                                   \
        switch (block->pasts * 8 + block->futures) { ROW(k, 1) ROW(k, 2) ROW(k, 3) ROW(k, 4) ROW(k, 5) } \
    }
DEFINE_BLOCKS(multiply_in_strip, 0)
DEFINE_BLOCKS(multiply_in_panel, 1)

INLINE void multiply_pairs(const int pairs, const lpvc_moments *m, const moment_block *block, size_t length,
                           double *partial)
{
    const double *past[MAX_BLOCK_SIDE], *future[MAX_BLOCK_SIDE];
    vec sum[MAX_BLOCK_SIDE];
    UNROLL for (int i = 0; i < pairs; i++) {
        past[i] = m->rows[block->past[i]];
        future[i] = m->rows[block->future[i]];
        sum[i] = LOAD(partial + i * LANES);
    }
    for (size_t t = 0; t < length; t += LANES)
        UNROLL for (int i = 0; i < pairs; i++) sum[i] += LOAD(past[i] + t) * LOAD(future[i] + t);
    UNROLL for (int i = 0; i < pairs; i++) AT(partial + i * LANES) = sum[i];
}

#define PAIRS(pairs) case pairs: multiply_pairs(pairs, m, block, length, partial); break;

/* A burst of more requests than the processor can hold would stall it. */
INLINE void fetch_ahead(upcoming_samples *upcoming)
{
    enum { LINE = 8, LINES = 4 };
    for (int signal = 0; signal < 3; signal++, upcoming++)
        for (int line = 0; line < LINES && upcoming->count >= LINE; line++) {
            PREFETCH(upcoming->values);
            upcoming->values += LINE;
            upcoming->count -= LINE;
        }
}

void KERNEL(moment_tile)(lpvc_moments *m, size_t length)
{
    double *partial = m->partial;
    build_features(m, length);
    for (size_t k = 0; k < m->block_count; k++) {
        const moment_block *block = m->blocks + k;
        fetch_ahead(m->upcoming);
        if (LANES >= 4 && k < m->panel_blocks) {
            if (!k || block->panel != block[-1].panel) fill_panel(m, block, length);
            multiply_in_panel(m, block, length, partial);
        } else if (k < m->first_pair_block) {
            multiply_in_strip(m, block, length, partial);
        } else {
            switch (block->pasts) { PAIRS(1) PAIRS(2) PAIRS(3) PAIRS(4) PAIRS(5) }
        }
        partial += block->pasts * block->futures * LANES;
    }
}
