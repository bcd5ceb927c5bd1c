/* The model behind the functions of FMI 3.0, for Model Exchange and Co-Simulation.
 * Written by romgen. It needs no FMI header, but uses the importer's if it finds one. */

/* The functions' names start with the model identifier, so that several FMUs can be linked into one
 * program. A shared library must have the bare names: for one, define FMI3_OVERRIDE_FUNCTION_PREFIX.
 * CMake's own mark of a shared library has the same effect. */
#if !defined FMI3_FUNCTION_PREFIX && !defined FMI3_OVERRIDE_FUNCTION_PREFIX && \
    !defined ${identifier}_EXPORTS
#define FMI3_FUNCTION_PREFIX ${identifier}_
#endif

#ifdef __has_include
#if __has_include("fmi3Functions.h")
#include "fmi3Functions.h"
#endif
#endif

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

#ifdef fmi3Functions_h
typedef fmi3Status Status;
typedef fmi3DependencyKind Dependency;
typedef fmi3IntervalQualifier Qualifier;
typedef fmi3ClockUpdateCallback ClockUpdate;
typedef fmi3IntermediateUpdateCallback IntermediateUpdate;
typedef fmi3LockPreemptionCallback Preemption;
#else
typedef int Status, Dependency, Qualifier;
typedef void (*ClockUpdate)(void), (*IntermediateUpdate)(void), (*Preemption)(void);
#endif
typedef void (*Logger)(void *environment, Status status, const char *category, const char *message);

#include "instance.h"

#ifndef FMI3_Export
#define FMI3_Export
#endif

#if defined fmi3Functions_h
#define API(type, name) type fmi3##name
#elif defined FMI3_FUNCTION_PREFIX && !defined FMI3_OVERRIDE_FUNCTION_PREFIX
#define API(type, name) FMI3_Export type JOIN(FMI3_FUNCTION_PREFIX, fmi3##name)
#elif defined FMI3_ACTUAL_FUNCTION_PREFIX
#define API(type, name) FMI3_Export type JOIN(FMI3_ACTUAL_FUNCTION_PREFIX, fmi3##name)
#else
#define API(type, name) VISIBLE type fmi3##name
#endif

#define REFERENCES const uint32_t references[], size_t count

static int report(const Instance *self, int status, const char *message)
{
    const char *category = category_of(status);
    if (is_logged(self, status))
        self->logger(self->environment, (Status)status, category, message);
    return status;
}

/* Instances */

#define IDENTITY const char *name, const char *token, const char *resources, bool visible, bool logging

API(const char *, GetVersion)(void) { return "3.0"; }

API(void *, InstantiateModelExchange)(IDENTITY, void *environment, Logger logger)
{
    return instantiate(name, token, logging, logger, environment);
}

API(void *, InstantiateCoSimulation)(IDENTITY, bool event_mode, bool early_return, REFERENCES,
                                     void *environment, Logger logger, IntermediateUpdate update)
{
    return instantiate(name, token, logging, logger, environment);
}

API(void *, InstantiateScheduledExecution)(IDENTITY, void *environment, Logger logger,
                                           ClockUpdate update, Preemption lock, Preemption unlock)
{
    return NULL;
}

API(void, FreeInstance)(void *self) { free(self); }

METHOD(SetDebugLogging, set_logging(self, on, count, categories), bool on, size_t count,
       const char *const categories[])
METHOD(EnterInitializationMode, set_time(self, start), bool has_tolerance, double tolerance,
       double start, bool has_stop, double stop)
ACTION(ExitInitializationMode, check_state(self))
ACTION(EnterEventMode, DONE)
ACTION(EvaluateDiscreteStates, DONE)
ACTION(Terminate, DONE)
ACTION(Reset, reset(self))

API(Status, UpdateDiscreteStates)(void *self, bool *again, bool *terminate, bool *new_nominals,
                                  bool *new_states, bool *has_event, double *event_time)
{
    *again = *terminate = *new_nominals = *new_states = *has_event = false;
    *event_time = 0;
    return (Status)DONE;
}

/* Variables */

#define SCALARS(call) (n == count ? (call) : report(self, FAILED, "Every variable is a scalar."))
#define ABSENT(name, type) \
    METHOD(Get##name, no_variables(self, count), REFERENCES, type values[], size_t n) \
    METHOD(Set##name, no_variables(self, count), REFERENCES, type const values[], size_t n)

METHOD(GetFloat64, SCALARS(get_values(self, references, count, values)), REFERENCES,
       double values[], size_t n)
METHOD(SetFloat64, SCALARS(set_values(self, references, count, values)), REFERENCES,
       const double values[], size_t n)
ABSENT(Float32, float)
ABSENT(Int8, int8_t)
ABSENT(UInt8, uint8_t)
ABSENT(Int16, int16_t)
ABSENT(UInt16, uint16_t)
ABSENT(Int32, int32_t)
ABSENT(UInt32, uint32_t)
ABSENT(Int64, int64_t)
ABSENT(UInt64, uint64_t)
ABSENT(Boolean, bool)
ABSENT(String, const char *)
METHOD(GetBinary, no_variables(self, count), REFERENCES, size_t sizes[], const uint8_t *values[],
       size_t n)
METHOD(SetBinary, no_variables(self, count), REFERENCES, const size_t sizes[],
       const uint8_t *const values[], size_t n)
METHOD(GetClock, no_variables(self, count), REFERENCES, bool values[])
METHOD(SetClock, no_variables(self, count), REFERENCES, const bool values[])

#define SENSITIVITY REFERENCES, const uint32_t knowns[], size_t n_knowns, const double seed[], \
    size_t n_seed, double slopes[], size_t n

METHOD(GetDirectionalDerivative,
       n_seed == n_knowns
           ? SCALARS(differentiate(self, references, count, knowns, n_knowns, seed, slopes))
           : report(self, FAILED, "The seed must have one entry for each known."),
       SENSITIVITY)

/* Saved states */

METHOD(GetFMUState, save(self, &NOW, sizeof NOW, saved), void **saved)
METHOD(SetFMUState, restore(self, saved), void *saved)
METHOD(FreeFMUState, discard(saved), void **saved)
METHOD(SerializedFMUStateSize, (*size = sizeof NOW, DONE), void *saved, size_t *size)
METHOD(SerializeFMUState, serialise(self, saved, bytes, size), void *saved, uint8_t bytes[],
       size_t size)
METHOD(DeserializeFMUState, deserialise(self, bytes, size, saved), const uint8_t bytes[],
       size_t size, void **saved)

/* Model Exchange */

ACTION(EnterContinuousTimeMode, DONE)
METHOD(CompletedIntegratorStep, (*event = *terminate = false, check_state(self)), bool committed,
       bool *event, bool *terminate)
METHOD(SetTime, set_time(self, time), double time)
METHOD(SetContinuousStates, set_states(self, x, n), const double x[], size_t n)
METHOD(GetContinuousStates, copy_states(self, x, NOW.state.x, n), double x[], size_t n)
METHOD(GetContinuousStateDerivatives, get_derivatives(self, dxdt, n), double dxdt[], size_t n)
METHOD(GetNominalsOfContinuousStates, get_nominals(nominals, n), double nominals[], size_t n)
METHOD(GetEventIndicators, DONE, double indicators[], size_t n)
METHOD(GetNumberOfEventIndicators, (*n = 0, DONE), size_t *n)
METHOD(GetNumberOfContinuousStates, (*n = N_STATES, DONE), size_t *n)

/* Co-Simulation */

ACTION(EnterStepMode, DONE)

API(Status, DoStep)(void *self, double time, double dt, bool committed, bool *event,
                    bool *terminate, bool *early, double *reached)
{
    const int status = self ? do_step(self, time, dt) : FAILED;
    *event = *terminate = *early = false;
    *reached = self ? NOW.time : time;
    return (Status)status;
}

/* What the model description does not offer */

ACTION(EnterConfigurationMode, unsupported(self))
ACTION(ExitConfigurationMode, unsupported(self))
UNSUPPORTED(GetNumberOfVariableDependencies, uint32_t reference, size_t *n)
UNSUPPORTED(GetVariableDependencies, uint32_t reference, size_t elements[], uint32_t knowns[],
            size_t known_elements[], Dependency kinds[], size_t n)
UNSUPPORTED(GetAdjointDerivative, SENSITIVITY)
UNSUPPORTED(GetOutputDerivatives, REFERENCES, const int32_t orders[], double values[], size_t n)
UNSUPPORTED(GetIntervalDecimal, REFERENCES, double intervals[], Qualifier qualifiers[])
UNSUPPORTED(GetIntervalFraction, REFERENCES, uint64_t above[], uint64_t below[],
            Qualifier qualifiers[])
UNSUPPORTED(GetShiftDecimal, REFERENCES, double shifts[])
UNSUPPORTED(GetShiftFraction, REFERENCES, uint64_t above[], uint64_t below[])
UNSUPPORTED(SetIntervalDecimal, REFERENCES, const double intervals[])
UNSUPPORTED(SetIntervalFraction, REFERENCES, const uint64_t above[], const uint64_t below[])
UNSUPPORTED(SetShiftDecimal, REFERENCES, const double shifts[])
UNSUPPORTED(SetShiftFraction, REFERENCES, const uint64_t above[], const uint64_t below[])
UNSUPPORTED(ActivateModelPartition, uint32_t clock, double time)
