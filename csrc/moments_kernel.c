/* One tile of the word moments, with time along the vector lanes. */
#include "moments.h"

static void build_features(const lpvc_moments *m, size_t length)
{
    const size_t stride = m->feature_stride;
    for (const moment_node *node = m->nodes; node < m->nodes + m->node_count; node++) {
        const double *factor = m->signals + (size_t)node->signal * m->signal_stride + node->shift;
        for (int32_t c = 0; c < node->width; c++) {
            double *row = m->features + (size_t)(node->row + c) * stride;
            if (node->parent == NONE) {
                const double *signal = factor + (size_t)c * m->signal_stride;
                UNROLL_TWICE for (size_t t = 0; t < length; t += LANES) AT(row + t) = LOAD(signal + t);
            } else {
                const double *parent = m->features + (size_t)(node->parent + c) * stride;
                UNROLL_TWICE for (size_t t = 0; t < length; t += LANES)
                    AT(row + t) = LOAD(parent + t) * LOAD(factor + t);
            }
        }
    }
}

INLINE void multiply_block(const int pasts, const int futures, const lpvc_moments *m,
                           const moment_block *block, size_t length, double *partial)
{
    const double *past[MAX_BLOCK_SIDE], *future[MAX_BLOCK_SIDE];
    vec sum[MAX_BLOCK_SIDE][MAX_BLOCK_SIDE];
    UNROLL for (int i = 0; i < pasts; i++) past[i] = m->features + (size_t)block->past[i] * m->feature_stride;
    UNROLL for (int j = 0; j < futures; j++) {
        future[j] = m->features + (size_t)block->future[j] * m->feature_stride;
        UNROLL for (int i = 0; i < pasts; i++) sum[j][i] = LOAD(partial + (j * pasts + i) * LANES);
    }
    size_t t = 0;
    do {
        vec a[MAX_BLOCK_SIDE];
        UNROLL for (int i = 0; i < pasts; i++) {
            a[i] = LOAD(past[i] + t);
            IN_REGISTER(a[i]);
        }
        UNROLL for (int j = 0; j < futures; j++) {
            vec b = LOAD(future[j] + t);
            IN_REGISTER(b);
            UNROLL for (int i = 0; i < pasts; i++) sum[j][i] += a[i] * b;
        }
        t += LANES;
    } while (t < length);
    UNROLL for (int j = 0; j < futures; j++)
        UNROLL for (int i = 0; i < pasts; i++) AT(partial + (j * pasts + i) * LANES) = sum[j][i];
}

#define SHAPE(pasts, futures)                                          \
    case (pasts) * 8 + (futures):                                      \
        if ((pasts) <= MOMENT_PASTS && (futures) <= MOMENT_FUTURES)    \
            multiply_block(pasts, futures, m, block, length, partial); \
        break;
#define SHAPES(pasts) SHAPE(pasts, 1) SHAPE(pasts, 2) SHAPE(pasts, 3) SHAPE(pasts, 4) SHAPE(pasts, 5)

NOINLINE void multiply_any_block(const lpvc_moments *m, const moment_block *block, size_t length,
                                 double *partial)
{
    switch (block->pasts * 8 + block->futures) { SHAPES(1) SHAPES(2) SHAPES(3) SHAPES(4) SHAPES(5) }
}

void KERNEL(moment_tile)(lpvc_moments *m, size_t length)
{
    double *partial = m->partial;
    build_features(m, length);
    for (const moment_block *block = m->blocks; block < m->blocks + m->block_count; block++) {
        multiply_any_block(m, block, length, partial);
        partial += block->pasts * block->futures * LANES;
    }
}
