/* An FMU for Model Exchange that romgen did not write: two tanks, or with -DGOODWIN that model.
 *
 * It is as awkward as the standard allows. Its variables are global, it has one instance at a time,
 * and it fails on any call that its present mode forbids. The parameter `quirk` adds a fault.
 */

#include <complex.h>
#include <math.h>
#include <stdio.h>
#include <string.h>

#if FMI == 2
#include "fmi2Functions.h"
#define F(name) fmi2##name
#else
#include "fmi3Functions.h"
#define F(name) fmi3##name
#endif

enum { TIME, X, DX = 4, PUMP = 7, FEED, VALVE, AREA, LEVEL, OUTFLOW, DRAIN, STORED, COUNT };
enum { ARRAY = 20 }; /* this plus a reference is the array of that variable and the next */
enum { NONE, CLOCK, TIME_EVENT, DELAY, BAD_SLOPE, STALE, CLOCK_OUTPUT, STEP_EVENT, HIDDEN, FATAL };
enum { FREED, INSTANTIATED = 1, INITIALISING = 2, EVENT = 4, CONTINUOUS = 8, BROKEN = 16 };

static double v[COUNT] = {[PUMP] = 0.5, [VALVE] = 0.4, [AREA] = 2, [LEVEL] = 1}, past;
static int mode, quirk, logging, is_current;
static void say(const char *message);

static F(Status) fail(const char *message)
{
    if (logging)
        say(message);
    mode = BROKEN;
    return F(Error);
}

#define IN(modes) if (!(mode & (modes))) return fail("That call is not allowed in this mode.")
#define MOVE(from, to) IN(from); mode = to; return F(OK)

/* The numbers are complex, so that an imaginary step gives the directional derivatives. */
#ifdef GOODWIN
enum { N = 3 };
static void equations(double complex z[])
{
    const double complex b = z[X], c = z[X + 1], d = z[X + 2], d3 = d * d * d;
    z[DX] = 0.84 / (1 + d3 * d3) - 0.42 * b / (1 + b) + 0.025 + z[PUMP];
    z[DX + 1] = 0.7 * b - 0.35 * c / (1 + c);
    z[DX + 2] = 0.7 * c - 0.35 * d / (1 + d);
    z[OUTFLOW] = d;
}
#else
enum { N = 2 };
static void equations(double complex z[])
{
    z[DX] = z[PUMP] / z[AREA] - z[DRAIN] * csqrt(z[X]);
    z[DX + 1] = z[FEED] + z[DRAIN] * csqrt(z[X]) - 0.5 * csqrt(z[X + 1]);
    z[OUTFLOW] = 0.5 * z[AREA] * csqrt(z[X + 1]) + 0.1 * z[PUMP];
    z[STORED] = z[AREA] * (z[X] + z[X + 1]);
    z[DX] += (quirk == CLOCK) * 0.01 * (v[TIME] > 500) + (quirk == DELAY) * 0.1 * past;
    z[DX] += (quirk == HIDDEN) * v[FEED] * sin(v[TIME]);
    z[OUTFLOW] += (quirk == CLOCK_OUTPUT) * v[TIME];
}
#endif

static F(Status) evaluate(const double seed[], double slope[])
{
    double complex z[COUNT];
    IN(EVENT | CONTINUOUS);
    if (N == 2 && (v[X] < 0 || v[X + 1] < 0))
        return quirk == FATAL ? F(Fatal) : fail("A level is negative.");
    for (int k = 0; k < COUNT; k++)
        z[k] = v[k] + (seed ? 1e-100 * I * seed[k] : 0);
    equations(z);
    for (int k = 0; k < COUNT; k++) {
        v[k] = creal(z[k]);
        if (slope)
            slope[k] = 1e100 * cimag(z[k]) * (quirk == BAD_SLOPE ? 1.01 : 1);
    }
    return F(OK);
}

/* The places in v of the values that these references name. Returns their number. */
static size_t places(const unsigned references[], size_t count, unsigned place[])
{
    size_t n = 0;
    for (size_t k = 0; k < count; k++) {
        place[n++] = references[k] % ARRAY;
        if (references[k] > ARRAY)
            place[n++] = references[k] % ARRAY + 1;
    }
    return n;
}

static F(Status) set(const unsigned references[], size_t count, const double values[])
{
    unsigned place[2 * COUNT];
    for (size_t k = 0, n = places(references, count, place); k < n; k++) {
        const int is_input = place[k] == PUMP || place[k] == FEED;
        IN(is_input            ? INITIALISING | EVENT | CONTINUOUS
           : place[k] == VALVE ? INSTANTIATED | EVENT
                               : INSTANTIATED);
        v[place[k]] = values[k];
    }
    return F(OK);
}

/* In FMI 3 it gives the values from the last call for the derivatives. In FMI 2, as OpenModelica's
 * FMUs do, it evaluates everything, unless that call has marked the old values as current. */
static F(Status) get(const unsigned references[], size_t count, double values[])
{
    unsigned place[2 * COUNT];
    IN(EVENT | CONTINUOUS);
    if (FMI == 2 && !is_current && evaluate(NULL, NULL) != F(OK))
        return F(Error);
    for (size_t k = 0, n = places(references, count, place); k < n; k++)
        values[k] = v[place[k]];
    return F(OK);
}

static F(Status) differentiate(const unsigned unknowns[], size_t n_unknowns, const unsigned knowns[],
                               size_t n_knowns, const double seeds[], double result[])
{
    unsigned place[2 * COUNT];
    double seed[COUNT] = {0}, slope[COUNT];
    for (size_t k = 0, n = places(knowns, n_knowns, place); k < n; k++) {
        if (place[k] > FEED)
            return fail("That is neither a state nor an input.");
        seed[place[k]] = seeds[k];
    }
    const F(Status) status = evaluate(seed, slope);
    for (size_t k = 0, n = places(unknowns, n_unknowns, place); k < n; k++) {
        if (place[k] == STORED)
            return fail("That is neither a derivative nor an output.");
        result[k] = slope[place[k]];
    }
    return status;
}

static void *instantiate(int logs)
{
    static int count; /* OpenModelica's FMUs also allow only so many in a process */
    if (mode != FREED || (FMI == 2 && ++count > 50))
        return NULL;
    logging = logs;
    mode = INSTANTIATED;
    v[TIME] = past = 0;
    return v;
}

static F(Status) update(void)
{
    IN(EVENT);
    if (quirk != STALE)
        v[DRAIN] = v[VALVE] / v[AREA];
    if (quirk == STEP_EVENT && v[TIME] > 0)
        v[X] += 1;
    return F(OK);
}

static F(Status) derivatives(double dx[])
{
    const double outflow = v[OUTFLOW];
    const F(Status) status = evaluate(NULL, NULL);
    if (FMI == 2)
        v[OUTFLOW] = outflow;
    is_current = 1;
    memcpy(dx, v + DX, N * sizeof *dx);
    return status;
}

void F(FreeInstance)(void *self) { mode = FREED; }

/* In FMI 3 it cannot be reset. */
F(Status) F(Reset)(void *self)
{
    v[TIME] = past = 0;
    MOVE(FMI == 2 ? ~0 : 0, INSTANTIATED);
}

F(Status) F(EnterEventMode)(void *self) { MOVE(CONTINUOUS, EVENT); }
F(Status) F(EnterContinuousTimeMode)(void *self) { MOVE(EVENT, CONTINUOUS); }

F(Status) F(ExitInitializationMode)(void *self)
{
    if (v[AREA] <= 0)
        return fail("The area must be positive.");
    v[X] = v[X + 1] = v[X + 2] = v[LEVEL];
    v[DRAIN] = v[VALVE] / v[AREA];
    MOVE(INITIALISING, EVENT);
}

F(Status) F(SetTime)(void *self, double time)
{
    IN(EVENT | CONTINUOUS);
    if (quirk == TIME_EVENT && time > 5)
        return fail("An event was stepped over.");
    v[TIME] = time;
    is_current = 0;
    return F(OK);
}

F(Status) F(SetContinuousStates)(void *self, const double x[], size_t n)
{
    IN(CONTINUOUS);
    memcpy(v + X, x, n * sizeof *x);
    return F(OK);
}

F(Status) F(GetContinuousStates)(void *self, double x[], size_t n)
{
    memcpy(x, v + X, n * sizeof *x);
    return F(OK);
}

F(Status) F(GetNominalsOfContinuousStates)(void *self, double x[], size_t n)
{
    for (size_t k = 0; k < n; k++)
        x[k] = k ? 1 : 3;
    return F(OK);
}

F(Status) F(CompletedIntegratorStep)(void *self, F(Boolean) final, F(Boolean) *event, F(Boolean) *end)
{
    IN(CONTINUOUS);
    past = v[X];
    *event = 1; /* some exporters always ask for one */
    *end = 0;
    return F(OK);
}

#define REFERENCES void *self, const unsigned references[], size_t count

#if FMI == 2
static const fmi2CallbackFunctions *callbacks;
static void say(const char *message) { callbacks->logger(NULL, "", fmi2Error, "", message); }

void *fmi2Instantiate(fmi2String name, fmi2Type type, fmi2String token, fmi2String resources,
                      const fmi2CallbackFunctions *functions, int visible, int logs)
{
    callbacks = functions;
    callbacks->freeMemory(callbacks->allocateMemory(1, 8));
    return strncmp(resources, "file:///", 8) || strcmp(token, "{plant}") ? NULL : instantiate(logs);
}

fmi2Status fmi2SetupExperiment(void *self, int a, double b, double start, int c, double d)
{
    MOVE(INSTANTIATED, INSTANTIATED);
}

fmi2Status fmi2NewDiscreteStates(void *self, fmi2EventInfo *info)
{
    *info = (fmi2EventInfo){.nextEventTimeDefined = 1, quirk == TIME_EVENT ? 5 : 1e300};
    return update();
}

fmi2Status fmi2EnterInitializationMode(void *self) { MOVE(INSTANTIATED, INITIALISING); }
fmi2Status fmi2GetDerivatives(void *self, double dx[], size_t n) { return derivatives(dx); }
fmi2Status fmi2SetReal(REFERENCES, const double x[]) { return set(references, count, x); }
fmi2Status fmi2GetReal(REFERENCES, double x[]) { return get(references, count, x); }
fmi2Status fmi2SetInteger(REFERENCES, const int x[]) { return quirk = x[0], fmi2OK; }

fmi2Status fmi2GetDirectionalDerivative(REFERENCES, const unsigned knowns[], size_t n_knowns,
                                        const double seeds[], double result[])
{
    return differentiate(references, count, knowns, n_knowns, seeds, result);
}
#else
static fmi3LogMessageCallback logger;
static void say(const char *message) { logger(NULL, fmi3Error, "", message); }

void *fmi3InstantiateModelExchange(fmi3String name, fmi3String token, fmi3String resources,
                                   bool visible, bool logs, void *environment,
                                   fmi3LogMessageCallback log)
{
    char path[4096];
    snprintf(path, sizeof path, "%stable.txt", resources);
    FILE *table = fopen(path, "r");
    logger = log;
    return !table || fclose(table) || strcmp(token, "{plant}") ? NULL : instantiate(logs);
}

fmi3Status fmi3EnterInitializationMode(void *self, bool a, double b, double start, bool c, double d)
{
    MOVE(INSTANTIATED, INITIALISING);
}

fmi3Status fmi3UpdateDiscreteStates(void *self, bool *again, bool *end, bool *nominals, bool *states,
                                    bool *has_event, double *time)
{
    *again = *end = *nominals = *states = false;
    *has_event = quirk == TIME_EVENT;
    *time = 5;
    return update();
}

fmi3Status fmi3GetContinuousStateDerivatives(void *self, double dx[], size_t n)
{
    return derivatives(dx);
}

fmi3Status fmi3SetFloat64(REFERENCES, const double x[], size_t n)
{
    unsigned place[2 * COUNT];
    return places(references, count, place) == n ? set(references, count, x) : fmi3Error;
}

fmi3Status fmi3GetFloat64(REFERENCES, double x[], size_t n) { return get(references, count, x); }
fmi3Status fmi3SetInt32(REFERENCES, const int32_t x[], size_t n) { return quirk = x[0], fmi3OK; }

fmi3Status fmi3GetDirectionalDerivative(REFERENCES, const unsigned knowns[], size_t n_knowns,
                                        const double seeds[], size_t n_seeds, double result[],
                                        size_t n)
{
    return differentiate(references, count, knowns, n_knowns, seeds, result);
}
#endif
