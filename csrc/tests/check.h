/* What the C tests share. Every buffer has its exact size, so that a sanitizer sees any overrun. */
#ifndef LPVC_TESTS_CHECK_H
#define LPVC_TESTS_CHECK_H

#include <math.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "lpvc.h"

#define COUNT(array) (sizeof(array) / sizeof *(array))

#define CHECK(condition)                                                             \
    do {                                                                             \
        if (!(condition)) {                                                          \
            fprintf(stderr, "%s:%d: failed: %s\n", __FILE__, __LINE__, #condition); \
            exit(1);                                                                 \
        }                                                                            \
    } while (0)

static void *owned[256];
static size_t owned_count;

/* Memory that starts `offset` bytes past malloc's alignment, and is not zero. */
static inline void *misaligned(size_t bytes, size_t offset)
{
    CHECK(owned_count < COUNT(owned));
    char *memory = owned[owned_count++] = malloc(bytes + offset);
    CHECK(memory);
    return memset(memory + offset, 0xff, bytes);
}

static inline void free_all(void)
{
    while (owned_count) free(owned[--owned_count]);
}

static inline double uniform(void)
{
    static uint64_t state = 1;
    state = state * 6364136223846793005u + 1442695040888963407u;
    return (double)(state >> 11) / 4503599627370496.0 - 1;
}

/* Aligned for a double and for nothing wider. With no entries it is NULL, as the header allows. */
static inline double *random_doubles(size_t count, double scale)
{
    double *values = count ? misaligned(count * sizeof(double), sizeof(double)) : NULL;
    for (size_t i = 0; i < count; i++) values[i] = scale * uniform();
    return values;
}

static inline double *zero_doubles(size_t count) { return random_doubles(count, 0); }

static inline double *row_of(double *values, size_t row, size_t width) { return values ? values + row * width : NULL; }

static inline int are_close(const double *a, const double *b, size_t count, double tolerance)
{
    for (size_t i = 0; i < count; i++)
        if (!(fabs(a[i] - b[i]) <= tolerance * (1 + fabs(b[i])))) return 0;
    return 1;
}

static inline lpvc_runner *new_runner(const lpvc_model *model)
{
    const size_t bytes = lpvc_runner_size(model);
    lpvc_runner *runner = NULL;
    CHECK(bytes && lpvc_runner_init(misaligned(bytes, 3), bytes, model, &runner) == LPVC_OK);
    return runner;
}

/* A contracting model whose output equation uses its first `output_nmu` scheduling functions. */
static inline lpvc_model random_model(size_t nx, size_t nu, size_t ny, size_t np, size_t output_nmu,
                                      const lpvc_function *function)
{
    const size_t nf = function != NULL, nmu = 1 + np + nf, heights[] = {ny * nx, ny * nu, ny};
    const double small = 0.4 / (double)(nmu * (nx + 1));
    double *readout[3];
    for (size_t k = 0; k < 3; k++) {
        readout[k] = zero_doubles(nmu * heights[k]);
        for (size_t i = 0; i < output_nmu * heights[k]; i++) readout[k][i] = uniform();
    }
    lpvc_model model = {nx, nu, ny, np, nf, NULL, NULL, readout[0], readout[1], NULL, NULL, readout[2], function};
    model.A = random_doubles(nmu * nx * nx, small);
    model.B = random_doubles(nmu * nx * nu, 1);
    model.K = random_doubles(nmu * nx * ny, small / (double)(ny * output_nmu));
    model.state_offset = random_doubles(nmu * nx, 1);
    return model;
}

#endif
