/* A C or C++ host that runs a model through the library, one sample at a time.
 *
 *     cc host.c $(lpvc config --cflags --libs) -o host
 */
#include <math.h>
#include <stdio.h>
#include <stdlib.h>

#include <lpvc.h>

/* The example of Mejari and Petreczky: a slice for the constant, then one for p. */
static const double A[] = {0.4, 0.4, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0.4, 0.4, 0, 0.4, 0.4};
static const double B[] = {1, 1, 1, 1, 0, 1};
static const double C[] = {1, 0, 0, 0, 0, 0};
static const double D[] = {1, 0};
static const double K[] = {-0.036, 0, 1, 0, 0.015, 1.17};

int main(void)
{
    const lpvc_model model = {3, 1, 1, 1, 0, A, B, C, D, K, NULL, NULL, NULL};
    const size_t bytes = lpvc_runner_size(&model);
    void *workspace = malloc(bytes);
    lpvc_runner *runner;
    lpvc_status status = lpvc_runner_init(workspace, bytes, &model, &runner);

    /* The runner holds no state, so the plant and its observer can share it. */
    double plant[3] = {0}, observer[3] = {1, 1, 1};
    for (int t = 0; t < 100 && status == LPVC_OK; t++) {
        const double u = sin(0.3 * t), p = cos(0.7 * t);
        double y = 0, y_hat = 0;
        status = lpvc_simulate_step(runner, plant, &u, &p, NULL, &y);
        if (status == LPVC_OK) status = lpvc_predict_step(runner, observer, &u, &p, &y, &y_hat);
        printf("%.17g %.17g\n", y, y_hat);
    }
    free(workspace);
    if (status != LPVC_OK) fprintf(stderr, "lpvc %s: %s\n", lpvc_version(), lpvc_status_message(status));
    return status != LPVC_OK;
}
