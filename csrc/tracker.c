/* The checks around the tracker's step, on a runner's matrices. */
#include "arena.h"
#include "runner.h"
#include "subnormal.h"
#include "tracking.h"

/* Of z and of a dead time. The step's indices then fit an int. */
#define MOST_TRACKED 1024

size_t lpvc_tracker_length(const lpvc_runner *r, const lpvc_tracker *t)
{
    if (!r || !t || r->nf || r->map.signals || !(t->drift >= 0 && t->drift <= 1 && t->window >= 2)) return 0;
    if (!t->noise || !t->y_size || (r->nx && !t->x_size) || (r->nu && !(t->u_mean && t->u_size && t->delays))) return 0;
    const size_t n = r->nx + 2 * r->nu + 1 + r->ny, height = r->nx + r->ny;
    if (larger(n, r->nmu) > MOST_TRACKED) return 0;
    /* As in tracking_cut. */
    size_t length = n * (n + 2 * r->nx + 3) + r->columns * height + r->ny + r->nmu + 3 * r->nu + 1 + 2 * r->nx;
    for (size_t k = 0; k < r->ny; k++)
        if (!(t->noise[k] > 0)) return 0;
    for (size_t j = 0; j < r->nu; length += (size_t)t->delays[j++])
        if (t->delays[j] < 0 || t->delays[j] > MOST_TRACKED) return 0;
    return length;
}

lpvc_status lpvc_tracker_step(lpvc_runner *r, const lpvc_tracker *t, double *memory, const double *y, const double *u,
                              const double *p, double *y_hat)
{
    if (!lpvc_tracker_length(r, t) || !memory || !y || !y_hat || (r->nu && !u)) return LPVC_BAD_ARGUMENT;
    if (!p && (r->np || r->polynomials.channels)) return LPVC_BAD_ARGUMENT;
    const tracking_form form = {(int)r->nx, (int)r->nu, (int)r->ny, (int)r->nmu, (int)r->rows, r->plant, t->delays,
                                t->drift, t->window, t->noise, t->u_mean, t->x_size, t->u_size, t->y_size};
    if (r->polynomials.channels) lpvc_evaluate_polynomials(&r->polynomials, 1, p, r->polynomials.mu);
    const unsigned mode = flush_subnormals();
    const int failed = tracking_step(&form, memory, y, u, r->polynomials.channels ? r->polynomials.mu : p, y_hat);
    restore_subnormals(mode);
    return failed ? LPVC_NOT_FINITE : LPVC_OK;
}
