/* The state recursion, for simulation and prediction. It is bound by latency, so
 * small models keep the state in registers and do all else off its critical path. */
#include "missing.h"
#include "runner.h"

#define SMALL_ROWS 8
#define SMALL_VECTORS (SMALL_ROWS / LANES)
#define BLOCK_VECTORS 4
#define FUSED_MATRICES 3 /* whose sums over a block fit in 16 registers */

INLINE void copy(double *to, const double *from, size_t count)
{
    SCALAR_LOOP for (size_t i = 0; i < count; i++) to[i] = from[i];
}

INLINE int has_nan(const double *values, size_t count)
{
    SCALAR_LOOP for (size_t i = 0; i < count; i++)
        if (values[i] != values[i]) return 1;
    return 0;
}

/* ---- Any model ---- */

typedef struct {
    const double *matrices; /* that of the first scheduling function, at the first column used */
    const double *p;        /* the scheduling functions after it */
    const double *z;
    size_t np, width, rows, matrix_size;
    double weight; /* the first scheduling function */
} matrix_sum;

typedef vec matrix_products[FUSED_MATRICES][BLOCK_VECTORS];

INLINE void add_column(const int vectors, const int nmu, const double *const *columns, size_t offset, double z,
                       matrix_products sum)
{
    UNROLL for (int s = 0; s < nmu; s++)
        UNROLL for (int v = 0; v < vectors; v++) sum[s][v] += LOAD(columns[s] + offset + v * LANES) * z;
}

/* Each matrix times z. The state comes first in z and is the last to be known, so it goes backward. */
INLINE void multiply(const int vectors, const int nmu, matrix_sum term, const double *first, matrix_products sum)
{
    const int two_chains = vectors * nmu <= 4; /* so few sums alone would wait for each other */
    const double *columns[FUSED_MATRICES], *z = term.z + term.width;
    matrix_products other;
    UNROLL for (int s = 0; s < nmu; s++) {
        columns[s] = first + (size_t)s * term.matrix_size + term.width / 2 * 2 * term.rows;
        UNROLL for (int v = 0; v < vectors; v++) sum[s][v] = other[s][v] = ZERO;
    }
    if (term.width % 2) add_column(vectors, nmu, columns, 0, *--z, sum);
    for (; z > term.z; z -= 2) {
        UNROLL for (int s = 0; s < nmu; s++) {
            columns[s] -= 2 * term.rows;
            OWN_POINTER(columns[s]);
        }
        add_column(vectors, nmu, columns, term.rows, z[-1], two_chains ? other : sum);
        add_column(vectors, nmu, columns, 0, z[-2], sum);
    }
    if (!two_chains) return;
    UNROLL for (int s = 0; s < nmu; s++)
        UNROLL for (int v = 0; v < vectors; v++) sum[s][v] += other[s][v];
}

/* The first `fused` matrices go together, and any others one by one. */
INLINE void apply_block(const int vectors, const int fused, const int add, matrix_sum term, size_t row, double *out)
{
    matrix_products sum;
    vec total[BLOCK_VECTORS];
    multiply(vectors, fused, term, term.matrices + row, sum);
    UNROLL for (int v = 0; v < vectors; v++) {
        total[v] = sum[0][v] * term.weight;
        if (add) total[v] += LOAD(out + row + v * LANES);
        UNROLL for (int s = 1; s < fused; s++) total[v] += sum[s][v] * term.p[s - 1];
    }
    for (size_t s = (size_t)fused; s <= term.np; s++) {
        multiply(vectors, 1, term, term.matrices + s * term.matrix_size + row, sum);
        UNROLL for (int v = 0; v < vectors; v++) total[v] += sum[0][v] * term.p[s - 1];
    }
    UNROLL for (int v = 0; v < vectors; v++) AT(out + row + v * LANES) = total[v];
}

NOINLINE void apply_any(int add, const matrix_sum *given, double *out)
{
    const matrix_sum term = *given;
    for (size_t row = 0; row < term.rows; row += BLOCK_VECTORS * LANES)
        switch ((term.rows - row) / LANES) {
        case 1: apply_block(1, 1, add, term, row, out); break;
        case 2: apply_block(2, 1, add, term, row, out); break;
        case 3: apply_block(3, 1, add, term, row, out); break;
        default: apply_block(BLOCK_VECTORS, 1, add, term, row, out);
        }
}

/* out = (or +=) the scheduled sum of the matrices, times z. With no `vectors` they may have any height. */
INLINE void apply(const int vectors, const int fused, const int add, matrix_sum term, double *out)
{
    if (vectors) apply_block(vectors, fused, add, term, 0, out);
    else apply_any(add, &term, out);
}

INLINE void run_general(const int vectors, const int fused, const size_t np, const lpvc_runner *r, const run *given)
{
    const run job = *given; /* copies, which the stores below cannot alias */
    const size_t nx = r->nx, nu = r->nu, ny = r->ny, nf = r->nf, noise = nx + nu + 1;
    const size_t rows = vectors ? (size_t)vectors * LANES : r->rows, size = (noise + ny) * rows;
    const double *const plant = r->plant, *const predictor = r->predictor;
    double *z = r->z, *next = r->next;
    copy(z, job.x, nx);
    for (size_t t = 0; t < job.n; t++) {
        const double *p = job.p + t * np, *w = job.w ? job.w + t * ny : NULL;
        double *y = job.y + t * ny;
        const int two_stages = job.predict && (!predictor || has_nan(w, ny));
        const double *matrices = job.predict && !two_stages ? predictor : plant;
        if (job.states) copy(job.states + t * nx, z, nx);
        copy(z + nx, job.u + t * nu, nu);
        z[nx + nu] = 1;
        if (w) copy(z + noise, w, ny);
        const size_t width = w ? noise + ny : noise;
        apply(vectors, fused, 0, (matrix_sum){matrices, p, z, np, two_stages ? noise : width, rows, size, 1}, next);
        if (two_stages) {
            /* y may be the caller's w, so the measurement is read from its copy in z. */
            SCALAR_LOOP for (size_t k = 0; k < ny; k++) {
                const double measured = z[noise + k];
                y[k] = next[nx + k];
                z[noise + k] = error_of(measured, y[k]);
            }
            /* This also turns the prediction in `next` into the measurement. */
            apply(vectors, fused, 1, (matrix_sum){matrices + noise * rows, p, z + noise, np, ny, rows, size, 1}, next);
        } else {
            copy(y, next + nx, ny);
        }
        for (size_t k = 0; k < nf; k++) {
            const lpvc_function *f = &r->functions[k];
            double slope;
            const double mu = function_value(f, next[nx + f->output], &slope);
            apply(vectors, 1, 1, (matrix_sum){plant + (1 + np + k) * size, NULL, z, 0, width, rows, size, mu}, next);
        }
        double *const done = z;
        z = next;
        next = done;
    }
    copy(job.x, z, nx);
}

#define DEFINE_HEIGHT(vectors)                                               \
    NOINLINE void run_height_##vectors(const lpvc_runner *r, const run *job) \
    {                                                                        \
        if (r->np == 0) run_general(vectors, 1, 0, r, job);                  \
        else if (r->np == 1) run_general(vectors, 2, 1, r, job);             \
        else run_general(vectors, FUSED_MATRICES, r->np, r, job);             \
    }
DEFINE_HEIGHT(1) DEFINE_HEIGHT(2) DEFINE_HEIGHT(3) DEFINE_HEIGHT(4)

NOINLINE void run_any_height(const lpvc_runner *r, const run *job)
{
    switch (r->rows / LANES) {
    case 1: run_height_1(r, job); break;
    case 2: run_height_2(r, job); break;
    case 3: run_height_3(r, job); break;
    case 4: run_height_4(r, job); break;
    default: run_general(0, 1, r->np, r, job);
    }
}

/* ---- Models whose state and outputs fit in a few registers ---- */

INLINE vec scheduled(const double *column, size_t matrix_size, const double *p, const size_t np)
{
    vec sum = LOAD(column);
    for (size_t s = 0; s < np; s++) sum += LOAD(column + (s + 1) * matrix_size) * p[s];
    return sum;
}

/* A run stops at a missing output, or goes through such gaps. Where the output equation is scheduled, a predictor
 * takes two stages, of which the second adds K e. */
enum { UNTIL_GAP, THROUGH_GAPS, IN_STAGES };

/* What u, the constant and w add through one matrix, whose columns for them begin here. */
INLINE vec driven(const int gaps, const double *columns, size_t rows, const double *u, const size_t nu,
                  const double *w, const size_t nw)
{
    vec sum = LOAD(columns + nu * rows);
    for (size_t j = 0; j < nu; j++) sum += LOAD(columns + j * rows) * u[j];
    for (size_t j = 0; j < nw; j++)
        sum += LOAD(columns + (nu + 1 + j) * rows) * (gaps ? kept_if(w[j] == w[j], w[j]) : w[j]);
    return sum;
}

/* One vector of the next state and the outputs. Each scheduling function acts on all columns in one turn. */
INLINE vec next_vector(const int gaps, const size_t nx, const size_t np, const size_t nu, const size_t nw,
                       const double *matrix, size_t rows, size_t size, const double *p, const double *u,
                       const double *w, const vec *state)
{
    vec column[SMALL_ROWS], even = driven(gaps, matrix + nx * rows, rows, u, nu, w, nw), odd = ZERO;
    UNROLL for (size_t j = 0; j < nx; j++) column[j] = LOAD(matrix + j * rows);
    for (size_t s = 0; s < np; s++) {
        matrix += size;
        even += driven(gaps, matrix + nx * rows, rows, u, nu, w, nw) * p[s];
        UNROLL for (size_t j = 0; j < nx; j++) column[j] += LOAD(matrix + j * rows) * p[s];
    }
    UNROLL for (size_t j = 0; j < nx; j++) {
        const vec x = SPREAD(state[j / LANES], j % LANES);
        if (nx > 3 && j % 2) odd += column[j] * x;
        else even += column[j] * x;
    }
    if (nx > 3) even += odd;
    return even;
}

/* Runs from `start`, and returns where it stopped. `nw` is ny, or 0 if no w enters with u.
 * A sample with all its outputs gives the same bits in the first two modes. */
INLINE size_t run_small(const int mode, const size_t nx, const size_t np, const size_t nu, const size_t ny,
                        const size_t nw, const lpvc_runner *r, const run *given, size_t start)
{
    const int gaps = mode == THROUGH_GAPS, corrects = mode == IN_STAGES || (gaps && ny > 1);
    const run job = *given;
    const size_t vectors = nx / LANES + 1, rows = vectors * LANES, size = (nx + nu + 1 + ny) * rows;
    const double *const choices[] = {r->plant, r->predictor}, *matrices = choices[job.predict && mode != IN_STAGES];
    double *const spill = r->z;
    vec state[SMALL_VECTORS];
    copy(spill, job.x, nx);
    UNROLL for (size_t v = 0; v < vectors; v++) state[v] = LOAD(spill + v * LANES);

    size_t t = start;
    for (; t < job.n; t++) {
        const double *p = job.p + t * np;
        if (mode == UNTIL_GAP && job.predict && has_nan(job.w + t * ny, ny)) break;
        /* Without its only output, the predictor is the plant. */
        if (gaps && ny == 1) matrices = choices[job.w[t] == job.w[t]];
        if (job.states) UNROLL for (size_t j = 0; j < nx; j++) job.states[t * nx + j] = spill[j];
        vec next[SMALL_VECTORS];
        UNROLL for (size_t v = 0; v < vectors; v++)
            next[v] = next_vector(gaps, nx, np, nu, nw, matrices + v * LANES, rows, size, p, job.u + t * nu,
                                  nw ? job.w + t * ny : NULL, state);
        UNROLL for (size_t v = 0; v < vectors; v++) AT(spill + v * LANES) = state[v] = next[v];
        for (size_t j = 0; corrects && j < ny; j++) {
            /* In a gap, a missing output went in as zero, and its prediction now follows. */
            const double w = job.w[t * ny + j], *gain = matrices + (nx + nu + 1 + j) * rows;
            const double share = kept_if((w == w) != gaps, 1);
            vec news = SPREAD(next[vectors - 1], (nx + j) % LANES);
            if (!gaps) news = kept_if(w == w, w) - news;
            UNROLL for (size_t v = 0; v < vectors; v++)
                state[v] += (scheduled(gain + v * LANES, size, p, np) * share) * news;
        }
        copy(job.y + t * ny, spill + nx, ny);
        if (corrects) UNROLL for (size_t v = 0; v < vectors; v++) AT(spill + v * LANES) = state[v];
    }
    copy(job.x, spill, nx);
    return t;
}

/* Loops over one channel, or over a few scheduling functions, cost more than their bodies unless their lengths are known. */
INLINE size_t run_sized(const int mode, const size_t nx, const lpvc_runner *r, const run *job, size_t t)
{
    const size_t nu = r->nu, ny = r->ny, np = r->np, nw = job->w && mode != IN_STAGES ? ny : 0;
    const int has_w = mode == THROUGH_GAPS || nw, few = mode != IN_STAGES;
    if (nu == 1 && ny == 1 && has_w) {
        if (np == 1) return run_small(mode, nx, 1, 1, 1, 1, r, job, t);
        return run_small(mode, nx, np, 1, 1, 1, r, job, t);
    }
    if (nu == 1 && ny == 1) {
        if (few && np == 1) return run_small(mode, nx, 1, 1, 1, 0, r, job, t);
        return run_small(mode, nx, np, 1, 1, 0, r, job, t);
    }
    if (few && np == 0) return run_small(mode, nx, 0, nu, ny, nw, r, job, t);
    if (few && np == 1) return run_small(mode, nx, 1, nu, ny, nw, r, job, t);
    if (few && np == 2) return run_small(mode, nx, 2, nu, ny, nw, r, job, t);
    return run_small(mode, nx, np, nu, ny, nw, r, job, t);
}

#define DEFINE_RUN(name, mode, nx) \
    NOINLINE size_t name##_##nx(const lpvc_runner *r, const run *job, size_t t) { return run_sized(mode, nx, r, job, t); }
#define DEFINE_ORDER(nx) \
    DEFINE_RUN(until_gap, UNTIL_GAP, nx) DEFINE_RUN(through_gaps, THROUGH_GAPS, nx) DEFINE_RUN(in_stages, IN_STAGES, nx)
DEFINE_ORDER(1) DEFINE_ORDER(2) DEFINE_ORDER(3) DEFINE_ORDER(4) DEFINE_ORDER(5) DEFINE_ORDER(6) DEFINE_ORDER(7)

#define EACH_ORDER(name) {NULL, name##_1, name##_2, name##_3, name##_4, name##_5, name##_6, name##_7}

void KERNEL(recursion)(lpvc_runner *r, const run *job)
{
    typedef size_t (*small_run)(const lpvc_runner *, const run *, size_t);
    static const small_run until_gap[SMALL_ROWS] = EACH_ORDER(until_gap);
    static const small_run through_gaps[SMALL_ROWS] = EACH_ORDER(through_gaps);
    static const small_run in_stages[SMALL_ROWS] = EACH_ORDER(in_stages);
    const int small = r->nx && r->nx < SMALL_ROWS && r->rows == (r->nx / LANES + 1) * LANES;
    if (!small || r->nf) {
        run_any_height(r, job);
    } else if (job->predict && !r->predictor) {
        in_stages[r->nx](r, job, 0);
    } else {
        const size_t gap = until_gap[r->nx](r, job, 0);
        if (gap < job->n) through_gaps[r->nx](r, job, gap);
    }
}
