/* One step of the extended Kalman filter that follows a changing plant. The library and exported C share this text.
 *
 * It estimates z = [x, gains, speed, loads, biases]. Input j acts as mean + gain (u - mean) + load, and output k has
 * a bias. With d = (A - I) x + B u + offset, the state moves at the speed s by
 *
 *     s d + s (s - 1) / 2 (A - I) d + K e,
 *
 * which follows the parabola through three steps of the model, and is stable for any s from 0 to 2 if the model is.
 * All but x are random walks whose variance has a cap. While the inputs rest, the gains and the speed stand still,
 * as in Schmidt's filter: they would otherwise follow the colour of the noise. */
#include <math.h> /* for NAN alone */

typedef struct {
    int nx, nu, ny, nmu, rows;
    const double *plant; /* [nmu][x, u, 1, e][rows], of which the first are those of x and then of y */
    const int *delays;
    double drift, window;
    const double *noise, *u_mean, *x_size, *u_size, *y_size;
} tracking_form;

/* The places in z, and the parts of the caller's memory. */
typedef struct {
    int gain, speed, load, bias, n, height;
    double *z, *P, *noise, *mu, *u, *level, *motion, *has_started; /* what lasts, before the delay lines */
    double *frozen, *H, *J, *T, *d, *lines;
} tracking_parts;

static tracking_parts tracking_cut(const tracking_form *f, double *memory)
{
    tracking_parts s;
    s.gain = f->nx, s.speed = s.gain + f->nu, s.load = s.speed + 1, s.bias = s.load + f->nu, s.n = s.bias + f->ny;
    s.height = f->nx + f->ny;
    s.z = memory, s.P = s.z + s.n, s.noise = s.P + s.n * s.n, s.mu = s.noise + f->ny, s.u = s.mu + f->nmu;
    s.level = s.u + f->nu, s.motion = s.level + f->nu, s.has_started = s.motion + f->nu;
    s.frozen = s.has_started + 1, s.H = s.frozen + (s.height + f->nu + 1) * s.height;
    s.J = s.H + s.n, s.T = s.J + f->nx * s.n, s.d = s.T + (f->nx + 1) * s.n, s.lines = s.d + 2 * f->nx;
    return s;
}

static int tracking_is_finite(double value) { return value - value == 0; }

/* The largest standard deviation of z[i]: a factor starts within a tenth of its size, and the state anywhere. */
static double tracking_most(const tracking_form *f, const tracking_parts *s, int i)
{
    if (i < s->gain) return 3 * f->x_size[i];
    return (i < s->load ? 1 : i < s->bias ? f->u_size[i - s->load] : f->y_size[i - s->bias]) / 10;
}

static void tracking_start(const tracking_form *f, const tracking_parts *s, const double *u)
{
    double *line = s->lines;
    for (int i = 0; i < s->n * s->n; i++) s->P[i] = 0;
    for (int i = 0; i < s->n; i++) {
        s->z[i] = i >= s->gain && i <= s->speed;
        s->P[i * s->n + i] = tracking_most(f, s, i) * tracking_most(f, s, i);
    }
    for (int k = 0; k < f->ny; k++) s->noise[k] = f->noise[k] * f->noise[k];
    for (int j = 0; j < f->nu; j++) {
        s->u[j] = s->level[j] = tracking_is_finite(u[j]) ? u[j] - f->u_mean[j] : 0;
        s->motion[j] = 0;
        /* The inputs before the first are not known. */
        for (int lag = 0; lag < f->delays[j]; lag++) *line++ = NAN;
    }
    *s->has_started = 1;
}

/* Take the inputs from their delay lines, and freeze the matrices. What is missing stays as it was, and gives 0. */
static int tracking_take(const tracking_form *f, const tracking_parts *s, const double *u, const double *mu, int has_mu)
{
    const int columns = s->height + f->nu + 1;
    double *line = s->lines;
    int is_whole = has_mu;
    for (int j = 0; j < f->nu; line += f->delays[j++]) {
        const double late = f->delays[j] ? line[f->delays[j] - 1] : u[j];
        for (int lag = f->delays[j] - 1; lag >= 0; lag--) line[lag] = lag ? line[lag - 1] : u[j];
        if (tracking_is_finite(late)) s->u[j] = late - f->u_mean[j];
        else is_whole = 0;
        s->level[j] += (s->u[j] - s->level[j]) / f->window;
        s->motion[j] += ((s->u[j] - s->level[j]) * (s->u[j] - s->level[j]) - s->motion[j]) / f->window;
    }
    for (int m = 1; has_mu && m < f->nmu; m++) s->mu[m] = mu[m - 1];
    for (int c = 0; c < columns; c++)
        for (int i = 0; i < s->height; i++) {
            double sum = f->plant[c * f->rows + i];
            for (int m = 1; m < f->nmu; m++) sum += s->mu[m] * f->plant[(m * columns + c) * f->rows + i];
            s->frozen[c * s->height + i] = sum - (c == i && i < f->nx);
        }
    return is_whole;
}

/* Row i of [d; y] at z, with its slopes in z. */
static double tracking_row(const tracking_form *f, const tracking_parts *s, int i, double *slopes)
{
    const double *row = s->frozen + i;
    double sum = row[(f->nx + f->nu) * s->height];
    for (int c = 0; c < f->nx; c++) sum += (slopes[c] = row[c * s->height]) * s->z[c];
    for (int j = 0; j < f->nu; j++) {
        const double entry = slopes[s->load + j] = row[(f->nx + j) * s->height];
        slopes[s->gain + j] = entry * s->u[j];
        sum += entry * (f->u_mean[j] + s->z[s->gain + j] * s->u[j] + s->z[s->load + j]);
    }
    slopes[s->speed] = 0;
    for (int k = 0; k < f->ny; k++) slopes[s->bias + k] = i == f->nx + k;
    return i < f->nx ? sum : sum + s->z[s->bias + i - f->nx];
}

/* Whether z[i] stands still. An input rests if it has lately moved by under a twentieth of its usual size. */
static int tracking_is_held(const tracking_form *f, const tracking_parts *s, int i)
{
    int rests = f->nu && i >= s->gain && i <= s->speed;
    for (int j = 0; rests && j < f->nu; j++)
        if (i == s->speed || i == s->gain + j) rests = 400 * s->motion[j] <= f->u_size[j] * f->u_size[j];
    return rests;
}

static void tracking_correct(const tracking_form *f, const tracking_parts *s, int k, double y)
{
    const double error = y - tracking_row(f, s, f->nx + k, s->H), least = f->noise[k] * f->noise[k];
    const int n = s->n;
    double variance = s->noise[k], square, share;
    for (int i = 0; i < n; i++) {
        double sum = 0;
        for (int j = 0; j < n; j++) sum += s->P[i * n + j] * s->H[j];
        variance += s->H[i] * (s->T[i] = sum);
    }
    /* The noise follows the errors over some 64 samples. One beyond four standard deviations counts for ever less. */
    square = error * error / variance;
    s->noise[k] *= 1 + ((square < 16 ? square : 16) - 1) / 64;
    if (s->noise[k] < least) s->noise[k] = least;
    share = (square < 16 ? 1 : 16 / square) / variance;
    for (int i = 0; i < n; i++) s->H[i] = tracking_is_held(f, s, i) ? 0 : s->T[i];
    for (int i = 0; i < n; i++) {
        const double *column = s->H[i] == 0 ? s->H : s->T, own = s->T[i];
        s->z[i] += s->H[i] * share * error;
        for (int j = 0; j < n; j++) s->P[i * n + j] -= own * column[j] * share;
    }
    s->z[s->speed] = s->z[s->speed] < 0.25 ? 0.25 : s->z[s->speed] > 2 ? 2 : s->z[s->speed];
}

/* Leaves the state's move in d, and the next state's slopes in J. */
static void tracking_move(const tracking_form *f, const tracking_parts *s, const double *y)
{
    const int n = s->n, nx = f->nx;
    const double speed = s->z[s->speed], curve = speed * (speed - 1) / 2;
    double *first = s->d + nx;
    for (int i = 0; i < nx; i++) first[i] = tracking_row(f, s, i, s->T + i * n);
    for (int i = 0; i < nx; i++) {
        double *row = s->J + i * n, second = 0;
        for (int j = 0; j < n; j++) row[j] = speed * s->T[i * n + j] + (i == j);
        for (int c = 0; c < nx; c++) {
            const double entry = s->T[i * n + c];
            second += entry * first[c];
            for (int j = 0; j < s->bias; j++) row[j] += curve * entry * s->T[c * n + j];
        }
        row[s->speed] = first[i] + (speed - 0.5) * second;
        s->d[i] = speed * first[i] + curve * second;
    }
    for (int k = 0; k < f->ny; k++) {
        const double *K = s->frozen + (nx + f->nu + 1 + k) * s->height;
        double error;
        if (!y || !tracking_is_finite(y[k])) continue;
        error = y[k] - tracking_row(f, s, nx + k, s->H);
        /* A spike would stay in the state for long. */
        if (error * error > 16 * s->noise[k]) error = 16 * s->noise[k] / error;
        for (int i = 0; i < nx; i++) {
            s->d[i] += K[i] * error;
            for (int j = 0; j < n; j++) s->J[i * n + j] -= K[i] * s->H[j];
        }
    }
}

/* With y null the inputs were missing, so the state is in doubt and the factors are not to blame for what follows. */
static void tracking_spread(const tracking_form *f, const tracking_parts *s, const double *y)
{
    const int n = s->n, nx = f->nx;
    for (int i = 0; i < nx; i++)
        for (int j = 0; j < n; j++) {
            double sum = 0;
            for (int c = 0; c < n; c++) sum += s->J[i * n + c] * s->P[j * n + c];
            s->T[i * n + j] = sum;
        }
    for (int i = 0; i < nx; i++)
        for (int j = i; j < n; j++) {
            double sum = j < nx ? 0 : s->T[i * n + j];
            for (int c = 0; j < nx && c < n; c++) sum += s->T[i * n + c] * s->J[j * n + c];
            for (int k = 0; j < nx && y && k < f->ny; k++) {
                const double *K = s->frozen + (nx + f->nu + 1 + k) * s->height;
                if (!tracking_is_finite(y[k])) sum += K[i] * s->noise[k] * K[j];
            }
            s->P[i * n + j] = s->P[j * n + i] = sum;
        }
    for (int i = y ? nx : 0; i < n; i++) {
        const double most = tracking_most(f, s, i), size = i < nx ? most : 10 * f->drift * most, step = size * size;
        if (s->P[i * n + i] >= most * most || tracking_is_held(f, s, i)) continue;
        s->P[i * n + i] += step;
        if (i >= s->gain && i < s->speed) {
            /* A gain drifts about the present input, so an error at rest goes to the load and the bias. */
            const int load = s->load + i - s->gain;
            const double u = s->u[i - s->gain];
            s->P[i * n + load] = s->P[load * n + i] -= step * u;
            s->P[load * n + load] += step * u * u;
        }
    }
}

/* mu lacks the constant. Returns 0, or 1 if the filter has not started or has overflowed, and so starts anew. */
static int tracking_step(const tracking_form *f, double *memory, const double *y, const double *u, const double *mu,
                         double *y_hat)
{
    const tracking_parts s = tracking_cut(f, memory);
    double sum = 0;
    int has_mu = 1;
    for (int m = 1; m < f->nmu; m++) has_mu &= tracking_is_finite(mu[m - 1]);
    if (!*s.has_started) tracking_start(f, &s, u);
    if (!tracking_take(f, &s, u, mu, has_mu)) y = 0;
    for (int k = 0; k < f->ny; k++) y_hat[k] = tracking_row(f, &s, f->nx + k, s.H);
    if (!has_mu && *s.has_started < 2) return 1;
    *s.has_started = 2;
    for (int k = 0; y && k < f->ny; k++)
        if (tracking_is_finite(y[k])) tracking_correct(f, &s, k, y[k]);
    tracking_move(f, &s, y);
    tracking_spread(f, &s, y);
    for (int i = 0; i < f->nx; i++) s.z[i] += s.d[i];
    for (int i = 0; i < s.n; i++) sum += s.z[i] + s.P[i * s.n + i];
    if (tracking_is_finite(sum)) return 0;
    tracking_start(f, &s, u);
    return 1;
}
