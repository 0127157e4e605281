/* The normal equations: the gradient that they hold, against finite differences of the errors. */
#include "check.h"
#include "normal.h"

typedef struct {
    lpvc_model model;
    int predict;
    size_t n;
    double *y, *u, *p, *x0;
} problem;

static double half_squared_errors(const problem *q)
{
    const size_t kept = owned_count, nx = q->model.nx, values = q->n * q->model.ny;
    double *x = zero_doubles(nx), *y = zero_doubles(values), sum = 0;
    memcpy(x, q->x0, nx * sizeof(double));
    CHECK(!(q->predict ? lpvc_predict : lpvc_simulate)(new_runner(&q->model), q->n, x, q->u, q->p,
                                                       q->predict ? q->y : NULL, y));
    for (size_t i = 0; i < values; i++) sum += (q->y[i] - y[i]) * (q->y[i] - y[i]);
    while (owned_count > kept) free(owned[--owned_count]);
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
    CHECK(are_close(&normal->gram[column * normal->stride + normal->columns - 1], &slope, 1, 1e-4));
}

/* With only every so many of the entries, and none of the second state's, J'J is a part of the whole. */
static void check_chosen(const problem *q, const lpvc_normal *whole, const double *weight, size_t every)
{
    const size_t nx = q->model.nx, entries = whole->map_column - nx;
    unsigned char *chosen = misaligned(entries, 1);
    for (size_t k = 0; k < entries; k++) chosen[k] = k % every == 0 && k / whole->state_width != 1;
    const size_t bytes = lpvc_normal_size(whole->runner, q->predict, whole->output_nmu, 1, chosen);
    lpvc_normal *part;
    CHECK(!lpvc_normal_init(misaligned(bytes, 1), bytes, whole->runner, q->predict, whole->output_nmu, 1, chosen,
                            weight, &part));
    lpvc_normal_start(part, q->x0);
    CHECK(lpvc_normal_update(part, NORMAL_EQUATIONS, q->n, q->y, q->u, q->p) == LPVC_OK);
    size_t own = nx;
    for (size_t k = 0; k < entries; k++)
        if (chosen[k]) {
            const double *row = whole->gram + (nx + k) * whole->stride, *same = part->gram + own * part->stride;
            CHECK(are_close(row + nx + k, same + own, 1, 1e-12));
            CHECK(are_close(row + whole->columns - 1, same + part->columns - 1, 1, 1e-12));
            own++;
        }
    CHECK(own == part->map_column);
}

static void compare(size_t nx, size_t nu, size_t ny, size_t np, int predict, size_t n)
{
    problem q = {random_model(nx, nu, ny, np, 1 + np, NULL), predict, n, random_doubles(n * ny, 1),
                 random_doubles(n * nu, 1), random_doubles(n * np, 1), random_doubles(nx, 1)};
    lpvc_runner *runner = new_runner(&q.model);
    const size_t bytes = lpvc_normal_size(runner, predict, 1 + np, 1, NULL);
    double *weight = zero_doubles(ny * ny);
    for (size_t i = 0; i < ny; i++) weight[i * ny + i] = 1;
    lpvc_normal *normal;
    CHECK(lpvc_normal_init(misaligned(bytes, 1), bytes, runner, predict, 1 + np, 1, NULL, weight, &normal) == LPVC_OK);
    lpvc_normal_start(normal, q.x0);
    CHECK(lpvc_normal_update(normal, NORMAL_EQUATIONS, n, q.y, q.u, q.p) == LPVC_OK);

    const double total = 2 * half_squared_errors(&q);
    CHECK(are_close(&normal->gram[(normal->columns - 1) * (normal->stride + 1)], &total, 1, 1e-12));
    const size_t side = normal->columns - nx;
    double *square = zero_doubles(side * side);
    lpvc_normal_copy_gram(normal, square);
    CHECK(square[(side - 1) * side] == normal->gram[nx * normal->stride + normal->columns - 1]);
    check_column(&q, normal, nx - 1, q.x0 + nx - 1);
    check_column(&q, normal, nx, q.model.A);
    check_column(&q, normal, nx + (nx - 1) * normal->state_width + nx + nu, q.model.state_offset + nx - 1);
    check_column(&q, normal, normal->columns - 2, q.model.output_offset + (1 + np) * ny - 1);
    check_chosen(&q, normal, weight, 1 + n % 5);
    CHECK(!lpvc_normal_size(runner, predict, 2 + np, 1, NULL) && !lpvc_normal_size(NULL, predict, 1, 1, NULL));
    free_all();
}

int main(void)
{
    static const size_t orders[] = {1, 2, 3, 4, 5, 6, 7, 8, 9, 13}, lengths[] = {1, 39, 101};
    for (size_t o = 0; o < COUNT(orders); o++)
        for (size_t k = 0; k < 2 * COUNT(lengths); k++) {
            compare(orders[o], 1, 1, 1, (int)(k % 2), lengths[k / 2]);
            compare(orders[o], k % 3, 3, o % 3, (int)(k % 2), lengths[k / 2]);
        }
    return 0;
}
