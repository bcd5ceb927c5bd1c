/* One running copy of the model, for either version of FMI. Written by romgen.
 *
 * Value references count through time, the inputs, the outputs, the states and their derivatives.
 */

#include <math.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "model.h"

#define TOKEN "$token"

#if defined _WIN32 || defined __CYGWIN__
#define VISIBLE __declspec(dllexport)
#elif defined __GNUC__
#define VISIBLE __attribute__((visibility("default")))
#else
#define VISIBLE
#endif

#define JOIN_EXPANDED(a, b) a##b
#define JOIN(a, b) JOIN_EXPANDED(a, b)

/* A function of an instance `self` and of these parameters, which returns `result`. */
#define METHOD(name, result, ...) \
    API(Status, name)(void *self, __VA_ARGS__) { return (Status)(self ? (result) : FAILED); }
#define ACTION(name, result) \
    API(Status, name)(void *self) { return (Status)(self ? (result) : FAILED); }
#define UNSUPPORTED(name, ...) METHOD(name, unsupported(self), __VA_ARGS__)
#define NOW (((Instance *)self)->now)

/* The standard fixes each function's parameters, and this model has no use for many of them. */
#if defined __GNUC__
#pragma GCC diagnostic ignored "-Wunused-parameter"
#elif defined _MSC_VER
#pragma warning(disable : 4100)
#endif

enum {
    N_INPUTS = ${NAME}_N_INPUTS,
    N_STATES = ${NAME}_N_STATES,
    N_OUTPUTS = ${NAME}_N_OUTPUTS,
    FIRST_INPUT = 1,
    FIRST_OUTPUT = FIRST_INPUT + N_INPUTS,
    FIRST_STATE = FIRST_OUTPUT + N_OUTPUTS,
    FIRST_DERIVATIVE = FIRST_STATE + N_STATES,
    N_VARIABLES = FIRST_DERIVATIVE + N_STATES
};

/* Both versions of FMI number their statuses in this way. */
enum { DONE = 0, WARNED = 1, DISCARDED = 2, FAILED = 3 };

/* The width of each input's range. The states are of order one. */
$input_spans

/* Everything that changes in a run. */
typedef struct {
    double time, u[N_INPUTS], u_slope[N_INPUTS];
    ${name}_state state;
    int warned;
} Snapshot;

typedef struct {
    Snapshot now;
    double y[N_OUTPUTS];
    int y_is_current;
    Logger logger;
    int logs_warnings, logs_errors;
    void *environment;
    char name[256];
} Instance;

/* Pass a message to the importer, and return the status. */
static int report(const Instance *self, int status, const char *message);

static const char *category_of(int status)
{
    return status == WARNED ? "logStatusWarning" : "logStatusError";
}

static int is_logged(const Instance *self, int status)
{
    return self->logger && (status == WARNED ? self->logs_warnings : self->logs_errors);
}

/* Switch these categories on or off, or with none given, both. */
static int set_logging(Instance *self, int on, size_t count, const char *const categories[])
{
    if (!count)
        self->logs_warnings = self->logs_errors = on;
    for (size_t k = 0; k < count; k++) {
        if (strcmp(categories[k], category_of(WARNED)) == 0)
            self->logs_warnings = on;
        else if (strcmp(categories[k], category_of(FAILED)) == 0)
            self->logs_errors = on;
        else
            return report(self, FAILED, "This FMU has no log category of that name.");
    }
    return DONE;
}

static int reset(Instance *self)
{
    memset(&self->now, 0, sizeof self->now);
    ${name}_init(&self->now.state);
    ${name}_nominal_input(self->now.u);
    self->y_is_current = 0;
    return DONE;
}

static Instance *instantiate(const char *name, const char *token, int logging, Logger logger,
                             void *environment)
{
    Instance *self = calloc(1, sizeof *self);
    if (!self)
        return NULL;
    snprintf(self->name, sizeof self->name, "%s", name ? name : "");
    self->logger = logger;
    self->environment = environment;
    set_logging(self, logging, 0, NULL);
    if (!token || strcmp(token, TOKEN) != 0) {
        report(self, FAILED, "The model description is not this binary's. Export the FMU again.");
        free(self);
        return NULL;
    }
    reset(self);
    return self;
}

static int unsupported(const Instance *self)
{
    return report(self, FAILED, "This FMU does not provide that function.");
}

/* For the types of which the model has no variable. */
static int no_variables(const Instance *self, size_t count)
{
    return count ? report(self, FAILED, "Every variable of this FMU is a double.") : DONE;
}

/* The FMI status that goes with one of the model's. */
static int judge(Instance *self, int status)
{
    char message[200];
    if (status & ${NAME}_INVALID)
        return report(self, FAILED, "An input, a state or the step size is not a usable number.");
    if (status & ${NAME}_OUT_OF_RANGE) {
        snprintf(message, sizeof message,
                 "The surrogate left its region near t = %g. Use a smaller input, or build the "
                 "surrogate again for a wider input range or band.", self->now.time);
        return report(self, FAILED, message);
    }
    if (!(status & ${NAME}_EXTRAPOLATED) || self->now.warned)
        return DONE;
    self->now.warned = 1;
    return report(self, WARNED, "An input is outside the range that the surrogate was built for.");
}

/* For a state that the solver has accepted. Its trial states may lie outside the region. */
static int check_state(Instance *self)
{
    double dxdt[N_STATES];
    return judge(self, ${name}_rhs(self->now.state.x, self->now.u, dxdt));
}

static int get_derivatives(Instance *self, double dxdt[], size_t count)
{
    if (count != N_STATES)
        return report(self, FAILED, "That is not the number of states.");
    return judge(self, ${name}_rhs(self->now.state.x, self->now.u, dxdt) & ${NAME}_INVALID);
}

static int get_values(Instance *self, const unsigned references[], size_t count, double values[])
{
    double dxdt[N_STATES];
    for (size_t k = 0; k < count; k++) {
        const unsigned reference = references[k];
        if (reference < FIRST_INPUT) {
            values[k] = self->now.time;
        } else if (reference < FIRST_OUTPUT) {
            values[k] = self->now.u[reference - FIRST_INPUT];
        } else if (reference < FIRST_STATE) {
            if (!self->y_is_current) {
                const int status = ${name}_output(self->now.state.x, self->now.u, self->y);
                if (status & ${NAME}_INVALID)
                    return judge(self, status);
                self->y_is_current = 1;
            }
            values[k] = self->y[reference - FIRST_OUTPUT];
        } else if (reference < FIRST_DERIVATIVE) {
            values[k] = self->now.state.x[reference - FIRST_STATE];
        } else if (reference < N_VARIABLES) {
            if (get_derivatives(self, dxdt, N_STATES) != DONE)
                return FAILED;
            values[k] = dxdt[reference - FIRST_DERIVATIVE];
        } else {
            return report(self, FAILED, "No variable has that value reference.");
        }
    }
    return DONE;
}

static int is_input(unsigned reference)
{
    return reference >= FIRST_INPUT && reference < FIRST_OUTPUT;
}

static int is_state(unsigned reference)
{
    return reference >= FIRST_STATE && reference < FIRST_DERIVATIVE;
}

static int set_values(Instance *self, const unsigned references[], size_t count,
                      const double values[])
{
    self->y_is_current = 0;
    for (size_t k = 0; k < count; k++) {
        const unsigned reference = references[k];
        if (!isfinite(values[k]))
            return judge(self, ${NAME}_INVALID);
        if (is_input(reference)) {
            self->now.u[reference - FIRST_INPUT] = values[k];
        } else if (is_state(reference)) {
            self->now.state.x[reference - FIRST_STATE] = values[k];
        } else {
            return report(self, FAILED, "Only inputs and states can be set.");
        }
    }
    return DONE;
}

/* The outputs and the derivatives, by value reference, with the knowns moved by step * seed. */
static int evaluate_moved(const Instance *self, const unsigned knowns[], size_t count,
                          const double seed[], double step, double values[])
{
    double *const u = values + FIRST_INPUT, *const x = values + FIRST_STATE;
    memcpy(u, self->now.u, N_INPUTS * sizeof *u);
    memcpy(x, self->now.state.x, N_STATES * sizeof *x);
    for (size_t k = 0; k < count; k++)
        values[knowns[k]] += step * seed[k];
    return ${name}_output(x, u, values + FIRST_OUTPUT) | ${name}_rhs(x, u, values + FIRST_DERIVATIVE);
}

/* The unknowns' slopes along the seed, by the central difference of fourth order:
 *
 *     f' = (8 (f(h) - f(-h)) - (f(2h) - f(-2h))) / 12h
 */
static int differentiate(Instance *self, const unsigned unknowns[], size_t n_unknowns,
                         const unsigned knowns[], size_t n_knowns, const double seed[],
                         double slopes[])
{
    static const double WEIGHTS[2] = {8. / 12, -1. / 12};
    const double relative_step = 2e-4; /* near the fifth root of the rounding error */
    double ahead[N_VARIABLES], behind[N_VARIABLES], length = 0;
    int status = 0;
    for (size_t k = 0; k < n_knowns; k++) {
        if (is_input(knowns[k]))
            length = fmax(length, fabs(seed[k]) / INPUT_SPANS[knowns[k] - FIRST_INPUT]);
        else if (is_state(knowns[k]))
            length = fmax(length, fabs(seed[k]));
        else
            return report(self, FAILED, "A known must be an input or a state.");
    }
    for (size_t k = 0; k < n_unknowns; k++) {
        const unsigned unknown = unknowns[k];
        if (unknown < FIRST_OUTPUT || unknown >= N_VARIABLES || is_state(unknown))
            return report(self, FAILED, "An unknown must be an output or a derivative.");
        slopes[k] = 0;
    }
    const double h = length > 0 ? relative_step / length : 1;
    for (int n = 0; n < 2; n++) {
        status |= evaluate_moved(self, knowns, n_knowns, seed, (n + 1) * h, ahead);
        status |= evaluate_moved(self, knowns, n_knowns, seed, -(n + 1) * h, behind);
        for (size_t k = 0; k < n_unknowns; k++)
            slopes[k] += WEIGHTS[n] * (ahead[unknowns[k]] - behind[unknowns[k]]) / h;
    }
    return judge(self, status & ${NAME}_INVALID);
}

static int copy_states(const Instance *self, double to[], const double from[], size_t count)
{
    if (count != N_STATES)
        return report(self, FAILED, "That is not the number of states.");
    memcpy(to, from, N_STATES * sizeof *to);
    return DONE;
}

static int set_states(Instance *self, const double x[], size_t count)
{
    self->y_is_current = 0;
    return copy_states(self, self->now.state.x, x, count);
}

static int get_nominals(double nominals[], size_t count)
{
    for (size_t k = 0; k < count; k++)
        nominals[k] = 1;
    return DONE;
}

static int set_time(Instance *self, double time)
{
    self->now.time = time;
    return DONE;
}

static int do_step(Instance *self, double time, double dt)
{
    Snapshot *now = &self->now;
    double end[N_INPUTS];
    for (int i = 0; i < N_INPUTS; i++)
        end[i] = now->u[i] + dt * now->u_slope[i];
    now->time = time;
    self->y_is_current = 0;
    const int status = judge(self, ${name}_step_ramp(&now->state, now->u, end, dt));
    if (status != FAILED) {
        now->time += dt;
        memcpy(now->u, end, sizeof end);
    }
    return status;
}

/* Copy a snapshot's bytes to *saved, which is allocated if it is null. */
static int save(const Instance *self, const void *snapshot, size_t size, void **saved)
{
    if (size != sizeof(Snapshot))
        return report(self, FAILED, "That is not a state of this FMU.");
    if (!*saved && !(*saved = malloc(size)))
        return report(self, FAILED, "There is no memory for the state.");
    memcpy(*saved, snapshot, size);
    return DONE;
}

static int restore(Instance *self, const void *saved)
{
    if (!saved)
        return report(self, FAILED, "That is not a state of this FMU.");
    memcpy(&self->now, saved, sizeof self->now);
    self->y_is_current = 0;
    return DONE;
}

static int discard(void **saved)
{
    if (saved) {
        free(*saved);
        *saved = NULL;
    }
    return DONE;
}

static int serialise(const Instance *self, const void *saved, void *bytes, size_t size)
{
    return save(self, saved, size < sizeof(Snapshot) ? size : sizeof(Snapshot), &bytes);
}

static int deserialise(const Instance *self, const void *bytes, size_t size, void **saved)
{
    *saved = NULL;
    return save(self, bytes, size, saved);
}
