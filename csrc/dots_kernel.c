/* Dot products in register tiles, with time along the lanes. */
#include "arena.h"
#include "dispatch.h"

#define MOST_LEFTS (LANES == 8 ? 4 : 3) /* x86 has 16 registers below AVX-512 */
#define MOST_RIGHTS 4

INLINE void add_tile(const int lefts, const int rights, size_t n, const double *const *left, const double *const *right,
                     double *sums, size_t stride)
{
    vec sum[4][MOST_RIGHTS];
    UNROLL for (int i = 0; i < lefts; i++)
        UNROLL for (int j = 0; j < rights; j++) sum[i][j] = ZERO;
    size_t t = 0;
    for (; t + LANES <= n; t += LANES) {
        vec a[4];
        UNROLL for (int i = 0; i < lefts; i++) {
            a[i] = LOAD(left[i] + t);
            IN_REGISTER(a[i]);
        }
        UNROLL for (int j = 0; j < rights; j++) {
            vec b = LOAD(right[j] + t);
            IN_REGISTER(b);
            UNROLL for (int i = 0; i < lefts; i++) sum[i][j] += a[i] * b;
        }
    }
    double lanes[4][MOST_RIGHTS][LANES];
    UNROLL for (int i = 0; i < lefts; i++)
        UNROLL for (int j = 0; j < rights; j++) AT(lanes[i][j]) = sum[i][j];
    SCALAR_LOOP for (int entry = 0; entry < lefts * rights; entry++) {
        const int i = entry / rights, j = entry % rights;
        double total = 0;
        UNROLL for (int k = 0; k < LANES; k++) total += lanes[i][j][k];
        SCALAR_LOOP for (size_t k = t; k < n; k++) total += left[i][k] * right[j][k];
        sums[(size_t)i * stride + (size_t)j] += total;
    }
}

#define SHAPE(lefts, rights)                                                                                  \
    case (lefts) * 8 + (rights):                                                                              \
        if ((lefts) <= MOST_LEFTS) add_tile(lefts, rights, n, left + i, right + j, sums + i * stride + j, stride); \
        break;
#define ROW(lefts) SHAPE(lefts, 1) SHAPE(lefts, 2) SHAPE(lefts, 3) SHAPE(lefts, 4)

void KERNEL(add_dots)(size_t n, size_t lefts, const double *const *left, size_t rights, const double *const *right,
                      double *sums, size_t stride)
{
    for (size_t i = 0, height; i < lefts; i += height) {
        height = next_piece(lefts - i, MOST_LEFTS);
        for (size_t j = 0, width; j < rights; j += width) {
            width = next_piece(rights - j, MOST_RIGHTS);
            switch (height * 8 + width) { ROW(1) ROW(2) ROW(3) ROW(4) }
        }
    }
}
