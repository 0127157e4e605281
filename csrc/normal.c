/* Feeding a record through the normal equations, tile by tile. Memory does not
 * depend on the record's length. */
#include <string.h>

#include "arena.h"
#include "normal.h"
#include "subnormal.h"

#define ERROR_TILE 256

/* Each tile of J costs a pass over J'J, so it is deeper the further away J'J lies. */
static size_t jacobian_rows(size_t columns)
{
    if (columns <= 64) return 40;  /* J itself stays in the first-level cache */
    if (columns <= 384) return 96; /* J and J'J share a second-level cache of 1 MB */
    return 256;                    /* one vector of J fills half of the first level */
}

static size_t count_weights(lpvc_normal *w)
{
    const lpvc_runner *r = w->runner;
    for (size_t j = 0; r->map.signals && j < r->nx + r->nu + r->p_width; j++) w->free_arguments += r->map.is_free[j];
    return r->map.hidden * (w->free_arguments + 1) + r->map.signals * (r->map.hidden + 1);
}

static void carve_map(arena *a, lpvc_normal *w)
{
    const lpvc_runner *r = w->runner;
    const map_layout *map = &r->map;
    const size_t lanes = r->kernels->lanes;
    w->signal_size = r->rows + round_up(w->stride - w->map_column, lanes) + 2 * w->margin;
    w->units = arena_doubles(a, w->tile, map->hidden_rows + map->signal_rows);
    w->signal_terms = arena_doubles(a, NORMAL_BATCH * map->signals, w->signal_size);
    w->map_rows = arena_doubles(a, map->signals * map->hidden_rows + map->hidden * r->rows, 1);
    w->map_scratch = arena_doubles(a, map->hidden_rows + r->rows + w->free_arguments + 1, 1);
}

static lpvc_normal *carve(arena *a, lpvc_normal *w, lpvc_runner *r, int predict,
                          size_t output_nmu, int equations, const unsigned char *chosen)
{
    const size_t nx = r->nx, ny = r->ny, lanes = r->kernels->lanes, inputs = nx + r->nu + 1;
    lpvc_normal *home = arena_take(a, 1, sizeof *w);
    *w = (lpvc_normal){.runner = r, .predict = predict, .nmu = r->nmu,
                       .output_nmu = output_nmu, .tile = ERROR_TILE};
    w->state_width = w->nmu * (predict ? inputs + ny : inputs);
    w->output_width = output_nmu * inputs;
    const size_t entries = nx * w->state_width + ny * w->output_width;
    w->map_column = nx + entries;
    for (size_t k = 0; chosen && k < entries; k++) w->map_column -= !chosen[k];
    w->columns = w->map_column + count_weights(w) + 1;
    w->stride = round_up(w->columns, NORMAL_PADDING);
    const int blocked = !nx || nx > STEPPED_ORDER;
    if (equations) {
        w->tile = round_up(jacobian_rows(w->stride), ny) / ny;
        if (blocked) w->tile = round_up(w->tile, NORMAL_BATCH);
    }
    w->x = arena_doubles(a, nx, 1);
    w->errors = arena_doubles(a, ny, ny);
    w->y_hat = arena_doubles(a, w->tile, ny);
    w->gap_errors = arena_doubles(a, w->tile, ny);
    if (r->polynomials.channels) w->polynomials = arena_doubles(a, w->tile, r->np);
    if (!equations) return home;

    w->height = blocked ? round_up(nx, 4) : nx;
    /* The blocked recursion reads `height` columns of A and of C. */
    w->matrix_size = round_up(larger((nx + ny) * w->height + ny * nx + w->height - nx, w->height * w->height), lanes);
    w->z_size = round_up(inputs + ny, lanes);
    /* Zeros lie before, between and after the lists of direct terms: two that the rows share, or one for each row. */
    w->margin = (blocked ? PRODUCT_VECTORS : 1) * lanes;
    const size_t terms = chosen ? w->map_column - nx : w->state_width + w->output_width;
    w->direct_size = round_up(terms + (1 + (chosen ? nx + ny : 2)) * w->margin, lanes);
    w->rows = arena_take(a, nx + ny, sizeof(row_terms));
    if (chosen) w->chosen = arena_take(a, terms, sizeof(chosen_term));
    w->gram = arena_doubles(a, w->stride, w->stride);
    w->weight = arena_doubles(a, ny, ny);
    w->sensitivity = arena_doubles(a, w->stride, w->height);
    /* The vectors of J lie one spare row apart, which keeps them out of each other's cache sets. */
    w->jacobian_gap = (w->tile * ny + 1) * lanes;
    w->jacobian = arena_doubles(a, w->stride / lanes, w->jacobian_gap);
    w->plant_matrices = arena_doubles(a, w->nmu, w->matrix_size);
    w->states = arena_doubles(a, w->tile, nx);
    w->z = arena_doubles(a, w->tile, w->z_size);
    w->mu = arena_doubles(a, w->tile, w->nmu + r->nf);
    w->matrices = arena_doubles(a, NORMAL_BATCH, w->matrix_size);
    w->direct = arena_doubles(a, NORMAL_BATCH, w->direct_size);
    if (blocked) {
        w->channels = w->height + ny + r->map.signals;
        w->reach_size = round_up(w->height + NORMAL_BATCH * ny, lanes);
        w->reach = arena_doubles(a, (1 + NORMAL_BATCH) * w->channels, w->reach_size);
        w->scratch = arena_doubles(a, w->height, PRODUCT_VECTORS * lanes);
    } else {
        w->direct_offset = arena_take(a, times(w->stride / lanes, nx + ny), sizeof(int32_t));
    }
    w->gaps = arena_take(a, w->tile * ny, sizeof(size_t));
    if (r->map.signals) carve_map(a, w);
    return home;
}

static void copy_plant_matrices(lpvc_normal *w)
{
    const lpvc_runner *r = w->runner;
    const size_t nx = r->nx, ny = r->ny, noise = nx + r->nu + 1;
    for (size_t s = 0; s < w->nmu; s++) {
        const double *plant = r->plant + s * r->columns * r->rows;
        double *A = w->plant_matrices + s * w->matrix_size;
        double *F = A + nx * w->height, *C = F + ny * w->height;
        for (size_t i = 0; i < nx; i++) {
            for (size_t j = 0; j < nx; j++) A[j * w->height + i] = plant[j * r->rows + i];
            for (size_t k = 0; k < ny; k++) {
                if (w->predict) F[k * w->height + i] = -plant[(noise + k) * r->rows + i];
                C[k * nx + i] = plant[i * r->rows + nx + k];
            }
        }
    }
}

static void copy_map_rows(lpvc_normal *w)
{
    const lpvc_runner *r = w->runner;
    const map_layout *map = &r->map;
    for (size_t i = 0; i < map->hidden; i++) {
        double *of_state = w->map_rows + map->signals * map->hidden_rows + i * r->rows;
        for (size_t k = 0; k < map->signals; k++)
            w->map_rows[k * map->hidden_rows + i] = map->second[i * map->signal_rows + k];
        for (size_t j = 0; j < r->nx; j++) of_state[j] = map->first[j * map->hidden_rows + i];
    }
}

static void list_direct_terms(lpvc_normal *w, const unsigned char *chosen)
{
    const size_t nx = w->runner->nx;
    for (size_t row = 0, column = nx; row < nx + w->runner->ny; column += w->rows[row++].width) {
        const size_t width = row < nx ? w->state_width : w->output_width;
        const size_t signals = width / (row < nx ? w->nmu : w->output_nmu);
        if (!chosen) {
            w->rows[row] = (row_terms){column, width, row < nx ? w->margin : 2 * w->margin + w->state_width};
            continue;
        }
        row_terms own = {column, 0, column - nx + (1 + row) * w->margin};
        for (size_t k = 0; k < width; k++)
            if (*chosen++) {
                w->chosen[column - nx + own.width] =
                    (chosen_term){(uint32_t)(k / signals), (uint32_t)(k % signals), (uint32_t)(own.list + own.width)};
                own.width++;
            }
        w->rows[row] = own;
    }
}

/* A vector of any row's direct terms is a window on a list with zeros around it, and needs no mask. */
static void locate_direct_terms(lpvc_normal *w)
{
    const size_t rows = w->runner->nx + w->runner->ny, lanes = w->runner->kernels->lanes;
    int32_t *offset = w->direct_offset;
    for (size_t column = 0; column < w->stride; column += lanes)
        for (const row_terms *row = w->rows; row < w->rows + rows; row++) {
            const int meets = row->width && column + lanes > row->column && column < row->column + row->width;
            *offset++ = meets ? (int32_t)(row->list + column - row->column) : 0;
        }
}

size_t lpvc_normal_size(lpvc_runner *runner, int predict, size_t output_nmu, int equations,
                        const unsigned char *chosen)
{
    if (!runner || !output_nmu || output_nmu > runner->nmu - runner->nf) return 0;
    arena a = arena_open(NULL);
    lpvc_normal w;
    carve(&a, &w, runner, predict, output_nmu, equations, chosen);
    return arena_size(&a);
}

lpvc_status lpvc_normal_init(void *workspace, size_t bytes, lpvc_runner *runner, int predict,
                             size_t output_nmu, int equations, const unsigned char *chosen,
                             const double *weight, lpvc_normal **normal)
{
    const size_t needed = lpvc_normal_size(runner, predict, output_nmu, equations, chosen);
    if (!needed || !workspace || !normal || (equations && !weight)) return LPVC_BAD_ARGUMENT;
    if (bytes < needed) return LPVC_SMALL_WORKSPACE;
    memset(workspace, 0, needed);
    arena a = arena_open(workspace);
    lpvc_normal w;
    *normal = carve(&a, &w, runner, predict, output_nmu, equations, chosen);
    if (equations) {
        memcpy(w.weight, weight, runner->ny * runner->ny * sizeof(double));
        copy_plant_matrices(&w);
        copy_map_rows(&w);
        list_direct_terms(&w, chosen);
        if (w.direct_offset) locate_direct_terms(&w);
    }
    **normal = w;
    return LPVC_OK;
}

void lpvc_normal_start(lpvc_normal *w, const double *x0)
{
    const size_t nx = w->runner->nx, lanes = w->runner->kernels->lanes;
    for (size_t i = 0; i < nx; i++) w->x[i] = x0[i];
    if (!w->sensitivity) return;
    memset(w->sensitivity, 0, w->stride * w->height * sizeof(double));
    for (size_t i = 0; i < nx; i++) w->sensitivity[(i / lanes * w->height + i) * lanes + i % lanes] = 1;
}

static double error_product(const lpvc_normal *w, size_t n, const double *y, size_t i, size_t j)
{
    const size_t ny = w->runner->ny;
    const double *e = w->gap_errors;
    double sum = 0;
    if (w->had_gaps)
        for (size_t t = 0; t < n * ny; t += ny) sum += e[t + i] * e[t + j];
    else
        for (size_t t = 0; t < n * ny; t += ny) sum += (y[t + i] - w->y_hat[t + i]) * (y[t + j] - w->y_hat[t + j]);
    return sum;
}

static void fill_gaps(lpvc_normal *w, size_t n, const double *y)
{
    const size_t values = n * w->runner->ny;
    const double *y_hat = w->y_hat;
    double *e = w->gap_errors;
    /* Apart, each of these loops vectorises. */
    for (size_t i = 0; i < values; i++) e[i] = y[i] - y_hat[i];
    for (size_t i = 0; i < values; i++) {
        const double error = e[i];
        e[i] = y[i] == y[i] ? error : 0;
    }
    w->had_gaps = 1;
}

static void notice_gaps(lpvc_normal *w, size_t n, const double *y)
{
    for (size_t i = 0; i < n * w->runner->ny && !w->had_gaps; i++) w->had_gaps = y[i] != y[i];
}

static void add_errors(lpvc_normal *w, size_t n, const double *y)
{
    const size_t ny = w->runner->ny;
    if (w->had_gaps) fill_gaps(w, n, y);
    for (size_t i = 0; i < ny; i++)
        for (size_t j = 0; j <= i; j++) {
            double sum = error_product(w, n, y, i, j);
            /* The sum itself shows a missing output, so whole records pay for no search. */
            if (sum != sum && !w->had_gaps) {
                fill_gaps(w, n, y);
                sum = error_product(w, n, y, i, j);
            }
            w->errors[j * ny + i] = w->errors[i * ny + j] += sum;
        }
}

lpvc_status lpvc_normal_update(lpvc_normal *w, normal_task task, size_t n, const double *y,
                               const double *u, const double *p)
{
    lpvc_runner *r = w->runner;
    if (task == NORMAL_EQUATIONS && !w->gram) return LPVC_BAD_ARGUMENT;
    lpvc_status status = LPVC_OK;
    w->warming_up = task == NORMAL_WARM_UP;
    const unsigned mode = flush_subnormals();
    for (size_t t = 0; t < n; t += w->tile) {
        const double *measured = y + t * r->ny;
        run job = {smaller(w->tile, n - t), w->predict, r->nu ? u + t * r->nu : y,
                   r->p_width ? p + t * r->p_width : y, w->predict ? measured : NULL, w->x, w->y_hat,
                   w->states, w->units};
        if (w->polynomials) {
            lpvc_evaluate_polynomials(&r->polynomials, job.n, p + t * r->polynomials.channels, w->polynomials);
            job.p = w->polynomials;
        }
        if ((status = lpvc_advance(r, &job))) break;
        job.w = measured;
        if (task != NORMAL_WARM_UP) add_errors(w, job.n, measured);
        else if (w->gram) notice_gaps(w, job.n, measured);
        if (task != NORMAL_ERRORS && w->gram) r->kernels->sensitivities(w, &job);
        if (task == NORMAL_EQUATIONS) r->kernels->rank_update(w, job.n);
    }
    restore_subnormals(mode);
    return status;
}

void lpvc_normal_copy_gram(const lpvc_normal *w, double *square)
{
    enum { BAND = CACHE_LINE / sizeof(double) }; /* rows at once, whose mirror images then fill whole lines */
    const size_t nx = w->runner->nx, side = w->columns - nx;
    const double *gram = w->gram + nx * w->stride + nx;
    for (size_t top = 0; top < side; top += BAND)
        for (size_t j = top; j < side; j++)
            for (size_t i = top; i < smaller(top + BAND, j + 1); i++)
                square[i * side + j] = square[j * side + i] = gram[i * w->stride + j];
}

void lpvc_normal_copy_sensitivity(const lpvc_normal *w, double *rows)
{
    const size_t lanes = w->runner->kernels->lanes;
    for (size_t i = 0; i < w->runner->nx; i++)
        for (size_t j = 0; j < w->columns; j++)
            rows[i * w->columns + j] = w->sensitivity[(j / lanes * w->height + i) * lanes + j % lanes];
}

void lpvc_normal_take_initial(lpvc_normal *w, double *rows)
{
    for (size_t i = 0; i < w->runner->nx; i++)
        for (size_t j = 0; j < w->columns; j++)
            rows[i * w->columns + j] = w->gram[smaller(i, j) * w->stride + larger(i, j)];
    memset(w->gram, 0, w->runner->nx * w->stride * sizeof(double));
}
