/* The plan of a word-moment accumulation.
 *
 * A word is cut in two at a time s. Its past half b gives the feature
 * r(s-|b|) mu_b and its future half a gives y(s+|a|) mu_a, so the moment is a dot
 * product over s. Each feature is a shorter one times one shifted scheduling
 * signal, and letter 0 costs nothing. Pasts that need the same futures form a
 * rectangle, which is cut into blocks that fit the registers. A full word set is
 * two rectangles, and a sparse one is many thin ones over the same features. */
#ifndef LPVC_MOMENTS_H
#define LPVC_MOMENTS_H

#include "dispatch.h"

#define MAX_BLOCK_SIDE 5
#define NONE (-1)

/* One half-word, with a feature row for each channel of its signal. */
typedef struct {
    int32_t parent;         /* its first row, or NONE for a shifted copy of the signal */
    int32_t signal, shift;  /* the factor: a row of the signal tile, and where to start in it */
    int32_t row, width;     /* its own rows */
    int32_t child, sibling; /* the tree, for finding a half-word again */
    int32_t first, last;    /* for a past: the list of its words */
} moment_node;

typedef struct {
    int32_t pasts, futures;
    int32_t past[MAX_BLOCK_SIDE], future[MAX_BLOCK_SIDE]; /* feature rows */
} moment_block;

struct lpvc_moments {
    const kernel_table *kernels;
    size_t ny, nr, np, entries;
    size_t past_depth, future_depth; /* the longest halves */
    size_t tile, signal_stride, feature_stride;
    size_t node_count, row_count, block_count;
    size_t unflushed; /* tiles in the partial sums */
    moment_node *nodes;
    moment_block *blocks;
    int32_t *destination; /* of each partial sum, in the result */
    double *signals;      /* the tile of y, r and p, a row for each channel */
    double *features;
    double *partial;     /* one vector for each entry, in block order */
    double *sum, *error; /* compensated totals, in block order */
    double *history;     /* the last samples of r and p, a row for each channel */
};

/* As in lpvc.h, with the length of each word's past half given, or NULL. A caller who
 * has a Hankel matrix's rows and columns knows the cuts that make one rectangle. */
size_t lpvc_cut_moments_size(size_t ny, size_t nr, size_t np, const lpvc_words *words, const int32_t *cuts);
lpvc_status lpvc_cut_moments_init(void *workspace, size_t bytes, size_t ny, size_t nr, size_t np,
                                  const lpvc_words *words, const int32_t *cuts, lpvc_moments **moments);

#endif
