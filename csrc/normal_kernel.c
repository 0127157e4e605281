/* One tile of the Jacobian, from the sensitivities. */
#include "missing.h"
#include "normal.h"

/* z = [x; u; 1; e] and mu for each sample, with the slopes of the functions after mu. */
NOINLINE void gather_signals(lpvc_normal *w, const run *job)
{
    const lpvc_runner *r = w->runner;
    const size_t nx = r->nx, nu = r->nu, ny = r->ny, np = r->np, nf = r->nf;
    const size_t n = job->n, z_size = w->z_size, mu_size = w->nmu + nf;
    double *z = w->z, *mu = w->mu;
    for (size_t j = 0; j < nx; j++)
        for (size_t t = 0; t < n; t++) z[t * z_size + j] = job->states[t * nx + j];
    for (size_t j = 0; j < nu; j++)
        for (size_t t = 0; t < n; t++) z[t * z_size + nx + j] = job->u[t * nu + j];
    for (size_t t = 0; t < n; t++) z[t * z_size + nx + nu] = mu[t * mu_size] = 1;
    for (size_t k = 0; w->predict && k < ny; k++)
        for (size_t t = 0; t < n; t++)
            z[t * z_size + nx + nu + 1 + k] = error_of(job->w[t * ny + k], job->y[t * ny + k]);
    for (size_t s = 0; s < np; s++)
        for (size_t t = 0; t < n; t++) mu[t * mu_size + 1 + s] = job->p[t * r->p_width + s];
    const size_t units = r->map.hidden_rows + r->map.signal_rows;
    for (size_t k = 0; k < r->map.signals; k++)
        for (size_t t = 0; t < n; t++) mu[t * mu_size + 1 + np + k] = w->units[t * units + r->map.hidden_rows + k];
    for (size_t k = 0; k < nf; k++) {
        const lpvc_function *f = &r->functions[k];
        for (size_t t = 0; t < n; t++) {
            const double measured = job->w[t * ny + f->output], computed = job->y[t * ny + f->output];
            const int is_measured = w->predict && measured == measured;
            const double y = kept_if(is_measured, measured) + kept_if(!is_measured, computed);
            double slope;
            mu[t * mu_size + 1 + np + k] = function_value(f, y, &slope);
            mu[t * mu_size + w->nmu + k] = kept_if(!is_measured, slope);
        }
    }
}

static void find_gaps(lpvc_normal *w, const run *job)
{
    const size_t rows = job->n * w->runner->ny;
    size_t count = 0, *gaps = w->gaps;
    for (size_t row = 0; row < rows; row++) {
        gaps[count] = row;
        count += job->w[row] != job->w[row];
    }
    w->gap_count = count;
}

/* mu (x) z, for the first `width` entries of z. Later stores cover what earlier ones overran. */
INLINE void write_products(double *list, const double *mu, size_t nmu, const double *z, size_t width)
{
    if (width <= LANES)
        for (size_t s = 0; s < nmu; s++) AT(list + s * width) = LOAD(z) * mu[s];
    else
        for (size_t s = 0; s < nmu; s++)
            for (size_t j = 0; j < width; j += LANES) AT(list + s * width + j) = LOAD(z + j) * mu[s];
    AT(list + nmu * width) = ZERO;
}

/* An output that is not measured moves the next state through each function of it. */
NOINLINE void add_scheduling_feedback(const lpvc_normal *w, const double *z, const double *slopes, double *F)
{
    const lpvc_runner *r = w->runner;
    const size_t width = w->predict ? r->columns : r->columns - r->ny;
    for (size_t k = 0; k < r->nf; k++) {
        const double *matrix = r->plant + (1 + r->np + k) * r->columns * r->rows;
        double *column = F + r->functions[k].output * w->height;
        for (size_t i = 0; i < r->nx; i++) {
            double drive = 0;
            for (size_t j = 0; j < width; j++) drive += matrix[j * r->rows + i] * z[j];
            column[i] += drive * slopes[k];
        }
    }
}

/* A predictor's gain has nothing to act on where an output is missing. */
INLINE void drop_gains(const lpvc_normal *w, const double *measured, double *F)
{
    for (size_t k = 0; k < w->runner->ny; k++) {
        const double share = kept_if(measured[k] == measured[k], 1);
        for (size_t i = 0; i < w->height; i++) F[k * w->height + i] *= share;
    }
}

INLINE void prepare_samples(const int gaps, lpvc_normal *w, const run *job, size_t first, size_t n)
{
    const lpvc_normal c = *w; /* a copy, which the stores below cannot alias */
    const size_t nx = c.runner->nx, nf = c.runner->nf, inputs = nx + c.runner->nu + 1;
    const size_t state_inputs = c.state_width / c.nmu;
    for (size_t t = 0; t < n; t++) {
        const double *z = c.z + (first + t) * c.z_size, *mu = c.mu + (first + t) * (c.nmu + nf);
        double *matrices = c.matrices + t * c.matrix_size, *list = c.direct + t * c.direct_size + c.margin;
        for (size_t i = 0; i < c.matrix_size; i += LANES) {
            vec sum = LOAD(c.plant_matrices + i);
            for (size_t s = 1; s < c.nmu; s++) sum += LOAD(c.plant_matrices + s * c.matrix_size + i) * mu[s];
            AT(matrices + i) = sum;
        }
        if (gaps) drop_gains(w, job->w + (first + t) * c.runner->ny, matrices + nx * c.height);
        if (nf && (gaps || !c.predict)) add_scheduling_feedback(w, z, mu + c.nmu, matrices + nx * c.height);
        if (c.chosen) continue;
        write_products(list, mu, c.nmu, z, state_inputs);
        write_products(list + c.state_width + c.margin, mu, c.output_nmu, z, inputs);
    }
    for (size_t k = 0; c.chosen && k < c.map_column - nx; k++) {
        const chosen_term term = c.chosen[k];
        const double *z = c.z + first * c.z_size + term.signal, *mu = c.mu + first * (c.nmu + nf) + term.function;
        double *place = c.direct + term.place;
        UNROLL for (size_t t = 0; t < n; t++) place[t * c.direct_size] = mu[t * (c.nmu + nf)] * z[t * c.z_size];
    }
}

/* For each sample and signal: its column of V, its slopes in the weights, and its share of A(t) and C(t). */
INLINE void prepare_map(const size_t nx, const size_t ny, const size_t height, const lpvc_normal *w,
                        const run *job, size_t first, size_t n)
{
    const lpvc_normal c = *w;
    const lpvc_runner r = *c.runner;
    const map_layout m = r.map;
    const size_t rows = (nx + ny + LANES - 1) / LANES * LANES, width = c.predict ? r.columns : r.columns - ny;
    const double *of_state = c.map_rows + m.signals * m.hidden_rows;
    double *by_unit = c.map_scratch, *by_state = by_unit + m.hidden_rows, *arguments = by_state + rows;
    for (size_t t = 0; t < n; t++) {
        const double *z = c.z + (first + t) * c.z_size, *p = job->p + (first + t) * r.p_width;
        const double *h = c.units + (first + t) * (m.hidden_rows + m.signal_rows), *s = h + m.hidden_rows;
        double *A = c.matrices + t * c.matrix_size, *C = A + (nx + ny) * height, *end = arguments;
        for (size_t j = 0; j < nx + r.nu; j++)
            if (m.is_free[j]) *end++ = z[j];
        for (size_t j = 0; j < r.p_width; j++)
            if (m.is_free[nx + r.nu + j]) *end++ = p[j];
        *end = 1;

        for (size_t k = 0; k < m.signals; k++) {
            const double *matrix = r.plant + (1 + r.np + k) * r.columns * rows, slope = 1 - s[k] * s[k];
            double *V = c.signal_terms + (t * m.signals + k) * c.signal_size, *list = V + rows + c.margin;
            double *own_row = list + (c.free_arguments + 1) * m.hidden + k * (m.hidden + 1);
            for (size_t i = 0; i < rows; i += LANES) {
                vec sum = ZERO;
                for (size_t j = 0; j < width; j++) sum += LOAD(matrix + j * rows + i) * z[j];
                AT(V + i) = sum;
            }
            for (size_t i = 0; i < m.hidden_rows; i += LANES)
                AT(by_unit + i) = LOAD(c.map_rows + k * m.hidden_rows + i) * slope * (1.0 - LOAD(h + i) * LOAD(h + i));
            write_products(list, arguments, c.free_arguments + 1, by_unit, m.hidden);
            for (size_t i = 0; i < m.hidden_rows; i += LANES) AT(own_row + i) = LOAD(h + i) * slope;
            own_row[m.hidden] = slope;
            if (!m.reads_state) continue;

            for (size_t j = 0; j < nx; j += LANES) {
                vec sum = ZERO;
                for (size_t i = 0; i < m.hidden; i++) sum += LOAD(of_state + i * rows + j) * by_unit[i];
                AT(by_state + j) = sum;
            }
            for (size_t j = 0; j < nx; j++) {
                const double weight = by_state[j];
                UNROLL for (size_t i = 0; i < nx; i++) A[j * height + i] += V[i] * weight;
                for (size_t i = 0; i < ny; i++) C[i * nx + j] += V[nx + i] * weight;
            }
        }
    }
}

/* One step for each sample, with a vector of each row of S in registers. */
INLINE void step(const int mapped, const size_t nx, const size_t ny, const lpvc_normal *w, const run *job,
                 size_t first, size_t n)
{
    const lpvc_normal c = *w;
    const size_t gap = w->jacobian_gap, signals = c.runner->map.signals, rows = c.runner->rows;
    if (mapped) prepare_map(nx, ny, nx, w, job, first, n);
    for (size_t t = 0; t < n; t++) {
        const double *A = c.matrices + t * c.matrix_size, *F = A + nx * nx, *C = F + ny * nx;
        const double *direct = c.direct + t * c.direct_size;
        const int32_t *offset = c.direct_offset;
        double *S = c.sensitivity, *dy = c.jacobian + (first + t) * ny * LANES;
        for (size_t column = 0; column < c.stride; column += LANES) {
            vec old[STEPPED_ORDER], next[STEPPED_ORDER];
            UNROLL for (size_t j = 0; j < nx; j++) old[j] = LOAD(S + j * LANES);
            const size_t acting = mapped && column + LANES > c.map_column ? signals : 0;
            const double *V = acting ? c.signal_terms + t * signals * c.signal_size : NULL;
            const size_t window = rows + LANES + column - c.map_column;
            for (size_t k = 0; k < ny; k++) {
                vec sum = LOAD(direct + offset[nx + k]);
                UNROLL for (size_t j = 0; j < nx; j++) sum += old[j] * C[k * nx + j];
                for (size_t s = 0; s < acting; s++)
                    sum += LOAD(V + s * c.signal_size + window) * V[s * c.signal_size + nx + k];
                AT(dy + k * LANES) = sum;
            }
            UNROLL for (size_t i = 0; i < nx; i++) next[i] = LOAD(direct + offset[i]);
            UNROLL for (size_t j = 0; j < nx; j++)
                UNROLL for (size_t i = 0; i < nx; i++) next[i] += old[j] * A[j * nx + i];
            for (size_t s = 0; s < acting; s++) {
                const vec slopes = LOAD(V + s * c.signal_size + window);
                UNROLL for (size_t i = 0; i < nx; i++) next[i] += slopes * V[s * c.signal_size + i];
            }
            for (size_t k = 0; k < ny; k++) {
                const vec row = LOAD(dy + k * LANES);
                UNROLL for (size_t i = 0; i < nx; i++) next[i] += row * F[k * nx + i];
            }
            UNROLL for (size_t i = 0; i < nx; i++) AT(S + i * LANES) = next[i];
            S += nx * LANES;
            dy += gap;
            offset += nx + ny;
        }
    }
}

#define ORDER(nx)                                           \
    case nx:                                                \
        if (ny == 1) step(mapped, nx, 1, w, job, first, n); \
        else step(mapped, nx, ny, w, job, first, n);        \
        break;

INLINE void step_any(const int mapped, const lpvc_normal *w, const run *job, size_t first, size_t n)
{
    _Static_assert(STEPPED_ORDER == 6, "each stepped order needs its case");
    const size_t ny = w->runner->ny;
    switch (w->runner->nx) { ORDER(1) ORDER(2) ORDER(3) ORDER(4) ORDER(5) ORDER(6) }
}

NOINLINE void step_plain(const lpvc_normal *w, const run *job, size_t first, size_t n)
{
    step_any(0, w, job, first, n);
}

NOINLINE void step_mapped(const lpvc_normal *w, const run *job, size_t first, size_t n)
{
    step_any(1, w, job, first, n);
}

void KERNEL(sensitivities)(lpvc_normal *w, const run *job)
{
    const size_t ny = w->runner->ny, n = job->n, last = w->columns - 1;
    gather_signals(w, job);
    if (w->had_gaps) find_gaps(w, job);
    for (size_t first = 0; first < n; first += NORMAL_BATCH) {
        const size_t count = n - first < NORMAL_BATCH ? n - first : NORMAL_BATCH;
        if (w->predict && w->gap_count) prepare_samples(1, w, job, first, count);
        else prepare_samples(0, w, job, first, count);
        if (w->reach) {
            if (w->runner->map.signals) prepare_map(w->runner->nx, ny, w->height, w, job, first, count);
            KERNEL(blocked)(w, first, count);
        } else {
            (w->runner->map.signals ? step_mapped : step_plain)(w, job, first, count);
        }
    }
    double *error = w->jacobian + last / LANES * w->jacobian_gap + last % LANES;
    for (size_t row = 0; row < n * ny; row++) error[row * LANES] = job->w[row] - job->y[row];
    const size_t gap = w->jacobian_gap, vectors = w->stride / LANES, count = w->gap_count;
    for (size_t k = 0; k < count; k++) {
        double *row = w->jacobian + w->gaps[k] * LANES;
        for (size_t v = 0; v < vectors; v++) AT(row + v * gap) = ZERO;
    }
}
