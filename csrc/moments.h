/* The plan of a word-moment accumulation.
 *
 * A word is cut in two at a time s. Its past half b gives the feature
 * r(s-|b|) mu_b and its future half a gives y(s+|a|) mu_a, so the moment is a dot
 * product over s. Each feature is a shorter one times one shifted scheduling
 * signal, and letter 0 costs nothing. Pasts that need the same futures form a
 * rectangle, which is cut into blocks that fit the registers. A full word set is
 * two rectangles, and a sparse one is many thin ones over the same features.
 *
 * Features have time along the vector lanes, and so do the sums of a small rectangle.
 * A large one would then wait for the second-level cache. Its futures are transposed
 * into panels instead, with words along the lanes, as in a matrix product.
 * A tiny one would wait for its own few sums, so its entries join those of others, as
 * unrelated pairs of rows. */
#ifndef LPVC_MOMENTS_H
#define LPVC_MOMENTS_H

#include "dispatch.h"

#define MAX_BLOCK_SIDE 5
#define PANEL_LENGTH 64 /* samples, so that a panel stays in the first-level cache */
#define TILE_STEP 64    /* tiles are multiples of this, so that features are built with no remainder */
#define NONE (-1)

/* One feature row: another one, or nothing, times a factor, which is a channel from its sample `shift` on. */
typedef struct {
    int32_t row, parent, channel, shift;
} moment_step;

typedef struct {
    int32_t pasts, futures;
    int32_t past[MAX_BLOCK_SIDE], future[MAX_BLOCK_SIDE]; /* feature rows */
    int32_t panel; /* in a panel each future is a vector of rows, listed from here in panel_rows */
} moment_block;

/* What the next tile will read, fetched bit by bit while this one is multiplied. */
typedef struct {
    const double *values;
    size_t count;
} upcoming_samples;

struct lpvc_moments {
    const kernel_table *kernels;
    size_t ny, nr, np;
    size_t entries, panel_entries;   /* sums, with padding; the panels' come first */
    size_t past_depth, future_depth; /* the longest halves */
    size_t tile, signal_stride, feature_stride;
    size_t root_count, row_count, block_count;
    size_t panel_blocks, first_pair_block; /* the blocks come by kind: panels, strips, pairs */
    size_t unflushed; /* tiles in the partial sums */
    upcoming_samples upcoming[3]; /* of y, r and p */
    moment_step *steps; /* the roots, which have no parent, then the rest by their factors */
    moment_block *blocks;
    int32_t *panel_rows;
    int32_t *destination; /* of each sum in the result, or NONE for padding */
    double *signals;      /* room for a tile of y, r and p, a row for each channel */
    double *features, *panel;
    const double **channels; /* where each one's tile is: in `signals`, or in the caller's array */
    const double **rows;     /* where each feature is: a root in its channel, and any other in `features` */
    double *partial;     /* in block order: a number for an entry of a panel, a vector for any other */
    double *sum, *error; /* compensated totals, in block order */
    double *history;     /* the last samples of r and p, a row for each channel */
};

/* As in lpvc.h, with the length of each word's past half given, or NULL. A caller who
 * has a Hankel matrix's rows and columns knows the cuts that make one rectangle. */
size_t lpvc_cut_moments_size(size_t ny, size_t nr, size_t np, const lpvc_words *words, const int32_t *cuts);
lpvc_status lpvc_cut_moments_init(void *workspace, size_t bytes, size_t ny, size_t nr, size_t np,
                                  const lpvc_words *words, const int32_t *cuts, lpvc_moments **moments);

#endif
