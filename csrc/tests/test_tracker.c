/* The tracker on a plant whose inputs are weaker than the model's and late, with gaps in every signal. */
#include "check.h"

enum { SAMPLES = 3000, DELAY = 2 };

static void follows(size_t nx, size_t nu, size_t ny, size_t np)
{
    static const double noise[] = {0.01, 0.01}, zeros[] = {0, 0}, ones[] = {1, 1, 1, 1, 1, 1, 1, 1, 1};
    static const int delays[] = {DELAY, DELAY};
    const lpvc_model model = random_model(nx, nu, ny, np, 1 + np, NULL);
    const lpvc_tracker tracker = {0.001, 64, noise, zeros, ones, ones, ones, delays};
    lpvc_runner *runner = new_runner(&model);
    double *memory = zero_doubles(lpvc_tracker_length(runner, &tracker)), *x = zero_doubles(nx);
    double *u = random_doubles(SAMPLES * nu, 1), *p = random_doubles(SAMPLES * np, 1), *acting = zero_doubles(nu);
    double *y = zero_doubles(ny), *y_hat = zero_doubles(ny);
    for (size_t t = DELAY; t < SAMPLES; t++) {
        for (size_t j = 0; j < nu; j++) acting[j] = 0.8 * u[(t - DELAY) * nu + j];
        CHECK(lpvc_simulate_step(runner, x, acting, row_of(p, t, np), NULL, y) == LPVC_OK);
        if (t % 7 == 0) y[0] = NAN;
        if (t % 500 == 100 && np) p[t * np] = NAN;
        const double *inputs = t % 500 == 200 ? (const double[]){NAN, INFINITY} : row_of(u, t, nu);
        CHECK(lpvc_tracker_step(runner, &tracker, memory, y, inputs, row_of(p, t, np), y_hat) == LPVC_OK);
    }
    for (size_t j = 0; j < nu; j++) CHECK(fabs(memory[nx + j] - 0.8) < 0.01);
    CHECK(are_close(y_hat, y, ny, 0.01));

    lpvc_tracker wrong = tracker;
    wrong.noise = zeros;
    CHECK(!lpvc_tracker_length(runner, &wrong) && !lpvc_tracker_length(NULL, &tracker));
    CHECK(lpvc_tracker_step(runner, &tracker, NULL, y, u, p, y_hat) == LPVC_BAD_ARGUMENT);
    free_all();
}

int main(void)
{
    static const size_t orders[] = {0, 1, 3, 9};
    for (size_t o = 0; o < COUNT(orders); o++)
        for (size_t form = 0; form < 6; form++) follows(orders[o], form % 3, 1 + form % 2, form / 2);
    return 0;
}
