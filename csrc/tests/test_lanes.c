/* The normal equations with a stretch in each lane, against those with the parameters along the lanes. */
#include "check.h"
#include "lanes.h"
#include "normal.h"

#define MOST_LANES 8

/* Every lane but the last has the same n samples. The first warms up on them, and the others count. */
static void compare(lpvc_runner *runner, size_t output_nmu, int predict, size_t n)
{
    const size_t nx = runner->nx, ny = runner->ny, lanes = lpvc_lane_count();
    double *y = random_doubles(n * ny, 1), *u = random_doubles(n * runner->nu, 1);
    double *p = random_doubles(n * runner->p_width, 1), *x0 = random_doubles(nx, 1), *weight = random_doubles(ny * ny, 1);
    y[n * ny / 2] = NAN;

    size_t bytes = lpvc_normal_size(runner, predict, output_nmu, 1, NULL);
    lpvc_normal *normal;
    CHECK(!lpvc_normal_init(misaligned(bytes, 1), bytes, runner, predict, output_nmu, 1, NULL, weight, &normal));
    lpvc_normal_start(normal, x0);
    CHECK(!lpvc_normal_update(normal, NORMAL_EQUATIONS, n, y, u, p));
    const size_t block = nx * normal->columns, side = normal->columns - nx;
    double *rows = zero_doubles(4 * block), *gram = zero_doubles(2 * side * side), *errors = zero_doubles(ny * ny);
    lpvc_normal_copy_gram(normal, gram);
    lpvc_normal_take_initial(normal, rows);
    lpvc_normal_copy_sensitivity(normal, rows + block);

    bytes = lpvc_lanes_size(runner, predict, output_nmu, NULL);
    void *workspace = misaligned(bytes, 1);
    lpvc_lanes *w;
    CHECK(lpvc_lanes_init(workspace, bytes - 1, runner, predict, output_nmu, NULL, weight, &w) == LPVC_SMALL_WORKSPACE);
    CHECK(!lpvc_lanes_init(workspace, bytes, runner, predict, output_nmu, NULL, weight, &w));
    CHECK(w->columns == normal->columns);
    lane_samples samples[MOST_LANES] = {{NULL, NULL, NULL, 0}};
    const size_t used = lanes > 2 ? lanes - 1 : lanes, counted = used > 1 ? used - 1 : 1;
    for (size_t lane = 0; lane < used; lane++) {
        samples[lane] = (lane_samples){y, u, p, lane + counted >= used};
        lpvc_lanes_start(w, lane, x0);
    }
    lpvc_lanes_update(w, n, samples);
    for (size_t lane = 0; lane < used; lane++) {
        CHECK(!lpvc_lanes_finish(w, lane, rows + 2 * block, rows + 3 * block));
        CHECK(are_close(rows + 3 * block, rows + block, block, 1e-10));
        CHECK(!samples[lane].counts || are_close(rows + 2 * block, rows, block, 1e-10));
    }
    lpvc_lanes_copy_sums(w, errors, gram + side * side);
    for (size_t i = 0; i < side * side; i++) gram[i] *= (double)counted;
    for (size_t i = 0; i < ny * ny; i++) errors[i] /= (double)counted;
    CHECK(are_close(gram + side * side, gram, side * side, 1e-10) && are_close(errors, normal->errors, ny * ny, 1e-10));
    free_all();
}

static lpvc_runner *with_map(size_t nx, size_t nu, size_t ny)
{
    lpvc_model model = random_model(nx, nu, ny, 3, 4, NULL);
    const lpvc_map map = {2, 3, 2, random_doubles(3 * (nx + nu + 2), 0.5), random_doubles(3, 1), random_doubles(6, 1),
                          random_doubles(2, 1)};
    model.np = 1;
    const size_t bytes = lpvc_mapped_runner_size(&model, &map);
    lpvc_runner *runner;
    CHECK(!lpvc_mapped_runner_init(misaligned(bytes, 1), bytes, &model, &map, &runner));
    return runner;
}

int main(void)
{
    static const size_t lengths[] = {1, 48, 101};
    for (size_t nx = 1; nx <= 9; nx++)
        for (size_t k = 0; k < 2 * COUNT(lengths); k++) {
            const lpvc_model model = random_model(nx, k % 3, 1 + nx * k % 3, nx % 3, 1 + nx % 3, NULL);
            compare(new_runner(&model), 1 + nx % 3, (int)(k % 2), lengths[k / 2]);
            if (nx < 4) compare(with_map(nx, k % 2, 1 + k / 4), 4, (int)(k % 2), lengths[k / 2]);
        }
    CHECK(!lpvc_lanes_size(NULL, 0, 1, NULL));
    return 0;
}
