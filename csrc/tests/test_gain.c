/* The gain recursion: its result must solve its own equations, and a known case. */
#include "check.h"

/* left[i] S right[j]' */
static double form(const double *left, size_t i, const double *S, const double *right, size_t j, size_t nx)
{
    double sum = 0;
    for (size_t a = 0; a < nx * nx; a++) sum += left[i * nx + a / nx] * S[a] * right[j * nx + a % nx];
    return sum;
}

static void solves_its_equations(size_t nx, size_t ny, size_t letters)
{
    const double small = 0.4 / sqrt((double)(letters * (nx + 1)));
    const double *A = random_doubles(letters * nx * nx, small), *C = random_doubles(ny * nx, 1);
    const double *G = random_doubles(letters * nx * ny, small / (double)ny);
    double *T = zero_doubles(letters * ny * ny), *m = zero_doubles(letters), *next = zero_doubles(nx * nx);
    for (size_t i = 0; i < letters * ny; i++) T[i * ny + i % ny] = 2;
    for (size_t s = 0; s < letters; s++) m[s] = 1 + uniform() / 2;
    const lpvc_gain_problem problem = {nx, ny, letters, A, G, C, T, m};
    double *K = zero_doubles(letters * nx * ny), *Q = zero_doubles(letters * ny * ny), *S = zero_doubles(nx * nx);
    size_t bytes = lpvc_gain_size(nx, ny, letters), iterations;
    CHECK(lpvc_gain(misaligned(bytes, 7), bytes, &problem, 500, 1e-14, K, Q, S, &iterations) == LPVC_OK);

    for (size_t s = 0; s < letters; s++) {
        const double *Qs = Q + s * ny * ny;
        for (size_t a = 0; a < ny * ny; a++)
            CHECK(fabs(Qs[a] - m[s] * (T[s * ny * ny + a] - form(C, a / ny, S, C, a % ny, nx))) < 1e-12);
        for (size_t row = s * nx; row < (s + 1) * nx; row++) {
            for (size_t j = 0; j < ny; j++) {
                double KQ = 0;
                for (size_t k = 0; k < ny; k++) KQ += K[row * ny + k] * Qs[k * ny + j];
                CHECK(fabs(KQ - sqrt(m[s]) * G[row * ny + j] + m[s] * form(A, row, S, C, j, nx)) < 1e-12);
            }
            for (size_t j = 0; j < nx; j++)
                next[row % nx * nx + j] +=
                    m[s] * form(A, row, S, A, s * nx + j, nx) + form(K, row, Qs, K, s * nx + j, ny);
        }
    }
    CHECK(are_close(S, next, nx * nx, 1e-12));
    free_all();
}

/* y = e(t) + e(t-1) / 2 */
static void known_case_and_statuses(void)
{
    double A = 0, G = 0.5, C = 1, T = 1.25, m = 1, K, Q, S;
    const lpvc_gain_problem problem = {1, 1, 1, &A, &G, &C, &T, &m};
    size_t bytes = lpvc_gain_size(1, 1, 1), iterations;
    void *workspace = misaligned(bytes, 1);
    CHECK(lpvc_gain(workspace, bytes, &problem, 100, 1e-15, &K, &Q, &S, &iterations) == LPVC_OK);
    CHECK(fabs(K - 0.5) < 1e-14 && fabs(Q - 1) < 1e-14 && fabs(S - 0.25) < 1e-14);
    CHECK(lpvc_gain(workspace, bytes, &problem, 2, 1e-15, &K, &Q, &S, &iterations) == LPVC_NOT_CONVERGED);
    CHECK(iterations == 2);
    CHECK(lpvc_gain(workspace, bytes - 1, &problem, 9, 0, &K, &Q, &S, &iterations) == LPVC_SMALL_WORKSPACE);
    CHECK(lpvc_gain(NULL, bytes, &problem, 9, 0, &K, &Q, &S, &iterations) == LPVC_BAD_ARGUMENT);
    CHECK(lpvc_gain(workspace, bytes, NULL, 9, 0, &K, &Q, &S, &iterations) == LPVC_BAD_ARGUMENT);
    CHECK(lpvc_gain(workspace, bytes, &problem, 0, 0, &K, &Q, &S, &iterations) == LPVC_BAD_ARGUMENT);
    CHECK(lpvc_gain(workspace, bytes, &problem, 9, NAN, &K, &Q, &S, &iterations) == LPVC_BAD_ARGUMENT);
    CHECK(lpvc_gain(workspace, bytes, &problem, 9, 0, NULL, &Q, &S, &iterations) == LPVC_BAD_ARGUMENT);
    CHECK(!lpvc_gain_size(1, 0, 1) && !lpvc_gain_size(1, 1, 0) && !lpvc_gain_size(SIZE_MAX, 1, 1));
    G = 1;
    CHECK(lpvc_gain(workspace, bytes, &problem, 100, 0, &K, &Q, &S, &iterations) == LPVC_INDEFINITE);
    G = NAN;
    CHECK(lpvc_gain(workspace, bytes, &problem, 100, 0, &K, &Q, &S, &iterations) == LPVC_NOT_FINITE);
    m = 0;
    CHECK(lpvc_gain(workspace, bytes, &problem, 100, 0, &K, &Q, &S, &iterations) == LPVC_BAD_ARGUMENT);
    free_all();
}

int main(void)
{
    static const size_t orders[] = {0, 1, 2, 3, 5, 7, 8, 9, 13, 25};
    for (size_t o = 0; o < COUNT(orders); o++)
        for (size_t ny = 1; ny <= 5; ny += 2) solves_its_equations(orders[o], ny, 1 + (o + ny) % 3);
    known_case_and_statuses();
    return 0;
}
