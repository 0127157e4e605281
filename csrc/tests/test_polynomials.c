/* A model with polynomials against the same matrices, fed their values written out. */
#include "check.h"

static const double lower[] = {-0.5, -2}, upper[] = {0.5, 0.75};
static const int32_t degrees[] = {1, 0, 0, 1, 2, 0, 1, 1, 0, 3};
enum { CHANNELS = COUNT(lower), TERMS = COUNT(degrees) / CHANNELS };

static void write_out(const double *p, double *mu)
{
    double z[CHANNELS];
    for (size_t j = 0; j < CHANNELS; j++) z[j] = fmax(fmin(2 * (p[j] - lower[j]) / (upper[j] - lower[j]) - 1, 1), -1);
    const double values[] = {z[0], z[1], 1.5 * z[0] * z[0] - 0.5, z[0] * z[1], (2.5 * z[1] * z[1] - 1.5) * z[1]};
    memcpy(mu, values, sizeof values);
}

static lpvc_runner *new_polynomial_runner(const lpvc_model *model)
{
    const lpvc_polynomials polynomials = {CHANNELS, lower, upper, degrees};
    const size_t bytes = lpvc_polynomial_runner_size(model, &polynomials);
    lpvc_runner *runner = NULL;
    CHECK(bytes && lpvc_polynomial_runner_init(misaligned(bytes, 5), bytes, model, &polynomials, &runner) == LPVC_OK);
    return runner;
}

static void compare(const lpvc_model *m, int predict, size_t n)
{
    lpvc_runner *runner = new_polynomial_runner(m), *affine = new_runner(m);
    double *u = random_doubles(n * m->nu, 1), *p = random_doubles(n * CHANNELS, 1), *w = random_doubles(n * m->ny, 1);
    double *x = zero_doubles(m->nx), *stepped_x = zero_doubles(m->nx), *affine_x = zero_doubles(m->nx);
    double *y = zero_doubles(n * m->ny), *stepped = zero_doubles(m->ny), *expected = zero_doubles(m->ny), mu[TERMS];
    CHECK((predict ? lpvc_predict : lpvc_simulate)(runner, n, x, u, p, w, y) == LPVC_OK);
    for (size_t t = 0; t < n; t++) {
        const double *ut = row_of(u, t, m->nu), *pt = p + t * CHANNELS, *wt = w + t * m->ny;
        write_out(pt, mu);
        CHECK(!(predict ? lpvc_predict_step : lpvc_simulate_step)(affine, affine_x, ut, mu, wt, expected));
        CHECK(!(predict ? lpvc_predict_step : lpvc_simulate_step)(runner, stepped_x, ut, pt, wt, stepped));
        CHECK(are_close(y + t * m->ny, expected, m->ny, 1e-11) && are_close(y + t * m->ny, stepped, m->ny, 0));
    }
    CHECK(are_close(x, stepped_x, m->nx, 0));
}

static void bad_arguments(void)
{
    const lpvc_model model = random_model(1, 1, 1, TERMS, 1, NULL);
    const double one = 1, wild[][CHANNELS] = {{0, NAN}, {INFINITY, 0}};
    double x, y;
    CHECK(lpvc_simulate_step(new_polynomial_runner(&model), &x, &one, NULL, NULL, &y) == LPVC_BAD_ARGUMENT);
    for (size_t k = 0; k < COUNT(wild); k++) {
        x = 0;
        CHECK(lpvc_simulate_step(new_polynomial_runner(&model), &x, &one, wild[k], NULL, &y) == LPVC_NOT_FINITE);
    }
    const int32_t too_high[COUNT(degrees)] = {LPVC_MAX_DEGREE + 1}, negative[COUNT(degrees)] = {-1};
    const lpvc_polynomials refused[] = {{0, lower, upper, degrees},     {CHANNELS, upper, lower, degrees},
                                        {CHANNELS, NULL, upper, degrees}, {CHANNELS, lower, upper, NULL},
                                        {CHANNELS, lower, upper, too_high}, {CHANNELS, lower, upper, negative}};
    for (size_t k = 0; k < COUNT(refused); k++) CHECK(!lpvc_polynomial_runner_size(&model, &refused[k]));
    CHECK(lpvc_polynomial_runner_size(&model, NULL) == lpvc_runner_size(&model));
    free_all();
}

int main(void)
{
    static const size_t orders[] = {0, 1, 3, 9}, lengths[] = {0, 1, 64, 150};
    for (size_t o = 0; o < COUNT(orders); o++)
        for (size_t form = 0; form < 4 * COUNT(lengths); form++) {
            const lpvc_model model = random_model(orders[o], form % 3, 1 + form % 2, TERMS, form % 4 < 2 ? 1 : 1 + TERMS, NULL);
            for (int predict = 0; predict < 2; predict++) compare(&model, predict, lengths[form / 4]);
            free_all();
        }
    bad_arguments();
    return 0;
}
