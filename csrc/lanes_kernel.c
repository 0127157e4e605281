/* One tile of the normal equations, with a stretch of the records in each lane. lanes.h has the method. */
#include "lanes.h"
#include "tanh.h"

#define LANE_ROWS 3 /* down the register tile */
#define ROW(array, k) ((vec *)(array) + (k))

/* out[c][r] = (or +=) the sum over k of left[r][k] right[c][k], where left and right have rows `step` apart. */
INLINE void lane_block(const int rows, const int add, size_t depth, size_t step, const vec *left, const vec *right,
                       vec *out, size_t out_step)
{
    vec sum[LANE_COLUMNS][LANE_ROWS];
    UNROLL for (int c = 0; c < LANE_COLUMNS; c++)
        UNROLL for (int r = 0; r < rows; r++) sum[c][r] = add ? out[(size_t)c * out_step + (size_t)r] : ZERO;
    for (size_t k = 0; k < depth; k++) {
        vec a[LANE_ROWS];
        UNROLL for (int r = 0; r < rows; r++) {
            a[r] = left[(size_t)r * step + k];
            IN_REGISTER(a[r]);
        }
        UNROLL for (int c = 0; c < LANE_COLUMNS; c++) {
            vec b = right[(size_t)c * step + k];
            IN_REGISTER(b);
            UNROLL for (int r = 0; r < rows; r++) sum[c][r] += a[r] * b;
        }
    }
    UNROLL for (int c = 0; c < LANE_COLUMNS; c++)
        UNROLL for (int r = 0; r < rows; r++) out[(size_t)c * out_step + (size_t)r] = sum[c][r];
}

/* The same for any number of rows. */
INLINE void lane_strip(const size_t rows, const int add, const size_t depth, const size_t step, const vec *left,
                       const vec *right, vec *out, size_t out_step)
{
    size_t r = 0;
    /* Two blocks of two rows keep the multipliers busier than one of three and one of one. */
    for (; r + LANE_ROWS <= rows && r + 4 != rows; r += LANE_ROWS)
        lane_block(LANE_ROWS, add, depth, step, left + r * step, right, out + r, out_step);
    for (; r + 2 <= rows; r += 2) lane_block(2, add, depth, step, left + r * step, right, out + r, out_step);
    if (r < rows) lane_block(1, add, depth, step, left + r * step, right, out + r, out_step);
}

/* A map's hidden units, and its signals as the last scheduling functions. */
INLINE void evaluate_map(const lpvc_runner *r, vec *z)
{
    const map_layout *m = &r->map;
    const size_t known = r->nx + r->nu;
    vec *p = z + r->columns + r->nmu, *h = p + r->p_width;
    for (size_t i = 0; i < m->hidden; i++) {
        vec sum = ZERO + m->first[(known + r->p_width) * m->hidden_rows + i];
        for (size_t j = 0; j < r->p_width; j++) sum += p[j] * m->first[(known + j) * m->hidden_rows + i];
        for (size_t j = known; j-- > 0;) sum += z[j] * m->first[j * m->hidden_rows + i];
        h[i] = vector_tanh(sum);
    }
    for (size_t k = 0; k < m->signals; k++) {
        vec sum = ZERO + m->second[m->hidden * m->signal_rows + k];
        for (size_t i = 0; i < m->hidden; i++) sum += h[i] * m->second[i * m->signal_rows + k];
        z[r->columns + 1 + r->np + k] = vector_tanh(sum);
    }
}

/* From an effect on the next state and on the outputs to that on the next state and on the rows of J. */
INLINE void feed_back(const size_t nx, const size_t ny, const vec *gains, const vec *effect, size_t step, vec *out,
                      size_t out_step)
{
    for (size_t i = 0; i < nx + ny; i++) {
        vec sum = i < nx ? effect[i * step] : ZERO;
        for (size_t k = 0; k < ny; k++) sum += gains[i * ny + k] * effect[(nx + k) * step];
        out[i * out_step] = sum;
    }
}

/* The effects of a map's signals and hidden units, and what the state does through them. */
INLINE void add_map_effects(const size_t nx, const size_t ny, const lpvc_lanes *w, vec *scratch)
{
    const lpvc_runner *r = w->runner;
    const map_layout *m = &r->map;
    const size_t rows = nx + ny, width = w->predict ? r->columns : r->columns - ny;
    const vec *z = ROW(w->values, 0), *s = z + r->columns + 1 + r->np, *h = z + r->columns + r->nmu + r->p_width;
    vec *of_units = ROW(w->effects, ny * rows), *of_signals = of_units + m->hidden * rows;
    vec *by_state = ROW(w->by_state, 0);
    for (size_t k = 0; k < m->signals; k++) {
        const double *matrix = r->plant + (1 + r->np + k) * r->columns * r->rows;
        for (size_t i = 0; i < rows; i++) {
            vec sum = ZERO;
            for (size_t j = 0; j < width; j++) sum += z[j] * matrix[j * r->rows + i];
            scratch[i] = sum * (1.0 - s[k] * s[k]);
        }
        feed_back(nx, ny, ROW(w->gains, 0), scratch, 1, of_signals + k * rows, 1);
    }
    for (size_t unit = 0; unit < m->hidden; unit++)
        for (size_t i = 0; i < rows; i++) {
            vec sum = ZERO;
            for (size_t k = 0; k < m->signals; k++)
                sum += of_signals[k * rows + i] * m->second[unit * m->signal_rows + k];
            of_units[unit * rows + i] = sum *= 1.0 - h[unit] * h[unit];
            for (size_t j = 0; m->reads_state && j < nx; j++)
                by_state[i * nx + j] += sum * m->first[j * m->hidden_rows + unit];
        }
}

/* The sample's errors, and the matrices of the sensitivities' recursion. `next` gets the next state. */
INLINE void advance_state(const size_t nx, const size_t ny, const lpvc_lanes *w, const vec *sample, vec *weighted)
{
    const lpvc_runner *r = w->runner;
    const size_t rows = nx + ny, nu = r->nu, width = r->columns, noise = width - ny, nmu = r->nmu;
    const size_t used = w->predict ? width : noise, height = r->rows, matrix_size = width * height;
    const vec *p = sample + nu, *y = p + r->p_width, *is_there = y + ny, one = is_there[ny], counts = is_there[ny + 1];
    vec *z = ROW(w->values, 0), *mu = z + width, *e = z + noise, *M = ROW(w->matrix, 0), *next = ROW(w->next, 0);
    vec *gains = ROW(w->gains, 0);
    for (size_t j = 0; j < nu; j++) z[nx + j] = sample[j];
    z[nx + nu] = mu[0] = one;
    for (size_t s = 0; s < r->np; s++) mu[1 + s] = p[s];
    if (r->map.signals) {
        for (size_t j = 0; j < r->p_width; j++) mu[nmu + j] = p[j];
        evaluate_map(r, z);
    }
    for (size_t s = 1; s < nmu; s++)
        for (size_t j = 0; j < used; j++) {
            const double *column = r->plant + s * matrix_size + j * height;
            if (s == 1)
                for (size_t i = 0; i < rows; i++) M[i * width + j] = mu[1] * column[i] + r->plant[j * height + i];
            else
                for (size_t i = 0; i < rows; i++) M[i * width + j] += mu[s] * column[i];
        }
    for (size_t i = rows; i-- > 0;) {
        vec sum = ZERO;
        for (size_t j = noise; j-- > 0;) sum += M[i * width + j] * z[j];
        if (i >= nx) e[i - nx] = (y[i - nx] - sum) * is_there[i - nx];
        for (size_t k = 0; i < nx && w->predict && k < ny; k++) {
            sum += M[i * width + noise + k] * e[k];
            gains[i * ny + k] = -M[i * width + noise + k] * is_there[k];
        }
        next[i] = sum;
    }
    for (size_t i = 0; i < ny; i++) {
        weighted[i] = ZERO;
        for (size_t k = 0; k <= i; k++) {
            gains[(nx + i) * ny + k] = is_there[k] * counts * w->weight[i * ny + k];
            weighted[i] += gains[(nx + i) * ny + k] * e[k];
            *ROW(w->errors, i * ny + k) += e[i] * e[k] * counts;
        }
    }
    for (size_t k = 0; k < ny; k++)
        for (size_t i = 0; i < rows; i++) *ROW(w->effects, k * rows + i) = gains[i * ny + k];
    for (size_t j = 0; j < nx; j++) feed_back(nx, ny, gains, M + j, width, ROW(w->by_state, j), nx);
}

INLINE void advance_sensitivities(const size_t nx, const size_t ny, const lpvc_lanes *w, const vec *old, vec *new,
                                  vec *J)
{
    const size_t depth = w->depth, columns = w->columns, padded = w->padded;
    const vec *by_state = ROW(w->by_state, 0), *values = ROW(w->values, 0), *effects = ROW(w->effects, 0);
    const lane_term *terms = w->terms;
    for (size_t first = 0; first < padded; first += LANE_COLUMNS) {
        lane_strip(nx, 0, nx, nx, by_state, old + first * nx, new + first * nx, nx);
        lane_strip(ny, 0, nx, nx, by_state + nx * nx, old + first * nx, J + first * depth, depth);
    }
    for (size_t c = nx; c < w->state_columns; c++)
        new[terms[c].target] += values[terms[c].first] * values[terms[c].second];
    for (size_t c = w->state_columns; c + 1 < columns; c++) {
        const vec direct = values[terms[c].first] * values[terms[c].second], *effect = effects + terms[c].target;
        for (size_t i = 0; i < nx; i++) new[c * nx + i] += effect[i] * direct;
        for (size_t k = 0; k < ny; k++) J[c * depth + k] += effect[nx + k] * direct;
    }
}

INLINE void advance(const size_t nx, const size_t ny, lpvc_lanes *shared, size_t n)
{
    /* Copies, which the stores below cannot alias. */
    const lpvc_runner runner = *shared->runner;
    lpvc_lanes w = *shared;
    w.runner = &runner;
    for (size_t t = 0; t < n; t++) {
        vec *J = ROW(w.jacobian, t * ny), *x = ROW(w.values, 0), *spare = ROW(w.spare, 0);
        vec *weighted = ROW(w.next, nx + ny), *scratch = weighted + ny;
        advance_state(nx, ny, &w, ROW(w.samples, t * w.sample_size), weighted);
        if (runner.map.signals) add_map_effects(nx, ny, &w, scratch);
        advance_sensitivities(nx, ny, &w, ROW(w.sensitivity, 0), spare, J);
        for (size_t k = 0; k < ny; k++) J[(w.columns - 1) * w.depth + k] = weighted[k];
        for (size_t i = 0; i < nx; i++) x[i] = *ROW(w.next, i);
        w.spare = w.sensitivity;
        w.sensitivity = (double *)spare;
    }
    shared->sensitivity = w.sensitivity;
    shared->spare = w.spare;
}

/* Loops over so few rows cost more than their bodies, unless their lengths are known. */
#define DEFINE_ORDER(nx) NOINLINE void advance_##nx(lpvc_lanes *w, size_t n) { advance(nx, 1, w, n); }
DEFINE_ORDER(1) DEFINE_ORDER(2) DEFINE_ORDER(3) DEFINE_ORDER(4) DEFINE_ORDER(5) DEFINE_ORDER(6) DEFINE_ORDER(7)
DEFINE_ORDER(8)

NOINLINE void advance_any(lpvc_lanes *w, size_t n) { advance(w->runner->nx, w->runner->ny, w, n); }

void KERNEL(lane_tile)(lpvc_lanes *w, size_t n, int counts)
{
    static void (*const of_order[])(lpvc_lanes *, size_t) = {advance_any, advance_1, advance_2, advance_3, advance_4,
                                                             advance_5,   advance_6, advance_7, advance_8};
    const size_t nx = w->runner->nx, ny = w->runner->ny, depth = w->depth, padded = w->padded;
    of_order[ny == 1 && nx < sizeof of_order / sizeof *of_order ? nx : 0](w, n);
    const vec *J = ROW(w->jacobian, 0);
    vec *gram = ROW(w->gram, 0);
    for (size_t c = 0; counts && c < padded; c += LANE_COLUMNS)
        lane_strip(c + LANE_COLUMNS, 1, n * ny, depth, J, J + c * depth, gram + c * padded, padded);
}
