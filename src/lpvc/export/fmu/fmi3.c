/* The interface of FMI 3.0, which wants every function to exist, supported or not. It declares the
 * standard's types itself, and so builds with no other file. An importer that links several FMUs together defines
 * a prefix, and then supplies the standard's header. */
#include <stdbool.h>
#include <stdint.h>

#include "instance.h"

#ifdef FMI3_FUNCTION_PREFIX
#include "fmi3Functions.h"
#undef EXPORTED
#define EXPORTED
#else
typedef enum { fmi3OK, fmi3Warning, fmi3Discard, fmi3Error } fmi3Status;
typedef int fmi3DependencyKind, fmi3IntervalQualifier;
typedef void (*fmi3LogMessageCallback)(void *, fmi3Status, const char *, const char *);
typedef void (*fmi3IntermediateUpdateCallback)(void *, double, bool, bool, bool, bool, bool *, double *);
typedef void (*fmi3ClockUpdateCallback)(void *);
typedef void (*fmi3LockPreemptionCallback)(void), (*fmi3UnlockPreemptionCallback)(void);
#endif

static void *refuse(void *environment, fmi3LogMessageCallback logger, const char *failure)
{
    if (logger) logger(environment, fmi3Error, "logStatusError", failure);
    return NULL;
}

static fmi3Status outcome(void *c, const char *failure)
{
    const instance *self = (const instance *)c;
    if (failure) refuse(self->environment, (fmi3LogMessageCallback)self->logger, failure);
    return failure ? fmi3Error : fmi3OK;
}

#define NOW (&((instance *)c)->now)
#define EVENTS (((instance *)c)->events)
#define CHECKED(failure) { return c ? outcome(c, failure) : fmi3Error; }
#define UNSUPPORTED CHECKED("This FMU does not support this function.")
#define ONLY_REALS CHECKED(count ? "This FMU has only Float64 variables." : NULL)
#define SCALARS(call) CHECKED(count == size ? call : "Each variable has one value.")
#define FUNCTION EXPORTED fmi3Status
#define REFERENCES void *c, const uint32_t references[], size_t count
#define OPENING const char *name, const char *token, const char *resources, bool visible, bool logging
#define OTHER_KIND (CONTINUOUS ? "This FMU is for model exchange only." : "This FMU is for co-simulation only.")

static void *opened(int is_offered, const char *token, void *environment, fmi3LogMessageCallback logger, bool events)
{
    if (!is_offered) return refuse(environment, logger, OTHER_KIND);
    if (!token || strcmp(token, TOKEN)) return refuse(environment, logger, "The token is not this FMU's.");
    return instantiate("", environment, (void (*)(void))logger, events);
}

EXPORTED const char *fmi3GetVersion(void) { return "3.0"; }

EXPORTED void *fmi3InstantiateCoSimulation(OPENING, bool events, bool may_return_early, const uint32_t references[],
                                           size_t count, void *environment, fmi3LogMessageCallback logger,
                                           fmi3IntermediateUpdateCallback update)
{
    return opened(!CONTINUOUS, token, environment, logger, events);
}

EXPORTED void *fmi3InstantiateModelExchange(OPENING, void *environment, fmi3LogMessageCallback logger)
{
    return opened(CONTINUOUS, token, environment, logger, false);
}

EXPORTED void *fmi3InstantiateScheduledExecution(OPENING, void *environment, fmi3LogMessageCallback logger,
                                                 fmi3ClockUpdateCallback update, fmi3LockPreemptionCallback lock,
                                                 fmi3UnlockPreemptionCallback unlock)
{
    return opened(0, token, environment, logger, false);
}

EXPORTED void fmi3FreeInstance(void *c) { free(c); }

FUNCTION fmi3SetDebugLogging(void *c, bool on, size_t count, const char *const categories[]) CHECKED(NULL)
FUNCTION fmi3EnterInitializationMode(void *c, bool has_tolerance, double tolerance, double start, bool has_stop,
                                     double stop) CHECKED(begin_at(NOW, start))
FUNCTION fmi3ExitInitializationMode(void *c) CHECKED(start_running(NOW, EVENTS))
FUNCTION fmi3Terminate(void *c) CHECKED(NULL)
FUNCTION fmi3Reset(void *c) CHECKED(restart(NOW))

FUNCTION fmi3DoStep(void *c, double time, double size, bool no_return, bool *has_event, bool *ended,
                    bool *returned_early, double *reached)
{
    if (!c) return fmi3Error;
    const char *failure = communicate(NOW, time, size, EVENTS);
    if (has_event) *has_event = EVENTS && !NOW->taken && !NOW->holding;
    if (ended) *ended = false;
    if (returned_early) *returned_early = false;
    if (reached) *reached = NOW->values[TIME];
    return outcome(c, failure);
}

FUNCTION fmi3GetFloat64(REFERENCES, double values[], size_t size) SCALARS(get_values(NOW, references, count, values))
FUNCTION fmi3SetFloat64(REFERENCES, const double values[], size_t size)
    SCALARS(set_values(NOW, references, count, values))

FUNCTION fmi3GetFMUState(void *c, void **kept) CHECKED(keep(NOW, sizeof(snapshot), kept))
FUNCTION fmi3SetFMUState(void *c, void *kept) CHECKED(copy_kept(kept, NOW, sizeof(snapshot)))
FUNCTION fmi3FreeFMUState(void *c, void **kept) CHECKED(forget(kept))
FUNCTION fmi3SerializedFMUStateSize(void *c, void *kept, size_t *size) CHECKED(measure(size))
FUNCTION fmi3SerializeFMUState(void *c, void *kept, uint8_t bytes[], size_t size) CHECKED(copy_kept(kept, bytes, size))
FUNCTION fmi3DeserializeFMUState(void *c, const uint8_t bytes[], size_t size, void **kept)
    CHECKED(keep_anew(bytes, size, kept))

/* ---- Types that no variable has ---- */

typedef const char *text;
#define ABSENT(Type, type)                                                   \
    FUNCTION fmi3Get##Type(REFERENCES, type values[], size_t size) ONLY_REALS \
    FUNCTION fmi3Set##Type(REFERENCES, const type values[], size_t size) ONLY_REALS
ABSENT(Float32, float) ABSENT(Boolean, bool) ABSENT(String, text)
ABSENT(Int8, int8_t) ABSENT(Int16, int16_t) ABSENT(Int32, int32_t) ABSENT(Int64, int64_t)
ABSENT(UInt8, uint8_t) ABSENT(UInt16, uint16_t) ABSENT(UInt32, uint32_t) ABSENT(UInt64, uint64_t)
FUNCTION fmi3GetBinary(REFERENCES, size_t sizes[], const uint8_t *values[], size_t size) ONLY_REALS
FUNCTION fmi3SetBinary(REFERENCES, const size_t sizes[], const uint8_t *const values[], size_t size) ONLY_REALS
FUNCTION fmi3GetClock(REFERENCES, bool values[]) ONLY_REALS
FUNCTION fmi3SetClock(REFERENCES, const bool values[]) ONLY_REALS

/* ---- Derivatives and clocks ---- */

#define DERIVATIVE REFERENCES, const uint32_t known[], size_t knowns, const double seed[], size_t seeds, \
                   double slopes[], size_t size
FUNCTION fmi3GetDirectionalDerivative(DERIVATIVE) UNSUPPORTED
FUNCTION fmi3GetAdjointDerivative(DERIVATIVE) UNSUPPORTED
FUNCTION fmi3GetOutputDerivatives(REFERENCES, const int32_t orders[], double values[], size_t size) UNSUPPORTED
FUNCTION fmi3GetNumberOfVariableDependencies(void *c, uint32_t reference, size_t *count) UNSUPPORTED
FUNCTION fmi3GetVariableDependencies(void *c, uint32_t reference, size_t elements[], uint32_t others[],
                                     size_t their_elements[], fmi3DependencyKind kinds[], size_t count) UNSUPPORTED

FUNCTION fmi3GetIntervalDecimal(REFERENCES, double intervals[], fmi3IntervalQualifier kinds[]) UNSUPPORTED
FUNCTION fmi3GetIntervalFraction(REFERENCES, uint64_t above[], uint64_t below[], fmi3IntervalQualifier kinds[])
    UNSUPPORTED
FUNCTION fmi3GetShiftDecimal(REFERENCES, double shifts[]) UNSUPPORTED
FUNCTION fmi3GetShiftFraction(REFERENCES, uint64_t above[], uint64_t below[]) UNSUPPORTED
FUNCTION fmi3SetIntervalDecimal(REFERENCES, const double intervals[]) UNSUPPORTED
FUNCTION fmi3SetIntervalFraction(REFERENCES, const uint64_t above[], const uint64_t below[]) UNSUPPORTED
FUNCTION fmi3SetShiftDecimal(REFERENCES, const double shifts[]) UNSUPPORTED
FUNCTION fmi3SetShiftFraction(REFERENCES, const uint64_t above[], const uint64_t below[]) UNSUPPORTED
FUNCTION fmi3ActivateModelPartition(void *c, uint32_t clock, double time) UNSUPPORTED

FUNCTION fmi3EnterConfigurationMode(void *c) UNSUPPORTED
FUNCTION fmi3ExitConfigurationMode(void *c) UNSUPPORTED
FUNCTION fmi3EvaluateDiscreteStates(void *c) UNSUPPORTED

/* ---- The event mode, in which the outputs follow the inputs at once ---- */

static const char *begin_event(snapshot *s, int events)
{
    if (!CONTINUOUS && !events) return "The event mode needs an instance that was made with eventModeUsed.";
    s->stepping = s->taken = 0;
    return NULL;
}

static const char *end_event(snapshot *s)
{
    if (!s->running || s->stepping) return NULL;
    const char *failure = show_outputs(s);
    s->stepping = s->taken = 1;
    return failure;
}

FUNCTION fmi3EnterEventMode(void *c) CHECKED(begin_event(NOW, EVENTS))
FUNCTION fmi3EnterStepMode(void *c) CHECKED(CONTINUOUS ? OTHER_KIND : end_event(NOW))

FUNCTION fmi3UpdateDiscreteStates(void *c, bool *again, bool *ended, bool *new_nominals, bool *new_states,
                                  bool *has_next_event, double *next_event)
{
    bool *flags[] = {again, ended, new_nominals, new_states};
    if (!c) return fmi3Error;
    for (size_t k = 0; k < sizeof flags / sizeof *flags; k++)
        if (flags[k]) *flags[k] = false;
    if (has_next_event) *has_next_event = !CONTINUOUS;
    if (next_event) *next_event = NOW->start_time + (NOW->sample + 1) * DT;
    return fmi3OK;
}

/* ---- Model exchange ---- */

#define EXCHANGED CHECKED(CONTINUOUS ? NULL : OTHER_KIND)
FUNCTION fmi3EnterContinuousTimeMode(void *c) EXCHANGED
FUNCTION fmi3GetEventIndicators(void *c, double indicators[], size_t count) EXCHANGED
FUNCTION fmi3SetTime(void *c, double time) CHECKED(set_time(NOW, time))
FUNCTION fmi3SetContinuousStates(void *c, const double x[], size_t count)
    CHECKED(copy_states(NOW->values + FIRST_X, x, count))
FUNCTION fmi3GetContinuousStates(void *c, double x[], size_t count)
    CHECKED(copy_states(x, NOW->values + FIRST_X, count))
FUNCTION fmi3GetContinuousStateDerivatives(void *c, double slopes[], size_t count)
    CHECKED(get_slopes(NOW, slopes, count))
FUNCTION fmi3GetNominalsOfContinuousStates(void *c, double x[], size_t count) CHECKED(get_nominals(x, count))

FUNCTION fmi3CompletedIntegratorStep(void *c, bool no_return, bool *has_event, bool *ended)
{
    if (has_event) *has_event = false;
    if (ended) *ended = false;
    EXCHANGED
}

FUNCTION fmi3GetNumberOfContinuousStates(void *c, size_t *count)
{
    if (count) *count = NX;
    EXCHANGED
}

FUNCTION fmi3GetNumberOfEventIndicators(void *c, size_t *count)
{
    if (count) *count = 0;
    EXCHANGED
}
