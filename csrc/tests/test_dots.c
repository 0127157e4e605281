/* The tiles of dot products against plain loops, for every shape of tile and every remainder of the lanes. */
#include "check.h"
#include "dots.h"

#define MOST_ROWS 9

static void compare(size_t n, size_t lefts, size_t rights)
{
    const size_t stride = rights + 1;
    const double *left[MOST_ROWS], *right[MOST_ROWS], *lagged = random_doubles(n + rights - 1, 1);
    double *sums = random_doubles(lefts * stride, 1), *expected = zero_doubles(lefts * stride);
    memcpy(expected, sums, lefts * stride * sizeof(double));
    for (size_t j = 0; j < rights; j++) right[j] = lagged + j;
    for (size_t i = 0; i < lefts; i++) {
        left[i] = random_doubles(n, 1);
        for (size_t j = 0; j < rights; j++)
            for (size_t t = 0; t < n; t++) expected[i * stride + j] += left[i][t] * right[j][t];
    }
    lpvc_add_dots(n, lefts, left, rights, right, sums, stride);
    CHECK(are_close(sums, expected, lefts * stride, 1e-13));
    free_all();
}

int main(void)
{
    for (size_t n = 1; n <= 25; n++)
        for (size_t lefts = 1; lefts <= MOST_ROWS; lefts++)
            for (size_t rights = 1; rights <= MOST_ROWS; rights++) compare(n, lefts, rights);
    return 0;
}
