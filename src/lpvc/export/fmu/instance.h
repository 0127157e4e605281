/* One instance of an lpvc model or controller, whichever the version of FMI. A function that can fail returns what to log, and
 * otherwise NULL.
 *
 * In a co-simulation the samples lie at the start time plus whole multiples of DT. A sample takes its inputs in the
 * event at its time, or else in the step that leaves it. Between steps the standard lets no output follow an input, so
 * without events a model with FEEDTHROUGH shows each sample's outputs from the next sample on.
 * If the model is CONTINUOUS, the importer integrates it, and STEP gives the derivative for the following state. */
#include <stddef.h>
#include <stdlib.h>
#include <string.h>

#include "sizes.h"

#if defined(_WIN32) || defined(__CYGWIN__)
#define EXPORTED __declspec(dllexport)
#elif defined(__GNUC__)
#define EXPORTED __attribute__((visibility("default")))
#else
#define EXPORTED
#endif

/* The standard fixes the parameters, and many are of no use here. */
#if defined(__GNUC__)
#pragma GCC diagnostic ignored "-Wunused-parameter"
#elif defined(_MSC_VER)
#pragma warning(disable : 4100)
#endif

/* In samples. An importer that adds up its steps misses each sample by its rounding errors. */
#define SLACK 1e-4
/* Beyond so many samples a double cannot place a time to within SLACK. */
#define LAST_SAMPLE 1e11

/* The value references, which index `values`. */
enum {
    TIME,
    FIRST_U,
    FIRST_P = FIRST_U + NU,
    FIRST_Y = FIRST_P + NP,
    FIRST_START = FIRST_Y + NY,
    FIRST_X = FIRST_START + NSTART,
    FIRST_SLOPE = FIRST_X + NX,
    VARIABLES = FIRST_SLOPE + CONTINUOUS * NX
};

/* All that changes, with no pointers, so that its bytes are also its serialised form. */
typedef struct {
    char token[40];
    double values[VARIABLES], following[NX + 1], outputs[NY];
    double start_time, sample;
    int running;  /* initialisation is over */
    int stepping; /* in step mode, where only a step changes the outputs */
    int taken;    /* an event has taken the sample's inputs */
    int holding;  /* the time is past the sample */
} snapshot;

typedef struct {
    snapshot now;
    void *environment;
    void (*logger)(void);
    int events;   /* the importer of a co-simulation uses the event mode */
    char name[1]; /* and on, past the struct's end */
} instance;

static const char *restart(snapshot *s)
{
    const double starts[] = {STARTS};
    memset(s, 0, sizeof *s);
    memcpy(s->values + FIRST_START, starts, NSTART * sizeof(double));
    memcpy(s->values + FIRST_X, starts, NSTART * sizeof(double));
    memcpy(s->token, TOKEN, sizeof TOKEN);
    return NULL;
}

static instance *instantiate(const char *name, void *environment, void (*logger)(void), int events)
{
    instance *self = (instance *)malloc(sizeof(instance) + strlen(name));
    if (!self) return NULL;
    restart(&self->now);
    self->environment = environment;
    self->logger = logger;
    self->events = events;
    memcpy((char *)self + offsetof(instance, name), name, strlen(name) + 1);
    return self;
}

static int are_finite(const double *values, size_t count)
{
    for (size_t k = 0; k < count; k++)
        if (values[k] - values[k] != 0) return 0;
    return 1;
}

/* The sample's outputs and the following state, from the inputs as they stand, unless it has had its inputs. */
static const char *evaluate(snapshot *s)
{
    if (s->taken || s->holding) return NULL;
    memcpy(s->following, s->values + FIRST_X, NX * sizeof(double));
    STEP(s->following, s->values + FIRST_U, s->values + FIRST_P, s->outputs);
    memcpy(s->values + FIRST_SLOPE, s->following, CONTINUOUS * NX * sizeof(double));
    if (are_finite(s->outputs, NY) && are_finite(s->values + FIRST_X, NX)) return NULL;
    return "The simulation diverged: check that the inputs stay within the range that the model was fitted on.";
}

static const char *show_outputs(snapshot *s)
{
    const char *failure = evaluate(s);
    memcpy(s->values + FIRST_Y, s->outputs, sizeof s->outputs);
    return failure;
}

static const char *get_values(snapshot *s, const unsigned *references, size_t count, double *values)
{
    const char *failure = NULL;
    int evaluated = 0;
    if (count && (!references || !values)) return "An array is a null pointer.";
    for (size_t k = 0; k < count; k++) {
        if (references[k] >= VARIABLES) return "No variable has this value reference.";
        if (references[k] >= FIRST_Y && !s->stepping && !evaluated++) failure = show_outputs(s);
        values[k] = s->values[references[k]];
    }
    return failure;
}

static const char *set_values(snapshot *s, const unsigned *references, size_t count, const double *values)
{
    if (count && (!references || !values)) return "An array is a null pointer.";
    if (!are_finite(values, count)) return "A value is NaN or infinite.";
    for (size_t k = 0; k < count; k++) {
        const int is_input = references[k] >= FIRST_U && references[k] < FIRST_Y;
        const int is_start = references[k] >= FIRST_START && references[k] < FIRST_X;
        const int is_state = CONTINUOUS && references[k] >= FIRST_X && references[k] < FIRST_SLOPE;
        if (!is_input && !is_start && !is_state)
            return "Only the inputs, the start state and the states of model exchange can be set.";
        if (is_start && s->running) return "The start state can be set only until initialisation ends.";
    }
    for (size_t k = 0; k < count; k++) {
        s->values[references[k]] = values[k];
        if (references[k] >= FIRST_START && references[k] < FIRST_X) s->values[references[k] + NSTART] = values[k];
    }
    return NULL;
}

static const char *begin_at(snapshot *s, double time)
{
    if (s->running) return "Initialisation is over: reset the instance first.";
    if (!are_finite(&time, 1)) return "The start time is NaN or infinite.";
    s->start_time = s->values[TIME] = time;
    return NULL;
}

static const char *start_running(snapshot *s, int events)
{
    s->running = 1;
    s->stepping = !CONTINUOUS && !events;
    return show_outputs(s);
}

static const char *communicate(snapshot *s, double time, double size, int events)
{
    /* A clock that starts far from zero, such as the date in seconds, is coarser than SLACK. */
    const double slack = SLACK + 5e-16 * (time < 0 ? -time : time) / DT;
    const double end = (time - s->start_time + size) / DT, jump = (time - s->values[TIME]) / DT;
    if (CONTINUOUS) return "This FMU is for model exchange only.";
    if (!s->stepping) return "A step needs initialisation, and any event, to be over.";
    if (!(size >= 0 && end < LAST_SAMPLE && slack < 0.25)) return "The time or the step size is out of range.";
    if (jump > slack || jump < -slack) return "A step must begin where the last one ended.";
    while (end > s->sample + slack) {
        const char *failure = evaluate(s);
        if (failure) return failure;
        s->holding = end < s->sample + 1 - slack;
        if (s->holding) break;
        memcpy(s->values + FIRST_X, s->following, NX * sizeof(double));
        memcpy(s->values + FIRST_Y, s->outputs, sizeof s->outputs);
        s->taken = 0;
        s->sample++;
        s->values[TIME] = s->start_time + s->sample * DT;
    }
    s->values[TIME] = time + size;
    return !FEEDTHROUGH || (events && s->holding) ? show_outputs(s) : NULL;
}

/* The states, their derivatives or their nominal values, to or from the importer. */
static const char *copy_states(double *to, const double *from, size_t count)
{
    if (!CONTINUOUS) return "This FMU is for co-simulation only.";
    if (count != NX || (count && (!to || !from))) return "The array must have one entry for each state.";
    if (count) memcpy(to, from, count * sizeof(double));
    return NULL;
}

static const char *get_slopes(snapshot *s, double *slopes, size_t count)
{
    const char *failure = evaluate(s);
    return failure ? failure : copy_states(slopes, s->following, count);
}

static const char *get_nominals(double *nominals, size_t count)
{
    const double known[] = {NOMINALS};
    return copy_states(nominals, known, count);
}

static const char *set_time(snapshot *s, double time)
{
    if (!CONTINUOUS) return "This FMU is for co-simulation only.";
    s->values[TIME] = time;
    return NULL;
}

/* Into *kept, which is allocated if it is NULL. The bytes need no alignment. */
static const char *keep(const void *bytes, size_t size, void **kept)
{
    if (!kept || !bytes || size < sizeof(snapshot) || memcmp(bytes, TOKEN, sizeof TOKEN))
        return "This is no state of this FMU.";
    if (!*kept && !(*kept = malloc(sizeof(snapshot)))) return "There is no memory for the state.";
    memcpy(*kept, bytes, sizeof(snapshot));
    return NULL;
}

static const char *copy_kept(const void *kept, void *to, size_t size)
{
    return to && size >= sizeof(snapshot) ? keep(kept, size, &to) : "The buffer is too small for the state.";
}

/* An importer need not set *kept before it deserialises, so that is never read. */
static const char *keep_anew(const void *bytes, size_t size, void **kept)
{
    if (kept) *kept = NULL;
    return keep(bytes, size, kept);
}

static const char *measure(size_t *size)
{
    if (size) *size = sizeof(snapshot);
    return size ? NULL : "The size is a null pointer.";
}

static const char *forget(void **kept)
{
    if (kept) free(*kept);
    if (kept) *kept = NULL;
    return NULL;
}
