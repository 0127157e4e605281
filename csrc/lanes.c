/* Feeding stretches of the records through the lanes, tile by tile. */
#include <math.h>
#include <string.h>

#include "arena.h"
#include "lanes.h"
#include "missing.h"
#include "subnormal.h"

#define TILE_ROWS 48 /* of J. Each tile costs a pass over J'J, and a deeper one would leave the first-level cache */

size_t lpvc_lane_count(void) { return lpvc_kernels()->lanes; }

/* From nx on, the rows stand for the effects. */
static void add_term(lpvc_lanes *w, size_t row, size_t first, size_t second)
{
    const size_t nx = w->runner->nx, target = row < nx ? w->columns * nx + row : (row - nx) * (nx + w->runner->ny);
    if (w->terms) w->terms[w->columns] = (lane_term){(uint32_t)target, (uint32_t)first, (uint32_t)second};
    w->columns++;
    if (row < nx) w->state_columns = w->columns;
}

/* Counts the columns, and lists their terms if there is room. */
static void list_terms(lpvc_lanes *w, size_t output_nmu, const unsigned char *chosen)
{
    const lpvc_runner *r = w->runner;
    const size_t nx = r->nx, rows = nx + r->ny, one = nx + r->nu, hidden = r->map.hidden;
    const size_t mu = r->columns, p = mu + r->nmu, units = p + r->p_width;
    w->columns = w->state_columns = nx;
    for (size_t row = 0; row < rows; row++)
        for (size_t s = 0; s < (row < nx ? r->nmu : output_nmu); s++)
            for (size_t j = 0; j < (row < nx && w->predict ? r->columns : one + 1); j++)
                if (!chosen || *chosen++) add_term(w, row, mu + s, j);
    for (size_t j = 0; hidden && j <= one + r->p_width; j++)
        for (size_t i = 0; i < hidden && (j == one + r->p_width || r->map.is_free[j]); i++)
            add_term(w, rows + i, j < one ? j : j < one + r->p_width ? p + j - one : one, one);
    for (size_t k = 0; k < r->map.signals; k++)
        for (size_t i = 0; i <= hidden; i++) add_term(w, rows + hidden + k, i < hidden ? units + i : one, one);
    w->columns++;
}

static lpvc_lanes *carve(arena *a, lpvc_lanes *w, const lpvc_runner *r, int predict, size_t output_nmu,
                         const unsigned char *chosen)
{
    const size_t nx = r->nx, ny = r->ny, rows = nx + ny, lanes = r->kernels->lanes;
    lpvc_lanes *home = arena_take(a, 1, sizeof *w);
    *w = (lpvc_lanes){.runner = r, .predict = predict, .tile = round_up(TILE_ROWS, ny) / ny,
                      .sample_size = r->nu + r->p_width + 2 * ny + 2};
    list_terms(w, output_nmu, chosen);
    w->padded = round_up(w->columns, LANE_COLUMNS);
    /* One spare row keeps the columns of J out of each other's cache sets. */
    w->depth = w->tile * ny + 1;
    w->terms = arena_take(a, w->columns, sizeof(lane_term));
    w->weight = arena_doubles(a, ny, ny);
    w->polynomials = arena_doubles(a, w->tile, r->polynomials.channels ? r->np : 0);
    w->samples = arena_doubles(a, times(w->tile, w->sample_size), lanes);
    w->values = arena_doubles(a, r->columns + r->nmu + r->p_width + r->map.hidden, lanes);
    w->matrix = arena_doubles(a, times(rows, r->columns), lanes);
    w->next = arena_doubles(a, 2 * rows + ny, lanes);
    w->gains = arena_doubles(a, rows * ny, lanes);
    w->effects = arena_doubles(a, times(ny + r->map.hidden + r->map.signals, rows), lanes);
    w->by_state = arena_doubles(a, rows * nx, lanes);
    w->sensitivity = arena_doubles(a, times(w->padded, nx), lanes);
    w->spare = arena_doubles(a, times(w->padded, nx), lanes);
    w->jacobian = arena_doubles(a, times(w->padded, w->depth), lanes);
    w->gram = arena_doubles(a, times(w->padded, w->padded), lanes);
    w->errors = arena_doubles(a, ny * ny, lanes);
    return home;
}

size_t lpvc_lanes_size(const lpvc_runner *runner, int predict, size_t output_nmu, const unsigned char *chosen)
{
    if (!runner || runner->nf || !output_nmu || output_nmu > runner->nmu) return 0;
    arena a = arena_open(NULL);
    lpvc_lanes w;
    carve(&a, &w, runner, predict, output_nmu, chosen);
    return arena_size(&a);
}

lpvc_status lpvc_lanes_init(void *workspace, size_t bytes, const lpvc_runner *runner, int predict,
                            size_t output_nmu, const unsigned char *chosen, const double *weight,
                            lpvc_lanes **lanes)
{
    const size_t needed = lpvc_lanes_size(runner, predict, output_nmu, chosen);
    if (!needed || !workspace || !weight || !lanes) return LPVC_BAD_ARGUMENT;
    if (bytes < needed) return LPVC_SMALL_WORKSPACE;
    memset(workspace, 0, needed);
    arena a = arena_open(workspace);
    lpvc_lanes w;
    *lanes = carve(&a, &w, runner, predict, output_nmu, chosen);
    list_terms(&w, output_nmu, chosen);
    memcpy(w.weight, weight, runner->ny * runner->ny * sizeof(double));
    /* With no scheduling the matrix stays as it is. */
    const size_t count = runner->kernels->lanes, width = runner->columns;
    for (size_t k = 0; k < (runner->nx + runner->ny) * width * count; k++)
        w.matrix[k] = runner->plant[k / count % width * runner->rows + k / count / width];
    **lanes = w;
    return LPVC_OK;
}

void lpvc_lanes_start(lpvc_lanes *w, size_t lane, const double *x0)
{
    const size_t nx = w->runner->nx, lanes = w->runner->kernels->lanes;
    for (size_t i = 0; i < nx; i++) {
        w->values[i * lanes + lane] = x0[i];
        w->sensitivity[(i * nx + i) * lanes + lane] = 1;
    }
}

/* To every `step`th place, from `width` channels or from zeros. */
static double *scatter(double *to, size_t lanes, size_t step, const double *signal, size_t n, size_t width)
{
    for (size_t j = 0; j < width; j++, to += lanes)
        for (size_t t = 0; t < n; t++) to[t * step] = signal ? signal[t * width + j] : 0;
    return to;
}

static void load_lane(lpvc_lanes *w, size_t lane, lane_samples given, size_t first, size_t n)
{
    const lpvc_runner *r = w->runner;
    const size_t ny = r->ny, lanes = r->kernels->lanes, step = w->sample_size * lanes;
    const size_t channels = r->polynomials.channels;
    const double *p = given.y && r->p_width ? given.p + first * (channels ? channels : r->p_width) : NULL;
    if (p && channels) {
        lpvc_evaluate_polynomials(&r->polynomials, n, p, w->polynomials);
        p = w->polynomials;
    }
    double *to = scatter(w->samples + lane, lanes, step, given.y && r->nu ? given.u + first * r->nu : NULL, n, r->nu);
    to = scatter(to, lanes, step, p, n, r->p_width);
    for (size_t k = 0; k < ny; k++)
        for (size_t t = 0; t < n; t++) {
            const double y = given.y ? given.y[(first + t) * ny + k] : NAN;
            to[t * step + k * lanes] = kept_if(y == y, y);
            to[t * step + (ny + k) * lanes] = kept_if(y == y, 1);
        }
    const double is_in_use = given.y != NULL, counts = given.y && given.counts;
    for (size_t t = 0; t < n; t++) {
        to[t * step + 2 * ny * lanes] = is_in_use;
        to[t * step + (2 * ny + 1) * lanes] = counts;
    }
}

void lpvc_lanes_update(lpvc_lanes *w, size_t n, const lane_samples *samples)
{
    const size_t lanes = w->runner->kernels->lanes;
    int counts = 0;
    for (size_t lane = 0; lane < lanes; lane++) counts |= samples[lane].y && samples[lane].counts;
    const unsigned mode = flush_subnormals();
    for (size_t t = 0; t < n; t += w->tile) {
        for (size_t lane = 0; lane < lanes; lane++) load_lane(w, lane, samples[lane], t, smaller(w->tile, n - t));
        w->runner->kernels->lane_tile(w, smaller(w->tile, n - t), counts);
    }
    restore_subnormals(mode);
}

lpvc_status lpvc_lanes_finish(lpvc_lanes *w, size_t lane, double *rows, double *last)
{
    const size_t nx = w->runner->nx, lanes = w->runner->kernels->lanes;
    lpvc_status status = LPVC_OK;
    for (size_t i = 0; i < nx; i++) {
        if (!isfinite(w->values[i * lanes + lane])) status = LPVC_NOT_FINITE;
        w->values[i * lanes + lane] = 0;
        for (size_t j = 0; j < w->columns; j++) {
            double *entry = w->gram + (j * w->padded + i) * lanes + lane;
            double *slope = w->sensitivity + (j * nx + i) * lanes + lane;
            rows[i * w->columns + j] = j < i ? rows[j * w->columns + i] : *entry;
            last[i * w->columns + j] = *slope;
            *entry = *slope = 0;
        }
    }
    return status;
}

static double across(const double *vector, size_t lanes)
{
    double total = 0;
    for (size_t lane = 0; lane < lanes; lane++) total += vector[lane];
    return total;
}

void lpvc_lanes_copy_sums(const lpvc_lanes *w, double *errors, double *square)
{
    const size_t nx = w->runner->nx, ny = w->runner->ny, lanes = w->runner->kernels->lanes, side = w->columns - nx;
    for (size_t j = 0; j < ny; j++)
        for (size_t i = 0; i <= j; i++)
            errors[i * ny + j] = errors[j * ny + i] = across(w->errors + (j * ny + i) * lanes, lanes);
    for (size_t j = 0; j < side; j++)
        for (size_t i = 0; i <= j; i++)
            square[i * side + j] = square[j * side + i] =
                across(w->gram + ((nx + j) * w->padded + nx + i) * lanes, lanes);
}
