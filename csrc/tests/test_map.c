/* A model with a scheduling map: its runs against the plain model that is given the same signals,
 * and the gradient of its weights against finite differences, with outputs missing. */
#include "check.h"
#include "normal.h"

#define LARGEST 24
#define SAMPLES 43

typedef struct {
    lpvc_model model;
    lpvc_map map;
    int predict;
    double *y, *u, *p;
} problem;

static lpvc_runner *mapped_runner(const problem *q)
{
    const size_t bytes = lpvc_mapped_runner_size(&q->model, &q->map);
    lpvc_runner *runner = NULL;
    CHECK(bytes && lpvc_mapped_runner_init(misaligned(bytes, 5), bytes, &q->model, &q->map, &runner) == LPVC_OK);
    return runner;
}

static void layer(const double *W, const double *b, size_t rows, size_t width, const double *in, double *out)
{
    for (size_t i = 0; i < rows; i++) {
        double sum = b[i];
        for (size_t j = 0; j < width; j++) sum += W[i * width + j] * in[j];
        out[i] = tanh(sum);
    }
}

static double *outputs(const problem *q)
{
    double *x = zero_doubles(q->model.nx), *y = zero_doubles(SAMPLES * q->model.ny);
    CHECK(!(q->predict ? lpvc_predict : lpvc_simulate)(mapped_runner(q), SAMPLES, x, q->u, q->p,
                                                       q->predict ? q->y : NULL, y));
    return y;
}

static void check_run(const problem *q)
{
    const lpvc_map *map = &q->map;
    lpvc_model plain = q->model;
    plain.np += map->signals;
    lpvc_runner *runner = new_runner(&plain);
    double *y = outputs(q), z[LARGEST] = {0}, h[LARGEST], mu[LARGEST], expected[LARGEST];
    for (size_t t = 0; t < SAMPLES; t++) {
        for (size_t j = 0; j < plain.nu; j++) z[plain.nx + j] = q->u[t * plain.nu + j];
        for (size_t j = 0; j < map->np; j++) z[plain.nx + plain.nu + j] = mu[j] = q->p[t * map->np + j];
        layer(map->W1, map->b1, map->hidden, plain.nx + plain.nu + map->np, z, h);
        layer(map->W2, map->b2, map->signals, map->hidden, h, mu + q->model.np);
        CHECK(!(q->predict ? lpvc_predict_step : lpvc_simulate_step)(
            runner, z, z + plain.nx, mu, q->predict ? q->y + t * plain.ny : NULL, expected));
        CHECK(are_close(y + t * plain.ny, expected, plain.ny, 1e-12));
    }
}

static double half_squared_errors(const problem *q)
{
    double *y = outputs(q), sum = 0;
    for (size_t i = 0; i < SAMPLES * q->model.ny; i++)
        if (!isnan(q->y[i])) sum += (q->y[i] - y[i]) * (q->y[i] - y[i]);
    return sum / 2;
}

static void check_column(const problem *q, const lpvc_normal *normal, size_t column, const double *entry)
{
    double *parameter = (double *)entry, value = *entry;
    *parameter = value - 1e-6;
    const double below = half_squared_errors(q);
    *parameter = value + 1e-6;
    const double slope = (below - half_squared_errors(q)) / 2e-6;
    *parameter = value;
    CHECK(are_close(&normal->gram[column * normal->stride + normal->columns - 1], &slope, 1, 1e-5));
}

static void compare(size_t nx, size_t nu, size_t ny, size_t np, size_t hidden, size_t signals, int predict)
{
    const size_t affine = np / 2, nmu = 1 + affine + signals;
    problem q = {random_model(nx, nu, ny, nmu - 1, nmu, NULL),
                 {np, hidden, signals, random_doubles(hidden * (nx + nu + np), 0.3), random_doubles(hidden, 1),
                  random_doubles(signals * hidden, 0.5), random_doubles(signals, 1)},
                 predict, random_doubles(SAMPLES * ny, 1), random_doubles(SAMPLES * nu, 1),
                 random_doubles(SAMPLES * np, 1)};
    q.model.np = affine;
    for (size_t i = 3; i < SAMPLES * ny; i += 5) q.y[i] = NAN;
    check_run(&q);

    lpvc_runner *runner = mapped_runner(&q);
    const size_t bytes = lpvc_normal_size(runner, predict, nmu, 1, NULL);
    double *weight = zero_doubles(ny * ny);
    for (size_t i = 0; i < ny; i++) weight[i * ny + i] = 1;
    lpvc_normal *normal;
    CHECK(lpvc_normal_init(misaligned(bytes, 1), bytes, runner, predict, nmu, 1, NULL, weight, &normal) == LPVC_OK);
    lpvc_normal_start(normal, zero_doubles(nx));
    CHECK(lpvc_normal_update(normal, NORMAL_EQUATIONS, SAMPLES, q.y, q.u, q.p) == LPVC_OK);
    if (nx) check_column(&q, normal, nx, q.model.A);
    check_column(&q, normal, normal->map_column, q.map.W1);
    check_column(&q, normal, normal->map_column + hidden * (nx + nu + np), q.map.b1);
    check_column(&q, normal, normal->columns - 3, q.map.W2 + signals * hidden - 1);
    check_column(&q, normal, normal->columns - 2, q.map.b2 + signals - 1);

    q.model.np = np + 1;
    CHECK(!lpvc_mapped_runner_size(&q.model, &q.map));
    q.model.np = q.map.signals = 0;
    CHECK(!lpvc_mapped_runner_size(&q.model, &q.map));
    free_all();
}

int main(void)
{
    for (size_t nx = 0; nx < 11; nx++)
        for (int predict = 0; predict < 2; predict++) {
            compare(nx, 1, 1, nx % 3, 1 + nx, nx < 4 ? 3 : 1, predict);
            if (nx < 3 || nx == 9) compare(nx, nx % 3, 2, 2, nx ? 3 : 8, nx ? 1 : 9, predict);
        }
    return 0;
}
