/* Laying a model out for the state recursion, and the calls that run it. */
#include <math.h>
#include <string.h>

#include "arena.h"
#include "runner.h"
#include "subnormal.h"

#define MAX_PIECES (1u << 24)

static int is_zero(const double *stack, size_t size, size_t from, size_t to)
{
    for (size_t i = from * size; stack && i < to * size; i++)
        if (stack[i] != 0) return 0;
    return 1;
}

static int output_ignores(const lpvc_model *m, size_t first)
{
    const size_t nmu = 1 + m->np + m->nf;
    return is_zero(m->C, m->ny * m->nx, first, nmu) &&
           is_zero(m->D, m->ny * m->nu, first, nmu) &&
           is_zero(m->output_offset, m->ny, first, nmu);
}

static int is_valid_map(const lpvc_model *m, const lpvc_map *map)
{
    if (m->nf || map->np < m->np || !map->hidden || !map->signals) return 0;
    if (larger(map->np, larger(map->hidden, map->signals)) > MAX_DIMENSION) return 0;
    return (map->W1 || !(m->nx + m->nu + map->np)) && map->b1 && map->W2 && map->b2;
}

static int is_valid(const lpvc_model *m, const lpvc_map *map, const lpvc_polynomials *polynomials)
{
    if (!m || !m->ny || (m->nf && !m->functions) || (map && !is_valid_map(m, map))) return 0;
    if (larger(larger(m->nx, m->nu), larger(m->ny, larger(m->np, m->nf))) > MAX_DIMENSION) return 0;
    if (polynomials && (m->nf || !lpvc_polynomials_are_valid(polynomials, m->np))) return 0;
    for (size_t k = 0; k < m->nf; k++) {
        const lpvc_function *f = &m->functions[k];
        if (f->output >= m->ny || !f->pieces || f->pieces > MAX_PIECES || !f->coefficients) return 0;
        if (!(f->lower < f->upper) || !isfinite(f->upper - f->lower)) return 0;
    }
    return output_ignores(m, 1 + m->np);
}

static void carve_map(arena *a, lpvc_runner *r, const lpvc_map *given)
{
    const size_t lanes = r->kernels->lanes, arguments = r->nx + r->nu + given->np;
    map_layout *map = &r->map;
    *map = (map_layout){.hidden = given->hidden, .signals = given->signals,
                        .hidden_rows = round_up(given->hidden, lanes), .signal_rows = round_up(given->signals, lanes)};
    map->first = arena_doubles(a, arguments + 1, map->hidden_rows);
    map->second = arena_doubles(a, map->hidden + 1, map->signal_rows);
    map->is_free = arena_take(a, arguments, 1);
    map->units = arena_doubles(a, map->hidden_rows + map->signal_rows, MAP_BLOCK);
    map->products = arena_doubles(a, r->nmu, r->rows);
}

static lpvc_runner *carve(arena *a, lpvc_runner *r, const lpvc_model *m, const lpvc_map *map,
                          const lpvc_polynomials *polynomials)
{
    lpvc_runner *home = arena_take(a, 1, sizeof *r);
    *r = (lpvc_runner){.kernels = lpvc_kernels(), .nx = m->nx, .nu = m->nu, .ny = m->ny,
                       .np = m->np, .nf = m->nf, .p_width = map ? map->np : m->np,
                       .nmu = 1 + m->np + (map ? map->signals : m->nf)};
    r->rows = round_up(m->nx + m->ny, r->kernels->lanes);
    r->columns = m->nx + m->nu + 1 + m->ny;
    r->plant = arena_doubles(a, times(r->nmu, r->columns), r->rows);
    r->predictor = arena_doubles(a, times(1 + m->np, r->columns), r->rows);
    r->z = arena_doubles(a, larger(r->rows, r->columns), 1);
    r->next = arena_doubles(a, larger(r->rows, r->columns), 1);
    if (map) carve_map(a, r, map);
    if (polynomials) r->polynomials = lpvc_carve_polynomials(a, polynomials, m->np);
    r->functions = arena_take(a, m->nf, sizeof(lpvc_function));
    for (size_t k = 0; k < m->nf; k++) {
        double *copy = arena_doubles(a, m->functions[k].pieces, 4);
        if (!home) continue;
        memcpy(copy, m->functions[k].coefficients, m->functions[k].pieces * 4 * sizeof(double));
        r->functions[k] = m->functions[k];
        r->functions[k].coefficients = copy;
    }
    return home;
}

/* Copy a stack of height-by-width matrices to a corner of each scheduling function's matrix. */
static void place(lpvc_runner *r, const double *stack, size_t row, size_t column, size_t height,
                  size_t width)
{
    for (size_t s = 0; stack && s < r->nmu; s++)
        for (size_t i = 0; i < height; i++)
            for (size_t j = 0; j < width; j++)
                r->plant[(s * r->columns + column + j) * r->rows + row + i] = *stack++;
}

static void place_layer(double *columns, size_t rows, const double *W, const double *b, size_t height, size_t width)
{
    for (size_t i = 0; i < height; i++) {
        for (size_t j = 0; j < width; j++) columns[j * rows + i] = W[i * width + j];
        columns[width * rows + i] = b[i];
    }
}

static void place_map(lpvc_runner *r, const lpvc_map *given)
{
    map_layout *map = &r->map;
    const size_t arguments = r->nx + r->nu + r->p_width;
    place_layer(map->first, map->hidden_rows, given->W1, given->b1, map->hidden, arguments);
    place_layer(map->second, map->signal_rows, given->W2, given->b2, map->signals, map->hidden);
    map->reads_state = !is_zero(map->first, map->hidden_rows, 0, r->nx);
    memset(map->is_free, 1, arguments);
}

void lpvc_free_arguments(lpvc_runner *r, const unsigned char *is_free)
{
    for (size_t j = 0; r->map.signals && j < r->nx + r->nu + r->p_width; j++) r->map.is_free[j] = is_free[j] != 0;
}

static void fold_predictor(lpvc_runner *r)
{
    const size_t noise = r->columns - r->ny, size = r->columns * r->rows;
    memcpy(r->predictor, r->plant, (1 + r->np) * size * sizeof(double));
    for (size_t s = 0; s <= r->np; s++)
        for (size_t k = 0; k < r->ny; k++) {
            double *matrix = r->predictor + s * size, *gain = matrix + (noise + k) * r->rows;
            gain[r->nx + k] = 0;
            for (size_t j = 0; j < noise; j++)
                for (size_t i = 0; i < r->nx; i++)
                    matrix[j * r->rows + i] -= gain[i] * r->plant[j * r->rows + r->nx + k];
        }
}

static size_t runner_size(const lpvc_model *model, const lpvc_map *map, const lpvc_polynomials *polynomials)
{
    if (!is_valid(model, map, polynomials)) return 0;
    arena a = arena_open(NULL);
    lpvc_runner r;
    carve(&a, &r, model, map, polynomials);
    return arena_size(&a);
}

static lpvc_status runner_init(void *workspace, size_t bytes, const lpvc_model *m, const lpvc_map *map,
                               const lpvc_polynomials *polynomials, lpvc_runner **runner)
{
    const size_t needed = runner_size(m, map, polynomials);
    if (!needed || !workspace || !runner) return LPVC_BAD_ARGUMENT;
    if (bytes < needed) return LPVC_SMALL_WORKSPACE;
    memset(workspace, 0, needed);

    arena a = arena_open(workspace);
    lpvc_runner r;
    const size_t nx = m->nx, nu = m->nu, ny = m->ny, noise = nx + nu + 1;
    *runner = carve(&a, &r, m, map, polynomials);
    place(&r, m->A, 0, 0, nx, nx);
    place(&r, m->B, 0, nx, nx, nu);
    place(&r, m->state_offset, 0, nx + nu, nx, 1);
    place(&r, m->K, 0, noise, nx, ny);
    place(&r, m->C, nx, 0, ny, nx);
    place(&r, m->D, nx, nx, ny, nu);
    place(&r, m->output_offset, nx, nx + nu, ny, 1);
    for (size_t k = 0; k < ny; k++) r.plant[(noise + k) * r.rows + nx + k] = 1;
    if (map) place_map(&r, map);
    if (!map && !m->nf && output_ignores(m, 1)) fold_predictor(&r);
    else r.predictor = NULL;
    **runner = r;
    return LPVC_OK;
}

size_t lpvc_runner_size(const lpvc_model *model) { return runner_size(model, NULL, NULL); }

lpvc_status lpvc_runner_init(void *workspace, size_t bytes, const lpvc_model *model, lpvc_runner **runner)
{
    return runner_init(workspace, bytes, model, NULL, NULL, runner);
}

size_t lpvc_mapped_runner_size(const lpvc_model *model, const lpvc_map *map) { return runner_size(model, map, NULL); }

lpvc_status lpvc_mapped_runner_init(void *workspace, size_t bytes, const lpvc_model *model, const lpvc_map *map,
                                    lpvc_runner **runner)
{
    return runner_init(workspace, bytes, model, map, NULL, runner);
}

size_t lpvc_polynomial_runner_size(const lpvc_model *model, const lpvc_polynomials *polynomials)
{
    return runner_size(model, NULL, polynomials);
}

lpvc_status lpvc_polynomial_runner_init(void *workspace, size_t bytes, const lpvc_model *model,
                                        const lpvc_polynomials *polynomials, lpvc_runner **runner)
{
    return runner_init(workspace, bytes, model, NULL, polynomials, runner);
}

/* Only an exponent of all ones carries into the sign. Unlike a loop over isfinite, this one vectorises. */
static int all_finite(const double *values, size_t count)
{
    const uint64_t exponent_unit = UINT64_C(1) << 52;
    uint64_t carries = 0;
    for (size_t i = 0; i < count; i++) {
        uint64_t bits;
        memcpy(&bits, values + i, sizeof bits);
        carries |= (bits & 0x7ff * exponent_unit) + exponent_unit;
    }
    return !(carries >> 63);
}

lpvc_status lpvc_advance(lpvc_runner *r, const run *given)
{
    static double nothing[1]; /* never touched: it stands in for arrays with no entries */
    if (!r) return LPVC_BAD_ARGUMENT;
    if (!given->n) return LPVC_OK;
    run job = *given;
    if (!r->nx) job.x = nothing;
    if (!r->nu) job.u = nothing;
    if (!r->p_width) job.p = nothing;
    if (!job.x || !job.u || !job.p || !job.y || (job.predict && !job.w)) return LPVC_BAD_ARGUMENT;

    const unsigned mode = flush_subnormals();
    (r->map.signals ? r->kernels->mapped_recursion : r->kernels->recursion)(r, &job);
    restore_subnormals(mode);
    /* The matrices are dense, so a NaN or an overflow stays in the state for good. */
    return all_finite(job.x, r->nx) ? LPVC_OK : LPVC_NOT_FINITE;
}

static lpvc_status advance_in_blocks(lpvc_runner *r, const run *job)
{
    if (job->n && (!job->p || !job->y || (r->nu && !job->u))) return LPVC_BAD_ARGUMENT;
    lpvc_status status = LPVC_OK;
    /* As in one piece, a run that has diverged still writes all its outputs. */
    for (size_t t = 0; t < job->n && status != LPVC_BAD_ARGUMENT; t += POLYNOMIAL_BLOCK) {
        const run block = {smaller(POLYNOMIAL_BLOCK, job->n - t), job->predict, r->nu ? job->u + t * r->nu : NULL,
                           r->polynomials.mu, job->w ? job->w + t * r->ny : NULL, job->x, job->y + t * r->ny,
                           job->states ? job->states + t * r->nx : NULL, NULL};
        lpvc_evaluate_polynomials(&r->polynomials, block.n, job->p + t * r->polynomials.channels, r->polynomials.mu);
        status = lpvc_advance(r, &block);
    }
    return status;
}

lpvc_status lpvc_run(lpvc_runner *r, const run *job)
{
    const lpvc_status status = r && r->polynomials.channels ? advance_in_blocks(r, job) : lpvc_advance(r, job);
    return status || all_finite(job->y, job->n * r->ny) ? status : LPVC_NOT_FINITE;
}

lpvc_status lpvc_simulate(lpvc_runner *runner, size_t n, double *x, const double *u, const double *p,
                          const double *e, double *y)
{
    return lpvc_run(runner, &(run){n, 0, u, p, e, x, y, NULL, NULL});
}

lpvc_status lpvc_predict(lpvc_runner *runner, size_t n, double *x, const double *u, const double *p,
                         const double *y, double *y_hat)
{
    return lpvc_run(runner, &(run){n, 1, u, p, y, x, y_hat, NULL, NULL});
}

lpvc_status lpvc_simulate_step(lpvc_runner *runner, double *x, const double *u, const double *p,
                               const double *e, double *y)
{
    return lpvc_simulate(runner, 1, x, u, p, e, y);
}

lpvc_status lpvc_predict_step(lpvc_runner *runner, double *x, const double *u, const double *p,
                              const double *y, double *y_hat)
{
    return lpvc_predict(runner, 1, x, u, p, y, y_hat);
}
