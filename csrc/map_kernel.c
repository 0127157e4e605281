/* The state recursion of a model with a scheduling map. Each sample waits for two tanh in a row,
 * so the matrices' products with z, which need neither, are formed meanwhile. */
#include "missing.h"
#include "runner.h"
#include "tanh.h"

/* The sum of `count` columns times z. Two chains halve the latency. */
INLINE vec add_columns(vec even, const double *column, size_t stride, const double *z, size_t count)
{
    vec odd = ZERO;
    size_t j = 0;
    for (; j + 1 < count; j += 2) {
        even += LOAD(column + j * stride) * z[j];
        odd += LOAD(column + (j + 1) * stride) * z[j + 1];
    }
    if (j < count) even += LOAD(column + j * stride) * z[j];
    if (count > 1) even += odd;
    return even;
}

INLINE void write_hidden(const map_layout *m, const size_t nx, const size_t nu, size_t np, const double *x,
                         const double *u, const double *p, double *h)
{
    const size_t rows = m->hidden_rows;
    for (size_t i = 0; i < rows; i += LANES) {
        const double *of_u = m->first + nx * rows + i, *of_p = of_u + nu * rows;
        vec sum = add_columns(LOAD(of_p + np * rows), of_u, rows, u, nu);
        for (size_t j = 0; j < np; j++) sum += LOAD(of_p + j * rows) * p[j];
        if (x) sum = add_columns(sum, m->first + i, rows, x, nx);
        AT(h + i) = vector_tanh(sum);
    }
}

/* They go after the hidden units h. */
INLINE void write_signals(const map_layout *m, double *h)
{
    const size_t rows = m->signal_rows;
    for (size_t i = 0; i < rows; i += LANES) {
        const vec bias = LOAD(m->second + m->hidden * rows + i);
        AT(h + m->hidden_rows + i) = vector_tanh(add_columns(bias, m->second + i, rows, h, m->hidden));
    }
}

/* A map that reads no state goes a layer at a time, in loops so short that the samples overlap. */
NOINLINE void map_ahead(const lpvc_runner *r, size_t n, const double *u, const double *p, double *units)
{
    const map_layout m = r->map;
    const size_t nx = r->nx, nu = r->nu, np = r->p_width, size = m.hidden_rows + m.signal_rows;
    for (size_t t = 0; t < n; t++) write_hidden(&m, nx, nu, np, NULL, u + t * nu, p + t * np, units + t * size);
    for (size_t t = 0; t < n; t++) write_signals(&m, units + t * size);
}

INLINE void run_mapped(const size_t nx, const size_t nu, const size_t ny, const lpvc_runner *runner, const run *given)
{
    const run job = *given; /* copies, which the stores below cannot alias */
    const lpvc_runner r = *runner;
    const map_layout m = r.map;
    const size_t rows = (nx + ny + LANES - 1) / LANES * LANES, noise = nx + nu + 1, size = (noise + ny) * rows;
    const size_t known_nmu = 1 + r.np, nmu = known_nmu + m.signals, units = m.hidden_rows + m.signal_rows;
    double *const x = r.next, *const e = r.z; /* the outputs follow the state in x */
    SCALAR_LOOP for (size_t j = 0; j < nx; j++) x[j] = job.x[j];

    for (size_t t = 0; t < job.n; t++) {
        const double *u = job.u + t * nu, *p = job.p + t * r.p_width;
        double *h = job.units ? job.units + t * units : m.units + t % MAP_BLOCK * units, *s = h + m.hidden_rows;
        if (!m.reads_state && t % MAP_BLOCK == 0)
            map_ahead(runner, job.n - t < MAP_BLOCK ? job.n - t : MAP_BLOCK, u, p, h);
        if (job.states) for (size_t j = 0; j < nx; j++) job.states[t * nx + j] = x[j];

        if (m.reads_state) write_hidden(&m, nx, nu, r.p_width, x, u, p, h);
        for (size_t term = 0; term < nmu; term++)
            for (size_t i = 0; i < rows; i += LANES) {
                const double *matrix = r.plant + term * size + i;
                const vec drive = add_columns(LOAD(matrix + (nx + nu) * rows), matrix + nx * rows, rows, u, nu);
                AT(m.products + term * rows + i) = add_columns(drive, matrix, rows, x, nx);
            }
        if (m.reads_state) write_signals(&m, h);
        for (size_t i = 0; i < rows; i += LANES) {
            vec sum = LOAD(m.products + i);
            for (size_t k = 0; k < r.np; k++) sum += LOAD(m.products + (1 + k) * rows + i) * p[k];
            for (size_t k = 0; k < m.signals; k++) sum += LOAD(m.products + (known_nmu + k) * rows + i) * s[k];
            AT(x + i) = sum;
        }

        /* y may be the caller's w, so w is read first. */
        for (size_t k = 0; k < ny; k++) {
            if (job.w) e[k] = job.predict ? error_of(job.w[t * ny + k], x[nx + k]) : job.w[t * ny + k];
            job.y[t * ny + k] = job.w && !job.predict ? x[nx + k] + e[k] : x[nx + k];
        }
        for (size_t i = 0; job.w && i < nx; i += LANES) {
            vec sum = LOAD(x + i);
            for (size_t j = 0; j < ny; j++) {
                const double *column = r.plant + (noise + j) * rows + i;
                vec gain = LOAD(column);
                for (size_t k = 0; k < r.np; k++) gain += LOAD(column + (1 + k) * size) * p[k];
                for (size_t k = 0; k < m.signals; k++) gain += LOAD(column + (known_nmu + k) * size) * s[k];
                sum += gain * e[j];
            }
            AT(x + i) = sum;
        }
    }
    SCALAR_LOOP for (size_t j = 0; j < nx; j++) job.x[j] = x[j];
}

#define ORDER(nx) \
    case nx: run_mapped(nx, 1, 1, r, job); break;

void KERNEL(mapped_recursion)(lpvc_runner *r, const run *job)
{
    switch (r->nu == 1 && r->ny == 1 ? r->nx : 0) {
        ORDER(1) ORDER(2) ORDER(3) ORDER(4) ORDER(5) ORDER(6)
    default: run_mapped(r->nx, r->nu, r->ny, r, job);
    }
}
