/* Products of Legendre polynomials, by Bonnet's recursion. */
#include "polynomials.h"

#include <math.h>

int lpvc_polynomials_are_valid(const lpvc_polynomials *given, size_t terms)
{
    if (!given->np || given->np > MAX_DIMENSION || !given->lower || !given->upper) return 0;
    if (terms && !given->degrees) return 0;
    for (size_t j = 0; j < given->np; j++) {
        const double width = given->upper[j] - given->lower[j];
        if (!(width > 0) || !isfinite(width) || !isfinite(2 / width)) return 0;
    }
    for (size_t i = 0; i < terms * given->np; i++)
        if (given->degrees[i] < 0 || given->degrees[i] > LPVC_MAX_DEGREE) return 0;
    return 1;
}

polynomial_layout lpvc_carve_polynomials(arena *a, const lpvc_polynomials *given, size_t terms)
{
    const size_t channels = given->np;
    polynomial_layout layout = {.channels = channels, .terms = terms};
    layout.lower = arena_doubles(a, channels, 1);
    layout.upper = arena_doubles(a, channels, 1);
    layout.degrees = arena_take(a, terms * channels, sizeof(int32_t));
    layout.highest = arena_take(a, channels, sizeof(int32_t));
    layout.legendre = arena_doubles(a, LPVC_MAX_DEGREE + 1, POLYNOMIAL_BLOCK);
    layout.mu = arena_doubles(a, terms, POLYNOMIAL_BLOCK);
    for (size_t j = 0; layout.mu && j < channels; j++) {
        layout.lower[j] = given->lower[j];
        layout.upper[j] = given->upper[j];
        layout.highest[j] = 0;
        for (size_t i = j; i < terms * channels; i += channels) {
            layout.degrees[i] = given->degrees[i];
            if (given->degrees[i] > layout.highest[j]) layout.highest[j] = given->degrees[i];
        }
    }
    return layout;
}

static void evaluate_channel(const polynomial_layout *layout, size_t j, size_t n, const double *p)
{
    const double lower = layout->lower[j], upper = layout->upper[j], scale = 2 / (upper - lower);
    double *const one = layout->legendre, *const z = one + POLYNOMIAL_BLOCK;
    for (size_t t = 0; t < n; t++) {
        const double value = p[t * layout->channels + j], above = value > lower ? value : lower;
        one[t] = 1 + (value - value);
        z[t] = ((above < upper ? above : upper) - lower) * scale - one[t];
    }
    for (int k = 2; k <= layout->highest[j]; k++) {
        const double of_last = (2.0 * k - 1) / k, of_older = (k - 1.0) / k;
        double *const row = one + k * POLYNOMIAL_BLOCK;
        const double *const last = row - POLYNOMIAL_BLOCK, *const older = last - POLYNOMIAL_BLOCK;
        for (size_t t = 0; t < n; t++) row[t] = of_last * z[t] * last[t] - of_older * older[t];
    }
}

void lpvc_evaluate_polynomials(const polynomial_layout *layout, size_t n, const double *p, double *mu)
{
    const size_t channels = layout->channels, terms = layout->terms;
    for (size_t first = 0; terms && first < n; first += POLYNOMIAL_BLOCK) {
        const size_t count = smaller(POLYNOMIAL_BLOCK, n - first);
        for (size_t j = 0; j < channels; j++) {
            evaluate_channel(layout, j, count, p + first * channels);
            for (size_t s = 0; s < terms; s++) {
                const int32_t degree = layout->degrees[s * channels + j];
                const double *const factor = layout->legendre + degree * POLYNOMIAL_BLOCK;
                double *const value = mu + first * terms + s;
                /* The first polynomial takes every channel, so that a NaN in any of them shows. */
                if (!j) for (size_t t = 0; t < count; t++) value[t * terms] = factor[t];
                else if (degree || !s) for (size_t t = 0; t < count; t++) value[t * terms] *= factor[t];
            }
        }
    }
}
