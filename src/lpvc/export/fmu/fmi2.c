/* The interface of FMI 2.0. Without the standard's header it declares the types itself, and so builds with no other
 * file. As the standard asks, the functions have the model's identifier as a prefix. For a shared library, which needs
 * the plain names, define FMI2_OVERRIDE_FUNCTION_PREFIX. */
#include "instance.h"

#if defined(FMI2_FUNCTION_PREFIX)
#define STANDARD_HEADER
#elif !defined(FMI2_OVERRIDE_FUNCTION_PREFIX)
#if defined(__has_include)
#if __has_include("fmi2Functions.h")
#define STANDARD_HEADER
#endif
#endif
#include "prefix.h"
#endif

#ifdef STANDARD_HEADER
#include "fmi2Functions.h"
#undef EXPORTED
#define EXPORTED
#else
typedef enum { fmi2OK, fmi2Warning, fmi2Discard, fmi2Error } fmi2Status;
typedef enum { fmi2ModelExchange, fmi2CoSimulation } fmi2Type;
typedef enum { fmi2DoStepStatus, fmi2PendingStatus, fmi2LastSuccessfulTime, fmi2Terminated } fmi2StatusKind;
typedef void (*fmi2CallbackLogger)(void *, const char *, fmi2Status, const char *, const char *, ...);
typedef struct {
    fmi2CallbackLogger logger;
    void *(*allocateMemory)(size_t, size_t);
    void (*freeMemory)(void *);
    void (*stepFinished)(void *, fmi2Status);
    void *componentEnvironment;
} fmi2CallbackFunctions;
typedef struct {
    int newDiscreteStatesNeeded, terminateSimulation, nominalsOfContinuousStatesChanged;
    int valuesOfContinuousStatesChanged, nextEventTimeDefined;
    double nextEventTime;
} fmi2EventInfo;
#endif

static fmi2Status outcome(void *c, const char *failure)
{
    const instance *self = (const instance *)c;
    if (failure && self && self->logger)
        ((fmi2CallbackLogger)self->logger)(self->environment, self->name, fmi2Error, "logStatusError", failure);
    return failure || !self ? fmi2Error : fmi2OK;
}

#define NOW (&((instance *)c)->now)
#define CHECKED(failure) { return c ? outcome(c, failure) : fmi2Error; }
#define UNSUPPORTED CHECKED("This FMU does not support this function.")
#define ONLY_REALS CHECKED(count ? "This FMU has only real variables." : NULL)
#define FUNCTION EXPORTED fmi2Status
#define REFERENCES void *c, const unsigned references[], size_t count

EXPORTED const char *fmi2GetTypesPlatform(void) { return "default"; }
EXPORTED const char *fmi2GetVersion(void) { return "2.0"; }

EXPORTED void *fmi2Instantiate(const char *name, fmi2Type type, const char *token, const char *resources,
                               const fmi2CallbackFunctions *host, int visible, int logging)
{
    void *c = host && name ? instantiate(name, host->componentEnvironment, (void (*)(void))host->logger, 0) : NULL;
    const int is_offered = type == (CONTINUOUS ? fmi2ModelExchange : fmi2CoSimulation);
    if (is_offered && token && !strcmp(token, TOKEN)) return c;
    outcome(c, is_offered   ? "The GUID is not this FMU's."
               : CONTINUOUS ? "This FMU is for model exchange only."
                            : "This FMU is for co-simulation only.");
    free(c);
    return NULL;
}

EXPORTED void fmi2FreeInstance(void *c) { free(c); }

FUNCTION fmi2SetDebugLogging(void *c, int on, size_t count, const char *const categories[]) CHECKED(NULL)
FUNCTION fmi2SetupExperiment(void *c, int has_tolerance, double tolerance, double start, int has_stop, double stop)
    CHECKED(begin_at(NOW, start))
FUNCTION fmi2EnterInitializationMode(void *c) CHECKED(begin_at(NOW, NOW->start_time))
FUNCTION fmi2ExitInitializationMode(void *c) CHECKED(start_running(NOW, 0))
FUNCTION fmi2Terminate(void *c) CHECKED(NULL)
FUNCTION fmi2Reset(void *c) CHECKED(restart(NOW))
FUNCTION fmi2DoStep(void *c, double time, double size, int no_return) CHECKED(communicate(NOW, time, size, 0))

FUNCTION fmi2GetReal(REFERENCES, double values[]) CHECKED(get_values(NOW, references, count, values))
FUNCTION fmi2SetReal(REFERENCES, const double values[]) CHECKED(set_values(NOW, references, count, values))
FUNCTION fmi2GetInteger(REFERENCES, int values[]) ONLY_REALS
FUNCTION fmi2GetBoolean(REFERENCES, int values[]) ONLY_REALS
FUNCTION fmi2GetString(REFERENCES, const char *values[]) ONLY_REALS
FUNCTION fmi2SetInteger(REFERENCES, const int values[]) ONLY_REALS
FUNCTION fmi2SetBoolean(REFERENCES, const int values[]) ONLY_REALS
FUNCTION fmi2SetString(REFERENCES, const char *const values[]) ONLY_REALS

FUNCTION fmi2GetFMUstate(void *c, void **kept) CHECKED(keep(NOW, sizeof(snapshot), kept))
FUNCTION fmi2SetFMUstate(void *c, void *kept) CHECKED(copy_kept(kept, NOW, sizeof(snapshot)))
FUNCTION fmi2FreeFMUstate(void *c, void **kept) CHECKED(forget(kept))
FUNCTION fmi2SerializedFMUstateSize(void *c, void *kept, size_t *size) CHECKED(measure(size))
FUNCTION fmi2SerializeFMUstate(void *c, void *kept, char bytes[], size_t size) CHECKED(copy_kept(kept, bytes, size))
FUNCTION fmi2DeSerializeFMUstate(void *c, const char bytes[], size_t size, void **kept)
    CHECKED(keep_anew(bytes, size, kept))

FUNCTION fmi2GetDirectionalDerivative(REFERENCES, const unsigned known[], size_t knowns, const double seed[],
                                      double slopes[]) UNSUPPORTED
FUNCTION fmi2SetRealInputDerivatives(REFERENCES, const int orders[], const double values[]) UNSUPPORTED
FUNCTION fmi2GetRealOutputDerivatives(REFERENCES, const int orders[], double values[]) UNSUPPORTED
FUNCTION fmi2CancelStep(void *c) UNSUPPORTED

/* Model exchange, with no events. */
FUNCTION fmi2SetTime(void *c, double time) CHECKED(set_time(NOW, time))
FUNCTION fmi2SetContinuousStates(void *c, const double x[], size_t count)
    CHECKED(copy_states(NOW->values + FIRST_X, x, count))
FUNCTION fmi2GetContinuousStates(void *c, double x[], size_t count)
    CHECKED(copy_states(x, NOW->values + FIRST_X, count))
FUNCTION fmi2GetDerivatives(void *c, double slopes[], size_t count) CHECKED(get_slopes(NOW, slopes, count))
FUNCTION fmi2GetNominalsOfContinuousStates(void *c, double x[], size_t count) CHECKED(get_nominals(x, count))
FUNCTION fmi2GetEventIndicators(void *c, double indicators[], size_t count) CHECKED(NULL)
FUNCTION fmi2EnterEventMode(void *c) CHECKED(NULL)
FUNCTION fmi2EnterContinuousTimeMode(void *c) CHECKED(NULL)

FUNCTION fmi2NewDiscreteStates(void *c, fmi2EventInfo *events)
{
    if (events) memset(events, 0, sizeof *events);
    return outcome(c, NULL);
}

FUNCTION fmi2CompletedIntegratorStep(void *c, int no_return, int *has_event, int *ended)
{
    if (has_event) *has_event = 0;
    if (ended) *ended = 0;
    return outcome(c, NULL);
}

/* A status that is not available is answered with fmi2Discard. */
FUNCTION fmi2GetStatus(void *c, const fmi2StatusKind kind, fmi2Status *value) { return fmi2Discard; }
FUNCTION fmi2GetIntegerStatus(void *c, const fmi2StatusKind kind, int *value) { return fmi2Discard; }
FUNCTION fmi2GetStringStatus(void *c, const fmi2StatusKind kind, const char **value) { return fmi2Discard; }

FUNCTION fmi2GetRealStatus(void *c, const fmi2StatusKind kind, double *value)
{
    if (!c || !value || kind != fmi2LastSuccessfulTime) return fmi2Discard;
    *value = NOW->values[TIME];
    return fmi2OK;
}

FUNCTION fmi2GetBooleanStatus(void *c, const fmi2StatusKind kind, int *value)
{
    if (!value || kind != fmi2Terminated) return fmi2Discard;
    *value = 0;
    return fmi2OK;
}
