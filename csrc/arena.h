/* Carving a caller's workspace. The same code measures (with no memory) and
 * carves, so a size query cannot disagree with its routine. */
#ifndef LPVC_ARENA_H
#define LPVC_ARENA_H

#include <stddef.h>
#include <stdint.h>

#define CACHE_LINE 64

/* Bounds every dimension, so that a product of two cannot overflow. */
#define MAX_DIMENSION 16384

typedef struct {
    char *base;
    size_t used; /* SIZE_MAX after an overflow */
} arena;

static inline size_t round_up(size_t n, size_t step) { return (n + step - 1) / step * step; }
static inline size_t smaller(size_t a, size_t b) { return a < b ? a : b; }
static inline size_t larger(size_t a, size_t b) { return a > b ? a : b; }

/* The size of the next of the fewest near-equal pieces that cover what is left. */
static inline size_t next_piece(size_t left, size_t most)
{
    const size_t pieces = (left + most - 1) / most;
    return (left + pieces - 1) / pieces;
}

/* A product that sticks at SIZE_MAX rather than wrapping. */
static inline size_t times(size_t a, size_t b) { return b && a > SIZE_MAX / b ? SIZE_MAX : a * b; }

static inline arena arena_open(void *workspace)
{
    arena a = {(char *)workspace, 0};
    if (workspace) a.base += (CACHE_LINE - (uintptr_t)workspace % CACHE_LINE) % CACHE_LINE;
    return a;
}

static inline void *arena_take(arena *a, size_t count, size_t size)
{
    size_t bytes = times(count, size), start = a->used;
    if (bytes > SIZE_MAX / 4 || start > SIZE_MAX / 4) {
        a->used = SIZE_MAX;
        return NULL;
    }
    a->used += round_up(bytes, CACHE_LINE);
    return a->base ? a->base + start : NULL;
}

static inline double *arena_doubles(arena *a, size_t rows, size_t columns)
{
    return (double *)arena_take(a, times(rows, columns), sizeof(double));
}

/* The bytes to ask for, with room to align, or 0 after an overflow. */
static inline size_t arena_size(const arena *a)
{
    return a->used == SIZE_MAX ? 0 : a->used + CACHE_LINE;
}

#endif
