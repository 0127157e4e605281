/* Simulation and prediction against the model's equations. */
#include "check.h"

#define LARGEST 40

/* y^2 on [-2, 2], in two pieces. */
static const double square_pieces[] = {4, -8, 4, 0, 0, 0, 4, 0};
static const lpvc_function square = {0, 2, -2, 2, square_pieces};

static double dot(const double *stack, size_t row, const double *vector, size_t width)
{
    double sum = 0;
    for (size_t j = 0; j < width; j++) sum += stack[row * width + j] * vector[j];
    return sum;
}

static void plain_step(const lpvc_model *m, int predict, double *x, const double *u, const double *p,
                       const double *w, double *out)
{
    double mu[LARGEST] = {1}, e[LARGEST], y[LARGEST] = {0}, next[LARGEST] = {0};
    for (size_t s = 0; s < m->np; s++) mu[1 + s] = p[s];
    for (size_t i = 0; i < m->ny; i++) {
        double clean = 0;
        for (size_t s = 0, row = i; s <= m->np; s++, row += m->ny)
            clean += mu[s] * (dot(m->C, row, x, m->nx) + dot(m->D, row, u, m->nu) + m->output_offset[row]);
        e[i] = !w || isnan(w[i]) ? 0 : predict ? w[i] - clean : w[i];
        y[i] = clean + e[i];
        out[i] = predict ? clean : y[i];
    }
    mu[1 + m->np] = fmin(y[0] * y[0], 4);
    for (size_t i = 0; i < m->nx; i++)
        for (size_t s = 0, row = i; s <= m->np + m->nf; s++, row += m->nx)
            next[i] += mu[s] * (dot(m->A, row, x, m->nx) + dot(m->B, row, u, m->nu) + dot(m->K, row, e, m->ny) +
                                m->state_offset[row]);
    for (size_t i = 0; i < m->nx; i++) x[i] = next[i];
}

enum { FREE_RUN, NOISY_RUN, PREDICTION };

static void compare(const lpvc_model *m, int kind, size_t n)
{
    const size_t nx = m->nx, nu = m->nu, ny = m->ny, np = m->np;
    lpvc_runner *runner = new_runner(m);
    double *u = random_doubles(n * nu, 1), *p = random_doubles(n * np, 1);
    double *w = kind == FREE_RUN ? NULL : random_doubles(n * ny, 1);
    double *x = zero_doubles(nx), *stepped_x = zero_doubles(nx), *plain_x = zero_doubles(nx);
    double *y = zero_doubles(n * ny), *stepped = zero_doubles(ny), *plain = zero_doubles(ny);
    if (kind == PREDICTION && n > 3) w[3 * ny] = NAN;

    CHECK((kind == PREDICTION ? lpvc_predict : lpvc_simulate)(runner, n, x, u, p, w, y) == LPVC_OK);
    for (size_t t = 0; t < n; t++) {
        const double *ut = row_of(u, t, nu), *pt = row_of(p, t, np), *wt = row_of(w, t, ny);
        plain_step(m, kind == PREDICTION, plain_x, ut, pt, wt, plain);
        CHECK(!(kind == PREDICTION ? lpvc_predict_step : lpvc_simulate_step)(runner, stepped_x, ut, pt, wt, stepped));
        CHECK(are_close(y + t * ny, plain, ny, 1e-11) && are_close(y + t * ny, stepped, ny, 0));
    }
    CHECK(are_close(x, plain_x, nx, 1e-11) && are_close(x, stepped_x, nx, 0));
}

static void bad_arguments(void)
{
    const double huge = 1e200, one = 1, u[] = {1, 1, 1, 1};
    lpvc_model model = {.nx = 1, .nu = 1, .ny = 1, .A = &huge, .B = &one, .C = &one};
    const size_t bytes = lpvc_runner_size(&model);
    lpvc_runner *runner = new_runner(&model);
    double x = 0, y[4];
    CHECK(lpvc_runner_init(misaligned(bytes, 1), bytes - 1, &model, &runner) == LPVC_SMALL_WORKSPACE);
    CHECK(lpvc_runner_init(NULL, bytes, &model, &runner) == LPVC_BAD_ARGUMENT && !lpvc_runner_size(NULL));
    CHECK(lpvc_simulate(NULL, 1, &x, u, NULL, NULL, y) == LPVC_BAD_ARGUMENT);
    CHECK(lpvc_simulate(runner, 1, NULL, u, NULL, NULL, y) == LPVC_BAD_ARGUMENT);
    CHECK(lpvc_simulate(runner, 1, &x, NULL, NULL, NULL, y) == LPVC_BAD_ARGUMENT);
    CHECK(lpvc_simulate(runner, 1, &x, u, NULL, NULL, NULL) == LPVC_BAD_ARGUMENT);
    CHECK(lpvc_predict(runner, 1, &x, u, NULL, NULL, y) == LPVC_BAD_ARGUMENT);
    CHECK(lpvc_simulate(runner, 4, &x, u, NULL, NULL, y) == LPVC_NOT_FINITE);
    model.nx = SIZE_MAX;
    CHECK(!lpvc_runner_size(&model));

    lpvc_function function = square;
    model = random_model(2, 1, 1, 0, 2, &function);
    CHECK(!lpvc_runner_size(&model)); /* y would depend on y */
    model = random_model(2, 1, 1, 0, 1, &function);
    CHECK(lpvc_runner_size(&model));
    function.output = 1;
    CHECK(!lpvc_runner_size(&model));
    function = square;
    function.upper = NAN;
    CHECK(!lpvc_runner_size(&model));
    free_all();
}

int main(void)
{
    static const size_t orders[] = {0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 17, 33}, lengths[] = {0, 1, 37};
    static const size_t sizes[][3] = {{1, 1, 1}, {1, 1, 2}, {0, 1, 0}, {2, 3, 1}, {3, 2, 5}};
    for (size_t o = 0; o < COUNT(orders); o++)
        for (size_t s = 0; s < COUNT(sizes); s++)
            for (size_t form = 0; form < 3 * COUNT(lengths); form++) {
                const size_t np = sizes[s][2], output_nmu = form % 3 == 1 ? 1 + np : 1;
                const lpvc_function *f = form % 3 == 2 ? &square : NULL;
                const lpvc_model model = random_model(orders[o], sizes[s][0], sizes[s][1], np, output_nmu, f);
                for (int kind = FREE_RUN; kind <= PREDICTION; kind++) compare(&model, kind, lengths[form / 3]);
                free_all();
            }
    bad_arguments();
    for (int status = LPVC_OK; status < LPVC_NOT_FINITE; status++)
        CHECK(strcmp(lpvc_status_message((lpvc_status)status), lpvc_status_message((lpvc_status)(status + 1))));
    CHECK(strchr(lpvc_version(), '.') && strlen(lpvc_kernel_variant()));
    return 0;
}
