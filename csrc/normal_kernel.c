/* One tile of the normal equations: the sensitivities, then the update of J'J. */
#include "normal.h"
#include "product.h"

#define SMALL_ORDER 8

/* The vectors of J lie one spare row apart, which keeps them out of each other's cache sets. */
static size_t jacobian_gap(const lpvc_normal *w) { return (w->tile * w->runner->ny + 1) * LANES; }

/* z = [x; u; 1; e] and mu for each sample, with the slopes of the functions after mu. */
static void gather_signals(lpvc_normal *w, const run *job)
{
    const lpvc_runner *r = w->runner;
    const size_t nx = r->nx, nu = r->nu, ny = r->ny, np = r->np, nf = r->nf;
    const size_t n = job->n, z_size = w->z_size, mu_size = w->letters + nf;
    double *z = w->z, *mu = w->mu;
    for (size_t j = 0; j < nx; j++)
        for (size_t t = 0; t < n; t++) z[t * z_size + j] = job->states[t * nx + j];
    for (size_t j = 0; j < nu; j++)
        for (size_t t = 0; t < n; t++) z[t * z_size + nx + j] = job->u[t * nu + j];
    for (size_t t = 0; t < n; t++) z[t * z_size + nx + nu] = mu[t * mu_size] = 1;
    for (size_t k = 0; w->predict && k < ny; k++)
        for (size_t t = 0; t < n; t++)
            z[t * z_size + nx + nu + 1 + k] = job->w[t * ny + k] - job->y[t * ny + k];
    for (size_t s = 0; s < np; s++)
        for (size_t t = 0; t < n; t++) mu[t * mu_size + 1 + s] = job->p[t * np + s];
    for (size_t k = 0; k < nf; k++) {
        const lpvc_function *f = &r->functions[k];
        const double *y = (w->predict ? job->w : job->y) + f->output;
        for (size_t t = 0; t < n; t++)
            mu[t * mu_size + 1 + np + k] = function_value(f, y[t * ny], &mu[t * mu_size + w->letters + k]);
    }
}

/* mu (x) z, for the first `width` entries of z. Later stores cover what earlier ones overran. */
INLINE void write_products(double *list, const double *mu, size_t letters, const double *z, size_t width)
{
    if (width <= LANES)
        for (size_t s = 0; s < letters; s++) AT(list + s * width) = LOAD(z) * mu[s];
    else
        for (size_t s = 0; s < letters; s++)
            for (size_t j = 0; j < width; j += LANES) AT(list + s * width + j) = LOAD(z + j) * mu[s];
    AT(list + letters * width) = ZERO;
}

/* In a free run, an output moves the next state through each function of it. */
static void add_scheduling_feedback(const lpvc_normal *w, const double *z, const double *slopes, double *F)
{
    const lpvc_runner *r = w->runner;
    for (size_t k = 0; k < r->nf; k++) {
        const double *letter = r->plant + (1 + r->np + k) * r->columns * r->rows;
        double *column = F + r->functions[k].output * w->height;
        for (size_t i = 0; i < r->nx; i++) {
            double drive = 0;
            for (size_t j = 0; j <= r->nx + r->nu; j++) drive += letter[j * r->rows + i] * z[j];
            column[i] += drive * slopes[k];
        }
    }
}

static void prepare_samples(lpvc_normal *w, size_t first, size_t n)
{
    const lpvc_normal c = *w; /* a copy, which the stores below cannot alias */
    const size_t nx = c.runner->nx, nf = c.runner->nf, inputs = nx + c.runner->nu + 1;
    const size_t state_inputs = c.state_width / c.letters;
    for (size_t t = 0; t < n; t++) {
        const double *z = c.z + (first + t) * c.z_size, *mu = c.mu + (first + t) * (c.letters + nf);
        double *matrices = c.matrices + t * c.matrix_size, *list = c.direct + t * c.direct_size + c.z_size;
        for (size_t i = 0; i < c.matrix_size; i += LANES) {
            vec sum = LOAD(c.letter_matrices + i);
            for (size_t s = 1; s < c.letters; s++) sum += LOAD(c.letter_matrices + s * c.matrix_size + i) * mu[s];
            AT(matrices + i) = sum;
        }
        if (nf && !c.predict) add_scheduling_feedback(w, z, mu + c.letters, matrices + nx * c.height);
        write_products(list, mu, c.letters, z, state_inputs);
        write_products(list + c.state_width + c.z_size, mu, c.output_letters, z, inputs);
    }
}

/* A small order has its rows in one block and in registers; others go four rows at a time. */
INLINE void advance(const int small, const size_t nx, const size_t ny, const lpvc_normal *w, size_t first, size_t n)
{
    const lpvc_normal c = *w;
    const size_t height = small ? nx : c.height, block = small ? nx : 4, gap = jacobian_gap(w);
    vec registers[SMALL_ORDER], *old = small ? registers : (vec *)c.scratch;
    for (size_t t = 0; t < n; t++) {
        const double *A = c.matrices + t * c.matrix_size, *F = A + nx * height, *C = F + ny * height;
        const double *direct = c.direct + t * c.direct_size;
        const int32_t *offset = c.direct_offset;
        double *S = c.sensitivity, *dy = c.jacobian + (first + t) * ny * LANES;
        for (size_t column = 0; column < c.stride; column += LANES) {
            UNROLL for (size_t j = 0; j < nx; j++) old[j] = LOAD(S + j * LANES);
            for (size_t k = 0; k < ny; k++) {
                vec sum = LOAD(direct + offset[height + k]);
                UNROLL for (size_t j = 0; j < nx; j++) sum += old[j] * C[k * nx + j];
                AT(dy + k * LANES) = sum;
            }
            for (size_t top = 0; top < height; top += block) {
                vec sum[SMALL_ORDER];
                UNROLL for (size_t i = 0; i < block; i++) sum[i] = LOAD(direct + offset[top + i]);
                UNROLL for (size_t j = 0; j < nx; j++)
                    UNROLL for (size_t i = 0; i < block; i++) sum[i] += old[j] * A[j * height + top + i];
                for (size_t k = 0; k < ny; k++) {
                    const vec row = LOAD(dy + k * LANES);
                    UNROLL for (size_t i = 0; i < block; i++) sum[i] += row * F[k * height + top + i];
                }
                UNROLL for (size_t i = 0; i < block; i++) AT(S + (top + i) * LANES) = sum[i];
            }
            S += height * LANES;
            dy += gap;
            offset += height + ny;
        }
    }
}

#define ORDER(nx)                                    \
    case nx:                                         \
        if (ny == 1) advance(1, nx, 1, w, first, n); \
        else advance(1, nx, ny, w, first, n);        \
        break;

NOINLINE void advance_any(const lpvc_normal *w, size_t first, size_t n)
{
    const size_t ny = w->runner->ny;
    switch (w->runner->nx) {
        ORDER(1) ORDER(2) ORDER(3) ORDER(4) ORDER(5) ORDER(6) ORDER(7) ORDER(8)
    default: advance(0, w->runner->nx, ny, w, first, n);
    }
}

void KERNEL(sensitivities)(lpvc_normal *w, const run *job)
{
    const size_t ny = w->runner->ny, n = job->n, last = w->columns - 1;
    gather_signals(w, job);
    for (size_t first = 0; first < n; first += NORMAL_BATCH) {
        const size_t count = n - first < NORMAL_BATCH ? n - first : NORMAL_BATCH;
        prepare_samples(w, first, count);
        advance_any(w, first, count);
    }
    double *error = w->jacobian + last / LANES * jacobian_gap(w) + last % LANES;
    for (size_t row = 0; row < n * ny; row++) error[row * LANES] = job->w[row] - job->y[row];
}

static void apply_weight(lpvc_normal *w, size_t samples)
{
    const size_t ny = w->runner->ny, gap = jacobian_gap(w), vectors = w->stride / LANES;
    const double *weight = w->weight;
    if (ny == 1 && weight[0] == 1) return;
    for (size_t v = 0; v < vectors; v++) {
        double *rows = w->jacobian + v * gap;
        for (size_t t = 0; t < samples; t++, rows += ny * LANES)
            for (size_t i = ny; i-- > 0;) {
                vec sum = ZERO;
                for (size_t j = 0; j <= i; j++) sum += LOAD(rows + j * LANES) * weight[i * ny + j];
                AT(rows + i * LANES) = sum;
            }
    }
}

void KERNEL(rank_update)(lpvc_normal *w, size_t samples)
{
    enum { ROWS = LANES < PRODUCT_ROWS ? LANES : PRODUCT_ROWS }; /* one vector of J */
    const size_t gap = jacobian_gap(w), vectors = (w->columns + LANES - 1) / LANES;
    const product_layout layout = {samples * w->runner->ny, LANES, LANES, gap, w->stride};
    apply_weight(w, samples);
    /* A panel of columns stays in the first-level cache while the rows above it go by. */
    for (size_t end = vectors; end > 0;) {
        const size_t start = end > PRODUCT_VECTORS ? end - PRODUCT_VECTORS : 0;
        for (size_t row = 0; row < end; row++) {
            const size_t first = row > start ? row : start;
            product_strip(ROWS, end - first, 1, layout, w->jacobian + row * gap, w->jacobian + first * gap,
                          w->gram + row * LANES * w->stride + first * LANES);
        }
        end = start;
    }
}
