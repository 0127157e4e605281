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

static int output_ignores(const lpvc_model *m, size_t first_letter)
{
    const size_t letters = 1 + m->np + m->nf;
    return is_zero(m->C, m->ny * m->nx, first_letter, letters) &&
           is_zero(m->D, m->ny * m->nu, first_letter, letters) &&
           is_zero(m->output_offset, m->ny, first_letter, letters);
}

static int is_valid(const lpvc_model *m)
{
    if (!m || !m->ny || (m->nf && !m->functions)) return 0;
    if (larger(larger(m->nx, m->nu), larger(m->ny, larger(m->np, m->nf))) > MAX_DIMENSION) return 0;
    for (size_t k = 0; k < m->nf; k++) {
        const lpvc_function *f = &m->functions[k];
        if (f->output >= m->ny || !f->pieces || f->pieces > MAX_PIECES || !f->coefficients) return 0;
        if (!(f->lower < f->upper) || !isfinite(f->upper - f->lower)) return 0;
    }
    return output_ignores(m, 1 + m->np);
}

static lpvc_runner *carve(arena *a, lpvc_runner *r, const lpvc_model *m)
{
    lpvc_runner *home = arena_take(a, 1, sizeof *r);
    *r = (lpvc_runner){.kernels = lpvc_kernels(), .nx = m->nx, .nu = m->nu, .ny = m->ny,
                       .np = m->np, .nf = m->nf};
    r->rows = round_up(m->nx + m->ny, r->kernels->lanes);
    r->columns = m->nx + m->nu + 1 + m->ny;
    r->plant = arena_doubles(a, times(1 + m->np + m->nf, r->columns), r->rows);
    r->predictor = arena_doubles(a, times(1 + m->np, r->columns), r->rows);
    r->z = arena_doubles(a, larger(r->rows, r->columns), 1);
    r->next = arena_doubles(a, larger(r->rows, r->columns), 1);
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

/* Copy a stack of height-by-width matrices to a corner of each letter's matrix. */
static void place(lpvc_runner *r, const double *stack, size_t row, size_t column, size_t height,
                  size_t width)
{
    for (size_t s = 0; stack && s <= r->np + r->nf; s++)
        for (size_t i = 0; i < height; i++)
            for (size_t j = 0; j < width; j++)
                r->plant[(s * r->columns + column + j) * r->rows + row + i] = *stack++;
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

size_t lpvc_runner_size(const lpvc_model *model)
{
    if (!is_valid(model)) return 0;
    arena a = arena_open(NULL);
    lpvc_runner r;
    carve(&a, &r, model);
    return arena_size(&a);
}

lpvc_status lpvc_runner_init(void *workspace, size_t bytes, const lpvc_model *m, lpvc_runner **runner)
{
    const size_t needed = lpvc_runner_size(m);
    if (!needed || !workspace || !runner) return LPVC_BAD_ARGUMENT;
    if (bytes < needed) return LPVC_SMALL_WORKSPACE;
    memset(workspace, 0, needed);

    arena a = arena_open(workspace);
    lpvc_runner r;
    const size_t nx = m->nx, nu = m->nu, ny = m->ny, noise = nx + nu + 1;
    *runner = carve(&a, &r, m);
    place(&r, m->A, 0, 0, nx, nx);
    place(&r, m->B, 0, nx, nx, nu);
    place(&r, m->state_offset, 0, nx + nu, nx, 1);
    place(&r, m->K, 0, noise, nx, ny);
    place(&r, m->C, nx, 0, ny, nx);
    place(&r, m->D, nx, nx, ny, nu);
    place(&r, m->output_offset, nx, nx + nu, ny, 1);
    for (size_t k = 0; k < ny; k++) r.plant[(noise + k) * r.rows + nx + k] = 1;
    if (!m->nf && output_ignores(m, 1)) fold_predictor(&r);
    else r.predictor = NULL;
    **runner = r;
    return LPVC_OK;
}

static int all_finite(const double *values, size_t count)
{
    for (size_t i = 0; i < count; i++)
        if (!isfinite(values[i])) return 0;
    return 1;
}

lpvc_status lpvc_run(lpvc_runner *r, const run *given)
{
    static double nothing[1]; /* never touched: it stands in for arrays with no entries */
    if (!r) return LPVC_BAD_ARGUMENT;
    if (!given->n) return LPVC_OK;
    run job = *given;
    if (!r->nx) job.x = nothing;
    if (!r->nu) job.u = nothing;
    if (!r->np) job.p = nothing;
    if (!job.x || !job.u || !job.p || !job.y || (job.predict && !job.w)) return LPVC_BAD_ARGUMENT;

    const unsigned mode = flush_subnormals();
    r->kernels->recursion(r, &job);
    restore_subnormals(mode);
    /* The matrices are dense, so a NaN or an overflow stays in the state for good. */
    const size_t checked = r->nx ? 1 : job.n;
    const int finite = all_finite(job.x, r->nx) &&
                       all_finite(job.y + (job.n - checked) * r->ny, checked * r->ny);
    return finite ? LPVC_OK : LPVC_NOT_FINITE;
}

lpvc_status lpvc_simulate(lpvc_runner *runner, size_t n, double *x, const double *u, const double *p,
                          const double *e, double *y)
{
    return lpvc_run(runner, &(run){n, 0, u, p, e, x, y, NULL});
}

lpvc_status lpvc_predict(lpvc_runner *runner, size_t n, double *x, const double *u, const double *p,
                         const double *y, double *y_hat)
{
    return lpvc_run(runner, &(run){n, 1, u, p, y, x, y_hat, NULL});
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
