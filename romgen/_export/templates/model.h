/* A reduced-order model in C99, written by romgen.
 *
$summary
 *
 * Nothing allocates, and there is no global state. u holds the inputs' actual values.
 *
 *     ${name}_state state;
 *     ${name}_init(&state);
 *     status = ${name}_step(&state, u, dt);
 *     status |= ${name}_output(state.x, u, y);
 */

#ifndef ${NAME}_ROMGEN_H
#define ${NAME}_ROMGEN_H

#ifdef __cplusplus
extern "C" {
#endif

#define ${NAME}_N_STATES $n_states
#define ${NAME}_N_INPUTS $n_inputs
#define ${NAME}_N_OUTPUTS $n_outputs

/* A step is cut into equal substeps, no longer than this, of six evaluations each.
 * To trade accuracy for speed, define it when compiling the .c file. */
#ifndef ${NAME}_MAX_SUBSTEP
#define ${NAME}_MAX_SUBSTEP $max_substep
#endif

/* In a stiff model, a step that would take more substeps than this is linearly implicit instead.
 * It then chooses its own substeps, so its cost varies. Define a vast number to keep it fixed. */
#define ${NAME}_IS_STIFF $is_stiff
#ifndef ${NAME}_MAX_EXPLICIT_SUBSTEPS
#define ${NAME}_MAX_EXPLICIT_SUBSTEPS 100
#endif

/* A status is zero, or a sum of these. */
enum {
    ${NAME}_OK = 0,
    ${NAME}_EXTRAPOLATED = 1, /* an input is outside its range: the expected error does not hold */
    ${NAME}_OUT_OF_RANGE = 2, /* the state left the region: the result does not hold */
    ${NAME}_INVALID = 4       /* an argument is NaN or infinite, or dt is negative or vast */
};

/* Positions in u and in y. */
enum {
$input_positions
};
enum {
$output_positions
};

typedef struct {
    double x[${NAME}_N_STATES];
    int out_of_range; /* set by a step that fails, and cleared by ${name}_init */
} ${name}_state;

/* Put the state at the fixed point. */
void ${name}_init(${name}_state *state);

/* Advance by dt with u held, and return a status. A step that would leave the region stops at its
 * last substep inside. An invalid one changes no entry of x. Both set out_of_range. */
int ${name}_step(${name}_state *state, const double u[], double dt);

/* The same, with the input going linearly from u0 to u1. */
int ${name}_step_ramp(${name}_state *state, const double u0[], const double u1[], double dt);

/* dx/dt and y. Each returns a status, and writes finite numbers whatever it is given:
 * those of the fixed point, where it has nothing better. */
int ${name}_rhs(const double x[], const double u[], double dxdt[]);
int ${name}_output(const double x[], const double u[], double y[]);

/* 0 at the fixed point, 1 on the boundary of the region, and more outside. */
double ${name}_level(const double x[]);

/* Write the inputs that hold the model at its fixed point. */
void ${name}_nominal_input(double u[]);

/* The model's own names, in UTF-8; a null pointer if there is no such position. */
const char *${name}_input_name(int position);
const char *${name}_output_name(int position);

#ifdef __cplusplus
}
#endif

#endif
