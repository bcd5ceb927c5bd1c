/* The model behind the functions of FMI 2.0, for Model Exchange and Co-Simulation.
 * Written by romgen. It needs no FMI header, but uses the importer's if it finds one. */

/* The functions' names start with the model identifier, so that several FMUs can be linked into one
 * program. A shared library must have the bare names: for one, define FMI2_OVERRIDE_FUNCTION_PREFIX.
 * CMake's own mark of a shared library has the same effect. */
#if !defined FMI2_FUNCTION_PREFIX && !defined FMI2_OVERRIDE_FUNCTION_PREFIX && \
    !defined ${identifier}_EXPORTS
#define FMI2_FUNCTION_PREFIX ${identifier}_
#endif

#ifdef __has_include
#if __has_include("fmi2Functions.h")
#include "fmi2Functions.h"
#endif
#endif

#include <stddef.h>

#ifdef fmi2Functions_h
typedef fmi2Status Status;
typedef fmi2Type Interface;
typedef fmi2StatusKind Question;
typedef fmi2CallbackLogger Logger;
typedef fmi2CallbackFunctions Callbacks;
typedef fmi2EventInfo Events;
#else
typedef int Status, Interface, Question;
typedef void (*Logger)(void *environment, const char *instance, Status status,
                       const char *category, const char *format, ...);
typedef struct {
    Logger logger;
    void (*unused[3])(void);
    void *componentEnvironment;
} Callbacks;
typedef struct {
    int flags[5];
    double time;
} Events;
#endif

#include "instance.h"

#if defined fmi2Functions_h
#define API(type, name) type fmi2##name
#elif defined FMI2_FUNCTION_PREFIX && !defined FMI2_OVERRIDE_FUNCTION_PREFIX
#define API(type, name) type JOIN(FMI2_FUNCTION_PREFIX, fmi2##name)
#elif defined FMI2_ACTUAL_FUNCTION_PREFIX
#define API(type, name) type JOIN(FMI2_ACTUAL_FUNCTION_PREFIX, fmi2##name)
#else
#define API(type, name) VISIBLE type fmi2##name
#endif

#define REFERENCES const unsigned references[], size_t count

enum { LAST_SUCCESSFUL_TIME = 2, TERMINATED = 3 }; /* the questions that have an answer */

static int report(const Instance *self, int status, const char *message)
{
    const char *category = category_of(status);
    if (is_logged(self, status)) /* no message holds a per cent sign, so each is a format */
        self->logger(self->environment, self->name, (Status)status, category, message);
    return status;
}

/* Instances */

API(const char *, GetTypesPlatform)(void) { return "default"; }
API(const char *, GetVersion)(void) { return "2.0"; }

API(void *, Instantiate)(const char *name, Interface kind, const char *token, const char *resources,
                         const Callbacks *callbacks, int visible, int logging)
{
    if (!callbacks)
        return NULL;
    return instantiate(name, token, logging, callbacks->logger, callbacks->componentEnvironment);
}

API(void, FreeInstance)(void *self) { free(self); }

METHOD(SetDebugLogging, set_logging(self, on, count, categories), int on, size_t count,
       const char *const categories[])
METHOD(SetupExperiment, set_time(self, start), int has_tolerance, double tolerance, double start,
       int has_stop, double stop)
ACTION(EnterInitializationMode, DONE)
ACTION(ExitInitializationMode, check_state(self))
ACTION(Terminate, DONE)
ACTION(Reset, reset(self))

/* Variables */

#define ABSENT(name, type) \
    METHOD(Get##name, no_variables(self, count), REFERENCES, type values[]) \
    METHOD(Set##name, no_variables(self, count), REFERENCES, type const values[])

METHOD(GetReal, get_values(self, references, count, values), REFERENCES, double values[])
METHOD(SetReal, set_values(self, references, count, values), REFERENCES, const double values[])
ABSENT(Integer, int)
ABSENT(Boolean, int)
ABSENT(String, const char *)
METHOD(GetDirectionalDerivative,
       differentiate(self, references, count, knowns, n_knowns, seed, slopes),
       REFERENCES, const unsigned knowns[], size_t n_knowns, const double seed[], double slopes[])

/* Saved states */

METHOD(GetFMUstate, save(self, &NOW, sizeof NOW, saved), void **saved)
METHOD(SetFMUstate, restore(self, saved), void *saved)
METHOD(FreeFMUstate, discard(saved), void **saved)
METHOD(SerializedFMUstateSize, (*size = sizeof NOW, DONE), void *saved, size_t *size)
METHOD(SerializeFMUstate, serialise(self, saved, bytes, size), void *saved, char bytes[],
       size_t size)
METHOD(DeSerializeFMUstate, deserialise(self, bytes, size, saved), const char bytes[], size_t size,
       void **saved)

/* Model Exchange */

ACTION(EnterEventMode, DONE)
METHOD(NewDiscreteStates, (memset(events, 0, sizeof *events), DONE), Events *events)
ACTION(EnterContinuousTimeMode, DONE)
METHOD(CompletedIntegratorStep, (*event = *terminate = 0, check_state(self)), int committed,
       int *event, int *terminate)
METHOD(SetTime, set_time(self, time), double time)
METHOD(SetContinuousStates, set_states(self, x, n), const double x[], size_t n)
METHOD(GetContinuousStates, copy_states(self, x, NOW.state.x, n), double x[], size_t n)
METHOD(GetDerivatives, get_derivatives(self, dxdt, n), double dxdt[], size_t n)
METHOD(GetNominalsOfContinuousStates, get_nominals(nominals, n), double nominals[], size_t n)
METHOD(GetEventIndicators, DONE, double indicators[], size_t n)

/* Co-Simulation */

static int set_slopes(Instance *self, REFERENCES, const int orders[], const double values[])
{
    for (size_t k = 0; k < count; k++) {
        if (references[k] < FIRST_INPUT || references[k] >= FIRST_OUTPUT || orders[k] != 1)
            return report(self, FAILED, "Only the first derivative of an input can be set.");
        self->now.u_slope[references[k] - FIRST_INPUT] = values[k];
    }
    return DONE;
}

METHOD(SetRealInputDerivatives, set_slopes(self, references, count, orders, values), REFERENCES,
       const int orders[], const double values[])
METHOD(DoStep, do_step(self, time, dt), double time, double dt, int committed)
METHOD(GetRealStatus, (int)question == LAST_SUCCESSFUL_TIME ? (*value = NOW.time, DONE) : DISCARDED,
       const Question question, double *value)
METHOD(GetBooleanStatus, (int)question == TERMINATED ? (*value = 0, DONE) : DISCARDED,
       const Question question, int *value)
METHOD(GetStatus, DISCARDED, const Question question, Status *value)
METHOD(GetIntegerStatus, DISCARDED, const Question question, int *value)
METHOD(GetStringStatus, DISCARDED, const Question question, const char **value)

/* What the model description does not offer */

ACTION(CancelStep, unsupported(self))
UNSUPPORTED(GetRealOutputDerivatives, REFERENCES, const int orders[], double values[])
